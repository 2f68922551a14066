"""Located self-exciting models from their formulas, over all pairs."""

import numpy as np
import shapely
from scipy import integrate

ELL = shapely.Polygon([(0, 0), (10, 0), (10, 4), (4, 4), (4, 8), (0, 8)])
NEARBY = {"baseline": 0.2, "branching_ratio": 0.5, "decay": 2.0, "scale": 0.3}
IN_TIME = {"baseline": 0.05, "productivity": 0.03, "alpha": 1.2, "c": 0.01, "p": 0.95, "tau": 5.0}
QUAKES = IN_TIME | {"d": 0.02, "gamma": 0.8, "q": 1.7}


def in_time(params, lag, size):
    if "decay" in params:
        return params["branching_ratio"] * params["decay"] * np.exp(-params["decay"] * lag)
    omori = (lag + params["c"]) ** -params["p"] * np.exp(-lag / params.get("tau", np.inf))
    return params["productivity"] * np.exp(params["alpha"] * size) * omori


def in_space(params, dx, dy, size):
    if "q" in params:
        width = params["scale"] ** 2 if "scale" in params else params["d"] * np.exp(params["gamma"] * size)
        return (params["q"] - 1) / (np.pi * width) * (1 + (dx**2 + dy**2) / width) ** -params["q"]
    across, up = np.broadcast_to(params["scale"], 2)
    rho = params.get("correlation", 0.0)
    form = ((dx / across) ** 2 - 2 * rho * dx * dy / (across * up) + (dy / up) ** 2) / (1 - rho**2)
    return np.exp(-form / 2) / (2 * np.pi * across * up * np.sqrt(1 - rho**2))


def triggered(params, sources, places):
    """``sources`` has rows (t, x, y, size)."""
    lag, dx, dy = (places[:, None, k] - sources[:, k] for k in range(3))
    terms = in_time(params, np.abs(lag), sources[:, 3]) * in_space(params, dx, dy, sources[:, 3])
    return terms * (lag > 0)


def mass_in_ell(params, source):
    """By Gauss panels that shrink toward the source, on the two rectangles."""
    nodes, weights = np.polynomial.legendre.leggauss(8)

    def rule(low, high, centre):
        steps = np.geomspace(0.01, 20, 16)
        cuts = np.unique(np.clip(centre + np.concatenate([-steps, [0], steps]), low, high))
        half = np.diff(cuts)[:, None] / 2
        return (cuts[:-1, None] + half * (nodes + 1)).ravel() - centre, (half * weights).ravel()

    total = 0.0
    for across, up in [((0, 10), (0, 4)), ((0, 4), (4, 8))]:
        (dx, wx), (dy, wy) = rule(*across, source[1]), rule(*up, source[2])
        total += wx @ in_space(params, dx[:, None], dy, source[3]) @ wy
    return total


def log_likelihood(params, sources, is_scored, stretches, is_clipped=True):
    rates = params["baseline"] + triggered(params, sources, sources[is_scored]).sum(axis=1)
    total = params["baseline"] * ELL.area * np.diff(stretches).sum()
    for source in sources:
        mass = mass_in_ell(params, source) if is_clipped else 1.0
        for low, high in np.maximum(np.subtract(stretches, source[0]), 0):
            total += mass * integrate.quad(lambda lag, size=source[3]: in_time(params, lag, size), low, high)[0]
    return np.log(rates).sum() - total


def rows_of(events, threshold=0.0):
    sizes = events.marks.get("magnitude", np.zeros(len(events))) - threshold
    return np.column_stack([events.times, events.locations, sizes])

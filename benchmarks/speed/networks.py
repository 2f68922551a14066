"""Points on streets."""

from collections.abc import Callable
from typing import Any

import numpy as np

from harness import SHARED, Unavailable, measure, measure_r, target

Side = Callable[[], dict[str, Any]]

LINEAR_K = """library(spatstat.linnet)
box <- owin(range(input$vertices[, 1]) + c(-1, 1), range(input$vertices[, 2]) + c(-1, 1))
streets <- linnet(ppp(input$vertices[, 1], input$vertices[, 2], window = box), edges = input$edges + 1)
X <- lpp(data.frame(x = input$points[, 1], y = input$points[, 2]), streets)
run <- function() list(values = linearK(X, r = input$r, correction = "Ang")$est)
"""


def ppmodels_k(vertices: np.ndarray, edges: np.ndarray, points: np.ndarray, r: np.ndarray | None) -> Side:
    import ppmodels as pp

    def run() -> dict[str, Any]:
        pattern = pp.Pattern(points, pp.LinearNetwork(vertices, edges))
        curve = pp.summaries.k_function(pattern, r)
        return {"r": curve.r, "values": curve.values}

    return run


def ppmodels_lgcp(vertices: np.ndarray, edges: np.ndarray, points: np.ndarray) -> Side:
    import ppmodels as pp

    def run() -> dict[str, Any]:
        fit = pp.fit(pp.LGCP(), pp.Pattern(points, pp.LinearNetwork(vertices, edges)))
        return {"notes": fit.notes, "rates": fit.intensity(points[:1000]).mean}

    return run


def study_streets() -> None:
    """K with Ang's correction, for 400 points on 900 vertices, at 513 lags out to 1,000.

    Our time includes building the network, and the peer's does not.
    """
    import pandas as pd

    import ppmodels as pp

    folder = SHARED / "patterns" / "data"
    if not folder.exists():
        raise Unavailable("needs ../shared/patterns")
    vertices = pd.read_csv(folder / "streets_vertices.csv")[["x", "y"]].to_numpy()
    edges = pd.read_csv(folder / "streets_edges.csv")[["from", "to"]].to_numpy()
    table = pd.read_csv(folder / "streets_points.csv")
    points = pp.LinearNetwork(vertices, edges).points(table["edge"], table["fraction"])
    r = np.linspace(0, 1000, 513)
    ours = measure(ppmodels_k, vertices, edges, points, r)
    peer = measure_r("spatstat", LINEAR_K, {"vertices": vertices, "edges": edges, "points": points, "r": r}, repeats=1)
    ratios = ours.answer["values"][50:-1] / peer.answer["values"][50:-1]
    target("largest relative difference", np.abs(ratios - 1).max(), high=2e-3)
    target("network K, times faster", peer.warm / ours.warm, low=50)


def city_rate(points: np.ndarray) -> np.ndarray:
    """Relative to its peak."""
    return np.exp(np.sin(points[:, 0] / 1500) * np.cos(points[:, 1] / 2000) - 1)


def study_city() -> None:
    """50,000 points on 100,000 edges of about 100 m: K out to 2 km, and the default LGCP."""
    import ppmodels as pp

    rng = np.random.default_rng(0)
    side = 240
    index = np.arange(side**2).reshape(side, side)
    vertices = 100 * (np.column_stack(np.divmod(index.ravel(), side)) + rng.uniform(-0.3, 0.3, (side**2, 2)))
    pairs = (index[:-1], index[1:]), (index[:, :-1], index[:, 1:])
    edges = rng.permutation(np.vstack([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs]))[:100_000]
    network = pp.LinearNetwork(vertices, edges)
    proposed = network.uniform(200_000, rng)
    points = proposed[rng.random(len(proposed)) < city_rate(proposed)][:50_000]

    k = measure(ppmodels_k, vertices, edges, points, np.linspace(0, 2000, 513), repeats=0)
    target("K for a city, seconds", k.first, high=60)
    field = measure(ppmodels_lgcp, vertices, edges, points, repeats=0)
    print(f"    notes: {field.answer['notes']}")
    match = np.corrcoef(np.log(field.answer["rates"]).ravel(), np.log(city_rate(points[:1000])))[0, 1]
    target("correlation of the log intensity with the truth", match, low=0.9)
    target("LGCP for a city, seconds", field.first, high=120)

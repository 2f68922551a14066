"""Default fits at settings drawn at random, hard ones and ordinary ones, for every family that gives intervals.

A hard setting has 10 to 30 events, or branching near 1, or many channels, or a weak signal. Forecasts reach up to five
window lengths ahead. Coverage is over the fits that do not warn. Each counts once, and its quantities alike.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import ppmodels as pp

from harness import target

SQUARE = ((0, 1), (0, 1))
Rng = np.random.Generator


@dataclass(frozen=True)
class Case:
    """``truth`` holds parameters, with NaN for entries that are not judged. ``more`` judges other quantities."""

    model: Any
    data: Any
    truth: dict[str, Any]
    more: dict[str, Callable[[pp.Fit], float]] = field(default_factory=dict)


def between(rng: Rng, low: float, high: float, size: Any = None) -> Any:
    """Uniform in the log."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def covered(draws: np.ndarray, truth: Any) -> float:
    """The share of the true entries within the central 90% of draws on the first axis."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    truth = np.broadcast_to(truth, low.shape)
    judged = ~np.isnan(truth)
    return float(np.mean(((low <= truth) & (truth <= high))[judged])) if judged.any() else np.nan


def total_of(record: Any) -> int:
    return int(record.counts.sum()) if isinstance(record, pp.Counts) else len(record)


def forecast_of(future: Any, rng: Rng) -> Callable[[pp.Fit], float]:
    """Ties with the true count are broken at random. A draw that explodes counts as above it."""

    def judge(fit: pp.Fit) -> float:
        truth = total_of(future)
        futures = fit.forecast(future.window[1], n=99, max_events=10 * truth + 1000)
        pairs = zip(futures, futures.is_exploded, strict=True)
        counts = np.array([np.inf if is_exploded else total_of(each) for each, is_exploded in pairs])
        rank = (np.sum(counts < truth) + rng.random() * (np.sum(counts == truth) + 1)) / 100
        return float(0.05 < rank < 0.95)

    return judge


def band_of(at: np.ndarray, rates: np.ndarray) -> Callable[[pp.Fit], float]:
    def judge(fit: pp.Fit) -> float:
        band = fit.intensity(at)
        return float(np.mean((band.lower <= rates) & (rates <= band.upper)))

    return judge


def radius_of(matrix: np.ndarray) -> Callable[[pp.Fit], float]:
    radius = np.abs(np.linalg.eigvals(matrix)).max()
    return lambda fit: covered(pp.diagnostics.network(fit).spectral_radius.draws, radius if radius > 1e-6 else np.nan)


def present_links_of(matrix: np.ndarray) -> Callable[[pp.Fit], float]:
    """By each one's interval given that it is present. One that no draw has counts as a miss."""

    def judge(fit: pp.Fit) -> float:
        low, high = pp.diagnostics.network(fit).interval_if_present
        return float(np.mean(((low <= matrix) & (matrix <= high))[matrix > 0]))

    return judge


def kind_of(rng: Rng, hard: bool, *kinds: str) -> str:
    return str(rng.choice(kinds)) if hard else "ordinary"


def size_of(rng: Rng, kind: str) -> float:
    """The expected number of events."""
    return rng.uniform(10, 30) if kind == "few" else between(rng, 200, 900)


def poisson(rng: Rng, hard: bool) -> Case:
    kind = kind_of(rng, hard, "few", "channels", "weak")
    if kind == "channels":
        truth = {"rate": between(rng, 1, 100, rng.choice([10, 50]))}
        return Case(pp.Poisson(), pp.Poisson().simulate(truth, (0, 1), rng), truth)
    model = pp.Poisson(covariates={"wave": lambda t: np.sin(20 * t), "ripple": lambda t: np.cos(47 * t)})
    truth = {"intercept": np.log(size_of(rng, kind)), "coef": rng.normal(0, 0.05 if kind == "weak" else 0.8, 2)}
    past, future = model.simulate(truth, (0, rng.uniform(2, 6)), rng).split(1)
    return Case(model, past, truth, {"forecast": forecast_of(future, rng)})


def lgcp(rng: Rng, hard: bool) -> Case:
    """The true field is a Matérn one on a fine grid, not a spline."""
    kind = kind_of(rng, hard, "few", "weak")
    sd = between(rng, 0.05, 0.3) if kind == "weak" else between(rng, 0.3, 1.5)
    truth = {"length_scale": between(rng, 0.04, 0.6), "field_sd": sd}
    grid = np.linspace(0, rng.integers(2, 7), 1201)
    lags = np.sqrt(3) * np.abs(grid[:, None] - grid) / truth["length_scale"]
    root = np.linalg.cholesky((1 + lags) * np.exp(-lags) + 1e-8 * np.eye(len(grid)))
    rate = pp.Signal(grid, size_of(rng, kind) * np.exp(sd * root @ rng.standard_normal(len(grid)) - sd**2 / 2))
    past, future = pp.Poisson(rate).simulate({}, (0, grid[-1]), rng).split(1)
    at = np.linspace(0.025, 0.975, 20)
    return Case(pp.LGCP(), past, truth, {"band": band_of(at, rate(at)), "forecast": forecast_of(future, rng)})


def hawkes(rng: Rng, hard: bool) -> Case:
    kind = kind_of(rng, hard, "few", "critical", "weak")
    ratio = rng.uniform(*{"critical": (0.85, 0.97), "weak": (0.01, 0.15)}.get(kind, (0.15, 0.85)))
    size = size_of(rng, kind)
    truth = {"baseline": size * (1 - ratio), "branching_ratio": ratio, "decay": size * between(rng, 0.1, 30)}
    past, future = pp.Hawkes().simulate(truth, (0, rng.uniform(2, 6)), rng).split(1)
    return Case(pp.Hawkes(), past, truth, {"forecast": forecast_of(future, rng)})


def network(rng: Rng, hard: bool) -> Case:
    """Each target has one or two sources, or all of them. Links that are absent are not judged."""
    kind = kind_of(rng, hard, "few", "critical", "weak", "channels")
    n = int(rng.choice([20, 35, 50] if kind == "channels" else [2, 3, 5, 8]))
    radius = rng.uniform(*{"critical": (0.85, 0.97), "weak": (0.01, 0.15)}.get(kind, (0.15, 0.85)))
    present = np.ones((n, n))
    if rng.random() < 0.6:
        present = np.eye(n)[rng.permutation(n)] + np.eye(n)[rng.permutation(n)] * (rng.random((n, 1)) < 0.5)
    matrix = present * rng.gamma(3.0, size=(n, n))
    matrix *= radius / np.abs(np.linalg.eigvals(matrix)).max()
    size = rng.uniform(10, 30) if kind == "few" else between(rng, 30, 120 if kind == "channels" else 300)
    baseline = size * (1 - radius) * between(rng, 0.5, 2, n)
    truth = {"baseline": baseline, "branching_ratio": matrix, "decay": n * size * between(rng, 0.1, 10)}
    past, future = pp.Hawkes().simulate(truth, (0, rng.uniform(2, 6)), rng).split(1)
    truth["branching_ratio"] = np.where(matrix > 0, matrix, np.nan)
    more = {
        "links if present": present_links_of(matrix),
        "radius": radius_of(matrix),
        "forecast": forecast_of(future, rng),
    }
    return Case(pp.Hawkes(), past, truth, more)


def blocks(rng: Rng, hard: bool) -> Case:
    kind = kind_of(rng, hard, "few", "critical", "weak", "channels")
    n = int(rng.choice([20, 50] if kind == "channels" else [6, 10]))
    radius = rng.uniform(*{"critical": (0.85, 0.97), "weak": (0.03, 0.2)}.get(kind, (0.3, 0.8)))
    across = rng.uniform(0.05, 0.4)
    ratio = np.array([[1, across], [across, 1]]) * radius / (1 + across) / (n / 2)
    labels = np.arange(n) % 2
    size = rng.uniform(10, 30) if kind == "few" else between(rng, 60, 150)
    truth = {"baseline": size * (1 - radius) * between(rng, 0.5, 2, n), "decay": n * size * between(rng, 0.5, 10)}
    params = truth | {"branching_ratio": ratio, "blocks": labels}
    past, future = pp.BlockHawkes(2).simulate(params, (0, rng.uniform(2, 6)), rng).split(1)
    more = {"radius": radius_of(ratio[labels[:, None], labels]), "forecast": forecast_of(future, rng)}
    return Case(pp.BlockHawkes(2), past, truth, more)


def etas(rng: Rng, hard: bool) -> Case:
    kind = kind_of(rng, hard, "few", "critical", "weak")
    offspring = rng.uniform(*{"critical": (0.85, 0.97), "weak": (0.03, 0.2)}.get(kind, (0.2, 0.8)))
    size = size_of(rng, kind)
    alpha, c, p = rng.uniform(0.3, 2.1), between(rng, 0.001, 3) / size, rng.uniform(0.7, 2.0)
    magnitudes = -np.log10(1 - (np.arange(10_000) + 0.5) / 10_000 * (1 - 1e-4))
    mass = (c ** (1 - p) - (1 + c) ** (1 - p)) / (p - 1) * np.mean(np.exp(alpha * magnitudes))
    truth = {"baseline": size * (1 - offspring), "productivity": offspring / mass, "alpha": alpha, "c": c, "p": p}
    past, future = pp.ETAS(0, max_magnitude=4).simulate(truth, (0, rng.uniform(2, 6)), rng).split(1)
    return Case(pp.ETAS(0, max_magnitude=4), past, truth, {"forecast": forecast_of(future, rng)})


def glm(rng: Rng, hard: bool) -> Case:
    """Refractory cells with some coupling."""
    kind = kind_of(rng, hard, "few", "weak", "channels")
    n = int(rng.choice([10, 20] if kind == "channels" else [1, 2, 3]))
    weights = rng.normal(0, 0.05 if kind == "weak" else 0.6 / np.sqrt(n), (n, n, 2))
    weights[np.arange(n), np.arange(n)] = rng.uniform([-5, -1.5], [-1, 0], (n, 2))
    duration = 2 if kind == "few" else 30
    truth = {"baseline": between(rng, 5, 15, n), "weights": weights}
    model = pp.GLM(pp.bases.Boxcar([0, 0.01, 0.04]))
    if n == 1:
        truth = {name: value[0] for name, value in truth.items()}
    past, future = model.simulate(truth, (0, duration * rng.uniform(2, 6)), rng).split(duration)
    return Case(model, past, truth, {"forecast": forecast_of(future, rng)})


def linear_glm(rng: Rng, hard: bool) -> Case:
    """Each cell excites itself and one other."""
    kind = kind_of(rng, hard, "few", "critical", "weak", "channels")
    n = 10 if kind == "channels" else 2
    radius = rng.uniform(*{"critical": (0.85, 0.97), "weak": (0.01, 0.15)}.get(kind, (0.15, 0.85)))
    shares = rng.dirichlet(np.full(4, 2.0), n).reshape(n, 2, 2)
    masses = np.eye(n)[..., None] * shares[:, None, 0] + np.roll(np.eye(n), 1, 0)[..., None] * shares[:, None, 1]
    weights = radius * masses / [0.01, 0.03]
    truth = {"baseline": (1 - radius) * between(rng, 5, 15, n), "weights": weights}
    model = pp.GLM(pp.bases.Boxcar([0, 0.01, 0.04]), "identity")
    duration = 2 if kind == "few" else 30
    past, future = model.simulate(truth, (0, duration * rng.uniform(2, 6)), rng).split(duration)
    truth["weights"] = np.where(weights > 0, weights, np.nan)
    more = {"radius": radius_of(radius * masses.sum(axis=2)), "forecast": forecast_of(future, rng)}
    return Case(model, past, truth, more)


def state_space(rng: Rng, hard: bool) -> Case:
    """The default fit is a point estimate, so its only intervals are those of the rates and of forecasts."""
    kind = kind_of(rng, hard, "few", "weak", "channels")
    n = int(rng.choice([30, 50] if kind == "channels" else [5, 10]))
    bins = 100 if kind == "few" else int(between(rng, 500, 2000))
    level = rng.uniform(10, 30) / bins if kind == "few" else between(rng, 0.3, 2)
    loadings = rng.normal(0, 0.1 if kind == "weak" else 0.6, (n, 1))
    truth = {"transition": rng.uniform(0.7, 0.98), "loadings": loadings, "bias": np.log(level) + rng.normal(0, 0.3, n)}
    counts, states = pp.PoissonLDS(1).simulate(truth, (0, bins * rng.integers(2, 7)), rng, return_states=True)
    past, future = counts.split(bins)
    rates = np.exp(np.asarray(states)[:bins] @ loadings.T + truth["bias"])
    more = {"band": band_of(past.centres[::10], rates[::10]), "forecast": forecast_of(future, rng)}
    return Case(pp.PoissonLDS(1), past, {}, more)


def cluster(rng: Rng, hard: bool) -> Case:
    kind = kind_of(rng, hard, "few", "weak")
    size = between(rng, *{"few": (10, 30), "weak": (25, 60)}.get(kind, (60, 150)))
    offspring = between(rng, 0.5, 2) if kind == "weak" else between(rng, 3, 12)
    truth = {"parent_rate": size / offspring, "mean_offspring": offspring, "scale": between(rng, 0.01, 0.05)}
    return Case(pp.Thomas(), pp.Thomas().simulate(truth, SQUARE, rng), truth)


def gibbs(rng: Rng, hard: bool) -> Case:
    kind = kind_of(rng, hard, "few", "weak")
    activity = rng.uniform(15, 40) if kind == "few" else between(rng, 100, 400)
    truth = {"activity": activity, "interaction": rng.uniform(*((0.7, 1) if kind == "weak" else (0.02, 0.8)))}
    model = pp.Strauss(rng.uniform(0.4, 0.9) / np.sqrt(activity))
    return Case(model, model.simulate(truth, SQUARE, rng), truth)


def outcome(case: Case, seed: int) -> dict[str, Any]:
    started = time.process_time()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fit = pp.fit(case.model, case.data, seed=seed)
        warned = bool(said)
        row = {"warned": warned, "seconds": time.process_time() - started, "note": "".join(fit.notes[:1])[:60]}
        if warned:
            return row
        for name, value in case.truth.items():
            draws = fit.draws[name]
            row[name] = covered(draws.reshape(-1, *draws.shape[2:]), value)
        return row | {name: judge(fit) for name, judge in case.more.items()}


def stress(draw: Callable[[Rng, bool], Case], n_hard: int, n_ordinary: int) -> None:
    rows = []
    for seed, hard in enumerate([True] * n_hard + [False] * n_ordinary):
        rows.append(outcome(draw(np.random.default_rng([7, seed]), hard), seed) | {"hard": hard})
    table = pd.DataFrame(rows)
    quantities = table.drop(columns=["warned", "seconds", "note", "hard"])
    print(f"  {table['seconds'].median():.2g} CPU seconds for the median fit, {table['seconds'].max():.3g} at most")
    for note, count in table["note"][table["warned"]].str.replace(r"[\d.]+", "#", regex=True).value_counts().items():
        print(f"  {count} warned: {note}")
    for label, own in [("hard", table["hard"]), ("ordinary", ~table["hard"])]:
        shares = ", ".join(f"{name} {value:.0%}" for name, value in quantities[own].mean().items())
        overall = quantities[own].mean(axis=1).mean()
        print(f"  {label}: {table['warned'][own].mean():.0%} of {own.sum()} warn; cover {overall:.1%} ({shares})")
    target(f"{draw.__name__}, coverage", quantities.mean(axis=1).mean(), 0.85, 0.95)
    target(f"{draw.__name__}, ordinary fits that warn", table["warned"][~table["hard"]].mean(), high=0.0999)


def study_poisson() -> None:
    """Regression in time, and constant rates of many channels."""
    stress(poisson, 150, 100)


def study_lgcp() -> None:
    """A field in time."""
    stress(lgcp, 60, 40)


def study_hawkes() -> None:
    """One channel."""
    stress(hawkes, 200, 100)


def study_network() -> None:
    """Hawkes on 2 to 50 channels."""
    stress(network, 48, 30)


def study_blocks() -> None:
    """Two hidden blocks."""
    stress(blocks, 32, 30)


def study_etas() -> None:
    """Aftershocks."""
    stress(etas, 120, 80)


def study_glm() -> None:
    """The exponential link."""
    stress(glm, 30, 30)


def study_linear_glm() -> None:
    """The identity link."""
    stress(linear_glm, 40, 30)


def study_state_space() -> None:
    """One hidden state."""
    stress(state_space, 45, 30)


def study_cluster() -> None:
    """Thomas."""
    stress(cluster, 40, 30)


def study_gibbs() -> None:
    """Strauss."""
    stress(gibbs, 100, 60)

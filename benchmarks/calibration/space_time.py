"""Intervals, checks and comparison for located events."""

import warnings
from typing import Any

import numpy as np
import shapely

import ppmodels as pp

from confusion import confusion
from harness import target

ELL = shapely.Polygon([(0, 0), (10, 0), (10, 4), (4, 4), (4, 8), (0, 8)])
NEARBY = {"baseline": 0.2, "branching_ratio": 0.5, "decay": 2.0, "scale": 0.3}
QUAKES = {"baseline": 0.05, "productivity": 0.04, "alpha": 1.3, "c": 0.01, "p": 1.0, "tau": 10.0}
QUAKES |= {"d": 0.02, "gamma": 0.8, "q": 1.7}
FIELD = {"intercept": -1.2, "length_scale": 4.0, "time_scale": 12.0, "field_sd": 1.0}


def coverage(name: str, model: Any, truth: dict[str, Any], end: float, runs: int) -> np.ndarray:
    """Every fit counts, converged or not. The target is for the mean over the parameters, which has the precision."""
    warnings.simplefilter("ignore")
    covered = []
    sizes = []
    for seed in range(runs):
        events = model.simulate(truth, (0, end), seed=[19, seed], region=ELL)
        fit = pp.fit(model, events, seed=seed)
        ends = {key: np.quantile(fit.draws[key], [0.05, 0.95]) for key in truth}
        covered.append([ends[key][0] <= value <= ends[key][1] for key, value in truth.items()])
        sizes.append((len(events), bool(fit.notes)))
    shares = ", ".join(f"{key} {share:.2f}" for key, share in zip(truth, np.mean(covered, axis=0), strict=True))
    print(
        f"  {runs} fits of about {np.median(sizes, axis=0)[0]:.0f} events, {np.sum(sizes, axis=0)[1]} with a warning: "
        f"{shares}"
    )
    target(name, float(np.mean(covered)), 0.85, 0.95)
    return np.mean(covered, axis=0)


def study_hawkes() -> None:
    """A Gaussian kernel in an L-shaped region."""
    coverage("Hawkes in space", pp.Hawkes(space="gaussian"), NEARBY, 20, 200)


def study_etas() -> None:
    """ETAS with a taper in the same region."""
    coverage("ETAS in space", pp.ETAS(0, space="power_law", taper=True, max_magnitude=4), QUAKES, 90, 60)


def study_blind_time() -> None:
    """The same with a blind time that hides about a fifth of the events, and no taper."""
    model = pp.ETAS(0, space="power_law", detection="blind_time", max_magnitude=4, magnitude_step=0.1)
    truth = {key: value for key, value in QUAKES.items() if key != "tau"}
    coverage(
        "ETAS with a blind time",
        model,
        truth | {"p": 1.2, "productivity": 0.025, "blind_time": 0.03, "b_value": 1.0},
        110,
        40,
    )


def study_lgcp() -> None:
    """A field that evolves slowly or quickly, on 6 splines along each axis."""
    for time_scale in 12.0, 4.0:
        truth = FIELD | {"time_scale": time_scale}
        shares = coverage(f"LGCP with a time scale of {time_scale:g}", pp.LGCP(6), truth, 20, 200)
        for key, share in zip(FIELD, shares, strict=True):
            target(f"  {key}", share, 0.85, 0.95)


def study_levels() -> None:
    """Super-thinning and the envelope, on 200 records, under their own Hawkes model and under a wrong one."""
    model = pp.Hawkes(space="gaussian")
    rejected = []
    for seed in range(200):
        events = model.simulate(NEARBY, (0, 20), seed=[20, seed], region=ELL)
        true, wrong = (pp.Fit.from_params(model, events, NEARBY | {"scale": scale}) for scale in (0.3, 1.0))
        thinned = [pp.diagnostics.super_thinning(fit, n_sim=99, seed=seed) for fit in (true, wrong)]
        enveloped = [pp.diagnostics.envelope(fit, n_sim=19, seed=seed) for fit in (true, wrong)]
        rejected.append([each.rejected for each in thinned + enveloped])
    shares = np.mean(rejected, axis=0)
    for name, (level, power) in {"super-thinning": shares[:2], "envelope": shares[2:]}.items():
        target(f"{name}, level", level, 0.02, 0.08)
        target("  power against a kernel three times too wide", power, low=0.5)


def study_comparison() -> None:
    """Records of about 500 events from each of Poisson, Cox and Hawkes, in 15 blocks."""
    window = 0, 25
    models = {"poisson": pp.Poisson(), "cox": pp.LGCP(6), "hawkes": pp.Hawkes(space="gaussian")}
    truths = {"poisson": {"rate": 0.4}, "cox": FIELD, "hawkes": NEARBY}
    makers = {
        name: lambda seed, name=name: models[name].simulate(truths[name], window, seed, region=ELL) for name in models
    }
    fitters = {name: lambda data, model=model: pp.fit(model, data, num_samples=100) for name, model in models.items()}
    confusion(makers, fitters, 15, runs=5)

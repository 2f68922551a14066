"""Coverage of intervals under default settings, for times and places that were recorded inexactly."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial import KDTree

import ppmodels as pp

from harness import target

IN_TIME = {"baseline": 0.5, "branching_ratio": 0.6, "decay": 1.5}
IN_SPACE = {"baseline": 0.008, "branching_ratio": 0.5, "decay": 1.0, "scale": 0.4}
BOX = (0, 15), (0, 15)


def coverage(model: Any, truth: dict[str, float], record_of: Callable[[int], Any], n: int) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = [pp.fit(model, record_of(seed), seed=seed) for seed in range(n)]
    n_drawn = sum("drawn" in fit.route for fit in fits)
    print(f"  {sum(bool(fit.notes) for fit in fits)} of {n} fits warn, and {n_drawn} draw the truth; all count")
    for name, value in truth.items():
        low, high = np.transpose([np.quantile(fit.draws[name], [0.05, 0.95]) for fit in fits])
        target(name, float(np.mean((low <= value) & (value <= high))), 0.85, 0.95)


def study_clock() -> None:
    """90% intervals over 200 Hawkes records of about 1,000 events in whole seconds, with no resolution given."""

    def stamped(seed: int) -> pp.Events:
        exact = pp.Hawkes().simulate(IN_TIME, (0, 800), seed)
        return pp.Events(np.floor(exact.times), exact.window)

    coverage(pp.Hawkes(), IN_TIME, stamped, 200)


def study_grid() -> None:
    """90% intervals over 200 records of about 350 located events, on a grid of 2.5 times the kernel's scale."""
    model = pp.Hawkes(space="gaussian")

    def rounded(seed: int) -> pp.Events:
        exact = model.simulate(IN_SPACE, (0, 100), seed, region=BOX)
        return pp.Events(exact.times, exact.window, locations=np.floor(exact.locations) + 0.5, region=BOX)

    coverage(model, IN_SPACE, rounded, 200)


def study_centres() -> None:
    """The same over 120 records, moved to the nearest of 400 random centres; the accuracy is the longest move."""
    model = pp.Hawkes(space="gaussian")

    def geocoded(seed: int) -> pp.Events:
        exact = model.simulate(IN_SPACE, (0, 100), seed, region=BOX)
        centres = np.random.default_rng([seed, 1]).uniform(0, 15, (400, 2))
        distances, nearest = KDTree(centres).query(exact.locations)
        return pp.Events(exact.times, exact.window, locations=centres[nearest], region=BOX, accuracy=distances.max())

    coverage(model, IN_SPACE, geocoded, 120)

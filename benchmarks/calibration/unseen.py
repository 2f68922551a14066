"""Coverage of 90% intervals when a third of the time lies in short gaps, whose events nobody saw."""

import warnings
from typing import Any

import numpy as np

import ppmodels as pp

from harness import target


def coverage(model: Any, truth: dict[str, float], end: float, n: int, method: str = "laplace") -> None:
    """Each record is simulated whole, and then loses its events in one second of every three."""
    gaps = np.arange(0, end, 3)[:, None] + np.array([2, 3])
    covered: dict[str, list[bool]] = {name: [] for name in truth}
    for seed in range(n):
        times = model.simulate(truth, (0, end), seed=[29, seed]).times
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit = pp.fit(model, pp.Events(times[times % 3 < 2], (0, end), gaps=gaps), method, seed=seed)
        for name, held in covered.items():
            low, high = np.quantile(fit.draws[name], [0.05, 0.95])
            held.append(low <= truth[name] <= high)
    for name, held in covered.items():
        target(f"{model!r}, {name}", float(np.mean(held)), 0.85, 0.95)


def study_hawkes_in_short_gaps() -> None:
    """200 records of about 650 events. A gap is as long as the kernel's mean lag."""
    coverage(pp.Hawkes(), {"baseline": 0.5, "branching_ratio": 0.7, "decay": 1.0}, 600, 200)


def study_renewal_in_short_gaps() -> None:
    """200 records of about 80 events. A gap is two thirds of the mean interval."""
    coverage(pp.Renewal("lognormal"), {"mean": 1.5, "shape": 0.3}, 180, 200, "mle")

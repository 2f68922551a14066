"""Coverage of intervals for records that were rounded, or watched only in part."""

import warnings
from collections.abc import Callable

import numpy as np

import ppmodels as pp

from harness import target

TRUTH = {"baseline": 0.5, "branching_ratio": 0.6, "decay": 1.5}


def coverage(record_of: Callable[[int], pp.Events], n: int) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = [pp.fit(pp.Hawkes(), record_of(seed), seed=seed) for seed in range(n)]
    print(f"  {sum(bool(fit.notes) for fit in fits)} of {n} fits warn; all count")
    for name, value in TRUTH.items():
        low, high = np.transpose([np.quantile(fit.draws[name], [0.05, 0.95]) for fit in fits])
        target(name, float(np.mean((low <= value) & (value <= high))), 0.85, 0.95)


def study_rounding() -> None:
    """90% intervals over 200 Hawkes records of about 1,000 events, stamped in whole seconds, with resolution=1."""

    def stamped(seed: int) -> pp.Events:
        exact = pp.Hawkes().simulate(TRUTH, (0, 800), seed)
        return pp.Events(np.floor(exact.times), exact.window, resolution=1)

    coverage(stamped, 200)

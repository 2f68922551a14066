"""Coverage of intervals for the temporal models."""

import warnings
from collections.abc import Callable

import numpy as np

import ppmodels as pp

from harness import target


def study_hawkes_coverage() -> None:
    """90% intervals over 400 Hawkes records of about 1,000 events."""
    truth = {"baseline": 0.5, "branching_ratio": 0.5, "decay": 1.5}
    records = [pp.Hawkes().simulate(truth, (0, 1000), seed) for seed in range(400)]
    for method, options in [("laplace", {}), ("mle", {}), ("svi", {}), ("mcmc", {"num_chains": 2, "num_samples": 500})]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pp.ApproximationWarning)
            tables = [pp.fit(pp.Hawkes(), each, method, seed=k, **options).summary() for k, each in enumerate(records)]
        for name, value in truth.items():
            covered = [table.loc[name, "5%"] <= value <= table.loc[name, "95%"] for table in tables]
            target(f"{method}, {name}", float(np.mean(covered)), 0.85, 0.95)


def study_rescaling() -> None:
    """Rejections at 5% by time rescaling, over 1,000 Hawkes records of about 300 events."""
    truth = {"baseline": 0.5, "branching_ratio": 0.5, "decay": 3.0}
    records = [pp.Hawkes().simulate(truth, (0, 300), seed) for seed in range(1000)]

    def rejections(fit_of: Callable[[pp.Events], pp.Fit]) -> float:
        return float(np.mean([pp.diagnostics.time_rescaling(fit_of(each)).rejected for each in records]))

    target("the true model", rejections(lambda each: pp.Fit.from_params(pp.Hawkes(), each, truth)), 0.035, 0.065)
    target("a fitted Hawkes model", rejections(lambda each: pp.fit(pp.Hawkes(), each, "em")), high=0.065)
    target("a fitted Poisson model", rejections(lambda each: pp.fit(pp.Poisson(), each)), low=0.9)

"""Coverage of 90% intervals for the self-exciting models, over 200 records each."""

import warnings
from typing import Any

import numpy as np

import ppmodels as pp

from harness import target


def coverage(model: Any, truth: dict[str, Any], end: float, method: str = "laplace", **options: Any) -> None:
    """Averaged over the entries of each parameter. Every fit counts, converged or not."""
    covered: dict[str, list[float]] = {name: [] for name in truth if name != "blocks"}
    for seed in range(200):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit = pp.fit(model, model.simulate(truth, (0, end), seed=[6, seed]), method, seed=seed, **options)
        for name, shares in covered.items():
            low, high = np.quantile(fit.draws[name], [0.05, 0.95], axis=(0, 1))
            shares.append(np.mean((low <= truth[name]) & (truth[name] <= high)))
    for name, shares in covered.items():
        target(f"{type(model).__name__} by {method}, {name}", float(np.mean(shares)), 0.85, 0.95)


def study_multivariate() -> None:
    """Two channels, about 1,500 events."""
    coverage(pp.Hawkes(), {"baseline": [0.5, 0.3], "branching_ratio": [[0.3, 0.15], [0.4, 0.2]], "decay": 3.0}, 850)


def study_glm() -> None:
    """Two coupled, refractory cells under the exponential link, about 1,000 spikes."""
    weights = np.array([[[-2, -0.5], [0, 0]], [[1.0, 0.4], [-2, -0.3]]])
    coverage(pp.GLM(pp.bases.Boxcar([0, 0.04, 0.1])), {"baseline": [12.0, 8.0], "weights": weights}, 60)


def study_identity_glm() -> None:
    """One cell under the identity link, about 1,000 spikes."""
    coverage(pp.GLM(pp.bases.Boxcar([0, 0.1, 0.4]), "identity"), {"baseline": 1.0, "weights": [[3.0, 0.7]]}, 500)


def study_etas() -> None:
    """About 800 earthquakes."""
    coverage(pp.ETAS(0), {"baseline": 1.0, "productivity": 0.025, "alpha": 1.2, "c": 0.01, "p": 1.2}, 400)


def study_blocks() -> None:
    """Six channels in two blocks, about 1,500 events. The matrix does not change when the blocks trade names."""
    ratio = [[0.15, 0.03], [0.03, 0.15]]
    truth = {"baseline": np.full(6, 0.5), "branching_ratio": ratio, "decay": 5.0, "blocks": [0, 0, 0, 1, 1, 1]}
    coverage(pp.BlockHawkes(2), truth, 230, "em", num_samples=100)

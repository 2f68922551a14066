"""Coverage of 90% intervals for models with no tractable likelihood, over 200 patterns in the unit square."""

import warnings
from typing import Any

import numpy as np

import ppmodels as pp

from harness import target

SQUARE = ((0, 1), (0, 1))
THOMAS = {"parent_rate": 25, "mean_offspring": 5, "scale": 0.03}
STRAUSS = {"activity": 200, "interaction": 0.4}


def coverage(model: Any, truth: dict[str, float], method: str, n: int = 200, **options: Any) -> None:
    """Every fit counts, converged or not."""
    covered, converged = [], 0
    for seed in range(n):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit = pp.fit(model, model.simulate(truth, SQUARE, seed=[5, seed]), method, seed=seed, **options)
        table, converged = fit.summary(), converged + fit.converged
        covered.append([table.loc[name, "5%"] <= value <= table.loc[name, "95%"] for name, value in truth.items()])
    print(f"  {converged} of {n} converged")
    for name, share in zip(truth, np.mean(covered, axis=0), strict=True):
        target(f"{model!r} by {method}, {name}", share, 0.85, 0.95)


def study_thomas_laplace() -> None:
    """Thomas by the calibrated Palm likelihood, over 1,000 patterns."""
    coverage(pp.Thomas(), THOMAS, "laplace", 1000)


def study_strauss_laplace() -> None:
    """Strauss by the calibrated pseudo-likelihood."""
    coverage(pp.Strauss(0.05), STRAUSS, "laplace")


def study_thomas_mcmc() -> None:
    """Thomas by birth and death, in short runs."""
    coverage(pp.Thomas(), THOMAS, "mcmc", num_chains=2, num_samples=400, num_warmup=100, thin=8)


def study_matern_mcmc() -> None:
    """Matérn clusters by birth and death, in short runs."""
    coverage(
        pp.MaternCluster(), THOMAS | {"scale": 0.05}, "mcmc", num_chains=2, num_samples=400, num_warmup=150, thin=20
    )


def study_strauss_mcmc() -> None:
    """Strauss by the exchange algorithm, in short runs."""
    coverage(pp.Strauss(0.05), STRAUSS, "mcmc", num_chains=2, num_samples=450, num_warmup=50)

"""Coverage of 90% intervals for models with no tractable likelihood, over 200 patterns in the unit square."""

import warnings
from typing import Any

import numpy as np

import ppmodels as pp

from harness import target

SQUARE = ((0, 1), (0, 1))
THOMAS = {"parent_rate": 25, "mean_offspring": 5, "scale": 0.03}
STRAUSS = {"activity": 200, "interaction": 0.4}
GEYER = {"activity": 70, "interaction": 1.4}
RADII = [[0.06, 0.04], [0.04, 0.06]]
TWO_TYPES = {"activity": np.array([150, 100]), "interaction": np.array([[0.3, 0.7], [0.7, 0.4]])}


def coverage(model: Any, truth: dict[str, Any], method: str, n: int = 200, **options: Any) -> int:
    """Every fit counts, converged or not. The entries of an array are pooled. Returns the number that converged."""
    warnings.simplefilter("ignore")
    covered = []
    converged = 0
    for seed in range(n):
        fit = pp.fit(model, model.simulate(truth, SQUARE, seed=[5, seed]), method, seed=seed, **options)
        converged += fit.converged
        ends = {name: np.quantile(fit.draws[name], [0.05, 0.95], axis=(0, 1)) for name in truth}
        covered.append([np.mean((ends[name][0] <= value) & (value <= ends[name][1])) for name, value in truth.items()])
    print(f"  {converged} of {n} converged")
    for name, share in zip(truth, np.mean(covered, axis=0), strict=True):
        target(f"{model!r} by {method}, {name}", share, 0.85, 0.95)
    return converged


def study_thomas_laplace() -> None:
    """Thomas by the calibrated Palm likelihood, over 400 patterns."""
    coverage(pp.Thomas(), THOMAS, "laplace", 400)


def study_strauss_laplace() -> None:
    """Strauss by the calibrated pseudo-likelihood."""
    coverage(pp.Strauss(0.05), STRAUSS, "laplace")


def study_thomas_mcmc() -> None:
    """Thomas by birth and death, in short runs."""
    coverage(pp.Thomas(), THOMAS, "mcmc", num_chains=2, num_samples=400, num_warmup=100, thin=8)


def study_matern_mcmc() -> None:
    """Matérn clusters by birth and death, with the default settings."""
    converged = coverage(pp.MaternCluster(), THOMAS | {"scale": 0.05}, "mcmc")
    target("default Matérn runs that converge", converged, low=190)


def study_strauss_mcmc() -> None:
    """Strauss by the exchange algorithm, in short runs."""
    coverage(pp.Strauss(0.05), STRAUSS, "mcmc", num_chains=2, num_samples=450, num_warmup=50)


def study_geyer_laplace() -> None:
    """Geyer's model, with attraction, by the calibrated pseudo-likelihood."""
    coverage(pp.Geyer(0.05, 2), GEYER, "laplace")


def study_geyer_mcmc() -> None:
    """The same by the exchange algorithm, in short runs."""
    coverage(pp.Geyer(0.05, 2), GEYER, "mcmc", num_chains=2, num_samples=450, num_warmup=50)


def study_two_types_laplace() -> None:
    """Strauss between two types, by the calibrated pseudo-likelihood."""
    coverage(pp.Strauss(RADII), TWO_TYPES, "laplace")


def study_two_types_mcmc() -> None:
    """The same by the exchange algorithm, in short runs."""
    coverage(pp.Strauss(RADII), TWO_TYPES, "mcmc", num_chains=2, num_samples=450, num_warmup=50)

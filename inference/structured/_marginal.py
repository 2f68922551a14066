"""The backends for a likelihood whose random effects are integrated out exactly."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from ppmodels._core.errors import check_integer, check_positive
from ppmodels._core.threads import one_blas_thread
from ppmodels.inference.core._approximation import FEWEST_WEIGHED
from ppmodels.inference.core._density import Density, Point, Start
from ppmodels.inference.core._gaussian import at_mode
from ppmodels.inference.core._newton import Optimum, newton
from ppmodels.inference.core._repair import MAX_ITER, Shape, checked_draws, rounds_for, unchecked_draws
from ppmodels.inference.core._result import GAUSSIAN, MARGINAL, NONE, Result
from ppmodels.inference.core._search import REFINEMENTS, Job, unsettled
from ppmodels.inference.program._mle import maximum_likelihood
from ppmodels.inference.structured._blocks import block_laplace
from ppmodels.structures import LatentField, Marginal

# In numbers read. The Gaussian is of a few parameters only, so a few hundred weights judge it.
_CHECKING_BUDGET = 1e7
_LOG_SPREADS = (-30.0, 10.0)


class _Posterior:
    """Of ``x`` and then the log of the spread."""

    def __init__(self, job: Job, use_priors: bool) -> None:
        self.model = job.model
        self.marginal: Marginal = job.offered(Marginal)  # type: ignore[type-abstract]
        self.weight = float(use_priors)
        self.prior = Density(job.model.priors_of((self.marginal.spread,)), job.records, use_priors)

    def at(self, z: np.ndarray) -> Point:
        log_likelihood, gradient, hessian = self.marginal.derivatives(z[:-1], _spread(z))
        own = self.prior.at(z[-1:])
        value = log_likelihood + own.value - self.weight * z[:-1] @ z[:-1] / 2
        gradient = gradient + np.append(-self.weight * z[:-1], own.gradient)
        hessian = hessian + np.diag(np.append(np.full(len(z) - 1, -self.weight), own.hessian))
        return Point(z, value, log_likelihood, gradient, hessian)

    def values(self, zs: np.ndarray) -> np.ndarray:
        likelihoods = self.marginal.values(zs[:, :-1], _spread(zs))
        values = likelihoods + self.prior.values(zs[:, -1:]) - self.weight * np.sum(zs[:, :-1] ** 2, axis=1) / 2
        return np.where(np.isnan(values), -np.inf, values)

    def gradients(self, zs: np.ndarray) -> np.ndarray:
        return np.array([self.at(z).gradient for z in zs])

    def constrain(self, zs: np.ndarray, rng: np.random.Generator | None = None) -> dict[str, np.ndarray]:
        flat = zs.reshape(-1, zs.shape[-1])
        found = self.marginal.params(flat[:, :-1], _spread(flat), rng)
        return {each.name: found[each.name].reshape(zs.shape[:-1] + each.shape) for each in self.model.parameters}


def _spread(z: np.ndarray) -> Any:
    return np.exp(np.clip(z[..., -1], *_LOG_SPREADS))


def _search(job: Job, max_iter: int, tol: float | None, use_priors: bool) -> tuple[_Posterior, Optimum]:
    max_iter = check_integer("max_iter", max_iter)
    tol = check_positive("tol", 1e-7 if tol is None else tol)
    size = job.offered(Marginal).size  # type: ignore[type-abstract]
    start = Start(
        np.append(np.zeros(size), np.log(0.5)), np.append(np.full(size, 0.3), 0.5), np.arange(size + 1) == size
    )
    for _ in range(REFINEMENTS):
        posterior = _Posterior(job, use_priors)
        optimum = newton(posterior, start, max_iter, tol, lambda: None)
        finer = job.model.refined(posterior.constrain(optimum.point.z), job.records)
        if finer is None:
            return posterior, optimum
        job = job.with_model(finer)
        start = replace(start, z=optimum.point.z)
    raise unsettled(job.model)


def marginal_laplace(
    job: Job,
    *,
    num_samples: int = 500,
    num_chains: int = 4,
    max_iter: int = MAX_ITER,
    tol: float | None = None,
    repair: bool = True,
) -> Result:
    with one_blas_thread():
        result = _around_mode(job, Shape(num_chains, num_samples), max_iter, tol, repair)
    if not (repair and result.advice):
        return result
    # A spread near 0 may be too skewed for one Gaussian, and is then better integrated over.
    options: dict[str, Any] = {"num_samples": num_samples, "num_chains": num_chains, "max_iter": max_iter}
    return block_laplace(job.with_model(result.model), **options).by(LatentField)


def _around_mode(job: Job, shape: Shape, max_iter: int, tol: float | None, repair: bool) -> Result:
    posterior, optimum = _search(job, max_iter, tol, True)
    gaussian = at_mode(optimum)[0]
    cost = posterior.marginal.cost
    if optimum.failure is None:
        n_checked = int(np.clip(_CHECKING_BUDGET / cost, FEWEST_WEIGHED, 1000))
        found = checked_draws(posterior, [gaussian], job.seed, shape, n_checked, rounds_for(cost) if repair else 0)
    else:
        found = unchecked_draws(gaussian, job.seed, shape)
    params = posterior.constrain(gaussian.mean)
    return Result(
        model=posterior.model,
        params=params,
        draws=posterior.constrain(found.points, np.random.default_rng([job.seed, 2])),
        log_likelihood=posterior.marginal.conditional(gaussian.mean[:-1], _spread(gaussian.mean)),
        uncertainty=GAUSSIAN,
        failures=() if optimum.failure is None else (optimum.failure,),
        advice=found.advice,
        diagnostics=found.diagnostics | {MARGINAL: optimum.point.log_likelihood},
        objective=optimum.history,
    )


def marginal_em(
    job: Job,
    *,
    use_priors: bool = True,
    num_samples: int = 500,
    num_chains: int = 4,
    max_iter: int = 1000,
    tol: float | None = None,
) -> Result:
    """The E-step is exact, so its optimum is found by Newton's method. With no priors that is the marginal maximum."""
    if use_priors:
        return marginal_laplace(job, num_samples=num_samples, num_chains=num_chains, max_iter=max_iter, tol=tol)
    with one_blas_thread():
        posterior, optimum = _search(job.with_model(job.model.for_likelihood()), max_iter, tol, False)
        drawing = functools.partial(posterior.constrain, rng=np.random.default_rng([job.seed, 2]))
        result = maximum_likelihood(posterior, optimum, job.seed, num_chains, num_samples, drawing)
    errors = dict(result.columns["se"])
    for each in posterior.model.parameters:
        if each.latent and result.uncertainty != NONE:
            errors[each.name] = result.draws[each.name].std(axis=(0, 1))
    z = optimum.point.z
    return replace(
        result,
        params=posterior.constrain(z),
        log_likelihood=posterior.marginal.conditional(z[:-1], _spread(z)),
        columns=result.columns | {"se": errors},
        diagnostics={MARGINAL: optimum.point.log_likelihood},
    )

"""The Laplace approximation: a Gaussian at the mode of the unconstrained coordinates, checked and repaired."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ppmodels.inference.core._density import Density
from ppmodels.inference.core._gaussian import Gaussian, at_mode
from ppmodels.inference.core._newton import Optimum, out_of_iterations
from ppmodels.inference.core._repair import (
    MAX_ITER,
    Attempt,
    Compiled,
    Draws,
    Shape,
    may_sample,
    modes_of,
    repaired,
    unchecked_draws,
)
from ppmodels.inference.core._result import GAUSSIAN, Result, log_likelihood_at, posterior_mean
from ppmodels.inference.core._search import Job, find_mode
from ppmodels.inference.program._hierarchy import gaussian_block
from ppmodels.inference.program._mcmc import Frame, Settings, frame_at, sample_nuts
from ppmodels.structures import GaussianBlock, Likelihood


def laplace(
    job: Job,
    *,
    num_samples: int = 500,
    num_chains: int = 4,
    max_iter: int = MAX_ITER,
    tol: float | None = None,
    latent: Sequence[str] | str | None = None,
    repair: bool = True,
) -> Result:
    shape = Shape(num_chains, num_samples)
    sites = [latent] if isinstance(latent, str) else latent
    attempt = _nested_attempt(job, shape, max_iter, tol, sites, repair) or mode_attempt(
        job, shape, max_iter, tol, repair
    )
    return repaired(attempt.result, attempt.sampler if may_sample(repair, max_iter) else None, shape)


def _nested_attempt(
    job: Job, shape: Shape, max_iter: int, tol: float | None, sites: Sequence[str] | None, repair: bool
) -> Attempt | None:
    """With the sites that were named integrated out, or else any Gaussian block that is found."""
    from ppmodels.inference.structured._blocks import nested_attempt
    from ppmodels.inference.structured._nested import NoMode

    are_named = sites is not None
    if not are_named and job.offered(Likelihood).may_hide_a_block:
        sites = gaussian_block(Density(job.model, job.records))
    if not sites:
        return None
    try:
        attempt = nested_attempt(job, shape, max_iter, tol, sites, repair)
    except NoMode:
        if are_named:
            raise
        return None
    return replace(attempt, result=attempt.result.by(GaussianBlock))


def mode_attempt(job: Job, shape: Shape, max_iter: int, tol: float | None, repair: bool) -> Attempt:
    density, optimum = find_mode(job, max_iter, 1e-9 if tol is None else tol)
    return around_mode(job, density, optimum, shape, repair, max_iter)


def around_mode(
    job: Job, density: Density, optimum: Optimum, shape: Shape, repair: bool = True, max_iter: int | None = None
) -> Attempt:
    """Without ``max_iter``, a search that failed is not repaired."""
    gaussian, is_maximum = at_mode(optimum)
    posterior = Compiled.of(job, density, gaussian.mean)
    failure = optimum.failure
    if failure is None and not is_maximum:
        failure = 'the posterior is flat or curves upward in some direction; tighten the priors or use "mcmc"'
    if failure is None:
        found = posterior.checked_draws(modes_of(optimum), job.seed, shape, repair)
    else:
        found = unchecked_draws(gaussian, job.seed, shape)
        # A search stalls at a jump or a kink of the density, which importance sampling does not mind.
        if repair and max_iter is not None and failure != out_of_iterations(max_iter):
            tried = posterior.checked_draws([gaussian], job.seed, shape)
            if tried.are_resampled:
                found, failure = tried, None
    draws = density.constrain(found.points)
    params = density.constrain(gaussian.mean)
    log_likelihood: float | None = optimum.point.log_likelihood
    if _missed_the_mode(optimum, found):
        params = posterior_mean(density.model, draws)
        log_likelihood = log_likelihood_at(density.model, job.records, params)
    result = Result(
        model=density.model,
        params=params,
        draws=draws,
        log_likelihood=log_likelihood,
        uncertainty=GAUSSIAN,
        failures=() if failure is None else (failure,),
        advice=found.advice,
        diagnostics=found.diagnostics,
        objective=optimum.history,
    )

    def sample(num_chains: int, num_samples: int) -> Result:
        frame = _frame_from(density, found) or frame_at(density, optimum, job.seed)
        return sample_nuts(job, frame, Settings(num_chains, num_samples))

    return Attempt(result, sample if posterior.can_be_sampled else None)


def _missed_the_mode(optimum: Optimum, found: Draws) -> bool:
    """As when a parameter moves a jump, and so has no gradient to follow."""
    if found.weighted is None or not found.are_resampled:
        return False
    return optimum.failure is not None or found.weighted.values.max() > optimum.point.value + 0.01


def _frame_from(density: Density, found: Draws) -> Frame | None:
    """Importance sampling that was not reliable still shows roughly where the mass is, in every mode that it met."""
    weighted = found.weighted
    if weighted is None or weighted.effective < 4 * weighted.points.shape[1]:
        return None
    mean = weighted.weights @ weighted.points
    covariance = np.atleast_2d(np.cov(weighted.points.T, aweights=weighted.weights))
    root = np.linalg.cholesky(covariance + 1e-6 * np.diag(np.diag(covariance)))
    return Frame(density, Gaussian(mean, root), 0.0, weighted)

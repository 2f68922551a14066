"""The Laplace approximation: a Gaussian at the mode of the unconstrained coordinates, checked and repaired."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ppmodels._core.errors import check_integer
from ppmodels._core.threads import one_blas_thread
from ppmodels.inference._density import Density
from ppmodels.inference._gaussian import Gaussian, at_mode
from ppmodels.inference._hierarchy import gaussian_block
from ppmodels.inference._integration import integrated
from ppmodels.inference._links import links_of, sample_links
from ppmodels.inference._mcmc import Frame, Settings, frame_at, sample_field, sample_nuts
from ppmodels.inference._nested import NoMode, Peak, find_peak, nested_frame
from ppmodels.inference._newton import Optimum, out_of_iterations
from ppmodels.inference._repair import Compiled, Draws, Shape, by_sampling, modes_of, unchecked_draws
from ppmodels.inference._result import GAUSSIAN, Result, log_likelihood_at, posterior_mean
from ppmodels.inference._search import UNSETTLED, Job, find_mode
from ppmodels.models._function import FunctionModel

MAX_ITER = 200
# With more links than this some are near zero, where no Gaussian fits, so the search for a mode is skipped.
_FEW_LINKS = 9
# Each step of the sampler for a field factorises its precision.
_LARGEST_SAMPLED_FIELD = 450

Sampler = Callable[[int, int], Result]


@dataclass(frozen=True)
class Attempt:
    """An approximation, and a sampler that could take its place at a bearable cost."""

    result: Result
    sampler: Sampler | None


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
    may_sample = repair and check_integer("max_iter", max_iter) >= MAX_ITER
    links = links_of(job) if may_sample and not latent else None
    if links is not None and links.n_free > _FEW_LINKS:
        return by_sampling(partial(sample_links, job, links), shape, "no Gaussian fits links that are near zero")
    attempt = _attempt(job, shape, max_iter, tol, [latent] if isinstance(latent, str) else latent, repair)
    sampler = attempt.sampler if links is None else partial(sample_links, job, links)
    return repaired(attempt.result, sampler if may_sample else None, shape)


def repaired(result: Result, sampler: Sampler | None, shape: Shape) -> Result:
    """The result if nothing is wrong with it or nothing can be done, and else the sampler's."""
    if sampler is None or not (result.failures or result.advice) or UNSETTLED in result.failures:
        return result
    because = "the search found no mode" if result.failures else "the Gaussian failed its check"
    return replace(by_sampling(sampler, shape, because), objective=result.objective)


def _attempt(
    job: Job, shape: Shape, max_iter: int, tol: float | None, latent: Sequence[str] | None, repair: bool
) -> Attempt:
    if latent or job.model._latent_sites():
        return _nested(job, shape, max_iter, tol, latent, repair)
    if latent is None and isinstance(job.model, FunctionModel):
        block = gaussian_block(Density(job.model, job.records))
        try:
            if block:
                return _nested(job, shape, max_iter, tol, block, repair)
        except NoMode:
            pass
    density, optimum = find_mode(job, max_iter, 1e-9 if tol is None else tol)
    return around_mode(job, density, optimum, shape, repair, max_iter)


def _nested(
    job: Job, shape: Shape, max_iter: int, tol: float | None, latent: Sequence[str] | None, repair: bool
) -> Attempt:
    with one_blas_thread():
        peak = find_peak(job, max_iter, tol, latent=latent)
        return Attempt(integrated(job, peak, shape, repair), _nested_sampler(job, peak))


def _nested_sampler(job: Job, peak: Peak) -> Sampler | None:
    block = peak.centre.block
    if block.size > _LARGEST_SAMPLED_FIELD:
        return None

    def sample(num_chains: int, num_samples: int) -> Result:
        settings = Settings(num_chains, num_samples)
        if hasattr(block, "field"):
            return sample_field(job, peak, settings)
        return sample_nuts(job, Frame(*nested_frame(job, peak), efficiency=0.0), settings)

    if hasattr(block, "field"):
        return sample
    z = block.joined(peak.centre.theta, peak.centre.mode)
    return sample if Compiled.of(job, block.density, z).can_be_sampled else None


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
        if repair and max_iter is not None and failure not in (UNSETTLED, out_of_iterations(max_iter)):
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

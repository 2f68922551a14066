"""The backends for a latent Gaussian block: a banded field, or some sites of the NumPyro program."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ppmodels._core.threads import one_blas_thread
from ppmodels.inference.core._chains import run_chains, sampled_result
from ppmodels.inference.core._density import Start
from ppmodels.inference.core._differences import differences
from ppmodels.inference.core._newton import ascent_step
from ppmodels.inference.core._repair import MAX_ITER, Attempt, Compiled, Sampler, Shape, may_sample, repaired
from ppmodels.inference.core._result import Result, log_likelihood_at
from ppmodels.inference.core._search import Job
from ppmodels.inference.program._em import accelerated
from ppmodels.inference.program._mcmc import Frame, Settings, sample_nuts
from ppmodels.inference.program._nuts import BATCH
from ppmodels.inference.program._svi import variational
from ppmodels.inference.structured._conditional import Conditional, FieldBlock
from ppmodels.inference.structured._integration import integrated
from ppmodels.inference.structured._nested import STEP_SCALE, Peak, find_peak, marginal_point, nested_frame
from ppmodels.inference.structured._transport import Transport

# Each step of the sampler for a field factorises its precision.
_LARGEST_SAMPLED_BLOCK = 450
# The slope in the hyperparameters leaves out a small part, so their mode is found to a fifth of a standard deviation.
_ADDED_TOL = 0.02


def block_laplace(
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
    attempt = nested_attempt(job, shape, max_iter, tol, [latent] if isinstance(latent, str) else latent, repair)
    return repaired(attempt.result, attempt.sampler if may_sample(repair, max_iter) else None, shape)


def added_laplace(
    job: Job,
    *,
    num_samples: int = 500,
    num_chains: int = 4,
    max_iter: int = MAX_ITER,
    tol: float = _ADDED_TOL,
    repair: bool = True,
) -> Result:
    result = nested_attempt(job, Shape(num_chains, num_samples), max_iter, tol, None, repair).result
    return replace(result, log_likelihood=log_likelihood_at(result.model, job.records, result.params))


def nested_attempt(
    job: Job, shape: Shape, max_iter: int, tol: float | None, latent: Sequence[str] | None, repair: bool
) -> Attempt:
    with one_blas_thread():
        peak = find_peak(job, max_iter, tol, latent=latent)
        return Attempt(integrated(job, peak, shape, repair), _sampler(job, peak))


def _sampler(job: Job, peak: Peak) -> Sampler | None:
    block = peak.centre.block
    if block.size > _LARGEST_SAMPLED_BLOCK:
        return None
    if isinstance(block, FieldBlock) and not block.field.is_concave:
        return None
    if isinstance(block, FieldBlock):
        return lambda num_chains, num_samples: _sample_field(job, peak, Settings(num_chains, num_samples))
    z = block.joined(peak.centre.theta, peak.centre.mode)
    if not Compiled.of(job, block.density, z).can_be_sampled:
        return None
    return lambda num_chains, num_samples: _sample_block(job, peak, Settings(num_chains, num_samples))


def block_em(
    job: Job,
    *,
    use_priors: bool = True,
    num_samples: int = 500,
    num_chains: int = 4,
    max_iter: int = 1000,
    tol: float | None = None,
) -> Result:
    """With no precision to take an M-step in, the optimum that EM would reach is found by quasi-Newton steps."""
    if not use_priors:
        raise ValueError(f"use_priors=False needs normal priors on the linear terms of {job.model!r}, and no memory.")
    return nested_attempt(job, Shape(num_chains, num_samples), max_iter, tol, None, True).result


def field_em(
    job: Job,
    *,
    use_priors: bool = True,
    num_samples: int = 500,
    num_chains: int = 4,
    max_iter: int = 1000,
    tol: float | None = None,
) -> Result:
    """The E-step is the field's Laplace approximation, and the M-step moves the hyperparameters."""
    with one_blas_thread():
        peak = find_peak(job, max_iter, tol, use_priors=use_priors, climb=_climb_hyperparameters)
        return integrated(job, peak, Shape(num_chains, num_samples))


def _climb_hyperparameters(at: Conditional, start: Start, max_iter: int, tol: float, tick: Callable[[], Any]) -> Peak:
    block, latest = at.block, [at]

    def solved(theta: np.ndarray) -> Conditional:
        if not np.array_equal(theta, latest[0].theta):
            trial = block.given(theta, latest[0].mode)
            if not np.isfinite(trial.value):
                return trial
            latest[0] = trial
        return latest[0]

    def step(theta: np.ndarray) -> tuple[float, np.ndarray]:
        at = solved(theta)
        if not np.isfinite(at.value) or not len(theta):
            return at.value, theta
        surrogate, steps = block.expected_log_prior(at), np.full(len(theta), 0.01)
        hessian = differences(lambda point: differences(surrogate, point, steps), theta, steps)
        move, level = ascent_step(at.gradient, hessian, STEP_SCALE * start.scale)[0], surrogate(theta)
        while not surrogate(theta + move) >= level and move @ at.gradient > tol / 1000:
            move = move / 3
        return at.value, theta + move

    start = replace(start, z=at.theta)
    optimum = accelerated(step, lambda theta: marginal_point(solved(theta), start), start, max_iter, tol, tick)
    return Peak(solved(optimum.point.z), optimum)


def block_mcmc(
    job: Job,
    *,
    num_samples: int = 1000,
    num_warmup: int | None = None,
    num_chains: int = 4,
    target_accept_prob: float | None = None,
    max_tree_depth: int = 10,
    max_iter: int = MAX_ITER,
) -> Result:
    settings = Settings(num_chains, num_samples, num_warmup, target_accept_prob, max_tree_depth).checked()
    return _sample_block(job, find_peak(job, max_iter, None), settings)


def _sample_block(job: Job, peak: Peak, settings: Settings) -> Result:
    return sample_nuts(job, Frame(*nested_frame(job, peak), efficiency=0.0), settings)


def field_mcmc(
    job: Job,
    *,
    num_samples: int = 1000,
    num_warmup: int | None = None,
    num_chains: int = 4,
    target_accept_prob: float | None = None,
    max_tree_depth: int = 10,
    max_iter: int = MAX_ITER,
) -> Result:
    settings = Settings(num_chains, num_samples, num_warmup, target_accept_prob, max_tree_depth).checked()
    with one_blas_thread():
        return _sample_field(job, find_peak(job, max_iter, None), settings)


def _sample_field(job: Job, peak: Peak, settings: Settings) -> Result:
    warmup = 200 if settings.num_warmup is None else settings.num_warmup
    block = peak.centre.block
    with one_blas_thread():
        sampler = Transport(peak, job.seed, warmup, settings.target_accept_prob or 0.85, 2**settings.max_tree_depth)
        chains = [sampler.begin(chain) for chain in range(settings.num_chains)]
        stats = run_chains(sampler.advance, chains, warmup, settings.num_samples, BATCH, job)
    return sampled_result(block.model, job.records, block.params(stats.pop("theta"), stats.pop("x")), stats)


def block_svi(
    job: Job,
    *,
    num_samples: int = 500,
    num_chains: int = 4,
    max_iter: int = 20_000,
    tol: float = 0.03,
    learning_rate: float = 0.03,
    repair: bool = True,
) -> Result:
    def frame() -> Any:
        return nested_frame(job, find_peak(job, MAX_ITER, None))

    return variational(job, frame, Shape(num_chains, num_samples), max_iter, tol, learning_rate, repair)

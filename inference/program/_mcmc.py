"""Exact sampling: NUTS, preconditioned by the Laplace approximation where the program has one."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppmodels._core.limits import check_parameters
from ppmodels.inference.core._approximation import FEW_COORDINATES, Gaussian, at_mode, by_weights, standard_noise
from ppmodels.inference.core._at_modes import AtModes
from ppmodels.inference.core._chains import LONGEST_RUN, Rows, run_chains, sampled_result
from ppmodels.inference.core._density import Density
from ppmodels.inference.core._newton import Optimum
from ppmodels.inference.core._options import Mcmc, Search, takes
from ppmodels.inference.core._repair import by_sampling
from ppmodels.inference.core._resampling import Weighted
from ppmodels.inference.core._result import Result
from ppmodels.inference.core._search import Job, find_mode, starts_of
from ppmodels.inference.program._nuts import BATCH, Nuts

_BRIEF: dict[str, Any] = {"num_warmup": 100, "target_accept_prob": 0.75, "max_tree_depth": 3}


@dataclass(frozen=True)
class Preconditioner:
    """A Gaussian to whiten by, and its efficiency as an importance sampler, or a cautious guess at that.

    The chains start from draws of it, or of ``starts`` if that is given.
    """

    density: Density
    gaussian: Gaussian
    efficiency: float
    starts: Weighted | None = None


@takes(Mcmc)
def mcmc(job: Job, options: Mcmc) -> Result:
    return sample_nuts(job, preconditioner_at(*find_mode(job, options.max_iter, 1e-6), job.seed), options)


def sample_nuts(job: Job, preconditioner: Preconditioner, options: Mcmc, longest: int = LONGEST_RUN) -> Result:
    density = preconditioner.density
    warmup, accept = _tuning_for(preconditioner.efficiency)
    warmup = options.warmup(warmup)
    accept = options.target_accept_prob or accept
    nuts = Nuts(density, job.seed, warmup, accept, options.max_tree_depth, preconditioner.efficiency <= 0.95)
    starts = _dispersed_starts(preconditioner, job.seed, options.num_chains)
    states = [nuts.begin(chain, preconditioner.gaussian, start) for chain, start in enumerate(starts)]

    def result_of(stats: Rows) -> Result:
        draws = density.constrain(stats.pop("z"))
        flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in draws.items()}
        reported = density.model._as_reported(flat, job.records)
        draws = {name: reported[name].reshape(values.shape) for name, values in draws.items()}
        return sampled_result(density.model, job.records, draws, stats)

    return run_chains(nuts.advance, states, warmup, options.num_samples, BATCH, job, result_of, longest=longest)


def sample_briefly_first(job: Job, preconditioner: Preconditioner, options: Mcmc) -> Result:
    """Many margins that are each a little skewed need only short paths and little tuning. Those are tried first."""
    if options.target_accept_prob is None and len(preconditioner.gaussian.mean) > FEW_COORDINATES:
        result = sample_nuts(job, preconditioner, replace(options, **_BRIEF), longest=2)
        if not result.failures:
            return result
    return sample_nuts(job, preconditioner, options)


def _tuning_for(efficiency: float) -> tuple[int, float]:
    """The warm-up and the target acceptance. The better the Gaussian, the less to adapt, and the longer the steps."""
    if efficiency > 0.95:
        return 100, 0.7
    if efficiency > 0.5:
        return 400, 0.9
    return 1000, 0.95


def preconditioner_at(density: Density, optimum: Optimum, seed: int) -> Preconditioner:
    gaussian, is_maximum = at_mode(optimum)
    if optimum.failure is not None or not is_maximum:
        # As in a funnel, where the density has no mode: the point reached is no guide to where the mass is.
        return Preconditioner(density, Gaussian(optimum.start.z, np.diag(optimum.start.scale)), 0.0)
    weighed = AtModes(density, [gaussian], 0, 0).weighed(200, np.random.default_rng(seed))
    return Preconditioner(density, gaussian, by_weights(*weighed).efficiency)


def _dispersed_starts(preconditioner: Preconditioner, seed: int, num_chains: int) -> np.ndarray:
    """In whitened coordinates. Draws of the Gaussian are pulled toward its centre where the density is far too low."""
    density, gaussian = preconditioner.density, preconditioner.gaussian
    if preconditioner.starts is not None:
        points = preconditioner.starts.resampled((num_chains,), np.random.default_rng(seed))
        return np.linalg.solve(gaussian.factor, (points - gaussian.mean).T).T
    noise = standard_noise(seed, num_chains, 1, len(gaussian.mean))[:, 0]
    floor = density.values(gaussian.mean[None])[0] - 10 * (noise.shape[1] + 10)
    for _ in range(40):
        low = density.values(gaussian.at(noise)) < floor
        if not low.any():
            break
        noise[low] /= 2
    return noise


@takes(Mcmc, num_samples=500)
def sampled_program(job: Job, options: Mcmc, *, restarts: int = 1) -> Result:
    """``restarts`` and ``max_iter`` are those of the route that this stands in for. Nothing here is optimised."""
    return _sampled(job, options)


@takes(Search)
def sampled_estimate(job: Job, options: Search, *, restarts: int = 1) -> Result:
    """In place of an optimum, whose options it accepts."""
    return by_sampling(functools.partial(_sampled, job), options, "no faster route takes this model and these priors")


def _sampled(job: Job, options: Mcmc) -> Result:
    density = Density(job.model, job.records)
    start = starts_of(density, job.seed)[0]
    check_parameters(len(start.z))
    # The start is no mode, so the curvature there only sets the scale of each direction.
    curvature, axes = np.linalg.eigh(-density.at(start.z).hessian * np.outer(start.scale, start.scale))
    gaussian = Gaussian(start.z, start.scale[:, None] * axes / np.sqrt(np.maximum(np.abs(curvature), 1)))
    options = replace(options, target_accept_prob=options.target_accept_prob or 0.98)
    return sample_nuts(job, Preconditioner(density, gaussian, efficiency=0.0), options)

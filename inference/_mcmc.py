"""Exact sampling: NUTS, started and preconditioned from the Laplace approximation, unless a model offers more."""

import numpy as np

from ppmodels._core.errors import check_integer, check_probability
from ppmodels._core.threads import one_blas_thread
from ppmodels.inference._chains import run_chains, sampled_result
from ppmodels.inference._density import Density
from ppmodels.inference._gaussian import Gaussian, at_mode, importance_check, standard_noise
from ppmodels.inference._nested import find_peak, nested_frame
from ppmodels.inference._nuts import BATCH, DEEPEST, Nuts
from ppmodels.inference._result import Result
from ppmodels.inference._search import Job, find_mode
from ppmodels.inference._transport import Transport


def mcmc(
    job: Job,
    *,
    num_samples: int = 1000,
    num_warmup: int | None = None,
    num_chains: int = 4,
    target_accept_prob: float | None = None,
    max_tree_depth: int = 10,
    max_iter: int = 200,
) -> Result:
    check_integer("num_samples", num_samples, least=8)
    if check_integer("max_tree_depth", max_tree_depth) > DEEPEST:
        raise ValueError(f"max_tree_depth can be at most {DEEPEST}; got {max_tree_depth}.")
    if target_accept_prob is not None:
        check_probability("target_accept_prob", target_accept_prob)
    if job.model._latent_field(job.records) is not None:
        warmup = 200 if num_warmup is None else num_warmup
        with one_blas_thread():
            peak = find_peak(job, max_iter, None)
            sampler, block = (
                Transport(peak, job.seed, warmup, target_accept_prob or 0.85, 2**max_tree_depth),
                peak.centre.block,
            )
            chains = [sampler.begin(chain) for chain in range(num_chains)]
            stats = run_chains(sampler.advance, chains, warmup, num_samples, BATCH, job)
        return sampled_result(block.model, job.records, block.params(stats.pop("theta"), stats.pop("x")), stats)
    density, gaussian, efficiency = _frame(job, max_iter)
    # The better the Gaussian, the less there is to adapt, and the longer the steps can be.
    warmup, accept = (100, 0.7) if efficiency > 0.95 else (400, 0.9) if efficiency > 0.5 else (1000, 0.95)
    warmup = warmup if num_warmup is None else num_warmup
    nuts = Nuts(density, job.seed, warmup, target_accept_prob or accept, max_tree_depth, efficiency <= 0.95)
    starts = _dispersed_starts(density, gaussian, job.seed, num_chains)
    states = [nuts.begin(chain, gaussian, start) for chain, start in enumerate(starts)]
    stats = run_chains(nuts.advance, states, warmup, num_samples, BATCH, job)
    return sampled_result(density.model, job.records, density.constrain(stats.pop("z")), stats)


def _frame(job: Job, max_iter: int) -> tuple[Density, Gaussian, float]:
    """A Gaussian to whiten by, and its efficiency as an importance sampler, or a cautious guess at that."""
    if job.model._latent_sites():
        return *nested_frame(job, max_iter), 0.0
    density, optimum = find_mode(job, max_iter, 1e-6)
    gaussian, is_maximum = at_mode(optimum)
    if optimum.failure is not None or not is_maximum:
        # As in a funnel, where the density has no mode: the point reached is no guide to where the mass is.
        return density, Gaussian(optimum.start.z, np.diag(optimum.start.scale)), 0.0
    noise = standard_noise(job.seed, 1, 200, len(gaussian.mean))
    return density, gaussian, importance_check(density, gaussian, noise).get("importance_efficiency", 0.5)


def _dispersed_starts(density: Density, gaussian: Gaussian, seed: int, num_chains: int) -> np.ndarray:
    """Draws of the Gaussian, pulled toward its centre where the density there is far too low."""
    noise = standard_noise(seed, num_chains, 1, len(gaussian.mean))[:, 0]
    floor = density.values(gaussian.mean[None])[0] - 10 * (noise.shape[1] + 10)
    for _ in range(40):
        low = density.values(gaussian.at(noise)) < floor
        if not low.any():
            break
        noise[low] /= 2
    return noise

"""Exact sampling: NUTS, started and preconditioned from the Laplace approximation, unless a model offers more."""

from dataclasses import dataclass

import numpy as np

from ppmodels._core.errors import check_integer, check_probability
from ppmodels._core.threads import one_blas_thread
from ppmodels.inference._approximation import weigh
from ppmodels.inference._chains import run_chains, sampled_result
from ppmodels.inference._density import Density
from ppmodels.inference._gaussian import Gaussian, at_mode, standard_noise
from ppmodels.inference._links import links_of, sample_links
from ppmodels.inference._nested import Peak, find_peak, nested_frame
from ppmodels.inference._newton import Optimum
from ppmodels.inference._nuts import BATCH, DEEPEST, Nuts
from ppmodels.inference._resampling import Weighted
from ppmodels.inference._result import Result
from ppmodels.inference._search import Job, find_mode
from ppmodels.inference._transport import Transport

_TREE_DEPTH = 10


@dataclass(frozen=True)
class Settings:
    """None leaves a setting to the sampler."""

    num_chains: int
    num_samples: int
    num_warmup: int | None = None
    target_accept_prob: float | None = None
    max_tree_depth: int = _TREE_DEPTH


@dataclass(frozen=True)
class Frame:
    """A Gaussian to whiten by, and its efficiency as an importance sampler, or a cautious guess at that.

    The chains start from draws of it, or of ``starts`` if that is given.
    """

    density: Density
    gaussian: Gaussian
    efficiency: float
    starts: Weighted | None = None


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
    settings = Settings(num_chains, num_samples, num_warmup, target_accept_prob, max_tree_depth)
    if job.model._latent_field(job.records) is not None:
        with one_blas_thread():
            return sample_field(job, find_peak(job, max_iter, None), settings)
    if job.model._latent_sites():
        frame = Frame(*nested_frame(job, find_peak(job, max_iter, None)), efficiency=0.0)
        return sample_nuts(job, frame, settings)
    asks_for_nuts = target_accept_prob is not None or max_tree_depth != _TREE_DEPTH
    links = None if asks_for_nuts else links_of(job)
    if links is not None:
        return sample_links(job, links, num_chains, num_samples, num_warmup)
    return sample_nuts(job, frame_at(*find_mode(job, max_iter, 1e-6), job.seed), settings)


def sample_field(job: Job, peak: Peak, settings: Settings) -> Result:
    warmup = 200 if settings.num_warmup is None else settings.num_warmup
    block = peak.centre.block
    with one_blas_thread():
        sampler = Transport(peak, job.seed, warmup, settings.target_accept_prob or 0.85, 2**settings.max_tree_depth)
        chains = [sampler.begin(chain) for chain in range(settings.num_chains)]
        stats = run_chains(sampler.advance, chains, warmup, settings.num_samples, BATCH, job)
    return sampled_result(block.model, job.records, block.params(stats.pop("theta"), stats.pop("x")), stats)


def sample_nuts(job: Job, frame: Frame, settings: Settings) -> Result:
    density = frame.density
    warmup, accept = _tuning_for(frame.efficiency)
    if settings.num_warmup is not None:
        warmup = settings.num_warmup
    accept = settings.target_accept_prob or accept
    nuts = Nuts(density, job.seed, warmup, accept, settings.max_tree_depth, frame.efficiency <= 0.95)
    starts = _dispersed_starts(frame, job.seed, settings.num_chains)
    states = [nuts.begin(chain, frame.gaussian, start) for chain, start in enumerate(starts)]
    stats = run_chains(nuts.advance, states, warmup, settings.num_samples, BATCH, job)
    return sampled_result(density.model, job.records, density.constrain(stats.pop("z")), stats)


def _tuning_for(efficiency: float) -> tuple[int, float]:
    """The warm-up and the target acceptance. The better the Gaussian, the less to adapt, and the longer the steps."""
    if efficiency > 0.95:
        return 100, 0.7
    if efficiency > 0.5:
        return 400, 0.9
    return 1000, 0.95


def frame_at(density: Density, optimum: Optimum, seed: int) -> Frame:
    gaussian, is_maximum = at_mode(optimum)
    if optimum.failure is not None or not is_maximum:
        # As in a funnel, where the density has no mode: the point reached is no guide to where the mass is.
        return Frame(density, Gaussian(optimum.start.z, np.diag(optimum.start.scale)), 0.0)
    return Frame(density, gaussian, weigh(density.values, gaussian, 200, np.random.default_rng(seed)).efficiency)


def _dispersed_starts(frame: Frame, seed: int, num_chains: int) -> np.ndarray:
    """In whitened coordinates. Draws of the Gaussian are pulled toward its centre where the density is far too low."""
    density, gaussian = frame.density, frame.gaussian
    if frame.starts is not None:
        points = frame.starts.resampled((num_chains,), np.random.default_rng(seed))
        return np.linalg.solve(gaussian.factor, (points - gaussian.mean).T).T
    noise = standard_noise(seed, num_chains, 1, len(gaussian.mean))[:, 0]
    floor = density.values(gaussian.mean[None])[0] - 10 * (noise.shape[1] + 10)
    for _ in range(40):
        low = density.values(gaussian.at(noise)) < floor
        if not low.any():
            break
        noise[low] /= 2
    return noise

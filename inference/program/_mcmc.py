"""Exact sampling: NUTS, started and preconditioned from the Laplace approximation."""

from dataclasses import dataclass

import numpy as np

from ppmodels._core.errors import check_integer, check_probability
from ppmodels.inference.core._approximation import weigh
from ppmodels.inference.core._chains import run_chains, sampled_result
from ppmodels.inference.core._density import Density
from ppmodels.inference.core._gaussian import Gaussian, at_mode, standard_noise
from ppmodels.inference.core._newton import Optimum
from ppmodels.inference.core._resampling import Weighted
from ppmodels.inference.core._result import Result
from ppmodels.inference.core._search import Job, find_mode
from ppmodels.inference.program._nuts import BATCH, DEEPEST, Nuts

TREE_DEPTH = 10


@dataclass(frozen=True)
class Settings:
    """None leaves a setting to the sampler."""

    num_chains: int
    num_samples: int
    num_warmup: int | None = None
    target_accept_prob: float | None = None
    max_tree_depth: int = TREE_DEPTH

    def checked(self) -> "Settings":
        check_integer("num_samples", self.num_samples, least=8)
        if check_integer("max_tree_depth", self.max_tree_depth) > DEEPEST:
            raise ValueError(f"max_tree_depth can be at most {DEEPEST}; got {self.max_tree_depth}.")
        if self.target_accept_prob is not None:
            check_probability("target_accept_prob", self.target_accept_prob)
        return self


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
    settings = Settings(num_chains, num_samples, num_warmup, target_accept_prob, max_tree_depth).checked()
    return sample_nuts(job, frame_at(*find_mode(job, max_iter, 1e-6), job.seed), settings)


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
    draws = density.constrain(stats.pop("z"))
    flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in draws.items()}
    reported = density.model.as_reported(flat, job.records)
    draws = {name: reported[name].reshape(values.shape) for name, values in draws.items()}
    return sampled_result(density.model, job.records, draws, stats)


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

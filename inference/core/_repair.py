"""From a Gaussian approximation to draws that can be trusted: check it, and where it is off, repair it.

The first repair is importance resampling. The last, for a model's default method, is to sample. Each is tried only if
its cost is bearable, judged by the size of the data so that the same fit always takes the same route.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from ppmodels._core.errors import check_integer
from ppmodels.inference.core._approximation import (
    BY_CHAINS,
    FEW_COORDINATES,
    FEWEST_WEIGHED,
    UNCHECKED,
    Check,
    GradientCheck,
    Posterior,
    advice_from,
    check_gaussian,
)
from ppmodels.inference.core._density import Density, chunks
from ppmodels.inference.core._gaussian import Gaussian, at_mode, standard_noise
from ppmodels.inference.core._newton import Optimum
from ppmodels.inference.core._program import Program
from ppmodels.inference.core._resampling import MOST_ROUNDS, ROUND, Weighted, adapt
from ppmodels.inference.core._result import Result
from ppmodels.inference.core._search import Job

# In numbers read, over all evaluations of the density. One core reads about 3e8 in a second.
_CHECKING_BUDGET = 4e8
_RESAMPLING_BUDGET = 5e9
_SAMPLING_BUDGET = 2e10
_GRADIENTS_IN_A_RUN = 40_000
FEWEST_SAMPLED = 2000
# Another mode counts if the Laplace approximation gives it this share of the best one's mass.
_RIVAL_SHARE = 0.01
MAX_ITER = 200

# From the number of chains and the number of draws in each.
Sampler = Callable[[int, int], Result]


@dataclass(frozen=True)
class Shape:
    """How many draws were asked for."""

    num_chains: int
    num_samples: int

    def noise(self, seed: int, size: int) -> np.ndarray:
        return standard_noise(seed, self.num_chains, self.num_samples, size)


@dataclass(frozen=True)
class Draws:
    """Unconstrained draws, shaped ``(chain, draw, size)``, and what is known of them.

    ``weighted`` is what importance sampling found, if it ran, whether or not that was reliable.
    """

    points: np.ndarray
    diagnostics: dict[str, Any] = field(default_factory=dict)
    advice: tuple[str, ...] = ()
    weighted: Weighted | None = None

    @property
    def are_resampled(self) -> bool:
        return self.weighted is not None and self.weighted.is_reliable


@dataclass(frozen=True)
class Compiled:
    """A model's compiled density as a ``Posterior``, and what it costs."""

    density: Density
    # About how many numbers one evaluation reads, for all the parts of the fit.
    cost: float

    @classmethod
    def of(cls, job: Job, density: Density, z: np.ndarray) -> "Compiled":
        sites = density.model.sites(density.constrain(z), job.records)
        working = sum(process.footprint(tuple(job.records[k] for k in own)) for process, own in sites)
        stored = density.runner.size
        return cls(density, float(job.n_parts * (stored + working)))

    def values(self, zs: np.ndarray) -> np.ndarray:
        return self.density.values(zs)

    def gradients(self, zs: np.ndarray) -> np.ndarray:
        return gradients(self.density, zs)

    @property
    def n_checked(self) -> int:
        return int(np.clip(_CHECKING_BUDGET / self.cost, FEWEST_WEIGHED, 1000))

    @property
    def rounds(self) -> int:
        return rounds_for(self.cost)

    @property
    def can_be_sampled(self) -> bool:
        return self.cost * _GRADIENTS_IN_A_RUN <= _SAMPLING_BUDGET

    def checked_draws(self, gaussians: Sequence[Gaussian], seed: int, shape: Shape, repair: bool = True) -> Draws:
        return checked_draws(self, gaussians, seed, shape, self.n_checked, self.rounds if repair else 0)


def rounds_for(cost: float) -> int:
    """Of importance sampling, where one evaluation reads so many numbers."""
    return int(min(_RESAMPLING_BUDGET / ROUND / cost, MOST_ROUNDS))


def gradients(density: Density, zs: np.ndarray) -> np.ndarray:
    parts = [np.asarray(density.call(_gradients, rows)) for rows in chunks(zs, 64)]
    return np.concatenate(parts)[: len(zs)]


def _gradients(program: Program, zs: Any) -> Any:
    return jax.lax.map(jax.grad(program.log_density), zs, batch_size=16)


def checked_draws(
    posterior: Posterior, gaussians: Sequence[Gaussian], seed: int, shape: Shape, n_checked: int, rounds: int
) -> Draws:
    """Draws of the first Gaussian if it passes its check, or else resampled ones. Any others are at rival modes."""
    gaussian = gaussians[0]
    size = gaussian.factor.shape[1]
    rng = np.random.default_rng([seed, 1])
    check = check_gaussian(posterior, gaussian, n_checked, rng)
    advice = advice_from(check) or _rival_advice(gaussians)
    weighted = None
    if (advice or not check.is_close) and rounds > 1 and size <= FEW_COORDINATES:
        weighted = adapt(posterior.values, gaussians, rounds, rng)
        if weighted.is_reliable:
            points = weighted.resampled((shape.num_chains, shape.num_samples), rng)
            return Draws(points, check.diagnostics() | weighted.diagnostics(), (), weighted)
        advice = advice or _heavy_tail_advice(weighted, rounds)
    return Draws(_recentred(gaussian, check).at(shape.noise(seed, size)), check.diagnostics(), advice, weighted)


def unchecked_draws(gaussian: Gaussian, seed: int, shape: Shape) -> Draws:
    """For a search that did not converge, and says so."""
    return Draws(gaussian.at(shape.noise(seed, gaussian.factor.shape[1])), dict(UNCHECKED))


def _recentred(gaussian: Gaussian, check: Check) -> Gaussian:
    """Small skews of many margins add up in a total such as the expected count, and this takes them out."""
    if isinstance(check, GradientCheck) and check.passed:
        return replace(gaussian, mean=gaussian.mean + check.move)
    return gaussian


def _rival_advice(gaussians: Sequence[Gaussian]) -> tuple[str, ...]:
    if len(gaussians) == 1:
        return ()
    return (f"The posterior has {len(gaussians)} modes or more, and these draws are from the highest alone.",)


def _heavy_tail_advice(weighted: Weighted, rounds: int) -> tuple[str, ...]:
    """A Gaussian's own draws can pass, while wider ones find mass that it never reaches."""
    if rounds < MOST_ROUNDS:
        return ()
    return (
        f"The posterior has far heavier tails than the Gaussian approximation (Pareto k {weighted.pareto_k:.2f}). "
        'Its intervals may be too narrow; use method="mcmc".',
    )


def modes_of(optimum: Optimum) -> list[Gaussian]:
    """The Gaussian at the best optimum, and one at each other that is apart from it and has weight of its own."""
    gaussians = [at_mode(optimum)[0]]
    best = _log_mass(optimum, gaussians[0])
    for other in optimum.others:
        if other.failure is not None:
            continue
        gaussian, is_maximum = at_mode(other)
        distances = [np.linalg.norm(np.linalg.solve(each.factor, gaussian.mean - each.mean)) for each in gaussians]
        if is_maximum and min(distances) > 1 and _log_mass(other, gaussian) > best + np.log(_RIVAL_SHARE):
            gaussians.append(gaussian)
    return gaussians


def _log_mass(optimum: Optimum, gaussian: Gaussian) -> float:
    return optimum.point.value + float(np.linalg.slogdet(gaussian.factor)[1])


def by_sampling(sample: Sampler, shape: Shape, because: str, fewest: int = FEWEST_SAMPLED) -> Result:
    """``sample(num_chains, num_samples)`` in place of an approximation, with draws of the shape that was asked for.

    The chains are as long as the judgement of their convergence needs, however few draws are kept.
    """
    num_chains = max(shape.num_chains, 2)
    num_samples = max(shape.num_samples, fewest // num_chains)
    result = sample(num_chains, num_samples)
    kept: Any = np.arange(shape.num_samples) * num_samples // shape.num_samples
    if num_samples == shape.num_samples:
        kept = slice(None)
    return replace(
        result,
        draws={name: values[: shape.num_chains, kept] for name, values in result.draws.items()},
        sample_stats={name: values[: shape.num_chains, kept] for name, values in result.sample_stats.items()},
        failures=tuple(f'{text}, with method="mcmc"' for text in result.failures),
        advice=tuple(f'{text.removesuffix(".")}, with method="mcmc".' for text in result.advice),
        diagnostics=result.diagnostics | {"check": BY_CHAINS, "sampled_because": because},
    )


@dataclass(frozen=True)
class Attempt:
    """An approximation, and a sampler that could take its place at a bearable cost."""

    result: Result
    sampler: Sampler | None


def may_sample(repair: bool, max_iter: int) -> bool:
    """A lowered ``max_iter`` asks for a quick answer."""
    return repair and check_integer("max_iter", max_iter) >= MAX_ITER


def repaired(result: Result, sampler: Sampler | None, shape: Shape) -> Result:
    """The result if nothing is wrong with it or nothing can be done, and else the sampler's."""
    if sampler is None or not (result.failures or result.advice):
        return result
    because = "the search found no mode" if result.failures else "the Gaussian failed its check"
    return replace(by_sampling(sampler, shape, because), objective=result.objective)

"""The approximation that is one Gaussian, at the highest of a posterior's modes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ppmodels.inference.core._approximation import (
    FEW_COORDINATES,
    Gaussian,
    GradientCheck,
    WeightCheck,
    at_mode,
    by_gradients,
    in_pairs,
)
from ppmodels.inference.core._density import Density
from ppmodels.inference.core._newton import Optimum
from ppmodels.inference.core._options import Shape
from ppmodels.inference.core._repair import Approximation, rounds_for
from ppmodels.inference.core._resampling import MOST_ROUNDS, Weighted, adapt
from ppmodels.inference.core._search import Job

# In numbers read, over all evaluations of the density.
_CHECKING_BUDGET = 4e8
# Another mode counts if the Laplace approximation gives it this share of the best one's mass.
_RIVAL_SHARE = 0.01


class LogDensity(Protocol):
    """For rows of unconstrained coordinates."""

    def values(self, zs: np.ndarray, /) -> np.ndarray: ...

    def gradients(self, zs: np.ndarray, /) -> np.ndarray: ...


@dataclass
class AtModes(Approximation):
    """Its draws are of the first of ``gaussians``. Any others are at rival modes, which only a repair reaches."""

    posterior: LogDensity
    gaussians: Sequence[Gaussian]
    n_weighed: int
    rounds: int

    def __post_init__(self) -> None:
        self.gaussian = self.gaussians[0]
        self.size = self.gaussian.factor.shape[1]

    @classmethod
    def costing(cls, cost: float, density: Density, gaussians: Sequence[Gaussian]) -> "AtModes":
        return cls(density, gaussians, int(min(_CHECKING_BUDGET / cost, 1000)), rounds_for(cost))

    def draws(self, shape: Shape, seed: int) -> np.ndarray:
        return self.gaussian.at(shape.noise(seed, self.size))

    def weighed(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        noise = rng.standard_normal((n, self.size))
        points = self.gaussian.at(noise)
        return points, self.posterior.values(points) + np.sum(noise**2, axis=1) / 2

    def gradient_check(self, rng: np.random.Generator) -> GradientCheck:
        factor, noise = self.gaussian.factor, in_pairs(rng, self.size)
        gradients = self.posterior.gradients(self.gaussian.at(noise.reshape(-1, self.size)))
        residuals = (gradients @ factor).reshape(noise.shape) + noise
        return by_gradients(noise @ factor.T, residuals @ factor.T, np.sum(factor**2, axis=1))

    def reweighted(self, check: WeightCheck, rng: np.random.Generator) -> Weighted | None:
        """In a few coordinates the proposal adapts."""
        if self.size > FEW_COORDINATES:
            return None if self.doubts(None) else super().reweighted(check, rng)
        return adapt(self.posterior.values, self.gaussians, self.rounds, rng) if self.rounds > 1 else None

    def doubts(self, weighted: Weighted | None) -> tuple[str, ...]:
        """A Gaussian's own draws can pass, while wider ones find mass that it never reaches."""
        if len(self.gaussians) > 1:
            return (f"the posterior has {len(self.gaussians)} modes or more, and these draws are from the highest",)
        if weighted is None or self.rounds < MOST_ROUNDS:
            return ()
        return (f"the posterior has far heavier tails (Pareto k {weighted.pareto_k:.2f})",)


def cost_of(job: Job, density: Density, z: np.ndarray) -> float:
    """About how many numbers one evaluation reads, for all the parts of the fit."""
    sites = density.model.sites(density.constrain(z), job.records)
    working = sum(process._memory_cost(tuple(job.records[k] for k in own)) for process, own in sites)
    return float(job.n_parts * (density.runner.size + working))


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

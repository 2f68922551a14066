"""Checks of a Gaussian approximation against the posterior that it stands for.

Importance sampling shows what the draws would be under the posterior. Its weights degenerate with the dimension even
when every margin is right. So a large Gaussian that fails is judged again, by the posterior's gradients at its draws.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ppmodels.inference.core._gaussian import Gaussian
from ppmodels.inference.core._pareto import pareto_smooth

BY_WEIGHTS = "importance sampling"
BY_GRADIENTS = "gradients"
BY_CHAINS = "convergence of chains"
UNCHECKED = {"check": "none"}

# Up to this many coordinates, importance sampling has the last word.
FEW_COORDINATES = 50
FEWEST_WEIGHED = 100
GRADIENT_PAIRS = 32
# A move of a margin counts only by as much as it exceeds this many of its Monte Carlo errors.
_NOISE_ALLOWANCE = 3.0
# The squares of larger pulls could overflow.
_LARGEST_PULL = 1e100


class Posterior(Protocol):
    """A log density, for rows of unconstrained coordinates."""

    def values(self, zs: np.ndarray, /) -> np.ndarray: ...

    def gradients(self, zs: np.ndarray, /) -> np.ndarray: ...


@dataclass(frozen=True)
class WeightCheck:
    """What reweighting by the ratio of the posterior to the approximation does to some draws.

    Attributes:
        shift: The largest move of any coordinate's mean (in standard deviations) or log standard deviation.
        efficiency: The share of the draws that stay effective.
        pareto_k: The shape of the weights' tail.
        noise: The shift that chance alone would give some coordinate.
        size: The number of coordinates.
    """

    shift: float
    efficiency: float
    pareto_k: float
    noise: float
    size: int

    @property
    def is_close(self) -> bool:
        """Whether there is nothing worth repairing. In a few coordinates, a skew shows in the efficiency alone."""
        return self._moves_little and self.efficiency >= 0.93**self.size

    @property
    def _moves_little(self) -> bool:
        return self.efficiency >= 0.5 and self.shift <= max(0.15, self.noise)

    @property
    def passed(self) -> bool:
        """Pareto k ignores how much the weights vary, so alone it would also condemn a nearly exact Gaussian."""
        # With a heavy tail the reweighted moments understate the error, so less of it is tolerated.
        tolerated = 0.25 if self.pareto_k > 0.7 else 0.3
        return self._moves_little or (self.efficiency >= 0.2 and self.shift <= tolerated)

    @property
    def finding(self) -> str:
        return (
            f"importance sampling moves it by {self.shift:.2f} sd (Pareto k {self.pareto_k:.2f}, "
            f"efficiency {self.efficiency:.0%})"
        )

    def diagnostics(self) -> dict[str, Any]:
        return {
            "check": BY_WEIGHTS,
            "pareto_k": self.pareto_k,
            "importance_efficiency": self.efficiency,
            "importance_shift": self.shift,
        }


@dataclass(frozen=True)
class GradientCheck:
    """What the posterior's gradients at some draws say of the margins.

    Attributes:
        shift: As for ``WeightCheck``, to first order, less what Monte Carlo error could explain.
        roughness: The largest root mean square, over the margins, of the gradient's departure from the Gaussian's
            own. Where it is large, a first-order estimate means nothing.
        move: The step that would bring the mean gradient to zero.
    """

    shift: float
    roughness: float
    move: np.ndarray

    @property
    def moves_little(self) -> bool:
        return self.shift <= 0.25

    @property
    def passed(self) -> bool:
        return self.moves_little and self.roughness <= 2.0

    is_close = passed

    @property
    def finding(self) -> str:
        if self.moves_little or self.shift > 100:
            return "the posterior's gradients at its draws are far from a Gaussian's"
        return f"the posterior's gradients move it by {self.shift:.2f} sd or more"

    def diagnostics(self) -> dict[str, Any]:
        return {"check": BY_GRADIENTS, "gradient_shift": self.shift, "gradient_roughness": self.roughness}


Check = WeightCheck | GradientCheck


def advice_from(check: Check) -> tuple[str, ...]:
    if check.passed:
        return ()
    return (f'The Gaussian approximation is off: {check.finding}. Its intervals may mislead; use method="mcmc".',)


def by_weights(points: np.ndarray, log_ratios: np.ndarray) -> WeightCheck:
    log_weights, shape = pareto_smooth(log_ratios)
    weights = np.exp(log_weights)
    standard = (points - points.mean(axis=0)) / np.maximum(points.std(axis=0), 1e-300)
    mean = weights @ standard
    log_sd = np.log(np.maximum(weights @ (standard - mean) ** 2, 1e-300)) / 2
    efficiency = float(1 / (weights @ weights) / len(weights))
    error = np.sqrt(max(1 / efficiency - 1, 0) / len(weights))
    largest_of_many = 1 + np.sqrt(2 * np.log(points.shape[1] + 1))
    shift = float(np.abs([mean, log_sd]).max(initial=0))
    return WeightCheck(shift, efficiency, shape, float(error * largest_of_many), points.shape[1])


def by_gradients(offsets: np.ndarray, pulls: np.ndarray, variances: np.ndarray) -> GradientCheck:
    """From draws less the mean, in pairs ``(2, pairs, size)`` of opposite sign, and the pull at each.

    The pull is the covariance times the posterior's gradient, plus the offset. It vanishes for an exact Gaussian. Its
    mean is the step to the best Gaussian's mean, and its covariance with the offset is the change in the variance.
    """
    if not (np.abs(pulls) < _LARGEST_PULL).all():
        return GradientCheck(np.inf, np.inf, np.zeros(len(variances)))
    sd = np.sqrt(np.maximum(variances, 1e-300))
    mean_changes = pulls.mean(axis=0) / sd
    log_sd_changes = (pulls * offsets).mean(axis=0) / sd**2 / 2
    shift = 0.0
    for changes in (mean_changes, log_sd_changes):
        errors = changes.std(axis=0) / np.sqrt(len(changes))
        shift = max(shift, float(np.max(np.abs(changes.mean(axis=0)) - _NOISE_ALLOWANCE * errors)))
    roughness = float(np.max(np.sqrt(np.mean(pulls**2, axis=(0, 1))) / sd))
    return GradientCheck(shift, roughness, pulls.mean(axis=(0, 1)))


def in_pairs(rng: np.random.Generator, size: int) -> np.ndarray:
    """Standard normal noise and its opposite, shaped ``(2, pairs, size)``."""
    noise = rng.standard_normal((GRADIENT_PAIRS, size))
    return np.stack([noise, -noise])


def weigh(values: Callable[[np.ndarray], np.ndarray], gaussian: Gaussian, n: int, rng: Any) -> WeightCheck:
    noise = rng.standard_normal((n, gaussian.factor.shape[1]))
    points = gaussian.at(noise)
    return by_weights(points, values(points) + np.sum(noise**2, axis=1) / 2)


def check_gaussian(posterior: Posterior, gaussian: Gaussian, n: int, rng: np.random.Generator) -> Check:
    """With ``n`` draws for the weights."""
    size = gaussian.factor.shape[1]
    # A few weights seldom pass a large Gaussian, and are few only where each is dear.
    if size <= FEW_COORDINATES or n > FEWEST_WEIGHED:
        check = weigh(posterior.values, gaussian, n, rng)
        if check.passed or size <= FEW_COORDINATES:
            return check
    noise = in_pairs(rng, size)
    gradients = posterior.gradients(gaussian.at(noise.reshape(-1, size)))
    pulls = (gradients @ gaussian.factor).reshape(noise.shape) + noise
    return by_gradients(noise @ gaussian.factor.T, pulls @ gaussian.factor.T, np.sum(gaussian.factor**2, axis=1))

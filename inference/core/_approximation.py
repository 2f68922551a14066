"""A Gaussian approximation, and its checks against the posterior that it stands for.

Importance sampling shows what the draws would be under the posterior. Its weights degenerate with the dimension even
when every margin is right. So a large Gaussian that fails is judged again, by the posterior's gradients at its draws.

The weights are Pareto-smoothed (Vehtari, Simpson, Gelman, Yao and Gabry). ArviZ does that too, and the tests compare
with it. But importing ArviZ takes longer than the rest of a first fit's computation.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels.inference.core._newton import Optimum

IS_OFF = "The Gaussian approximation is off"
BY_WEIGHTS = "importance sampling"
BY_GRADIENTS = "gradients"
BY_INTEGRATION = "integration over hyperparameters"
BY_CHAINS = "convergence of chains"
UNCHECKED = {"check": "none"}

# Up to this many coordinates, importance sampling has the last word.
FEW_COORDINATES = 50
FEWEST_WEIGHED = 100
GRADIENT_PAIRS = 32
# A move of a margin counts only by as much as it exceeds this many of its Monte Carlo errors.
_NOISE_ALLOWANCE = 3.0
# The squares of larger residuals could overflow.
_LARGEST_RESIDUAL = 1e100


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
        return self._moves_little or (self.efficiency >= 0.2 and self.shift <= 0.2)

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


def is_off(finding: str) -> str:
    return f"{IS_OFF}: {finding}. Its intervals may mislead; repair=True mends that."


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


def by_gradients(offsets: np.ndarray, residuals: np.ndarray, variances: np.ndarray) -> GradientCheck:
    """From draws less the mean, in pairs ``(2, pairs, size)`` of opposite sign, and the score residual at each.

    The residual is the covariance times the posterior's gradient, plus the offset. It vanishes for an exact Gaussian.
    Its mean is the step to the best Gaussian's mean, and its covariance with the offset is the change in the variance.
    """
    if not (np.abs(residuals) < _LARGEST_RESIDUAL).all():
        return GradientCheck(np.inf, np.inf, np.zeros(len(variances)))
    sd = np.sqrt(np.maximum(variances, 1e-300))
    mean_changes = residuals.mean(axis=0) / sd
    log_sd_changes = (residuals * offsets).mean(axis=0) / sd**2 / 2
    shift = 0.0
    for changes in (mean_changes, log_sd_changes):
        errors = changes.std(axis=0) / np.sqrt(len(changes))
        shift = max(shift, float(np.max(np.abs(changes.mean(axis=0)) - _NOISE_ALLOWANCE * errors)))
    roughness = float(np.max(np.sqrt(np.mean(residuals**2, axis=(0, 1))) / sd))
    return GradientCheck(shift, roughness, residuals.mean(axis=(0, 1)))


def in_pairs(rng: np.random.Generator, size: int, n_pairs: int = GRADIENT_PAIRS) -> np.ndarray:
    """Standard normal noise and its opposite, shaped ``(2, pairs, size)``."""
    noise = rng.standard_normal((n_pairs, size))
    return np.stack([noise, -noise])


def pareto_smooth(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalised, smoothed log weights of independent draws, and the shape k of their tail."""
    n, finite = len(log_weights), np.isfinite(log_weights)
    if not finite.any():
        return np.full(n, -np.log(n)), np.inf
    logs = np.where(finite, log_weights - log_weights[finite].max(), -np.inf)
    length, order = int(np.ceil(min(n / 5, 3 * np.sqrt(n)))), np.argsort(logs)
    shape = np.inf
    if length >= 5:
        cutoff, tail = np.exp(logs[order[-length - 1]]), order[-length:]
        excess = np.exp(logs[tail]) - cutoff
        if cutoff > 1 - 1e-6:
            shape = 0.0  # level weights have no tail to fit
        elif excess[round(length / 4) - 1] > 1e-100:
            shape, scale = _generalised_pareto(excess)
            survival = 1 - (np.arange(length) + 0.5) / length
            with np.errstate(over="ignore"):
                logs[tail] = np.minimum(np.log(cutoff + scale * np.expm1(-shape * np.log(survival)) / shape), 0)
    return logs - np.logaddexp.reduce(logs), float(shape)


def _generalised_pareto(excess: np.ndarray) -> tuple[float, float]:
    """Zhang and Stephens's estimate from sorted values: the profile likelihood averages a grid of -shape / scale."""
    n = len(excess)
    size = 30 + int(np.sqrt(n))
    grid = 1 / excess[-1] + (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (3 * excess[int(n / 4 + 0.5) - 1])
    shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
    profile = n * (np.log(-grid / shapes) - shapes - 1)
    ratio = np.average(grid, weights=np.exp(profile - profile.max()))
    shape = np.log1p(-ratio * excess).mean()
    # Ten imagined values at 0.5 steady the shape of a short tail.
    return (n * shape + 5) / (n + 10), -shape / ratio


@dataclass(frozen=True)
class Gaussian:
    """``mean + factor @ noise``, for standard normal noise."""

    mean: np.ndarray
    factor: np.ndarray

    def at(self, noise: np.ndarray) -> np.ndarray:
        return self.mean + noise @ self.factor.T


def standard_noise(seed: int, num_chains: int, num_samples: int, dimension: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal((num_chains, num_samples, dimension))


def at_mode(optimum: Optimum) -> tuple[Gaussian, bool]:
    """The Laplace approximation, and whether the point is a strict maximum.

    If it is not, the Gaussian is still proper and wide, so that it can start a sampler.
    """
    point, scale = optimum.point, optimum.start.scale
    size = np.sqrt(np.maximum(np.abs(np.diag(point.hessian)), 1e-12 / scale**2))
    curvature, axes = np.linalg.eigh(-point.hessian / np.outer(size, size))
    if curvature.min(initial=1) > 1e-12:
        # The symmetric root does not depend on the signs or the order of the eigenvectors.
        return Gaussian(point.z, (axes / np.sqrt(curvature)) @ axes.T / size[:, None]), True
    curvature, axes = np.linalg.eigh(-point.hessian * np.outer(scale, scale))
    return Gaussian(point.z, scale[:, None] * axes / np.sqrt(np.maximum(curvature, 1))), False

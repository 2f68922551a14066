"""A Gaussian in the unconstrained coordinates, and its check by importance sampling."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels.data._replicates import total_count
from ppmodels.inference._density import Density
from ppmodels.inference._newton import Optimum
from ppmodels.inference._pareto import pareto_smooth

# Importance weights degenerate with the dimension even when every margin is right, so the check would say nothing.
MAX_CHECKED_DIMENSION = 50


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


def importance_check(density: Density, gaussian: Gaussian, noise: np.ndarray) -> dict[str, Any]:
    """Reweight draws by the ratio of the posterior to the Gaussian, and see what that changes."""
    if noise.shape[-1] > MAX_CHECKED_DIMENSION or noise[..., 0].size < 100:
        return {}
    noise = noise.reshape(-1, noise.shape[-1])[: 1000 if total_count(density.records) <= 50_000 else 100]
    points = gaussian.at(noise)
    return reweighting(points, density.values(points) + np.sum(noise**2, axis=1) / 2)


def reweighting(points: np.ndarray, log_ratios: np.ndarray) -> dict[str, Any]:
    """The Pareto shape of the ratios, the share of draws that stay effective, and the largest move of any
    coordinate's mean (in standard deviations) or log standard deviation."""
    log_weights, shape = pareto_smooth(log_ratios)
    weights, standard = np.exp(log_weights), (points - points.mean(axis=0)) / points.std(axis=0)
    mean = weights @ standard
    log_sd = np.log(np.maximum(weights @ (standard - mean) ** 2, 1e-300)) / 2
    return {
        "pareto_k": shape,
        "importance_efficiency": float(1 / (weights @ weights) / len(weights)),
        "importance_shift": float(np.abs([mean, log_sd]).max()),
    }


def advice_from(check: dict[str, Any]) -> tuple[str, ...]:
    """Pareto k ignores how much the weights vary, so alone it would also condemn a nearly exact Gaussian."""
    if not check:
        return ()
    shape, efficiency, shift = check["pareto_k"], check["importance_efficiency"], check["importance_shift"]
    # With a heavy tail the reweighted moments understate the error, so less of it is tolerated.
    if efficiency >= 0.2 and shift <= (0.25 if shape > 0.7 else 0.3):
        return ()
    return (
        f"The Gaussian approximation is off: importance sampling moves it by {shift:.2f} sd (Pareto k {shape:.2f}, "
        f'efficiency {efficiency:.0%}). Its intervals may mislead; use method="mcmc".',
    )

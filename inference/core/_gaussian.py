"""A Gaussian in the unconstrained coordinates."""

from dataclasses import dataclass

import numpy as np

from ppmodels.inference.core._newton import Optimum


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

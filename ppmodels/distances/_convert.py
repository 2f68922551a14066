"""Between matrices of similarities and of distances."""

from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice, check_positive
from ppmodels.data._clock import to_floats

# Relative, for a matrix that may have been computed in single precision.
_ROUNDING = 1e-5


def norm_distance(products: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A square that is only rounding error is zero. Its root would be far larger."""
    squares = rows + columns - 2 * products
    return np.sqrt(np.where(squares > 1e-13 * (rows + columns), squares, 0.0))


def _symmetric(matrix: Any, name: str) -> np.ndarray:
    array = to_floats(matrix, name)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a square matrix of finite numbers; got shape {array.shape}.")
    if np.abs(array - array.T).max() > _ROUNDING * np.abs(array).max():
        raise ValueError(f"{name} must be symmetric: among the sequences of one collection.")
    return (array + array.T) / 2


def kernel_to_distance(kernel: Any, method: str = "norm", *, scale: float = 1.0) -> np.ndarray:
    """Distances, with a zero diagonal, from a matrix ``K`` of similarities.

    ``"norm"`` is ``sqrt(Kxx + Kyy - 2 Kxy)`` and ``"angle"`` is the arc cosine of the correlation. Both are metrics if
    ``K`` is positive semi-definite. ``"correlation"`` is one minus that, and ``"exponential"`` is ``exp(-K / scale)``.
    """
    check_choice("method", method, ("norm", "angle", "correlation", "exponential"))
    kernel = _symmetric(kernel, "kernel")
    own = np.diag(kernel)
    if method == "norm":
        if np.any(2 * kernel - own - own[:, None] > _ROUNDING * np.abs(kernel).max()):
            raise ValueError("Some squared distances are negative, so kernel is not an inner product.")
        return norm_distance(kernel, own[:, None], own)
    if method == "exponential":
        return np.exp(-kernel / check_positive("scale", scale)) * (1 - np.eye(len(own)))
    if not np.all(own > 0):
        raise ValueError(f"The kernel's diagonal is {own.min():g} at {np.argmin(own)}, so there is no correlation.")
    cosines = np.clip(kernel / np.sqrt(np.outer(own, own)), -1, 1)
    return np.arccos(cosines) if method == "angle" else 1 - cosines


def distance_to_kernel(
    distances: Any, method: str = "centring", *, scale: float = 1.0, clip: bool = True
) -> np.ndarray:
    """Similarities from a matrix ``D`` of distances.

    ``"centring"`` is the classical ``-J D^2 J / 2``, ``"gaussian"`` is ``exp(-D^2 / (2 scale^2))`` and
    ``"exponential"`` is ``exp(-D / scale)``. With ``clip``, negative eigenvalues become zero.
    """
    check_choice("method", method, ("centring", "gaussian", "exponential"))
    distances, scale = _symmetric(distances, "distances"), check_positive("scale", scale)
    if distances.min() < 0:
        raise ValueError(f"distances must be 0 or more; got {distances.min():g}.")
    if method == "centring":
        halves = -(distances**2) / 2
        kernel = halves - halves.mean(axis=0) - halves.mean(axis=1)[:, None] + halves.mean()
    else:
        kernel = np.exp(-distances / scale if method == "exponential" else -((distances / scale) ** 2) / 2)
    if clip:
        values, axes = np.linalg.eigh(kernel)
        kernel = kernel - (axes * np.minimum(values, 0)) @ axes.T
    return (kernel + kernel.T) / 2

"""Rounding error at the edges of bins. That of float32 is 500 million times that of the float64 that holds it."""

import numpy as np
from numpy.typing import ArrayLike


def single_precision_error(values: ArrayLike) -> float:
    """The gap between float32 numbers of this size, if the values are all such numbers and not all whole; else 0.

    It is read from the values and not from their type, so it outlasts conversion and saving.
    """
    exact = np.asarray(values, dtype=float)
    with np.errstate(over="ignore"):
        single = exact.astype(np.float32)
    if not np.array_equal(single, exact) or np.array_equal(np.round(exact), exact):
        return 0.0
    return float(np.spacing(np.abs(single).max()))


def onto_edges(times: np.ndarray, start: float, width: float, window: tuple[float, float]) -> np.ndarray:
    """Single-precision times that stand for an edge ``start + k * width`` are put on it. 0.7 is held as 0.69999999."""
    inner = times[(times > window[0]) & (times < window[1])]
    if not 0 < single_precision_error(inner) < width / 10:
        return times
    edges = start + width * np.round((times - start) / width)
    return np.where(np.abs(times - edges) <= np.spacing(np.abs(times).astype(np.float32)), edges, times)


def in_bins(times: np.ndarray, start: float, width: float) -> np.ndarray:
    """``(times - start) / width``, snapped to a whole number where only rounding error keeps it off one."""
    position = (times - start) / width
    nearest = np.round(position)
    slack = 2 * np.finfo(float).eps * (np.maximum(np.abs(times), abs(start)) / width + np.abs(position))
    return np.where(np.abs(position - nearest) <= slack, nearest, position)

"""Calls from JAX to NumPy that keep double precision."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np


def as_words(values: Any) -> np.ndarray:
    """Doubles as pairs of 32-bit words. A callback runs on a thread where JAX would round them to single precision."""
    return np.ascontiguousarray(values, dtype=float)[..., None].view(np.uint32)


def from_words(words: Any) -> np.ndarray:
    return np.array(words).view(float)[..., 0]


def called_back(
    function: Callable[[np.ndarray, Any], Sequence[Any]], shapes: Sequence[tuple[int, ...]], numbers: Any, data: Any
) -> list[jax.Array]:
    """``function(numbers, data)``, whose results have these shapes. The data must be integers, or words."""
    is_double = numbers.dtype == np.float64

    def run(numbers: Any, data: Any) -> list[np.ndarray]:
        found = function(from_words(numbers) if is_double else np.array(numbers, dtype=float), data)
        if is_double:
            return [as_words(each).reshape(*np.shape(each), 2) for each in found]
        return [np.asarray(each, np.float32) for each in found]

    if not is_double:
        results = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
        return jax.pure_callback(run, results, numbers, data, vmap_method="sequential")
    results = [jax.ShapeDtypeStruct((*shape, 2), np.uint32) for shape in shapes]
    words = jax.lax.bitcast_convert_type(numbers, np.uint32)
    found = jax.pure_callback(run, results, words, data, vmap_method="sequential")
    return [jax.lax.bitcast_convert_type(each, np.float64) for each in found]

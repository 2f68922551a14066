"""Code of our own within JAX: calls to NumPy that keep double precision, and hand-derived derivatives."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ppmodels._core.unstable import buffer_callback

Kernel = Callable[[jax.Array, Any, int], tuple[jax.Array, ...]]


def as_words(values: Any) -> np.ndarray:
    """Doubles as pairs of 32-bit words, which JAX does not round to single precision."""
    return np.ascontiguousarray(values, dtype=float)[..., None].view(np.uint32)


def from_words(words: Any) -> np.ndarray:
    return np.array(words).view(float)[..., 0]


def called_back(
    function: Callable[[np.ndarray, Any], Sequence[Any]], shapes: Sequence[tuple[int, ...]], numbers: Any, data: Any
) -> list[jax.Array]:
    """``function(numbers, data)``, whose results have these shapes. The data must be integers, or words.

    ``jax.pure_callback`` would copy large data on JAX's own threads. If all of those are in callbacks, it never ends.
    """

    def run(context: Any, results: list[Any], numbers: Any, data: Any) -> None:
        found = function(np.asarray(numbers).astype(float), jax.tree.map(_copied, data))
        for result, values in zip(results, found, strict=True):
            if np.shape(values) != result.shape:
                raise ValueError(f"A callback gave shape {np.shape(values)}, where {result.shape} was declared.")
            np.asarray(result)[...] = values

    dtype = np.float64 if numbers.dtype == np.float64 else np.float32
    results = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
    if _is_on_cpu():
        return buffer_callback(run, results)(numbers, data)

    def copying(numbers: Any, data: Any) -> list[np.ndarray]:
        filled = [np.empty(shape, dtype) for shape in shapes]
        run(None, filled, numbers, data)
        return filled

    return jax.pure_callback(copying, results, numbers, data, vmap_method="sequential")


def _is_on_cpu() -> bool:
    """Under NumPyro's own samplers it may be on a GPU, whose buffers NumPy cannot read."""
    device = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return getattr(device, "platform", device) == "cpu"


def _copied(buffer: Any) -> np.ndarray:
    """A buffer lasts only as long as the call."""
    return np.asarray(buffer).copy()


def with_derivatives(kernel: Kernel) -> Callable[[jax.Array, Any], jax.Array]:
    """A scalar function of ``(theta, data)`` whose gradient or Hessian costs one call of ``kernel``.

    ``kernel(theta, data, order)`` returns the value, then the gradient if ``order >= 1``, then the Hessian if
    ``order == 2``. Differentiating twice calls it once, with order 2, so no backend needs to know that a
    likelihood has a fast path, and a user's own model gets it too. The data count as constant.
    """

    @jax.custom_jvp
    def value(theta: jax.Array, data: Any) -> jax.Array:
        return kernel(theta, data, 0)[0]

    @jax.custom_jvp
    def value_and_gradient(theta: jax.Array, data: Any) -> tuple[jax.Array, ...]:
        return kernel(theta, data, 1)

    @value.defjvp
    def first(primals: Any, tangents: Any) -> Any:
        result, gradient = value_and_gradient(*primals)
        return result, gradient @ tangents[0]

    @value_and_gradient.defjvp
    def second(primals: Any, tangents: Any) -> Any:
        result, gradient, hessian = kernel(primals[0], primals[1], 2)
        return (result, gradient), (gradient @ tangents[0], hessian @ tangents[0])

    return value

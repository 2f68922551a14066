"""Hand-derived first and second derivatives, made available to every JAX transformation."""

from collections.abc import Callable
from typing import Any

import jax

Kernel = Callable[[jax.Array, Any, int], tuple[jax.Array, ...]]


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

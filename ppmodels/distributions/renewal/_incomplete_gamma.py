"""The log of the upper incomplete gamma function. JAX's own underflows in the tail, and has only one derivative."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from ppmodels.domains._quadrature import gauss, nodes_in

_EDGES = np.array([0, 0.75, 2, 4, 8, 16, 36])
_NODES = nodes_in(_EDGES[:-1], _EDGES[1:], gauss(8)).ravel()
_WEIGHTS = np.outer(np.diff(_EDGES), gauss(8)[1]).ravel()
NODES = len(_NODES)


@jax.jit
def log_upper_gamma(a: Any, x: Any) -> jax.Array:
    """``log P(X > x)`` for a gamma variable of shape ``a`` and rate 1, at ``x > 0``.

    The density of ``log X`` is concave in logs, with its mode at ``log a``. It is integrated from ``log x`` away from
    that mode, in steps that are scaled to its slope and its curvature there.
    """
    a, x = jnp.broadcast_arrays(a, x)
    is_upper = x >= a
    step = jax.lax.stop_gradient(1 / (jnp.abs(a - x) + jnp.sqrt(x)))
    # Toward the upper tail the density ends in a cliff, whose width is 1 however small the shape.
    step = jnp.where(is_upper, jnp.minimum(step, 1.0), step)
    moves = jnp.where(is_upper, step, -step)[..., None] * _NODES
    relative = jnp.exp(a[..., None] * moves - x[..., None] * jnp.expm1(moves))
    log_tail = a * jnp.log(x) - x - gammaln(a) + jnp.log(step * jnp.sum(relative * _WEIGHTS, axis=-1))
    lower = jnp.exp(jnp.where(is_upper, -1.0, log_tail))
    return jnp.where(is_upper, log_tail, jnp.log1p(-lower))

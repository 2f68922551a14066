"""The transition of a whitened, stationary state.

If the state's covariance is the identity, the noise's is ``I - A @ A.T``, so ``A`` has singular values below 1. Every
stable system has such a frame. Any real matrix ``F`` gives one, as ``A = (I + F @ F.T)^(-1/2) @ F``.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist


def _eigen(free: Any, xp: Any) -> tuple[Any, Any, Any]:
    """The axes of ``I + F @ F.T``, its inverse root, and that function's divided differences."""
    values, axes = xp.linalg.eigh(xp.eye(len(free)) + free @ free.T)
    roots = xp.sqrt(values)
    return axes, (axes / roots) @ axes.T, -1 / (xp.outer(roots, roots) * (roots[:, None] + roots))


def contracted(free: np.ndarray) -> np.ndarray:
    return _eigen(free, np)[1] @ free


def freed(transition: np.ndarray) -> np.ndarray:
    left, values, right = np.linalg.svd(transition)
    return (left * values / np.sqrt(1 - values**2)) @ right


def slope_in_free(free: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The gradient in ``F`` of a function whose gradient in ``A`` is ``slope``."""
    axes, root, differences = _eigen(free, np)
    inner = axes @ (differences * (axes.T @ slope @ free.T @ axes)) @ axes.T
    return root @ slope + (inner + inner.T) @ free


@jax.custom_jvp
def contracted_in_jax(free: Any) -> Any:
    """JAX's own derivative of ``eigh`` is not finite where eigenvalues are equal."""
    return _eigen(free, jnp)[1] @ free


@contracted_in_jax.defjvp
def _contracted_jvp(primals: Any, tangents: Any) -> Any:
    [free], [move] = primals, tangents
    axes, root, differences = _eigen(free, jnp)
    inner = axes.T @ (move @ free.T + free @ move.T) @ axes
    return root @ free, root @ move + axes @ (differences * inner) @ axes.T @ free


class FreeTransition(dist.Distribution):
    """The matrix Student distribution of ``F`` under which ``A`` is uniform. Its density leaves out a constant."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.real_matrix

    def __init__(self, dim: int) -> None:
        super().__init__(event_shape=(dim, dim))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        d = self.event_shape[0]
        noise = jax.random.normal(key, (*sample_shape, d, 2 * d + 1))
        return jnp.linalg.solve(jnp.linalg.cholesky(noise[..., d:] @ noise[..., d:].mT).mT, noise[..., :d])

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        d = self.event_shape[0]
        return -(d + 0.5) * jnp.linalg.slogdet(jnp.eye(d) + value @ value.mT)[1]

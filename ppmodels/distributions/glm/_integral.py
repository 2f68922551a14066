"""The integral of a GLM's rate under a nonlinear link, and its derivatives, from tiles of features.

Over a short stretch of time few sources have fired lately. So the nodes are cut into tiles that keep only their
non-zero columns, and the Hessian costs the square of that number, not of all the columns.
"""

import functools
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad
from ppmodels.data import Counts
from ppmodels.data._replicates import Records
from ppmodels.distributions._fused import with_derivatives
from ppmodels.distributions.glm._design import ORDER, HistoryDesign
from ppmodels.domains._quadrature import gauss, nodes_in

_ROWS = 64
_ROWS_AT_ONCE = 256 * _ROWS
_WIDTHS = 2 ** np.arange(3, 24)


def gain(link: str, x: Any) -> jax.Array:
    """The rate over the baseline."""
    return jnp.exp(x) if link == "exp" else jax.nn.softplus(x) / np.log(2)


# A population is fitted a target at a time, and all the targets share these.
@functools.lru_cache(maxsize=1)
def tiles_of(design: HistoryDesign, records: Records, view: int | None) -> tuple[list[Any], np.ndarray]:
    """The weight of each quadrature node, or 1 for each bin that was observed, after tiles in groups of one width.

    A group holds features ``(tiles, width, rows)``, their columns, and their nodes. Padding has the node -1.
    """
    groups = defaultdict(list)
    weights: list[np.ndarray] = []
    for record in records:
        at, weight = _nodes(design, record)
        for first in range(0, len(at), _ROWS_AT_ONCE):
            features = design.features(record, at[first : first + _ROWS_AT_ONCE], view)
            index, spare = sum(map(len, weights)) + first + np.arange(len(features)), -len(features) % _ROWS
            nodes = np.pad(index, (0, spare), constant_values=-1).reshape(-1, _ROWS)
            tiles = np.pad(features, ((0, spare), (0, 0))).reshape(len(nodes), _ROWS, -1)
            used = (tiles != 0).any(axis=1)
            columns = np.argsort(~used, axis=1, kind="stable")
            widths = np.minimum(_WIDTHS[np.searchsorted(_WIDTHS, used.sum(axis=1))], used.shape[1])
            for width in np.unique(widths):
                own = np.flatnonzero(widths == width)
                kept = columns[own, :width]
                groups[width].append((tiles[own[:, None], :, kept], kept, nodes[own] + 1))
        weights.append(weight)
    joined = [[pad(np.concatenate(each), 16) for each in zip(*groups.pop(k), strict=True)] for k in sorted(groups)]
    return [(values, columns, nodes - 1) for values, columns, nodes in joined], np.concatenate(weights)


def _nodes(design: HistoryDesign, record: Any) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(record, Counts):
        centres = record.centres[record.mask.any(axis=1)]
        return centres, np.ones(len(centres))
    left, right = design.panels(record)
    return nodes_in(left, right, gauss(ORDER)).ravel(), np.outer(right - left, gauss(ORDER)[1]).ravel()


@functools.cache
def integral_of_gain(link: str) -> Callable[[jax.Array, Any], jax.Array]:
    """A function of the coefficients and of groups of features, columns and exposures."""

    def with_slope(x: Any) -> Any:
        return jax.jvp(functools.partial(gain, link), (x,), (jnp.ones_like(x),))

    @jax.jit(static_argnums=2)
    def kernel(theta: Any, groups: Any, order: int) -> tuple[jax.Array, ...]:
        value, gradient, hessian = jnp.zeros(()), jnp.zeros_like(theta), jnp.zeros((len(theta), len(theta)))
        for values, columns, exposure in groups:
            x = jnp.einsum("tkr,tk->tr", values, theta[columns])
            (level, slope), (_, bend) = jax.jvp(with_slope, (x,), (jnp.ones_like(x),))
            value += jnp.sum(exposure * level)
            gradient = gradient.at[columns].add(jnp.einsum("tkr,tr->tk", values, exposure * slope))
            products = jnp.einsum("tkr,tlr->tkl", values * (exposure * bend)[:, None], values)
            hessian = hessian.at[columns[:, :, None], columns[:, None]].add(products)
        return (value, gradient, hessian)[: order + 1]

    return with_derivatives(kernel)

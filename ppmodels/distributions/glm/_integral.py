"""The integral of a GLM's rate under a nonlinear link, and its derivatives, from tiles of features.

Over a short stretch of time few sources have fired lately. So the nodes are cut into tiles that keep only their
non-zero columns, and the Hessian costs the square of that number, not of all the columns.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad
from ppmodels.data import Counts
from ppmodels.data._replicates import Records
from ppmodels.distributions._callbacks import with_derivatives
from ppmodels.distributions.glm._design import ORDER, HistoryDesign
from ppmodels.domains._averages import Averages
from ppmodels.domains._quadrature import gauss, nodes_in, spread_sample

_ROWS = 64
_ROWS_AT_ONCE = 256 * _ROWS
_TILES_AT_ONCE = 16
_WIDTHS = 2 ** np.arange(3, 24)
_SAMPLED_PANELS = 1000


def gain(link: str, x: Any) -> jax.Array:
    """The rate over the baseline."""
    return jnp.exp(x) if link == "exp" else jax.nn.softplus(x) / np.log(2)


# A population is fitted a target at a time, and all the targets share these.
@functools.lru_cache(maxsize=1)
def tiles_of(design: HistoryDesign, records: Records, view: int | None) -> tuple[list[Any], np.ndarray]:
    """The weight of each quadrature node, or for counts its share of its bin, after tiles in groups of one width.

    A group holds features ``(tiles, width, rows)``, their columns, and their nodes. Padding has the node -1.
    """
    groups = defaultdict(list)
    weights = []
    n_nodes = 0
    for record, (at, weight) in zip(records, _nodes(design, records, view), strict=True):
        for first in range(0, len(at), _ROWS_AT_ONCE):
            features = design.features(record, at[first : first + _ROWS_AT_ONCE], view)
            index = n_nodes + first + np.arange(len(features))
            spare = -len(features) % _ROWS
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
        n_nodes += len(weight)
    joined = [
        [pad(np.concatenate(each), _TILES_AT_ONCE) for each in zip(*groups.pop(width), strict=True)]
        for width in sorted(groups)
    ]
    return [(values, columns, nodes - 1) for values, columns, nodes in joined], np.concatenate(weights)


@functools.lru_cache(maxsize=1)
def features_at_events(design: HistoryDesign, records: Records) -> tuple[np.ndarray, np.ndarray]:
    """With each event's channel. Many short records are then gone through once, and not once for every target."""
    features = [design.features(record, record.times, None) for record in records]
    return np.concatenate(features), np.concatenate([record._codes for record in records])


@functools.lru_cache(maxsize=2)
def n_nodes_in(design: HistoryDesign, records: Records) -> int:
    return sum(ORDER * len(design.cuts(record)) for record in records)


@functools.lru_cache(maxsize=2)
def averages_in(design: HistoryDesign, records: Records) -> list[Averages]:
    """Over the observed bins of each record."""
    n_all = sum(map(len, records))
    return [design.averages(record, n_all) for record in records]


def _nodes(design: HistoryDesign, records: Records, view: int | None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    if isinstance(records[0], Counts):
        yield from ((each.points, each.shares) for each in averages_in(design, records))
        return
    for left, right in (design.panels(record, view=view) for record in records):
        yield nodes_in(left, right, gauss(ORDER)).ravel(), np.outer(right - left, gauss(ORDER)[1]).ravel()


@functools.cache
def integral_of_gain(link: str) -> Callable[[jax.Array, Any], jax.Array]:
    """A function of the coefficients and of groups of features, columns and exposures."""

    def with_slope(x: Any) -> Any:
        return jax.jvp(functools.partial(gain, link), (x,), (jnp.ones_like(x),))

    def added(totals: tuple[Any, ...], theta: Any, tiles: Any) -> tuple[Any, ...]:
        """To the value, and to as many of its derivatives as there are totals for."""
        values, columns, exposure = tiles
        x = jnp.einsum("tkr,tk->tr", values, theta[columns])
        (level, slope), (_, bend) = jax.jvp(with_slope, (x,), (jnp.ones_like(x),))
        found = [totals[0] + jnp.sum(exposure * level)]
        if len(totals) > 1:
            found.append(totals[1].at[columns].add(jnp.einsum("tkr,tr->tk", values, exposure * slope)))
        if len(totals) > 2:
            products = jnp.einsum("tkr,tlr->tkl", values * (exposure * bend)[:, None], values)
            found.append(totals[2].at[columns[:, :, None], columns[:, None]].add(products))
        return tuple(found)

    @jax.jit(static_argnums=2)
    def kernel(theta: Any, groups: Any, order: int) -> tuple[jax.Array, ...]:
        totals = tuple(jnp.zeros(theta.shape * rank) for rank in range(order + 1))
        for tiles in groups:
            # A few tiles at a time, whose products stay in the processor's cache.
            batches = [each.reshape(-1, _TILES_AT_ONCE, *each.shape[1:]) for each in tiles]
            totals = jax.lax.scan(lambda totals, batch: (added(totals, theta, batch), None), totals, batches)[0]
        return totals

    return with_derivatives(kernel)


class Probe(NamedTuple):
    """Features at both rules' nodes, with the weights that give one rule's integral less the other's."""

    features: np.ndarray
    weights: np.ndarray
    n_panels: int


def tolerance(count: int) -> float:
    """The error allowed in a channel's integral, in events: far below the count's own noise."""
    return 0.01 * np.sqrt(max(count, 1))


def quadrature_error(probe: Probe, link: str, baseline: float, coefficients: np.ndarray) -> float:
    """In events. It is not finite if the rate overflows."""
    x = probe.features @ coefficients
    with np.errstate(over="ignore", invalid="ignore"):
        gains = np.exp(x) if link == "exp" else np.logaddexp(0, x) / np.log(2)
        return float(baseline * abs(probe.weights @ gains))


# All the targets of a population share one probe.
@functools.lru_cache(maxsize=2)
def probe_of(design: HistoryDesign, records: Records, view: int | None) -> Probe:
    """Of up to a thousand panels from all over the records, which stand for the rest."""
    cuts = [design.panels(record, view=view) for record in records]
    sizes = [len(left) for left, _ in cuts]
    n_panels = sum(sizes)
    chosen = spread_sample(n_panels, _SAMPLED_PANELS)
    features = []
    weights = []
    for record, edges, panels in zip(records, cuts, _by_record(chosen, sizes), strict=True):
        left = edges[0][panels]
        right = edges[1][panels]
        middle = (left + right) / 2
        starts = np.concatenate([left, left, middle])
        ends = np.concatenate([right, middle, right])
        signs = np.repeat([1, -1, -1], len(panels))
        features.append(design.features(record, nodes_in(starts, ends, gauss(ORDER)).ravel(), view))
        weights.append(np.outer(signs * (ends - starts), gauss(ORDER)[1]).ravel())
    return Probe(np.concatenate(features), np.concatenate(weights) * n_panels / len(chosen), n_panels)


def _by_record(chosen: np.ndarray, sizes: Sequence[int]) -> list[np.ndarray]:
    firsts = np.cumsum([0, *sizes[:-1]])
    parts = np.split(chosen, np.searchsorted(chosen, firsts[1:]))
    return [part - first for part, first in zip(parts, firsts, strict=True)]

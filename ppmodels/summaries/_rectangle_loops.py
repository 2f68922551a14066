"""The pair engine for its commonest job: K in a rectangle, with no factors, at evenly spaced lags.

One point's pairs are taken together, so that a side which neither end of any pair can reach costs nothing, and a lag
is found by arithmetic in place of a search.
"""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import compiled, lean
from ppmodels.domains._geometry_loops import runs_near
from ppmodels.summaries._edge_weights import half_arc
from ppmodels.summaries._pair_loops import BOX_SHIFT, LEAST_SHARE, NEAR_CORNER, first_lag

_BLOCK = 512
# Rows that lie a power of two apart would compete for the same lines of the processor's cache.
_ROW = _BLOCK + 40
# A distance within this share of a step from a lag is placed by the search, so that rounding cannot move it.
_CLOSE = 1e-6


@compiled
def add_rectangle_pairs(begin: int, end: int, cells: Any, window: Any, lags: Any) -> Any:
    """Like ``add_pairs``."""
    points, _, first, counts, sizes = cells
    kind, bounds, reach = window[:3]
    sums = np.zeros((1, len(lags[0]) + 1))
    runs = np.empty((900, 2), np.int64)
    work = np.empty((8, _ROW))
    places = np.empty(_BLOCK, np.uint32)
    xs = points[0]
    ys = points[1]
    for i in range(begin, end):
        x = xs[i]
        y = ys[i]
        filled = 0
        for run in range(runs_near(x - bounds[0, 0], y - bounds[1, 0], 0.0, reach, first, counts, sizes, runs)):
            start = max(runs[run, 0], i + 1)
            while start < runs[run, 1]:
                length = min(runs[run, 1] - start, _BLOCK - filled)
                # Unsigned indices spare each access a test for wrapping around.
                source = np.uint64(start)
                target = np.uint64(filled)
                for k in range(np.uint64(length)):
                    work[0, target + k] = xs[source + k]
                    work[1, target + k] = ys[source + k]
                start += length
                filled += length
                if filled == _BLOCK:
                    _add_block(filled, x, y, kind, bounds, reach, lags, work, places, sums[0])
                    filled = 0
        _add_block(filled, x, y, kind, bounds, reach, lags, work, places, sums[0])
    return sums


@lean
def _add_block(
    n: int, x: float, y: float, kind: int, bounds: Any, reach: float, lags: Any, work: Any, places: Any, sums: Any
) -> None:
    """The first two rows of ``work`` hold the other ends of ``n`` pairs."""
    r, table, scale, _ = lags
    last = len(r) - 2
    per_step = last / (r[last] - r[0])
    distances = work[2]
    weights = work[3]
    n_close = 0
    for k in range(n):
        distances[k] = math.sqrt((work[0, k] - x) ** 2 + (work[1, k] - y) ** 2)
        position = min(max((distances[k] - r[0]) * per_step, -0.5), last + 0.5)
        above = np.ceil(position)
        places[k] = np.int32(above)
        n_close += abs(above - position - 0.5) > 0.5 - _CLOSE
    if n_close:
        for k in range(n):
            places[k] = first_lag(distances[k], r, table, scale)
    if kind == BOX_SHIFT:
        width = bounds[0, 1] - bounds[0, 0]
        height = bounds[1, 1] - bounds[1, 0]
        for k in range(n):
            overlap = (width - abs(work[0, k] - x)) * (height - abs(work[1, k] - y))
            weights[k] = 2 * width * height / max(overlap, LEAST_SHARE * width * height)
    elif not (kind == NEAR_CORNER and _weigh_circles(n, x, y, bounds, reach, work)):
        for k in range(n):
            sums[places[k]] += 2.0
        return
    for k in range(n):
        sums[places[k]] += weights[k]


@lean
def _weigh_circles(n: int, x: float, y: float, bounds: Any, reach: float, work: Any) -> bool:
    """Fill in the sum of each pair's two isotropic weights, and say so, unless every circle is inside."""
    if min(x - bounds[0, 0], bounds[0, 1] - x, y - bounds[1, 0], bounds[1, 1] - y) > 2 * reach:
        return False
    distances, weights, inverses, own, other, gaps = work[2], work[3], work[4], work[5], work[6], work[7]
    for k in range(n):
        inverses[k] = 1 / max(distances[k], 1e-300)
        own[k] = 0.0
        other[k] = 0.0
    for axis in range(2):
        low = bounds[axis, 0]
        high = bounds[axis, 1]
        centre = y if axis else x
        gap = min(centre - low, high - centre)
        if gap < reach:
            for k in range(n):
                own[k] += half_arc(gap * inverses[k])
        n_crossing = 0
        for k in range(n):
            gaps[k] = min(work[axis, k] - low, high - work[axis, k])
            n_crossing += gaps[k] < min(distances[k], reach)
        if n_crossing:
            for k in range(n):
                other[k] += half_arc(gaps[k] * inverses[k])
    for k in range(n):
        one = 2 * math.pi - 2 * own[k] + max(own[k] - math.pi / 2, 0.0)
        two = 2 * math.pi - 2 * other[k] + max(other[k] - math.pi / 2, 0.0)
        weights[k] = 2 * math.pi * (one + two) / (one * two) if distances[k] > 0 else 2.0
    return True

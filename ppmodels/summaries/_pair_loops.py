"""The compiled pair engine: list close pairs from a cell list, weight them, and add them to lags.

Pairs pass through in blocks that fit in the fastest cache, so memory is linear in the points. Each unordered pair
is listed once, and carries a weight for each of its two orders.
"""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import compiled, inlined
from ppmodels.domains._geometry_loops import runs_near
from ppmodels.summaries._edge_weights import (
    arc_near_corner,
    overlap_area,
    share_in_box,
    share_in_polygon,
    tabulated_overlap,
)

PLAIN, BOX_SHIFT, NEAR_CORNER, BOX_SPHERE, POLYGON_CIRCLE, POLYGON_SHIFT, TABULATED_SHIFT = range(7)
_BLOCK = 256
# A share of zero means a pair that could hardly have been seen. Its weight stays finite.
LEAST_SHARE = 1e-6


@compiled
def add_pairs(begin: int, end: int, cells: Any, window: Any, lags: Any, factors: Any) -> Any:
    """The sums by lag over the pairs that points ``begin`` to ``end`` form with later points. See ``_pairs``."""
    points, _, first, counts, sizes = cells
    bounds, reach, dim = window[1], window[2], len(window[1])
    corner = np.zeros(3)
    corner[:dim] = bounds[:, 0]
    sums, runs = np.zeros((max(len(factors[0]), 1), len(lags[0]) + 1)), np.empty((900, 2), np.int64)
    own, other = np.zeros((3, _BLOCK)), np.zeros((3, _BLOCK))
    index, work = np.zeros((2, _BLOCK), np.int64), np.zeros((3, _BLOCK))
    filled, labelled = 0, len(factors[0]) > 0 or window[0] == POLYGON_CIRCLE
    for i in range(begin, end):
        x, y, z = points[0, i] - corner[0], points[1, i] - corner[1], points[2, i] - corner[2]
        for run in range(runs_near(x, y, z, reach, first, counts, sizes, runs)):
            start, stop = max(runs[run, 0], i + 1), runs[run, 1]
            while start < stop:
                # Unsigned indices spare each access a test for wrapping around.
                source, target, length = np.uint64(start), np.uint64(filled), min(stop - start, _BLOCK - filled)
                for axis in range(dim):
                    value = points[axis, i]
                    for k in range(np.uint64(length)):
                        own[axis, target + k] = value
                        other[axis, target + k] = points[axis, source + k]
                if labelled:
                    for k in range(np.uint64(length)):
                        index[0, target + k], index[1, target + k] = i, source + k
                start, filled = start + length, filled + length
                if filled == _BLOCK:
                    _weigh(filled, own, other, index, window, work)
                    _accumulate(filled, work, index, reach, lags, factors, sums)
                    filled = 0
    _weigh(filled, own, other, index, window, work)
    _accumulate(filled, work, index, reach, lags, factors, sums)
    return sums


@compiled
def _weigh(n: int, own: Any, other: Any, index: Any, window: Any, work: Any) -> None:
    """Fill ``work`` with each pair's distance, and its edge weights in the two orders."""
    kind, bounds, reach, volume, angles, first, rows, strips, table = window
    distance, forward, backward = work[0], work[1], work[2]
    x, y, z, u, v, w = own[0], own[1], own[2], other[0], other[1], other[2]
    for k in range(n):
        distance[k] = math.sqrt((u[k] - x[k]) ** 2 + (v[k] - y[k]) ** 2 + (w[k] - z[k]) ** 2)
    if kind == NEAR_CORNER:
        _weigh_near_corner(n, x, y, distance, bounds, forward)
        _weigh_near_corner(n, u, v, distance, bounds, backward)
        return
    if kind == BOX_SHIFT:
        sides = np.ones(3)
        sides[: len(bounds)] = bounds[:, 1] - bounds[:, 0]
        a, b, c, least = sides[0], sides[1], sides[2], LEAST_SHARE * volume
        for k in range(n):
            forward[k] = volume / max((a - abs(u[k] - x[k])) * (b - abs(v[k] - y[k])) * (c - abs(w[k] - z[k])), least)
        for k in range(n):
            backward[k] = forward[k]
        return
    for k in range(n):
        one = two = 1.0
        if kind != PLAIN and 0 < distance[k] <= reach:
            if kind == BOX_SPHERE:
                one, two = share_in_box(own[:, k], bounds, distance[k]), share_in_box(other[:, k], bounds, distance[k])
            elif kind == POLYGON_CIRCLE:
                one = share_in_polygon(index[0, k], distance[k], angles, first, rows)
                two = share_in_polygon(index[1, k], distance[k], angles, first, rows)
            elif kind == POLYGON_SHIFT:
                one = two = overlap_area(strips, u[k] - x[k], v[k] - y[k]) / volume
            else:
                one = two = tabulated_overlap(table, u[k] - x[k], v[k] - y[k], distance[k] / reach) / volume
        forward[k], backward[k] = 1 / max(one, LEAST_SHARE), 1 / max(two, LEAST_SHARE)


@compiled
def _weigh_near_corner(n: int, x: Any, y: Any, distance: Any, bounds: Any, out: Any) -> None:
    x0, x1, y0, y1 = bounds[0, 0], bounds[0, 1], bounds[1, 0], bounds[1, 1]
    crossing = 0
    for k in range(n):
        crossing += min(x[k] - x0, x1 - x[k], y[k] - y0, y1 - y[k]) < distance[k]
    if not crossing:
        for k in range(n):
            out[k] = 1.0
        return
    for k in range(n):
        angle = arc_near_corner(min(x[k] - x0, x1 - x[k]), min(y[k] - y0, y1 - y[k]), 1 / max(distance[k], 1e-300))
        out[k] = 2 * math.pi / angle if distance[k] > 0 else 1.0


@inlined
def first_lag(distance: float, r: Any, table: Any, scale: float) -> Any:
    """The first lag at or beyond a distance. ``r`` ends in a value beyond any distance."""
    lag = np.uint64(table[np.uint32(min(distance * scale, len(table) - 1))])
    lag += np.uint64(distance > r[lag])
    while distance > r[lag]:
        lag += np.uint64(1)
    return lag


@compiled
def _accumulate(n: int, work: Any, index: Any, reach: float, lags: Any, factors: Any, sums: Any) -> None:
    r, table, scale, half_width = lags
    left, right, limits = factors
    if not len(left):
        total = sums[0]
        for k in range(n):
            total[first_lag(work[0, k], r, table, scale)] += work[1, k] + work[2, k]
        return
    for k in range(n):
        distance = work[0, k]
        if distance > reach:
            continue
        lag = np.int64(first_lag(max(distance - half_width, 0.0), r, table, scale))
        stop = np.int64(first_lag(distance + half_width, r, table, scale))
        for order in range(2):
            i, j = index[order, k], index[1 - order, k]
            for row in range(len(left)):
                weight = work[1 + order, k] * left[row, i] * right[row, j]
                if half_width > 0:
                    for m in range(np.uint64(lag), np.uint64(min(stop, limits[i]))):
                        sums[row, m] += weight * max(half_width**2 - (r[m] - distance) ** 2, 0.0)
                elif lag < limits[i]:
                    sums[row, lag] += weight
                    sums[row, limits[i]] -= weight


@compiled
def gaussian_sums(begin: int, end: int, at: Any, cells: Any, weights: Any, sd: float, reach: float, skip: Any) -> Any:
    """For rows of ``at``, the weighted sum of ``exp(-distance^2 / 2 sd^2)`` over sorted points other than ``skip``."""
    points, _, first, counts, sizes = cells
    sums, runs = np.zeros(end - begin), np.empty((900, 2), np.int64)
    for i in range(begin, end):
        x, y, z = at[i, 0], at[i, 1], at[i, 2]
        for run in range(runs_near(x, y, z, reach, first, counts, sizes, runs)):
            for j in range(runs[run, 0], runs[run, 1]):
                square = (points[0, j] - x) ** 2 + (points[1, j] - y) ** 2 + (points[2, j] - z) ** 2
                if j != skip[i] and square <= reach * reach:
                    sums[i - begin] += weights[j] * math.exp(-square / (2 * sd * sd))
    return sums

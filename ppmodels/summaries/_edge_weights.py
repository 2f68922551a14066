"""Compiled geometry for edge corrections: how much of a sphere, or of the shifted window, lies in the window."""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import compiled, inlined
from ppmodels.domains._geometry_loops import seen_from


def _arccos_series() -> np.ndarray:
    """``arccos(x) / sqrt(1 - x)`` is smooth on [0, 1], and this polynomial is within 1e-13 of it."""
    series = np.polynomial.Chebyshev.interpolate(lambda x: np.arccos(x) / np.sqrt(1 - x), 15, domain=[0, 1])
    return series.convert(kind=np.polynomial.Polynomial).coef[::-1].real.copy()


_ARCCOS = _arccos_series()


@inlined
def half_arc(ratio: float) -> float:
    """``arccos(min(ratio, 1))`` for a ratio of 0 or more, with no branch and no library call."""
    x = min(ratio, 1.0)
    square = x * x
    total = 0.0
    # Four powers at a time, so that few steps wait for the one before. The compiler unrolls a constant length.
    for k in range(0, 16, 4):
        cubic = (_ARCCOS[k] * x + _ARCCOS[k + 1]) * square + (_ARCCOS[k + 2] * x + _ARCCOS[k + 3])
        total = total * (square * square) + cubic
    return total * math.sqrt(1 - x)


@inlined
def arc_near_corner(dx: float, dy: float, inverse: float) -> float:
    """The angle of a circle inside a rectangle, if it reaches only the nearer side along each axis."""
    both = half_arc(dx * inverse) + half_arc(dy * inverse)
    return 2 * math.pi - 2 * both + max(both - math.pi / 2, 0.0)


@compiled
def share_in_box(point: Any, bounds: Any, distance: float) -> float:
    """The share of the sphere about a point that lies in a box, summed over the orthants."""
    dim, total = len(bounds), 0.0
    for orthant in range(2**dim):
        a = abs(bounds[0, orthant & 1] - point[0]) / distance
        if dim == 1:
            total += a >= 1 - 1e-12
            continue
        b = abs(bounds[1, (orthant >> 1) & 1] - point[1]) / distance
        if dim == 2:
            total += max(1 - (half_arc(a) + half_arc(b)) / (math.pi / 2), 0.0)
            continue
        c = abs(bounds[2, orthant >> 2] - point[2]) / distance
        caps = max(1 - a, 0.0) + max(1 - b, 0.0) + max(1 - c, 0.0)
        total += 1 - caps + _beyond(a, b, 0.0) + _beyond(a, c, 0.0) + _beyond(b, c, 0.0) - _beyond(a, b, c)
    return total / 2**dim


@compiled
def _beyond(a: float, b: float, c: float) -> float:
    """The share of an octant of the unit sphere with x > a, y > b and z > c, by the Gauss-Bonnet theorem."""
    if a * a + b * b + c * c >= 1:
        return 0.0
    area = math.pi / 2
    for u, v, w in ((a, b, c), (b, c, a), (c, a, b)):
        radius = math.sqrt(1 - u * u)
        area -= math.asin(min(u * v / (radius * math.sqrt(1 - v * v)), 1.0))
        area -= u * (math.pi / 2 - math.asin(min(v / radius, 1.0)) - math.asin(min(w / radius, 1.0)))
    return area / (math.pi / 2)


@compiled
def nearby_edges(points: Any, edges: Any, reach: float) -> tuple[Any, Any, Any]:
    """For each point: the angle that the window fills around it, and a run of rows for the edges within reach.

    A row is the edge's signed distance, and the angles of its two ends from the foot of the perpendicular.
    """
    n = points.shape[1]
    angles, first, rows = np.full(n, 2 * math.pi), np.zeros(n + 1, np.int64), np.empty((1024, 3))
    for i in range(n):
        count, touches = first[i], False
        for edge in edges:
            height, start, end = seen_from(edge, points[0, i], points[1, i])
            square = height**2 + max(start, -end, 0.0) ** 2
            touches |= square < 1e-18 * reach**2
            if square < reach**2:
                if count == len(rows):
                    rows = np.concatenate((rows, rows))
                rows[count] = height, math.atan2(start, abs(height)), math.atan2(end, abs(height))
                count += 1
        first[i + 1] = count
        if touches:
            angles[i] = 0.0
            for edge in edges:
                height, start, end = seen_from(edge, points[0, i], points[1, i])
                angles[i] += np.sign(height) * (math.atan2(end, abs(height)) - math.atan2(start, abs(height)))
    return angles, first, rows


@inlined
def share_in_polygon(i: int, distance: float, angles: Any, first: Any, rows: Any) -> float:
    """Each edge takes away, or gives back, the angle of its own part inside the circle."""
    angle = angles[i]
    for k in range(first[i], first[i + 1]):
        if abs(rows[k, 0]) < distance:
            half = half_arc(abs(rows[k, 0]) / distance)
            angle -= np.sign(rows[k, 0]) * max(min(rows[k, 2], half) - max(rows[k, 1], -half), 0.0)
    return angle / (2 * math.pi)


@compiled
def circle_shares(r: Any, angles: Any, first: Any, rows: Any) -> Any:
    totals = np.zeros(len(r))
    for i in range(len(angles)):
        for k in range(len(r)):
            totals[k] += share_in_polygon(i, r[k], angles, first, rows)
    return totals


@compiled
def overlap_area(strips: Any, dx: float, dy: float) -> float:
    """The area that a polygon shares with its shifted copy.

    A polygon is a signed sum of the regions under its edges, so the overlap is a signed sum over pairs of edges.
    A row of ``strips`` is an edge's left x, right x, left y, slope and sign, and the furthest right x so far.
    """
    total, first = 0.0, 0
    for i in range(len(strips)):
        while first < len(strips) and strips[first, 5] + dx <= strips[i, 0]:
            first += 1
        for j in range(first, len(strips)):
            if strips[j, 0] + dx >= strips[i, 1]:
                break
            left = max(strips[i, 0], strips[j, 0] + dx)
            width = min(strips[i, 1], strips[j, 1] + dx) - left
            if width > 0:
                # min(p, q) = (p + q - |p - q|) / 2, and over all pairs the p and q cancel.
                gap = strips[i, 2] + strips[i, 3] * (left - strips[i, 0])
                gap -= strips[j, 2] + dy + strips[j, 3] * (left - dx - strips[j, 0])
                last = gap + (strips[i, 3] - strips[j, 3]) * width
                mean = abs(gap + last) if gap * last >= 0 else (gap * gap + last * last) / abs(gap - last)
                total -= strips[i, 4] * strips[j, 4] * width * mean / 4
    return total


@compiled
def overlap_table(strips: Any, reach: float) -> Any:
    """The overlap by direction, over half a turn, and by distance."""
    table = np.empty((361, 65))
    for k in range(361):
        for m in range(65):
            angle, distance = math.pi * k / 360, reach * m / 64
            table[k, m] = overlap_area(strips, distance * math.cos(angle), distance * math.sin(angle))
    return table


@inlined
def tabulated_overlap(table: Any, dx: float, dy: float, share_of_reach: float) -> float:
    row, column = (math.atan2(dy, dx) % math.pi) / math.pi * 360, share_of_reach * 64
    k, m = min(int(row), 359), min(int(column), 63)
    low = table[k, m] + (column - m) * (table[k, m + 1] - table[k, m])
    high = table[k + 1, m] + (column - m) * (table[k + 1, m + 1] - table[k + 1, m])
    return low + (row - k) * (high - low)

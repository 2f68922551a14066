"""A parent's kernel in compiled code: its mass in a window, and its values at the points."""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import careful, inlined
from ppmodels.distributions.cluster._offspring import Stretch
from ppmodels.domains._geometry_loops import cell_list, is_inside, runs_near, seen_from

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


@careful
def lookup(table: Any, position: float) -> float:
    k = min(int(position), len(table) - 2)
    return table[k] + (position - k) * (table[k + 1] - table[k])


@careful
def n_own(theta: Any, geometry: Any) -> int:
    """How many entries of ``theta`` come before the coefficients."""
    return len(theta) - geometry[2][2].shape[1]


@careful
def stretch_of(theta: Any, geometry: Any) -> Stretch:
    scale = math.exp(theta[2])
    if n_own(theta, geometry) == 3:
        return Stretch(scale, scale, 1.0, 0.0, 1.0)
    mean, excess = math.cosh(theta[3] / 2), math.sinh(theta[3] / 2)
    along, across = excess * math.cos(2 * theta[4]), excess * math.sin(2 * theta[4])
    return Stretch(scale, scale * math.exp(abs(theta[3]) / 2), mean + along, across, mean - along)


@inlined
def rounded(stretch: Stretch, x: float, y: float) -> tuple[float, float]:
    """A displacement in the frame in which the kernel is isotropic. Areas and the scale are kept."""
    return stretch.yy * x - stretch.xy * y, stretch.xx * y - stretch.xy * x


@inlined
def stretched(stretch: Stretch, x: float, y: float) -> tuple[float, float]:
    return stretch.xx * x + stretch.xy * y, stretch.xy * x + stretch.yy * y


@careful
def _mass_in_polygon(
    x: float, y: float, stretch: Stretch, edges: Any, first: int, stop: int, reach: float, tails: Any
) -> float:
    """Each edge within reach takes away, or gives back, the kernel's mass in the shadow that it casts."""
    mass = 1.0 if is_inside(edges, first, stop, x, y) else 0.0
    for k in range(first, stop):
        edge = rounded(stretch, edges[k, 0] - x, edges[k, 1] - y) + rounded(stretch, edges[k, 2] - x, edges[k, 3] - y)
        height, start, end = seen_from(edge, 0.0, 0.0)
        near = abs(height) / stretch.scale
        if 1e-12 < near < reach:
            # Along the edge, position = near * sinh(t) makes the integrand smooth however near it is.
            limit = math.acosh(reach / near)
            low, high = max(math.asinh(start / abs(height)), -limit), min(math.asinh(end / abs(height)), limit)
            for a, b in ((low, min(high, 0.0)), (max(low, 0.0), high)):
                for m in range(len(_NODES) if a < b else 0):
                    slant = math.cosh(a + (b - a) * (_NODES[m] + 1) / 2)
                    shadow = lookup(tails, near * slant / reach * (len(tails) - 1)) / slant
                    mass -= math.copysign((b - a) * _WEIGHTS[m] * shadow / (4 * math.pi), height)
    return max(mass, 0.0)


@careful
def _mean_trend(
    x: float, y: float, stretch: Stretch, coef: Any, stencil: Any, box: Any, table: Any, record: int
) -> float:
    """The mean of the trend over a parent's offspring in the window."""
    all_x_edges, all_y_edges, values, inside, rows = table
    x_edges = all_x_edges[rows[record, 0] : rows[record, 1]]
    y_edges = all_y_edges[rows[record, 2] : rows[record, 3]]
    total = weights = 0.0
    for k in range(len(stencil)):
        u, v = stretched(stretch, stencil[k, 0], stencil[k, 1])
        u, v = x + stretch.scale * u, y + stretch.scale * v
        cell = rows[record, 4] + np.searchsorted(x_edges, u) * (len(y_edges) + 1) + np.searchsorted(y_edges, v)
        log = 0.0
        for m in range(len(coef)):
            log += coef[m] * values[cell, m]
        weight = 1e-3 + inside[cell] * (box[0] <= u <= box[1] and box[2] <= v <= box[3])
        total, weights = total + weight * math.exp(log), weights + weight
    return total / weights


@careful
def mass_of(x: float, y: float, record: int, stretch: Stretch, coef: Any, geometry: Any) -> float:
    (boxes, edges, first, closed_form), (reach, _, tails, stencil), table = geometry
    if closed_form and stretch.longest == stretch.scale:
        width = math.sqrt(2) * stretch.scale
        across = math.erf((boxes[record, 1] - x) / width) - math.erf((boxes[record, 0] - x) / width)
        mass = across * (math.erf((boxes[record, 3] - y) / width) - math.erf((boxes[record, 2] - y) / width)) / 4
    else:
        mass = _mass_in_polygon(x, y, stretch, edges, first[record], first[record + 1], reach, tails)
    return (
        mass * _mean_trend(x, y, stretch, coef, stencil, boxes[record], table, record)
        if len(coef) and mass > 0
        else mass
    )


@careful
def total_mass(parents: Any, stretch: Stretch, coef: Any, geometry: Any) -> float:
    total = 0.0
    for k in range(len(parents)):
        total += mass_of(parents[k, 0], parents[k, 1], 0, stretch, coef, geometry)
    return total


@careful
def spread(
    x: float, y: float, record: int, sign: float, stretch: Stretch, kernel: Any, data: Any, work: Any, count: int
) -> tuple[int, int]:
    """Add a parent's kernel to the changes at the points. Returns how many are touched, and how many are close."""
    reach, densities = kernel[0] * stretch.scale, kernel[1]
    (points, _, first, counts, sizes), records, origins, close = data
    changes, touched, runs = work
    x, y, near = x - origins[record, 0], y - origins[record, 1], 0
    for run in range(runs_near(x, y, 0.0, kernel[0] * stretch.longest, first, counts, sizes, runs)):
        for i in range(runs[run, 0], runs[run, 1]):
            dx, dy = points[0, i] - x, points[1, i] - y
            near += dx * dx + dy * dy <= (close * stretch.scale) ** 2 and records[i] == record
            dx, dy = rounded(stretch, dx, dy)
            square = dx * dx + dy * dy
            if square <= reach * reach and records[i] == record:
                if changes[i] == 0 and count < len(touched):
                    touched[count], count = i, count + 1
                changes[i] += sign * lookup(densities, math.sqrt(square) / reach * (len(densities) - 1))
    return count, near


def kernel_sums(at: np.ndarray, parents: np.ndarray, stretch: Stretch, kernel: Any) -> np.ndarray:
    """The sum of the parents' densities at some places."""
    if not len(at):
        return np.zeros(0)
    data = point_index([at], kernel[0] * stretch.longest, 1.0)
    sums = np.empty(len(at))
    sums[data[0][1]] = all_sums(np.pad(parents, ((0, 0), (0, 2))), len(parents), stretch, kernel, data)
    return sums / stretch.scale**2


def point_index(patterns: list[np.ndarray], reach: float, close: float) -> tuple[Any, ...]:
    """One cell list over records laid side by side, each point's record, the records' origins, and ``close``."""
    lows = np.array([points.min(axis=0) if len(points) else np.zeros(2) for points in patterns])
    sides = np.array([np.ptp(points, axis=0) if len(points) else np.zeros(2) for points in patterns]) + reach / 10
    origins = lows - np.column_stack([np.cumsum(sides[:, 0]) - sides[:, 0], np.zeros(len(sides))])
    joined = np.concatenate([points - origin for points, origin in zip(patterns, origins, strict=True)])
    cells = cell_list(np.array(joined, order="C"), np.array([[0, sides[:, 0].sum()], [0, sides[:, 1].max()]]), reach)
    return cells, np.repeat(np.arange(len(patterns)), [len(points) for points in patterns])[cells[1]], origins, close


@careful
def workspace(data: Any, most_touched: int) -> tuple[Any, Any, Any]:
    """For ``spread``: the changes at the points, which points those are, and runs of points."""
    return np.zeros(len(data[1])), np.empty(most_touched, np.int64), np.empty((data[0][3][1] + 1, 2), np.int64)


@careful
def all_sums(parents: Any, m: int, stretch: Stretch, kernel: Any, data: Any) -> Any:
    work = workspace(data, 0)
    for k in range(m):
        spread(parents[k, 0], parents[k, 1], int(parents[k, 2]), 1.0, stretch, kernel, data, work, 0)
    return work[0]

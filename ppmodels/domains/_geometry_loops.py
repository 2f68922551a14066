"""The geometry that compiled loops share. Import it only inside functions: Numba loads slowly."""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import compiled, inlined


@compiled
def cell_list(points: Any, bounds: Any, reach: float) -> tuple[Any, Any, Any, Any, Any]:
    """Points sorted by cell as ``(3, n)``, their order, each cell's first point, and the cells' counts and sizes.

    Cells are thin along x, so that the part of a row within reach of a point is one tight run of the array.
    """
    n, dim = points.shape
    counts, sizes, sides = np.ones(3, np.int64), np.ones(3), bounds[:, 1] - bounds[:, 0]
    neighbours = n * np.prod(np.minimum(2 * reach / sides, 1.0))
    size = reach / min(max(neighbours ** (1 / dim) / 6, 1.0), 12.0)
    while True:
        for axis in range(dim):
            counts[axis] = int(max(min(sides[axis] / size * (1 if axis else 4), 1e6), 1))
            sizes[axis] = sides[axis] / counts[axis]
        if np.prod(counts) <= 4 * n + 8:
            break
        size *= 1.3
    cells, first = np.zeros(n, np.int64), np.zeros(np.prod(counts) + 1, np.int64)
    for i in range(n):
        for axis in range(dim - 1, -1, -1):
            index = _cell(points[i, axis] - bounds[axis, 0], sizes[axis], counts[axis])
            cells[i] = cells[i] * counts[axis] + index
        first[cells[i] + 1] += 1
    first = np.cumsum(first)
    filled, order, sorted_points = first.copy(), np.empty(n, np.int64), np.zeros((3, n))
    for i in range(n):
        place = filled[cells[i]]
        filled[cells[i]], order[place] = place + 1, i
        for axis in range(dim):
            sorted_points[axis, place] = points[i, axis]
    return sorted_points, order, first, counts, sizes


@inlined
def _cell(offset: float, size: float, count: int) -> int:
    return int(min(max(offset / size, 0.0), count - 1))


@compiled
def runs_near(x: float, y: float, z: float, reach: float, first: Any, counts: Any, sizes: Any, out: Any) -> int:
    """Fill ``out`` with the runs of sorted points that may be within reach of an offset from the box's corner."""
    found, reach = 0, reach * (1 + 1e-9)
    for k in range(_cell(z - reach, sizes[2], counts[2]), _cell(z + reach, sizes[2], counts[2]) + 1):
        dz = max(k * sizes[2] - z, z - (k + 1) * sizes[2], 0.0)
        for m in range(_cell(y - reach, sizes[1], counts[1]), _cell(y + reach, sizes[1], counts[1]) + 1):
            dy = max(m * sizes[1] - y, y - (m + 1) * sizes[1], 0.0)
            if dy * dy + dz * dz <= reach * reach:
                half, row = math.sqrt(reach * reach - dy * dy - dz * dz), (k * counts[1] + m) * counts[0]
                out[found, 0] = first[row + _cell(x - half, sizes[0], counts[0])]
                out[found, 1] = first[row + _cell(x + half, sizes[0], counts[0]) + 1]
                found += 1
    return found


@inlined
def seen_from(edge: Any, x: float, y: float) -> tuple[float, float, float]:
    """A point's signed distance from an edge's line, and where the edge's ends lie along it from the point's foot."""
    dx, dy = edge[2] - edge[0], edge[3] - edge[1]
    length = math.sqrt(dx * dx + dy * dy)
    start = ((edge[0] - x) * dx + (edge[1] - y) * dy) / length
    return ((edge[0] - x) * dy - (edge[1] - y) * dx) / length, start, start + length


@inlined
def is_inside(edges: Any, first: int, stop: int, x: float, y: float) -> bool:
    """By counting the crossings of a ray with a run of edges."""
    inside = False
    for k in range(first, stop):
        x0, y0, x1, y1 = edges[k, 0], edges[k, 1], edges[k, 2], edges[k, 3]
        if (y0 > y) != (y1 > y) and x < x0 + (y - y0) * (x1 - x0) / (y1 - y0):
            inside = not inside
    return inside

"""Finding the edge that a point of a network lies on."""

from typing import Any

import numpy as np

from ppmodels._core.compiled import compiled


@compiled
def nearest_in_cells(points: Any, cells: Any, firsts: Any, listed: Any, segments: Any) -> tuple[Any, Any, Any]:
    """For each point, of the edges listed for its cell: the nearest, the share along it, and the distance."""
    edges = np.zeros(len(points), np.int64)
    shares = np.zeros(len(points))
    squares = np.full(len(points), 1e300)
    for i in range(len(points)):
        for edge in listed[firsts[cells[i]] : firsts[cells[i] + 1]]:
            x = points[i, 0] - segments[edge, 0]
            y = points[i, 1] - segments[edge, 1]
            dx = segments[edge, 2] - segments[edge, 0]
            dy = segments[edge, 3] - segments[edge, 1]
            share = min(max((x * dx + y * dy) / (dx * dx + dy * dy), 0.0), 1.0)
            square = (x - share * dx) ** 2 + (y - share * dy) ** 2
            if square < squares[i]:
                edges[i], shares[i], squares[i] = edge, share, square
    return edges, shares, np.sqrt(squares)

"""Sums over the pairs of points on a network that are within reach of each other along it."""

from typing import Any

import numpy as np

from ppmodels._core.compiled import compiled, lean

_FAR = 1e300


@lean
def _push(keys: Any, items: Any, size: int, key: float, item: int) -> int:
    """Onto a binary heap. Returns its size."""
    place = size
    while place and keys[(place - 1) // 2] > key:
        keys[place], items[place] = keys[(place - 1) // 2], items[(place - 1) // 2]
        place = (place - 1) // 2
    keys[place], items[place] = key, item
    return size + 1


@lean
def _pop(keys: Any, items: Any, size: int) -> int:
    size -= 1
    place = 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += child + 1 < size and keys[child + 1] < keys[child]
        if keys[child] >= keys[size]:
            break
        keys[place], items[place] = keys[child], items[child]
        place = child
    keys[place], items[place] = keys[size], items[size]
    return size


@lean
def _search(graph: Any, edge: int, along: float, reach: float, work: Any) -> int:
    """Dijkstra's, from a place on an edge. Returns how many vertices are within reach; ``order`` lists them."""
    firsts, neighbours, by_edge, ends, lengths = graph
    distance, came_by, order, keys, items = work
    size = 0
    for side, leg in ((0, along), (1, lengths[edge] - along)):
        if leg <= reach:
            distance[ends[edge, side]] = leg
            came_by[ends[edge, side]] = edge
            size = _push(keys, items, size, leg, ends[edge, side])
    n = 0
    while size:
        key, vertex = keys[0], items[0]
        size = _pop(keys, items, size)
        if key > distance[vertex]:
            continue
        order[n] = vertex
        n += 1
        for k in range(firsts[vertex], firsts[vertex + 1]):
            further = key + lengths[by_edge[k]]
            if further <= reach and further < distance[neighbours[k]] and by_edge[k] != edge:
                distance[neighbours[k]] = further
                came_by[neighbours[k]] = by_edge[k]
                size = _push(keys, items, size, further, neighbours[k])
    return n


@compiled
def add_pairs(
    begin: int, end: int, graph: Any, points: Any, lags: Any, factors: Any, is_weighted: bool, slack: float
) -> Any:
    """For the first points from ``begin`` to ``end``, by row of the factors and by lag. Points are in order of edge.

    With ``is_weighted`` a pair counts one over the number of places at its distance from the first point. That number
    starts at 2, changes by a vertex's degree less 2 there, and falls by 2 where two paths meet within an edge.
    """
    firsts, neighbours, by_edge, ends, lengths = graph
    edge_of, along, on_edge = points
    r, half_width = lags
    left, right = factors
    reach = r[-1] + half_width
    n_vertices = len(firsts) - 1
    distance = np.full(n_vertices, _FAR)
    came_by = np.empty(n_vertices, np.int64)
    order = np.empty(n_vertices, np.int64)
    work = distance, came_by, order, np.empty(len(neighbours) + 2), np.empty(len(neighbours) + 2, np.int64)
    reached = np.empty(n_vertices)
    fronts = np.full(n_vertices + 1, 2)
    meetings = np.empty(len(lengths) + 2)
    partners = np.empty(len(along), np.int64)
    apart = np.empty(len(along))
    sums = np.zeros((len(left), len(r)))
    for i in range(begin, end):
        own = edge_of[i]
        n = _search(graph, own, along[i], reach, work)
        n_meetings = n_pairs = 0
        for j in range(on_edge[own], on_edge[own + 1]):
            around = min(distance[ends[own, 0]] + along[j], distance[ends[own, 1]] + lengths[own] - along[j])
            partners[n_pairs], apart[n_pairs] = j, min(abs(along[j] - along[i]), around)
            n_pairs += j != i
        for m in range(n):
            vertex = order[m]
            reached[m] = distance[vertex]
            fronts[m + 1] = fronts[m] + firsts[vertex + 1] - firsts[vertex] - 2
            for k in range(firsts[vertex], firsts[vertex + 1]):
                edge, other = by_edge[k], neighbours[k]
                if edge == own or distance[other] < reached[m] or (distance[other] == reached[m] and other < vertex):
                    continue
                if distance[other] < _FAR and came_by[other] != edge:
                    meetings[n_meetings] = (reached[m] + distance[other] + lengths[edge]) / 2
                    n_meetings += 1
                for j in range(on_edge[edge], on_edge[edge + 1]):
                    near = along[j] if ends[edge, 0] == vertex else lengths[edge] - along[j]
                    partners[n_pairs], apart[n_pairs] = (
                        j,
                        min(reached[m] + near, distance[other] + lengths[edge] - near),
                    )
                    n_pairs += 1
        if is_weighted:
            meetings[:n_meetings].sort()
        for k in range(n_pairs):
            if apart[k] > reach:
                continue
            weight = 1.0
            if is_weighted:
                just_before = apart[k] - slack
                count = fronts[np.searchsorted(reached[:n], just_before)] - 2 * np.searchsorted(
                    meetings[:n_meetings], just_before
                )
                weight /= max(count, 1)
            _add(sums, r, half_width, apart[k], weight, left, right, i, partners[k])
        for m in range(n):
            distance[order[m]] = _FAR
    return sums


@lean
def _add(
    sums: Any, r: Any, half_width: float, apart: float, weight: float, left: Any, right: Any, i: int, j: int
) -> None:
    lag = np.searchsorted(r, apart - half_width)
    while lag < len(r) and (not half_width or r[lag] < apart + half_width):
        share = half_width**2 - (r[lag] - apart) ** 2 if half_width else 1.0
        for row in range(len(left)):
            sums[row, lag] += share * weight * left[row, i] * right[row, j]
        if not half_width:
            break
        lag += 1

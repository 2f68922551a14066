"""Compiled moves for a kernel with an edge, given which parent each point came from.

A parent must then stay within reach of all its offspring, so with the parents fixed the scale can hardly move. Its
possible places form a convex set about the centre of the smallest circle that holds them. Here it is described by its
direction from that centre, and by its share of the way to the set's boundary. Those can stay as the kernel changes.
"""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import careful, inlined
from ppmodels.distributions.cluster._kernel_loops import lookup, mass_of, rounded, spread, stretched, workspace
from ppmodels.distributions.cluster._offspring import Stretch


@careful
def has_edge(kernel: Any) -> bool:
    return kernel[1][-1] > 0.05 * kernel[1].max()


@careful
def draw_clusters(rng: Any, parents: Any, m: int, stretch: Stretch, kernel: Any, data: Any) -> tuple[Any, Any]:
    """The points in order of their parents, and where each parent's begin. Within a cluster the order is random."""
    n = len(data[1])
    work = workspace(data, n)
    sums = np.zeros(n)
    labels = np.zeros(n, np.int64)
    for k in range(m):
        count, _ = spread(parents[k, 0], parents[k, 1], int(parents[k, 2]), 1.0, stretch, kernel, data, work, 0)
        for i in work[1][:count]:
            sums[i] += work[0][i]
            if rng.random() * sums[i] <= work[0][i]:
                labels[i] = k
            work[0][i] = 0.0
    firsts = np.zeros(m + 1, np.int64)
    for label in labels:
        firsts[label + 1] += 1
    firsts = np.cumsum(firsts)
    filled = firsts.copy()
    places = np.empty((n, 2))
    for i in range(n):
        end = filled[labels[i]]
        slot = end - int(rng.random() * (end - firsts[labels[i]] + 1))
        for axis in range(2):
            places[end, axis] = places[slot, axis]
            places[slot, axis] = data[0][0][axis, i] + data[2][data[1][i], axis]
        filled[labels[i]] += 1
    return places, firsts


@inlined
def _offset(cluster: Any, i: int, stretch: Stretch) -> tuple[float, float]:
    """From the first of the cluster, in the isotropic frame."""
    return rounded(stretch, cluster[i, 0] - cluster[0, 0], cluster[i, 1] - cluster[0, 1])


@inlined
def _is_outside(x: float, y: float, circle: Any) -> bool:
    return (x - circle[0]) ** 2 + (y - circle[1]) ** 2 > circle[2] * (1 + 1e-10)


@careful
def _enclosing(cluster: Any, stretch: Stretch) -> tuple[float, float, float]:
    """The smallest circle's centre, as an ``_offset``, and its squared radius. Each point outside it joins its rim."""
    circle = 0.0, 0.0, 0.0
    for i in range(1, len(cluster)):
        x, y = _offset(cluster, i, stretch)
        if not _is_outside(x, y, circle):
            continue
        circle = x, y, 0.0
        for j in range(i):
            u, v = _offset(cluster, j, stretch)
            if not _is_outside(u, v, circle):
                continue
            circle = (x + u) / 2, (y + v) / 2, ((x - u) ** 2 + (y - v) ** 2) / 4
            for k in range(j):
                p, q = _offset(cluster, k, stretch)
                if _is_outside(p, q, circle):
                    one, other = (u - x) ** 2 + (v - y) ** 2, (p - x) ** 2 + (q - y) ** 2
                    cross = 2 * ((u - x) * (q - y) - (v - y) * (p - x))
                    dx, dy = ((q - y) * one - (v - y) * other) / cross, ((u - x) * other - (p - x) * one) / cross
                    circle = x + dx, y + dy, dx * dx + dy * dy
    return circle


@careful
def _room(cluster: Any, stretch: Stretch, reach: float, circle: Any, angle: float) -> float:
    """How far a parent can go from the centre in one direction."""
    room = np.inf
    cos, sin = math.cos(angle), math.sin(angle)
    for i in range(len(cluster)):
        x, y = _offset(cluster, i, stretch)
        x, y = x - circle[0], y - circle[1]
        along = x * cos + y * sin
        room = min(room, along + math.sqrt(max(along**2 + (reach * stretch.scale) ** 2 - x * x - y * y, 0.0)))
    return room


@inlined
def _polar(cluster: Any, stretch: Stretch, circle: Any, x: float, y: float) -> tuple[float, float]:
    u, v = rounded(stretch, x - cluster[0, 0], y - cluster[0, 1])
    return math.hypot(u - circle[0], v - circle[1]), math.atan2(v - circle[1], u - circle[0])


@inlined
def _place(cluster: Any, stretch: Stretch, circle: Any, distance: float, angle: float) -> tuple[float, float]:
    x, y = stretched(stretch, circle[0] + distance * math.cos(angle), circle[1] + distance * math.sin(angle))
    return cluster[0, 0] + x, cluster[0, 1] + y


@careful
def _log_density(cluster: Any, x: float, y: float, stretch: Stretch, kernel: Any) -> float:
    total = -2 * len(cluster) * math.log(stretch.scale)
    for i in range(len(cluster)):
        u, v = rounded(stretch, cluster[i, 0] - x, cluster[i, 1] - y)
        share = math.sqrt(u * u + v * v) / (kernel[0] * stretch.scale)
        if share > 1 - 1e-12:
            return -np.inf
        total += np.log(lookup(kernel[1], share * (len(kernel[1]) - 1)))
    return total


@careful
def scatter(rng: Any, parents: Any, clusters: Any, stretch: Stretch, mean: float, coef: Any, geometry: Any) -> None:
    """Propose for each parent a place anywhere within reach of its cluster."""
    places, firsts = clusters
    kernel = geometry[1]
    for k in range(len(firsts) - 1):
        cluster = places[firsts[k] : firsts[k + 1]]
        if not len(cluster):
            continue
        circle = _enclosing(cluster, stretch)
        old_angle = _polar(cluster, stretch, circle, parents[k, 0], parents[k, 1])[1]
        angle = 2 * math.pi * rng.random()
        room = _room(cluster, stretch, kernel[0], circle, angle)
        x, y = _place(cluster, stretch, circle, room * math.sqrt(rng.random()), angle)
        mass = mass_of(x, y, int(parents[k, 2]), stretch, coef, geometry)
        gain = 2 * np.log(room / _room(cluster, stretch, kernel[0], circle, old_angle)) - mean * (mass - parents[k, 3])
        gain += _log_density(cluster, x, y, stretch, kernel)
        if math.log(rng.random()) < gain - _log_density(cluster, parents[k, 0], parents[k, 1], stretch, kernel):
            parents[k, 0], parents[k, 1], parents[k, 3] = x, y, mass


@careful
def carry(parents: Any, clusters: Any, old: Stretch, new: Stretch, kernel: Any) -> float:
    """Move the parents to suit a new kernel. Returns the gain in their clusters' log density, with the Jacobian."""
    places, firsts = clusters
    gain = 0.0
    for k in range(len(firsts) - 1):
        cluster = places[firsts[k] : firsts[k + 1]]
        if not len(cluster):
            continue
        circle = _enclosing(cluster, old)
        new_circle = circle if (old.xx, old.xy) == (new.xx, new.xy) else _enclosing(cluster, new)
        if new_circle[2] >= (kernel[0] * new.scale) ** 2:
            return -np.inf
        distance, angle = _polar(cluster, old, circle, parents[k, 0], parents[k, 1])
        growth = _room(cluster, new, kernel[0], new_circle, angle) / _room(cluster, old, kernel[0], circle, angle)
        gain += 2 * np.log(growth) - _log_density(cluster, parents[k, 0], parents[k, 1], old, kernel)
        parents[k, 0], parents[k, 1] = _place(cluster, new, new_circle, growth * distance, angle)
        gain += _log_density(cluster, parents[k, 0], parents[k, 1], new, kernel)
    return gain

"""Compiled loops for Gibbs processes with conditional intensity ``activity * trend(u) * interaction**t(u)``.

A ``Rule`` says what ``t`` is. Points sit in singly linked lists, one for each cell of a grid with an empty rim.
"""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import careful, inlined
from ppmodels.distributions.gibbs._interaction import BY_AREA, BY_TYPE, COUNTED, SATURATED
from ppmodels.domains._geometry_loops import is_inside


@careful
def _grid(box: Any, reach: float, most: int) -> tuple[float, float, float, int, int]:
    """The corner, the inverse of the cells' side, and the number of cells to a row and in all."""
    width, height = box[1] - box[0], box[3] - box[2]
    side = max(reach, math.sqrt(width * height / most), max(width, height) / most) * (1 + 1e-9)
    row = int(width / side) + 3
    return box[0], box[2], 1 / side, row, row * (int(height / side) + 3)


@inlined
def _cell(grid: Any, x: float, y: float) -> int:
    return (int((y - grid[1]) * grid[2]) + 1) * grid[3] + int((x - grid[0]) * grid[2]) + 1


@inlined
def _neighbours(
    x: float, y: float, skip: int, reach: float, grid: Any, heads: Any, links: Any, points: Any, found: Any
) -> int:
    """How many points are within reach. Their indices go into ``found``."""
    count, centre = 0, _cell(grid, x, y)
    for row in range(-1, 2):
        for cell in range(centre + row * grid[3] - 1, centre + row * grid[3] + 2):
            j = heads[np.uint64(cell)]
            while j >= 0:
                own = np.uint64(j)
                found[np.uint64(count)] = j
                count += ((points[own, 0] - x) ** 2 + (points[own, 1] - y) ** 2 <= reach * reach) & (j != skip)
                j = links[own]
    return count


@careful
def covered_share(x: float, y: float, radius: float, points: Any, found: Any, count: int) -> float:
    """Exactly, by Green's theorem around the arcs that bound the uncovered part of the unit disc."""
    centres, area = np.zeros((count + 1, 2)), 0.0
    for k in range(count):
        centres[k + 1, 0], centres[k + 1, 1] = (points[found[k], 0] - x) / radius, (points[found[k], 1] - y) / radius
        if centres[k + 1, 0] ** 2 + centres[k + 1, 1] ** 2 < 1e-24:
            return 1.0
    starts, ends = np.empty(2 * count + 1), np.empty(2 * count + 1)
    for k in range(count + 1):
        # Angles count from the start of the circle's part inside the disc, which is all of it for the disc's own.
        cx, cy, hidden = centres[k, 0], centres[k, 1], 0
        span = 2 * math.acos(min(math.hypot(cx, cy) / 2, 1.0)) if k else 2 * math.pi
        origin = math.atan2(-cy, -cx) - span / 2
        for j in range(1, count + 1):
            dx, dy = centres[j, 0] - cx, centres[j, 1] - cy
            distance = math.hypot(dx, dy)
            if j == k or distance >= 2:
                continue
            if distance < 1e-12:
                span = span if k < j else 0.0  # a repeated point counts once
                continue
            half = math.acos(distance / 2)
            begin = (math.atan2(dy, dx) - half - origin) % (2 * math.pi)
            for start in (begin, begin - 2 * math.pi):
                if start < span and start + 2 * half > 0:
                    place = hidden
                    while place and starts[place - 1] > start:
                        starts[place], ends[place], place = starts[place - 1], ends[place - 1], place - 1
                    starts[place], ends[place], hidden = start, start + 2 * half, hidden + 1
        starts[hidden], ends[hidden], reached = span, span, 0.0
        for j in range(hidden + 1):
            if min(starts[j], span) > reached:
                a, b = origin + reached, origin + min(starts[j], span)
                swept = b - a + cx * (math.sin(b) - math.sin(a)) - cy * (math.cos(b) - math.cos(a))
                area += -swept / 2 if k else swept / 2
            reached = max(reached, ends[j])
    return min(max(1 - area / math.pi, 0.0), 1.0)


@careful
def _saturated(rule: Any, skip: int, grid: Any, heads: Any, links: Any, points: Any, found: Any, count: int) -> float:
    """What a new point adds to the sum of everyone's capped number of neighbours. ``found`` has two halves."""
    total = min(rule.saturation, count)
    spare = found[len(found) // 2 :]
    for k in range(count):
        x, y = points[found[k], 0], points[found[k], 1]
        others = _neighbours(x, y, skip, rule.search, grid, heads, links, points, spare) - 1
        total += min(max(rule.saturation - others, 0.0), 1.0)
    return total


@inlined
def _is_near(rule: Any, x: float, y: float, code: int, points: Any, codes: Any, j: int) -> bool:
    radius = rule.radii[code, codes[j]]
    return radius > 0 and (points[j, 0] - x) ** 2 + (points[j, 1] - y) ** 2 <= radius * radius


@careful
def local_statistics(at: Any, at_codes: Any, points: Any, codes: Any, box: Any, rule: Any, mode: int) -> Any:
    """``t`` by place and neighbours' type, given all the points (mode 0), the others (1), or the earlier ones (2)."""
    grid = _grid(box, rule.search, 4 * len(points) + 16)
    heads = np.full(grid[4], -1)
    links = np.empty(len(points), np.int64)
    found = np.empty(2 * len(points) + 2, np.int64)
    values = np.zeros((len(at), len(rule.radii)))
    added = 0
    for i in range(len(at)):
        while added < (i if mode == 2 else len(points)):
            cell = _cell(grid, points[added, 0], points[added, 1])
            links[added], heads[cell], added = heads[cell], added, added + 1
        x, y = at[i, 0], at[i, 1]
        skip = i if mode else -1
        count = _neighbours(x, y, skip, rule.search, grid, heads, links, points, found)
        if rule.kind == COUNTED or not count:
            values[i, 0] = count
        elif rule.kind == BY_AREA:
            values[i, 0] = covered_share(x, y, rule.search / 2, points, found, count)
        elif rule.kind == SATURATED:
            values[i, 0] = _saturated(rule, skip, grid, heads, links, points, found, count)
        else:
            for j in found[:count]:
                values[i, codes[j]] += _is_near(rule, x, y, at_codes[i], points, codes, j)
    return values


@inlined
def _unlink(i: int, cell: int, heads: Any, links: Any) -> None:
    if heads[cell] == i:
        heads[cell] = links[i]
    else:
        j = heads[cell]
        while links[j] != i:
            j = links[j]
        links[j] = links[i]


@careful
def metropolis(
    rng: Any,
    steps: int,
    points: Any,
    codes: Any,
    n: int,
    box: Any,
    edges: Any,
    rule: Any,
    strengths: Any,
    shares: Any,
    table: Any,
) -> tuple[int, int]:
    """Births, deaths and moves on the first ``n`` rows of ``points``. Returns ``n`` and the steps left, if it filled.

    ``table`` is the inner edges of a grid and the activity of all types on each cell. ``shares`` are the types' shares
    of it, summed up. With no ``edges`` the window is the box.
    """
    reach = rule.search
    interaction = strengths[0, 0]
    x_edges, y_edges, activities = table
    width, height, flat = box[1] - box[0], box[3] - box[2], activities.size == 1
    grid, powers = _grid(box, reach, 4 * len(points) + 16), interaction ** np.arange(64.0)
    heads, links, found = np.full(grid[4], -1), np.empty(len(points), np.int64), np.empty(2 * len(points) + 2, np.int64)
    for i in range(n):
        cell = _cell(grid, points[i, 0], points[i, 1])
        links[i], heads[cell] = heads[cell], i
    for step in range(steps):
        if n == len(points):
            return n, steps - step
        kind, old = rng.random(), int(rng.random() * n)
        born, dies = kind < 0.4, kind > 0.6
        if not born and n == 0:
            continue
        if born:
            x, y, old = box[0] + width * rng.random(), box[2] + height * rng.random(), -1
        elif dies:
            x, y = points[old, 0], points[old, 1]
        else:
            x, y = points[old, 0] + reach * (rng.random() - 0.5), points[old, 1] + reach * (rng.random() - 0.5)
        if not dies and not (box[0] <= x <= box[1] and box[2] <= y <= box[3]):
            continue
        if not dies and len(edges) and not is_inside(edges, 0, len(edges), x, y):
            continue
        code = 0
        if rule.kind == BY_TYPE:
            code = np.searchsorted(shares[:-1], rng.random(), "right") if born else codes[old]
        # The conditional intensities at the new place and the old. A birth or a death has its proposal's instead.
        gained, lost = n / (width * height), (n + 1) / (width * height)
        for is_new in (True, False):
            if (is_new and dies) or (not is_new and born):
                continue
            u, v = (x, y) if is_new else (points[old, 0], points[old, 1])
            count = _neighbours(u, v, old, reach, grid, heads, links, points, found)
            if rule.kind == COUNTED or not count:
                rate = powers[count] if count < 64 else interaction**count
            elif rule.kind == BY_AREA:
                rate = interaction ** covered_share(u, v, reach / 2, points, found, count)
            elif rule.kind == SATURATED:
                rate = interaction ** _saturated(rule, old, grid, heads, links, points, found, count)
            else:
                rate = 1.0
                for k in range(count):
                    if _is_near(rule, u, v, code, points, codes, found[k]):
                        rate *= strengths[code, codes[found[k]]]
            rate *= activities[0, 0] if flat else activities[np.searchsorted(x_edges, u), np.searchsorted(y_edges, v)]
            gained, lost = (rate, lost) if is_new else (gained, rate)
        if rng.random() * lost >= gained:
            continue
        if born:
            old, n = n, n + 1
        else:
            _unlink(old, _cell(grid, points[old, 0], points[old, 1]), heads, links)
        if dies:
            n -= 1
            if old == n:
                continue
            x, y, code = points[n, 0], points[n, 1], codes[n]
            _unlink(n, _cell(grid, x, y), heads, links)
        cell = _cell(grid, x, y)
        points[old, 0], points[old, 1], links[old], heads[cell] = x, y, heads[cell], old
        codes[old] = code
    return n, 0


@careful
def sandwich(lives: Any, since: float, box: Any, reach: float, interaction: float) -> Any:
    """Run the largest and the smallest process that the dominating one allows, from a time in the past.

    A row of ``lives`` is x, y, birth, death and a uniform mark, in order of birth. Returns for each row 0 if it was
    in neither process, 1 if in the upper alone, and 2 if in both.
    """
    grid = _grid(box, reach, len(lives) + 16)
    heads, links, level = np.full(grid[4], -1), np.empty(len(lives), np.int64), np.zeros(len(lives), np.int64)
    for i in range(len(lives)):
        x, y, now, centre = lives[i, 0], lives[i, 1], lives[i, 2], _cell(grid, lives[i, 0], lives[i, 1])
        level[i], upper, lower = 1, 0, 0
        if now >= since:
            for row in range(-1, 2):
                for cell in range(centre + row * grid[3] - 1, centre + row * grid[3] + 2):
                    j = heads[cell]
                    while j >= 0:
                        if lives[j, 3] < now:
                            _unlink(j, cell, heads, links)
                        elif (lives[j, 0] - x) ** 2 + (lives[j, 1] - y) ** 2 <= reach * reach:
                            upper, lower = upper + 1, lower + (level[j] == 2)
                        j = links[j]
            # Repulsion reverses the order, so each process asks the other whether to admit the point.
            level[i] = int(lives[i, 4] < interaction**lower) + int(lives[i, 4] < interaction**upper)
        if level[i]:
            links[i], heads[centre] = heads[centre], i
    return level

"""A tree over the sources, in which a few of them can stand for many.

Runs of 16, 32, 64, ... consecutive sources are each halved in space, again and again, down to blocks of 16. Every
larger cell has a block too: at most 16 of its sources, with new weights, that have the same moments up to the second in
time, place and size (Carathéodory's theorem). So a kernel that is nearly quadratic over a cell needs only that block.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ppmodels._core.compiled import compiled, inlined, lean
from ppmodels.distributions.triggering._arithmetic import exp, log

BLOCK = 16
# The columns of ``Tree.cells``: the box, the total weight, and the mean and the standard deviation of the sizes.
_EARLIEST, _LATEST, _WEST, _EAST, _SOUTH, _NORTH, _STRENGTH, _SIZE, _SPREAD = range(9)
CELL_COLUMNS = 9
_NEGLIGIBLE_PIVOT = 1e-9
# A block's error is taken as this, times the cube of how much the log of the kernel varies over its cell.
_ERROR_FACTOR = 0.004
# A cell is left out if it holds less than this share of the tolerance.
_DROPPED = 2e-4
# A run is halved in time while the log of the kernel varies more than this over its lags; or, where cells are soon
# dropped, more than the second.
_MOST_VARIATION = 1.2
_MOST_VARIATION_IF_LIGHT = 8.0


class Tree(NamedTuple):
    """The cells of run ``k`` at a level are a heap from ``firsts[level] + k * 2**(level + 1) + 1``.

    The moments are taken under weights ``exp(slope * size)``.
    """

    members: Any
    weights: Any
    cells: Any
    firsts: Any
    slope: float


@inlined
def _root(tree: Any, level: int, run: int) -> int:
    return tree.firsts[level] + (run << (level + 1))


@compiled
def build_runs(sources: Any, tree: Any, level: int, begin: int, end: int) -> None:
    """Fill in the cells of some runs. ``sources`` has rows ``(t, x, y, size)``."""
    length = BLOCK << level
    table = np.empty((BLOCK, 2 * BLOCK))
    for run in range(begin, end):
        base = _root(tree, level, run)
        order = np.minimum(np.arange(run * length, (run + 1) * length), len(sources) - 1)
        for cell in range(1, 1 << level):
            depth = int(math.log2(cell + 0.5))
            size = length >> depth
            _halve(sources, order[(cell - (1 << depth)) * size :][:size])
        for leaf in range(1 << level):
            _fill_leaf(sources, tree, base + (1 << level) + leaf, order[leaf * BLOCK :])
        for cell in range((1 << level) - 1, 0, -1):
            _join_cells(tree, base + cell, base + 2 * cell)
            _recombine(sources, tree, base + cell, base + 2 * cell, table)


@lean
def _halve(sources: Any, order: Any) -> None:
    """Put the lower half along the longer side first, by Hoare's selection."""
    west = east = sources[order[0], 1]
    south = north = sources[order[0], 2]
    for j in order:
        west = min(west, sources[j, 1])
        east = max(east, sources[j, 1])
        south = min(south, sources[j, 2])
        north = max(north, sources[j, 2])
    axis = 1 if east - west >= north - south else 2
    middle = len(order) // 2
    low = 0
    high = len(order) - 1
    while low < high:
        pivot = sources[order[(low + high) // 2], axis]
        i = low
        j = high
        while i <= j:
            while sources[order[i], axis] < pivot:
                i += 1
            while sources[order[j], axis] > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                i += 1
                j -= 1
        if j < middle:
            low = i
        if middle < i:
            high = j


@compiled
def _fill_leaf(sources: Any, tree: Any, block: int, order: Any) -> None:
    cell = tree.cells[block]
    cell[:] = 0
    for axis in range(3):
        cell[2 * axis] = cell[2 * axis + 1] = sources[order[0], axis]
    for k in range(BLOCK):
        row = sources[order[k]]
        tree.members[block, k] = order[k]
        tree.weights[block, k] = 1
        for axis in range(3):
            cell[2 * axis] = min(cell[2 * axis], row[axis])
            cell[2 * axis + 1] = max(cell[2 * axis + 1], row[axis])
        strength = exp(tree.slope * row[3])
        cell[_STRENGTH] += strength
        cell[_SIZE] += strength * row[3]
        cell[_SPREAD] += strength * row[3] ** 2
    cell[_SIZE] /= cell[_STRENGTH]
    cell[_SPREAD] = math.sqrt(max(cell[_SPREAD] / cell[_STRENGTH] - cell[_SIZE] ** 2, 0.0))


@lean
def _join_cells(tree: Any, block: int, child: int) -> None:
    cell = tree.cells[block]
    one = tree.cells[child]
    other = tree.cells[child + 1]
    for axis in range(3):
        cell[2 * axis] = min(one[2 * axis], other[2 * axis])
        cell[2 * axis + 1] = max(one[2 * axis + 1], other[2 * axis + 1])
    cell[_STRENGTH] = one[_STRENGTH] + other[_STRENGTH]
    share = one[_STRENGTH] / cell[_STRENGTH]
    cell[_SIZE] = share * one[_SIZE] + (1 - share) * other[_SIZE]
    within = share * one[_SPREAD] ** 2 + (1 - share) * other[_SPREAD] ** 2
    cell[_SPREAD] = math.sqrt(within + share * (1 - share) * (one[_SIZE] - other[_SIZE]) ** 2)


@inlined
def _scaled(value: float, cell: Any, axis: int) -> float:
    width = cell[2 * axis + 1] - cell[2 * axis]
    return 2 * (value - cell[2 * axis]) / width - 1 if width > 0 else 0.0


@compiled
def _recombine(sources: Any, tree: Any, block: int, child: int, table: Any) -> None:
    """A block from those of two children. As in the simplex method, each step empties one source into the others."""
    cell = tree.cells[block]
    members = tree.members[child : child + 2].reshape(-1)
    masses = np.empty(2 * BLOCK)
    for k in range(2 * BLOCK):
        row = sources[members[k]]
        masses[k] = tree.weights[child + k // BLOCK, k % BLOCK] * exp(tree.slope * row[3])
        t = _scaled(row[0], cell, 0)
        x = _scaled(row[1], cell, 1)
        y = _scaled(row[2], cell, 2)
        m = row[3] - cell[_SIZE]
        for moment, value in enumerate((1.0, t, x, y, t * t, x * x, y * y, t * x, t * y, x * y, t * t * t)):
            table[moment, k] = value
        last = (
            (m, m * m, m * t, m * x, m * y) if cell[_SPREAD] > 1e-6 else (x**3, y**3, x * x * y, x * y * y, t * t * x)
        )
        for moment in range(5):
            table[11 + moment, k] = last[moment]
    basis = _first_basis(table, masses)
    for k in range(2 * BLOCK):
        if masses[k] > 0 and not _holds(basis, k):
            _empty(table, masses, basis, k)
    for row in range(BLOCK):
        k = max(basis[row], 0)
        tree.members[block, row] = members[k]
        tree.weights[block, row] = masses[k] * exp(-tree.slope * sources[members[k], 3]) if basis[row] >= 0 else 0.0


@inlined
def _holds(basis: Any, column: int) -> bool:
    found = False
    for row in range(BLOCK):
        found |= basis[row] == column
    return found


@compiled
def _first_basis(table: Any, masses: Any) -> Any:
    """For each moment the column of a heavy source, or -1 if it follows from the moments before it."""
    basis = np.full(BLOCK, -1)
    for row in range(BLOCK):
        best = 0.0
        for k in range(2 * BLOCK):
            if abs(table[row, k]) > _NEGLIGIBLE_PIVOT and table[row, k] ** 2 * masses[k] > best:
                best = table[row, k] ** 2 * masses[k]
                basis[row] = k
        if basis[row] >= 0:
            _pivot(table, row, basis[row])
    return basis


@lean
def _pivot(table: Any, row: int, column: int) -> None:
    scale = 1 / table[row, column]
    for k in range(2 * BLOCK):
        table[row, k] *= scale
    for other in range(BLOCK):
        factor = table[other, column] if other != row else 0.0
        for k in range(2 * BLOCK):
            table[other, k] -= factor * table[row, k]


@lean
def _empty(table: Any, masses: Any, basis: Any, column: int) -> None:
    """Move a source's mass to the basis. If one of those runs out first, this source takes its place."""
    moved = masses[column]
    leaving = -1
    for row in range(BLOCK):
        slope = table[row, column]
        if basis[row] >= 0 and slope < -_NEGLIGIBLE_PIVOT and masses[basis[row]] < -slope * moved:
            moved = -masses[basis[row]] / slope
            leaving = row
    for row in range(BLOCK):
        if basis[row] >= 0:
            masses[basis[row]] = max(masses[basis[row]] + moved * table[row, column], 0.0)
    masses[column] -= moved
    if leaving >= 0:
        masses[basis[leaving]] = 0
        basis[leaving] = column
        _pivot(table, leaving, column)


@inlined
def _log_in_time(shape: Any, inverse_c: float, lag: float) -> float:
    return -shape.decay * lag - (shape.p * log(1 + lag * inverse_c) if shape.p > 0 else 0.0)


@lean
def _judged(tree: Any, block: int, query: Any, shape: Any, inverse_c: float) -> tuple[float, float, float, float]:
    """The most that a cell adds, its least, and how much the kernel's log varies over it: in time, and in all."""
    cell = tree.cells[block]
    high = _log_in_time(shape, inverse_c, query[0] - cell[_LATEST])
    in_time = high - _log_in_time(shape, inverse_c, query[0] - cell[_EARLIEST])
    nearest = max(cell[_WEST] - query[1], query[1] - cell[_EAST], 0.0) ** 2
    nearest += max(cell[_SOUTH] - query[2], query[2] - cell[_NORTH], 0.0) ** 2
    furthest = max(cell[_EAST] - query[1], query[1] - cell[_WEST]) ** 2
    furthest += max(cell[_NORTH] - query[2], query[2] - cell[_SOUTH]) ** 2
    slope = shape.slope - tree.slope
    high += slope * cell[_SIZE]
    if shape.q > 0:
        inverse_d = exp(-shape.log_d - shape.gamma * cell[_SIZE])
        top = -shape.q * log(1 + nearest * inverse_d)
        in_space = top + shape.q * log(1 + furthest * inverse_d)
        slope += shape.q * shape.gamma * nearest * inverse_d / (1 + nearest * inverse_d)
    else:
        top = -shape.xx * nearest
        in_space = top + shape.yy * furthest
    most = cell[_STRENGTH] * exp(high + top)
    return most, most * exp(-in_time - in_space), in_time, in_time + in_space + 3 * abs(slope) * cell[_SPREAD]


@lean
def _block_value(sources: Any, tree: Any, block: int, query: Any, shape: Any, inverse_c: float) -> float:
    total = 0.0
    for k in range(BLOCK):
        j = tree.members[block, k]
        if query[3] <= j < query[4]:
            square = (query[1] - sources[j, 1]) ** 2 + (query[2] - sources[j, 2]) ** 2
            logs = shape.slope * sources[j, 3] + _log_in_time(shape, inverse_c, query[0] - sources[j, 0])
            if shape.q > 0:
                logs -= shape.q * log(1 + square * exp(-shape.log_d - shape.gamma * sources[j, 3]))
            total += tree.weights[block, k] * exp(logs - shape.xx * square)
    return total


@inlined
def _push(stack: Any, depth: int, level: int, run: int, cell: int) -> int:
    stack[depth, 0] = level
    stack[depth, 1] = run
    stack[depth, 2] = cell
    return depth + 1


@lean
def _push_runs(stack: Any, first: int, stop: int, n_levels: int) -> int:
    """The fewest whole runs that make up the blocks from ``first`` to ``stop``, with the latest on top."""
    depth = 0
    while first < stop:
        level = 0
        while level + 1 < n_levels and first % (2 << level) == 0 and first + (2 << level) <= stop:
            level += 1
        depth = _push(stack, depth, level, first >> level, 1)
        first += 1 << level
    return depth


@compiled
def choose_blocks(sources: Any, tree: Any, queries: Any, shape: Any, tolerance: float) -> tuple[Any, Any]:
    """For each query, a run of blocks that stand for all its sources, and where each such run starts.

    A query is a row ``(t, x, y, first, stop)``, and its sources are those from ``first`` up to ``stop``. Each block's
    estimated error is under the tolerance times the sum so far, which starts at the shape's floor.
    """
    chosen = np.empty(64 * len(queries) + 64, np.int32)
    starts = np.zeros(len(queries) + 1, np.int64)
    stack = np.empty((256, 3), np.int64)
    for i in range(len(queries)):
        most = int(queries[i, 4] - queries[i, 3]) // BLOCK + 4
        if len(chosen) < starts[i] + most:
            chosen = np.concatenate((chosen, np.empty(len(chosen) + most, np.int32)))
        starts[i + 1] = starts[i] + _choose(sources, tree, queries[i], shape, tolerance, stack, chosen[starts[i] :])
    return chosen[: starts[-1]].copy(), starts


@lean
def _choose(sources: Any, tree: Any, query: Any, shape: Any, tolerance: float, stack: Any, chosen: Any) -> int:
    """For one query, from the latest sources and the nearest cells outward. Returns how many blocks it chose."""
    inverse_c = math.exp(-shape.log_c)
    most_variation = _MOST_VARIATION if shape.q > 0 else _MOST_VARIATION_IF_LIGHT
    first = int(query[3])
    stop = int(query[4])
    if first == stop:
        return 0
    count = 0
    if stop % BLOCK:  # the blocks that the range cuts through
        chosen[count] = _root(tree, 0, stop // BLOCK) + 1
        count += 1
    if first % BLOCK and first // BLOCK < stop // BLOCK:
        chosen[count] = _root(tree, 0, first // BLOCK) + 1
        count += 1
    total = shape.floor
    for k in range(count):
        total += _block_value(sources, tree, chosen[k], query, shape, inverse_c)
    depth = _push_runs(stack, -(-first // BLOCK), stop // BLOCK, len(tree.firsts))
    while depth:
        depth -= 1
        level, run, cell = stack[depth, 0], stack[depth, 1], stack[depth, 2]
        block = _root(tree, level, run) + cell
        most, least, in_time, variation = _judged(tree, block, query, shape, inverse_c)
        if most < _DROPPED * tolerance * total:
            continue
        is_leaf = cell >= 1 << level
        if is_leaf or most * min(1.0, _ERROR_FACTOR * variation**3) < tolerance * total:
            may_be_empty = is_leaf and least < _DROPPED * tolerance * total
            value = least
            if may_be_empty or (most > 0.05 * total and most > 2 * least):
                value = _block_value(sources, tree, block, query, shape, inverse_c)
            if not may_be_empty or value >= _DROPPED * tolerance * total:
                chosen[count] = block
                count += 1
                total += value
        elif cell == 1 and in_time > most_variation:
            depth = _push(stack, depth, level - 1, 2 * run, 1)
            depth = _push(stack, depth, level - 1, 2 * run + 1, 1)
        else:
            child = tree.cells[block + cell]
            is_near = child[_WEST] <= query[1] <= child[_EAST] and child[_SOUTH] <= query[2] <= child[_NORTH]
            depth = _push(stack, depth, level, run, 2 * cell + is_near)
            depth = _push(stack, depth, level, run, 2 * cell + 1 - is_near)
    return count

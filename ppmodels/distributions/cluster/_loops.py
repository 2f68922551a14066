"""Compiled updates of a cluster process's parents and parameters.

With M parents on padded windows of area D, the log density is, up to a constant,

    M log(parent_rate) - parent_rate D + sum over points of log(mean_offspring trend S) - mean_offspring A

where S is the sum of the parents' kernels at a point, and A the sum of their masses in the window. The padding is the
kernel's reach, so it follows the scale. ``theta`` holds the logs of the three parameters, then the coefficients.
A row of ``parents`` is x, y, the record and the mass.
"""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import careful, cell_list, is_inside, runs_near, seen_from

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


@careful
def _lookup(table: Any, position: float) -> float:
    k = min(int(position), len(table) - 2)
    return table[k] + (position - k) * (table[k + 1] - table[k])


@careful
def _mass_in_polygon(
    x: float, y: float, scale: float, edges: Any, first: int, stop: int, reach: float, tails: Any
) -> float:
    """Each edge within reach takes away, or gives back, the kernel's mass in the shadow that it casts."""
    mass = 1.0 if is_inside(edges, first, stop, x, y) else 0.0
    for k in range(first, stop):
        height, start, end = seen_from(edges[k], x, y)
        near = abs(height) / scale
        if 1e-12 < near < reach:
            # Along the edge, position = near * sinh(t) makes the integrand smooth however near it is.
            limit = math.acosh(reach / near)
            low, high = max(math.asinh(start / abs(height)), -limit), min(math.asinh(end / abs(height)), limit)
            for a, b in ((low, min(high, 0.0)), (max(low, 0.0), high)):
                for m in range(len(_NODES) if a < b else 0):
                    stretch = math.cosh(a + (b - a) * (_NODES[m] + 1) / 2)
                    shadow = _lookup(tails, near * stretch / reach * (len(tails) - 1)) / stretch
                    mass -= math.copysign((b - a) * _WEIGHTS[m] * shadow / (4 * math.pi), height)
    return max(mass, 0.0)


@careful
def _mean_trend(x: float, y: float, scale: float, coef: Any, stencil: Any, box: Any, table: Any, record: int) -> float:
    """The mean of the trend over a parent's offspring in the window."""
    all_x_edges, all_y_edges, values, inside, rows = table
    x_edges = all_x_edges[rows[record, 0] : rows[record, 1]]
    y_edges = all_y_edges[rows[record, 2] : rows[record, 3]]
    total = weights = 0.0
    for k in range(len(stencil)):
        u, v = x + scale * stencil[k, 0], y + scale * stencil[k, 1]
        cell = rows[record, 4] + np.searchsorted(x_edges, u) * (len(y_edges) + 1) + np.searchsorted(y_edges, v)
        log = 0.0
        for m in range(len(coef)):
            log += coef[m] * values[cell, m]
        weight = 1e-3 + inside[cell] * (box[0] <= u <= box[1] and box[2] <= v <= box[3])
        total, weights = total + weight * math.exp(log), weights + weight
    return total / weights


@careful
def _mass(x: float, y: float, record: int, scale: float, coef: Any, geometry: Any) -> float:
    (boxes, edges, first, closed_form), (reach, _, tails, stencil), table = geometry
    if closed_form:
        width = math.sqrt(2) * scale
        across = math.erf((boxes[record, 1] - x) / width) - math.erf((boxes[record, 0] - x) / width)
        mass = across * (math.erf((boxes[record, 3] - y) / width) - math.erf((boxes[record, 2] - y) / width)) / 4
    else:
        mass = _mass_in_polygon(x, y, scale, edges, first[record], first[record + 1], reach, tails)
    return (
        mass * _mean_trend(x, y, scale, coef, stencil, boxes[record], table, record) if len(coef) and mass > 0 else mass
    )


@careful
def total_mass(parents: Any, scale: float, coef: Any, geometry: Any) -> float:
    total = 0.0
    for k in range(len(parents)):
        total += _mass(parents[k, 0], parents[k, 1], 0, scale, coef, geometry)
    return total


@careful
def _spread(
    x: float, y: float, record: int, sign: float, scale: float, kernel: Any, data: Any, work: Any, count: int
) -> tuple[int, int]:
    """Add a parent's kernel to the changes at the points. Returns how many are touched, and how many are close."""
    reach, densities = kernel[0] * scale, kernel[1]
    (points, _, first, counts, sizes), records, origins, close = data
    changes, touched, runs = work
    x, y, near = x - origins[record, 0], y - origins[record, 1], 0
    for run in range(runs_near(x, y, 0.0, reach, first, counts, sizes, runs)):
        for i in range(runs[run, 0], runs[run, 1]):
            square = (points[0, i] - x) ** 2 + (points[1, i] - y) ** 2
            if square <= reach * reach and records[i] == record:
                if changes[i] == 0 and count < len(touched):
                    touched[count], count = i, count + 1
                changes[i] += sign * _lookup(densities, math.sqrt(square) / reach * (len(densities) - 1))
                near += square <= (close * scale) ** 2
    return count, near


def kernel_sums(at: np.ndarray, parents: np.ndarray, scale: float, kernel: Any) -> np.ndarray:
    """The sum of the parents' densities at some places."""
    if not len(at):
        return np.zeros(0)
    data = point_index([at], kernel[0] * scale, 1.0)
    sums = np.empty(len(at))
    sums[data[0][1]] = _all_sums(np.pad(parents, ((0, 0), (0, 2))), len(parents), scale, kernel, data)
    return sums / scale**2


def point_index(patterns: list[np.ndarray], reach: float, close: float) -> tuple[Any, ...]:
    """One cell list over records laid side by side, each point's record, the records' origins, and ``close``."""
    lows = np.array([points.min(axis=0) if len(points) else np.zeros(2) for points in patterns])
    sides = np.array([np.ptp(points, axis=0) if len(points) else np.zeros(2) for points in patterns]) + reach / 10
    origins = lows - np.column_stack([np.cumsum(sides[:, 0]) - sides[:, 0], np.zeros(len(sides))])
    joined = np.concatenate([points - origin for points, origin in zip(patterns, origins, strict=True)])
    cells = cell_list(np.array(joined, order="C"), np.array([[0, sides[:, 0].sum()], [0, sides[:, 1].max()]]), reach)
    return cells, np.repeat(np.arange(len(patterns)), [len(points) for points in patterns])[cells[1]], origins, close


@careful
def _all_sums(parents: Any, m: int, scale: float, kernel: Any, data: Any) -> Any:
    work = np.zeros(len(data[1])), np.empty(0, np.int64), np.empty((data[0][3][1] + 1, 2), np.int64)
    for k in range(m):
        _spread(parents[k, 0], parents[k, 1], int(parents[k, 2]), 1.0, scale, kernel, data, work, 0)
    return work[0]


@careful
def _log_prior(priors: Any, k: int, value: float) -> float:
    """From a table whose rows start with their range. A fixed parameter is never asked for."""
    position = (value - priors[k, 0]) / (priors[k, 1] - priors[k, 0]) * (priors.shape[1] - 3)
    return _lookup(priors[k, 2:], position) if 0 <= position <= priors.shape[1] - 3 else -np.inf


@careful
def _areas(boxes: Any, margin: float) -> Any:
    return np.cumsum((boxes[:, 1] - boxes[:, 0] + 2 * margin) * (boxes[:, 3] - boxes[:, 2] + 2 * margin))


@careful
def _uniform(rng: Any, boxes: Any, areas: Any, margin: float) -> tuple[float, float, int]:
    record = min(np.searchsorted(areas, rng.random() * areas[-1]), len(areas) - 1)
    x = boxes[record, 0] - margin + rng.random() * (boxes[record, 1] - boxes[record, 0] + 2 * margin)
    return x, boxes[record, 2] - margin + rng.random() * (boxes[record, 3] - boxes[record, 2] + 2 * margin), record


@careful
def _within(boxes: Any, record: int, margin: float, x: float, y: float) -> bool:
    return max(boxes[record, 0] - x, x - boxes[record, 1], boxes[record, 2] - y, y - boxes[record, 3]) <= margin


@careful
def _with_room(parents: Any, needed: int) -> Any:
    if needed <= len(parents):
        return parents
    larger = np.empty((2 * needed, 4))
    for k in range(len(parents)):
        for column in range(4):
            larger[k, column] = parents[k, column]
    return larger


@careful
def update_parents(
    rng: Any, steps: int, parents: Any, m: int, theta: Any, free: Any, priors: Any, geometry: Any, data: Any
) -> tuple[Any, int]:
    """Births, deaths and moves.

    A birth or a death also rescales the parent rate with the number of parents, and the mean offspring so that the
    expected count stays put. That is the ridge along which the two trade off. Half of all births are proposed close
    to a data point, where they are most often wanted.
    """
    boxes, kernel, scale, coef = geometry[0][0], geometry[1], math.exp(theta[2]), theta[3:]
    points, records, origins, n = data[0][0], data[1], data[2], len(data[1])
    margin, close, parents = kernel[0] * scale, data[3] * scale, _with_room(parents, m + steps)
    areas, sums, total = _areas(boxes, margin), _all_sums(parents, m, scale, kernel, data), parents[:m, 3].sum()
    work = np.zeros(n), np.empty(2 * n, np.int64), np.empty((data[0][3][1] + 1, 2), np.int64)
    changes, touched, targeted = work[0], work[1], 0.5 if n else 0.0
    for _ in range(steps):
        kind, old, count, near = rng.random(), int(rng.random() * m), 0, 0
        born, dies = kind < 0.3, kind > 0.7
        if not born and m == 0:
            continue
        if not born:
            x, y, record = parents[old, 0], parents[old, 1], int(parents[old, 2])
        elif rng.random() < targeted:
            i, radius, angle = int(rng.random() * n), close * math.sqrt(rng.random()), 2 * math.pi * rng.random()
            record = records[i]
            x = points[0, i] + origins[record, 0] + radius * math.cos(angle)
            y = points[1, i] + origins[record, 1] + radius * math.sin(angle)
        else:
            x, y, record = _uniform(rng, boxes, areas, margin)
        if not born and not dies:
            stride = close * 3 ** (-2 * rng.random())
            x, y = x + stride * rng.standard_normal(), y + stride * rng.standard_normal()
            if not _within(boxes, record, margin, x, y):
                continue
        mass, new_total = 0.0, total
        if not born:
            count, near = _spread(parents[old, 0], parents[old, 1], record, -1.0, scale, kernel, data, work, count)
            new_total = max(new_total - parents[old, 3], 0.0)
        if not dies:
            count, near = _spread(x, y, record, 1.0, scale, kernel, data, work, count)
            mass = _mass(x, y, record, scale, coef, geometry)
            new_total += mass
        new_m = m + born - dies
        log_rate = theta[0] + free[0] * math.log((new_m + 1) / (m + 1))
        log_mean = theta[1] + free[1] * math.log((total + 0.5) / (new_total + 0.5))
        gain = new_m * log_rate - m * theta[0] - (math.exp(log_rate) - math.exp(theta[0])) * areas[-1]
        gain += n * (log_mean - theta[1]) - math.exp(log_mean) * new_total + math.exp(theta[1]) * total
        for k, value in ((0, log_rate), (1, log_mean)):
            if free[k]:
                gain += _log_prior(priors, k, value) - _log_prior(priors, k, theta[k])
        if born or dies:
            proposal = (1 - targeted) / areas[-1] + targeted * near / (max(n, 1) * math.pi * close**2)
            gain += (m - new_m) * math.log(max(m, new_m) * proposal)
        product = 1.0
        for k in range(count):
            ratio = 1 + changes[touched[k]] / sums[touched[k]]
            product *= ratio if ratio > 1e-9 else 0.0  # what is left is rounding error: the point has no parent
            if product > 0 and not 1e-100 < product < 1e100:
                gain, product = gain + math.log(product), 1.0
        accepted = product > 0 and math.log(rng.random()) < gain + math.log(product)
        for k in range(count):
            sums[touched[k]] += accepted * changes[touched[k]]
            changes[touched[k]] = 0.0
        if accepted:
            if dies:
                x, y, record, mass = parents[m - 1, 0], parents[m - 1, 1], int(parents[m - 1, 2]), parents[m - 1, 3]
            slot = m if born else old
            parents[slot, 0], parents[slot, 1], parents[slot, 2], parents[slot, 3] = x, y, record, mass
            m, total, theta[0], theta[1] = new_m, new_total, log_rate, log_mean
    return parents, m


@careful
def log_likelihood(parents: Any, m: int, theta: Any, geometry: Any, data: Any, totals: Any) -> float:
    """Of the points given the parents, whose masses it brings up to date. ``totals`` sums the covariates."""
    scale, value = math.exp(theta[2]), 0.0
    for k in range(m):
        parents[k, 3] = _mass(parents[k, 0], parents[k, 1], int(parents[k, 2]), scale, theta[3:], geometry)
        value -= math.exp(theta[1]) * parents[k, 3]
    for density in _all_sums(parents, m, scale, geometry[1], data):
        value += np.log(density) + theta[1] - 2 * theta[2]
    for k in range(len(totals)):
        value += theta[3 + k] * totals[k]
    return value


@careful
def update_parameters(
    rng: Any,
    parents: Any,
    m: int,
    theta: Any,
    free: Any,
    strides: Any,
    priors: Any,
    geometry: Any,
    data: Any,
    totals: Any,
    accepted: Any,
) -> tuple[Any, int, float]:
    """A random walk on each parameter, and along the ridge with many parents at once.

    Returns the parents, their number and the log-likelihood.
    """
    boxes, reach = geometry[0][0], geometry[1][0]
    area = _areas(boxes, reach * math.exp(theta[2]))[-1]
    for k, count, exposure in ((0, m, area), (1, len(data[1]), parents[:m, 3].sum())):
        for _ in range(3 if free[k] else 0):
            value = theta[k] + 2 * rng.standard_normal() / math.sqrt(count + 1) * 3 ** (-2 * rng.random() ** 4)
            gain = count * (value - theta[k]) - exposure * (math.exp(value) - math.exp(theta[k]))
            if math.log(rng.random()) < gain + _log_prior(priors, k, value) - _log_prior(priors, k, theta[k]):
                theta[k] = value
    current = log_likelihood(parents, m, theta, geometry, data, totals)
    for k in range(len(theta)):
        trial, gain = theta.copy(), 0.0
        trial[k] += strides[k] * rng.standard_normal()
        if k == 0 and free[1]:
            trial[1] -= trial[0] - theta[0]
        if k == 1 or not free[k]:
            continue
        for changed in range(len(theta)):
            if trial[changed] != theta[changed]:
                gain += _log_prior(priors, changed, trial[changed]) - _log_prior(priors, changed, theta[changed])
        if not gain > -1e4:
            continue
        # The parents are thinned or topped up to suit a new rate, and the padding of a new scale. Those that come
        # are drawn from their prior, so that it cancels.
        old_margin, margin, growth = (
            reach * math.exp(theta[2]),
            reach * math.exp(trial[2]),
            math.exp(trial[0] - theta[0]),
        )
        areas = _areas(boxes, margin)
        extra = rng.poisson(math.exp(theta[0]) * areas[-1] * (1.0 if margin > old_margin else max(growth - 1, 0.0)))
        others, count = np.empty((m + extra + 1, 4)), 0
        for row in range(m + extra):
            if row < m:
                x, y, record = parents[row, 0], parents[row, 1], int(parents[row, 2])
                kept = _within(boxes, record, margin, x, y) and rng.random() < growth
            else:
                x, y, record = _uniform(rng, boxes, areas, margin)
                kept = k == 0 or not _within(boxes, record, old_margin, x, y)
            if kept:
                others[count, 0], others[count, 1], others[count, 2], count = x, y, record, count + 1
        proposed = log_likelihood(others, count, trial, geometry, data, totals)
        if math.log(rng.random()) < gain + proposed - current:
            parents, m, current = others, count, proposed
            theta[0], theta[1], theta[k] = trial[0], trial[1], trial[k]
            accepted[k] += 1
    return parents, m, current


@careful
def sweeps(
    rng: Any,
    n: int,
    steps: int,
    parents: Any,
    theta: Any,
    free: Any,
    strides: Any,
    priors: Any,
    geometry: Any,
    data: Any,
    totals: Any,
) -> tuple[Any, float, Any]:
    """The live parents, the log-likelihood, and each parameter's acceptance rate. ``theta`` changes in place."""
    m, accepted = len(parents), np.zeros(len(theta))
    value = log_likelihood(parents, m, theta, geometry, data, totals)
    for _ in range(n):
        parents, m = update_parents(rng, steps, parents, m, theta, free, priors, geometry, data)
        parents, m, value = update_parameters(
            rng, parents, m, theta, free, strides, priors, geometry, data, totals, accepted
        )
    return parents[:m].copy(), value, accepted / n

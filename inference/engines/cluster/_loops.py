"""Compiled updates of a cluster process's parents and parameters.

With M parents on padded windows of area D, the log density is, up to a constant,

    M log(parent_rate) - parent_rate D + sum over points of log(mean_offspring trend S) - mean_offspring A

where S is the sum of the parents' kernels at a point, and A the sum of their masses in the window. The padding is the
kernel's reach, so it follows the scale. ``theta`` holds the logs of the three parameters, any log aspect and angle, and
then the coefficients. A row of ``parents`` is x, y, the record and the mass.
"""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import careful
from ppmodels.distributions.cluster._kernel_loops import all_sums, lookup, mass_of, n_own, spread, stretch_of, workspace
from ppmodels.inference.engines.cluster._cluster_moves import carry, draw_clusters, has_edge, scatter

_CARRIES = 3


@careful
def log_prior(priors: Any, k: int, value: float) -> float:
    """From a table whose rows start with their range. A fixed parameter is never asked for."""
    position = (value - priors[k, 0]) / (priors[k, 1] - priors[k, 0]) * (priors.shape[1] - 3)
    return lookup(priors[k, 2:], position) if 0 <= position <= priors.shape[1] - 3 else -np.inf


@careful
def padded_areas(boxes: Any, margin: float) -> Any:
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
    rng: Any, steps: int, parents: Any, m: int, theta: Any, free: Any, priors: Any, geometry: Any, data: Any, sums: Any
) -> tuple[Any, int]:
    """Births, deaths and moves. ``sums`` has the parents' kernels at the points, and is kept up to date.

    A birth or a death also rescales the parent rate with the number of parents, and the mean offspring so that the
    expected count stays put. That is the ridge along which the two trade off. Half of all births are proposed close
    to a data point, where they are most often wanted.
    """
    boxes, kernel, coef = geometry[0][0], geometry[1], theta[n_own(theta, geometry) :]
    stretch = stretch_of(theta, geometry)
    points, records, origins, n = data[0][0], data[1], data[2], len(data[1])
    margin, close, parents = kernel[0] * stretch.longest, data[3] * stretch.scale, _with_room(parents, m + steps)
    areas, total = padded_areas(boxes, margin), parents[:m, 3].sum()
    work = workspace(data, 2 * n)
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
            count, near = spread(parents[old, 0], parents[old, 1], record, -1.0, stretch, kernel, data, work, count)
            new_total = max(new_total - parents[old, 3], 0.0)
        if not dies:
            count, near = spread(x, y, record, 1.0, stretch, kernel, data, work, count)
            mass = mass_of(x, y, record, stretch, coef, geometry)
            new_total += mass
        new_m = m + born - dies
        log_rate = theta[0] + free[0] * math.log((new_m + 1) / (m + 1))
        log_mean = theta[1] + free[1] * math.log((total + 0.5) / (new_total + 0.5))
        gain = new_m * log_rate - m * theta[0] - (math.exp(log_rate) - math.exp(theta[0])) * areas[-1]
        gain += n * (log_mean - theta[1]) - math.exp(log_mean) * new_total + math.exp(theta[1]) * total
        for k, value in ((0, log_rate), (1, log_mean)):
            if free[k]:
                gain += log_prior(priors, k, value) - log_prior(priors, k, theta[k])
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
def weigh(parents: Any, m: int, theta: Any, geometry: Any) -> float:
    """The expected number of points. It brings the parents' masses up to date."""
    stretch = stretch_of(theta, geometry)
    coef = theta[n_own(theta, geometry) :]
    for k in range(m):
        parents[k, 3] = mass_of(parents[k, 0], parents[k, 1], int(parents[k, 2]), stretch, coef, geometry)
    return math.exp(theta[1]) * parents[:m, 3].sum()


@careful
def log_likelihood(parents: Any, m: int, theta: Any, geometry: Any, data: Any, totals: Any) -> float:
    """Of the points given the parents, whose masses it brings up to date. ``totals`` sums the covariates."""
    value = -weigh(parents, m, theta, geometry)
    for density in all_sums(parents, m, stretch_of(theta, geometry), geometry[1], data):
        value += np.log(density) + theta[1] - 2 * theta[2]
    for k in range(len(totals)):
        value += theta[n_own(theta, geometry) + k] * totals[k]
    return value


@careful
def margin_of(theta: Any, geometry: Any) -> float:
    return geometry[1][0] * stretch_of(theta, geometry).longest


@careful
def resized(rng: Any, parents: Any, m: int, theta: Any, trial: Any, geometry: Any) -> tuple[Any, int]:
    """Thinned or topped up to suit a new rate, or the padding of a new kernel.

    Those that come are drawn from their prior, so that it cancels.
    """
    boxes = geometry[0][0]
    old_margin, margin = margin_of(theta, geometry), margin_of(trial, geometry)
    growth = math.exp(trial[0] - theta[0])
    areas = padded_areas(boxes, margin)
    extra = rng.poisson(math.exp(theta[0]) * areas[-1] * (1.0 if margin > old_margin else max(growth - 1, 0.0)))
    others = np.empty((m + extra + 1, 4))
    count = 0
    for row in range(m + extra):
        if row < m:
            x, y, record = parents[row, 0], parents[row, 1], int(parents[row, 2])
            kept = _within(boxes, record, margin, x, y) and rng.random() < growth
        else:
            x, y, record = _uniform(rng, boxes, areas, margin)
            kept = growth > 1 or not _within(boxes, record, old_margin, x, y)
        if kept:
            others[count, 0], others[count, 1], others[count, 2] = x, y, record
            count += 1
    return others, count


@careful
def update_with_clusters(
    rng: Any,
    parents: Any,
    m: int,
    theta: Any,
    free: Any,
    strides: Any,
    priors: Any,
    geometry: Any,
    data: Any,
    accepted: Any,
) -> tuple[Any, int]:
    """For a kernel with an edge: a random walk on its shape, which carries the parents along."""
    own = n_own(theta, geometry)
    for _ in range(_CARRIES):
        for k in range(2, own):
            if not free[k] and k > 2:
                continue
            stretch = stretch_of(theta, geometry)
            clusters = draw_clusters(rng, parents, m, stretch, geometry[1], data)
            scatter(rng, parents, clusters, stretch, math.exp(theta[1]), theta[own:], geometry)
            if not free[k]:
                continue
            trial = theta.copy()
            trial[k] += strides[k] * rng.standard_normal()
            gain = log_prior(priors, k, trial[k]) - log_prior(priors, k, theta[k])
            moved = parents[:m].copy()
            if gain > -1e4:
                gain += carry(moved, clusters, stretch, stretch_of(trial, geometry), geometry[1])
            if not gain > -1e4:
                continue
            others, count = resized(rng, moved, m, theta, trial, geometry)
            gain += math.exp(theta[1]) * parents[:m, 3].sum() - weigh(others, count, trial, geometry)
            if math.log(rng.random()) < gain:
                parents, m, theta[k] = others, count, trial[k]
                accepted[k] += 1 / _CARRIES
    return parents, m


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
    is_carried = has_edge(geometry[1])
    if is_carried:
        parents, m = update_with_clusters(rng, parents, m, theta, free, strides, priors, geometry, data, accepted)
    area = padded_areas(geometry[0][0], margin_of(theta, geometry))[-1]
    for k, count, exposure in ((0, m, area), (1, len(data[1]), parents[:m, 3].sum())):
        for _ in range(3 if free[k] else 0):
            value = theta[k] + 2 * rng.standard_normal() / math.sqrt(count + 1) * 3 ** (-2 * rng.random() ** 4)
            gain = count * (value - theta[k]) - exposure * (math.exp(value) - math.exp(theta[k]))
            if math.log(rng.random()) < gain + log_prior(priors, k, value) - log_prior(priors, k, theta[k]):
                theta[k] = value
    current = log_likelihood(parents, m, theta, geometry, data, totals)
    for k in range(len(theta)):
        trial, gain = theta.copy(), 0.0
        trial[k] += strides[k] * rng.standard_normal()
        if k == 0 and free[1]:
            trial[1] -= trial[0] - theta[0]
        if k == 1 or not free[k] or (is_carried and 2 <= k < n_own(theta, geometry)):
            continue
        for changed in range(len(theta)):
            if trial[changed] != theta[changed]:
                gain += log_prior(priors, changed, trial[changed]) - log_prior(priors, changed, theta[changed])
        if not gain > -1e4:
            continue
        others, count = resized(rng, parents, m, theta, trial, geometry)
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
        sums = all_sums(parents, m, stretch_of(theta, geometry), geometry[1], data)
        parents, m = update_parents(rng, steps, parents, m, theta, free, priors, geometry, data, sums)
        parents, m, value = update_parameters(
            rng, parents, m, theta, free, strides, priors, geometry, data, totals, accepted
        )
    return parents[:m].copy(), value, accepted / n

"""Compiled Metropolis sweeps over the candidates of events that excite each other."""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import careful, inlined, lean_careful
from ppmodels.distributions.inexact._excited import LAG_BITS

_MOST_PARENTS = 40
_MOST_EARLIER = 4000
# As a share of the baseline. An event that can add no more than this is left among the far ones.
_LEAST_EFFECT = 0.02


@inlined
def _row(kernel: Any, lag: float) -> tuple[int, float]:
    """The row of the table before a lag, and the share of the way to the next."""
    bits = np.float64(lag).view(np.int64)
    row = min(max((bits >> LAG_BITS) - kernel.first_row, 0), len(kernel.values) - 2)
    return row, (bits & (2**LAG_BITS - 1)) * 0.5**LAG_BITS


@inlined
def _effect(kernel: Any, source: int, codes: tuple[int, int], lag: float, dx: float, dy: float) -> float:
    if lag <= 0:
        return 0.0
    row, share = _row(kernel, lag)
    value = (1 - share) * kernel.values[row, codes[0], codes[1]] + share * kernel.values[row + 1, codes[0], codes[1]]
    q, xx = kernel.spatial[0], kernel.spatial[1]
    if q:
        value *= math.exp(-q * math.log(1 + (dx * dx + dy * dy) / kernel.widths[source]))
    elif xx:
        value *= math.exp(-xx * dx * dx - kernel.spatial[2] * dx * dy - kernel.spatial[3] * dy * dy)
    return value * kernel.amplitudes[source]


@inlined
def _between(kernel: Any, codes: Any, now: Any, i: int, j: int) -> float:
    """What event ``j`` adds to the rate at event ``i``."""
    return _effect(kernel, j, (codes[i], codes[j]), now[i, 0] - now[j, 0], now[i, 1] - now[j, 1], now[i, 2] - now[j, 2])


@inlined
def _mass(kernel: Any, lag: float, code: int) -> float:
    if lag <= 0:
        return 0.0
    row, share = _row(kernel, lag)
    return (1 - share) * kernel.masses[row, code] + share * kernel.masses[row + 1, code]


@inlined
def _place(now: Any, rows: Any, i: int, choice: int) -> None:
    for axis in range(3):
        now[i, axis] = rows[i, choice, axis]


@careful
def _chosen_rows(rows: Any, choices: Any) -> Any:
    now = np.empty((len(choices), 3))
    for i in range(len(choices)):
        _place(now, rows, i, choices[i])
    return now


@careful
def pair_values(acting: Any, kernel: Any, pairs: Any, choices: Any) -> Any:
    now = _chosen_rows(acting.rows, choices)
    values = np.empty(len(pairs.child))
    for k in range(len(values)):
        values[k] = _between(kernel, acting.codes, now, pairs.child[k], pairs.parent[k])
    return values


@careful
def sweep(acting: Any, kernel: Any, pairs: Any, base: Any, far: Any, choices: Any, offers: Any, uniforms: Any) -> None:
    """Changes ``choices``. ``base``, ``far`` and each row of ``offers`` and ``uniforms`` are for the record's own."""
    work = _chosen_rows(acting.rows, choices), np.empty((2, len(pairs.child))), np.zeros((2, len(choices)))
    _sweep(acting, kernel, pairs, base, far, choices, offers, uniforms, work)


@lean_careful
def _sweep(
    acting: Any, kernel: Any, pairs: Any, base: Any, far: Any, choices: Any, offers: Any, uniforms: Any, work: Any
) -> None:
    """An event's rate is its ``floor``, the baseline and the far events, plus the ``values`` of its ``near`` ones."""
    rows, codes, own = acting.rows, acting.codes, acting.own
    now, values, trial, floor, near = work[0], work[1][0], work[1][1], work[2][0], work[2][1]
    last = base.shape[1] - 1
    for n, i in enumerate(own):
        floor[i] = base[n, min(choices[i], last)] + far[n]
    for k in range(len(values)):
        values[k] = _between(kernel, codes, now, pairs.child[k], pairs.parent[k])
        near[pairs.child[k]] += values[k]
    for turn in range(len(offers)):
        for n, i in enumerate(own):
            offer = offers[turn, n]
            before = _mass(kernel, pairs.horizon[i] - now[i, 0], codes[i])
            _place(now, rows, i, offer)
            ratio = math.exp(kernel.offspring[i] * (before - _mass(kernel, pairs.horizon[i] - now[i, 0], codes[i])))
            new_floor, new_near = base[n, min(offer, last)] + far[n], 0.0
            for k in range(pairs.child_starts[i], pairs.child_starts[i + 1]):
                trial[k] = _between(kernel, codes, now, i, pairs.parent[k])
                new_near += trial[k]
            ratio *= (new_floor + new_near) / (floor[i] + near[i])
            for m in range(pairs.parent_starts[i], pairs.parent_starts[i + 1]):
                k = pairs.by_parent[m]
                j = pairs.child[k]
                trial[k] = _between(kernel, codes, now, j, i)
                ratio *= (floor[j] + max(near[j] + trial[k] - values[k], 0.0)) / (floor[j] + near[j])
            if not uniforms[turn, n] < ratio:
                _place(now, rows, i, choices[i])
                continue
            choices[i], floor[i], near[i] = offer, new_floor, new_near
            for k in range(pairs.child_starts[i], pairs.child_starts[i + 1]):
                values[k] = trial[k]
            for m in range(pairs.parent_starts[i], pairs.parent_starts[i + 1]):
                k = pairs.by_parent[m]
                near[pairs.child[k]] = max(near[pairs.child[k]] + trial[k] - values[k], 0.0)
                values[k] = trial[k]


@careful
def likeliest_parents(acting: Any, kernel: Any, middles: Any, radii: Any, step: float, base: Any) -> Any:
    """For each of the record's own events, those that can add most to its rate wherever both are. The rest is -1."""
    codes, record, times = acting.codes, acting.record, acting.rows[:, 0, 0]
    parents = np.full((len(acting.own), _MOST_PARENTS), -1)
    effects = np.empty(_MOST_PARENTS)
    stop = 0
    for n, i in enumerate(acting.own):
        stop = max(stop, i)
        while stop < len(codes) and record[stop] == record[i] and times[stop] < times[i] + step:
            stop += 1
        effects[:] = _LEAST_EFFECT * base[n]
        weakest = 0
        for j in range(stop - 1, max(stop - _MOST_EARLIER, 0) - 1, -1):
            if record[j] != record[i]:
                break
            dx, dy = middles[i, 1] - middles[j, 1], middles[i, 2] - middles[j, 2]
            closer = max(1 - (radii[i] + radii[j]) / (math.hypot(dx, dy) + 1e-300), 0.0)
            lag = max(middles[i, 0] - middles[j, 0] - step, step / 4)
            effect = _effect(kernel, j, (codes[i], codes[j]), lag, closer * dx, closer * dy)
            if j != i and effect > effects[weakest]:
                parents[n, weakest], effects[weakest] = j, effect
                weakest = int(np.argmin(effects))
    return parents

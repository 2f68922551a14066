"""Compiled sums over pairs of events.

A collection is ``(times, marks, weights, first)``: its sequences end to end, with sequence ``k`` from ``first[k]``.
Marks are whitened, so that their squared distance is the quadratic form in the precision.
"""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import careful

EXPONENTIAL, GAUSSIAN, TABULATED, COUNTED, SMOOTHED, INTERVAL, EDIT = range(7)


@careful
def _square(r: Any, i: int, s: Any, j: int) -> float:
    total = 0.0
    for k in range(r.shape[1]):
        total += (r[i, k] - s[j, k]) ** 2
    return total


@careful
def _overlap(kind: int, x: Any, y: Any, tau: float, tolerance: float, table: Any) -> float:
    """From each event outward, until all that could be left is under ``tolerance`` of the sum so far."""
    (times, r, u), (others, s, v) = x, y
    total, right, share = 0.0, 0, tolerance / max(len(times) * len(others), 1)
    for i in range(len(times)):
        while right < len(others) and others[right] < times[i]:
            right += 1
        for j, step in ((right - 1, -1), (right, 1)):
            while 0 <= j < len(others):
                lag = abs(times[i] - others[j]) / tau
                if kind == TABULATED:
                    if lag >= len(table) - 1:
                        break
                    factor = table[int(lag)] + (lag % 1) * (table[int(lag) + 1] - table[int(lag)])
                else:
                    factor = math.exp(-lag if kind == EXPONENTIAL else -lag * lag / 4)
                    if factor <= share * total:
                        break
                total += u[i] * v[j] * factor * (math.exp(-_square(r, i, s, j) / 4) if r.shape[1] else 1.0)
                j += step
    return total


@careful
def _half_gap(times: Any, i: int) -> float:
    before = times[i] - times[i - 1] if i else math.inf
    return min(before, times[i + 1] - times[i] if i + 1 < len(times) else math.inf) / 2


@careful
def _last_tied(times: Any, first: int) -> int:
    last = first
    while last + 1 < len(times) and times[last + 1] == times[first]:
        last += 1
    return last


@careful
def _likeness(r: Any, s: Any) -> float:
    """The sum of ``exp(-q)`` over all pairs of two sets of marks."""
    if not r.shape[1]:
        return float(len(r) * len(s))
    total = 0.0
    for i in range(len(r)):
        for j in range(len(s)):
            total += math.exp(-_square(r, i, s, j))
    return total


@careful
def _counted(x: Any, r: Any, y: Any, s: Any) -> float:
    """Only an event's neighbours on either side, and those at its very time, can be within half a gap of it.

    Events at one time pair off, so they count as the smaller group does, times the correlation of the groups' marks.
    """
    total = 0.0
    i = 0
    low = 0
    while i < len(x):
        stop = _last_tied(x, i) + 1
        while low < len(y) and y[low] < x[i]:
            low += 1
        if low < len(y) and y[low] == x[i]:
            ours = r[i:stop]
            theirs = s[low : _last_tied(y, low) + 1]
            correlation = _likeness(ours, theirs) / math.sqrt(_likeness(ours, ours) * _likeness(theirs, theirs))
            total += min(len(ours), len(theirs)) * correlation
        else:
            for j in (low - 1, low):
                if 0 <= j < len(y) and abs(x[i] - y[j]) < min(_half_gap(x, i), _half_gap(y, j)):
                    total += math.exp(-_square(r, i, s, j))
        i = stop
    return total / math.sqrt(len(x) * len(y))


@careful
def _nearest(x: Any, r: Any, y: Any, s: Any, tau: float) -> float:
    """Of several events at the nearest time, that with the closest marks counts."""
    total, left, right = 0.0, 0, 0
    for i in range(len(x)):
        while right < len(y) and y[right] < x[i]:
            left, right = right if y[right] > y[left] else left, right + 1  # the first of any tied events
        j = left if right == len(y) or (right > 0 and x[i] - y[left] <= y[right] - x[i]) else right
        square = _square(r, i, s, j)
        if r.shape[1]:
            for tied in range(j + 1, _last_tied(y, j) + 1):
                square = min(square, _square(r, i, s, tied))
        total += math.exp(-abs(x[i] - y[j]) / tau - square)
    return total / len(x)


@careful
def _interval(x: Any, r: Any, y: Any, s: Any) -> float:
    """Both sequences begin with the window's start and end with its end."""
    i, j, now, total = 0, 0, 0.0, 0.0
    while i < len(x) - 1 and j < len(y) - 1:
        u, v, end = x[i + 1] - x[i], y[j + 1] - y[j], min(x[i + 1], y[j + 1])
        term = (end - now) * min(u, v) / max(u, v, 1e-300)
        if r.shape[1]:
            term *= (math.exp(-_square(r, i, s, j)) + math.exp(-_square(r, i + 1, s, j + 1))) / 2
        earlier = x[i + 1] <= y[j + 1]
        total, now, i, j = total + term, end, i + earlier, j + 1 - earlier
    return total / x[-1]


@careful
def _edit(x: Any, y: Any, tau: float) -> float:
    """Moving an event saves ``2 - lag / tau`` over deleting and inserting it, so only a band of pairs can matter."""
    saved, low, high = np.zeros(len(y) + 1), 0, 0
    for i in range(len(x)):
        while low < len(y) and y[low] < x[i] - 2 * tau:
            low += 1
        while high < len(y) and y[high] <= x[i] + 2 * tau:
            saved[high + 1], high = saved[high], high + 1
        diagonal = saved[low]
        for j in range(low, high):
            best = max(saved[j], saved[j + 1], diagonal + 2 - abs(x[i] - y[j]) / tau)
            diagonal, saved[j + 1] = saved[j + 1], best
    return len(x) + len(y) - saved[high]


@careful
def pair_values(
    kind: int, one: Any, other: Any, rows: Any, columns: Any, tau: float, tolerance: float, table: Any
) -> Any:
    out = np.empty(len(rows))
    for k in range(len(rows)):
        a, b, c, d = one[3][rows[k]], one[3][rows[k] + 1], other[3][columns[k]], other[3][columns[k] + 1]
        x, r, y, s = one[0][a:b], one[1][a:b], other[0][c:d], other[1][c:d]
        if kind <= TABULATED:
            out[k] = _overlap(kind, (x, r, one[2][a:b]), (y, s, other[2][c:d]), tau, tolerance, table)
        elif kind == EDIT:
            out[k] = _edit(x, y, tau)
        elif kind == INTERVAL:
            out[k] = _interval(x, r, y, s)
        elif len(x) == 0 or len(y) == 0:
            out[k] = len(x) == len(y)
        else:
            out[k] = (
                _counted(x, r, y, s) if kind == COUNTED else (_nearest(x, r, y, s, tau) + _nearest(y, s, x, r, tau)) / 2
            )
    return out


@careful
def sweep(times: Any, weights: Any, owners: Any, n: int, m: int, tau: float) -> Any:
    """``sum(w w exp(-|lag| / tau))`` between each of ``n`` unmarked sequences and each of ``m`` more, exactly.

    All their events come in order of time. ``traces`` holds each sequence's filtered past as it stood at ``then``,
    which moves on only when the factors grow large.
    """
    traces, ahead, behind, then = np.zeros(n + m), np.zeros((n, m)), np.zeros((m, n)), -math.inf
    for k in range(len(times)):
        if times[k] - then > 8 * tau:
            fade = math.exp((then - times[k]) / tau)
            for j in range(n + m):
                traces[j] *= fade
            then = times[k]
        own, fade = owners[k], math.exp((then - times[k]) / tau)
        row, source = (ahead[own], traces[n:]) if own < n else (behind[own - n], traces[:n])
        weight = weights[k] * fade
        for j in range(len(row)):
            row[j] += weight * source[j]
        traces[own] += weights[k] / fade
    return ahead + behind.T


@careful
def depressed(times: Any, tau: float, burst: float) -> Any:
    """Houghton's weights: at each event the filtered train jumps from ``f`` to ``(1 - burst) f + 1``."""
    weights, level = np.empty(len(times)), 0.0
    for k in range(len(times)):
        level *= math.exp((times[k - 1] - times[k]) / tau) if k else 0.0
        weights[k] = 1 - burst * level
        level += weights[k]
    return weights

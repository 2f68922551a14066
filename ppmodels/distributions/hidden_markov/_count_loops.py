"""The forward and backward passes over bins, and the likelihood's exact Hessian.

Filtered probabilities are kept as logs. Under a chain that cannot go back, a state whose chance has fallen below the
smallest double can still turn out to be the true one.
"""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import compiled, lean, reordered

_NEGLIGIBLE = 1e-11


@reordered
def emissions(counts: Any, exposure: Any, log_rates: Any, rates: Any, totals: Any, out: Any) -> None:
    """``exposure`` has a column for each channel, or one for all."""
    for t in range(len(out)):
        for k in range(len(rates)):
            value = 0.0
            for c in range(counts.shape[1]):
                value += counts[t, c] * log_rates[k, c]
            if exposure.shape[1] == 1:
                value -= exposure[t, 0] * totals[k]
            else:
                for c in range(counts.shape[1]):
                    value -= exposure[t, c] * rates[k, c]
            out[t, k] = value


@lean
def _step(filtered: Any, t: int, moves: Any, log_moves: Any, back: Any, predicted: Any, work: Any) -> None:
    """From the bin before: the log chance of each state, and as ``back[j, i]`` that of having come to j from i."""
    n = len(moves)
    for i in range(n):
        work[i] = math.exp(filtered[t - 1, i])
    for j in range(n):
        top = 0.0
        total = 0.0
        for i in range(n):
            back[j, i] = work[i] * moves[i, j]
            total += back[j, i]
        if total < 1e-200:
            top = filtered[t - 1, 0] + log_moves[0, j]
            for i in range(1, n):
                top = max(top, filtered[t - 1, i] + log_moves[i, j])
            total = 0.0
            for i in range(n):
                back[j, i] = math.exp(filtered[t - 1, i] + log_moves[i, j] - top)
                total += back[j, i]
        for i in range(n):
            back[j, i] /= total
        if len(predicted):
            predicted[j] = top + math.log(total)


@compiled
def forward(logs: Any, is_first: Any, log_initial: Any, log_moves: Any) -> tuple[Any, Any]:
    """By bin: the log chance of each state given the bins up to it, and the bin's log density given those before."""
    n = len(log_moves)
    moves = np.exp(log_moves)
    filtered = np.empty_like(logs)
    terms = np.empty(len(logs))
    back = np.empty((n, n))
    predicted = np.empty(n)
    work = np.empty(n)
    for t in range(len(logs)):
        if is_first[t]:
            predicted[:] = log_initial
        else:
            _step(filtered, t, moves, log_moves, back, predicted, work)
        top = predicted[0] + logs[t, 0]
        for k in range(n):
            filtered[t, k] = predicted[k] + logs[t, k]
            top = max(top, filtered[t, k])
        total = 0.0
        for k in range(n):
            total += math.exp(filtered[t, k] - top)
        terms[t] = top + math.log(total)
        for k in range(n):
            filtered[t, k] -= terms[t]
    return filtered, terms


@compiled
def backward(filtered: Any, is_first: Any, log_moves: Any) -> tuple[Any, Any]:
    """The chance of each state in each bin given all of its record, and the expected number of each move."""
    n = len(log_moves)
    moves = np.exp(log_moves)
    smoothed = np.zeros_like(filtered)
    pairs = np.zeros((n, n))
    back = np.empty((n, n))
    work = np.empty(n)
    unwanted = np.empty(0)
    for t in range(len(filtered) - 1, -1, -1):
        if t == len(filtered) - 1 or is_first[t + 1]:
            smoothed[t] = np.exp(filtered[t])
        if not is_first[t]:
            _step(filtered, t, moves, log_moves, back, unwanted, work)
            for j in range(n):
                for i in range(n):
                    pairs[i, j] += smoothed[t, j] * back[j, i]
                    smoothed[t - 1, i] += smoothed[t, j] * back[j, i]
    return smoothed, pairs


@compiled
def scaled_passes(ratios: Any, is_first: Any, initial: Any, moves: Any) -> tuple[Any, Any, Any, Any]:
    """Both passes with no logs, for a chain that can make every move. ``ratios`` are the emissions, up to a factor."""
    size, n = ratios.shape
    filtered, predicted, totals = np.empty((size, n)), np.zeros((size, n)), np.zeros(size)
    for t in range(size):
        for j in range(n):
            for i in range(n):
                predicted[t, j] += initial[j] / n if is_first[t] else filtered[t - 1, i] * moves[i, j]
            totals[t] += predicted[t, j] * ratios[t, j]
        for j in range(n):
            filtered[t, j] = predicted[t, j] * ratios[t, j] / totals[t]
    smoothed, pairs = np.zeros((size, n)), np.zeros((n, n))
    for t in range(size - 1, -1, -1):
        for j in range(n):
            if t == size - 1 or is_first[t + 1]:
                smoothed[t, j] = filtered[t, j]
            gain = smoothed[t, j] / predicted[t, j]
            for i in range(0 if is_first[t] else n):
                share = filtered[t - 1, i] * moves[i, j] * gain
                pairs[i, j] += share
                smoothed[t - 1, i] += share
    return filtered, totals, smoothed, pairs


@compiled
def weighted_totals(smoothed: Any, values: Any) -> Any:
    """``smoothed.T @ values``, for whole numbers too."""
    totals = np.zeros((smoothed.shape[1], values.shape[1]))
    for t in range(len(smoothed)):
        for k in range(smoothed.shape[1]):
            share = smoothed[t, k]
            for c in range(values.shape[1]):
                totals[k, c] += share * values[t, c]
    return totals


@lean
def _add(target: Any, row: int, factor: float, source: Any, source_row: int) -> None:
    for p in range(target.shape[1]):
        target[row, p] += factor * source[source_row, p]


@compiled
def score_covariance(
    counts: Any, exposure: Any, is_first: Any, filtered: Any, smoothed: Any, log_moves: Any, rates: Any
) -> Any:
    """Given the data, the covariance of the score that one would have if the states were known (Louis 1982).

    The score is in the logs of the initial chances, the moves and the rates. Row k of ``so_far`` is the mean of its
    terms so far if the present state is k, less their overall mean. Each new term adds its covariance with that.
    """
    n, n_channels = rates.shape
    size = n + n * n + rates.size
    moves = np.exp(log_moves)
    half = np.zeros((size, size))
    so_far = np.zeros((n, size))
    moved = np.zeros((n, size))
    back = np.empty((n, n))
    work = np.empty(n)
    unwanted = np.empty(0)
    residuals = np.empty((n, n_channels))
    for t in range(len(filtered)):
        shares = smoothed[t]
        moved[:] = 0.0
        if is_first[t]:
            for j in range(n):
                moved[j, :n] = -shares
                moved[j, j] += 1
                _add(half, j, shares[j] / 2, moved, j)
        else:
            _step(filtered, t, moves, log_moves, back, unwanted, work)
            for j in range(n):
                for i in range(n):
                    pair = n + i * n + j
                    chance = shares[j] * back[j, i]
                    _add(moved, j, back[j, i], so_far, i)
                    moved[j, pair] += back[j, i]
                    for k in range(n):
                        moved[k, pair] -= chance
                    if chance > _NEGLIGIBLE:
                        _add(half, pair, chance, so_far, i)
                        half[pair, pair] += chance / 2
                        for k in range(n):
                            for m in range(n):
                                half[pair, n + m * n + k] -= chance * shares[k] * back[k, m] / 2
        first = n + n * n
        for j in range(n):
            for c in range(n_channels):
                residuals[j, c] = counts[t, c] - rates[j, c] * exposure[t, min(c, exposure.shape[1] - 1)]
        so_far[:] = moved
        for j in range(n):
            for k in range(n):
                factor = (j == k) - shares[k]
                for c in range(n_channels):
                    so_far[j, first + k * n_channels + c] += factor * residuals[k, c]
            if shares[j] * (1 - shares[j]) > _NEGLIGIBLE:
                _add(moved, j, 1.0, so_far, j)
                for c in range(n_channels):
                    _add(half, first + j * n_channels + c, shares[j] * residuals[j, c] / 2, moved, j)
    return half + half.T


@compiled
def draw_path(first: int, cumulative: Any, uniforms: Any) -> Any:
    path = np.full(len(uniforms), first)
    for t in range(1, len(path)):
        path[t] = min(np.searchsorted(cumulative[path[t - 1]], uniforms[t], side="right"), len(cumulative) - 1)
    return path

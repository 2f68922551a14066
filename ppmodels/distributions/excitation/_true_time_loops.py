"""Compiled Metropolis sweeps over the true times of rounded events.

``table`` holds the log of the first lag, the step in the log lag, the kernels by lag, target and source, and their
integrals by lag and source.
"""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import careful


@careful
def _row(table: Any, lag: float) -> tuple[int, float]:
    """The row before a lag, and the share of the way to the next."""
    position = min(max((math.log(lag) - table[0]) / table[1], 0.0), len(table[2]) - 1.000001)
    return int(position), position - int(position)


@careful
def _kernel(table: Any, lag: float, target: int, source: int) -> float:
    if lag <= 0:
        return 0.0
    row, share = _row(table, lag)
    return (1 - share) * table[2][row, target, source] + share * table[2][row + 1, target, source]


@careful
def _mass(table: Any, lag: float, source: int) -> float:
    if lag <= 0:
        return 0.0
    row, share = _row(table, lag)
    return (1 - share) * table[3][row, source] + share * table[3][row + 1, source]


@careful
def _near_rate(i: int, time: float, times: Any, events: Any, near: Any, table: Any) -> float:
    codes, amplitudes = events[:2]
    total = 0.0
    for j in range(near[0][i], near[1][i]):
        if j != i:
            total += amplitudes[j] * _kernel(table, time - times[j], codes[i], codes[j])
    return total


@careful
def sweep(rng: Any, sweeps: int, times: Any, base: Any, rate: Any, events: Any, near: Any, table: Any) -> None:
    """Changes ``times``. What the baseline and far events add to each event's rate is held as it is."""
    codes, amplitudes, is_own, low, high, horizon = events
    own = np.flatnonzero(is_own)
    far = np.zeros(len(times))
    for i in own:
        close = _near_rate(i, times[i], times, events, near, table)
        far[i] = max(rate[i] - close, base[i], 1e-300)
        rate[i] = far[i] + close
    trial = np.empty(len(times))
    for _ in range(sweeps):
        for i in own:
            time = low[i] + (high[i] - low[i]) * rng.random()
            trial[i] = far[i] + _near_rate(i, time, times, events, near, table)
            lost = _mass(table, horizon[i] - times[i], codes[i]) - _mass(table, horizon[i] - time, codes[i])
            ratio = trial[i] / rate[i] * math.exp(amplitudes[i] * lost)
            for j in range(near[0][i], near[1][i]):
                if j != i and is_own[j]:
                    new = _kernel(table, times[j] - time, codes[j], codes[i])
                    old = _kernel(table, times[j] - times[i], codes[j], codes[i])
                    trial[j] = max(rate[j] + amplitudes[i] * (new - old), far[j])
                    ratio *= trial[j] / rate[j]
            if rng.random() < ratio:
                times[i] = time
                for j in range(near[0][i], near[1][i]):
                    if is_own[j]:
                        rate[j] = trial[j]

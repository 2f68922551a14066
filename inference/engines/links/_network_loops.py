"""Compiled sums of exponential kernels over the earlier events of each source."""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import compiled

# Added to every sum, since numbers that decay to subnormal ones are many times slower.
_FLOOR = 1e-200
_FORGOTTEN = 200.0


@compiled
def decayed_rates(gaps: Any, codes: Any, amplitudes: Any, slots: Any, n_events: int, decays: Any, weights: Any) -> Any:
    """Shape ``(sources, events)``. Events at one time join the sums only once time has moved on."""
    n = len(weights)
    rates = np.empty((n, n_events))
    sums = np.zeros((len(decays), n))
    row = np.empty(n)
    joined = 0
    for i in range(len(gaps)):
        if gaps[i] > 0:
            for m in range(len(decays)):
                for j in range(joined, i):
                    sums[m, codes[j]] += amplitudes[j]
                exponent = decays[m] * gaps[i]
                factor = math.exp(-exponent) if exponent < _FORGOTTEN else 0.0
                for s in range(n):
                    sums[m, s] = sums[m, s] * factor + _FLOOR
            joined = i
        if slots[i] < 0:
            continue
        row[:] = 0.0
        for m in range(len(decays)):
            weight = weights[codes[i], m]
            if weight > 1e-100:
                for s in range(n):
                    row[s] += weight * sums[m, s]
        for s in range(n):
            rates[s, slots[i]] = row[s]
    return rates


@compiled
def decayed_totals(since: Any, until: Any, codes: Any, amplitudes: Any, decays: Any, n: int) -> Any:
    """The integral over the window of each exponential, added up by source: ``(decays, sources)``."""
    totals = np.zeros((len(decays), n))
    for m in range(len(decays)):
        for i in range(len(codes)):
            exponent = decays[m] * (until[i] - since[i])
            share = -math.expm1(-exponent) if exponent < 40 else 1.0
            if since[i] > 0:
                share *= math.exp(-decays[m] * since[i])
            totals[m, codes[i]] += amplitudes[i] * share / decays[m]
    return totals


@compiled
def later_totals(
    own: Any, gaps: Any, lengths: Any, until: Any, codes: Any, amplitudes: Any, decays: Any, n: int
) -> Any:
    """The same over the stretches after each source's first."""
    totals = np.zeros((len(decays), n))
    shares = np.zeros(len(gaps) + 1)
    for m in range(len(decays)):
        for k in range(len(gaps) - 1, -1, -1):
            within = -math.expm1(-decays[m] * lengths[k])
            shares[k] = math.exp(-min(decays[m] * gaps[k], _FORGOTTEN)) * (within + (1 - within) * shares[k + 1])
        for i in range(len(codes)):
            left = amplitudes[i] * math.exp(-min(decays[m] * until[i], _FORGOTTEN))
            totals[m, codes[i]] += left * shares[own[i]] / decays[m]
    return totals

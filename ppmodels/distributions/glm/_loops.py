"""Compiled simulation of a point-process GLM.

``filters`` is by lag, source and target; ``drive`` is the rest of each target's predictor in each cell of time.
Each routine returns how many events it made, or -1 if the process exploded.
"""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import careful

IDENTITY, EXP, SOFTPLUS = range(3)
MOST_ACTIVE = 20_000


@careful
def _rate(link: int, baseline: float, x: float) -> float:
    if link == IDENTITY:
        return max(baseline + x, 0.0)
    return baseline * (
        math.exp(min(x, 700.0)) if link == EXP else (max(x, 0.0) + math.log1p(math.exp(-abs(x)))) / math.log(2)
    )


@careful
def in_time(
    rng: Any,
    link: int,
    baseline: Any,
    filters: Any,
    support: float,
    cuts: Any,
    drive: Any,
    times: Any,
    codes: Any,
    n: int,
) -> int:
    """Thinning. The first ``n`` events are history. A filter's highest later value bounds it until the next event."""
    ceilings, rates, first, scale = np.maximum(filters, 0.0), np.empty(len(baseline)), 0, len(filters) / support
    for lag in range(len(filters) - 2, -1, -1):
        for source in range(len(baseline)):
            for target in range(len(baseline)):
                ceilings[lag, source, target] = max(ceilings[lag, source, target], ceilings[lag + 1, source, target])
    for cell in range(len(drive)):
        t, bound, proposed = cuts[cell], 0.0, False
        while n < len(times):
            while first < n and (t - times[first]) * scale >= len(filters):
                first += 1
            table, total = filters if proposed else ceilings, 0.0
            for target in range(len(baseline)):
                x = drive[cell, target]
                for k in range(first, n):
                    x += table[int((t - times[k]) * scale), codes[k], target]
                total += _rate(link, baseline[target], x)
                rates[target] = total
            if proposed:
                target = np.searchsorted(rates, rng.random() * bound, side="right")
                if target < len(baseline):
                    times[n], codes[n], n = t, target, n + 1
            else:
                if n - first > MOST_ACTIVE or total * support > 1e3 * MOST_ACTIVE:
                    return -1
                if total <= 0:
                    break
                bound = total
                t += rng.exponential() / bound
                if not t < cuts[cell + 1]:
                    break
            proposed = not proposed
    return n


@careful
def in_bins(
    rng: Any,
    link: int,
    baseline: Any,
    filters: Any,
    binary: bool,
    drive: Any,
    starts: Any,
    shares: Any,
    exposure: Any,
    counts: Any,
    first: int,
    cap: int,
) -> int:
    """Fills ``counts`` from row ``first``, before which it holds history. ``filters[k]`` is for a lag of k + 1 bins.

    The rows of ``drive`` from ``starts[k]`` to ``starts[k + 1]`` are the nodes of bin ``k``, and have ``shares`` of it.
    """
    total = 0
    felt = np.zeros(exposure.shape)
    for row in range(len(counts)):
        for source in range(len(baseline)):
            if row >= first and exposure[row - first, source] > 0:
                mean = 0.0
                for node in range(starts[row - first], starts[row - first + 1]):
                    mean += shares[node] * _rate(
                        link, baseline[source], drive[node, source] + felt[row - first, source]
                    )
                mean *= exposure[row - first, source]
                if not binary and total + mean > 2 * cap + 100:
                    return -1
                counts[row, source] = int(rng.random() < -math.expm1(-mean)) if binary else rng.poisson(mean)
                total += counts[row, source]
        for source in range(len(baseline)):
            if counts[row, source]:
                for lag in range(max(first - row - 1, 0), min(len(filters), len(counts) - row - 1)):
                    for target in range(len(baseline)):
                        felt[row + lag + 1 - first, target] += counts[row, source] * filters[lag, source, target]
    return total

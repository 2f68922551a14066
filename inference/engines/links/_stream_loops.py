"""Compiled passes over the events of a network with one exponential kernel.

Nothing is made to decay. Each event adds ``exp(decay * time)`` to its source's sum, and a sum is divided by the same
when it is read, so an event costs the same however many sources there are. Before that factor could overflow, the
clock is set back to zero and the sums are scaled down to match.
"""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import compiled, inlined

_LONGEST = 200.0
# Sums below this are dropped when the clock is set back, since subnormal numbers are many times slower.
_FORGOTTEN = 1e-60
# In place of a carry, for an event at the same time as the one before it.
_TIED = -1.0
# With a smaller share of links than this, it is quicker to list them.
_SPARSE = 0.2


@compiled
def clock(gaps: Any, decay: float) -> tuple[Any, Any]:
    """For each event: the decay times the clock, and the factor that the sums are carried over by."""
    exponents = np.empty(len(gaps))
    carries = np.empty(len(gaps))
    exponent = 0.0
    for i in range(len(gaps)):
        exponent += decay * gaps[i]
        carries[i] = 1.0 if gaps[i] > 0 else _TIED
        if exponent > _LONGEST:
            carries[i] = math.exp(-exponent) if exponent < 2 * _LONGEST else 0.0
            exponent = 0.0
        exponents[i] = exponent
    return exponents, carries


@compiled
def triggered(since: Any, until: Any, codes: Any, decay: float, n: int) -> Any:
    """By source, the share of each kernel that lies in its first stretch of observed time, added up."""
    totals = np.zeros(n)
    for i in range(len(codes)):
        exponent = decay * (until[i] - since[i])
        share = -math.expm1(-exponent) if exponent < 40 else 1.0
        if since[i] > 0:
            share *= math.exp(-decay * since[i])
        totals[codes[i]] += share
    return totals


@inlined
def _carry_over(sums: Any, carry: float) -> None:
    for s in range(len(sums)):
        carried = sums[s] * carry
        sums[s] = carried if carried > _FORGOTTEN else 0.0


@compiled
def _by_source(links: Any) -> tuple[Any, Any, Any]:
    """Where each source's links that are not zero begin, their targets, and their sizes."""
    n = len(links)
    edges = np.zeros(n + 1, np.uint32)
    targets = np.empty(n * n, np.uint32)
    sizes = np.empty(n * n)
    found = 0
    for source in range(n):
        for target in range(n):
            targets[found] = target
            sizes[found] = links[target, source]
            found += links[target, source] > 0
        edges[source + 1] = found
    return edges, targets, sizes


@compiled
def summed_logs(codes: Any, slots: Any, growth: Any, carries: Any, decay: float, baselines: Any, links: Any) -> Any:
    """Here the sums are by target. Rates are multiplied together, and a log is taken only when that must be."""
    n = len(baselines)
    edges, targets, sizes = _by_source(links)
    is_sparse = edges[-1] < _SPARSE * n * n
    outgoing = np.ascontiguousarray(links.T)
    sums = np.zeros(n)
    products = np.ones(n)
    logs = np.zeros(n)
    joined = 0
    for i in range(len(codes)):
        # Events at one time join the sums only once time has moved on.
        while joined < i and carries[i] != _TIED:
            source = np.uint32(codes[joined])
            added = growth[joined]
            if is_sparse:
                for link in range(edges[source], edges[source + 1]):
                    sums[targets[link]] += sizes[link] * added
            else:
                for s in range(n):
                    sums[s] += outgoing[source, s] * added
            joined += 1
        if 0 <= carries[i] < 1:
            _carry_over(sums, carries[i])
        if slots[i] < 0:
            continue
        target = np.uint32(codes[i])
        product = products[target] * (baselines[target] + sums[target] * decay / growth[i])
        if not 1e-100 < product < 1e100:
            logs[target] += math.log(product)
            product = 1.0
        products[target] = product
    return logs + np.log(products)


@compiled
def fill_features(codes: Any, slots: Any, growth: Any, carries: Any, decay: float, rows: Any, features: Any) -> None:
    """``rows`` holds each target's next row, or -1 for one that is not wanted."""
    sums = np.zeros(len(rows))
    joined = 0
    for i in range(len(codes)):
        while joined < i and carries[i] != _TIED:
            sums[codes[joined]] += growth[joined]
            joined += 1
        if 0 <= carries[i] < 1:
            _carry_over(sums, carries[i])
        row = rows[codes[i]]
        if row < 0 or slots[i] < 0:
            continue
        factor = decay / growth[i]
        for s in range(len(sums)):
            features[row, s] = sums[s] * factor
        rows[codes[i]] = row + 1

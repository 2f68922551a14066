"""What a semi-Markov process remembers, its hazard's exact integral, and its simulation.

The log hazard is linear in the log of the age between knots, and constant beyond the first and the last. Segment s
lies before knot s.
"""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import compiled, lean
from ppmodels.distributions.semi_markov._pieces import N_GAP_FEATURES, RECENT, RUNNING


@lean
def remember(layout: Any, memory: Any, channel: int, gap: float) -> None:
    """A channel of -1 is the start of observation, before which the last events are not known."""
    score = 0.0
    if channel >= 0 and memory.channels[0] >= 0:
        log_gap = min(max(math.log(max(gap, 1e-300)), layout.log_knots[0]), layout.log_knots[-1])
        score = (log_gap - layout.gap_centre) / layout.gap_scale
        slot = layout.slots[memory.channels[0]]
        memory.gap_sums[slot] = RUNNING * memory.gap_sums[slot] + score
        memory.gap_counts[slot] = RUNNING * memory.gap_counts[slot] + 1
    for lag in range(len(memory.gaps) - 2, 0, -1):
        memory.gaps[lag] = memory.gaps[lag - 1] * (channel >= 0)
    memory.gaps[0] = score
    memory.gaps[-1] = RECENT * memory.gaps[-1] + (1 - RECENT) * score
    for lag in range(len(memory.channels) - 1, 0, -1):
        memory.channels[lag] = memory.channels[lag - 1] if channel >= 0 else -1
    memory.channels[0] = channel
    if channel >= 0:
        for k in range(len(memory.recent)):
            memory.recent[k] = RECENT * memory.recent[k] + (k == channel)
            memory.running[k] = RUNNING * memory.running[k] + (k == channel)


@lean
def describe(layout: Any, memory: Any, features: Any, own: Any) -> int:
    """Fill in zeroed features, in the order of ``Design.groups``. Returns ``Pieces.busy``."""
    n_slots = len(memory.gap_sums)
    order = len(memory.channels)
    last = memory.channels[0]
    slot = layout.slots[last] if last >= 0 else n_slots
    features[0] = 1
    features[1 + slot] = 1
    first = 2 + n_slots
    for lag in range(order):
        channel = memory.channels[lag]
        if channel >= 0:
            own[channel, lag] = 1
            if lag and n_slots > 1:
                features[first + (lag - 1) * n_slots + layout.slots[channel]] = 1
    if n_slots > 1:
        first += (order - 1) * n_slots
    for k in range(len(memory.recent)):
        own[k, order] = math.log1p(memory.recent[k])
        own[k, order + 1] = math.log1p(memory.running[k])
        features[first + layout.slots[k]] += own[k, order]
        features[first + n_slots + layout.slots[k]] += own[k, order + 1]
    first += 2 * n_slots
    n_gaps = len(memory.gaps)
    for lag in range(n_gaps):
        features[first + lag] = memory.gaps[lag]
    features[first + n_gaps] = memory.gaps[0] ** 2 / 3
    features[first + n_gaps + 1] = memory.gaps[1] ** 2 / 3
    if last >= 0:
        features[first + n_gaps + 2] = memory.gap_sums[slot] / (1 + memory.gap_counts[slot])
    features[first + n_gaps + 3] = math.log1p(memory.running.sum()) / 2
    if slot >= layout.n_busy:
        return 0
    for k in range(N_GAP_FEATURES):
        features[first + (1 + slot) * N_GAP_FEATURES + k] = features[first + k]
    return 1 + slot


@compiled
def replay(layout: Any, memory: Any, times: Any, channels: Any, first: int, features: Any, own: Any, busy: Any) -> None:
    """Remember each item. From the ``first`` on, describe what is known after it."""
    for i in range(len(times)):
        remember(layout, memory, channels[i], times[i] - times[i - 1] if i else 0.0)
        if i >= first:
            busy[i - first] = describe(layout, memory, features[i - first], own[i - first])


@lean
def _moments(start: float, end: float, slope: float) -> tuple[float, float, float]:
    """The integrals from 0 to 1 of ``start * exp(slope * s)`` times 1, s and s**2. ``end`` is that at 1."""
    if abs(slope) < 0.02:
        return (
            start * (1 + slope * (1 / 2 + slope * (1 / 6 + slope * (1 / 24 + slope * (1 / 120 + slope / 720))))),
            start * (1 / 2 + slope * (1 / 3 + slope * (1 / 8 + slope * (1 / 30 + slope / 144)))),
            start * (1 / 3 + slope * (1 / 4 + slope * (1 / 10 + slope / 36))),
        )
    zeroth = (end - start) / slope
    first = (end - zeroth) / slope
    return zeroth, first, (end - 2 * first) / slope


@compiled
def hazard_terms(logs: Any, log_knots: Any, log_ages: Any, signs: Any, has_event: Any, bends: Any) -> float:
    """The log-likelihood of the waits, from the log hazards at the knots. Those are overwritten with its gradient.

    Unless it is empty, ``bends`` gets minus the Hessian's diagonal and then the diagonal beside that, for each row.
    """
    n_knots = len(log_knots)
    total = 0.0
    slopes = np.empty(n_knots)
    for i in range(len(logs)):
        age = log_ages[i]
        sign = signs[i]
        slopes[:] = 0.0
        # The age times the hazard, which is what is integrated over the log of the age.
        start = sign * math.exp(min(logs[i, 0] + min(age, log_knots[0]), 600.0))
        total -= start
        slopes[0] -= start
        if len(bends):
            bends[0, 0, i] = start
        j = 0
        share = 0.0
        while j < n_knots - 1 and age > log_knots[j]:
            width = log_knots[j + 1] - log_knots[j]
            share = min((age - log_knots[j]) / width, 1.0)
            rise = share * (logs[i, j + 1] - logs[i, j] + width)
            end = sign * math.exp(min(logs[i, j] + log_knots[j] + rise, 600.0))
            zeroth, first, second = _moments(start, end, rise)
            zeroth *= share * width
            first *= share**2 * width
            second *= share**3 * width
            total -= zeroth
            slopes[j] -= zeroth - first
            slopes[j + 1] -= first
            if len(bends):
                bends[0, j, i] += zeroth - 2 * first + second
                bends[0, j + 1, i] = second
                bends[1, j, i] = first - second
            start = end
            j += 1
        if age > log_knots[-1]:
            beyond = start * math.expm1(age - log_knots[-1])
            total -= beyond
            slopes[-1] -= beyond
            if len(bends):
                bends[0, -1, i] += beyond
        if has_event[i]:
            before = max(j - 1, 0)
            total += (1 - share) * logs[i, before] + share * logs[i, j]
            slopes[before] += 1 - share
            slopes[j] += share
        logs[i] = slopes
    return total


@lean
def _wait(logs: Any, log_knots: Any, age: float, target: float) -> tuple[float, int]:
    """The age at which the hazard's integral from this one reaches a target, and its segment."""
    for segment in range(len(log_knots)):
        knot = math.exp(log_knots[segment])
        if age >= knot:
            continue
        if segment == 0:
            mass = (knot - age) * math.exp(logs[0])
            if mass > target:
                return age + target * math.exp(-logs[0]), 0
        else:
            power = 1 + (logs[segment] - logs[segment - 1]) / (log_knots[segment] - log_knots[segment - 1])
            power = 1e-12 if abs(power) < 1e-12 else power
            start = math.exp(
                logs[segment - 1] + log_knots[segment - 1] + power * (math.log(age) - log_knots[segment - 1])
            )
            mass = start * math.expm1(power * math.log(knot / age)) / power
            if mass > target:
                return age * math.exp(math.log1p(power * target / start) / power), segment
        target -= mass
        age = knot
    return age + target * math.exp(-logs[-1]), len(log_knots)


@compiled
def simulate(
    rng: Any, layout: Any, memory: Any, weights: Any, known: Any, since: float, start: float, end: float, cap: int
) -> tuple[Any, Any]:
    """On one stretch, given that nothing came from ``since`` until its start. ``known`` has the attributes."""
    times: list[float] = []
    channels = []
    own = np.zeros((len(memory.recent), len(weights.own)))
    age = start - since
    while len(times) <= cap:
        features = np.zeros(len(layout.centres))
        own[:] = 0.0
        busy = describe(layout, memory, features, own)
        features[len(features) - known.shape[1] :] = known[busy]
        features -= layout.centres
        gap, segment = _wait(features @ weights.hazard, layout.log_knots, age, rng.standard_exponential())
        if since + gap > end:
            break
        logits = features @ weights.choice + own @ weights.own + weights.by_age[busy, segment]
        chances = np.cumsum(np.exp(logits - logits.max()))
        channel = min(np.searchsorted(chances, chances[-1] * rng.random()), len(chances) - 1)
        remember(layout, memory, channel, gap)
        since = max(since + gap, start)
        age = 0.0
        times.append(since)
        channels.append(channel)
    return np.array(times), np.array(channels)

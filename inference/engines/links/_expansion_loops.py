"""Compiled moves of a target's links under an expansion of its likelihood, which need no pass over its events.

The coordinates are the target's mean rate and then its links, with each source's feature less its mean. A link then
moves at the expense of the baseline, and is nearly uncorrelated with the rest. The expansion is quadratic, but for a
skew along each coordinate. The moves are reversible under it, so that together they make a proposal which the exact
likelihood can judge.
"""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import careful, compiled, inlined, lean, lean_careful
from ppmodels.inference.engines.links._link_loops import (
    NEGLIGIBLE,
    accepts,
    baseline_gain,
    jump,
    log_prior,
    size_of,
    tied_draw,
    walk,
)

# A link that is under so many standard errors takes its size from its prior.
_SMALL = 0.2
_WIDENING = 1.2
_PARTIAL = 0.2
_STRIDE = 4
# A link that triggers fewer events than this is left out of the rates.
_UNFELT = 1e-6


@compiled
def scores_at(features: Any, means: Any, rates: Any) -> tuple[Any, Any]:
    """The slopes of the log rate at each event in every coordinate, and the sums of their first three powers."""
    scores = np.empty((len(rates), len(means) + 1), np.float32)
    powers = np.zeros((3, len(means) + 1))
    for i in range(len(rates)):
        inverse = 1 / rates[i]
        scores[i, 0] = inverse
        for k in range(3):
            powers[k, 0] += inverse ** (k + 1)
        for s in range(len(means)):
            score = (features[i, s] - means[s]) * inverse
            scores[i, s + 1] = score
            powers[0, s + 1] += score
            powers[1, s + 1] += score * score
            powers[2, s + 1] += score * score * score
    return scores, powers


@compiled
def link_matrix(layout: Any, counts: Any, log_links: Any) -> Any:
    """With zeros for the links that are too small to change any rate."""
    matrix = np.zeros(counts.shape)
    for target in range(len(matrix)):
        for link in range(layout.link_edges[target], layout.link_edges[target + 1]):
            source = layout.sources[link]
            value = size_of(log_links[link])
            if value * counts[target, source] > _UNFELT:
                matrix[target, source] = value
    return matrix


@inlined
def _loss(curvature: float, skew: float, offset: float) -> float:
    """The fall along one coordinate. To third order it is that of the log of a linear rate."""
    bend = 2 * skew * offset / 3
    return curvature * offset**2 / 2 * (1 / (1 + bend) if bend > 0 else 1 - bend)


@inlined
def _gain(own: Any, k: int, change: float) -> float:
    offsets, slopes, curvatures, skews, _ = own
    before = _loss(curvatures[k], skews[k], offsets[k])
    return slopes[k] * change + before - _loss(curvatures[k], skews[k], offsets[k] + change)


@lean
def _shift(own: Any, k: int, change: float) -> None:
    """``slopes`` holds the gradient of all but each coordinate's own loss."""
    offsets, slopes, _, _, cross = own
    offsets[k] += change
    for other in range(len(slopes)):
        slopes[other] -= cross[k, other] * change


@lean_careful
def _conditional_draw(rng: Any, value: float, peak: float, error: float) -> tuple[float, float]:
    """A log link from about its likelihood alone, and the log of the Hastings ratio."""
    noise = rng.standard_normal()
    new = peak + _WIDENING * error * noise
    if not (new > 0 and value > 0):
        return -np.inf, -np.inf
    return math.log(new), math.log(value / new) + (noise**2 - ((value - peak) / (_WIDENING * error)) ** 2) / 2


@lean_careful
def _move_level(rng: Any, layout: Any, values: Any, target: int, own: Any) -> float:
    """Of the baseline alone. Like the next function, it returns the gain of the expansion."""
    offsets, slopes, curvatures, _, _ = own
    error = curvatures[0] ** -0.5
    away = (offsets[0] - slopes[0] * error**2) / (_WIDENING * error)
    noise = rng.standard_normal()
    change = (noise - away) * _WIDENING * error
    gain = _gain(own, 0, change)
    if not accepts(rng, gain + baseline_gain(layout, values, target, change) + (noise**2 - away**2) / 2):
        return 0.0
    values.baselines[target] += change
    _shift(own, 0, change)
    return gain


@lean_careful
def _move_links(
    rng: Any, layout: Any, values: Any, priors: Any, target: int, means: Any, own: Any, jumps: bool, turns: Any
) -> float:
    """Of the coordinates in ``turns``, either every link jumps, or those that are not small take a step."""
    offsets, slopes, curvatures, _, _ = own
    begin = layout.link_edges[target]
    gained = 0.0
    for k in turns:
        link = begin + k - 1
        u = values.log_links[link]
        value = size_of(u)
        is_tied = layout.scales[link] > 0
        least = _SMALL**2 / curvatures[k] if is_tied else 0.0
        if not jumps and value**2 < least:
            continue
        error = 1 / math.sqrt(curvatures[k])
        # It depends on the other coordinates alone.
        peak = value - offsets[k] + slopes[k] / curvatures[k]
        count = means[k - 1] * layout.exposure[target] + 1e-3
        if jumps and is_tied and peak < error:
            new = tied_draw(rng, priors[link])
            log_ratio = 0.0
        else:
            if jumps:
                new, log_ratio = jump(rng, u, priors[link], is_tied, count, error)
            elif peak > error and rng.random() < 0.7:
                new, log_ratio = _conditional_draw(rng, value, peak, error)
            else:
                new, log_ratio = walk(rng, u, np.inf, error)
            if not log_ratio > -np.inf or (not jumps and size_of(new) ** 2 < least):
                continue
            log_ratio += log_prior(priors[link], new) - log_prior(priors[link], u)
        change = size_of(new) - value
        if abs(change) * count < NEGLIGIBLE:
            if log_ratio >= 0 or accepts(rng, log_ratio):
                values.log_links[link] = new
            continue
        gain = _gain(own, k, change)
        level = -change * means[k - 1]
        if accepts(rng, log_ratio + gain + baseline_gain(layout, values, target, level)):
            values.log_links[link] = new
            values.baselines[target] += level
            _shift(own, k, change)
            gained += gain
    return gained


@careful
def propose_targets(rng: Any, layout: Any, expansion: Any, counts: Any, values: Any, priors: Any, targets: Any) -> Any:
    """Update some targets in place. Returns for each the log ratio that the exact likelihood has to make good.

    That is the change in its integral, and the gain of its expansion, with their signs reversed.
    """
    log_ratios = np.zeros(len(layout.exposure))
    for target in targets:
        begin = layout.link_edges[target]
        end = layout.link_edges[target + 1]
        rows = slice(begin + target, end + target + 1)
        size = end - begin + 1
        cross = expansion.cross[expansion.cross_edges[target] : expansion.cross_edges[target + 1]].reshape(size, size)
        own = np.zeros(size), expansion.slopes[rows].copy(), expansion.curvatures[rows], expansion.skews[rows], cross
        centre = expansion.centre[rows]
        means = expansion.means[begin:end]
        level = values.baselines[target]
        for k in range(1, size):
            value = size_of(values.log_links[begin + k - 1])
            level += value * means[k - 1]
            if abs(value - centre[k]) * means[k - 1] * layout.exposure[target] > NEGLIGIBLE:
                _shift(own, k, value - centre[k])
        _shift(own, 0, level - centre[0])
        log_ratios[target] = _integral(layout, counts, values, target)
        # A few links at a time can leave a point where the expansion is too low.
        stride = _STRIDE if rng.random() < _PARTIAL else 1
        turns = np.arange(1 + int(rng.random() * stride), size, stride)
        # The schedule reads the same both ways, so that running it backward half the time makes it reversible.
        if rng.random() < 0.5:
            turns = turns[::-1].copy()
        log_ratios[target] -= _move_level(rng, layout, values, target, own)
        for jumps in (False, True, False):
            log_ratios[target] -= _move_links(rng, layout, values, priors, target, means, own, jumps, turns)
        log_ratios[target] -= _move_level(rng, layout, values, target, own)
        log_ratios[target] -= _integral(layout, counts, values, target)
    return log_ratios


@lean_careful
def _integral(layout: Any, counts: Any, values: Any, target: int) -> float:
    total = values.baselines[target] * layout.exposure[target]
    for link in range(layout.link_edges[target], layout.link_edges[target + 1]):
        total += size_of(values.log_links[link]) * counts[target, layout.sources[link]]
    return total

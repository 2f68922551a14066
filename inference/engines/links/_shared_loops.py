"""Compiled moves of what all the targets of a network share: the strength and shape of the links, and the kernel.

A move that changes the links is proposed here with every term of its ratio but the log rates at the events.
"""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import careful, lean_careful
from ppmodels.distributions.excitation._link_prior import PRESENCE_SHAPE, STRENGTH_SHAPE
from ppmodels.inference.engines.links._link_loops import accepts, is_absent, log_gamma_draw, log_prior, size_of
from ppmodels.inference.engines.links._link_state import ABSENT


@lean_careful
def _log_tied(layout: Any, shared: Any, size: int, n_absent: int, total: float, logs: float) -> float:
    """The log prior of the shared values and of some tied links, from the sums of ``link / scale`` and of its log."""
    if not 0 <= shared[1] < len(layout.shapes):
        return -np.inf
    shape, strength, presence = layout.shapes[int(shared[1])], math.exp(shared[0]), shared[2]
    rate = shape * presence / strength
    value = size * (shape * math.log(rate) - math.lgamma(shape)) + shape * logs - rate * total
    if layout.has_zeros:  # as a density of the log odds of presence
        value += (size + PRESENCE_SHAPE) * math.log(presence) + (n_absent + PRESENCE_SHAPE) * math.log1p(-presence)
    return value + STRENGTH_SHAPE * shared[0] - layout.strength_rate * strength


@lean_careful
def _tied_sums(layout: Any, log_links: Any, counted: Any) -> tuple[int, int, float, float]:
    """How many are present and absent, and those sums."""
    size, n_absent, total, logs = 0, 0, 0.0, 0.0
    for link in range(len(log_links)):
        if counted[link] and is_absent(log_links[link]):
            n_absent += 1
        elif counted[link]:
            scaled = log_links[link] - math.log(layout.scales[link])
            size += 1
            total += size_of(scaled)
            logs += scaled
    return size, n_absent, total, logs


@careful
def _moved_shared(rng: Any, layout: Any, shared: Any, entry: int, width: float) -> Any:
    moved = shared.copy()
    step = width * math.exp(0.5 * rng.standard_normal()) * rng.standard_normal()
    if entry == 0:
        moved[0] += step
    elif entry == 1:
        moved[1] += math.copysign(math.ceil(len(layout.shapes) / 6.4 * abs(step)), step)
    else:  # in the log odds, with the mean of a link that is present held still
        moved[2] = 1 / (1 + (1 / shared[2] - 1) * math.exp(-step))
        moved[0] += math.log(moved[2] / shared[2])
    return moved


@careful
def move_shared(rng: Any, layout: Any, values: Any) -> None:
    """Update the shared values given the links, which needs no pass over the events."""
    sums = _tied_sums(layout, values.log_links, layout.scales > 0)
    size, n_entries = sums[0] + 1, 2 + layout.has_zeros
    for k in range(6 * n_entries):
        informations = size * layout.shapes[int(values.shared[1])], 1.0 * size, 1 / (1 / size + 1 / (sums[1] + 1))
        moved = _moved_shared(rng, layout, values.shared, k % n_entries, 2 / math.sqrt(informations[k % n_entries]))
        if accepts(rng, _log_tied(layout, moved, *sums) - _log_tied(layout, values.shared, *sums)):
            values.shared[:] = moved


@lean_careful
def _reshaped(rng: Any, unit_log: float, shape: float, new_shape: float) -> tuple[float, float]:
    """Carry the log of a Gamma(shape) number to about the same rank of Gamma(new_shape), with the log ratio it costs.

    The number is ``G * U^(1 / shape)`` for a uniform U and a Gamma(shape + 1) G, which is the number plus an
    exponential one. U is kept, and so is the standardised cube root of G, which is close to normal. The ratio lacks
    the term that is the same for every number.
    """
    old = shape + 1
    new = new_shape + 1
    whole = size_of(unit_log) + rng.standard_exponential()
    whole_log = math.log(whole)
    root_log = (whole_log - math.log(old)) / 3
    new_root = 1 - 1 / (9 * new) + (math.exp(root_log) - 1 + 1 / (9 * old)) * math.sqrt(old / new)
    if new_root <= 0:
        return unit_log, -np.inf
    new_root_log = math.log(new_root)
    new_whole_log = math.log(new) + 3 * new_root_log
    log_ratio = new_shape * new_whole_log - new * new_root**3 + 2 * new_root_log
    log_ratio -= shape * whole_log - whole + 2 * root_log
    return new_whole_log + (unit_log - whole_log) * shape / new_shape, log_ratio


@careful
def _thinned_or_thickened(rng: Any, layout: Any, log_links: Any, is_carried: Any, presence: float, moved: Any) -> None:
    """Links die or are born at random, so that a draw of their prior becomes one under the new chance of presence."""
    shape = layout.shapes[int(moved[1])]
    for link in np.flatnonzero(is_carried):
        if not is_absent(log_links[link]):
            stays = rng.random() * presence < moved[2]
            log_links[link] = log_links[link] + math.log(presence / moved[2]) if stays else ABSENT
        elif rng.random() * (1 - presence) < moved[2] - presence:
            log_links[link] = log_gamma_draw(rng, shape) + moved[0] + math.log(layout.scales[link] / moved[2] / shape)


@careful
def carried(rng: Any, layout: Any, values: Any, is_carried: Any, entry: int, width: float) -> tuple[Any, Any, float]:
    """A new strength (entry 0), shape (1) or presence (2), which takes along the links that follow their prior.

    Given hundreds of such links, neither could move. Returns the shared values, the log links, and the log ratio of
    the tied links' prior.
    """
    sums = _tied_sums(layout, values.log_links, (layout.scales > 0) & ~is_carried)
    moved = _moved_shared(rng, layout, values.shared, entry, width)
    if entry == 2:
        moved[0] = values.shared[0]
    log_ratio = _log_tied(layout, moved, *sums) - _log_tied(layout, values.shared, *sums)
    log_links = values.log_links.copy()
    if not log_ratio > -np.inf:
        return moved, log_links, -np.inf
    if entry == 0:
        return moved, log_links + (moved[0] - values.shared[0]) * is_carried, log_ratio
    if entry == 2:
        _thinned_or_thickened(rng, layout, log_links, is_carried, values.shared[2], moved)
        return moved, log_links, log_ratio
    shape = layout.shapes[int(values.shared[1])]
    new_shape = layout.shapes[int(moved[1])]
    constant = math.lgamma(shape + 1) - math.lgamma(new_shape + 1) + math.log((new_shape + 1) / (shape + 1)) / 2
    for link in np.flatnonzero(is_carried):
        if is_absent(log_links[link]):
            continue
        mean_log = math.log(layout.scales[link] / moved[2]) + moved[0]
        unit_log, cost = _reshaped(rng, log_links[link] - mean_log + math.log(shape), shape, new_shape)
        log_ratio += cost + constant
        log_links[link] = unit_log + mean_log - math.log(new_shape)
    return moved, log_links, log_ratio


@careful
def rebalanced(
    layout: Any, values: Any, counts: Any, log_links: Any, new_counts: Any, priors: Any, is_balanced: bool
) -> tuple[Any, Any]:
    """Baselines for new links and counts, and each target's log ratio from its integral and from ``priors``.

    If ``is_balanced``, the baselines keep each expected count. A target whose own would not be positive is refused.
    """
    baselines = values.baselines.copy()
    gains = np.zeros(len(baselines))
    for target in range(len(baselines)):
        more = 0.0
        for link in range(layout.link_edges[target], layout.link_edges[target + 1]):
            source = layout.sources[link]
            old = values.log_links[link]
            more += size_of(log_links[link]) * new_counts[target, source] - size_of(old) * counts[target, source]
            if priors[link, 0] or priors[link, 2]:
                gains[target] += log_prior(priors[link], log_links[link]) - log_prior(priors[link], old)
        if not is_balanced:
            gains[target] -= more
            continue
        moved = baselines[target] - more / layout.exposure[target]
        if not moved > 0:
            gains[target] = -np.inf
            continue
        terms = layout.baseline_priors[target]
        gains[target] += log_prior(terms, math.log(moved)) - log_prior(terms, math.log(baselines[target]))
        gains[target] += math.log(baselines[target] / moved)
        baselines[target] = moved
    return baselines, gains

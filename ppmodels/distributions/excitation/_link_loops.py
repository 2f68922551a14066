"""Compiled Metropolis-Hastings moves for the baselines and links of a linear self-exciting process.

Parents are summed out, so a link can go from nearly zero to its fitted size in one move. Most moves take what they
give a link from its target's baseline, which keeps the expected count and with it the one thing that the data fix
tightly. Every density here is of logs, and ``rates`` is the intensity at each event.
"""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import careful, compiled
from ppmodels.distributions.excitation._link_prior import STRENGTH_SHAPE

# A change of fewer expected events than this leaves the likelihood alone.
_NEGLIGIBLE = 1e-9
# The share of moves in which the baseline makes up for a link.
_BALANCED = 0.75
_WIDEST_STEP = 1.5


@compiled
def _log_gain(inverse: Any, first: Any, by: float, second: Any, and_by: float, level: float) -> float:
    """The change in the sum of log rates as they rise by ``by * first + and_by * second + level``."""
    total = 0.0
    for start in range(0, len(inverse), 8):
        product = 1.0
        for i in range(start, min(start + 8, len(inverse))):
            product *= max(1.0 + (by * first[i] + and_by * second[i] + level) * inverse[i], 1e-30)
        total += math.log(product)
    return total


@compiled
def _raise_rates(rates: Any, inverse: Any, first: Any, by: float, second: Any, and_by: float, level: float) -> None:
    for i in range(len(rates)):
        rates[i] = max(rates[i] + by * first[i] + and_by * second[i] + level, 1e-15 * rates[i])
        inverse[i] = 1.0 / rates[i]


@compiled
def rates_at_events(layout: Any, excitation: Any, baselines: Any, log_links: Any) -> Any:
    rates = np.empty(layout.event_edges[-1])
    for target in range(len(baselines)):
        first, last = layout.event_edges[target], layout.event_edges[target + 1]
        own = rates[first:last]
        own[:] = baselines[target]
        for link in range(layout.link_edges[target], layout.link_edges[target + 1]):
            value = math.exp(log_links[link])
            if value * excitation.counts[target, layout.sources[link]] > _NEGLIGIBLE / 1000:
                added = excitation.rates[layout.sources[link], first:last]
                for i in range(len(own)):
                    own[i] += value * added[i]
    return rates


@careful
def _offspring(layout: Any, excitation: Any, log_links: Any) -> Any:
    """The expected number of each target's events that are triggered."""
    counts = np.zeros(len(layout.exposure))
    for target in range(len(counts)):
        for link in range(layout.link_edges[target], layout.link_edges[target + 1]):
            counts[target] += math.exp(log_links[link]) * excitation.counts[target, layout.sources[link]]
    return counts


@careful
def _log_prior(terms: Any, u: float) -> float:
    x = math.exp(u)
    return terms[0] * u - terms[1] * x - terms[2] * u * u - terms[3] * x * x - math.log1p(terms[4] * x * x)


@careful
def _link_priors(layout: Any, shared: Any) -> Any:
    """With the terms of the tied links filled in."""
    priors = layout.link_priors.copy()
    shape = layout.shapes[int(shared[1])]
    for link in range(len(priors)):
        if layout.scales[link] > 0:
            priors[link, 0] = shape
            priors[link, 1] = shape / (math.exp(shared[0]) * layout.scales[link])
    return priors


@careful
def log_posterior(layout: Any, excitation: Any, baselines: Any, log_links: Any, priors: Any) -> Any:
    """For each target: its log-likelihood, and the log priors of its baseline and links without their constants."""
    totals = -baselines * layout.exposure - _offspring(layout, excitation, log_links)
    if not np.all(baselines > 0):
        return np.full(len(totals), -np.inf)
    rates = rates_at_events(layout, excitation, baselines, log_links)
    for target in range(len(totals)):
        own = rates[layout.event_edges[target] : layout.event_edges[target + 1]]
        # In a unit that keeps the products within range.
        unit = (len(own) + 1) / layout.exposure[target]
        totals[target] += _log_gain(np.full(len(own), 1 / unit), own, 1.0, own, 0.0, -unit) + len(own) * math.log(unit)
        totals[target] += _log_prior(layout.baseline_priors[target], math.log(baselines[target]))
        for link in range(layout.link_edges[target], layout.link_edges[target + 1]):
            totals[target] += _log_prior(priors[link], log_links[link])
    return totals


@compiled
def standard_errors(layout: Any, excitation: Any) -> Any:
    """Roughly, of each link if all were zero. It sets the size of moves, and depends on the kernel alone."""
    errors = np.empty(len(layout.sources))
    for target in range(len(layout.exposure)):
        first, last = layout.event_edges[target], layout.event_edges[target + 1]
        rate = (last - first + 1) / layout.exposure[target]
        for link in range(layout.link_edges[target], layout.link_edges[target + 1]):
            count = excitation.counts[target, layout.sources[link]]
            mean = count / layout.exposure[target]
            squares = mean * mean
            for added in excitation.rates[layout.sources[link], first:last]:
                squares += (added - mean) ** 2
            errors[link] = min(rate / math.sqrt(squares + 1e-300), 1e3 * (last - first + 1) / (count + 1e-3))
    return errors


@careful
def _accepts(rng: Any, log_ratio: float) -> bool:
    return -rng.standard_exponential() < log_ratio


@careful
def _log_gamma_draw(rng: Any, shape: float) -> float:
    return math.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential() / shape


@careful
def _jump_density(u: float, terms: Any, tied_share: float, low: float, high: float) -> float:
    """Of the mixture that ``_jump`` draws from: the prior, a link uniform in its log, and a uniform link."""
    slab = 0.0
    if u < math.log(high):
        slab = (math.exp(u) / high + (u > math.log(low)) / math.log(high / low)) * (1 - tied_share) / 2
    log_slab = math.log(slab) if slab > 0 else -np.inf
    if tied_share == 0:
        return log_slab
    log_spike = math.log(tied_share) + terms[0] * (math.log(terms[1]) + u) - math.lgamma(terms[0])
    return np.logaddexp(log_slab, log_spike - terms[1] * math.exp(u))


@careful
def _jump(rng: Any, u: float, terms: Any, is_tied: bool, count: float, error: float) -> tuple[float, float]:
    """A log link drawn without regard to the present one, and the log of the Hastings ratio."""
    tied_share = 0.6 if is_tied else 0.0
    high = 4 * error + 4 / count
    low = (0.1 if is_tied else 0.001) / count
    choice = rng.random()
    if choice < tied_share:
        new = _log_gamma_draw(rng, terms[0]) - math.log(terms[1])
    elif choice < (1 + tied_share) / 2:
        new = math.log(high) - rng.standard_exponential()
    else:
        new = math.log(low) + rng.random() * math.log(high / low)
    return new, _jump_density(u, terms, tied_share, low, high) - _jump_density(new, terms, tied_share, low, high)


@careful
def _step_at(u: float, count: float, error: float) -> float:
    value = math.exp(u) + 1e-150
    return min(2 * math.sqrt(error**2 + value / count) / value, _WIDEST_STEP)


@careful
def _walk(rng: Any, u: float, count: float, error: float) -> tuple[float, float]:
    """A step of about two standard errors, and the log of the Hastings ratio."""
    there = _step_at(u, count, error)
    new = u + there * rng.standard_normal()
    back = _step_at(new, count, error)
    return new, math.log(there / back) + (new - u) ** 2 * (there**-2 - back**-2) / 2


@careful
def _move_links(
    rng: Any, layout: Any, excitation: Any, values: Any, target: int, rates: Any, inverse: Any, priors: Any, errors: Any
) -> None:
    """Each link of a target jumps, and then walks if it is large enough to matter."""
    first = layout.event_edges[target]
    exposure = layout.exposure[target]
    for link in range(layout.link_edges[target], layout.link_edges[target + 1]):
        added = excitation.rates[layout.sources[link], first : first + len(rates)]
        count = excitation.counts[target, layout.sources[link]]
        is_tied = layout.scales[link] > 0
        least = math.log(0.3 / (count + 1e-3)) if is_tied else -np.inf
        for is_jump in (True, False):
            u = values.log_links[link]
            if is_jump:
                new, log_ratio = _jump(rng, u, priors[link], is_tied, count + 1e-3, errors[link])
            else:
                new, log_ratio = _walk(rng, u, count + 1e-3, errors[link])
                if min(u, new) < least:
                    continue
            log_ratio += _log_prior(priors[link], new) - _log_prior(priors[link], u)
            change = math.exp(new) - math.exp(u)
            if not log_ratio > -np.inf:
                continue
            if abs(change) * count < _NEGLIGIBLE:
                values.log_links[link] = new if _accepts(rng, log_ratio) else u
                continue
            level = -change * count / exposure if rng.random() < _BALANCED else 0.0
            log_ratio += _baseline_gain(layout, values, target, level) - change * count - level * exposure
            if log_ratio > -np.inf and _accepts(rng, log_ratio + _log_gain(inverse, added, change, added, 0.0, level)):
                values.log_links[link] = new
                values.baselines[target] += level
                _raise_rates(rates, inverse, added, change, added, 0.0, level)


@careful
def _baseline_gain(layout: Any, values: Any, target: int, change: float) -> float:
    """The change in the log prior of the baseline itself, not of its log, as it is shifted."""
    old = values.baselines[target]
    if not old + change > 0:
        return -np.inf
    terms = layout.baseline_priors[target]
    return _log_prior(terms, math.log(old + change)) - _log_prior(terms, math.log(old)) - math.log1p(change / old)


@careful
def _trade_links(
    rng: Any, layout: Any, excitation: Any, values: Any, target: int, rates: Any, inverse: Any, priors: Any
) -> None:
    """Two links swap their offspring, or share them anew. Sources that fire together need this to mix."""
    first = layout.event_edges[target]
    begin, end = layout.link_edges[target], layout.link_edges[target + 1]
    for one in range(begin, end):
        other = begin + int(rng.random() * (end - begin))
        one_count = excitation.counts[target, layout.sources[one]]
        other_count = excitation.counts[target, layout.sources[other]]
        if one == other or min(one_count, other_count) <= 0:
            continue
        one_log = values.log_links[one] + math.log(one_count)
        other_log = values.log_links[other] + math.log(other_count)
        total = np.logaddexp(one_log, other_log)
        if total < 0:
            continue
        new_one, new_other, log_ratio = other_log, one_log, 0.0
        if rng.random() < 0.5:
            share = (rng.random() + 1e-17) / (1 + 1e-15)
            new_one, new_other = total + math.log(share), total + math.log1p(-share)
            log_ratio = one_log + other_log - new_one - new_other
        new_one -= math.log(one_count)
        new_other -= math.log(other_count)
        log_ratio += _log_prior(priors[one], new_one) - _log_prior(priors[one], values.log_links[one])
        log_ratio += _log_prior(priors[other], new_other) - _log_prior(priors[other], values.log_links[other])
        # Judged in two stages, so that what the prior rules out costs no pass over the events.
        if not _accepts(rng, log_ratio):
            continue
        one_added = excitation.rates[layout.sources[one], first : first + len(rates)]
        other_added = excitation.rates[layout.sources[other], first : first + len(rates)]
        one_change = math.exp(new_one) - math.exp(values.log_links[one])
        other_change = math.exp(new_other) - math.exp(values.log_links[other])
        if _accepts(rng, _log_gain(inverse, one_added, one_change, other_added, other_change, 0.0)):
            values.log_links[one], values.log_links[other] = new_one, new_other
            _raise_rates(rates, inverse, one_added, one_change, other_added, other_change, 0.0)


@careful
def _move_row(
    rng: Any, layout: Any, excitation: Any, values: Any, target: int, rates: Any, inverse: Any, priors: Any, kind: int
) -> None:
    """Scale the baseline (kind 0), the whole rate (1), or all of a target's links at the baseline's expense (2)."""
    begin, end = layout.link_edges[target], layout.link_edges[target + 1]
    baseline, exposure = values.baselines[target], layout.exposure[target]
    offspring = 0.0
    for link in range(begin, end):
        offspring += math.exp(values.log_links[link]) * excitation.counts[target, layout.sources[link]]
    narrowest = 1.5 / math.sqrt(len(rates) + 1.0)
    width = narrowest if kind == 1 else narrowest * (2 * _WIDEST_STEP / narrowest) ** rng.random()
    step = width * rng.standard_normal()
    link_step = 0.0 if kind == 0 else step
    growth = math.expm1(link_step)
    change = -growth * offspring / exposure if kind == 2 else math.expm1(step) * baseline
    log_ratio = _baseline_gain(layout, values, target, change) + (0.0 if kind == 2 else step)
    log_ratio -= change * exposure + growth * offspring
    for link in range(begin, end):
        u = values.log_links[link]
        log_ratio += _log_prior(priors[link], u + link_step) - _log_prior(priors[link], u)
    level = change - growth * baseline
    if log_ratio > -np.inf and _accepts(rng, log_ratio + _log_gain(inverse, rates, growth, rates, 0.0, level)):
        values.baselines[target] += change
        values.log_links[begin:end] += link_step
        _raise_rates(rates, inverse, rates, growth, rates, 0.0, level)


@careful
def sweep_targets(rng: Any, layout: Any, excitation: Any, values: Any, errors: Any) -> None:
    """Update every baseline and link in place."""
    priors = _link_priors(layout, values.shared)
    all_rates = rates_at_events(layout, excitation, values.baselines, values.log_links)
    for target in range(len(layout.exposure)):
        rates = all_rates[layout.event_edges[target] : layout.event_edges[target + 1]]
        inverse = 1 / rates
        _move_links(rng, layout, excitation, values, target, rates, inverse, priors, errors)
        _trade_links(rng, layout, excitation, values, target, rates, inverse, priors)
        for kind in range(6):
            _move_row(rng, layout, excitation, values, target, rates, inverse, priors, kind % 3)


@careful
def _log_tied(layout: Any, shared: Any, size: int, total: float, logs: float) -> float:
    """The log prior of the shared values and of some tied links, from the sums of ``link / scale`` and of its log."""
    if not 0 <= shared[1] < len(layout.shapes):
        return -np.inf
    shape, strength = layout.shapes[int(shared[1])], math.exp(shared[0])
    links = size * (shape * math.log(shape / strength) - math.lgamma(shape)) + shape * (logs - total / strength)
    return links + STRENGTH_SHAPE * shared[0] - layout.strength_rate * strength


@careful
def _tied_sums(layout: Any, log_links: Any, counted: Any) -> tuple[int, float, float]:
    size, total, logs = 0, 0.0, 0.0
    for link in range(len(log_links)):
        if counted[link]:
            scaled = log_links[link] - math.log(layout.scales[link])
            size += 1
            total += math.exp(scaled)
            logs += scaled
    return size, total, logs


@careful
def _moved_shared(rng: Any, shared: Any, entry: int, width: float) -> Any:
    moved = shared.copy()
    step = width * math.exp(0.5 * rng.standard_normal()) * rng.standard_normal()
    moved[entry] += step if entry == 0 else math.copysign(math.ceil(10 * abs(step)), step)
    return moved


@careful
def move_shared(rng: Any, layout: Any, values: Any) -> None:
    """Update the strength and the shape given the links, which needs no pass over the events."""
    size, total, logs = _tied_sums(layout, values.log_links, layout.scales > 0)
    for k in range(12):
        shape = layout.shapes[int(values.shared[1])]
        width = 2 / math.sqrt(size * (shape if k % 2 == 0 else 1.0))
        moved = _moved_shared(rng, values.shared, k % 2, width)
        before = _log_tied(layout, values.shared, size, total, logs)
        if _accepts(rng, _log_tied(layout, moved, size, total, logs) - before):
            values.shared[:] = moved


@careful
def _reshaped(rng: Any, unit_log: float, shape: float, new_shape: float) -> tuple[float, float]:
    """Carry the log of a Gamma(shape) number to about the same rank of Gamma(new_shape), with the log ratio it costs.

    The number is ``G * U^(1 / shape)`` for a uniform U and a Gamma(shape + 1) G, which is the number plus an
    exponential one. U is kept, and so is the standardised cube root of G, which is close to normal.
    """
    old, new = shape + 1, new_shape + 1
    whole = math.exp(unit_log) + rng.standard_exponential()
    root = (whole / old) ** (1 / 3)
    new_root = 1 - 1 / (9 * new) + (root - 1 + 1 / (9 * old)) * math.sqrt(old / new)
    if new_root <= 0:
        return unit_log, -np.inf
    new_whole = new * new_root**3
    log_ratio = new_shape * math.log(new_whole) - new_whole - math.lgamma(new) + math.log(new_root**2 * math.sqrt(new))
    log_ratio -= shape * math.log(whole) - whole - math.lgamma(old) + math.log(root**2 * math.sqrt(old))
    return math.log(new_whole) + (unit_log - math.log(whole)) * shape / new_shape, log_ratio


@careful
def _balanced(layout: Any, baselines: Any, before: Any, after: Any) -> tuple[Any, Any]:
    """Baselines that make up for a change in the offspring, and for each the log Jacobian of that, in logs."""
    moved = baselines - (after - before) / layout.exposure
    return moved, np.log(baselines / np.abs(moved))


@careful
def carry_shared(rng: Any, layout: Any, excitation: Any, values: Any, is_carried: Any, widths: Any) -> Any:
    """Update the strength and then the shape, taking along the links that follow their prior more than the data.

    Given hundreds of such links, neither could move. Returns each move's chance of acceptance.
    """
    chances = np.zeros(2)
    size, total, logs = _tied_sums(layout, values.log_links, (layout.scales > 0) & ~is_carried)
    untied = layout.link_priors
    before = log_posterior(layout, excitation, values.baselines, values.log_links, untied).sum()
    for entry in range(2):
        moved = _moved_shared(rng, values.shared, entry, widths[entry])
        log_ratio = _log_tied(layout, moved, size, total, logs) - _log_tied(layout, values.shared, size, total, logs)
        if not log_ratio > -np.inf:
            continue
        shape, new_shape = layout.shapes[int(values.shared[1])], layout.shapes[int(moved[1])]
        log_links = values.log_links.copy()
        for link in np.flatnonzero(is_carried):
            unit_log = log_links[link] - math.log(layout.scales[link] / shape) - values.shared[0]
            if entry == 1:
                unit_log, cost = _reshaped(rng, unit_log, shape, new_shape)
                log_ratio += cost
            log_links[link] = unit_log + math.log(layout.scales[link] / new_shape) + moved[0]
        baselines = values.baselines
        if rng.random() < _BALANCED:
            offspring = _offspring(layout, excitation, values.log_links)
            baselines, jacobian = _balanced(layout, baselines, offspring, _offspring(layout, excitation, log_links))
            log_ratio += jacobian.sum()
        after = log_posterior(layout, excitation, baselines, log_links, untied).sum()
        log_ratio += after - before
        chances[entry] = math.exp(min(log_ratio, 0.0)) if log_ratio > -np.inf else 0.0
        if rng.random() < chances[entry]:
            values.shared[:] = moved
            values.log_links[:] = log_links
            values.baselines[:] = baselines
            before = after
    return chances


@careful
def under_new_kernel(layout: Any, old: Any, new: Any, values: Any, keeps_offspring: bool) -> tuple[Any, Any, Any]:
    """Baselines and log links that keep each expected count under a new excitation, and each target's log ratio.

    Either the links keep their offspring, or the baselines make up the difference.
    """
    baselines, log_links = values.baselines.copy(), values.log_links.copy()
    jacobian = np.zeros(len(baselines))
    if keeps_offspring:
        for target in range(len(baselines)):
            for link in range(layout.link_edges[target], layout.link_edges[target + 1]):
                source = layout.sources[link]
                log_links[link] += math.log((old.counts[target, source] + 1e-9) / (new.counts[target, source] + 1e-9))
    else:
        before, after = _offspring(layout, old, log_links), _offspring(layout, new, log_links)
        baselines, jacobian = _balanced(layout, baselines, before, after)
    # A target whose baseline would not be positive is refused alone.
    jacobian[baselines <= 0] = -np.inf
    baselines = np.where(baselines > 0, baselines, values.baselines)
    priors = _link_priors(layout, values.shared)
    gain = log_posterior(layout, new, baselines, log_links, priors)
    gain -= log_posterior(layout, old, values.baselines, values.log_links, priors)
    return baselines, log_links, gain + jacobian

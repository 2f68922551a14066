"""Compiled Metropolis-Hastings moves for the baselines and links of a linear self-exciting process.

Parents are summed out, so a link can go from nearly zero to its fitted size in one move. Most moves take what they
give a link from its target's baseline, which keeps the expected count and with it the one thing that the data fix
tightly. Every density here is of logs, and ``rates`` is the intensity at each event.
"""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import careful, compiled, lean, lean_careful
from ppmodels.inference.engines.links._link_state import ABSENT

# A change of fewer expected events than this leaves the likelihood alone.
NEGLIGIBLE = 1e-9
# The share of moves in which the baseline makes up for a link.
BALANCED = 0.75
_WIDEST_STEP = 1.5


@lean
def _log_gain(inverse: Any, first: Any, by: float, second: Any, and_by: float, level: float) -> float:
    """The change in the sum of log rates as they rise by ``by * first + and_by * second + level``."""
    total = 0.0
    for start in range(0, len(inverse), 8):
        product = 1.0
        for i in range(start, min(start + 8, len(inverse))):
            product *= max(1.0 + (by * first[i] + and_by * second[i] + level) * inverse[i], 1e-30)
        total += math.log(product)
    return total


@lean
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
            if value * excitation.counts[target, layout.sources[link]] > NEGLIGIBLE / 1000:
                added = excitation.rates[layout.sources[link], first:last]
                for i in range(len(own)):
                    own[i] += value * added[i]
    return rates


@lean_careful
def size_of(u: float) -> float:
    """From its log. Most links of a sparse network would underflow, which is slow."""
    return math.exp(u) if u > -200 else 0.0


@lean_careful
def is_absent(u: float) -> bool:
    """Moves that scale many links shift its log a little."""
    return u < ABSENT / 2


@lean_careful
def log_prior(terms: Any, u: float) -> float:
    if is_absent(u):
        return terms[6]
    x = size_of(u)
    value = terms[0] * u - terms[1] * x - terms[2] * u * u - terms[3] * x * x
    return value - math.log1p(terms[4] * x * x) if terms[4] else value


@careful
def priors_of_links(layout: Any, shared: Any) -> Any:
    """With the terms of the tied links filled in."""
    priors = layout.link_priors.copy()
    shape = layout.shapes[int(shared[1])]
    presence = shared[2]
    rate = shape * presence / math.exp(shared[0])
    odds = math.log((1 - presence) / presence) + math.lgamma(shape) if layout.has_zeros else 0.0
    for link in range(len(priors)):
        if layout.scales[link] > 0:
            priors[link, 0] = shape
            priors[link, 1] = rate / layout.scales[link]
            if layout.has_zeros:
                priors[link, 5] = 1 - presence
                priors[link, 6] = odds - shape * math.log(priors[link, 1])
    return priors


@careful
def log_rates(layout: Any, excitation: Any, baselines: Any, log_links: Any) -> Any:
    """For each target, the sum of its log rate over its events."""
    rates = rates_at_events(layout, excitation, baselines, log_links)
    totals = np.empty(len(baselines))
    for target in range(len(totals)):
        own = rates[layout.event_edges[target] : layout.event_edges[target + 1]]
        # In a unit that keeps the products within range.
        unit = (len(own) + 1) / layout.exposure[target]
        totals[target] = _log_gain(np.full(len(own), 1 / unit), own, 1.0, own, 0.0, -unit) + len(own) * math.log(unit)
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


@lean_careful
def accepts(rng: Any, log_ratio: float) -> bool:
    return -rng.standard_exponential() < log_ratio


@lean_careful
def log_gamma_draw(rng: Any, shape: float) -> float:
    return math.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential() / shape


@lean_careful
def tied_draw(rng: Any, terms: Any) -> float:
    """Of a tied link's log, from its prior."""
    return ABSENT if rng.random() < terms[5] else log_gamma_draw(rng, terms[0]) - math.log(terms[1])


@lean_careful
def _jump_density(u: float, terms: Any, tied_share: float, low: float, high: float) -> float:
    """Of the mixture that ``_jump`` draws from: the prior, a link uniform in its log, and a uniform link."""
    if is_absent(u):
        return math.log(tied_share * terms[5])
    slab = 0.0
    if u < math.log(high):
        slab = (math.exp(u) / high + (u > math.log(low)) / math.log(high / low)) * (1 - tied_share) / 2
    log_slab = math.log(slab) if slab > 0 else -np.inf
    if tied_share == 0:
        return log_slab
    log_spike = math.log(tied_share * (1 - terms[5])) + terms[0] * (math.log(terms[1]) + u) - math.lgamma(terms[0])
    return np.logaddexp(log_slab, log_spike - terms[1] * math.exp(u))


@lean_careful
def jump(rng: Any, u: float, terms: Any, is_tied: bool, count: float, error: float) -> tuple[float, float]:
    """A log link drawn without regard to the present one, and the log of the Hastings ratio."""
    tied_share = 0.6 if is_tied else 0.0
    high = 4 * error + 4 / count
    low = (0.1 if is_tied else 0.001) / count
    choice = rng.random()
    if choice < tied_share:
        new = tied_draw(rng, terms)
    elif choice < (1 + tied_share) / 2:
        new = math.log(high) - rng.standard_exponential()
    else:
        new = math.log(low) + rng.random() * math.log(high / low)
    return new, _jump_density(u, terms, tied_share, low, high) - _jump_density(new, terms, tied_share, low, high)


@lean_careful
def _step_at(u: float, count: float, error: float) -> float:
    value = math.exp(u) + 1e-150
    return min(2 * math.sqrt(error**2 + value / count) / value, _WIDEST_STEP)


@lean_careful
def walk(rng: Any, u: float, count: float, error: float) -> tuple[float, float]:
    """A step of about two standard errors, and the log of the Hastings ratio."""
    there = _step_at(u, count, error)
    new = u + there * rng.standard_normal()
    back = _step_at(new, count, error)
    return new, math.log(there / back) + (new - u) ** 2 * (there**-2 - back**-2) / 2


@lean_careful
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
                new, log_ratio = jump(rng, u, priors[link], is_tied, count + 1e-3, errors[link])
            else:
                new, log_ratio = walk(rng, u, count + 1e-3, errors[link])
                if min(u, new) < least:
                    continue
            log_ratio += log_prior(priors[link], new) - log_prior(priors[link], u)
            change = math.exp(new) - math.exp(u)
            if not log_ratio > -np.inf:
                continue
            if abs(change) * count < NEGLIGIBLE:
                values.log_links[link] = new if accepts(rng, log_ratio) else u
                continue
            level = -change * count / exposure if rng.random() < BALANCED else 0.0
            log_ratio += baseline_gain(layout, values, target, level) - change * count - level * exposure
            if log_ratio > -np.inf and accepts(rng, log_ratio + _log_gain(inverse, added, change, added, 0.0, level)):
                values.log_links[link] = new
                values.baselines[target] += level
                _raise_rates(rates, inverse, added, change, added, 0.0, level)


@lean_careful
def baseline_gain(layout: Any, values: Any, target: int, change: float) -> float:
    """The change in the log prior of the baseline itself, not of its log, as it is shifted."""
    old = values.baselines[target]
    if not old + change > 0:
        return -np.inf
    terms = layout.baseline_priors[target]
    return log_prior(terms, math.log(old + change)) - log_prior(terms, math.log(old)) - math.log1p(change / old)


@lean_careful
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
        log_ratio += log_prior(priors[one], new_one) - log_prior(priors[one], values.log_links[one])
        log_ratio += log_prior(priors[other], new_other) - log_prior(priors[other], values.log_links[other])
        # Judged in two stages, so that what the prior rules out costs no pass over the events.
        if not accepts(rng, log_ratio):
            continue
        one_added = excitation.rates[layout.sources[one], first : first + len(rates)]
        other_added = excitation.rates[layout.sources[other], first : first + len(rates)]
        one_change = math.exp(new_one) - math.exp(values.log_links[one])
        other_change = math.exp(new_other) - math.exp(values.log_links[other])
        if accepts(rng, _log_gain(inverse, one_added, one_change, other_added, other_change, 0.0)):
            values.log_links[one], values.log_links[other] = new_one, new_other
            _raise_rates(rates, inverse, one_added, one_change, other_added, other_change, 0.0)


@lean_careful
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
    log_ratio = baseline_gain(layout, values, target, change) + (0.0 if kind == 2 else step)
    log_ratio -= change * exposure + growth * offspring
    for link in range(begin, end):
        u = values.log_links[link]
        log_ratio += log_prior(priors[link], u + link_step) - log_prior(priors[link], u)
    level = change - growth * baseline
    if log_ratio > -np.inf and accepts(rng, log_ratio + _log_gain(inverse, rates, growth, rates, 0.0, level)):
        values.baselines[target] += change
        for link in range(begin, end):
            values.log_links[link] += link_step
        _raise_rates(rates, inverse, rates, growth, rates, 0.0, level)


@careful
def sweep_targets(rng: Any, layout: Any, excitation: Any, values: Any, errors: Any, targets: Any) -> None:
    """Update the baselines and links of some targets in place."""
    priors = priors_of_links(layout, values.shared)
    all_rates = rates_at_events(layout, excitation, values.baselines, values.log_links)
    for target in targets:
        rates = all_rates[layout.event_edges[target] : layout.event_edges[target + 1]]
        inverse = 1 / rates
        _move_links(rng, layout, excitation, values, target, rates, inverse, priors, errors)
        _trade_links(rng, layout, excitation, values, target, rates, inverse, priors)
        for kind in range(6):
            _move_row(rng, layout, excitation, values, target, rates, inverse, priors, kind % 3)

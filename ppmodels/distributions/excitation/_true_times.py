"""The true times of rounded events, drawn again given a self-exciting process.

Each event in turn is offered a uniform place in its own step of the clock, and takes it by Metropolis's rule. Only
events within a few steps count, since further ones hardly notice such a move.
"""

from typing import Any

import numpy as np

from ppmodels.distributions._abilities import Filters
from ppmodels.distributions.excitation._exposure import Sources
from ppmodels.domains._stretches import stretch_of

_LAGS = 1024
# In steps of the clock.
_SHORTEST_LAG = 1e-7
_LEAST_REACH = 2
_MOST_REACH = 20
# Further on, a move of one step changes a kernel by less than this share of its greatest value.
_NEGLIGIBLE = 0.005
_MOST_NEIGHBOURS = 200


def redrawn_times(
    filters: Filters, sources: Sources, record: Any, rates: tuple[Any, Any], sweeps: int, rng: np.random.Generator
) -> Any:
    """``rates`` are the baseline and the intensity at the record's own events."""
    from ppmodels.distributions.excitation._true_time_loops import sweep

    step = record._ticks.step
    is_own = record._scored_among_all()
    times = sources.times.copy()
    low = times.copy()
    high = times.copy()
    low[is_own], high[is_own] = record._ticks.bounds(record.times, record._stretches)
    places = np.maximum.accumulate(low)
    reach = _reach(filters, step, len(record) * step / record._exposure()[0]) * step
    near = np.searchsorted(places, places - reach - step / 2), np.searchsorted(places, places + reach + step / 2)
    stretches = record._stretches
    horizon = np.minimum(low + reach + step, stretches[np.minimum(stretch_of(stretches, low), len(stretches) - 1), 1])

    lags = np.geomspace(_SHORTEST_LAG * step, reach + 2 * step, _LAGS)
    masses = filters.components.between(np.zeros(_LAGS), lags) @ filters.weights.sum(axis=0)
    table = np.log(lags[0]), np.log(lags[1] / lags[0]), np.ascontiguousarray(filters.values(lags)), masses
    base = np.zeros(len(times))
    rate = np.zeros(len(times))
    base[is_own], rate[is_own] = rates
    events = (
        sources.codes.astype(np.int64),
        filters.components.amplitudes(sources.sizes) + 0.0,
        is_own,
        low,
        high,
        horizon,
    )
    sweep(rng, sweeps, times, base, rate, events, near, table)
    return record._at(times[is_own], are_spread=True)


def _reach(filters: Filters, step: float, events_in_a_step: float) -> int:
    kernel = filters.values(step * (np.arange(_MOST_REACH + 2) + 0.5)).sum(axis=(1, 2))
    matters = np.flatnonzero(np.abs(np.diff(kernel)) > _NEGLIGIBLE * kernel.max())
    affordable = _MOST_NEIGHBOURS / (2 * events_in_a_step)
    return int(max(min(matters.max(initial=0) + 2, affordable, _MOST_REACH), _LEAST_REACH))

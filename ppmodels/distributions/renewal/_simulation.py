"""Simulation of a renewal process: intervals on its own clock, mapped back to time."""

from typing import Any

import numpy as np

from ppmodels._core.padding import padded_size
from ppmodels.data import Events
from ppmodels.distributions._cap import check_cap
from ppmodels.distributions._packed import Resolution
from ppmodels.distributions.poisson._rates import Rate
from ppmodels.distributions.poisson._time import InTime
from ppmodels.distributions.renewal._clock import reaching_back
from ppmodels.distributions.renewal._intervals import last_renewal
from ppmodels.distributions.renewal._laws import Law

_SHARES = np.append(0, np.geomspace(1e-12, 1, 127))
_EVEN = np.linspace(0, 1, 128)


def draw_renewals(
    law: Law, rate: Rate | None, resolution: Resolution, like: Events, rng: np.random.Generator, cap: int, past: Any
) -> Events:
    times = [np.zeros(0)]
    codes = [np.zeros(0)]
    for channel in range(like._n_channels):
        own = law.of(np.array(channel))
        for start, end in like._stretches:
            since, is_first = last_renewal(past, channel, start)
            if rate is None:
                made = since + _arrivals(own, start - since, end - since, is_first, rng, cap)
            else:
                setting = InTime(rate.for_record(like), resolution, (reaching_back(like, since),))
                left, right, _ = setting.panels(np.array([start]))
                is_inside = (left >= since) & (right <= end)
                left, right = left[is_inside], right[is_inside]
                masses = setting.mass(left, right, channel)
                arrivals = _arrivals(own, masses[right <= start].sum(), masses.sum(), is_first, rng, cap)
                made = setting.times_at(arrivals, left, right, channel)
            times.append(_apart(made, start, end))
            codes.append(np.full(len(made), channel))
            check_cap(sum(map(len, times)), cap, "the intervals are too short for the window")
    return like._like(np.concatenate(times), np.concatenate(codes))


def _arrivals(law: Law, age: float, limit: float, is_first: bool, rng: np.random.Generator, cap: int) -> np.ndarray:
    """On the clock since the last renewal, up to a limit, given that none came before an age."""
    expected = (limit - age) / float(law.mean)
    check_cap(expected, cap, f"about {expected:.3g} are expected", 2)
    arrivals = np.array([_first_arrival(law, age, limit, is_first, rng)])
    while arrivals[-1] < limit:
        check_cap(len(arrivals), cap, "the intervals are too short for the window")
        later = np.cumsum(law.draw(padded_size(max(int(1.2 * expected), len(arrivals)), 64), rng))
        arrivals = np.append(arrivals, arrivals[-1] + later)
    return arrivals[arrivals < limit]


def _first_arrival(law: Law, age: float, limit: float, is_first: bool, rng: np.random.Generator) -> float:
    """By inverting its cumulative hazard on grids that close in on the answer."""

    def cumulative(x: np.ndarray) -> np.ndarray:
        positive = np.where(x > 0, x, float(law.mean))
        logs = law.log_first_survival(positive) if is_first else law.log_survival(positive)
        return np.maximum.accumulate(np.where(x > 0, -np.asarray(logs), 0.0))

    grid = age + (limit - age) * _SHARES
    values = cumulative(grid)
    target = values[0] + rng.standard_exponential()
    if target >= values[-1]:
        return np.inf
    for _ in range(2):
        k = int(np.clip(np.searchsorted(values, target), 1, len(grid) - 1))
        grid = grid[k - 1] + (grid[k] - grid[k - 1]) * _EVEN
        values = cumulative(grid)
    return float(np.interp(target, values, grid))


def _apart(times: np.ndarray, start: float, end: float) -> np.ndarray:
    """An interval can be too short for a double to hold, and a tie has no likelihood."""
    steps = 4 * np.spacing(max(abs(start), abs(end))) * np.arange(1, len(times) + 1)
    return np.minimum(np.maximum.accumulate(np.maximum(times - steps, start)) + steps, end)

"""Simulation of a renewal process: intervals on its own clock, mapped back to time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ppmodels._core.limits import check_cap
from ppmodels._core.padding import padded_size
from ppmodels.data import Events
from ppmodels.distributions._packed import Resolution
from ppmodels.distributions.poisson._rates import Rate
from ppmodels.distributions.poisson._time import InTime
from ppmodels.distributions.renewal._bridges import Bridges, Waits
from ppmodels.distributions.renewal._intervals import Intervals, reaching_back
from ppmodels.distributions.renewal._laws import Law
from ppmodels.domains._stretches import is_within, observed_until, time_after

# A gap of more mean intervals than this is simulated as one of so many, which forgets as much.
_LONGEST_GAP = 1000
_SHARES = np.append(0, np.geomspace(1e-12, 1, 127))
_EVEN = np.linspace(0, 1, 128)


def draw_renewals(
    law: Law, rate: Rate | None, resolution: Resolution, like: Events, is_new: bool, rng: np.random.Generator, cap: int
) -> Events:
    """The process runs on through the gaps, at the mean of its speeds on their two sides."""
    blank = like._like(np.zeros(0))
    stretches = like._stretches
    if not len(stretches):
        return blank
    start, end = stretches[0, 0], stretches[-1, 1]
    opening = blank._replace(window=(like.window[0], stretches[0, 1]), _gaps=like.gaps[like.gaps[:, 1] <= start])
    intervals = Intervals((opening,), is_new)
    bridges = Bridges.of(intervals, (opening,), rate, resolution)
    times = [np.zeros(0)]
    codes = [np.zeros(0)]
    for channel in range(like._n_channels):
        own, first = law.of(np.array(channel)), intervals.spans[np.array(channel)]
        log_survival: Any = own.log_first_survival if first.is_first else own.log_survival
        if bridges is not None and first.bridge >= 0:
            log_survival = _after_gap(bridges.waits(law, rate), law, first.bridge)
        age, lengths, gaps = start - first.start, np.diff(stretches)[:, 0], stretches[1:, 0] - stretches[:-1, 1]
        if rate is not None:
            setting = InTime(rate.for_record(like), resolution, (reaching_back(like, float(first.start)),))
            left, right, _ = setting.panels(np.array([start]))
            masses = setting.mass(left, right, channel)
            totals = np.append(0, np.cumsum(masses))[np.searchsorted(right, stretches, "right")]
            age, lengths = totals[0, 0], np.diff(totals)[:, 0]
            if len(gaps):
                gaps = gaps * setting.rate(stretches.ravel()[1:-1])[:, channel].reshape(-1, 2).mean(axis=1)
        steps = np.column_stack([np.append(age, np.minimum(gaps, _LONGEST_GAP * float(own.mean))), lengths])
        on_clock = np.cumsum(steps).reshape(-1, 2)
        arrivals = _arrivals(own, age, on_clock[-1, 1], log_survival, rng, cap)
        watched = observed_until(on_clock, arrivals[is_within(on_clock, arrivals)])
        made = time_after(stretches, watched) if rate is None else setting.times_at(age + watched, left, right, channel)
        times.append(_apart(made, start, end))
        codes.append(np.full(len(made), channel))
        check_cap(sum(map(len, times)), cap, "the intervals are too short for the window")
    return like._like(np.concatenate(times), np.concatenate(codes))


def _after_gap(waits: Waits, law: Law, row: Any) -> Callable[[np.ndarray], Any]:
    def log_survival(x: np.ndarray) -> Any:
        own = waits.rows(np.full(len(x), row))
        return own.log_survival(law, x) - own.log_survival(law, 0 * x)

    return log_survival


def _arrivals(law: Law, age: float, limit: float, log_survival: Any, rng: np.random.Generator, cap: int) -> np.ndarray:
    """On the clock since the last renewal, up to a limit, given that none came before an age.

    ``log_survival`` is that of the wait for the first.
    """
    expected = (limit - age) / float(law.mean)
    check_cap(expected, cap, f"about {expected:.3g} are expected", 2)
    arrivals = np.array([_first_arrival(law, age, limit, log_survival, rng)])
    while arrivals[-1] < limit:
        check_cap(len(arrivals), cap, "the intervals are too short for the window")
        later = np.cumsum(law.draw(padded_size(max(int(1.2 * expected), len(arrivals)), 64), rng))
        arrivals = np.append(arrivals, arrivals[-1] + later)
    return arrivals[arrivals < limit]


def _first_arrival(law: Law, age: float, limit: float, log_survival: Any, rng: np.random.Generator) -> float:
    """By inverting its cumulative hazard on grids that close in on the answer."""

    def cumulative(x: np.ndarray) -> np.ndarray:
        positive = np.where(x > 0, x, float(law.mean))
        logs = log_survival(positive)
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

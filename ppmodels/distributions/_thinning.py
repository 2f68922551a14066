"""Simulation of a process that gives only its ``log_intensity``: Ogata's thinning, under a ceiling found by probes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels._core.limits import check_cap
from ppmodels._core.padding import padded_size
from ppmodels.data import Events
from ppmodels.distributions._from_intensity import as_columns

if TYPE_CHECKING:
    from ppmodels.distributions._process import PointProcess

# The edges of the cells ahead, as shares of the horizon. They shrink toward the present.
_EDGES = np.concatenate([[0], np.geomspace(1e-12, 1e-4, 16), np.geomspace(1.5e-4, 0.04, 23), np.linspace(0.06, 1, 25)])
_HORIZONS_IN_A_WINDOW = 32
_CANDIDATES = len(_EDGES) - 1
_MARGIN = 1.5
_LARGEST_LOG = 600.0


class _Past:
    """The events so far. Made-up ones far ahead fill the arrays to a few sizes, so that JAX seldom compiles."""

    def __init__(self, like: Events, history: Events | None) -> None:
        empty = like._like(np.zeros(0))._replace(_history=None, _unscored=None)
        self.template = empty if history is None else history._with_history()._followed_by(empty)
        self.times = self.template.times
        self.codes = self.template._codes
        self.n_earlier = self.n = len(self.times)
        self._grow()

    def _grow(self) -> None:
        spare = padded_size(self.n + 1, 64) - self.n
        later = self.template.window[1] + self.template.duration * (1 + np.arange(spare)) / spare
        self.times = np.append(self.times[: self.n], later)
        self.codes = np.append(self.codes[: self.n], np.zeros(spare, dtype=np.int32))

    def add(self, time: float, code: int) -> None:
        self.times[self.n] = time
        self.codes[self.n] = code
        self.n += 1
        if self.n == len(self.times):
            self._grow()

    def events(self) -> Events:
        return self.template._replace(times=self.times.copy(), _codes=self.codes.copy(), _marks={})


def draw_by_thinning(process: "PointProcess", like: Events, rng: np.random.Generator, cap: int, history: Any) -> Events:
    if not isinstance(like, Events):
        raise ValueError(f"{type(process).__name__} is simulated as events in time; got {like!r}.")
    past = _Past(like, like._history if history is None else history)
    unscored = [] if like._unscored is None else list(zip(like._unscored.times, like._unscored._codes, strict=True))
    for now, end in like._stretches:
        while unscored and unscored[0][0] < now:
            past.add(*unscored.pop(0))
        while now < end:
            horizon = min(like.duration / _HORIZONS_IN_A_WINDOW, end - now)
            reached, code = _advance(process, past.events(), now, horizon, rng)
            now = max(reached, np.nextafter(now, np.inf))
            if code is not None and now <= end:
                past.add(now, code)
                check_cap(past.n - past.n_earlier, cap, "the intensity keeps growing, or the window is too long")
    new = slice(past.n_earlier, past.n)
    return like._like(past.times[new], past.codes[new])


def _advance(
    process: "PointProcess", events: Events, now: float, horizon: float, rng: np.random.Generator
) -> tuple[float, int | None]:
    """The next event's time and channel; or a time before which there is none, and None."""

    def rates(lags: np.ndarray) -> np.ndarray:
        at = np.maximum(now + lags, np.nextafter(now, np.inf))
        logs = as_columns(process, np.asarray(process.log_intensity(events, at)), len(at))
        if np.isnan(logs).any():
            raise ValueError(f"{type(process).__name__}.log_intensity is NaN at {at[np.isnan(logs).any(axis=1)][0]:g}.")
        return np.exp(np.minimum(logs, _LARGEST_LOG))

    edges = horizon * _EDGES
    probed = rates(edges[1:]).sum(axis=1)
    ceiling = _MARGIN * np.maximum(probed, np.append(probed[0], probed[:-1]))
    while True:
        cumulative = np.append(0, np.cumsum(ceiling * np.diff(edges)))
        arrivals = np.cumsum(rng.standard_exponential(_CANDIDATES))
        is_inside = arrivals < cumulative[-1]
        if not is_inside[0]:
            return now + horizon, None
        lags = np.interp(arrivals, cumulative, edges)
        cells = np.minimum(np.searchsorted(cumulative, arrivals) - 1, len(ceiling) - 1)
        levels = np.cumsum(rates(lags), axis=1)
        # Every candidate checks the ceiling. If one finds the rate higher, it is raised and all are drawn again.
        is_over = is_inside & (levels[:, -1] > ceiling[cells])
        if not is_over.any():
            break
        np.maximum.at(ceiling, cells[is_over], 2 * levels[is_over, -1])
    heights = ceiling[cells] * rng.random(_CANDIDATES)
    kept = np.flatnonzero(is_inside & (heights < levels[:, -1]))
    if not len(kept):
        return now + lags[-1], None
    first = kept[0]
    return now + lags[first], int(np.searchsorted(levels[first], heights[first], side="right"))

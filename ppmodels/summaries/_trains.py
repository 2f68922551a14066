"""One channel of one record, with how much of each moment was observed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ppmodels.data import Counts
from ppmodels.data.core._rounding import single_precision_error
from ppmodels.domains._stretches import runs, stretch_of


@dataclass(frozen=True)
class Train:
    """Times count from the window's start. An event in a bin is put at the bin's centre.

    Attributes:
        stretches: The runs of time that were observed at all.
        edges, weights: The exposure per unit of time between each two edges.
        slack: The rounding error of a difference of two times.
        step: Between the only places that events can have, if there is one.
    """

    times: np.ndarray
    stretches: np.ndarray
    edges: np.ndarray
    weights: np.ndarray
    slack: float
    step: float | None

    @cached_property
    def _totals(self) -> np.ndarray:
        return np.append(0, np.cumsum(self.weights * np.diff(self.edges)))

    @property
    def exposure(self) -> float:
        return float(self._totals[-1])

    def intervals(self) -> tuple[np.ndarray, np.ndarray]:
        """Those that an event ends, and those that are cut short by time that was not wholly observed."""
        if (self.weights > 1 + 1e-9).any():
            raise ValueError("These counts have more exposure than time, so they have no intervals between events.")
        stretches = runs(self.weights > 1 - 1e-9, self.edges)
        own = stretch_of(stretches, self.times)
        is_seen = self.times >= np.append(stretches[:, 0], np.inf)[own]
        times = self.times[is_seen]
        own = own[is_seen]
        is_last = np.diff(own, append=-1) != 0
        return np.diff(times)[~is_last[:-1]], (stretches[own, 1] - times)[is_last]

    def window_sums(self, width: float) -> tuple[float, float, float, float]:
        """Over whole windows: their number, their events, their exposure, and each squared count over its exposure."""
        starts = self.stretches[:, 0]
        sizes = np.floor((self.stretches[:, 1] - starts + self.slack) / width + 1e-9)
        own = stretch_of(self.stretches, self.times)
        index = np.floor((self.times - starts[own] + self.slack) / width)
        is_whole = index < sizes[own]
        own = own[is_whole]
        index = index[is_whole]
        firsts = np.flatnonzero(np.diff(index + (np.cumsum(sizes) - sizes)[own], prepend=-1))
        counts = np.diff(firsts, append=len(index))
        exposures = self._between(starts[own[firsts]] + index[firsts] * width, width)
        return sizes.sum(), counts.sum(), self._between(starts, sizes * width).sum(), np.sum(counts**2 / exposures)

    def _between(self, starts: np.ndarray, lengths: Any) -> np.ndarray:
        return np.interp(starts + lengths, self.edges, self._totals) - np.interp(starts, self.edges, self._totals)

    def _between_steps(self, lag: float) -> float:
        return lag if self.step is None else (np.floor((lag + self.slack) / self.step) + 0.5) * self.step

    def pairs_until(self, other: "Train", lags: np.ndarray) -> np.ndarray:
        """How many pairs have the other's event at most each lag after this one's. A lag may be negative."""
        slack = max(self.slack, other.slack)
        return np.array([np.searchsorted(other.times, self.times + lag + slack, "right").sum() for lag in lags])

    def chances_until(self, other: "Train", lags: np.ndarray) -> np.ndarray:
        """The share of such pairs, if the events of each fell in proportion to its exposure."""
        chances = []
        for lag in map(self._between_steps, lags):
            cuts = np.union1d(self.edges, np.clip(other.edges - lag, 0, self.edges[-1]))
            middles = (cuts[1:] + cuts[:-1]) / 2
            weights = self.weights[np.searchsorted(self.edges[1:-1], middles)]
            chances.append((weights * np.diff(cuts)) @ np.interp(middles + lag, other.edges, other._totals))
        return np.array(chances) / (self.exposure * other.exposure)

    def chance_within(self, lag: float) -> float:
        """That two events which fall in proportion to the exposure are at most a lag apart."""
        lag = self._between_steps(lag)
        # The exposure within the lag after a time is linear between these cuts.
        cuts = np.union1d(self.edges, np.maximum(self.edges - lag, 0))
        middles = (cuts[1:] + cuts[:-1]) / 2
        weights = self.weights[np.searchsorted(self.edges[1:-1], middles)]
        return float(2 * (weights * np.diff(cuts)) @ self._between(middles, lag) / self.exposure**2)


def train_of(record: Any, channel: int) -> Train:
    start = record.window[0]
    slack = 4 * float(np.spacing(np.abs(record.window).max()))
    if isinstance(record, Counts):
        edges = record.edges - start
        times = np.repeat(record.centres - start, record.counts[:, channel])
        weights = record.exposure[:, channel] / record.bin_width
        stretches = runs(weights > 0, edges)
        changes = np.flatnonzero(np.diff(weights, prepend=-1))
        step = None if np.ndim(record.bin_width) else record.bin_width
        return Train(times, stretches, np.append(edges[changes], edges[-1]), weights[changes], slack, step)
    times = record.times[record._codes == channel]
    inner = times[(times > start) & (times < record.window[1])]
    intervals = np.diff(inner)
    # Times on a clock of whole binary fractions are exact in single precision too, and need no slack.
    slack += min(single_precision_error(inner), intervals[intervals > 0].min(initial=np.inf) / 10)
    stretches = record._stretches - start
    edges = np.concatenate([[0], stretches.ravel(), [record.duration]])
    ticks = record._ticks
    step = None if ticks is None or ticks.are_spread else ticks.step
    return Train(times - start, stretches, edges, np.arange(len(edges) - 1) % 2, slack, step)

"""A record cut into the intervals between the events of each channel."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from ppmodels.data import Events
from ppmodels.data._replicates import Records
from ppmodels.domains._stretches import length_of, merged, stretch_of

# After a gap of so many mean intervals, nothing is left of the rhythm.
_FORGOTTEN = 20
_FEWEST_FOR_SD = 5


@dataclass(frozen=True)
class Spans:
    """Rows of time, each from the start of one of a channel's intervals. They are in the order of their records.

    Attributes:
        is_first: Whether the event before it was not seen, as at the start of a window or after a gap.
        bridge: If it follows a gap that is too short to be forgotten, its place among those that do; else -1.
    """

    record: np.ndarray
    channel: np.ndarray
    start: np.ndarray
    end: np.ndarray
    is_first: np.ndarray
    bridge: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Spans"]) -> Self:
        return cls(*(np.concatenate([getattr(each, field.name) for each in parts]) for field in fields(cls)))

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, rows: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def until(self, times: np.ndarray) -> Self:
        return replace(self, end=np.clip(times, self.start, self.end))


def all_gaps(record: Events) -> np.ndarray:
    """Those of a record and of its history."""
    past = record._history
    if past is None or not len(past.gaps):
        return record.gaps
    return merged(np.concatenate([past.gaps, record.gaps]), (past.window[0], record.window[1]))


def last_renewals(
    record: Events, channel: int, at: np.ndarray, is_new: bool, forgotten: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For some times: the last that is known before each; whether it is no renewal; and whether a gap lies between.

    It is an event, the start of observation, or the end of a gap that is so long as to be ``forgotten``.
    """
    parts = [each for each in (record._history, record) if each is not None]
    gaps = all_gaps(record)
    events = np.concatenate([[-np.inf], *(each.times[each._codes == channel] for each in parts)])
    # An event of the history may lie at the very start of the window.
    n_earlier = len(events) - np.count_nonzero(record._codes == channel)
    last = events[np.maximum(np.searchsorted(events, at), n_earlier) - 1]
    fresh = np.append(parts[0].window[0], gaps[gaps[:, 1] - gaps[:, 0] > forgotten, 1])
    latest = np.searchsorted(fresh, at, "right") - 1
    origins = np.maximum(last, fresh[latest])
    is_stationary = (last < fresh[latest]) & ((latest > 0) | (not is_new))
    return (
        origins,
        is_stationary,
        np.searchsorted(gaps[:, 1], origins, "right") < np.searchsorted(gaps[:, 1], at, "right"),
    )


class Intervals:
    """All those of some records: record after record, and within one, channel after channel.

    Attributes:
        spans: Each ends at an event, or where observation does.
        has_event: Which end at an event.
        before_window: For each record and channel, the part of its first interval that lies in the history.
        origins, is_stationary: For each span with a ``bridge``, the first two results of ``last_renewals``.
    """

    def __init__(self, records: Records, is_new: bool = False) -> None:
        self.n_channels = records[0]._n_channels
        self._records = records
        self._is_new = is_new
        self._stretches = [
            each._stretches if len(each._stretches) else np.array([each.window[:1] * 2]) for each in records
        ]
        parts = [self._of(k, record, c) for k, record in enumerate(records) for c in range(self.n_channels)]
        spans, *others = zip(*parts, strict=True)
        self.has_event, self.origins, self.is_stationary = map(np.concatenate, others)
        self._firsts = np.cumsum([0, *map(len, spans)])
        joined = Spans.joined(spans)
        self.spans = replace(joined, bridge=np.where(joined.bridge, np.cumsum(joined.bridge) - 1, -1))
        starts = np.repeat([each[0, 0] for each in self._stretches], self.n_channels)
        self.before_window = self.spans[self._firsts[:-1]].until(starts)

    @functools.cached_property
    def _means(self) -> np.ndarray:
        """Each channel's mean interval, roughly."""
        parts = [each for record in self._records for each in (record._history, record) if each is not None]
        counts = sum(each._totals() for each in parts)
        return np.where(counts, sum(length_of(each._stretches) for each in parts) / np.maximum(counts, 1), np.inf)

    @property
    def spreads(self) -> np.ndarray:
        """The scale on which each channel's intervals vary, roughly. It is tiny where too few show it."""
        whole = self.spans[self.has_event & ~self.spans.is_first]
        lengths = [(whole.end - whole.start)[whole.channel == channel] for channel in range(self.n_channels)]
        spreads = [np.ptp(np.quantile(own, [0.16, 0.84])) / 2 if len(own) >= _FEWEST_FOR_SD else 0 for own in lengths]
        return np.maximum(spreads, 1e-100)

    def _of(self, position: int, record: Events, channel: int) -> tuple[Spans, np.ndarray, np.ndarray, np.ndarray]:
        stretches = self._stretches[position]
        times = record.times[record._codes == channel]
        starts = np.append(stretches[:, 0], times)
        is_first, is_bridged = np.zeros((2, len(starts)), dtype=bool)
        forgotten = _FORGOTTEN * self._means[channel] if len(all_gaps(record)) else np.inf
        origins, is_stationary, has_gap = last_renewals(record, channel, stretches[:, 0], self._is_new, forgotten)
        is_first[: len(stretches)] = is_stationary | has_gap
        is_bridged[: len(stretches)] = has_gap
        starts[: len(stretches)] = np.where(has_gap, stretches[:, 0], origins)
        ends = np.append(times, stretches[:, 1])
        by_start = np.argsort(starts, kind="stable")
        by_end = np.argsort(ends, kind="stable")
        labels = np.full(len(starts), position), np.full(len(starts), channel)
        spans = Spans(*labels, starts[by_start], ends[by_end], is_first[by_start], is_bridged[by_start])
        return spans, by_end < len(times), origins[has_gap], is_stationary[has_gap]

    def running(self, at: Sequence[np.ndarray]) -> np.ndarray:
        """The row of the interval that runs at each time, given the events strictly before: ``(times, channels)``."""
        rows = []
        for k, times in enumerate(at):
            stretches = self._stretches[k]
            observed = np.clip(times, *stretches[np.minimum(stretch_of(stretches, times), len(stretches) - 1)].T)
            firsts = self._firsts[k * self.n_channels : (k + 1) * self.n_channels + 1]
            ends = [self.spans.end[first:stop] for first, stop in itertools.pairwise(firsts)]
            rows.append(firsts[:-1] + np.column_stack([np.searchsorted(own, observed) for own in ends]))
        return np.concatenate(rows)

    def opening(self, rows: np.ndarray) -> np.ndarray:
        """For some rows, the position of their record and channel; and the first row of that."""
        position = self.spans.record[rows] * self.n_channels + self.spans.channel[rows]
        return np.array([position, self._firsts[position]])

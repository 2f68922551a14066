"""A record cut into the intervals between the events of each channel."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from ppmodels.data import Events
from ppmodels.data._replicates import Records
from ppmodels.domains._stretches import stretch_of


@dataclass(frozen=True)
class Spans:
    """Rows of time, each from the start of one of a channel's intervals. They are in the order of their records.

    Attributes:
        is_first: Whether nothing is known of the events before it, as at the start of a window or after a gap.
    """

    record: np.ndarray
    channel: np.ndarray
    start: np.ndarray
    end: np.ndarray
    is_first: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Spans"]) -> Self:
        return cls(*(np.concatenate([getattr(each, field.name) for each in parts]) for field in fields(cls)))

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, rows: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def until(self, times: np.ndarray) -> Self:
        return type(self)(self.record, self.channel, self.start, np.clip(times, self.start, self.end), self.is_first)


def last_renewal(past: Events | None, channel: int, now: float) -> tuple[float, bool]:
    """The start of the interval that runs at the end of some earlier events, and whether it is a first one."""
    if past is None or not len(past._stretches) or past._stretches[-1, 1] < now:
        return now, True
    since = past._stretches[-1, 0]
    times = past.times[(past._codes == channel) & (past.times >= since)]
    return (times[-1], False) if len(times) else last_renewal(past._history, channel, since)


class Intervals:
    """All those of some records: record after record, and within one, channel after channel.

    Attributes:
        spans: Each ends at an event, or where observation does.
        has_event: Which end at an event.
        before_window: For each record and channel, the part of its first interval that lies in the history.
    """

    def __init__(self, records: Records) -> None:
        self.n_channels = records[0]._n_channels
        self._stretches = [
            each._stretches if len(each._stretches) else np.array([each.window[:1] * 2]) for each in records
        ]
        parts = [self._of(k, record, c) for k, record in enumerate(records) for c in range(self.n_channels)]
        self.spans = Spans.joined([spans for spans, _ in parts])
        self.has_event = np.concatenate([has_event for _, has_event in parts])
        self._firsts = np.cumsum([0, *(len(spans) for spans, _ in parts)])
        starts = np.repeat([each[0, 0] for each in self._stretches], self.n_channels)
        self.before_window = self.spans[self._firsts[:-1]].until(starts)

    def _of(self, position: int, record: Events, channel: int) -> tuple[Spans, np.ndarray]:
        stretches = self._stretches[position]
        times = record.times[record._codes == channel]
        starts = np.append(stretches[:, 0], times)
        is_first = np.arange(len(starts)) < len(stretches)
        starts[0], is_first[0] = last_renewal(record._history, channel, starts[0])
        ends = np.append(times, stretches[:, 1])
        by_start = np.argsort(starts, kind="stable")
        by_end = np.argsort(ends, kind="stable")
        n = len(starts)
        spans = Spans(np.full(n, position), np.full(n, channel), starts[by_start], ends[by_end], is_first[by_start])
        return spans, by_end < len(times)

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

"""A record cut into the intervals between the events of each channel."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad
from ppmodels.data import Events
from ppmodels.data._replicates import Records, grouped
from ppmodels.distributions._packed import Resolution
from ppmodels.distributions.poisson._rates import Rate
from ppmodels.distributions.poisson._time import InTime
from ppmodels.domains._stretches import length_of, merged, stretch_of

# After a gap of so many mean intervals, nothing is left of the rhythm.
_FORGOTTEN = 20
_FEWEST_FOR_SD = 5
_LEAST = 128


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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PackedSpans:
    """Padded. ``features`` are a rate's at each end. If it varies within a record, a span covers a run of panels."""

    channel: Any
    length: Any
    is_first: Any
    features: Any = None
    nodes: Any = None
    widths: Any = None
    panels: Any = None

    def on_clock(self, rate: Rate | None) -> tuple[jax.Array, Any]:
        """Each span's length, and the log of the clock's speed at its end."""
        if rate is None:
            return jnp.asarray(self.length), 0.0
        speed = jnp.take_along_axis(rate.values(self.features), self.channel[:, None], axis=1)[:, 0]
        if self.nodes is None:
            return self.length * speed, jnp.log(speed)
        masses = rate.panel_means(self.nodes) * self.widths[:, None]
        totals = jnp.pad(jnp.cumsum(masses, axis=0), ((1, 0), (0, 0)))
        return totals[self.panels[:, 1], self.channel] - totals[self.panels[:, 0], self.channel], jnp.log(speed)


def reaching_back(record: Any, start: float) -> Any:
    """With a window from an earlier time, if that is one, so that the clock can be read there."""
    return record._replace(window=(start, record.window[1])) if start < record.window[0] else record


def packed_spans(spans: Spans, rate: Rate | None, resolution: Resolution, records: Records) -> PackedSpans:
    plain = pad(spans.channel, _LEAST), pad(spans.end - spans.start, _LEAST), pad(spans.is_first, _LEAST)
    if rate is None:
        return PackedSpans(*plain)
    constant = rate.record_features(records)
    if constant is not None:
        return PackedSpans(*plain, pad(constant[spans.record], _LEAST, repeat=True))
    order = np.argsort(spans.record, kind="stable")
    rows = np.split(order, np.searchsorted(spans.record[order], np.arange(1, len(records))))
    features = rate.features_in(records, [spans.end[own] for own in rows])[np.argsort(order)]
    panels = np.zeros((len(spans), 2), dtype=int)
    nodes = []
    widths: list[np.ndarray] = []
    for positions, own in grouped(records, rate.record_key):
        longer = [reaching_back(records[k], spans.start[rows[k]].min(initial=np.inf)) for k in positions]
        setting = InTime(rate.for_record(own[0]), resolution, tuple(longer))
        mine = np.concatenate([rows[k] for k in positions])
        ends = np.column_stack([spans.start[mine], spans.end[mine]])
        left, right, _ = setting.panels(ends.ravel())
        panels[mine] = sum(map(len, widths)) + np.searchsorted(right, ends, side="right")
        nodes.append(setting.node_features(left, right)[: len(left)])
        widths.append(right - left)
    return PackedSpans(
        *plain,
        pad(features, _LEAST, repeat=True),
        pad(np.concatenate(nodes), _LEAST, repeat=True),
        pad(np.concatenate(widths), _LEAST),
        pad(panels, _LEAST),
    )

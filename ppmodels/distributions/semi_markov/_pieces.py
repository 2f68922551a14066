"""Records cut into the waits between their events, each with what was known at its start."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from ppmodels.data import Events
from ppmodels.data._replicates import Records

if TYPE_CHECKING:
    from ppmodels.distributions.semi_markov._design import Design

# What is left of a count after each later event. Every feature is therefore bounded, however long the record.
RECENT = 0.7
RUNNING = 0.98
N_GAPS = 4
# Those gaps, their running mean, the squares of two, the mean gap after the same channel, and the running total.
N_GAP_FEATURES = N_GAPS + 5


def items_of(record: Events, past: Events | None) -> tuple[np.ndarray, np.ndarray, int]:
    """The times and channels of the events, and with channel -1 the starts of observation; and how many are past."""
    starts = record._stretches[:, 0]
    times = np.append(starts, record.times)
    channels = np.append(np.full(len(starts), -1), record._codes)
    if len(record.gaps):
        order = np.argsort(times, kind="stable")
        times, channels = times[order], channels[order]
    if past is None:
        return times, channels, 0
    old_times, old_channels, _ = items_of(past, past._history)
    if len(starts) and len(past._stretches) and past._stretches[-1, 1] >= starts[0]:
        return np.append(old_times, times[1:]), np.append(old_channels, channels[1:]), len(old_times) - 1
    return np.append(old_times, times), np.append(old_channels, channels), len(old_times)


def known_features(design: "Design", record: Events) -> np.ndarray:
    """The last features, which are the record's attributes: a row for each value of ``Pieces.busy``."""
    copies = np.eye(1 + design.layout.n_busy)
    copies[:, 0] = 1
    return np.kron(copies, design.attributes.row(record))


@dataclass(frozen=True, eq=False)
class Pieces:
    """Record after record.

    Attributes:
        own: By piece, channel, and what is known of that channel.
        busy: The last channel's place among the busy ones from 1, or 0.
        entered: Its age when observation began, if that was after its start.
        channel: Of the event that ends it, or -1.
        firsts: Each record's first piece, and then their number.
    """

    features: np.ndarray
    own: np.ndarray
    busy: np.ndarray
    start: np.ndarray
    end: np.ndarray
    entered: np.ndarray
    channel: np.ndarray
    firsts: np.ndarray

    @classmethod
    def of(cls, design: "Design", records: Records) -> Self:
        from ppmodels.distributions.semi_markov._loops import replay

        items = [_with_a_piece(record) for record in records]
        firsts = np.cumsum([0, *(len(times) - n_past for times, _, n_past in items)])
        features = np.zeros((firsts[-1], len(design.groups)))
        own = np.zeros((firsts[-1], len(design.layout.slots), design.order + 2))
        busy = np.zeros(firsts[-1], dtype=np.int64)
        parts = []
        for record, (times, channels, n_past), first, stop in zip(records, items, firsts, firsts[1:], strict=False):
            rows = slice(first, stop)
            memory = Memory.blank(design.layout, design.order)
            replay(design.layout, memory, times, channels, n_past, features[rows], own[rows], busy[rows])
            if design.attributes.width:
                known = known_features(design, record)
                features[rows, -known.shape[1] :] = known[busy[rows]]
            parts.append(_ends(record, times[n_past:], channels[n_past:]))
        features -= design.layout.centres
        start, end, entered, channel = map(np.concatenate, zip(*parts, strict=True))
        return cls(features, own, busy, start, end, entered, channel, firsts)

    def running(self, at: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """For each time, the piece that runs then, given the events strictly before; and its age."""
        parts = []
        for times, first, stop in zip(at, self.firsts, self.firsts[1:], strict=False):
            parts.append(first + np.minimum(np.searchsorted(self.end[first:stop], times), stop - first - 1))
        rows = np.concatenate(parts)
        return rows, np.clip(np.concatenate(at), self.start[rows], self.end[rows]) - self.start[rows]


def _with_a_piece(record: Events) -> tuple[np.ndarray, np.ndarray, int]:
    if not len(record._stretches):
        return np.array(record.window[:1]), np.array([-1]), 0
    return items_of(record, record._history)


def _ends(record: Events, times: np.ndarray, channels: np.ndarray) -> tuple[Any, ...]:
    stretches = record._stretches if len(record._stretches) else np.array([record.window[:1] * 2])
    ending = np.append(channels[1:], -1)
    ends = np.append(times[1:], 0.0)
    ends[ending < 0] = stretches[:, 1]
    return times, ends, np.maximum(stretches[0, 0] - times, 0), ending


# Every chunk of draws asks for the same ones.
cached_pieces = functools.lru_cache(maxsize=2)(Pieces.of)


class FeatureLayout(NamedTuple):
    """Channels have a slot each, the commonest first, but the rarest may share the last. The first few are busy.

    A gap's score is its log, clipped to the knots, less ``gap_centre`` and over ``gap_scale``.
    """

    log_knots: np.ndarray
    gap_centre: float
    gap_scale: float
    slots: np.ndarray
    n_busy: int
    centres: np.ndarray


class Memory(NamedTuple):
    """The last channels and the scores of the last gaps, newest first; counts by channel; and scores by slot."""

    channels: np.ndarray
    gaps: np.ndarray
    recent: np.ndarray
    running: np.ndarray
    gap_sums: np.ndarray
    gap_counts: np.ndarray

    @classmethod
    def blank(cls, layout: FeatureLayout, order: int) -> Self:
        counts = np.zeros((2, len(layout.slots)))
        by_slot = np.zeros((2, layout.slots.max() + 1))
        return cls(np.full(order, -1), np.zeros(N_GAPS + 1), counts[0], counts[1], by_slot[0], by_slot[1])


class Weights(NamedTuple):
    """``features @ hazard`` is the log hazard at the knots. The channels' logits are the sum of the other three.

    Attributes:
        choice: By feature and channel.
        own: For what is known of the channel itself: whether it was one of the last, and its counts.
        by_age: By the last channel's place among the busy ones from 1, by segment of the age, and by channel.
    """

    hazard: Any
    choice: Any
    own: Any
    by_age: Any

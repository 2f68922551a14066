"""The arrays that a semi-Markov process's compiled loops work on."""

from typing import Any, NamedTuple, Self

import numpy as np

# What is left of a count after each later event. Every feature is therefore bounded, however long the record.
RECENT = 0.7
RUNNING = 0.98
N_GAPS = 4
# Those gaps, their running mean, the squares of two, the mean gap after the same channel, and the running total.
N_GAP_FEATURES = N_GAPS + 5


class Layout(NamedTuple):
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
    def blank(cls, layout: Layout, order: int) -> Self:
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

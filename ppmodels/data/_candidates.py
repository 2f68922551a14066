"""For each event of a record whose times or places are inexact, some that it may truly have had."""

from typing import Any

import numpy as np

from ppmodels.data._events import Events
from ppmodels.data._pattern import Pattern
from ppmodels.data._possible_places import possible_places

_MOST_FOR_EACH = 32
_FEWEST_FOR_EACH = 8
_MOST_IN_ALL = 1_000_000


def has_rounded_times(record: Any) -> bool:
    return isinstance(record, Events) and record._ticks is not None


def has_inexact_places(record: Any) -> bool:
    """Whether they were spread, and its model looks at them."""
    return (isinstance(record, Pattern) or record._in_space) and record._recorded is not None


def is_inexact(record: Any) -> bool:
    return (has_rounded_times(record) or has_inexact_places(record)) and len(record) > 0


class Candidates:
    """Uniform draws from where and when each event of a spread record can have been. Each event has its own.

    A choice of one for each event is a complete record, so a sampler of the true times and places has only to choose.
    The likelihood averaged over all choices is an unbiased estimate of that of the record as it was written down.

    Attributes:
        record: As it was spread, which is the choice of each event's first candidate.
        rows: Shape ``(events, candidates, axes)``: a time, a point, or ``(t, x, y)``.
        step: Of the clock, or 0 if the times are exact.
        kept: What a sampler worked out from the candidates alone.
        recent: What it worked out at recent parameters. Its caller clears this now and then.
    """

    def __init__(self, record: Any, rng: np.random.Generator, most: int = _MOST_FOR_EACH) -> None:
        n = len(record)
        size = min(most, max(_MOST_IN_ALL // max(n, 1), _FEWEST_FOR_EACH))
        given = record._event_places().reshape(n, 1, -1)
        self.record = record
        self.rows = np.repeat(given, size, axis=1)
        self.step = record._ticks.step if has_rounded_times(record) else 0.0
        self.moves_places = has_inexact_places(record)
        self.kept: dict[str, Any] = {}
        self.recent: dict[str, Any] = {}
        if self.step:
            low, high = record._ticks.bounds(record.times, record._stretches)
            strata = (np.arange(size - 1) + rng.random((n, size - 1))) / (size - 1)
            self.rows[:, 1:, 0] = low[:, None] + (high - low)[:, None] * strata
        if self.moves_places:
            plane = record if isinstance(record, Pattern) else record._plane
            self.rows[:, 1:, -plane.dim :] = possible_places(record._accuracy, record._recorded, plane, size - 1, rng)

    @property
    def size(self) -> int:
        """How many there are for each event."""
        return self.rows.shape[1]

    def first(self) -> np.ndarray:
        """The choice that gives the record itself."""
        return np.zeros(len(self.rows), dtype=np.int64)

    def rows_at(self, chosen: np.ndarray) -> np.ndarray:
        return self.rows[np.arange(len(chosen)), chosen]

    def order_at(self, chosen: np.ndarray) -> np.ndarray:
        """Which event each row of ``record_at`` is."""
        return np.argsort(self.rows_at(chosen)[:, 0], kind="stable") if self.step else np.arange(len(chosen))

    def record_at(self, chosen: np.ndarray) -> Any:
        rows = self.rows_at(chosen)
        if isinstance(self.record, Pattern):
            return self.record._replace(points=rows)
        moved = self.record._replace(locations=rows[:, 1:]) if self.moves_places else self.record
        return moved._at(rows[:, 0], are_spread=True) if self.step else moved

    def as_places(self) -> np.ndarray:
        """All of them, event after event, as a rate takes places."""
        flat = self.rows.reshape(-1, self.rows.shape[2])
        return flat[:, 0] if isinstance(self.record, Events) and not self.record._in_space else flat

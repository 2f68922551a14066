"""For each event of a record whose times or places are inexact, some that it may truly have had."""

from typing import Any

import numpy as np

from ppmodels.data._events import Events
from ppmodels.data._pattern import Pattern
from ppmodels.data._possible_places import PossiblePlaces
from ppmodels.data._replicates import Records

_MOST_FOR_EACH = 32
_FEWEST_FOR_EACH = 8
_MOST_IN_ALL = 1_000_000


def has_rounded_times(record: Any) -> bool:
    return isinstance(record, Events) and record._ticks is not None


def has_inexact_places(record: Any) -> bool:
    """Whether they were spread, and its model looks at them."""
    return (record._has_places) and record._recorded is not None


def is_inexact(record: Any) -> bool:
    return (has_rounded_times(record) or has_inexact_places(record)) and len(record) > 0


class Candidates:
    """Uniform draws from where and when each event of some spread records can have been. Each event has its own.

    A choice of one for each event completes the records, so a sampler of the true times and places has only to choose.
    If the candidates that are not chosen are renewed now and then, its chain is that of all times and places, as in
    particle Gibbs.

    Attributes:
        records: As they were spread, which until a renewal is the choice of each event's first candidate.
        rows: Shape ``(events, candidates, axes)``, record after record: a time, a point, or ``(t, x, y)``.
        codes: Each event's channel.
        step: Of the coarsest clock, or 0 if the times are exact.
        has_centres: Whether renewing them also draws unknown centres, and so should be done often.
        kept: What a sampler has worked out since they were renewed.
    """

    def __init__(self, records: Records, rng: np.random.Generator, most: int = _MOST_FOR_EACH) -> None:
        given = np.concatenate([record._event_places() for record in records])
        self._places = [
            PossiblePlaces(each._accuracy, each._recorded, each if each._plane is None else each._plane)
            if has_inexact_places(each)
            else None
            for each in records
        ]
        self.has_centres = any(each is not None and each.centres is not None for each in self._places)
        size = min(most, max(_MOST_IN_ALL // max(len(given), 1), _FEWEST_FOR_EACH))
        self.records = records
        self.rows = np.repeat(given.reshape(len(given), 1, int(np.prod(given.shape[1:]))), size, axis=1)
        self.codes = np.concatenate([record._codes for record in records])
        self.step = max((record._ticks.step for record in records if has_rounded_times(record)), default=0.0)
        self.moves_places = any(map(has_inexact_places, records))
        self.kept: dict[str, Any] = {}
        self._cuts = np.cumsum([len(record) for record in records])[:-1]
        self._draw(1, None, rng)

    @property
    def size(self) -> int:
        """How many there are for each event."""
        return self.rows.shape[1]

    def apart(self, values: np.ndarray) -> list[np.ndarray]:
        """An array with a row for each event, by record."""
        return np.split(values, self._cuts)

    def renew(self, chosen: np.ndarray, rng: np.random.Generator) -> None:
        """Draw them all again, but for the chosen one of each event, and the time of its first."""
        current = self.rows_at(chosen)
        self._draw(0, current, rng)
        self.rows[np.arange(len(chosen)), chosen] = current
        self.kept.clear()

    def _draw(self, first_place: int, current: np.ndarray | None, rng: np.random.Generator) -> None:
        n = self.size - 1
        given = [None] * len(self.records) if current is None else self.apart(current)
        for record, places, rows, now in zip(self.records, self._places, self.apart(self.rows), given, strict=True):
            if has_rounded_times(record):
                low, high = record._ticks.bounds(record.times, record._stretches)
                rows[:, 1:, 0] = low[:, None] + (high - low)[:, None] * (np.arange(n) + rng.random((len(low), n))) / n
            if places is not None:
                axes = slice(-places.region.dim, None)
                rows[:, first_place:, axes] = places.draw(
                    self.size - first_place, rng, None if now is None else now[:, axes]
                )

    def first(self) -> np.ndarray:
        """The choice that gives the records themselves."""
        return np.zeros(len(self.rows), dtype=np.int64)

    def rows_at(self, chosen: np.ndarray) -> np.ndarray:
        return self.rows[np.arange(len(chosen)), chosen]

    def records_at(self, chosen: np.ndarray) -> Records:
        return tuple(map(_moved, self.records, self.apart(self.rows_at(chosen))))

    def as_places(self, rows: np.ndarray) -> list[np.ndarray]:
        """Some or all of the candidates by record, event after event, as a rate takes places."""
        first = self.records[0]
        shape = (-1,) if isinstance(first, Events) and not first._in_space else (-1, rows.shape[-1])
        return [own.reshape(shape) for own in self.apart(rows)]


def _moved(record: Any, rows: np.ndarray) -> Any:
    if isinstance(record, Pattern):
        return record._replace(points=rows)
    moved = record._replace(locations=rows[:, 1:]) if has_inexact_places(record) else record
    return moved._at(rows[:, 0], are_spread=True) if has_rounded_times(record) else moved

"""What all data objects share."""

from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any, Self

import jax
import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels._core.immutable import Immutable
from ppmodels.data._attributes import check_attributes
from ppmodels.data.core._accuracy import Accuracy
from ppmodels.data.core._clock import Clock
from ppmodels.data.core._columns import decode_labels, recode
from ppmodels.data.core._zones import is_local
from ppmodels.domains import Domain
from ppmodels.domains._stretches import complement

EXACT_PLACES: dict[str, Any] = {"_accuracy": None, "_recorded": None}


class Record(Immutable):
    """One realisation of a point process on its own window."""

    # NumPyro asks an observed value for its shape. A whole record is a single draw of a process.
    shape: tuple[int, ...] = ()
    ndim = 0

    _clock = Clock()
    _label = "channel"
    _names: tuple[Any, ...] | None = None
    _attributes: Mapping[str, Any] = MappingProxyType({})
    # Whether it is over time by region, and its model describes the places too.
    _in_space: Any = False
    # What each event's log density loses if it has a place, and its model spreads those evenly.
    _log_area = 0.0
    # Whether it holds counts in bins or in cells, and not the events' own places.
    _is_counted: Any = False
    # A pattern's grid, if it holds counts. For located events, a pattern with no points that knows their region.
    _cells: Any = None
    _plane: Any = None
    # The events before its window.
    _history: Any = None
    _accuracy: Accuracy | None = None
    # Once inexact places have been spread, those that were written down.
    _recorded: np.ndarray | None = None

    def __init_subclass__(cls) -> None:
        # NumPyro passes whole traces through JAX, as in render_model, and an observed record is part of one.
        jax.tree_util.register_static(cls)

    @property
    def attributes(self) -> Mapping[str, Any]:
        """What belongs to the record as a whole, by name."""
        return MappingProxyType(self._attributes)

    def with_attributes(self, attributes: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy with more attributes, or with other values of some.

        Example:
            >>> pp.Events([1.0], (0, 2)).with_attributes(dose=2.5).attributes["dose"]
            2.5
        """
        new = check_attributes(attributes, self._clock) | check_attributes(more, self._clock)
        return self._replace(_attributes={**self._attributes, **new})

    def _attributes_in_words(self) -> str:
        return f"attributes {list(self._attributes)}" if self._attributes else ""

    @property
    def _n_channels(self) -> int:
        return len(self._names) if self._names else 1

    @property
    def _has_places(self) -> bool:
        """Whether its model must say where in space its events are."""
        return self._in_space or not isinstance(self, Timed)

    @property
    def domain(self) -> Domain:
        """Where it was observed."""
        raise NotImplementedError

    def _totals(self) -> np.ndarray:
        """The number of events in each channel."""
        raise NotImplementedError

    def _exposure(self) -> np.ndarray:
        """The length or area over which each channel was observed."""
        raise NotImplementedError

    def _event_places(self) -> np.ndarray:
        """The time or the point of each event. In bins they are at the centres."""
        raise NotImplementedError

    def _occupied_places(self) -> np.ndarray:
        """The same, with a bin's centre only once."""
        return self._event_places()

    def _bin_of(self, places: np.ndarray) -> np.ndarray:
        """If it ``_is_counted``, a number for the bin or the cell of each place."""
        raise NotImplementedError

    def _event_codes(self) -> np.ndarray:
        """The channel of each of those."""
        raise NotImplementedError

    @cached_property
    def _size(self) -> tuple[np.ndarray, np.ndarray]:
        """Both of those, which a fit of thousands of records asks for many times."""
        return self._totals(), self._exposure()

    def _replace(self, **attributes: Any) -> Self:
        changed = super()._replace(**attributes)
        vars(changed).pop("_size", None)
        return changed

    def _with_accuracy(self, accuracy: Accuracy | None) -> Self:
        return self._replace(_accuracy=accuracy, _recorded=None)

    def _spread(self) -> Self:
        """With each inexact time or place moved to where it may have been, at random but the same for every model."""
        return self

    def _with_names(self, names: tuple[Any, ...]) -> Self:
        """The same data with other channels declared."""
        raise NotImplementedError

    def _each_channel(self) -> list[Self]:
        raise NotImplementedError

    def _contents(self) -> dict[str, Any]:
        """Arrays that two records share if they are the same data, each under the word for it."""
        raise NotImplementedError


class Labelled(Record):
    """A record with a row for each event or point, which may have a label and marks."""

    _codes: np.ndarray
    _marks: dict[str, np.ndarray]
    # The labels of these rows, if they were dropped. A multitype intensity is matched to the rows by them.
    _former_names: tuple[Any, ...] | None = None
    # How many rows were left out on request when it was made.
    dropped = 0

    @property
    def marks(self) -> Mapping[str, np.ndarray]:
        return MappingProxyType(self._marks)

    def select(self, keep: Any) -> Self:
        """The rows where a boolean array is true, on the same window."""
        keep = np.asarray(keep)
        if keep.dtype != bool or keep.shape != self._codes.shape:
            raise ValueError(f"select needs one boolean for each of the {len(self._codes)} rows.")
        return self._rows(keep)

    def _rows(self, rows: np.ndarray) -> Self:
        marks = {name: values[rows] for name, values in self._marks.items()}
        recorded = None if self._recorded is None else self._recorded[rows]
        return self._replace(_codes=self._codes[rows], _marks=marks, dropped=0, _recorded=recorded, **self._kept(rows))

    def _accuracy_with(self, other: "Labelled") -> dict[str, Any]:
        """The attributes for this one's rows and then another's. Places that were spread are never spread again."""
        if self._recorded is None and other._recorded is None:
            return {}
        if self._recorded is None or other._recorded is None:
            return EXACT_PLACES
        return {"_recorded": np.vstack([self._recorded, other._recorded])}

    def pooled(self) -> Self:
        """The same rows without their channels or types."""
        former = self._former_names
        if self._names:
            former = tuple(name for name, total in zip(self._names, self._totals(), strict=True) if total)
        return self._replace(_codes=np.zeros_like(self._codes), _names=None, _former_names=former)

    @property
    def _places(self) -> np.ndarray:
        """The times or the points."""
        raise NotImplementedError

    def _event_places(self) -> np.ndarray:
        return self._places

    def _event_codes(self) -> np.ndarray:
        return self._codes

    def _kept(self, keep: np.ndarray) -> dict[str, np.ndarray]:
        raise NotImplementedError

    def _labels(self) -> np.ndarray | None:
        return decode_labels(self._codes, self._names)

    def _only(self, name: Any) -> Self:
        check_choice(self._label, name, self._names or ())
        return self.select(self._codes == (self._names or ()).index(name)).pooled()._replace(_former_names=(name,))

    def _each_channel(self) -> list[Self]:
        rows = np.split(np.argsort(self._codes, kind="stable"), np.cumsum(self._totals())[:-1])
        return list(map(self.pooled()._replace(_history=None, _unscored=None)._rows, rows))

    def _totals(self) -> np.ndarray:
        return np.bincount(self._codes, minlength=self._n_channels) if self._names else np.array([len(self._codes)])

    def _with_names(self, names: tuple[Any, ...]) -> Self:
        what = f"{self._label}s"
        if not self._names and len(self._codes):
            raise ValueError(f"{self!r} has no {what}, but the other data have {list(names)}. Give it {what}=.")
        return self._replace(_codes=recode(self._codes, self._names or (), names, what), _names=names)


class Timed(Record):
    """A record along the time axis."""

    window: tuple[float, float]

    @property
    def duration(self) -> float:
        """The length of the window, with any gaps."""
        return self.window[1] - self.window[0]

    @property
    def gaps(self) -> np.ndarray:
        """The parts of the window that were not observed, as rows ``(start, end)``."""
        raise NotImplementedError

    @property
    def _stretches(self) -> np.ndarray:
        """The observed parts of the window."""
        return complement(self.gaps, self.window) if len(self.gaps) else np.array([self.window])

    @property
    def _has_gaps(self) -> bool:
        return self._stretches.tolist() != [list(self.window)]

    def _without(self, gaps: np.ndarray) -> Self:
        """With more time left out. Events in it are no longer scored, but still act on later ones."""
        raise NotImplementedError

    @property
    def unit(self) -> str | None:
        """The unit of time, if one was given. Rates are per this unit."""
        return self._clock.unit

    @property
    def origin(self) -> Any:
        """For data given as datetimes, that at time 0: a ``datetime64`` in UTC, or a ``Timestamp`` in a local zone."""
        return self._clock.dates(0) if is_local(self.timezone) else self._clock.origin

    @property
    def timezone(self) -> str | None:
        """The zone whose clock its days, cycles and plots follow, if its datetimes named one."""
        return self._clock.zone

    @property
    def channel_names(self) -> tuple[Any, ...] | None:
        """Every channel, empty ones too, in the order that parameters use."""
        return self._names

    def split(self, at: Any) -> tuple[Self, Self]:
        raise NotImplementedError

    def _on_clock(self, clock: Clock) -> Self:
        raise NotImplementedError

    def _describe(self, size: str, *extras: str) -> str:
        parts = [f"{size} on [{', '.join(self._clock.show(edge) for edge in self.window)}]"]
        if self.unit is not None:
            parts.append(f"unit {self.unit}")
        if is_local(self.timezone):
            parts.append(f"in {self.timezone}")
        if self._names is not None:
            parts.append(f"{len(self._names)} channels")
        return f"{type(self).__name__}({', '.join([*parts, *filter(None, [*extras, self._attributes_in_words()])])})"

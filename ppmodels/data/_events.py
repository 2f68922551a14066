"""Event times on a window."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ppmodels._core.errors import OutsideWindow, check_positive
from ppmodels._core.limits import check_bins
from ppmodels.data._clock import Clock, is_datetime, to_stamps
from ppmodels.data._columns import check_marks, encode_labels
from ppmodels.data._counts import Counts, in_bins
from ppmodels.data._record import Labelled, Timed
from ppmodels.data._single_precision import onto_edges, single_precision_error
from ppmodels.data.io._from_table import Marks, events_of
from ppmodels.data.io._table import Table
from ppmodels.data.io._trains import from_neo, from_pynapple, from_trains


class Events(Labelled, Timed):
    """Event times on a closed window, with optional channels and marks.

    Args:
        times: Numbers or datetimes, shape ``(n,)``. They are sorted, with their channels and marks.
        window: ``(start, end)`` of the observation, of the same kind as ``times``.
        channels: One label per event.
        marks: A mapping from a name to an array with one row per event.
        unit: For datetimes, the unit of ``.times`` and of rates: ``"ms"``, ``"s"``, ``"min"``, ``"h"`` or
            ``"D"`` (the default). ``.times`` then count from the window's start, which is ``.origin``.
            Datetimes with no zone are read as UTC. For numbers, ``unit`` is only a label.
        channel_names: All channels in order, which declares empty ones. The default is the categories of a
            pandas ``Categorical``, or else the labels seen, sorted.

    Example:
        >>> events = pp.Events([3.0, 1.0], (0, 10), marks={"size": [30, 10]})
        >>> events.times, events.marks["size"]
        (array([1., 3.]), array([10, 30]))
    """

    times: np.ndarray
    _history: Any = None

    def __init__(
        self,
        times: Any,
        window: Any,
        *,
        channels: Any = None,
        marks: Any = None,
        unit: str | None = None,
        channel_names: Sequence[Any] | None = None,
    ) -> None:
        clock, (start, end) = _read_window(window, unit)
        numbers = _read_times(times, clock)
        if getattr(times, "dtype", None) == np.float32:
            # Single precision holds 0.3 as 0.30000001, which is on the end of the window (0, 0.3) and not beyond.
            inside = np.clip(numbers, start, end)
            numbers = np.where(inside.astype(np.float32) == numbers, inside, numbers)
        outside = ~((numbers >= start) & (numbers <= end))
        if outside.any():
            first = int(np.argmax(outside))
            if not np.isfinite(numbers[first]):
                raise ValueError(f"times holds {numbers[first]} at position {first}. Remove or correct it.")
            raise OutsideWindow(
                f"The event at {clock.show(numbers[first])} lies outside the window "
                f"[{clock.show(start)}, {clock.show(end)}] ({outside.sum()} of {len(numbers)} do). "
                "Widen the window, or leave those events out.",
                first,
            )
        codes, names = encode_labels(channels, channel_names, len(numbers), "channels")
        columns = check_marks(marks, len(numbers))
        if (numbers[1:] < numbers[:-1]).any():
            order = np.argsort(numbers, kind="stable")
            numbers, codes = numbers[order], codes[order]
            columns = {name: values[order] for name, values in columns.items()}
        self._set(times=numbers, window=(start, end), _codes=codes, _names=names, _marks=columns, _clock=clock)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        window: Any,
        time: Any = None,
        channel: Any = None,
        marks: Marks = None,
        unit: str | None = None,
        dayfirst: bool | None = None,
        timezone: str | None = None,
    ) -> Self:
        """From a pandas frame with a row for each event, as ``read_events``. A named or datetime index is a column."""
        return events_of(cls, Table.of_frame(frame), window, time, channel, marks, unit, dayfirst, timezone)

    @classmethod
    def from_trains(cls, trains: Any, window: Any, *, unit: str | None = None) -> Self:
        """From a list or a dict of arrays of times, one for each channel. For trials, make a list of ``Events``."""
        return from_trains(cls, trains, window, unit)

    @classmethod
    def from_neo(cls, trains: Any, *, unit: str = "s") -> Self:
        """From a Neo ``SpikeTrain``; or from a list or a ``Segment`` of them, as channels."""
        return from_neo(cls, trains, unit)

    @classmethod
    def from_pynapple(cls, trains: Any) -> Self | list[Self]:
        """From a pynapple ``Ts``, ``Tsd`` or ``TsGroup``, in seconds. Several intervals of support give replicates."""
        return from_pynapple(cls, trains)

    @property
    def channels(self) -> np.ndarray | None:
        """The label of each event."""
        return self._labels()

    @property
    def datetimes(self) -> np.ndarray:
        """The times as ``datetime64`` in UTC, to the microsecond."""
        return self._clock.stamps(self.times)

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        past = "" if self._history is None else f"{len(self._history)} earlier"
        return self._describe(f"{len(self)} events", past, f"marks {list(self._marks)}" if self._marks else "")

    def channel(self, name: Any) -> Self:
        """The events of one channel, unlabelled."""
        return self._only(name)._replace(_history=None if self._history is None else self._history.channel(name))

    @property
    def history(self) -> "Events | None":
        """The events before the window, if it was cut with ``history=True``."""
        return self._history

    def between(self, start: Any, end: Any, *, history: bool = False) -> Self:
        """The events on a closed part of the window. Times keep their values.

        With ``history``, earlier events are kept too: they excite later ones, but are not themselves modelled.
        """
        low, high = float(self._clock.numbers(start, "start")), float(self._clock.numbers(end, "end"))
        if not self.window[0] <= low < high <= self.window[1]:
            raise ValueError(f"({start}, {end}) is not an interval inside the window of {self!r}.")
        past = self._history if low == self.window[0] else None
        if history and low > self.window[0]:
            whole = self._with_history()
            past = whole.select(whole.times < low)._replace(window=(whole.window[0], low))
        return self.select((self.times >= low) & (self.times <= high))._replace(window=(low, high), _history=past)

    def split(self, at: Any) -> tuple[Self, Self]:
        """The records before and after a time. An event exactly at it goes to the second."""
        before, after = self.between(self.window[0], at), self.between(at, self.window[1])
        return before.select(before.times < before.window[1]), after

    def bin(self, width: Any) -> Counts:
        """Counts in bins ``[left, right)``; the last bin also holds an event at the window's end.

        An event within rounding error of an edge is on it: 0.3 falls in bin 3 of width 0.1. The width must
        divide the window, since a short last bin would distort a rate and dropping it would lose events.
        """
        width = check_positive("The bin width", self._clock.duration(width))
        start, end = self.window
        check_bins(self.duration / width, self._n_channels, width)
        ratio = float(in_bins(np.array(end), start, width))
        slack = single_precision_error(self.window) / width + ratio * single_precision_error(width) / width
        if 0 < abs(ratio - round(ratio)) <= min(slack, 0.01) and ratio > 0.5:
            ratio = round(ratio)
            width = float(f"{width:.7g}")
            if in_bins(np.array(end), start, width) != ratio:
                width = self.duration / ratio
        if ratio != round(ratio) or ratio < 1:
            raise ValueError(
                f"A bin width of {width:g} does not divide the window of length {self.duration:g}. Use a "
                f"width of {self.duration / np.ceil(ratio):.15g}, or cut the window with events.between()."
            )
        n_bins, n_channels = round(ratio), self._n_channels
        times = onto_edges(self.times, start, width, self.window)
        index = np.minimum(in_bins(times, start, width).astype(np.int64), n_bins - 1)
        counts = np.bincount(index * n_channels + self._codes, minlength=n_bins * n_channels)
        binned = Counts(counts.reshape(n_bins, n_channels), width, start=start)
        return binned._replace(_clock=self._clock, _names=self._names or None, window=self.window)

    def _like(self, times: np.ndarray, codes: np.ndarray | None = None) -> Self:
        """Other events, unmarked and known to be inside, on this window, clock and set of channels."""
        if codes is None:
            return self._replace(times=np.sort(times), _codes=np.zeros(len(times), np.int32), _marks={})
        order = np.argsort(times, kind="stable")
        return self._replace(times=times[order], _codes=codes[order].astype(np.int32), _marks={})

    def pooled(self) -> Self:
        return super().pooled()._replace(_history=None if self._history is None else self._history.pooled())

    def _with_history(self) -> Self:
        """One record from the start of the history."""
        return self if self._history is None else self._history._followed_by(self)

    def _with_names(self, names: tuple[Any, ...]) -> Self:
        return (
            super()
            ._with_names(names)
            ._replace(_history=None if self._history is None else self._history._with_names(names))
        )

    def _followed_by(self, later: Self) -> Self:
        if not len(self) or not len(later):  # an empty record need not have the marks
            return (later if len(later) else self)._replace(
                window=(self.window[0], later.window[1]), _history=self._history
            )
        shared = [name for name in self._marks if name in later._marks]
        return self._replace(
            times=np.concatenate([self.times, later.times]),
            window=(self.window[0], later.window[1]),
            _codes=np.concatenate([self._codes, later._codes]),
            _marks={name: np.concatenate([self._marks[name], later._marks[name]]) for name in shared},
        )

    def _on_clock(self, clock: Clock) -> Self:
        shift, factor = self._clock.converter(clock)
        past = None if self._history is None else self._history._on_clock(clock)
        window = tuple(shift + factor * edge for edge in self.window)
        return self._replace(times=shift + factor * self.times, window=window, _clock=clock, _history=past)

    @property
    def _places(self) -> np.ndarray:
        return self.times

    def _event_times(self) -> np.ndarray:
        return self.times

    def _kept(self, keep: np.ndarray) -> dict[str, np.ndarray]:
        return {"times": self.times[keep]}

    def _exposure(self) -> np.ndarray:
        return np.full(self._n_channels, self.duration)

    def _contents(self) -> dict[str, Any]:
        order = np.lexsort((self._codes, self.times)) if self._names else slice(None)
        return {"window": self.window, "event times": self.times, "channels": self._codes[order]}


def _read_window(window: Any, unit: str | None) -> tuple[Clock, tuple[float, float]]:
    try:
        start, end = window
        if np.ndim(start) or np.ndim(end):
            raise TypeError
    except (TypeError, ValueError):
        raise ValueError(f"window must be (start, end) of the observation; got {window!r}.") from None
    if is_datetime(start) != is_datetime(end):
        raise ValueError(f"window mixes a datetime and a number: {window!r}. Use one kind for both ends.")
    clock = Clock.starting(start, unit) if is_datetime(start) else Clock(unit=unit)
    low, high = float(clock.numbers(start, "window")), float(clock.numbers(end, "window"))
    if not -np.inf < low < high < np.inf:
        raise ValueError(f"window must be finite, with its start before its end; got {window!r}.")
    return clock, (low, high)


def _read_times(times: Any, clock: Clock) -> np.ndarray:
    if np.ndim(times) != 1:
        raise ValueError(
            f"times must be one-dimensional; got shape {np.shape(times)}. For trials, make a list of Events."
        )
    if len(times) == 0:
        return np.zeros(0)
    dated = is_datetime(times)
    if clock.origin is not None and not dated:
        raise ValueError("The window holds datetimes, but times holds numbers. Use one kind for both.")
    exact = to_stamps(times, "times") if dated and clock.origin is not None else np.asarray(times)
    numbers = clock.numbers(exact if dated else times, "times")
    if exact.dtype.kind in "Miu" and len(np.unique(numbers)) < len(np.unique(exact)):
        raise ValueError(
            "Some distinct times are too close to tell apart in float64, and would merge. Subtract an "
            "origin, shorten the window, or round the times yourself."
        )
    return numbers

"""Event times on a window."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ppmodels._core.errors import OutsideWindow, check_choice, check_positive
from ppmodels.data._attributes import check_attributes, joined_attributes, shifted_attributes
from ppmodels.data._binning import binned, by_calendar
from ppmodels.data._counts import Counts
from ppmodels.data._event_table import EventColumns, PlaceColumns, events_of
from ppmodels.data._inexact import Inexact
from ppmodels.data._located import Located, check_in_region
from ppmodels.data._pattern import Pattern, check_locations
from ppmodels.data._record import EXACT_PLACES, Labelled, Timed
from ppmodels.data._times import read_gaps, read_times, read_window, unit_of
from ppmodels.data.core._accuracy import Accuracy
from ppmodels.data.core._clock import Clock
from ppmodels.data.core._columns import check_marks, drops_outside, encode_labels
from ppmodels.data.core._ticks import Ticks
from ppmodels.data.io._pattern_table import table_of_frame
from ppmodels.data.io._rows import Columns, Limits
from ppmodels.data.io._table import Table
from ppmodels.data.io._trains import from_neo, from_pynapple, from_trains
from ppmodels.domains import Interval, SpaceTime
from ppmodels.domains._stretches import NO_GAPS, difference_of, is_within, length_of, merged


class Events(Inexact, Located, Labelled, Timed):
    """Event times on a closed window, with optional channels, marks and places.

    Args:
        times: Numbers or datetimes, shape ``(n,)``. They are sorted, with their channels and marks. Times that bring a
            unit, as Neo's, pynapple's and timedeltas do, keep it.
        window: ``(start, end)`` of the observation, of the same kind as ``times``; or a pynapple ``IntervalSet``.
        channels: One label per event.
        marks: A mapping from a name to an array with one row per event.
        unit: For datetimes, the unit of ``.times`` and of rates: ``"ms"``, ``"s"``, ``"min"``, ``"h"`` or
            ``"D"`` (the default). ``.times`` then count from the window's start, which is ``.origin``.
            For plain numbers, ``unit`` says what they are.
        timezone: Such as ``"Europe/Rome"``; by default that of the window or the times, or else UTC. Datetimes that
            name none are in it, here and in later questions. Days, cycles and plots follow its clock.
        channel_names: All channels in order, which declares empty ones. The default is the categories of a
            pandas ``Categorical``, or else the labels seen, sorted.
        gaps: Pairs ``(start, end)`` of times that nobody watched. They hold no exposure and no events. A model
            with a memory allows for the events that they hid.
        resolution: The step that the times were rounded down to. Fits allow for the rounding, and look for it
            if none is given.
        attributes: What belongs to this record, by name: a number, a label, a function, or a ``Signal`` or ``Events``
            of its own. Wherever a model takes a covariate, an offset or an input, a string names one.
        outside: ``"drop"`` leaves out events that lie outside the window or in a gap, and says how many.
            ``"history"`` keeps those before the window or outside the region: they excite others, but are not
            themselves modelled.
        locations: Shape ``(n, 2)``, in planar coordinates. Intensities are then per unit of time and area.
        region: Where events were looked for: ``((x0, x1), (y0, y1))`` or a polygon, as for ``Pattern``.
        crs: The coordinate system of the locations; by default the region's, if it has one.
        accuracy: Each true place is within this distance of its location, as for ``Pattern``.

    Example:
        >>> events = pp.Events([3.0, 1.0], (0, 10), marks={"size": [30, 10]})
        >>> events.times, events.marks["size"]
        (array([1., 3.]), array([10, 30]))
    """

    times: np.ndarray
    _gaps = NO_GAPS
    # The gaps that a model made. Events were seen there, though they are not scored.
    _left_out = NO_GAPS
    # Two kinds of event act on later ones and are not scored: those before the window, and those that were seen at
    # times which a model must leave out.
    _history: Any = None
    _unscored: Any = None

    def __init__(
        self,
        times: Any,
        window: Any,
        *,
        channels: Any = None,
        marks: Any = None,
        unit: str | None = None,
        timezone: Any = None,
        channel_names: Sequence[Any] | None = None,
        gaps: Any = None,
        resolution: Any = None,
        attributes: Any = None,
        outside: str = "error",
        locations: Any = None,
        region: Any = None,
        crs: Any = None,
        accuracy: Any = None,
    ) -> None:
        clock, ends = read_window(window, unit or unit_of(times, window), times, timezone)
        numbers = read_times(times, clock, ends)
        self._set(window=ends, _clock=clock, _gaps=read_gaps(gaps, window, clock, ends))
        self._locate(locations, region, crs, accuracy, len(numbers))
        is_kept = self._check_inside(numbers, outside)
        codes, names = encode_labels(channels, channel_names, len(numbers), "channels")
        self._set(times=numbers, _codes=codes, _names=names, _marks=check_marks(marks, len(numbers)))
        if not is_kept.all() or (numbers[1:] < numbers[:-1]).any():
            rows = np.flatnonzero(is_kept)
            self._set(**vars(self._rows(rows[np.argsort(numbers[rows], kind="stable")])))
        self._set(dropped=len(numbers) - len(self), _attributes=check_attributes(attributes, clock))
        if resolution is not None:
            step = check_positive("resolution", clock.duration(resolution))
            self._set(_ticks=Ticks.of(self.times[~np.isin(self.times, self._stretches)], step, ends[0]))
        if outside == "history":
            self._set(**vars(self._with_outsiders_apart()._replace(dropped=self.dropped)))
        if self._plane is not None:
            self._set(locations=self._plane._region.pulled_in(self.locations))

    def _locate(self, locations: Any, region: Any, crs: Any, accuracy: Any, n: int) -> None:
        if all(each is None for each in (locations, region, crs, accuracy)):
            return
        if region is None or (locations is None and n):
            raise ValueError("Events with places need both locations= and region=. The region is never guessed.")
        plane = region._like(np.zeros((0, region.dim))) if isinstance(region, Pattern) else Pattern([], region, crs=crs)
        if plane.dim != 2 or plane._region.is_network:
            raise ValueError(f"region must be ((x0, x1), (y0, y1)) or a polygon; got {region!r}.")
        points = plane._wrapped(check_locations([] if locations is None else locations, 2, "locations"))
        if len(points) != n:
            raise ValueError(f"locations needs a row for each of the {n} events; got {len(points)}.")
        self._set(locations=points, _plane=plane, _accuracy=Accuracy.stated(accuracy, points))

    def _with_outsiders_apart(self) -> Self:
        is_early = self.times < self.window[0]
        own = self.select(~is_early)
        if self._plane is not None:
            own = own._unscoring(self._plane._holds(own.locations))
        if not is_early.any():
            return own
        window = float(self.times[0]), self.window[0]
        return own._replace(_history=self.select(is_early)._replace(window=window, _gaps=NO_GAPS))

    def _check_inside(self, numbers: np.ndarray, outside: str) -> np.ndarray:
        """Which rows to keep."""
        check_choice("outside", outside, ("error", "drop", "history"))
        start, end = self.window
        is_inside = is_within(self._stretches, numbers) if len(self._gaps) else (numbers >= start) & (numbers <= end)
        is_inside &= numbers <= end
        if not is_inside.all() and not np.isfinite(numbers).all():
            first = int(np.argmin(np.isfinite(numbers)))
            raise ValueError(f"times holds {numbers[first]} at position {first}. Remove or correct it.")
        where = "outside the window or in its gaps" if len(self._gaps) else "outside the window"
        if outside == "history":
            is_kept = is_inside | (numbers < start)
            drops_outside("drop", is_kept, "events after the window or in its gaps")
            return is_kept
        if self._plane is not None:
            is_in_region = self._plane._holds(self.locations)
            if outside == "error":
                check_in_region(self._plane, np.asarray(self.locations), is_in_region)
            is_inside &= is_in_region
            where += ", or outside the region"
        if drops_outside(outside, is_inside, f"events {where}"):
            return is_inside
        first = int(np.argmin(is_inside))
        show = self._clock.show
        if start <= numbers[first] <= end:
            gap = self._gaps[np.searchsorted(self._gaps[:, 1], numbers[first])]
            where = f"in the gap ({show(gap[0])}, {show(gap[1])}), which nobody watched"
            remedy = "Correct the gap"
        else:
            where = f"outside the window [{show(start)}, {show(end)}]"
            remedy = "Widen the window"
        raise OutsideWindow(
            f"The event at {show(numbers[first])} lies {where} ({np.sum(~is_inside)} of {len(numbers)} do). "
            f'{remedy}, or leave those events out with outside="drop".',
            first,
        )

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        window: Any,
        time: Any = None,
        channel: Any = None,
        marks: Columns = None,
        unit: str | None = None,
        dayfirst: bool | None = None,
        timezone: str | None = None,
        gaps: Any = None,
        resolution: Any = None,
        replicate: Any = None,
        attributes: Columns = None,
        status: Any = None,
        outside: str = "error",
        limits: Limits = None,
        region: Any = None,
        x: Any = None,
        y: Any = None,
        project: bool | None = None,
        crs: Any = None,
        accuracy: Any = None,
    ) -> Any:
        """From a pandas frame with a row for each event, as ``read_events``. A named or datetime index is a column."""
        columns = EventColumns(time, channel, marks, replicate, attributes, status, dayfirst, timezone)
        places = PlaceColumns.of(region, x, y, project, crs, accuracy)
        table = Table.of_frame(frame) if places is None else table_of_frame(frame, places.axes)
        return events_of(cls, table, columns, window, gaps, unit, resolution, outside, limits, places)

    @classmethod
    def from_trains(cls, trains: Any, window: Any, *, unit: str | None = None, trials: bool = False) -> Any:
        """From a list, a dict or a pandas ``Series`` of arrays of times, one for each channel.

        With ``trials``, each array is a record of its own, and the result is a list.
        """
        return from_trains(cls, trains, window, unit, trials)

    @classmethod
    def from_neo(cls, trains: Any, *, unit: str = "s", trials: bool = False) -> Any:
        """From a Neo ``SpikeTrain``; or from a list or a ``Segment`` of them, as channels.

        A ``Block`` gives a list, with a record for each segment. So does a list of trains with ``trials``, as Elephant
        holds them. Annotations that are numbers or labels become attributes.
        """
        return from_neo(cls, trains, unit, trials)

    @classmethod
    def from_pynapple(cls, trains: Any, *, trials: bool | None = None, gaps: bool = False) -> Any:
        """From a pynapple ``Ts``, ``Tsd`` or ``TsGroup``, in seconds.

        Args:
            trains: Several intervals of support give a list of replicates, with their metadata as attributes.
            trials: Whether the members of a group are trials and not channels. By default they are if the group came
                from ``compute_perievent``. A dict of such groups gives trials with a channel for each.
            gaps: True gives one record, with gaps between the intervals.
        """
        return from_pynapple(cls, trains, trials, gaps)

    @property
    def channels(self) -> np.ndarray | None:
        """The label of each event."""
        return self._labels()

    @property
    def datetimes(self) -> Any:
        """The times to the microsecond: ``datetime64`` in UTC, or a ``DatetimeIndex`` in a local ``timezone``."""
        return self._clock.dates(self.times)

    @property
    def gaps(self) -> np.ndarray:
        """The parts of the window that were not observed, as rows ``(start, end)``."""
        return self._gaps

    @property
    def _unwatched(self) -> np.ndarray:
        """The gaps in which events went unseen."""
        return difference_of(self._gaps, self._left_out, self.window) if len(self._left_out) else self._gaps

    @property
    def resolution(self) -> float | None:
        """The step that the times were rounded down to, if it was given or a fit found it."""
        return None if self._ticks is None else self._ticks.step

    @property
    def domain(self) -> Interval | SpaceTime:
        """The window, less its gaps; and by the region, if there is one."""
        return SpaceTime(self._interval, self._plane._region) if self._in_space else self._interval

    @property
    def _interval(self) -> Interval:
        return Interval(*self.window, gaps=tuple((start, end) for start, end in self._gaps.tolist()))

    @property
    def history(self) -> "Events | None":
        """The events before the window, if it was cut with ``history=True`` or made with ``outside="history"``."""
        return self._history

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        extras = [] if self._plane is None else [f"in {self._plane._region!r}"]
        if len(self._gaps):
            extras.append(f"{len(self._gaps)} gap(s) of {length_of(self._gaps):.6g} in all")
        if self._ticks is not None:
            extras.append(f"resolution {self._ticks.step:g}")
        if self._accuracy is not None:
            extras.append(str(self._accuracy))
        if self._history is not None:
            extras.append(f"{len(self._history)} earlier")
        if self._unscored is not None:
            extras.append(f"{len(self._unscored)} unscored")
        if self.dropped:
            extras.append(f"{self.dropped} dropped")
        if self._marks:
            extras.append(f"marks {list(self._marks)}")
        return self._describe(f"{len(self)} events", *extras)

    def channel(self, name: Any) -> Self:
        """The events of one channel, unlabelled."""
        own = self._replace(_history=None, _unscored=None)._only(name)
        return own._replace(**self._others(lambda other: other.channel(name)))

    def pooled(self) -> Self:
        return super().pooled()._replace(**self._others(Events.pooled))

    def between(self, start: Any, end: Any, *, history: bool = False) -> Self:
        """The events on a closed part of the window. Times keep their values.

        With ``history``, earlier events are kept too: they excite later ones, but are not themselves modelled.
        """
        low = float(self._clock.numbers(start, "start"))
        high = float(self._clock.numbers(end, "end"))
        if not self.window[0] <= low < high <= self.window[1]:
            raise ValueError(f"({start}, {end}) is not an interval inside the window of {self!r}.")
        past = self._history if low == self.window[0] else None
        if history and low > self.window[0]:
            past = self._as_history(low)
            past = past.select(past.times < low)
        part = self._replace(window=(low, high), _gaps=merged(self._gaps, (low, high)), _history=past)
        if self._unscored is not None:
            part = part._replace(_unscored=self._unscored.between(low, high))
        return part.select(is_within(part._stretches, self.times))

    def after_first_event(self) -> Self:
        """From just after the first event, which becomes history. Use it where an event is what opened the window.

        Example:
            >>> len(pp.Events([0, 2, 3], (0, 5)).after_first_event())
            2
        """
        if not len(self) or self.times[0] == self.window[1]:
            raise ValueError(f"{self!r} has no time after a first event.")
        first = self.times[0]
        start = first + max(1e-9 * (self.window[1] - first), 4 * np.spacing(abs(first)))
        return self.between(start, self.window[1], history=True)

    def _as_history(self, end: float) -> Self:
        """Every event that acts, on a window from the start of its own history."""
        whole = self._with_history()
        span = whole.window[0], end
        parts = [each for each in (self._history, self) if each is not None]
        gaps = np.concatenate([each._gaps for each in parts])
        unwatched = np.concatenate([each._unwatched for each in parts])
        # Where a model left time out, events were seen all the same.
        is_empty = np.searchsorted(whole.times, gaps[:, 0], "right") == np.searchsorted(whole.times, gaps[:, 1])
        gaps = merged(np.concatenate([gaps[is_empty], unwatched]), span)
        return whole._replace(window=span, _gaps=gaps, _left_out=difference_of(gaps, unwatched, span))

    def _after(self, past: Self) -> Self:
        """With a record that ends where it starts as its history."""
        return self._replace(_history=past._as_history(self.window[0]))

    def split(self, at: Any) -> tuple[Self, Self]:
        """The records before and after a time. An event exactly at it goes to the second."""
        before = self.between(self.window[0], at)
        after = self.between(at, self.window[1])
        return before.select((before.times < before.window[1]) | ~after._interval.contains(before.times)), after

    def bin(self, width: Any) -> Counts:
        """Counts in bins ``[left, right)``; the last bin also holds an event at the window's end.

        An event within rounding error of an edge is on it: 0.3 falls in bin 3 of width 0.1. The width must
        divide the window, since a short last bin would distort a rate and dropping it would lose events. Each bin's
        ``exposure`` leaves out any gaps. Rounded times are first spread over their steps, if the width is no whole
        number of those. Days are those of the record's zone, and ``"MS"``, ``"QS"`` or ``"YS"`` gives the calendar's
        months, quarters or years.
        """
        return by_calendar(self, width)

    def _binned(self, width: float) -> Counts:
        """On its own clock, whatever the calendar says."""
        return binned(self, width)

    def _others(self, change: Callable[[Any], Any]) -> dict[str, Any]:
        """The history and the unscored events, each changed."""
        others = {"_history": self._history, "_unscored": self._unscored}
        return {name: None if events is None else change(events) for name, events in others.items()}

    def _like(self, times: np.ndarray, codes: np.ndarray | None = None, locations: np.ndarray | None = None) -> Self:
        """Other events, unmarked and known to be in the window, on its clock and channels. None stays in a gap."""
        if codes is None and locations is None:
            times = np.sort(times)
            codes = np.zeros(len(times))
        else:
            order = np.argsort(times, kind="stable")
            times = times[order]
            codes = np.zeros(len(times)) if codes is None else codes[order]
            locations = None if locations is None else locations[order]
        if self._plane is not None and not len(times):
            locations = np.zeros((0, 2))
        made = self._replace(
            times=times, _codes=codes.astype(np.int32), locations=locations, _marks={}, dropped=0, **EXACT_PLACES
        )
        return made.select(is_within(self._stretches, made.times)) if len(self._gaps) else made

    def _without(self, gaps: np.ndarray) -> Self:
        gaps = merged(np.concatenate([self._gaps, gaps]), self.window)
        if np.array_equal(gaps, self._gaps):
            return self
        fewer = self._replace(_gaps=gaps, _left_out=difference_of(gaps, self._unwatched, self.window))
        return fewer._unscoring(is_within(fewer._stretches, self.times))

    def _unscoring(self, is_scored: np.ndarray) -> Self:
        """With the other events no longer scored, though they still act."""
        unscored = self.select(~is_scored)._replace(_gaps=NO_GAPS, _history=None, _unscored=None)
        if self._unscored is not None:
            unscored = unscored._merged_with(self._unscored)
        return self.select(is_scored)._replace(_unscored=unscored if len(unscored) else None)

    def _merged_with(self, other: "Events") -> Self:
        if not len(other):  # an empty record need not have the marks
            return self
        if not len(self):
            return self._with_rows_of(other)
        shared = [name for name in self._marks if name in other._marks]
        located = [each.locations for each in (self, other) if each.locations is not None]
        both = self._replace(
            times=np.concatenate([self.times, other.times]),
            _codes=np.concatenate([self._codes, other._codes]),
            _marks={name: np.concatenate([self._marks[name], other._marks[name]]) for name in shared},
            locations=np.vstack(located) if len(located) == 2 else None,
            **self._accuracy_with(other),
        )
        return both if self.times[-1] <= other.times[0] else both._rows(np.argsort(both.times, kind="stable"))

    def _with_rows_of(self, other: "Events") -> Self:
        columns = "times", "_codes", "_marks", "locations", "_accuracy", "_recorded"
        return self._replace(**{name: getattr(other, name) for name in columns})

    def _with_history(self) -> Self:
        """One record of every event that acts, from the start of the history."""
        whole = self
        if self._unscored is not None:
            whole = self._merged_with(self._unscored)._replace(_unscored=None)
        if self._history is None:
            return whole
        rows = self._history._merged_with(whole)
        window = self._history.window[0], self.window[1]
        return whole._with_rows_of(rows)._replace(window=window, _history=None)

    def _scored_among_all(self) -> np.ndarray:
        """Which events of ``_with_history`` are this record's own."""
        times = self.times if self._unscored is None else np.append(self.times, self._unscored.times)
        is_own = np.argsort(times, kind="stable") < len(self)
        return np.append(np.zeros(len(self._history or ()), dtype=bool), is_own)

    def _given(self, earlier: "Events | None" = None) -> "Events | None":
        """The events that a simulation like this record starts from: those of its past, and the unscored ones."""
        past = self._history if earlier is None else earlier._with_history()
        if self._unscored is None or past is None:
            return self._unscored if past is None else past
        return past._merged_with(self._unscored)

    def _with_names(self, names: tuple[Any, ...]) -> Self:
        return super()._with_names(names)._replace(**self._others(lambda other: other._with_names(names)))

    def _followed_by(self, later: Self) -> Self:
        if self._plane is not None and self._plane._region != later._plane._region:
            raise ValueError(f"{later!r} goes on from {self!r}, but in another region. Cut both with .within(region).")
        window = self.window[0], later.window[1]
        unscored = [each._unscored._replace(window=window) for each in (self, later) if each._unscored is not None]
        return self._merged_with(later)._replace(
            window=window,
            _gaps=merged(np.concatenate([self._gaps, later._gaps]), window),
            _left_out=np.concatenate([self._left_out, later._left_out]),
            _unscored=unscored[0]._merged_with(unscored[1]) if len(unscored) > 1 else next(iter(unscored), None),
            _attributes=joined_attributes(self._attributes, later._attributes, self._clock),
        )

    def _on_clock(self, clock: Clock) -> Self:
        shift, factor = self._clock.converter(clock)
        moved = functools.partial(self._clock.moved, other=clock)
        ticks = self._ticks
        if ticks is not None:
            ticks = replace(ticks, step=factor * ticks.step, phase=moved(ticks.phase))
        made = self._replace(
            times=moved(self.times),
            window=tuple(map(moved, self.window)),
            _gaps=np.sort(moved(self._gaps)),
            _left_out=np.sort(moved(self._left_out)),
            _ticks=ticks,
            _clock=clock,
            _attributes=shifted_attributes(self._attributes, shift, factor),
            **self._others(lambda other: other._on_clock(clock)),
        )
        return made._rows(np.argsort(made.times, kind="stable")) if clock.is_wall else made

    @property
    def _places(self) -> np.ndarray:
        return self.times

    def _event_places(self) -> np.ndarray:
        return np.column_stack([self.times, np.asarray(self.locations)]) if self._in_space else self.times

    def _event_times(self) -> np.ndarray:
        return self.times

    def _kept(self, keep: np.ndarray) -> dict[str, Any]:
        return {"times": self.times[keep], "locations": None if self.locations is None else self.locations[keep]}

    def _exposure(self) -> np.ndarray:
        observed = self.duration - length_of(self._gaps)
        return np.full(self._n_channels, observed * self._plane.area if self._in_space else observed)

    def _contents(self) -> dict[str, Any]:
        times = self.times if self._ticks is None else self._ticks.index(self.times)
        if self._ticks is not None and len(times):
            times = times - times[0]
        order = np.lexsort((self._codes, times)) if self._names else slice(None)
        places = self.locations if self._recorded is None else self._recorded
        return {
            "window": self.window,
            "gaps": self._gaps,
            "event times": times,
            "channels": self._codes[order],
            "region": np.array([None if self._plane is None else self._plane._region]),
            "locations": () if places is None else places[np.lexsort((*places.T, times))],
        }

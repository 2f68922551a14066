"""Events from the columns of a table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppmodels._core.errors import check_choice, warn
from ppmodels.data._pattern import Pattern
from ppmodels.data._signal import Signal
from ppmodels.data.core._accuracy import Accuracy
from ppmodels.data.core._columns import drops_outside
from ppmodels.data.core._crs import DEGREES, check_crs, converted, is_geographic
from ppmodels.data.core._ticks import Ticks
from ppmodels.data.core._zones import zone_of
from ppmodels.data.io._event_times import TimeReader
from ppmodels.data.io._pattern_table import accuracy_of, axis_columns, crs_of_points, on_plane
from ppmodels.data.io._rows import (
    Columns,
    Limits,
    among_kept,
    is_by_record,
    named_columns,
    naming_the_row,
    record_attributes,
    record_rows,
    replicate_columns,
    values_of,
    within_limits,
)
from ppmodels.data.io._table import Table
from ppmodels.data.io._windows import window_and_crs
from ppmodels.domains._stretches import is_within, merged

_REPLICATE_WORDS = {
    "trial",
    "sequence",
    "seq",
    "replicate",
    "subject",
    "patient",
    "session",
    "trials",
    "sweep",
    "participant",
}
_ID_WORDS = {"", "id", "no", "nr", "num", "number", "n", "idx", "index", "name", "code", "label"}
_LEAST_SHARED = 0.1


@dataclass(frozen=True)
class PlaceColumns:
    """Which columns hold the places, and the region and the plane that they lie in."""

    region: Any
    axes: tuple[Any, Any]
    project: bool | None
    crs: Any
    accuracy: Any

    @classmethod
    def of(cls, region: Any, x: Any, y: Any, project: bool | None, crs: Any, accuracy: Any) -> "PlaceColumns | None":
        if region is not None:
            return cls(region, (x, y), project, crs, accuracy)
        if any(each is not None for each in (x, y, project, crs, accuracy)):
            raise ValueError("x, y, project, crs and accuracy are for events with places, which need region= too.")
        return None

    def read(self, table: Table) -> tuple[np.ndarray, Pattern]:
        """The locations, and the region as a pattern with no points."""
        window, window_crs = window_and_crs(self.region)
        columns = axis_columns(table, self.axes, 2)
        points = np.column_stack([table.numbers(column) for column in columns])
        crs = crs_of_points(table, columns, check_crs(self.crs), self.project, window_crs)
        if is_geographic(crs) and window_crs is not None and not is_geographic(window_crs):
            points = converted(points, str(crs), window_crs)
            crs = window_crs
        return points, Pattern._blank(window, window_crs, crs)._filled([], None, None)

    def on_its_plane(self, events: Any, points: np.ndarray, accuracy: Any) -> Any:
        """``accuracy`` goes with the ``points`` as they were read, and is a distance on the plane that they end on."""
        pattern = events.pattern()
        moved = on_plane(pattern, self.project)
        if moved is not pattern:
            events = events._moved_like(moved)
            points = converted(points, pattern.crs or DEGREES, moved.crs) if accuracy is not None else points
        return events if accuracy is None else events._with_accuracy(Accuracy.stated(accuracy, points))


@dataclass(frozen=True)
class EventColumns:
    """Which columns hold what, and how to read their dates."""

    time: Any
    channel: Any
    marks: Columns
    replicate: Any
    attributes: Columns
    status: Any
    dayfirst: bool | None
    timezone: str | None


def events_of(
    kind: Any,
    table: Table,
    columns: EventColumns,
    window: Any,
    gaps: Any,
    unit: str | None,
    resolution: Any,
    outside: str,
    limits: Limits,
    places: PlaceColumns | None = None,
) -> Any:
    check_choice("outside", outside, ("error", "drop", "history"))
    if columns.replicate is None and (is_by_record(window) or is_by_record(gaps)):
        raise ValueError("A dict of windows or gaps is for replicates. Name the column of their ids with replicate=.")
    records = record_rows(table, columns.replicate, window)
    reader = TimeReader(table, columns.time, window, unit, columns.dayfirst, columns.timezone)
    attributes = record_attributes(table, columns.attributes, columns.replicate, records, len(reader.ends) == 2)
    is_event = _are_events(table, columns.status)
    is_kept = is_event.copy()
    is_kept[is_event] = within_limits(table.rows(is_event), limits, columns.marks)
    is_whole = limits is None and bool(is_kept[is_event].all())
    if table.channel is not None and replicate_columns(table, columns.replicate) == [table.channel]:
        records = {name: rows for name, rows in records.items() if is_whole or is_kept[rows].any()}

    times = reader.times(table.rows(is_kept))
    zone = zone_of(*reader.dates, times) if columns.timezone is None else reader.timezone
    units = {name: _units(table, columns, name, rows, is_kept, is_whole) for name, rows in records.items()}
    spans = reader.spans(records, gaps, units)
    if len(table.invalid_times):
        is_valid = ~is_within(merged(reader.from_seconds(table.invalid_times), (-np.inf, np.inf)), times)
        is_kept[is_kept.copy()] = is_valid
        times = times[is_valid]
    if reader.origin is not None:
        attributes = {name: own | {"time_origin": str(reader.origin)} for name, own in attributes.items()}

    points, plane = (None, None) if places is None else places.read(table.rows(is_kept))

    if outside == "drop":
        is_inside = np.ones(len(times), dtype=bool)
        for name, own in among_kept(records, is_kept).items():
            blank = kind([], spans[name][0], unit=reader.unit, timezone=zone, gaps=spans[name][1])
            is_inside[own] = blank.domain.contains(blank._clock.numbers(times[own], "times"))
        where = "outside the window or in its gaps"
        if plane is not None and points is not None:
            is_inside &= plane._holds(points)
            points = points[is_inside]
            where += ", or outside the region"
        drops_outside(outside, is_inside, f"events {where}")
        is_kept[is_kept] = is_inside
        times = times[is_inside]

    events = table.rows(is_kept)
    _check_groupings(events, columns, times, reader.columns)
    channels = _channels(events, columns, is_whole)
    marks = values_of(events, columns.marks)
    accuracy: Any = None if places is None else accuracy_of(events, places.accuracy)
    made = []
    for name, own in among_kept(records, is_kept).items():
        rows, (ends, own_gaps) = records[name], spans[name]
        with naming_the_row(events, own):
            record = kind(
                times[own],
                ends,
                channels=None if channels is None else channels[own],
                marks={mark: values[own] for mark, values in marks.items()},
                unit=reader.unit,
                timezone=zone,
                gaps=own_gaps,
                resolution=resolution,
                outside="history" if outside == "history" else "error",
                locations=None if points is None else points[own],
                region=plane,
            )
        record = record.with_attributes({k: _by_stretch(v, record, reader, rows) for k, v in attributes[name].items()})
        if record._ticks is None and any(isinstance(each, np.ndarray) for each in attributes[name].values()):
            # The rows say which value each event had, and reading the times as rounded would move it to the next.
            record = record._replace(_ticks=Ticks(1e-9 * record.duration, record.window[0], are_spread=True))
        record = _when_all_were_watched(record, reader.gaps_of_units(units[name], record.window), table.source)
        dropped = int(np.sum(is_event[rows] & ~is_kept[rows])) + record.dropped
        if places is not None and points is not None:
            record = places.on_its_plane(record, points[own], accuracy[own] if np.ndim(accuracy) else accuracy)
        made.append(record._replace(dropped=dropped))
    return made[0] if columns.replicate is None else made


def _units(table: Table, columns: EventColumns, name: Any, rows: Any, is_kept: Any, is_whole: bool) -> list[Any]:
    """Those of a record, if the file says when each was observed. Silent ones count, unless some were chosen."""
    if table.channel_gaps is None or table.channel is None:
        return []
    if replicate_columns(table, columns.replicate) == [table.channel]:
        return [name]
    is_all = is_whole and columns.replicate is None
    return list(table.channel_gaps if is_all else table.column(table.channel).iloc[rows[is_kept[rows]]].unique())


def _by_stretch(values: Any, record: Any, reader: TimeReader, rows: np.ndarray) -> Any:
    """A value for each row of a start-stop table, as a signal. An event at a row's stop has that row's value."""
    if not isinstance(values, np.ndarray):
        return values
    starts = record._clock.numbers(reader.ends[reader.window[0]][rows], "The starts")
    times, first, own = np.unique(starts, return_index=True, return_inverse=True)
    if (differs := values != values[first][own]).any():
        where = reader.table.where(rows[np.argmax(differs)])
        raise ValueError(f"{where}: an attribute has another value here than in a row with the same start.")
    kept = np.flatnonzero(times < record.window[1])
    times = np.append(times[kept], record.window[1])
    times[1:-1] += np.minimum((record.resolution or 0) + 1e-6 * record.duration, 0.999 * np.diff(times)[1:])
    return Signal(times, values[first[[*kept, kept[-1]]]], interpolation="previous", max_gap=np.inf)


def _when_all_were_watched(record: Any, gaps: list[np.ndarray], source: str) -> Any:
    """Channels share their gaps. A gap that kept some units' spikes would pass the others off as silent there."""
    shared = record._without(np.concatenate(gaps)) if gaps else record
    if shared is record:
        return record
    share = shared._exposure().max() / record._exposure().max()
    fault = f"{source}: the units were observed at different times, and all together for {share:.0%} of it"
    remedy = "Give replicate='unit' for a record of each, or choose some with limits={'unit': {...}}."
    if share < _LEAST_SHARED:
        raise ValueError(f"{fault}. {remedy}")
    n_outside = len(record) - len(shared)
    warn(f"{fault}. The rest is a gap, and its {n_outside} spikes are left out. {remedy}")
    return shared._replace(_left_out=record._left_out, _unscored=record._unscored, dropped=record.dropped + n_outside)


def _are_events(table: Table, status: Any) -> np.ndarray:
    if status is None:
        return np.ones(len(table), dtype=bool)
    column = table.find(status)
    values = table.strings(column).str.casefold().str.removesuffix(".0")
    table.require(column, values.isin(["0", "1", "true", "false"]), "1 for an event or 0 for none")
    return values.isin(["1", "true"]).to_numpy(bool)


def _channels(table: Table, columns: EventColumns, is_whole: bool) -> pd.Categorical | None:
    """A file's own units are channels, unless they are the replicates."""
    column = table.channel if columns.channel is None else table.find(columns.channel)
    if column is None or (columns.channel is None and column in replicate_columns(table, columns.replicate)):
        return None
    labels = pd.Categorical(table.labels(column))
    return labels if is_whole else labels.remove_unused_categories()


def _check_groupings(table: Table, columns: EventColumns, times: Any, timed: list[int]) -> None:
    """Rows of separate sequences must not be merged by an oversight."""
    used = {*timed, *replicate_columns(table, columns.replicate), *named_columns(table, columns.marks).values()}
    used |= set(named_columns(table, columns.attributes).values())
    if columns.channel is not None:
        used.add(table.find(columns.channel))
    for name in table.groupings:
        if table.find(name) not in used:
            raise ValueError(
                f"{table.source} holds a cell array of times. Say what its cells are, with channel={name!r} or "
                f"replicate={name!r}."
            )
    if columns.replicate is not None:
        return
    for column in set(range(len(table.names))) - used:
        if not _REPLICATE_WORDS & table.words(column) or table.words(column) - _REPLICATE_WORDS - _ID_WORDS:
            continue
        spans = pd.Series(times).groupby(table.strings(column).to_numpy()).agg(["min", "max"]).sort_values("min")
        if (spans["min"].to_numpy()[1:] < spans["max"].to_numpy()[:-1]).any():
            name = table.names[column]
            raise ValueError(
                f"{table.source}: the rows of {len(spans)} values of {name!r} overlap in time. If they are separate "
                f"sequences, give replicate={name!r}. If they are one, name that column in channel= or marks=."
            )

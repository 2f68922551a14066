"""Events from the columns of a table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppmodels._core.errors import check_choice, warn
from ppmodels.data._columns import drops_outside
from ppmodels.data.io._event_places import PlaceColumns
from ppmodels.data.io._event_times import TimeReader
from ppmodels.data.io._pattern_table import accuracy_of
from ppmodels.data.io._rows import (
    Columns,
    Limits,
    is_by_record,
    named_columns,
    naming_the_row,
    record_attributes,
    record_rows,
    replicate_columns,
    values_of,
    within_limits,
)
from ppmodels.data.io._spikes import warn_of_noise
from ppmodels.data.io._table import Table

_REPLICATE_WORDS = {"trial", "sequence", "seq", "replicate", "subject", "patient", "session"}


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
    attributes = record_attributes(table, columns.attributes, columns.replicate, records)
    is_event = _are_events(table, columns.status)
    is_kept = is_event.copy()
    is_kept[is_event] = within_limits(table.rows(is_event), limits, columns.marks)

    reader = TimeReader(table, columns.time, window, unit, columns.dayfirst, columns.timezone)
    times = reader.times(table.rows(is_kept))
    spans = reader.spans(records, gaps, table.rows(is_kept))
    if reader.origin is not None:
        attributes = {name: own | {"time_origin": str(reader.origin)} for name, own in attributes.items()}

    points, plane = (None, None) if places is None else places.read(table.rows(is_kept))

    position = np.cumsum(is_kept) - 1
    if outside == "drop":
        is_inside = np.ones(len(times), dtype=bool)
        for name, rows in records.items():
            own = position[rows[is_kept[rows]]]
            blank = kind([], spans[name][0], unit=reader.unit, gaps=spans[name][1])
            is_inside[own] = blank.domain.contains(blank._clock.numbers(times[own], "times"))
        where = "outside the window or in its gaps"
        if plane is not None and points is not None:
            is_inside &= plane._holds(points)
            points = points[is_inside]
            where += ", or outside the region"
        drops_outside(outside, is_inside, f"events {where}")
        is_kept[is_kept] = is_inside
        times = times[is_inside]
        position = np.cumsum(is_kept) - 1

    events = table.rows(is_kept)
    warn_of_noise(events)
    _check_groupings(events, columns, times)
    channels = _channels(events, columns, is_whole=limits is None)
    marks = values_of(events, columns.marks)
    accuracy: Any = None if places is None else accuracy_of(events, places.accuracy)
    made = []
    for name, rows in records.items():
        own = position[rows[is_kept[rows]]]
        ends, own_gaps = spans[name]
        with naming_the_row(events, own):
            record = kind(
                times[own],
                ends,
                channels=None if channels is None else channels[own],
                marks={mark: values[own] for mark, values in marks.items()},
                unit=reader.unit,
                gaps=own_gaps,
                resolution=resolution,
                attributes=attributes[name],
                outside="history" if outside == "history" else "error",
                locations=None if points is None else points[own],
                region=plane,
            )
        dropped = int(is_event[rows].sum()) - len(own) + record.dropped
        if places is not None and points is not None:
            record = places.on_its_plane(record, points[own], accuracy[own] if np.ndim(accuracy) else accuracy)
        made.append(record._replace(dropped=dropped))
    return made[0] if columns.replicate is None else made


def _are_events(table: Table, status: Any) -> np.ndarray:
    if status is None:
        return np.ones(len(table.cells), dtype=bool)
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


def _check_groupings(table: Table, columns: EventColumns, times: Any) -> None:
    """Rows of separate sequences must not be merged by an oversight."""
    used = {*replicate_columns(table, columns.replicate), *named_columns(table, columns.marks).values()}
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
        if not _REPLICATE_WORDS & table.words(column):
            continue
        spans = pd.Series(times).groupby(table.strings(column).to_numpy()).agg(["min", "max"]).sort_values("min")
        if (spans["min"].to_numpy()[1:] < spans["max"].to_numpy()[:-1]).any():
            name = table.names[column]
            warn(
                f"{table.source}: the rows of {len(spans)} values of {name!r} overlap in time, and are merged into one "
                f"record. If they are separate sequences, give replicate={name!r}."
            )

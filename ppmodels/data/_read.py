"""Data objects from files."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppmodels.data._clock import is_datetime
from ppmodels.data._events import Events
from ppmodels.data._pattern import Pattern
from ppmodels.data._region import as_region
from ppmodels.data._table import Column, Table, read_table

Marks = Column | Sequence[Column] | Mapping[str, Column] | None

_TIME_WORDS = {"t", "time", "times", "timestamp", "timestamps", "date", "dates", "datetime"}
_ISO_DATE = r"\d{4}(?:[-/]\d\d?[-/]\d|\d{4}T)"


def read_events(
    path: str | os.PathLike[str],
    *,
    window: Any,
    time: Column | None = None,
    channel: Column | None = None,
    marks: Marks = None,
    unit: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Events:
    """Read events from delimited text, one row each. A bad value is an error that names its line.

    Args:
        path: The file, plain or gzipped.
        window: ``(start, end)`` of the observation: numbers, or datetimes if the file has datetimes.
        time: The time column, by name or position. The default is the only column, or the only one with a
            word such as "time" or "date" in its name.
        channel: The column of channel labels.
        marks: Columns to keep as marks: one, a list, or a mapping from a mark's name to its column.
        unit: As for ``Events``.
        encoding: Needed only for text that is not UTF-8 and has no byte-order mark.
        decimal: ``","`` or ``"."``, needed only where the file leaves it open.
    """
    table = read_table(path, encoding, decimal)
    column = _time_column(table) if time is None else table.find(time)
    return Events(
        _times(table, column, window),
        window,
        channels=None if channel is None else table.labels(table.find(channel)),
        marks=_marks(table, marks),
        unit=unit,
    )


def read_pattern(
    path: str | os.PathLike[str],
    *,
    window: Any,
    x: Column | None = None,
    y: Column | None = None,
    z: Column | None = None,
    type: Column | None = None,
    marks: Marks = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Pattern:
    """Read points from delimited text, one row each, as ``read_events`` reads events.

    ``x``, ``y`` and ``z`` default to the columns of those names or, in a file with no header, to the first columns.
    ``window`` is as for ``Pattern``, and ``type`` is the column of type labels.
    """
    table, dim = read_table(path, encoding, decimal), as_region(window).dim
    if any(column is not None for column in (x, y, z)[dim:]):
        raise ValueError(f"More coordinate columns are named than the window's {dim} dimension(s).")
    columns = [
        _axis_column(table, k) if given is None else table.find(given) for k, given in enumerate((x, y, z)[:dim])
    ]
    points = np.column_stack([table.numbers(column) for column in columns])
    types = None if type is None else table.labels(table.find(type))
    return Pattern(points, window, types=types, marks=_marks(table, marks))


def _axis_column(table: Table, axis: int) -> int:
    name = "xyz"[axis]
    if not table.matching([name]) and table.names[0] != "0":
        raise ValueError(f"{table.source}: cannot tell which of {table.names} holds {name}. Name it with {name}=.")
    return table.find(name if table.matching([name]) else axis)


def _time_column(table: Table) -> int:
    if len(table.names) == 1:
        return 0
    likely = [k for k, name in enumerate(table.names) if _TIME_WORDS & set(re.split(r"[\W_]", name.lower()))]
    if len(likely) != 1:
        names = [table.names[k] for k in likely] or table.names
        raise ValueError(f"{table.source}: cannot tell which of {names} holds the times. Name it with time=.")
    return likely[0]


def _times(table: Table, column: int, window: Any) -> Any:
    text = table.text(column)
    dated = text.str.match(_ISO_DATE)
    wants_dates = isinstance(window, Sequence | np.ndarray) and any(map(is_datetime, window))
    if not wants_dates and not dated.any():
        return table.numbers(column)
    stamps = pd.to_datetime(text.where(dated), utc=True, format="ISO8601", errors="coerce")
    table.require(column, stamps.notna(), "an ISO 8601 datetime (year first)")
    return stamps


def _marks(table: Table, marks: Marks) -> dict[str, np.ndarray]:
    if not isinstance(marks, Mapping):
        columns = [] if marks is None else [marks] if isinstance(marks, str | int) else marks
        marks = {each if isinstance(each, str) else table.names[table.find(each)]: each for each in columns}
    return {name: table.values(table.find(column)) for name, column in marks.items()}

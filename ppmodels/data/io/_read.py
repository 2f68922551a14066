"""Data objects from files."""

import os
from typing import Any

from ppmodels.data._events import Events
from ppmodels.data._pattern import Pattern
from ppmodels.data.io._files import read_table
from ppmodels.data.io._from_table import Marks, events_of, pattern_of
from ppmodels.data.io._table import Column


def read_events(
    path: str | os.PathLike[str],
    *,
    window: Any,
    time: Column | tuple[Column, Column] | None = None,
    channel: Column | None = None,
    marks: Marks = None,
    unit: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Events:
    """Read events from a file with one row for each. A bad or missing value is an error that names its line.

    Args:
        path: Delimited text, plain or gzipped; an xlsx workbook; or Parquet.
        window: ``(start, end)`` of the observation: numbers, or datetimes if the file has datetimes or Unix times.
        time: The time column, by name or position, or those of the date and the time of day. By default they are told
            from words such as "time" and "date" in their names.
        channel: The column of channel labels.
        marks: Columns to keep as marks: one, a list, or a mapping from a mark's name to its column.
        unit: As for ``Events``.
        dayfirst: Needed only if every date, such as 01/02/2020, could be read either way.
        timezone: Of the datetimes, and the window's ends, that name none. The default is UTC.
        encoding: For text in a legacy code page other than cp1252.
        decimal: ``","`` or ``"."``, needed only where the file leaves it open.
        sheet: Needed only if several sheets of a workbook hold data.
    """
    table = read_table(path, encoding, decimal, sheet)
    return events_of(Events, table, window, time, channel, marks, unit, dayfirst, timezone)


def read_pattern(
    path: str | os.PathLike[str],
    *,
    window: Any,
    x: Column | None = None,
    y: Column | None = None,
    z: Column | None = None,
    type: Column | None = None,
    marks: Marks = None,
    project: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Pattern:
    """Read points from a file with one row for each. Other arguments are as for ``read_events``.

    Args:
        window: As for ``Pattern``, in the file's coordinates.
        x, y, z: The columns of coordinates. By default they have those names, or "longitude" and "latitude" or their
            usual short forms, or come first in a file with no header.
        type: The column of type labels.
        project: True turns longitude and latitude into kilometres, as ``Pattern.projected`` does. It must be given,
            one way or the other, if the columns' names say that they are in degrees.
    """
    return pattern_of(Pattern, read_table(path, encoding, decimal, sheet), window, (x, y, z), type, marks, project)

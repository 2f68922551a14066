"""Data objects from files."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ppmodels.data._event_table import EventColumns, PlaceColumns, events_of
from ppmodels.data._events import Events
from ppmodels.data._pattern import Pattern
from ppmodels.data._raster import Raster
from ppmodels.data.core._crs import LATITUDES, LONGITUDES
from ppmodels.data.io._files import read_table
from ppmodels.data.io._pattern_table import PatternColumns, patterns_of
from ppmodels.data.io._rasters import pixels_of_file
from ppmodels.data.io._rows import Columns, Limits
from ppmodels.data.io._table import Column
from ppmodels.data.io._windows import snapping


def read_events(
    path: str | os.PathLike[str],
    *,
    window: Any,
    time: Column | Sequence[Column] | None = None,
    channel: Column | None = None,
    marks: Columns = None,
    unit: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    gaps: Any = None,
    resolution: Any = None,
    replicate: Column | Sequence[Column] | None = None,
    attributes: Columns = None,
    status: Column | None = None,
    outside: str = "error",
    limits: Limits = None,
    region: Any = None,
    x: Column | None = None,
    y: Column | None = None,
    project: bool | None = None,
    crs: Any = None,
    accuracy: float | str | None = None,
) -> Any:
    """Read events from a file with one row for each. A bad or missing value is an error that names its line.

    Args:
        path: Delimited text; an xlsx workbook; Parquet; QuakeML; NWB; a Phy folder; a MATLAB or NumPy file; or a
            shapefile, a GeoPackage or GeoJSON. Most may be gzipped or zipped.
        window: ``(start, end)`` of the observation: numbers, or datetimes if the file has dates in any form. An end
            may name a column, whose least or greatest value in the record it then is. If both do, each row is a stretch
            that was watched, and the time between rows is a gap. For replicates, it may be a dict by their ids.
        time: The time column, by name or position; or those of the date and the time of day; or those from the year
            down to the second. By default they are told from their names.
        channel: The column of channel labels.
        marks: Columns to keep as marks: one, a list, or a mapping from a mark's name to its column.
        unit: As for ``Events``. If the file gives its times a unit, that is the default, and they are converted to any
            other.
        dayfirst: Needed only if every date, such as 01/02/2020, could be read either way.
        timezone: As for ``Events``. In a log that is in order, the hour that repeats in autumn is told by that order.
        encoding: For text in a legacy code page other than cp1252.
        decimal: ``","`` or ``"."``, needed only where the file leaves it open.
        sheet: Needed only if the file holds several sheets, layers, arrays or zipped tables.
        gaps: As for ``Events``, or a dict of such lists by the replicates' ids.
        resolution, outside: As for ``Events``.
        replicate: The column of the ids of separate records. The result is then a list, in the order of the ids, and
            each record has its id as an attribute. Several columns make an id together.
        attributes: Columns that have one value in each record, given like ``marks``. Where rows are stretches, one
            that changes between them becomes a ``Signal``.
        status: A column that is 1 in rows with an event, and 0 in rows that only say how long a record was watched.
        limits: Keeps the rows in which each of some columns or marks is in a range ``(low, high)``, whose ends count
            and may be None, or is in a set of labels. It says how many it dropped.
        region: A box or a polygon, as the window of ``read_pattern``. The events then have locations.
        x, y, project, crs, accuracy: For those, as for ``read_pattern``.
    """
    columns = EventColumns(time, channel, marks, replicate, attributes, status, dayfirst, timezone)
    table = read_table(path, encoding, decimal, sheet, (columns, time or ("time", "t", "date"), x, y))
    places = PlaceColumns.of(region, x, y, project, crs, accuracy)
    return events_of(Events, table, columns, window, gaps, unit, resolution, outside, limits, places)


def read_pattern(
    path: str | os.PathLike[str],
    *,
    window: Any,
    x: Column | None = None,
    y: Column | None = None,
    z: Column | None = None,
    type: Column | None = None,
    marks: Columns = None,
    project: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    crs: Any = None,
    replicate: Column | Sequence[Column] | None = None,
    attributes: Columns = None,
    outside: str = "error",
    limits: Limits = None,
    snap: float | None = None,
    accuracy: float | str | None = None,
) -> Any:
    """Read points from a file with one row for each. Other arguments are as for ``read_events``.

    Args:
        window: As for ``Pattern``, in the file's coordinates unless it knows its own. For replicates, it may be a
            dict by their ids.
        x, y, z: The columns of coordinates. By default they have those names, or "longitude" and "latitude" or their
            usual short forms, or come first in a file with no header.
        type: The column of type labels.
        project: True turns longitude and latitude into kilometres, as ``Pattern.projected`` does. It must be given,
            one way or the other, if the columns' names say that they are in degrees.
        crs: The coordinate system of the points, if the file does not say.
        snap: As for ``Pattern``.
        accuracy: As for ``Pattern``, or a column of such distances. With ``project`` they are in kilometres.
    """
    columns = PatternColumns((x, y, z), type, marks, replicate, attributes, accuracy)
    table = read_table(path, encoding, decimal, sheet, (columns, "x", "y", LONGITUDES, LATITUDES))
    return patterns_of(Pattern, table, columns, snapping(window, snap), crs, project, outside, limits)


def read_raster(
    path: str | os.PathLike[str],
    *,
    band: int | None = None,
    interpolation: str = "nearest",
    crs: Any = None,
    nodata: float | None = None,
) -> Raster:
    """Read a GeoTIFF or an ASCII grid, zipped or not, with its coordinate system, scale and no-data value.

    Args:
        path: The file.
        band: Counting from 1; needed only if there are several.
        interpolation: As for ``Raster``.
        crs, nodata: For a file that does not give its own. ``nodata`` is a value as it is stored, before scaling.
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name a file; got {type(path).__name__}. For an array, use Raster.from_xarray.")
    pixels = pixels_of_file(Path(path), band, nodata)
    nodata = None if nodata is None else np.nan
    return Raster(pixels.values, pixels.x, pixels.y, interpolation=interpolation, crs=crs or pixels.crs, nodata=nodata)

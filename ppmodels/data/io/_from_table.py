"""Data objects from the columns of a table."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ppmodels._core.errors import OutsideWindow
from ppmodels.data.io._geo import IN_DEGREES, LATITUDES, LONGITUDES, as_window
from ppmodels.data.io._stamps import local_window, read_times, time_columns
from ppmodels.data.io._table import Column, Table
from ppmodels.domains._region import as_region

Marks = Column | Sequence[Column] | Mapping[str, Column] | None


@contextmanager
def _naming_the_row(table: Table) -> Iterator[None]:
    try:
        yield
    except OutsideWindow as error:
        raise ValueError(f"{table.where(error.position)}: {error}") from None


def events_of(
    kind: Any, table: Table, window: Any, time: Any, channel: Any, marks: Marks, unit: Any, dayfirst: Any, timezone: Any
) -> Any:
    window = local_window(window, timezone)
    times = read_times(table, time_columns(table, time), window, dayfirst, timezone)
    channels = None if channel is None else table.labels(table.find(channel))
    with _naming_the_row(table):
        return kind(times, window, channels=channels, marks=_marks(table, marks), unit=unit)


def pattern_of(
    kind: Any, table: Table, window: Any, axes: tuple[Any, ...], types: Any, marks: Marks, project: Any
) -> Any:
    window = as_window(window)
    dim = as_region(window).dim
    if any(column is not None for column in axes[dim:]):
        raise ValueError(f"More coordinate columns are named than the window's {dim} dimension(s).")
    columns = [_axis_column(table, k) if given is None else table.find(given) for k, given in enumerate(axes[:dim])]
    for given, column in zip(axes, columns, strict=False):
        if isinstance(given, int):
            table.check_header(column)
    if project is None and dim > 1 and any(table.words(k) & {*LONGITUDES, *LATITUDES} for k in columns):
        raise ValueError(IN_DEGREES.format(f"{table.source}: the columns {[table.names[k] for k in columns]} are"))
    points = np.column_stack([table.numbers(column) for column in columns])
    labels = None if types is None else table.labels(table.find(types))
    with _naming_the_row(table):
        pattern = kind(points, window, types=labels, marks=_marks(table, marks))
    return pattern.projected() if project else pattern


def pattern_of_frame(
    kind: Any, frame: Any, window: Any, axes: tuple[Any, ...], types: Any, marks: Marks, project: Any
) -> Any:
    if hasattr(frame, "total_bounds") and not any(axis is not None for axis in axes):  # GeoPandas
        frame, shapes = frame.to_frame("geometry") if frame.ndim == 1 else frame, frame.geometry
        bad = np.flatnonzero((shapes.geom_type != "Point") | shapes.is_empty)
        if len(bad):
            raise ValueError(
                f"The frame, row {frame.index[bad[0]]}: the geometry is {shapes.iloc[bad[0]]}, not a point."
            )
        if shapes.crs is not None and getattr(window, "crs", None) is not None:
            window = window.to_crs(shapes.crs)
        if shapes.crs is not None and shapes.crs.is_geographic and project is None:
            raise ValueError(IN_DEGREES.format(f"The frame's coordinates ({shapes.crs.name}) are"))
        if shapes.crs is not None and not shapes.crs.is_geographic and project:
            raise ValueError(f"The frame is projected already ({shapes.crs.name}). Leave out project=.")
        frame, axes = frame.assign(**{"geometry x": shapes.x, "geometry y": shapes.y}), ("geometry x", "geometry y")
    return pattern_of(kind, Table.of_frame(frame), window, axes, types, marks, project)


def _axis_column(table: Table, axis: int) -> int:
    name = "xyz"[axis]
    found = table.matching([name]) or table.matching((LONGITUDES, LATITUDES, ())[axis])
    if len(found) != 1 and table.names[0] != "0":
        raise ValueError(f"{table.source}: cannot tell which of {table.names} holds {name}. Name it with {name}=.")
    return found[0] if found else table.find(axis)


def _marks(table: Table, marks: Marks) -> dict[str, np.ndarray]:
    if not isinstance(marks, Mapping):
        columns = [] if marks is None else [marks] if isinstance(marks, str | int) else marks
        marks = {each if isinstance(each, str) else table.names[table.find(each)]: each for each in columns}
    return {name: table.values(table.find(column)) for name, column in marks.items()}

"""Patterns from the columns of a table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppmodels._core.errors import check_choice, warn
from ppmodels.data.core._accuracy import Accuracy
from ppmodels.data.core._columns import drops_outside
from ppmodels.data.core._crs import (
    DEGREES,
    IN_DEGREES,
    LATITUDES,
    LONGITUDES,
    check_crs,
    converted,
    crs_name,
    distortion,
    is_geographic,
    metres_in_unit,
)
from ppmodels.data.io._rows import (
    Columns,
    Limits,
    among_kept,
    is_by_record,
    naming_the_row,
    record_attributes,
    record_rows,
    values_of,
    within_limits,
)
from ppmodels.data.io._table import Table
from ppmodels.data.io._vectors import GEOMETRY, table_of_points
from ppmodels.data.io._windows import window_and_crs


@dataclass(frozen=True)
class PatternColumns:
    """Which columns hold what."""

    axes: tuple[Any, ...]
    types: Any
    marks: Columns
    replicate: Any
    attributes: Columns
    accuracy: Any


def table_of_frame(frame: Any, axes: tuple[Any, ...]) -> Table:
    if not hasattr(frame, "total_bounds") or any(axis is not None for axis in axes):
        return Table.of_frame(frame)
    whole = frame.to_frame("geometry") if frame.ndim == 1 else frame  # GeoPandas
    return table_of_points(frame.geometry.to_numpy(), whole, check_crs(frame.crs), "The frame")


def patterns_of(
    kind: Any, table: Table, columns: PatternColumns, window: Any, crs: Any, project: Any, outside: str, limits: Limits
) -> Any:
    check_choice("outside", outside, ("error", "drop"))
    by_record = is_by_record(window) and columns.replicate is not None
    records = record_rows(table, columns.replicate, window if by_record else None)
    windows = {name: window_and_crs(window[name]) for name in records} if by_record else {}
    windows = windows or dict.fromkeys(records, window_and_crs(window))
    attributes = record_attributes(table, columns.attributes, columns.replicate, records)
    first_window, window_crs = next(iter(windows.values()))

    is_planar = hasattr(first_window, "geom_type") or getattr(first_window, "is_network", False)
    axes = axis_columns(table, columns.axes, 2 if is_planar else len(np.atleast_2d(first_window)))
    is_kept = within_limits(table, limits, columns.marks)
    points = np.full((len(is_kept), len(axes)), np.nan)
    points[is_kept] = np.column_stack([table.rows(is_kept).numbers(column) for column in axes])
    own_crs = crs_of_points(table, axes, check_crs(crs), project, window_crs)
    has_plane = window_crs is not None and not is_geographic(window_crs)
    if own_crs and has_plane and (is_geographic(own_crs) or getattr(first_window, "is_network", False)):
        points[is_kept] = converted(points[is_kept], own_crs, str(window_crs))
        own_crs = window_crs

    blanks = {name: kind._blank(*windows[name], own_crs) for name in records}
    if outside == "drop":
        is_inside = is_kept.copy()
        for name, rows in records.items():
            own = rows[is_kept[rows]]
            is_inside[own] = blanks[name]._holds(points[own])
        drops_outside(outside, is_inside[is_kept], "points outside the window")
        is_kept = is_inside

    kept = table.rows(is_kept)
    labels = None if columns.types is None else pd.Categorical(kept.labels(table.find(columns.types)))
    marks = values_of(kept, columns.marks)
    accuracy = accuracy_of(kept, columns.accuracy)
    points = points[is_kept]
    made = []
    for name, own in among_kept(records, is_kept).items():
        own_marks = {mark: values[own] for mark, values in marks.items()}
        with naming_the_row(kept, own):
            pattern = blanks[name]._filled(points[own], None if labels is None else labels[own], own_marks)
        pattern = on_plane(pattern, project).with_attributes(attributes[name])
        stated = Accuracy.stated(accuracy[own] if np.ndim(accuracy) else accuracy, pattern.points)
        made.append(pattern._replace(dropped=len(records[name]) - len(pattern), _accuracy=stated))
    return made[0] if columns.replicate is None else made


def accuracy_of(table: Table, accuracy: Any) -> Any:
    """The numbers in the column that it names, or else itself."""
    if np.ndim(accuracy):
        raise ValueError("accuracy must be one distance, or the name of a column of distances.")
    return table.numbers(table.find(accuracy)) if isinstance(accuracy, str) else accuracy


def axis_columns(table: Table, axes: tuple[Any, ...], dim: int) -> list[int]:
    if any(column is not None for column in axes[dim:]):
        raise ValueError(f"More coordinate columns are named than the window's {dim} dimension(s).")
    columns = []
    for axis, given in enumerate(axes[:dim]):
        columns.append(_usual_column(table, axis) if given is None else table.find(given))
        if isinstance(given, int):
            table.check_header(given)
    return columns


def _usual_column(table: Table, axis: int) -> int:
    name = "xyz"[axis]
    found = table.matching(GEOMETRY[axis : axis + 1]) or table.matching([name])
    found = found or table.matching((LONGITUDES, LATITUDES, ())[axis])
    if len(found) != 1 and table.names[0] != "0":
        raise ValueError(f"{table.source}: cannot tell which of {table.names} holds {name}. Name it with {name}=.")
    return found[0] if found else table.find(axis)


def crs_of_points(table: Table, axes: list[int], given: str | None, project: Any, window_crs: str | None) -> str | None:
    """None if nothing about the points says. They are then in the window's coordinates."""
    names = [table.names[column] for column in axes]
    crs = given or (table.crs if names[0] in GEOMETRY else None)
    what = f"{table.source}: the coordinates ({crs_name(crs)}) are"
    if crs is None and len(axes) > 1 and any(table.words(column) & {*LONGITUDES, *LATITUDES} for column in axes):
        crs = window_crs if is_geographic(window_crs) else DEGREES
        what = f"{table.source}: the columns {names} are"
    has_plane = window_crs is not None and not is_geographic(window_crs)
    if is_geographic(crs) and project is None and not has_plane:
        raise ValueError(IN_DEGREES.format(what))
    if crs is None and window_crs is None and project:
        return DEGREES
    return crs if len(axes) == 2 or project else None


def on_plane(pattern: Any, project: Any) -> Any:
    if pattern._region.is_network and not (project and is_geographic(pattern.crs)):
        if project is None and is_geographic(pattern.crs):
            raise ValueError(IN_DEGREES.format("The network is"))
        return pattern
    if project is not None:
        return pattern.projected() if project else pattern
    if is_geographic(pattern.crs):
        warn(
            "The window's coordinate system says that these are degrees, so the pattern is projected to kilometres. "
            "Give project=True to say so, or project=False to treat degrees as planar."
        )
        return pattern.projected()
    stretched = distortion(pattern._region, pattern.crs)
    if stretched is None:
        return pattern
    warn(
        f"{stretched}, so the pattern is moved to an equal-area plane in the same unit. Give project=True for "
        "kilometres, or project=False to keep the coordinates."
    )
    return pattern._on_equal_areas(metres_in_unit(pattern.crs))

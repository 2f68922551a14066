"""The places of events, from the columns of a table."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels.data._accuracy import Accuracy
from ppmodels.data._crs import DEGREES, check_crs, converted, is_geographic
from ppmodels.data._pattern import Pattern
from ppmodels.data.io._pattern_table import axis_columns, crs_of_points, on_plane
from ppmodels.data.io._table import Table
from ppmodels.data.io._windows import window_and_crs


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

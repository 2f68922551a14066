"""Points in a spatial window."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ppmodels._core.errors import OutsideWindow, check_integer, check_positive, check_probability
from ppmodels._core.plotting import DATA_COLOUR, plain, spatial_axes
from ppmodels.data._attributes import check_attributes
from ppmodels.data._cells import Cells, counted_points
from ppmodels.data._possible_places import spread_places
from ppmodels.data._record import EXACT_PLACES, Labelled
from ppmodels.data.core._accuracy import Accuracy, detected_grid, distinct_rows
from ppmodels.data.core._clock import to_floats
from ppmodels.data.core._columns import check_marks, drops_outside, encode_labels
from ppmodels.data.core._crs import (
    DEGREES,
    across_date_line,
    check_crs,
    converted,
    converted_pattern,
    converted_window,
    crs_name,
    differ,
    distortion,
    equal_area_plane,
    is_geographic,
    look_like_degrees,
    unfit_for_lengths,
    wrapped,
)
from ppmodels.data.core._ticks import is_uneven
from ppmodels.data.io._pattern_table import PatternColumns, patterns_of, table_of_frame
from ppmodels.data.io._rows import Columns, Limits
from ppmodels.data.io._windows import snapping, window_and_crs
from ppmodels.domains import Area, Lines
from ppmodels.domains._grid import check_cells
from ppmodels.domains._region import Region, as_region, cell_volumes, overlap


class Pattern(Labelled):
    """Points in a closed window, with optional types and marks. Repeated points are kept.

    Args:
        points: Shape ``(n, d)``, for ``d`` from 1 to 3, in planar coordinates.
        window: ``((x0, x1), (y0, y1), ...)``, or a shapely polygon, which may have holes and several parts.
            Whatever ``pp.read_window`` takes serves too, and so does a ``LinearNetwork``.
            A point within rounding error of the boundary is inside.
        types: One label per point.
        marks: A mapping from a name to an array with one row per point.
        type_names: All types in order, which declares empty ones.
        attributes: As for ``Events``, with a ``Raster`` in place of a ``Signal``.
        crs: The coordinate system of the points, such as ``"EPSG:32633"``; by default the window's, if it has one.
        outside: ``"drop"`` leaves out points that lie outside the window, and says how many.
        snap: On a network, a point within this distance of it is moved to the nearest place on it.
        accuracy: Each true place is within this distance of its point: one number, or one for each point. Fits then
            allow for that.

    Example:
        >>> pp.Pattern([[0.2, 0.5], [0.9, 1.5]], ((0, 1), (0, 2)))
        Pattern(2 points on [0, 1] x [0, 2])
    """

    _label = "type"
    points: np.ndarray
    _region: Region
    _share = 1.0
    crs: str | None = None
    # Why its coordinates are no lengths, unless its reader was told to take them as they are.
    _distortion: str | None = None
    # If its points were only counted, the grid at whose centres they lie.
    _cells: Cells | None = None

    def __init__(
        self,
        points: Any,
        window: Any,
        *,
        types: Any = None,
        marks: Any = None,
        type_names: Sequence[Any] | None = None,
        attributes: Any = None,
        crs: Any = None,
        outside: str = "error",
        snap: float | None = None,
        accuracy: Any = None,
    ) -> None:
        blank = self._blank(*window_and_crs(snapping(window, snap)), check_crs(crs))
        self._set(**vars(blank._filled(points, types, marks, type_names, outside)))
        self._set(_attributes=check_attributes(attributes, self._clock))
        if accuracy is not None:
            self._set(_accuracy=Accuracy.stated(accuracy, self._wrapped(check_locations(points, self.dim, "points"))))
        self._set(_distortion=unfit_for_lengths(self._region, self.crs))

    @classmethod
    def _blank(cls, window: Any, window_crs: str | None, crs: str | None) -> Self:
        """A window and a coordinate system, with no points yet."""
        crs = crs or window_crs
        if is_geographic(window_crs or crs) and not getattr(window, "is_network", False):
            window = across_date_line(window)
        region = as_region(window)
        if differ(window_crs, crs) and region.is_network:
            raise ValueError(
                f"The points are in {crs_name(crs)} and the network in {crs_name(window_crs)}. Give the points in the "
                "network's coordinates, or read longitude and latitude with Pattern.from_frame."
            )
        if differ(window_crs, crs):
            region = as_region(converted_window(region, str(window_crs), str(crs)))
        if crs is not None and region.dim != 2:
            raise ValueError(f"Only a window in two dimensions has a coordinate system; got {region!r}.")
        blank = object.__new__(cls)
        blank._set(_region=region, crs=crs)
        return blank

    def _wrapped(self, points: np.ndarray) -> np.ndarray:
        """With any longitudes on the window's side of the date line."""
        return wrapped(points, self._region.bounds[0].mean() - 180) if is_geographic(self.crs) else points

    def _holds(self, points: np.ndarray) -> np.ndarray:
        return self._region.nearly_contains(self._wrapped(points))

    def _filled(self, points: Any, types: Any, marks: Any, type_names: Any = None, outside: str = "error") -> Self:
        points = self._wrapped(check_locations(points, self.dim, "points"))
        is_inside = self._holds(points)
        if not drops_outside(outside, is_inside, "points outside the window"):
            first = int(np.argmin(is_inside))
            remedy = "Give snap=, a distance" if self._region.is_network else "Widen the window"
            raise OutsideWindow(
                f"The point {tuple(points[first].tolist())} at position {first} lies outside the window, "
                f"{self._region!r} ({np.sum(~is_inside)} of {len(points)} do). {remedy}, or leave those points "
                'out with outside="drop".',
                first,
            )
        codes, names = encode_labels(types, type_names, len(points), "types")
        made = self._replace(points=points, _codes=codes, _names=names, _marks=check_marks(marks, len(points)))
        if not is_inside.all():
            made = made.select(is_inside)
        made = made._replace(points=self._region.pulled_in(made.points), dropped=len(points) - len(made))
        region: Any = self._region
        return made._replace(_region=region.snapping(0.0)) if region.is_network else made

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        window: Any,
        x: Any = None,
        y: Any = None,
        z: Any = None,
        type: Any = None,
        marks: Columns = None,
        project: bool | None = None,
        crs: Any = None,
        replicate: Any = None,
        attributes: Columns = None,
        outside: str = "error",
        limits: Limits = None,
        snap: float | None = None,
        accuracy: Any = None,
    ) -> Any:
        """From a pandas frame as ``read_pattern``, or from the points of a GeoPandas one, whose CRS is heeded."""
        columns = PatternColumns((x, y, z), type, marks, replicate, attributes, accuracy)
        window = snapping(window, snap)
        return patterns_of(cls, table_of_frame(frame, (x, y, z)), columns, window, crs, project, outside, limits)

    @classmethod
    def from_counts(
        cls,
        counts: Any,
        x_edges: Any,
        y_edges: Any,
        *,
        exposure: Any = None,
        type_names: Sequence[Any] | None = None,
        attributes: Any = None,
        crs: Any = None,
    ) -> Self:
        """Counts on a grid, for ``Poisson``, ``LGCP`` and ``Additive``. The rate is integrated over each cell.

        Args:
            counts: Shape ``(len(x_edges) - 1, len(y_edges) - 1)``, with any types on a third axis. NaN marks a cell
                that was not searched.
            x_edges, y_edges: Increasing.
            exposure: The area that was searched in each cell; by default all of it.
            type_names, attributes, crs: As for ``Pattern``.

        Example:
            >>> pp.Pattern.from_counts([[3, 0], [1, np.nan]], [0, 1, 2], [0, 1, 2]).area
            3.0
        """
        cells, points, codes = counted_points(counts, Cells.checked(x_edges, y_edges, exposure))
        n_types = np.shape(counts)[2] if np.ndim(counts) == 3 else None
        if type_names is not None and len(type_names) != n_types:
            raise ValueError(f"type_names needs one name for each entry of the third axis of counts; got {type_names}.")
        names = None if n_types is None else range(n_types) if type_names is None else type_names
        blank = cls([], cells.region().window, type_names=names, attributes=attributes, crs=crs)
        return blank._like(points, codes)._replace(_cells=cells)

    def bin(self, shape: Any) -> Self:
        """Counted in equal cells, ``shape`` along each axis. A cell's exposure is its area within the window."""
        self._need_places("Binning")
        if self.dim != 2:
            raise ValueError(f"Only a pattern in the plane can be binned; got {self!r}.")
        sizes = [check_integer("shape", size) for size in np.broadcast_to(shape, 2)]
        check_cells(sizes)
        edges = [np.linspace(low, high, size + 1) for (low, high), size in zip(self._region.bounds, sizes, strict=True)]
        cells = Cells.checked(edges[0], edges[1], self._region.clip(edges)[0])
        if (cells.areas < (1 - 1e-9) * cell_volumes(edges))[cells.areas > 0].any():
            cells = replace(cells, window=self._region)
        # A point on the boundary may lie on the edge of a cell that is wholly outside.
        points = self._for_cells(self._region.sides / sizes)
        index = cells.index(points)
        for k in np.flatnonzero(cells.areas.flat[index] == 0):
            index[k] = cells.grid.inside[np.linalg.norm(cells.grid.points - points[k], axis=1).argmin()]
        return self._replace(points=cells.centres[index], _region=cells.region(), _cells=cells, **EXACT_PLACES)

    def _for_cells(self, sides: np.ndarray) -> np.ndarray:
        """The points; spread, if they were rounded to a grid of which some cells would get more lines than others."""
        grid = detected_grid(self.points, self._replace(crs=None))
        if grid is None or not any(is_uneven(lines, len(self)) for lines in sides / np.ptp(grid.reach, axis=0)):
            return self.points
        return self._replace(_accuracy=grid)._spread().points

    @property
    def counts(self) -> np.ndarray | None:
        """For counts on a grid, those as ``from_counts`` takes them."""
        if self._cells is None:
            return None
        areas = self._cells.areas
        flat = np.bincount(
            self._cells.index(self.points) * self._n_channels + self._codes, None, areas.size * self._n_channels
        )
        counts = np.where(areas[..., None] > 0, flat.reshape(*areas.shape, -1), np.nan)
        return counts if self._names else counts[..., 0]

    def _need_lengths(self) -> None:
        if self._distortion:
            raise ValueError(
                f"{self._distortion}, so the distances and areas of {self!r} are off. Use .projected() to work in "
                "kilometres, or read it with project=False to take the coordinates as they are."
            )

    @property
    def _is_counted(self) -> bool:
        return self._cells is not None

    def _bin_of(self, places: np.ndarray) -> np.ndarray:
        assert self._cells is not None
        return self._cells.index(places)

    def _need_places(self, what: str, takes_networks: bool = False) -> None:
        if self._region.is_network and not takes_networks:
            raise ValueError(
                f"{what} needs a window with an area, and this is a {self!r}. On a network, use Poisson, Additive or "
                "LGCP, and K, L or the pair correlation."
            )
        if self._cells is not None:
            raise ValueError(f"{what} needs the places of the points, and {self!r} has only their counts.")

    def _in_cells(self, is_kept: np.ndarray) -> Self:
        """From a boolean for each cell. The window stays."""
        assert self._cells is not None
        return self.select(is_kept[self._cells.index(self.points)])._replace(_cells=self._cells.only(is_kept))

    def projected(self) -> Self:
        """In kilometres, on an equal-area plane about the window's centre.

        It is from longitude and latitude, or from a plane that distorts the window, such as Web Mercator.
        """
        if self.crs is not None and not is_geographic(self.crs) and not distortion(self._region, self.crs):
            raise ValueError(f"This pattern is projected already ({crs_name(self.crs)}). Leave out project=.")
        return self._on_equal_areas(1000.0)

    def _on_equal_areas(self, metres: float) -> Self:
        known = self._replace(crs=self.crs or DEGREES)
        return known.to_crs(equal_area_plane(self._region, str(known.crs), metres))._replace(_distortion=None)

    def to_crs(self, crs: Any) -> Self:
        """The same points and window in another coordinate system, such as another pattern's ``.crs``."""
        target = check_crs(crs)
        if self.crs is None or target is None:
            raise ValueError("to_crs needs both coordinate systems. Give the pattern its own with crs=.")
        if not differ(self.crs, target):
            return self
        self._need_places("Another coordinate system")
        points, region = converted_pattern(self.points, self._region, self.crs, target)
        stretch = float(np.sqrt(region.volume / self.area))
        accuracy = (
            self._accuracy.on_plane(self.crs, target, stretch) if self._accuracy and self._recorded is None else None
        )
        moved = self._replace(points=points, _region=region, crs=target, _accuracy=accuracy, _recorded=None)
        return moved._replace(_distortion=unfit_for_lengths(region, target))

    def to_plane(self, degrees: Any) -> np.ndarray:
        """Other places, as rows of longitude and latitude, in this pattern's coordinates."""
        if self.crs is None:
            raise ValueError("This pattern was not projected from longitude and latitude, and has no crs.")
        return self._wrapped(converted(check_locations(degrees, 2, "degrees"), DEGREES, self.crs))

    def _own_region(self, window: Any) -> Region:
        """Another window, in this pattern's coordinates."""
        shape, crs = (window.window, window.crs) if isinstance(window, Pattern) else window_and_crs(window)
        region = self._blank(shape, crs, self.crs)._region
        if crs is None and look_like_degrees(region.bounds.T, self._region, self.crs):
            raise ValueError(
                f"{region!r} looks like longitude and latitude, and the data lie on a plane. For degrees, give "
                "shapely.set_srid(shapely.box(west, south, east, north), 4326). For the plane, give "
                "pp.Pattern([], region, crs=data.crs)."
            )
        return region

    def _own_places(self, at: Any, name: str) -> np.ndarray:
        """Places that a user asks about, in this pattern's coordinates. A pattern or a GeoPandas object has its own."""
        crs = check_crs(getattr(at, "crs", None))
        at = at.get_coordinates() if hasattr(at, "get_coordinates") else getattr(at, "points", at)
        places = check_locations(at, self.dim, name)
        if crs is None and look_like_degrees(places, self._region, self.crs):
            raise ValueError(
                "These places look like longitude and latitude, and the data lie on a plane. For degrees, give "
                "data.to_plane(places). For the plane, give pp.Pattern(places, data.window, crs=data.crs)."
            )
        return self._wrapped(converted(places, crs, self.crs)) if crs and self.crs else places

    @property
    def window(self) -> Any:
        return self._region.window

    @property
    def dim(self) -> int:
        return self._region.dim

    @property
    def area(self) -> float:
        """The window's length, area or volume."""
        return self._region.volume

    @property
    def types(self) -> np.ndarray | None:
        """The label of each point."""
        return self._labels()

    @property
    def type_names(self) -> tuple[Any, ...] | None:
        """Every type, empty ones too, in the order that parameters use."""
        return self._names

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        parts = [f"{len(self)} points on {self._region!r}"]
        if self._names:
            parts.append(f"{len(self._names)} types")
        if self._cells is not None:
            parts.append("counted in {} by {} cells".format(*self._cells.areas.shape))
        if self._accuracy is not None:
            parts.append(str(self._accuracy))
        if self.dropped:
            parts.append(f"{self.dropped} dropped")
        if self._marks:
            parts.append(f"marks {list(self._marks)}")
        if self._attributes:
            parts.append(self._attributes_in_words())
        return f"Pattern({', '.join(parts)})"

    def of_type(self, name: Any) -> Self:
        """The points of one type, unlabelled."""
        return self._only(name)

    def distinct(self, apart: float = 0.0) -> Self:
        """With one point for each site that was visited again and again.

        A point is left out if an earlier one of its type, which is kept, lies within the distance ``apart``.

        Example:
            >>> visits = pp.Pattern([[1, 1], [1, 1], [1.1, 1], [2, 1]], ((0, 3), (0, 2)))
            >>> len(visits.distinct()), len(visits.distinct(apart=0.5))
            (3, 2)
        """
        self._need_places("distinct", takes_networks=True)
        return self._rows(distinct_rows(self.points, self._codes, check_positive("apart", apart) if apart else 0.0))

    def within(self, window: Any) -> Self:
        """The points in the part of the window that another window covers."""
        other = self._own_region(window)
        if other.is_network and not self._region.is_network:
            raise ValueError("To put points on a network, use pp.Pattern(points, network, snap=distance).")
        if self._cells is not None:  # whole cells, by their centres
            kept: Any = self._in_cells(other.contains(self._cells.centres))
            return kept._replace(_region=kept._cells.region())
        region = overlap(other, self._region)
        if region is None:
            raise ValueError(f"{other!r} does not overlap the window, {self._region!r}.")
        is_kept = (other if region.is_network else region).nearly_contains(self.points) & region.nearly_contains(
            self.points
        )
        return self.select(is_kept)._replace(_region=region)

    def thin(self, retain: float = 0.5, seed: Any = 0) -> tuple[Self, Self]:
        """Split at random into a training pattern, which keeps each point with chance ``retain``, and the rest.

        Given the intensity of a Poisson or Cox process, the two are independent Poisson patterns. Each remembers
        its share, so that ``predictive_log_likelihood`` scales a fit of one to the other.
        """
        kept = np.random.default_rng(seed).random(len(self)) < check_probability("retain", retain)
        train, test = self.select(kept), self.select(~kept)
        return train._replace(_share=self._share * retain), test._replace(_share=self._share * (1 - retain))

    def plot(self, ax: Any = None) -> Any:
        """The points and the window, along the first two axes. Returns the axes."""
        ax = spatial_axes(ax, self._region)
        if self._cells is not None:
            totals = np.reshape(self.counts, (*self._cells.areas.shape, -1)).sum(axis=2)  # type: ignore[arg-type]
            ax.figure.colorbar(ax.pcolormesh(*self._cells.edges, totals.T, cmap="YlGnBu"), ax=ax, label="count")
            return ax
        size = float(np.clip(3000 / max(len(self), 1), 0.3, 14))
        for k, name in enumerate(self._names or [None]):
            own = self.points[self._codes == k]
            colour, y = f"C{k}" if self._names else DATA_COLOUR, own[:, 1] if self.dim > 1 else np.zeros(len(own))
            ax.scatter(own[:, 0], y, s=size, color=colour, linewidths=0, label=plain(name), clip_on=False)
        if self._names:
            ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        return ax

    @property
    def domain(self) -> Area:
        """The window."""
        if self._region.is_network:
            return Lines(self._region)
        return Area(self._region) if self._cells is None else Area(self._region, self._cells.grid, self._cells.window)

    @property
    def _places(self) -> np.ndarray:
        return self.points

    def _kept(self, keep: np.ndarray) -> dict[str, np.ndarray]:
        return {"points": self.points[keep]}

    def _like(self, points: np.ndarray, codes: np.ndarray | None = None) -> Self:
        """Other points, unmarked and known to be inside, on this window and set of types."""
        codes = np.zeros(len(points), np.int32) if codes is None else codes.astype(np.int32)
        return self._replace(points=points, _codes=codes, _marks={}, dropped=0, **EXACT_PLACES)

    def _spread(self) -> Self:
        if self._accuracy is None or self._recorded is not None:
            return self
        ties = (
            *(values for values in self._marks.values() if values.ndim == 1 and values.dtype.kind in "biuf"),
            self._codes,
        )
        return self._replace(points=spread_places(self._accuracy, self.points, self, ties), _recorded=self.points)

    def _merged_with(self, other: Self) -> Self:
        """The points of both, on this one's window."""
        marks = {
            name: np.concatenate([own, other._marks[name]]) for name, own in self._marks.items() if name in other._marks
        }
        merged = self._like(np.vstack([self.points, other.points]), np.append(self._codes, other._codes))
        return merged._replace(_marks=marks, **{"_accuracy": self._accuracy} | self._accuracy_with(other))

    def _exposure(self) -> np.ndarray:
        return np.full(self._n_channels, self.area if self._cells is None else self._cells.areas.sum())

    def _contents(self) -> dict[str, Any]:
        points = self.points if self._recorded is None else self._recorded
        order = np.lexsort((self._codes, *points.T))
        cells = np.zeros(0) if self._cells is None else np.concatenate([*self._cells.edges, self._cells.areas.ravel()])
        return {
            "window": np.array([self._region]),
            "cells": cells,
            "points": points[order],
            "types": self._codes[order],
        }


def check_locations(points: Any, dim: int, name: str) -> np.ndarray:
    array = to_floats(points, name)
    if array.ndim == 1 and (dim == 1 or array.size == 0):
        array = array.reshape(-1, dim)
    if array.ndim != 2 or array.shape[1] != dim:
        raise ValueError(f"{name} must have shape (n, {dim}) for this window; got {array.shape}.")
    bad = ~np.isfinite(array).all(axis=1)
    if bad.any():
        raise ValueError(f"{name} holds {array[np.argmax(bad)]} at position {np.argmax(bad)}. Remove or correct it.")
    return array

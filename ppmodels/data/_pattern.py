"""Points in a spatial window."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ppmodels._core.errors import OutsideWindow, check_probability
from ppmodels._core.plotting import DATA_COLOUR, plain, spatial_axes
from ppmodels.data._clock import to_floats
from ppmodels.data._columns import check_marks, encode_labels
from ppmodels.data._record import Labelled
from ppmodels.data.io._from_table import Marks, pattern_of_frame
from ppmodels.data.io._geo import as_window, projected, transformed
from ppmodels.domains import Area
from ppmodels.domains._region import Region, as_region, overlap


class Pattern(Labelled):
    """Points in a closed window, with optional types and marks. Repeated points are kept.

    Args:
        points: Shape ``(n, d)``, for ``d`` from 1 to 3, in planar coordinates.
        window: ``((x0, x1), (y0, y1), ...)``, or a shapely polygon, which may have holes and several parts.
            GeoJSON serves too, as for ``pp.read_window``.
        types: One label per point.
        marks: A mapping from a name to an array with one row per point.
        type_names: All types in order, which declares empty ones.

    Example:
        >>> pp.Pattern([[0.2, 0.5], [0.9, 1.5]], ((0, 1), (0, 2)))
        Pattern(2 points on [0, 1] x [0, 2])
    """

    _label = "type"
    points: np.ndarray
    _region: Region
    _share = 1.0
    # The PROJ string of the plane, for a pattern that was projected from longitude and latitude.
    crs: str | None = None

    def __init__(
        self, points: Any, window: Any, *, types: Any = None, marks: Any = None, type_names: Sequence[Any] | None = None
    ) -> None:
        region = as_region(as_window(window))
        points = check_locations(points, region.dim, "points")
        outside = ~region.contains(points)
        if outside.any():
            first = int(np.argmax(outside))
            raise OutsideWindow(
                f"The point {tuple(points[first].tolist())} at position {first} lies outside the window, {region!r} "
                f"({outside.sum()} of {len(points)} do). Widen the window, or leave those points out.",
                first,
            )
        codes, names = encode_labels(types, type_names, len(points), "types")
        self._set(points=points, _region=region, _codes=codes, _names=names, _marks=check_marks(marks, len(points)))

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
        marks: Marks = None,
        project: bool | None = None,
    ) -> Self:
        """From a pandas frame as ``read_pattern``, or from the points of a GeoPandas one, whose CRS is heeded."""
        return pattern_of_frame(cls, frame, window, (x, y, z), type, marks, project)

    def projected(self) -> Self:
        """From longitude and latitude to kilometres, by an equal-area projection about the window's centre."""
        if self.crs is not None:
            raise ValueError("This pattern is projected already.")
        points, window, crs = projected(self.points, self._region)
        return self._replace(points=points, _region=as_region(window), crs=crs)

    def to_plane(self, degrees: Any) -> np.ndarray:
        """Other places, as rows of longitude and latitude, in the kilometres of this projected pattern."""
        if self.crs is None:
            raise ValueError("This pattern was not projected from longitude and latitude.")
        return transformed(check_locations(degrees, 2, "degrees"), self.crs)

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
        extras = [f"{len(self._names)} types"] if self._names else []
        extras += [f"marks {list(self._marks)}"] if self._marks else []
        return f"Pattern({', '.join([f'{len(self)} points on {self._region!r}', *extras])})"

    def of_type(self, name: Any) -> Self:
        """The points of one type, unlabelled."""
        return self._only(name)

    def within(self, window: Any) -> Self:
        """The points in the part of the window that another window covers."""
        region = overlap(as_region(window), self._region)
        if region is None:
            raise ValueError(f"{as_region(window)!r} does not overlap the window, {self._region!r}.")
        return self.select(region.contains(self.points))._replace(_region=region)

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
        return Area(self._region)

    @property
    def _places(self) -> np.ndarray:
        return self.points

    def _kept(self, keep: np.ndarray) -> dict[str, np.ndarray]:
        return {"points": self.points[keep]}

    def _like(self, points: np.ndarray, codes: np.ndarray | None = None) -> Self:
        """Other points, unmarked and known to be inside, on this window and set of types."""
        codes = np.zeros(len(points), np.int32) if codes is None else codes.astype(np.int32)
        return self._replace(points=points, _codes=codes, _marks={})

    def _exposure(self) -> np.ndarray:
        return np.full(self._n_channels, self.area)

    def _contents(self) -> dict[str, Any]:
        order = np.lexsort((self._codes, *self.points.T))
        return {"window": np.array([self._region]), "points": self.points[order], "types": self._codes[order]}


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

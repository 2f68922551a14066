"""How far the true places of points may be from those that were recorded, as stated or as the places show it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppmodels.data.core._clock import to_floats
from ppmodels.data.core._crs import DEGREES, converted, is_geographic
from ppmodels.data.core._ticks import detected_step

KINDS = ("distance", "grid", "degrees", "junctions")

_FEWEST_LINES = 5
# Of a degree: a projection and its inverse give no more back.
_DEGREE_DIGITS = 7
# A point is at a junction if it is within this share of the usual edge's length.
_AT_JUNCTION = 0.01


@dataclass(frozen=True, eq=False)
class Accuracy:
    """Where a point can have been.

    Attributes:
        kind: ``"distance"``: within ``reach`` of its record. ``"grid"``: in a cell of the coordinates. ``"degrees"``:
            in a cell of longitude and latitude. ``"junctions"``: if it was recorded at a junction of a network, on the
            streets that are nearer to that junction than to any other.
        reach: One distance, or one for each of ``sites``. For a cell, the offsets of its two corners, ``(2, dim)``.
        sites: The recorded places, if they differ in their distance.
    """

    kind: str
    reach: np.ndarray
    sites: np.ndarray | None = None

    @classmethod
    def stated(cls, accuracy: Any, points: np.ndarray) -> "Accuracy | None":
        """From the argument ``accuracy=`` and the points that it goes with."""
        if accuracy is None:
            return None
        reach = to_floats(accuracy, "accuracy")
        if reach.shape not in ((), (len(points),)):
            raise ValueError(f"accuracy must be one distance, or one for each of the {len(points)} points.")
        is_bad = ~((reach > 0) & np.isfinite(reach))
        if is_bad.any():
            raise ValueError(f"accuracy must be a distance above 0; got {reach[is_bad].flat[0]}.")
        if not reach.ndim or not len(reach):
            return cls("distance", reach.reshape(1)) if reach.size else None
        sites, index = np.unique(points, axis=0, return_inverse=True)
        largest = np.zeros(len(sites))
        np.maximum.at(largest, index.ravel(), reach)
        return cls("distance", largest, sites)

    def __str__(self) -> str:
        if self.kind == "junctions":
            return "at junctions"
        if self.kind == "distance":
            return f"accuracy {'up to ' * (self.sites is not None)}{self.reach.max():.4g}"
        steps = dict.fromkeys(f"{step:.4g}" for step in np.ptp(self.reach, axis=0))
        return f"on a grid of {' by '.join(steps)}{' degrees' * (self.kind == 'degrees')}"

    def radii(self, points: np.ndarray) -> np.ndarray:
        """The stated distance of each of some recorded places."""
        from scipy.spatial import KDTree

        return (
            np.full(len(points), self.reach[0])
            if self.sites is None
            else self.reach[KDTree(self.sites).query(points)[1]]
        )

    def on_plane(self, source: str, target: str, stretch: float) -> "Accuracy | None":
        """In another coordinate system, whose lengths are so many times as large. A grid is no grid there."""
        if self.kind != "distance":
            return None if self.kind == "grid" else self
        sites = None if self.sites is None else converted(self.sites, source, target)
        return replace(self, reach=stretch * self.reach, sites=sites)


def repeats_of(points: np.ndarray) -> np.ndarray:
    """How many rows there are of each distinct one."""
    if not len(points) or len(np.unique(points[:, 0])) == len(points):
        return np.ones(len(points), dtype=int)
    return np.unique(points, axis=0, return_counts=True)[1]


def distinct_rows(points: np.ndarray, codes: np.ndarray, apart: float) -> np.ndarray:
    """Those that lie over a distance from every earlier one that has the same code and is kept."""
    from scipy.spatial import KDTree

    rows = np.sort(np.unique(np.column_stack([points, codes]), axis=0, return_index=True)[1])
    if not apart:
        return rows
    tree = KDTree(points[rows])
    is_kept = np.ones(len(rows), dtype=bool)
    for k, row in enumerate(rows):
        if is_kept[k]:
            near = np.array(tree.query_ball_point(points[row], apart))
            is_kept[near[(near > k) & (codes[rows[near]] == codes[row])]] = False
    return rows[is_kept]


def detected_grid(points: np.ndarray, plane: Any) -> Accuracy | None:
    """The grid that some places lie on, in the coordinates of a pattern or in degrees, if there is one."""
    corners = _cell_of(points, plane._region.bounds)
    if corners is not None:
        return Accuracy("grid", corners)
    if plane.crs is None or is_geographic(plane.crs):
        return None
    corners = _cell_of(converted(points, plane.crs, DEGREES).round(_DEGREE_DIGITS), None)
    return None if corners is None else Accuracy("degrees", corners)


def _cell_of(points: np.ndarray, bounds: np.ndarray | None) -> np.ndarray | None:
    """Places are taken as rounded to the nearest line, unless the window's sides show that they were rounded down."""
    corners = []
    for axis, values in enumerate(points.T):
        step = detected_step([np.unique(values)], _FEWEST_LINES - 1)
        if step is None:
            return None
        is_floor = False
        if bounds is not None:
            low, high = bounds[axis]
            first, last, end = (np.sum(np.abs(values - line) < step / 10) for line in (low, high - step, high))
            is_floor = min(first, last) >= 3 and not end
        corners.append([0, step] if is_floor else [-step / 2, step / 2])
    return np.transpose(corners)


def grid_explains(grid: Accuracy, points: np.ndarray, plane: Any) -> bool:
    """Whether rounding is why places repeat. It is not where the cells next to them stay empty, as at a bird hide."""
    from scipy.spatial import KDTree

    own = converted(points, plane.crs, DEGREES) if grid.kind == "degrees" else points
    cells, counts = np.unique(np.round((own - own[0]) / np.ptp(grid.reach, axis=0)), axis=0, return_counts=True)
    tree = KDTree(cells)
    if len(cells) < 2 or np.median(tree.query(cells, 2)[0][:, 1]) <= 10:
        return True
    pairs = tree.query_pairs(1.1, p=np.inf, output_type="ndarray")
    return bool(8 * counts[pairs].prod(axis=1).sum() >= np.sum(counts * (counts - 1)))


def junction_of(network: Any, points: np.ndarray) -> np.ndarray:
    """The vertex that each point lies at, if streets meet or end there, and else -1."""
    from scipy.spatial import KDTree

    junctions = junctions_of(network)
    if not len(junctions):
        return np.full(len(points), -1)
    distance, nearest = KDTree(network.vertices[junctions]).query(points)
    return np.where(distance <= _AT_JUNCTION * network.volume / len(network.edges), junctions[nearest], -1)


def junctions_of(network: Any) -> np.ndarray:
    """The vertices that are more than a bend."""
    degrees = np.bincount(network.edges.ravel(), minlength=len(network.vertices))
    return np.flatnonzero((degrees != 2) & (degrees > 0))

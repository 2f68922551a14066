"""Spatial windows: boxes in one to three dimensions, and polygons with holes and several parts."""

import functools
import itertools
import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


class Region:
    """``window`` is the form that users give and see. Regions are closed, and equal if their windows are."""

    window: Any
    is_network = False

    @property
    def bounds(self) -> np.ndarray:
        """Shape ``(dim, 2)``."""
        raise NotImplementedError

    @property
    def volume(self) -> float:
        raise NotImplementedError

    @property
    def dim(self) -> int:
        return len(self.bounds)

    @functools.cached_property
    def sides(self) -> np.ndarray:
        return self.bounds[:, 1] - self.bounds[:, 0]

    @property
    def geometry(self) -> Any:
        """A region of the plane as a shapely geometry."""
        raise NotImplementedError

    def contains(self, points: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def nearly_contains(self, points: np.ndarray) -> np.ndarray:
        """Whether each point is inside, or is kept out by rounding error alone, as one on a slanted edge may be."""
        is_inside = self.contains(points)
        rest = points[~is_inside]
        is_single = len(rest) and np.array_equal(rest.astype(np.float32), rest) and (rest % 1).any()
        size = np.abs(self.bounds).max()
        slack = 1e-9 * self.sides.min() + size * (np.finfo(np.float32).eps if is_single else 16 * np.finfo(float).eps)
        is_inside[~is_inside] = np.abs(self.boundary_distance(rest)) <= min(slack, 1e-4 * self.sides.min())
        return is_inside

    def pulled_in(self, points: np.ndarray) -> np.ndarray:
        """Those that are just outside, moved to just inside."""
        raise NotImplementedError

    def boundary_distance(self, points: np.ndarray) -> np.ndarray:
        """From points inside. For others it may have either sign."""
        raise NotImplementedError

    def clip(self, edges: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The volume inside each cell of a grid; and the flat index of, and a point inside, each cell that is cut."""
        raise NotImplementedError

    def eroded(self, distance: float) -> "Region | None":
        """The part further than a distance from the boundary, if there is any."""
        raise NotImplementedError

    def uniform(self, n: int, rng: np.random.Generator) -> np.ndarray:
        points = np.zeros((0, self.dim))
        while len(points) < n:
            wanted = int(np.ceil((n - len(points)) * np.prod(self.sides) / self.volume))
            trial = self.bounds[:, 0] + self.sides * rng.random((min(wanted, max(n, 1_000_000)), self.dim))
            points = np.concatenate([points, trial[self.contains(trial)]])
        return points[:n]

    def pixels(self, side: float) -> np.ndarray:
        """The centres of the nearly square pixels that lie inside."""
        return self._centres(np.maximum(np.round(self.sides / side), 2).astype(int))

    def _centres(self, counts: Any) -> np.ndarray:
        centres = mesh(
            [low + (np.arange(n) + 0.5) / n * (high - low) for (low, high), n in zip(self.bounds, counts, strict=True)]
        )
        return centres[self.contains(centres)]

    def quadrature_pixels(self, side: float) -> np.ndarray:
        """A prime number along each axis. In step with rounded coordinates, every disc would have the same error."""
        return _prime_pixels(self, side)

    @property
    def display_side(self) -> float:
        """Of pixels that are fine enough for a picture."""
        return float(np.prod(self.sides) / (1000 if self.dim == 1 else 12_000)) ** (1 / self.dim)

    def display_pixels(self) -> np.ndarray:
        return self.pixels(self.display_side)

    def rings(self) -> list[np.ndarray]:
        """The closed boundary curves of a region of the plane, with the inside on their left."""
        import shapely

        parts = shapely.get_parts(shapely.orient_polygons(self.geometry))
        return [shapely.get_coordinates(ring) for ring in shapely.get_rings(parts)]

    @functools.cached_property
    def edges(self) -> np.ndarray:
        """The segments of ``rings`` as rows ``(x0, y0, x1, y1)``."""
        edges = np.concatenate([np.hstack([ring[:-1], ring[1:]]) for ring in self.rings()])
        return np.ascontiguousarray(edges[(edges[:, :2] != edges[:, 2:]).any(axis=1)])

    def _describe_bounds(self) -> str:
        return " x ".join(f"[{low:g}, {high:g}]" for low, high in self.bounds)


@dataclass(frozen=True, repr=False)
class Box(Region):
    window: tuple[tuple[float, float], ...]

    def __repr__(self) -> str:
        return self._describe_bounds()

    @functools.cached_property
    def bounds(self) -> np.ndarray:
        return np.array(self.window)

    @functools.cached_property
    def volume(self) -> float:
        return float(np.prod(self.sides))

    @property
    def geometry(self) -> Any:
        import shapely

        return shapely.box(*self.bounds.T.ravel())

    def contains(self, points: np.ndarray) -> np.ndarray:
        return np.logical_and.reduce((points >= self.bounds[:, 0]) & (points <= self.bounds[:, 1]), axis=1)

    def pulled_in(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points, self.bounds[:, 0], self.bounds[:, 1])

    def boundary_distance(self, points: np.ndarray) -> np.ndarray:
        return np.minimum(points - self.bounds[:, 0], self.bounds[:, 1] - points).min(axis=1)

    def clip(self, edges: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        kept = [np.clip(cuts, low, high) for cuts, (low, high) in zip(edges, self.window, strict=True)]
        volumes = cell_volumes(kept)
        cut = np.flatnonzero((volumes > 0) & (volumes < cell_volumes(edges)))
        index = np.unravel_index(cut, volumes.shape)
        return volumes, cut, np.stack([(ends[k] + ends[k + 1]) / 2 for ends, k in zip(kept, index, strict=True)], 1)

    def eroded(self, distance: float) -> Region | None:
        return as_region(self.bounds + np.array([distance, -distance])) if 2 * distance < self.sides.min() else None

    def uniform(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return self.bounds[:, 0] + self.sides * rng.random((n, self.dim))


@dataclass(frozen=True, repr=False)
class Polygon(Region):
    window: Any

    def __repr__(self) -> str:
        return f"a polygon of area {self.volume:g} within {self._describe_bounds()}"

    @functools.cached_property
    def bounds(self) -> np.ndarray:
        return np.reshape(self.window.bounds, (2, 2)).T

    @functools.cached_property
    def volume(self) -> float:
        return float(self.window.area)

    @functools.cached_property
    def _copies(self) -> dict[int, Any]:
        return {}

    @property
    def geometry(self) -> Any:
        """This thread's own copy. A prepared geometry builds its index as it is used, and crashes if two share it."""
        import shapely

        thread = threading.get_ident()
        if thread not in self._copies:
            self._copies[thread] = shapely.from_wkb(self.window.wkb)
        shapely.prepare(self._copies[thread])
        return self._copies[thread]

    def contains(self, points: np.ndarray) -> np.ndarray:
        import shapely

        return shapely.intersects_xy(self.geometry, points[:, 0], points[:, 1])

    def pulled_in(self, points: np.ndarray) -> np.ndarray:
        import shapely

        is_outside = ~self.contains(points)
        if not is_outside.any():
            return points
        core = self.window.buffer(-64 * np.finfo(float).eps * np.abs(self.bounds).max() - 1e-11 * self.sides.min())
        moved = points.copy()
        moved[is_outside] = shapely.get_coordinates(shapely.shortest_line(core, shapely.points(points[is_outside])))[
            ::2
        ]
        return moved

    def boundary_distance(self, points: np.ndarray) -> np.ndarray:
        import shapely

        return shapely.distance(self.window.boundary, shapely.points(points))

    def clip(self, edges: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        import shapely

        x, y = edges
        cells = shapely.box(x[:-1, None], y[:-1], x[1:, None], y[1:]).ravel()
        whole = shapely.covers(self.geometry, cells)
        cut = np.flatnonzero(~whole & shapely.intersects(self.geometry, cells))
        parts = shapely.intersection(cells[cut], self.window)
        areas = cell_volumes(edges)
        # A sliver that is only rounding error must not ask for a covariate's value beyond the window.
        real = shapely.area(parts) > 1e-10 * areas.flat[cut]
        cut, parts = cut[real], parts[real]
        areas *= whole.reshape(areas.shape)
        areas.flat[cut] = shapely.area(parts)
        points = shapely.get_coordinates(shapely.centroid(parts))
        outside = ~self.contains(points)
        points[outside] = shapely.get_coordinates(shapely.point_on_surface(parts[outside]))
        return areas, cut, points

    def eroded(self, distance: float) -> Region | None:
        inner = self.window.buffer(-distance, quad_segs=64)
        return None if inner.is_empty else Polygon(inner)


@functools.lru_cache(maxsize=4)
def _prime_pixels(region: Region, side: float) -> np.ndarray:
    def prime_from(least: int) -> int:
        return next(n for n in itertools.count(least) if all(n % k for k in range(2, math.isqrt(n) + 1)))

    return region._centres([prime_from(max(round(length / side), 2)) for length in region.sides])


def mesh(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Every combination of one value from each axis, the last axis fastest: ``(n, dim)``."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def cell_volumes(edges: Sequence[np.ndarray]) -> np.ndarray:
    return functools.reduce(np.multiply.outer, [np.diff(cuts) for cuts in edges])


def is_spatial(window: Any) -> bool:
    """Whether a window is meant for a pattern, where ``(start, end)`` is meant for time."""
    if isinstance(window, Region):
        return True
    return hasattr(window, "geom_type") or (isinstance(window, Sequence | np.ndarray) and any(map(np.ndim, window)))


def as_region(window: Any) -> Region:
    if isinstance(window, Region):
        return window
    if hasattr(window, "geom_type"):
        return _polygon(window)
    try:
        bounds = np.atleast_2d(np.asarray(window, dtype=float))
    except (TypeError, ValueError):
        bounds = np.zeros(0)
    if bounds.shape not in ((1, 2), (2, 2), (3, 2)):
        raise ValueError(
            f"window must be ((x0, x1), (y0, y1)), in 1 to 3 dimensions, or a shapely polygon; got {window!r}."
        )
    if not (np.isfinite(bounds).all() and (bounds[:, 0] < bounds[:, 1]).all()):
        raise ValueError(f"Each side of the window must be finite and run from low to high; got {window!r}.")
    return Box(tuple((float(low), float(high)) for low, high in bounds))


def _polygon(geometry: Any) -> Polygon:
    import shapely

    if geometry.geom_type not in ("Polygon", "MultiPolygon") or geometry.is_empty:
        raise ValueError(f"A window must be a Polygon or a MultiPolygon that is not empty; got {geometry.geom_type}.")
    if not geometry.is_valid:
        raise ValueError(f"The window is not valid: {shapely.is_valid_reason(geometry)}. Try shapely.make_valid.")
    return Polygon(shapely.force_2d(geometry))


def overlap(one: Region, other: Region) -> Region | None:
    if one.dim != other.dim:
        raise ValueError(f"A region in {one.dim} dimensions cannot meet a window in {other.dim}.")
    for network, window in ((one, other), (other, one)):
        if network.is_network:
            return network if network == window else network.within(window)  # type: ignore[attr-defined]
    if isinstance(one, Box) and isinstance(other, Box):
        low, high = np.maximum(one.bounds, other.bounds)[:, 0], np.minimum(one.bounds, other.bounds)[:, 1]
        return as_region(np.stack([low, high], axis=1)) if (low < high).all() else None
    import shapely

    parts = [part for part in shapely.get_parts(one.geometry & other.geometry) if part.area > 0]
    return Polygon(shapely.MultiPolygon(parts)) if parts else None

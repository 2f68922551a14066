"""Quadrature over the strips about some transects, which follows the distance to those."""

import functools
from typing import Any

import numpy as np

from ppmodels.data._distance import Distance
from ppmodels.domains import AxisPlan
from ppmodels.domains._grid import bounds_of, joined_plans, make_grid
from ppmodels.domains._region import Polygon, Region
from ppmodels.domains._sweep import Nodes

_BANDS = 32
# Panels of a grid: from a transect to the edge of its strip, at least along each axis, and at most in all.
_PANELS = 6
_PANELS_ALONG = 16
_MOST_PANELS = 10_000


@functools.lru_cache(maxsize=8)
def transect_nodes(
    distance: Distance, regions: tuple[Region, ...], plans: tuple[AxisPlan, ...], halvings: int
) -> Nodes:
    """A grid where that is small enough, and else bands of distance."""
    sides = np.diff(bounds_of(regions))[:, 0]
    steps = farthest(distance, regions) / _PANELS / np.maximum(_steepness(distance), 1e-9)
    scales = np.minimum(steps, sides / _PANELS_ALONG)
    if np.prod(sides / scales) > _MOST_PANELS:
        return _in_bands(distance, regions, plans, halvings)
    # A strip's edge that runs along an axis must be a break, or the cells that it cuts lose their high order.
    edges = np.concatenate([region.edges for region in regions])
    own = [
        AxisPlan(
            tuple(np.unique(edges[edges[:, axis] == edges[:, axis + 2], axis]).tolist()), float(scale) / 2**halvings
        )
        for axis, scale in enumerate(scales)
    ]
    grid = make_grid(regions, tuple(joined_plans([own, plans])))
    return Nodes(grid.points, grid.volumes, grid.edges, 0)


def _steepness(distance: Distance) -> np.ndarray:
    """How fast the distance can change along each axis, away from the ends of lines."""
    import shapely

    parts = shapely.get_parts(distance.geometry)
    if not all(part.geom_type == "LineString" for part in parts):
        return np.ones(2)
    moves = np.concatenate([np.diff(shapely.get_coordinates(part), axis=0) for part in parts])
    lengths = np.hypot(*moves.T)
    return (np.abs(moves[lengths > 0]) / lengths[lengths > 0, None]).max(axis=0, initial=0)[::-1]


def _in_bands(distance: Distance, regions: tuple[Region, ...], plans: tuple[AxisPlan, ...], halvings: int) -> Nodes:
    """The windows are cut into bands of distance, and each band by the grid. Strips are often far thinner than that."""
    import shapely

    lines = distance.geometry
    points = []
    volumes = []
    edges = np.linspace(0, farthest(distance, regions), _BANDS * 2**halvings + 1)
    nearer = shapely.Polygon()
    for high in edges[1:]:
        within = lines.buffer(high * (1.01 if high == edges[-1] else 1), quad_segs=16)
        parts = [_polygons(region.geometry.intersection(within).difference(nearer)) for region in regions]
        bands = tuple(Polygon(part) for part in parts if part.area > 0)
        nearer = within
        if bands:
            grid = make_grid.__wrapped__(bands, plans)
            points.append(grid.points)
            volumes.append(grid.volumes)
    return Nodes(np.concatenate(points), np.concatenate(volumes), tuple(bounds_of(regions)), 0)


@functools.lru_cache(maxsize=8)
def farthest(distance: Distance, regions: tuple[Region, ...]) -> float:
    """The least reach that covers the windows, to a thousandth."""
    import shapely

    whole = shapely.union_all([region.geometry for region in regions])
    low = 0.0
    high = float(distance(*whole.representative_point().xy)[0] + np.hypot(*np.diff(bounds_of(regions))[:, 0]))
    while high - low > 1e-3 * high:
        middle = (low + high) / 2
        is_covered = whole.difference(distance.geometry.buffer(middle, quad_segs=16)).area <= 1e-9 * whole.area
        low, high = (low, middle) if is_covered else (middle, high)
    return high


def _polygons(geometry: Any) -> Any:
    import shapely

    parts = shapely.get_parts(shapely.get_parts(geometry))
    return shapely.MultiPolygon([part for part in parts if part.geom_type == "Polygon"])

"""Quadrature over the strips about some transects, which follows the distance to those."""

import functools
from collections import Counter
from typing import Any

import numpy as np

from ppmodels.data._distance import Distance
from ppmodels.domains import AxisPlan
from ppmodels.domains._grid import bounds_of, check_cells, joined_plans, make_grid
from ppmodels.domains._quadrature import gauss
from ppmodels.domains._region import Polygon, Region
from ppmodels.domains._sweep import Nodes
from ppmodels.terms.effects._passes import legs_of

_BANDS = 32
_NODES_ACROSS = 8
# Panels of a grid: from a transect to the edge of its strip, at least along each axis, and at most in all.
_PANELS = 6
_PANELS_ALONG = 16
_MOST_PANELS = 10_000


@functools.lru_cache(maxsize=8)
def transect_nodes(
    distance: Distance, regions: tuple[Region, ...], plans: tuple[AxisPlan, ...], halvings: int, overlap: float = 0.0
) -> Nodes:
    """A grid if that is small enough, and else bands of distance. If strips ``overlap``, it is their half-width."""
    sides = np.diff(bounds_of(regions))[:, 0]
    steps = farthest(distance, regions) / _PANELS / np.maximum(_steepness(distance), 1e-9)
    scales = np.minimum(steps, sides / _PANELS_ALONG)
    if np.prod(sides / scales) > _MOST_PANELS:
        if overlap and legs_of(distance).move.any(axis=1).all():
            return _along_legs(distance, overlap, regions, plans, halvings)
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


def _along_legs(
    distance: Distance, reach: float, regions: tuple[Region, ...], plans: tuple[AxisPlan, ...], halvings: int
) -> Nodes:
    """Each straight leg has nodes over its own rectangle, and rectangles that overlap share the weight there.

    Bands follow the nearest line alone, and would not see the other passes.
    """
    import shapely

    legs = legs_of(distance)
    lengths = np.hypot(*legs.move.T)
    pixels = [np.median(np.diff(plan.breaks)) / 2**halvings for plan in plans if len(plan.breaks) > 2]
    step = min(reach / 2**halvings, *pixels, *(plan.scale / 2 for plan in plans))
    sizes = np.ceil(lengths / step).astype(int)
    nodes, weights = gauss(_NODES_ACROSS << halvings)
    across = np.append(-nodes - 1, nodes + 1) * reach / 2
    check_cells([int(sizes.sum()), len(across)])
    leg = np.repeat(np.arange(len(sizes)), sizes)
    # Each row is staggered, or the edge of a strip that crosses this one would meet all its nodes alike.
    rank = np.arange(len(leg)) - (np.cumsum(sizes) - sizes)[leg]
    along = (rank[:, None] + (0.5 + np.arange(len(across)) * (np.sqrt(5) - 1) / 2) % 1) / sizes[leg, None]
    normal = legs.move[:, ::-1] * [-1, 1] / lengths[:, None]
    at = legs.start[leg, None] + along[..., None] * legs.move[leg, None] + across[:, None] * normal[leg, None]
    at = at.reshape(-1, 2)
    rectangles = shapely.buffer(legs.shapes, reach, cap_style="flat")
    covers = np.bincount(shapely.STRtree(rectangles).query(shapely.points(at), "intersects")[0], minlength=len(at))
    copies = np.sum([count * region.contains(at) for region, count in Counter(regions).items()], axis=0)
    volumes = np.outer(reach * (lengths / sizes)[leg], np.tile(weights, 2)).ravel() * copies / np.maximum(covers, 1)
    rule = Nodes(at[copies > 0], volumes[copies > 0], tuple(bounds_of(regions)), 0)

    # What is left is at the outsides of bends, and any round ends.
    covered = shapely.union_all(rectangles)
    left = [_polygons(region.geometry.difference(covered)) for region in regions]
    rest = tuple(Polygon(part) for part, region in zip(left, regions, strict=True) if part.area > 1e-6 * region.volume)
    if not rest:
        return rule
    more = _in_bands(distance, rest, plans, halvings)
    return Nodes(np.vstack([rule.points, more.points]), np.append(rule.volumes, more.volumes), rule.edges, 0)


def _in_bands(distance: Distance, regions: tuple[Region, ...], plans: tuple[AxisPlan, ...], halvings: int) -> Nodes:
    """The windows are cut into bands of distance, and each band by the grid. Strips are often far thinner than that."""
    import shapely

    lines = shapely.get_parts(distance.geometry)
    points = []
    volumes = []
    edges = np.linspace(0, farthest(distance, regions), _BANDS * 2**halvings + 1)
    nearer = shapely.Polygon()
    for high in edges[1:]:
        within = shapely.union_all(shapely.buffer(lines, high * (1.01 if high == edges[-1] else 1), quad_segs=16))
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
    parts = shapely.get_parts(distance.geometry)

    def covers(reach: float) -> bool:
        return whole.difference(shapely.union_all(shapely.buffer(parts, reach, quad_segs=16))).area <= 1e-9 * whole.area

    # The corners of strips are as far as any of their places.
    low = float(distance(*shapely.get_coordinates(whole).T).max())
    if covers(low * (1 + 1e-3)):
        return low
    high = low + float(np.hypot(*np.diff(bounds_of(regions))[:, 0]))
    while high - low > 1e-3 * high:
        middle = (low + high) / 2
        low, high = (low, middle) if covers(middle) else (middle, high)
    return high


def _polygons(geometry: Any) -> Any:
    import shapely

    parts = shapely.get_parts(shapely.get_parts(geometry))
    return shapely.MultiPolygon([part for part in parts if part.geom_type == "Polygon"])

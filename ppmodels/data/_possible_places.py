"""Uniform draws from where each of some inexactly recorded points can have been."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ppmodels.data._accuracy import Accuracy, junction_of, junctions_of, repeats_of
from ppmodels.data._crs import DEGREES, converted
from ppmodels.domains._network import Pieces

# If over this share of points repeat a place, the places are centres, such as those of postcodes.
_CENTRES = 0.05
_MOST_TRIES = 200


def spread_places(accuracy: Accuracy, recorded: np.ndarray, plane: Any, ties: tuple[np.ndarray, ...]) -> np.ndarray:
    """One draw for each point, which depends on no unit, origin or order of the rows. ``ties`` order repeats."""
    order = np.lexsort((*ties, *recorded.T))
    # This generator's stream is frozen, so a saved fit has the same places under any NumPy.
    drawn = possible_places(accuracy, recorded[order], plane, 1, np.random.RandomState(len(recorded)))
    return drawn[np.argsort(order), 0]


def possible_places(accuracy: Accuracy, recorded: np.ndarray, plane: Any, n: int, rng: Any) -> np.ndarray:
    """Shape ``(points, n, dim)``. ``plane`` is a pattern with the window. A point in that window stays in it."""
    region = plane._region
    if not len(recorded):
        return np.zeros((0, n, region.dim))
    owner = np.repeat(np.arange(len(recorded)), n)
    if region.is_network:
        return _along_streets(accuracy, recorded, region, owner, rng).reshape(len(recorded), n, 2)
    propose = (
        _in_discs(accuracy, recorded, region.bounds)
        if accuracy.kind == "distance"
        else _in_cells(accuracy, recorded, plane.crs)
    )
    is_inside = region.nearly_contains(recorded)
    places = recorded[owner]
    waiting = np.arange(len(owner))
    for _ in range(_MOST_TRIES):
        tried, is_possible = propose(owner[waiting], rng.random((len(waiting), region.dim)))
        is_possible &= region.contains(tried) == is_inside[owner[waiting]]
        places[waiting[is_possible]] = tried[is_possible]
        waiting = waiting[~is_possible]
        if not len(waiting):
            break
    return places.reshape(len(recorded), n, -1)


# From points and uniform numbers: places, and whether each is possible.
Proposal = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def _in_cells(grid: Accuracy, recorded: np.ndarray, crs: str) -> Proposal:
    in_degrees = grid.kind == "degrees"
    centres = converted(recorded, crs, DEGREES) if in_degrees else recorded

    def propose(owner: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = centres[owner] + grid.reach[0] + np.ptp(grid.reach, axis=0) * uniforms
        return converted(places, DEGREES, crs) if in_degrees else places, np.ones(len(owner), dtype=bool)

    return propose


def _in_discs(accuracy: Accuracy, recorded: np.ndarray, bounds: np.ndarray) -> Proposal:
    """A point that was moved to the nearest of some centres is also no nearer to another of them."""
    from scipy.spatial import KDTree

    radii = accuracy.radii(recorded)
    low, high = recorded - radii[:, None], recorded + radii[:, None]
    is_inside = ((recorded >= bounds[:, 0]) & (recorded <= bounds[:, 1])).all(axis=1, keepdims=True)
    low, high = (np.where(is_inside, np.clip(corner, *bounds.T), corner) for corner in (low, high))
    tree = None
    if recorded.shape[1] == 2 and len(repeats_of(recorded)) < (1 - _CENTRES) * len(recorded):
        centres, own = np.unique(recorded, axis=0, return_inverse=True)
        own = own.ravel()
        tree = KDTree(centres)
        boxes = _voronoi_boxes(centres, radii.max())[own]
        low, high = np.maximum(low, boxes[:, 0]), np.minimum(high, boxes[:, 1])

    def propose(owner: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = low[owner] + (high - low)[owner] * uniforms
        is_possible = np.linalg.norm(places - recorded[owner], axis=1) <= radii[owner]
        if tree is not None:
            is_possible &= tree.query(places)[1] == own[owner]
        return places, is_possible

    return propose


def _voronoi_boxes(centres: np.ndarray, reach: float) -> np.ndarray:
    """The two corners of a box around each centre's cell. Four far centres close the outer cells."""
    from scipy.spatial import Voronoi

    middle = centres.mean(axis=0)
    far = 4 * (np.ptp(centres, axis=0).max() + reach) * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    diagram = Voronoi(np.vstack([centres - middle, far]))
    corners = [diagram.vertices[diagram.regions[index]] for index in diagram.point_region[: len(centres)]]
    return middle + np.array([[own.min(axis=0), own.max(axis=0)] for own in corners])


def _along_streets(accuracy: Accuracy, recorded: np.ndarray, network: Any, owner: np.ndarray, rng: Any) -> np.ndarray:
    if accuracy.kind == "junctions":
        groups = junction_of(network, recorded)
        group, pieces = _nearest_junctions(network)
    else:
        groups = np.arange(len(recorded))
        group, pieces = _within(network, recorded, accuracy.radii(recorded))
    order = np.argsort(group, kind="stable")
    pieces = Pieces(*(column[order] for column in pieces))
    lengths = np.append(0, np.cumsum(network.sizes(pieces)))
    first, stop = (np.searchsorted(group[order], groups[owner], side) for side in ("left", "right"))
    along = lengths[first] + (lengths[stop] - lengths[first]) * rng.random(len(owner))
    piece = np.clip(np.searchsorted(lengths, along, "right") - 1, 0, len(order) - 1)
    shares = pieces.start[piece] + (along - lengths[piece]) / network.lengths[pieces.edge[piece]]
    is_exact = (groups[owner] < 0) | (stop == first)
    return np.where(is_exact[:, None], recorded[owner], network.points(pieces.edge[piece], np.clip(shares, 0, 1)))


def _nearest_junctions(network: Any) -> tuple[np.ndarray, Pieces]:
    """Each edge in two pieces, and the junction that is nearest to each along the streets."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import dijkstra

    graph = coo_array((network.lengths, network.edges.T.astype(np.int32)), (len(network.vertices),) * 2)
    distance, _, nearest = dijkstra(graph, False, junctions_of(network), return_predecessors=True, min_only=True)
    ends = np.nan_to_num(distance, posinf=0)[network.edges]
    meeting = np.clip(0.5 + (ends[:, 1] - ends[:, 0]) / (2 * network.lengths), 0, 1)
    edge, start, end = network.whole_edges
    return nearest[network.edges].T.ravel(), Pieces(
        np.tile(edge, 2), np.append(start, meeting), np.append(meeting, end)
    )


def _within(network: Any, points: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, Pieces]:
    """The pieces of edges in a disc about each point, and the point that each is for."""
    import shapely

    boxes = shapely.box(*(points - radii[:, None]).T, *(points + radii[:, None]).T)
    point, edge = shapely.STRtree(network._lines).query(boxes)
    offset = points[point] - network.segments[edge, :2]
    squared = network.lengths[edge] ** 2
    foot = np.sum(offset * (network.segments[edge, 2:] - network.segments[edge, :2]), axis=1) / squared
    half = np.sqrt(np.maximum((radii[point] ** 2 - np.sum(offset**2, axis=1)) / squared + foot**2, 0))
    return point, Pieces(edge, np.clip(foot - half, 0, 1), np.clip(foot + half, 0, 1))

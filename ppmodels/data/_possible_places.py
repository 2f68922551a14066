"""Uniform draws from where each of some inexactly recorded points can have been.

Points may each have been moved to the nearest of some centres, of which only those that got a point are known.
A cell that is bounded by the known centres alone reaches too far into empty ground, and pulls clusters apart. So the
centres are taken to be a Poisson process, and the unknown ones are drawn along with the true places. Given those, they
lie anywhere but in the *voids*: the disc about each true place that reaches to its own centre.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ppmodels.data.core._accuracy import Accuracy, junction_of, junctions_of, repeats_of
from ppmodels.data.core._crs import DEGREES, converted
from ppmodels.domains._network import Pieces

# If over this share of points repeat a place, the places are centres, such as those of postcodes.
_CENTRES = 0.05
_MOST_TRIES = 1000

# From points and uniform numbers: places, and whether each is possible.
Proposal = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
_PROBES = 4
_MOST_UNKNOWN_FOR_EACH = 100


def spread_places(accuracy: Accuracy, recorded: np.ndarray, plane: Any, ties: tuple[np.ndarray, ...]) -> np.ndarray:
    """One draw for each point, which depends on no unit, origin or order of the rows. ``ties`` order repeats."""
    order = np.lexsort((*ties, *recorded.T))
    # This generator's stream is frozen, so a saved fit has the same places under any NumPy.
    drawn = PossiblePlaces(accuracy, recorded[order], plane).draw(1, np.random.RandomState(len(recorded)))
    return drawn[np.argsort(order), 0]


class PossiblePlaces:
    """Of the points of one record. ``plane`` is a pattern with the window; a point in that window stays in it.

    Attributes:
        centres: If the points were evidently moved to some.
    """

    def __init__(self, accuracy: Accuracy, recorded: np.ndarray, plane: Any) -> None:
        self.accuracy = accuracy
        self.recorded = recorded
        self.region = plane._region
        self.crs = plane.crs
        self.centres = None
        is_in_plane = accuracy.kind == "distance" and self.region.dim == 2 and not self.region.is_network
        if is_in_plane and len(repeats_of(recorded)) < (1 - _CENTRES) * len(recorded):
            self.centres = Centres(recorded, accuracy.reach.max())

    def draw(self, n: int, rng: Any, current: np.ndarray | None = None) -> np.ndarray:
        """Shape ``(points, n, dim)``. Given the ``current`` true places, any unknown centres are drawn first."""
        recorded, region = self.recorded, self.region
        if not len(recorded):
            return np.zeros((0, n, region.dim))
        owner = np.repeat(np.arange(len(recorded)), n)
        if region.is_network:
            return _along_streets(self.accuracy, recorded, region, owner, rng).reshape(len(recorded), n, 2)
        is_inside = region.nearly_contains(recorded)
        propose = self._in_discs(is_inside, current, rng) if self.accuracy.kind == "distance" else self._in_cells()
        places = (recorded if current is None else current)[owner]
        waiting = np.arange(len(owner))
        n_tried = 0
        while len(waiting) and n_tried < _MOST_TRIES:
            # The last few are tried many times at once.
            rows = np.tile(waiting, repeats := min(len(owner) // len(waiting), 1 + n_tried))
            tried, is_possible = propose(owner[rows], rng.random((len(rows), region.dim)))
            is_possible[is_possible] = region.contains(tried[is_possible]) == is_inside[owner[rows[is_possible]]]
            found, first = np.unique(rows[is_possible], return_index=True)
            places[found] = tried[is_possible][first]
            waiting = np.setdiff1d(waiting, found, assume_unique=True)
            n_tried += repeats
        return places.reshape(len(recorded), n, -1)

    def _in_cells(self) -> Proposal:
        corners, in_degrees = self.accuracy.reach, self.accuracy.kind == "degrees"
        centres = converted(self.recorded, self.crs, DEGREES) if in_degrees else self.recorded

        def propose(owner: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            places = centres[owner] + corners[0] + np.ptp(corners, axis=0) * uniforms
            return converted(places, DEGREES, self.crs) if in_degrees else places, np.ones(len(owner), dtype=bool)

        return propose

    def _in_discs(self, is_inside: np.ndarray, current: np.ndarray | None, rng: Any) -> Proposal:
        """A point that was moved to the nearest of some centres is also no nearer to another of them."""
        recorded, centres = self.recorded, self.centres
        radii = self.accuracy.radii(recorded)
        corners = recorded - radii[:, None], recorded + radii[:, None]
        low, high = (np.where(is_inside[:, None], np.clip(each, *self.region.bounds.T), each) for each in corners)
        if centres is not None:
            low, high = np.maximum(low, centres.boxes[centres.own, 0]), np.minimum(high, centres.boxes[centres.own, 1])
            tree = centres.tree if current is None else centres.with_unknown(current, self.region, rng)

        def propose(owner: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            places = low[owner] + (high - low)[owner] * uniforms
            is_possible = np.linalg.norm(places - recorded[owner], axis=1) <= radii[owner]
            if centres is not None:
                is_possible[is_possible] = tree.query(places[is_possible])[1] == centres.own[owner[is_possible]]
            return places, is_possible

        return propose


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


class Centres:
    """The known ones, with a box around the part of each one's cell that can matter.

    Attributes:
        places: Shape ``(centres, 2)``.
        own: The centre of each point.
        boxes: The two corners of each box.
    """

    def __init__(self, recorded: np.ndarray, reach: float) -> None:
        from scipy.spatial import KDTree, Voronoi

        self.places, own = np.unique(recorded, axis=0, return_inverse=True)
        self.own = own.ravel()
        self.tree = KDTree(self.places)
        middle = self.places.mean(axis=0)
        # Four far centres close the outer cells.
        far = 8 * (np.ptp(self.places, axis=0).max() + reach) * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
        diagram = Voronoi(np.vstack([self.places - middle, far]))
        corners = [diagram.vertices[diagram.regions[index]] for index in diagram.point_region[: len(self.places)]]
        boxes = middle + np.array([[own.min(axis=0), own.max(axis=0)] for own in corners])
        self.boxes = np.clip(boxes, self.places[:, None] - 2 * reach, self.places[:, None] + 2 * reach)

    def with_unknown(self, places: np.ndarray, region: Any, rng: np.random.Generator) -> Any:
        """A tree of the known centres and then a draw of the others, given true places. Their density is drawn too."""
        from scipy.spatial import KDTree

        radii = np.linalg.norm(places - self.places[self.own], axis=1)
        angles, shares = rng.random((2, len(radii), _PROBES))
        offsets = radii[:, None] * np.sqrt(shares) * np.exp(2j * np.pi * angles)
        probes = (places[:, None] + np.stack([offsets.real, offsets.imag], axis=2)).reshape(-1, 2)
        weights = region.contains(probes) / np.maximum(_voids_at(probes, places, radii), 1)
        void = np.pi * radii**2 @ weights.reshape(-1, _PROBES).mean(axis=1)
        density = rng.gamma(len(self.places)) / (void + 1e-300)

        boxes = np.clip(self.boxes, *region.bounds.T)
        sides = boxes[:, 1] - boxes[:, 0]
        counts = rng.poisson(np.minimum(density * sides.prod(axis=1), _MOST_UNKNOWN_FOR_EACH))
        box = np.repeat(np.arange(len(boxes)), counts)
        unknown = boxes[box, 0] + sides[box] * rng.random((len(box), 2))
        unknown = unknown[(self.tree.query(unknown)[1] == box) & region.contains(unknown)]
        return KDTree(np.vstack([self.places, unknown[_voids_at(unknown, places, radii) == 0]]))


def _voids_at(points: np.ndarray, middles: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """In how many of some discs each point lies."""
    from scipy.spatial import KDTree

    within = KDTree(points).query_ball_point(middles, radii, return_sorted=False)
    return np.bincount(np.concatenate(list(within)).astype(int), minlength=len(points))

"""Straight edges between vertices in the plane, as a window whose measure is length."""

import copy
import functools
import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ppmodels.domains._joining import joined, segments_of
from ppmodels.domains._region import Region

_DISPLAYED_PIECES = 4000


class Pieces(NamedTuple):
    """Parts of edges, each from one share of its edge's length to another."""

    edge: np.ndarray
    start: np.ndarray
    end: np.ndarray

    def divided(self, counts: np.ndarray) -> "Pieces":
        """Each in so many equal parts."""
        own, step = runs_of(counts)
        start, width = self.start[own], ((self.end - self.start) / counts)[own]
        return Pieces(self.edge[own], start + step * width, start + (step + 1) * width)


def runs_of(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With each index repeated so many times: the index, and the number of the repeat."""
    own = np.repeat(np.arange(len(counts)), counts)
    return own, np.arange(len(own)) - (np.cumsum(counts) - counts)[own]


class Network(Region):
    """A place on it is a point of the plane. Two edges are joined only where they share a vertex.

    Attributes:
        vertices: Shape ``(vertices, 2)``.
        edges: The two vertices of each, numbered from 0.
        lengths: Of each edge.
    """

    is_network = True
    crs: str | None = None
    # A point this near it is moved onto it.
    _snap = 0.0

    def __init__(self, vertices: np.ndarray, edges: np.ndarray) -> None:
        self.vertices = vertices
        self.edges = edges
        self.segments = vertices[edges].reshape(-1, 4)
        self.lengths = np.hypot(*(self.segments[:, 2:] - self.segments[:, :2]).T)
        for array in (self.vertices, self.edges, self.segments, self.lengths):
            array.flags.writeable = False
        self._key = hashlib.blake2b(vertices.tobytes() + edges.tobytes()).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Network) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        size = f"{len(self.edges):,} edges" + f" in {self._n_parts:,} separate parts" * (self._n_parts > 1)
        return f"a network of {size} and length {self.volume:g} within {self._describe_bounds()}"

    @functools.cached_property
    def _n_parts(self) -> int:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        graph = coo_array((self.lengths, self.edges.T.astype(np.int32)), (len(self.vertices),) * 2)
        return len(np.unique(connected_components(graph, directed=False)[1][self.edges]))

    @property
    def window(self) -> Self:  # type: ignore[override]
        return self

    @functools.cached_property
    def bounds(self) -> np.ndarray:
        """A straight line gets a little width."""
        ends = self.segments.reshape(-1, 2)
        box = np.column_stack([ends.min(axis=0), ends.max(axis=0)])
        return box + (np.diff(box) == 0) * np.diff(box).max() * np.array([-0.05, 0.05])

    @functools.cached_property
    def volume(self) -> float:
        return float(self.lengths.sum())

    @functools.cached_property
    def geometry(self) -> Any:
        import shapely

        return shapely.multilinestrings(self._lines)

    @functools.cached_property
    def _lines(self) -> Any:
        import shapely

        return shapely.linestrings(self.segments.reshape(-1, 2, 2))

    def snapping(self, distance: float) -> Self:
        snapping = copy.copy(self)
        snapping._snap = distance
        return snapping

    # Places.

    def points(self, edge: Any, fraction: Any) -> np.ndarray:
        """The places at some shares of the way along some edges, from each one's first vertex."""
        segments = self.segments[np.asarray(edge)]
        return segments[..., :2] + np.asarray(fraction)[..., None] * (segments[..., 2:] - segments[..., :2])

    @functools.cached_property
    def _slack(self) -> float:
        return float(1e-9 * self.sides.max() + 16 * np.spacing(np.abs(self.bounds).max()))

    @functools.cached_property
    def _grid(self) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """The inner edges of some cells, and for each cell a run of the edges that may meet it."""
        side = max(np.sqrt(np.prod(self.sides) / len(self.edges)), self.sides.max() / len(self.edges))
        cuts = [np.arange(low + side, high, side) for low, high in self.bounds]
        pieces = self.whole_edges.divided(np.ceil(self.lengths / side * 1.01).astype(int))
        ends = np.stack([self.points(pieces.edge, pieces.start), self.points(pieces.edge, pieces.end)])
        corners = ends.min(axis=0) - self._slack, ends.max(axis=0) + self._slack
        cells = [_cells(cuts, np.column_stack([x[:, 0], y[:, 1]])) for x in corners for y in corners]
        cell, edge = np.divmod(np.unique(np.array(cells) * len(self.edges) + pieces.edge), len(self.edges))
        return cuts, np.searchsorted(cell, np.arange((len(cuts[0]) + 1) * (len(cuts[1]) + 1) + 1)), edge

    def locate(self, points: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each point: the nearest edge, the share of the way along it, and the distance from it."""
        from ppmodels.domains._network_loops import nearest_in_cells

        points = np.array(points, dtype=float, order="C").reshape(-1, 2)
        cuts, firsts, listed = self._grid
        edge, share, distance = nearest_in_cells(points, _cells(cuts, points), firsts, listed, self.segments)
        is_off = distance > self._slack
        if is_off.any():
            import shapely

            nearest = shapely.STRtree(self._lines).nearest(shapely.points(points[is_off]))
            own = np.arange(len(nearest) + 1)
            found = nearest_in_cells(points[is_off], own[:-1], own, nearest.astype(np.int64), self.segments)
            edge[is_off], share[is_off], distance[is_off] = found
        return edge, share, distance

    def contains(self, points: np.ndarray) -> np.ndarray:
        return self.locate(points)[2] <= self._slack

    def nearly_contains(self, points: np.ndarray) -> np.ndarray:
        """Coordinates that were written with seven digits or so pass too."""
        return self.locate(points)[2] <= max(self._snap, self._slack, 1e-6 * self.sides.max())

    def pulled_in(self, points: np.ndarray) -> np.ndarray:
        edge, share, distance = self.locate(points)
        return np.where(distance[:, None] > self._slack, self.points(edge, share), points)

    def uniform(self, n: int, rng: np.random.Generator) -> np.ndarray:
        edge = np.searchsorted(np.cumsum(self.lengths)[:-1], self.volume * rng.random(n))
        return self.points(edge, rng.random(n))

    # Pieces.

    @property
    def whole_edges(self) -> Pieces:
        return Pieces(np.arange(len(self.edges)), np.zeros(len(self.edges)), np.ones(len(self.edges)))

    def cut(self, pieces: Pieces, breaks: Sequence[Any]) -> Pieces:
        """Wherever they cross some values of x, or some of y."""
        for axis, values in enumerate(breaks):
            values = np.sort(values)
            ends = [self.points(pieces.edge, share)[:, axis] for share in pieces[1:]]
            first = np.searchsorted(values, np.minimum(*ends), "right")
            counts = np.maximum(np.searchsorted(values, np.maximum(*ends)) - first, 0)
            own, step = runs_of(counts)
            shares = (values[first[own] + step] - ends[0][own]) / (ends[1] - ends[0])[own]
            rows = np.append(np.arange(len(counts)), own)
            starts = np.append(pieces.start, pieces.start[own] + shares * (pieces.end - pieces.start)[own])
            order = np.lexsort((starts, rows))
            rows, starts = rows[order], starts[order]
            is_last = np.diff(rows, append=-1) != 0
            pieces = Pieces(pieces.edge[rows], starts, np.where(is_last, pieces.end[rows], np.roll(starts, -1)))
        return pieces

    def sizes(self, pieces: Pieces) -> np.ndarray:
        return self.lengths[pieces.edge] * (pieces.end - pieces.start)

    def middles(self, pieces: Pieces) -> np.ndarray:
        return self.points(pieces.edge, (pieces.start + pieces.end) / 2)

    @functools.cached_property
    def displayed(self) -> Pieces:
        return self.whole_edges.divided(np.ceil(self.lengths / self.volume * _DISPLAYED_PIECES).astype(int))

    def display_pixels(self) -> np.ndarray:
        return self.middles(self.displayed)

    def clip(self, edges: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        pieces = self.cut(self.whole_edges, edges)
        middles = self.middles(pieces)
        box = np.array([each[[0, -1]] for each in edges])
        is_kept = ((middles >= box[:, 0]) & (middles <= box[:, 1])).all(axis=1) & (self.sizes(pieces) > self._slack)
        cells = _cells([each[1:-1] for each in edges], middles[is_kept])
        shape = [len(each) - 1 for each in edges]
        volumes = np.bincount(cells, self.sizes(pieces)[is_kept], int(np.prod(shape))).reshape(shape)
        cut, rows = np.unique(cells, return_index=True)
        return volumes, cut, middles[is_kept][rows]

    def within(self, other: Region) -> "Network | None":
        """The part in a window of the plane, or the edges that lie along another network."""
        import shapely

        if isinstance(other, Network):
            ends = self.segments.reshape(-1, 2, 2)
            is_kept = other.contains(ends.reshape(-1, 2)).reshape(-1, 2).all(axis=1) & other.contains(ends.mean(axis=1))
            ends = ends[is_kept]
        else:
            is_whole = shapely.covers(other.geometry, self._lines)
            is_cut = ~is_whole & shapely.intersects(other.geometry, self._lines)
            parts = shapely.get_parts(shapely.intersection(self._lines[is_cut], other.geometry))
            ends = np.concatenate(
                [self.segments[is_whole].reshape(-1, 2, 2), segments_of(parts[shapely.length(parts) > self._slack])]
            )
        if not len(ends):
            return None
        part = object.__new__(type(self))
        Network.__init__(part, *joined(ends))
        part.crs = self.crs
        return part

    def boundary_distance(self, points: np.ndarray) -> np.ndarray:
        raise ValueError("This needs a window with an area, and the pattern lies on a network.")


def _cells(cuts: Sequence[np.ndarray], points: np.ndarray) -> np.ndarray:
    x, y = (np.searchsorted(own, column, "right") for own, column in zip(cuts, points.T, strict=True))
    return x * (len(cuts[1]) + 1) + y

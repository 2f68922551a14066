"""Edge-corrected sums over ordered pairs of points, by lag. Every second-order summary is a ratio of these."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels._core.threads import cores
from ppmodels.domains._network import Network
from ppmodels.domains._region import Box, Region

CORRECTIONS = ("none", "border", "isotropic", "translation")
# The work is cut the same way on every machine, so that sums are added in the same order.
_PARTS = 32
_PAIRS_WORTH_THREADS = 1e6
# Beyond this many pairs times edges, a polygon's overlaps are interpolated from a table, to about 1e-5.
_MOST_EXACT_OVERLAPS = 1e7
_NO_FACTORS = np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0, dtype=np.int64)


def in_parts(work: Callable[[int, int], Any], n: int, pairs: float) -> list[Any]:
    if pairs < _PAIRS_WORTH_THREADS:
        return [work(0, n)]
    cuts = (np.arange(_PARTS + 1) * n // _PARTS).tolist()
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(work, cuts[:-1], cuts[1:]))


class PairCounter:
    """All that depends on the window and the lags alone, and so serves every simulation of an envelope."""

    def __init__(self, region: Region, r: np.ndarray, correction: str, half_width: float) -> None:
        check_choice("correction", correction, CORRECTIONS)
        self.region, self.correction, self.half_width = region, correction, half_width
        self.r, self.back = np.unique(r, return_inverse=True)
        self.reach = max(float(self.r[-1]) + half_width, 1e-12 * float(region.sides.min()))
        size = max(2048, 4 * len(self.r))
        table = np.searchsorted(self.r, np.arange(size + 1) * (self.reach / size * (1 - 1e-12))).astype(np.int32)
        self.lags = np.append(self.r, 1e300), table, size / self.reach, half_width
        self.share = float(np.prod(np.minimum(2 * self.reach / region.sides, 1)))
        steps = np.diff(self.r)
        self.is_even = len(steps) > 0 and np.ptp(steps) * len(steps) < 1e-8 * steps[0]
        self.supported = r < self._longest_lag()

    def sums(self, points: np.ndarray, left: Any = None, right: Any = None) -> np.ndarray:
        """For each row of the factors, the sum of ``left[i] * right[j] * edge weight`` over ordered pairs.

        With no half width, pairs count up to each lag; else by the Epanechnikov kernel about it. Under the border
        correction ``i`` counts only at lags whose reach stays inside the window. Shape ``(rows, lags)``.
        """
        from ppmodels.domains._geometry_loops import cell_list
        from ppmodels.summaries import _pair_loops as loops

        n, pairs = len(points), len(points) ** 2 * self.share / 2
        cells, factors = cell_list(np.array(points, order="C"), self.region.bounds, self.reach), _NO_FACTORS
        if left is not None or self.half_width or self.correction == "border":
            rows = (np.ones((1, n)) if each is None else np.atleast_2d(each) for each in (left, right))
            one, other = (np.ascontiguousarray(each[:, cells[1]], dtype=float) for each in rows)
            factors = one, other, self._limits(points)[cells[1]]
        window = self._window(loops, cells[0], pairs)
        add = functools.partial(loops.add_pairs, factors=factors)
        is_simple = window[0] in (loops.PLAIN, loops.BOX_SHIFT, loops.NEAR_CORNER) and self.region.dim == 2
        if is_simple and self.is_even and factors is _NO_FACTORS:
            from ppmodels.summaries._rectangle_loops import add_rectangle_pairs

            add = add_rectangle_pairs
        parts = in_parts(lambda begin, end: add(begin, end, cells, window, self.lags), n, pairs)
        total = functools.reduce(np.add, parts)[:, : len(self.r)]
        return (total * (0.75 / self.half_width**3) if self.half_width else total.cumsum(axis=1))[:, self.back]

    def circle_shares(self, points: np.ndarray) -> np.ndarray:
        """For each lag, the sum over points of the share of the circle about the point that is in the window."""
        from ppmodels.summaries._edge_weights import circle_shares, nearby_edges

        columns = np.array(points.T, order="C")
        return circle_shares(self.r, *nearby_edges(columns, self.region.edges, self.reach))[self.back]

    def inner_totals(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each lag, the total weight of the points that the border correction keeps."""
        dropped_at = np.bincount(self._limits(points), weights, len(self.r) + 1)
        return np.cumsum(dropped_at[::-1])[-2::-1][self.back]

    def _limits(self, points: np.ndarray) -> np.ndarray:
        if self.correction != "border":
            return np.full(len(points), len(self.r))
        return np.searchsorted(self.r + self.half_width, self.region.boundary_distance(points), side="left")

    def _longest_lag(self) -> float:
        """Beyond it, some pairs could not have been seen at all, and no weight makes up for them."""
        if self.correction == "translation":
            return float(self.region.sides.min())
        if self.correction != "isotropic":
            return np.inf
        if isinstance(self.region, Box):
            return float(np.linalg.norm(self.region.sides) / 2) * (1 + 1e-12)
        import shapely

        return float(shapely.minimum_bounding_radius(self.region.geometry))

    def _window(self, loops: Any, points: np.ndarray, pairs: float) -> tuple[Any, ...]:
        region, isotropic = self.region, self.correction == "isotropic"
        near, strips, table = (
            (np.zeros(0), np.zeros(0, dtype=np.int64), np.zeros((0, 3))),
            np.zeros((0, 6)),
            np.zeros((0, 0)),
        )
        if self.correction in ("none", "border"):
            kind = loops.PLAIN
        elif isinstance(region, Box):
            short = region.dim == 2 and 2 * self.reach <= region.sides.min()
            kind = loops.BOX_SHIFT if not isotropic else loops.NEAR_CORNER if short else loops.BOX_SPHERE
        elif isotropic:
            from ppmodels.summaries._edge_weights import nearby_edges

            kind, near = loops.POLYGON_CIRCLE, nearby_edges(points, region.edges, self.reach)
        elif pairs * len(self._strips) <= _MOST_EXACT_OVERLAPS:
            kind, strips = loops.POLYGON_SHIFT, self._strips
        else:
            kind, table = loops.TABULATED_SHIFT, self._table
        return kind, region.bounds, self.reach, region.volume, *near, strips, table

    @functools.cached_property
    def _strips(self) -> np.ndarray:
        edges = self.region.edges - np.tile(self.region.bounds[:, 0], 2)
        edges = edges[np.abs(edges[:, 0] - edges[:, 2]) > 1e-12 * self.region.sides[0]]
        signs = np.sign(edges[:, 0] - edges[:, 2])
        edges = np.where(signs[:, None] > 0, np.roll(edges, 2, axis=1), edges)
        x0, y0, x1, y1, signs = np.column_stack([edges, signs])[np.argsort(edges[:, 0])].T
        return np.column_stack([x0, x1, y0, (y1 - y0) / (x1 - x0), signs, np.maximum.accumulate(x1)])

    @functools.cached_property
    def _table(self) -> np.ndarray:
        from ppmodels.summaries._edge_weights import overlap_table

        return overlap_table(self._strips, self.reach)


def pair_counter(region: Region, r: np.ndarray, correction: str, half_width: float = 0.0) -> Any:
    return _cached_counter(region, r.tobytes(), correction, half_width)


@functools.lru_cache(maxsize=16)
def _cached_counter(region: Region, r: bytes, correction: str, half_width: float) -> Any:
    kind: Any = NetworkCounter if region.is_network else PairCounter
    return kind(region, np.frombuffer(r), correction, half_width)


class NetworkCounter:
    """Ang's correction is one over the number of places that are as far from a pair's first point as its second is."""

    def __init__(self, network: Network, r: np.ndarray, correction: str, half_width: float) -> None:
        check_choice("correction on a network", correction, ("ang", "none"))
        self.network = network
        self.is_weighted = correction == "ang"
        self.half_width = half_width
        self.r, self.back = np.unique(r, return_inverse=True)
        self.supported = r <= _radius(network) if self.is_weighted else np.ones(len(r), dtype=bool)

    def sums(self, points: np.ndarray, left: Any = None, right: Any = None) -> np.ndarray:
        from ppmodels.summaries._network_loops import add_pairs

        network = self.network
        edge, share, _ = network.locate(points)
        order = np.argsort(edge, kind="stable")
        places = (
            edge[order],
            (share * network.lengths[edge])[order],
            np.searchsorted(edge[order], np.arange(len(network.edges) + 1)),
        )
        rows = (np.ones((1, len(points))) if each is None else np.atleast_2d(each) for each in (left, right))
        factors = tuple(np.ascontiguousarray(each[:, order], dtype=float) for each in rows)
        arguments = _graph(network), places, (self.r, float(self.half_width)), factors, self.is_weighted, network._slack
        share_in_reach = np.prod(np.minimum(2 * self.r[-1] / network.sides, 1))
        work = 10 * len(points) * (len(points) + len(network.edges)) * share_in_reach
        total = np.sum(in_parts(lambda begin, end: add_pairs(begin, end, *arguments), len(points), work), axis=0)
        return (total * (0.75 / self.half_width**3) if self.half_width else total.cumsum(axis=1))[:, self.back]


@functools.lru_cache(maxsize=4)
def _graph(network: Network) -> tuple[np.ndarray, ...]:
    """Each vertex's run of neighbours and of edges to them; and each edge's ends and length."""
    order = np.argsort(network.edges.ravel(), kind="stable")
    firsts = np.searchsorted(network.edges.ravel()[order], np.arange(len(network.vertices) + 1))
    return firsts, network.edges[:, ::-1].ravel()[order], order // 2, network.edges, network.lengths


@functools.lru_cache(maxsize=4)
def _radius(network: Network) -> float:
    """Beyond it, some places have nothing at that distance, and no weight makes up for that.

    It is taken as half the longest path that two sweeps find in the largest part, which is never too much.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components, dijkstra

    graph = coo_array((network.lengths, network.edges.T.astype(np.int32)), (len(network.vertices),) * 2).tocsr()
    parts = connected_components(graph, directed=False)[1]
    vertex = int(np.argmax(parts == np.bincount(parts[network.edges[:, 0]], network.lengths).argmax()))
    for _ in range(2):
        distances = np.nan_to_num(dijkstra(graph, False, vertex), posinf=0)
        vertex = int(distances.argmax())
    return float(distances.max() / 2) * (1 + 1e-12)

"""``PairCounter`` for a network, by the shortest path."""

import functools
from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels.domains._network import Network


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
        from ppmodels.summaries._pairs import in_parts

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

"""From loose segments to the vertices and the edges of a network."""

from typing import Any

import numpy as np


def segments_of(lines: Any) -> np.ndarray:
    """Of some shapely line strings: ``(segments, 2, 2)``."""
    import shapely

    points, line = shapely.get_coordinates(lines, return_index=True)
    return np.stack([points[:-1], points[1:]], axis=1)[line[:-1] == line[1:]]


def joined(ends: np.ndarray, tolerance: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and the edges of some segments. Ends that near each other are one vertex; a repeat counts once."""
    vertices, index = np.unique(ends.reshape(-1, 2), axis=0, return_inverse=True)
    if tolerance:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components
        from scipy.spatial import KDTree

        pairs = KDTree(vertices).query_pairs(tolerance, output_type="ndarray")
        groups = connected_components(coo_array((np.ones(len(pairs)), pairs.T), (len(vertices),) * 2), directed=False)[
            1
        ]
        vertices = vertices[np.unique(groups, return_index=True)[1]]
        index = groups[index]
    edges = index.reshape(-1, 2).astype(np.int64)
    edges = edges[edges[:, 0] != edges[:, 1]]
    return vertices, edges[np.sort(np.unique(np.sort(edges, axis=1), axis=0, return_index=True)[1])]


def cut_at_corners(
    vertices: np.ndarray, edges: np.ndarray, tolerance: float, where_shared: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """With each edge led through the vertices that lie on it, or only where another edge then runs along it."""
    import shapely

    ends = vertices[edges]
    reach = max(tolerance, 1e-9 * np.ptp(vertices, axis=0).max(), 16 * np.spacing(np.abs(vertices).max()))
    vertex, edge = shapely.STRtree(shapely.linestrings(ends)).query(shapely.points(vertices), "dwithin", reach)
    along = ends[edge, 1] - ends[edge, 0]
    share = np.sum((vertices[vertex] - ends[edge, 0]) * along, axis=1) / np.sum(along**2, axis=1)
    is_cut = (edges[edge] != vertex[:, None]).all(axis=1) & (share > 0) & (share < 1)

    def pieces(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        owners = np.append(np.repeat(np.arange(len(edges)), 2), edge[chosen])
        order = np.lexsort((np.append(np.tile([0, 1], len(edges)), share[chosen]), owners))
        path, owners = np.append(edges, vertex[chosen])[order], owners[order]
        is_piece = owners[:-1] == owners[1:]
        return np.column_stack([path[:-1], path[1:]])[is_piece], owners[:-1][is_piece]

    if where_shared:
        cut, owners = pieces(is_cut)
        _, index, repeats = np.unique(np.sort(cut, axis=1), axis=0, return_inverse=True, return_counts=True)
        is_shared = repeats[index.ravel()] > 1
        is_cut &= np.isin(edge * len(vertices) + vertex, owners[is_shared, None] * len(vertices) + cut[is_shared])
    return joined(vertices[pieces(is_cut)[0]]) if is_cut.any() else (vertices, edges)

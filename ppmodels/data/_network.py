"""Streets, rivers and dendrites."""

import os
from pathlib import Path
from typing import Any, Self

import numpy as np

from ppmodels._core.errors import check_positive, warn
from ppmodels._core.plotting import spatial_axes
from ppmodels.data.core._clock import to_floats
from ppmodels.data.core._crs import (
    DEGREES,
    check_crs,
    converted,
    equal_area_plane,
    unfit_for_lengths,
)
from ppmodels.data.io._vectors import geojson_shapes, is_vector_file, read_layer
from ppmodels.domains._joining import cut_at_corners, joined, segments_of
from ppmodels.domains._network import Network
from ppmodels.domains._region import as_region


class LinearNetwork(Network):
    """Straight edges between vertices, as the window of a ``Pattern``. Rates on it are per unit of length.

    Distances are along the shortest path. Two edges are joined only where they share a vertex, so one may bridge
    another. ``points(edge, fraction)`` gives places on it, and ``locate(points)`` is the inverse.

    Args:
        vertices: Shape ``(vertices, 2)``, in planar coordinates.
        edges: Shape ``(edges, 2)``: the two vertices of each, numbered from 0.
        crs: The coordinate system of the vertices.

    Example:
        >>> corner = pp.LinearNetwork([[0, 0], [3, 0], [3, 4]], [[0, 1], [1, 2]])
        >>> corner.length, corner.distances([[0, 0]], [[3, 2]])
        (7.0, array([[5.]]))
    """

    def __init__(self, vertices: Any, edges: Any, *, crs: Any = None) -> None:
        vertices = np.array(to_floats(vertices, "vertices"), order="C")
        ends = to_floats(edges, "edges")
        if vertices.ndim != 2 or vertices.shape[1] != 2 or not np.isfinite(vertices).all():
            raise ValueError(f"vertices must be finite, with shape (n, 2); got {vertices.shape}.")
        if ends.ndim != 2 or ends.shape[1] != 2 or not len(ends):
            raise ValueError(f"edges must have shape (n, 2), with one row or more; got {ends.shape}.")
        is_known = np.isin(ends, np.arange(len(vertices))).all(axis=1)
        if not is_known.all():
            raise ValueError(
                f"Edge {np.argmin(is_known)} joins {ends[np.argmin(is_known)].tolist()}, but the vertices are numbered "
                f"from 0 to {len(vertices) - 1}."
            )
        super().__init__(vertices, np.array(ends, dtype=np.int64, order="C"))
        if not self.lengths.all():
            raise ValueError(f"Edge {np.argmin(self.lengths)} has no length. Merge its two vertices.")
        if len(joined(self.segments.reshape(-1, 2, 2))[1]) < len(ends):
            raise ValueError("Some edges are given twice, as a two-way street may be. Use LinearNetwork.from_lines.")
        self.crs = check_crs(crs)

    @classmethod
    def from_lines(
        cls,
        lines: Any,
        *,
        join_crossings: bool | None = None,
        tolerance: float = 0.0,
        project: bool | None = None,
        crs: Any = None,
        layer: str | None = None,
    ) -> Self:
        """From shapely lines, a GeoPandas object, or a file that ``read_window`` could open. Overlaps count once.

        Args:
            lines: They are joined wherever they share a corner or an end.
            join_crossings: Whether lines that cross or touch elsewhere are joined there too, or are bridges. If there
                are any such places, you must say which.
            tolerance: Corners this near each other are one vertex, and a corner this near a line touches it.
            project: True takes longitude and latitude to kilometres. That is done with a warning by default.
            crs, layer: The coordinate system if the lines do not know it, and which layer of a file to read.

        Example:
            >>> import shapely
            >>> cross = shapely.MultiLineString([[(0, 1), (2, 1)], [(1, 0), (1, 2)]])
            >>> len(pp.LinearNetwork.from_lines(cross, join_crossings=True).edges)
            4
        """
        import shapely

        shapes, own_crs = _read_lines(lines, layer)
        crs = check_crs(crs) or own_crs
        ends = segments_of(shapes)
        vertices, edges = joined(ends, tolerance and check_positive("tolerance", tolerance))
        vertices, edges = cut_at_corners(vertices, edges, tolerance, where_shared=True)
        if join_crossings is not False:
            met = cut_at_corners(vertices, edges, tolerance)
            noded = segments_of(shapely.get_parts(shapely.node(shapely.multilinestrings(met[0][met[1]]))))
            if join_crossings:
                vertices, edges = joined(noded, tolerance)
            elif len(noded) > len(edges):
                raise ValueError(
                    "Some lines cross or touch where they share no corner. Give join_crossings=True to join them "
                    "there, or False if they are bridges."
                )
        network = cls(vertices, edges, crs=crs)
        return network._on_plane(project)

    def _on_plane(self, project: bool | None) -> Self:
        box = as_region(self.bounds)
        stretched = unfit_for_lengths(box, self.crs)
        if project is False or not (stretched or (project and self.crs is None)):
            return self
        if project is None:
            warn(f"{stretched}, so the network is projected to kilometres. Give project=True to say so.")
        source = self.crs or "EPSG:4326"
        target = equal_area_plane(box, source)
        return type(self)(converted(self.vertices, source, target), self.edges, crs=target)

    @property
    def length(self) -> float:
        """Of all the edges."""
        return self.volume

    def distances(self, points: Any, others: Any) -> np.ndarray:
        """Along the shortest path from each of some places on it to each of some others; infinite if there is none."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import dijkstra

        if not all(self.nearly_contains(np.asarray(each, dtype=float)).all() for each in (points, others)):
            raise ValueError("Some of these places are not on the network. See locate.")
        (edge, share, _), (other_edge, other_share, _) = self.locate(points), self.locate(others)
        graph = coo_array((self.lengths, self.edges.T.astype(np.int32)), (len(self.vertices),) * 2).tocsr()
        other_legs = self.lengths[other_edge, None] * np.column_stack([other_share, 1 - other_share])
        found = np.empty((len(edge), len(other_edge)))
        for k, (own, along) in enumerate(zip(edge, share, strict=True)):
            legs = self.lengths[own] * np.array([[along], [1 - along]])
            reached = (dijkstra(graph, False, self.edges[own]) + legs).min(axis=0)
            direct = np.where(other_edge == own, self.lengths[own] * np.abs(other_share - along), np.inf)
            found[k] = np.minimum((reached[self.edges[other_edge]] + other_legs).min(axis=1), direct)
        return found

    def plot(self, ax: Any = None) -> Any:
        """Its edges. Returns the axes."""
        return spatial_axes(ax, self)


def _read_lines(lines: Any, layer: str | None) -> tuple[Any, str | None]:
    import shapely

    crs = check_crs(getattr(lines, "crs", None))
    if isinstance(lines, str | os.PathLike):
        path = Path(lines)
        if is_vector_file(path):
            lines, _, crs = read_layer(path, layer, "LineString", "layer=name")
        else:
            lines, crs = geojson_shapes(path, path.name, True)
            crs = crs or DEGREES
    shapes = np.atleast_1d(np.array(getattr(lines, "geometry", lines), dtype=object))
    is_line = [getattr(each, "geom_type", None) in ("LineString", "MultiLineString", "LinearRing") for each in shapes]
    if not len(shapes) or not all(is_line):
        found = f"row {np.argmin(is_line)} is {shapes[np.argmin(is_line)]!r:.60}" if len(shapes) else "there are none"
        raise ValueError(f"lines must all be line strings, but {found}. Remove whatever is not.")
    points, rows = shapely.get_coordinates(shapes, return_index=True)
    is_finite = np.isfinite(points).all(axis=1)
    if not is_finite.all():
        raise ValueError(f"Row {rows[np.argmin(is_finite)]} of the lines has a coordinate that is not finite.")
    return shapely.get_parts(shapes), crs

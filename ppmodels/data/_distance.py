"""The distance to the nearest of some features, as a covariate."""

import functools
from typing import Any, Self

import numpy as np

from ppmodels._core.immutable import Immutable
from ppmodels.data._pattern import Pattern, check_locations
from ppmodels.data.core._clock import to_floats
from ppmodels.data.core._crs import check_crs, converted, crs_name, differ, is_geographic


class Distance(Immutable):
    """A covariate in the plane: the distance to the nearest of some points, lines or polygons. It is 0 inside those.

    Args:
        features: Shapely geometries, a GeoPandas object, a ``Pattern``, or points of shape ``(n, 2)``.
        crs: Their coordinate system; by default their own, if they have one. A model brings them to its pattern's,
            and measures there.

    Example:
        >>> pp.terms.Distance([[0, 0], [10, 0]])([3.0], [4.0])
        array([5.])
    """

    geometry: Any
    crs: str | None

    def __init__(self, features: Any, *, crs: Any = None) -> None:
        import shapely

        own_crs = getattr(features, "crs", None)
        shapes = getattr(features, "geometry", features)
        if isinstance(features, Pattern):
            shapes = shapely.points(check_locations(features.points, 2, "features"))
        elif not shapely.is_geometry(np.asarray(shapes, dtype=object)).any():
            shapes = shapely.points(check_locations(np.atleast_2d(shapes), 2, "features"))
        shapes = np.ravel(np.asarray(shapes, dtype=object))
        if not len(shapes) or not shapely.is_geometry(shapes).all() or shapely.is_empty(shapes).any():
            raise ValueError("Distance needs one or more features, and none may be missing or empty.")
        geometry = shapely.GeometryCollection(list(shapely.get_parts(shapes)))
        self._set(geometry=geometry, crs=check_crs(own_crs if crs is None else crs))

    def __repr__(self) -> str:
        plane = "" if self.crs is None else f", in {crs_name(self.crs)}"
        return f"Distance({len(self.geometry.geoms)} features{plane})"

    def __call__(self, x: Any, y: Any) -> np.ndarray:
        """At some places, in its own coordinates."""
        import shapely

        x, y = np.broadcast_arrays(to_floats(x, "x"), to_floats(y, "y"))
        places = shapely.points(x.ravel(), y.ravel())
        return _tree(self).query_nearest(places, return_distance=True, all_matches=False)[1].reshape(x.shape)

    def _on_plane(self, crs: str | None) -> Self:
        if is_geographic(self.crs) and crs is None:
            raise ValueError(
                f"{self!r} is in degrees, and the pattern has no coordinate system to bring it to. Give the pattern "
                "crs=, or read it with project=True."
            )
        return _moved(self, crs) if differ(self.crs, crs) else self


@functools.lru_cache(maxsize=8)
def _tree(distance: Distance) -> Any:
    import shapely

    return shapely.STRtree(shapely.get_parts(distance.geometry))


@functools.lru_cache(maxsize=8)
def _moved(distance: Any, crs: str) -> Any:
    """Long edges get more corners, as they become curves."""
    import shapely

    side = np.ptp(np.reshape(distance.geometry.bounds, (2, 2)), axis=0).max()
    geometry = distance.geometry.segmentize(side / 64) if side else distance.geometry
    moved = shapely.transform(geometry, lambda points: converted(points, distance.crs, crs))
    return distance._replace(geometry=moved, crs=crs)

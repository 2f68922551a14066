"""Windows from GeoJSON, shapefiles, GeoPackages and GeoPandas, with their coordinate systems."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ppmodels._core.errors import check_positive
from ppmodels.data.core._crs import check_crs
from ppmodels.data.io._vectors import geojson_shapes, is_vector_file, read_layer
from ppmodels.domains._region import as_region


def read_window(source: Any, *, layer: str | None = None) -> Any:
    """All the polygons of a file, a GeoJSON dict or a GeoPandas object, as one shapely window in the same coordinates.

    A file is GeoJSON, a shapefile (zipped or not) or a GeoPackage, in which ``layer`` picks one of several. The window
    keeps the EPSG code of its coordinate system, if it has one, and a pattern takes it from there.

    Example:
        >>> pp.read_window({"type": "Polygon", "coordinates": [[[0, 0], [2, 0], [0, 1], [0, 0]]]}).area
        1.0
    """
    import shapely

    window, crs = _read(source, layer)
    return shapely.set_srid(window, int(crs[5:])) if crs and crs.startswith("EPSG:") else window


def window_and_crs(window: Any) -> tuple[Any, str | None]:
    """A path, a dict or a GeoPandas object becomes a shapely polygon."""
    if isinstance(window, str | os.PathLike | Mapping) or hasattr(window, "total_bounds"):
        return _read(window, None)
    if not hasattr(window, "geom_type"):
        return window, window.crs if getattr(window, "is_network", False) else None
    import shapely

    code = int(shapely.get_srid(window))
    return window, check_crs(code) if code > 0 else None


def _read(source: Any, layer: str | None) -> tuple[Any, str | None]:
    import shapely

    is_path = isinstance(source, str | os.PathLike)
    name = Path(source).name if is_path else "The window"
    shapes: Any
    if is_path and is_vector_file(Path(source)):
        shapes, _, crs = read_layer(Path(source), layer, "Polygon", "pp.read_window(path, layer=name)")
    else:
        shapes, crs = geojson_shapes(source, name, is_path)
    if not len(shapes):
        raise ValueError(f"{name} holds no polygon.")
    if any(each is None for each in shapes):
        raise ValueError(f"{name} has a feature with no geometry. Remove it.")
    return as_region(shapely.union_all([as_region(each).window for each in shapes])).window, crs


def snapping(window: Any, snap: float | None) -> Any:
    """A network that takes in points within some distance of it; or a dict of those, by record."""
    if snap is None:
        return window
    if isinstance(window, Mapping) and "type" not in window:
        return {name: snapping(own, snap) for name, own in window.items()}
    if not getattr(window, "is_network", False):
        raise ValueError("snap is for points near a pp.LinearNetwork.")
    return window.snapping(check_positive("snap", snap))

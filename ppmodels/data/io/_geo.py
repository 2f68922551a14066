"""Windows from GeoJSON, and longitude and latitude on a plane."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ppmodels.domains._region import as_region

LONGITUDES, LATITUDES = ("lon", "long", "lng", "longitude"), ("lat", "latitude")
IN_DEGREES = (
    "{} in degrees, where lengths and areas are distorted. Give project=True to work in kilometres, or project=False "
    "to treat degrees as planar."
)


def read_window(source: Any) -> Any:
    """All the polygons of a GeoJSON file, dict or GeoPandas object, as one shapely window in the same coordinates.

    Example:
        >>> pp.read_window({"type": "Polygon", "coordinates": [[[0, 0], [2, 0], [0, 1], [0, 0]]]}).area
        1.0
    """
    import shapely

    name = Path(source).name if isinstance(source, str | os.PathLike) else "The window"
    try:
        found = json.loads(Path(source).read_bytes()) if isinstance(source, str | os.PathLike) else source
        shapes = [shapely.geometry.shape(each) for each in _geometries(getattr(found, "__geo_interface__", found))]
    except (AttributeError, KeyError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
        raise ValueError(f"{name} is not GeoJSON ({type(error).__name__}: {error}).") from None
    if not shapes:
        raise ValueError(f"{name} holds no polygon.")
    return as_region(shapely.union_all([as_region(each).window for each in shapes])).window


def _geometries(item: Mapping[str, Any]) -> list[Any]:
    inner = {"FeatureCollection": "features", "GeometryCollection": "geometries"}.get(item["type"])
    if inner:
        return [geometry for each in item[inner] for geometry in _geometries(each)]
    return _geometries(item["geometry"]) if item["type"] == "Feature" else [item]


def as_window(window: Any) -> Any:
    """A path, a dict or a GeoPandas object becomes a shapely polygon."""
    is_geojson = isinstance(window, str | os.PathLike | Mapping) or hasattr(window, "total_bounds")
    return read_window(window) if is_geojson else window


def transformed(points: np.ndarray, crs: str, inverse: bool = False) -> np.ndarray:
    """From longitude and latitude to a projection's plane, or back."""
    import pyproj

    return np.column_stack(pyproj.Proj(crs)(points[:, 0], points[:, 1], inverse=inverse))


def projected(points: np.ndarray, region: Any) -> tuple[np.ndarray, Any, str]:
    """Points and window in kilometres, by Lambert's equal-area projection about the window's centre; and its name."""
    import shapely

    if (
        region.dim != 2
        or np.abs(region.bounds[1]).max() > 90
        or np.abs(region.bounds[0]).max() > 360
        or region.sides[0] > 180
    ):
        raise ValueError(
            f"To be projected, the window must be longitude by latitude in degrees, at most 180 wide; got {region!r}."
        )
    longitude, latitude = region.bounds.mean(axis=1)
    crs = f"+proj=laea +lon_0={longitude:.10g} +lat_0={latitude:.10g} +ellps=WGS84 +units=km"
    window = shapely.transform(region.geometry.segmentize(region.sides.max() / 32), lambda each: transformed(each, crs))
    # Every edge costs time in edge corrections, so those that add nothing go.
    window, points = window.simplify(2e-5 * np.sqrt(window.area)), transformed(points, crs)
    # Chords stand for curved edges, and may cut off a point that was on one.
    outside = shapely.distance(window, shapely.points(points)).max(initial=0)
    return points, window.buffer(1.01 * outside + 1e-9, join_style="mitre") if outside else window, crs

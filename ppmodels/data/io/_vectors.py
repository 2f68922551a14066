"""Shapefiles, GeoPackages and GeoJSON: their shapes, and their points as tables."""

import json
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppmodels._core.errors import check_choice
from ppmodels.data.core._crs import DEGREES, check_crs
from ppmodels.data.io._extras import needed, reading
from ppmodels.data.io._table import Table

GEOMETRY = ("geometry x", "geometry y")
_MARKS = (b"\x00\x00\x27\x0a", b"SQLite format 3\x00")


def _zipped_shapefiles(path: Path) -> list[str]:
    with reading(path.name, "zip file"), zipfile.ZipFile(path) as archive:
        return [
            name for name in archive.namelist() if name.lower().endswith((".shp", ".gpkg")) and "__MACOSX" not in name
        ]


def is_vector_file(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(16)
    return head.startswith(_MARKS) or (
        head.startswith(b"PK") and zipfile.is_zipfile(path) and bool(_zipped_shapefiles(path))
    )


def read_layer(path: Path, layer: Any, kind: str, option: str) -> tuple[np.ndarray, pd.DataFrame, str | None]:
    """The shapes, their columns and their coordinate system. By default, of the only layer with shapes of a kind."""
    import shapely

    pyogrio = needed("pyogrio", "gis", f"{path.name} is a shapefile or a GeoPackage")
    places = [str(path.resolve())]
    if zipfile.is_zipfile(path):
        places = [f"/vsizip/{{{path.resolve()}}}/{name}" for name in _zipped_shapefiles(path)]
    with reading(path.name, "shapefile or GeoPackage"):
        layers = {name: (place, own) for place in places for name, own in pyogrio.list_layers(place) if own}
    if layer is None:
        fitting = [name for name, (_, own) in layers.items() if kind in own] or list(layers)
        if len(fitting) != 1:
            raise ValueError(f"{path.name} has the layers {fitting}. Name one with {option}.")
        [layer] = fitting
    check_choice(f"layer of {path.name}", layer, layers)
    with reading(path.name, "shapefile or GeoPackage"):
        about, _, shapes, columns = pyogrio.raw.read(layers[layer][0], layer=layer, datetime_as_string=True)
        frame = pd.DataFrame(dict(zip(about["fields"], columns, strict=True)), index=range(len(shapes)))
        return shapely.from_wkb(shapes), frame, check_crs(about["crs"])


def table_of_points(shapes: Any, frame: Any, crs: str | None, source: str, decimal: str | None = None) -> Table:
    import shapely

    shapes = np.array(shapes, dtype=object)
    is_single = (shapely.get_type_id(shapes) == shapely.GeometryType.MULTIPOINT) & (
        shapely.get_num_geometries(shapes) == 1
    )
    shapes[is_single] = shapely.get_geometry(shapes[is_single], 0)
    bad = np.flatnonzero((shapely.get_type_id(shapes) != shapely.GeometryType.POINT) | shapely.is_empty(shapes))
    if len(bad):
        raise ValueError(f"{source}, row {frame.index[bad[0]]}: the geometry is {shapes[bad[0]]}, not a point.")
    coordinates = dict(zip(GEOMETRY, shapely.get_coordinates(shapes).T, strict=True))
    return replace(Table.of_frame(pd.DataFrame(frame).assign(**coordinates), source, decimal), crs=crs)


def vector_table(path: Path, layer: Any, decimal: str | None) -> Table:
    return table_of_points(*read_layer(path, layer, "Point", "sheet="), path.name, decimal)


def geojson_crs(found: Mapping[str, Any]) -> str | None:
    """The one that it names. The standard says degrees where there is none, but planar files are common."""
    name = ((found.get("crs") or {}).get("properties") or {}).get("name")
    return DEGREES if str(name).endswith("CRS84") else check_crs(name)


def geojson_shapes(source: Any, name: str, is_path: bool) -> tuple[list[Any], str | None]:
    import shapely

    try:
        found = json.loads(Path(source).read_bytes()) if is_path else getattr(source, "__geo_interface__", source)
        shapes = [shapely.geometry.shape(each) for each in _geometries(found)]
    except (AttributeError, KeyError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
        raise ValueError(
            f"{name} is not GeoJSON ({type(error).__name__}: {error}). For a table of corners, give "
            "shapely.Polygon(corners)."
        ) from None
    return shapes, check_crs(getattr(source, "crs", None)) or geojson_crs(found)


def _geometries(item: Mapping[str, Any]) -> list[Any]:
    inner = {"FeatureCollection": "features", "GeometryCollection": "geometries"}.get(item["type"])
    if inner:
        return [geometry for each in item[inner] for geometry in _geometries(each)]
    return _geometries(item["geometry"]) if item["type"] == "Feature" else [item]


def geojson_table(raw: bytes, source: str) -> Table:
    import shapely

    with reading(source, "GeoJSON file of features"):
        found = json.loads(raw)
        shapes = [each["geometry"] and shapely.geometry.shape(each["geometry"]) for each in found["features"]]
        frame = pd.DataFrame([each.get("properties") or {} for each in found["features"]], index=range(len(shapes)))
    return table_of_points(shapes, frame, geojson_crs(found) or DEGREES, source)

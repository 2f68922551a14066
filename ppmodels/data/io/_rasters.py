"""Pixels from GeoTIFFs, ASCII grids and xarray."""

import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels._core.limits import check_limit
from ppmodels._core.threads import ignoring_warnings
from ppmodels.data.core._crs import LATITUDES, LONGITUDES, check_crs
from ppmodels.data.io._extras import needed, reading

_TIFF_MARKS = (b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+")
_NODATA_KEYS = ("_FillValue", "nodata", "nodatavals", "missing_value")
# What an ASCII grid means if it has no NODATA_VALUE line.
_ESRI_NODATA = -9999
_SUFFIXES = (".tif", ".tiff", ".asc")
_USUAL_NODATA = (-999.0, -9999.0, -99999.0, -32767.0, -32768.0)


@dataclass(frozen=True)
class Pixels:
    """``values[i, j]`` at ``(x[i], y[j])``. ``says_degrees`` is from the names or the units of the axes."""

    values: np.ndarray
    x: np.ndarray
    y: np.ndarray
    crs: str | None
    says_degrees: bool = False


def pixels_of_xarray(array: Any, x: str | None, y: str | None, nodata: float | None) -> Pixels:
    if not hasattr(array, "dims") or hasattr(array, "data_vars"):
        raise ValueError(f"from_xarray needs an xarray DataArray; got {type(array).__name__}.")
    array = array.squeeze()
    names = []
    for axis, given, usual in (("x", x, LONGITUDES), ("y", y, LATITUDES)):
        found = [name for name in array.dims if (name == given if given else str(name).lower() in (axis, *usual))]
        if len(found) != 1 or array.ndim != 2 or found[0] not in array.coords:
            raise ValueError(f"The array must have two dimensions with coordinates; of {array.dims}, name {axis}=.")
        names += found
    about = array.attrs
    marks = [nodata, *(each for key in _NODATA_KEYS for each in np.ravel(about.get(key)))]
    values = _masked(array.transpose(*names).values, marks)
    scale, offset = float(about.get("scale_factor", 1)), float(about.get("add_offset", 0))
    # Packed values are whole. xarray keeps the attributes of those that a user has unpacked.
    if (np.nan_to_num(values.filled(0)) % 1).any():
        values = _masked(values, [each * scale + offset for each in marks if isinstance(each, int | float | np.number)])
    elif values.dtype.kind == "f" and (scale, offset) != (1, 0) and scale % 1 == offset % 1 == 0:
        raise ValueError(
            "The array may or may not have had its scale_factor and add_offset applied. Apply and remove them."
        )
    else:
        _check_packed(values, scale, offset, nodata)
        low, high = about.get("valid_range", (about.get("valid_min", -np.inf), about.get("valid_max", np.inf)))
        values = (np.ma.masked_outside(values, low, high) if "scale_factor" in about else values) * scale + offset
    says_degrees = str(names[0]).lower() in LONGITUDES or "degree" in str(array[names[0]].attrs.get("units"))
    return Pixels(values, array[names[0]].values, array[names[1]].values, _crs_of_xarray(array), says_degrees)


def _check_packed(stored: Any, scale: float, offset: float, nodata: float | None) -> None:
    """Once they are scaled, a usual no-data value can no longer be told."""
    if nodata is None and (scale, offset) != (1, 0):
        check_nodata(stored.astype(float).filled(np.nan))


def _masked(values: np.ndarray, marks: list[Any]) -> Any:
    numbers = [each for each in marks if isinstance(each, int | float | np.number)]
    tolerance = 1e-7 * (values.dtype.kind == "f")
    return np.ma.masked_where(np.any([np.isclose(values, each, tolerance, 0) for each in numbers], axis=0), values)


def _crs_of_xarray(array: Any) -> str | None:
    """As the CF conventions and rioxarray keep it."""
    for coordinate in array.coords.values():
        if text := coordinate.attrs.get("crs_wkt") or coordinate.attrs.get("spatial_ref"):
            return check_crs(text)
    return check_crs(array.attrs.get("crs"))


def pixels_of_file(path: Path, band: int | None, nodata: float | None) -> Pixels:
    """Only the drivers of these two formats are let open it, since others can name further files or addresses."""
    place, head = _located(path)
    if not head.startswith(_TIFF_MARKS) and not head.lstrip().lower().startswith((b"ncols", b"nrows")):
        raise ValueError(f"{path.name} is not a GeoTIFF or an ASCII grid. For other kinds, use pp.Raster.from_xarray.")
    rasterio = needed("rasterio", "gis", f"{path.name} is a GeoTIFF or an ASCII grid")
    options = {"driver": "GTiff"} if head.startswith(_TIFF_MARKS) else {"driver": "AAIGrid", "DATATYPE": "Float64"}
    with reading(path.name, "raster"), ignoring_warnings():
        file = rasterio.open(place, **options)
    with file:
        if band is None and file.count > 1:
            raise ValueError(f"{path.name} has {file.count} bands. Name one with band=, counting from 1.")
        band = 1 if band is None else band
        check_choice(f"band of {path.name}", band, file.indexes)
        grid = file.transform
        if grid.b or grid.d or (grid.is_identity and file.crs is None):
            raise ValueError(f"{path.name} is rotated, or does not say where it lies. Warp it to a north-up grid.")
        size = float(file.width) * file.height
        check_limit("cells", size / 10, f"A raster of {file.width:,} by {file.height:,}", 8 * size, "Crop it first")
        with reading(path.name, "raster"):
            stored = file.read(band, masked=True)
        stored = _masked(stored, [nodata, _ESRI_NODATA if file.driver == "AAIGrid" and file.nodata is None else None])
        scale, offset = file.scales[band - 1], file.offsets[band - 1]
        _check_packed(stored, scale, offset, nodata)
        values = stored.astype(float) * scale + offset
        x = grid.c + grid.a * (np.arange(file.width) + 0.5)
        y = grid.f + grid.e * (np.arange(file.height) + 0.5)
        return Pixels(values.T, x, y, check_crs(file.crs.to_wkt() if file.crs else None))


def _located(path: Path) -> tuple[str, bytes]:
    """What to open, and its first bytes."""
    with path.open("rb") as file:
        head = file.read(64)
    if not head.startswith(b"PK\x03\x04"):
        return str(path.resolve()), head
    with reading(path.name, "zip file"), zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.lower().endswith(_SUFFIXES) and "__MACOSX" not in name]
        if len(names) == 1:
            return f"/vsizip/{{{path.resolve()}}}/{names[0]}", archive.open(names[0]).read(64)
    raise ValueError(f"{path.name} holds the rasters {names}, and must hold one. Unzip it, and name the file.")


def check_nodata(values: np.ndarray) -> None:
    lowest = np.fmin.reduce(values, axis=None)
    if lowest not in _USUAL_NODATA and not -np.inf < lowest < -1e30:
        return
    others = values[values > lowest]
    if len(others) and others.min() - lowest > min(np.ptp(others), abs(lowest) / 2):
        raise ValueError(
            f"{np.sum(values == lowest)} pixels hold {lowest:g}, far below all the others. If that marks missing "
            f"values, give nodata={lowest:.8g}. If it is a true value, give nodata=np.nan."
        )

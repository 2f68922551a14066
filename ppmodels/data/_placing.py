"""Bringing a raster to a pattern: onto its plane, and out to the boundary of its window."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels.data.core._crs import converted, crs_name, differ, is_geographic, wrapped
from ppmodels.data.core._rounding import single_precision_error
from ppmodels.domains._region import Region, mesh

if TYPE_CHECKING:
    from ppmodels.data._raster import Raster

_FEWEST_PIXELS = 100
_MOST_PIXELS = 2000
# In pixels: how far a value is carried, and from how far inside the boundary a pixel may be missing.
_REACH = 1.5


def edges_of(centres: np.ndarray) -> np.ndarray:
    middle = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middle[0]], middle, [2 * centres[-1] - middle[-1]]])


def placed(raster: "Raster", pattern: Any) -> "Raster":
    """The raster itself, if it needs no change."""
    return _placed(raster, pattern._region, pattern.crs)


# A simulation, and every chunk of draws, asks again.
@functools.lru_cache(maxsize=32)
def _placed(raster: "Raster", region: Region, crs: str | None) -> "Raster":
    if is_geographic(raster.crs) and crs is None:
        raise ValueError(
            f"{raster!r} is in degrees, and the pattern has no coordinate system to bring it to. Give the pattern "
            "crs=, or read it with project=True."
        )
    original = raster._original
    if original is not None and crs is not None and (differ(raster.crs, crs) or not _covers(raster, region)):
        raster = original
    if differ(raster.crs, crs):
        return resampled(raster, region, str(crs))
    return _filled_to(raster, region)


def _covers(raster: "Raster", region: Region) -> bool:
    for centres, (low, high) in zip((raster.x, raster.y), region.bounds, strict=True):
        first, last = edges_of(centres)[[0, -1]]
        slack = 1e-9 * (last - first) + 2 * single_precision_error(centres)
        if low < first - slack or high > last + slack:
            return False
    return True


def _filled_to(raster: "Raster", region: Region, reach: float = _REACH) -> "Raster":
    """Missing pixels at the window's boundary, and one more row where it stops short, take the nearest value."""
    from scipy.ndimage import distance_transform_edt

    is_covered = _covers(raster, region)
    if is_covered and not np.isnan(raster.values).any():
        return raster
    grown = raster if is_covered else _padded(raster)
    box = _pixels_around(grown, region, int(reach) + 2)
    values = grown.values[box]
    is_missing = np.isnan(values)
    if is_missing.all() or not is_missing.any():
        return raster
    distance, nearest = distance_transform_edt(is_missing, return_indices=True)
    i, j = np.nonzero(is_missing & (distance <= reach + (raster.interpolation == "linear")))
    centres = np.column_stack([grown.x[box[0]][i], grown.y[box[1]][j]])
    sides = np.array([np.diff(grown.x[box[0]]).max(), np.diff(grown.y[box[1]]).max()])
    is_at_boundary = ~region.contains(centres)
    is_at_boundary[~is_at_boundary] = region.boundary_distance(centres[~is_at_boundary]) <= reach * sides.max() / 1.5
    is_used = is_at_boundary & _meet(region, centres, sides * (1.0 if raster.interpolation == "linear" else 0.5))
    if not is_used.any():
        return raster
    i = i[is_at_boundary]
    j = j[is_at_boundary]
    filled = grown.values.copy()
    filled[box][i, j] = values[nearest[0][i, j], nearest[1][i, j]]
    return grown._replace(values=filled, _n_filled=int(is_used.sum()))


def _meet(region: Region, centres: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Whether each pixel has a say somewhere in the window, or on its boundary."""
    import shapely

    return shapely.intersects(region.geometry, shapely.box(*(centres - reach).T, *(centres + reach).T))


def _padded(raster: "Raster") -> "Raster":
    x, y = (np.concatenate([[2 * axis[0] - axis[1]], axis, [2 * axis[-1] - axis[-2]]]) for axis in (raster.x, raster.y))
    return raster._replace(values=np.pad(raster.values, 1, constant_values=np.nan), x=x, y=y)


def _pixels_around(raster: "Raster", region: Region, margin: int) -> tuple[slice, ...]:
    ends = [np.searchsorted(centres, side) for centres, side in zip((raster.x, raster.y), region.bounds, strict=True)]
    return tuple(slice(max(first - margin, 0), last + margin) for first, last in ends)


def resampled(raster: "Raster", region: Region, crs: str) -> "Raster":
    """Over a window on another plane, with pixels under half as wide as its own are at the window's centre."""
    source = str(raster.crs)
    steps = np.array([np.diff(raster.x).min(), np.diff(raster.y).min()])
    centre = region.bounds.mean(axis=1)[None]
    moves = converted(converted(centre, crs, source) + np.diag(steps), source, crs) - centre
    if not np.isfinite(moves).all():
        raise ValueError(f"{raster!r} does not reach the window, {region!r} in {crs_name(crs)}.")
    pixel = np.abs(moves).max(axis=0)
    spanned = region.sides / pixel
    # No simple ratio, so that the new centres fall all over the old pixels, and their errors cancel.
    finer = np.maximum(2, np.floor(_FEWEST_PIXELS / spanned)) + (3 - np.sqrt(5)) / 2
    sizes = np.minimum(1 + np.round(finer * spanned), _MOST_PIXELS).astype(int)
    axes = [np.linspace(low, high, n) for (low, high), n in zip(region.bounds, sizes, strict=True)]
    values = read_at(raster, mesh(axes), crs).reshape(sizes)
    moved = raster._replace(values=values, x=axes[0], y=axes[1], crs=crs, _original=raster)
    return _filled_to(moved, region, _REACH * max(1.0, float((pixel * (sizes - 1) / region.sides).max())))


def read_at(raster: "Raster", places: np.ndarray, crs: str) -> np.ndarray:
    """Its values at places in another coordinate system, and NaN beyond it."""
    places = converted(places, crs, str(raster.crs))
    if is_geographic(raster.crs):
        places = wrapped(places, (raster.x[0] + raster.x[-1]) / 2 - 180)
    ends = np.array([edges_of(axis)[[0, -1]] for axis in (raster.x, raster.y)])
    is_inside = ((places >= ends[:, 0]) & (places <= ends[:, 1])).all(axis=1)
    values = np.full(len(places), np.nan)
    values[is_inside] = raster(*places[is_inside].T)
    return values

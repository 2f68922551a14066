"""Coordinate systems, as text that PROJ reads. Longitude always comes before latitude."""

import functools
from typing import Any

import numpy as np

from ppmodels.domains._region import Region, as_region

DEGREES = "EPSG:4326"
LONGITUDES = ("lon", "long", "lng", "longitude", "decimallongitude")
LATITUDES = ("lat", "latitude", "decimallatitude")
IN_DEGREES = (
    "{} in degrees, where lengths and areas are distorted. Give project=True to work in kilometres, or project=False "
    "to treat degrees as planar."
)
# A plane is distorted if it has lengths or areas off by more than this share.
MOST_DISTORTION = 0.05


def check_crs(crs: Any) -> str | None:
    if crs is None:
        return None
    import pyproj

    try:
        text = pyproj.CRS.from_user_input(crs).to_string()
    except pyproj.exceptions.CRSError:
        raise ValueError(f"crs must be a coordinate system, such as 'EPSG:32633'; got {crs!r}.") from None
    return crs if isinstance(crs, str) and crs.startswith("+proj") else text


@functools.lru_cache(maxsize=256)
def _parsed(crs: str) -> Any:
    import pyproj

    return pyproj.CRS.from_user_input(crs)


def crs_name(crs: str | None) -> str:
    if crs is None:
        return "no known coordinate system"
    name = _parsed(crs).name
    return crs if name == "unknown" else name


def is_geographic(crs: str | None) -> bool:
    return crs is not None and _parsed(crs).is_geographic


def differ(one: str | None, other: str | None) -> bool:
    """Whether both are known, and are not the same."""
    if one is None or other is None or one == other:
        return False
    return not _parsed(one).equals(_parsed(other), ignore_axis_order=True)


@functools.lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> Any:
    import pyproj

    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def converted(points: np.ndarray, source: str, target: str) -> np.ndarray:
    if not differ(source, target):
        return points
    columns = points.T.tolist() if len(points) == 1 else points.T  # pyproj takes an array of one for a number
    return np.column_stack(_transformer(source, target).transform(columns[0], columns[1]))


def converted_window(region: Region, source: str, target: str) -> Any:
    """As a shapely polygon, with enough corners to follow the curves that its edges become."""
    import shapely

    def move(points: np.ndarray) -> np.ndarray:
        moved = converted(points, source, target)
        return wrapped(moved, centre[0] - 180) if is_geographic(target) else moved

    centre = converted(region.bounds.mean(axis=1)[None], source, target)[0]
    if region.is_network:
        network: Any = region
        return type(network)(move(network.vertices), network.edges, crs=target)
    window = shapely.transform(region.geometry.segmentize(region.sides.max() / 32), move)
    if not np.isfinite(window.bounds).all():
        raise ValueError(f"The window, {region!r} in {crs_name(source)}, has no place in {crs_name(target)}.")
    # Every edge costs time in edge corrections, so those that add nothing go.
    return window.simplify(2e-5 * np.sqrt(window.area))


def converted_pattern(points: np.ndarray, region: Region, source: str, target: str) -> tuple[np.ndarray, Region]:
    import shapely

    window = converted_window(region, source, target)
    points = converted(points, source, target)
    if is_geographic(target):
        points = wrapped(points, window.centroid.x - 180)
    # Chords stand for curved edges, and may cut off a point that was on one.
    outside = shapely.distance(window, shapely.points(points)).max(initial=0)
    return points, as_region(window.buffer(1.01 * outside + 1e-9, join_style="mitre") if outside else window)


def look_like_degrees(points: np.ndarray, region: Region, crs: str | None) -> bool:
    """Whether points that are meant for a plane lie about where its window does in longitude and latitude."""
    if crs is None or not len(points) or np.abs(points).max() > 360 or not _parsed(crs).is_projected:
        return False
    centre = converted(region.bounds.mean(axis=1)[None], crs, DEGREES)[0]
    corners = wrapped(converted(region.bounds.T, crs, DEGREES), centre[0] - 180)
    reach = 2 * np.abs(corners - centre).max()
    offsets = np.abs(wrapped(points, centre[0] - 180) - centre)
    return bool(np.isfinite(reach) and (offsets <= reach).all())


def equal_area_plane(region: Region, crs: str, metres: float = 1000.0) -> str:
    """Lambert's, about the window's centre, with a unit of so many metres.

    It names its datum, without which PROJ would leave out the shift to a national grid's.
    """
    if region.dim != 2:
        raise ValueError(f"Only a window in two dimensions can be projected; got {region!r}.")
    degrees = region if is_geographic(crs) else as_region(converted_window(region, crs, DEGREES))
    if np.abs(degrees.bounds[1]).max() > 90 or np.abs(degrees.bounds[0]).max() > 360 or degrees.sides[0] > 180:
        raise ValueError(
            f"To be projected, the window must be longitude by latitude in degrees, at most 180 wide; got {degrees!r}."
        )
    longitude, latitude = degrees.bounds.mean(axis=1)
    unit = {1000.0: "+units=km", 1.0: "+units=m"}.get(metres, f"+to_meter={metres:.15g}")
    return f"+proj=laea +lon_0={longitude:.10g} +lat_0={latitude:.10g} +datum=WGS84 {unit}"


def metres_in_unit(crs: str) -> float:
    return float(_parsed(crs).axis_info[0].unit_conversion_factor)


def distortion(region: Region, crs: str | None) -> str | None:
    """In words, if a plane stretches the ground too much at the window's centre."""
    if crs is None or region.dim != 2 or not _parsed(crs).is_projected:
        return None
    centre = region.bounds.mean(axis=1)
    steps = centre + 1e-4 * region.sides.max() * np.array([[0, 0], [1, 0], [0, 1]])
    degrees = converted(steps, crs, DEGREES)
    if not np.isfinite(degrees).all():
        raise ValueError(
            f"The window, {region!r}, is not on the Earth in {crs_name(crs)}. Check the coordinate system."
        )
    ground = converted(degrees, DEGREES, f"+proj=laea +lon_0={degrees[0, 0]} +lat_0={degrees[0, 1]} +ellps=WGS84")
    scales = 1e-4 * region.sides.max() * metres_in_unit(crs) / np.linalg.svd(ground[1:] - ground[0])[1]
    if np.abs([*scales - 1, scales.prod() - 1]).max() <= MOST_DISTORTION:
        return None
    return f"{crs_name(crs)} has areas here {scales.prod():.3g} times their size, and lengths up to {scales.max():.3g}"


def unfit_for_lengths(region: Region, crs: str | None) -> str | None:
    return "Degrees are no lengths" if is_geographic(crs) else distortion(region, crs)


def wrapped(points: np.ndarray, west: float) -> np.ndarray:
    """With the longitudes in the 360 degrees from ``west``."""
    longitudes = points[:, 0]
    turns = np.where(longitudes == west + 360, 0, np.floor((longitudes - west) / 360))
    return np.column_stack([longitudes - 360 * turns, points[:, 1:]])


def across_date_line(window: Any) -> Any:
    """A window in degrees that runs from 178 to -178, or is cut in two at 180, as one that runs from 178 to 182."""
    import shapely

    if hasattr(window, "geom_type"):
        parts = shapely.get_parts(window)
        moved = [
            shapely.transform(part, lambda xy: np.add(xy, [360, 0])) if part.bounds[2] <= 0 else part for part in parts
        ]
        west, _, east, _ = shapely.total_bounds(moved)
        return shapely.union_all(moved) if east - west < 180 < window.bounds[2] - window.bounds[0] else window
    if np.shape(window) == (2, 2) and window[0][0] > 0 > window[0][1] and window[0][0] - window[0][1] > 180:
        return (window[0][0], window[0][1] + 360), tuple(window[1])
    return window

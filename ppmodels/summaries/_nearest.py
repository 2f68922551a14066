"""F, G and J: the distributions of distances to the nearest point.

Where the intensity varies, F and G are van Lieshout's (2011).
"""

import functools
from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice, check_integer, check_positive
from ppmodels._core.threads import cores
from ppmodels.data._replicates import Records
from ppmodels.domains._region import Region
from ppmodels.summaries._curve import BALL, Curve, lags, patterns, pooled_rate, ratio
from ppmodels.summaries._own_intensity import own_intensity

# Primes, so that the grid does not line up with rounded coordinates.
_GRID = {1: 100_003, 2: 701, 3: 79}
_MOST_LOCATIONS = 2_000_000
_PAIRS_AT_ONCE = 2_000_000


def g_function(
    pattern: Any, r: Any = None, *, correction: str = "km", intensity: Any = None, least_intensity: float | None = None
) -> Curve:
    """The chance that a point has another within ``r``. Types are pooled.

    A distance is censored by the distance to the boundary. ``"km"`` is the Kaplan-Meier estimate, ``"border"`` uses
    only points further than ``r`` from the boundary, and ``"none"`` ignores it.

    With ``intensity``, given as for ``k_function``, it is van Lieshout's inhomogeneous G: that of the pattern thinned
    to the constant rate ``least_intensity``, averaged over the thinning. The default is the least at any point. It has
    no Kaplan-Meier form, so the border correction stands in.

    Example:
        >>> print(pp.summaries.g_function(pp.datasets.cells(), [0.05]).values)
        [0.]
    """
    records = patterns(pattern)
    if intensity is not None:
        centres = [(each.points, each._region.boundary_distance(each.points), 1.0) for each in records]
        return _inhomogeneous("G", records, r, centres, intensity, least_intensity, correction)
    cases = [
        (_nearest(each.points, each.points, 2), each._region.boundary_distance(each.points), 1.0) for each in records
    ]
    return _distribution("G", records, lags(r, records, neighbours=4.6), cases, correction)


def f_function(
    pattern: Any,
    r: Any = None,
    *,
    correction: str = "km",
    n_grid: int | None = None,
    intensity: Any = None,
    least_intensity: float | None = None,
) -> Curve:
    """The chance that a location has a point within ``r``: the empty-space function, corrected as ``g_function`` is.

    The locations are the centres of square pixels, ``n_grid`` across the shortest side: by default 701 in the plane.
    """
    records = patterns(pattern)
    n_grid = None if n_grid is None else check_integer("n_grid", n_grid)
    grids = [_locations(record._region, n_grid) for record in records]
    centres = [(at, margins, record.area / len(at)) for record, (at, margins) in zip(records, grids, strict=True)]
    if intensity is not None:
        return _inhomogeneous("F", records, r, centres, intensity, least_intensity, correction)
    cases = [(_nearest(record.points, at, 1), *rest) for record, (at, *rest) in zip(records, centres, strict=True)]
    return _distribution("F", records, lags(r, records, neighbours=4.6), cases, correction)


def j_function(
    pattern: Any,
    r: Any = None,
    *,
    correction: str = "km",
    n_grid: int | None = None,
    intensity: Any = None,
    least_intensity: float | None = None,
) -> Curve:
    """``(1 - G) / (1 - F)``: below 1 for clustering and above 1 for repulsion. Arguments are as for those."""
    r = lags(r, patterns(pattern), neighbours=2.3)
    options: dict[str, Any] = {"correction": correction, "intensity": intensity, "least_intensity": least_intensity}
    g = g_function(pattern, r, **options)
    f = f_function(pattern, r, n_grid=n_grid, **options)
    return Curve(r, ratio(1 - g.values, 1 - f.values), np.ones(len(r)), f"J{g.name[1:]}", g.rate)


def _inhomogeneous(
    name: str, records: Records, r: Any, centres: list[Any], intensity: Any, least: Any, correction: str
) -> Curve:
    check_choice("correction", correction, ("km", "border", "none"))
    return inhomogeneous(name, records, lags(r, records, neighbours=4.6), centres, intensity, least, correction)


def _nearest(points: np.ndarray, at: np.ndarray, k: int) -> np.ndarray:
    """The distance to the k-th nearest point; infinite if there is none. It has no reach, so it takes a tree."""
    from scipy.spatial import KDTree

    return KDTree(points).query(at, [k], workers=cores() if len(at) > 50_000 else 1)[0][:, 0]


@functools.lru_cache(maxsize=4)
def _locations(region: Region, n_grid: int | None) -> tuple[np.ndarray, np.ndarray]:
    side = region.sides.min() / (n_grid or _GRID[region.dim])
    if n_grid is None:
        side = max(side, (np.prod(region.sides) / _MOST_LOCATIONS) ** (1 / region.dim))
    at = region.pixels(side)
    return at, region.boundary_distance(at)


def _distribution(name: str, records: Records, r: np.ndarray, cases: list[Any], correction: str) -> Curve:
    check_choice("correction", correction, ("km", "border", "none"))
    distances, margins = (np.concatenate([case[k] for case in cases]) for k in (0, 1))
    weights = np.concatenate([np.full(len(case[0]), case[2] / cases[0][2]) for case in cases])
    margins = np.full(len(margins), np.inf) if correction == "none" else margins
    if correction == "km":
        # Rounded coordinates make distances that tie, and rounding error must not decide which comes first.
        tick = 1e-11 * records[0]._region.sides.max()
        distances, margins = np.round(distances / tick), np.round(margins / tick)
        values = _kaplan_meier(np.minimum(distances, margins), distances <= margins, weights, np.round(r / tick))
    else:
        inside = _above(margins, weights, r)
        values = 1 - ratio(_above(np.minimum(distances, margins), weights, r), inside)
    rate, dim = pooled_rate(records), records[0].dim
    return Curve(r, values, -np.expm1(-rate * BALL[dim] * r**dim), name, rate)


def _above(values: np.ndarray, weights: np.ndarray, r: np.ndarray) -> np.ndarray:
    """The total weight of the values above each lag."""
    order = np.argsort(r)
    totals = np.bincount(np.searchsorted(r[order], values, side="left"), weights, len(r) + 1)
    return np.cumsum(totals[::-1])[-2::-1][np.argsort(order)]


def _kaplan_meier(times: np.ndarray, seen: np.ndarray, weights: np.ndarray, r: np.ndarray) -> np.ndarray:
    distinct, which = np.unique(times, return_inverse=True)
    at_risk = np.cumsum(np.bincount(which, weights)[::-1])[::-1]
    survival = np.append(1.0, np.cumprod(1 - np.bincount(which, weights * seen) / at_risk))
    values = 1 - survival[np.searchsorted(distinct, r, side="right")]
    # Past the last case nothing is known, unless every distance had been seen by then.
    return np.where((r > distinct.max(initial=-1)) & (values < 1), np.nan, values)


def point_factors(records: Records, intensity: Any, least: float | None) -> tuple[list[np.ndarray], float]:
    """For each point ``1 - least / intensity``, and that least intensity."""
    own = own_intensity(intensity, records, None)
    rates = [own.at(k, record) for k, record in enumerate(records)]
    lowest = min(float(each.min(initial=np.inf)) for each in rates)
    if least is None:
        least = lowest if np.isfinite(lowest) else 0.0
    elif check_positive("least_intensity", least) > lowest * (1 + 1e-9):
        raise ValueError(f"least_intensity is {least:g}, but at some point the intensity is only {lowest:g}.")
    return [np.maximum(1 - least / each, 0) for each in rates], least


def inhomogeneous(
    name: str, records: Records, r: np.ndarray, centres: list[Any], intensity: Any, least: float | None, correction: str
) -> Curve:
    """One less the mean, over the centres, of the product of the factors of the points within ``r``.

    For each record, ``centres`` has their places, their distances from the boundary, and their weight.
    """
    from scipy.spatial import KDTree

    factors, least = point_factors(records, intensity, least)
    lags, back = np.unique(r, return_inverse=True)
    products = np.zeros(len(lags))
    totals = np.zeros(len(lags))
    for record, own, (at, margins, weight) in zip(records, factors, centres, strict=True):
        tree = KDTree(record.points)
        logs = np.log(np.maximum(own, 1e-300))
        neighbours = len(record) * min(BALL[record.dim] * lags[-1] ** record.dim / record.area, 1)
        for rows in np.array_split(np.arange(len(at)), 1 + int(len(at) * (len(lags) + neighbours) / _PAIRS_AT_ONCE)):
            pairs = KDTree(at[rows]).sparse_distance_matrix(tree, lags[-1], output_type="ndarray")
            if name == "G":
                pairs = pairs[rows[pairs["i"]] != pairs["j"]]
            cells = pairs["i"] * len(lags) + np.minimum(np.searchsorted(lags, pairs["v"]), len(lags) - 1)
            sums = np.bincount(cells, logs[pairs["j"]], len(rows) * len(lags)).reshape(len(rows), len(lags))
            is_kept = (margins[rows, None] > lags) | (correction == "none")
            products += weight * np.sum(is_kept * np.exp(sums.cumsum(axis=1)), axis=0)
            totals += weight * is_kept.sum(axis=0)
    null = -np.expm1(-least * BALL[records[0].dim] * r ** records[0].dim)
    return Curve(r, 1 - ratio(products, totals)[back], null, f"{name} (inhomogeneous)", pooled_rate(records))

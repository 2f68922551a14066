"""K, L and the pair correlation."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice, check_positive
from ppmodels.data import Pattern
from ppmodels.data._clock import to_floats
from ppmodels.data._replicates import Records
from ppmodels.summaries._curve import BALL, Curve, lags, patterns, pooled_rate, ratio, typical_spacing
from ppmodels.summaries._kernel import KernelIntensity
from ppmodels.summaries._pairs import pair_counter


def k_function(
    pattern: Any, r: Any = None, *, intensity: Any = None, correction: str = "isotropic", between: Any = None
) -> Curve:
    """Ripley's K: the mean number of other points within ``r`` of a point, over the intensity.

    ``K(r) = |W| / (n (n - 1)) * sum of e_ij over ordered pairs with d_ij <= r``. With an intensity it is
    ``sum of e_ij / (intensity_i intensity_j) / |W|``. The time is linear in the close pairs, the memory in the points.

    Args:
        pattern: A pattern in 1 to 3 dimensions, or replicates, whose sums and normalisers are added.
        r: Distances. The default is 128 up to a quarter of the shortest side, or less in a dense pattern.
        intensity: For the inhomogeneous K, used as given: a number, a function or ``Raster``, its value at each
            point, or anything with an ``intensity`` method, such as a fit. A dict gives one for each type.
        correction: ``"isotropic"`` (``e_ij`` is one over the share of the circle about i through j that is in the
            window), ``"translation"`` (the window's area over its overlap with its shifted copy), ``"border"``
            (only points further than ``r`` from the boundary are centres) or ``"none"``.
        between: ``(a, b)`` counts points of type ``b`` about points of type ``a``.

    Example:
        >>> curve = pp.summaries.k_function(pp.datasets.redwood(), [0.05])
        >>> bool(curve.values[0] > 3 * curve.null[0])
        True
    """
    records = patterns(pattern)
    r, dim = lags(r, records), records[0].dim
    values = _pooled(records, r, 0.0, intensity, correction, between)
    return Curve(r, values, BALL[dim] * r**dim, _name("K", intensity, between), pooled_rate(records))


def l_function(
    pattern: Any, r: Any = None, *, intensity: Any = None, correction: str = "isotropic", between: Any = None
) -> Curve:
    """``sqrt(K / pi)``, or in other dimensions the radius of the ball of volume K. It is ``r`` for Poisson."""
    k = k_function(pattern, r, intensity=intensity, correction=correction, between=between)
    dim = patterns(pattern)[0].dim
    return replace(k, values=(k.values / BALL[dim]) ** (1 / dim), null=k.r, name=f"L{k.name[1:]}")


def pair_correlation(
    pattern: Any,
    r: Any = None,
    *,
    half_width: float | None = None,
    intensity: Any = None,
    correction: str = "isotropic",
    between: Any = None,
) -> Curve:
    """The density of pairs at distance ``r``, relative to a Poisson process. Arguments are as for ``k_function``.

    Each pair adds ``kernel(r - d_ij) / (2 pi r)``, for the Epanechnikov kernel of the given half width, by default
    ``0.15 / sqrt(rate)``. The kernel is not reflected at zero, so values below the half width are biased.
    """
    records = patterns(pattern)
    r, dim = lags(r, records), records[0].dim
    values = _pooled(records, r, kernel_half_width(half_width, records), intensity, correction, between)
    values = ratio(values, dim * BALL[dim] * r ** (dim - 1))
    return Curve(r, values, np.ones(len(r)), _name("pair correlation", intensity, between), pooled_rate(records))


def kernel_half_width(half_width: float | None, records: Records) -> float:
    return 0.15 * typical_spacing(records) if half_width is None else check_positive("half_width", half_width)


def _name(name: str, intensity: Any, between: Any) -> str:
    return (
        name + " (inhomogeneous)" * (intensity is not None) + ("" if between is None else ", {} to {}".format(*between))
    )


def _pooled(records: Records, r: np.ndarray, half_width: float, intensity: Any, correction: str, between: Any) -> Any:
    if between is not None and (isinstance(between, str) or np.shape(between) != (2,)):
        raise ValueError(f"between must be two types, as in between=('on', 'off'); got {between!r}.")
    each_has_own = isinstance(intensity, list) and len(intensity) == len(records) > 1
    numerator, denominator = np.zeros(len(r)), np.zeros(len(r))
    for k, record in enumerate(records):
        counter = pair_counter(record._region, r, correction, half_width)
        points, left, right = record.points, None, None
        n_left = n_right = len(record)
        if intensity is not None or between is not None:
            own = intensity[k] if each_has_own else intensity
            inverse = 1.0 if own is None else 1 / _at_points(own, record, between or ())
            left, right = (inverse * _is_type(record, name) for name in between or (None, None))
            kept = (left > 0) | (right > 0)
            points, left, right = points[kept], left[kept], right[kept]
            n_left, n_right = int(np.count_nonzero(left)), int(np.count_nonzero(right))
        same = between is None or between[0] == between[1]
        if correction == "border":
            norm = counter.inner_totals(points, np.ones(len(points)) if left is None else left)
            norm = norm if intensity is not None else norm * n_right / record.area * (n_right > same)
        else:
            norm = record.area if intensity is not None else n_left * (n_right - same) / record.area
        numerator += counter.sums(points, left, right)[0] * counter.supported
        denominator += norm * counter.supported
    return ratio(np.maximum(numerator, 0), denominator)


def _is_type(record: Pattern, name: Any) -> np.ndarray:
    if name is None:
        return np.ones(len(record))
    check_choice("type", name, record._names or ())
    return 1.0 * (record._codes == (record._names or ()).index(name))


def _at_points(intensity: Any, record: Pattern, needed: Any = ()) -> np.ndarray:
    """The intensity at each point: of its own type if some types are needed, else of all types together."""
    n, pooled = len(record), not len(needed)
    if n == 0:
        return np.ones(0)
    if isinstance(intensity, Mapping):
        if pooled:
            return np.sum([_at_points(each, record) for each in intensity.values()], axis=0)
        for name in needed:
            if name not in intensity:
                raise ValueError(f"intensity has no entry for the type {name!r}.")
        values = np.ones(n)
        for name, each in intensity.items():
            values[_is_type(record, name) > 0] = _at_points(each, record.of_type(name))
        return values
    if isinstance(intensity, KernelIntensity) and np.array_equal(intensity.pattern.points, record.points):
        values = intensity.leave_one_out  # a point's own kernel would hide the clustering about it
    elif hasattr(intensity, "intensity"):
        found = intensity.intensity(record.points)
        values = found if isinstance(found, np.ndarray) else found.mean
    else:
        values = intensity(*record.points.T) if callable(intensity) else intensity
    values = to_floats(values, "intensity")
    if values.shape == (n, record._n_channels) or (pooled and values.ndim == 2):
        values = values.sum(axis=1) if pooled else values[np.arange(n), record._codes]
    if values.shape not in ((), (n,)):
        raise ValueError(f"intensity must have one value for each of the {n} points; got shape {values.shape}.")
    values = np.broadcast_to(values, n)
    bad = ~((values > 0) & (values < np.inf))
    if bad.any():
        raise ValueError(
            f"intensity must be positive and finite at every point; at {record.points[bad][0]} it is {values[bad][0]}."
        )
    return values

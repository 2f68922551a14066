"""K, L, the pair correlation and the Bartlett spectrum."""

from dataclasses import replace
from typing import Any

import numpy as np

from ppmodels._core.errors import check_positive
from ppmodels.data import Pattern
from ppmodels.data._replicates import Records
from ppmodels.data.core._clock import to_floats
from ppmodels.domains._quadrature import gauss, nodes_in
from ppmodels.summaries._curve import LAGS, Curve, ball, lags, patterns, pooled_rate, ratio, typical_spacing
from ppmodels.summaries._own_intensity import check_between, own_intensity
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
            From a dict, or a fit or kernel estimate with types, the pattern takes the types that it holds.
        correction: ``"isotropic"`` (``e_ij`` is one over the share of the circle about i through j that is in the
            window), ``"translation"`` (the window's area over its overlap with its shifted copy), ``"border"``
            (only points further than ``r`` from the boundary are centres) or ``"none"``.
            On a network, distances are by the shortest path, and the default means ``"ang"``, its counterpart there:
            one over the number of places that are as far from i as j is. K is then ``r`` for a Poisson process.
        between: ``(a, b)`` counts points of type ``b`` about points of type ``a``. With None for ``b`` it counts
            points of any type.

    Example:
        >>> curve = pp.summaries.k_function(pp.datasets.redwood(), [0.05])
        >>> bool(curve.values[0] > 3 * curve.null[0])
        True
    """
    records = patterns(pattern, takes_networks=True)
    r = lags(r, records)
    factor, power = ball(records)
    values = _pooled(records, r, 0.0, intensity, correction, between)
    null = _null(records, correction, factor * r**power)
    return Curve(r, values, null, _name("K", intensity, between), pooled_rate(records))


def _null(records: Records, correction: str, corrected: np.ndarray) -> np.ndarray:
    """With no correction, the curve of a Poisson process on a network has no closed form."""
    return np.nan * corrected if records[0]._region.is_network and correction == "none" else corrected


def l_function(
    pattern: Any, r: Any = None, *, intensity: Any = None, correction: str = "isotropic", between: Any = None
) -> Curve:
    """``sqrt(K / pi)``, or in other dimensions the radius of the ball of volume K. It is ``r`` for Poisson."""
    k = k_function(pattern, r, intensity=intensity, correction=correction, between=between)
    factor, power = ball(patterns(pattern, takes_networks=True))
    null = np.where(np.isnan(k.null), np.nan, k.r)
    return replace(k, values=(k.values / factor) ** (1 / power), null=null, name=f"L{k.name[1:]}")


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
    ``0.15 / sqrt(rate)``; on a network it adds the kernel alone, and the default is ``0.3 / rate``.
    The kernel is not reflected at zero, so values below the half width are biased.
    """
    records = patterns(pattern, takes_networks=True)
    r = lags(r, records)
    factor, power = ball(records)
    values = _pooled(records, r, kernel_half_width(half_width, records), intensity, correction, between)
    values = ratio(values, power * factor * r ** (power - 1))
    return Curve(
        r,
        values,
        _null(records, correction, np.ones(len(r))),
        _name("pair correlation", intensity, between),
        pooled_rate(records),
    )


def kernel_half_width(half_width: float | None, records: Records) -> float:
    if half_width is not None:
        return check_positive("half_width", half_width)
    return (0.3 if records[0]._region.is_network else 0.15) * typical_spacing(records)


def _name(name: str, intensity: Any, between: Any) -> str:
    return (
        name
        + " (inhomogeneous)" * (intensity is not None)
        + ("" if between is None else f", {between[0]} to {'any' if between[1] is None else between[1]}")
    )


def _pooled(records: Records, r: np.ndarray, half_width: float, intensity: Any, correction: str, between: Any) -> Any:
    if records[0]._region.is_network and correction == "isotropic":
        correction = "ang"
    check_between(between, records)
    if intensity is not None:
        intensity = own_intensity(intensity, records, between)
    numerator, denominator = np.zeros(len(r)), np.zeros(len(r))
    for k, record in enumerate(records):
        counter = pair_counter(record._region, r, correction, half_width)
        points, left, right = record.points, None, None
        n_left = n_right = len(record)
        if intensity is not None or between is not None:
            inverse = 1.0 if intensity is None else 1 / intensity.at(k, record)
            names = (None, None) if between is None else between
            left, right = (inverse * _is_type(record, name) for name in names)
            kept = (left > 0) | (right > 0)
            points, left, right = points[kept], left[kept], right[kept]
            n_left, n_right = int(np.count_nonzero(left)), int(np.count_nonzero(right))
        same = between is None or between[1] in (between[0], None)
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
    return 1.0 * (record._codes == (record._names or ()).index(name))


def spectral_density(
    correlation: Any, k: Any = None, *, rate: float | None = None, r_max: float | None = None
) -> Curve:
    """``rate + rate^2 * 2 pi * integral of (g(r) - 1) J0(k r) r dr``, which is ``rate`` for a Poisson process.

    Args:
        correlation: A ``pair_correlation`` of a planar pattern, integrated by trapezoids over its lags; or a
            function ``g(r)``, which needs ``rate`` and ``r_max``. Beyond the last lag, g is taken to be 1.
        k: Wave numbers, in radians per unit of length.
        rate: Points per unit area; by default the curve's own.

    Example:
        >>> print(pp.summaries.spectral_density(lambda r: 1 + 0 * r, [0, 5], rate=30, r_max=1).values)
        [30. 30.]
    """
    from scipy.special import j0

    if isinstance(correlation, Curve) and correlation.name.startswith("pair correlation"):
        longest = np.inf if r_max is None else r_max
        known = np.isfinite(correlation.values) & (correlation.r > 0) & (correlation.r <= longest)
        r, first = np.unique(correlation.r[known], return_index=True)
        if len(r) < 2:
            raise ValueError("The pair correlation needs values at two or more lags.")
        g = correlation.values[known][first]
        if rate is None:
            rate = correlation.rate
        weights = (np.append(r[1:], r[-1]) - np.append(0, r[:-1])) / 2
    elif callable(correlation):
        edges = np.linspace(0, check_positive("r_max", r_max), 2001)
        r = nodes_in(edges[:-1], edges[1:], gauss()).ravel()
        g, weights = to_floats(correlation(r), "g(r)"), np.outer(np.diff(edges), gauss()[1]).ravel()
    else:
        raise ValueError(f"spectral_density takes a pair_correlation curve or a function g(r); got {correlation!r}.")
    rate = check_positive("rate", rate)
    k = np.linspace(0, 16 * np.pi / r[-1], LAGS) if k is None else np.atleast_1d(to_floats(k, "k"))
    transform = 2 * np.pi * j0(np.outer(k, r)) @ ((g - 1) * r * weights)
    return Curve(k, rate + rate**2 * transform, np.full(len(k), rate), "spectral density", rate, "wave number")

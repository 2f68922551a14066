"""The Bartlett spectral density of an isotropic planar pattern."""

from typing import Any

import numpy as np

from ppmodels._core.errors import check_positive
from ppmodels.data._clock import to_floats
from ppmodels.domains._quadrature import gauss, nodes_in
from ppmodels.summaries._curve import LAGS, Curve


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

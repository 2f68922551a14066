"""Inner products with no closed form: of a user's smoother with itself, and of fitted intensities."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ppmodels.data._record import Timed
from ppmodels.data.core._clock import to_floats
from ppmodels.domains._quadrature import gauss, nodes_in

_NEGLIGIBLE = 1e-9
_PANELS = 64
_TABLE = 1 << 16


def self_overlap(smoother: Callable[[np.ndarray], Any]) -> tuple[float, np.ndarray]:
    """A step, and the integral of ``h(t) h(t + lag)`` at its multiples. Panels are cut where either lag is zero."""
    from scipy.interpolate import CubicSpline

    def values(at: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            found = to_floats(smoother(at.ravel()), "The smoother")
        if found.shape != (at.size,):
            raise ValueError("smoother must take an array of lags, and give one value for each.")
        return found.reshape(at.shape)

    low, high = _support(values)
    lags = (high - low) * np.linspace(0, 1, 1025) ** 2
    ends = np.sort(np.clip([low + 0 * lags, -lags, 0 * lags, high - lags], low, high - lags), axis=0)
    cuts, totals = np.linspace(0, 1, _PANELS + 1), np.zeros(len(lags))
    shares, weights = nodes_in(cuts[:-1], cuts[1:], gauss(5)).ravel(), np.tile(gauss(5)[1], _PANELS) / _PANELS
    for start, length in zip(ends[:-1], np.diff(ends, axis=0), strict=True):
        at = start[:, None] + length[:, None] * shares
        totals += length * (values(at) * values(at + lags[:, None]) @ weights)
    if not np.isfinite(totals).all():
        raise ValueError("smoother must be finite at every lag.")
    return (high - low) / _TABLE, CubicSpline(lags, totals)(np.linspace(0, high - low, _TABLE + 1))


def _support(values: Callable[[np.ndarray], np.ndarray]) -> tuple[float, float]:
    """The outermost lags at which the smoother is not negligible."""
    probes = np.geomspace(1e-12, 1e12, 20_000)
    probes = np.concatenate([-probes[::-1], [0], probes])
    sizes = np.nan_to_num(np.abs(values(probes)), posinf=1e300)
    inside = np.flatnonzero(sizes > _NEGLIGIBLE * sizes.max())
    if len(inside) < 2 or inside[0] == 0 or inside[-1] == len(probes) - 1:
        raise ValueError(
            "smoother must be non-zero somewhere, and die away on both sides, as np.where(t >= 0, ..., 0)."
        )
    inner, outer = probes[inside[[0, -1]]], probes[inside[[0, -1]] + np.array([-1, 1])]
    for _ in range(60):
        middle = (inner + outer) / 2
        counts = np.abs(values(middle)) > _NEGLIGIBLE * sizes.max()
        inner, outer = np.where(counts, middle, inner), np.where(counts, outer, middle)
    return inner[0], inner[1]


def intensity_products(fits: list[Any]) -> np.ndarray:
    """Between each two fits' intensities at their ``params``, each scaled to integrate to one."""
    records = [fit._records[0] for fit in fits]
    if not all(isinstance(each, Timed) and each._n_channels == 1 for each in records) or any(
        len(fit._records) > 1 for fit in fits
    ):
        raise ValueError("Each fit must be of one record in time, with one channel.")
    length = common_length([record.duration for record in records])
    breaks = []
    for record, fit in zip(records, fits, strict=True):
        traits = fit.model.traits
        if traits.has_memory:
            breaks.append(record._places - record.window[0])
        if traits.bin_width:
            breaks.append(np.arange(0, length, traits.bin_width))
    cuts = np.unique(np.clip(np.concatenate([np.linspace(0, length, 129), *breaks]), 0, length))
    # An intensity may fall steeply after an event, so panels shrink toward each cut.
    cuts = np.append(cuts[:-1, None] + np.outer(np.diff(cuts), np.append(0, 4.0 ** np.arange(-8, 0))), length)
    products, totals = np.zeros((len(fits), len(fits))), np.zeros(len(fits))
    for first in range(0, len(cuts) - 1, 20_000):
        part = cuts[first : first + 20_001]
        at, weights = nodes_in(part[:-1], part[1:], gauss(5)).ravel(), np.outer(np.diff(part), gauss(5)[1]).ravel()
        places = [np.minimum(record.window[0] + at, record.window[1]) for record in records]
        rates = np.array([fit._at_params().intensity(own).mean.ravel() for fit, own in zip(fits, places, strict=True)])
        products, totals = products + rates * weights @ rates.T, totals + rates @ weights
    if not totals.all():
        raise ValueError(f"The intensity of fit {np.argmin(totals)} is zero everywhere, so it has no shape to compare.")
    return products / np.outer(totals, totals)


def common_length(lengths: list[Any]) -> float:
    if None in lengths:
        raise ValueError("This measure needs each sequence's window. Give pp.Events(times, window), not plain arrays.")
    if np.ptp(lengths) > 1e-6 * max(lengths):
        raise ValueError(
            f"This measure needs windows of one length, but sequence {np.argmin(lengths)} has {min(lengths):g} and "
            f"sequence {np.argmax(lengths)} has {max(lengths):g}. Cut them, or leave out the short one."
        )
    return max(lengths)

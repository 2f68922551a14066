"""F and G where the intensity varies (van Lieshout 2011)."""

from typing import Any

import numpy as np

from ppmodels._core.errors import check_positive
from ppmodels.data._replicates import Records
from ppmodels.summaries._curve import BALL, Curve, pooled_rate, ratio
from ppmodels.summaries._own_intensity import own_intensity

_PAIRS_AT_ONCE = 2_000_000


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

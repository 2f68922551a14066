"""Global rank tests of one curve among simulated ones (Myllymäki, Mrkvička, Grabarnik, Seijo and Hahn, 2017).

Row 0 of ``curves`` is the data's. Ties count against being extreme, and a missing value is never extreme. Both rules
treat all rows alike, so the tests keep their level.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Limits:
    lower: np.ndarray
    upper: np.ndarray


def pointwise_ranks(curves: np.ndarray) -> np.ndarray:
    """How many curves are at least as far out on the nearer side, at each lag."""
    ranks = np.full(curves.shape[::-1], len(curves))
    for out, column in zip(ranks, np.ascontiguousarray(curves.T), strict=True):
        order = np.argsort(column)[: np.count_nonzero(~np.isnan(column))]
        values = column[order]
        out[order] = np.minimum(np.searchsorted(values, values, "right"), len(values) - np.searchsorted(values, values))
    return ranks.T


def p_values(ranks: np.ndarray, kind: str) -> np.ndarray:
    """For each curve, the share that are at least as extreme.

    ``"rank"`` goes by a curve's most extreme rank. ``"erl"`` breaks the many ties by how often it is reached, then
    by the next rank, and so on.
    """
    keys = np.sort(ranks, axis=1)[:, : 1 if kind == "rank" else None]
    order = np.lexsort(keys.T[::-1])
    last_of_tie = np.append(np.flatnonzero((keys[order][1:] != keys[order][:-1]).any(axis=1)), len(keys) - 1)
    p = np.empty(len(keys))
    p[order] = (last_of_tie[np.searchsorted(last_of_tie, np.arange(len(keys)))] + 1) / len(keys)
    return p


def limits(curves: np.ndarray, ranks: np.ndarray, rejected: np.ndarray) -> Limits:
    """The hull of the curves that are not rejected. The data leave it exactly when they are rejected."""
    kept = curves[~rejected]
    lower, upper = np.fmin.reduce(kept), np.fmax.reduce(kept)
    if rejected[0] and not ((curves[0] < lower) | (curves[0] > upper)).any():
        # Through ties the data only touch the hull, at the lags that made them extreme. It opens there.
        worst = ranks[0] == ranks[0].min()
        lower = np.where(worst & (curves[0] == lower), np.nextafter(lower, np.inf), lower)
        upper = np.where(worst & (curves[0] == upper), np.nextafter(upper, -np.inf), upper)
    return Limits(lower, upper)

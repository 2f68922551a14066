"""The compiled sum over pairs of located events."""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import compiled
from ppmodels.summaries._edge_weights import share_in_polygon

# As in the plane, no pair counts for more than this many.
_LEAST_SHARE = 0.01


@compiled
def add_pairs(
    begin: int, end: int, places: Any, weights: Any, r: Any, h: Any, near: Any, window: Any, overlaps: Any
) -> Any:
    """By the first distance and lag that hold them, for the pairs about some events. ``places`` is in order of time.

    ``overlaps`` is the share of the observed time that is observed again a lag later, if there are gaps.
    """
    sums = np.zeros((len(r), len(h)))
    times = places[:, 0].copy()
    for i in range(begin, end):
        first = np.searchsorted(times, times[i] - 1.000001 * h[-1])
        for j in range(first, np.searchsorted(times, times[i] + 1.000001 * h[-1], side="right")):
            square = (places[i, 1] - places[j, 1]) ** 2 + (places[i, 2] - places[j, 2]) ** 2
            if square > 1.000001 * r[-1] ** 2:
                continue
            distance = math.sqrt(square)
            lag = abs(times[i] - times[j])
            if i == j or lag > h[-1] or distance > r[-1]:
                continue
            if len(overlaps):
                share = overlaps[round(lag / max(h[-1], 1e-300) * (len(overlaps) - 1))]
            else:
                share = 1.0 if window[0] <= times[i] - lag and times[i] + lag <= window[1] else 0.5
            share *= share_in_polygon(i, distance, near[0], near[1], near[2])
            sums[np.searchsorted(r, distance), np.searchsorted(h, lag)] += (
                weights[i] * weights[j] / max(share, _LEAST_SHARE)
            )
    return sums

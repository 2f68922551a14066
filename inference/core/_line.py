"""The maximum of a costly smooth function of one number, by parabolas through the best points so far."""

from collections.abc import Callable, Sequence

import numpy as np

from ppmodels.inference.core._newton import MAX_STEP, rounding

_FIRST_STEP = 0.2
# Beyond this far from the start, the function is taken to rise for ever.
_FURTHEST = 30.0
_NARROWEST = 1e-7


def line_maximum(
    function: Callable[[float], float], starts: Sequence[float], max_iter: int, tol: float
) -> tuple[float, bool]:
    """The best point, and whether the next step would gain under ``tol``. Steps of 1 should be of a natural size."""
    values = {start: function(start) for start in starts}
    for _ in range(max_iter):
        best = max(values, key=values.__getitem__)
        trial = _next_point(values, best, tol + rounding(values[best]))
        if trial is None or abs(trial - starts[0]) > _FURTHEST:
            return best, trial is None
        values[trial] = function(trial)
    return max(values, key=values.__getitem__), False


def _next_point(values: dict[float, float], best: float, tol: float) -> float | None:
    below = max((point for point in values if point < best), default=None)
    above = min((point for point in values if point > best), default=None)
    if above is None:
        return best + (_FIRST_STEP if below is None else min(2 * (best - below), MAX_STEP))
    if below is None:
        return best - min(2 * (above - best), MAX_STEP)
    if above - below < _NARROWEST or values[best] - min(values[below], values[above]) < tol:
        return None
    highest = sorted(values, key=values.__getitem__)[-3:]
    bend, slope, _ = np.polyfit(np.subtract(highest, best), [values[point] - values[best] for point in highest], 2)
    if bend < 0 and below < best - slope / (2 * bend) < above:
        return None if -(slope**2) / (4 * bend) < tol else float(best - slope / (2 * bend))
    return (best + (above if above - best > best - below else below)) / 2

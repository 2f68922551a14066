"""Kernel estimates of the chance of each type, from place to place."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ppmodels._core.errors import check_positive
from ppmodels._core.plotting import draw_map, panels, plain
from ppmodels.data import Pattern
from ppmodels.summaries._curve import typical_spacing
from ppmodels.summaries._kernel import smoothed

_MOST_CROSS_VALIDATED = 3000


@dataclass(frozen=True, repr=False)
class TypeProbabilities:
    """``values`` has a row for each place in ``at`` and a column for each type. It is NaN far from every point."""

    pattern: Pattern
    bandwidth: float
    at: np.ndarray
    values: np.ndarray

    def __repr__(self) -> str:
        return f"TypeProbabilities({len(self.at)} places, {self.values.shape[1]} types, bandwidth {self.bandwidth:.4g})"

    @cached_property
    def leave_one_out(self) -> np.ndarray:
        """At each point, from all the others."""
        return _shares(_sums(self.pattern, self.pattern.points, self.bandwidth, leave_out=True))

    def plot(self, ax: Any = None) -> Any:
        """A map for each type, under its own points. Returns the axes."""
        if self.pattern.dim == 1:
            raise ValueError("These are maps, and the pattern lies on a line. Plot .values against .at.")
        names = self.pattern._names or ()
        targets = panels(len(names))[1] if ax is None else np.atleast_1d(ax)
        for target, name, values in zip(targets, names, self.values.T, strict=False):
            draw_map(target, self.pattern.of_type(name), self.at, values, plain(name), "probability", cmap="YlGnBu")
        return np.array(targets) if ax is None else ax


def type_probabilities(pattern: Pattern, bandwidth: float | None = None, *, at: Any = None) -> TypeProbabilities:
    """Each type's sum of Gaussian kernels over the sum for all types. An edge correction would cancel.

    Args:
        pattern: With two or more types.
        bandwidth: The kernel's standard deviation. The default best predicts each point's type from the others.
        at: Places; by default a grid.

    Example:
        >>> pp.summaries.type_probabilities(pp.datasets.amacrine(), 0.2, at=[[0.8, 0.5]]).values.round(1)
        array([[0.5, 0.5]])
    """
    if not isinstance(pattern, Pattern) or pattern._n_channels < 2 or len(pattern) < 2:
        raise ValueError(f"type_probabilities needs one pp.Pattern with points of two or more types; got {pattern!r}.")
    chosen = _cross_validated(pattern) if bandwidth is None else check_positive("bandwidth", bandwidth)
    places = pattern.domain.plot_grid() if at is None else pattern._own_places(at, "at")
    return TypeProbabilities(pattern, chosen, places, _shares(_sums(pattern, places, chosen)))


def _sums(pattern: Pattern, at: np.ndarray, sd: float, leave_out: bool = False) -> np.ndarray:
    types = (pattern._codes == np.arange(pattern._n_channels)[:, None]).astype(float)
    return np.column_stack([smoothed(pattern._region, pattern.points, own, at, sd, leave_out) for own in types])


def _shares(sums: np.ndarray) -> np.ndarray:
    totals = sums.sum(axis=1, keepdims=True)
    return np.divide(sums, totals, out=np.full(sums.shape, np.nan), where=totals > 0)


def _cross_validated(pattern: Pattern) -> float:
    step = -(-len(pattern) // _MOST_CROSS_VALIDATED)
    kept = np.zeros(len(pattern), dtype=bool)
    kept[np.lexsort(pattern.points.T)[::step]] = True
    sample = pattern.select(kept)
    widest = float(pattern._region.sides.max()) / 2
    candidates = np.geomspace(widest, min(typical_spacing((sample,)) / 2, widest), 24)
    scores = []
    for sd in candidates:
        own = _shares(_sums(sample, sample.points, sd, leave_out=True))[np.arange(len(sample)), sample._codes]
        # One point with no neighbour of its type must not decide alone.
        scores.append(np.log(np.fmax(own, 1e-3 / len(sample))).sum())
    return float(candidates[np.argmax(scores)] * step ** (-1 / (4 + pattern.dim)))

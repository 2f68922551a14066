"""Kernel estimates of a pattern's intensity, and of the shares of its types."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice, check_positive
from ppmodels._core.plotting import MODEL_COLOUR, axes, draw_map, map_panels, panels, plain
from ppmodels.data import Pattern
from ppmodels.domains._region import Box, Region, cell_volumes
from ppmodels.summaries._curve import typical_spacing
from ppmodels.summaries._pairs import in_parts

# In standard deviations; the kernel there is 2e-11 of its peak.
_REACH = 7.0
_MOST_CROSS_VALIDATED = 2000
_MOST_LEFT_OUT_IN_TURN = 3000


@dataclass(frozen=True, repr=False)
class KernelIntensity:
    """A Gaussian kernel estimate. Call it with ``(x, y)``, or pass it as the ``intensity`` of a summary."""

    pattern: Pattern
    bandwidth: float
    correction: str

    def __repr__(self) -> str:
        return f"KernelIntensity({len(self.pattern)} points, bandwidth {self.bandwidth:.4g}, {self.correction})"

    def __call__(self, *coordinates: Any) -> np.ndarray:
        arrays = np.broadcast_arrays(*coordinates)
        return self.intensity(np.column_stack([array.ravel() for array in arrays])).reshape(arrays[0].shape)

    def intensity(self, at: Any) -> np.ndarray:
        """At locations of shape ``(n, d)``."""
        return self._estimate(self.pattern._own_places(at, "at"), leave_out=False)

    @cached_property
    def leave_one_out(self) -> np.ndarray:
        """At each point, from all the others."""
        return self._estimate(self.pattern.points, leave_out=True)

    def plot(self, ax: Any = None) -> Any:
        """A map under the points, or in one dimension a curve. Returns the axes."""
        at = self.pattern._region.display_pixels()
        if self.pattern.dim == 1:
            ax = axes(ax)
            ax.plot(at[:, 0], self.intensity(at), color=MODEL_COLOUR)
            return ax
        ax = map_panels(1, self.pattern._region)[0] if ax is None else ax
        title = f"Kernel intensity, bandwidth {self.bandwidth:.3g}"
        draw_map(ax, self.pattern, at, self.intensity(at), title, "points per unit area", cmap="YlGnBu")
        return ax

    @cached_property
    def _weights(self) -> np.ndarray:
        points = self.pattern.points
        return (
            1 / mass_inside(self.pattern._region, points, self.bandwidth)
            if self.correction == "diggle"
            else np.ones(len(points))
        )

    def _estimate(self, at: np.ndarray, leave_out: bool) -> np.ndarray:
        sums = smoothed(self.pattern._region, self.pattern.points, self._weights, at, self.bandwidth, leave_out)
        return sums / mass_inside(self.pattern._region, at, self.bandwidth) if self.correction == "uniform" else sums


def kernel_intensity(
    pattern: Pattern, bandwidth: float | None = None, *, correction: str = "diggle"
) -> KernelIntensity:
    """Smooth a pattern with a Gaussian kernel. Types are pooled, but a summary takes each type's part as it needs it.

    Args:
        pattern: One pattern.
        bandwidth: The kernel's standard deviation. The default has the best leave-one-out Poisson likelihood,
            where points at the same place are left out together.
        correction: For the kernel's mass outside the window. ``"diggle"`` rescales each point's kernel, so that the
            estimate integrates to the number of points; ``"uniform"`` rescales at each location, so that a constant
            rate is unbiased; or ``"none"``.

    Example:
        >>> estimate = pp.summaries.kernel_intensity(pp.datasets.longleaf(), 20)
        >>> pp.summaries.l_function(pp.datasets.longleaf(), intensity=estimate).name
        'L (inhomogeneous)'
    """
    if not isinstance(pattern, Pattern):
        raise ValueError(f"kernel_intensity takes one pp.Pattern; got {type(pattern).__name__}.")
    pattern._need_places("A kernel estimate")
    pattern._need_lengths()
    check_choice("correction", correction, ("diggle", "uniform", "none"))
    chosen = _cross_validated(pattern) if bandwidth is None else check_positive("bandwidth", bandwidth)
    return KernelIntensity(pattern, chosen, correction)


def _cross_validated(pattern: Pattern) -> float:
    """With Diggle's correction the integral is the same for every bandwidth, so the log terms decide.

    Points at one place are left out together. Else they would predict each other, best with no smoothing at all.
    The other places predict that there is a place there, and how many points it has.
    """
    places, counts = np.unique(pattern.points, axis=0, return_counts=True)
    step = max(1, -(-len(places) // _MOST_CROSS_VALIDATED))
    sampled = np.lexsort(places.T)[::step]
    places = places[sampled]
    counts = counts[sampled]
    region = pattern._region
    widest = float(region.sides.max()) / 2
    candidates = np.geomspace(widest, min(typical_spacing((pattern._like(places),)) / 4, widest), 24)
    scores = [_score(region, places, counts, sd) for sd in candidates]
    # The best bandwidth shrinks with the number of points at this rate.
    return float(candidates[np.argmax(scores)] * step ** (-1 / (4 + pattern.dim)))


def _score(region: Region, places: np.ndarray, counts: np.ndarray, sd: float) -> float:
    weights = 1 / mass_inside(region, places, sd)
    of_places = smoothed(region, places, weights, places, sd, leave_out=True)
    if not (of_places > 0).all():
        return -np.inf
    score = np.log(of_places).sum()
    if counts.max(initial=1) > 1:
        means = smoothed(region, places, counts * weights, places, sd, leave_out=True) / of_places
        score += np.sum(counts * np.log(means) - means)
    return float(score)


def smoothed(region: Region, points: Any, weights: Any, at: Any, sd: float, leave_out: bool = False) -> np.ndarray:
    """The sum over points of a weight times the normal density about the point."""
    from ppmodels.domains._geometry_loops import cell_list
    from ppmodels.summaries._pair_loops import gaussian_sums

    corner, reach = region.bounds[:, 0], _REACH * sd
    cells = cell_list(np.array(points - corner, order="C"), region.bounds - corner[:, None], reach)
    queries, ordered = np.pad(at - corner, ((0, 0), (0, 3 - region.dim))).copy(order="C"), weights[cells[1]]
    skip = np.argsort(cells[1]) if leave_out else np.full(len(at), -1)
    work = len(at) * len(points) * np.prod(np.minimum(2 * reach / region.sides, 1))
    parts = in_parts(
        lambda begin, end: gaussian_sums(begin, end, queries, cells, ordered, sd, reach, skip), len(at), work
    )
    return np.concatenate(parts) / (np.sqrt(2 * np.pi) * sd) ** region.dim


def mass_inside(region: Region, at: np.ndarray, sd: float) -> np.ndarray:
    """The share of the kernel about each place that is in the window: exact for a box, by fine cells otherwise."""
    from scipy.special import ndtr

    if isinstance(region, Box):
        return np.prod(np.diff(ndtr((region.bounds - at[..., None]) / sd))[..., 0], axis=1)
    sizes = np.clip(np.ceil(8 * region.sides / sd), 64, 512).astype(int)
    edges = [np.linspace(low, high, size + 1) for (low, high), size in zip(region.bounds, sizes, strict=True)]
    filled, masses = region.clip(edges)[0] / cell_volumes(edges), [np.zeros(0)]
    for first in range(0, len(at), 10_000):
        x, y = (np.diff(ndtr((edges[k] - at[first : first + 10_000, k, None]) / sd)) for k in (0, 1))
        masses.append(np.sum(x @ filled * y, axis=1))
    return np.concatenate(masses)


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
    chosen = _likeliest_bandwidth(pattern) if bandwidth is None else check_positive("bandwidth", bandwidth)
    places = pattern.domain.plot_grid() if at is None else pattern._own_places(at, "at")
    return TypeProbabilities(pattern, chosen, places, _shares(_sums(pattern, places, chosen)))


def _sums(pattern: Pattern, at: np.ndarray, sd: float, leave_out: bool = False) -> np.ndarray:
    types = (pattern._codes == np.arange(pattern._n_channels)[:, None]).astype(float)
    return np.column_stack([smoothed(pattern._region, pattern.points, own, at, sd, leave_out) for own in types])


def _shares(sums: np.ndarray) -> np.ndarray:
    totals = sums.sum(axis=1, keepdims=True)
    return np.divide(sums, totals, out=np.full(sums.shape, np.nan), where=totals > 0)


def _likeliest_bandwidth(pattern: Pattern) -> float:
    step = -(-len(pattern) // _MOST_LEFT_OUT_IN_TURN)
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

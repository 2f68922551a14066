"""Domains along the time axis."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ppmodels.domains._averages import over_bins
from ppmodels.domains._domain import Domain, Integrand, Quadrature
from ppmodels.domains._quadrature import coverage, gauss, nodes_in, panel_breaks
from ppmodels.domains._region import Box, Region
from ppmodels.domains._stretches import complement, is_within, length_of, time_after

_PLOTTED_TIMES = 1000


@dataclass(frozen=True)
class Interval(Domain):
    """Continuous time from ``start`` to ``end``, less some ``gaps``, which are in order and apart."""

    start: float
    end: float
    gaps: tuple[tuple[float, float], ...] = field(default=(), kw_only=True)

    @property
    def stretches(self) -> np.ndarray:
        """The parts between the gaps, as rows ``(start, end)``."""
        return complement(np.reshape(self.gaps, (-1, 2)), (self.start, self.end))

    @property
    def region(self) -> Region:
        """From the first observed time to the last."""
        if not self.gaps or not self.measure:
            return Box(((self.start, self.end),))
        return Box(((float(self.stretches[0, 0]), float(self.stretches[-1, 1])),))

    @property
    def measure(self) -> float:
        return length_of(self.stretches)

    def contains(self, places: np.ndarray) -> np.ndarray:
        return is_within(self.stretches, places)

    def uniform(self, n: int, rng: np.random.Generator) -> np.ndarray:
        if not self.gaps or not n:
            return rng.uniform(self.start, self.end, n)
        return time_after(self.stretches, rng.uniform(0, self.measure, n))

    def plot_grid(self) -> np.ndarray:
        return np.linspace(self.start, self.end, _PLOTTED_TIMES)

    def block_edges(self, n_blocks: int) -> np.ndarray:
        """Each block holds as much observed time."""
        if not self.gaps or not self.measure:
            return np.linspace(self.start, self.end, n_blocks + 1)
        edges = time_after(self.stretches, np.linspace(0, self.measure, n_blocks + 1))
        return np.append(edges[:-1], self.stretches[-1, 1])

    @classmethod
    def quadrature(cls, domains: Sequence[Self], integrand: Integrand) -> Quadrature:
        windows = np.concatenate([domain.stretches for domain in domains])
        if not len(windows):
            return Quadrature(np.zeros(0), np.zeros(0))
        span = windows.min(), windows.max()
        cuts = panel_breaks(span, windows.ravel(), integrand.breaks(span))
        weights = np.outer(coverage(cuts[:-1], windows) * np.diff(cuts), gauss()[1])
        places = nodes_in(cuts[:-1], cuts[1:], gauss())
        return Quadrature(places[weights > 0], weights[weights > 0])


@dataclass(frozen=True)
class Bins(Interval):
    """An interval in ``n_bins`` bins. Blocks are runs of them.

    Attributes:
        widths: Of the bins, if they are not equal.
        exposure: The time observed in each bin, if that is not its width.
    """

    n_bins: int
    widths: np.ndarray | None = field(default=None, compare=False, repr=False)
    exposure: np.ndarray | None = field(default=None, compare=False, repr=False)

    @property
    def edges(self) -> np.ndarray:
        """The ``n_bins + 1`` edges."""
        if self.widths is None:
            return np.linspace(self.start, self.end, self.n_bins + 1)
        return np.concatenate([[self.start], self.start + np.cumsum(self.widths[:-1]), [self.end]])

    def block_edges(self, n_blocks: int) -> np.ndarray:
        return self.edges[np.arange(n_blocks + 1) * self.n_bins // n_blocks]

    @classmethod
    def quadrature(cls, domains: Sequence[Self], integrand: Integrand) -> Quadrature:
        ends = []
        exposures = []
        for domain in domains:
            edges = domain.edges
            exposure = np.diff(edges) if domain.exposure is None else domain.exposure
            ends.append(np.array([edges[:-1], edges[1:]])[:, exposure > 0])
            exposures.append(exposure[exposure > 0])
        left, right = np.hstack(ends)
        breaks = integrand.breaks((min(each.start for each in domains), max(each.end for each in domains)))
        exposure = np.concatenate(exposures)
        if len(domains) > 1:
            distinct, index = np.unique(left + 1j * right, return_inverse=True)
            left, right, exposure = distinct.real, distinct.imag, np.bincount(index, exposure)
        rule = over_bins(left, right, breaks, integrand._is_stepped)
        # A signal has its extremes at its samples, which a basis must cover. They get no weight.
        is_seen = np.searchsorted(left, breaks) > np.searchsorted(np.sort(right), breaks, "right")
        bends = breaks[is_seen & (not integrand._is_stepped)]
        return Quadrature(np.append(rule.points, bends), np.append(exposure[rule.bins] * rule.shares, 0 * bends))

"""Domains along the time axis."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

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
    """An interval in ``n_bins`` bins. A rate counts at the centre of each, and blocks are runs of them.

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
        places = []
        weights = []
        for domain in domains:
            widths = np.full(domain.n_bins, domain.measure / domain.n_bins) if domain.widths is None else domain.widths
            exposure = widths if domain.exposure is None else domain.exposure
            places.append((domain.edges[:-1] + widths / 2)[exposure > 0])
            weights.append(exposure[exposure > 0])
        return Quadrature(np.concatenate(places), np.concatenate(weights))

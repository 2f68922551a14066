"""Domains along the time axis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ppmodels.domains._domain import Domain, Integrand, Quadrature
from ppmodels.domains._quadrature import coverage, gauss, nodes_in, panel_breaks
from ppmodels.domains._region import Box, Region

_PLOTTED_TIMES = 1000


@dataclass(frozen=True)
class Interval(Domain):
    """Continuous time from ``start`` to ``end``."""

    start: float
    end: float

    @property
    def region(self) -> Region:
        return Box(((self.start, self.end),))

    def contains(self, places: np.ndarray) -> np.ndarray:
        return (places >= self.start) & (places <= self.end)

    def uniform(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(self.start, self.end, n)

    def plot_grid(self) -> np.ndarray:
        return np.linspace(self.start, self.end, _PLOTTED_TIMES)

    def block_edges(self, n_blocks: int) -> np.ndarray:
        return np.linspace(self.start, self.end, n_blocks + 1)

    @classmethod
    def quadrature(cls, domains: Sequence[Self], integrand: Integrand) -> Quadrature:
        windows = np.array([(domain.start, domain.end) for domain in domains])
        span = windows.min(), windows.max()
        cuts = panel_breaks(span, windows.ravel(), integrand.breaks(span))
        weights = np.outer(coverage(cuts[:-1], windows) * np.diff(cuts), gauss()[1])
        places = nodes_in(cuts[:-1], cuts[1:], gauss())
        return Quadrature(places[weights > 0], weights[weights > 0])


@dataclass(frozen=True)
class Bins(Interval):
    """An interval in ``n_bins`` equal bins. A rate counts at the centre of each, and blocks are runs of them."""

    n_bins: int

    def block_edges(self, n_blocks: int) -> np.ndarray:
        edges = np.linspace(self.start, self.end, self.n_bins + 1)
        return edges[np.arange(n_blocks + 1) * self.n_bins // n_blocks]

    @classmethod
    def quadrature(cls, domains: Sequence[Self], integrand: Integrand) -> Quadrature:
        places = []
        weights = []
        for domain in domains:
            width = domain.measure / domain.n_bins
            places.append(domain.start + width * (np.arange(domain.n_bins) + 0.5))
            weights.append(np.full(domain.n_bins, width))
        return Quadrature(np.concatenate(places), np.concatenate(weights))

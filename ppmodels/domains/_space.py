"""Domains in space."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ppmodels.domains._domain import Domain, Integrand, Quadrature
from ppmodels.domains._grid import Grid, bounds_of, make_grid
from ppmodels.domains._region import Region
from ppmodels.domains._sweep import swept_nodes


@dataclass(frozen=True)
class Area(Domain):
    """A box in one to three dimensions, or a polygon. ``cells`` is the grid, if points were only counted in it."""

    outline: Region
    cells: Grid | None = field(default=None, compare=False, repr=False)

    @property
    def region(self) -> Region:
        return self.outline

    def contains(self, places: np.ndarray) -> np.ndarray:
        return self.outline.contains(places)

    def uniform(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return self.outline.uniform(n, rng)

    def plot_grid(self) -> np.ndarray:
        return self.outline.display_pixels()

    def block_edges(self, n_blocks: int) -> np.ndarray:
        side = max(1, round(n_blocks ** (1 / self.dim)))
        return np.linspace(self.bounds[:, 0], self.bounds[:, 1], side + 1).T

    @classmethod
    def quadrature(cls, domains: Sequence[Self], integrand: Integrand) -> Quadrature:
        grids = [domain.cells for domain in domains if domain.cells is not None]
        if grids:
            return Quadrature(
                np.concatenate([each.points for each in grids]), np.concatenate([each.volumes for each in grids])
            )
        regions = tuple(domain.outline for domain in domains)
        plans = tuple(integrand.plans(bounds_of(regions)))
        if integrand.guides:
            nodes = swept_nodes(regions, plans, integrand.guides)
            return Quadrature(nodes.points, nodes.volumes)
        grid = make_grid(regions, plans)
        return Quadrature(grid.points, grid.volumes)

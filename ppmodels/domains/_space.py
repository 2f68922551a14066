"""Domains in space."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ppmodels.domains._averages import grid_in_cells, over_cells, plans_in_cells
from ppmodels.domains._domain import Domain, Integrand, Quadrature
from ppmodels.domains._grid import AxisPlan, Grid, bounds_of, make_grid
from ppmodels.domains._narrow import Guide
from ppmodels.domains._region import Region
from ppmodels.domains._sweep import swept_nodes


@dataclass(frozen=True)
class Area(Domain):
    """A box in one to three dimensions, or a polygon.

    ``cells`` is the grid, if points were only counted in it, and ``searched`` any window that cuts through its cells.
    """

    outline: Region
    cells: Grid | None = field(default=None, compare=False, repr=False)
    searched: Region | None = field(default=None, compare=False, repr=False)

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
        regions = tuple(domain.outline for domain in domains)
        plans = tuple(integrand.plans(bounds_of(regions)))
        if domains[0].cells is not None:
            parts = [domain._in_cells(plans, integrand.guides) for domain in domains]
            return Quadrature(*map(np.concatenate, zip(*parts, strict=True)))
        if integrand.guides:
            nodes = swept_nodes(regions, plans, integrand.guides)
            return Quadrature(nodes.points, nodes.volumes)
        grid = make_grid(regions, plans)
        return Quadrature(grid.points, grid.volumes)

    def _in_cells(self, plans: Sequence[AxisPlan], guides: tuple[Guide, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Nodes within the cells that were searched, and their shares of the exposure."""
        cells = self.cells
        assert cells is not None
        plans = plans_in_cells(cells, plans)
        window = self.searched or self.outline
        rule = swept_nodes((window,), plans, guides) if guides else grid_in_cells(cells, plans, self.searched)
        averages = over_cells(cells, rule)[0]
        return averages.points, cells.volumes[averages.bins] * averages.shares

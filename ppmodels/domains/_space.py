"""Domains in space, and on a network."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ppmodels._core.limits import check_limit
from ppmodels.domains._averages import grid_in_cells, over_cells, plans_in_cells
from ppmodels.domains._domain import Domain, Integrand, Quadrature
from ppmodels.domains._grid import AxisPlan, Grid, bounds_of, make_grid
from ppmodels.domains._narrow import Hint
from ppmodels.domains._network import Pieces
from ppmodels.domains._quadrature import gauss
from ppmodels.domains._region import Region
from ppmodels.domains._sweep import Nodes, swept_nodes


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
            parts = [domain._in_cells(plans, integrand.hints) for domain in domains]
            return Quadrature(*map(np.concatenate, zip(*parts, strict=True)))
        if integrand.hints:
            nodes = swept_nodes(regions, plans, integrand.hints)
            return Quadrature(nodes.points, nodes.volumes)
        grid = make_grid(regions, plans)
        return Quadrature(grid.points, grid.volumes)

    def _in_cells(self, plans: Sequence[AxisPlan], hints: tuple[Hint, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Nodes within the cells that were searched, and their shares of the exposure."""
        cells = self.cells
        assert cells is not None
        plans = plans_in_cells(cells, plans)
        window = self.searched or self.outline
        rule = swept_nodes((window,), plans, hints) if hints else grid_in_cells(cells, plans, self.searched)
        averages = over_cells(cells, rule)[0]
        return averages.points, cells.volumes[averages.bins] * averages.shares


@dataclass(frozen=True)
class Lines(Area):
    """A linear network. Its measure is length, and its places are points of the plane."""

    @classmethod
    def quadrature(cls, domains: Sequence[Self], integrand: Integrand) -> Quadrature:
        networks = tuple(domain.outline for domain in domains)
        nodes = network_nodes(networks, tuple(integrand.plans(bounds_of(networks))))
        return Quadrature(nodes.points, nodes.volumes)


def planned_pieces(network: Any, plans: Sequence[AxisPlan], pieces: Pieces | None = None) -> Pieces:
    """Cut where the integrand jumps or bends, and no longer than its scale."""
    pieces = network.cut(network.whole_edges if pieces is None else pieces, [plan.breaks for plan in plans])
    counts = np.ceil(network.sizes(pieces) / min(plan.scale for plan in plans))
    check_limit(
        "cells", counts.sum(), f"Quadrature on {network!r}", 200 * counts.sum(), "Use a coarser basis or raster"
    )
    return pieces.divided(np.maximum(counts, 1).astype(int))


def network_nodes(networks: tuple[Any, ...], plans: Sequence[AxisPlan], halvings: int = 0, mesh: Any = None) -> Nodes:
    """Gauss's rule on each piece. The pieces of a ``mesh`` are short already, so two nodes will do on those."""
    points = []
    volumes = []
    for network in dict.fromkeys(networks):
        pieces = planned_pieces(network, plans, mesh.pieces if mesh is not None and mesh.network == network else None)
        pieces = pieces.divided(np.full(len(pieces.edge), 2**halvings))
        nodes, weights = gauss(4 if mesh is None else 2)
        shares = pieces.start[:, None] + np.outer(pieces.end - pieces.start, (nodes + 1) / 2)
        points.append(network.points(pieces.edge[:, None], shares).reshape(-1, 2))
        volumes.append(networks.count(network) * np.outer(network.sizes(pieces), weights).ravel())
    return Nodes(np.concatenate(points), np.concatenate(volumes), (), 0)

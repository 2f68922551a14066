"""The domain of a pattern on a network."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ppmodels._core.limits import check_limit
from ppmodels.domains._domain import Integrand, Quadrature
from ppmodels.domains._grid import AxisPlan, bounds_of
from ppmodels.domains._network import Pieces
from ppmodels.domains._quadrature import gauss
from ppmodels.domains._space import Area
from ppmodels.domains._sweep import Nodes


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

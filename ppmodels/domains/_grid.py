"""Quadrature in space: a tensor grid of cells, each weighted by its exact volume inside the windows."""

import functools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import leggauss

from ppmodels._core.limits import check_limit
from ppmodels.domains._region import Region, mesh

_ORDER = 4


@dataclass(frozen=True)
class AxisPlan:
    """Where the integrand jumps or bends along one axis, and the length over which it varies between those."""

    breaks: tuple[float, ...] = ()
    scale: float = np.inf

    def cells(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """Edges and nodes. The nodes are Gauss's, and each one's cell is as wide as its Gauss weight.

        So whole cells integrate to high order, and cut cells still have their exact volumes.
        """
        cuts = np.unique([low, high, *(cut for cut in self.breaks if low < cut < high)])
        cuts = np.append(cuts[:-1][np.diff(cuts) > 1e-9 * (high - low)], high)
        cuts[0] = low
        edges, nodes = [], []
        for left, width in zip(cuts[:-1], np.diff(cuts), strict=True):
            panels = max(1, int(np.ceil(width / self.scale - 1e-6)))
            starts, points = _unit_cells(int(np.clip(np.ceil(_ORDER * width / panels / self.scale - 1e-6), 1, _ORDER)))
            edges.append(left + width * np.add.outer(np.arange(panels), starts).ravel() / panels)
            nodes.append(left + width * np.add.outer(np.arange(panels), points).ravel() / panels)
        return np.concatenate([*edges, [high]]), np.concatenate(nodes)


def joined_plans(plans: Sequence[Sequence[AxisPlan]]) -> list[AxisPlan]:
    """For each axis, one that follows those of several functions."""
    return [
        AxisPlan(tuple(sorted({cut for plan in own for cut in plan.breaks})), min(plan.scale for plan in own))
        for own in zip(*plans, strict=True)
    ]


@functools.cache
def _unit_cells(order: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = leggauss(order)
    return np.append(0, np.cumsum(weights[:-1]) / 2), (nodes + 1) / 2


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells and their nodes.

    Attributes:
        edges, nodes: For each axis.
        inside: The flat index of each cell that meets a window.
        volumes: For those cells, summed over the windows.
        points: For those cells, a point inside a window: the node, unless the boundary cuts the cell.
    """

    edges: tuple[np.ndarray, ...]
    nodes: tuple[np.ndarray, ...]
    inside: np.ndarray
    volumes: np.ndarray
    points: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.nodes))

    @property
    def uncut(self) -> np.ndarray:
        """The node of each of those cells, whether or not the boundary cuts it."""
        index = np.unravel_index(self.inside, self.shape)
        return np.column_stack([nodes[own] for nodes, own in zip(self.nodes, index, strict=True)])


def check_cells(shape: list[int]) -> None:
    size, job = float(np.prod(shape, dtype=float)), f"A grid of {' by '.join(f'{each:,}' for each in shape)}"
    check_limit("cells", size, job, 100 * size, "Use a coarser basis, raster or grid")


def bounds_of(regions: tuple[Region, ...]) -> np.ndarray:
    bounds = np.array([region.bounds for region in regions])
    return np.stack([bounds[..., 0].min(axis=0), bounds[..., 1].max(axis=0)], axis=1)


# Simulating from many draws asks for the same grid each time, and clipping a polygon is slow.
@functools.lru_cache(maxsize=8)
def make_grid(regions: tuple[Region, ...], plans: tuple[AxisPlan, ...]) -> Grid:
    copies, axes = Counter(regions), []
    for k, (plan, (low, high)) in enumerate(zip(plans, bounds_of(regions), strict=True)):
        ends = [end for region in copies for end in region.bounds[k]]
        axes.append(AxisPlan((*plan.breaks, *ends), plan.scale).cells(low, high))
    edges, nodes = zip(*axes, strict=True)
    check_cells([len(each) for each in nodes])
    points = mesh(nodes)
    volumes = np.zeros(len(points))
    for region, count in copies.items():
        own, cut, within = region.clip(edges)
        volumes += count * own.ravel()
        points[cut] = within
    inside = np.flatnonzero(volumes > 0)
    return Grid(edges, nodes, inside, volumes[inside], points[inside])

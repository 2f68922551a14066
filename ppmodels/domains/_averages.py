"""Quadrature for the mean of a function over each of some bins of time, or cells of the plane."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ppmodels.domains._grid import AxisPlan, Grid, make_grid
from ppmodels.domains._quadrature import ORDER, gauss
from ppmodels.domains._region import Region, as_region
from ppmodels.domains._sweep import Nodes

# So many nodes cost next to nothing. Where bins are more, each starts from one, and gets more only if that is off.
_CHEAP_NODES = 8192
# As a share of a bin's width and of a cell's: a break so near an edge is on it.
_NEAR_IN_TIME = 1e-4
_NEAR_IN_SPACE = 1e-3


@dataclass(frozen=True, eq=False)
class Averages:
    """The mean of ``f`` over bin ``k`` is the sum of ``shares * f(points)`` where ``bins == k``."""

    points: np.ndarray
    shares: np.ndarray
    bins: np.ndarray
    n_bins: int

    @property
    def is_pointwise(self) -> bool:
        """Whether each bin has one node."""
        return len(self.bins) == self.n_bins

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of nodes in each bin."""
        return np.bincount(self.bins, minlength=self.n_bins)

    def means(self, values: np.ndarray) -> np.ndarray:
        """From a row for each node to a row for each bin."""
        from scipy.sparse import csr_array

        nodes = np.arange(len(self.bins))
        if np.array_equal(self.bins, nodes):
            return values
        return csr_array((self.shares, (self.bins, nodes)), (self.n_bins, len(nodes))) @ values

    @classmethod
    def joined(cls, parts: Sequence["Averages"]) -> "Averages":
        """For the bins of each in turn."""
        firsts = np.cumsum([0, *(part.n_bins for part in parts)])
        bins = np.concatenate([first + part.bins for first, part in zip(firsts, parts, strict=False)])
        points = np.concatenate([part.points for part in parts])
        return cls(points, np.concatenate([part.shares for part in parts]), bins, int(firsts[-1]))

    def of(self, is_kept: np.ndarray) -> "Averages":
        """For some of the bins."""
        own = is_kept[self.bins]
        return Averages(self.points[own], self.shares[own], np.cumsum(is_kept)[self.bins[own]] - 1, int(is_kept.sum()))


def nodes_per_panel(n_panels: int, halvings: int = 0) -> int:
    """For a function that varies between its breaks."""
    return int(np.clip(_CHEAP_NODES // max(n_panels, 1), 1, ORDER)) << halvings


def panels_in_bins(left: np.ndarray, right: np.ndarray, breaks: np.ndarray) -> tuple[np.ndarray, ...]:
    """The bins cut at the breaks: the start and the end of each panel, and its bin."""
    breaks = np.unique(breaks)
    near = _NEAR_IN_TIME * (right - left) + 4 * np.spacing(np.abs(right))
    first = np.searchsorted(breaks, left + near)
    sizes = 1 + np.maximum(np.searchsorted(breaks, right - near) - first, 0)
    bins = np.repeat(np.arange(len(left)), sizes)
    if len(bins) == len(left):
        return left, right, bins
    rank = np.arange(len(bins)) - (np.cumsum(sizes) - sizes)[bins]
    starts = np.where(rank == 0, left[bins], breaks[first[bins] + rank - 1])
    return starts, np.where(rank == sizes[bins] - 1, right[bins], np.roll(starts, -1)), bins


def over_bins(
    left: np.ndarray, right: np.ndarray, breaks: np.ndarray, is_stepped: bool, halvings: int = 0, n_all: int = 0
) -> Averages:
    """Gauss nodes between the breaks in each bin; or one, for a function that ``is_stepped`` between them.

    ``n_all`` is the number of bins in the whole job, where these are a part of it.
    """
    starts, ends, bins = panels_in_bins(left, right, breaks)
    size = 1 if is_stepped else nodes_per_panel(max(len(bins), n_all), halvings)
    pieces = -(-size // ORDER)
    nodes, weights = gauss(-(-size // pieces))
    along = (np.add.outer(np.arange(pieces), (nodes + 1) / 2) / pieces).ravel()
    points = starts[:, None] + np.outer(ends - starts, along)
    shares = np.outer((ends - starts) / (right - left)[bins], np.tile(weights, pieces) / pieces)
    return Averages(points.ravel(), shares.ravel(), np.repeat(bins, len(along)), len(left))


def plans_in_cells(cells: Grid, plans: Sequence[AxisPlan], halvings: int = 0) -> tuple[AxisPlan, ...]:
    """Plans that also cut at the cells' edges. Each halving doubles the nodes along an axis that varies smoothly."""
    found = []
    for plan, edges in zip(plans, cells.edges, strict=True):
        breaks = np.array(plan.breaks)
        position = np.interp(breaks, edges, np.arange(len(edges)))
        inner = breaks[np.abs(position - np.round(position)) > _NEAR_IN_SPACE]
        scale = plan.scale
        if halvings and np.isfinite(scale):
            scale = min(scale, 4 * float(np.median(np.diff(np.union1d(edges, inner))))) / 2**halvings
        found.append(AxisPlan(tuple(np.union1d(edges, inner).tolist()), scale))
    return tuple(found)


@functools.lru_cache(maxsize=4)
def grid_in_cells(cells: Grid, plans: tuple[AxisPlan, ...], window: Region | None) -> Grid | Nodes:
    """For plans that cut at the cells' edges. With a window, only the part of a cell within it has nodes."""
    if window is None:
        return make_grid((as_region([edges[[0, -1]] for edges in cells.edges]),), plans)
    grid = make_grid((window,), plans)
    return Nodes(grid.points, grid.volumes, grid.edges, 0)


@functools.lru_cache(maxsize=4)
def over_cells(cells: Grid, rule: Grid | Nodes) -> tuple[Averages, Any]:
    """From a rule that cuts at the cells' edges: the means over those that were searched, and its part in them."""
    index = [np.searchsorted(edges[1:-1], at, "right") for edges, at in zip(cells.edges, rule.points.T, strict=True)]
    numbers = np.full(np.prod(cells.shape), -1)
    numbers[cells.inside] = np.arange(len(cells.inside))
    bins = numbers[np.ravel_multi_index(index, cells.shape)]
    is_kept = (bins >= 0) & (rule.volumes > 0)
    bins = bins[is_kept]
    part: Any = replace(rule, points=rule.points[is_kept], volumes=rule.volumes[is_kept])
    if isinstance(rule, Grid):
        part = replace(part, inside=rule.inside[is_kept])
    shares = part.volumes / np.bincount(bins, part.volumes)[bins]
    return Averages(part.points, shares, bins, len(cells.inside)), part

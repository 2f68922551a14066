"""Time by region, and the product rule that integrates over it."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ppmodels.domains._domain import Domain, Integrand, Quadrature
from ppmodels.domains._grid import AxisPlan, Grid, bounds_of, check_cells, make_grid
from ppmodels.domains._narrow import Hint
from ppmodels.domains._quadrature import coverage, gauss, nodes_in, subdivided
from ppmodels.domains._region import Box, Region, as_region
from ppmodels.domains._sweep import Nodes, swept_breaks, swept_nodes
from ppmodels.domains._time import Interval

_MOST_NODES_IN_A_PANEL = 3
_PLOTTED_TIMES = 4


@dataclass(frozen=True)
class SpaceTime(Domain):
    """An ``interval`` by a region of the plane. Places are rows ``(t, x, y)``, and blocks are stretches of time."""

    interval: Interval
    outline: Region

    @property
    def region(self) -> Region:
        """The box around it."""
        return Box(tuple((float(low), float(high)) for low, high in (*self.interval.bounds, *self.outline.bounds)))

    @property
    def measure(self) -> float:
        return self.interval.measure * self.outline.volume

    def contains(self, places: np.ndarray) -> np.ndarray:
        return self.interval.contains(places[:, 0]) & self.outline.contains(places[:, 1:])

    def uniform(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return np.column_stack([self.interval.uniform(n, rng), self.outline.uniform(n, rng)])

    def plot_grid(self) -> np.ndarray:
        """A map at each of a few times."""
        times = self.interval.block_edges(2 * _PLOTTED_TIMES)[1::2]
        return crossed(times, self.outline.pixels(2 * self.outline.display_side))

    def block_edges(self, n_blocks: int) -> np.ndarray:
        return self.interval.block_edges(n_blocks)

    @classmethod
    def quadrature(cls, domains: Sequence[Self], integrand: Integrand) -> Quadrature:
        plans = tuple(integrand.plans(bounds_of(tuple(domain.region for domain in domains))))
        rules = []
        for outline in dict.fromkeys(domain.outline for domain in domains):
            intervals = tuple(each.interval for each in domains if each.outline == outline)
            rules.append(product_rule(intervals, outline, plans, integrand.hints))
        return Quadrature(
            np.concatenate([rule.nodes.points for rule in rules]),
            np.concatenate([rule.nodes.volumes for rule in rules]),
        )


def crossed(times: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Every point at each time in turn, as rows ``(t, x, y)``."""
    return np.column_stack([np.repeat(times, len(points)), np.tile(points, (len(times), 1))])


@dataclass(frozen=True, eq=False)
class ProductRule:
    """Gauss panels in time, by a rule in space.

    Attributes:
        left, right: The ends of the panels.
        copies: How many records hold each panel.
        order: The number of nodes in each.
    """

    left: np.ndarray
    right: np.ndarray
    copies: np.ndarray
    order: int
    space: Grid | Nodes

    @functools.cached_property
    def times(self) -> np.ndarray:
        return nodes_in(self.left, self.right, gauss(self.order)).ravel()

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        """The weight of each of ``times``."""
        return np.outer(self.copies * (self.right - self.left), gauss(self.order)[1]).ravel()

    @property
    def size(self) -> int:
        return len(self.times) * len(self.space.volumes)

    @functools.cached_property
    def nodes(self) -> Grid | Nodes:
        """All of them, time after time."""
        space = self.space
        check_cells([len(self.times), len(space.volumes)])
        points = crossed(self.times, space.points)
        volumes = np.outer(self.lengths, space.volumes).ravel()
        edges = (np.append(self.left, self.right[-1:]), *space.edges)
        if isinstance(space, Nodes):
            return Nodes(points=points, volumes=volumes, edges=edges, outer=0)
        inside = np.add.outer(np.arange(len(self.times)) * np.prod(space.shape), space.inside).ravel()
        return Grid(edges, (self.times, *space.nodes), inside, volumes, points)

    @functools.cached_property
    def lines(self) -> tuple[Nodes, Nodes]:
        """The times at the first point, and the points at the first time."""
        in_time = Nodes(crossed(self.times, self.space.points[:1]), self.lengths, (), 0)
        return in_time, Nodes(crossed(self.times[:1], self.space.points), self.space.volumes, (), 0)


# Every draw, and every simulation, asks for the same rule again.
@functools.lru_cache(maxsize=8)
def product_rule(
    intervals: tuple[Interval, ...], outline: Region, plans: tuple[AxisPlan, ...], hints: tuple[Hint, ...]
) -> ProductRule:
    """``plans`` are for time and then the two axes. Each hint is to features in time, or to features in the plane."""
    windows = np.concatenate([interval.stretches for interval in intervals])
    span = windows.min(), windows.max()
    in_time = tuple(hint for hint in hints if len(hint.steps) == 1)
    in_space = tuple(hint for hint in hints if len(hint.steps) == 2)
    breaks = np.concatenate([plans[0].breaks, swept_breaks((as_region(span),), in_time) if in_time else []])
    cuts = np.union1d(windows, breaks[(breaks > span[0]) & (breaks < span[1])])
    cuts = subdivided(cuts, np.maximum(np.ceil(np.diff(cuts) / plans[0].scale - 1e-6), 1))
    copies = coverage(cuts[:-1], windows)
    left = cuts[:-1][copies > 0]
    right = cuts[1:][copies > 0]
    needed = np.ceil(_MOST_NODES_IN_A_PANEL * (right - left).max(initial=0) / plans[0].scale - 1e-6)
    order = _MOST_NODES_IN_A_PANEL if in_time else int(np.clip(needed, 1, _MOST_NODES_IN_A_PANEL))
    space = swept_nodes((outline,), plans[1:], in_space) if in_space else make_grid((outline,), plans[1:])
    return ProductRule(left, right, copies[copies > 0], order, space)

"""The Poisson process observed as counts on a spatial grid."""

import contextlib
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import jax
import numpy as np

from ppmodels._core.limits import poisson_counts
from ppmodels._core.padding import pad
from ppmodels.data._blocks import Blocks
from ppmodels.data._cells import joint_grid
from ppmodels.data._replicates import extent
from ppmodels.distributions._packed import Resolution
from ppmodels.distributions.poisson._counted import Counted, Tally, settled_halvings, shift_between
from ppmodels.distributions.poisson._rates import ConstantRate
from ppmodels.distributions.poisson._setting import Terms
from ppmodels.domains._averages import Averages, grid_in_cells, over_cells, plans_in_cells
from ppmodels.domains._grid import AxisPlan, Grid
from ppmodels.domains._narrow import find_hint
from ppmodels.domains._region import Region, as_region
from ppmodels.domains._sweep import Nodes, TooRough, swept_nodes

_MOST_HALVINGS = 4
_MOST_NODES_TO_CHECK = 5_000_000


class InCells(Counted):
    @cached_property
    def cells(self) -> Grid:
        """Those that any record searched."""
        return joint_grid([record._cells for record in self.records])

    @cached_property
    def _window(self) -> Region | None:
        """What was searched, if it cuts through cells and the records share it."""
        first, *others = {record._cells.window for record in self.records}
        return None if others else first

    @cached_property
    def _regions(self) -> tuple[Region, ...]:
        if self._window is not None:
            return (self._window,)
        if len({record._region for record in self.records}) == 1:
            return (self.records[0]._region,)
        import shapely

        return (as_region(shapely.union_all([record._region.geometry for record in self.records])),)

    @cached_property
    def _plans(self) -> tuple[AxisPlan, ...]:
        return plans_in_cells(self.cells, self.rate.plans(extent(self.records)), self.resolution.halvings)

    @cached_property
    def _rule(self) -> tuple[Averages, Any]:
        """The means, and their nodes as a tensor grid if they are one."""
        rule: Any = self.rate.nodes(self._regions, self._plans, self.resolution.halvings)
        if rule is None and self.hints():
            rule = swept_nodes(self._regions, self._plans, self.hints())
        return over_cells(self.cells, rule or grid_in_cells(self.cells, self._plans, self._window))

    @property
    def averages(self) -> Averages:
        return self._rule[0]

    @cached_property
    def tally(self) -> Tally:  # type: ignore[override]
        grids = [record._cells.grid for record in self.records]
        pairs = zip(self.records, grids, strict=True)
        counts = np.concatenate([record.counts.reshape(-1, record._n_channels)[grid.inside] for record, grid in pairs])
        bins = np.searchsorted(self.cells.inside, np.concatenate([grid.inside for grid in grids]))
        exposure = np.concatenate([grid.volumes for grid in grids])[:, None]
        return Tally(bins, counts, exposure, [len(grid.inside) for grid in grids])

    def block_indices(self, blocks: Blocks) -> np.ndarray:
        return np.concatenate([blocks.index(k, record._cells.grid.points) for k, record in enumerate(self.records)])

    def space_rule(self) -> Grid | Nodes:
        return self._rule[1]

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        return self.exposure(), self.rate.row_features(self._rule[1])[:, None]

    def node_values(self) -> jax.Array:
        rule = self._rule[1]
        if isinstance(rule, Grid):
            return self.rate.cell_values(self.rate.cell_features(rule))
        return self.rate.values(self.rate.node_features(rule))

    def pack(self) -> Terms:
        if isinstance(self.rate, ConstantRate):
            return Terms(self.tally.counts.sum(axis=0), self.tally.exposure.sum(axis=0)[None], np.zeros((1, 1, 0)))
        if self.rate.integral is not None:
            raise ValueError("integral= is for intensities in time. In space, leave it out.")
        rule = self._rule[1]
        terms = Terms(self.events(), pad(self.exposure(), 128))
        if isinstance(rule, Grid):
            return replace(terms, cells=self.rate.cell_features(rule)).pooling(self.pools())
        return replace(terms, nodes=self.rate.node_features(rule)[:, None]).pooling(self.pools())

    def expected(self) -> np.ndarray:
        points = self.averages.points
        rates = self.rate.check(np.asarray(self.node_values())[: len(points)], points)
        return self.averages.means(rates)[self.tally.bins] * self.tally.exposure

    def needed_resolution(self) -> Resolution | None:
        is_smooth = any(np.isfinite(plan.scale) for plan in self._plans)
        if self.hints() or not (is_smooth or self.rate.nodes(self._regions, self._plans, 0)):
            return None

        @cache
        def expected(halvings: int) -> np.ndarray | None:
            more = halvings - self.resolution.halvings
            if more and len(self.averages.bins) * 4**more > _MOST_NODES_TO_CHECK:
                return None
            return self.at_halvings(halvings).expected()

        first = self.resolution.halvings
        probe = self.rate.probe()
        if probe is not None:
            # Halving closes in on a function's jumps slowly, and may not see its narrow features at all.
            used = expected(first)
            shifts = (shift_between(expected(k), expected(k + 1)) for k in (first, first + 1))
            has_jumps = all(shift > self.tolerance / 10 for shift in shifts)
            hint = find_hint(probe, self._regions, np.zeros((0, 2)), has_jumps)
            if hint is not None and (has_jumps or self._varies_within_cells):
                hinted = replace(self, resolution=self.resolution | Resolution(hints=(hint,)))
                with contextlib.suppress(TooRough) if has_jumps else contextlib.nullcontext():
                    # Small jumps everywhere are too many to follow, and average out on a finer grid.
                    return hinted.resolution if shift_between(used, hinted.expected()) > self.tolerance / 2 else None
        halvings = settled_halvings(expected, first, self.tolerance, _MOST_HALVINGS)
        return replace(self.resolution, halvings=halvings) if halvings > first else None

    @property
    def _varies_within_cells(self) -> bool:
        """A function may look up a value for each cell, and its many jumps are then no narrow features."""
        centres = self.cells.points
        step = np.array([np.diff(edges).min() for edges in self.cells.edges]) / 3
        rates = self.rate(centres)
        return not np.ptp(rates, axis=0).any() or not np.array_equal(rates, self.rate(centres + step))

    def by_thinning(self, rng: np.random.Generator, cap: int) -> Any:
        counts = poisson_counts(self.expected(), rng, cap)
        cell, codes = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
        return self.records[0]._like(self.cells.points[cell], codes)

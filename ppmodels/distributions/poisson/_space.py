"""The Poisson process in space or on a linear network: its integral and its simulation."""

import contextlib
import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.limits import check_cap, poisson_counts
from ppmodels._core.padding import pad, padded_size
from ppmodels.data._blocks import Blocks
from ppmodels.data._replicates import extent, regions_of, total_count
from ppmodels.distributions._packed import Resolution, statistical_tolerance
from ppmodels.distributions.poisson._rates import ConstantRate
from ppmodels.distributions.poisson._setting import Setting, Terms, thin
from ppmodels.domains._grid import AxisPlan, Grid, make_grid
from ppmodels.domains._narrow import find_hint
from ppmodels.domains._region import cell_volumes
from ppmodels.domains._space import network_nodes
from ppmodels.domains._sweep import Nodes, TooRough, swept_nodes

_MOST_HALVINGS = 4
# A grid that has not settled after so many halvings has jumps in it, which a hinted rule finds more cheaply.
_HALVINGS_BEFORE_HINT = 2
_MOST_CELLS_TO_CHECK = 5_000_000
# Two hinted rules agree to about this share of the integral.
_HINTED_ERROR = 1e-3
_CANDIDATES_AT_ONCE = 500_000
_MOST_NETWORK_HALVINGS = 6

# Every chunk of draws asks for the same rule.
_cached_nodes = functools.lru_cache(maxsize=4)(network_nodes)


class InSpace(Setting):
    def plans(self) -> list[AxisPlan]:
        plans = self.rate.plans(extent(self.records))
        return [replace(plan, scale=plan.scale / 2**self.resolution.halvings) for plan in plans]

    def grid(self, cuts: Any = None) -> Grid | Nodes:
        """A tensor grid, unless there are narrow features to follow."""
        plans = self.plans()
        if cuts is not None:
            # A cut leaves short panels, which get few nodes. That is accurate only if all panels are short.
            least = 32 if len(plans) < 3 else 8
            plans = [
                AxisPlan((*plan.breaks, *own), min(plan.scale, np.ptp(own) / least) if plan.scale < np.inf else np.inf)
                for plan, own in zip(plans, cuts, strict=True)
            ]
        own = self._own_rule(plans)
        if own is not None:
            return own
        if self.hints():
            return swept_nodes(regions_of(self.records), tuple(plans), self.hints())
        return make_grid(regions_of(self.records), tuple(plans))

    def _own_rule(self, plans: list[AxisPlan]) -> Nodes | None:
        return self.rate.nodes(regions_of(self.records), tuple(plans), self.resolution.halvings)

    def size(self) -> int:
        grid = self.grid()
        cells = len(grid.volumes) if isinstance(grid, Nodes) else int(np.prod(grid.shape))
        return sum(map(len, self.records)) + 2 * cells

    def pack(self) -> Terms:
        if self.rate.integral is not None and not isinstance(self.rate, ConstantRate):
            raise ValueError("integral= is for intensities in time. In space, leave it out.")
        grid = self.grid()
        exposure = pad(grid.volumes[:, None], 128)
        if isinstance(grid, Nodes):
            return Terms(self.events(), exposure, nodes=self.rate.node_features(grid)[:, None])
        return Terms(self.events(), exposure, cells=self.rate.cell_features(grid))

    def space_rule(self) -> Grid | Nodes:
        return self.grid()

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        grid = self.grid()
        return grid.volumes[:, None], self.rate.row_features(grid)[:, None]

    def values(self, grid: Grid | Nodes) -> jax.Array:
        """The total rate in each cell, padded."""
        if isinstance(grid, Nodes):
            return self.rate.values(self.rate.node_features(grid)).sum(axis=1)
        return self.rate.cell_values(self.rate.cell_features(grid)).sum(axis=1)

    def total(self) -> float:
        grid = self.grid()
        return float(np.asarray(self.values(grid))[: len(grid.volumes)] @ grid.volumes)

    def _hinted(self, always: bool) -> "InSpace | None":
        """With a hint to the rate at these parameters, if it has narrow features or in any case."""
        probe = self.rate.probe()
        hint = None if probe is None else find_hint(probe, regions_of(self.records), self.places(), always)
        return None if hint is None else replace(self, resolution=self.resolution | Resolution(hints=(hint,)))

    def _differ(self, used: float, finer: float) -> bool:
        tolerance = self.rate.slack * statistical_tolerance(total_count(self.records) or finer)
        return abs(used - finer) > max(tolerance, finer * (_HINTED_ERROR if self.hints() else 1e-9))

    def narrow_resolution(self) -> Resolution | None:
        hinted = self._hinted(always=False)
        return None if hinted is None else hinted.resolution

    def needed_resolution(self) -> Resolution | None:
        hinted = self._hinted(always=bool(self.hints()))
        # A grid can get the total right by chance, with the features in the wrong places.
        if hinted is not None and (not self.hints() or self._differ(self.total(), hinted.total())):
            return hinted.resolution
        if all(np.isinf(plan.scale) for plan in self.plans()) and self._own_rule(self.plans()) is None:
            return None
        # Hints answer for every function, which leaves only a basis to check. In a box that would cost too much.
        if self.hints() and (not self.rate.has_basis or len(self.plans()) == 3):
            return None
        setting = self
        total = self.total()
        while True:
            used = total
            total = setting.at_halvings(setting.resolution.halvings + 1).total()
            if not self._differ(used, total):
                return None if setting is self else setting.resolution
            setting = setting.at_halvings(setting.resolution.halvings + 1)
            halvings = setting.resolution.halvings
            if halvings == max(_HALVINGS_BEFORE_HINT, self.resolution.halvings + 1) and not self.hints():
                hinted = self._hinted(always=True)
                with contextlib.suppress(TooRough):  # small jumps everywhere average out on a finer grid
                    if hinted is not None and not hinted._differ(
                        hinted.total(), hinted.at_halvings(hinted.resolution.halvings + 1).total()
                    ):
                        return hinted.resolution
            next_size = len(setting.grid().volumes) * 2 ** len(self.plans())
            too_large = halvings >= _HALVINGS_BEFORE_HINT and next_size > _MOST_CELLS_TO_CHECK
            if halvings > _MOST_HALVINGS or too_large:
                raise TooRough(
                    f"The intensity is too rough to integrate: two fine grids give {used:.6g} and {total:.6g}. "
                    "Give covariates with jumps as a pp.Raster."
                )

    def block_log_prob(self, blocks: Blocks) -> jax.Array:
        size, codes = padded_size(blocks.size, 128), pad(np.concatenate([record._codes for record in self.records]))
        sums = jnp.zeros(size)
        if total_count(self.records):
            logs = jnp.log(jnp.take_along_axis(self.rate.padded(self.places()), codes[:, None], axis=1)[:, 0])
            sums = jax.ops.segment_sum(logs, pad(blocks.indices(self.records) + 1) - 1, size)
        for k, record in enumerate(self.records):
            grid = replace(self, records=(record,)).grid(blocks.edges[k])
            masses = self.values(grid) * pad(grid.volumes, 128)
            sums -= jax.ops.segment_sum(masses, pad(blocks.index(k, grid.points), 128), size)
        return sums

    def ceilings(self) -> tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
        """The edges of a grid, the flat indices of some cells, and a bound on the rate in each. Elsewhere it is 0."""
        from scipy.ndimage import maximum_filter

        grid = self.grid()
        rates = np.asarray(self.values(grid))[: len(grid.volumes)]
        self.rate.check(rates[:, None], grid.points)
        highest = np.zeros([len(cuts) - 1 for cuts in grid.edges])
        if isinstance(grid, Grid):
            highest.flat[grid.inside] = rates
            return grid.edges, grid.inside, 1.25 * maximum_filter(highest, 3).flat[grid.inside]
        index = [np.searchsorted(cuts[1:-1], at) for cuts, at in zip(grid.edges, grid.points.T, strict=True)]
        np.maximum.at(highest, tuple(index), rates)
        # Between one line of nodes and the next, a feature can move along by a few cells.
        highest = maximum_filter(highest, [3 if axis == grid.outer else 7 for axis in range(highest.ndim)])
        cells = np.flatnonzero(highest)
        return grid.edges, cells, 1.25 * highest.flat[cells]

    def _from_uniform(self, rng: np.random.Generator, cap: int) -> Any:
        """Under one ceiling, as the nodes of a rate's own rule need not show where in the window it is high."""
        like = self.records[0]
        ceiling = 1.25 * float(np.max(self.values(self.grid())))

        def scatter(cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return like._region.uniform(len(cell), rng), cell

        return like._like(*thin(self.rate, np.array([ceiling]), np.array([like.area]), scatter, rng, cap))

    def by_thinning(self, rng: np.random.Generator, cap: int) -> Any:
        like = self.records[0]
        if isinstance(self.rate, ConstantRate):
            counts = poisson_counts(np.atleast_1d(np.asarray(self.rate.rate)) * like.area, rng, cap)
            return like._like(like._region.uniform(counts.sum(), rng), np.repeat(np.arange(len(counts)), counts))
        if self._own_rule(self.plans()) is not None:
            return self._from_uniform(rng, cap)
        edges, cells, ceiling = self.ceilings()
        volumes = cell_volumes(edges)

        def scatter(cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            index = np.unravel_index(cells[cell], volumes.shape)
            points = np.column_stack([rng.uniform(e[k], e[k + 1]) for e, k in zip(edges, index, strict=True)])
            inside = like._region.contains(points)
            return points[inside], cell[inside]

        if isinstance(self.grid(), Grid):
            return like._like(*thin(self.rate, ceiling, volumes.flat[cells], scatter, rng, cap))
        # Most candidates miss a narrow feature, so their number says little about that of the events.
        total = self.total()
        check_cap(total, cap, f"about {total:.3g} are expected", 2)
        shares = int(np.ceil(ceiling @ volumes.flat[cells] / _CANDIDATES_AT_ONCE)) or 1
        sizes = volumes.flat[cells] / shares
        parts = [thin(self.rate, ceiling, sizes, scatter, rng, _CANDIDATES_AT_ONCE * 10) for _ in range(shares)]
        points, codes = map(np.concatenate, zip(*parts, strict=True))
        check_cap(len(points), cap, f"the draw has {len(points):,}")
        return like._like(points, codes)


class OnNetwork(InSpace):
    def grid(self, cuts: Any = None) -> Nodes:
        plans = self.rate.plans(extent(self.records))
        if cuts is not None:
            plans = [AxisPlan((*plan.breaks, *own), plan.scale) for plan, own in zip(plans, cuts, strict=True)]
        arguments = regions_of(self.records), tuple(plans), self.resolution.halvings
        return self.rate.nodes(*arguments) or _cached_nodes(*arguments)

    def narrow_resolution(self) -> None:
        return None

    def needed_resolution(self) -> Resolution | None:
        """Until two halvings in a row change little, or one does where the rate has no part of unknown shape."""
        patience = 1 if self.rate.probe() is None else 2
        totals = [self.total()]
        for more in range(1, _MOST_NETWORK_HALVINGS + 1):
            halvings = self.resolution.halvings + more
            totals.append(self.at_halvings(halvings).total())
            if more >= patience and not any(self._differ(totals[-1 - patience], each) for each in totals[-patience:]):
                return None if more == patience else replace(self.resolution, halvings=halvings - patience)
        raise TooRough(
            f"The intensity is too rough to integrate along the network: two fine rules give {totals[-2]:.6g} and "
            f"{totals[-1]:.6g}. Give covariates with jumps as a pp.Raster."
        )

    def by_thinning(self, rng: np.random.Generator, cap: int) -> Any:
        """Under a ceiling for each edge, from its own nodes."""
        if isinstance(self.rate, ConstantRate):
            return super().by_thinning(rng, cap)
        like = self.records[0]
        network = like._region
        grid = self.grid()
        rates = np.asarray(self.values(grid))[: len(grid.volumes)]
        self.rate.check(rates[:, None], grid.points)
        highest = np.zeros(len(network.edges))
        np.maximum.at(highest, network.locate(grid.points)[0], rates)

        def scatter(edge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return network.points(edge, rng.random(len(edge))), edge

        return like._like(*thin(self.rate, 2 * highest, network.lengths, scatter, rng, cap))

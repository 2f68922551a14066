"""The Poisson process in space: its integral and its simulation."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad, padded_size
from ppmodels.data._blocks import Blocks
from ppmodels.data._grid import AxisPlan, Grid, make_grid
from ppmodels.data._region import cell_volumes
from ppmodels.data._replicates import extent, regions_of, total_count
from ppmodels.distributions._poisson_terms import Setting, Terms, poisson_counts, thin
from ppmodels.distributions._process import Resolution
from ppmodels.distributions._rates import ConstantRate, statistical_tolerance

_MOST_HALVINGS = 4


class InSpace(Setting):
    def plans(self) -> list[AxisPlan]:
        plans = self.rate.plans(extent(self.records))
        return [replace(plan, scale=plan.scale / 2**self.resolution.halvings) for plan in plans]

    def grid(self, cuts: Any = None) -> Grid:
        plans = self.plans()
        if cuts is not None:
            # A cut leaves short panels, which get few nodes. That is accurate only if all panels are short.
            least = 32 if len(plans) < 3 else 8
            plans = [
                AxisPlan((*plan.breaks, *own), min(plan.scale, np.ptp(own) / least) if plan.scale < np.inf else np.inf)
                for plan, own in zip(plans, cuts, strict=True)
            ]
        return make_grid(regions_of(self.records), tuple(plans))

    def size(self) -> int:
        return sum(map(len, self.records)) + 2 * int(np.prod(self.grid().shape))

    def pack(self) -> Terms:
        if self.rate.integral is not None and not isinstance(self.rate, ConstantRate):
            raise ValueError("integral= is for intensities in time. In space, leave it out.")
        grid = self.grid()
        return Terms(self.events(), pad(grid.volumes[:, None], 128), cells=self.rate.cell_features(grid))

    def values(self, grid: Grid) -> jax.Array:
        """The total rate in each cell, padded."""
        return self.rate.cell_values(self.rate.cell_features(grid)).sum(axis=1)

    def total(self) -> float:
        grid = self.grid()
        return float(np.asarray(self.values(grid))[: len(grid.volumes)] @ grid.volumes)

    def needed_resolution(self) -> Resolution | None:
        if all(np.isinf(plan.scale) for plan in self.plans()):
            return None
        setting, total = self, self.total()
        while True:
            finer = replace(setting, resolution=Resolution(halvings=setting.resolution.halvings + 1))
            used, total = total, finer.total()
            if not abs(used - total) > statistical_tolerance(total_count(self.records)) + 1e-9 * total:
                return None if setting is self else setting.resolution
            if finer.resolution.halvings > _MOST_HALVINGS:
                raise ValueError(
                    f"The intensity is too rough to integrate: two fine grids give {used:.6g} and {total:.6g}. "
                    "Give covariates with jumps as a pp.Raster."
                )
            setting = finer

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

    def by_thinning(self, rng: np.random.Generator, cap: int) -> Any:
        from scipy.ndimage import maximum_filter

        like = self.records[0]
        if isinstance(self.rate, ConstantRate):
            counts = poisson_counts(np.atleast_1d(np.asarray(self.rate.rate)) * like.area, rng, cap)
            return like._like(like._region.uniform(counts.sum(), rng), np.repeat(np.arange(len(counts)), counts))
        grid = self.grid()
        values = np.zeros(grid.shape)
        values.flat[grid.inside] = np.asarray(self.values(grid))[: len(grid.inside)]
        self.rate.check(values.flat[grid.inside][:, None], grid.points)

        def scatter(cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            index = np.unravel_index(grid.inside[cell], grid.shape)
            points = np.column_stack([rng.uniform(e[k], e[k + 1]) for e, k in zip(grid.edges, index, strict=True)])
            inside = like._region.contains(points)
            return points[inside], cell[inside]

        ceiling, sizes = 1.25 * maximum_filter(values, 3).flat[grid.inside], cell_volumes(grid.edges).flat[grid.inside]
        return like._like(*thin(self.rate, ceiling, sizes, scatter, rng, cap))

"""The Neyman-Scott process: Poisson parents, each with a Poisson number of scattered offspring."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ppmodels._core.limits import check_cap, limits, poisson_counts
from ppmodels.data import Pattern
from ppmodels.data._blocks import Blocks
from ppmodels.data._replicates import Records, regions_of
from ppmodels.distributions._interacting import InteractingProcess
from ppmodels.distributions._trend import Trend, covariate_tables
from ppmodels.distributions.cluster._offspring import TABLE, GaussianOffspring, Offspring, Stretch
from ppmodels.distributions.poisson._rates import Rate
from ppmodels.domains._grid import bounds_of, make_grid
from ppmodels.domains._region import Box, Region

_SLIVER = 1e-3


class Family(NamedTuple):
    """A pattern, whose mark ``parent`` is a row of ``parents``. Parents may lie outside the window."""

    pattern: Pattern
    parents: np.ndarray


def padded(region: Region, margin: Any) -> Any:
    """The box in which a parent can have offspring in the window."""
    return region.bounds + margin * np.array([-1.0, 1.0])


@dataclass(frozen=True)
class ParentGeometry:
    """Windows, offspring distribution and covariates as the arrays that compiled code takes."""

    records: Records
    offspring: Offspring
    design: Any

    def arrays(self, centre: Any = 0.0) -> tuple[Any, ...]:
        x_edges, y_edges, values, inside, rows = covariate_tables(self.design, self.records)
        regions = regions_of(self.records)
        closed_form = isinstance(self.offspring, GaussianOffspring) and all(isinstance(r, Box) for r in regions)
        windows = (
            np.array([region.bounds.ravel() for region in regions]),
            np.concatenate([region.edges for region in regions]),
            np.cumsum([0, *(len(region.edges) for region in regions)]),
            closed_form,
        )
        return windows, self.offspring.tables, (x_edges, y_edges, values - centre, inside, rows)


class ClusterProcess(InteractingProcess):
    """Given ``parents``, a list with an array for each record, the intensity is theirs. Without, it is the mean.

    Those are all the parents within reach of the data's windows. Any others are independent of the data, so where they
    matter they are drawn from the prior. To be integrated over other windows, it needs the ``fitted`` records.
    """

    def __init__(
        self, params: Any, offspring: Offspring, trend: Trend, parents: list[np.ndarray] | None, fitted: Records = ()
    ) -> None:
        self.fitted = fitted
        self.params = params
        self.parent_rate = float(params["parent_rate"])
        self.mean_offspring = float(params["mean_offspring"])
        self.stretch = Stretch.of(params)
        self.offspring = offspring
        self.trend = trend
        self.parents = parents
        self.traits = replace(self.traits, is_cox=True, is_local=parents is not None)
        super().__init__()

    def intensities(self, records: Records, at: Sequence[np.ndarray]) -> np.ndarray:
        from ppmodels.distributions.cluster._kernel_loops import kernel_sums

        density: Any = self.parent_rate
        if self.parents is not None:
            pairs = [(x, self._parents_near(k, np.stack([x, x], axis=2), records)) for k, x in enumerate(at)]
            density = np.concatenate(
                [kernel_sums(np.array(x), own, self.stretch, self.offspring.tables) for x, own in pairs]
            )
        return (density * np.exp(np.log(self.mean_offspring) + self.trend.log_in(records, at)))[:, None]

    def _integrals(self, records: Records) -> np.ndarray:
        from ppmodels.distributions.cluster._kernel_loops import total_mass

        totals = []
        for k, region in enumerate(regions_of(records)):
            if self.parents is None:
                grid = make_grid((region,), tuple(self.trend.for_record(records[k]).design.plans(bounds_of((region,)))))
                totals.append(self.intensities(records[k : k + 1], [grid.points])[:, 0] @ grid.volumes)
            else:
                arrays = ParentGeometry(records[k : k + 1], self.offspring, self.trend.design).arrays()
                parents = self._parents_near(k, region.bounds[None], self.fitted or records)
                totals.append(
                    self.mean_offspring * total_mass(parents, self.stretch, np.array(self.trend.coef), arrays)
                )
        return np.array(totals)

    def _parents_near(self, k: int, boxes: np.ndarray, fitted: Records) -> np.ndarray:
        """A record's parents, with all those of the prior that reach some points, or one box: ``(n, 2, 2)``."""
        assert self.parents is not None
        window = fitted[k]._region
        boxes = boxes[((boxes[..., 0] < window.bounds[:, 0]) | (boxes[..., 1] > window.bounds[:, 1])).any(axis=1)]
        if not len(boxes):
            return self.parents[k]
        reach = self.offspring.reach * self.stretch.longest
        sides = np.diff(boxes[0])[:, 0] + 2 * reach
        # On a lattice of cells of that size, the parents of a box lie in the four cells from its lower corner on.
        origin = boxes[0, :, 0] - reach
        corners = np.unique((boxes[..., 0] - boxes[0, :, 0]) // sides, axis=0)
        steps = [[0, 0], [0, 1], [1, 0], [1, 1]][: 1 if len(boxes) == 1 else 4]
        cells = np.unique(np.reshape(corners[:, None] + steps, (-1, 2)), axis=0)
        # Each draw has a stream of its own, and the same one in every call.
        rng = np.random.default_rng([k, zlib.crc32(np.append(self.parents[k], self.parent_rate).tobytes())])
        counts = poisson_counts(np.full(len(cells), self.parent_rate * sides.prod()), rng, limits().events)
        new = origin + sides * (np.repeat(cells, counts, axis=0) + rng.random((counts.sum(), 2)))
        low, high = padded(window, reach).T
        return np.vstack([self.parents[k], new[((new < low) | (new > high)).any(axis=1)]])

    def _block_log_probs(self, records: Records, blocks: Blocks) -> Any:
        """Given the parents, for points that they were not fitted to.

        No draw need have a parent within reach of such a point, so a sliver of the mean intensity is mixed in.
        """
        assert self.parents is not None
        points, stencil = [record.points for record in records], self.stretch.applied(self.offspring.tables[3])
        mean = self.parent_rate * self.mean_offspring * np.exp(self.trend.log_in(records, points))
        logs = np.log((1 - _SLIVER) * self.intensities(records, points)[:, 0] + _SLIVER * mean)
        terms = np.bincount(blocks.indices(records), logs, blocks.size).astype(float)
        for k, (region, parents) in enumerate(zip(regions_of(records), self.parents, strict=True)):
            places = (parents[:, None] + stencil).reshape(-1, 2)
            places, grid = places[region.contains(places)], region.quadrature_pixels(float(region.sides.max()) / 50)
            even = _SLIVER * self.parent_rate * region.volume / max(len(grid), 1)
            for at, weight in ((places, (1 - _SLIVER) / len(stencil)), (grid, even)):
                masses = weight * self.mean_offspring * np.exp(self.trend.for_record(records[k]).log(at))
                terms -= np.bincount(blocks.index(k, at), masses, blocks.size)
        return terms

    def new_parents(self, like: Any, rng: np.random.Generator, cap: int) -> np.ndarray:
        box = padded(like._region, self.offspring.reach * self.stretch.longest)
        n_parents = poisson_counts(np.array([self.parent_rate * np.prod(box[:, 1] - box[:, 0])]), rng, cap)[0]
        return rng.uniform(box[:, 0], box[:, 1], (n_parents, 2))

    def draw(
        self, like: Any, rng: np.random.Generator, cap: int, history: Any = None, return_parents: bool = False
    ) -> Any:
        """Always with new parents. Covariates thin offspring that were drawn at the highest rate."""
        parents = self.new_parents(like, rng, 20 * cap)
        n_parents = len(parents)
        trend = self.trend.for_record(like)
        ceiling = trend.log_ceiling(like._region) + 0.2 * bool(len(self.trend.coef))
        while True:
            litters = poisson_counts(np.full(n_parents, np.exp(np.log(self.mean_offspring) + ceiling)), rng, 20 * cap)
            family = np.repeat(np.arange(n_parents), litters)
            points = parents[family] + self.stretch.applied(self.offspring.displacements(*rng.random((2, len(family)))))
            inside = like._region.contains(points)
            points, family = points[inside], family[inside]
            logs = trend.log(points) - ceiling
            if logs.max(initial=0) <= 0:
                break
            ceiling += logs.max() + 0.5
        kept = rng.random(len(points)) < np.exp(logs)
        check_cap(kept.sum(), cap, f"the draw has {kept.sum():,}")
        pattern = like._like(points[kept])
        return Family(pattern._replace(_marks={"parent": family[kept]}), parents) if return_parents else pattern


class ParentCount(dist.Poisson):
    """The number of hidden parents. NUTS asks whether it can be summed out, and is told what to use instead."""

    @property
    def has_enumerate_support(self) -> bool:
        raise ValueError(
            "A cluster model has a random number of hidden parents, which NUTS cannot sample. Use "
            "MCMC(pp.kernels.ParentsKernel(model), ...), or pp.fit."
        )


class GivenParents(Rate):
    """The same intensity in JAX, for the NumPyro model: a fixed number of slots, of which some are live."""

    def __init__(self, params: Any, offspring: Offspring, design: Any, parents: Any, live: Any) -> None:
        self.params, self.offspring, self.design, self.parents, self.live = params, offspring, design, parents, live

    def features(self, at: np.ndarray) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            return np.column_stack([at, self.design.features(at)])

    def values(self, features: Any) -> jax.Array:
        reach, densities, *_ = self.offspring.tables
        squares = Stretch.of(self.params, jnp).squares(features[:, None, :2] - self.parents)
        kernels = jnp.interp(jnp.sqrt(squares + 1e-30), np.linspace(0, reach, TABLE + 1), densities, right=0)
        trend = jnp.exp(jnp.matmul(features[:, 2:], self.design.coefficients(self.params)))
        return (self.params["mean_offspring"] / self.params["scale"] ** 2 * trend * (kernels @ self.live))[:, None]

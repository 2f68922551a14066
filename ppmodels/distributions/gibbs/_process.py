"""Gibbs processes: Strauss, hard core and area interaction."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.errors import check_choice, check_integer, warn
from ppmodels._core.padding import padded_size
from ppmodels.data._replicates import Records
from ppmodels.distributions._cap import check_cap
from ppmodels.distributions._interacting import InteractingProcess
from ppmodels.distributions._packed import Packed
from ppmodels.distributions._trend import Trend, covariate_table
from ppmodels.domains._region import Box, Region

# Updates for each point, from a cold start. The count of points forgets its start within about ten.
BURN_IN = 200
# Exact simulation is tried by default while a dominating point has at most this many effective neighbours.
_EASY_COUPLING = 1.5
_MOST_LIVES = 20_000_000
_MOST_NODES = 2_000_000


@dataclass(frozen=True)
class Interaction:
    """By counting neighbours within ``radius``, or by the area that discs of that radius share."""

    radius: float
    by_area: bool

    @property
    def reach(self) -> float:
        return 2 * self.radius if self.by_area else self.radius

    def at(self, places: np.ndarray, record: Any) -> np.ndarray:
        return self._local(places, record, 0)

    def at_points(self, record: Any) -> np.ndarray:
        return self._local(record.points, record, 1)

    def total(self, record: Any) -> float:
        """The power of the interaction parameter in the density: for Strauss, the number of close pairs."""
        return float(self._local(record.points, record, 2).sum())

    def _local(self, places: np.ndarray, record: Any, mode: int) -> np.ndarray:
        from ppmodels.distributions.gibbs._loops import local_statistics

        at, points = (np.array(each, order="C") for each in (places, record.points))
        return local_statistics(at, points, record._region.bounds.flatten(), self.reach, self.by_area, mode)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Conditionals(Packed):
    """For the pseudo-likelihood: sums over the inner points of 1, ``t`` and the covariates; and quadrature nodes."""

    totals: Any
    nodes: Any
    weights: Any

    def log_pseudo_likelihood(self, activity: Any, interaction: Any, coef: Any, xp: Any = np) -> Any:
        log_interaction = xp.log(xp.maximum(interaction, 1e-300))
        logs = xp.log(activity) + self.nodes[:, 0] * log_interaction + self.nodes[:, 1:] @ coef
        at_points = xp.where(self.totals[0] > 0, self.totals[0] * xp.log(xp.maximum(activity, 1e-300)), 0.0)
        return at_points + self.totals[1] * log_interaction + self.totals[2:] @ coef - self.weights @ xp.exp(logs)


def conditionals(
    records: Records, interaction: Interaction, design: Any, border: float, per_radius: float
) -> Conditionals:
    """Over each window eroded by ``border``, with ``per_radius`` nodes to the radius, or as near as is affordable."""
    totals, nodes, weights = [], [], []
    for record in records:
        inner = record._region.eroded(border) if border else record._region
        if inner is None:
            raise ValueError(
                f"No part of {record!r} is further than {border:g} from its boundary. Use a smaller radius."
            )
        box = float(np.prod(inner.sides))
        most = min(_MOST_NODES, max(150 * per_radius**2, 4 * per_radius * padded_size(len(record))))
        side = np.clip(interaction.radius / per_radius, np.sqrt(box / most), np.sqrt(box) / 40)
        at, kept = inner.quadrature_pixels(float(side)), record._region.boundary_distance(record.points) >= border
        covariates = design.for_record(record)
        own = np.column_stack([np.ones(len(record)), interaction.at_points(record), covariates.features(record.points)])
        totals.append(own[kept].sum(axis=0))
        values, weight = interaction.at(at, record), inner.volume / len(at)
        if design.width:
            nodes.append(np.column_stack([values, covariates.features(at)]))
            weights.append(np.full(len(at), weight))
        else:  # nodes with the same t, or nearly so, act as one
            group = np.ceil(values * (2000 if interaction.by_area else 1)).astype(int)
            sizes = np.bincount(group)
            nodes.append((np.bincount(group, values)[sizes > 0] / sizes[sizes > 0])[:, None])
            weights.append(sizes[sizes > 0] * weight)
    return Conditionals(np.sum(totals, axis=0), np.concatenate(nodes), np.concatenate(weights))


class GibbsProcess(InteractingProcess):
    """Density proportional to ``activity**n * prod(trend) * interaction**total``, with nothing outside the window."""

    traits = replace(InteractingProcess.traits, has_intensity=False)

    def __init__(self, activity: Any, strength: Any, interaction: Interaction, trend: Trend) -> None:
        self.activity, self.strength, self.interaction, self.trend = activity, strength, interaction, trend
        super().__init__()

    def pack(self, records: Records) -> Conditionals:
        return conditionals(records, self.interaction, self.trend.design, self.interaction.reach, 16)

    def packed_log_prob(self, packed: Conditionals) -> jax.Array:
        warn(
            "A Gibbs model's NumPyro density is its pseudo-likelihood, so a sampler run on it directly gives intervals "
            "that are too narrow. pp.fit gives calibrated ones."
        )
        return packed.log_pseudo_likelihood(self.activity, self.strength, jnp.asarray(self.trend.coef), jnp)

    def sufficient_statistics(self, record: Any) -> np.ndarray:
        """What multiplies ``natural_parameters`` in the log density."""
        x_edges, y_edges, values, _ = covariate_table(self.trend.for_record(record).design, (record._region,))
        cells = np.searchsorted(x_edges, record.points[:, 0]), np.searchsorted(y_edges, record.points[:, 1])
        return np.array([len(record), self.interaction.total(record), *values[cells].sum(axis=0)])

    def natural_parameters(self) -> np.ndarray:
        return np.array([*np.log(np.maximum([self.activity, self.strength], 1e-300)), *self.trend.coef])

    def draw(
        self,
        like: Any,
        rng: np.random.Generator,
        cap: int,
        history: Any = None,
        method: str | None = None,
        n_steps: int | None = None,
    ) -> Any:
        check_choice("simulation method", method, (None, "exact", "mcmc"))
        region, peak = like._region, float(self._activities(like)[2].max())
        crowding = peak * np.pi * self.interaction.radius**2 * (1 - self.strength)
        if method == "exact" and self.interaction.by_area:
            raise ValueError("Exact simulation is for Strauss and hard-core processes. Use method='mcmc'.")
        easy = not self.interaction.by_area and crowding <= _EASY_COUPLING and peak * region.volume <= min(cap, 100_000)
        if method == "exact" or (method is None and n_steps is None and easy):
            return like._like(self._from_the_past(region, self.trend.for_record(like), peak, rng))
        if n_steps is not None:
            return self.evolve(like._like(np.zeros((0, 2))), check_integer("n_steps", n_steps), rng, cap)
        # The length of the run follows the pattern's size, which is known only once the chain has filled the window.
        record, budget = like._like(np.zeros((0, 2))), 0
        while budget < (needed := int(BURN_IN * (len(record) + 20) * np.prod(region.sides) / region.volume)):
            record, budget = self.evolve(record, needed * 5 // 4 - budget, rng, cap), needed * 5 // 4
        # A further stretch, so that the pattern is not the one that stopped the loop.
        return self.evolve(record, budget // 5, rng, cap)

    def evolve(self, record: Any, steps: int, rng: np.random.Generator, cap: int) -> Any:
        """The pattern after some Metropolis-Hastings updates."""
        from ppmodels.distributions.gibbs._loops import metropolis

        region, points, n = record._region, record.points, len(record)
        window = region.bounds.flatten(), np.zeros((0, 4)) if isinstance(region, Box) else region.edges
        model = self.interaction.reach, self.interaction.by_area, float(self.strength), self._activities(record)
        while steps:
            points = np.concatenate([points[:n], np.zeros((n + 256, 2))])
            n, steps = metropolis(rng, steps, points, n, *window, *model)
            check_cap(n, cap, "the chain keeps growing")
        return record._like(points[:n].copy())

    def _activities(self, record: Any) -> tuple[np.ndarray, ...]:
        x_edges, y_edges, values, _ = covariate_table(self.trend.for_record(record).design, (record._region,))
        return x_edges, y_edges, np.exp(self.natural_parameters()[0] + values @ self.trend.coef)

    def _from_the_past(self, region: Region, trend: Trend, peak: float, rng: np.random.Generator) -> np.ndarray:
        """Dominated coupling from the past (Kendall and Møller), with lifetimes of mean one."""
        from ppmodels.distributions.gibbs._loops import sandwich

        def lives(latest: float, earliest: float) -> np.ndarray:
            """Of the dominating points that die in a span of time. Those that outlive time 0 count as one unit."""
            at = region.uniform(rng.poisson(peak * region.volume * (latest - earliest)), rng)
            at = at[rng.random(len(at)) * peak < np.exp(self.natural_parameters()[0] + trend.log(at))]
            deaths = rng.uniform(earliest, latest, len(at))
            return np.column_stack(
                [at, np.minimum(deaths, 0) - rng.exponential(size=len(at)), deaths, rng.random(len(at))]
            )

        known, span, depth = np.zeros((0, 5)), 1.0, 4 * np.log(peak * region.volume + 3)
        while peak * region.volume * depth <= _MOST_LIVES and depth < 5000:
            known = np.concatenate([known, lives(span, -depth)])
            known = known[np.argsort(known[:, 2])]
            level = sandwich(known, -depth, region.bounds.flatten(), self.interaction.reach, float(self.strength))
            alive = known[:, 3] > 0
            if not (level[alive] == 1).any():
                return known[alive & (level == 2), :2]
            span, depth = -depth, 2 * depth
        raise ValueError("Exact simulation did not finish: the pattern is too crowded or too large. Use method='mcmc'.")

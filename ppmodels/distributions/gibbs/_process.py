"""Gibbs processes: Strauss of one type or several, hard core, area interaction and Geyer."""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from ppmodels._core.errors import check_choice, check_integer
from ppmodels._core.limits import check_cap
from ppmodels.data._replicates import Records
from ppmodels.distributions._interacting import InteractingProcess
from ppmodels.distributions._trend import Trend, covariate_table
from ppmodels.distributions.gibbs._interaction import COUNTED, Interaction
from ppmodels.domains._region import Box, Region

# Updates for each point, from a cold start. The count of points forgets its start within about ten.
BURN_IN = 200
# Exact simulation is tried by default while a dominating point has at most this many effective neighbours.
_EASY_COUPLING = 1.5
_MOST_LIVES = 20_000_000


class GibbsProcess(InteractingProcess):
    """Density proportional to ``activity**n * prod(trend) * interaction**total``, with nothing outside the window."""

    traits = replace(InteractingProcess.traits, has_intensity=False)

    def __init__(self, activity: Any, strength: Any, interaction: Interaction, trend: Trend) -> None:
        self.activity, self.strength, self.interaction, self.trend = activity, strength, interaction, trend
        super().__init__()

    @property
    def n_types(self) -> int:
        return self.interaction.n_types

    def pack(self, records: Records) -> NoReturn:
        raise ValueError(
            "A Gibbs model has no tractable likelihood for a NumPyro sampler to run on, and its pseudo-likelihood "
            "would give intervals that are too narrow. Use pp.fit, whose intervals are calibrated."
        )

    def sufficient_statistics(self, record: Any) -> np.ndarray:
        """What multiplies ``natural_parameters`` in the log density."""
        x_edges, y_edges, values, _ = covariate_table(self.trend.for_record(record).design, (record._region,))
        cells = np.searchsorted(x_edges, record.points[:, 0]), np.searchsorted(y_edges, record.points[:, 1])
        return np.append(self.interaction.totals(record), values[cells].sum(axis=0))

    def natural_parameters(self) -> np.ndarray:
        return np.append(self.interaction.natural(self.activity, self.strength), self.trend.coef)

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
        is_counted = self.interaction.kind == COUNTED
        if method == "exact" and not is_counted:
            raise ValueError("Exact simulation is for Strauss and hard-core processes of one type. Use method='mcmc'.")
        easy = is_counted and crowding <= _EASY_COUPLING and peak * region.volume <= min(cap, 100_000)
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
        codes = record._codes
        strengths = np.full((self.n_types,) * 2, self.strength, dtype=float)
        shares = np.cumsum(np.broadcast_to(self.activity, self.n_types), dtype=float)
        model = self.interaction.rule, strengths, shares / max(shares[-1], 1e-300), self._activities(record)
        while steps:
            points = np.concatenate([points[:n], np.zeros((n + 256, 2))])
            codes = np.append(codes[:n], np.zeros(n + 256, dtype=np.int64))
            n, steps = metropolis(rng, steps, points, codes, n, *window, *model)
            check_cap(n, cap, "the chain keeps growing")
        return record._like(points[:n].copy(), codes[:n])

    def _activities(self, record: Any) -> tuple[np.ndarray, ...]:
        x_edges, y_edges, values, _ = covariate_table(self.trend.for_record(record).design, (record._region,))
        log_level = np.logaddexp.reduce(self.natural_parameters()[: self.n_types])
        return x_edges, y_edges, np.exp(log_level + values @ self.trend.coef)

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

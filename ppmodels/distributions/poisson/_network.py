"""The Poisson process on a linear network: its integral and its simulation."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from ppmodels.data._replicates import extent, regions_of
from ppmodels.distributions._packed import Resolution
from ppmodels.distributions.poisson._rates import ConstantRate
from ppmodels.distributions.poisson._setting import thin
from ppmodels.distributions.poisson._space import InSpace
from ppmodels.domains._grid import AxisPlan
from ppmodels.domains._lines import network_nodes
from ppmodels.domains._sweep import Nodes, TooRough

_MOST_HALVINGS = 6

# Every chunk of draws asks for the same rule.
_cached_nodes = functools.lru_cache(maxsize=4)(network_nodes)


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
        for more in range(1, _MOST_HALVINGS + 1):
            halvings = self.resolution.halvings + more
            totals.append(replace(self, resolution=replace(self.resolution, halvings=halvings)).total())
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

"""The Poisson process observed as counts on a spatial grid."""

from typing import Any

import numpy as np

from ppmodels.data._cells import joint_grid
from ppmodels.distributions._cap import poisson_counts
from ppmodels.distributions.poisson._space import InSpace
from ppmodels.domains._grid import Grid


class InCells(InSpace):
    """The rate counts at the centre of each cell, where the pattern has its points."""

    def grid(self, cuts: Any = None) -> Grid:
        return joint_grid([record._cells for record in self.records])

    def narrow_resolution(self) -> None:
        return None

    def needed_resolution(self) -> None:
        return None

    def by_thinning(self, rng: np.random.Generator, cap: int) -> Any:
        grid = self.grid()
        counts = poisson_counts(self.rate(grid.points) * grid.volumes[:, None], rng, cap)
        cell, codes = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
        return self.records[0]._like(grid.points[cell], codes)

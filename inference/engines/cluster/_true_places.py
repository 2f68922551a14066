"""The true places of inexact points, drawn given the parents of a cluster process."""

from typing import Any

import numpy as np

from ppmodels.data._candidates import Candidates
from ppmodels.data._replicates import Records
from ppmodels.distributions.cluster._offspring import Offspring, Stretch

# They are never renewed, which biases a fit in inverse proportion to their number.
_CANDIDATES = 512


class TruePlaces:
    """The candidates of the points of all records, joined, and their covariates."""

    def __init__(self, records: Records, design: Any, seed: int) -> None:
        self.candidates = candidates = Candidates(records, np.random.default_rng([seed, 2]), _CANDIDATES)
        features = design.features_in(records, candidates.as_places(candidates.rows))
        self.features = features.reshape(*candidates.rows.shape[:2], design.width)

    def at(self, chosen: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """The points of each record, and the covariates of all."""
        return self.candidates.apart(self.candidates.rows_at(chosen)), self.features[np.arange(len(chosen)), chosen]

    def rechosen(
        self,
        chosen: np.ndarray,
        parents: np.ndarray,
        stretch: Stretch,
        offspring: Offspring,
        slopes: np.ndarray,
        rng: Any,
    ) -> np.ndarray:
        """Each point is offered another candidate, and takes it by Metropolis's rule."""
        offered = rng.integers(self.candidates.size, size=len(chosen))
        old, new = (self._rates(each, parents, stretch, offspring, slopes) for each in (chosen, offered))
        return np.where(rng.random(len(chosen)) * old < new, offered, chosen)

    def _rates(
        self, chosen: np.ndarray, parents: np.ndarray, stretch: Stretch, offspring: Offspring, slopes: np.ndarray
    ) -> np.ndarray:
        from ppmodels.distributions.cluster._kernel_loops import all_sums, point_index

        points, features = self.at(chosen)
        index = point_index(points, offspring.reach * stretch.longest, 0.0)
        rates = np.empty(len(chosen))
        rates[index[0][1]] = all_sums(parents, len(parents), stretch, offspring.tables, index)
        return rates * np.exp((features - self.features[:, 0]) @ slopes)

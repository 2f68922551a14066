"""Binary outcomes whose log odds are a sum of linear terms, as one latent Gaussian vector."""

import numpy as np

from ppmodels.structures._banded import Symmetric
from ppmodels.terms.block._latent import AdditiveField


class LogisticField(AdditiveField):
    """Its table has an exposure of 1 for each trial, and a count of 1 for each success. So its masses are odds."""

    def _chances(self, x: np.ndarray) -> np.ndarray:
        odds = self.masses(x)
        return odds / (1 + odds)

    def likelihood(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value = self.constant + float(self.totals @ x - np.log1p(self.masses(x)).sum())
        return value, self.totals - self.design.adjoint(self._chances(x))

    def curvature(self, x: np.ndarray) -> Symmetric:
        chances = self._chances(x)
        return self.design.gram(chances * (1 - chances))

    def curvature_slope(self, x: np.ndarray, covariance: Symmetric) -> np.ndarray:
        chances = self._chances(x)
        return self.design.adjoint(chances * (1 - chances) * (1 - 2 * chances) * self.design.variances(covariance))

    def remainders(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        chances = self._chances(x)
        logs = self.base + self.design.product(x)
        at_x = np.logaddexp(0, logs).sum()
        found = np.empty(len(steps))
        for row, step in enumerate(steps):
            change = self.design.product(step)
            two_orders = chances @ (change + (1 - chances) * change**2 / 2)
            found[row] = at_x + two_orders - np.logaddexp(0, logs + change).sum()
        return found

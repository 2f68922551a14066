"""The likelihoods that a sum of terms may have.

Each is ``counts @ eta - sum(cumulant(eta))``, where ``eta`` is the sum of the terms and the log exposure at each row.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import expit

# Only to keep a wild trial step finite, and so rejected.
_HIGHEST_LOG = 300.0


class Derivatives(NamedTuple):
    """Of a cumulant function, at each row."""

    value: np.ndarray
    first: np.ndarray
    second: np.ndarray
    third: np.ndarray


class Family(Protocol):
    def cumulant(self, eta: np.ndarray) -> np.ndarray: ...

    def derivatives(self, eta: np.ndarray) -> Derivatives: ...


class PoissonCounts:
    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        capped = np.minimum(eta, _HIGHEST_LOG)
        return np.exp(capped, out=capped)

    def derivatives(self, eta: np.ndarray) -> Derivatives:
        return Derivatives(*[self.cumulant(eta)] * 4)


class BernoulliTrials:
    """Each row is a trial with an exposure of 1, and ``eta`` is its log odds."""

    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, eta)

    def derivatives(self, eta: np.ndarray) -> Derivatives:
        chances = expit(eta)
        variances = chances * (1 - chances)
        return Derivatives(self.cumulant(eta), chances, variances, variances * (1 - 2 * chances))

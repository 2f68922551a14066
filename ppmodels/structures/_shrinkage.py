"""Regressions whose weights are shrunk in groups."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ppmodels.structures._structure import Structure


class ConcaveLikelihood(Protocol):
    """Of some weights, in NumPy. ``cost`` is about how many numbers one evaluation works on."""

    cost: float

    def likelihood(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient."""

    def curvature(self, weights: np.ndarray) -> np.ndarray:
        """Minus its Hessian."""


@dataclass(frozen=True)
class Regression:
    """Weight k is normal about 0, with sd ``scales[k] * spreads[groups[k]]``, or ``scales[k]`` in group -1.

    ``weights`` and ``spreads`` are the names of those parameters. The spreads are fixed, or have a lognormal prior.
    """

    likelihood: ConcaveLikelihood
    weights: str
    spreads: str
    groups: np.ndarray
    scales: np.ndarray


@dataclass(frozen=True)
class Shrinkage(Structure):
    """The likelihood is a product over some regressions, which between them hold all the parameters."""

    title = "dense regressions, with the shrinkage of each group of weights learned"
    regressions: tuple[Regression, ...]

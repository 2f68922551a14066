"""Proposals for a few hyperparameters that keep to a lattice, so that their factorisations are used again.

The lattice passes through the chain's own point, and is laid afresh after each free move. So the chain is exact.
"""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np

from ppmodels.domains._region import mesh
from ppmodels.inference.core._approximation import Gaussian

# In standard deviations, by dimension.
SPACINGS = {1: 0.3, 2: 1.2, 3: 1.5}
# An independent draw is within so many standard deviations, and only steps to a neighbour go further.
_REACH = 3.2
_FREEDOM = 8


@dataclass(frozen=True, eq=False)
class Lattice:
    """The points ``origin + steps @ index``, for whole ``index``. ``centre`` is the index of a Gaussian's mean."""

    origin: np.ndarray
    steps: np.ndarray
    centre: np.ndarray

    @classmethod
    def through(cls, origin: np.ndarray, gaussian: Gaussian, rng: np.random.Generator) -> Self:
        """Turned at random, so that no two of its points agree in any coordinate."""
        size = len(origin)
        steps = SPACINGS[size] * gaussian.factor @ np.linalg.qr(rng.standard_normal((size, size)))[0]
        return cls(origin, steps, np.linalg.solve(steps, gaussian.mean - origin))

    def at(self, index: np.ndarray) -> np.ndarray:
        return self.origin + self.steps @ index

    def nearest(self, point: np.ndarray) -> np.ndarray:
        return np.round(np.linalg.solve(self.steps, point - self.origin))

    def _log_weight(self, index: np.ndarray) -> np.ndarray:
        squares = np.sum((index - self.centre) ** 2, axis=-1) * SPACINGS[len(self.origin)] ** 2
        return np.where(squares < _REACH**2, -(_FREEDOM + len(self.origin)) / 2 * np.log1p(squares / _FREEDOM), -np.inf)

    @functools.cached_property
    def _near(self) -> tuple[np.ndarray, np.ndarray]:
        """The indices about the mean, and the running total of their weights."""
        reach = np.ceil(_REACH / SPACINGS[len(self.origin)])
        indices = np.round(self.centre) + mesh([np.arange(-reach, reach + 1)] * len(self.origin))
        return indices, np.cumsum(np.exp(self._log_weight(indices)))

    def propose(self, index: np.ndarray, is_walk: bool, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Another index, and the log of the reverse proposal's chance over this one's."""
        if is_walk:
            move = np.zeros(len(index))
            move[rng.integers(len(index))] = np.ceil(rng.uniform(0, 1.3 / SPACINGS[len(index)])) * rng.choice((-1, 1))
            return index + move, 0.0
        indices, totals = self._near
        there = indices[np.searchsorted(totals, rng.random() * totals[-1], "right")]
        return there, float(self._log_weight(index) - self._log_weight(there))

"""Random effects that can be integrated out exactly."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ppmodels.structures._structure import Structure


class Marginal(Structure, ABC):
    """The likelihood of a vector ``x`` and of one spread, with the effects that have that spread integrated out.

    Attributes:
        size: Of ``x``, whose prior is standard normal.
        spread: That parameter's name.
        cost: About how many numbers one ``value`` reads.
    """

    title = "the likelihood with each group's effect integrated out"
    size: int
    spread: str
    cost: float

    @abstractmethod
    def value(self, x: np.ndarray, spread: float) -> float:
        """The log-likelihood."""

    def values(self, xs: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        """The same for each row."""
        return np.array([self.value(x, spread) for x, spread in zip(xs, spreads, strict=True)])

    @abstractmethod
    def derivatives(self, x: np.ndarray, spread: float) -> tuple[float, np.ndarray, np.ndarray]:
        """With its gradient and its Hessian, in ``x`` and then in the log of the spread."""

    @abstractmethod
    def conditional(self, x: np.ndarray, spread: float) -> float:
        """The log-likelihood with the effects at their mode, and not integrated out."""

    @abstractmethod
    def params(self, xs: np.ndarray, spreads: np.ndarray, rng: np.random.Generator | None) -> dict[str, Any]:
        """For each row, the parameters. The effects are drawn given the rest, or with no ``rng`` are at their mode."""

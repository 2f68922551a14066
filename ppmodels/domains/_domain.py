"""The domain contract."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from ppmodels.domains._grid import AxisPlan
from ppmodels.domains._narrow import Hint
from ppmodels.domains._region import Region


class Integrand(Protocol):
    """What a quadrature rule must know of a function. Every term is one."""

    @property
    def hints(self) -> tuple[Hint, ...]:
        """Its features that are too narrow for a grid to see."""

    @property
    def _is_stepped(self) -> bool:
        """Whether it is constant between its breaks in time."""

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        """The times at which it is not smooth."""

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        """How to cut each axis of a box in space."""


@dataclass(frozen=True)
class Quadrature:
    """The integral of ``f`` is about ``weights @ f(places)``."""

    places: np.ndarray
    weights: np.ndarray


class Domain(ABC):
    """The set of places where events could have been seen.

    Places are arrays of shape ``(n,)`` in time and ``(n, dim)`` in space.

    Example:
        >>> domain = pp.datasets.coal().domain
        >>> domain.measure, domain.contains(np.array([1800.0, 1900.0]))
        (112.0, array([False,  True]))
    """

    @property
    @abstractmethod
    def region(self) -> Region:
        """Its geometry. An interval is a box with one axis."""

    @property
    def bounds(self) -> np.ndarray:
        """The box around it, shape ``(dim, 2)``."""
        return self.region.bounds

    @property
    def dim(self) -> int:
        """The number of coordinates of a place."""
        return len(self.bounds)

    @property
    def measure(self) -> float:
        """Its length, area or volume."""
        return self.region.volume

    @abstractmethod
    def contains(self, places: np.ndarray) -> np.ndarray:
        """Whether each place lies in it. The boundary does."""

    @abstractmethod
    def uniform(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Independent places, spread evenly."""

    @abstractmethod
    def plot_grid(self) -> np.ndarray:
        """Places that are close enough together for a picture."""

    @abstractmethod
    def block_edges(self, n_blocks: int) -> np.ndarray:
        """The edges of about so many equal blocks: a row in time, and a row for each axis in space."""

    @classmethod
    @abstractmethod
    def quadrature(cls, domains: Sequence[Self], integrand: Integrand) -> Quadrature:
        """A rule for the sum of the integrals over some domains. Where they overlap, they share its places."""

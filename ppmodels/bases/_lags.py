"""Bases for the lag since an event."""

from typing import Any

import numpy as np

from ppmodels._core.errors import check_integer, check_positive
from ppmodels.bases._basis import Basis, check_domain, check_points
from ppmodels.bases._spline import Piecewise


class Boxcar(Piecewise):
    """Steps between the given lags; one number gives a single step from 0."""

    def __init__(self, edges: Any) -> None:
        super().__init__(edges if np.ndim(edges) else [0, edges])


class RaisedCosine(Basis):
    """Overlapping cosine bumps, evenly spaced in ``log(lag + offset)``, so that short lags are resolved finely.

    The first peaks at the start of the domain, and the last falls to zero at its end.

    Args:
        n_basis: The number of bumps.
        domain: The lags that they cover, as in ``(0, 0.2)``.
        offset: The smaller it is, the narrower the first bumps; by default a twentieth of the domain.

    Example:
        >>> pp.bases.RaisedCosine(3, (0, 1)).design([0.0, 1.0]).round(9)
        array([[1., 0., 0.],
               [0., 0., 0.]])
    """

    offset: float

    def __init__(self, n_basis: int, domain: Any, *, offset: float | None = None) -> None:
        self._set(n_basis=check_integer("n_basis", n_basis), domain=check_domain(domain))
        low, high = self._span()
        self._set(offset=(high - low) / 20 if offset is None else check_positive("offset", self._recipe["offset"]))

    def __repr__(self) -> str:
        return self._describe(str(self.n_basis))

    def design(self, x: Any) -> np.ndarray:
        return (1 + np.cos(self._phases(x))) / 2

    def integrals(self, until: Any = None) -> np.ndarray:
        """The exact integral of each bump over the domain, or from its start to each of some points."""
        low, high = self._span()

        def primitive(x: Any) -> np.ndarray:
            phase, a = self._phases(x), self._frequency
            shifted = self.offset * np.exp((phase + np.pi * np.arange(self.n_basis)) / a)
            return shifted * (1 + (np.cos(phase) + a * np.sin(phase)) / (1 + a**2)) / 2

        return (primitive(high)[0] if until is None else primitive(until)) - primitive(low)[0]

    @property
    def _frequency(self) -> float:
        low, high = self._span()
        return float(np.pi * self.n_basis / np.log1p((high - low) / self.offset))

    def _phases(self, x: Any) -> np.ndarray:
        low, high = self._span()
        turn = self._frequency * np.log1p((np.clip(check_points(x), low, high) - low) / self.offset)
        return np.clip(turn[:, None] - np.pi * np.arange(self.n_basis), -np.pi, np.pi)

    def _scale(self, axis: int = 0) -> float:
        return float(self.offset * np.expm1(np.pi / self._frequency))

    def _ladder(self, step: float) -> np.ndarray:
        """It holds the ends of every bump."""
        low, high = self._span()
        n_panels = self.n_basis * max(round(self._scale() / step), 1)
        return low + np.geomspace(self.offset, self.offset + high - low, n_panels + 1) - self.offset

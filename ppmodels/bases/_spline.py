"""B-splines."""

from typing import Any

import numpy as np

from ppmodels._core.errors import check_integer
from ppmodels.bases._basis import Basis, check_domain, check_points


class BSpline(Basis):
    """Clamped B-splines. They are non-negative and sum to one; outside the domain they hold their end values.

    Args:
        n_basis: The number of functions, on equally spaced knots.
        degree: 0 for steps, 1 for hats, 3 for cubics.
        domain: ``(low, high)``.
        knots: Increasing knots from one end of the domain to the other, in place of ``n_basis``.

    Example:
        >>> pp.bases.BSpline(3, degree=1, domain=(0, 2)).design([0.5])
        array([[0.5, 0.5, 0. ]])
    """

    degree: int
    _knots: np.ndarray | None

    def __init__(self, n_basis: int | None = None, degree: int = 3, *, domain: Any = None, knots: Any = None) -> None:
        degree = check_integer("degree", degree, least=0)
        if knots is not None:
            if n_basis is not None or domain is not None:
                raise ValueError("knots fix the domain and the number of functions; give knots alone.")
            knots = np.array(knots, dtype=float)
            if knots.ndim != 1 or len(knots) < 2 or not (np.diff(knots) > 0).all():
                raise ValueError(f"Knots or edges must be two or more increasing numbers; got {knots}.")
            n_basis, domain = len(knots) - 1 + degree, knots[[0, -1]]
        n_basis = check_integer(f"n_basis for degree {degree}", n_basis, least=degree + 1)
        self._set(n_basis=n_basis, degree=degree, domain=check_domain(domain), _knots=knots)

    def __repr__(self) -> str:
        return self._describe(str(self.n_basis), f"degree={self.degree}")

    @property
    def knots(self) -> np.ndarray:
        """The distinct knots, both ends included."""
        if self._knots is not None:
            return self._knots
        return np.linspace(*self._span(), self.n_basis - self.degree + 1)

    def design(self, x: Any) -> np.ndarray:
        from scipy.interpolate import BSpline as ScipySpline

        points = np.clip(check_points(x), *self._span())
        if not len(points):
            return np.zeros((0, self.n_basis))
        return ScipySpline.design_matrix(points, np.pad(self.knots, self.degree, "edge"), self.degree).toarray()

    def _breaks(self) -> np.ndarray:
        return self.knots


class Piecewise(BSpline):
    """Steps: each function is 1 on its piece ``[left, right)`` and 0 elsewhere.

    Args:
        pieces: The number of equal pieces, or their edges with both ends included.
        domain: ``(low, high)``, with a number of pieces.
    """

    def __init__(self, pieces: Any, *, domain: Any = None) -> None:
        if np.ndim(pieces):
            super().__init__(degree=0, knots=pieces, domain=domain)
        else:
            super().__init__(pieces, degree=0, domain=domain)

    def __repr__(self) -> str:
        return self._describe(str(self.n_basis))

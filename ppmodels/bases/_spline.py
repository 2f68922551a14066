"""B-splines."""

from typing import Any

import numpy as np

from ppmodels._core.errors import check_integer
from ppmodels._core.limits import check_weights
from ppmodels.bases._basis import Basis, check_domain, check_points, from_local, plain_numbers


class BSpline(Basis):
    """B-splines. They are non-negative and sum to one.

    Args:
        n_basis: The number of functions, on equally spaced knots.
        degree: 0 for steps, 1 for hats, 3 for cubics.
        domain: ``(low, high)``.
        knots: Increasing knots from one end of the domain to the other, in place of ``n_basis``.
        periodic: Whether the two ends of the domain are the same place. If not, the splines are clamped, and
            outside the domain they hold their end values.

    Example:
        >>> pp.bases.BSpline(3, degree=1, domain=(0, 2)).design([0.5])
        array([[0.5, 0.5, 0. ]])
    """

    degree: int
    periodic: bool
    _knots: np.ndarray | None

    def __init__(
        self,
        n_basis: int | None = None,
        degree: int = 3,
        *,
        domain: Any = None,
        knots: Any = None,
        periodic: bool = False,
    ) -> None:
        degree = check_integer("degree", degree, least=0)
        if knots is not None:
            if n_basis is not None or domain is not None:
                raise ValueError("knots fix the domain and the number of functions; give knots alone.")
            knots = plain_numbers(knots, "Knots or edges")
            if knots.ndim != 1 or len(knots) < 2 or not (np.diff(knots) > 0).all():
                raise ValueError(f"Knots or edges must be two or more increasing numbers; got {knots}.")
            n_basis, domain = len(knots) - 1 + (0 if periodic else degree), knots[[0, -1]]
        n_basis = check_integer(f"n_basis for degree {degree}", n_basis, least=degree + 1)
        check_weights((n_basis,))
        self._set(n_basis=n_basis, degree=degree, periodic=bool(periodic), domain=check_domain(domain), _knots=knots)

    def __repr__(self) -> str:
        return self._describe(str(self.n_basis), f"degree={self.degree}", "periodic=True" * self.periodic)

    @property
    def knots(self) -> np.ndarray:
        """The distinct knots, both ends included."""
        if self._knots is not None:
            return self._knots
        return np.linspace(*self._span(), self.n_basis + 1 - (0 if self.periodic else self.degree))

    @property
    def greville(self) -> np.ndarray:
        """Where each function sits: the mean of its inner knots, or for degree 0 the centre of its step."""
        knots = self._knot_vector()
        inner = knots[1:-1] if self.degree else knots
        width = self.degree or 2
        return self._folded(np.convolve(inner, np.full(width, 1 / width), "valid")[: self.n_basis])

    def design(self, x: Any, *, sparse: bool = False) -> Any:
        return from_local(*self._local(x), self.n_basis, sparse)

    def integrals(self, until: Any = None) -> np.ndarray:
        """The exact integral of each function over the domain, or from its start to each of some points in it."""
        from scipy.interpolate import BSpline as ScipySpline

        low, high = self._span()
        knots = self._knot_vector()
        copies = np.eye(self.n_basis)[np.arange(len(knots) - self.degree - 1) % self.n_basis]
        primitive = ScipySpline(knots, copies, self.degree).antiderivative()
        return primitive(high if until is None else np.clip(check_points(until), low, high)) - primitive(low)

    def penalty(self, order: int = 2) -> np.ndarray:
        """The P-spline penalty ``D.T @ D``, where ``D`` takes differences of that order between the weights."""
        differences = np.eye(self.n_basis)
        for _ in range(check_integer("order", order)):
            differences = np.diff(np.concatenate([differences, differences[: int(self.periodic)]]), axis=0)
        return differences.T @ differences

    @property
    def _spacing(self) -> float:
        return float(np.diff(self.knots).mean())

    def _gram(self) -> np.ndarray:
        """The mean over the domain of the product of each two functions."""
        nodes, weights = np.polynomial.legendre.leggauss(self.degree + 1)
        widths = np.diff(self.knots)[:, None]
        values = self.design((self.knots[:-1, None] + widths * (nodes + 1) / 2).ravel(), sparse=True)
        return (values.T @ values.multiply((widths * weights / 2 / widths.sum()).reshape(-1, 1))).toarray()

    def _local(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """The index and the value of the functions that are not zero at each point: two ``(n, degree + 1)``."""
        from scipy.interpolate import BSpline as ScipySpline

        points, shape = self._folded(check_points(x)), (-1, self.degree + 1)
        if not len(points):
            return np.zeros((0, shape[1]), dtype=int), np.zeros((0, shape[1]))
        # The points are inside already. Extrapolation only turns off SciPy's check of that, which is slow.
        rows = ScipySpline.design_matrix(points, self._knot_vector(), self.degree, extrapolate=True)
        return rows.indices.reshape(shape) % self.n_basis, rows.data.reshape(shape)

    def _folded(self, points: np.ndarray) -> np.ndarray:
        low, high = self._span()
        return np.clip(low + (points - low) % (high - low) if self.periodic else points, low, high)

    def _knot_vector(self) -> np.ndarray:
        knots = self.knots
        if not self.periodic:
            return np.pad(knots, self.degree, "edge")
        turns, index = np.divmod(np.arange(-self.degree, len(knots) + self.degree), self.n_basis)
        return knots[index] + turns * (knots[-1] - knots[0])

    def _breaks(self, axis: int = 0) -> np.ndarray:
        return self.knots

    def _scale(self, axis: int = 0) -> float:
        return self._spacing if self.degree else np.inf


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

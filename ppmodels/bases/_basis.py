"""What every basis offers, and the simplest: powers of a coordinate."""

from typing import Any, Self

import numpy as np

from ppmodels._core.errors import check_integer
from ppmodels._core.immutable import Remade
from ppmodels._core.units import SECONDS, in_unit, is_quantity, own_unit, rescaled

# The arguments of bases that are places or lengths.
_PLACES = ("domain", "knots", "edges", "pieces", "offset")


class Basis(Remade):
    """``n_basis`` functions on an interval or a box. With no ``domain``, a model takes it from its data's window."""

    n_basis: int
    domain: Any
    _given_unit: str | None = None
    dim = 1

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        """Quantities become seconds, and the unit that they came in is remembered."""
        made = super().__new__(cls, *args, **kwargs)
        recipe = getattr(made, "_recipe", {})
        timed = {name: value for name, value in recipe.items() if name in _PLACES and _are_quantities(value)}
        seconds = {name: in_unit(value, "s", name)[()] for name, value in timed.items()}
        made._set(_recipe=recipe | seconds, _given_unit=own_unit(list(timed.values())))
        return made

    def _in_unit(self, unit: str | None) -> Self:
        """For data in some unit, if it was given in quantities."""
        if self._given_unit is None or SECONDS.get(unit or self._given_unit) == 1:
            return self
        if unit not in SECONDS:
            raise ValueError(f"{self!r} is in seconds, and the data's unit is {unit!r}. Give them one, such as 's'.")
        # One number of pieces is a count.
        places = [
            name for name, each in self._recipe.items() if name in _PLACES and (name != "pieces" or np.ndim(each))
        ]
        scaled = {
            name: rescaled(np.asarray(self._recipe[name]), 1.0, SECONDS[unit])[()]
            for name in places
            if self._recipe[name] is not None
        }
        return type(self)(**self._recipe | scaled)

    def over(self, domain: Any) -> Self:
        """This basis on a domain, unless it already has one."""
        sides = np.atleast_2d(domain)
        if len(sides) != 1:
            raise ValueError(f"{self!r} has one axis, but the domain has {len(sides)}. Use pp.bases.Tensor.")
        return self if self.domain is not None else self._replace(domain=check_domain(sides[0]))

    def design(self, x: Any) -> Any:
        """The value of each function at each point, shape ``(len(x), n_basis)``."""
        raise NotImplementedError

    def _breaks(self, axis: int = 0) -> np.ndarray:
        """Where the functions are not smooth, so that no quadrature panel straddles such a point."""
        return np.zeros(0)

    def _scale(self, axis: int = 0) -> float:
        """The length over which the functions vary between their breaks."""
        return (self._span()[1] - self._span()[0]) / (4 * self.n_basis)

    def _ladder(self, step: float) -> np.ndarray | None:
        """If the functions broaden along the domain: points that start ``step`` apart, and spread out as they do."""
        return None

    def _span(self) -> tuple[float, float]:
        if self.domain is None:
            raise ValueError(f"{self!r} has no domain yet. Give domain=(low, high), or call .over().")
        return self.domain

    def _describe(self, *arguments: str) -> str:
        domain = "" if self.domain is None else f"domain=({self.domain[0]:.10g}, {self.domain[1]:.10g})"
        return f"{type(self).__name__}({', '.join(filter(None, [*arguments, domain]))})"


def _are_quantities(values: Any) -> bool:
    return is_quantity(values) or (isinstance(values, list | tuple) and any(map(is_quantity, values)))


def plain_numbers(values: Any, name: str) -> np.ndarray:
    """Quantities are in seconds. NumPy would count datetimes from 1970, which is not the data's clock."""
    if _are_quantities(values):
        return in_unit(values, "s", name)
    try:
        if np.asarray(values).dtype.kind in "mM":
            raise TypeError
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be numbers. For data with datetimes, count from the window's start in the data's unit."
        ) from None


def check_covers(basis: Any, bounds: Any) -> Any:
    """Outside its domain a spline holds its end value, so data there would be put down to the end weight."""
    for factor, (low, high) in zip(getattr(basis, "factors", [basis]), np.atleast_2d(bounds), strict=True):
        slack = 1e-9 * (high - low)
        outside = low < factor.domain[0] - slack or high > factor.domain[1] + slack
        if outside and not getattr(factor, "periodic", True):
            raise ValueError(f"{factor!r} does not cover ({low:g}, {high:g}), where the data lie. Widen its domain.")
    return basis


def check_domain(domain: Any) -> tuple[float, float] | None:
    if domain is None:
        return None
    ends = plain_numbers(domain, "The ends of a domain")
    if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
        raise ValueError(f"domain must be (low, high), finite and increasing; got {domain!r}.")
    return float(ends[0]), float(ends[1])


def check_points(x: Any) -> np.ndarray:
    points = np.atleast_1d(plain_numbers(x, "The points"))
    if points.ndim == 2 and points.shape[1] == 1:
        points = points[:, 0]
    if points.ndim != 1 or not np.isfinite(points).all():
        raise ValueError(f"A basis is evaluated at finite points of shape (n,); got shape {points.shape}.")
    return points


def from_local(index: np.ndarray, values: np.ndarray, n_basis: int, sparse: bool) -> Any:
    """A design matrix from the columns and the values of each row's non-zero entries."""
    from scipy.sparse import csr_array

    rows = csr_array((values.ravel(), index.ravel(), np.arange(len(index) + 1) * index.shape[1]), (len(index), n_basis))
    return rows if sparse else rows.toarray()


class Polynomial(Basis):
    """The powers ``1, u, ..., u**degree``, where ``u`` runs from -1 to 1 over the domain.

    Example:
        >>> pp.bases.Polynomial(2, domain=(0, 10)).design([0.0, 7.5])
        array([[ 1.  , -1.  ,  1.  ],
               [ 1.  ,  0.5 ,  0.25]])
    """

    degree: int

    def __init__(self, degree: int, *, domain: Any = None) -> None:
        degree = check_integer("degree", degree, least=0)
        self._set(degree=degree, n_basis=degree + 1, domain=check_domain(domain))

    def __repr__(self) -> str:
        return self._describe(str(self.degree))

    def design(self, x: Any) -> np.ndarray:
        low, high = self._span()
        return np.vander(2 * (check_points(x) - low) / (high - low) - 1, self.n_basis, increasing=True)

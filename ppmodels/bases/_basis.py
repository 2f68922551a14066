"""What every basis offers."""

from typing import Any, Self

import numpy as np

from ppmodels._core.immutable import Remade


class Basis(Remade):
    """``n_basis`` functions on an interval or a box. With no ``domain``, a model takes it from its data's window."""

    n_basis: int
    domain: Any
    dim = 1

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

    def _span(self) -> tuple[float, float]:
        if self.domain is None:
            raise ValueError(f"{self!r} has no domain yet. Give domain=(low, high), or call .over().")
        return self.domain

    def _describe(self, *arguments: str) -> str:
        domain = "" if self.domain is None else f"domain=({self.domain[0]:.10g}, {self.domain[1]:.10g})"
        return f"{type(self).__name__}({', '.join(filter(None, [*arguments, domain]))})"


def plain_numbers(values: Any, name: str) -> np.ndarray:
    """NumPy would count datetimes from 1970, which is not the data's clock."""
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

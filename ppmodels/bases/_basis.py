"""What every basis offers."""

from typing import Any, Self

import numpy as np

from ppmodels._core.immutable import Immutable


class Basis(Immutable):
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


def check_domain(domain: Any) -> tuple[float, float] | None:
    if domain is None:
        return None
    if np.shape(domain) != (2,) or not -np.inf < domain[0] < domain[1] < np.inf:
        raise ValueError(f"domain must be (low, high), finite and increasing; got {domain!r}.")
    return float(domain[0]), float(domain[1])


def check_points(x: Any) -> np.ndarray:
    points = np.atleast_1d(np.asarray(x, dtype=float))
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

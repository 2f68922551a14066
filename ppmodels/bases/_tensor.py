"""Products of B-splines, one factor for each axis."""

import functools
import math
from typing import Any, Self

import numpy as np

from ppmodels._core.limits import check_weights
from ppmodels.bases._basis import Basis, from_local
from ppmodels.bases._spline import BSpline
from ppmodels.data._pattern import check_locations
from ppmodels.domains._region import mesh


class Tensor(Basis):
    """Every product of one function from each factor. They are numbered with the last factor fastest.

    Example:
        >>> basis = pp.bases.Tensor(pp.bases.BSpline(5), pp.bases.BSpline(4)).over(((0, 2), (0, 1)))
        >>> basis.design([[0.3, 0.9]]).shape, float(basis.integrals().sum().round(9))
        ((1, 20), 2.0)
    """

    factors: tuple[BSpline, ...]

    def __init__(self, *factors: BSpline) -> None:
        if not 1 <= len(factors) <= 3 or not all(isinstance(factor, BSpline) for factor in factors):
            raise ValueError(f"Tensor takes one to three BSpline bases; got {factors!r}.")
        check_weights(tuple(factor.n_basis for factor in factors))
        domains = tuple(factor.domain for factor in factors)
        self._set(factors=factors, n_basis=math.prod(factor.n_basis for factor in factors))
        self._set(dim=len(factors), domain=None if None in domains else domains)

    def __repr__(self) -> str:
        return f"Tensor({', '.join(map(repr, self.factors))})"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(factor.n_basis for factor in self.factors)

    @property
    def greville(self) -> np.ndarray:
        """Shape ``(n_basis, dim)``."""
        return mesh([factor.greville for factor in self.factors])

    def over(self, domain: Any) -> Self:
        sides = np.atleast_2d(domain)
        if len(sides) != self.dim:
            raise ValueError(f"{self!r} has {self.dim} axes, but the domain has {len(sides)}.")
        return type(self)(*(factor.over(side) for factor, side in zip(self.factors, sides, strict=True)))

    def design(self, x: Any, *, sparse: bool = False) -> Any:
        return from_local(*self._local(x), self.n_basis, sparse)

    def integrals(self) -> np.ndarray:
        """The exact integral of each function over the domain."""
        return functools.reduce(np.kron, [factor.integrals() for factor in self.factors])

    def penalty(self, order: int = 2, weights: Any = None) -> Any:
        """The sum over axes of the P-spline penalty along each, times its weight, as a sparse array."""
        from scipy import sparse

        total = sparse.csr_array((self.n_basis, self.n_basis))
        for axis, weight in enumerate(np.broadcast_to(1.0 if weights is None else weights, self.dim)):
            parts = [sparse.eye_array(size) for size in self.shape]
            parts[axis] = sparse.csr_array(self.factors[axis].penalty(order))
            total = total + weight * functools.reduce(sparse.kron, parts)
        return total.tocsr()

    def _local(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        points = check_locations(x, self.dim, "The points")
        index, values = np.zeros((len(points), 1), dtype=int), np.ones((len(points), 1))
        for factor, column in zip(self.factors, points.T, strict=True):
            own_index, own_values = factor._local(column)
            shape = len(points), index.shape[1] * own_index.shape[1]
            index = (index[:, :, None] * factor.n_basis + own_index[:, None]).reshape(shape)
            values = (values[:, :, None] * own_values[:, None]).reshape(shape)
        return index, values

    def _breaks(self, axis: int = 0) -> np.ndarray:
        return self.factors[axis].knots

    def _scale(self, axis: int = 0) -> float:
        return self.factors[axis]._scale()

    def _in_unit(self, unit: str | None) -> "Tensor":
        factors = [factor._in_unit(unit) for factor in self.factors]
        return self if all(new is old for new, old in zip(factors, self.factors, strict=True)) else Tensor(*factors)

"""A spline with more functions beyond its ends, which is the same as before on its own domain."""

import numpy as np

from ppmodels.bases._spline import BSpline
from ppmodels.bases._tensor import Tensor

# A stretch that nothing needs gets no knots, if it is more than so many knot spacings long.
_SHORTEST_GAP = 16


class ExtendedSpline(BSpline):
    """At each old end a repeated knot joins the two parts, so the curve is continuous there for any weights.

    Args:
        inner: The spline to extend.
        below, above: The new knots, as whole numbers of knot spacings outward from each end.
    """

    inner: BSpline
    # Each function's place in a row that has no gaps, counted from the first of the inner ones.
    numbers: np.ndarray
    _vector: np.ndarray

    def __init__(self, inner: BSpline, below: np.ndarray, above: np.ndarray) -> None:
        low, high = inner._span()
        degree = inner.degree
        vector = inner._knot_vector()
        numbers = np.arange(inner.n_basis)
        shared = min(degree, 1)
        if len(above):
            vector = np.append(vector[: len(vector) - shared], high + inner._spacing * above)
            numbers = np.append(numbers, inner.n_basis - 1 + above[: len(above) - shared])
        if len(below):
            vector = np.append(low - inner._spacing * below[::-1], vector[shared:])
            numbers = np.append(-below[: len(below) - shared][::-1], numbers)
        knots = np.unique(vector[degree : len(vector) - degree])
        self._set(inner=inner, numbers=numbers, _vector=vector, _knots=knots, n_basis=len(numbers))
        self._set(degree=degree, periodic=False, domain=(float(knots[0]), float(knots[-1])))

    @property
    def greville(self) -> np.ndarray:
        inner = self._vector[1:-1] if self.degree else self._vector
        width = self.degree or 2
        return np.convolve(inner, np.full(width, 1 / width), "valid")

    @property
    def _spacing(self) -> float:
        return self.inner._spacing

    def _knot_vector(self) -> np.ndarray:
        return self._vector

    def _folded(self, points: np.ndarray) -> np.ndarray:
        """The old domain is closed: its upper end belongs to its last step."""
        high = self.inner._span()[1]
        return super()._folded(np.where(points == high, np.nextafter(high, -np.inf), points))


def _distances_beyond(factor: BSpline, intervals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the near and the far end of each interval, below the domain and above it, in knot spacings."""
    low, high = factor._span()
    return (low - intervals[:, ::-1]) / factor._spacing, (intervals - high) / factor._spacing


def uncovered(basis: Tensor, boxes: np.ndarray) -> np.ndarray:
    """Which of some boxes ``(n, dim, 2)`` reach beyond the domain. A periodic axis has no beyond."""
    beyond = np.zeros(len(boxes), dtype=bool)
    for axis, factor in enumerate(basis.factors):
        if not factor.periodic:
            for distances in _distances_beyond(factor, boxes[:, axis]):
                beyond |= distances[:, 1] > 1e-9 * factor.n_basis
    return beyond


def _runs(factor: BSpline, distances: np.ndarray) -> np.ndarray:
    """The first and last knot of each run of knots that some intervals on one side of the domain need."""
    distances = distances[distances[:, 1] > 1e-9 * factor.n_basis]
    if not len(distances):
        return np.zeros((0, 2))
    distances = np.vstack([[0, 0], distances[np.argsort(distances[:, 0])]])
    first = np.maximum(np.floor(distances[:, 0]) - factor.degree, 1)
    last = np.maximum.accumulate(np.floor(distances[:, 1]) + 1 + factor.degree)
    is_gap = first[1:] - last[:-1] > _SHORTEST_GAP
    return np.column_stack([first[np.append(True, is_gap)], last[np.append(is_gap, True)]])


def _all_runs(basis: Tensor, boxes: np.ndarray) -> list[list[np.ndarray]]:
    """For each axis, below and above."""
    return [
        [_runs(factor, side[: 0 if factor.periodic else None]) for side in _distances_beyond(factor, boxes[:, axis])]
        for axis, factor in enumerate(basis.factors)
    ]


def extended_size(basis: Tensor, boxes: np.ndarray) -> float:
    """About how many functions ``extended`` would have."""
    added = [sum(np.sum(np.diff(runs) + 1) for runs in sides) for sides in _all_runs(basis, boxes)]
    return float(np.prod(np.add(basis.shape, added)))


def extended(basis: Tensor, boxes: np.ndarray) -> Tensor:
    """With functions wherever some boxes ``(n, dim, 2)`` need them."""
    factors = []
    for factor, sides in zip(basis.factors, _all_runs(basis, boxes), strict=True):
        below, above = (np.concatenate([np.zeros(0), *(np.arange(a, b + 1) for a, b in runs)]) for runs in sides)
        factors.append(ExtendedSpline(factor, below, above) if len(below) or len(above) else factor)
    return Tensor(*factors)


def numbers_of(factor: BSpline) -> np.ndarray:
    return factor.numbers if isinstance(factor, ExtendedSpline) else np.arange(factor.n_basis)

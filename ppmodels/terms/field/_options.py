"""What a user may choose of a field, and what is chosen from the data otherwise."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice, check_integer
from ppmodels._core.limits import check_weights
from ppmodels.bases import BSpline, Tensor
from ppmodels.bases._basis import check_covers
from ppmodels.domains._grid import check_cells
from ppmodels.terms.field._priors import MOST_DENSE, BandedMatern, DenseMatern, FieldPrior, PSpline

MOST_BY_DEFAULT = 4096
# Over time by region the band is wide, so a dense prior is quicker for longer, and a large basis is far dearer.
_MOST_DENSE_IF_EVOLVING = 1200
_MOST_IF_EVOLVING = 2000
# For a field that is drawn at a given length scale, by dimension.
_MOST_SPANS = {1: 1000, 2: 100, 3: 16}


@dataclass(frozen=True, eq=False)
class FieldOptions:
    """As ``pp.LGCP`` takes them. ``grown_sizes`` stand in for the default ones, once a fit has found those too few."""

    n_basis: Any = None
    degree: int = 3
    basis: Tensor | None = None
    field: str = "matern"
    smoothness: float = 1.5
    banded: bool | None = None
    n_cells: Any = None
    fine: bool = False
    grown_sizes: list[int] | None = None

    def __post_init__(self) -> None:
        check_choice("field", self.field, ("matern", "pspline"))
        check_choice("smoothness", self.smoothness, (0.5, 1.5, 2.5))
        if self.fine and self.field != "matern":
            raise ValueError("Only a Matérn field takes fine=True.")
        check_integer("degree", self.degree, least=0)
        if self.n_basis is not None:
            sizes = [check_integer("n_basis", size, self.degree + 1) for size in np.atleast_1d(self.n_basis)]
            check_weights(tuple(sizes))
        for size in [] if self.n_cells is None else np.atleast_1d(self.n_cells):
            check_integer("n_cells", size)
        if not isinstance(self.basis, Tensor | None) or (self.basis is not None and self.n_basis is not None):
            raise ValueError(f"basis must be a BSpline or a Tensor, and replaces n_basis; got {self.basis!r}.")

    @property
    def may_grow(self) -> bool:
        """Whether the size of the basis was left to the data."""
        return self.n_basis is None and self.basis is None

    def cells_for(self, dim: int) -> tuple[int, ...]:
        """Along each axis; or none."""
        cells = _per_axis("n_cells", self.n_cells, dim) or ()
        check_cells(list(cells or [1]))
        return cells

    def check_cells(self, basis: Tensor) -> None:
        """With fewer cells than splines, some mix of the splines is 0 on every cell, and could rise without cost."""
        cells = self.cells_for(basis.dim)
        if cells and np.less(cells, basis.shape).any():
            raise ValueError(
                f"n_cells={cells} is coarser than the basis of {basis.shape} splines, so the integral cannot follow "
                "the field. Give at least one cell a spline, and better four, or leave n_cells out."
            )

    def _within_cells(self, sizes: list[int]) -> list[int]:
        """A basis that is left to the data is no finer than a grid that was given."""
        return np.maximum(np.minimum(sizes, self.cells_for(len(sizes)) or sizes), self.degree + 1).tolist()

    def basis_over(self, bounds: np.ndarray, count: int, unit: str | None, shape: np.ndarray | None = None) -> Tensor:
        """For so many events. If the axes are in different units, ``shape`` is a box to share out the splines by."""
        if self.basis is not None:
            return check_covers(self.basis._in_unit(unit).over(bounds), bounds)
        sizes = _per_axis("n_basis", self.n_basis, len(bounds)) or self.grown_sizes
        sizes = sizes or self._within_cells(_default_sizes(bounds if shape is None else shape, count, self.degree))
        return Tensor(*(BSpline(size, self.degree) for size in sizes)).over(bounds)

    def prior(self, basis: Tensor, evolves: bool = False) -> FieldPrior:
        if self.field == "pspline":
            return PSpline(basis, self.smoothness)
        most_dense = _MOST_DENSE_IF_EVOLVING if evolves else MOST_DENSE
        is_banded = basis.n_basis > most_dense if self.banded is None else self.banded
        return (BandedMatern if is_banded else DenseMatern)(basis, self.smoothness)

    def resolving(self, bounds: np.ndarray, length_scale: Any) -> "FieldOptions":
        """With three knots to a length scale."""
        spans = 3 * np.diff(bounds)[:, 0] / length_scale
        return replace(self, n_basis=np.clip(spans, 8, _MOST_SPANS[len(bounds)]).astype(int) + self.degree)

    def grown(self, basis: Tensor, length_scale: Any, most: int) -> "FieldOptions | None":
        """With more splines, if this basis is too coarse for the length scales and can be made finer."""
        shortfall = 1.1 * np.max([factor._spacing for factor in basis.factors] / np.asarray(length_scale))
        total = min(basis.n_basis * np.clip(shortfall, 1.5, 2) ** basis.dim, MOST_BY_DEFAULT, most)
        if shortfall <= 1 or total < 1.2 * basis.n_basis:
            return None
        in_scales = np.array(basis.domain) / np.reshape(length_scale, (-1, 1))
        return replace(self, grown_sizes=self._within_cells(_sizes_for(in_scales, total, self.degree)))

    def grown_apart(self, basis: Tensor, scales: np.ndarray, most: int) -> "FieldOptions | None":
        """The same for a field that evolves. Only the axes that are too coarse get more splines."""
        shortfalls = 1.1 * np.array([factor._spacing for factor in basis.factors]) / scales
        if shortfalls.max() <= 1:
            return None
        # An axis with knots to spare gives them up.
        spans = np.array(basis.shape) - self.degree
        spans = np.minimum(spans, np.ceil(3 * spans * shortfalls))
        for share in np.linspace(1, 0.2, 9):
            sizes = np.where(shortfalls > 1, np.ceil(spans * np.clip(shortfalls, 1.5, 3) ** share), spans) + self.degree
            if basis.n_basis < sizes.prod() <= min(most, _MOST_IF_EVOLVING):
                return replace(self, grown_sizes=sizes.astype(int).tolist())
        return None


def comparable_sides(bounds: np.ndarray, is_time: np.ndarray) -> np.ndarray:
    """A box in which time is as long as a typical side of the region."""
    shape = bounds.copy()
    shape[is_time] = 0, np.exp(np.log(np.diff(bounds[~is_time])).mean())
    return shape


def coarseness_advice(basis: Tensor, length_scale: Any, what: str, slack: float = 1.0) -> tuple[str, ...]:
    """If the knots are further apart than ``slack`` times the length scale, which is one or one for each axis."""
    spacings = np.array([factor._spacing for factor in basis.factors])
    scales = np.broadcast_to(length_scale, basis.dim)
    worst = np.argmax(spacings / scales)
    if slack * scales[worst] >= spacings[worst]:
        return ()
    finer = tuple(np.round(basis.shape * np.maximum(1.5, spacings / scales)).astype(int).tolist())
    remedy = f"n_basis={finer}" if np.prod(finer) <= MOST_BY_DEFAULT else "a Matérn field with fine=True"
    return (
        f"{what} is too coarse: the length scale, {scales[worst]:.3g}, is below the knot spacing, "
        f"{spacings[worst]:.3g}. The data vary in ways that the field cannot follow, and the bands leave that out. "
        f"Try {remedy}.",
    )


def _per_axis(option: str, sizes: Any, dim: int) -> tuple[int, ...] | None:
    if sizes is None:
        return None
    if np.size(sizes) not in (1, dim):
        raise ValueError(f"{option} has {np.size(sizes)} numbers, but the field has {dim} axes.")
    return tuple(int(size) for size in np.broadcast_to(sizes, dim))


def _default_sizes(bounds: np.ndarray, count: int, degree: int) -> list[int]:
    """Equal knot spacing along every axis, and more weights for more events."""
    if len(bounds) == 1:
        return [int(np.clip(3 * np.sqrt(count), 20, 1000))]
    return _sizes_for(bounds, np.clip(count / 50, 400, MOST_BY_DEFAULT), degree)


def _sizes_for(bounds: np.ndarray, total: float, degree: int) -> list[int]:
    """At most ``total`` splines in all."""
    sides = np.diff(bounds, axis=1)[:, 0]
    spacings = np.geomspace(sides.max(), sides.max() / total, 2000)
    sizes = np.maximum(np.round(sides / spacings[:, None]), 1) + degree
    return [int(size) for size in sizes[max(int(np.searchsorted(sizes.prod(axis=1), total, "right")) - 1, 0)]]

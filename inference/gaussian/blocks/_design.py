"""Design matrices, and the four products that Newton's method needs of each."""

from collections.abc import Sequence

import numpy as np

from ppmodels._matrices._banded import Layout, Symmetric
from ppmodels.domains._region import mesh
from ppmodels.terms.field._priors import contract

_LONGEST_RUN = 256


class Design:
    """Row ``r`` has ``factors[r]`` in the columns ``index[r]``, of which the first ``width`` lie in the band.

    The rows are put in the ``order`` that is quickest.
    """

    def __init__(self, index: np.ndarray, factors: np.ndarray, width: int, layout: Layout) -> None:
        from ppmodels.inference.gaussian.blocks import _loops

        self.loops = _loops
        self.layout = layout
        self.order = np.argsort(index[:, 0], kind="stable")
        in_band = index[self.order, :width]
        firsts = np.flatnonzero(np.append(True, (in_band[1:] != in_band[:-1]).any(axis=1)))
        firsts = np.union1d(firsts, np.arange(0, len(index), _LONGEST_RUN))
        # Unsigned indices spare the loops a test for negative ones.
        self.matrix = _loops.Sparse(
            np.append(firsts, len(index)),
            np.ascontiguousarray(in_band[firsts], dtype=np.int64),
            np.ascontiguousarray(factors[self.order, :width]),
            np.ascontiguousarray(index[self.order, width:] - layout.n, dtype=np.uint32),
            np.ascontiguousarray(factors[self.order, width:]),
            *np.divmod(layout.rank, layout.size),
            layout.size,
        )

    def product(self, x: np.ndarray) -> np.ndarray:
        return self.loops.product(self.matrix, np.ascontiguousarray(x))

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        out = np.zeros(self.layout.n + self.layout.p)
        self.loops.adjoint(self.matrix, weights, out)
        return out

    def gram(self, weights: np.ndarray) -> Symmetric:
        layout = self.layout
        band = np.zeros((2 * layout.blocks - 1, layout.size, layout.size))
        border = np.zeros((layout.n, layout.p))
        corner = np.zeros((layout.p, layout.p))
        self.loops.gram(self.matrix, weights, band.reshape(-1), border, corner)
        band[::2] = band[::2] + band[::2].mT
        return Symmetric(layout, band, border, corner + corner.T)

    def variances(self, covariance: Symmetric) -> np.ndarray:
        parts = covariance.band.ravel(), covariance.border, covariance.corner
        return self.loops.variances(self.matrix, *map(np.ascontiguousarray, parts))


class GridDesign:
    """The rows are the cells ``inside`` a grid. Each product with the field is one small matrix for each axis."""

    def __init__(self, axes: Sequence[np.ndarray], inside: np.ndarray, columns: np.ndarray, layout: Layout) -> None:
        self.axes, self.layout = axes, layout
        self.shape = tuple(map(len, axes))
        self.order = np.arange(len(inside))
        self.inside = slice(None) if len(inside) == np.prod(self.shape) else inside
        self.columns = np.ascontiguousarray(columns.T)
        # The pairs of splines that overlap, in both orders.
        pairs = [np.nonzero(axis.T @ axis) for axis in axes]
        self.products = [axis[:, rows] * axis[:, others] for axis, (rows, others) in zip(axes, pairs, strict=True)]
        sizes = [axis.shape[1] for axis in axes]
        self.slots = layout.slots(
            *(np.ravel_multi_index(tuple(mesh(side).T), sizes) for side in zip(*pairs, strict=True))
        )

    def product(self, x: np.ndarray) -> np.ndarray:
        values = self._to_cells(x[: self.layout.n], self.axes)
        values += np.dot(x[self.layout.n :], self.columns)
        return values

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        return np.append(self._from_cells(weights, self.axes), self.columns @ weights)

    def gram(self, weights: np.ndarray) -> Symmetric:
        layout, weighted = self.layout, self.columns * weights
        border = np.reshape([self._from_cells(row, self.axes) for row in weighted], (layout.p, layout.n)).T
        band = layout.band(self.slots, self._from_cells(weights, self.products))
        return Symmetric(layout, band, border, weighted @ self.columns.T)

    def variances(self, covariance: Symmetric) -> np.ndarray:
        variances = self._to_cells(covariance.band.ravel()[self.slots[0]], self.products)
        for row, cross, corner in zip(self.columns, covariance.border.T, covariance.corner, strict=True):
            variances += row * (2 * self._to_cells(cross, self.axes) + corner @ self.columns)
        return variances

    def _to_cells(self, values: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
        return contract(values.reshape([matrix.shape[1] for matrix in matrices]), matrices).ravel()[self.inside]

    def _from_cells(self, values: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
        full = values
        if not isinstance(self.inside, slice):
            full = np.zeros(np.prod(self.shape))
            full[self.inside] = values
        return contract(full.reshape(self.shape), [matrix.T for matrix in matrices]).ravel()


class SparseDesign:
    def __init__(self, index: np.ndarray, factors: np.ndarray, width: int, layout: Layout) -> None:
        from scipy.sparse import csr_array

        self.layout = layout
        self.order = np.arange(len(index))
        firsts = index.shape[1] * np.arange(len(index) + 1)
        self.matrix = csr_array((factors.ravel(), index.ravel(), firsts), (len(index), layout.n + layout.p))
        self.first = self.matrix[:, : layout.n]
        self.others = self.matrix[:, layout.n :]
        self.index = index
        self.factors = factors
        self.width = width
        rows, columns = np.divmod(np.arange(width**2), width)
        self.slots = layout.slots(index[:, rows].ravel(), index[:, columns].ravel())
        self.pairs = factors[:, rows] * factors[:, columns]

    def product(self, x: np.ndarray) -> np.ndarray:
        return self.matrix @ x

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        return weights @ self.matrix

    def gram(self, weights: np.ndarray) -> Symmetric:
        band = self.layout.band(self.slots, (weights[:, None] * self.pairs).ravel())
        weighted = (self.others * weights[:, None]).tocsr()
        return Symmetric(self.layout, band, (self.first.T @ weighted).toarray(), (self.others.T @ weighted).toarray())

    def variances(self, covariance: Symmetric) -> np.ndarray:
        found = np.sum(self.pairs * covariance.band[self.slots[0]].reshape(self.pairs.shape), axis=1)
        by_entry = np.vstack([2 * covariance.border, covariance.corner])
        for k in range(self.width, self.index.shape[1]):
            column = self.index[:, k, None] - self.layout.n
            found += self.factors[:, k] * np.sum(self.factors * by_entry[self.index, column], axis=1)
        return found

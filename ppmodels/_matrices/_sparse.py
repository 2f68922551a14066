"""Symmetric matrices with any sparse pattern and a few dense rows at the end, with the interface of banded ones.

``Symmetric.band`` then holds one value for each entry of the pattern, in both triangles.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._matrices._banded import Cholesky, Layout, Symmetric


class Sparsity:
    """Some entries of an ``n`` by ``n`` matrix, the diagonal among them, in an order that keeps its factor sparse.

    Attributes:
        rank: Each index's place in that order.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, n: int) -> None:
        from scipy.sparse import coo_array, diags_array
        from scipy.sparse.linalg import splu

        from ppmodels._matrices._sparse_loops import factor_pattern

        ones = coo_array((np.ones(len(rows)), (rows.astype(np.int32), columns.astype(np.int32))), (n, n))
        dominant = (ones + diags_array(ones.sum(axis=1))).tocsc()
        options = {"SymmetricMode": True}
        self.rank = splu(dominant, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).perm_c.astype(np.int64)
        self.n = n
        self.keys = np.unique(rows.astype(np.int64) * n + columns)
        self.rows, self.columns = np.divmod(self.keys, n)
        ranked = np.sort(self.rank[self.rows] * n + self.rank[self.columns])
        self.factor = factor_pattern(np.searchsorted(ranked, np.arange(n + 1) * n), ranked % n)
        factor_keys = np.repeat(np.arange(n), np.diff(self.factor[0])) * n + self.factor[1]
        both = self.rank[self.rows], self.rank[self.columns]
        self.in_factor = np.searchsorted(factor_keys, np.minimum(*both) * n + np.maximum(*both))

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.keys, rows.astype(np.int64) * self.n + columns)

    def factorised(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        from ppmodels._matrices._sparse_loops import factorise

        factor = np.zeros(len(self.factor[1]))
        factor[self.in_factor] = values
        if not np.isfinite(values).all() or not factorise(*self.factor, factor):
            raise np.linalg.LinAlgError("not positive definite")
        return self.factor[0], self.factor[1], factor

    def repeated(self, copies: int) -> "Sparsity":
        """Along the diagonal."""
        if copies == 1:
            return self
        firsts = self.n * np.arange(copies)[:, None]
        return Sparsity((firsts + self.rows).ravel(), (firsts + self.columns).ravel(), copies * self.n)


def log_determinant(factor: tuple[np.ndarray, np.ndarray, np.ndarray]) -> float:
    return float(2 * np.log(factor[2][factor[0][:-1]]).sum())


@dataclass(frozen=True, eq=False)
class SparseLayout(Layout):
    pattern: Any = None
    is_dense = False

    @classmethod
    def of(cls, pattern: Sparsity, p: int) -> "SparseLayout":
        return cls(pattern.rank, pattern.n, p, False, pattern)

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.pattern.slots(rows, columns), np.ones(len(rows), dtype=bool)

    def holds(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        slots = np.minimum(self.pattern.slots(rows, columns), len(self.pattern.keys) - 1)
        return self.pattern.keys[slots] == rows.astype(np.int64) * self.n + columns

    def band(self, slots: tuple[np.ndarray, np.ndarray], values: np.ndarray) -> np.ndarray:
        return np.bincount(slots[0], values, len(self.pattern.keys))

    def product(self, band: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        if vectors.ndim > 1:
            return self.sparse(band) @ vectors
        return np.bincount(self.pattern.rows, band * vectors[self.pattern.columns], self.n)

    def sparse(self, band: np.ndarray) -> Any:
        from scipy.sparse import coo_array

        return coo_array((band, (self.pattern.rows, self.pattern.columns)), (self.n, self.n))

    def factorised(self, matrix: Symmetric) -> Cholesky:
        return SparseCholesky(matrix)


class SparseCholesky(Cholesky):
    def __init__(self, matrix: Symmetric) -> None:
        from ppmodels._matrices import _sparse_loops as sparse_loops

        self.loops = sparse_loops
        layout: Any = matrix.layout
        self.layout = layout
        self.pattern: Sparsity = layout.pattern
        self.factor = self.pattern.factorised(matrix.band)
        self.border = self._forward(layout.spread(matrix.border))
        self.corner = np.linalg.cholesky(matrix.corner - self.border[0].T @ self.border[0])

    @functools.cached_property
    def log_determinant(self) -> float:
        return log_determinant(self.factor) + float(2 * np.log(self.corner.diagonal()).sum())

    def selected_inverse(self) -> Symmetric:
        root = np.linalg.inv(self.corner).T
        gains = self.layout.gather(self._backward(self.border @ root))
        band = self.loops.selected_inverse(*self.factor)[self.pattern.in_factor]
        for column in gains.T:
            band += column[self.pattern.rows] * column[self.pattern.columns]
        return Symmetric(self.layout, band, -gains @ root.T, root @ root.T)

    def _forward(self, blocks: np.ndarray) -> np.ndarray:
        blocks = np.ascontiguousarray(blocks)
        self.loops.solve_lower(*self.factor, blocks[0])
        return blocks

    def _backward(self, blocks: np.ndarray) -> np.ndarray:
        blocks = np.ascontiguousarray(blocks)
        self.loops.solve_upper(*self.factor, blocks[0])
        return blocks

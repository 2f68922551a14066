"""Symmetric matrices that are block tridiagonal, with a few dense rows at the end. Dense is the case of one block.

Vectors hold the ``n`` banded entries in their own order, then the ``p`` entries of the border.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

_SMALL_BLOCK = 16


@dataclass(frozen=True, eq=False)
class Layout:
    """``rank[i]`` is the place of entry ``i`` in the band. Entries further apart than ``size`` must not meet.

    Unless it ``is_coupled``, entries of different blocks never do.
    """

    rank: np.ndarray
    size: int
    p: int
    is_coupled: bool = True

    @property
    def n(self) -> int:
        return len(self.rank)

    @property
    def blocks(self) -> int:
        return -(-self.n // self.size)

    @functools.cached_property
    def is_dense(self) -> bool:
        """Whether its one block is the whole matrix, in the vector's own order."""
        return self.p == 0 and np.array_equal(self.rank, np.arange(self.size))

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where entries lie in ``Symmetric.band``, and which are stored as they are and not as their mirror."""
        rows, columns = self.rank[rows], self.rank[columns]
        stored = rows // self.size >= columns // self.size
        rows, columns = np.where(stored, rows, columns), np.where(stored, columns, rows)
        block = rows // self.size + columns // self.size
        return (block * self.size + rows % self.size) * self.size + columns % self.size, stored

    def holds(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Which entries have a slot. The others are zero."""
        return np.abs(self.rank[rows] // self.size - self.rank[columns] // self.size) <= int(self.is_coupled)

    def band(self, slots: tuple[np.ndarray, np.ndarray], values: np.ndarray) -> np.ndarray:
        """The sum of entries of a symmetric matrix, both triangles given."""
        shape = 2 * self.blocks - 1, self.size, self.size
        return np.bincount(slots[0], values * slots[1], np.prod(shape)).reshape(shape)

    def product(self, band: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        blocks = self.spread(vectors.reshape(self.n, -1))
        out = band[::2] @ blocks
        if self.is_coupled:
            out[1:] += band[1::2] @ blocks[:-1]
            out[:-1] += band[1::2].mT @ blocks[1:]
        return self.gather(out).reshape(vectors.shape)

    def sparse(self, band: np.ndarray) -> Any:
        from scipy.sparse import coo_array

        block, i, j = np.nonzero(band)
        entry = np.argsort(self.rank)
        rows, columns = entry[(block + 1) // 2 * self.size + i], entry[block // 2 * self.size + j]
        values, below = band[block, i, j], block % 2 == 1
        places = np.append(rows, columns[below]), np.append(columns, rows[below])
        return coo_array((np.append(values, values[below]), places), (self.n, self.n))

    def factorised(self, matrix: "Symmetric") -> "Cholesky":
        if self.is_dense:
            return DenseCholesky(matrix)
        return Cholesky(matrix) if self.is_coupled or self.blocks == 1 else UncoupledCholesky(matrix)

    def spread(self, vectors: np.ndarray) -> np.ndarray:
        """From ``(n, ...)`` to ``(blocks, size, ...)``."""
        out = np.zeros((self.blocks * self.size, *vectors.shape[1:]))
        out[self.rank] = vectors
        return out.reshape(self.blocks, self.size, *vectors.shape[1:])

    def gather(self, blocks: np.ndarray) -> np.ndarray:
        return blocks.reshape(self.blocks * self.size, *blocks.shape[2:])[self.rank]


@dataclass(frozen=True)
class Symmetric:
    """``band[2 k]`` is the diagonal block ``k`` and ``band[2 k + 1]`` the one below it. ``border`` is ``(n, p)``."""

    layout: Layout
    band: np.ndarray
    border: np.ndarray
    corner: np.ndarray

    def __add__(self, other: "Symmetric") -> "Symmetric":
        return Symmetric(self.layout, self.band + other.band, self.border + other.border, self.corner + other.corner)

    def __sub__(self, other: "Symmetric") -> "Symmetric":
        return Symmetric(self.layout, self.band - other.band, self.border - other.border, self.corner - other.corner)

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        if self.layout.is_dense:
            return self.band[0] @ vector
        head, tail = vector[: self.layout.n], vector[self.layout.n :]
        top = self.layout.product(self.band, head) + self.border @ tail
        return np.concatenate([top, self.border.T @ head + self.corner @ tail])

    def __mul__(self, factor: float) -> "Symmetric":
        return Symmetric(self.layout, factor * self.band, factor * self.border, factor * self.corner)

    def compressed(self) -> Any:
        """The same matrix in the form whose products are quickest."""
        from scipy.sparse import block_array

        if self.layout.is_dense:
            return self.band[0]
        return block_array([[self.layout.sparse(self.band), self.border], [self.border.T, self.corner]], format="csr")

    def diagonal(self) -> np.ndarray:
        entries = np.arange(self.layout.n)
        return np.append(self.band.ravel()[self.layout.slots(entries, entries)[0]], np.diag(self.corner))

    def among(self, entries: np.ndarray) -> np.ndarray:
        """The dense matrix of some rows and the same columns, which are given in rising order."""
        head = entries[entries < self.layout.n]
        tail = entries[len(head) :] - self.layout.n
        rows, columns = np.meshgrid(head, head, indexing="ij")
        is_held = self.layout.holds(rows, columns)
        top = np.zeros(rows.shape)
        top[is_held] = self.band.ravel()[self.layout.slots(rows[is_held], columns[is_held])[0]]
        border = self.border[np.ix_(head, tail)]
        return np.block([[top, border], [border.T, self.corner[np.ix_(tail, tail)]]])

    def inner(self, other: "Symmetric") -> float:
        """The trace of the product."""
        pairs = zip(self.band[1::2], other.band[1::2], strict=True) if self.layout.is_coupled else ()
        below = sum(np.vdot(*pair) for pair in pairs)
        rest = 2 * np.vdot(self.border, other.border) + np.vdot(self.corner, other.corner)
        return float(np.vdot(self.band, other.band) + below + rest)


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor, in Fortran order."""
    factor, status = lapack.dpotrf(matrix.T, lower=True)
    if status:
        raise np.linalg.LinAlgError("not positive definite")
    return factor


def inverse_from(factor: np.ndarray) -> np.ndarray:
    lower = lapack.dpotri(factor, lower=True)[0]
    full = np.add(lower, lower.T, order="C")
    np.fill_diagonal(full, lower.diagonal())
    return full


def _solved(factor: np.ndarray, right: np.ndarray, transposed: bool = False) -> np.ndarray:
    if right.size == 0:
        return right
    if right.shape[1] == 1:
        return blas.dtrsv(factor, right[:, 0], lower=True, trans=transposed)[:, None]
    return blas.dtrsm(1.0, factor, right.T, side=1, lower=True, trans_a=not transposed).T


class Cholesky:
    """``matrix = L @ L.T``, at a cost of ``n * size**2``."""

    def __init__(self, matrix: Symmetric) -> None:
        layout = self.layout = matrix.layout
        self.diagonal: list[np.ndarray] = []
        self.below: list[np.ndarray] = []
        for k in range(layout.blocks):
            block = matrix.band[2 * k]
            if k:
                self.below.append(_solved(self.diagonal[-1], matrix.band[2 * k - 1].T).T)
                block = block - self.below[-1] @ self.below[-1].T
            if (k + 1) * layout.size > layout.n:
                block = block + np.diag(k * layout.size + np.arange(layout.size) >= layout.n)
            self.diagonal.append(cholesky(block))
        self.border = self._forward(layout.spread(matrix.border))
        self.corner = np.linalg.cholesky(matrix.corner - np.tensordot(self.border, self.border, ((0, 1), (0, 1))))

    @functools.cached_property
    def log_determinant(self) -> float:
        return float(2 * sum(np.log(factor.diagonal()).sum() for factor in (*self.diagonal, self.corner)))

    def whiten(self, vectors: np.ndarray) -> np.ndarray:
        """``inv(L) @ vectors``, for one vector or the columns of a matrix."""
        return self._apply(vectors, self._whiten)

    def unwhiten(self, vectors: np.ndarray) -> np.ndarray:
        """``inv(L.T) @ vectors``: standard normal noise becomes a draw with the matrix as its precision."""
        return self._apply(vectors, self._unwhiten)

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        return self.unwhiten(self.whiten(vectors))

    def selected_inverse(self) -> Symmetric:
        """The inverse's entries where the matrix may have some, by Takahashi's recursion."""
        layout = self.layout
        band = np.empty((2 * layout.blocks - 1, layout.size, layout.size))
        for k in reversed(range(layout.blocks)):
            band[2 * k] = inverse_from(self.diagonal[k])
            if k < len(self.below):
                gain = _solved(self.diagonal[k], self.below[k].T, True).T
                band[2 * k + 1] = -band[2 * k + 2] @ gain
                band[2 * k] -= gain.T @ band[2 * k + 1]
        root = np.linalg.inv(self.corner).T
        gains = self._backward(self.border @ root)
        band[::2] += gains @ gains.mT
        band[1::2] += gains[1:] @ gains[:-1].mT
        return Symmetric(layout, band, -layout.gather(gains) @ root.T, root @ root.T)

    def _apply(self, vectors: np.ndarray, operation: Any) -> np.ndarray:
        columns, n = vectors.reshape(len(vectors), -1), self.layout.n
        head, tail = operation(self.layout.spread(columns[:n]), columns[n:])
        whole = np.empty(columns.shape)
        head.reshape(-1, whole.shape[1]).take(self.layout.rank, axis=0, out=whole[:n], mode="clip")
        whole[n:] = tail
        return whole.reshape(vectors.shape)

    def _whiten(self, head: np.ndarray, tail: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        head = self._forward(head)
        return head, _solved(self.corner, tail - np.tensordot(self.border, head, ((0, 1), (0, 1))))

    def _unwhiten(self, head: np.ndarray, tail: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tail = _solved(self.corner, tail, True)
        if tail.size and head.size:  # in place, as for many draws new memory costs more than the product
            border, rows = self.border.reshape(-1, len(tail)), head.reshape(-1, tail.shape[1])
            head = blas.dgemm(-1.0, tail.T, border.T, 1.0, rows.T, overwrite_c=True).T.reshape(head.shape)
        return self._backward(head), tail

    def _forward(self, blocks: np.ndarray) -> np.ndarray:
        for k, factor in enumerate(self.diagonal):
            blocks[k] = _solved(factor, blocks[k] - self.below[k - 1] @ blocks[k - 1] if k else blocks[k])
        return blocks

    def _backward(self, blocks: np.ndarray) -> np.ndarray:
        for k in reversed(range(len(self.diagonal))):
            right = blocks[k] - self.below[k].T @ blocks[k + 1] if k < len(self.below) else blocks[k]
            blocks[k] = _solved(self.diagonal[k], right, True)
        return blocks


class DenseCholesky(Cholesky):
    """With no blocks to sort a vector into, which for a small one takes longer than the solve."""

    def __init__(self, matrix: Symmetric) -> None:
        self.layout, self.diagonal, self.below = matrix.layout, [cholesky(matrix.band[0])], []
        self.border, self.corner = matrix.border[None], matrix.corner

    def whiten(self, vectors: np.ndarray) -> np.ndarray:
        return _solved(self.diagonal[0], vectors.reshape(len(vectors), -1)).reshape(vectors.shape)

    def unwhiten(self, vectors: np.ndarray) -> np.ndarray:
        return _solved(self.diagonal[0], vectors.reshape(len(vectors), -1), True).reshape(vectors.shape)


class UncoupledCholesky(Cholesky):
    """For many small blocks that meet only the border, all at once."""

    def __init__(self, matrix: Symmetric) -> None:
        self.layout = matrix.layout
        factors = np.linalg.cholesky(matrix.band[::2])
        self.logs = np.log(np.diagonal(factors, axis1=1, axis2=2)).sum()
        if self.layout.size <= _SMALL_BLOCK:
            self.inverses = np.linalg.inv(factors)
        else:
            self.inverses = np.array([lapack.dtrtri(factor, lower=True)[0] for factor in factors])
        self.border = self._forward(self.layout.spread(matrix.border))
        self.corner = np.linalg.cholesky(matrix.corner - np.tensordot(self.border, self.border, ((0, 1), (0, 1))))

    @functools.cached_property
    def log_determinant(self) -> float:
        return float(2 * (self.logs + np.log(self.corner.diagonal()).sum()))

    def selected_inverse(self) -> Symmetric:
        layout = self.layout
        root = np.linalg.inv(self.corner).T
        gains = self._backward(self.border @ root)
        band = np.zeros((2 * layout.blocks - 1, layout.size, layout.size))
        band[::2] = self.inverses.mT @ self.inverses + gains @ gains.mT
        return Symmetric(layout, band, -layout.gather(gains) @ root.T, root @ root.T)

    def _forward(self, blocks: np.ndarray) -> np.ndarray:
        return self.inverses @ blocks

    def _backward(self, blocks: np.ndarray) -> np.ndarray:
        return self.inverses.mT @ blocks


def factorised(matrix: Symmetric) -> Cholesky:
    return matrix.layout.factorised(matrix)

"""The four products of ``Design``, where the first term's precision has any sparse pattern."""

import numpy as np

from ppmodels.structures._banded import Layout, Symmetric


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

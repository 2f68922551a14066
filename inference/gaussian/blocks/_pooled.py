"""A log-linear latent field, where some counts are of bins within which the rate varies.

Such a bin adds ``count * log(sum of its nodes' masses)`` to the log-likelihood. Its derivatives are the moments of the
nodes' rows of the design, weighted by those masses: the mean, the covariance and the third moment.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ppmodels._matrices._banded import Layout, Symmetric
from ppmodels.inference.gaussian.blocks._latent import LatentGaussian, Precision
from ppmodels.inference.gaussian.blocks._sum_of_terms import SumOfTerms
from ppmodels.parameters._parameter import Params

_NUMBERS_AT_ONCE = 2_000_000


class PooledField(LatentGaussian):
    """``field`` has all the integral, and the events of the other bins.

    Args:
        field: On the nodes of all the bins.
        bins, channels: Of each of its nodes. A bin is -1 if it is none of these.
        counts: By bin and channel.
    """

    def __init__(self, field: SumOfTerms, bins: np.ndarray, channels: Any, counts: np.ndarray) -> None:
        from scipy.sparse import csr_array

        self.field, self.size, self.hyperparameters = field, field.size, field.hyperparameters
        self.nodes = np.flatnonzero((bins >= 0) & (counts[bins, channels] > 0))
        kept, self.bins = np.unique((bins * counts.shape[1] + channels)[self.nodes], return_inverse=True)
        self.counts = counts.ravel()[kept]
        self.design = design = field.rows_of(self.nodes)
        self.membership = csr_array((np.ones(len(self.bins)), (self.bins, np.arange(len(self.bins)))))
        self.constant = -float(self.counts @ np.log(self.membership @ field.exposure[self.nodes]))
        touched = self.membership @ abs(design)
        self.pairs = (touched.T @ touched).tocoo()
        self.band = _WiderBand(field.layout, *self._in_band(self.pairs)[:2])
        self.layout = self.band.layout
        # Where no bin reaches beyond the band, the rate varies too little within one to spoil that.
        self.is_concave = self.layout is field.layout

    def prior(self, hyper: Params) -> Precision:
        narrow = self.field.prior(hyper)
        return replace(narrow, matrix=self.band.widened(narrow.matrix))

    def params(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return self.field.params(x)

    def _shares(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each node's share of its bin's expected count, and those counts."""
        masses = self.field.at(x)[1].value[self.nodes]
        totals = np.maximum(self.membership @ masses, 1e-300)
        return masses / totals[self.bins], totals

    def _mean_rows(self, shares: np.ndarray) -> Any:
        weighted = self.membership.copy()
        weighted.data = shares[weighted.indices]
        return weighted @ self.design

    def likelihood(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.field.likelihood(x)
        shares, totals = self._shares(x)
        value += self.constant + float(self.counts @ np.log(totals))
        return value, gradient + (self.counts[self.bins] * shares) @ self.design

    def curvature(self, x: np.ndarray) -> Symmetric:
        return self._curvature(x, self.counts)

    def safe_curvature(self, x: np.ndarray) -> Symmetric:
        """The Fisher information: the curvature with each count at its mean."""
        return self._curvature(x, self._shares(x)[1])

    def _curvature(self, x: np.ndarray, counts: np.ndarray) -> Symmetric:
        shares = self._shares(x)[0]
        weights = self.field.at(x)[1].value.copy()
        weights[self.nodes] -= counts[self.bins] * shares
        means = self._mean_rows(shares)
        outer = (means.T @ (means * counts[:, None]).tocsr()).tocsr()
        layout, n = self.layout, self.layout.n
        rows, columns, values = self._in_band(outer.tocoo())
        edge = outer[:, n:].toarray()
        own = Symmetric(layout, layout.band(layout.slots(rows, columns), values), edge[:n], edge[n:])
        return self.band.widened(self.field.design.gram(weights)) + own

    def curvature_slope(self, x: np.ndarray, covariance: Symmetric) -> np.ndarray:
        narrow = self.band.narrowed(covariance)
        shares = self._shares(x)[0]
        with_means = self._mean_rows(shares) @ self._at_pairs(covariance)
        with_means.sum_duplicates()  # in order, its entries are looked up many times faster
        entries = self.design.tocoo()
        crossed = np.bincount(entries.row, entries.data * with_means[self.bins[entries.row], entries.col], len(shares))
        # Up to a constant in each bin, the variance of a node's log rate about its bin's mean.
        variances = self.field.design.variances(narrow)[self.nodes] - 2 * crossed
        variances -= (self.membership @ (shares * variances))[self.bins]
        return self.field.curvature_slope(x, narrow) - (self.counts[self.bins] * shares * variances) @ self.design

    def remainders(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        shares = self._shares(x)[0][:, None]
        found = self.field.remainders(x, steps)
        size = max(1, _NUMBERS_AT_ONCE // len(shares))
        for first in range(0, len(steps), size):
            change = self.design @ steps[first : first + size].T
            change -= (self.membership @ (shares * change))[self.bins]
            logs = np.log(np.maximum(self.membership @ (shares * np.exp(np.minimum(change, 300))), 1e-300))
            found[first : first + size] += self.counts @ (logs - self.membership @ (shares * change**2) / 2)
        return found

    def _in_band(self, entries: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        own = np.maximum(entries.row, entries.col) < self.field.layout.n
        return entries.row[own], entries.col[own], entries.data[own]

    def _at_pairs(self, matrix: Symmetric) -> Any:
        """As a sparse matrix, its entries for the weights that meet in a bin."""
        from scipy.sparse import csr_array

        rows, columns = self.pairs.row, self.pairs.col
        low, high = np.minimum(rows, columns), np.maximum(rows, columns)
        own = high < self.layout.n
        values = np.empty(len(rows))
        values[own] = matrix.band.ravel()[self.layout.slots(rows[own], columns[own])[0]]
        values[~own] = np.vstack([matrix.border, matrix.corner])[low[~own], high[~own] - self.layout.n]
        return csr_array((values, (rows, columns)), self.pairs.shape)


class _WiderBand:
    """A layout that also holds some more entries, and the way to and from the one that it was made from."""

    def __init__(self, narrow: Layout, rows: np.ndarray, columns: np.ndarray) -> None:
        self.narrow = self.layout = narrow
        if narrow.holds(rows, columns).all():
            return
        apart = np.abs(narrow.rank[rows] // narrow.size - narrow.rank[columns] // narrow.size).max()
        self.layout = Layout(narrow.rank, narrow.size * int(apart), narrow.p)
        block, i, j = np.indices((2 * narrow.blocks - 1, narrow.size, narrow.size)).reshape(3, -1)
        i += (block + 1) // 2 * narrow.size
        j += block // 2 * narrow.size
        size = self.layout.size
        self.slots = ((i // size + j // size) * size + i % size) * size + j % size
        # A block below the diagonal that falls within a wider diagonal block is stored with its mirror.
        self.is_mirrored = (block % 2 == 1) & (i // size == j // size)
        self.mirrors = ((2 * (i // size) * size + j % size) * size + i % size)[self.is_mirrored]

    def widened(self, matrix: Symmetric) -> Symmetric:
        if self.layout is self.narrow:
            return matrix
        band = np.zeros((2 * self.layout.blocks - 1, self.layout.size, self.layout.size))
        band.ravel()[self.slots] = matrix.band.ravel()
        band.ravel()[self.mirrors] = matrix.band.ravel()[self.is_mirrored]
        return replace(matrix, layout=self.layout, band=band)

    def narrowed(self, matrix: Symmetric) -> Symmetric:
        if self.layout is self.narrow:
            return matrix
        band = matrix.band.ravel()[self.slots].reshape(-1, self.narrow.size, self.narrow.size)
        return replace(matrix, layout=self.narrow, band=band)

"""A sparse design matrix, and the four products that Newton's method needs of it."""

import numpy as np

from ppmodels.structures._banded import Layout, Symmetric

_LONGEST_RUN = 256


class Design:
    """Row ``r`` has ``factors[r]`` in the columns ``index[r]``, of which the first ``width`` lie in the band.

    The rows are put in the ``order`` that is quickest.
    """

    def __init__(self, index: np.ndarray, factors: np.ndarray, width: int, layout: Layout) -> None:
        from ppmodels.terms.block import _loops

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

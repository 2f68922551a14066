"""A spline basis at quadrature nodes, as the four products that Newton's method needs.

``rows`` and ``columns`` list the pairs of splines that overlap, in both orders and perhaps more than once.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ppmodels.bases._basis import from_local
from ppmodels.domains._region import mesh

_GROUP = 32


def contract(tensor: Any, matrices: Sequence[Any], xp: Any = np) -> Any:
    """Apply one matrix along each axis: the product with their Kronecker product, which is never formed."""
    for matrix in matrices:
        tensor = xp.tensordot(tensor, matrix, axes=(0, 1))
    return tensor


class OnGrid:
    """Nodes on a tensor grid, of which ``inside`` are used. Each product is one small matrix for each axis."""

    def __init__(self, axes: Sequence[np.ndarray], inside: np.ndarray) -> None:
        self.axes, self.shape, self.inside = axes, tuple(len(axis) for axis in axes), inside
        if len(inside) == np.prod(self.shape):
            self.inside = slice(None)  # type: ignore[assignment]
        pairs = [np.nonzero(axis.T @ axis) for axis in axes]
        self.products = [axis[:, rows] * axis[:, columns] for axis, (rows, columns) in zip(axes, pairs, strict=True)]
        sizes = [axis.shape[1] for axis in axes]
        self.rows, self.columns = (
            np.ravel_multi_index(tuple(mesh(side).T), sizes) for side in zip(*pairs, strict=True)
        )

    def field(self, weights: np.ndarray) -> np.ndarray:
        return self._to_nodes(weights, self.axes)

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        return self._from_nodes(values, self.axes)

    def gram(self, values: np.ndarray) -> np.ndarray:
        """For each pair, the sum over nodes of the two splines times the value."""
        return self._from_nodes(values, self.products)

    def variance(self, covariances: np.ndarray) -> np.ndarray:
        """The field's variance at each node, from the covariance of each pair."""
        return self._to_nodes(covariances, self.products)

    def rows_of(self, nodes: np.ndarray) -> Any:
        """The splines at some of the nodes, as a sparse matrix."""
        from scipy.sparse import csr_array, kron

        whole = csr_array(functools.reduce(functools.partial(kron, format="csr"), map(csr_array, self.axes)))
        whole.eliminate_zeros()
        return whole[np.arange(whole.shape[0])[self.inside][nodes]]

    def _to_nodes(self, values: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
        return contract(values.reshape([matrix.shape[1] for matrix in matrices]), matrices).ravel()[self.inside]

    def _from_nodes(self, values: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
        full = np.zeros(np.prod(self.shape))
        full[self.inside] = values
        return contract(full.reshape(self.shape), [matrix.T for matrix in matrices]).ravel()


class Scattered:
    """Nodes anywhere. Those under the same splines are gathered into groups, which multiply as dense blocks."""

    def __init__(self, index: np.ndarray, values: np.ndarray, n_basis: int) -> None:
        self.matrix = from_local(index, values, n_basis, True)
        order, width = np.argsort(index[:, 0], kind="stable"), index.shape[1]
        counts = np.unique(index[:, 0], return_counts=True)[1]
        groups = -(-counts // _GROUP)
        self.place = np.empty(len(index), dtype=int)
        self.place[order] = np.arange(len(index)) + np.repeat(
            (np.cumsum(groups) - groups) * _GROUP - (np.cumsum(counts) - counts), counts
        )
        self.blocks = np.zeros((groups.sum(), _GROUP, width))
        self.blocks.reshape(-1, width)[self.place] = values
        self.firsts, self.groups = np.cumsum(groups) - groups, groups
        splines = index[order[np.cumsum(counts) - counts]]
        self.rows, self.columns = np.repeat(splines, width, axis=1).ravel(), np.tile(splines, width).ravel()

    def field(self, weights: np.ndarray) -> np.ndarray:
        return self.matrix @ weights

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        return values @ self.matrix

    def rows_of(self, nodes: np.ndarray) -> Any:
        return self.matrix[nodes]

    def gram(self, values: np.ndarray) -> np.ndarray:
        grouped = np.zeros((*self.blocks.shape[:2], 1))
        grouped.ravel()[self.place] = values
        return np.add.reduceat((self.blocks * grouped).mT @ self.blocks, self.firsts).ravel()

    def variance(self, covariances: np.ndarray) -> np.ndarray:
        width = self.blocks.shape[2]
        among = np.repeat(covariances.reshape(-1, width, width), self.groups, axis=0)
        return np.einsum("gnk,gnk->gn", self.blocks @ among, self.blocks).ravel()[self.place]

"""A log intensity that is a spline plus linear terms. No array here has a row a cell and a column a weight."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad
from ppmodels.data._grid import Grid
from ppmodels.distributions._rates import LinearRate, statistical_tolerance

_ROWS_AT_ONCE = 100_000


def contract(tensor: Any, matrices: Sequence[Any], xp: Any = np) -> Any:
    """Apply one matrix along each axis: the product with their Kronecker product, which is never formed."""
    for matrix in matrices:
        tensor = xp.tensordot(tensor, matrix, axes=(0, 1))
    return tensor


class FieldRate(LinearRate):
    """``exp(basis(at) @ weights + linear(at) @ coefficients)``.

    The features of a place are the indices of the splines that reach it, their values, and the linear terms.
    """

    has_log_link = True

    def __init__(self, design: Any, coefficients: Any, weights: Any) -> None:
        super().__init__(design, coefficients)
        self.weights = weights

    @property
    def order(self) -> int:  # type: ignore[override]
        return self.design.order

    def tolerance(self, count: int) -> float:
        return statistical_tolerance(count)

    def values(self, features: Any) -> jax.Array:
        return _scattered(features, self.weights, self.coefficients)

    def summary(self, at: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sum over events of each spline and of each linear term."""
        splines, counts = np.zeros(self.design.basis.n_basis), counts[:, 0].astype(float)
        for first in range(0, len(at), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            index, values = self.design.local(at[rows])
            splines += np.bincount(index.ravel(), (values * counts[rows, None]).ravel(), len(splines))
        return splines, counts @ self.design.linear(at)

    def log_sum(self, summary: Any) -> jax.Array:
        return jnp.dot(summary[0], self.weights.ravel()) + jnp.dot(summary[1], self.coefficients[0])

    def cell_features(self, grid: Grid) -> Any:
        axes = [factor.design(nodes) for factor, nodes in zip(self.design.basis.factors, grid.nodes, strict=True)]
        return axes, pad(grid.inside, 128, repeat=True), self.design.linear.on_cells(grid)

    def cell_values(self, cells: Any) -> jax.Array:
        if isinstance(self.weights, np.ndarray) and isinstance(cells[1], np.ndarray):
            return _gridded(cells, self.weights, self.coefficients, np)  # a grid's shape is not worth compiling for
        return _gridded(cells, self.weights, self.coefficients, jnp)


def split_features(features: Any, n_linear: int) -> tuple[Any, Any, Any]:
    width = (features.shape[-1] - n_linear) // 2
    return features[..., :width].astype(int), features[..., width : 2 * width], features[..., 2 * width :]


@jax.jit
def _scattered(features: Any, weights: Any, coefficients: Any) -> jax.Array:
    index, values, linear = split_features(features, coefficients.shape[1])
    # Term by term, so that a batch of draws never holds every spline's share of every place at once.
    field = sum(weights.ravel()[index[..., k]] * values[..., k] for k in range(index.shape[-1]))
    return jnp.exp(field + linear @ coefficients[0])[..., None]


def _gridded(cells: Any, weights: Any, coefficients: Any, xp: Any) -> jax.Array:
    axes, inside, linear = cells
    return xp.exp(contract(weights, axes, xp).ravel()[inside] + xp.matmul(linear, coefficients[0]))[:, None]

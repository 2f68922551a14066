"""The compiled loop that continues a field."""

import numpy as np

from ppmodels._core.compiled import compiled


@compiled
def fill_in_turn(
    weights: np.ndarray,
    order: np.ndarray,
    neighbours: np.ndarray,
    stencil: np.ndarray,
    slopes: np.ndarray,
    innovations: np.ndarray,
) -> None:
    """Set each weight of ``order`` to a regression on its neighbours, plus its innovation."""
    for k in range(len(order)):
        value = innovations[k]
        for j in range(neighbours.shape[1]):
            value += slopes[stencil[k], j] * weights[neighbours[k, j]]
        weights[order[k]] = value

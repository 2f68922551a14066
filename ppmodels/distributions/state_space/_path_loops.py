"""A block-tridiagonal precision matrix over a path: its Cholesky factor, solves, and the blocks of its inverse.

Block ``t`` of the diagonal is ``diagonal[t]``, and the block below is ``link`` unless ``first[t]`` starts a record.
The factor is kept as the inverses of its diagonal blocks and its blocks below them. All cost O(bins * states^3).
"""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import careful


@careful
def invert_root(matrix: Any, out: Any) -> float:
    """Overwrite ``matrix``'s lower triangle with its Cholesky factor, and ``out`` with the inverse of that.

    Returns the matrix's log determinant, which is NaN if it is not positive definite.
    """
    d, product = len(matrix), 0.0
    for i in range(d):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = np.sqrt(total) if i == j else total * out[j, j]
        out[i, i] = 1 / matrix[i, i]
        product += np.log(matrix[i, i])
        for j in range(i):
            total = 0.0
            for k in range(j, i):
                total -= matrix[i, k] * out[k, j]
            out[i, j], out[j, i] = total * out[i, i], 0.0
    return 2 * product if product > -math.inf else math.nan


@careful
def factorise(diagonal: Any, link: Any, first: Any) -> tuple[Any, Any, float]:
    n, d, _ = diagonal.shape
    inverse, below, work, log_determinant = np.empty((n, d, d)), np.zeros((n, d, d)), np.empty((d, d)), 0.0
    for t in range(n):
        for i in range(0 if first[t] else d):
            for j in range(d):
                for k in range(j + 1):
                    below[t, i, j] += link[i, k] * inverse[t - 1, j, k]
        for i in range(d):
            for j in range(i + 1):
                total = diagonal[t, i, j]
                for k in range(d):
                    total -= below[t, i, k] * below[t, j, k]
                work[i, j] = total
        log_determinant += invert_root(work, inverse[t])
    return inverse, below, log_determinant


@careful
def whiten(inverse: Any, below: Any, values: Any) -> Any:
    """Solve with the factor."""
    n, d = values.shape
    out, work = np.zeros((n, d)), np.empty(d)
    for t in range(n):
        for i in range(d):
            work[i] = values[t, i]
            for k in range(d if t else 0):
                work[i] -= below[t, i, k] * out[t - 1, k]
            for k in range(i + 1):
                out[t, i] += inverse[t, i, k] * work[k]
    return out


@careful
def unwhiten(inverse: Any, below: Any, noise: Any) -> Any:
    """Solve with the factor's transpose, which turns standard normal noise into a draw."""
    n, d = noise.shape
    out = np.zeros((n, d))
    for t in range(n - 1, -1, -1):
        for i in range(d):
            total = noise[t, i]
            for k in range(d if t < n - 1 else 0):
                total -= below[t + 1, k, i] * out[t + 1, k]
            for k in range(i + 1):
                out[t, k] += inverse[t, i, k] * total
    return out


@careful
def covariances(inverse: Any, below: Any) -> tuple[Any, Any]:
    """``cov(x[t], x[t])`` and ``cov(x[t], x[t - 1])``; the second is zero where a record starts."""
    n, d, _ = inverse.shape
    own, lagged, gain = np.empty((n, d, d)), np.zeros((n, d, d)), np.zeros((d, d))
    for t in range(n - 1, -1, -1):
        later = d if t < n - 1 else 0
        for i in range(later):
            for j in range(d):
                total = 0.0
                for k in range(i, d):
                    total -= inverse[t, k, i] * below[t + 1, j, k]
                gain[i, j] = total
        for i in range(later):
            for j in range(d):
                total = 0.0
                for k in range(d):
                    total += own[t + 1, i, k] * gain[j, k]
                lagged[t + 1, i, j] = total
        for i in range(d):
            for j in range(i + 1):
                total = 0.0
                for k in range(i, d):
                    total += inverse[t, k, i] * inverse[t, k, j]
                for k in range(later):
                    total += gain[i, k] * lagged[t + 1, k, j]
                own[t, i, j] = own[t, j, i] = total
    return own, lagged


@careful
def recur(transition: Any, steps: Any) -> Any:
    """``x[t] = transition @ x[t - 1] + steps[t]``, from ``x[0] = steps[0]``."""
    out = steps.copy()
    for t in range(1, len(out)):
        for i in range(len(transition)):
            for k in range(len(transition)):
                out[t, i] += transition[i, k] * out[t - 1, k]
    return out

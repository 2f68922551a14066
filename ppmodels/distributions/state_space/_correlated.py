"""Signals whose noise has a full covariance.

Each signal is regressed on those before it in the same bin, about their usual ``level``. What is left of the noise is
independent, so the filter and the smoother need nothing new. The regression's weights are the ``links``.
"""

from typing import Any

import numpy as np


def mixing(links: Any, xp: Any = np) -> Any:
    """The unit lower triangle that turns the independent noise into the signals' own."""
    # Pivoting leaves rounding errors above the diagonal.
    return xp.tril(xp.linalg.inv(np.eye(len(links)) - xp.tril(links, -1)))


def _moved(matrix: Any, rows: Any, level: np.ndarray, bias_column: int) -> Any:
    shift = np.outer(level, np.arange(rows.shape[1]) == bias_column)
    return matrix @ (rows - shift) + shift


def decorrelated(rows: Any, covariance: Any, level: np.ndarray, bias_column: int, xp: Any = np) -> tuple[Any, Any, Any]:
    """From the signals' weights and their covariance: the weights, the links and the variances of the regressions."""
    root = xp.linalg.cholesky(covariance)
    sds = xp.diag(root)
    inverse = xp.linalg.inv(root / sds)
    return _moved(inverse, rows, level, bias_column), -xp.tril(inverse, -1), sds**2


def correlated(
    rows: Any, links: Any, variances: Any, level: np.ndarray, bias_column: int, xp: Any = np
) -> tuple[Any, Any]:
    """The inverse of that."""
    matrix = mixing(links, xp)
    return _moved(matrix, rows, level, bias_column), (matrix * variances) @ matrix.T


def as_covariates(signals: np.ndarray, level: np.ndarray) -> np.ndarray:
    is_missing = np.isnan(signals)
    is_patchy = (is_missing[:, :-1] & ~is_missing[:, 1:]).any(axis=1)
    if is_patchy.any():
        raise ValueError(
            f'With signal_covariance="full", a signal can be missing only where all those after it are, but bin '
            f"{np.argmax(is_patchy)} has others. Put the patchy signal last, or make those bins NaN in all."
        )
    return np.where(is_missing, 0.0, signals - level)

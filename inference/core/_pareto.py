"""Pareto-smoothed importance weights (Vehtari, Simpson, Gelman, Yao and Gabry).

ArviZ has this too, and the tests compare with it. But every Laplace fit needs it, and importing ArviZ takes longer
than the rest of a first fit's computation.
"""

import numpy as np


def pareto_smooth(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalised, smoothed log weights of independent draws, and the shape k of their tail."""
    n, finite = len(log_weights), np.isfinite(log_weights)
    if not finite.any():
        return np.full(n, -np.log(n)), np.inf
    logs = np.where(finite, log_weights - log_weights[finite].max(), -np.inf)
    length, order = int(np.ceil(min(n / 5, 3 * np.sqrt(n)))), np.argsort(logs)
    shape = np.inf
    if length >= 5:
        cutoff, tail = np.exp(logs[order[-length - 1]]), order[-length:]
        excess = np.exp(logs[tail]) - cutoff
        if cutoff > 1 - 1e-6:
            shape = 0.0  # level weights have no tail to fit
        elif excess[round(length / 4) - 1] > 1e-100:
            shape, scale = _generalised_pareto(excess)
            survival = 1 - (np.arange(length) + 0.5) / length
            with np.errstate(over="ignore"):
                logs[tail] = np.minimum(np.log(cutoff + scale * np.expm1(-shape * np.log(survival)) / shape), 0)
    return logs - np.logaddexp.reduce(logs), float(shape)


def _generalised_pareto(excess: np.ndarray) -> tuple[float, float]:
    """Zhang and Stephens's estimate from sorted values: the profile likelihood averages a grid of -shape / scale."""
    n = len(excess)
    size = 30 + int(np.sqrt(n))
    grid = 1 / excess[-1] + (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (3 * excess[int(n / 4 + 0.5) - 1])
    shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
    profile = n * (np.log(-grid / shapes) - shapes - 1)
    ratio = np.average(grid, weights=np.exp(profile - profile.max()))
    shape = np.log1p(-ratio * excess).mean()
    # Ten imagined values at 0.5 steady the shape of a short tail.
    return (n * shape + 5) / (n + 10), -shape / ratio

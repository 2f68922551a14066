"""A first state-space system, from the outputs' covariances at lags 0 and 1."""

from dataclasses import replace

import numpy as np

from ppmodels.distributions.state_space._priors import Priors, with_transition
from ppmodels.distributions.state_space._system import Series, System


def moment_start(series: Series, priors: Priors, rng: np.random.Generator, jitter: float) -> System:
    """Under a normal log rate, the log rates' covariance is ``log(1 + cov / (mean * mean))``, Poisson noise aside.

    Its leading eigenvectors, with each output weighted by how well it is measured, are the loadings. ``jitter`` adds
    noise to them, which also fills any columns that the moments leave empty.
    """
    d, n, size = priors.loc.dim, series.counts.shape[1], len(priors.units)
    # One artefact must not decide the start, so each channel's largest count is cut to its second largest.
    ceilings = np.maximum(np.partition(series.counts, -min(2, len(series)), axis=0)[-min(2, len(series))], 1)
    series = replace(series, counts=np.minimum(series.counts, ceilings))
    expected = (series.counts.sum(axis=0) + 0.5) / (series.mask.sum(axis=0) + 0.5)
    level = np.ma.masked_invalid(series.signals).mean(axis=0).filled(0)
    sums, pairs = np.zeros((2, size, size)), np.ones((2, size, size))
    for _, part in series.pieces():
        seen = np.hstack([part.mask, ~np.isnan(part.signals)]).astype(float)
        values = seen * np.hstack([part.counts / expected - 1, np.nan_to_num(part.signals - level) / priors.units[n:]])
        for total, rows in ((sums, values), (pairs, seen)):
            total += [rows.T @ rows, (rows[1:] * ~part.first[1:, None]).T @ rows[:-1]]
    same, lagged = sums / pairs
    same[np.diag_indices(size)] -= np.append(1 / expected, np.zeros(size - n))
    # A signal's own variance holds its noise, which its covariance with the bin before does not.
    same[np.diag_indices(size)] *= np.append(np.ones(n), np.clip(np.abs(np.diag(lagged)[n:]) + 0.1, 0.3, 0.9))
    for matrix in (same, lagged):
        matrix[:n, :n] = np.log1p(np.clip(matrix[:n, :n], -0.8, 20))
    trust = np.sqrt(np.append(expected / (1 + expected), np.ones(size - n)))[:, None]
    values, axes = (each[..., ::-1][..., :d] for each in np.linalg.eigh(trust * same * trust.T))
    values, k = np.maximum(values, 0.01 * np.mean(trust**2)), len(values)
    loadings, transition = np.zeros((size, d)), np.diag(rng.uniform(0.5, 0.9, d))
    loadings[:, :k] = np.clip(axes * np.sqrt(values) / trust, -1.5, 1.5)
    transition[:k, :k] = axes.T @ (trust * lagged * trust.T) @ axes / np.sqrt(np.outer(values, values))
    left, singular, right = np.linalg.svd(transition)
    loadings += jitter * np.sqrt(np.mean(loadings**2)) * rng.standard_normal(loadings.shape)
    weights, spread = np.zeros(priors.loc.weights.shape), np.sum(loadings**2, axis=1)
    weights[:, :d] = loadings * priors.units[:, None]
    if priors.loc.is_walk:  # its variance about its own mean is a sixth of its number of steps
        weights[:, :d] /= np.sqrt(1 + len(series) / series.first.sum() / 6)
    weights[:, d] = np.append(np.log(expected / series.widths[0]) - spread[:n] / 2, level)
    others = {name: np.zeros(getattr(priors.loc, name).shape) for name in ("initial_mean", "input_weights")}
    noise = np.maximum(1 - spread[n:], 0.1) * priors.units[n:] ** 2
    transition = (left * np.minimum(singular, 0.95)) @ right
    return priors.imposed(with_transition(priors.loc, transition, weights=weights, signal_noise=noise, **others))

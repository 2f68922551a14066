"""Filters for a state-space system: our own, and dynamax's."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels.distributions.state_space._system import Series, System
from ppmodels.domains._region import mesh


@dataclass(frozen=True)
class Filtered:
    """The state before and after each bin, and the bin's log density given the earlier bins.

    Attributes:
        gaussian: Of the signals.
        poisson: Of all the counts together, given the bin's signals too.
    """

    predicted_mean: np.ndarray
    mean: np.ndarray
    predicted_cov: np.ndarray
    cov: np.ndarray
    poisson: np.ndarray
    gaussian: np.ndarray


@functools.cache
def _rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Sets of nodes for a standard normal, one of each mirrored pair, and their weights.

    Above four dimensions they are quasi-random with exact second moments, and bins take the sets in turn, so that
    their errors do not add up.
    """
    if dim <= 4:
        nodes, weights = np.polynomial.hermite_e.hermegauss((20, 8, 4, 4)[dim - 1])
        half = len(nodes) ** dim // 2
        return mesh([nodes] * dim)[None, :half].copy(), mesh([weights / weights.sum()] * dim).prod(axis=1)[:half]
    from scipy.special import ndtri
    from scipy.stats import qmc

    size = max(64, 1 << (4 * dim - 1).bit_length())
    sets = ndtri(qmc.Sobol(dim, seed=0).random(256 * size) + 2.0**-31).reshape(256, size, dim)
    return np.linalg.solve(np.linalg.cholesky(sets.mT @ sets / size), sets.mT).mT.copy(), np.full(size, 0.5 / size)


def writable(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    """Numba compiles anew for each memory layout, and for arrays that are read-only."""
    return tuple(np.require(array, requirements=["C", "W"]) for array in arrays)


def filtered(system: System, series: Series) -> Filtered:
    from ppmodels.distributions.state_space._filter_loops import run_filter

    drive = series.inputs @ system.input_weights.T
    means, covs, scores = run_filter(
        writable(system.transition, system.state_noise, system.initial_mean, system.initial_cov, drive),
        writable(system.loadings, system.weights[:, system.dim :], system.signal_noise),
        writable(series.counts, series.mask, series.widths, series.signals, series.covariates, series.first),
        *_rule(system.dim),
    )
    if not np.isfinite(scores).all():
        raise ValueError(
            f"The filter overflowed in bin {np.argmin(np.isfinite(scores).all(axis=0))}. The transition is unstable "
            "in a direction that the data do not see, or the loadings are far too large."
        )
    return Filtered(*means, *covs, *scores)


def by_moments(system: System, series: Series, smooth: bool) -> tuple[np.ndarray, np.ndarray]:
    """Means and covariances for one record, from dynamax's conditional-moments filter or smoother.

    It linearises once, at the predicted state. For signals alone it is the Kalman filter.
    """
    import jax.numpy as jnp
    from dynamax import generalized_gaussian_ssm as ssm

    n, d, seen = system.n_channels, system.dim, np.hstack([series.mask, ~np.isnan(series.signals)])
    offsets, drive = series.covariates @ system.weights[:, d:].T, series.inputs @ system.input_weights.T
    cuts = np.cumsum([d, len(system.weights), len(system.weights)])

    def means(x: Any, row: Any) -> Any:
        _, offset, known, width = jnp.split(row, cuts)
        predictors = system.loadings @ x + offset
        return known * jnp.concatenate([width * jnp.exp(predictors[:n]), predictors[n:]])

    def variances(x: Any, row: Any) -> Any:
        # A missing output reads zero whatever the state, so it tells nothing.
        own = jnp.concatenate([means(x, row)[:n], system.signal_noise])
        return jnp.diag(jnp.where(jnp.split(row, cuts)[2] > 0, own, 1.0))

    model = ssm.ParamsGGSSM(
        *map(jnp.asarray, (system.initial_mean, system.initial_cov)),
        lambda x, row: system.transition @ x + row[:d],
        jnp.asarray(system.state_noise),
        means,
        variances,
    )
    values = jnp.asarray(np.nan_to_num(np.hstack([series.counts, series.signals])))
    rows = jnp.asarray(np.column_stack([drive, offsets, seen, series.widths]))
    if smooth:
        found = ssm.conditional_moments_gaussian_smoother(model, ssm.EKFIntegrals(), values, inputs=rows)
        mean, cov = found.smoothed_means, found.smoothed_covariances
    else:
        found = ssm.conditional_moments_gaussian_filter(model, ssm.EKFIntegrals(), values, rows)
        mean, cov = found.filtered_means, found.filtered_covariances
    if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
        raise ValueError('The conditional-moments filter diverged, as it can after a burst. Use method="newton".')
    return np.asarray(mean), np.asarray(cov)

"""The state-space process for a user's own models."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.errors import check_positive
from ppmodels._core.unstable import is_tracer
from ppmodels.distributions.glm._covariates import NO_COVARIATES
from ppmodels.distributions.state_space._design import StateDesign
from ppmodels.distributions.state_space._process import FilteredProcess
from ppmodels.distributions.state_space._system import Series, System

_NEWTON_STEPS = 12
# The most by which a Newton step may move any log rate.
_LONGEST_STEP = 2.0


class StateSpaceProcess(FilteredProcess):
    """Outputs of a hidden state ``x[t] = transition @ x[t - 1] + noise``, with that state integrated out.

    Counts are Poisson at the rate ``exp(loadings @ x + bias)``, and signals are normal about ``loadings @ x + bias``.
    Each record starts from a standard normal state. ``log_prob`` is a filter, which is exact for signals. For counts it
    makes a Laplace approximation in each bin. For the exact posterior, call ``pp.PoissonLDS`` inside your function.

    Args:
        transition, state_noise: Shape ``(states, states)``.
        loadings, bias: A row for each channel, and then for each signal.
        bin_width: Of the data, or to put events in.
        signal_noise: The variance of each signal, if there are any.

    Example:
        >>> process = pp.distributions.StateSpaceProcess([[0.9]], [[0.19]], [[1.0]], [0.0], bin_width=1.0)
        >>> len(process.simulate((0, 500))) > 300
        True
    """

    def __init__(
        self, transition: Any, state_noise: Any, loadings: Any, bias: Any, *, bin_width: float, signal_noise: Any = ()
    ) -> None:
        given = transition, state_noise, loadings, bias, signal_noise
        xp = jnp if any(is_tracer(each) for each in jax.tree.leaves(given)) else np
        transition, state_noise, loadings, bias, signal_noise = (xp.asarray(each, dtype=float) for each in given)
        d = len(transition)
        if transition.shape != (d, d) or state_noise.shape != (d, d) or loadings.shape != (bias.size, d):
            raise ValueError(
                "transition and state_noise must be square, and loadings must have a row for each entry of bias and a "
                f"column for each state; got {transition.shape}, {state_noise.shape} and {loadings.shape}."
            )
        weights = xp.column_stack([loadings, bias])
        system = System(transition, state_noise, np.zeros(d), np.eye(d), np.zeros((d, 0)), weights, signal_noise)
        width = check_positive("bin_width", bin_width)
        design = StateDesign(system.n_channels > 0, len(signal_noise) > 0, width, NO_COVARIATES, NO_COVARIATES)
        super().__init__(system, design)

    def packed_log_prob(self, packed: Series) -> jax.Array:
        system = self.system
        return _filtered_log_prob(system.transition, system.state_noise, system.weights, system.signal_noise, packed)


@jax.jit
def _filtered_log_prob(transition: Any, noise: Any, weights: Any, variances: Any, series: Series) -> jax.Array:
    d = len(transition)
    loadings = weights[:, :d]
    n = len(weights) - len(variances)

    def outputs(state: Any, row: Series) -> tuple[Any, Any, Any]:
        """The log-likelihood of one bin, and its slope and curvature in each predictor."""
        predictors = loadings @ state + weights[:, d]
        masses = row.mask * row.widths * jnp.exp(predictors[:n])
        precisions = ~jnp.isnan(row.signals) / variances
        errors = jnp.nan_to_num(row.signals) - predictors[n:]
        normalisers = ~jnp.isnan(row.signals) * jnp.log(2 * np.pi * variances)
        value = jnp.sum(row.counts * predictors[:n] - masses) - jnp.sum(precisions * errors**2 + normalisers) / 2
        return value, jnp.append(row.counts - masses, precisions * errors), jnp.append(masses, precisions)

    def one_bin(belief: Any, row: Series) -> Any:
        mean = jnp.where(row.first, 0.0, transition @ belief[0])
        cov = jnp.where(row.first, jnp.eye(d), transition @ belief[1] @ transition.T + noise)
        precision = jnp.linalg.inv(cov)

        def newton(_: int, state: Any) -> Any:
            _, slope, curvature = outputs(state, row)
            gradient = slope @ loadings - precision @ (state - mean)
            step = jnp.linalg.solve(precision + (loadings.T * curvature) @ loadings, gradient)
            longest = jnp.max(jnp.abs(loadings[:n] @ step), initial=_LONGEST_STEP)
            return state + step * _LONGEST_STEP / longest

        mode = jax.lax.fori_loop(0, _NEWTON_STEPS if n else 1, newton, mean)
        value, _, curvature = outputs(mode, row)
        updated = precision + (loadings.T * curvature) @ loadings
        volume = jnp.linalg.slogdet(precision)[1] - jnp.linalg.slogdet(updated)[1]
        return (mode, jnp.linalg.inv(updated)), value + (volume - (mode - mean) @ precision @ (mode - mean)) / 2

    return jax.lax.scan(one_bin, (jnp.zeros(d), jnp.eye(d)), series)[1].sum()

"""A state-space system's NumPyro statements: a path from standard normal innovations, and outputs given the path."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppmodels.distributions.state_space._correlated import mixing
from ppmodels.distributions.state_space._system import Series, System


def sample_states(system: System, series: Series) -> jax.Array:
    noise = numpyro.sample("innovations", dist.Normal().expand([len(series), system.dim]).to_event(2))
    steps = noise @ jnp.linalg.cholesky(system.state_noise).T + series.inputs @ system.input_weights.T
    starts = system.initial_mean + noise @ jnp.linalg.cholesky(system.initial_cov).T
    return numpyro.deterministic("states", _run(system.transition, series.first, starts, steps))


@jax.jit
def _run(transition: Any, first: Any, starts: Any, steps: Any) -> jax.Array:
    def advance(state: Any, row: Any) -> Any:
        is_first, start, step = row
        state = jnp.where(is_first, start, transition @ state + step)
        return state, state

    return jax.lax.scan(advance, starts[0], (first, starts, steps))[1]


def innovations_of(system: System, series: Series, states: np.ndarray) -> np.ndarray:
    """Those that give a path, for a whitened system."""
    steps = states - np.roll(states, 1, axis=0) @ system.transition.T - series.inputs @ system.input_weights.T
    noise = np.linalg.solve(np.linalg.cholesky(system.state_noise), steps.T).T
    return np.where(series.first[:, None], states - system.initial_mean, noise)


def sample_outputs(system: System, series: Series, states: Any, are_observed: bool) -> None:
    predictors = jnp.hstack([states, series.covariates]) @ system.weights.T
    log_rates, means = jnp.split(predictors, [system.n_channels], 1)
    if system.n_channels:
        counts = dist.Poisson(jnp.exp(log_rates) * series.widths).mask(series.mask)
        numpyro.sample("counts", counts.to_event(2), obs=series.counts if are_observed else None)
    if len(level := system.signal_level) and not are_observed:
        matrix = mixing(system.links, jnp)
        means = level + (means - level - series.covariates[:, -len(level) :] @ system.links.T) @ matrix.T
        numpyro.sample(
            "signals", dist.MultivariateNormal(means, scale_tril=matrix * system.signal_noise**0.5).to_event(1)
        )
    elif len(system.signal_noise):
        is_missing = jnp.isnan(series.signals)
        signals = dist.Normal(means, jnp.sqrt(system.signal_noise)).mask(~is_missing)
        numpyro.sample("signals", signals.to_event(2), obs=jnp.nan_to_num(series.signals) if are_observed else None)

"""Stochastic variational inference: the Gaussian with the highest evidence lower bound.

It is found in coordinates whitened by the Laplace approximation, so one learning rate suits every model.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.optim import ClippedAdam

from ppmodels._core.progress import progress_bar
from ppmodels.inference.core._approximation import Gaussian, at_mode
from ppmodels.inference.core._at_modes import AtModes, cost_of
from ppmodels.inference.core._density import Density
from ppmodels.inference.core._newton import out_of_iterations
from ppmodels.inference.core._options import Svi, takes
from ppmodels.inference.core._program import Program
from ppmodels.inference.core._repair import draws_of
from ppmodels.inference.core._result import GAUSSIAN, Result, posterior_mean
from ppmodels.inference.core._search import Job, find_mode

_ROUND = 250
# Above this, only variances are learned and the correlations stay as Laplace found them.
_MAX_FULL_RANK = 30


@takes(Svi)
def svi(job: Job, options: Svi) -> Result:
    return variational(job, *_preconditioner(job), options)


def variational(job: Job, density: Density, preconditioner: Gaussian, options: Svi) -> Result:
    max_iter, tol, learning_rate = options.max_iter, options.tol, options.learning_rate
    d = len(preconditioner.mean)
    guide = {
        "mean": np.zeros(d),
        "log_sd": np.zeros(d),
        "lower": np.zeros((d, d) if d <= _MAX_FULL_RANK else 0),
    }
    state, arrays = ClippedAdam(learning_rate).init(guide), jax.device_put((preconditioner.mean, preconditioner.factor))
    bounds: list[float] = []
    failures: tuple[str, ...] = (out_of_iterations(max_iter),)
    with progress_bar("optimising", None, job.progress) as bar:
        for done in range(0, max_iter, _ROUND):
            n, previous = min(_ROUND, max_iter - done), guide
            state, guide, bound = density.call(_round, arrays, state, learning_rate, job.seed, done, n)
            guide = jax.device_get(guide)
            bounds.append(float(bound))
            bar.update(n)
            change = np.concatenate([np.ravel(guide[name] - previous[name]) for name in guide])
            if done and n == _ROUND and np.sqrt(np.mean(change**2)) < tol / 2 and np.abs(change).max() < 3 * tol:
                failures = ()
                break
    root = np.asarray(_root(guide))
    gaussian = Gaussian(
        preconditioner.at(guide["mean"]), preconditioner.factor @ (np.diag(root) if root.ndim == 1 else root)
    )
    approximation = AtModes.costing(cost_of(job, density, gaussian.mean), density, [gaussian])
    found = draws_of(approximation, options, job.seed, is_sound=not failures)
    draws = density.constrain(found.points)
    params = posterior_mean(density.model, draws)
    return Result(
        model=density.model,
        params=params,
        draws=draws,
        log_likelihood=density.model.log_likelihood(list(job.records), params),
        uncertainty=GAUSSIAN,
        failures=failures,
        advice=found.advice,
        diagnostics=found.diagnostics,
        objective=tuple(np.array(bounds) + np.linalg.slogdet(preconditioner.factor)[1] + d * np.log(2 * np.pi) / 2),
    )


def _preconditioner(job: Job) -> tuple[Density, Gaussian]:
    density, optimum = find_mode(job, 200, 1e-6)
    start = optimum.start
    return density, Gaussian(start.z, np.diag(start.scale) / 10) if optimum.failure else at_mode(optimum)[0]


def _root(guide: dict[str, Any]) -> Any:
    sd = jnp.exp(guide["log_sd"])
    return jnp.diag(sd) + jnp.tril(guide["lower"], -1) if guide["lower"].size else sd


def _round(program: Program, preconditioner: Any, state: Any, rate: Any, seed: Any, done: Any, n: Any) -> Any:
    """``n`` steps. Returns the optimiser's state, and the guide and the bound averaged over them."""
    optimiser = ClippedAdam(lambda step: rate / jnp.sqrt(1 + step / _ROUND))

    def loss(guide: dict[str, Any], noise: Any) -> Any:
        # Holding the guide's density fixed removes noise that does not vanish at the optimum (Roeder et al.).
        held, root = jax.lax.stop_gradient(guide), _root(guide)
        point = guide["mean"] + (root * noise if root.ndim == 1 else root @ noise)
        offset = point - held["mean"]
        white = offset / _root(held) if root.ndim == 1 else jnp.linalg.solve(_root(held), offset)
        return (
            -program.log_density(preconditioner[0] + preconditioner[1] @ point)
            - white @ white / 2
            - jnp.sum(held["log_sd"])
        )

    def step(k: Any, carry: Any) -> Any:
        state, mean, bound = carry
        guide = optimiser.get_params(state)
        noise = jax.random.normal(jax.random.fold_in(jax.random.key(seed), done + k), guide["mean"].shape)
        value, slope = jax.value_and_grad(lambda g: jax.vmap(loss, (None, 0))(g, jnp.stack([noise, -noise])).mean())(
            guide
        )
        usable = jnp.isfinite(value + sum(jnp.sum(part) for part in slope.values()))
        state = optimiser.update(jax.tree.map(lambda part: jnp.where(usable, part, 0), slope), state)
        return state, jax.tree.map(lambda total, part: total + part / n, mean, guide), bound - value / n

    zero = jax.tree.map(jnp.zeros_like, optimiser.get_params(state))
    return jax.lax.fori_loop(0, n, step, (state, zero, jnp.zeros(())))

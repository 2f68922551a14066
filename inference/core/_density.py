"""A model and its data as compiled functions of one unconstrained vector.

This is the only way that a backend reads a model: through NumPyro's handlers.
"""

import copy
import math
import threading
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from ppmodels._core.limits import check_parameters
from ppmodels._core.padding import pad, padded_size
from ppmodels._core.parallel import run_each
from ppmodels._core.threads import cores, numpyro_lock
from ppmodels.data._replicates import Records
from ppmodels.inference.core._compilation import Runner, prior_program, reads_sites, runner_for
from ppmodels.inference.core._program import Program, Site, step_of, unconstrained
from ppmodels.models import Model
from ppmodels.models._life_cycle import refined

# Of the central differences that stand in for a second derivative which JAX does not have.
_STEP = 1e-5
# Points times the numbers that the program holds.
_WORTH_THREADS = 4e6
_AT_ONCE = 100


def second_order(function: Callable[[Any], tuple[Any, Any]], z: Any) -> tuple[Any, Any, Any]:
    """``(value, extra)``, the gradient and the Hessian, from one pass and its linearisation."""

    def gradient(z: Any) -> Any:
        outputs, slope = jax.value_and_grad(function, has_aux=True)(z)
        return slope, (outputs, slope)

    try:
        if len(z) <= 32:
            hessian, (outputs, slope) = jax.jacfwd(gradient, has_aux=True)(z)
        else:
            _, product, (outputs, slope) = jax.linearize(gradient, z, has_aux=True)
            hessian = jax.lax.map(product, jnp.eye(len(z)), batch_size=16)
    except NotImplementedError:  # as for the incomplete gamma function
        _, (outputs, slope) = gradient(z)
        moves = _STEP * jnp.eye(len(z))
        ahead, behind = jnp.split(jax.lax.map(lambda move: gradient(z + move)[0], jnp.vstack([moves, -moves])), 2)
        hessian = (ahead - behind) / (2 * _STEP)
    return outputs, slope, (hessian + hessian.T) / 2


@dataclass(frozen=True)
class Point:
    """The objective and its derivatives at ``z``."""

    z: np.ndarray
    value: float
    log_likelihood: float
    gradient: np.ndarray
    hessian: np.ndarray

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient + self.hessian).all())


@dataclass(frozen=True)
class Start:
    """A starting point, the natural size of a step in each coordinate, and which coordinates have bounds."""

    z: np.ndarray
    scale: np.ndarray
    bounded: np.ndarray


class Density:
    """A frozen model's log density on some records. Compiled code is kept, and shared by all that compute the same.

    Args:
        use_priors: False for the likelihood alone.
        use_data: False for the prior alone.
    """

    def __init__(self, model: Model, records: Records, use_priors: bool = True, use_data: bool = True) -> None:
        self.model = model
        self.records = records
        self.use_priors = use_priors
        check_parameters(sum(math.prod(each.shape) for each in model.parameters))
        self.runner = runner_for(Program(model, model.pack(records) if use_data else None, np.float64(use_priors)))

    def with_model(self, model: Model) -> "Density":
        """For a built-in model of the same structure, on the data as they are packed already."""
        assert isinstance(self.runner, Runner)
        other = copy.copy(self)
        other.model = model
        other.runner = copy.copy(self.runner)
        own = jax.tree.leaves(model)
        other.runner.leaves = own + self.runner.leaves[len(own) :]
        return other

    def with_records(self, records: Records) -> "Density":
        """For the same model on records with the same windows."""
        if not isinstance(self.runner, Runner):
            return Density(self.model._refitted_to(records), records, self.use_priors)
        other = copy.copy(self)
        other.records = records
        other.runner = self.runner.with_data(self.model.pack(records))
        return other

    def call(self, function: Callable[..., Any], *args: Any, **static: Any) -> Any:
        """``function(program, *args, **static)``, compiled. It must be a module-level function."""
        return self.runner(function, args, static)

    def at(self, z: np.ndarray) -> Point:
        """The value, the gradient and the Hessian."""
        (value, log_likelihood), gradient, hessian = jax.device_get(self.call(_derivatives, z))
        return Point(z, float(value), float(log_likelihood), gradient, hessian)

    def is_stale(self, z: np.ndarray) -> bool:
        """Whether the model would lay out its sums over pairs of events anew for this point."""
        if not self.model._has_places:
            return False
        finer = refined(self.model, self.constrain(z), self.records)
        return finer is not None and finer._resolution.reference != self.model._resolution.reference

    def values(self, zs: np.ndarray) -> np.ndarray:
        """The objective at each row, with -inf where it is undefined."""

        def of_part(rows: np.ndarray) -> np.ndarray:
            return np.asarray(self.call(_values, pad(rows, padded_size(len(zs))), len(rows)))[: len(rows)]

        if len(zs) * self.runner.size > _WORTH_THREADS and threading.current_thread() is threading.main_thread():
            of_part(zs[:0])  # compile once, before the threads would each do so
            values = np.concatenate(run_each(of_part, np.array_split(zs, cores()), None, "", False, threads=True))
        else:
            values = of_part(zs)
        return np.where(np.isnan(values), -np.inf, values)

    def gradients(self, zs: np.ndarray) -> np.ndarray:
        """Of the objective, at each row."""
        return np.concatenate([np.asarray(self.call(_gradients, rows)) for rows in chunks(zs, 64)])[: len(zs)]

    def constrain(self, zs: np.ndarray) -> dict[str, np.ndarray]:
        """The reported parameters for an array of points, with its leading axes."""
        flat = zs.reshape(math.prod(zs.shape[:-1]), zs.shape[-1])
        size = 2048 if flat.shape[1] <= 16 else 64
        parts = [jax.device_get(self.call(_constrain, rows)) for rows in chunks(flat, size)]
        joined = {p.name: np.concatenate([part[p.name] for part in parts]) for p in self.model.parameters}
        return {name: v[: len(flat)].reshape(zs.shape[:-1] + v.shape[1:]) for name, v in joined.items()}

    def start(self, values: dict[str, Any]) -> Start:
        """From values of the sample sites. One outside its prior's support moves to the inside."""
        z, scale, bounded = jax.device_get(self.call(_from_values, jax.tree.map(np.asarray, values)))
        return Start(np.where(np.isfinite(z), z, 0.0), scale, bounded)

    def positions(self) -> dict[str, np.ndarray]:
        """Where each latent site lies in the vector."""
        return jax.device_get(self.call(_positions))

    def prior_starts(self, n: int, seed: int) -> list[Start]:
        """Draws of the prior."""
        z, scale, bounded = jax.device_get(self.call(_from_prior, seed, n=n))
        return [Start(row, np.median(scale, axis=0), bounded[0]) for row in z]


def chunks(array: np.ndarray, size: int) -> list[np.ndarray]:
    """Pieces of equal length, the last filled up with its final row."""
    rows = np.minimum(np.arange(-(-len(array) // size) * size), len(array) - 1)
    return [array[part] for part in rows.reshape(-1, size)]


def _derivatives(program: Program, z: Any) -> Any:
    return second_order(program.objective, z)


def _values(program: Program, zs: Any, n: Any) -> Any:
    return jax.lax.fori_loop(0, n, lambda k, out: out.at[k].set(program.log_density(zs[k])), jnp.zeros(len(zs)))


def _gradients(program: Program, zs: Any) -> Any:
    return jax.lax.map(jax.grad(program.log_density), zs, batch_size=16)


def _constrain(program: Program, zs: Any) -> Any:
    # One at a time if the model is large, as a draw may need a matrix of its own.
    return jax.lax.map(lambda z: program.params(z), zs, batch_size=len(zs) if zs.shape[1] <= 16 else None)


def _coordinates(program: Program, choose: Callable[[Site, int | None], Any]) -> Any:
    columns: list[Any] = [(jnp.zeros(0), jnp.zeros(0), jnp.zeros(0, bool))]
    for site in program.trace(choose)[1]:
        if not site["is_observed"]:
            transform, shape = unconstrained(site)
            prior, support = site["fn"], site["fn"].support
            while not hasattr(prior, "scale") and hasattr(prior, "base_dist"):
                prior = prior.base_dist
            while hasattr(support, "base_constraint"):
                support = support.base_constraint
            # A bounded value is on a log-like scale already. A real one has units, which its prior knows.
            bounded = type(support).__name__ != "_Real"
            scale = 1.0 if bounded else getattr(prior, "scale", 1.0)
            parts = transform.inv(site["value"]), scale, bounded
            columns.append(tuple(jnp.broadcast_to(part, shape).ravel() for part in parts))
    return [jnp.concatenate(column) for column in zip(*columns, strict=True)]


@reads_sites
def _positions(program: Program) -> Any:
    positions = {}
    first = 0
    for site in program.latent_sites():
        size = math.prod(unconstrained(site)[1])
        positions[site["name"]] = first + np.arange(size)
        first += size
    return positions


@reads_sites
def _from_values(program: Program, values: dict[str, Any]) -> Any:
    def choose(site: Site, steps: int | None) -> Any:
        shape = site["fn"].shape() if steps is None else (steps, *site["fn"].shape())
        if site["name"] not in values:  # a subclass has added it to its family's program
            transform, free = unconstrained(site)
            return jnp.broadcast_to(transform(jnp.zeros(free)), shape)
        return jnp.broadcast_to(values[site["name"]], shape)

    return _coordinates(program, choose)


@reads_sites
def _from_prior(program: Program, seed: Any, n: int) -> Any:
    def one(key: Any) -> Any:
        def choose(site: Site, steps: int | None) -> Any:
            own = jax.random.fold_in(key, zlib.crc32(site["name"].encode()))
            if steps is not None:
                own = jax.random.fold_in(own, step_of(site))
            try:
                return site["fn"].sample(own, site["kwargs"]["sample_shape"])
            except NotImplementedError:  # an improper prior
                transform, shape = unconstrained(site)
                return transform(jax.random.uniform(own, shape, minval=-2, maxval=2))

        return _coordinates(program, choose)

    return jax.vmap(one)(jax.random.split(jax.random.key(seed), n))


def prior_draws(model: Model, records: Records, n: int, seed: int) -> dict[str, np.ndarray]:
    """Shaped ``(1, n, ...)``. Raises NotImplementedError if the prior is improper, or has a factor."""
    run = runner_for(prior_program(model, records))
    parts = [jax.device_get(run(_draws, (seed, batch), {})) for batch in range(-(-n // _AT_ONCE))]
    draws = {each.name: np.concatenate([part[each.name] for part in parts])[:n] for each in model.parameters}
    return {name: values[None] for name, values in model._as_reported(draws, records).items()}


@reads_sites
def _draws(program: Program, seed: Any, batch: Any) -> Any:
    def one(key: Any) -> Any:
        with numpyro_lock, handlers.trace() as trace, handlers.seed(rng_seed=key):
            params = program.statements()
        if any(site.get("infer", {}).get("is_auxiliary") and site["is_observed"] for site in trace.values()):
            raise NotImplementedError("a numpyro.factor weights it")
        return params

    return jax.lax.map(one, jax.random.split(jax.random.fold_in(jax.random.key(seed), batch), _AT_ONCE))

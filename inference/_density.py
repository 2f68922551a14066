"""A model and its data as compiled functions of one unconstrained vector.

This is the only way that a backend reads a model: through NumPyro's handlers.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to

from ppmodels._core.digest import traced_digest
from ppmodels._core.limits import check_parameters
from ppmodels._core.padding import pad
from ppmodels._core.threads import numpyro_lock
from ppmodels.data._replicates import Records
from ppmodels.distributions import PointProcess
from ppmodels.inference._compilation import (
    Structure,
    compiler_for,
    intensity_key,
    is_own_program,
    new_compiler,
    own_intensities,
)
from ppmodels.models import Model
from ppmodels.models._function import FunctionModel


@dataclass(frozen=True)
class Run:
    """One run of a model: what it reports, its observed sites, and the log prior with its Jacobian."""

    params: dict[str, Any]
    observed: list[dict[str, Any]]
    log_prior: Callable[[], Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Program:
    """A frozen model and its packed data. ``prior_weight`` is 1 for a posterior and 0 for a likelihood."""

    model: Any
    packed: Any
    prior_weight: Any

    def statements(self) -> dict[str, Any]:
        """With no data, those of the prior alone. The caller holds ``numpyro_lock``."""
        return self.model._sample() if self.packed is None else self.model._program(self.packed)

    def trace(self, choose: Callable[[dict[str, Any]], Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Run the model, with ``choose(site)`` as the value of each latent site."""

        def value(site: dict[str, Any]) -> Any:
            return choose(site) if site["type"] == "sample" and not site["is_observed"] else None

        with numpyro_lock, handlers.trace() as trace, handlers.substitute(substitute_fn=value):
            params = self.statements()
        return params, [site for site in trace.values() if site["type"] == "sample"]

    def run(self, z: Any) -> Run:
        """``z`` is the vector, or a function from a first position and a size to that part of it."""
        steps: list[tuple[Any, Any, Any]] = []

        def choose(site: dict[str, Any]) -> Any:
            transform, shape = _unconstrained(site)
            first = sum(np.size(free) for _, free, _ in steps)
            free = _part(z, first, math.prod(shape)).reshape(shape)
            steps.append((transform, free, transform(free)))
            return steps[-1][2]

        params, sites = self.trace(choose)

        def log_prior() -> Any:
            jacobian = sum(jnp.sum(transform.log_abs_det_jacobian(*pair)) for transform, *pair in steps)
            return jacobian + sum(site_log_prob(site) for site in sites if not site["is_observed"])

        return Run(params, [site for site in sites if site["is_observed"]], log_prior)

    def weighted_prior(self, z: Any) -> Any:
        # A likelihood's optimum may lie on a boundary, where the prior and its slope are not finite.
        counts = self.prior_weight > 0
        safe = self.run(lambda first, size: jnp.where(counts, _part(z, first, size), 0.0))
        return jnp.where(counts, safe.log_prior(), 0.0)

    def objective(self, z: Any) -> tuple[Any, Any]:
        """The log density to maximise or sample, and the point-process log-likelihood within it."""
        terms = [(site["fn"], site_log_prob(site)) for site in self.run(z).observed]
        events = sum(term for fn, term in terms if isinstance(fn, PointProcess))
        return sum(term for _, term in terms) + self.weighted_prior(z), events

    def log_density(self, z: Any) -> Any:
        return self.objective(z)[0]


def _part(z: Any, first: int, size: int) -> Any:
    return z(first, size) if callable(z) else z[first : first + size]


def site_log_prob(site: dict[str, Any]) -> Any:
    return scaled(site, site["fn"].log_prob(site["value"]))


def scaled(site: dict[str, Any], log_prob: Any) -> Any:
    return jnp.sum(log_prob if site["scale"] is None else site["scale"] * log_prob)


def _unconstrained(site: dict[str, Any]) -> tuple[Any, tuple[int, ...]]:
    transform = biject_to(site["fn"].support)
    return transform, transform.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"]))


def second_order(function: Callable[[Any], tuple[Any, Any]], z: Any) -> tuple[Any, Any, Any]:
    """``(value, extra)``, the gradient and the Hessian, from one pass and its linearisation."""

    def gradient(z: Any) -> Any:
        outputs, slope = jax.value_and_grad(function, has_aux=True)(z)
        return slope, (outputs, slope)

    if len(z) <= 32:
        hessian, (outputs, slope) = jax.jacfwd(gradient, has_aux=True)(z)
    else:
        _, product, (outputs, slope) = jax.linearize(gradient, z, has_aux=True)
        hessian = jax.lax.map(product, jnp.eye(len(z)), batch_size=16)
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
    """A frozen model on some records. Compiled code is kept, and shared by all that compute the same."""

    def __init__(self, model: Model, records: Records, use_priors: bool = True) -> None:
        self.model, self.records, self.use_priors = model, records, use_priors
        check_parameters(sum(math.prod(each.shape) for each in model._parameters))
        program = Program(model, model._pack(records), np.float64(use_priors))
        self._compiled, self._structure = compiled_code(program, records)
        leaves = jax.tree.leaves(program)
        # Small arrays are quicker to pass with every call than to place on the device.
        self._leaves = [jax.device_put(leaf) if np.size(leaf) > 256 else leaf for leaf in leaves]

    def with_model(self, model: Model) -> "Density":
        """For a model of the same structure, on the data as they are packed already."""
        other, own = copy.copy(self), jax.tree.leaves(model)
        other.model, other._leaves = model, own + self._leaves[len(own) :]
        return other

    def call(self, function: Callable[..., Any], *args: Any, **static: Any) -> Any:
        """``function(program, *args, **static)``, compiled. It must be a module-level function."""
        return self._compiled(function, tuple(static.items()), self._structure, self._leaves, args)

    def at(self, z: np.ndarray) -> Point:
        (value, log_likelihood), gradient, hessian = jax.device_get(self.call(_derivatives, z))
        return Point(z, float(value), float(log_likelihood), gradient, hessian)

    def values(self, zs: np.ndarray) -> np.ndarray:
        """The objective at each row, with -inf where it is undefined."""
        values = np.asarray(self.call(_values, pad(zs), len(zs)))[: len(zs)]
        return np.where(np.isnan(values), -np.inf, values)

    def constrain(self, zs: np.ndarray) -> dict[str, np.ndarray]:
        """The reported parameters for an array of points, with its leading axes."""
        flat = zs.reshape(math.prod(zs.shape[:-1]), zs.shape[-1])
        size = 2048 if flat.shape[1] <= 16 else 64
        parts = [jax.device_get(self.call(_constrain, rows)) for rows in chunks(flat, size)]
        joined = {p.name: np.concatenate([part[p.name] for part in parts]) for p in self.model._parameters}
        return {name: v[: len(flat)].reshape(zs.shape[:-1] + v.shape[1:]) for name, v in joined.items()}

    def start(self, values: dict[str, Any]) -> Start:
        """From values of the sample sites. One outside its prior's support moves to the inside."""
        z, scale, bounded = jax.device_get(self.call(_from_values, jax.tree.map(np.asarray, values)))
        return Start(np.where(np.isfinite(z), z, 0.0), scale, bounded)

    def positions(self) -> dict[str, np.ndarray]:
        """Where each latent site lies in the vector."""
        return jax.device_get(self.call(_positions))

    def prior_starts(self, n: int, seed: int) -> list[Start]:
        z, scale, bounded = jax.device_get(self.call(_from_prior, seed, n=n))
        return [Start(row, np.median(scale, axis=0), bounded[0]) for row in z]


def chunks(array: np.ndarray, size: int) -> list[np.ndarray]:
    """Pieces of equal length, the last filled up with its final row."""
    rows = np.minimum(np.arange(-(-len(array) // size) * size), len(array) - 1)
    return [array[part] for part in rows.reshape(-1, size)]


_compiled = new_compiler()


def compiled_code(program: Program, records: Records) -> tuple[Any, Structure]:
    """What runs functions of this program as it is at present, and the static argument that stands for it."""
    tree = jax.tree.structure(program)
    if is_own_program(program.model):
        key = type(program.model).__name__, program.model._parameters, program_digest(program)
        # The digest covers the function and its data, which are new objects in every fit.
        is_function = isinstance(program.model, FunctionModel)
        return compiler_for(key), Structure(tree, None if is_function else tree)
    keys = tuple(intensity_key(form, records) for form in own_intensities(program.model))
    return compiler_for(keys) if keys else _compiled, Structure(tree, tree)


def program_digest(program: Program) -> str:
    """Of the log density, its gradient and the reported parameters."""

    def outputs(program: Program, z: Any) -> Any:
        return jax.value_and_grad(program.objective, has_aux=True)(z), program.run(z).params

    # The vector has at most as many entries as the parameters.
    size = sum(math.prod(each.shape) for each in program.model._parameters)
    return traced_digest(outputs, program, jax.ShapeDtypeStruct((size,), float))


def _derivatives(program: Program, z: Any) -> Any:
    return second_order(program.objective, z)


def _values(program: Program, zs: Any, n: Any) -> Any:
    return jax.lax.fori_loop(0, n, lambda k, out: out.at[k].set(program.log_density(zs[k])), jnp.zeros(len(zs)))


def _constrain(program: Program, zs: Any) -> Any:
    # One at a time if the model is large, as a draw may need a matrix of its own.
    return jax.lax.map(lambda z: program.run(z).params, zs, batch_size=len(zs) if zs.shape[1] <= 16 else None)


def _coordinates(program: Program, choose: Callable[[dict[str, Any]], Any]) -> Any:
    columns: list[Any] = [(jnp.zeros(0), jnp.zeros(0), jnp.zeros(0, bool))]
    for site in program.trace(choose)[1]:
        if not site["is_observed"]:
            transform, shape = _unconstrained(site)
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


def _positions(program: Program) -> Any:
    positions: dict[str, Any] = {}

    def choose(site: dict[str, Any]) -> Any:
        transform, shape = _unconstrained(site)
        positions[site["name"]] = sum(map(len, positions.values())) + np.arange(math.prod(shape))
        return transform(jnp.zeros(shape))

    program.trace(choose)
    return positions


def _from_values(program: Program, values: dict[str, Any]) -> Any:
    return _coordinates(program, lambda site: jnp.broadcast_to(values[site["name"]], site["fn"].shape()))


def _from_prior(program: Program, seed: Any, n: int) -> Any:
    def one(key: Any) -> Any:
        keys = [key]

        def choose(site: dict[str, Any]) -> Any:
            keys[0], own = jax.random.split(keys[0])
            try:
                return site["fn"].sample(own, site["kwargs"]["sample_shape"])
            except NotImplementedError:  # an improper prior
                transform, shape = _unconstrained(site)
                return transform(jax.random.uniform(own, shape, minval=-2, maxval=2))

        return _coordinates(program, choose)

    return jax.vmap(one)(jax.random.split(jax.random.key(seed), n))

"""A model's NumPyro statements as functions of one unconstrained vector."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to

from ppmodels._core.hoisting import Hoisted, hoist
from ppmodels._core.threads import numpyro_lock
from ppmodels.distributions import PointProcess
from ppmodels.distributions._plate import Plate, sum_of_loop
from ppmodels.models import Model

Site = dict[str, Any]


@dataclass(frozen=True)
class Run:
    """One run of a model: what it reports, its observed sites, and the log prior with its Jacobian."""

    params: dict[str, Any]
    observed: list[Site]
    log_prior: Callable[[], Any]


class _Values(handlers.substitute):
    """Gives each latent site the value ``choose(site, steps)``. ``steps`` is the length of its scan, or None."""

    def __init__(self, choose: Callable[[Site, int | None], Any]) -> None:
        super().__init__(substitute_fn=self._value)
        self.choose = choose
        self.steps: int | None = None

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "control_flow" and msg["fn"].__name__ == "scan_wrapper":
            _, _, xs, length, _ = msg["args"]
            self.steps = len(jax.tree.leaves(xs)[0]) if length is None else length
        super().process_message(msg)

    def _value(self, site: Site) -> Any:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        return self.choose(site, self.steps if step_of(site) is not None else None)


def step_of(site: Site) -> Any:
    """Within a scan, the number of the present step."""
    return site["infer"].get("_scan_current_index")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Program:
    """A frozen model and its packed data. ``prior_weight`` is 1 for a posterior and 0 for a likelihood.

    Its methods take ``z``: the vector, or a function from a first position and a size to that part of it.
    """

    model: Model
    packed: Any
    prior_weight: Any

    def statements(self) -> dict[str, Any]:
        """With no data, those of the prior alone. The caller holds ``numpyro_lock``."""
        return self.model.sample_parameters() if self.packed is None else self.model.program(self.packed)

    def trace(self, choose: Callable[[Site, int | None], Any]) -> tuple[dict[str, Any], list[Site]]:
        """The reported parameters and the sample sites, with each latent value from ``choose``."""
        with numpyro_lock, handlers.trace() as trace, _Values(choose):
            params = self.statements()
        return params, [site for site in trace.values() if site["type"] == "sample"]

    def latent_sites(self) -> list[Site]:
        """In the order of the vector, at its origin."""

        def origin(site: Site, steps: int | None) -> Any:
            transform, shape = unconstrained(site)
            return transform(jnp.zeros(shape))

        return [site for site in self.trace(origin)[1] if not site["is_observed"]]

    def run(self, z: Any) -> Run:
        places: dict[str, tuple[int, tuple[int, ...]]] = {}

        def free(name: str) -> Any:
            first, shape = places[name]
            return _part(z, first, math.prod(shape)).reshape(shape)

        def choose(site: Site, steps: int | None) -> Any:
            transform, shape = unconstrained(site)
            first = sum(math.prod(each) for _, each in places.values())
            places.setdefault(site["name"], (first, shape if steps is None else (steps, *shape)))
            return transform(free(site["name"]) if steps is None else jnp.asarray(free(site["name"]))[step_of(site)])

        params, sites = self.trace(choose)

        def log_prior() -> Any:
            total = jnp.zeros(())
            for site in sites:
                if not site["is_observed"]:
                    jacobian = biject_to(site["fn"].support).log_abs_det_jacobian(free(site["name"]), site["value"])
                    total += jnp.sum(jacobian) + site_log_prob(site)
            return total

        return Run(params, [site for site in sites if site["is_observed"]], log_prior)

    def params(self, z: Any) -> dict[str, Any]:
        return self.run(z).params

    def weighted_prior(self, z: Any) -> Any:
        # A likelihood's optimum may lie on a boundary, where the prior and its slope are not finite.
        counts = self.prior_weight > 0
        safe = self.run(lambda first, size: jnp.where(counts, _part(z, first, size), 0.0))
        return jnp.where(counts, safe.log_prior(), 0.0)

    def objective(self, z: Any) -> tuple[Any, Any]:
        """The log density to maximise or sample, and the point-process log-likelihood within it."""
        observed = self.run(z).observed
        events = sum_of_loop([functools.partial(site_log_prob, site) for site in observed if _is_process(site)])
        others = sum(site_log_prob(site) for site in observed if not _is_process(site))
        return events + others + self.weighted_prior(z), events

    def log_density(self, z: Any) -> Any:
        return self.objective(z)[0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedProgram:
    """A ``Program`` that holds its data as constants, traced once and with those lifted out.

    It has the methods that return numbers. Each trace takes the vector site by site, in parts of ``sizes``.
    """

    traces: dict[str, Hoisted]
    sizes: tuple[int, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, program: Program, sizes: tuple[int, ...]) -> "TracedProgram":
        firsts = np.cumsum([0, *sizes])[:-1].tolist()
        parts = [jax.ShapeDtypeStruct((size,), float) for size in sizes]

        def traced(method: Callable[[Any], Any]) -> Hoisted:
            def of_parts(parts: list[Any]) -> Any:
                by_place = dict(zip(zip(firsts, sizes, strict=True), parts, strict=True))
                return method(lambda first, size: by_place[first, size])

            return hoist(of_parts, parts)

        return cls({"params": traced(program.params), "objective": traced(program.objective)}, sizes)

    def _parts(self, z: Any) -> list[Any]:
        firsts = np.cumsum([0, *self.sizes])[:-1].tolist()
        return [_part(z, first, size) for first, size in zip(firsts, self.sizes, strict=True)]

    def params(self, z: Any) -> dict[str, Any]:
        return self.traces["params"](self._parts(z))

    def objective(self, z: Any) -> tuple[Any, Any]:
        return self.traces["objective"](self._parts(z))

    def log_density(self, z: Any) -> Any:
        return self.objective(z)[0]


def _part(z: Any, first: int, size: int) -> Any:
    return z(first, size) if callable(z) else z[first : first + size]


def _is_process(site: Site) -> bool:
    return isinstance(site["fn"], PointProcess | Plate)


def site_log_prob(site: Site) -> Any:
    return scaled(site, site["fn"].log_prob(site["value"]))


def scaled(site: Site, log_prob: Any) -> Any:
    return jnp.sum(log_prob if site["scale"] is None else site["scale"] * log_prob)


def unconstrained(site: Site) -> tuple[Any, tuple[int, ...]]:
    """The map onto a site's support, and the shape that it takes."""
    transform = biject_to(site["fn"].support)
    shape = site["fn"].shape(site["kwargs"]["sample_shape"]) if site["value"] is None else jnp.shape(site["value"])
    return transform, transform.inverse_shape(shape)

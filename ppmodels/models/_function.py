"""A user's own NumPyro function, under the model contract."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.infer import init_to_feasible
from numpyro.primitives import Messenger

from ppmodels._core.subclasses import overridden
from ppmodels._core.threads import numpyro_lock
from ppmodels.data._replicates import Records, as_given, as_records, difference, window_boxes
from ppmodels.distributions import PointProcess, Resolution, Traits
from ppmodels.distributions._packed import Concrete
from ppmodels.distributions._plate import Plate
from ppmodels.models._calls import Call, Listener
from ppmodels.models._model import Kind, Model, Recipe, Sites
from ppmodels.models._observed import spread
from ppmodels.models._sites import Trace, check_call, check_site, is_reported, observed_sites, parameters_of
from ppmodels.parameters._parameter import Params
from ppmodels.structures import GaussianBlock, LatentProgram, Likelihood, MissingData


class _Refine(Messenger):
    def __init__(self, resolution: Resolution) -> None:
        self.resolution = resolution
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and isinstance(msg["fn"], PointProcess | Plate):
            msg["fn"] = msg["fn"]._at_resolution(self.resolution)


@contextmanager
def _alone() -> Iterator[None]:
    """Statements inside are hidden from other threads' handlers, and from any model that this is called within."""
    with numpyro_lock, handlers.block():
        yield


def _first_run(function: Callable[[Any], Any], data: Any, is_dry: bool) -> tuple[Trace, list[Call]]:
    listener = Listener(is_dry)
    feasible = handlers.substitute(substitute_fn=init_to_feasible)
    with _alone(), handlers.trace() as trace, feasible, handlers.seed(rng_seed=0), listener:
        function(data)
    return trace, listener.calls


def is_plain_model(model: Any) -> bool:
    """A model with a ``__call__`` of its own is a function like any other."""
    return isinstance(model, Model) and not overridden(type(model), ["__call__"])


def as_model(model: Any, data: Any, method: str | None = None) -> Model:
    """A function that does nothing but call a built-in model on the data is that model, with its faster routes."""
    if is_plain_model(model):
        return model
    wrapped = FunctionModel(model, data)
    trace, calls = _first_run(model, wrapped._data, is_dry=True)
    if not calls:
        return wrapped._frozen_from(trace, calls)
    first = calls[0]
    is_all = list(trace) == first.sites and difference(first.records, as_records(data)) is None
    is_alone = len(calls) == 1 and first.is_plain and is_all
    if is_alone and is_plain_model(first.given) and method in (None, *first.given.methods):
        return first.given
    return wrapped


class FunctionModel(Model):
    """``function(data)`` observes every record once, with a process from ``pp.distributions`` or a built-in model.

    Its processes are always built from the data that it was frozen on, and then applied to other records. So
    whatever the function derives from its data, such as a standardisation, stays as it was in the fit.
    """

    static_fields = ("parameters", "_function")
    offers = (GaussianBlock, Likelihood, MissingData, LatentProgram)
    _is_function = True

    _function: Callable[[Any], Any]
    _data: Any
    _traits: Traits
    # Each built-in model that it calls, frozen, with its prefix and its records.
    _inner: tuple[tuple[Model, str, Records], ...]
    _scanned: frozenset[str]
    _feasible: dict[str, np.ndarray]

    def __init__(self, function: Callable[[Any], Any], data: Any) -> None:
        super().__init__(None, [])
        self._set(_function=function, _data=as_given(spread(as_records(data)), data))

    def __call__(self, data: Any) -> Any:
        return self._function(data)

    def __repr__(self) -> str:
        return (
            repr(self._function)
            if isinstance(self._function, Model)
            else getattr(self._function, "__name__", "model function")
        )

    @property
    def _has_places(self) -> bool:  # type: ignore[override]
        if self._is_frozen:
            return self._traits.has_places and all(model._has_places for model, _, _ in self._inner)
        return as_records(self._data)[0]._in_space and self.frozen(())._has_places

    def frozen(self, records: Records) -> Self:
        if self._is_frozen:
            return self
        trace, calls = _first_run(self._function, self._data, is_dry=True)
        for call in calls:
            check_call(call)
        if calls:
            trace, calls = _first_run(self._function, self._data, is_dry=False)
        return self._frozen_from(trace, calls)

    def _frozen_from(self, trace: Trace, calls: list[Call]) -> Self:
        for site in trace.values():
            check_site(site)
        sites = observed_sites(repr(self), trace, calls, as_records(self._data), {})
        parameters = parameters_of(trace, calls)
        return self._replace(
            parameters=parameters,
            _is_frozen=True,
            _defaults={},
            _scanned=frozenset(name for name, site in trace.items() if site.get("_control_flow_done")),
            _traits=Traits.joint([process.traits for process, _ in sites]),
            _inner=tuple((call.frozen, call.prefix, call.records) for call in calls),
            _feasible={each.name: np.asarray(trace[each.name]["value"]) for each in parameters},
        )

    @property
    def traits(self) -> Traits:
        return self._traits

    @property
    def _is_known(self) -> bool:
        return all(each.is_derived for each in self.parameters)

    def structure(self, kind: type[Kind], records: Records) -> Kind | None:
        """It has a latent path or a Gaussian block if a model that it calls has one."""
        has_path = any(LatentProgram in model.offers for model, _, _ in self._inner)
        block = [prefix + site for model, prefix, _ in self._inner for site in model._predictor.gaussian_sites]
        found: dict[type, Any] = {Likelihood: Likelihood(), MissingData: MissingData()}
        if has_path:
            found = {LatentProgram: LatentProgram()}
        elif block:
            found = {GaussianBlock: GaussianBlock(tuple(block))}
        return found.get(kind)

    def _starts(self, records: Records) -> list[dict[str, Any]]:
        """Those of the models that it calls, where a search among draws of the prior would have too far to go."""
        if self.structure(Likelihood, records) is not None:
            return []
        start = dict(self._feasible)
        for model, prefix, own in self._inner:
            for values in model._starts(own)[:1]:
                start |= {prefix + name: value for name, value in values.items()}
        return [start]

    def _advice(self, draws: Params, records: Records) -> tuple[str, ...]:
        advice: tuple[str, ...] = ()
        for model, prefix, own in self._inner:
            advice += model._advice({each.name: draws[prefix + each.name] for each in model.parameters}, own)
        return advice

    def _continued(self, boxes: np.ndarray, params: Params, records: Records) -> None:
        if not self._inner:
            return
        # Each model that it calls may cover only its own records, and any of those needs no more.
        own, fitted = window_boxes(records), window_boxes(as_records(self._data))
        if all((box == fitted).all(axis=(1, 2)).any() for box in own):
            is_inside = (boxes[:, None, :, 0] >= own[..., 0]) & (boxes[:, None, :, 1] <= own[..., 1])
            boxes = boxes[~np.any(is_inside.all(axis=2), axis=1)]
        if any(model._predictor.uncovered(boxes).any() for model, _, _ in self._inner):
            raise ValueError(
                f"A field or spline inside {self!r} has no value beyond the fitted window. Fit the built-in model on "
                "its own, or use pp.terms.sample_field with a window that reaches as far."
            )

    def _for_likelihood(self) -> Self:
        return self

    def _settings(self) -> dict[str, str]:
        return {}

    def check(self, records: Records) -> None:
        for process, own in self.sites(self._feasible, records):
            process.check(tuple(records[k] for k in own))

    def _checked(self, params: Params) -> dict[str, np.ndarray]:
        free = self._replace(parameters=tuple(each for each in self.parameters if not each.is_derived))
        checked = Model._checked(free, self._free(params))
        with _alone(), self._substituted(checked):
            complete = self.program(Concrete(self._data, self._resolution))
        return {name: np.asarray(value) for name, value in complete.items()}

    def _substituted(self, params: Params) -> Messenger:
        """NumPy values are quicker, but a scan indexes its own in JAX."""
        values = {name: jnp.asarray(each) if name in self._scanned else each for name, each in params.items()}
        return handlers.substitute(data=values)

    def _free(self, params: Params) -> dict[str, Any]:
        derived = {each.name for each in self.parameters if each.is_derived}
        return {name: value for name, value in params.items() if name not in derived}

    def pack(self, records: Records) -> Concrete:
        return Concrete(as_given(records, self._data), self._resolution)

    def program(self, data: Concrete) -> dict[str, Any]:
        with numpyro_lock, handlers.trace() as trace, _Refine(data.resolution):
            self._function(data.data)
        return {name: site["value"] for name, site in trace.items() if is_reported(site)}

    def _refitted_to(self, records: Records) -> Self:
        return self._replace(_data=as_given(records, self._data))

    def sites(self, params: Params, records: Records) -> Sites:
        listener = Listener()
        known = self._substituted(self._free(params))
        with _alone(), handlers.trace() as trace, known, _Refine(self._resolution), listener:
            self._function(self._data)
        others = {name: value for name, value in params.items() if name not in trace}
        sites = observed_sites(repr(self), trace, listener.calls, as_records(self._data), others)
        if len(sites) == 1:
            return [(sites[0][0], tuple(range(len(records))))]
        if len(records) != len(as_records(self._data)):
            raise ValueError(f"{self!r} has a process for each of its replicates, so it needs as many again.")
        return sites

    def _fingerprint(self, params: Params, records: Records) -> list[float]:
        return super()._fingerprint(params, records) if self.traits.has_likelihood else []

    def _to_recipe(self) -> Recipe:
        return Recipe({}, self._data, {}, self._function)

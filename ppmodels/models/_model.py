"""The model contract."""

import functools
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, ClassVar, Self, TypeVar

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppmodels._core.errors import warn
from ppmodels._core.immutable import Remade
from ppmodels._core.limits import event_cap
from ppmodels._core.precision import in_float64
from ppmodels.data import Pattern
from ppmodels.data._replicates import Records, as_given, as_records, difference, even_spread, flattened, window_boxes
from ppmodels.distributions import Packed, PointProcess, Resolution, Traits
from ppmodels.distributions._process import with_places
from ppmodels.models._calls import announced
from ppmodels.models._observed import blank_record, check_planes, explaining_places, spread, without_unobserved
from ppmodels.models._opening import check_not_opened
from ppmodels.models._subclasses import keep_to_its_program
from ppmodels.models._unseen import check_unseen, gap_settings, hides_events, with_known_history
from ppmodels.parameters._parameter import (
    Parameter,
    Params,
    check_known,
    check_mapping,
    check_names,
    describe,
    support_bounds,
)
from ppmodels.structures import GaussianBlock, Likelihood, Structure
from ppmodels.structures._structure import methods_for
from ppmodels.terms import Predictor, Term
from ppmodels.terms._extension import Extension
from ppmodels.terms._term import register_fields

# Each observed site: its process, and the positions of its records among the replicates.
Sites = list[tuple[PointProcess, tuple[int, ...]]]
Kind = TypeVar("Kind", bound=Structure)


@dataclass(frozen=True)
class Recipe:
    """How to make a model again.

    Attributes:
        arguments: For its constructor. A user's NumPyro function has none, and is ``function``.
        source: The data that it was frozen on, if it was.
        defaults: The priors that were not among the arguments.
    """

    arguments: dict[str, Any]
    source: Any
    defaults: dict[str, Any]
    function: Callable[[Any], Any] | None = None


class _Methods:
    """The names of a model's methods, the default first. They follow from its structures and the table of routes."""

    def __get__(self, model: "Model | None", owner: type["Model"]) -> tuple[str, ...]:
        offers = owner.offers if model is None else model.offers
        return methods_for(offers) if isinstance(offers, tuple) else ()


class Model(Remade):
    """An immutable NumPyro model: ``model(data)`` runs its ``numpyro.sample`` statements, and returns its parameters.

    A model takes its default priors, knots and standardisation from the data. ``fit.model`` is a copy with
    those frozen, which means the same on any other data.

    It is a pytree, so that fits of similar data share compiled code. That code is specialised on the attributes named
    in ``static_fields``, takes those in ``array_fields`` as arguments, and sees no others.

    Attributes:
        methods: The names that ``pp.fit`` takes, the default first.
        offers: The kinds of structure that it may have.
        parameters: Once it is frozen, all that a fit reports.
        predictor: Its terms, if it has any.
        resolution: How far its quadrature has been refined.
        takes_any_records: Whether it can be refitted to any number of records, on any windows.
        has_places: Whether it describes where located events are. If not, it sees their times alone.
        has_user_code: Whether its program calls a function of the user's, which may change between fits.
        reads_data_directly: Whether its program takes the data themselves, as constants, and not packed arrays.
    """

    static_fields: ClassVar[tuple[str, ...]] = ("parameters",)
    array_fields: ClassVar[tuple[str, ...]] = ("_priors", "_constants", "predictor")

    methods = _Methods()
    offers: Any = (Likelihood,)
    parameters: tuple[Parameter, ...] = ()
    predictor = Predictor()
    resolution = Resolution()
    is_frozen = False
    takes_any_records = True
    has_places: Any = False
    reads_data_directly = False
    has_user_code: Any = False

    # The priors given to it, those given to a model that it took its predictor from, the defaults, and all in force.
    _given: dict[str, Any]
    _inherited: Params = MappingProxyType({})
    _defaults: dict[str, Any]
    _priors: dict[str, Any]
    _constants: dict[str, Any]
    _source: Records = ()

    def __init__(self, priors: Params | None, possible: list[Parameter]) -> None:
        by_name = {parameter.name: parameter for parameter in possible}
        priors = check_mapping(priors, "priors")
        check_known(priors, by_name, type(self).__name__)
        checked = {name: by_name[name].check_prior(prior) for name, prior in priors.items()}
        self._set(_given=checked, _priors=checked, _constants={})

    def __init_subclass__(cls) -> None:
        register_fields(cls)
        keep_to_its_program(cls)

    # What a user calls.

    @property
    def priors(self) -> Mapping[str, Any]:
        """Priors and fixed values: those given, and in ``fit.model`` the defaults too."""
        return MappingProxyType(self._priors)

    @property
    def terms(self) -> dict[str, Term]:
        """Those of its terms that a user gave by key, with any that they imply."""
        return self.predictor.named_terms

    def __call__(self, data: Any) -> dict[str, Any]:
        given = as_records(data)
        with jax.ensure_compile_time_eval():
            records = self.observed_records(given)
            model = self.frozen(records)
        with announced(self, model, given) as call:
            call.scores_all = difference(given, records) is None
            if call.is_dry:
                call.params = model.sample_parameters()
            elif numpyro.get_mask() is False:  # as under Predictive
                call.params = model._unobserved_program(records)
            else:
                call.params = model.program(as_given(records, data))
        return call.params

    def __repr__(self) -> str:
        arguments = self._arguments()
        if self._given:
            priors = ", ".join(f"{name}: {describe(prior)}" for name, prior in self._given.items())
            arguments.append(f"priors={{{priors}}}")
        return f"{type(self).__name__}({', '.join(arguments)})"

    def observed(self, data: Any) -> Any:
        """The data as this model scores them.

        Time in which one of its signals has no value becomes a gap, whose events still act on later ones. Rounded
        times are spread over their steps, or binned. Fit a rival model to the result, to compare the two.

        Example:
            >>> speed = pp.Signal([0, 1, 2, 3, 4], [1.0, 2.0, np.nan, 1.0, 3.0])
            >>> pp.Poisson(covariates=speed).observed(pp.Events([0.5, 1.5], (0, 4))).gaps
            array([[1., 3.]])
        """
        return as_given(flattened(self.observed_records(as_records(data)), False), data)

    @in_float64
    def log_likelihood(self, data: Any, params: Params) -> float:
        """``sum(log intensity at events) - integral of intensity``. Fixed parameters may be left out."""
        records = self.observed_records(as_records(data))
        params = check_mapping(params, "params")
        model = self.for_params(params, records).frozen(records)
        params = model.checked(model.completed(params, None))
        model.check_covers(records)
        # These were made for other parameters. Without them, a fit gives the same number once it is loaded.
        model = model.at_resolution(replace(model.resolution, guides=(), reference=()))
        model = model.refined(params, records) or model
        sites = model.sites(params, records)
        total = sum(float(process.log_prob([records[k] for k in own])) for process, own in sites)
        return total + even_spread(records)

    @in_float64
    def simulate(
        self,
        params: Params,
        window: Any,
        seed: Any = 0,
        *,
        unit: str | None = None,
        max_events: int | None = None,
        **options: Any,
    ) -> Any:
        """One exact draw on a window. Past ``max_events`` it stops with an ``ExplosionError``.

        Beyond the basis of a frozen model, a field is drawn from its prior given the weights. The options ``gaps``,
        ``attributes`` and ``region`` are those of the record.
        """
        params = check_mapping(params, "params")
        [like] = self.observed_records((self._blank_record(params, window, unit, options),))
        model = self.for_params(params, (like,)).frozen((like,))
        rng = np.random.default_rng(seed)
        continued = model.continued(window_boxes((like,)), params, (like,))
        params = model.checked(model.completed(params, rng))
        if continued is not None:
            model, continuation = continued
            params = continuation.completed(params, rng)
        [(process, _)] = model.sharpened(params, (like,)).sites(params, (like,))
        return with_places(process.draw(like, rng, event_cap(max_events), **options), rng)

    # What a family defines.

    def adapted(self, records: Records) -> Self:
        """A copy with ``parameters``, their ``_defaults`` and whatever else depends on the data."""
        predictor = self._adapted_predictor(records)
        return self._replace(predictor=predictor, parameters=predictor.parameters, _defaults=predictor.default_priors)

    def process(self, params: Params) -> PointProcess:
        """What it observes, at some parameters."""
        raise NotImplementedError

    def sample_parameters(self) -> dict[str, Any]:
        """The NumPyro statements of the prior."""
        in_predictor = {each.name for each in self.predictor.parameters}
        params: dict[str, Any] = {}
        for each in self.parameters:
            if each.name not in in_predictor:
                params[each.name] = each.sample(self._priors[each.name])
            elif each.name not in params:
                params |= self.predictor.sample(self._priors)
        return params

    def program(self, data: Any) -> dict[str, Any]:
        """The NumPyro statements, on records or on packed data. Returns the parameters that a fit reports."""
        params = self.sample_parameters()
        self._observe(self.process(params), data)
        return params

    def structure(self, kind: type[Kind], records: Records) -> Kind | None:
        """One of the kinds that it ``offers``, or None if these priors or these data rule that out."""
        if kind not in self.offers:
            return None
        built: Any = GaussianBlock(self.predictor.gaussian_sites) if kind is GaussianBlock else kind()
        return built

    def starts(self, records: Records) -> list[dict[str, Any]]:
        """Values of the sample sites to optimise from. With none, a backend searches among prior draws."""
        start = self.predictor.start()
        return [start] if start else []

    def check_recording(self, records: Records) -> None:
        """Before a fit, raise a ValueError if the way that these data were recorded would mislead it."""
        check_not_opened(records)

    def check_estimate(self, params: Params, records: Records) -> None:
        """The same after a fit, for what only its estimate can show."""
        if self.traits.has_memory and hides_events(records):
            for process, own in self.sites(params, records):
                check_unseen(process.excitation, tuple(records[k] for k in own))

    def advice(self, draws: Params, records: Records) -> tuple[str, ...]:
        """What a posterior or its data say against the model's own settings."""
        return self.predictor.advice(draws, records)

    def settings(self) -> dict[str, str]:
        """What was frozen, in words."""
        priors = {each.name: describe(self._priors[each.name]) for each in self.parameters}
        return priors | self.predictor.settings() | gap_settings(self._data_terms, self._source)

    def as_reported(self, draws: dict[str, np.ndarray], records: Records) -> dict[str, np.ndarray]:
        """Draws of the program, on one leading axis, in the form that a fit gives its own."""
        return draws

    def relabelling(self, params: Params) -> Callable[[Params], dict[str, Any]] | None:
        """If some labels are arbitrary: what puts these parameters, or any arrays like them, in its own order."""
        return None

    def fingerprint(self, params: Params, records: Records) -> list[float]:
        """Numbers that show later whether it is still the same model."""
        return [self.log_likelihood(list(records), params)]

    def mapped(self, records: Records) -> tuple["Model", Records] | None:
        """If the rate is a function of a tracked variable, the same model and data in that variable's space."""
        return None

    def held(self, records: Records, covariates: Params) -> tuple["Model", dict[str, Any]]:
        """With its covariates held at the given values or else at their means, and all those values."""
        raise ValueError(f"covariates= is for Poisson, LGCP and Additive models with covariates; this is {self!r}.")

    def with_covariates(self, covariates: Params, records: Records) -> Self:
        """Frozen as it is, with other things in place of the covariates of those names."""
        return self.with_predictor(self.predictor.with_covariates(covariates, records))

    @property
    def _data_terms(self) -> tuple[Term, ...]:
        """The terms that read covariates or inputs, whether or not it is frozen."""
        return self.predictor.terms

    def _on_its_clock(self, records: Records) -> Records:
        return spread(records)

    def _scored(self, records: Records) -> Records:
        return without_unobserved(records, self._data_terms)

    def _adapted_predictor(self, records: Records) -> Predictor:
        return self.predictor.adapted(records, {*self._given, *self._inherited})

    def _observe(self, process: PointProcess, data: Any) -> None:
        numpyro.sample(
            "events", process if isinstance(data, Packed) else process.at_resolution(self.resolution), obs=data
        )

    def _unobserved_program(self, records: Records) -> dict[str, Any]:
        warn(
            "A record has a random number of events, so NumPyro's Predictive gives this model's parameters alone. "
            "Draw records with fit.simulate, or pp.Fit.from_prior(model, data).simulate."
        )
        return self.sample_parameters()

    def _arguments(self) -> list[str]:
        return []

    def _saved_arguments(self) -> dict[str, Any]:
        return self._recipe | {"priors": self._given}

    def _blank_record(self, params: Params, window: Any, unit: str | None, options: dict[str, Any]) -> Any:
        """What a simulation fills in. Any options that shape it are taken out of ``options``."""
        like = blank_record(window, unit, options)
        names = self._channel_names(params)
        return like if names is None else like._with_names(names)

    def _channel_names(self, params: Params) -> tuple[Any, ...] | None:
        """The channels to simulate, where there are no data to take them from."""
        return next((dict(p.axes)["channel"] for p in self.parameters if "channel" in dict(p.axes)), None)

    # What backends and diagnostics call: priors.

    def observed_records(self, records: Records) -> Records:
        """``observed``, for checked replicates. All that follows takes its result, and it changes nothing twice."""
        records = flattened(records, not self.has_places)
        for term in () if self.is_frozen else self._data_terms:
            term.check_meaning(records)
        check_planes(records, self._source, self._data_terms)
        return self._scored(self._on_its_clock(self.with_known_history(records)))

    def with_known_history(self, records: Records) -> Records:
        """Without the time just after gaps, if its terms would read many events there that nobody saw."""
        return with_known_history(records, self._data_terms)

    def frozen(self, records: Records) -> Self:
        """With everything settled that it takes from the data. A frozen model only checks them."""
        model = self
        if not self.is_frozen:
            with explaining_places(self, records):
                model = self.adapted(records)._replace(_source=records)
            check_known(self._given, [each.name for each in model.parameters], f"{self!r} on these data")
            check_names([p.name for p in model.parameters], [axis for p in model.parameters for axis, _ in p.axes])
            model = model._with_priors(self._given)
        model.check(records)
        return model

    def _with_priors(self, given: dict[str, Any]) -> Self:
        chosen = self._defaults | dict(self._inherited) | given
        priors = {each.name: each.shaped_prior(chosen[each.name]) for each in self.parameters if each.name in chosen}
        return self._replace(_given=given, _priors=priors, is_frozen=True)

    def for_params(self, params: Params, records: Records) -> Self:
        """A copy that takes from given parameters what it would otherwise take from the data."""
        if self.is_frozen or self.predictor.is_adapted:
            return self
        known = _fixed_among(self._inherited) | self.fixed() | dict(params)
        return self._replace(predictor=self.predictor.with_terms(lambda term: term.for_params(known, records)))

    def for_likelihood(self) -> Self:
        """With default priors, which span each parameter's whole range, so that none constrains an optimum."""

        def kept(priors: Params) -> dict[str, Any]:
            return {name: each for name, each in priors.items() if name not in self._defaults} | _fixed_among(priors)

        return self._replace(_inherited=kept(self._inherited))._with_priors(kept(self._given))

    def priors_of(self, names: tuple[str, ...]) -> "Model":
        """A model of some of the parameters under their priors, with no likelihood."""
        return _PriorsOf(self, names)

    def fixed(self) -> dict[str, np.ndarray]:
        """The parameters that were given a value in place of a prior."""
        return _fixed_among(self._priors)

    @property
    def is_known(self) -> bool:
        """Whether every parameter is fixed."""
        return len(self.fixed()) == len(self._priors)

    def completed(self, params: Params, rng: np.random.Generator | None) -> dict[str, Any]:
        """See ``Term.completed``."""
        return self.predictor.completed(params, self._priors, rng)

    def checked(self, params: Params) -> dict[str, np.ndarray]:
        """Every parameter, in its range and its shape."""
        names = [each.name for each in self.parameters]
        params = self.fixed() | check_mapping(params, "params")
        check_known(params, names, repr(self))
        missing = [name for name in names if name not in params]
        if missing:
            raise ValueError(f"params has no value for {', '.join(missing)}. {self!r} needs {names}.")
        return {each.name: each.shaped(params[each.name]) for each in self.parameters}

    # Data and processes.

    def _blank_process(self) -> PointProcess:
        """A process for the steps that need no parameter values."""
        [(process, _)] = self.sites({each.name: np.ones(each.shape) for each in self.parameters}, ())
        return process

    @property
    def traits(self) -> Traits:
        """Of its process."""
        return self._blank_process().traits

    def check(self, records: Records) -> None:
        """Raise a ValueError if it cannot describe the data."""
        self._blank_process().check(records)

    def pack(self, records: Records) -> Any:
        """The data as ``program`` takes them in compiled code."""
        return self._blank_process().pack(records)

    def sites(self, params: Params, records: Records) -> Sites:
        """Each process at some parameters, with the positions of the records that it describes."""
        return [(self.process(params).at_resolution(self.resolution), tuple(range(len(records))))]

    def refitted_to(self, records: Records) -> Self:
        """This frozen model, ready to be fitted to part of its data."""
        return self

    # Quadrature.

    def at_resolution(self, resolution: Resolution) -> Self:
        """A copy with that quadrature."""
        return self._replace(resolution=resolution)

    def refined(self, params: Params, records: Records) -> Self | None:
        """A copy with finer quadrature, or None if the present one is accurate at these parameters."""
        sites = self.sites(params, records)
        needed = [process.needed_resolution(tuple(records[k] for k in own)) for process, own in sites]
        found = [resolution for resolution in needed if resolution is not None]
        return self.at_resolution(functools.reduce(operator.or_, found, self.resolution)) if found else None

    def sharpened(self, params: Params, records: Records) -> Self:
        """With quadrature that sees any narrow features on these windows."""
        resolution = self.resolution
        for process, own in self.sites(params, records):
            resolution = resolution | (process.narrow_resolution(tuple(records[k] for k in own)) or Resolution())
        return self.at_resolution(resolution)

    def reloaded(self, params: Params, records: Records) -> Self:
        """With the guides that its quadrature had before it was saved, as far as these parameters show them."""
        if not isinstance(records[0], Pattern):
            return self
        guides = (self.refined(params, records) or self).resolution.guides
        return self.at_resolution(replace(self.resolution, guides=guides))

    # Beyond the domain of a basis. Boxes are ``(n, dim, 2)``, in the data's coordinates.

    def with_predictor(self, predictor: Predictor) -> Self:
        """With other versions of the same terms."""
        changed = {each.name: each for each in predictor.parameters}
        parameters = tuple(changed.get(each.name, each) for each in self.parameters)
        return self._replace(predictor=predictor, parameters=parameters)

    def continued(self, boxes: np.ndarray, params: Params, records: Records) -> tuple[Self, Extension] | None:
        """If the boxes in these records need new weights: a copy to evaluate, and how to draw those from the prior."""
        found = self.predictor.continued(boxes, self.fixed() | dict(params), records)
        return None if found is None else (self.with_predictor(found[0]), found[1])

    def widened(self, records: Records) -> Self:
        """With its field and the field's prior over these records too, to be fitted."""
        return self.with_predictor(self.predictor.with_terms(lambda term: term.widened(records)))

    def check_covers(self, records: Records) -> None:
        """Raise a ValueError unless it has all the weights that these records need."""
        ones = {each.name: np.ones(each.shape) for each in self.parameters}
        if records is not self._source and self.continued(window_boxes(records), ones, records) is not None:
            raise ValueError(
                "These data go beyond the basis that the model was frozen with, or have new groups, so its parameters "
                "do not settle their likelihood. pp.diagnostics.predictive_log_likelihood averages over what is new. "
                "To fit these data, use a model that is not frozen."
            )

    # Saving.

    def recipe(self) -> Recipe:
        """What a file must hold of it."""
        if not self.is_frozen:
            return Recipe(self._saved_arguments(), None, {})
        defaults = {name: prior for name, prior in self._priors.items() if name not in self._given}
        return Recipe(self._saved_arguments(), list(self._source), defaults)

    def with_defaults(self, defaults: dict[str, Any]) -> Self:
        """With those of a recipe, whatever the defaults are in this version."""
        parameters = {each.name: each for each in self.parameters}
        for name, prior in defaults.items():
            own = self._priors.get(name)
            # A stored prior must keep to its parameter's range, or to that of the model's own default.
            if not (isinstance(own, dist.Distribution) and support_bounds(own) == support_bounds(prior)):
                parameters[name].check_prior(prior)
        own_defaults = {name: prior for name, prior in defaults.items() if name not in self._inherited}
        return self._replace(_defaults=self._defaults | own_defaults)._with_priors(self._given)


def _fixed_among(priors: Params) -> dict[str, np.ndarray]:
    return {name: value for name, value in priors.items() if isinstance(value, np.ndarray)}


class _PriorsOf(Model):
    def __init__(self, model: Model, names: tuple[str, ...]) -> None:
        parameters = tuple(each for each in model.parameters if each.name in names)
        self._set(parameters=parameters, _priors={name: model._priors[name] for name in names}, _constants={})

    def pack(self, records: Records) -> None:
        return None

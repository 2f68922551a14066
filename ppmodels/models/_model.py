"""The model contract."""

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
from ppmodels._core.subclasses import check_overrides
from ppmodels.data._replicates import Records, as_given, as_records, difference, even_spread, flattened, window_boxes
from ppmodels.distributions import Packed, PointProcess, Resolution, Traits
from ppmodels.distributions._process import with_places
from ppmodels.models import _life_cycle as life_cycle
from ppmodels.models._calls import announced
from ppmodels.models._observed import (
    blank_record,
    check_not_opened,
    check_planes,
    explaining_places,
    spread,
    without_unobserved,
)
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
from ppmodels.terms import Term
from ppmodels.terms._predictor import Predictor
from ppmodels.terms.core._term import Extension, Together, register_fields
from ppmodels.terms.effects._field import Field
from ppmodels.terms.effects._reader import Reader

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


class Model(Remade):
    """An immutable NumPyro model: ``model(data)`` runs its ``numpyro.sample`` statements, and returns its parameters.

    A model takes its default priors, knots and standardisation from the data. ``fit.model`` is a copy with
    those frozen, which means the same on any other data.

    It is a pytree, so that fits of similar data share compiled code. That code is specialised on the attributes named
    in ``static_fields``, takes those in ``array_fields`` as arguments, and sees no others.

    Attributes:
        parameters: Once it is frozen, all that a fit reports.
    """

    static_fields: ClassVar[tuple[str, ...]] = ("parameters",)
    array_fields: ClassVar[tuple[str, ...]] = ("_priors", "_constants", "_predictor")

    # The structures of its program, if no term has a Gaussian block.
    _plain_structures: tuple[type[Structure], ...] = (Likelihood,)
    parameters: tuple[Parameter, ...] = ()
    _predictor = Predictor()
    _resolution = Resolution()
    _is_frozen = False
    # Whether it describes where located events are. If not, it sees their times alone.
    _has_places: Any = False
    # Whether it is a user's function, whose program takes the data themselves and fits no other number of records.
    _is_function = False
    # Whether its program calls a function of the user's, which may change between fits.
    _has_user_code: Any = False
    # Whether a fit adds weights to its terms, while they have too few.
    _may_grow: Any = True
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
        check_overrides(cls)
        register_fields(cls)

    # What a user calls.

    @property
    def methods(self) -> tuple[str, ...]:
        """The names that ``pp.fit`` takes, the default first."""
        return methods_for(self)

    @property
    def priors(self) -> Mapping[str, Any]:
        """Priors and fixed values: those given, and in ``fit.model`` the defaults too."""
        return MappingProxyType(self._priors)

    @property
    def terms(self) -> dict[str, Term]:
        """By key, as ``fit.effect`` takes them."""
        return {key: term for predictor in self._predictors for key, term in predictor.named_terms.items()}

    def __call__(self, data: Any) -> dict[str, Any]:
        given = as_records(data)
        with jax.ensure_compile_time_eval():
            records = self._observed_records(given)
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
        return as_given(flattened(self._observed_records(as_records(data)), False), data)

    @in_float64
    def log_likelihood(self, data: Any, params: Params) -> float:
        """``sum(log intensity at events) - integral of intensity``. Fixed parameters may be left out."""
        records = self._observed_records(as_records(data))
        params = check_mapping(params, "params")
        model = life_cycle.frozen_for(self, params, records)
        params = model._checked(life_cycle.completed(model, params, None))
        life_cycle.check_covers(model, records)
        # These were made for other parameters. Without them, a fit gives the same number once it is loaded.
        model = model._at_resolution(replace(model._resolution, hints=(), reference=()))
        model = life_cycle.refined(model, params, records) or model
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
        [like] = self._observed_records((self._blank_record(params, window, unit, options),))
        model = life_cycle.frozen_for(self, params, (like,))
        rng = np.random.default_rng(seed)
        continued = model._continued(window_boxes((like,)), params, (like,))
        params = model._checked(life_cycle.completed(model, params, rng))
        if continued is not None:
            model, continuation = continued
            params = continuation.completed(params, rng)
        [(process, _)] = life_cycle.sharpened(model, params, (like,)).sites(params, (like,))
        return with_places(process.draw(like, rng, event_cap(max_events), **options), rng)

    # What a family defines.

    @property
    def offers(self) -> Any:
        """The kinds of structure that its program may have."""
        return (GaussianBlock,) if self._predictor.gaussian_sites else self._plain_structures

    def adapted(self, records: Records) -> Self:
        """A copy with ``parameters``, their ``_defaults`` and whatever else depends on the data."""
        predictor = self._adapted_predictor(records)
        return self._replace(_predictor=predictor, parameters=predictor.parameters, _defaults=predictor.default_priors)

    def process(self, params: Params) -> PointProcess:
        """What it observes, at some parameters."""
        raise NotImplementedError

    def sample_parameters(self) -> dict[str, Any]:
        """The NumPyro statements of the prior."""
        in_predictor = {each.name for each in self._predictor.parameters}
        params: dict[str, Any] = {}
        for each in self.parameters:
            if each.name not in in_predictor:
                params[each.name] = each.sample(self._priors[each.name])
            elif each.name not in params:
                params |= self._predictor.sample(self._priors)
        return params

    def program(self, data: Any) -> dict[str, Any]:
        """The NumPyro statements, on records or on packed data. Returns the parameters that a fit reports."""
        params = self.sample_parameters()
        self._observe(self.process(params), data)
        return params

    def structure(self, kind: type[Kind], records: Records) -> Kind | None:
        """One of the kinds that it ``offers``, or None if these priors or these data rule that out."""
        built: Any = GaussianBlock(self._predictor.gaussian_sites) if kind is GaussianBlock else kind()
        return built

    def _starts(self, records: Records) -> list[dict[str, Any]]:
        """Values of the sample sites to optimise from. With none, a backend searches among prior draws."""
        start = self._predictor.start()
        return [start] if start else []

    def _check_recording(self, records: Records) -> None:
        """Before a fit, raise a ValueError if the way that these data were recorded would mislead it."""
        check_not_opened(records)
        for field in self._predictor.of_kind(Field):
            field.options.check_cells(field.basis)

    def _check_estimate(self, params: Params, records: Records) -> None:
        """The same after a fit, for what only its estimate can show."""
        if self.traits.has_memory and hides_events(records):
            for process, own in self.sites(params, records):
                check_unseen(process._excitation, tuple(records[k] for k in own))

    def _advice(self, draws: Params, records: Records) -> tuple[str, ...]:
        """What a posterior or its data say against the model's own settings."""
        return tuple(text for term in self._predictor.readers for text in term.advice(draws, records))

    def _settings(self) -> dict[str, str]:
        """What was frozen, in words."""
        priors = {each.name: describe(self._priors[each.name]) for each in self.parameters}
        return priors | self._predictor.settings() | gap_settings(self._data_terms, self._source)

    def _as_reported(self, draws: dict[str, np.ndarray], records: Records) -> dict[str, np.ndarray]:
        """Draws of the program, on one leading axis, in the form that a fit gives its own."""
        return draws

    def _relabelling(self, params: Params) -> Callable[[Params], dict[str, Any]] | None:
        """If some labels are arbitrary: what puts these parameters, or any arrays like them, in its own order."""
        return None

    def _fingerprint(self, params: Params, records: Records) -> list[float]:
        """Numbers that show later whether it is still the same model."""
        return [self.log_likelihood(list(records), params)]

    @property
    def _predictors(self) -> tuple[Predictor, ...]:
        """All its sums of terms."""
        return (self._predictor,)

    def _with_predictors(self, change: Callable[[Predictor], Predictor]) -> Self:
        """With other versions of the same terms."""
        predictor = change(self._predictor)
        changed = {each.name: each for each in predictor.parameters}
        parameters = tuple(changed.get(each.name, each) for each in self.parameters)
        return self._replace(_predictor=predictor, parameters=parameters)

    def _by_channel(self, records: Records) -> "list[tuple[Model, Records]] | None":
        """If its posterior factors over the channels and is better fitted so, a model and records for each."""
        return None

    def _factors(self) -> "tuple[Model, ...]":
        """If its posterior is a product over some models of the same data, those."""
        return ()

    def _from_factors(self, fitted: "list[Model]") -> Self:
        raise NotImplementedError

    def _has_priors_by_channel(self) -> bool:
        """Whether some prior that was given has an axis for the channels."""
        ranks = {each.name: len(each.axes) for each in self.parameters}
        return any(
            len(prior.shape() if isinstance(prior, dist.Distribution) else prior.shape) >= ranks[name]
            for name, prior in self._given.items()
        )

    @property
    def _data_terms(self) -> list[Reader]:
        """The terms that read covariates or inputs, whether or not it is frozen."""
        return self._predictor.readers

    def _on_its_clock(self, records: Records) -> Records:
        return spread(records)

    def _scored(self, records: Records) -> Records:
        return without_unobserved(records, self._data_terms)

    def _adapted_predictor(self, records: Records) -> Predictor:
        return self._predictor.adapted(records, {*self._given, *self._inherited})

    def _observe(self, process: PointProcess, data: Any) -> None:
        numpyro.sample(
            "events", process if isinstance(data, Packed) else process._at_resolution(self._resolution), obs=data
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
        if self._is_frozen:
            axes = dict(axis for each in self.parameters for axis in each.axes)
            return axes.get("channel", axes.get("target"))
        shape = self._channel_shape(self.fixed() | dict(params))
        return tuple(range(shape[0])) if shape else None

    def _channel_shape(self, params: Params) -> tuple[int, ...]:
        """Before it is frozen: the axis that some parameters have for channels, if any."""
        return self._predictor.channel_shape(params)

    # Its life cycle, which ``_life_cycle.py`` describes.

    def _observed_records(self, records: Records) -> Records:
        """``observed``, for checked replicates. All that follows takes its result, and it changes nothing twice."""
        records = flattened(records, not self._has_places)
        for term in () if self._is_frozen else self._data_terms:
            term.check_meaning(records)
        check_planes(records, self._source, [*self._data_terms, *self.terms.values(), *self._predictor.terms])
        return self._scored(self._on_its_clock(with_known_history(records, self._data_terms)))

    def frozen(self, records: Records) -> Self:
        """With everything settled that it takes from the data. A frozen model only checks them."""
        model = self
        if not self._is_frozen:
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
        return self._replace(_given=given, _priors=priors, _is_frozen=True)

    def _for_params(self, params: Params, records: Records) -> Self:
        """A copy that takes from given parameters what it would otherwise take from the data."""
        if self._is_frozen or self._predictor.is_adapted:
            return self
        known = _fixed_among(self._inherited) | self.fixed() | dict(params)
        return self._replace(
            _predictor=self._predictor.with_terms(lambda term: term.for_params(known, records), Reader)
        )

    def _for_likelihood(self) -> Self:
        """With default priors, which span each parameter's whole range, so that none constrains an optimum."""

        def kept(priors: Params) -> dict[str, Any]:
            return {name: each for name, each in priors.items() if name not in self._defaults} | _fixed_among(priors)

        return self._replace(_inherited=kept(self._inherited))._with_priors(kept(self._given))

    def fixed(self) -> dict[str, np.ndarray]:
        """The parameters that were given a value in place of a prior."""
        return _fixed_among(self._priors)

    @property
    def _is_known(self) -> bool:
        """Whether every parameter is fixed."""
        return len(self.fixed()) == len(self._priors)

    def _checked(self, params: Params) -> dict[str, np.ndarray]:
        """Every parameter, in its range and its shape."""
        names = [each.name for each in self.parameters]
        params = self.fixed() | check_mapping(params, "params")
        check_known(params, names, repr(self))
        missing = [name for name in names if name not in params]
        if missing:
            raise ValueError(f"params has no value for {', '.join(missing)}. {self!r} needs {names}.")
        return {each.name: each.shaped(params[each.name]) for each in self.parameters}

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
        return [(self.process(params)._at_resolution(self._resolution), tuple(range(len(records))))]

    def _refitted_to(self, records: Records) -> Self:
        """This frozen model, ready to be fitted to part of its data."""
        return self

    def _at_resolution(self, resolution: Resolution) -> Self:
        """A copy with that quadrature."""
        return self._replace(_resolution=resolution)

    def _continued(self, boxes: np.ndarray, params: Params, records: Records) -> tuple[Self, Together] | None:
        """If some boxes ``(n, dim, 2)`` need new weights: a copy that has them, and how to draw them."""
        extensions: list[Extension] = []
        known = self.fixed() | dict(params)
        model = self._with_predictors(lambda predictor: predictor.continued(boxes, known, records, extensions))
        return (model, Together(tuple(extensions))) if extensions else None

    # Saving.

    def _to_recipe(self) -> Recipe:
        """What a file must hold of it."""
        if not self._is_frozen:
            return Recipe(self._saved_arguments(), None, {})
        defaults = {name: prior for name, prior in self._priors.items() if name not in self._given}
        return Recipe(self._saved_arguments(), list(self._source), defaults)

    def _with_defaults(self, defaults: dict[str, Any]) -> Self:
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


class PriorsOf(Model):
    """Some of a model's parameters under their priors, with no likelihood."""

    def __init__(self, model: Model, names: tuple[str, ...]) -> None:
        parameters = tuple(each for each in model.parameters if each.name in names)
        self._set(parameters=parameters, _priors={name: model._priors[name] for name in names}, _constants={})

    def pack(self, records: Records) -> None:
        return None

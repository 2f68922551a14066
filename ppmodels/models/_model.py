"""The model contract."""

import functools
import operator
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, ClassVar, Self

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppmodels._core.errors import warn
from ppmodels._core.immutable import Remade
from ppmodels._core.limits import event_cap
from ppmodels._core.precision import in_float64
from ppmodels.bases import Tensor
from ppmodels.data import Pattern
from ppmodels.data._replicates import Records, as_records, extent
from ppmodels.distributions._process import PointProcess, Resolution, empty_record
from ppmodels.models._field_continuation import Continuation
from ppmodels.models._latent import LatentField
from ppmodels.models._parameters import Parameter, check_known, check_mapping, describe

Params = Mapping[str, Any]
# Each observed site: its process, and the positions of its records among the replicates.
Sites = list[tuple[PointProcess, tuple[int, ...]]]


def window_boxes(records: Records) -> np.ndarray:
    """The box around each window, shape ``(records, dim, 2)``."""
    return np.array([extent((record,)) for record in records])


def point_boxes(places: np.ndarray) -> np.ndarray:
    """Times or points as boxes with no extent."""
    return np.repeat(places.reshape(len(places), -1, 1), 2, axis=2)


class Model(Remade):
    """An immutable NumPyro model: ``model(data)`` runs its ``numpyro.sample`` statements.

    A model takes its default priors, knots and standardisation from the data. ``fit.model`` is a copy with
    those frozen, which means the same on any other data.
    """

    methods: ClassVar[tuple[str, ...]]

    # A model is a pytree, so that fits of similar data share compiled code. That code takes `_priors` and
    # `_constants` as arguments, is specialised on the attributes in `_static`, and sees no others.
    _static: ClassVar[tuple[str, ...]] = ("_parameters",)

    _given: dict[str, Any]
    _priors: dict[str, Any]
    _defaults: dict[str, Any]
    _constants: dict[str, Any]
    _parameters: tuple[Parameter, ...] = ()
    _is_frozen = False
    # The records that it was frozen on.
    _source: Records = ()
    # Whether it can be refitted to any number of records, on any windows.
    _takes_any_records = True
    _resolution = Resolution()

    def __init__(self, priors: Params | None, possible: list[Parameter]) -> None:
        by_name = {parameter.name: parameter for parameter in possible}
        priors = check_mapping(priors, "priors")
        check_known(priors, by_name, type(self).__name__)
        checked = {name: by_name[name].check_prior(prior) for name, prior in priors.items()}
        self._set(_given=checked, _priors=checked, _constants={})

    def __init_subclass__(cls) -> None:
        def flatten(model: Model) -> tuple[Any, Any]:
            return (model._priors, model._constants), tuple(getattr(model, name) for name in cls._static)

        def unflatten(static: Any, children: Any) -> Model:
            model = object.__new__(cls)
            model.__dict__.update(zip((*cls._static, "_priors", "_constants"), (*static, *children), strict=True))
            return model

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    @property
    def priors(self) -> Mapping[str, Any]:
        """Priors and fixed values: those given, and in ``fit.model`` the defaults too."""
        return MappingProxyType(self._priors)

    def __call__(self, data: Any) -> None:
        records = as_records(data)
        with jax.ensure_compile_time_eval():
            model = self._frozen(records)
            packed = model._pack(records)
        model._program(packed)

    def __repr__(self) -> str:
        priors = ", ".join(f"{name}: {describe(prior)}" for name, prior in self._given.items())
        arguments = [*self._arguments(), *([f"priors={{{priors}}}"] if priors else [])]
        return f"{type(self).__name__}({', '.join(arguments)})"

    @in_float64
    def log_likelihood(self, data: Any, params: Params) -> float:
        """``sum(log intensity at events) - integral of intensity``. Fixed parameters may be left out."""
        records = as_records(data)
        params = check_mapping(params, "params")
        model = self._for_params(params, records)._frozen(records)
        model, params = model._at_field_mean(params, records)
        # Guides were made for other parameters. Without them, a fit gives the same number once it is loaded.
        model = model._replace(_resolution=replace(model._resolution, guides=()))
        model = model._refined(params, records) or model
        sites = model._sites(params, records)
        return sum(float(process.log_prob([records[k] for k in own])) for process, own in sites)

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

        Beyond the basis of a frozen model, a field is drawn from its prior given the weights.
        """
        like = self._blank_record(check_mapping(params, "params"), window, unit, options)
        model, rng = self._for_params(params, (like,))._frozen((like,)), np.random.default_rng(seed)
        continuation = model._continuation(window_boxes((like,)), params)
        params = model._checked(model._completed(params, rng))
        if continuation is not None:
            model = model._on_basis(continuation.basis)
            params = continuation.completed(params, rng)
        [(process, _)] = model._sharpened(params, (like,))._sites(params, (like,))
        return process._simulate(like, rng, event_cap(max_events), **options)

    # What a family defines.

    def _adapted(self, records: Records) -> Self:
        """A copy with ``_parameters``, their ``_defaults`` and whatever else depends on the data."""
        raise NotImplementedError

    def _process(self, params: Params) -> PointProcess:
        raise NotImplementedError

    def _starts(self, records: Records) -> list[dict[str, Any]]:
        """Values of the sample sites to optimise from. With none, a backend searches among prior draws."""
        return []

    def _arguments(self) -> list[str]:
        return []

    def _saved_arguments(self) -> dict[str, Any]:
        """For the constructor, to make this model again."""
        return self._recipe | {"priors": self._given}

    def _sample(self) -> dict[str, Any]:
        return {each.name: each.sample(self._priors[each.name]) for each in self._parameters}

    def _blank_record(self, params: Params, window: Any, unit: str | None, options: dict[str, Any]) -> Any:
        """What a simulation fills in. Any options that shape it are taken out of ``options``."""
        like, names = empty_record(window, unit), self._channel_names(params)
        return like if names is None else like._with_names(names)

    def _channel_names(self, params: Params) -> tuple[Any, ...] | None:
        """The channels to simulate, where there are no data to take them from."""
        return next((dict(p.axes)["channel"] for p in self._parameters if "channel" in dict(p.axes)), None)

    def _settings(self) -> dict[str, str]:
        """What was frozen, in words."""
        return {each.name: describe(self._priors[each.name]) for each in self._parameters}

    def _for_params(self, params: Params, records: Records) -> Self:
        """A copy that takes from given parameters what it would otherwise take from the data."""
        return self

    def _completed(self, params: Params, rng: np.random.Generator | None = None) -> dict[str, Any]:
        """With those that the likelihood does not need filled in and, given ``rng``, missing latents drawn."""
        return dict(params)

    def _parts(self, records: Records) -> list["Model"]:
        """A model for each channel, if the posterior factors over them."""
        return []

    def _latent_sites(self) -> tuple[str, ...]:
        """The sample sites of a latent Gaussian block, which Laplace integrates out."""
        return ()

    def _latent_field(self, records: Records) -> LatentField | None:
        """That block's structure, for backends that can use it."""
        return None

    @property
    def _may_grow(self) -> bool:
        """Whether the size of the latent block was left to the data."""
        return False

    def _finer(self, params: Params, records: Records) -> Self | None:
        """A copy with a larger latent block, if this one is too small for these parameters."""
        return None

    def _advice(self, draws: Params, records: Records) -> tuple[str, ...]:
        """What a posterior or its data say against the model's own settings."""
        return ()

    def _prior_program(self, records: Records) -> tuple["Model", Any]:
        """A model whose ``_sample`` draws the prior, and None; or one whose ``_program`` does, and its argument."""
        return self, None

    def _as_reported(self, draws: dict[str, np.ndarray], records: Records) -> dict[str, np.ndarray]:
        """Prior draws, in the form that a fit gives its own."""
        return draws

    def _mapped(self, records: Records) -> tuple["Model", Records] | None:
        """If the rate is a function of a tracked variable, the same model and data in that variable's space."""
        return None

    def _held(self, records: Records, covariates: Params) -> tuple["Model", dict[str, Any]]:
        """With its covariates held at the given values or else at their means, and all those values."""
        raise ValueError(f"covariates= is for Poisson and LGCP models with covariates; this is {self!r}.")

    @property
    def _has_own_shape(self) -> bool:
        """Whether the rate varies when its covariates and offset do not."""
        return True

    # Beyond the domain of a basis. Boxes are ``(n, dim, 2)``, in the data's coordinates. A model that holds another
    # among its constants, as a baseline, passes these on to it.

    @property
    def _inner(self) -> "Model | None":
        return next((each for each in self._constants.values() if isinstance(each, Model)), None)

    def _with_inner(self, inner: "Model") -> Self:
        constants = {name: inner if each is self._inner else each for name, each in self._constants.items()}
        changed = {each.name: each for each in inner._parameters}
        parameters = tuple(changed.get(each.name, each) for each in self._parameters)
        return self._replace(_constants=constants, _parameters=parameters)

    def _uncovered(self, boxes: np.ndarray) -> np.ndarray:
        """Which of the boxes reach beyond its splines."""
        return np.zeros(len(boxes), dtype=bool) if self._inner is None else self._inner._uncovered(boxes)

    def _continued_size(self, boxes: np.ndarray) -> float:
        """How many weights its field would need, to cover the boxes."""
        return 0 if self._inner is None else self._inner._continued_size(boxes)

    def _continuation(self, boxes: np.ndarray, params: Params) -> Continuation | None:
        """How its field goes on to cover the boxes, if it must. Splines with no prior to follow give a warning."""
        return None if self._inner is None else self._inner._continuation(boxes, params)

    def _on_basis(self, basis: Tensor) -> Self:
        """With its field on a continuation's basis, to be evaluated."""
        return self if self._inner is None else self._with_inner(self._inner._on_basis(basis))

    def _widened(self, records: Records) -> Self:
        """With its field and the field's prior over these records too, to be fitted."""
        return self if self._inner is None else self._with_inner(self._inner._widened(records))

    def _at_field_mean(self, params: Params, records: Records) -> tuple[Self, dict[str, Any]]:
        """The model and checked parameters that give these records one likelihood."""
        continuation = self._continuation(window_boxes(records), params)
        values = self._checked(self._completed(params))
        if continuation is None:
            return self, values
        warn(
            "These data go beyond the field's basis, where its weights say little. The log-likelihood takes the "
            "field there at its mean given the weights. predictive_log_likelihood averages over it."
        )
        return self._on_basis(continuation.basis), continuation.completed(values, None)

    # What backends and diagnostics call.

    def _frozen(self, records: Records) -> Self:
        model = self
        if not self._is_frozen:
            model = self._adapted(records)._replace(_source=records)
            check_known(self._given, [each.name for each in model._parameters], f"{self!r} on these data")
            model = model._with_priors(self._given)
        model._check(records)
        return model

    def _check(self, records: Records) -> None:
        self._blank_process()._check(records)

    def _with_priors(self, given: dict[str, Any]) -> Self:
        chosen = self._defaults | given
        priors = {each.name: each.shaped_prior(chosen[each.name]) for each in self._parameters if each.name in chosen}
        return self._replace(_given=given, _priors=priors, _is_frozen=True)

    def _for_likelihood(self) -> Self:
        """With default priors, which span each parameter's whole range, so that none constrains an optimum."""
        kept = {
            name: prior
            for name, prior in self._given.items()
            if name not in self._defaults or not isinstance(prior, dist.Distribution)
        }
        return self if len(kept) == len(self._given) else self._with_priors(kept)

    def _refitted_to(self, records: Records) -> Self:
        """This frozen model, ready to be fitted to part of its data."""
        return self

    @property
    def _has_likelihood(self) -> bool:
        return self._blank_process()._has_likelihood

    @property
    def _is_known(self) -> bool:
        """Whether every parameter is fixed."""
        return len(self._fixed()) == len(self._priors)

    @property
    def _bin_width(self) -> float | None:
        """The width of the bins that the model puts events in, if it does."""
        return None

    def _fixed(self) -> dict[str, np.ndarray]:
        return {name: value for name, value in self._priors.items() if isinstance(value, np.ndarray)}

    def _checked(self, params: Params) -> dict[str, np.ndarray]:
        names = [each.name for each in self._parameters]
        params = self._fixed() | check_mapping(params, "params")
        check_known(params, names, repr(self))
        missing = [name for name in names if name not in params]
        if missing:
            raise ValueError(f"params has no value for {', '.join(missing)}. {self!r} needs {names}.")
        return {each.name: each.shaped(params[each.name]) for each in self._parameters}

    def _blank_process(self) -> PointProcess:
        """A process for the steps that need no parameter values."""
        [(process, _)] = self._sites({each.name: np.ones(each.shape) for each in self._parameters}, ())
        return process

    def _pack(self, records: Records) -> Any:
        return self._blank_process()._pack(records)

    def _program(self, packed: Any) -> dict[str, Any]:
        """The NumPyro statements, on packed data. Returns the parameters that a fit reports."""
        params = self._sample()
        numpyro.sample("events", self._process(params), obs=packed)
        return params

    def _sites(self, params: Params, records: Records) -> Sites:
        return [(self._process(params)._at_resolution(self._resolution), tuple(range(len(records))))]

    def _refined(self, params: Params, records: Records) -> Self | None:
        """A copy with finer quadrature, or None if the present one is accurate at these parameters."""
        sites = self._sites(params, records)
        needed = [process._needed_resolution(tuple(records[k] for k in own)) for process, own in sites]
        found = [resolution for resolution in needed if resolution is not None]
        return self._replace(_resolution=functools.reduce(operator.or_, found, self._resolution)) if found else None

    def _sharpened(self, params: Params, records: Records) -> Self:
        """With quadrature that sees any narrow features on these windows."""
        resolution = self._resolution
        for process, own in self._sites(params, records):
            resolution = resolution | (process._narrow_resolution(tuple(records[k] for k in own)) or Resolution())
        return self._replace(_resolution=resolution)

    def _reloaded(self, params: Params, records: Records) -> Self:
        """With the guides that its quadrature had before it was saved, as far as these parameters show them."""
        if not isinstance(records[0], Pattern):
            return self
        guides = (self._refined(params, records) or self)._resolution.guides
        return self._replace(_resolution=replace(self._resolution, guides=guides))


class PriorsOf(Model):
    """Some parameters of a frozen model under their priors, with no likelihood."""

    def __init__(self, model: Model, names: tuple[str, ...]) -> None:
        parameters = tuple(each for each in model._parameters if each.name in names)
        self._set(_parameters=parameters, _priors={name: model._priors[name] for name in names}, _constants={})

    def _pack(self, records: Records) -> None:
        return None

    def _program(self, packed: Any) -> dict[str, Any]:
        return self._sample()

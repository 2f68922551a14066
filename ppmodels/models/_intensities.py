"""The forms that a deterministic intensity can take: their parameters, default priors and rates.

A form is part of the key for compiled code. Fields marked ``compare=False`` are used only in NumPy, before it.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppmodels._core.errors import check_choice
from ppmodels.bases import Basis, Polynomial
from ppmodels.data import Raster, Signal
from ppmodels.data._replicates import Records, mean_rate
from ppmodels.distributions._rates import ConstantRate, FunctionRate, LinearRate, LogLinearRate, Rate, RectifiedRate
from ppmodels.models._design import (
    Covariate,
    Design,
    KnownIntensity,
    bind,
    check_arguments,
    check_covariate,
    named_covariates,
)
from ppmodels.models._model import Params
from ppmodels.models._parameters import Axis, Parameter, check_known, check_mapping, support_bounds


@dataclass(frozen=True)
class Adapted:
    """A form on particular data: its parameters, their default priors, and arrays for compiled code."""

    form: "Form"
    parameters: list[Parameter]
    defaults: dict[str, Any]
    constants: dict[str, Any] = field(default_factory=dict)


class Form:
    def possible(self) -> list[Parameter]:
        """The parameters, as far as they are known without data."""
        raise NotImplementedError

    def adapted(self, records: Records) -> Adapted:
        raise NotImplementedError

    def rate(self, params: Params) -> Rate:
        raise NotImplementedError

    def sample(self, parameters: Sequence[Parameter], priors: Params, constants: Params) -> dict[str, Any]:
        return {each.name: each.sample(priors[each.name]) for each in parameters}

    def starts(self, defaults: Params) -> list[dict[str, Any]]:
        return []

    def channel_shape(self, shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
        """The leading axis that parameters of these shapes have for channels, if any."""
        return ()

    def arguments(self) -> list[str]:
        return []

    def settings(self, constants: Params) -> dict[str, str]:
        return {}


def form_of(intensity: Any, covariates: Any, link: str, offset: Any, integral: Any, priors: Any) -> Form:
    link = "log" if link == "exp" else link  # as a GLM names it
    check_choice("link", link, ("log", "identity"))
    covariates = named_covariates(covariates)
    if callable(intensity):
        if covariates or offset is not None or link != "log":
            raise ValueError(
                "An intensity function is the whole rate, so it takes no covariates, link or offset. To "
                "scale a known intensity by covariates, give its log as the offset."
            )
        return Custom(intensity, integral, _custom_parameters(intensity, check_mapping(priors, "priors")))
    if integral is not None or not isinstance(intensity, Basis | None):
        raise ValueError(
            "intensity must be None, a basis from pp.bases or a function, and only a function takes an "
            f"integral; got {intensity!r}. To fix a constant rate, use priors={{'rate': value}}."
        )
    if intensity is None and not covariates and offset is None:
        return Constant()
    return linear_form(intensity, covariates, link, offset)


def linear_form(basis: Basis | None, covariates: Any, link: str, offset: Any) -> "Linear":
    if offset is not None and link != "log":
        raise ValueError("An offset is a term of the log rate, so it needs link='log'.")
    design = Design(basis, named_covariates(covariates), None if offset is None else check_covariate(offset, "offset"))
    return Linear(design, link, level="intercept" if isinstance(basis, Polynomial | None) else "weights")


def channel_axes(records: Records) -> tuple[Axis, ...]:
    return (("channel", records[0]._names),) if records[0]._names else ()


def channel_rates(records: Records) -> np.ndarray:
    return mean_rate(records).reshape([len(labels) for _, labels in channel_axes(records)])


def _median(prior: Any) -> np.ndarray:
    return np.exp(prior.loc) if isinstance(prior, dist.LogNormal) else prior.loc


@dataclass(frozen=True)
class Constant(Form):
    def possible(self) -> list[Parameter]:
        return [Parameter("rate", lower=0, closed=True)]

    def adapted(self, records: Records) -> Adapted:
        rate = replace(self.possible()[0], axes=channel_axes(records))
        return Adapted(self, [rate], {"rate": log_normal(channel_rates(records), 2.0)})

    def rate(self, params: Params) -> Rate:
        return ConstantRate(params["rate"])

    def starts(self, defaults: Params) -> list[dict[str, Any]]:
        return [{"rate": _median(defaults["rate"])}]

    def channel_shape(self, shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
        return shapes.get("rate", ())


def normal(loc: Any, scale: Any) -> dist.Normal:
    # Equal shapes spare NumPyro a broadcast in JAX, which would be compiled.
    return dist.Normal(*np.broadcast_arrays(loc, scale))


def log_normal(median: Any, scale: float) -> dist.LogNormal:
    return dist.LogNormal(*np.broadcast_arrays(np.log(median), scale))


@dataclass(frozen=True)
class Linear(Form):
    """``level`` is the parameter that moves the whole predictor: the intercept, or a spline's weights."""

    design: Design = field(compare=False)
    link: str
    level: str
    names: tuple[str, ...] = ()

    def possible(self) -> list[Parameter]:
        basis, names = self.design.basis, tuple(self.design.covariates)
        parameters = [Parameter("intercept")] if self.level == "intercept" else []
        if basis is not None and basis.n_basis > len(parameters):
            lower = 0 if (self.level, self.link) == ("weights", "identity") else -np.inf
            axis = ("basis", tuple(range(len(parameters), basis.n_basis)))
            parameters.append(Parameter("weights", lower=lower, closed=True, axes=(axis,)))
        return parameters + ([Parameter("coef", axes=(("covariate", names),))] if names else [])

    def adapted(self, records: Records) -> Adapted:
        design = self.design.on(records)
        mean, sd, offset = design.moments(records)
        rate = channel_rates(records)
        centre = np.log(rate) - offset if self.link == "log" else rate
        spread = np.full(rate.shape, 2.5) if self.link == "log" else 2.5 * rate
        defaults = {"coef": normal(0.0, spread[..., None] / sd)}
        if self.level == "intercept":
            defaults |= {"intercept": normal(centre, spread), "weights": normal(0.0, spread[..., None])}
        elif self.link == "log":
            defaults["weights"] = normal(centre[..., None], spread[..., None])
        else:
            defaults["weights"] = log_normal(centre[..., None], 2.0)
        parameters = [replace(each, axes=channel_axes(records) + each.axes) for each in self.possible()]
        defaults = {each.name: defaults[each.name] for each in parameters}
        centred = design.covariates and parameters[0].lower < 0
        return Adapted(
            replace(self, design=design, names=tuple(defaults)),
            parameters,
            defaults,
            {self.level: mean} if centred else {},
        )

    def sample(self, parameters: Sequence[Parameter], priors: Params, constants: Params) -> dict[str, Any]:
        """The level's default prior holds at the covariates' means, so their origin does not matter."""
        if self.level not in constants:
            return super().sample(parameters, priors, constants)
        level, *others = parameters
        params = super().sample(others, priors, constants)
        shift = params["coef"] @ constants[self.level]
        centred = level.sample(priors[self.level], f"centred_{self.level}")
        value = centred - (shift if self.level == "intercept" else shift[..., None])
        return {self.level: numpyro.deterministic(self.level, value), **params}

    def coefficients(self, params: Params) -> Any:
        """Of the design's columns, with a row for each channel."""
        columns = [params[name][..., None] if name == "intercept" else params[name] for name in self.names]
        xp = np if all(isinstance(column, np.ndarray) for column in columns) else jnp
        return xp.atleast_2d(xp.concatenate([*columns, xp.ones_like(columns[0][..., :1])], axis=-1))

    def rate(self, params: Params) -> Rate:
        return (LogLinearRate if self.link == "log" else RectifiedRate)(self.design, self.coefficients(params))

    def starts(self, defaults: Params) -> list[dict[str, Any]]:
        start = {name: _median(prior) for name, prior in defaults.items()}
        return [start | {f"centred_{self.level}": start[self.level]}]

    def channel_shape(self, shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
        return shapes.get("intercept", ()) if self.level == "intercept" else shapes.get("weights", ())[:-1]

    def arguments(self) -> list[str]:
        return self.design.arguments() + ([] if self.link == "log" else [f"link={self.link!r}"])

    def settings(self, constants: Params) -> dict[str, str]:
        if self.level not in constants:
            return {}
        means = zip(self.design.covariates, constants[self.level], strict=True)
        return {f"{self.level} prior holds at": ", ".join(f"{name} = {mean:.6g}" for name, mean in means)}


@dataclass(frozen=True)
class Custom(Form):
    function: Callable[..., Any]
    integral: Callable[..., Any] | None
    parameters: tuple[Parameter, ...]
    n_channels: int = 1

    def possible(self) -> list[Parameter]:
        return list(self.parameters)

    def adapted(self, records: Records) -> Adapted:
        required = [name for name, each in _signature(self.function).items() if each.default is each.empty]
        missing = [
            name
            for name in required[getattr(records[0], "dim", 1) :]
            if name not in {each.name for each in self.parameters}
        ]
        if missing:
            raise ValueError(
                f"The intensity's parameter {missing[0]!r} has no prior. Give one whose support is its "
                f"constraint, as in priors={{{missing[0]!r}: dist.LogNormal(0, 1)}}, or a number to fix it."
            )
        names = [each.name for each in self.parameters]
        check_arguments(self.function, "The intensity", getattr(records[0], "dim", 1), *names)
        n_channels = records[0]._n_channels
        if not self.parameters and self.integral is None:
            return Adapted(Known(bind(self.function, "The intensity", records), n_channels), [], {})
        return Adapted(replace(self, n_channels=n_channels), self.possible(), {})

    def rate(self, params: Params) -> Rate:
        # As a baseline, it is handed the parameters of the whole model.
        own = {each.name: params[each.name] for each in self.parameters}
        integral = None if self.integral is None else partial(self.integral, **own)
        return FunctionRate(partial(self.function, **own), integral, self.n_channels)

    def arguments(self) -> list[str]:
        return [_name(self.function)]


@dataclass(frozen=True)
class Known(Form):
    function: Covariate = field(compare=False)
    n_channels: int

    def rate(self, params: Params) -> Rate:
        return LinearRate(KnownIntensity(self.function), np.ones((self.n_channels, 1)))

    def arguments(self) -> list[str]:
        return [_name(self.function)]


def _name(function: Callable[..., Any]) -> str:
    return repr(function) if isinstance(function, Signal | Raster) else getattr(function, "__name__", "function")


def _signature(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The named arguments. Built-in functions may not tell."""
    try:
        arguments = inspect.signature(function).parameters
    except ValueError:
        return {}
    return {name: each for name, each in arguments.items() if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)}


def _custom_parameters(function: Callable[..., Any], priors: dict[str, Any]) -> tuple[Parameter, ...]:
    if priors and not inspect.getfullargspec(function).varkw:
        check_known(priors, list(_signature(function))[1:], f"The intensity {_name(function)}")
    parameters = []
    for name, prior in priors.items():
        random = isinstance(prior, dist.Distribution)
        shape = prior.shape() if random else np.shape(prior)
        axes = tuple((f"{name}_dim_{k}", tuple(range(size))) for k, size in enumerate(shape))
        lower, upper = support_bounds(prior) if random else (-np.inf, np.inf)
        parameters.append(Parameter(name, lower, upper, closed=upper < np.inf, axes=axes))
    return tuple(parameters)

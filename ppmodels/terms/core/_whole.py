"""Terms that are a whole intensity, with no link: a constant, or a user's function of some parameters."""

import inspect
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ppmodels._core.digest import traced_digest
from ppmodels.data import Raster, Signal
from ppmodels.distributions.poisson._rates import ConstantRate, FunctionRate, Rate
from ppmodels.domains._axes import on_axes
from ppmodels.parameters._parameter import Parameter, Params, check_known, log_normal, median_of, support_bounds
from ppmodels.terms.core._covariates import check_arguments
from ppmodels.terms.core._term import Context, Term

_TRACED_PLACES = 7


class Whole(Term):
    """The only term of its predictor, with a rate of its own that may have an exact integral."""

    def value(self, params: Params, features: Any) -> jax.Array:
        return self.as_rate(params).values(features)

    def as_rate(self, params: Params) -> Rate:
        raise NotImplementedError


class Constant(Whole):
    """A rate for each channel. Its default prior is log-normal, about a ``share`` of the mean rate."""

    _is_level = True
    _is_stepped = True
    _share: float
    _log_sd: float

    def __init__(self, name: str, share: float = 1.0, log_sd: float = 2.0) -> None:
        self._set(parameters=(Parameter(name, lower=0, closed=True),), _share=share, _log_sd=log_sd)

    def adapted(self, context: Context) -> Self:
        parameter = replace(self.parameters[0], axes=context.axes)
        prior = log_normal(context.rates * self._share, self._log_sd)
        return self._replace(parameters=(parameter,), default_priors={parameter.name: prior})

    def features(self, at: np.ndarray) -> np.ndarray:
        return np.zeros((len(at), 0))

    def as_rate(self, params: Params) -> ConstantRate:
        return ConstantRate(params[self.parameters[0].name])

    def _start(self) -> dict[str, Any]:
        return {name: median_of(prior) for name, prior in self.default_priors.items()}


class Function(Whole):
    """``function(t, **params)``, or of ``x, y``, written in JAX. Its parameters are those that have ``priors``."""

    static_fields = (*Term.static_fields, "function", "integral", "n_channels")

    function: Callable[..., Any]
    integral: Callable[..., Any] | None
    n_channels = 1
    _uses_coordinates = True

    def __init__(self, function: Callable[..., Any], integral: Callable[..., Any] | None, priors: Params) -> None:
        if priors and not inspect.getfullargspec(function).varkw:
            check_known(priors, list(_signature(function))[1:], f"The intensity {name_of(function)}")
        parameters = tuple(_parameter_of(name, prior) for name, prior in priors.items())
        self._set(function=function, integral=integral, parameters=parameters)

    def adapted(self, context: Context) -> Self:
        records = context.records
        dim = records[0].domain.dim
        names = [each.name for each in self.parameters]
        if records[0]._in_space:
            function = on_axes(self.function, tuple(names))
            return self._replace(function=function, width=dim, n_channels=records[0]._n_channels)
        check_priors(self.function, dim, names)
        return self._replace(width=dim, n_channels=records[0]._n_channels)

    def features(self, at: np.ndarray) -> np.ndarray:
        return at.reshape(len(at), self.width)

    def as_rate(self, params: Params) -> FunctionRate:
        own = {each.name: params[each.name] for each in self.parameters}
        integral = None if self.integral is None else partial(self.integral, **own)
        return FunctionRate(partial(self.function, **own), integral, self.n_channels)

    def _start(self) -> None:
        return None

    def _arguments(self) -> list[str]:
        return [name_of(self.function)]

    def code_key(self) -> Hashable:
        """Something that changes whenever what the function computes does, but not with the size of the data."""
        places = jax.ShapeDtypeStruct((_TRACED_PLACES, self.width), float)
        params = {each.name: jax.ShapeDtypeStruct(each.shape, float) for each in self.parameters}
        own = getattr(self.function, "function", self.function)
        functions = [getattr(each, "__self__", each) for each in (own, self.integral)]
        return *map(id, functions), traced_digest(jax.value_and_grad(self._total), params, places)

    def _total(self, params: Params, places: Any) -> jax.Array:
        """One number that calls all of the user's code."""
        rate = self.as_rate(params)
        found = jnp.sum(rate.values(places))
        if rate.integral is not None:
            found += jnp.sum(rate.integral(places[:, 0], places[:, 0] + 1))
        return found


def check_priors(function: Callable[..., Any], dim: int, names: list[str]) -> None:
    """Each argument after the coordinates needs one."""
    required = [name for name, each in _signature(function).items() if each.default is each.empty]
    for name in required[dim:]:
        if name not in names:
            raise ValueError(
                f"The intensity's parameter {name!r} has no prior. Give one whose support is its "
                f"constraint, as in priors={{{name!r}: dist.LogNormal(0, 1)}}, or a number to fix it."
            )
    check_arguments(function, "The intensity", dim, *names)


def name_of(function: Callable[..., Any]) -> str:
    return repr(function) if isinstance(function, Signal | Raster) else getattr(function, "__name__", "function")


def _signature(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The named arguments. Built-in functions may not tell."""
    try:
        arguments = inspect.signature(function).parameters
    except ValueError:
        return {}
    return {name: each for name, each in arguments.items() if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)}


def _parameter_of(name: str, prior: Any) -> Parameter:
    if isinstance(prior, dist.Distribution):
        shape = prior.shape()
        lower, upper = support_bounds(prior)
    else:
        shape = np.shape(prior)
        lower, upper = -np.inf, np.inf
    axes = tuple((f"{name}_dim_{k}", tuple(range(size))) for k, size in enumerate(shape))
    return Parameter(name, lower, upper, closed=upper < np.inf, axes=axes)

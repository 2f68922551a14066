"""Terms that are linear in their parameters: an intercept, a curve, covariates and an offset."""

import functools
from dataclasses import replace
from typing import Any, Self

import numpy as np
import numpyro.distributions as dist

from ppmodels.bases import Basis, BSpline, Polynomial, Tensor
from ppmodels.bases._basis import check_covers
from ppmodels.bases._extended import uncovered
from ppmodels.data._clock import to_floats
from ppmodels.data._replicates import Records, extent, quadrature_over, window_boxes
from ppmodels.domains import AxisPlan
from ppmodels.domains._narrow import Probe
from ppmodels.parameters._defaults import log_normal, median_of, normal
from ppmodels.parameters._parameter import Parameter, Params
from ppmodels.terms._covariates import (
    Covariate,
    bind,
    breaks_of,
    check_covariate,
    evaluate,
    guides_to,
    held_at,
    is_plain,
    named_covariates,
    plans_for,
)
from ppmodels.terms._term import Columns, Context
from ppmodels.terms._whole import check_priors, name_of

HELD = (
    "Beyond the window that its spline was made for, the spline holds its end value, and its uncertainty does not "
    "grow. For a rate that goes on varying, use pp.LGCP."
)


class _OneParameter(Columns):
    def _with_default(self, context: Context, prior: dist.Distribution) -> Self:
        if not self.parameters:
            return self
        [parameter] = self.parameters
        parameter = replace(parameter, axes=context.axes + parameter.axes)
        return self._replace(parameters=(parameter,), default_priors={parameter.name: prior})

    def start(self) -> dict[str, Any]:
        return {name: median_of(prior) for name, prior in self.default_priors.items()}


class Intercept(_OneParameter):
    """The parameter ``intercept``."""

    parameters = (Parameter("intercept"),)
    width = 1
    is_level = True

    def adapted(self, context: Context) -> Self:
        return self._with_default(context, normal(context.level, context.spread))

    def features(self, at: np.ndarray) -> np.ndarray:
        return np.ones((len(at), 1))

    def coefficients(self, params: Params) -> Any:
        return params["intercept"][..., None]


class Curve(_OneParameter):
    """``weights @ basis``. Splines sum to one, and so set the level. Powers leave that to an intercept."""

    basis: Basis
    has_basis = True

    def __init__(self, basis: Basis, is_positive: bool) -> None:
        first = 1 if isinstance(basis, Polynomial) else 0
        axis = "basis", tuple(range(first, basis.n_basis))
        lower = 0 if is_positive and not first else -np.inf
        self._set(basis=basis, width=basis.n_basis - first, is_level=not first)
        if self.width:
            self._set(parameters=(Parameter("weights", lower=lower, closed=True, axes=(axis,)),))

    def bound(self, records: Records) -> Self:
        return self._replace(basis=check_covers(self.basis.over(extent(records)), extent(records)))

    def adapted(self, context: Context) -> Self:
        level = context.level[..., None]
        spread = context.spread[..., None]
        if not self.is_level:
            return self._with_default(context, normal(0.0, spread))
        if context.link == "identity":
            return self._with_default(context, log_normal(level, 2.0))
        return self._with_default(context, normal(level, spread))

    def features(self, at: np.ndarray) -> np.ndarray:
        return self.basis.design(at)[:, self.basis.n_basis - self.width :]

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        return self.basis._breaks()

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        return basis_plans(self.basis)

    def uncovered(self, boxes: np.ndarray) -> np.ndarray:
        if isinstance(self.basis, BSpline):
            return uncovered(Tensor(self.basis), boxes)
        return uncovered(self.basis, boxes) if isinstance(self.basis, Tensor) else super().uncovered(boxes)

    def advice(self, draws: Params, records: Records) -> tuple[str, ...]:
        return (HELD,) if self.uncovered(window_boxes(records)).any() else ()

    def arguments(self) -> list[str]:
        return [repr(self.basis)]


def basis_plans(basis: Basis) -> list[AxisPlan]:
    return [AxisPlan(tuple(basis._breaks(axis).tolist()), basis._scale(axis)) for axis in range(basis.dim)]


class _OfFunctions(_OneParameter):
    """Its features are functions, signals or rasters. ``functions`` is keyed by what errors call each."""

    functions: dict[str, Covariate]
    # Whether it is the exponential of a feature that must be integrated well.
    _is_log = False

    def bound(self, records: Records) -> Self:
        term = self._replace(functions={label: bind(each, label, records) for label, each in self.functions.items()})
        return term._replace(guides=guides_to(list(term._probes().values()), records))

    def features(self, at: np.ndarray) -> np.ndarray:
        columns = [evaluate(each, label, at) for label, each in self.functions.items()]
        return np.reshape(columns, (len(columns), len(at))).T

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        return breaks_of(list(self.functions.values()), self.guides, span)

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        return plans_for(list(self.functions.values()), bounds)

    def probe(self, params: Params) -> Probe | None:
        """For the channel whose slopes are largest. A smooth covariate can still give a narrow rate."""
        probes = self._probes()
        if not probes:
            return None
        slopes = np.reshape(self.coefficients(params), (-1, self.width))[:, list(probes)]
        steepest = slopes[np.argmax(np.abs(slopes).sum(axis=1))]
        return Probe(functools.partial(weighted_sum, list(probes.values()), steepest), "The intensity")

    def _probes(self) -> dict[int, Probe]:
        """By column."""
        return {
            column: Probe(functools.partial(evaluate, each, label), label, self._is_log)
            for column, (label, each) in enumerate(self.functions.items())
            if is_plain(each)
        }


def weighted_sum(probes: list[Probe], weights: Any, at: np.ndarray) -> np.ndarray:
    return np.sum([weight * probe.function(at) for weight, probe in zip(weights, probes, strict=True)], axis=0)


class Covariates(_OfFunctions):
    """``coef @ covariates``, per unit of each covariate as it was given.

    Attributes:
        names: Of the covariates.
        means: Their means over the windows, once it is adapted.
    """

    array_fields = ("means",)
    names: tuple[str, ...]
    means: Any = None

    def __init__(self, covariates: Any, is_positive: bool = False) -> None:
        named = named_covariates(covariates)
        functions = {f"The covariate {name!r}": each for name, each in named.items()}
        self._set(names=tuple(named), functions=functions, width=len(named))
        if named:
            lower = 0 if is_positive else -np.inf
            self._set(parameters=(Parameter("coef", lower, closed=True, axes=(("covariate", self.names),)),))

    def moments(self, records: Records) -> tuple[np.ndarray, np.ndarray]:
        """Each one's mean and standard deviation over the windows. A constant's size stands in for the second."""
        if not self.width:
            return np.zeros(0), np.zeros(0)
        rule = quadrature_over(records, self)
        values = self.features(rule.places)
        mean = np.average(values, axis=0, weights=rule.weights)
        sd = np.sqrt(np.average((values - mean) ** 2, axis=0, weights=rule.weights))
        size = np.where(mean == 0, 1, np.abs(mean))
        return mean, np.where(sd > 1e-12 * np.abs(mean), sd, size)

    def adapted(self, context: Context) -> Self:
        mean, sd = self.moments(context.records)
        if self.parameters and self.parameters[0].lower == 0:
            prior = log_normal(context.rates[..., None] / (3 * np.hypot(mean, sd)), 2.0)
        else:
            prior = normal(0.0, context.spread[..., None] / sd)
        return self._replace(means=mean)._with_default(context, prior)

    def mean_value(self, params: Params) -> Any:
        return params["coef"] @ self.means if self.width else None

    def held(self, records: Records, chosen: Params) -> tuple[Self, dict[str, Any]]:
        """For arrays of values, place ``k`` stands for the ``k``-th of each."""
        values: dict[str, Any] = dict(zip(self.names, self.moments(records)[0].tolist(), strict=True))
        for name in values.keys() & chosen.keys():
            numbers = to_floats(chosen[name], f"The value of {name!r}")
            if numbers.ndim > 1 or not numbers.size or not np.isfinite(numbers).all():
                raise ValueError(
                    f"The value of {name!r} must be a finite number, or a row of them; got {chosen[name]!r}."
                )
            values[name] = numbers if numbers.size > 1 else numbers.item()
        functions = dict(zip(self.functions, map(held_at, values.values()), strict=True))
        return self._replace(functions=functions, guides=()), values

    def centre_in_words(self) -> str:
        return ", ".join(f"{name} = {mean:.6g}" for name, mean in zip(self.names, self.means, strict=True))

    def arguments(self) -> list[str]:
        return [f"covariates={list(self.names)}"] if self.names else []


class Offset(_OfFunctions):
    """A known term of the log rate."""

    width = 1
    _is_log = True

    def __init__(self, offset: Any) -> None:
        self._set(functions={"The offset": check_covariate(offset, "offset")})

    def known_level(self, records: Records) -> float:
        rule = quadrature_over(records, self)
        values = self.features(rule.places)[:, 0]
        return float(values.max() + np.log(np.average(np.exp(values - values.max()), weights=rule.weights)))

    def held(self, records: Records, chosen: Params) -> tuple[Self, dict[str, Any]]:
        return self._replace(functions={"The offset": held_at(self.known_level(records))}, guides=()), {}

    def arguments(self) -> list[str]:
        return ["offset"]


class KnownIntensity(_OfFunctions):
    """An intensity with no parameters."""

    width = 1

    def __init__(self, function: Covariate) -> None:
        self._set(functions={"The intensity": function})

    def bound(self, records: Records) -> Self:
        """Its narrow features are sought when it is integrated."""
        [(label, function)] = self.functions.items()
        check_priors(function, records[0].domain.dim, [])
        return self._replace(functions={label: bind(function, label, records)})

    def arguments(self) -> list[str]:
        return list(map(name_of, self.functions.values()))

    def features(self, at: np.ndarray) -> np.ndarray:
        values = super().features(at)
        if (values < 0).any():
            raise ValueError(f"The intensity is negative at {at[np.argmax(values < 0)]}. It must be 0 or more.")
        return values

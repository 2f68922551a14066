"""The effects that ``Poisson`` and ``LGCP`` are short for, under those models' own parameter names and priors."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ppmodels._core.limits import check_parameters
from ppmodels.bases import Basis, BSpline, Polynomial, Tensor
from ppmodels.bases._basis import check_covers
from ppmodels.bases._extended import uncovered
from ppmodels.data import Pattern, Signal
from ppmodels.data._replicates import Records, extent, grouped, time_span
from ppmodels.data._signal import as_signal
from ppmodels.domains import AxisPlan
from ppmodels.domains._narrow import Probe, weighted_sum
from ppmodels.parameters._parameter import Axis, Parameter, Params, log_normal, median_of, normal
from ppmodels.terms.core._attributes import in_columns
from ppmodels.terms.core._covariates import check_covariate, is_list
from ppmodels.terms.core._term import Context
from ppmodels.terms.effects._effect import Effect
from ppmodels.terms.effects._field import Field
from ppmodels.terms.effects._linear import Linear
from ppmodels.terms.effects._reader import Survey
from ppmodels.terms.effects._splines import SLACK
from ppmodels.terms.effects._variable import Variable, coordinates_of
from ppmodels.terms.field._options import FieldOptions

_HYPERPARAMETERS = tuple(Parameter(name, lower=0) for name in ("length_scale", "time_scale", "field_sd"))


class _ByChannel(Effect):
    """An effect with coefficients for each channel, which have independent priors."""

    def adapted(self, context: Context) -> Self:
        return Effect.adapted(self._replace(by_channel=bool(context.axes)), context)  # type: ignore[return-value]

    def _with_prior(self, prior: Any) -> Self:
        return self._replace(default_priors={self._parameter.name: prior})

    def _start(self) -> dict[str, Any]:
        return {name: median_of(prior) for name, prior in self.default_priors.items()}


class Intercept(_ByChannel):
    """One number for each channel. It has no key."""

    _is_level = True

    def __init__(self, parameter: str = "intercept") -> None:
        self._set(parameters=(Parameter(parameter),))

    def _matrix(self, values: np.ndarray) -> np.ndarray:
        return np.ones((len(values), 1))

    def _with_default(self, survey: Survey, context: Context) -> Self:
        return self._with_prior(normal(context.level, context.spread))


class Curve(_ByChannel):
    """``weights @ basis`` of the coordinates. Splines sum to one, and so set the level. Powers need an intercept."""

    is_drawn_whole = True
    basis: Basis

    def __init__(self, basis: Basis, is_positive: bool) -> None:
        self._set(name="weights", basis=basis, _is_level=not isinstance(basis, Polynomial))
        lower = 0 if is_positive and self._is_level else -np.inf
        self._set(parameters=(Parameter(self.name, lower=lower, closed=True, axes=self.column_axes()),))

    def column_axes(self) -> tuple[Axis, ...]:
        return (("basis", tuple(range(not self._is_level, self.basis.n_basis))),)

    def bound(self, records: Records) -> Self:
        check_parameters(self.basis.n_basis)
        variables = coordinates_of(records[0])
        if records[0]._in_space:
            variables = (variables[:1], variables[1:], variables)[self.basis.dim - 1]
        box = extent(records)[[each.given.axis for each in variables]]
        basis = check_covers(self.basis._in_unit(records[0]._clock.unit).over(box), box)
        return self._replace(basis=basis, variables=variables)

    survey = Effect.corners

    def _with_default(self, survey: Survey, context: Context) -> Self:
        level, spread = context.level[..., None], context.spread[..., None]
        if self._is_level and context.link == "identity":
            return self._with_prior(log_normal(level, 2.0))
        return self._with_prior(normal(level if self._is_level else 0.0, spread))

    def _matrix(self, values: np.ndarray) -> np.ndarray:
        return self.basis.design(values)[:, int(not self._is_level) :]

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        return self.basis._breaks()

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        plans = [AxisPlan()] * len(bounds)
        for k, variable in enumerate(self.variables):
            plans[variable.given.axis] = AxisPlan(tuple(self.basis._breaks(k).tolist()), self.basis._scale(k))
        return plans

    def uncovered(self, boxes: np.ndarray) -> np.ndarray:
        basis = Tensor(self.basis) if isinstance(self.basis, BSpline) else self.basis
        own = boxes[:, [each.given.axis for each in self.variables]]
        return uncovered(basis, own) if isinstance(basis, Tensor) else super().uncovered(boxes)

    def _arguments(self) -> list[str]:
        return [repr(self.basis)]


class Covariates(_ByChannel, Linear):
    """``coef @ covariates``: the ``Linear`` term that a model's ``covariates=`` stands for. There may be none.

    Once it is bound, it has a variable for each column or label of an attribute.
    """

    degree, products, _origin = 1, False, None
    _may_lower_order = False
    _surveys_events = False
    _lower: float
    # How many were given in a list, if none of them has a name.
    _n_unnamed: int

    def __init__(self, covariates: Any, is_positive: bool = False) -> None:
        are_unnamed = is_list(covariates) and not any(isinstance(each, str) for each in covariates)
        self._set(name="coef", _lower=0 if is_positive else -np.inf, _n_unnamed=len(covariates) if are_unnamed else 0)
        self._set(**vars(self._of(_by_name(covariates), ())))

    def _of(self, covariates: Mapping[str, Any], records: Records) -> Self:
        variables = tuple(
            Variable(name, column, title="The covariate {!r}", seeks_jumps=False)
            for key, given in covariates.items()
            for name, column in in_columns(key, given, records).items()
        )
        term = self._replace(variables=variables, width=len(variables))
        coef = Parameter(self.name, self._lower, closed=True, axes=term.column_axes())
        return term._replace(parameters=(coef,) if variables else ())

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.variables)

    def column_axes(self) -> tuple[Axis, ...]:
        return (("covariate", self.names),)

    def check_meaning(self, records: Records) -> None:
        if 1 < len(records) == self._n_unnamed:
            raise ValueError(
                f"There are {len(records)} covariates with no names, and as many records, so each could be meant for "
                "one record or for all. If every record gets all of them, name them in a dict. If each has its own, "
                "give it as attributes={'name': value}, and use covariates=['name']."
            )

    def bound(self, records: Records) -> Self:
        term = self._of({each.name: each.given for each in self.variables}, records)
        return term._replace(variables=tuple(each.as_given(records) for each in term.variables))

    def _with_default(self, survey: Survey, context: Context) -> Self:
        means, sds = survey.moments
        if self._lower == 0:
            prior = log_normal(context.rates[..., None] / (3 * np.hypot(means, sds)), 2.0)
        else:
            prior = normal(0.0, context.spread[..., None] / sds)
        return self._replace(means=means)._with_prior(prior)

    def features_from(self, values: np.ndarray) -> np.ndarray:
        return values

    def probe(self, params: Params) -> Probe | None:
        """For the channel whose slopes are largest. A smooth covariate can still give a narrow rate."""
        columns = [k for k, each in enumerate(self.variables) if each.is_function]
        if not columns:
            return None
        slopes = np.asarray(self.coefficients(params))[:, columns]
        steepest = slopes[np.argmax(np.abs(slopes).sum(axis=1))]
        probes = [self.variables[k].probe for k in columns]
        return Probe(functools.partial(weighted_sum, probes, steepest), "The intensity")

    def centre_in_words(self) -> str:
        return ", ".join(f"{name} = {mean:.6g}" for name, mean in zip(self.names, self.means, strict=True))

    def about_zero(self) -> Self:
        """For the effect of one covariate, with the others at 0."""
        return self._replace(typical=np.zeros(self.width))

    def _arguments(self) -> list[str]:
        return [f"covariates={list(self.names)}"] if self.names else []


def _by_name(covariates: Any) -> dict[str, Any]:
    """From a dict, a list or a single covariate. A ``Signal`` with named columns gives one for each."""
    covariates = as_signal({} if covariates is None else covariates)
    if isinstance(covariates, Signal) and covariates.names:
        covariates = {name: covariates._column(k) for k, name in enumerate(covariates.names)}
    if not isinstance(covariates, Mapping):
        listed = covariates if is_list(covariates) else [covariates]
        names = [each if isinstance(each, str) else f"x{k}" for k, each in enumerate(listed)]
        if len(set(names)) < len(names):
            raise ValueError(f"The covariates' names repeat: {names}. List each once.")
        covariates = dict(zip(names, listed, strict=True))
    return {str(name): check_covariate(each, f"The covariate {name!r}") for name, each in covariates.items()}


class CoxField(Field):
    """Each of several channels or types has weights of its own."""

    def __init__(self, over: Signal | None, options: FieldOptions) -> None:
        if not isinstance(over, Signal | None):
            raise ValueError(f"over must be a pp.Signal of positions; got {type(over).__name__}.")
        factors = options.basis.factors if options.basis is not None and over is not None else ()
        if any(factor.periodic and factor.domain is None for factor in factors):
            raise ValueError("A periodic basis over a tracked variable needs its period, as in domain=(0, 360).")
        super().__init__(None if over is None else {"position": over})
        self._set(name="field", options=options, parameters=(*_HYPERPARAMETERS, Parameter("weights", latent=True)))
        self._set(**vars(self._with_fine_share()))

    def for_params(self, params: Params, records: Records) -> Self:
        return Field.for_params(self._replace(by_channel=records[0]._n_channels > 1), params, records)  # type: ignore[return-value]

    def bound(self, records: Records) -> Any:
        first, options = records[0], self.options
        if self.variables and isinstance(first, Pattern):
            raise ValueError(
                "over= makes the rate in time a function of a tracked variable. It needs Events or Counts."
            )
        if first._in_space and (options.n_cells is not None or options.field != "matern"):
            raise ValueError("For events with locations, the field is a Matérn one and takes no n_cells.")
        options = options if isinstance(first, Pattern) else replace(options, n_cells=None)
        return Field.bound(self._replace(by_channel=first._n_channels > 1, options=options), records)

    def adapted(self, context: Context) -> Self:
        return super().adapted(context)._replace(_slack=SLACK)

    def _domain(self, survey: Survey, records: Records) -> np.ndarray:
        """Over a tracked variable, the range of its samples in and next to the observed time."""
        box = super()._domain(survey, records)
        for side, variable in zip(box, self.charted, strict=True):
            if not variable.is_coordinate and variable.period is None:
                groups = grouped(records, variable.key)
                values = np.concatenate([_samples_near(variable.for_record(own[0]).given, own) for _, own in groups])
                side[:] = np.fmin.reduce(values), np.fmax.reduce(values)
        return box

    def column_axes(self) -> tuple[Axis, ...]:
        names = ["basis"] if self.basis.dim == 1 else [f"basis_{axis}" for axis in ("txy" if self.time_axes else "xyz")]
        return tuple((name, tuple(range(size))) for name, size in zip(names, self.basis.shape, strict=False))

    def _arguments(self) -> list[str]:
        return []


def _samples_near(signal: Signal, records: Records) -> np.ndarray:
    is_near = np.zeros(len(signal), dtype=bool)
    has_gaps = any(record._has_gaps for record in records)
    for start, end in np.concatenate([record._stretches for record in records]) if has_gaps else [time_span(records)]:
        first = max(np.searchsorted(signal.times, start, "right") - 1, 0)
        is_near[first : np.searchsorted(signal.times, end) + 1] = True
    return signal.values.ravel()[is_near]

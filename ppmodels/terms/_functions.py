"""Terms whose features are functions, signals or rasters: covariates, an offset and a known intensity."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np

from ppmodels.data import Counts, Events, Raster, Signal
from ppmodels.data._clock import to_floats
from ppmodels.data._distance import Distance
from ppmodels.data._record import Timed
from ppmodels.data._replicates import Records, grouped, quadrature_over, sizes_of
from ppmodels.data._signal import as_signal
from ppmodels.domains import AxisPlan
from ppmodels.domains._axes import is_apart
from ppmodels.domains._narrow import Probe
from ppmodels.domains._stretches import NO_GAPS
from ppmodels.parameters._defaults import log_normal, normal
from ppmodels.parameters._parameter import Parameter, Params
from ppmodels.terms._attributes import Attribute, Level, in_columns, key_of, lifted, missing_in, resolved, version_of
from ppmodels.terms._columns import OneParameter
from ppmodels.terms._covariates import (
    NO_EXPOSURE,
    Covariate,
    breaks_of,
    check_covariate,
    check_is_shared,
    check_not_at_events,
    evaluate,
    filled_pixels,
    guides_to,
    held_at,
    is_list,
    is_plain,
    is_stepped,
    named_covariates,
    new_covariate,
    per_bin_if_so,
    plans_for,
)
from ppmodels.terms._per_bin import Stepped
from ppmodels.terms._term import Context
from ppmodels.terms._whole import check_priors, name_of


class _OfFunctions(OneParameter):
    """``functions`` is keyed by what errors call each. They are as given, but in a version ``for_record``."""

    functions: dict[str, Covariate]
    # Whether it is the exponential of a feature that must be integrated well.
    _is_log = False

    def bound(self, records: Records) -> Self:
        for label, each in self.functions.items():
            check_not_at_events(each, label, records)
        functions = {label: per_bin_if_so(lifted(each, records[0]), records) for label, each in self.functions.items()}
        term = self._replace(functions=functions)
        return term._replace(guides=guides_to(list(term._probes().values()), records))

    def record_key(self, record: Any) -> Hashable:
        return tuple(key_of(each, record) for each in self.functions.values())

    def for_record(self, record: Any) -> Self:
        if all(map(is_plain, self.functions.values())):
            return self
        return version_of(self, self.record_key(record), lambda: self._resolved(record))

    def _resolved(self, record: Any) -> Self:
        functions = {label: resolved(each, label, record) for label, each in self.functions.items()}
        for label, each in functions.items():
            if isinstance(each, Events):
                raise ValueError(f"{label} holds events, which act only as the inputs of a GLM.")
            if self._is_log and isinstance(each, Signal | Raster):  # infinity cannot be interpolated
                functions[label] = each._replace(values=np.maximum(each.values, NO_EXPOSURE))
        term = self._replace(functions=functions)
        own = [probe for column, probe in term._probes().items() if column not in self._probes()]
        return term._replace(guides=self.guides + guides_to(own, (record,)))

    def unobserved(self, record: Any) -> np.ndarray:
        gaps = [NO_GAPS]
        for each in self._values_in(record) if isinstance(record, Timed) else ():
            if isinstance(each, Signal) and len(each.gaps):
                gaps.append(missing_in(each._on_clock(record._clock), record))
        return np.concatenate(gaps)

    def _values_in(self, record: Any) -> list[Any]:
        return [
            record._attributes.get(each.name) if isinstance(each, Attribute) else each
            for each in self.functions.values()
        ]

    @property
    def uses_coordinates(self) -> bool:  # type: ignore[override]
        return any(
            is_plain(each) or (isinstance(each, Raster | Distance | Stepped) and each.crs is None)
            for each in self.functions.values()
        )

    def features(self, at: np.ndarray) -> np.ndarray:
        columns = [evaluate(each, label, at, self._is_log) for label, each in self.functions.items()]
        return np.reshape(columns, (len(columns), len(at))).T

    def record_features(self, records: Records) -> np.ndarray | None:
        if not all(isinstance(each, Attribute) for each in self.functions.values()):
            return None
        columns = []
        for attribute in self.functions.values():
            values = [attribute.of(record) for record in records]  # type: ignore[attr-defined]
            if not all(isinstance(value, Level) for value in values):
                return None
            columns.append([value.value for value in values])
        features = np.reshape(columns, (self.width, len(records))).T
        if self._is_log:
            features = np.maximum(features, NO_EXPOSURE)
        return features if np.isfinite(features).all() else None

    def features_in(self, records: Records, at: Sequence[np.ndarray]) -> np.ndarray:
        """At ``at[k]`` in record ``k``, record after record."""
        return np.concatenate([self.for_record(record).features(own) for record, own in zip(records, at, strict=True)])

    def _over_windows(self, records: Records) -> tuple[np.ndarray, np.ndarray]:
        """Its features at quadrature nodes, and their weights."""
        constant = self.record_features(records)
        if constant is not None:
            return constant, sizes_of(records)[1].max(axis=1)
        values = []
        weights = []
        for _, own in grouped(records, self.record_key):
            term = self.for_record(own[0])
            rule = quadrature_over(own, term)
            values.append(term.features(rule.places))
            weights.append(rule.weights)
        return np.concatenate(values), np.concatenate(weights)

    @property
    def is_stepped(self) -> bool:  # type: ignore[override]
        return all(map(is_stepped, self.functions.values()))

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        return breaks_of(list(self.functions.values()), self.guides, span)

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        return plans_for(list(self.functions.values()), bounds)

    def is_separable(self, bounds: np.ndarray) -> bool:
        return all(is_apart(plans_for([each], bounds)) for each in self.functions.values())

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
            column: Probe(functools.partial(evaluate, each, label, is_log=self._is_log), label, self._is_log)
            for column, (label, each) in enumerate(self.functions.items())
            if is_plain(each)
        }

    def advice(self, draws: Params, records: Records) -> tuple[str, ...]:
        filled = dict.fromkeys(self.functions, 0)
        for _, own in grouped(records, self.record_key):
            for label, each in self.for_record(own[0]).functions.items():
                filled[label] += each._n_filled if isinstance(each, Raster) else 0
        return filled_pixels(filled)


def weighted_sum(probes: list[Probe], weights: Any, at: np.ndarray) -> np.ndarray:
    return np.sum([weight * probe.function(at) for weight, probe in zip(weights, probes, strict=True)], axis=0)


class Covariates(_OfFunctions):
    """``coef @ covariates``, per unit of each covariate as it was given.

    Attributes:
        names: Of the covariates. Once it is bound, there is one for each column or label of an attribute.
        means: Their means over the windows, once it is adapted.
    """

    array_fields = ("means",)
    names: tuple[str, ...]
    means: Any = None
    _is_positive: bool
    _unnamed: list[Covariate]

    def __init__(self, covariates: Any, is_positive: bool = False) -> None:
        unnamed = list(map(as_signal, covariates)) if is_list(covariates) else []
        self._set(_is_positive=is_positive, _unnamed=[each for each in unnamed if not isinstance(each, str)])
        self._set(**vars(self._with_columns(named_covariates(covariates))))

    def _with_columns(self, named: dict[str, Covariate]) -> Self:
        coef = Parameter("coef", 0 if self._is_positive else -np.inf, closed=True, axes=(("covariate", tuple(named)),))
        return self._replace(
            names=tuple(named),
            functions={f"The covariate {name!r}": each for name, each in named.items()},
            width=len(named),
            parameters=(coef,) if named else (),
        )

    def check_meaning(self, records: Records) -> None:
        check_is_shared(self._unnamed, records)

    def bound(self, records: Records) -> Self:
        named: dict[str, Covariate] = {}
        for name, each in zip(self.names, self.functions.values(), strict=True):
            named |= in_columns(name, each, records)
        return _OfFunctions.bound(self._with_columns(named), records)  # type: ignore[return-value]

    def moments(self, records: Records) -> tuple[np.ndarray, np.ndarray]:
        """Each one's mean and standard deviation over the windows. A constant's size stands in for the second."""
        if not self.width:
            return np.zeros(0), np.zeros(0)
        values, weights = self._over_windows(records)
        mean = np.average(values, axis=0, weights=weights)
        sd = np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weights))
        size = np.where(mean == 0, 1, np.abs(mean))
        return mean, np.where(sd > 1e-12 * np.abs(mean), sd, size)

    def adapted(self, context: Context) -> Self:
        mean, sd = self.moments(context.records)
        if self._is_positive:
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

    def covariates(self) -> dict[str, Any]:
        return dict(zip(self.names, self.functions.values(), strict=True))

    def substituted(self, changes: list[tuple[str, Any, Any]], records: Records) -> Self:
        new = {name: new_covariate(given, name) for name, _, given in changes}
        pairs = zip(self.names, self.functions.items(), strict=True)
        functions = {label: new.get(name, old) for name, (label, old) in pairs}
        return _OfFunctions.bound(self._replace(functions=functions), records)  # type: ignore[return-value]

    def centre_in_words(self) -> str:
        return ", ".join(f"{name} = {mean:.6g}" for name, mean in zip(self.names, self.means, strict=True))

    def arguments(self) -> list[str]:
        return [f"covariates={list(self.names)}"] if self.names else []


class LogExposure(_OfFunctions):
    """A known term of the log rate. Where it is minus infinity, there is no exposure."""

    width = 1
    _is_log = True

    def __init__(self, offset: Any) -> None:
        self._set(functions={"The offset": check_covariate(offset, "offset")})

    def known_level(self, records: Records) -> float:
        at = [
            each.centres[each.counts.any(axis=1)] if isinstance(each, Counts) else each._event_places()
            for each in records
        ]
        is_impossible = self.features_in(records, at)[:, 0] <= NO_EXPOSURE
        if is_impossible.any() and (isinstance(records[0], Counts) or getattr(records[0], "_cells", None) is not None):
            is_impossible = np.concatenate(list(map(self._has_no_exposure, records, at)))
        if is_impossible.any():
            raise ValueError(
                f"The offset is the log of 0 at {np.concatenate(at)[np.argmax(is_impossible)]}, but there are events "
                f"in {is_impossible.sum()} such place(s). Correct the exposure, or leave those events out."
            )
        values, weights = self._over_windows(records)
        return float(values.max() + np.log(np.average(np.exp(values[:, 0] - values.max()), weights=weights)))

    def _has_no_exposure(self, record: Any, at: np.ndarray) -> np.ndarray:
        """Whether it is the log of 0 all over the bin or the cell of each place."""
        term = self.for_record(record)
        nodes = quadrature_over((record,), term).places
        index = functools.partial(np.searchsorted, record.edges) if isinstance(record, Counts) else record._cells.index
        return ~np.isin(index(at), index(nodes[term.features(nodes)[:, 0] > NO_EXPOSURE]))

    def held(self, records: Records, chosen: Params) -> tuple[Self, dict[str, Any]]:
        return self._replace(functions={"The offset": Level(self.known_level(records))}, guides=()), {}

    def covariates(self) -> dict[str, Any]:
        return {self.name or "offset": self.functions["The offset"]}

    def substituted(self, changes: list[tuple[str, Any, Any]], records: Records) -> Self:
        for name, _, given in changes:
            if name in self.covariates():
                return self._replace(functions={"The offset": new_covariate(given, name)}).bound(records)
        return self

    def arguments(self) -> list[str]:
        return ["offset"]


class KnownIntensity(_OfFunctions):
    """An intensity with no parameters."""

    width = 1

    def __init__(self, function: Covariate) -> None:
        self._set(functions={"The intensity": function})

    def bound(self, records: Records) -> Self:
        """Its narrow features are sought when it is integrated, but for located events and counts at once."""
        [(label, function)] = self.functions.items()
        check_not_at_events(resolved(function, label, records[0]), label, records)
        if records[0]._in_space:
            return super().bound(records)
        check_priors(function, records[0].domain.dim, [])
        is_counted = isinstance(records[0], Counts) or getattr(records[0], "_cells", None) is not None
        return super().bound(records) if is_counted else self

    def arguments(self) -> list[str]:
        return list(map(name_of, self.functions.values()))

    def features(self, at: np.ndarray) -> np.ndarray:
        values = super().features(at)
        if (values < 0).any():
            raise ValueError(f"The intensity is negative at {at[np.argmax(values < 0)]}. It must be 0 or more.")
        return values

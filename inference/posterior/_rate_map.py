"""The rate over a tracked variable, or with covariates held at chosen values."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels.data import Pattern
from ppmodels.inference.posterior._band import Band, exceedance, intensity_band, rate_unit
from ppmodels.inference.posterior._located import background_band, located_exceedance
from ppmodels.models._holding import held
from ppmodels.parameters._parameter import check_mapping
from ppmodels.terms.effects._label import Label
from ppmodels.terms.effects._offset import Offset

if TYPE_CHECKING:
    from ppmodels.inference.posterior._fit import Fit


@dataclass(frozen=True)
class _Map:
    """What to evaluate and where. With ``along``, the places only number the values of that covariate."""

    fit: "Fit"
    at: Any
    values: dict[str, Any]
    along: str | None = None


def rate_map(fit: "Fit", at: Any, level: float, covariates: Mapping[str, Any] | None) -> Band:
    if fit._records[0]._in_space:
        view, values = _held(fit, covariates)
        words = _in_words(values, covariates or {}) or ("with no earlier events" if fit._traits.has_memory else "")
        return replace(background_band(view, at, level), covariates=values, _held=words)
    fit, whole = unthinned(fit)
    chart = _map_of(fit, at, covariates)
    unit = None if isinstance(fit._records[0], Pattern) else rate_unit(fit._records[0])
    band = intensity_band(chart.fit._path_view, chart.at, level, 0, unit)
    words = ", ".join(filter(None, [whole, _in_words(chart.values, covariates or {})]))
    band = replace(band, covariates=chart.values, _held=words)
    if chart.along is None:
        return band
    return replace(band, at=np.broadcast_to(chart.values[chart.along], len(band.at)), _along=chart.along)


def map_exceedance(
    fit: "Fit", at: Any, threshold: float, replicate: int, covariates: Mapping[str, Any] | None
) -> np.ndarray:
    if fit._records[0]._in_space:
        return located_exceedance(_held(fit, covariates)[0], at, threshold, replicate)
    fit, _ = unthinned(fit)
    if covariates is None and fit._map_view is fit:
        return exceedance(fit._path_view, at, threshold, replicate)
    chart = _map_of(fit, at, covariates)
    return exceedance(chart.fit, chart.at, threshold, replicate)


def _held(fit: "Fit", covariates: Mapping[str, Any] | None) -> tuple["Fit", dict[str, Any]]:
    """For located events, whose map keeps every covariate as it is unless some are chosen."""
    if covariates is None:
        return fit, {}
    model, values = held(fit.model, fit._records, check_mapping(covariates, "covariates"))
    if any(map(np.ndim, values.values())):
        raise ValueError("For located events, give one value of each covariate. fit.effect gives a term's curve.")
    return fit._with_model(model, fit._records), values


def _map_of(fit: "Fit", at: Any, covariates: Mapping[str, Any] | None) -> _Map:
    first = fit._records[0]
    if covariates is None and fit._map_view is fit:
        if at is not None and not isinstance(first, Pattern):
            _check_not_covariates(fit)
        return _Map(fit, at, {})
    model, values = held(fit.model, fit._records, check_mapping(covariates, "covariates"))
    view = fit._with_model(model, fit._records)._map_view
    sizes = {name: len(value) for name, value in values.items() if np.ndim(value)}
    if sizes and (at is not None or view.model._predictor.has_basis):
        raise ValueError(
            f"Give one value of {next(iter(sizes))!r}. Rows of values are for a rate that depends on covariates alone, "
            "and take the place of at."
        )
    if len(set(sizes.values())) > 1:
        raise ValueError(f"The covariates' rows of values must be equally long; got {sizes}.")
    if at is not None or view.model._predictor.has_basis or not values:
        return _Map(view, at, values)
    numbers = np.arange(max(sizes.values(), default=1), dtype=float)
    places = np.tile(numbers[:, None], first.dim) if isinstance(first, Pattern) else numbers
    return _Map(view, places, values, next(iter(sizes or covariates or values)))


def _check_not_covariates(fit: "Fit") -> None:
    """Where the rate in time follows covariates, a row of numbers could be their values as well as times."""
    terms = [term for term in fit.model._predictor.readers if term.parameters]
    names = [name for term in terms for name, given in term.covariates().items() if not isinstance(given, Label)]
    if names:
        raise ValueError(
            f"The rate of {fit.model!r} follows {names[0]!r}, so at could hold its values or times. For the rate at "
            f"values of it, use rate_map(covariates={{{names[0]!r}: values}}); for the rate at times, fit.intensity."
        )


def unthinned(fit: "Fit") -> tuple["Fit", str]:
    """With every point seen at an effort of 1, if the model has a chance of missing some; and that in words."""
    predictor = fit.model._predictor
    if not any(term.is_thinning for term in predictor.readers):
        return fit, ""
    of_survey = [term for term in predictor.readers if term.is_thinning or isinstance(term, Offset)]
    others = tuple(term for term in predictor.terms if term not in of_survey)
    model = fit.model._with_predictors(lambda each: each._replace(terms=others) if each is predictor else each)
    names = " and ".join(repr(term.name) for term in of_survey)
    return fit._with_model(model, fit._records), f"of all points, seen or not, so without {names}"


def _in_words(values: Mapping[str, Any], chosen: Mapping[str, Any]) -> str:
    parts = []
    for name, value in values.items():
        if np.ndim(value) and value.dtype == object:
            parts.append(f"{name} of {', '.join(map(str, value))}")
        elif np.ndim(value):
            parts.append(f"{name} from {value.min():.4g} to {value.max():.4g}")
        elif not isinstance(value, float):
            parts.append(f"{name} = {value}")
        elif name in chosen:
            parts.append(f"{name} = {value:.6g}")
        else:
            parts.append(f"{name} = {value:.4g} (its mean)")
    return f"with {', '.join(parts)}" if parts else ""

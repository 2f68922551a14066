"""One term of a fit on its own."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels._core.padding import pad
from ppmodels.inference.core._density import chunks
from ppmodels.inference.posterior._band import Band, summarised
from ppmodels.inference.posterior._draws import count, flat_draws
from ppmodels.inference.posterior._effect_plots import plot_effect, plot_panels
from ppmodels.terms import Term
from ppmodels.terms.core._term import Chart
from ppmodels.terms.effects._documented import Covariates
from ppmodels.terms.effects._effect import Effect
from ppmodels.terms.effects._splines import OnSplines

if TYPE_CHECKING:
    from ppmodels.inference.posterior._fit import Fit

_MOST_DRAWS = 2000
_CONTINUED_DRAWS = 1000
_DRAWS_AT_ONCE = 64
_PLACES_AT_ONCE = 8192


@dataclass(frozen=True, repr=False, kw_only=True)
class EffectBand(Band):
    """What a term adds to the log rate: the posterior mean and the central interval at each of ``at``.

    Attributes:
        name: The term's key.
        columns: If it has several curves, the label of each column: of a channel, a level of ``by``, or a source.
    """

    name: str
    columns: tuple[Any, ...] | None
    _chart: Chart

    def plot(self, ax: Any = None) -> Any:
        """Curves with bands, intervals for levels, or a map for each column. Returns the axes."""
        return plot_effect(self, ax)


def term_of(fit: "Fit", name: str) -> Term:
    terms = fit.model.terms
    if not terms:
        raise ValueError(f"{fit.model!r} has no terms by name. Build it with pp.Additive, or give it terms=.")
    check_choice("term", name, terms)
    return terms[name]


def _alone(fit: "Fit", name: str, at: Any) -> tuple[Term, Any] | None:
    """One of a model's ``covariates=`` by its own name, with the others at 0."""
    for term in fit.model._predictor.of_kind(Covariates):
        if name in term.names and name not in fit.model.terms:
            return term.about_zero(), {name: at}
    return None


def effect(fit: "Fit", name: str, at: Any, level: float, is_centred: bool = False) -> EffectBand:
    """With ``is_centred``, a term whose zero means nothing is taken about its mean over the data."""
    term, at = _alone(fit, name, at) or (term_of(fit, name), at)
    draws = flat_draws(fit, _MOST_DRAWS)
    own = {each.name: draws[each.name] for each in term.parameters}
    if isinstance(term, OnSplines) and (continued := term.continued_for_chart(at, fit.params, fit._records)):
        term, extension = continued
        rng = np.random.default_rng([fit.seed, 1])
        rows = np.arange(_CONTINUED_DRAWS) * count(own) // _CONTINUED_DRAWS
        whole = [extension.completed({key: values[row] for key, values in own.items()}, rng) for row in rows]
        own = {key: np.stack([params[key] for params in whole]) for key in own}
    chart = term._chart(at, fit._records)
    curves = []
    for features in chart.features:
        parts = []
        for first in range(0, len(features), _PLACES_AT_ONCE):
            values = _values(term, own, features[first : first + _PLACES_AT_ONCE])
            if is_centred and chart.is_relative and isinstance(term, Effect):
                values = values - np.reshape(term.mean_value(own), (len(values), 1, -1))
            parts.append(summarised(values, level))
        curves.append(np.concatenate(parts, axis=1))
    found = np.stack(curves, axis=-1)
    channels = [(each,) for each in fit._records[0]._names] if found.shape[2] > 1 else [()]
    labels = [channel + curve for channel in channels for curve in chart.curves]
    columns = tuple(each[0] if len(each) == 1 else each for each in labels) if labels != [()] else None
    mean, lower, upper = found.reshape(3, len(chart.at), -1) if columns else found[:, :, 0, 0]
    predictor = fit.model._predictor
    unit = "effect on the log rate" if predictor.link == "log" else "effect on the predictor"
    if fit._traits.marks and name in fit.model._predictors[-1].named_terms:
        unit = "effect on the mark"
    is_point = count(own) == 1
    return EffectBand(
        chart.at, mean, lower, upper, level, fit._records[0], unit, is_point, name=name, columns=columns, _chart=chart
    )


def _values(term: Term, draws: dict[str, np.ndarray], features: np.ndarray) -> np.ndarray:
    """Shape ``(draws, places, channels)``."""
    total = count(draws)
    padded = pad(features, 256, repeat=True)
    evaluate = jax.vmap(lambda _, params: term.value(params, padded))
    parts = [
        np.asarray(evaluate(rows, {name: values[rows] for name, values in draws.items()}))[:, : len(features)]
        for rows in chunks(np.arange(total), min(total, _DRAWS_AT_ONCE))
    ]
    return np.concatenate(parts)[:total]


def effect_bands(fit: "Fit", level: float) -> list[EffectBand]:
    """For every term that has parameters, as it is best drawn."""
    terms = {name: term for name, term in fit.model.terms.items() if term.parameters}
    return [effect(fit, name, at, level, True) for name, term in terms.items() for at in term._views()]


def plot_effects(fit: "Fit", level: float) -> Any:
    bands = effect_bands(fit, level)
    if not bands:
        term_of(fit, "")
        raise ValueError(f"No term of {fit.model!r} has parameters, so there is nothing to draw.")
    return plot_panels(bands)

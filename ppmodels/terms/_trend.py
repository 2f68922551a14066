"""The trend of an interacting model: covariates and terms, as one row of coefficients for compiled samplers."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ppmodels._core.subclasses import overridden
from ppmodels.data._replicates import Records
from ppmodels.distributions.excitation._power_law import array_module
from ppmodels.domains import AxisPlan
from ppmodels.domains._grid import joined_plans
from ppmodels.parameters._parameter import Params
from ppmodels.terms._attributes import version_of
from ppmodels.terms._functions import Covariates, LogExposure
from ppmodels.terms._term import Columns, Context, Term
from ppmodels.terms.effects._effect import Effect
from ppmodels.terms.effects._sum import completed_terms, in_words, named_terms


class TrendColumns(Columns):
    """The columns of ``coef``, and then those of each term. An offset has a column whose coefficient is 1.

    Attributes:
        means: Of the columns over the windows, once it is adapted. An offset's is the log of its mean exponential.
    """

    array_fields = ("inner", "means")
    inner: tuple[Term, ...]
    means: Any = None

    def __init__(self, covariates: Any, terms: Mapping[str, Term] | None, taken: list[str]) -> None:
        named = completed_terms(named_terms(terms, [*taken, "coef"]))
        for key, term in named.items():
            if not isinstance(term, Effect | LogExposure) or term.gaussian_sites:
                raise ValueError(
                    f"A cluster or Gibbs model takes terms that are linear and have no hyperparameters; {key!r} is a "
                    f"{type(term).__name__}. Use Linear, Factor, Spline or Offset."
                )
            for name in overridden(type(term), ["sample", "coefficients"]):
                raise ValueError(
                    f"{key!r} has a {name} of its own, which a cluster or Gibbs model would not run. Use priors=."
                )
        self._set(**vars(self._of([Covariates(covariates), *named.values()])))

    def _of(self, inner: list[Term]) -> Self:
        parameters = tuple(each for term in inner for each in term.parameters)
        priors = {name: prior for term in inner for name, prior in term.default_priors.items()}
        width = sum(map(_n_columns, inner))
        return self._replace(inner=tuple(inner), parameters=parameters, default_priors=priors, width=width)

    def check_meaning(self, records: Records) -> None:
        for term in self.inner:
            term.check_meaning(records)

    def bound(self, records: Records) -> Self:
        return self._of([term.bound(records) for term in self.inner])

    def adapted(self, context: Context) -> Self:
        # The samplers take an independent prior for each coefficient as it is reported.
        context = replace(context, given=frozenset(each.name for each in self.parameters))
        adapted = self._of([term.adapted(context) for term in self.inner])
        return adapted._replace(means=np.concatenate([_means(term, context.records) for term in adapted.inner]))

    @property
    def uses_coordinates(self) -> bool:  # type: ignore[override]
        return any(term.uses_coordinates for term in self.inner)

    def record_key(self, record: Any) -> Hashable:
        return tuple(term.record_key(record) for term in self.inner)

    def for_record(self, record: Any) -> Self:
        inner = tuple(term.for_record(record) for term in self.inner)
        if all(new is old for new, old in zip(inner, self.inner, strict=True)):
            return self
        return version_of(self, self.record_key(record), lambda: self._replace(inner=inner))

    def features(self, at: np.ndarray) -> np.ndarray:
        return np.hstack([_dense(term, term.features(at)) for term in self.inner])

    def features_in(self, records: Records, at: Any) -> np.ndarray:
        """At ``at[k]`` in record ``k``, record after record."""
        return np.concatenate([self.for_record(record).features(own) for record, own in zip(records, at, strict=True)])

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        return joined_plans([term.plans(bounds) for term in self.inner])

    # Between parameters and the row of coefficients.

    def coefficients(self, params: Params) -> Any:
        parts = [
            params[term.parameters[0].name].reshape(-1) if term.parameters else np.ones(term.width)
            for term in self.inner
        ]
        return array_module(*parts).concatenate(parts)

    def params_of(self, coefficients: np.ndarray) -> dict[str, np.ndarray]:
        """The inverse of that. Leading axes are kept."""
        columns = np.split(coefficients, np.cumsum(list(map(_n_columns, self.inner)))[:-1], axis=-1)
        return {
            each.name: own.reshape(own.shape[:-1] + each.shape)
            for term, own in zip(self.inner, columns, strict=True)
            for each in term.parameters
        }

    def entry_priors(self, priors: Params) -> list[tuple[Any, tuple[int, ...]]]:
        """For each coefficient its parameter's prior or value, and its index in that parameter."""
        entries: list[Any] = []
        for term in self.inner:
            for each in term.parameters:
                entries += [(priors[each.name], index) for index in np.ndindex(each.shape)]
            if not term.parameters:
                entries += [(np.ones(()), ())] * term.width
        return entries

    def known(self, fixed: Params) -> np.ndarray:
        """The coefficients, with NaN for those that are not fixed."""
        return self.coefficients({each.name: np.full(each.shape, np.nan) for each in self.parameters} | dict(fixed))

    def mean_value(self, params: Params) -> Any:
        return self.coefficients(params) @ self.means if self.width and self.means is not None else None

    # Reports.

    @property
    def named_terms(self) -> dict[str, Term]:
        return {term.name: term for term in self.inner if term.name}

    def covariates(self) -> dict[str, Any]:
        return {name: given for term in self.inner for name, given in term.covariates().items()}

    def substituted(self, changes: list[tuple[str, Any, Any]], records: Records) -> Self:
        return self._replace(inner=tuple(term.substituted(changes, records) for term in self.inner))

    def advice(self, draws: Params, records: Records) -> tuple[str, ...]:
        return tuple(text for term in self.inner for text in term.advice(draws, records))

    def centre_in_words(self) -> str:
        return ", ".join(filter(None, (term.centre_in_words() for term in self.inner)))

    def arguments(self) -> list[str]:
        return self.inner[0].arguments() + in_words(self.named_terms)


def _n_columns(term: Term) -> int:
    return int(np.prod(term.parameters[0].shape)) if isinstance(term, Effect) else term.width


def _dense(term: Term, features: np.ndarray) -> np.ndarray:
    if not isinstance(term, Effect) or not term.is_local:
        return features
    index, factors = term.split(features)
    columns = np.zeros((len(features), _n_columns(term)))
    np.add.at(columns, (np.arange(len(features))[:, None], index), factors)
    return columns


def _means(term: Term, records: Records) -> np.ndarray:
    if isinstance(term, Covariates):
        return term.means
    if isinstance(term, Effect):
        survey = term.survey(records)
        return survey.mean(_dense(term, term.features_from(survey.values)))
    return np.array([term.known_level(records)])

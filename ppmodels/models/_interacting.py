"""Models with no tractable likelihood, and the structure that they offer to backends in its place."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro

from ppmodels._core.subclasses import overridden
from ppmodels.data._replicates import Records, mean_rate
from ppmodels.data.core._clock import to_floats
from ppmodels.distributions._trend import Trend, TrendColumns
from ppmodels.models._model import Model
from ppmodels.parameters._parameter import Parameter, Params
from ppmodels.terms import Term
from ppmodels.terms._predictor import Predictor
from ppmodels.terms.effects._documented import Covariates
from ppmodels.terms.effects._effect import Columns, Effect
from ppmodels.terms.effects._offset import Offset
from ppmodels.terms.effects._sum import completed_terms, in_words, named_terms

# As shares of the window's shortest side.
_PROBED_DISTANCES = np.geomspace(0.001, 0.25, 8)


class InteractingModel(Model):
    """A model in the plane whose parameter ``_level`` is scaled by ``exp(coef @ covariates + terms)``."""

    static_fields: ClassVar[tuple[str, ...]] = ("parameters", "_is_centred")

    offers = ()
    _own: ClassVar[tuple[Parameter, ...]]
    _level: ClassVar[str]
    # Whether the level's prior holds at the covariates' means.
    _is_centred = False

    def __init__(self, covariates: Any, priors: Params | None, terms: Any = None) -> None:
        named = completed_terms(named_terms(terms, [*(each.name for each in self._own), "coef"]))
        for key, term in named.items():
            _check_is_linear(key, term)
        linear = Covariates(covariates)
        predictor = Predictor([*[linear] * bool(linear.variables), *named.values()])
        possible = [*self._own, *predictor.parameters]
        super().__init__(priors, possible)
        self._set(_predictor=predictor, parameters=tuple(possible))

    @property
    def _design(self) -> TrendColumns:
        return TrendColumns(self._predictor.terms)

    def log_likelihood(self, data: Any, params: Params) -> float:
        """This family has none that can be computed."""
        raise ValueError(f"{self!r} has no tractable likelihood. Judge a fit of it with pp.diagnostics.envelope.")

    def _own_defaults(self, rate: float, side: float) -> dict[str, Any]:
        """From the mean rate and the shortest side of a window."""
        raise NotImplementedError

    def adapted(self, records: Records) -> Self:
        self._blank_process().check(records)
        pooled = tuple(record.pooled() for record in records)
        # The samplers take an independent prior for each coefficient as it is reported.
        predictor = self._predictor.adapted(pooled, [each.name for each in self._predictor.parameters])
        means = np.concatenate([np.zeros(0), *(_means(term, pooled) for term in predictor.of_kind(Columns))])
        defaults = self._own_defaults(mean_rate(records)[0], min(record._region.sides.min() for record in records))
        # A prior of the user's is for the level as they see it.
        is_centred = bool(predictor.terms) and self._level not in self._given
        parameters = (*self._own, *predictor.parameters)
        return self._replace(
            _predictor=predictor,
            parameters=parameters,
            _defaults=defaults | predictor.default_priors,
            _constants={"means": means},
            _is_centred=is_centred,
        )

    def sample_parameters(self) -> dict[str, Any]:
        sites = {self._level: f"centred_{self._level}"} if self._is_centred else {}
        params = {each.name: self._sampled(each, sites.get(each.name)) for each in self.parameters}
        if not self._is_centred:
            return params
        level = params[self._level] * jnp.exp(-self._design.coefficients(params) @ self._constants["means"])
        return params | {self._level: numpyro.deterministic(self._level, level)}

    def _sampled(self, parameter: Parameter, site: str | None) -> Any:
        return parameter.sample(self._priors[parameter.name], site)

    def _fingerprint(self, params: Params, records: Records) -> list[float]:
        """Sums over the points' trend."""
        logs = self._trend(params).log_in(records, [pattern.points for pattern in records])
        return [float(logs.sum()), float(np.sum(logs**2))]

    def _trend(self, params: Params) -> Trend:
        return Trend(self._design, self._design.coefficients(params))

    def _as_sites(self, values: dict[str, Any]) -> dict[str, Any]:
        """A start for the sample sites, from one at zero coefficients."""
        return (
            values
            | {f"centred_{self._level}": values[self._level]}
            | {each.name: 0.0 for each in self._design.parameters}
        )

    def _arguments(self) -> list[str]:
        linear = [text for term in self._predictor.of_kind(Covariates) for text in term._arguments()]
        return linear + in_words({key: term for key, term in self.terms.items() if key != "coef"})

    def _settings(self) -> dict[str, str]:
        settings = super()._settings()
        if self._is_centred:
            settings[f"{self._level} prior holds at"] = self._predictor.centre_in_words or "the terms' means"
        return settings


def _check_is_linear(key: str, term: Term) -> None:
    if not isinstance(term, Effect | Offset) or term.gaussian_sites:
        raise ValueError(
            f"A cluster or Gibbs model takes terms that are linear and have no hyperparameters; {key!r} is a "
            f"{type(term).__name__}. Use Linear, Factor, Spline or Offset."
        )
    for name in overridden(type(term), ["sample", "coefficients"]):
        raise ValueError(f"{key!r} has a {name} of its own, which a cluster or Gibbs model would not run. Use priors=.")


def _means(term: Columns, records: Records) -> np.ndarray:
    """Of its columns over the windows. An offset's is the log of its mean exponential."""
    if isinstance(term, Offset):
        return np.array([term.known_level(records)])
    survey = term.survey(records)
    return survey.mean(term.dense(term.features_from(survey.values)))


class MomentModel(InteractingModel):
    """An interacting model with closed forms for its intensity and its pair correlation."""

    # The parameters on which the pair correlation depends.
    _shape: ClassVar[tuple[str, ...]]

    def k_function(self, r: Any, params: Params) -> np.ndarray:
        """The model's K at some distances."""
        return self._k(to_floats(r, "r"), self._shape_values(params))

    def pair_correlation(self, r: Any, params: Params) -> np.ndarray:
        """The model's pair correlation at some distances."""
        return self._g(to_floats(r, "r"), self._shape_values(params))

    def _fingerprint(self, params: Params, records: Records) -> list[float]:
        curve = self.pair_correlation(_PROBED_DISTANCES * records[0]._region.sides.min(), params)
        return super()._fingerprint(params, records) + curve.tolist()

    def _shape_values(self, params: Params) -> dict[str, Any]:
        values = self.fixed() | dict(params)
        for name in self._shape:
            if name not in values:
                raise ValueError(f"params has no value for {name}.")
        return {each.name: each.check_value(values[each.name]) for each in self._own if each.name in self._shape}

    def _k(self, r: np.ndarray, params: Params) -> np.ndarray:
        raise NotImplementedError

    def _g(self, r: np.ndarray, params: Params) -> np.ndarray:
        raise NotImplementedError

    def _rate(self, params: Params) -> Any:
        """The intensity where the covariates are zero."""
        raise NotImplementedError

    def _matching(self, rate: float, known: Params) -> dict[str, Any]:
        """The known parameters, and any other that the intensity then determines."""
        raise NotImplementedError

    def _shape_starts(self, rate: float, reach: float) -> list[dict[str, float]]:
        """From the mean rate and the longest lag, so that they do not depend on the unit."""
        raise NotImplementedError

    def _upper_bounds(self, rate: float) -> dict[str, float]:
        """Beyond which the process does not exist."""
        return {}

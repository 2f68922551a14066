"""Models with no tractable likelihood, and the structure that they offer to backends in its place."""

import functools
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro

from ppmodels.data._clock import to_floats
from ppmodels.data._replicates import Records, mean_rate
from ppmodels.distributions._trend import Trend
from ppmodels.models._criteria import MatchedMoments, palm_likelihood
from ppmodels.models._model import Kind, Model
from ppmodels.parameters._parameter import Parameter, Params
from ppmodels.structures import CompositeLikelihood, Moments
from ppmodels.terms import Predictor, Term
from ppmodels.terms._trend import TrendColumns

# As shares of the window's shortest side.
_PROBED_DISTANCES = np.geomspace(0.001, 0.25, 8)


class InteractingModel(Model):
    """A model in the plane whose parameter ``_level`` is scaled by ``exp(coef @ covariates + terms)``."""

    static_fields: ClassVar[tuple[str, ...]] = ("parameters", "_is_centred")

    _own: ClassVar[tuple[Parameter, ...]]
    _level: ClassVar[str]
    # Whether the level's prior holds at the covariates' means.
    _is_centred = False

    def __init__(self, covariates: Any, priors: Params | None, terms: Any = None) -> None:
        predictor = Predictor([TrendColumns(covariates, terms, [each.name for each in self._own])])
        possible = [*self._own, *predictor.parameters]
        super().__init__(priors, possible)
        self._set(predictor=predictor, parameters=tuple(possible))

    @property
    def _design(self) -> Any:
        return self.predictor.terms[0]

    @property
    def terms(self) -> dict[str, Term]:
        """Of its trend, by key."""
        return self._design.named_terms

    def log_likelihood(self, data: Any, params: Params) -> float:
        """This family has none that can be computed."""
        raise ValueError(f"{self!r} has no tractable likelihood. Judge a fit of it with pp.diagnostics.envelope.")

    def _own_defaults(self, rate: float, side: float) -> dict[str, Any]:
        """From the mean rate and the shortest side of a window."""
        raise NotImplementedError

    def adapted(self, records: Records) -> Self:
        self._blank_process().check(records)
        predictor = self._adapted_predictor(tuple(record.pooled() for record in records))
        defaults = self._own_defaults(mean_rate(records)[0], min(record._region.sides.min() for record in records))
        # A prior of the user's is for the level as they see it.
        is_centred = bool(predictor.terms[0].width) and self._level not in self._given
        parameters = (*self._own, *predictor.parameters)
        return self._replace(
            predictor=predictor,
            parameters=parameters,
            _defaults=defaults | predictor.default_priors,
            _is_centred=is_centred,
        )

    def sample_parameters(self) -> dict[str, Any]:
        sites = {self._level: f"centred_{self._level}"} if self._is_centred else {}
        params = {each.name: self._sampled(each, sites.get(each.name)) for each in self.parameters}
        if not self._is_centred:
            return params
        level = params[self._level] * jnp.exp(-self._design.mean_value(params))
        return params | {self._level: numpyro.deterministic(self._level, level)}

    def _sampled(self, parameter: Parameter, site: str | None) -> Any:
        return parameter.sample(self._priors[parameter.name], site)

    def fingerprint(self, params: Params, records: Records) -> list[float]:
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
        return self._design.arguments()

    def settings(self) -> dict[str, str]:
        settings = super().settings()
        if self._is_centred:
            settings[f"{self._level} prior holds at"] = self._design.centre_in_words()
        return settings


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

    def structure(self, kind: type[Kind], records: Records) -> Any:
        if kind is Moments:
            return MatchedMoments(self, records)
        if kind is CompositeLikelihood and kind in self.offers:
            return CompositeLikelihood(functools.partial(palm_likelihood, self, records))
        return super().structure(kind, records)

    def fingerprint(self, params: Params, records: Records) -> list[float]:
        curve = self.pair_correlation(_PROBED_DISTANCES * records[0]._region.sides.min(), params)
        return super().fingerprint(params, records) + curve.tolist()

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

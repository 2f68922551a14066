"""Models with no tractable likelihood, and the structure that they offer to backends in its place."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppmodels.data._clock import to_floats
from ppmodels.data._replicates import Records, mean_rate
from ppmodels.distributions._trend import Trend
from ppmodels.models._design import Design, named_covariates
from ppmodels.models._model import Model, Params, PriorsOf
from ppmodels.models._parameters import Parameter


class _ScaledPriors(PriorsOf):
    _static = ("_parameters", "_level")
    _level: str

    def __init__(self, model: "InteractingModel") -> None:
        super().__init__(model, tuple(model._priors))
        self._set(_level=model._level, _constants=model._constants)

    def _sample(self) -> dict[str, Any]:
        renamed = {self._level: f"centred_{self._level}"} if "means" in self._constants else {}
        params = {each.name: each.sample(self._priors[each.name], renamed.get(each.name)) for each in self._parameters}
        if renamed:
            level = params[self._level] * jnp.exp(-params["coef"] @ self._constants["means"])
            params[self._level] = numpyro.deterministic(self._level, level)
        return params


class InteractingModel(Model):
    """A model in the plane whose parameter ``_level`` is scaled by ``exp(coef @ covariates)``."""

    _own: ClassVar[tuple[Parameter, ...]]
    _level: ClassVar[str]
    _design: Design

    def __init__(self, covariates: Any, priors: Params | None) -> None:
        design = Design(None, named_covariates(covariates))
        axes = (("covariate", tuple(design.covariates)),)
        possible = [*self._own, *([Parameter("coef", axes=axes)] if design.covariates else [])]
        super().__init__(priors, possible)
        self._set(_design=design, _parameters=tuple(possible))

    def log_likelihood(self, data: Any, params: Params) -> float:
        """This family has none that can be computed."""
        raise ValueError(f"{self!r} has no tractable likelihood. Judge a fit of it with pp.diagnostics.envelope.")

    def _own_defaults(self, rate: float, side: float) -> dict[str, Any]:
        """From the mean rate and the shortest side of a window."""
        raise NotImplementedError

    def _adapted(self, records: Records) -> Self:
        self._blank_process()._check(records)
        design, constants = self._design.on(records), {}
        defaults = self._own_defaults(mean_rate(records)[0], min(record._region.sides.min() for record in records))
        if design.covariates:
            mean, sd, _ = design.moments(records)
            defaults["coef"] = dist.Normal(np.zeros(len(sd)), 2.5 / sd)
            # The level's default prior holds at the covariates' means. A user's is for the level as they see it.
            constants = {} if self._level in self._given else {"means": mean}
        return self._replace(_design=design, _defaults=defaults, _constants=constants)

    def _sample(self) -> dict[str, Any]:
        return self._priors_only()._sample()

    def _priors_only(self) -> Model:
        return _ScaledPriors(self)

    def _prior_program(self, records: Records) -> tuple[Model, Any]:
        return self._priors_only(), None

    def _trend(self, params: Params) -> Trend:
        return Trend(self._design, params.get("coef", np.zeros(0)))

    def _as_sites(self, values: dict[str, Any]) -> dict[str, Any]:
        """A start for the sample sites, from one at zero coefficients."""
        return values | {f"centred_{self._level}": values[self._level], "coef": 0.0}

    def _arguments(self) -> list[str]:
        return self._design.arguments()

    def _settings(self) -> dict[str, str]:
        means = zip(self._design.covariates, self._constants.get("means", ()), strict=False)
        held = ", ".join(f"{name} = {mean:.6g}" for name, mean in means)
        return super()._settings() | ({f"{self._level} prior holds at": held} if held else {})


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

    def _shape_values(self, params: Params) -> dict[str, Any]:
        values = self._fixed() | dict(params)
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

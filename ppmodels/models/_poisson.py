"""The Poisson model."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import numpyro.distributions as dist

from ppmodels._core.errors import check_choice
from ppmodels.bases import Basis, Polynomial
from ppmodels.data import Pattern
from ppmodels.data._replicates import Records, by_channel, total_count, total_exposure
from ppmodels.data._signal import as_signal
from ppmodels.distributions import PoissonProcess
from ppmodels.models._model import Kind, Model
from ppmodels.parameters._parameter import Params, check_mapping
from ppmodels.structures import IndependentParts, Likelihood
from ppmodels.terms import Predictor, Term
from ppmodels.terms._columns import Curve, Intercept
from ppmodels.terms._covariates import named_covariates
from ppmodels.terms._functions import Covariates, KnownIntensity, LogExposure
from ppmodels.terms._whole import Constant, Function

_MOST_DENSE = 1500


class PoissonModel(Model):
    """A Poisson process whose rate is its predictor."""

    @property
    def has_places(self) -> bool:  # type: ignore[override]
        return not self.predictor.has_memory and (
            self.predictor.field is None or self.predictor.field.options.over is None
        )

    def process(self, params: Params) -> PoissonProcess:
        return PoissonProcess(self.predictor.rate(params))

    def held(self, records: Records, covariates: Params) -> tuple[Self, dict[str, Any]]:
        if self.predictor.link is None:
            raise ValueError(f"{self!r} has no covariates to choose.")
        predictor, values = self.predictor.held(records, covariates)
        return self.with_predictor(predictor), values

    def _arguments(self) -> list[str]:
        arguments = [text for term in self.predictor.terms for text in term.arguments()]
        return arguments + (["link='identity'"] if self.predictor.link == "identity" else [])


def linear_terms(basis: Basis | None, covariates: Any, link: str, offset: Any) -> list[Term]:
    terms: list[Term] = []
    if isinstance(basis, Polynomial | None):
        terms.append(Intercept())
    if basis is not None:
        terms.append(Curve(basis, is_positive=link == "identity"))
    if named_covariates(covariates):
        terms.append(Covariates(covariates))
    if offset is not None:
        if link != "log":
            raise ValueError("An offset is a term of the log rate, so it needs link='log'.")
        terms.append(LogExposure(offset))
    return terms


def _predictor_of(intensity: Any, covariates: Any, link: str, offset: Any, integral: Any, priors: Params) -> Predictor:
    intensity = as_signal(intensity)
    has_others = bool(named_covariates(covariates)) or offset is not None
    if callable(intensity):
        if has_others or link != "log":
            raise ValueError(
                "An intensity function is the whole rate, so it takes no covariates, link or offset. To "
                "scale a known intensity by covariates, give its log as the offset."
            )
        is_known = not priors and integral is None
        return Predictor([KnownIntensity(intensity) if is_known else Function(intensity, integral, priors)], None)
    if integral is not None or not isinstance(intensity, Basis | None):
        raise ValueError(
            "intensity must be None, a basis from pp.bases or a function, and only a function takes an "
            f"integral; got {intensity!r}. To fix a constant rate, use priors={{'rate': value}}."
        )
    if intensity is None and not has_others:
        return Predictor([Constant("rate")], None)
    return Predictor(linear_terms(intensity, covariates, link, offset), link)


def _centre(prior: dist.Distribution | np.ndarray) -> np.ndarray:
    if isinstance(prior, dist.LogNormal):
        return np.exp(prior.loc)
    return prior if isinstance(prior, np.ndarray) else np.asarray(prior.mean)


class Poisson(PoissonModel):
    """Independent events with a deterministic intensity. With channels or types, each has parameters of its own.

    ====================  ===========================================  ===============================
    ``intensity``         Rate                                         Parameters
    ====================  ===========================================  ===============================
    None                  constant                                     ``rate``
    None, with covariates ``link^-1(intercept + coef @ covariates)``   ``intercept``, ``coef``
    ``Polynomial``        adds ``weights @ (u, ..., u**degree)``       also ``weights``
    ``BSpline``           ``weights @ basis`` replaces the intercept   ``weights``, ``coef``
    a function            ``intensity(t, **params)``, or of ``x, y``   its other arguments
    ====================  ===========================================  ===============================

    Args:
        intensity: None, a basis from ``pp.bases``, or a function. A function with parameters is written with
            ``jax.numpy``, and each parameter needs a prior, whose support is its constraint. A function
            without any, a ``Signal`` or a ``Raster`` is a known intensity.
        covariates: Functions ``f(t)`` or ``f(x, y)``, ``Signal`` or ``Raster`` objects, in a dict by name or in a
            list. A string names an attribute, of which each record has its own. Labels get a coefficient for each but
            the first in order. ``coef`` is per unit of each covariate as it was given.
        link: ``"log"``, or ``"identity"``, under which the rate is zero wherever the predictor is negative.
        offset: A known term of the log rate, given like a covariate. It may be the log of 0 where there are no events.
        integral: For a function of time, its exact ``integral(start, end, **params)``. Without one, quadrature is
            refined until its error is under about 1e-5 events.
        priors: A NumPyro distribution for any parameter, or a number to fix it.

    ``simulate`` takes ``method="thinning"`` (the default) or, in time, ``method="inversion"``.

    Example:
        >>> fit = pp.fit(pp.Poisson(pp.bases.Polynomial(1)), pp.datasets.coal(), method="mle")
        >>> print(round(fit.log_likelihood, 3))
        -58.598
    """

    offers = IndependentParts, Likelihood

    def __init__(
        self,
        intensity: Any = None,
        covariates: Any = None,
        *,
        link: str = "log",
        offset: Any = None,
        integral: Callable[..., Any] | None = None,
        priors: Params | None = None,
    ) -> None:
        link = "log" if link == "exp" else link  # as a GLM names it
        check_choice("link", link, ("log", "identity"))
        predictor = _predictor_of(intensity, covariates, link, offset, integral, check_mapping(priors, "priors"))
        super().__init__(priors, list(predictor.parameters))
        self._set(predictor=predictor)

    def frozen(self, records: Records) -> Self:
        """A function's narrow features are sought at the priors' centres, before a search can get events for free."""
        model = super().frozen(records)
        in_space = isinstance(records[0], Pattern) and total_count(records) > 0
        if self.is_frozen or not in_space or not isinstance(model.predictor.terms[0], Function):
            return model
        # A prior may have no mean, and the function need not be sound there. The fit is checked again at its optimum.
        with contextlib.suppress(NotImplementedError, ValueError, TypeError):
            params = {name: _centre(prior) for name, prior in model._priors.items()}
            sharpened = model.sharpened(params, records)
            if sharpened.resolution.guides:
                sharpened.pack(records)
                return sharpened
        return model

    def structure(self, kind: type[Kind], records: Records) -> Any:
        return self._parts(records) if kind is IndependentParts else super().structure(kind, records)

    def _parts(self, records: Records) -> IndependentParts | None:
        """For more parameters than a dense Hessian suits, unless a given prior has an axis for the channels."""
        shapes = {each.name: each.shape for each in self.parameters}
        if sum(map(math.prod, shapes.values())) <= _MOST_DENSE or not total_exposure(self._source).all():
            return None
        if not all(each.axes and each.axes[0][1] == records[0]._names for each in self.parameters):
            return None
        for name, prior in self._given.items():
            if len(prior.shape() if isinstance(prior, dist.Distribution) else prior.shape) >= len(shapes[name]):
                return None
        blank = type(self)(**self._saved_arguments())
        sources = by_channel(self._source)
        own = sources if records is self._source else by_channel(records)
        return IndependentParts(tuple(map(blank.frozen, sources)), own)

    def _channel_names(self, params: Params) -> tuple[Any, ...] | None:
        if self.is_frozen:
            return super()._channel_names(params)
        shape = self.predictor.channel_shape(params)
        return tuple(range(shape[0])) if shape else None

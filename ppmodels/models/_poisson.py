"""The Poisson model."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import numpyro.distributions as dist

from ppmodels._core.errors import check_choice
from ppmodels.bases import Basis, Polynomial
from ppmodels.data import Pattern
from ppmodels.data._replicates import Records, by_channel, total_count, total_exposure
from ppmodels.data._signal import as_signal
from ppmodels.distributions import PoissonProcess
from ppmodels.models import _life_cycle as life_cycle
from ppmodels.models._model import Model
from ppmodels.parameters._parameter import Params, check_mapping
from ppmodels.terms import Term
from ppmodels.terms._predictor import Predictor
from ppmodels.terms.core._whole import Constant, Function
from ppmodels.terms.effects._documented import Covariates, Curve, Intercept
from ppmodels.terms.effects._offset import KnownIntensity, Offset

_MOST_DENSE = 1500


class PoissonModel(Model):
    """A Poisson process whose rate is its predictor."""

    @property
    def _has_places(self) -> bool:  # type: ignore[override]
        return not self._predictor.has_memory

    def process(self, params: Params) -> PoissonProcess:
        return PoissonProcess(self._predictor.rate(params))

    def _arguments(self) -> list[str]:
        arguments = [text for term in self._predictor.terms for text in term._arguments()]
        arguments += ["offset"] if self._predictor.of_kind(Offset) else []
        return arguments + (["link='identity'"] if self._predictor.link == "identity" else [])


def linear_terms(basis: Basis | None, covariates: Any, link: str, offset: Any) -> list[Term]:
    terms: list[Term] = []
    if isinstance(basis, Polynomial | None):
        terms.append(Intercept())
    if basis is not None and (basis.n_basis > 1 or not terms):
        terms.append(Curve(basis, is_positive=link == "identity"))
    if (linear := Covariates(covariates)).variables:
        terms.append(linear)
    if offset is not None:
        if link != "log":
            raise ValueError("An offset is a term of the log rate, so it needs link='log'.")
        term = Offset(offset)._named("offset")
        terms.append(term._replace(variables=(replace(term.variables[0], seeks_jumps=False),)))
    return terms


def _predictor_of(intensity: Any, covariates: Any, link: str, offset: Any, integral: Any, priors: Params) -> Predictor:
    intensity = as_signal(intensity)
    has_others = bool(Covariates(covariates).variables) or offset is not None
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
        self._set(_predictor=predictor)

    def frozen(self, records: Records) -> Self:
        """A function's narrow features are sought at the priors' centres, before a search can get events for free."""
        model = super().frozen(records)
        in_space = isinstance(records[0], Pattern) and total_count(records) > 0
        if self._is_frozen or not in_space or not isinstance(model._predictor.terms[0], Function):
            return model
        # A prior may have no mean, and the function need not be sound there. The fit is checked again at its optimum.
        with contextlib.suppress(NotImplementedError, ValueError, TypeError):
            params = {name: _centre(prior) for name, prior in model._priors.items()}
            sharpened = life_cycle.sharpened(model, params, records)
            if sharpened._resolution.hints:
                sharpened.pack(records)
                return sharpened
        return model

    def _by_channel(self, records: Records) -> list[tuple[Model, Records]] | None:
        """For more parameters than a dense Hessian suits."""
        if sum(math.prod(each.shape) for each in self.parameters) <= _MOST_DENSE or self._has_priors_by_channel():
            return None
        are_apart = all(each.axes and each.axes[0][1] == records[0]._names for each in self.parameters)
        if not are_apart or not total_exposure(self._source).all():
            return None
        blank = self._replace(_predictor=self._predictor.as_given, _is_frozen=False)
        sources = by_channel(self._source)
        return list(
            zip(map(blank.frozen, sources), sources if records is self._source else by_channel(records), strict=True)
        )

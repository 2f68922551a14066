"""The Poisson model."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from ppmodels.data._replicates import Records
from ppmodels.distributions import PoissonProcess
from ppmodels.models._intensities import Form, form_of
from ppmodels.models._model import Model, Params


class FormModel(Model):
    """A model whose parameters and default priors begin with those of a ``Form``."""

    _form: Form

    def _adapted(self, records: Records) -> Self:
        made = self._form.adapted(records)
        # A prior of the user's is for the parameter as they see it, not for its centred version.
        constants = {name: value for name, value in made.constants.items() if name not in self._given}
        return self._replace(
            _form=made.form, _parameters=tuple(made.parameters), _defaults=made.defaults, _constants=constants
        )

    def _arguments(self) -> list[str]:
        return self._form.arguments()

    def _settings(self) -> dict[str, str]:
        return super()._settings() | self._form.settings(self._constants)


class Poisson(FormModel):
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
            list. ``coef`` is per unit of each covariate as it was given.
        link: ``"log"``, or ``"identity"``, under which the rate is zero wherever the predictor is negative.
        offset: A known term of the log rate, given like a covariate.
        integral: For a function of time, its exact ``integral(start, end, **params)``. Without one, quadrature is
            refined until its error is under about 1e-5 events.
        priors: A NumPyro distribution for any parameter, or a number to fix it.

    ``simulate`` takes ``method="thinning"`` (the default) or, in time, ``method="inversion"``.

    Example:
        >>> fit = pp.fit(pp.Poisson(pp.bases.Polynomial(1)), pp.datasets.coal(), method="mle")
        >>> print(round(fit.log_likelihood, 3))
        -58.598
    """

    methods = ("laplace", "mle", "mcmc", "svi")
    _static = ("_parameters", "_form")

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
        form = form_of(intensity, covariates, link, offset, integral, priors)
        super().__init__(priors, form.possible())
        self._set(_form=form)

    def _sample(self) -> dict[str, Any]:
        return self._form.sample(self._parameters, self._priors, self._constants)

    def _process(self, params: Params) -> PoissonProcess:
        return PoissonProcess(self._form.rate(params))

    def _starts(self, records: Records) -> list[dict[str, Any]]:
        return self._form.starts(self._defaults)

    def _channel_names(self, params: Params) -> tuple[Any, ...] | None:
        if self._is_frozen:
            return super()._channel_names(params)
        shape = self._form.channel_shape({name: np.shape(value) for name, value in params.items()})
        return tuple(range(shape[0])) if shape else None

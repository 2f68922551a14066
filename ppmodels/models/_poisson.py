"""The Poisson model."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import numpyro.distributions as dist

from ppmodels._core.errors import check_choice, warn
from ppmodels.bases import BSpline, Tensor
from ppmodels.bases._extended import uncovered
from ppmodels.data import Pattern
from ppmodels.data._clock import to_floats
from ppmodels.data._replicates import Records, total_count
from ppmodels.distributions import PoissonProcess
from ppmodels.models._intensities import Custom, Form, Linear, form_of
from ppmodels.models._model import Model, Params, window_boxes

_HELD = (
    "Beyond the window that its spline was made for, the spline holds its end value, and its uncertainty does not "
    "grow. For a rate that goes on varying, use pp.LGCP."
)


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

    def _held(self, records: Records, covariates: Params) -> tuple[Self, dict[str, Any]]:
        """An offset is held at its mean. For arrays of values, place ``k`` stands for the ``k``-th of each."""
        if not isinstance(self._form, Linear):
            raise ValueError(f"{self!r} has no covariates to choose.")
        design = self._form.design
        means, _, level = design.moments(records)
        values: dict[str, Any] = dict(zip(design.covariates, means.tolist(), strict=True))
        for name, value in covariates.items():
            check_choice("covariate", name, design.covariates)
            numbers = to_floats(value, f"The value of {name!r}")
            if numbers.ndim > 1 or not numbers.size or not np.isfinite(numbers).all():
                raise ValueError(f"The value of {name!r} must be a finite number, or a row of them; got {value!r}.")
            values[name] = numbers if numbers.size > 1 else numbers.item()
        held = {name: _held_at(value) for name, value in values.items()}
        design = replace(design, covariates=held, offset=_held_at(level), guides=())
        return self._replace(_form=replace(self._form, design=design)), values


def _centre(prior: dist.Distribution | np.ndarray) -> np.ndarray:
    if isinstance(prior, dist.LogNormal):
        return np.exp(prior.loc)
    return prior if isinstance(prior, np.ndarray) else np.asarray(prior.mean)


def _held_at(value: float | np.ndarray) -> Callable[..., Any]:
    if isinstance(value, np.ndarray):
        return lambda first, *others: value[first.astype(int)]
    return lambda *coordinates: value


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

    def _frozen(self, records: Records) -> Self:
        """A function's narrow features are sought at the priors' centres, before a search can get events for free."""
        model = super()._frozen(records)
        in_space = isinstance(records[0], Pattern) and total_count(records) > 0
        if self._is_frozen or not in_space or not isinstance(model._form, Custom):
            return model
        # A prior may have no mean, and the function need not be sound there. The fit is checked again at its optimum.
        with contextlib.suppress(NotImplementedError, ValueError, TypeError):
            params = {name: _centre(prior) for name, prior in model._priors.items()}
            sharpened = model._sharpened(params, records)
            if sharpened._resolution.guides:
                sharpened._pack(records)
                return sharpened
        return model

    def _starts(self, records: Records) -> list[dict[str, Any]]:
        return self._form.starts(self._defaults)

    @property
    def _has_own_shape(self) -> bool:
        return not isinstance(self._form, Linear) or self._form.design.basis is not None

    @property
    def _splines(self) -> Tensor | None:
        basis = self._form.design.basis if isinstance(self._form, Linear) else None
        if isinstance(basis, BSpline):
            return Tensor(basis)
        return basis if isinstance(basis, Tensor) else None

    def _uncovered(self, boxes: np.ndarray) -> np.ndarray:
        return super()._uncovered(boxes) if self._splines is None else uncovered(self._splines, boxes)

    def _continuation(self, boxes: np.ndarray, params: Params) -> None:
        if self._uncovered(boxes).any():
            warn(f"{self!r}: {_HELD}")

    def _advice(self, draws: Params, records: Records) -> tuple[str, ...]:
        return (_HELD,) if self._uncovered(window_boxes(records)).any() else ()

    def _channel_names(self, params: Params) -> tuple[Any, ...] | None:
        if self._is_frozen:
            return super()._channel_names(params)
        shape = self._form.channel_shape({name: np.shape(value) for name, value in params.items()})
        return tuple(range(shape[0])) if shape else None

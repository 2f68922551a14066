"""The result of fitting a model."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from ppmodels._core.errors import check_integer, check_probability
from ppmodels._core.precision import in_float64
from ppmodels.data._replicates import Records, as_given, as_records, even_spread, total_count, window_boxes
from ppmodels.distributions import HiddenState, PointProcess, Traits
from ppmodels.inference.core._prior import prior_draws
from ppmodels.inference.core._result import MARGINAL, NONE, PRIOR, Result, log_likelihood_at, single_draw
from ppmodels.inference.io._export import to_arviz
from ppmodels.inference.io._saving import read, save
from ppmodels.inference.posterior._own_code import OwnCode, of_fit
from ppmodels.inference.posterior._predictions import Predictions
from ppmodels.inference.posterior._states import states
from ppmodels.inference.posterior._summary import describe_fit, summary_table
from ppmodels.inference.posterior._variants import Variants
from ppmodels.inference.posterior._views import Views
from ppmodels.models import Model
from ppmodels.models._function import as_model
from ppmodels.models._observed import left_out
from ppmodels.parameters._parameter import check_mapping
from ppmodels.terms._extension import Extension


def check_model(model: Any) -> None:
    if isinstance(model, type) or not callable(model):
        raise ValueError(f"model must be an instance such as pp.Poisson(), or a NumPyro function; got {model!r}.")


def _model_and_records(model: Any, data: Any) -> tuple[Model, Records]:
    check_model(model)
    model = as_model(model, data)
    return model, model.observed_records(as_records(data))


class Fit(Predictions, Views, Variants):
    """A model, its data, and what a method found. Made by ``pp.fit`` or ``Fit.from_params``.

    Attributes:
        model: The model, with its priors, knots and standardisation frozen.
        data: The data object, or the list of replicates.
        method: The method's name, or None for given parameters. ``seed``, ``options`` and ``n_blocks`` are as given.
        params: The optimum, or the posterior mean if the draws were sampled or come from ``"svi"``.
        draws: Arrays shaped ``(chain, draw, ...)``. A fit with no uncertainty has one draw.
        log_likelihood: At ``params``; None for a model with no tractable likelihood, or if given parameters lack
            weights that the data need.
        converged: Whether the method reached a trustworthy answer. If not, ``notes`` says why.
        uncertainty: What the draws are: ``"exact sampling"``, ``"Gaussian approximation"``,
            ``"calibrated composite likelihood"``, ``"prior"`` or ``"none"``.
        diagnostics: The method's checks on itself, such as ``r_hat`` or ``pareto_k``. For an approximation, ``check``
            says how it was checked. ``resampled_ess`` or ``sampled_because`` is there if it was repaired.
        objective: The optimiser's objective at each iteration.
    """

    _continuation: Extension | None = None

    def __init__(
        self,
        result: Result,
        data: Any,
        method: str | None,
        seed: int,
        options: Mapping[str, Any],
        n_blocks: int | None = None,
    ) -> None:
        self._result = result
        self.model, self.data, self.method, self.seed = result.model, data, method, seed
        self.options, self.n_blocks = dict(options), n_blocks
        self.params = {name: np.asarray(value)[()] for name, value in result.params.items()}
        self.draws = result.draws
        self.log_likelihood = result.log_likelihood
        if (
            self.log_likelihood is not None
            and getattr(data[0] if isinstance(data, list) else data, "region", None) is not None
        ):
            self.log_likelihood += even_spread(self._records)
        self.converged = not result.failures
        self.uncertainty = result.uncertainty
        self.diagnostics = result.diagnostics
        self.objective = np.array(result.objective)
        self._own_code = OwnCode.of(self)

    @classmethod
    @in_float64
    def from_params(cls, model: Any, data: Any, params: Mapping[str, Any]) -> "Fit":
        """A known model on some data, for checks and simulation. It has no uncertainty.

        Example:
            >>> fit = pp.Fit.from_params(pp.Poisson(), pp.Events([1, 2, 3], (0, 10)), {"rate": 0.5})
            >>> round(fit.log_likelihood, 3)
            -7.079
        """
        data = as_given(as_records(data), data)
        params = check_mapping(params, "params")
        model, records = _model_and_records(model, data)
        model = model.for_params(params, records).frozen(records)
        values = model.checked(params)
        model = model.refined(values, records) or model
        is_covered = model.continued(window_boxes(records), values, records) is None
        result = Result(
            model,
            values,
            single_draw(values),
            log_likelihood_at(model, records, values) if is_covered else None,
            NONE,
            advice=left_out(model.with_known_history(as_records(data)), records),
        )
        return cls(result, data, None, 0, {})

    @classmethod
    @in_float64
    def from_prior(cls, model: Any, data: Any, *, num_samples: int = 500, seed: int = 0) -> "Fit":
        """A fit whose draws are from the prior, to simulate, plot and check. The data scale any default priors.

        Example:
            >>> pp.Fit.from_prior(pp.Poisson(), pp.datasets.coal(), num_samples=50).draws["rate"].shape
            (1, 50)
        """
        data = as_given(as_records(data), data)
        model, records = _model_and_records(model, data)
        model = model.frozen(records)
        try:
            draws = prior_draws(
                model, records, check_integer("num_samples", num_samples), check_integer("seed", seed, 0)
            )
        except NotImplementedError as error:
            raise ValueError(
                f"The prior of {model!r} cannot be drawn from: {str(error) or 'it is improper'}."
            ) from None
        params = {name: values[0, 0] for name, values in draws.items()}
        return cls(Result(model, params, draws, None, PRIOR), data, None, seed, {})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_processes", "_traits")}

    def __repr__(self) -> str:
        return describe_fit(self)

    @property
    def priors(self) -> Mapping[str, Any]:
        """Those of the frozen model, the defaults among them.

        Example:
            >>> fit = pp.fit(pp.Poisson(), pp.datasets.coal())
            >>> type(fit.priors["rate"]).__name__
            'LogNormal'
        """
        return self.model.priors

    @property
    def route(self) -> str | None:
        """The structure that the method exploited, in words.

        Example:
            >>> fit = pp.fit(pp.Poisson(), pp.datasets.coal())
            >>> fit.route
            'the NumPyro program'
        """
        return self.diagnostics.get("route")

    @property
    def notes(self) -> tuple[str, ...]:
        """Why the fit did not converge, and any advice.

        Example:
            >>> fit = pp.fit(pp.Poisson(), pp.datasets.coal())
            >>> fit.notes
            ()
        """
        failures = self._result.failures
        return (f"did not converge: {'; and '.join(failures)}.",) * bool(failures) + self._result.advice

    @property
    def standard_errors(self) -> Mapping[str, Any] | None:
        """For maximum likelihood, from the observed information; infinite on a boundary or if not identified.

        Example:
            >>> fit = pp.fit(pp.Poisson(), pp.datasets.coal(), "mle")
            >>> print(fit.standard_errors["rate"].round(3))
            0.123
        """
        errors = self._result.columns.get("se")
        return None if errors is None else MappingProxyType({name: value[()] for name, value in errors.items()})

    @property
    def aic(self) -> float | None:
        """For maximum likelihood with ``k`` free parameters, ``2 k - 2 log_likelihood``.

        Example:
            >>> fit = pp.fit(pp.Poisson(), pp.datasets.coal(), "mle")
            >>> round(fit.aic, 1)
            180.1
        """
        return self._criterion(2.0)

    @property
    def bic(self) -> float | None:
        """For maximum likelihood, ``k log(number of events) - 2 log_likelihood``.

        Example:
            >>> fit = pp.fit(pp.Poisson(), pp.datasets.coal(), "mle")
            >>> round(fit.bic, 1)
            183.4
        """
        return self._criterion(math.log(max(total_count(self._records), 1)))

    def summary(self, level: float = 0.9, *, latent: bool = False) -> pd.DataFrame:
        """A row for each entry of each parameter, with its central interval. ``latent`` adds a field's weights.

        Example:
            >>> fit = pp.fit(pp.Poisson(), pp.datasets.coal())
            >>> list(fit.summary(level=0.8).columns)
            ['mean', 'sd', '10%', '90%']
        """
        return summary_table(self, level, latent)

    @of_fit
    def filter(self, data: Any = None, *, method: str = "newton", level: float = 0.9) -> Any:
        """For a state-space model, the state in each bin given those up to it: ``States``, or one for each replicate.

        ``data`` defaults to the fitted data, and goes on from them if it starts where they end.
        ``"newton"`` finds each update's mode and integrates around it.
        ``"moments"`` is dynamax's conditional-moments filter, which linearises once and can overshoot after a burst.
        For a hidden Markov model, it and ``smooth`` are ``states``.

        Example:
            >>> truth = {"transition": 0.9, "loadings": np.ones((5, 1)), "bias": 0.0}
            >>> fit = pp.Fit.from_params(pp.PoissonLDS(1), pp.PoissonLDS(1).simulate(truth, (0, 200)), truth)
            >>> fit.filter().mean.shape
            (200, 1)
        """
        if self._processes[0].discrete_state is not None:
            return self.states(data, smooth=False)
        return states(self, data, method, level, smooth=False)

    @of_fit
    def smooth(self, data: Any = None, *, method: str = "newton", level: float = 0.9) -> Any:
        """As ``filter``, given the whole record.

        ``"newton"`` gives the mode of the whole path, and the covariances from the curvature there. ``"variational"``
        gives the closest Gaussian, whose mean is nearer the true one when counts are low.

        Example:
            >>> truth = {"transition": 0.9, "loadings": np.ones((5, 1)), "bias": 0.0}
            >>> fit = pp.Fit.from_params(pp.PoissonLDS(1), pp.PoissonLDS(1).simulate(truth, (0, 200)), truth)
            >>> bool(fit.smooth().cov.mean() < fit.filter().cov.mean())
            True
        """
        if self._processes[0].discrete_state is not None:
            return self.states(data, smooth=True)
        return states(self, data, method, level, smooth=True)

    @of_fit
    def branching(self, tolerance: float = 1e-9) -> Any:
        """For a self-exciting model at ``params``: each event's background and parent probabilities.

        Parents that together hold less than ``tolerance`` of an event's probability are left out. Returns a
        ``pp.distributions.Branching``, or one for each replicate.

        Example:
            >>> params = {"baseline": 1.0, "branching_ratio": 0.5, "decay": 2.0}
            >>> pp.Fit.from_params(pp.Hawkes(), pp.Events([1.0, 1.1], (0, 5)), params).branching().background.round(2)
            array([1.  , 0.55])
        """
        check_probability("tolerance", tolerance)
        found = {}
        for process, own in self.model.sites(self.params, self._records):
            if process.excitation is None:
                raise ValueError(f"In {self.model!r} no event triggers another, so there is no branching.")
            found.update({k: process.excitation.branching(self._records[k], tolerance) for k in own})
        return as_given([found[k] for k in sorted(found)], self.data)

    @of_fit
    def to_arviz(self, n_blocks: int | None = None, *, n_sim: int | None = None) -> Any:
        """The draws, sample statistics, and the log-likelihood of each block of the window.

        The default blocks depend on the data alone, so exports of the same data line up in ``az.compare``.
        The export also has ``n_sim`` draws of the prior, and the blocks' counts in as many posterior simulations, with
        inf for any that exploded. The default is 200, or fewer for a large record. ``az.loo_pit`` needs one for
        each draw.

        A cluster model's log-likelihood is given each draw's parents. A state-space model's estimate by ``"em"`` is
        given 200 approximate draws.

        Example:
            >>> fit = pp.fit(pp.Poisson(), pp.datasets.coal())
            >>> fit.to_arviz(n_blocks=10, n_sim=0).log_likelihood["events"].shape
            (4, 500, 10)
        """
        return to_arviz(self, self.n_blocks if n_blocks is None else n_blocks, n_sim)

    @of_fit
    def save(self, path: str | os.PathLike[str], *, log_likelihood: bool = True) -> None:
        """Write one NetCDF file, which ArviZ opens as it is and ``pp.load`` turns back into this fit.

        Args:
            path: An existing file is replaced only once the new one is whole.
            log_likelihood: Whether to include the blocks' log-likelihoods for ArviZ, which take a pass over the data
                for each draw. ``pp.load`` does not need them.

        Example:
            >>> import tempfile
            >>> fit = pp.fit(pp.Poisson(), pp.datasets.coal())
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.save(f"{folder}/coal.nc")
            ...     pp.load(f"{folder}/coal.nc").params == fit.params
            True
        """
        save(self, path, log_likelihood)

    @cached_property
    def _records(self) -> Records:
        """The data as the model scores them."""
        return self.model.observed_records(as_records(self.data))

    @property
    def _draw_shape(self) -> tuple[int, ...]:
        return next((values.shape[:2] for values in self.draws.values()), (1, 1))

    @property
    def _n_draws(self) -> int:
        return math.prod(self._draw_shape)

    @cached_property
    @in_float64
    def _processes(self) -> list[PointProcess]:
        """At ``params``."""
        return [process for process, _ in self.model.sites(self.params, self._records)]

    @cached_property
    @in_float64
    def _traits(self) -> Traits:
        """Of a draw, which may hold latent variables that ``params`` does not."""
        latent = {name: values[0, 0] for name, values in self.draws.items() if name not in self.params}
        if not latent or self._continuation is not None:
            return Traits.joint([process.traits for process in self._processes])
        return Traits.joint([process.traits for process, _ in self.model.sites(self.params | latent, self._records)])

    @property
    def _hidden_state(self) -> HiddenState:
        """At ``params``, for a fit that has one."""
        state = self._processes[0].hidden_state
        assert state is not None
        return state

    def _check_own_code(self) -> None:
        if self._own_code is not None:
            self._own_code.check()

    def _criterion(self, penalty: float) -> float | None:
        n_free = self._result.n_free
        maximum = self.diagnostics.get(MARGINAL, self.log_likelihood)
        return None if n_free is None or maximum is None else penalty * n_free - 2 * maximum


@in_float64
def load(path: str | os.PathLike[str], model: Any = None) -> Fit:
    """A fit that ``Fit.save`` wrote, with its model, priors, data, draws and options. No code in the file is run.

    Args:
        path: The file.
        model: The same model again, if it held a function of your own or was one. Only those are taken from it.
    """
    result, settings = read(path, model)
    if model is not None and result.uncertainty != PRIOR:
        params = {name: np.asarray(value) for name, value in result.params.items()}
        result = replace(
            result, model=result.model.reloaded(params, result.model.observed_records(as_records(settings["data"])))
        )
    return Fit(result, **settings)

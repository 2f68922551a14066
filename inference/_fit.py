"""The result of fitting a model."""

import copy
import math
import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from ppmodels._core.errors import check_integer, check_probability, warn
from ppmodels._core.precision import in_float64
from ppmodels.data import Counts
from ppmodels.data._record import Timed
from ppmodels.data._replicates import Records, as_given, as_records, total_count
from ppmodels.inference._band import Band, Estimate, intensity_band
from ppmodels.inference._draws import CONTINUATION, STATE_DRAWS, flat_draws
from ppmodels.inference._expected_count import expected_count
from ppmodels.inference._export import to_arviz
from ppmodels.inference._predict import Simulations, collected, future_of, simulated
from ppmodels.inference._prior import prior_draws
from ppmodels.inference._rate_map import map_exceedance, rate_map
from ppmodels.inference._result import NONE, PRIOR, Result, log_likelihood_at, single_draw
from ppmodels.inference._saving import read, save
from ppmodels.inference._states import states
from ppmodels.inference._summary import describe_fit, summary_table
from ppmodels.models import Model
from ppmodels.models._field_continuation import Continuation
from ppmodels.models._function import FunctionModel
from ppmodels.models._model import window_boxes
from ppmodels.models._parameters import check_mapping

_PATHS = 400
_CONTINUED_DRAWS = 1000
# A very wide field gets fewer draws.
_FEWEST_CONTINUED = 250
_MOST_CONTINUED_WEIGHTS = 10_000_000


def check_model(model: Any) -> None:
    if isinstance(model, type) or not callable(model):
        raise ValueError(f"model must be an instance such as pp.Poisson(), or a NumPyro function; got {model!r}.")


def frozen_model(model: Any, data: Any) -> Model:
    check_model(model)
    return (model if isinstance(model, Model) else FunctionModel(model, data))._frozen(as_records(data))


class Fit:
    """A model, its data, and what a method found. Made by ``pp.fit`` or ``Fit.from_params``.

    Attributes:
        model: The model, with its priors, knots and standardisation frozen.
        data: The data object, or the list of replicates.
        method: The method's name, or None for given parameters. ``seed``, ``options`` and ``n_blocks`` are as given.
        params: The optimum, or the posterior mean if the draws were sampled or come from ``"svi"``.
        draws: Arrays shaped ``(chain, draw, ...)``. A fit with no uncertainty has one draw.
        log_likelihood: At ``params``; None for a model with no tractable likelihood.
        converged: Whether the method reached a trustworthy answer. If not, ``notes`` says why.
        uncertainty: What the draws are: ``"exact sampling"``, ``"Gaussian approximation"``,
            ``"calibrated composite likelihood"``, ``"prior"`` or ``"none"``.
        diagnostics: The method's checks on itself, such as ``r_hat`` or ``pareto_k``. For an approximation, ``check``
            says how it was checked. ``resampled_ess`` or ``sampled_because`` is there if it was repaired.
        objective: The optimiser's objective at each iteration.
    """

    _continuation: Continuation | None = None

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
        self.converged = not result.failures
        self.uncertainty = result.uncertainty
        self.diagnostics = result.diagnostics
        self.objective = np.array(result.objective)

    @classmethod
    @in_float64
    def from_params(cls, model: Any, data: Any, params: Mapping[str, Any]) -> "Fit":
        """A known model on some data, for checks and simulation. It has no uncertainty."""
        records = as_records(data)
        data = as_given(records, data)
        params = check_mapping(params, "params")
        model = frozen_model(model._for_params(params, records) if isinstance(model, Model) else model, data)
        values = model._checked(params)
        model = model._refined(values, records) or model
        scored, at = model, values
        if model._uncovered(window_boxes(records)).any():
            scored, at = model._at_field_mean(values, records)
        result = Result(model, values, single_draw(values), log_likelihood_at(scored, records, at), NONE)
        return cls(result, data, None, 0, {})

    @classmethod
    @in_float64
    def from_prior(cls, model: Any, data: Any, *, num_samples: int = 500, seed: int = 0) -> "Fit":
        """A fit whose draws are from the prior, to simulate, plot and check. The data scale any default priors."""
        records = as_records(data)
        model = frozen_model(model, as_given(records, data))
        try:
            draws = prior_draws(
                model, records, check_integer("num_samples", num_samples), check_integer("seed", seed, 0)
            )
        except NotImplementedError as error:
            raise ValueError(
                f"The prior of {model!r} cannot be drawn from: {str(error) or 'it is improper'}."
            ) from None
        params = {name: values[0, 0] for name, values in draws.items()}
        return cls(Result(model, params, draws, None, PRIOR), as_given(records, data), None, seed, {})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_processes"}

    def __repr__(self) -> str:
        return describe_fit(self)

    @property
    def priors(self) -> Mapping[str, Any]:
        return self.model.priors

    @property
    def notes(self) -> tuple[str, ...]:
        """Why the fit did not converge, and any advice."""
        failures = self._result.failures
        return (f"did not converge: {'; and '.join(failures)}.",) * bool(failures) + self._result.advice

    @property
    def standard_errors(self) -> Mapping[str, Any] | None:
        """For maximum likelihood, from the observed information; infinite on a boundary or if not identified."""
        errors = self._result.columns.get("se")
        return None if errors is None else MappingProxyType({name: value[()] for name, value in errors.items()})

    @property
    def aic(self) -> float | None:
        """For maximum likelihood with ``k`` free parameters, ``2 k - 2 log_likelihood``."""
        return self._criterion(2.0)

    @property
    def bic(self) -> float | None:
        """For maximum likelihood, ``k log(number of events) - 2 log_likelihood``."""
        return self._criterion(math.log(max(total_count(self._records), 1)))

    def summary(self, level: float = 0.9, *, latent: bool = False) -> pd.DataFrame:
        """A row for each entry of each parameter, with its central interval. ``latent`` adds a field's weights."""
        return summary_table(self, level, latent)

    @in_float64
    def intensity(self, at: Any = None, level: float = 0.9, *, replicate: int = 0) -> Band:
        """The intensity over the draws, given the replicate's earlier events. ``at`` defaults to a grid.

        Beyond the window a field follows its prior, given the fitted part, so the band widens.
        For a state-space model it is smoothed: it is over draws of the path given the whole replicate.
        """
        return intensity_band(self._path_view, at, level, replicate)

    @in_float64
    def rate_map(self, at: Any = None, level: float = 0.9, *, covariates: Mapping[str, Any] | None = None) -> Band:
        """For a field over a tracked variable, the rate at positions ``(n, d)``, with covariates at their means.

        For any other model it is ``intensity``, so in time ``at`` holds times, unless ``covariates`` is given.

        Args:
            at: The default is a grid.
            level: Of the band.
            covariates: Values by name, at which to hold the covariates of a ``Poisson`` or ``LGCP`` model. The others,
                and any offset, are at their means, and the band's ``covariates`` lists them all. Where the rate
                depends on covariates alone, leave out ``at``; rows of values then give a curve.

        Example:
            >>> fit = pp.fit(pp.Poisson(covariates={"year": lambda t: t}), pp.datasets.coal(), "mle")
            >>> fit.rate_map(covariates={"year": [1860, 1920]}).mean.round(1)
            array([3.4, 1.1])
        """
        return rate_map(self, at, level, covariates)

    @in_float64
    def exceedance(
        self, at: Any, threshold: float, *, replicate: int = 0, covariates: Mapping[str, Any] | None = None
    ) -> np.ndarray:
        """The probability that the intensity is above a threshold, at each place of ``rate_map``."""
        return map_exceedance(self, at, threshold, replicate, covariates)

    @in_float64
    def expected_count(
        self, region: Any = None, level: float = 0.9, *, replicate: int = 0, clip: bool | None = None
    ) -> Estimate:
        """The integral of the intensity over an interval, a box or a polygon. The default is the window.

        Args:
            region: ``(start, end)`` in time; in space, given like a window.
            level: Of the interval.
            replicate: Whose window and history to use.
            clip: True counts only the part of the region in the window, and False all of it. By default a region in
                space is clipped, with a warning, and an interval is not. A model with a memory needs ``forecast``
                beyond its window.
        """
        return expected_count(self._path_view, region, level, replicate, clip)

    def plot(self, ax: Any = None, *, level: float = 0.9, replicate: int = 0) -> Any:
        """The intensity or the rate map, with its uncertainty and the data. See ``Band.plot``."""
        band = (
            self.intensity(None, level, replicate=replicate) if self._map_view is self else self.rate_map(None, level)
        )
        return band.plot(ax)

    @in_float64
    def simulate(self, n: int = 1, seed: Any = 0, *, max_events: int | None = None) -> Simulations:
        """Data sets like the fitted one, each from another posterior draw.

        A draw that passes ``max_events`` (by default 100 times the usual number, and at least 100,000) is
        left out, with a warning, and counted in the result's ``exploded``.
        """
        return collected(self, simulated(self, n, seed, max_events), n)

    @in_float64
    def forecast(self, until: Any, n: int = 1000, seed: Any = 0, *, max_events: int | None = None) -> Simulations:
        """Futures from the window's end until a time, given the observed history. Capped like ``simulate``."""
        if not isinstance(self._records[0], Timed):
            raise ValueError("A pattern has no future to forecast. Use fit.simulate.")
        future = tuple(future_of(record, until, self.model._bin_width) for record in self._records)
        return collected(self, simulated(self._forecast_view, n, seed, max_events, future), n)

    @in_float64
    def filter(self, data: Any = None, *, method: str = "newton", level: float = 0.9) -> Any:
        """For a state-space model, the state in each bin given those up to it: ``States``, or one for each replicate.

        ``data`` defaults to the fitted data, and goes on from them if it starts where they end.
        ``"newton"`` finds each update's mode and integrates around it.
        ``"moments"`` is dynamax's conditional-moments filter, which linearises once and can overshoot after a burst.
        """
        return states(self, data, method, level, smooth=False)

    @in_float64
    def smooth(self, data: Any = None, *, method: str = "newton", level: float = 0.9) -> Any:
        """As ``filter``, given the whole record.

        ``"newton"`` gives the mode of the whole path, and the covariances from the curvature there. ``"variational"``
        gives the closest Gaussian, whose mean is nearer the true one when counts are low.
        """
        return states(self, data, method, level, smooth=True)

    @in_float64
    def branching(self, tolerance: float = 1e-9) -> Any:
        """For a self-exciting model at ``params``: each event's background and parent probabilities.

        Parents that together hold less than ``tolerance`` of an event's probability are left out. Returns a
        ``pp.distributions.Branching``, or one for each replicate.
        """
        check_probability("tolerance", tolerance)
        found = {}
        for process, own in self.model._sites(self.params, self._records):
            if not hasattr(process, "_branching"):
                raise ValueError(f"In {self.model!r} no event triggers another, so there is no branching.")
            found.update({k: process._branching(self._records[k], tolerance) for k in own})
        return as_given([found[k] for k in sorted(found)], self.data)

    @in_float64
    def to_arviz(self, n_blocks: int | None = None, *, n_sim: int | None = None) -> Any:
        """The draws, sample statistics, and the log-likelihood of each block of the window.

        The default blocks depend on the data alone, so exports of the same data line up in ``az.compare``.
        The export also has ``n_sim`` draws of the prior, and the blocks' counts in as many posterior simulations, with
        NaN for any that exploded. The default is 200, or fewer for a large record. ``az.loo_pit`` needs one for
        each draw.
        """
        if self._n_draws == 1:
            warn("This fit has no draws, so the export has one, and az.loo cannot use it. pp.compare can.")
        return to_arviz(self, self.n_blocks if n_blocks is None else n_blocks, n_sim)

    @in_float64
    def save(self, path: str | os.PathLike[str], *, log_likelihood: bool = True) -> None:
        """Write one NetCDF file, which ArviZ opens as it is and ``pp.load`` turns back into this fit.

        Args:
            path: An existing file is replaced only once the new one is whole.
            log_likelihood: Whether to include the blocks' log-likelihoods for ArviZ, which take a pass over the data
                for each draw. ``pp.load`` does not need them.
        """
        save(self, path, log_likelihood)

    @cached_property
    def _records(self) -> Records:
        return as_records(self.data)

    def _at_params(self) -> "Fit":
        """The same with ``params`` as its only draw."""
        return self._with_draws(single_draw(self.params))

    def _with_draws(self, draws: dict[str, np.ndarray]) -> "Fit":
        view = copy.copy(self)
        view.draws = draws
        return view

    def _for_data(self, records: Records) -> "Fit":
        """A model that bins its events itself can also meet new data that come in those bins."""
        if not (self._has_state and isinstance(records[0], Counts)):
            return self
        view = copy.copy(self)
        view._records = tuple(map(self._processes[0].design.binned, self._records))
        return view

    def _thinned(self, most: int) -> "Fit":
        return self._with_draws({name: values[None] for name, values in flat_draws(self, most).items()})

    @property
    def _affordable(self) -> "Fit":
        """With no more draws than can each be run through the data."""
        return self._thinned(STATE_DRAWS) if self._has_state and self._n_draws > STATE_DRAWS else self

    @property
    def _forecast_view(self) -> "Fit":
        """With a hidden state, a point estimate stands for draws about it."""
        if not self._has_state or self._n_draws > 1 or self.method is None:
            return self._affordable
        model: Any = self.model
        draws = model._plausible(self.params, self._records, STATE_DRAWS // 2, np.random.default_rng(self.seed))
        return self._with_draws({name: values[None] for name, values in draws.items()})

    @property
    def _path_view(self) -> "Fit":
        """With a hidden state, each draw of the parameters stands for several draws of the path."""
        if not self._has_state:
            return self
        few = flat_draws(self, _PATHS // 20)
        draws = {name: np.repeat(values, _PATHS // len(values), axis=0)[None] for name, values in few.items()}
        n = self._with_draws(draws)._n_draws
        if self._n_draws == 1 and self.method is not None:
            # A point estimate has errors of its own, which with many channels outweigh those of the path.
            model: Any = self.model
            errors = model._weight_errors(self.params, self._records, n, np.random.default_rng(self.seed))
            draws["weight_errors"] = errors[None]
        return self._with_draws(draws | {"path": np.arange(n)[None]})

    @property
    def _map_view(self) -> "Fit":
        """Over its tracked variable, if it has one."""
        mapped = self.model._mapped(self._records)
        return self if mapped is None else self._with_model(*mapped)

    def _with_model(self, model: Model, records: Records) -> "Fit":
        view = copy.copy(self)
        view.model = model
        view._records = records
        return view

    def _covering(self, boxes: np.ndarray, repeat: bool = True) -> "Fit":
        """Ready to be evaluated on boxes ``(n, dim, 2)``. Beyond its basis, each draw's field follows its prior.

        With ``repeat``, a fit with few draws has each continued several times.
        """
        continuation = self.model._continuation(boxes, self.params)
        if continuation is None:
            return self
        most = max(_FEWEST_CONTINUED, _MOST_CONTINUED_WEIGHTS // continuation.basis.n_basis)
        copies = math.ceil(min(most, _CONTINUED_DRAWS) / self._n_draws) if repeat else 1
        draws = {name: np.repeat(values, copies, axis=0)[None] for name, values in flat_draws(self, most).items()}
        view = self._with_draws(draws | {CONTINUATION: np.arange(draws["weights"].shape[1])[None]})
        view.model = self.model._on_basis(continuation.basis)
        view.params = continuation.completed(self.params, None)
        view._continuation = continuation
        return view

    @property
    def _draw_shape(self) -> tuple[int, ...]:
        return next((values.shape[:2] for values in self.draws.values()), (1, 1))

    @property
    def _n_draws(self) -> int:
        return math.prod(self._draw_shape)

    @cached_property
    @in_float64
    def _processes(self) -> list[Any]:
        """At ``params``."""
        return [process for process, _ in self.model._sites(self.params, self._records)]

    @property
    def _has_memory(self) -> bool:
        return any(process._has_memory for process in self._processes)

    @property
    def _has_state(self) -> bool:
        return any(process._has_state for process in self._processes)

    @property
    def _has_signals(self) -> bool:
        return self._has_state and self._processes[0].design.has_signals

    @property
    def _has_events(self) -> bool:
        """False for a state-space model of signals alone."""
        return not self._has_state or self._processes[0].design.has_counts

    def _criterion(self, penalty: float) -> float | None:
        n_free = self._result.n_free
        return None if n_free is None or self.log_likelihood is None else penalty * n_free - 2 * self.log_likelihood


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
        result = replace(result, model=result.model._reloaded(params, as_records(settings["data"])))
    return Fit(result, **settings)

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

from ppmodels._core.errors import check_integer, check_probability
from ppmodels._core.precision import in_float64
from ppmodels.data import Counts
from ppmodels.data._record import Timed
from ppmodels.data._replicates import Records, as_given, as_records, even_spread, on_clock_of, total_count, window_boxes
from ppmodels.distributions import HiddenState, PointProcess, Traits
from ppmodels.inference.core._prior import prior_draws
from ppmodels.inference.core._result import MARGINAL, NONE, PRIOR, Result, log_likelihood_at, single_draw
from ppmodels.inference.io._export import to_arviz
from ppmodels.inference.io._saving import read, save
from ppmodels.inference.posterior._band import Band, Estimate, intensity_band
from ppmodels.inference.posterior._draws import CONTINUATION, STATE_DRAWS, count, flat_draws
from ppmodels.inference.posterior._expected_count import expected_count
from ppmodels.inference.posterior._futures import Simulations
from ppmodels.inference.posterior._located import is_located, located_band
from ppmodels.inference.posterior._predict import collected, future_of, simulated
from ppmodels.inference.posterior._rate_map import map_exceedance, rate_map
from ppmodels.inference.posterior._states import states
from ppmodels.inference.posterior._summary import describe_fit, summary_table
from ppmodels.inference.posterior._views import Views
from ppmodels.models import Model
from ppmodels.models._function import as_model
from ppmodels.models._observed import left_out
from ppmodels.parameters._parameter import check_mapping
from ppmodels.structures import MarkovPath
from ppmodels.terms._extension import Extension

_PATHS = 400
_CONTINUED_DRAWS = 1000
# A very wide field gets fewer draws.
_FEWEST_CONTINUED = 250
_MOST_CONTINUED_WEIGHTS = 10_000_000


def check_model(model: Any) -> None:
    if isinstance(model, type) or not callable(model):
        raise ValueError(f"model must be an instance such as pp.Poisson(), or a NumPyro function; got {model!r}.")


def _model_and_records(model: Any, data: Any) -> tuple[Model, Records]:
    check_model(model)
    model = as_model(model, data)
    return model, model.observed_records(as_records(data))


class Fit(Views):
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
        scored, at = model, values
        if model.predictor.uncovered(window_boxes(records)).any():
            scored, at = model.at_field_mean(values, records)
        result = Result(
            model,
            values,
            single_draw(values),
            log_likelihood_at(scored, records, at),
            NONE,
            advice=left_out(as_records(data), records),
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

    @in_float64
    def intensity(
        self,
        at: Any = None,
        level: float = 0.9,
        *,
        replicate: int = 0,
        data: Any = None,
        covariates: Mapping[str, Any] | None = None,
    ) -> Band:
        """The intensity over the draws, given the replicate's earlier events. ``at`` defaults to a grid.

        On that grid it is NaN in the gaps. Beyond the window a field follows its prior, given the fitted part, so the
        band widens. For a state-space model it is smoothed: it is over draws of the path given the whole replicate.

        Args:
            at, level: The places, and the band's level. For located events, rows ``(t, x, y)`` or a pair of times and
                locations give it per unit of time and area, and times alone give it over the whole region.
            replicate: Whose events and attributes to use.
            data: A record that was not fitted, to use in its place. A group that is new gets an effect from the prior.
            covariates: Other signals, rasters, functions or values, by name, in place of the model's own.

        Example:
            >>> fit = pp.fit(pp.Poisson(), pp.datasets.coal())
            >>> band = fit.intensity([1900])
            >>> band.lower.round(1), band.upper.round(1)
            (array([1.5]), array([1.9]))
        """
        view = self._under(data, covariates)
        given = self._records[0] if data is None else as_records(data)[0]
        if is_located(given, at):
            return located_band(view._path_view, given, at, level, replicate)
        if at is not None and given._clock != view._records[0]._clock and given._clock.origin is not None:
            at = given._clock.stamps(given._clock.numbers(at, "at"))
        return intensity_band(view._path_view, at, level, replicate)

    @in_float64
    def rate_map(self, at: Any = None, level: float = 0.9, *, covariates: Mapping[str, Any] | None = None) -> Band:
        """For a field over a tracked variable, the rate at positions ``(n, d)``, with covariates at their means.

        For located events it is the rate at points ``(n, 2)`` with no earlier events, averaged over the observed time.
        For any other model it is ``intensity``, so in time ``at`` holds times, unless ``covariates`` is given.

        Args:
            at: The default is a grid.
            level: Of the band.
            covariates: Values by name, at which to hold the covariates of a ``Poisson``, ``LGCP`` or ``Additive``
                model. The others, and any offset, are at their means. A label is at its commonest level, a group's
                effect is 0, and there are no earlier events. The band's ``covariates`` lists them all. Where the rate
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
        """The probability that the intensity is above a threshold, at each place of ``rate_map``.

        Example:
            >>> fit = pp.fit(pp.Poisson(), pp.datasets.coal())
            >>> fit.exceedance([1900], threshold=1.0)
            array([1.])
        """
        return map_exceedance(self, at, threshold, replicate, covariates)

    @in_float64
    def expected_count(
        self,
        region: Any = None,
        level: float = 0.9,
        *,
        replicate: int = 0,
        clip: bool | None = None,
        data: Any = None,
        covariates: Mapping[str, Any] | None = None,
    ) -> Estimate:
        """The integral of the intensity over an interval, a box or a polygon. The default is the window.

        Gaps between events are left out. For counts it is over time, whatever their exposure.

        Args:
            region: ``(start, end)`` in time; in space, given like a window.
            level: Of the interval.
            replicate: Whose window and history to use.
            clip: True counts only the part of the region in the window, and False all of it. By default a region in
                space is clipped, with a warning, and an interval is not. A model with a memory needs ``forecast``
                beyond its window.
            data, covariates: As for ``intensity``.

        Example:
            >>> fit = pp.fit(pp.Poisson(), pp.datasets.coal())
            >>> round(fit.expected_count((1900, 1910)).mean)
            17
        """
        return expected_count(self._under(data, covariates)._path_view, region, level, replicate, clip)

    def plot(self, ax: Any = None, *, level: float = 0.9, replicate: int = 0) -> Any:
        """The intensity or the rate map, with its uncertainty and the data. See ``Band.plot``.

        Example:
            >>> fit = pp.fit(pp.Poisson(), pp.datasets.coal())
            >>> fit.plot().get_ylabel()
            'events per year'
        """
        if self._traits.marks is not None and not self._traits.has_events:
            return self.mark_mean(None, level, replicate=replicate).plot(ax)
        band = (
            self.intensity(None, level, replicate=replicate) if self._map_view is self else self.rate_map(None, level)
        )
        return band.plot(ax)

    @in_float64
    def simulate(
        self,
        n: int = 1,
        seed: Any = 0,
        *,
        max_events: int | None = None,
        data: Any = None,
        covariates: Mapping[str, Any] | None = None,
    ) -> Simulations:
        """Data sets like the fitted one, each from another posterior draw.

        With ``data`` they have its windows and attributes instead. ``covariates`` is as for ``intensity``.

        A draw that passes ``max_events`` (by default 100 times the usual number, and at least 100,000) is
        left out, with a warning, and counted in the result's ``exploded``.

        Example:
            >>> fit = pp.fit(pp.Poisson(), pp.datasets.coal())
            >>> [each.window for each in fit.simulate(2)]
            [(1851.0, 1963.0), (1851.0, 1963.0)]
        """
        view = self._under(data, covariates)
        return collected(view, simulated(view, n, seed, max_events), n)

    @in_float64
    def forecast(
        self,
        until: Any,
        n: int = 1000,
        seed: Any = 0,
        *,
        max_events: int | None = None,
        history: Any = None,
        covariates: Mapping[str, Any] | None = None,
    ) -> Simulations:
        """Futures from the window's end until a time, given the observed history. Capped like ``simulate``.

        ``history`` is another record to go on from, with its own attributes. ``covariates`` is as for ``intensity``.

        Example:
            >>> fit = pp.fit(pp.Poisson(), pp.datasets.coal())
            >>> round(np.mean([len(future) for future in fit.forecast(1973)]))
            17
        """
        if not isinstance(self._records[0], Timed):
            raise ValueError("A pattern has no future to forecast. Use fit.simulate.")
        view = self._forecast_view._under(history, covariates)
        future = tuple(future_of(record, until, self.model.traits.bin_width) for record in view._records)
        return collected(view, simulated(view, n, seed, max_events, future), n)

    @in_float64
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

    @in_float64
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

    @in_float64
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

    @in_float64
    def to_arviz(self, n_blocks: int | None = None, *, n_sim: int | None = None) -> Any:
        """The draws, sample statistics, and the log-likelihood of each block of the window.

        The default blocks depend on the data alone, so exports of the same data line up in ``az.compare``.
        The export also has ``n_sim`` draws of the prior, and the blocks' counts in as many posterior simulations, with
        NaN for any that exploded. The default is 200, or fewer for a large record. ``az.loo_pit`` needs one for
        each draw.

        A cluster model's log-likelihood is given each draw's parents. A state-space model's estimate by ``"em"`` is
        given 200 approximate draws.

        Example:
            >>> fit = pp.fit(pp.Poisson(), pp.datasets.coal())
            >>> fit.to_arviz(n_blocks=10, n_sim=0).log_likelihood["events"].shape
            (4, 500, 10)
        """
        return to_arviz(self, self.n_blocks if n_blocks is None else n_blocks, n_sim)

    @in_float64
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

    def _at_params(self) -> "Fit":
        """The same with ``params`` as its only draw."""
        return self._with_draws(single_draw(self.params))

    def _with_draws(self, draws: dict[str, np.ndarray]) -> "Fit":
        view = copy.copy(self)
        view.draws = draws
        return view

    def _for_data(self, records: Records) -> "Fit":
        """A model that bins its events itself can also meet new data that come in those bins."""
        if not (self._traits.has_state and isinstance(records[0], Counts)):
            return self
        view = copy.copy(self)
        view._records = tuple(map(self._hidden_state.binned, self._records))
        return view

    def _thinned(self, most: int) -> "Fit":
        return self._with_draws({name: values[None] for name, values in flat_draws(self, most).items()})

    @property
    def _affordable(self) -> "Fit":
        """With no more draws than can each be run through the data."""
        return self._thinned(STATE_DRAWS) if self._traits.has_state and self._n_draws > STATE_DRAWS else self

    @property
    def _forecast_view(self) -> "Fit":
        """With a hidden state, a point estimate stands for draws about it."""
        path = self._estimated_path
        if path is None:
            return self._affordable
        draws = path.plausible(self.params, STATE_DRAWS // 2, np.random.default_rng(self.seed))
        return self._with_draws({name: values[None] for name, values in draws.items()})

    @property
    def _estimated_path(self) -> MarkovPath | None:
        """For a point estimate, whose own errors its draws do not show."""
        if self._n_draws > 1 or self.method is None or MarkovPath not in self.model.offers:
            return None
        return self.model.structure(MarkovPath, self._records)

    @property
    def _path_view(self) -> "Fit":
        """With a hidden state, each draw of the parameters stands for several draws of the path."""
        if not self._traits.has_state:
            return self
        few = flat_draws(self, _PATHS // 20)
        draws = {name: np.repeat(values, _PATHS // len(values), axis=0) for name, values in few.items()}
        n = count(draws)
        draws["path"] = np.arange(n)
        if (path := self._estimated_path) is not None:
            draws |= path.band_errors(self.params, n, np.random.default_rng(self.seed))
        return self._with_draws({name: values[None] for name, values in draws.items()})

    @property
    def _map_view(self) -> "Fit":
        """Over its tracked variable, if it has one."""
        mapped = self.model.mapped(self._records)
        return self if mapped is None else self._with_model(*mapped)

    def _with_model(self, model: Model, records: Records) -> "Fit":
        view = copy.copy(self)
        view.model = model
        view._records = records
        vars(view).pop("_processes", None)
        if model.predictor.has_memory != self.model.predictor.has_memory:
            vars(view).pop("_traits", None)
        return view

    def _under(self, data: Any, covariates: Mapping[str, Any] | None) -> "Fit":
        """For predictions on other data, or with other covariates."""
        if data is None and covariates is None:
            return self
        if self._traits.is_local:
            raise ValueError("Parents were sampled for the fitted pattern only, so this fit predicts for no other.")
        model = self.model
        if covariates is not None:
            model = model.with_covariates(check_mapping(covariates, "covariates"), self._records)
        like = as_records(self.data)
        given = like if data is None else tuple(on_clock_of(each, like) for each in as_records(data))
        view = self._with_model(model, model.observed_records(given))
        view.data = as_given(given, self.data if data is None else data)
        model.check(view._records)
        return view

    def _covering(self, records: Records, boxes: np.ndarray | None = None, repeat: bool = True) -> "Fit":
        """Ready to be evaluated on records, or on boxes ``(n, dim, 2)`` in them.

        Beyond its basis each draw's field follows its prior, and so does a new group.
        With ``repeat``, a fit with few draws has each continued several times.
        """
        continued = self.model.continued(window_boxes(records) if boxes is None else boxes, self.params, records)
        if continued is None:
            return self
        model, continuation = continued
        most = max(_FEWEST_CONTINUED, _MOST_CONTINUED_WEIGHTS // continuation.size)
        copies = math.ceil(min(most, _CONTINUED_DRAWS) / self._n_draws) if repeat else 1
        draws = {name: np.repeat(values, copies, axis=0)[None] for name, values in flat_draws(self, most).items()}
        view = self._with_draws(draws | {CONTINUATION: np.arange(min(self._n_draws, most) * copies)[None]})
        view.model = model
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

"""The result of fitting a model."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from ppmodels._core.errors import check_integer, check_probability
from ppmodels._core.precision import in_float64
from ppmodels.data._pattern import Pattern
from ppmodels.data._record import Timed
from ppmodels.data._replicates import Records, as_given, as_records, even_spread, total_count, window_boxes
from ppmodels.inference.core._density import prior_draws
from ppmodels.inference.core._result import MARGINAL, NONE, PRIOR, Result, log_likelihood_at, single_draw
from ppmodels.inference.io._loading import read
from ppmodels.inference.posterior._band import Band, Estimate, intensity_band, mark_mean, replicate_of
from ppmodels.inference.posterior._declustering import decluster
from ppmodels.inference.posterior._discrete_states import change_points, state_probabilities
from ppmodels.inference.posterior._effects import EffectBand, effect, plot_effects
from ppmodels.inference.posterior._expected_count import expected_count
from ppmodels.inference.posterior._export import to_arviz
from ppmodels.inference.posterior._futures import Simulations
from ppmodels.inference.posterior._histories import following
from ppmodels.inference.posterior._located import is_located, located_band
from ppmodels.inference.posterior._next_event import next_event
from ppmodels.inference.posterior._own_code import OwnCode, of_fit
from ppmodels.inference.posterior._posterior import Posterior
from ppmodels.inference.posterior._predict import collected, future_exposure, future_of, simulated
from ppmodels.inference.posterior._rate_map import map_exceedance, rate_map, unthinned
from ppmodels.inference.posterior._risk import RiskBand, relative_risk, type_probabilities
from ppmodels.inference.posterior._saving import save
from ppmodels.inference.posterior._states import states
from ppmodels.inference.posterior._summary import describe_fit, summary_table
from ppmodels.inference.posterior._trials import plot_trials
from ppmodels.models import Model
from ppmodels.models._function import as_model
from ppmodels.models._life_cycle import frozen_for, refined
from ppmodels.models._observed import left_out
from ppmodels.models._unseen import with_known_history
from ppmodels.parameters._parameter import check_mapping


def check_model(model: Any) -> None:
    if isinstance(model, type) or not callable(model):
        raise ValueError(f"model must be an instance such as pp.Poisson(), or a NumPyro function; got {model!r}.")


def _model_and_records(model: Any, data: Any) -> tuple[Model, Records]:
    check_model(model)
    model = as_model(model, data)
    return model, model._observed_records(as_records(data))


class Fit(Posterior):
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
        if self.log_likelihood is not None and (data[0] if isinstance(data, list) else data)._plane is not None:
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
        model = frozen_for(model, params, records)
        values = model._checked(params)
        model = refined(model, values, records) or model
        is_covered = model._continued(window_boxes(records), values, records) is None
        result = Result(
            model,
            values,
            single_draw(values),
            log_likelihood_at(model, records, values) if is_covered else None,
            NONE,
            advice=left_out(with_known_history(as_records(data), model._data_terms), records),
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
        """The structure that the method exploited, and what ran if that was not the method itself.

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

    # Rates, counts and simulated data.

    @of_fit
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
            at = given._clock.moved(given._clock.numbers(at, "at"), replicate_of(view, replicate)._clock)
        return intensity_band(view._path_view, at, level, replicate)

    @of_fit
    def rate_map(self, at: Any = None, level: float = 0.9, *, covariates: Mapping[str, Any] | None = None) -> Band:
        """For a field over a tracked variable, the rate at positions ``(n, d)``, with covariates at their means.

        For located events it is the rate at points ``(n, 2)`` with no earlier events, averaged over the observed time.
        For any other model it is ``intensity``, so in time ``at`` holds times. If the rate follows covariates, those
        need ``covariates`` too, since they could be taken for values of one. With a ``Detection`` term it is the
        density of all points, seen or not.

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

    @of_fit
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

    @of_fit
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

        Gaps between events are left out. Counts with an exposure of their own are counted at that exposure.

        Args:
            region: ``(start, end)`` in time; in space, given like a window.
            level: Of the interval.
            replicate: Whose window and history to use.
            clip: True counts only the part of the region in the window. By default all of it is counted, and beyond the
                window a field or a cluster follows its prior. A model with a memory needs ``forecast`` there.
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

    @of_fit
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

        A draw that passes ``max_events`` (by default 100 times the usual number, and at least 100,000) has
        exploded. It keeps its place in the result, whose tables and maps count it as infinitely many events.

        Example:
            >>> fit = pp.fit(pp.Poisson(), pp.datasets.coal())
            >>> [each.window for each in fit.simulate(2)]
            [(1851.0, 1963.0), (1851.0, 1963.0)]
        """
        view = self._under(data, covariates)
        return collected(view, simulated(view, n, seed, max_events), n)

    @of_fit
    def forecast(
        self,
        until: Any,
        n: int = 1000,
        seed: Any = 0,
        *,
        max_events: int | None = None,
        history: Any = None,
        exposure: Any = None,
        covariates: Mapping[str, Any] | None = None,
    ) -> Simulations:
        """Futures from the window's end until a time, given the observed history. Capped like ``simulate``.

        ``history`` is another record to go on from, with its own attributes. It informs a new group's effect, and a
        field where it reaches beyond the fitted window. ``covariates`` is as for ``intensity``.

        For ``Counts``, ``exposure`` is that of the later bins in every record: one number, or one for each bin, or for
        each bin and channel. It is needed if the record's own exposure varies.

        Example:
            >>> fit = pp.fit(pp.Poisson(), pp.datasets.coal())
            >>> round(np.mean([len(future) for future in fit.forecast(1973)]))
            17
        """
        if not isinstance(self._records[0], Timed):
            raise ValueError("A pattern has no future to forecast. Use fit.simulate.")
        view = following(self, history, covariates)
        width, later = self.model.traits.bin_width, future_exposure(view, exposure)
        future = tuple(future_of(record, until, width, later) for record in view._records)
        if exposure is not None:
            view.model.check(future)
        return collected(view, simulated(view, n, seed, max_events, future), n)

    # Terms, types, trials and states.

    @of_fit
    def effect(self, name: str, at: Any = None, level: float = 0.9) -> EffectBand:
        """What one term adds to the log rate. The intercept and all the terms add up to that.

        Args:
            name: The term's key.
            at: Values of its variable: numbers, labels, lags for a ``History``, or places for a ``Field``. Several
                variables take a column each, or a dict of some, with the others at their means. The default spans
                the data.
            level: Of the band.

        Example:
            >>> fit = pp.fit(pp.Additive({"year": pp.terms.Smooth("t")}), pp.datasets.coal())
            >>> fit.effect("year", [1860, 1920]).mean.round(0)
            array([ 1., -0.])
        """
        return effect(self, name, at, level)

    @of_fit
    def plot_effects(self, level: float = 0.9) -> Any:
        """A figure with a panel for each term. A linear one is drawn about its mean.

        Example:
            >>> fit = pp.fit(pp.Additive({"year": pp.terms.Smooth("t")}), pp.datasets.coal())
            >>> fit.plot_effects().axes[0].get_title()
            'year'
        """
        return plot_effects(self, level)

    @of_fit
    def plot_trials(self, by: str | None = None, *, channel: Any = None, level: float = 0.9, bins: int = 50) -> Any:
        """The replicates as a raster, over their mean rate: dots for the data, and a band for the model.

        The model's rate in each trial is given that trial's own earlier events. Returns both axes.

        Args:
            by: The attribute to split the trials by.
            channel: Which one to draw, if there are several.
            level: Of the band.
            bins: For the rate.

        Example:
            >>> trials = [pp.Events([0.2, 0.7], (0, 1), attributes={"side": side}) for side in ("left", "right")]
            >>> len(pp.fit(pp.Poisson(), trials).plot_trials("side"))
            2
        """
        return plot_trials(self, by, channel, level, bins)

    @of_fit
    def relative_risk(
        self,
        case: Any,
        control: Any = None,
        at: Any = None,
        level: float = 0.9,
        *,
        threshold: float | None = None,
        replicate: int = 0,
    ) -> RiskBand:
        """The intensity of one type over that of another. Whatever the types share, such as a population, cancels.

        Args:
            case, control: Types or channels. By default the controls are all the others.
            at, level, replicate: As for ``intensity``.
            threshold: For the band's ``exceedance``. The default is the ratio over the whole window.

        Example:
            >>> fit = pp.fit(pp.Additive({"east": pp.terms.Linear("x", by="type")}), pp.datasets.amacrine())
            >>> fit.relative_risk("on", at=[[0.8, 0.5]]).mean.round(1)
            array([1.1])
        """
        return relative_risk(self._path_view, case, control, at, level, threshold, replicate)

    @of_fit
    def type_probabilities(
        self, at: Any = None, level: float = 0.9, *, threshold: Any = None, replicate: int = 0
    ) -> RiskBand:
        """The chance that an event at each place is of each type or channel, with a column for each.

        Args:
            at, level, replicate: As for ``intensity``.
            threshold: For the band's ``exceedance``. The default is each type's share of all the events.

        Example:
            >>> fit = pp.fit(pp.Additive({"east": pp.terms.Linear("x", by="type")}), pp.datasets.amacrine())
            >>> fit.type_probabilities([[0.8, 0.5]]).mean.round(1)
            array([[0.5, 0.5]])
        """
        return type_probabilities(self._path_view, at, level, threshold, replicate)

    @of_fit
    def mark_mean(self, at: Any = None, level: float = 0.9, *, replicate: int = 0) -> Band:
        """For a fit of ``pp.Marked``, the mean of the mark at each place. For two labels, it is the case's chance.

        Example:
            >>> model = pp.Marked(None, "diameter", {"east": pp.terms.Linear("x")})
            >>> west, east = pp.fit(model, pp.datasets.longleaf()).mark_mean([[0, 100], [200, 100]]).mean
            >>> bool(west > east)
            True
        """
        return mark_mean(self, at, level, replicate)

    @of_fit
    def decluster(self) -> Any:
        """For a self-exciting model, the chance that each event is from the background, averaged over the draws.

        The result has those as ``background``, a ``sample`` of the background events, and a ``plot``. There is one for
        each replicate.

        Example:
            >>> params = {"baseline": 1.0, "branching_ratio": 0.5, "decay": 2.0}
            >>> pp.Fit.from_params(pp.Hawkes(), pp.Events([1.0, 1.1], (0, 5)), params).decluster()
            Declustering(2 events, 1.5 expected to be background)
        """
        return decluster(self)

    @of_fit
    def abundance(self, region: Any, level: float = 0.9, *, replicate: int = 0) -> Estimate:
        """For a model with a ``Detection`` term, the expected number of points in a region, whether seen or not.

        It is at an effort of 1: an ``Offset`` is taken to describe the survey, and is left out.

        Args:
            region: Given like a window. It may be far larger than the strips, if the covariates cover it.
            level: Of the interval.
            replicate: Whose attributes to use.

        Example:
            >>> import shapely
            >>> model = pp.Additive({"seen": pp.terms.Detection(shapely.LineString([(0, 0), (0, 100)]))})
            >>> seen = model.simulate({"intercept": 0.0, "seen_scale": 2.0}, ((-5, 5), (0, 100)))
            >>> round(pp.fit(model, seen).abundance(((-50, 50), (0, 100))).mean, -4)
            10000.0
        """
        whole, words = unthinned(self)
        if not words:
            raise ValueError(
                f"{self.model!r} has no Detection term, so it takes every point as seen. Use expected_count."
            )
        return expected_count(whole, region, level, replicate, False)

    @of_fit
    def states(self, data: Any = None, *, at: Any = None, smooth: bool = True) -> Any:
        """For a hidden Markov model, the probability of each state over time, and the likeliest path.

        Returns a ``StateProbabilities``, or one for each replicate.

        Args:
            data: By default the fitted data. Others go on from those if they start where those end.
            at: The times. The default is the centres of the bins, or a grid.
            smooth: False gives each probability from the data up to its own time alone.

        Example:
            >>> params = {"rates": [1.0, 8.0], "transition": [[0.9, 0.1], [0.1, 0.9]]}
            >>> pp.Fit.from_params(pp.HiddenMarkov(2), pp.Counts([0, 1, 9, 4, 7], 1.0), params).states().path
            array([0, 0, 1, 1, 1])
        """
        return state_probabilities(self, data, at, smooth)

    @of_fit
    def change_points(self, data: Any = None, level: float = 0.9) -> Any:
        """For ``pp.HiddenMarkov(n, change_points=True)``, the posterior of the time of each change.

        Returns a ``ChangePoints``, or one for each replicate. ``data`` is as for ``states``.

        Example:
            >>> model = pp.HiddenMarkov(2, change_points=True)
            >>> params = {"rates": [1.0, 8.0], "change_rates": 0.2}
            >>> pp.Fit.from_params(model, pp.Counts([0, 1, 9, 8, 7], 1.0), params).change_points().mean.round(1)
            array([2.])
        """
        return change_points(self, data, level)

    @of_fit
    def next_event(self, record: Any = None, *, until: Any = None, n: int = 1000, seed: Any = 0) -> Any:
        """The time and the channel of the first event after a record's window, given that record.

        Returns a ``NextEvent``, or one for each of a list of records. In continuous time its mean and its probabilities
        are integrals of the intensity. For a model in bins they come from ``n`` simulations.

        Args:
            record: By default the fitted data. To predict from an event, end the window at it.
            until: How far to look. The default is until an event has all but surely come.
            n, seed: For the draws.

        Example:
            >>> fit = pp.Fit.from_params(pp.Poisson(), pp.Events([1.0], (0, 10)), {"rate": 0.5})
            >>> round(fit.next_event().mean_time, 2)
            12.0
        """
        return next_event(self, record, until, n, seed)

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
            if process._excitation is None:
                raise ValueError(f"In {self.model!r} no event triggers another, so there is no branching.")
            found.update({k: process._excitation.branching(self._records[k], tolerance) for k in own})
        return as_given([found[k] for k in sorted(found)], self.data)

    # Export.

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
        result = replace(result, model=_with_hints(result.model, params, settings["data"]))
    return Fit(result, **settings)


def _with_hints(model: Model, params: dict[str, np.ndarray], data: Any) -> Model:
    """A file holds no hints to narrow features in space. They are found again, as far as its parameters show them."""
    records = model._observed_records(as_records(data))
    finer = refined(model, params, records) if isinstance(records[0], Pattern) else None
    return model if finer is None else model._at_resolution(replace(model._resolution, hints=finer._resolution.hints))

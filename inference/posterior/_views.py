"""What a fit says of its terms, its types, its trials, its states and its next event."""

from typing import Any

from ppmodels.inference.posterior._band import Band, Estimate, mark_mean
from ppmodels.inference.posterior._declustering import decluster
from ppmodels.inference.posterior._discrete_states import change_points, state_probabilities
from ppmodels.inference.posterior._effects import EffectBand, effect, plot_effects
from ppmodels.inference.posterior._expected_count import expected_count
from ppmodels.inference.posterior._next_event import next_event
from ppmodels.inference.posterior._own_code import of_fit
from ppmodels.inference.posterior._rate_map import unthinned
from ppmodels.inference.posterior._risk import RiskBand, relative_risk, type_probabilities
from ppmodels.inference.posterior._trials import plot_trials


class Views:
    """These are members of ``Fit``."""

    @of_fit
    def effect(self: Any, name: str, at: Any = None, level: float = 0.9) -> EffectBand:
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
    def plot_effects(self: Any, level: float = 0.9) -> Any:
        """A figure with a panel for each term. A linear one is drawn about its mean.

        Example:
            >>> fit = pp.fit(pp.Additive({"year": pp.terms.Smooth("t")}), pp.datasets.coal())
            >>> fit.plot_effects().axes[0].get_title()
            'year'
        """
        return plot_effects(self, level)

    @of_fit
    def plot_trials(
        self: Any, by: str | None = None, *, channel: Any = None, level: float = 0.9, bins: int = 50
    ) -> Any:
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
        self: Any,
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
        self: Any, at: Any = None, level: float = 0.9, *, threshold: Any = None, replicate: int = 0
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
    def mark_mean(self: Any, at: Any = None, level: float = 0.9, *, replicate: int = 0) -> Band:
        """For a fit of ``pp.Marked``, the mean of the mark at each place. For two labels, it is the case's chance.

        Example:
            >>> model = pp.Marked(None, "diameter", {"east": pp.terms.Linear("x")})
            >>> west, east = pp.fit(model, pp.datasets.longleaf()).mark_mean([[0, 100], [200, 100]]).mean
            >>> bool(west > east)
            True
        """
        return mark_mean(self, at, level, replicate)

    @of_fit
    def decluster(self: Any) -> Any:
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
    def abundance(self: Any, region: Any, level: float = 0.9, *, replicate: int = 0) -> Estimate:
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
    def states(self: Any, data: Any = None, *, at: Any = None, smooth: bool = True) -> Any:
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
    def change_points(self: Any, data: Any = None, level: float = 0.9) -> Any:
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
    def next_event(self: Any, record: Any = None, *, until: Any = None, n: int = 1000, seed: Any = 0) -> Any:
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

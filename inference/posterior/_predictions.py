"""What a fit predicts: rates, counts, and simulated data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppmodels.data._record import Timed
from ppmodels.data._replicates import as_records
from ppmodels.inference.posterior._band import Band, Estimate, intensity_band, replicate_of
from ppmodels.inference.posterior._expected_count import expected_count
from ppmodels.inference.posterior._futures import Simulations
from ppmodels.inference.posterior._located import is_located, located_band
from ppmodels.inference.posterior._own_code import of_fit
from ppmodels.inference.posterior._predict import collected, future_exposure, future_of, simulated
from ppmodels.inference.posterior._rate_map import map_exceedance, rate_map


class Predictions:
    """These are members of ``Fit``."""

    @of_fit
    def intensity(
        self: Any,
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
    def rate_map(self: Any, at: Any = None, level: float = 0.9, *, covariates: Mapping[str, Any] | None = None) -> Band:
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
        self: Any, at: Any, threshold: float, *, replicate: int = 0, covariates: Mapping[str, Any] | None = None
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
        self: Any,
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

    def plot(self: Any, ax: Any = None, *, level: float = 0.9, replicate: int = 0) -> Any:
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
        self: Any,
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
        self: Any,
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
        view = self._following(history, covariates)
        width, later = self.model.traits.bin_width, future_exposure(view, exposure)
        future = tuple(future_of(record, until, width, later) for record in view._records)
        if exposure is not None:
            view.model.check(future)
        return collected(view, simulated(view, n, seed, max_events, future), n)

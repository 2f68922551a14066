"""Events between the times and places that were written down, and those that they may truly have had."""

from dataclasses import replace
from typing import Any

import numpy as np

from ppmodels.data._possible_places import spread_places
from ppmodels.data.core._ticks import Ticks

# As a share of a step.
_AT_THE_CENTRE = 0.02


class Inexact:
    """These are members of ``Events``."""

    _ticks: Ticks | None = None

    def _at(self: Any, times: np.ndarray, are_spread: bool) -> Any:
        """With each event moved within its own step of the clock."""
        assert self._ticks is not None
        moved = self._replace(times=times, _ticks=replace(self._ticks, are_spread=are_spread))
        return moved._rows(np.argsort(times, kind="stable"))

    def _on_ticks(self: Any, step: float) -> Any:
        """As if it had been given that resolution; or as it is, if its times do not lie so.

        Stamps that lie half a step off the window's start are the centres of their steps.
        """
        try:
            ticks = Ticks.of(self.times[~np.isin(self.times, self._stretches)], step, self.window[0])
        except ValueError:
            return self
        if abs((ticks.phase - self.window[0]) / step % 1 - 0.5) < _AT_THE_CENTRE:
            ticks = replace(ticks, phase=self.window[0])
        return self._replace(_ticks=ticks, **self._others(lambda other: other._replace(_ticks=ticks)))

    def _spread(self: Any) -> Any:
        spread = self._spread_in_time()
        if self._accuracy is not None and self._recorded is None:
            given = np.asarray(spread.locations)
            places = spread_places(self._accuracy, given, self._plane, (spread._codes, spread.times))
            spread = spread._replace(locations=places, _recorded=given)
        return self if spread is self else spread._replace(**self._others(Inexact._spread))

    def _spread_in_time(self: Any) -> Any:
        if self._ticks is None or self._ticks.are_spread:
            return self
        # Tied events are put in an order of their own, so that the order of the rows does not matter.
        marks = [values for values in self._marks.values() if values.ndim == 1 and values.dtype.kind in "biuf"]
        marks += [] if self.locations is None else list(self.locations.T)
        ordered = self._rows(np.lexsort((*marks, self._codes, self.times)))
        low, high = self._ticks.bounds(ordered.times, self._stretches)
        return ordered._at(low + (high - low) * self._ticks.shares(ordered.times), True)

    def _rounded(self: Any) -> Any:
        """Exact times, as the record's clock would have stamped them."""
        if self._ticks is None:
            return self
        low, _ = replace(self._ticks, are_spread=True).bounds(self.times, self._stretches)
        return self._at(low, False)

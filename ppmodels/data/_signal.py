"""A covariate sampled in time."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ppmodels._core.errors import check_choice
from ppmodels._core.immutable import Immutable
from ppmodels._core.units import SECONDS, own_unit, rescaled
from ppmodels.data.core._clock import Clock, is_datetime, to_floats, to_stamps
from ppmodels.data.core._columns import coded
from ppmodels.data.core._periods import period_starts
from ppmodels.data.core._rounding import single_precision_error
from ppmodels.data.core._zones import zone_of
from ppmodels.data.io._series import is_series, samples_of
from ppmodels.domains._stretches import NO_GAPS, merged

# A step is a hole if it is so many times longer than nine steps in ten.
_HOLE = 10
_FEWEST_STEPS = 20
_FEW_LEVELS = 10
# As a share of the usual step: a time this near a sample is on it.
_NEAR = 1e-7


class Signal(Immutable):
    """A function of time given by samples: a stimulus, a tracked position, a known intensity.

    Where it has no value, a model that uses it leaves that time out. That is around a NaN, and in a long hole.

    Args:
        times: Distinct numbers or datetimes, shape ``(n,)``; times with a unit become seconds. Or, with no ``values``,
            a pandas ``Series`` or ``DataFrame``, a pynapple ``Tsd`` or ``TsdFrame``, or a Neo signal.
            Datetimes that name no zone are on the clock of the data that the signal is used with.
        values: Shape ``(n,)``, or ``(n, d)`` for a position or several covariates. NaN marks a missing sample.
            Text, such as phases of a task, is kept in ``labels``. ``values`` then index those, and each
            holds until the next.
        interpolation: ``"linear"``, or ``"previous"`` to hold each value until the next sample.
        max_gap: The longest step between samples that is bridged; ``np.inf`` bridges all. By default it is ten times
            the step that nine in ten do not exceed. A signal of under 20 steps has no holes, and nor has a list of the
            changes among a few levels.
        names: A label for each column; the default is a data frame's own.

    The first and last values hold for one more sampling step. Beyond that the signal is not defined.

    Example:
        >>> pp.Signal([0, 10], [0.0, 5.0])([2.0, 4.0])
        array([1., 2.])
    """

    times: np.ndarray
    values: np.ndarray
    interpolation: str
    max_gap: float
    names: tuple[str, ...] | None = None
    labels: tuple[str, ...] | None = None
    _clock: Clock
    # Steps that are holes whatever their length, by their first sample.
    _breaks: np.ndarray = np.zeros(0, dtype=int)
    # Whether its times came in another unit than seconds, so that data with no unit could be in either.
    _was_rescaled = False

    def __init__(
        self,
        times: Any,
        values: Any = None,
        *,
        interpolation: str = "linear",
        max_gap: Any = None,
        names: Sequence[Any] | None = None,
    ) -> None:
        check_choice("interpolation", interpolation, ("linear", "previous"))
        support = None
        if values is None:
            times, values, support = samples_of(times)
        if names is None and len(getattr(values, "columns", ())) > 1:
            names = list(values.columns)
        values, labels = coded(values)
        if labels is not None:
            interpolation = "previous"
        self._set(labels=labels)
        times = _sample_times(times, interpolation)
        values = to_floats(np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else values, "values")
        if np.ndim(times) != 1 or len(times) < 2 or values.ndim not in (1, 2) or len(values) != len(times):
            raise ValueError(
                "A Signal needs two or more times and one row of values for each; got shapes "
                f"{np.shape(times)} and {values.shape}."
            )
        unit = own_unit(times)
        clock = Clock(unit=None if unit is None and support is None else "s")
        if unit is None and is_datetime(times):
            clock = Clock.starting(to_stamps(times, "times").min(), "s")
            clock = replace(clock, zone=zone_of(times))
        numbers = clock.numbers(times, "times")
        if not np.isfinite(numbers).all():
            raise ValueError(f"The Signal's time at position {np.argmin(np.isfinite(numbers))} is not finite.")
        order = np.argsort(numbers, kind="stable")
        numbers = numbers[order]
        repeated = numbers[1:][np.diff(numbers) == 0]
        if len(repeated):
            hint = ", or if the clocks went back then, give the times their zone" * (clock.origin is not None)
            raise ValueError(f"The Signal has two samples at {clock.show(repeated[0])}. Keep one of them{hint}.")
        self._set(times=numbers, values=values[order], interpolation=interpolation, _clock=clock)
        self._set(names=_check_names(names, values), _was_rescaled=unit not in (None, "s"))
        self._set(max_gap=self._longest_bridged() if max_gap is None else _check_max_gap(clock.duration(max_gap)))
        if support is not None:
            self._set(_breaks=np.flatnonzero(np.diff(np.searchsorted(support[:, 1], numbers))))

    def _longest_bridged(self) -> float:
        steps = np.diff(self.times)
        if len(steps) < _FEWEST_STEPS:
            return np.inf
        if self.interpolation == "previous":
            columns = self.values.reshape(len(self), -1)
            always_changes = (columns[1:] != columns[:-1]).any(axis=1)[:-1].all()
            if always_changes and len(np.unique(columns, axis=0)) <= _FEW_LEVELS:
                return np.inf
        return _HOLE * float(np.quantile(steps, 0.9, method="lower"))

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        span = ", ".join(self._clock.show(time) for time in self.times[[0, -1]])
        parts = [f"{len(self)} samples on [{span}]", self.interpolation]
        if self.values.ndim > 1:
            parts.append(f"{self.values.shape[1]} columns")
        if len(self.gaps):
            parts.append(f"{len(self.gaps)} gap(s)")
        return f"Signal({', '.join(parts)})"

    def __call__(self, at: Any) -> np.ndarray:
        """The values at some times. They are NaN in its ``gaps``."""
        at = self._clock.numbers(at, "at")
        first, last = self.window
        outside = (at < first) | (at > last)
        if outside.any():
            raise ValueError(
                f"{self!r} has no value at {self._clock.show(at[outside][0])}. Values are needed over the "
                "whole window: extend the signal or shorten the window."
            )
        times, values = self._with_holes
        if len(self.gaps):
            at = self._onto_samples(at)
        if self.interpolation == "previous":
            return values[np.maximum(np.searchsorted(times, at, side="right") - 1, 0)]
        if values.ndim == 1:
            return np.interp(at, times, values)
        return np.stack([np.interp(at, times, column) for column in values.T], axis=-1)

    @cached_property
    def gaps(self) -> np.ndarray:
        """The intervals in which some column has no value, as rows ``(start, end)``."""
        times, values = self._with_holes
        missing = np.flatnonzero(np.isnan(values).reshape(len(times), -1).any(axis=1))
        if not len(missing):
            return NO_GAPS
        edges = np.concatenate([[-np.inf], times, [np.inf]])
        starts = edges[missing]
        if self.interpolation == "previous":
            starts = np.where(missing > 0, times[missing] - 2 * self._slack, -np.inf)
        return merged(np.column_stack([starts, edges[missing + 2]]), (-np.inf, np.inf))

    @cached_property
    def window(self) -> tuple[float, float]:
        """The times between which it is defined."""
        reach = (1 + 1e-6) * self._usual_step + 2 * single_precision_error(self.times)
        return self.times[0] - reach, self.times[-1] + reach

    @cached_property
    def _usual_step(self) -> float:
        return float(np.median(np.diff(self.times)))

    @property
    def _slack(self) -> float:
        return max(_NEAR * self._usual_step, 4 * float(np.spacing(np.abs(self.times[[0, -1]]).max())))

    @cached_property
    def _with_holes(self) -> tuple[np.ndarray, np.ndarray]:
        """The samples, and a missing one in each hole."""
        steps = np.diff(self.times)
        holes = np.union1d(np.flatnonzero(steps > self.max_gap), self._breaks).astype(int)
        if not len(holes):
            return self.times, self.values
        times = self.times[holes] + np.minimum(self._usual_step, steps[holes] / 2)
        return np.insert(self.times, holes + 1, times), np.insert(self.values, holes + 1, np.nan, axis=0)

    def _onto_samples(self, at: np.ndarray) -> np.ndarray:
        """Else rounding error would mix a missing neighbour into a sample's own value."""
        nearest = self.times[np.minimum(np.searchsorted(self.times, at - self._slack), len(self) - 1)]
        return np.where(np.abs(nearest - at) <= self._slack, nearest, at)

    def _replace(self, **attributes: Any) -> Self:
        changed = super()._replace(**attributes)
        for name in ("gaps", "window", "_usual_step", "_with_holes"):
            vars(changed).pop(name, None)
        return changed

    def _column_names(self) -> tuple[str, ...] | None:
        """None for a single column."""
        if self.values.ndim == 1 or self.values.shape[1] == 1:
            return None
        return self.names or tuple(map(str, range(self.values.shape[1])))

    def _column(self, index: int) -> Self:
        return self._replace(values=self.values.reshape(len(self), -1)[:, index], names=None)

    def _followed_by(self, later: Self) -> Self:
        if self.labels != later.labels:
            labels = tuple(sorted({*(self.labels or ()), *(later.labels or ())}))
            return self._with_labels(labels)._followed_by(later._with_labels(labels))
        kept = int(np.searchsorted(self.times, later.times[0]))
        return self._replace(
            times=np.append(self.times[:kept], later.times),
            values=np.concatenate([self.values[:kept], later.values]),
            _breaks=np.append(self._breaks[self._breaks < kept], later._breaks + kept),
        )

    def _with_labels(self, labels: tuple[str, ...]) -> Self:
        if self.labels is None:
            raise ValueError(f"{self!r} holds numbers, and cannot be joined to a signal of labels.")
        codes = np.array([*map(labels.index, self.labels), np.nan])
        return self._replace(values=codes[np.nan_to_num(self.values, nan=-1).astype(int)], labels=labels)

    def _on_clock(self, clock: Clock) -> Self:
        """In the numbers of some data. A signal given in plain numbers is taken to be in them already."""
        if self._clock in (Clock(), clock):
            return self
        if self._clock.origin is not None:
            own = self._clock.read_in(clock.zone)
            times = own.moved(self.times, clock)
            moved = self._replace(times=times, max_gap=own.converter(clock)[1] * self.max_gap, _clock=clock)
            return moved._in_order() if own.is_wall or clock.is_wall else moved
        if clock.unit is None and not self._was_rescaled:
            return self
        if clock.unit not in SECONDS:
            raise ValueError(
                f"{self!r} is timed in seconds, and the data's unit is {clock.unit!r}. Give them one, as 's'."
            )
        seconds = SECONDS[str(self._clock.unit)], SECONDS[clock.unit]
        max_gap = float(rescaled(self.max_gap, *seconds))
        return self._replace(times=rescaled(self.times, *seconds), max_gap=max_gap, _clock=clock)

    def _in_order(self) -> Self:
        """Without the samples of an hour that the clocks skipped, or that they went back over."""
        is_kept = self.times < np.append(np.minimum.accumulate(self.times[::-1])[-2::-1], np.inf)
        breaks = np.unique(np.cumsum(is_kept)[self._breaks] - 1)
        return self._replace(times=self.times[is_kept], values=self.values[is_kept], _breaks=breaks[breaks >= 0])


def _sample_times(times: Any, interpolation: str) -> Any:
    """A calendar period's value holds from its start, or is interpolated from its middle."""
    if interpolation == "previous":
        return period_starts(times) if isinstance(times, pd.PeriodIndex) or getattr(times, "freq", None) else times
    return times.start_time + (times.end_time - times.start_time) / 2 if isinstance(times, pd.PeriodIndex) else times


def as_signal(value: Any) -> Any:
    """Another library's time series becomes a ``Signal``. Anything else is left as it is."""
    return Signal(value) if is_series(value) else value


def _check_names(names: Sequence[Any] | None, values: np.ndarray) -> tuple[str, ...] | None:
    if names is None:
        return None
    labels = tuple(map(str, names))
    if len(set(labels)) != len(labels) or len(labels) != values[0].size:
        raise ValueError(f"names must hold a distinct label for each of the {values[0].size} columns; got {labels}.")
    return labels


def _check_max_gap(value: Any) -> float:
    if np.ndim(value) or not to_floats(value, "max_gap") > 0:
        raise ValueError(f"max_gap must be a length of time above 0; got {value!r}.")
    return float(value)

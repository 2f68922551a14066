"""A covariate sampled in time."""

from typing import Any, Self

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels._core.immutable import Immutable
from ppmodels.data._clock import Clock, is_datetime, to_floats, to_stamps
from ppmodels.data._single_precision import single_precision_error


class Signal(Immutable):
    """A function of time given by samples: a stimulus, a tracked position, a known intensity.

    Args:
        times: Distinct numbers or datetimes, shape ``(n,)``.
        values: Shape ``(n,)``, or ``(n, d)`` for a position. NaN marks a missing sample.
        interpolation: ``"linear"``, or ``"previous"`` to hold each value until the next sample.

    The first and last values hold for one more sampling step. Beyond that the signal is not defined.

    Example:
        >>> pp.Signal([0, 10], [0.0, 5.0])([2.0, 4.0])
        array([1., 2.])
    """

    times: np.ndarray
    values: np.ndarray
    interpolation: str
    _clock: Clock

    def __init__(self, times: Any, values: Any, *, interpolation: str = "linear") -> None:
        check_choice("interpolation", interpolation, ("linear", "previous"))
        values = to_floats(values, "values")
        if np.ndim(times) != 1 or len(times) < 2 or values.ndim not in (1, 2) or len(values) != len(times):
            raise ValueError(
                "A Signal needs two or more times and one row of values for each; got shapes "
                f"{np.shape(times)} and {values.shape}."
            )
        clock = Clock.starting(to_stamps(times, "times").min(), "s") if is_datetime(times) else Clock()
        numbers = clock.numbers(times, "times")
        if not np.isfinite(numbers).all():
            raise ValueError(f"The Signal's time at position {np.argmin(np.isfinite(numbers))} is not finite.")
        order = np.argsort(numbers, kind="stable")
        numbers = numbers[order]
        repeated = numbers[1:][np.diff(numbers) == 0]
        if len(repeated):
            raise ValueError(f"The Signal has two samples at {clock.show(repeated[0])}. Keep one of them.")
        self._set(times=numbers, values=values[order], interpolation=interpolation, _clock=clock)

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        span = ", ".join(self._clock.show(time) for time in self.times[[0, -1]])
        return f"Signal({len(self)} samples on [{span}], {self.interpolation})"

    def __call__(self, at: Any) -> np.ndarray:
        """The values at some times."""
        at, times = self._clock.numbers(at, "at"), self.times
        first, last = self._covered()
        outside = (at < first) | (at > last)
        if outside.any():
            raise ValueError(
                f"{self!r} has no value at {self._clock.show(at[outside][0])}. Values are needed over the "
                "whole window: extend the signal or shorten the window."
            )
        if self.interpolation == "previous":
            return self.values[np.maximum(np.searchsorted(times, at, side="right") - 1, 0)]
        if self.values.ndim == 1:
            return np.interp(at, times, self.values)
        return np.stack([np.interp(at, times, column) for column in self.values.T], axis=-1)

    def _covered(self) -> tuple[float, float]:
        """The times at which it has a value."""
        reach = (1 + 1e-6) * float(np.median(np.diff(self.times))) + 2 * single_precision_error(self.times)
        return self.times[0] - reach, self.times[-1] + reach

    def _on_clock(self, clock: Clock) -> Self:
        """In the numbers of some data. A signal given in numbers is taken to be in them already."""
        if self._clock.origin is None:
            return self
        shift, factor = self._clock.converter(clock)
        return self._replace(times=shift + factor * self.times, _clock=clock)

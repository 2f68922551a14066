"""Times that were rounded to the ticks of a clock."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels.data.core._rounding import in_bins, single_precision_error
from ppmodels.domains._stretches import stretch_of

# As shares of a step. Times that were written with few digits lie a little off their ticks.
_DECLARED_SLACK = 0.25
_DETECTED_SLACK = 0.02
_FEWEST_TO_DETECT = 20
_MOST_SEQUENCES = 300
_MOST_TO_DETECT = 5000
# With so many ticks in a bin, one more or less hardly matters.
_MANY_TICKS = 200
# In steps.
_SHORT = 10


@dataclass(frozen=True)
class Ticks:
    """A tick at ``phase + k * step`` for every whole ``k``.

    Attributes:
        are_spread: Whether the record's times have been moved off the ticks, each to somewhere in its own step.
    """

    step: float
    phase: float
    are_spread: bool = False

    @classmethod
    def of(cls, times: np.ndarray, step: float, start: float) -> "Ticks":
        """For times that are said to lie on ticks. With none, the window starts on one."""
        if not len(times):
            return cls(step, start)
        offsets = _off_ticks(times, times[0], step)
        if np.abs(offsets - np.median(offsets)).max() > _DECLARED_SLACK:
            apart = times[np.argmax(np.abs(offsets))] - times[0]
            raise ValueError(
                f"resolution={step:g} says that the times lie whole steps apart, but two are {apart / step:.6g} steps "
                "apart. Give the step in the unit of the times."
            )
        return cls(step, float(times[0] + step * np.median(offsets)))

    def index(self, times: np.ndarray) -> np.ndarray:
        """The tick that each time stands for."""
        if self.are_spread:
            return np.floor(in_bins(times, self.phase, self.step))
        return np.floor((times - self.phase) / self.step + _DECLARED_SLACK)

    def bounds(self, times: np.ndarray, stretches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The earliest and the latest that each event can have been."""
        if not len(times):
            return times, times
        own = stretches[np.minimum(stretch_of(stretches, times), len(stretches) - 1)]
        ticks = self.phase + self.step * self.index(times)
        latest = ticks + self.step * (1 - 1e-6)
        # As in a bin, an event on the tick at which watching ends belongs to the step that it closes.
        closes = own[:, 1] - ticks < _DETECTED_SLACK * self.step
        ticks, latest = ticks - closes * self.step, latest - closes * self.step
        return np.clip(ticks, own[:, 0], own[:, 1]), np.clip(latest, own[:, 0], own[:, 1])

    def shares(self, times: np.ndarray) -> np.ndarray:
        """Uniform numbers that depend on the ticks alone, and not on the unit or the origin."""
        index = self.index(times)
        seed = int(np.sum(index - index[:1]) + len(index)) % 2**32
        # This generator's stream is frozen, so a saved fit has the same times under any NumPy.
        return np.random.RandomState(seed).random_sample(len(times))


def _off_ticks(times: np.ndarray, phase: float, step: float) -> np.ndarray:
    position = (times - phase) / step
    return position - np.round(position)


def _intervals_in_steps(records: Sequence[Any], step: float) -> np.ndarray:
    """From each event to the next of its own channel; and for an event that is alone, from the window's start."""
    found = [np.zeros(0)]
    for record in records[:_MOST_SEQUENCES]:
        times = record.times / step if record._ticks is None else record._ticks.index(record.times)
        if len(times) == 1:
            found.append(np.floor(record.times / step - record.window[0] / step + _DETECTED_SLACK))
        order = np.argsort(record._codes, kind="stable")
        found.append(np.round(np.diff(times[order]))[np.diff(record._codes[order]) == 0])
    return np.concatenate(found)


def coarseness(records: Sequence[Any], step: float) -> float:
    """How long a step is beside the intervals between events: for a Poisson process, the mean count in one.

    It is twice the chance that two intervals are equal, so it is large for bursts, and for regular trains too.
    """
    intervals = _intervals_in_steps(records, step)
    if not explains_ties(records, step):
        intervals = intervals[intervals > 0]
    short, usual, long = np.quantile(intervals, [0.1, 0.25, 0.75]) if len(intervals) else np.zeros(3)
    if min(short, long - usual) > _MANY_TICKS:  # any that are equal are so for some other reason than this step
        return 0.0
    counts = np.unique(intervals, return_counts=True)[1]
    return 2 * float(counts @ (counts - 1.0)) / max(len(intervals) * (len(intervals) - 1), 1)


def explains_ties(records: Sequence[Any], step: float) -> bool:
    """Whether there are enough intervals of a few steps for the equal times to come from rounding."""
    intervals = _intervals_in_steps(records, step)
    n_short = np.count_nonzero((intervals > 0) & (intervals <= _SHORT))
    return bool(np.count_nonzero(intervals == 0) <= 2 * n_short or n_short > np.count_nonzero(intervals) / 10)


def is_regular(times: np.ndarray, step: float) -> bool:
    """Whether events come on every tick, once. That is a metronome's beat, and no sign of rounding."""
    return bool(np.all(np.round(np.diff(times) / step) == 1))


def is_uneven(ticks: float, count: float = np.inf) -> bool:
    """Whether so many events would show that bins of so many steps do not all hold the same number of ticks."""
    return abs(ticks - round(ticks)) > 1e-4 * ticks and max(ticks, 1) < min(_MANY_TICKS, np.sqrt(count) / 4)


def detected_step(sequences: list[np.ndarray], fewest: int = _FEWEST_TO_DETECT) -> float | None:
    """The coarsest step on whose ticks the sorted times of each sequence lie, if there is one."""
    heads = [
        times[:_MOST_TO_DETECT]
        for times in itertools.islice((each for each in sequences if len(each) > 1), _MOST_SEQUENCES)
    ]
    if not heads:
        return None
    every = np.concatenate(heads)
    noise = max(8 * np.spacing(np.abs(every).max()), 2 * single_precision_error(every))
    intervals = np.concatenate([np.diff(times) for times in heads])
    intervals = np.sort(intervals[intervals > noise])
    if len(intervals) < fewest:
        return None
    differences = np.diff(intervals, prepend=0)
    # The least difference is the step itself, unless the times were written with too few digits to hold it.
    for floor in max(noise, 2 * _DETECTED_SLACK * intervals[0]), noise:
        step = _refined(intervals, differences[differences > floor].min(initial=intervals[0]))
        if step > 20 * noise and np.abs(_off_ticks(intervals, 0, step)).max() <= _DETECTED_SLACK + noise / step:
            return step
    return None


def _refined(intervals: np.ndarray, step: float) -> float:
    """By ever longer intervals, each time those whose number of steps is sure."""
    reach = 4 * intervals[0]
    while True:
        short = intervals[intervals <= reach]
        counts = np.round(short / step)
        step = float(short @ counts / (counts @ counts)) if counts.any() else step
        if len(short) == len(intervals):
            return step
        reach *= 4

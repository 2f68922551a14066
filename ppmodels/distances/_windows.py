"""One long sequence as many short ones."""

from typing import Any

import numpy as np

from ppmodels._core.errors import check_positive
from ppmodels._core.limits import check_limit
from ppmodels.data import Events
from ppmodels.data.core._clock import Clock
from ppmodels.data.core._rounding import in_bins, onto_edges


def windows(
    events: Events, width: Any, *, stride: Any = None, rescale: bool = False, standardise: bool = False
) -> list[Events]:
    """Cut a sequence into windows ``[left, right)`` from its start. No event is lost, and empty windows stay empty.

    The last window ends with the sequence's own and is closed, so it may be shorter than the others.

    Args:
        events: The sequence.
        width: Of a window.
        stride: From one window's start to the next's: at most the width, which is the default.
        rescale: Whether times count from each window's start, in widths.
        standardise: Whether each numeric mark is first centred and divided by its standard deviation over all events.

    Example:
        >>> [len(each) for each in pp.distances.windows(pp.Events([0, 1, 1.5, 4], (0, 4)), 1)]
        [1, 2, 0, 1]
    """
    if not isinstance(events, Events):
        raise ValueError(f"windows needs pp.Events; got {type(events).__name__}.")
    width = check_positive("width", events._clock.duration(width))
    stride = width if stride is None else check_positive("stride", events._clock.duration(stride))
    if stride > width:
        raise ValueError(
            f"A stride of {stride:g} is longer than the width, {width:g}, and would lose the events between."
        )
    marks = {name: _standardised(name, values) if standardise else values for name, values in events.marks.items()}
    start, end = events.window
    check_limit(
        "bins", events.duration / stride, f"A stride of {stride:g}", 500 * events.duration / stride, "Use a longer one"
    )
    n = 1 + max(int(np.ceil(in_bins(np.array(end), start + width, stride))), 0)
    from_starts, from_ends = (
        in_bins(onto_edges(events.times, edge, stride, events.window), edge, stride) for edge in (start, start + width)
    )
    firsts = np.searchsorted(from_starts, np.arange(n))
    stops = np.append(np.searchsorted(from_ends, np.arange(n - 1)), len(events))
    if stride == width:  # so that rounding cannot put an event in both neighbours, or in neither
        stops[:-1] = firsts[1:]
    pieces = []
    for k, rows in enumerate(map(slice, firsts, stops)):
        left = start + k * stride
        right = end if k == n - 1 else left + width
        times, window, clock = np.clip(events.times[rows], left, right), (left, right), events._clock
        if rescale:
            share = min(float(in_bins(np.array(right), left, width)), 1.0)
            times, window, clock = np.minimum((times - left) / width, share), (0.0, share), Clock()
        own = {"_codes": events._codes[rows], "_marks": {name: values[rows] for name, values in marks.items()}}
        pieces.append(events._replace(times=times, window=window, _clock=clock, _history=None, **own))
    return pieces


def _standardised(name: str, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "biuf" or not len(values):
        return values
    if not np.isfinite(values).all():
        raise ValueError(f"The mark {name!r} has missing values, so it cannot be standardised.")
    centred = values - values.mean(axis=0)
    varies = (values != values[0]).any(axis=0)
    return varies * centred / np.where(varies, np.sqrt(np.sum(centred**2, axis=0) / max(len(values) - 1, 1)), 1)

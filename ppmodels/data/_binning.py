"""From events to counts."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels._core.errors import check_positive
from ppmodels._core.limits import check_bins
from ppmodels.data._counts import Counts
from ppmodels.data.core._periods import month_edges, months_in
from ppmodels.data.core._rounding import in_bins, onto_edges, single_precision_error
from ppmodels.data.core._ticks import detected_step, is_regular, is_uneven
from ppmodels.data.core._zones import is_local
from ppmodels.domains._stretches import NO_GAPS, observed_until

if TYPE_CHECKING:
    from ppmodels.data._events import Events

# A smaller share of a bin is rounding error.
_SLIVER = 1e-7


def by_calendar(events: "Events", width: Any) -> Counts:
    """Bins of whole days follow the wall clock."""
    clock = events._clock
    if clock.origin is None:
        return binned(events, width)
    if not months_in(width):
        is_daily = clock.days_in(check_positive("The bin width", clock.duration(width))).is_integer()
        return binned(events._on_clock(clock.by_the_wall()) if is_daily and is_local(clock.zone) else events, width)
    days = by_calendar(events, "1D")
    start = clock.wall(clock.stamps(events.window[0]))
    edges = month_edges(start, months_in(width), len(days) // 28)
    firsts = (edges - edges[0]).days.to_numpy()
    if len(days) not in firsts:
        raise ValueError(f"The window of {events!r} is no whole number of {width!r}. Cut it with events.between().")
    return days._summed(firsts[firsts < len(days)])


def binned(events: "Events", width: Any) -> Counts:
    width, n_bins = _dividing(events, check_positive("The bin width", events._clock.duration(width)))
    events = _for_bins(events, width)
    made = Counts(np.zeros((n_bins, events._n_channels)), width, start=events.window[0])
    made = made._replace(_clock=events._clock, _names=events._names or None, window=events.window)
    made = made._replace(_attributes=events._attributes, _log_area=events._log_area)
    if not len(events.gaps):
        return made._replace(counts=_counted(events, made, _bins_of(events, made)))
    exposure = np.diff(observed_until(events._stretches, made.edges))
    exposure[exposure < _SLIVER * width] = 0
    exposure[exposure > (1 - _SLIVER) * width] = width
    bins = _bins_of(events, made)
    # An event at the very start of a gap belongs to the bin that it closes.
    bins -= (exposure[bins] == 0) & (bins > 0)
    exposure[bins] = np.maximum(exposure[bins], _SLIVER * width)
    made = made._with_exposure(np.tile(exposure[:, None], events._n_channels))
    unscored = events._unscored
    return made._replace(
        counts=_counted(events, made, bins),
        _left_out=events._left_out,
        _unscored=0 * made.counts if unscored is None else _counted(unscored, made, _bins_of(unscored, made)),
    )


def _dividing(events: "Events", width: float) -> tuple[float, int]:
    """The width with any rounding error taken out, and the number of bins."""
    start, end = events.window
    check_bins(events.duration / width, events._n_channels, width)
    ratio = float(in_bins(np.array(end), start, width))
    slack = single_precision_error(events.window) / width + ratio * single_precision_error(width) / width
    if 0 < abs(ratio - round(ratio)) <= min(slack, 0.01) and ratio > 0.5:
        ratio = round(ratio)
        width = float(f"{width:.7g}")
        if in_bins(np.array(end), start, width) != ratio:
            width = events.duration / ratio
    if ratio != round(ratio) or ratio < 1:
        raise ValueError(
            f"A bin width of {width:g} does not divide the window of length {events.duration:g}. Use a "
            f"width of {events.duration / np.ceil(ratio):.15g}, or cut the window with events.between()."
        )
    return width, round(ratio)


def _for_bins(events: "Events", width: float) -> "Events":
    """Rounded times are spread over their steps, if some bins would get more ticks than others."""
    if events._ticks is not None:
        return events._spread() if is_uneven(width / events._ticks.step) else events
    step = detected_step([events.times])
    if step is None or not is_uneven(width / step, len(events)) or is_regular(events.times, step):
        return events
    return events._on_ticks(step)._spread()


def _bins_of(events: "Events", like: Counts) -> np.ndarray:
    times = onto_edges(events.times, like.start, like.bin_width, like.window)
    return np.minimum(in_bins(times, like.start, like.bin_width).astype(np.int64), len(like) - 1)


def _counted(events: "Events", like: Counts, bins: np.ndarray) -> np.ndarray:
    cells = bins * like._n_channels + events._codes
    return np.bincount(cells, minlength=like.counts.size).reshape(like.counts.shape)


def in_steps(events: "Events", step: float) -> Counts:
    """Counts in bins of one step of the clock. The window grows to a whole number of them, and over any history."""
    start, end = events.window
    whole = events._with_history()
    first = start - step * np.ceil(in_bins(np.array(start), whole.window[0], step))
    last = start + step * np.ceil(in_bins(np.array(end), start, step))
    if abs(last - end) <= _SLIVER * step:
        last = end
    gaps = np.concatenate([events.gaps, [(first, start), (end, last)]])
    grown = whole._replace(window=(float(first), float(last)), _gaps=NO_GAPS)
    return binned(grown._without(gaps), step)

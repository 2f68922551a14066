"""Where the bins of some counts lie: from the width and the start, and from any times that the counts bring."""

from typing import Any

import numpy as np
import pandas as pd

from ppmodels._core.errors import check_positive
from ppmodels._core.units import own_unit
from ppmodels.data.core._clock import Clock, is_datetime, to_floats
from ppmodels.data.core._periods import month_edges, months_in, period_starts
from ppmodels.data.core._zones import zone_of
from ppmodels.data.io._series import is_pynapple_series

# As a share of a bin. It lets a series of months pass as equal steps, and one with a row missing not.
_IRREGULAR = 0.4


def read_layout(
    series: Any, n_bins: int, bin_width: Any, start: Any, unit: str | None
) -> tuple[Clock, tuple[float, float], Any]:
    """The clock, the window, and one width or an array of unequal ones."""
    index = period_starts(series.index) if isinstance(series, pd.Series | pd.DataFrame) else None
    is_duration = own_unit(bin_width) is not None or (isinstance(bin_width, str) and bin_width[-1:].isalpha())
    is_default = isinstance(start, float) and start == 0
    if is_default and is_duration and isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        start = index[0]
    if is_datetime(start):
        clock = Clock.starting(start, unit, zone_of(start, index))
        if months_in(bin_width):
            edges = month_edges(clock.wall(clock.origin), months_in(bin_width), n_bins)
            bin_width = np.diff(edges.to_numpy())
    else:
        own = "s" if is_pynapple_series(series) or (is_duration and isinstance(bin_width, str)) else None
        clock = Clock(unit=unit or own or own_unit(bin_width) or own_unit(start))
    width = _read_widths(clock.duration(bin_width), n_bins)
    if clock.origin is not None and all(clock.days_in(each).is_integer() for each in np.unique(width)):
        clock = clock.by_the_wall()
    first = float(clock.numbers(start, "start"))
    if not np.isfinite(first):
        raise ValueError(f"start must be finite; got {first}.")
    if is_pynapple_series(series):
        centres = np.asarray(series.t) * clock.duration(np.timedelta64(1, "s"))
        _check_steps(np.diff(centres) / np.mean(width), centres, "For several intervals, use Counts.from_pynapple.")
        if is_default:
            first = round(centres[0] - np.ravel(width)[0] / 2, 9)
    elif index is not None and index.dtype.kind in "mMf" and n_bins > 1:
        _check_index(index, clock, width, is_duration)
    return clock, (first, first + float(np.sum(width) if np.ndim(width) else n_bins * width)), width


def _read_widths(given: Any, n_bins: int) -> Any:
    if not np.ndim(given):
        return check_positive("bin_width", given)
    widths = to_floats(given, "bin_width")
    if widths.shape != (n_bins,) or not (np.isfinite(widths) & (widths > 0)).all():
        raise ValueError(f"bin_width must be a positive number, or one for each of the {n_bins} bins; got {given!r}.")
    return float(widths[0]) if np.ptp(widths) <= 1e-12 * widths[0] else widths


def _check_index(index: pd.Index, clock: Clock, width: Any, is_duration: bool) -> None:
    steps = np.asarray(index[1:] - index[:-1])
    widths = np.broadcast_to(width, len(index))[:-1]
    if steps.dtype.kind == "m" and is_duration:
        shares = clock.numbers(steps, "The index") / widths
    else:  # the index may be in another unit than the width
        shares = steps.astype(float) / widths
        shares = shares / (np.median(shares) or 1)
    _check_steps(shares, index, "Add the missing rows, and give mask=False for any that were not observed.")


def _check_steps(shares: np.ndarray, labels: Any, remedy: str) -> None:
    is_off = ~(np.abs(shares - 1) < _IRREGULAR)
    if is_off.any():
        row = int(np.argmax(is_off))
        raise ValueError(
            f"The counts' own times go from {labels[row]} to {labels[row + 1]}, which is {shares[row]:.3g} bins. Each "
            f"row must be the bin after the last. {remedy}"
        )

"""A window, times and gaps as a user gives them, turned into numbers on one clock."""

from typing import Any

import numpy as np
import pandas as pd

from ppmodels._core.units import has_unit, in_unit, own_unit
from ppmodels.data.core._clock import Clock, is_datetime, to_stamps
from ppmodels.data.core._zones import are_dates, check_zone, is_local, zone_of
from ppmodels.data.io._series import intervals_of, is_interval_set, is_pynapple_series
from ppmodels.domains._stretches import NO_GAPS, complement, merged


def unit_of(times: Any, window: Any) -> str | None:
    """The unit that they bring, if any."""
    if is_pynapple_series(times) or is_interval_set(window):
        return own_unit(times) or "s"
    return own_unit(times) or own_unit(window)


def read_window(window: Any, unit: str | None, times: Any = (), zone: Any = None) -> tuple[Clock, tuple[float, float]]:
    if is_interval_set(window) and len(window):
        ends = _seconds(intervals_of(window), unit, "window")
        window = ends.min(), ends.max()
    try:
        start, end = window
        if np.ndim(start) or np.ndim(end):
            raise TypeError
    except (TypeError, ValueError):
        raise ValueError(f"window must be (start, end) of the observation; got {window!r}.") from None
    if is_datetime(start) != is_datetime(end):
        raise ValueError(f"window mixes a datetime and a number: {window!r}. Use one kind for both ends.")
    zone = check_zone(zone) or zone_of(start, end, times)
    clock = Clock.starting(start, unit, zone) if is_datetime(start) else Clock(unit=unit)
    if is_local(clock.zone) and np.size(times) and is_datetime(times):
        clock = clock.by_the_wall() if are_dates(clock.wall(to_stamps(times, "times", zone))) else clock
    low = float(clock.numbers(start, "window"))
    high = float(clock.numbers(end, "window"))
    if not -np.inf < low < high < np.inf:
        raise ValueError(f"window must be finite, with its start before its end; got {window!r}.")
    return clock, (low, high)


def _seconds(numbers: np.ndarray, unit: str | None, name: str) -> np.ndarray:
    """Those of pynapple, in the data's unit."""
    return numbers * in_unit(np.timedelta64(1, "s"), unit or "s", name)


def read_gaps(gaps: Any, given_window: Any, clock: Clock, window: tuple[float, float]) -> np.ndarray:
    """With those between the intervals of a window that has several."""
    found = [NO_GAPS]
    if is_interval_set(given_window):
        found.append(complement(_seconds(intervals_of(given_window), clock.unit, "window"), window))
    if is_interval_set(gaps):
        found.append(_seconds(intervals_of(gaps), clock.unit, "gaps"))
    elif gaps is not None:
        found.append(_read_intervals(gaps.to_numpy() if isinstance(gaps, pd.DataFrame) else gaps, clock, window))
    return merged(np.concatenate(found), window)


def _read_intervals(gaps: Any, clock: Clock, window: tuple[float, float]) -> np.ndarray:
    fault = f"gaps must be a list of pairs, as in [(start, end)]; got {gaps!r}."
    try:
        pairs = [(start, end) for start, end in gaps]
    except (TypeError, ValueError):
        raise ValueError(fault) from None
    if any(np.ndim(end) for pair in pairs for end in pair):
        raise ValueError(fault)
    intervals = np.reshape([clock.numbers(end, "gaps") for pair in pairs for end in pair], (-1, 2))
    for pair, (start, end) in zip(pairs, intervals, strict=True):
        if not start < end:
            raise ValueError(f"A gap must start before it ends; got {pair!r}.")
        if end < window[0] or start > window[1]:
            shown = ", ".join(map(clock.show, window))
            raise ValueError(f"The gap {pair!r} lies outside the window [{shown}]. Check its unit, or leave it out.")
    return intervals


def read_times(times: Any, clock: Clock, window: tuple[float, float]) -> np.ndarray:
    if is_pynapple_series(times):
        times = _seconds(np.asarray(times.t), clock.unit, "times")
    if np.ndim(times) == 2 and np.shape(times)[1] == 1:  # a column, as Kilosort and MATLAB give
        times = times.iloc[:, 0] if isinstance(times, pd.DataFrame) else np.asanyarray(times).reshape(-1)
    if np.ndim(times) != 1:
        raise ValueError(
            f"times must be one-dimensional; got shape {np.shape(times)}. For trials, make a list of Events."
        )
    if len(times) == 0:
        return np.zeros(0)
    numbers = _as_numbers(times, clock)
    if has_unit(times):
        # A change of unit can take a time on the window's end just past it.
        inside = np.clip(numbers, *window)
        error = 2 * np.finfo(np.float32 if getattr(times, "dtype", None) == np.float32 else float).eps
        return np.where(np.abs(inside - numbers) <= error * np.abs(inside), inside, numbers)
    if getattr(times, "dtype", None) == np.float32:
        # Single precision holds 0.3 as 0.30000001, which is on the end of the window (0, 0.3) and not beyond.
        inside = np.clip(numbers, *window)
        return np.where(inside.astype(np.float32) == numbers, inside, numbers)
    return numbers


def _as_numbers(times: Any, clock: Clock) -> np.ndarray:
    dated = is_datetime(times)
    if clock.origin is not None and not dated:
        raise ValueError("The window holds datetimes, but times holds numbers. Use one kind for both.")
    exact = to_stamps(times, "times", clock.zone) if dated and clock.origin is not None else np.asarray(times)
    numbers = clock.since_origin(exact) if dated and clock.origin is not None else clock.numbers(times, "times")
    is_long = exact.dtype.kind in "Miu" and np.abs(exact[[exact.argmin(), exact.argmax()]].astype(float)).max() > 2**51
    if is_long and len(np.unique(numbers)) < len(np.unique(exact)):
        raise ValueError(
            "Some distinct times are too close to tell apart in float64, and would merge. Subtract an "
            "origin, shorten the window, or round the times yourself."
        )
    return numbers

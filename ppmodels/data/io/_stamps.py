"""The times in a table: which columns hold them, and what they mean."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ppmodels.data.core._clock import OFFSET, is_datetime, to_stamps
from ppmodels.data.core._zones import UTC, from_wall, is_local, placed_in
from ppmodels.data.io._dates import (
    ISO_DATE,
    LOCAL_DATE,
    as_iso,
    from_decimal_years,
    from_parts,
    parsed_iso,
    with_month_numbers,
)
from ppmodels.data.io._table import Table

_TIME_WORDS = {"t", "time", "times", "timestamp", "timestamps", "date", "dates", "datetime"}
_PARTS = [
    ("year", "yr", "yyyy"),
    ("month", "mo", "mon"),
    ("day", "da", "dy", "dd"),
    ("hour", "ho", "hr", "hh", "hours"),
    ("minute", "mi", "min", "mn", "minutes"),
    ("second", "se", "sec", "ss", "seconds"),
]
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[AaPp][Mm])? ?(?:Z|UTC|[A-Z]{1,4}T|[-+]\d\d:?\d\d)?"
_ZONE_NAME = r" ((?!GMT)[A-Z]{1,4}T)$"
_EPOCH_UNITS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
# Unix times that all lie within this share of the window's length from 1970 are some other kind of number.
_LEAST_SPREAD = 0.01


def time_columns(table: Table, time: Any) -> list[int]:
    """One column; those of the date and of the time of day; or those from the year down to at least the day."""
    if time is not None:
        columns = [table.find(each) for each in ([time] if isinstance(time, str | int) else time)]
        if not 1 <= len(columns) <= len(_PARTS):
            raise ValueError(
                "time must name one column, those of the date and the time of day, or those from the year to the "
                f"second; got {time!r}."
            )
        return [table.check_header(k) for k in columns] if not isinstance(time, str) else columns
    if table.time is not None:
        return [table.time]
    every = range(len(table.names))
    likely = [k for k in every if _TIME_WORDS & table.words(k)]
    if len(likely) > 1 and table.matching(["gbifID"]):
        likely = table.matching(["eventDate"]) or likely
    if not likely and len(parts := _part_columns(table)) >= 3:
        return parts
    likely = likely or [
        k for k in every if len(every) == 1 or (table.row_word != "line" and table.column(k).dtype.kind == "M")
    ]
    likely = likely or [
        k for k in every if table.words(k) & {"decimalyear", "decyear"} or {"decimal", "year"} <= table.words(k)
    ]
    if len(likely) == 2:
        clocks = [table.is_text(k) and table.strings(k).str.fullmatch(_CLOCK).mean() > 0.5 for k in likely]
        if sum(clocks) == 1:
            return likely[::-1] if clocks[0] else likely
    if len(likely) != 1:
        names = [table.names[k] for k in likely] or table.names
        raise ValueError(f"{table.source}: cannot tell which of {names} holds the times. Name it with time=.")
    return [table.check_header(likely[0])]


def _part_columns(table: Table) -> list[int]:
    """As far down from the year as the names go. A finer one after a missing one means that a name was not known."""
    found = [table.matching(names) for names in _PARTS]
    n_known = next((k for k, own in enumerate(found) if len(own) != 1), len(found))
    is_cut_short = any(found[n_known:]) or (n_known < len(found) and table.matching(["mm", "m"]))
    return [] if is_cut_short else [own[0] for own in found[:n_known]]


def _is_dated(window: Any) -> bool:
    return isinstance(window, Sequence | np.ndarray) and any(map(is_datetime, window))


def read_times(table: Table, columns: list[int], window: Any, dayfirst: bool | None, timezone: str | None) -> Any:
    """Numbers, durations or datetimes, with their zone if it is known. Numbers are dates if ``window`` holds some."""
    k = columns[0]
    if len(columns) > 2:
        return _in_zone(table, k, from_parts(table, columns), timezone)
    cells = table.column(k)
    if len(columns) == 1 and table.is_text(k) and len(table):
        first = table.strings(k).iloc[0]
        if not _is_dated(window) and re.fullmatch(r"-?\d*\.?\d+", first):
            return table.numbers(k)
        with suppress(pa.ArrowInvalid):  # which leaves all but plain ISO 8601 to the steps below
            cells = pa.array(table.strings(k)).cast(pa.timestamp("us", re.search(OFFSET, first) and UTC)).to_pandas()
    if len(columns) == 1 and cells.dtype.kind in "mM":
        table.require(k, cells.notna(), "a datetime" if cells.dtype.kind == "M" else "a duration")
        return cells if cells.dtype.kind == "m" or cells.dt.tz else _in_zone(table, k, cells, timezone)
    text = table.text(k) if table.is_text(k) or len(columns) == 2 else pd.Series([], dtype=str)
    text = with_month_numbers(text.reset_index(drop=True))
    if len(columns) == 1 and not text.str.match(f"(?:{ISO_DATE}|{LOCAL_DATE})").any():
        if not _is_dated(window) or not len(table):
            return table.numbers(k)
        if not text.str.contains(r"[A-Za-z]{3}|:").any():
            return _dates_of_numbers(table, k, window, timezone)
    if len(columns) == 2:
        clock = table.text(columns[1]).reset_index(drop=True)
        table.require(columns[1], clock.str.fullmatch(_CLOCK), "a time of day")
        text = text.str.replace(r"[T ]00:00(:00)?$", "", regex=True) + " " + clock
    names = text.str.extract(_ZONE_NAME)[0] if text.str.contains(r"[A-Z]T$").any() else pd.Series(np.nan, text.index)
    text = as_iso(table, text.str.replace(_ZONE_NAME, "", regex=True) if names.notna().any() else text, dayfirst)
    stamps = parsed_iso(text)
    table.require(k, stamps.notna(), "a datetime such as 2019-07-06T03:20:00")
    is_naive = ~text.str.contains(OFFSET).to_numpy(bool)
    if is_naive.all() or (is_naive.any() and timezone):
        placed = _in_zone(table.rows(is_naive), k, stamps.dt.tz_localize(None)[is_naive], timezone, names[is_naive])
        return placed if is_naive.all() else stamps.mask(is_naive, placed)
    return stamps


def _in_zone(table: Table, k: int, stamps: pd.Series, timezone: str | None, names: Any = None) -> pd.Series:
    """``names`` are the zone's short ones, such as EDT, in the rows that have one."""
    zone, wall = timezone or UTC, stamps.to_numpy()
    instants = placed_in(wall, zone) if is_local(zone) else wall
    if names is not None and names.notna().any():
        instants = np.where(names.notna(), np.datetime64("NaT"), instants)
        for either in (from_wall(wall, zone), from_wall(wall, zone, True)):
            own = pd.DatetimeIndex(either, tz=UTC).tz_convert(zone).strftime("%Z")
            instants = np.where(own == names.to_numpy(object), either, instants)
        table.require(k, ~np.isnat(instants) | names.isna(), f"a time in {zone}, or else timezone= with its own zone,")
    table.require(k, ~np.isnat(instants), f"a time that occurs once in {zone}, or one with its offset,")
    return stamps if timezone is None else pd.Series(instants, stamps.index).dt.tz_localize(UTC)


def _dates_of_numbers(table: Table, k: int, window: Any, timezone: str | None) -> pd.Series:
    """Numbers in a window of datetimes: dates written as 20190706, decimal years, or Unix times in some unit.

    The first reading that puts any in the window is taken. The finer ones put every number close to 1970.
    """
    numbers = table.numbers(k)
    ends = np.array([to_stamps(end, "window").astype("M8[ms]") for end in window])
    low, high = ends.min(), ends.max()
    digits = table.strings(k)
    readings = []
    for pattern, layout in ((r"[12]\d{7}", "%Y%m%d"), (r"[12]\d{13}", "%Y%m%d%H%M%S")):
        if digits.str.fullmatch(pattern).all():
            readings.append(pd.to_datetime(digits, format=layout, errors="coerce"))
    if ((numbers >= 100) & (numbers < 10_000)).all():
        readings.append(pd.Series(from_decimal_years(numbers)))
    for stamps in readings:
        if stamps.notna().all() and stamps.between(low, high).any():
            return _in_zone(table, k, stamps, timezone)
    first, last = low.astype(float) * 1e6, high.astype(float) * 1e6
    for unit, size in _EPOCH_UNITS.items():
        is_spread = np.abs(numbers).max() * size > _LEAST_SPREAD * (last - first)
        if is_spread and ((numbers * size >= first) & (numbers * size <= last)).any():
            return _since_1970(numbers, digits, unit)
    raise ValueError(
        f"{table.where(0)}: the window holds datetimes, but column {table.names[k]!r} holds {numbers[0]:.15g}, "
        "which is not a Unix time or a year inside it. Give the window in the file's own numbers, or correct it."
    )


def _since_1970(numbers: np.ndarray, digits: pd.Series, unit: str) -> pd.Series:
    if unit == "ns" and digits.str.fullmatch(r"-?\d{1,19}").all():  # more digits than a float has
        return pd.to_datetime(digits.astype(np.int64), unit="ns", utc=True)
    microseconds = np.round(np.clip(numbers * (_EPOCH_UNITS[unit] / 1000), -2e17, 2e17)).astype(np.int64)
    return pd.Series(microseconds.astype("M8[us]")).dt.tz_localize(UTC)

"""The times in a table: which columns hold them, and what they mean."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppmodels.data._clock import is_datetime, to_stamps
from ppmodels.data.io._table import Table

_TIME_WORDS = {"t", "time", "times", "timestamp", "timestamps", "date", "dates", "datetime"}
_ISO_DATE = r"\d{4}(?:[-/.]\d\d?[-/.]\d|\d{4}T)"
_LOCAL_DATE = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4})(.*)$"
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[AaPp][Mm])? ?(?:Z|UTC|[-+]\d\d:?\d\d)?"
_ZONE = r":\d\d(?:\.\d+)? ?(?:Z|[-+]\d\d(?::?\d\d)?)$"
_EPOCH_UNITS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


def time_columns(table: Table, time: Any) -> list[int]:
    """One column, or those of the date and of the time of day."""
    if time is not None:
        columns = [table.find(each) for each in ([time] if isinstance(time, str | int) else time)]
        if len(columns) not in (1, 2):
            raise ValueError(f"time must name one column, or those of the date and the time of day; got {time!r}.")
        return [table.check_header(k) for k in columns] if not isinstance(time, str) else columns
    every = range(len(table.names))
    likely = [k for k in every if _TIME_WORDS & table.words(k)]
    likely = likely or [k for k in every if len(every) == 1 or table.cells[k].dtype.kind == "M"]
    if len(likely) == 2:
        clocks = [table.is_text(k) and table.strings(k).str.fullmatch(_CLOCK).mean() > 0.5 for k in likely]
        if sum(clocks) == 1:
            return likely[::-1] if clocks[0] else likely
    if len(likely) != 1:
        names = [table.names[k] for k in likely] or table.names
        raise ValueError(f"{table.source}: cannot tell which of {names} holds the times. Name it with time=.")
    return [table.check_header(likely[0])]


def local_window(window: Any, timezone: str | None) -> Any:
    """With its ends in the zone of the data, unless they name their own."""
    if timezone is None or not _is_dated(window):
        return window
    ends = [pd.Timestamp(end) for end in window]
    return tuple(end if end.tzinfo else _localized(pd.Series([end]), timezone).iloc[0] for end in ends)


def _is_dated(window: Any) -> bool:
    return isinstance(window, Sequence | np.ndarray) and any(map(is_datetime, window))


def read_times(table: Table, columns: list[int], window: Any, dayfirst: bool | None, timezone: str | None) -> Any:
    """Numbers, or datetimes in UTC."""
    k = columns[0]
    if len(columns) == 1 and table.cells[k].dtype.kind == "M":
        table.require(k, table.cells[k].notna(), "a datetime")
        return (
            table.cells[k] if table.cells[k].dt.tz or timezone is None else _in_zone(table, k, table.cells[k], timezone)
        )
    if table.cells[k].dtype.kind == "m":
        raise ValueError(
            f"{table.source}: column {table.names[k]!r} holds durations. Convert with .dt.total_seconds()."
        )
    text = table.text(k) if table.is_text(k) or len(columns) == 2 else pd.Series([], dtype=str)
    if len(columns) == 1 and not (text.str.match(_ISO_DATE) | text.str.match(_LOCAL_DATE)).any():
        if not _is_dated(window) or not len(table.cells):
            return table.numbers(k)
        if not text.str.contains(r"[A-Za-z]{3}|:").any():
            return _since_1970(table, k, window)
    if len(columns) == 2:
        clock = table.text(columns[1])
        table.require(columns[1], clock.str.fullmatch(_CLOCK), "a time of day")
        text = text.str.replace(r"[T ]00:00(:00)?$", "", regex=True) + " " + clock
    text = _as_iso(table, k, text, dayfirst)
    stamps = pd.to_datetime(text.where(text.str.match(_ISO_DATE)), utc=True, format="ISO8601", errors="coerce")
    table.require(k, stamps.notna(), "a datetime such as 2019-07-06T03:20:00")
    if timezone is not None:
        naive = ~text.str.contains(_ZONE).to_numpy(bool)
        stamps = stamps.mask(naive, _in_zone(table, k, stamps.dt.tz_localize(None).where(naive), timezone))
    return stamps


def _as_iso(table: Table, k: int, text: pd.Series, dayfirst: bool | None) -> pd.Series:
    parts = text.str.extract(_LOCAL_DATE)
    local = parts[0].notna().to_numpy()
    if local.any():
        first, second = (parts[j][local].astype(int) for j in (0, 1))
        if dayfirst is None and (first > 12).any() == (second > 12).any() and (first != second).any():
            position = np.flatnonzero(local)[np.argmax(first != second)]
            raise ValueError(
                f"{table.where(position)}: {text.iloc[position]!r} may have the day or the month first. Give "
                "dayfirst=True or dayfirst=False."
            )
        day, month = (0, 1) if ((first > 12).any() if dayfirst is None else dayfirst) else (1, 0)
        text = text.mask(local, parts[2] + "-" + parts[month].str.zfill(2) + "-" + parts[day].str.zfill(2) + parts[3])
    for pattern, plain in [
        (r"(:\d\d),(\d)", r"\1.\2"),
        (r" ?(UTC|GMT)$", "Z"),
        (r",? +(\d):", r" 0\1:"),
        (r", +", " "),
    ]:
        text = text.str.replace(pattern, plain, regex=True)
    halves = text.str.extract(r"^(.*[ T])(\d\d)(:[\d:.]+) ?([AaPp])[Mm]$")
    hours = pd.to_numeric(halves[1])
    if hours.notna().any():
        hours = (hours % 12 + 12 * (halves[3].str.lower() == "p")).where(hours <= 12, 99).astype(int)
        text = text.mask(halves[1].notna(), halves[0] + hours.astype(str).str.zfill(2) + halves[2])
    return text


def _localized(stamps: pd.Series, timezone: str) -> pd.Series:
    try:
        return stamps.dt.tz_localize(timezone, ambiguous="NaT", nonexistent="NaT").dt.tz_convert("UTC")
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"Unknown timezone {timezone!r}. Give a name such as 'Europe/Rome', or '+02:00'.") from None


def _in_zone(table: Table, k: int, stamps: pd.Series, timezone: str) -> pd.Series:
    zoned = _localized(stamps, timezone)
    table.require(k, zoned.notna() | stamps.isna(), f"a time that occurs once in {timezone}, or one with its offset,")
    return zoned


def _since_1970(table: Table, k: int, window: Any) -> pd.Series:
    """Numbers in a window of datetimes are Unix times, in the one unit that puts them there."""
    numbers, ends = table.numbers(k), [to_stamps(end, "window").astype("M8[ms]").astype(float) * 1e6 for end in window]
    inside = {
        unit: np.mean((numbers * size >= ends[0]) & (numbers * size <= ends[1])) for unit, size in _EPOCH_UNITS.items()
    }
    unit = max(inside, key=lambda each: inside[each])
    if not inside[unit]:
        raise ValueError(
            f"{table.where(0)}: the window holds datetimes, but column {table.names[k]!r} holds {numbers[0]:.15g}, "
            "which is not a Unix time inside it. Give the window in the file's own numbers, or correct it."
        )
    if unit == "ns" and table.strings(k).str.fullmatch(r"-?\d{1,19}").all():  # more digits than a float has
        return pd.to_datetime(table.strings(k).astype(np.int64), unit="ns", utc=True)
    microseconds = np.round(np.clip(numbers * (_EPOCH_UNITS[unit] / 1000), -2e17, 2e17)).astype(np.int64)
    return pd.Series(microseconds.astype("M8[us]"))

"""Dates as people and catalogues write them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ppmodels.data.io._table import Table

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t(?:ember)?)?|oct(?:ober)?"
    r"|nov(?:ember)?|dec(?:ember)?)\.?"
)
ISO_DATE = r"\d{4}(?:[-/.]\d\d?[-/.]\d|\d{4}T)"
LOCAL_DATE = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4})(.*)$"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAMED_DATES = [
    rf"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{date}(?P<rest>(?:[ ,T].*)?)$"
    for date in (
        rf"{_DAY}[-/. ]+(?P<month>{MONTH})[-/, ]+(?P<year>\d{{4}})",
        rf"(?P<month>{MONTH})[-/ ]+{_DAY}[-/, ]+(?P<year>\d{{4}})",
        rf"(?P<year>\d{{4}})[-/ ]+(?P<month>{MONTH})[-/ ]+{_DAY}",
    )
]
# Rounding takes a catalogue's seconds to 60 and a little beyond, and with them its minutes and hours.
_LARGEST = {"an hour": 24, "a minute": 60, "a second": 70}
_SECONDS = (3600, 60, 1)


def with_month_numbers(text: pd.Series) -> pd.Series:
    """From "6 Jul 2019" and the like to "2019-07-06"."""
    if not text.str.contains(r"[A-Za-z]{3}").any():
        return text
    for pattern in _NAMED_DATES:
        parts = text.str.extract(pattern).dropna()
        if len(parts):
            months = parts["month"].str[:3].str.lower().map({name: f"{k:02}" for k, name in enumerate(_MONTHS, 1)})
            iso = parts["year"] + "-" + months + "-" + parts["day"].str.zfill(2) + parts["rest"]
            text = text.mask(text.index.isin(parts.index), iso.reindex(text.index))
    return text


def as_iso(table: Table, text: pd.Series, dayfirst: bool | None) -> pd.Series:
    parts = text.str.extract(LOCAL_DATE)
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


def parsed_iso(text: pd.Series) -> pd.Series:
    """In UTC, with NaT for what is no datetime. A second of 60, or an hour of 24, runs on into the next."""
    stamps = pd.to_datetime(text.where(text.str.match(ISO_DATE)), utc=True, format="ISO8601", errors="coerce")
    if stamps.notna().all():
        return stamps
    parts = text.str.extract(r"^(.*[ T])(\d\d):(\d\d)(?::(\d\d))?(.*)$")
    clock = parts[[1, 2, 3]].fillna("0").astype(int)
    is_over = (clock <= [24, 60, 69]).all(axis=1) & (clock >= [24, 60, 60]).any(axis=1) & stamps.isna()
    is_over &= (clock[1] < 24) | (clock[2] == 0)
    if not is_over.any():
        return stamps
    midnight = text.mask(is_over, parts[0] + "00:00:00" + parts[4])
    stamps = pd.to_datetime(midnight.where(text.str.match(ISO_DATE)), utc=True, format="ISO8601", errors="coerce")
    return stamps + pd.to_timedelta((clock @ _SECONDS).where(is_over, 0), unit="s")


def from_parts(table: Table, columns: Sequence[int]) -> pd.Series:
    """From the year, the month, the day, and as many as are given of the hour, the minute and the second."""
    year, month, day, *clock = (table.numbers(column) for column in columns)
    table.require(columns[0], (year >= 100) & (year < 10_000), "a year with its century")
    table.require(columns[1], np.isin(month, range(1, 13)), "a month from 1 to 12")
    if (year % 1).any():  # ZMAP's is a decimal year, which rounding may have taken into the next
        year = np.round(year - (month - 0.5) / 12)
    months = ((year - 1970) * 12 + month - 1).astype(np.int64).astype("M8[M]")
    lengths = ((months + 1).astype("M8[D]") - months.astype("M8[D]")).astype(int)
    table.require(columns[2], (day % 1 == 0) & (day >= 1) & (day <= lengths), "a day of its month")
    seconds = 86400 * (day - 1)
    for column, values, (kind, largest), size in zip(columns[3:], clock, _LARGEST.items(), _SECONDS, strict=False):
        table.require(column, (values >= 0) & (values <= largest), kind)
        seconds += size * values
    return pd.Series(months.astype("M8[us]") + np.round(1e6 * seconds).astype("m8[us]"), index=table.index)


def from_decimal_years(years: np.ndarray) -> np.ndarray:
    """The fraction is of that year's own length."""
    whole = (np.floor(years) - 1970).astype(np.int64).astype("M8[Y]")
    start = whole.astype("M8[us]")
    lengths = ((whole + 1).astype("M8[us]") - start).astype(float)
    return start + np.round(years % 1 * lengths).astype("m8[us]")

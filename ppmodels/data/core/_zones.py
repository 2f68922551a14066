"""Time zones, and the way between instants and the wall clock. Both are ``datetime64``: an instant is in UTC."""

import datetime
import functools
import re
from typing import Any

import numpy as np
import pandas as pd

UTC = "UTC"
# A log is in order if so many of its steps go one way.
_IN_ORDER = 0.9


def check_zone(zone: Any) -> str | None:
    """Its name, from a name or a ``tzinfo``."""
    if zone is None:
        return None
    if isinstance(zone, datetime.tzinfo) and (offset := zone.utcoffset(None)) is not None:
        return datetime.timezone(offset).tzname(None)
    name = re.sub(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", r"\1", str(zone))
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"Unknown timezone {zone!r}. Give a name such as 'Europe/Rome', or '+02:00'.") from None
    return name


def zone_of(*given: Any) -> str | None:
    """The first that some datetimes bring. Any other comes before UTC, which says nothing of where they happened."""
    firsts = [each[0] if isinstance(each, list | tuple) and each else each for each in given]
    zones = [getattr(getattr(each, "dtype", None), "tz", None) or getattr(each, "tzinfo", None) for each in firsts]
    return min((check_zone(each) for each in zones if isinstance(each, datetime.tzinfo)), key=UTC.__eq__, default=None)


def is_local(zone: str | None) -> bool:
    return zone not in (None, UTC)


@functools.lru_cache(maxsize=32)
def changes(zone: str) -> tuple[np.ndarray, np.ndarray]:
    """The instants at which the clocks are put forward or back, and their lead over UTC before, between and after."""

    def leads(instants: np.ndarray) -> np.ndarray:
        return pd.DatetimeIndex(instants, tz=UTC).tz_convert(zone).tz_localize(None).to_numpy("M8[s]") - instants

    weeks = np.arange("1880-01-01", "2200-01-01", 7 * 86400, dtype="M8[s]")
    weekly = leads(weeks)
    [changed] = np.nonzero(np.diff(weekly))
    low, high = weeks[changed], weeks[changed + 1]
    for _ in range(20):
        middle = low + (high - low) // 2
        is_before = leads(middle) == weekly[changed]
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    return high, np.append(weekly[0], weekly[changed + 1])


def to_wall(instants: Any, zone: str) -> Any:
    when, leads = changes(zone)
    return instants + leads[np.searchsorted(when, instants.astype("M8[s]"), "right")]


def from_wall(stamps: Any, zone: str, is_later: Any = False) -> Any:
    """A time that occurs twice is the earlier, or the later. One that is skipped is the instant of the change."""
    when, leads = changes(zone)
    seconds = stamps.astype("M8[s]")
    earlier = np.searchsorted(when + np.maximum(leads[:-1], leads[1:]), seconds, "right")
    k = np.where(is_later, np.searchsorted(when + leads[1:], seconds, "right"), earlier)
    if not len(when):
        return stamps - leads[0]
    change = when[np.minimum(k, len(when) - 1)]
    instants = stamps - leads[k]
    return np.where((k < len(when)) & (instants.astype("M8[s]") >= change), change, instants)[()]


def placed_in(stamps: np.ndarray, zone: str) -> np.ndarray:
    """The instants of a log's stamps, with NaT where they cannot be told. Its order settles the hour that repeats."""
    instants, later = from_wall(stamps, zone), from_wall(stamps, zone, True)
    if are_dates(stamps):
        return instants
    is_twice = instants != later
    instants[is_twice | (to_wall(instants, zone) != stamps)] = np.datetime64("NaT")
    steps = np.sign(np.diff(stamps).astype(np.int64))
    way = 1 if steps.sum() >= 0 else -1
    [rows] = np.nonzero(is_twice & ~np.isnat(stamps))
    for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1) if len(rows) else ():
        turns = np.flatnonzero(way * steps[run[:-1]] < 0)
        is_ordered = np.sum(way * steps < 0) <= max(1, (1 - _IN_ORDER) * len(steps))
        if len(turns) == 1 and is_ordered and np.ptp(stamps[run]) < np.timedelta64(1, "D"):
            instants[run] = from_wall(stamps[run], zone, (np.arange(len(run)) > turns[0]) == (way > 0))
    return instants


def are_dates(stamps: np.ndarray) -> bool:
    """Whether there are some, and none has a time of day."""
    return bool(stamps.size and (stamps.astype("M8[D]") == stamps).all())

"""Datetimes as numbers: an origin, a unit and a time zone."""

import datetime
import functools
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ppmodels._core.errors import check_choice
from ppmodels._core.units import has_unit, in_unit
from ppmodels.data.core._periods import months_in
from ppmodels.data.core._zones import changes, from_wall, is_local, placed_in, to_wall

NANOSECONDS = {"ms": 10**6, "s": 10**9, "min": 60 * 10**9, "h": 3600 * 10**9, "D": 86400 * 10**9}
OFFSET = r"(?:[T ]\d\d[\d:.]*) ?(?:Z|[-+]\d\d(?::?\d\d)?)$"


def is_datetime(values: Any) -> bool:
    """Whether the values are datetimes or text, which can only be read as datetimes."""
    if has_unit(values):
        return False
    if getattr(getattr(values, "dtype", None), "kind", "") == "M":
        return True
    array = np.asarray(values)
    if array.dtype.kind == "O" and array.size:
        return isinstance(array.flat[0], datetime.date | np.datetime64 | str)
    return array.dtype.kind in "MUS"


def to_stamps(values: Any, name: str, zone: str | None = None) -> np.ndarray:
    """Datetimes in UTC, as ``datetime64``. Those that name no zone are in this one, or else in UTC."""
    flat = values if isinstance(values, pd.Series | pd.Index) else np.ravel(values)
    parsed = pd.DatetimeIndex(pd.to_datetime(flat, utc=True, format="ISO8601", errors="coerce"))
    if parsed.hasnans:
        row = int(np.argmax(parsed.isna()))
        raise ValueError(
            f"{name} holds {str(np.asarray(flat, dtype=object)[row])!r} at position {row}, which is not a "
            "datetime. Give numbers, datetimes, or ISO 8601 text such as '2019-07-06T03:20:00'."
        )
    stamps = parsed.tz_localize(None).to_numpy().copy()
    if is_local(zone) and getattr(flat.dtype, "tz", None) is None:
        is_naive = np.array([True] * len(flat) if flat.dtype.kind == "M" else list(map(_is_naive, flat)), bool)
        stamps[is_naive] = placed_in(stamps[is_naive], str(zone))
        if np.isnat(stamps).any():
            raise ValueError(
                f"{name} holds {parsed[np.isnat(stamps)][0].tz_localize(None)}, which the clocks of {zone} skip or "
                "show twice. Give it with its offset from UTC."
            )
    return stamps.reshape(np.shape(values))


def _is_naive(value: Any) -> bool:
    return not re.search(OFFSET, value) if isinstance(value, str) else getattr(value, "tzinfo", None) is None


def to_floats(values: Any, name: str) -> np.ndarray:
    """A float64 copy, with a clear error for what is not a number."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries. Remove or fill them first.")
    try:
        if np.asarray(values).dtype.kind in "mMc":
            raise TypeError(f"got {np.asarray(values).dtype}")
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers ({error}).") from None


@dataclass(frozen=True)
class Clock:
    """What the number 0 and the number 1 mean. With no origin, times were given as numbers.

    Attributes:
        origin: In UTC.
        zone: Of any datetime that names none. If the data named none either, they are read as UTC.
        is_wall: Whether it counts the wall clock's time, in which every day has 24 hours, and not the time that passes.
            That is for dates with no time of day, and for bins of whole days.
    """

    origin: np.datetime64 | None = None
    unit: str | None = None
    zone: str | None = None
    is_wall: bool = False

    @classmethod
    def starting(cls, origin: Any, unit: str | None, zone: str | None = None) -> "Clock":
        unit = "D" if unit is None else unit
        check_choice("unit for datetimes", unit, NANOSECONDS)
        return cls(to_stamps(origin, "The start", zone).flat[0], unit, zone)

    def by_the_wall(self) -> "Clock":
        return replace(self, is_wall=is_local(self.zone))

    def read_in(self, zone: str | None) -> "Clock":
        """For datetimes that named no zone, and turn out to be in this one."""
        if self.zone is not None or not is_local(zone):
            return self
        return Clock(from_wall(self.origin, str(zone)), self.unit, zone, True)

    def numbers(self, values: Any, name: str) -> np.ndarray:
        """Numbers as they are; datetimes as the time since the origin; times with a unit in this clock's."""
        if has_unit(values):
            return in_unit(values, self.unit, name)
        if not is_datetime(values):
            return to_floats(values, name)
        if self.origin is None:
            raise ValueError(f"{name} holds datetimes or text, but the window is in numbers. Use one kind for both.")
        return self.since_origin(to_stamps(values, name, self.zone))

    def since_origin(self, instants: Any) -> np.ndarray:
        """Nanoseconds apart, since a difference in those overflows after 292 years."""
        pair: list[Any] = [self.wall(each) if self.is_wall else each for each in (instants, self.origin)]
        if all(each.dtype != "M8[ns]" for each in pair):
            return np.asarray((pair[0] - pair[1]) / self._tick)
        whole = [each.astype("M8[us]") for each in pair]
        rests = [each - own for each, own in zip(pair, whole, strict=True)]
        return np.asarray((whole[0] - whole[1]) / self._tick + (rests[0] - rests[1]) / self._tick)

    def wall(self, instants: Any) -> Any:
        """What the zone's clocks show. As they go forward it is the earlier time, so that each day has its midnight."""
        if not is_local(self.zone):
            return instants
        moment = np.timedelta64(1, "us")
        return np.minimum(to_wall(instants, str(self.zone)), to_wall(instants - moment, str(self.zone)) + moment)

    @functools.cached_property
    def leads(self) -> tuple[np.ndarray, np.ndarray]:
        """The times at which the wall clock jumps, and how far it has gained on this one before, between and after."""
        if self.is_wall or not is_local(self.zone):
            return np.zeros(0), np.zeros(1)
        when, leads = changes(str(self.zone))
        return self.since_origin(when), (leads - (self.wall(self.origin) - self.origin)) / self._tick

    def days_in(self, length: Any) -> float:
        return float(f"{length * NANOSECONDS[str(self.unit)] / NANOSECONDS['D']:.9g}")

    def duration(self, value: Any) -> Any:
        """A number as it is; a timedelta, a quantity, or text such as ``"1h"``, in the clock's unit."""
        is_text = isinstance(value, str) and value[-1:].isalpha()
        if not is_text and not isinstance(value, datetime.timedelta | np.timedelta64):
            return in_unit(value, self.unit, "The duration")[()] if has_unit(value) else value
        if self.unit not in NANOSECONDS:
            raise ValueError(f"The duration {value!r} needs data with a unit such as 's'. Give a number.")
        if months_in(value):
            raise ValueError(f"{value!r} is a number of months, which have no fixed length. Give days, as '365.25D'.")
        if is_text:  # as pandas names its frequencies
            value = re.sub(r"^(?=[A-Za-z]+$)(?!P)", "1", re.sub(r"(?<=W)-[A-Z]{3}$", "", value))
        return float(pd.Timedelta(value).to_timedelta64() / self._tick)

    def lengths(self, values: Any, name: str) -> np.ndarray:
        """Several lengths of time, in the clock's unit."""
        return in_unit(values, self.unit, name) if has_unit(values) else to_floats(values, name)

    def stamps(self, numbers: Any) -> np.ndarray:
        """Back to instants in UTC, to the microsecond."""
        if self.origin is None:
            raise ValueError("These times were given as numbers, so they have no dates.")
        ticks = np.round(np.asarray(numbers) * (self._tick / np.timedelta64(1, "us")))
        origin, lengths = self.origin.astype("M8[us]"), ticks.astype("timedelta64[us]")
        return from_wall(self.wall(origin) + lengths, str(self.zone)) if self.is_wall else origin + lengths

    def dates(self, numbers: Any) -> Any:
        """``datetime64`` in UTC, or pandas' datetimes in a local zone: either means the same if it is given back."""
        stamps = self.stamps(numbers)
        return pd.to_datetime(stamps, utc=True).tz_convert(self.zone) if is_local(self.zone) else stamps

    def show(self, number: float) -> str:
        """One time, as the user gave it."""
        return f"{number:.15g}" if self.origin is None else pd.Timestamp(self.dates(number)).isoformat()

    def show_near(self, number: float, precision: float) -> str:
        """One time, with no more digits than its precision calls for."""
        if self.origin is None:
            rounded = round(float(number), -int(np.floor(np.log10(precision))))
            return self.with_unit(f"{rounded:.15g}")
        seconds = precision * NANOSECONDS[str(self.unit)] / 1e9
        sizes: dict[Any, float] = {"D": 86400, "m": 60, "s": 1, "ms": 1e-3}
        coarsest: Any = next((unit for unit, size in sizes.items() if size <= seconds), "us")
        return str(np.datetime_as_string(self.wall(self.stamps(number)), unit=coarsest))

    def with_unit(self, amount: str) -> str:
        """A length of time, as in "0.25 days"."""
        if self.unit is None:
            return amount
        return f"{amount} {self.word}s" if self.unit in NANOSECONDS else f"{amount} {self.unit}"

    def converter(self, other: "Clock") -> tuple[float, float]:
        """The shift and the factor that turn this clock's numbers into those of another."""
        if self.origin is not None and other.origin is not None:
            if (self.zone is None and is_local(other.zone)) or (other.zone is None and is_local(self.zone)):
                raise ValueError(
                    f"Some of these times are in {self.zone or other.zone}, and others name no zone. Give those "
                    "theirs, even if it is UTC, with timezone= or with pandas' tz_localize."
                )
            return float(other.since_origin(self.origin)), float(self._tick / other._tick)
        if self.origin is not None or other.origin is not None:
            raise ValueError("Datetimes and plain numbers cannot be mixed. Give all times in one kind.")
        if None not in (self.unit, other.unit) and self.unit != other.unit:
            raise ValueError(f"Times in {self.unit!r} and in {other.unit!r} cannot be mixed. Convert one.")
        return 0.0, 1.0

    def moved(self, numbers: Any, other: "Clock") -> Any:
        """As numbers of another clock. To the wall clock, the hour that repeats puts some out of order."""
        shift, factor = self.converter(other)
        is_even = self.is_wall == other.is_wall and (self.zone == other.zone or not self.is_wall)
        return shift + factor * numbers if is_even else other.since_origin(self.stamps(numbers))[()]

    @property
    def label(self) -> str:
        if self.origin is not None:
            return f"{self.word}s since {self.show(0)}"
        return "time" if self.unit is None else f"time ({self.unit})"

    @property
    def lag_label(self) -> str:
        if self.origin is not None:
            return f"lag ({self.word}s)"
        return "lag" if self.unit is None else f"lag ({self.unit})"

    @property
    def word(self) -> str:
        words = {"ms": "millisecond", "s": "second", "min": "minute", "h": "hour", "D": "day"}
        return "unit of time" if self.unit is None else words.get(self.unit, self.unit)

    @property
    def _tick(self) -> np.timedelta64:
        # The coarsest exact type, so that NumPy does not move centuries into nanoseconds and overflow.
        return np.timedelta64(NANOSECONDS[str(self.unit)] // 10**6, "ms")

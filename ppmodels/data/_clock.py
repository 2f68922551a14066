"""Datetimes as numbers: an origin and a unit."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppmodels._core.errors import check_choice
from ppmodels._core.units import has_unit, in_unit

NANOSECONDS = {"ms": 10**6, "s": 10**9, "min": 60 * 10**9, "h": 3600 * 10**9, "D": 86400 * 10**9}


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


def to_stamps(values: Any, name: str) -> np.ndarray:
    """Datetimes in UTC, as ``datetime64``. Those with no zone are taken to be in UTC already."""
    flat = values if isinstance(values, pd.Series | pd.Index) else np.ravel(values)
    parsed = pd.DatetimeIndex(pd.to_datetime(flat, utc=True, format="ISO8601", errors="coerce"))
    if parsed.hasnans:
        row = int(np.argmax(parsed.isna()))
        raise ValueError(
            f"{name} holds {str(np.asarray(flat, dtype=object)[row])!r} at position {row}, which is not a "
            "datetime. Give numbers, datetimes, or ISO 8601 text such as '2019-07-06T03:20:00'."
        )
    return parsed.tz_localize(None).to_numpy().reshape(np.shape(values))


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
    """What the number 0 and the number 1 mean. With no origin, times were given as numbers."""

    origin: np.datetime64 | None = None
    unit: str | None = None

    @classmethod
    def starting(cls, origin: Any, unit: str | None) -> "Clock":
        unit = "D" if unit is None else unit
        check_choice("unit for datetimes", unit, NANOSECONDS)
        return cls(to_stamps(origin, "The start").flat[0], unit)

    def numbers(self, values: Any, name: str) -> np.ndarray:
        """Numbers as they are; datetimes as the time since the origin; times with a unit in this clock's."""
        if has_unit(values):
            return in_unit(values, self.unit, name)
        if not is_datetime(values):
            return to_floats(values, name)
        if self.origin is None:
            raise ValueError(f"{name} holds datetimes or text, but the window is in numbers. Use one kind for both.")
        return np.asarray((to_stamps(values, name) - self.origin) / self._tick)

    def duration(self, value: Any) -> Any:
        """A number as it is; a timedelta, a quantity, or text such as ``"1h"``, in the clock's unit."""
        is_text = isinstance(value, str) and value[-1:].isalpha()
        if not is_text and not isinstance(value, datetime.timedelta | np.timedelta64):
            return in_unit(value, self.unit, "The duration")[()] if has_unit(value) else value
        if self.unit not in NANOSECONDS:
            raise ValueError(f"The duration {value!r} needs data with a unit such as 's'. Give a number.")
        return float(pd.Timedelta(value).to_timedelta64() / self._tick)

    def lengths(self, values: Any, name: str) -> np.ndarray:
        """Several lengths of time, in the clock's unit."""
        return in_unit(values, self.unit, name) if has_unit(values) else to_floats(values, name)

    def stamps(self, numbers: Any) -> np.ndarray:
        """Back to datetimes, to the microsecond."""
        if self.origin is None:
            raise ValueError("These times were given as numbers, so they have no dates.")
        ticks = np.round(np.asarray(numbers) * (self._tick / np.timedelta64(1, "us")))
        return self.origin + ticks.astype("timedelta64[us]")

    def show(self, number: float) -> str:
        """One time, as the user gave it."""
        return f"{number:.15g}" if self.origin is None else pd.Timestamp(self.stamps(number)).isoformat()

    def show_near(self, number: float, precision: float) -> str:
        """One time, with no more digits than its precision calls for."""
        if self.origin is None:
            rounded = round(float(number), -int(np.floor(np.log10(precision))))
            return self.with_unit(f"{rounded:.15g}")
        seconds = precision * NANOSECONDS[str(self.unit)] / 1e9
        sizes: dict[Any, float] = {"D": 86400, "m": 60, "s": 1, "ms": 1e-3}
        coarsest: Any = next((unit for unit, size in sizes.items() if size <= seconds), "us")
        return str(np.datetime_as_string(self.stamps(number), unit=coarsest))

    def with_unit(self, amount: str) -> str:
        """A length of time, as in "0.25 days"."""
        if self.unit is None:
            return amount
        return f"{amount} {self.word}s" if self.unit in NANOSECONDS else f"{amount} {self.unit}"

    def converter(self, other: "Clock") -> tuple[float, float]:
        """The shift and the factor that turn this clock's numbers into those of another."""
        if self.origin is not None and other.origin is not None:
            return float((self.origin - other.origin) / other._tick), float(self._tick / other._tick)
        if self.origin is not None or other.origin is not None:
            raise ValueError("Datetimes and plain numbers cannot be mixed. Give all times in one kind.")
        if None not in (self.unit, other.unit) and self.unit != other.unit:
            raise ValueError(f"Times in {self.unit!r} and in {other.unit!r} cannot be mixed. Convert one.")
        return 0.0, 1.0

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

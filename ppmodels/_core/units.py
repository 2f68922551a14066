"""Times that carry their unit: the quantities of Neo, pint and astropy, which are not imported, and timedeltas."""

import datetime
from typing import Any

import numpy as np

_WORDS = {
    ("ns", "nanosecond"): 1e-9,
    ("us", "microsecond"): 1e-6,
    ("ms", "millisecond", "msec"): 1e-3,
    ("s", "second", "sec"): 1.0,
    ("min", "minute"): 60.0,
    ("h", "hour"): 3600.0,
    ("D", "day", "d"): 86400.0,
}
SECONDS = {word: seconds for words, seconds in _WORDS.items() for word in (*words, f"{words[1]}s")}


def is_quantity(value: Any) -> bool:
    return (hasattr(value, "magnitude") and hasattr(value, "units") and not hasattr(value, "columns")) or hasattr(
        value, "to_value"
    )


def is_timedelta(value: Any) -> bool:
    return isinstance(value, datetime.timedelta) or getattr(getattr(value, "dtype", None), "kind", "") == "m"


def _first_with_unit(values: Any) -> Any:
    """NumPy would strip the units off the items of a list."""
    if is_quantity(values) or is_timedelta(values):
        return values
    if isinstance(values, list | tuple):
        for item in (*values[:2], *values[-1:]):
            if (found := _first_with_unit(item)) is not None:
                return found
    return None


def has_unit(values: Any) -> bool:
    return _first_with_unit(values) is not None


def own_unit(values: Any) -> str | None:
    """The name of their unit. It is ``"s"`` for a timedelta, and for a unit that has no name here."""
    first = _first_with_unit(values)
    if first is None:
        return None
    seconds = _split(first, "The time")[1] if is_quantity(first) else 1.0
    return next((words[0] for words, size in _WORDS.items() if np.isclose(seconds, size, atol=0)), "s")


def _split(quantity: Any, name: str) -> tuple[np.ndarray, float]:
    """The numbers, and the seconds in their unit."""
    try:
        if hasattr(quantity, "to_value"):
            return np.asarray(quantity.value, dtype=float), float(quantity.unit.to("s"))
        one = 1 * quantity.units
        seconds = one.rescale("s") if hasattr(one, "rescale") else one.to("s")
        return np.asarray(quantity.magnitude, dtype=float), float(seconds.magnitude)
    except (TypeError, ValueError):
        raise ValueError(f"{name} has a unit that is not one of time: {quantity!r}.") from None


def in_unit(values: Any, unit: str | None, name: str) -> np.ndarray:
    """As numbers of a unit. Plain numbers among them are in it already."""
    if isinstance(values, list | tuple):
        return np.array([in_unit(item, unit, name) for item in values])
    if not has_unit(values):
        return np.asarray(values, dtype=float)
    if unit not in SECONDS:
        known = "have no unit" if unit is None else f"are in {unit!r}, which it cannot be converted to"
        raise ValueError(
            f"{name} has a unit of time, but the data {known}. Give a number, or the data a unit such as 's'."
        )
    if is_timedelta(values):
        lengths = np.timedelta64(values) if isinstance(values, datetime.timedelta) else np.asarray(values)
        if hasattr(values, "to_timedelta64"):  # pandas keeps nanoseconds
            lengths = values.to_timedelta64()
        return rescaled(lengths / np.timedelta64(1, "s"), 1.0, SECONDS[unit])
    return rescaled(*_split(values, name), SECONDS[unit])


def rescaled(numbers: Any, seconds: float, new_seconds: float) -> np.ndarray:
    """By a whole number where there is one, so that 20 ms is 0.02 s to the last digit."""
    if seconds >= new_seconds:
        return np.asarray(numbers * float(f"{seconds / new_seconds:.14g}"))
    return np.asarray(numbers / float(f"{new_seconds / seconds:.14g}"))

"""What belongs to one record as a whole: its condition, its stimulus, its raster."""

import datetime
from collections.abc import Mapping
from typing import Any
from unicodedata import normalize

import numpy as np

from ppmodels.data._signal import Signal, as_signal
from ppmodels.data.core._clock import Clock


def check_attributes(attributes: Any, clock: Clock) -> dict[str, Any]:
    if attributes is None:
        return {}
    if not hasattr(attributes, "items"):
        raise ValueError("attributes must map a name to a value, as in attributes={'dose': 2.5}.")
    checked = {}
    for name, value in attributes.items():
        if not isinstance(name, str):
            raise ValueError(f"An attribute's name must be text; got {name!r}.")
        checked[name] = _checked(name, value, clock)
    return checked


def _checked(name: str, value: Any, clock: Clock) -> Any:
    value = as_signal(value)
    if isinstance(value, datetime.date | np.datetime64):
        return str(value)
    if isinstance(value, np.generic) or (getattr(value, "shape", None) == () and hasattr(value, "item")):
        value = value.item()
    if isinstance(value, str):
        return normalize("NFC", value)
    if isinstance(value, Signal) and clock.origin is not None and value._clock == Clock():
        return value._replace(_clock=clock)  # so that it keeps its place if the record moves to another clock
    if isinstance(value, bool | int | float) or callable(value) or hasattr(value, "_event_times"):
        return value
    raise ValueError(
        f"The attribute {name!r} must be a number, a label, a function, or a pp.Signal, pp.Raster or pp.Events; got "
        f"{type(value).__name__}. Values over time make a pp.Signal, and values for each event are marks."
    )


def attribute_of(record: Any, name: str) -> Any:
    if name not in record._attributes:
        own = f"It has {list(record._attributes)}." if record._attributes else "Give it with attributes={name: value}."
        raise ValueError(f"The model needs the attribute {name!r}, which {record!r} lacks. {own}")
    return record._attributes[name]


def joined_attributes(earlier: Mapping[str, Any], later: Mapping[str, Any], clock: Clock) -> dict[str, Any]:
    """Of a record and the one that goes on from it."""
    joined = {**earlier, **later}
    for name in earlier.keys() & later.keys():
        first = earlier[name]
        second = later[name]
        if first is second or first == second:
            continue
        if type(first) is not type(second) or not hasattr(first, "_followed_by"):
            raise ValueError(
                f"These data go on from the earlier record, but their attribute {name!r} is {second!r} and not "
                f"{first!r}. Give what changes in time as a pp.Signal."
            )
        first = first._on_clock(clock)
        second = second._on_clock(clock)
        if second.window[0] > first.window[0]:
            joined[name] = first._followed_by(second)
    return joined


def shifted_attributes(attributes: Mapping[str, Any], shift: float, factor: float) -> dict[str, Any]:
    """For a record on another clock. Signals and events have clocks of their own, but functions do not."""
    if (shift, factor) == (0, 1):
        return dict(attributes)

    def shifted(value: Any) -> Any:
        if isinstance(value, Signal) or not callable(value):
            return value
        return lambda t: value((t - shift) / factor)

    return {name: shifted(value) for name, value in attributes.items()}

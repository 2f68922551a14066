"""Events from one array for each channel, and from the spike trains of Neo and pynapple, which are not imported."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


def from_trains(kind: Any, trains: Any, window: Any, unit: str | None) -> Any:
    if not isinstance(trains, Iterable):
        raise ValueError(f"trains must be a list or a dict of arrays of times; got {type(trains).__name__}.")
    named = dict(trains) if isinstance(trains, Mapping) else dict(enumerate(trains))
    for name, times in named.items():
        if hasattr(times, "rescale") or hasattr(times, "time_support"):
            raise ValueError("These trains have their own units and windows. Use from_neo or from_pynapple.")
        if np.ndim(times) != 1:
            raise ValueError(f"Train {name!r} must be an array of times; got shape {np.shape(times)}.")
    if not named:
        raise ValueError("trains is empty. Give at least one array of times.")
    times = np.concatenate([np.asarray(each) for each in named.values() if len(each)] or [np.zeros(0)])
    codes = np.repeat(np.arange(len(named)), [len(each) for each in named.values()])
    events = kind(times, window, channels=codes, unit=unit, channel_names=range(len(named)))
    return events._replace(_names=kind([], window, channel_names=list(named))._names)


def from_neo(kind: Any, trains: Any, unit: str) -> Any:
    alone = hasattr(trains, "rescale")
    listed = [trains] if alone else getattr(trains, "spiketrains", trains)
    listed = list(listed) if isinstance(listed, Iterable) else []
    if not listed or not all(hasattr(each, "rescale") and hasattr(each, "t_stop") for each in listed):
        raise ValueError("from_neo needs a Neo SpikeTrain, a list of them, or a Segment.")

    def numbers(quantity: Any) -> np.ndarray:
        return np.asarray(quantity.magnitude, dtype=float) * float(quantity.units.rescale(unit).magnitude)

    windows = np.array([[numbers(each.t_start), numbers(each.t_stop)] for each in listed])
    if np.ptp(windows, axis=0).max() > 1e-9 * np.ptp(windows):
        raise ValueError(
            "The trains have different t_start or t_stop. Cut them with time_slice, or convert each alone."
        )
    names = [each.name for each in listed]
    names = names if all(names) and len(set(names)) == len(names) else list(range(len(names)))
    trains = {name: np.clip(numbers(each), *windows[0]) for name, each in zip(names, listed, strict=True)}
    events = from_trains(kind, trains, tuple(windows[0]), unit)
    return events.pooled() if alone else events


def from_pynapple(kind: Any, trains: Any) -> Any:
    if not hasattr(trains, "time_support") or not len(trains.time_support):
        raise ValueError("from_pynapple needs a pynapple Ts, Tsd or TsGroup that has a time support.")
    is_group, records = isinstance(trains, Mapping), []
    for start, end in zip(trains.time_support.start, trains.time_support.end, strict=True):
        if is_group:
            own = {name: each.t[(each.t >= start) & (each.t <= end)] for name, each in trains.items()}
            records.append(from_trains(kind, own, (start, end), "s"))
        else:
            kept = (trains.t >= start) & (trains.t <= end)
            marks = {"value": np.asarray(trains.d)[kept]} if hasattr(trains, "d") else None
            records.append(kind(trains.t[kept], (start, end), marks=marks, unit="s"))
    return records if len(records) > 1 else records[0]

"""Records from one array for each channel or trial, and from Neo and pynapple, which are not imported."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppmodels._core.units import has_unit, in_unit, own_unit
from ppmodels.data.io._series import intervals_of, is_pynapple_series

# What compute_perievent calls the times that it aligned the trials to, in one version or another.
_ALIGNED_TO = {"ref_times", "events"}


def from_trains(kind: Any, trains: Any, window: Any, unit: str | None, trials: bool = False) -> Any:
    if not isinstance(trains, Iterable):
        raise ValueError(f"trains must be a list or a dict of arrays of times; got {type(trains).__name__}.")
    pairs = list(trains.items() if isinstance(trains, Mapping | pd.Series) else enumerate(trains))
    if not pairs:
        raise ValueError("trains is empty. Give at least one array of times.")
    for _, times in pairs:
        if hasattr(times, "rescale") or hasattr(times, "time_support"):
            raise ValueError("These trains have their own units and windows. Use from_neo or from_pynapple.")
    unit = unit or own_unit(pairs[0][1])
    arrays = [_train(name, times, unit) for name, times in pairs]
    names = [name for name, _ in pairs]
    if trials:
        return [
            kind(each, window, unit=unit, attributes={"trial": name}) for name, each in zip(names, arrays, strict=True)
        ]
    times = np.concatenate([each for each in arrays if len(each)] or [np.zeros(0)])
    codes = np.repeat(np.arange(len(arrays)), list(map(len, arrays)))
    events = kind(times, window, channels=codes, unit=unit, channel_names=range(len(arrays)))
    return events._replace(_names=kind([], window, channel_names=names)._names)


def _train(name: Any, times: Any, unit: str | None) -> np.ndarray:
    array = in_unit(times, unit, f"Train {name!r}") if has_unit(times) else np.asarray(times)
    if array.ndim == 2 and min(array.shape) <= 1:  # MATLAB has no arrays of one dimension
        return array.ravel()
    if array.ndim != 1:
        raise ValueError(f"Train {name!r} must be an array of times; got shape {array.shape}.")
    return array


def _plain(labels: Mapping[Any, Any]) -> dict[str, Any]:
    """Those that can be attributes."""
    return {
        str(name): each for name, each in labels.items() if isinstance(each, str | int | float | np.number | np.bool_)
    }


def from_neo(kind: Any, trains: Any, unit: str, trials: bool) -> Any:
    if hasattr(trains, "segments"):
        return [from_neo(kind, segment, unit, False) for segment in trains.segments]
    alone = hasattr(trains, "rescale")
    listed = [trains] if alone else getattr(trains, "spiketrains", trains)
    listed = list(listed) if isinstance(listed, Iterable) else []
    if listed and all(hasattr(each, "spiketrains") for each in listed):
        return [from_neo(kind, segment, unit, False) for segment in listed]
    if not listed or not all(hasattr(each, "rescale") and hasattr(each, "t_stop") for each in listed):
        raise ValueError("from_neo needs a Neo SpikeTrain, a list of them, a Segment or a Block.")
    if trials:
        return [from_neo(kind, each, unit, False) for each in listed]

    windows = np.array([in_unit((each.t_start, each.t_stop), unit, "The window") for each in listed])
    if np.ptp(windows, axis=0).max() > 1e-9 * np.ptp(windows):
        raise ValueError(
            "The trains have different t_start or t_stop. Cut them with time_slice, or if they are trials, give "
            "trials=True."
        )
    times = [np.clip(in_unit(each, unit, "The train"), *windows[0]) for each in listed]
    events = from_trains(kind, dict(zip(_neo_names(listed), times, strict=True)), tuple(windows[0]), unit)
    events = events.with_attributes(_plain(getattr(trains, "annotations", {})))
    return events.pooled() if alone else events


def _neo_names(trains: list[Any]) -> list[Any]:
    """The first kind of label that tells them all apart."""
    candidates = [[each.name for each in trains]]
    candidates += [[each.annotations.get(key) for each in trains] for key in ("unit_id", "id", "cluster_id")]
    for names in candidates:
        if all(name not in (None, "") for name in names) and len(set(names)) == len(names):
            return names
    return list(range(len(trains)))


def _metadata(value: Any, n_rows: int) -> list[dict[str, Any]]:
    table = pd.DataFrame(getattr(value, "metadata", None)).drop(columns="rate", errors="ignore")
    if table.empty:
        return [{}] * n_rows
    return [_plain(row) for row in table.to_dict("records")]


def _is_aligned(group: Any) -> bool:
    return bool(_ALIGNED_TO & set(getattr(group, "metadata_columns", ())))


def from_pynapple(kind: Any, trains: Any, trials: bool | None, gaps: bool) -> Any:
    if isinstance(trains, dict) and trains and all(map(_is_aligned, trains.values())):
        return _aligned_units(kind, trains)
    if not hasattr(trains, "time_support") or not len(trains.time_support):
        raise ValueError("from_pynapple needs a pynapple Ts, Tsd or TsGroup that has a time support.")
    if _is_aligned(trains) if trials is None else trials:
        if not isinstance(trains, Mapping):
            raise ValueError("trials=True needs a TsGroup, with a member for each trial.")
        return [each.pooled() for each in _aligned_units(kind, {0: trains})]
    support = trains.time_support
    if gaps:
        return _on_support(kind, trains, support)
    records = [
        _on_support(kind, trains, tuple(window)).with_attributes(attributes)
        for window, attributes in zip(intervals_of(support), _metadata(support, len(support)), strict=True)
    ]
    return records if len(records) > 1 else records[0]


def _on_support(kind: Any, trains: Any, window: Any) -> Any:
    domain = kind([], window, unit="s").domain
    if isinstance(trains, Mapping):
        return from_trains(kind, {name: each.t[domain.contains(each.t)] for name, each in trains.items()}, window, "s")
    kept = domain.contains(trains.t)
    marks = None
    if hasattr(trains, "columns"):
        marks = {name: np.asarray(trains.d)[kept, column] for column, name in enumerate(trains.columns)}
    elif hasattr(trains, "d"):
        marks = {"value": np.asarray(trains.d)[kept]}
    return kind(trains.t[kept], window, marks=marks, unit="s")


def _aligned_units(kind: Any, groups: dict[Any, Any]) -> list[Any]:
    """A record for each trial, from a group of trials for each unit."""
    first = next(iter(groups.values()))
    if any(list(group.keys()) != list(first.keys()) for group in groups.values()):
        raise ValueError("The units have different trials. Align them all to the same events.")
    records = []
    for trial, attributes in zip(first.keys(), _metadata(first, len(first)), strict=True):
        trains = {name: group[trial].t for name, group in groups.items()}
        records.append(from_trains(kind, trains, first.time_support, "s").with_attributes(attributes, trial=trial))
    return records


def counts_from_pynapple(kind: Any, counts: Any, bin_width: float | None) -> Any:
    if not (is_pynapple_series(counts) and hasattr(counts, "d") and len(counts)):
        raise ValueError("Counts.from_pynapple needs a pynapple Tsd or TsdFrame of counts, as .count() gives.")
    if bin_width is None:
        if len(counts) < 2:
            raise ValueError("One bin does not show its width. Give bin_width.")
        bin_width = round(float(np.median(np.diff(counts.t))), 9)
    support = counts.time_support
    records = []
    for k, attributes in enumerate(_metadata(support, len(support))):
        own = counts.restrict(support[k])
        if not len(own):  # an interval that is shorter than a bin
            continue
        record = kind(own, bin_width, channel_names=getattr(counts, "columns", None), attributes=attributes)
        # The last bin may reach past the interval's end.
        exposure = np.diff(np.minimum(record.edges, support.end[k]))
        if exposure[-1] < (1 - 1e-6) * bin_width:
            exposure[:-1] = bin_width
            record = record._with_exposure(np.tile(exposure[:, None], record._n_channels))
        records.append(record)
    return records if len(records) > 1 else records[0]

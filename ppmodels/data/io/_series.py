"""The time series and the intervals of pandas, pynapple and Neo. The last two are not imported."""

from typing import Any

import numpy as np
import pandas as pd


def is_pynapple_series(value: Any) -> bool:
    return hasattr(type(value), "time_support") or ("pynapple" in type(value).__module__ and hasattr(value, "t"))


def is_interval_set(value: Any) -> bool:
    return type(value).__name__ == "IntervalSet"


def intervals_of(value: Any) -> np.ndarray:
    """Of a pynapple ``IntervalSet``, in seconds."""
    return np.column_stack([value.start, value.end]).astype(float)


def is_series(value: Any) -> bool:
    """Whether it says itself when its values were taken. A pandas index of plain numbers may only count rows."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return isinstance(value.index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex)
    return _is_neo_signal(value) or (is_pynapple_series(value) and hasattr(value, "d"))


def _is_neo_signal(value: Any) -> bool:
    return type(value).__name__ in ("AnalogSignal", "IrregularlySampledSignal")


def samples_of(series: Any) -> tuple[Any, Any, np.ndarray | None]:
    """The times, the values, and for pynapple the intervals in which they were recorded."""
    if isinstance(series, pd.Series | pd.DataFrame):
        return series.index, series, None
    if not is_series(series):
        raise ValueError(
            "A Signal needs times and values, or one pandas, pynapple or Neo time series; got "
            f"{type(series).__name__} alone."
        )
    if _is_neo_signal(series):
        values = np.asarray(series.magnitude)
        names = series.array_annotations.get("channel_names")
        return (
            series.times,
            _table(values, names if names is not None and len(set(names)) == len(names) else None),
            None,
        )
    values = np.asarray(series.d)
    return np.asarray(series.t), _table(values, getattr(series, "columns", None)), intervals_of(series.time_support)


def _table(values: np.ndarray, names: Any) -> Any:
    """The pixels of a film become columns."""
    columns = values.reshape(len(values), -1)
    if columns.shape[1] == 1:
        return columns[:, 0]
    return columns if names is None else pd.DataFrame(columns, columns=list(names))

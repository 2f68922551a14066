"""Weeks, months, quarters and years, as pandas names and labels them."""

import re
from typing import Any

import numpy as np
import pandas as pd

_MONTHS = {"M": 1, "Q": 3, "Y": 12}


def months_in(period: Any) -> int:
    """Of text such as ``"MS"`` or ``"2QE"``; 0 for anything else."""
    found = re.fullmatch(r"(\d*)([MQY])[SE]?(?:-[A-Z]{3})?", period) if isinstance(period, str) else None
    return int(found[1] or 1) * _MONTHS[found[2]] if found else 0


def month_edges(start: Any, months: int, n: int) -> pd.DatetimeIndex:
    return pd.date_range(pd.Timestamp(start), periods=n + 1, freq=pd.DateOffset(months=months))


def period_starts(index: Any) -> Any:
    """When each row's period starts. pandas labels a week, a month, a quarter or a year by its last day."""
    if isinstance(index, pd.PeriodIndex):
        return index.start_time
    if not isinstance(index, pd.DatetimeIndex):
        return index
    if isinstance(index.freq, pd.offsets.Week) and index.freq.weekday is not None:
        return index - pd.DateOffset(days=7 * index.freq.n - 1)
    months = months_in(index.freqstr) or int(np.diff(12 * index.year + index.month).min(initial=1200) % 1200)
    if months > 0 and index.is_month_end.all():
        return index + pd.DateOffset(days=1) - pd.DateOffset(months=months)
    return index

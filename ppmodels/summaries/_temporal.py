"""Summary functions of events in time. Channels and replicates are pooled, but never paired with each other."""

from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels.data import Counts
from ppmodels.data._clock import to_floats
from ppmodels.data._record import Timed
from ppmodels.data._replicates import Records, as_records
from ppmodels.summaries._curve import Curve, ratio

# The times of one channel of one record from its window's start, and that window's length.
Train = tuple[np.ndarray, float]


def _trains(data: Any, channel: Any) -> tuple[Records, list[Train], float]:
    """Also the mean rate of a train. An event in a bin is put at the bin's centre."""
    records = as_records(data)
    if not isinstance(records[0], Timed):
        raise ValueError(f"This summary needs Events or Counts; got {records[0]!r}.")
    if channel is not None:
        check_choice("channel", channel, records[0]._names or ())
    columns = range(records[0]._n_channels) if channel is None else [(records[0]._names or ()).index(channel)]

    def times(record: Any, k: int) -> np.ndarray:
        if isinstance(record, Counts):
            return np.repeat(np.arange(len(record)) + 0.5, record.counts[:, k]) * record.bin_width
        return record.times[record._codes == k] - record.window[0]

    trains = [(times(record, k), record.duration) for record in records for k in columns]
    return records, trains, max(sum(len(each) for each, _ in trains), 1) / sum(length for _, length in trains)


def _lags(r: Any, records: Records, low: float, high: float, halves: bool) -> np.ndarray:
    """Evenly spaced in their logs by default; for bins, at whole bins or half way between them."""
    if r is None:
        high = min(high, max(record.duration for record in records) / 2)
        r = np.geomspace(min(low, high / 4), high, 24)
        if isinstance(records[0], Counts):
            width = records[0].bin_width
            r = np.unique(np.floor(r / width) + 0.5 if halves else np.ceil(r / width)) * width
    r = np.atleast_1d(to_floats(r, "r"))
    if r.ndim != 1 or not len(r) or not (np.diff(r, prepend=0) > 0).all() or not np.isfinite(r[-1]):
        raise ValueError(f"r must be a list of rising, positive lags; got {r}.")
    return r


def _unit(records: Records) -> str:
    return records[0]._clock.with_unit("").strip()


def interval_distribution(data: Any, r: Any = None, *, channel: Any = None) -> Curve:
    """The chance that the next event follows within each lag, by Kaplan and Meier's estimate.

    The unfinished interval after a record's last event counts as censored, so short trials bring no bias.

    Example:
        >>> pp.summaries.interval_distribution(pp.Events([1, 2, 5], (0, 7)), [1.5]).values.round(2)
        array([0.33])
    """
    records, trains, rate = _trains(data, channel)
    r = _lags(r, records, 0.02 / rate, 5 / rate, True)
    ended = np.sort(np.concatenate([np.diff(times) for times, _ in trains]))
    cut = np.sort(np.concatenate([length - times[-1:] for times, length in trains]))
    at_risk = len(ended) - np.arange(len(ended)) + len(cut) - np.searchsorted(cut, ended)
    values = 1 - np.append(1, np.cumprod(1 - 1 / at_risk))[np.searchsorted(ended, r, "right")]
    return Curve(r, values, -np.expm1(-rate * r), "interval distribution", rate, "lag", True, _unit(records))


def fano_factor(data: Any, r: Any = None, *, channel: Any = None) -> Curve:
    """The variance over the mean of the counts in consecutive windows of each width. It is 1 for a constant rate."""
    records, trains, rate = _trains(data, channel)
    total, n_channels = sum(record.duration for record in records), len(trains) // len(records)
    r, values = _lags(r, records, 0.2 / rate, min(100 / rate, total / 8), False), []
    for width in r:
        sums = np.zeros((3, n_channels))
        for k, (times, length) in enumerate(trains):
            n = int(length / width + 1e-9)
            index = (times / width).astype(np.int64)
            counts = np.diff(np.flatnonzero(np.diff(index[index < n], prepend=-1, append=n)))
            sums[:, k % n_channels] += np.array([n, counts.sum(), counts @ counts])
        n, mean = sums[0, 0], sums[1] / max(sums[0, 0], 1)
        values.append(np.sum(sums[2] - n * mean**2) / (n - 1) / mean.sum() if n > 1 and mean.any() else np.nan)
    return Curve(r, np.array(values), np.ones(len(r)), "Fano factor", rate, "window", True, _unit(records))


def autocorrelogram(data: Any, r: Any = None, *, channel: Any = None) -> Curve:
    """The number of pairs with a lag in ``(r[k - 1], r[k]]``, over that for as many events at a constant rate.

    Events at one time count as a pair at the first lag.
    """
    records, trains, rate = _trains(data, channel)
    r = _lags(r, records, 0.05 / rate, 10 / rate, True)
    pairs, expected = np.zeros(len(r)), np.zeros(len(r))
    for times, length in trains:
        n = len(times)
        pairs += [np.searchsorted(times, times + lag, "right").sum() - n * (n + 1) / 2 for lag in r]
        expected += n * (n - 1) / 2 * (1 - np.maximum(1 - r / length, 0) ** 2)
    values = ratio(np.diff(pairs, prepend=0), np.diff(expected, prepend=0))
    return Curve(r, values, np.ones(len(r)), "autocorrelogram", rate, "lag", True, _unit(records))

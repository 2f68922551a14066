"""Summary functions of events in time. Channels and replicates are pooled, and paired only where that is asked for.

Time that was not observed counts for nothing. A time or a lag within rounding error of an edge is on it, as in ``bin``.
"""

from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels.data import Counts
from ppmodels.data._record import Timed
from ppmodels.data._replicates import Records, as_records
from ppmodels.summaries._curve import Curve, ratio
from ppmodels.summaries._trains import Train, train_of


def _trains(data: Any, channel: Any) -> tuple[Records, list[list[Train]], float]:
    """For each channel, its train in each record. Also the mean rate of a train."""
    records = as_records(data)
    if not isinstance(records[0], Timed):
        raise ValueError(f"This summary needs Events or Counts; got {records[0]!r}.")
    if channel is not None:
        check_choice("channel", channel, records[0]._names or ())
    columns = range(records[0]._n_channels) if channel is None else [(records[0]._names or ()).index(channel)]
    trains = [[train_of(record, column) for record in records] for column in columns]
    exposure = sum(train.exposure for own in trains for train in own)
    if not exposure:
        raise ValueError("Nothing was observed, so there is nothing to summarise. mask=True means observed.")
    return records, trains, max(sum(len(train.times) for own in trains for train in own), 1) / exposure


def _lags(r: Any, records: Records, low: float, high: float, halves: bool) -> np.ndarray:
    """Evenly spaced in their logs by default; for bins or ticks, at whole steps or half way between them."""
    first = records[0]
    if r is None:
        high = min(high, max(record.duration for record in records) / 2)
        r = np.geomspace(min(low, high / 4), high, 24)
        step = np.mean(first.bin_width) if isinstance(first, Counts) else first.resolution
        if step is not None:
            r = np.unique(np.floor(r / step) + 0.5 if halves else np.ceil(r / step)) * step
    r = np.atleast_1d(first._clock.lengths(r, "r"))
    if r.ndim != 1 or not len(r) or not (np.diff(r, prepend=0) > 0).all() or not np.isfinite(r[-1]):
        raise ValueError(f"r must be a list of rising, positive lags; got {r}.")
    return r


def _unit(records: Records) -> str:
    return records[0]._clock.with_unit("").strip()


def interval_distribution(data: Any, r: Any = None, *, channel: Any = None) -> Curve:
    """The chance that the next event follows within each lag, by Kaplan and Meier's estimate.

    The unfinished interval before a gap or a record's end counts as censored, so short trials bring no bias.

    Example:
        >>> pp.summaries.interval_distribution(pp.Events([1, 2, 5], (0, 7)), [1.5]).values.round(2)
        array([0.33])
    """
    records, by_channel, rate = _trains(data, channel)
    r = _lags(r, records, 0.02 / rate, 5 / rate, True)
    trains = [train for own in by_channel for train in own]
    ended, cut = (np.sort(np.concatenate(each)) for each in zip(*(train.intervals() for train in trains), strict=True))
    slack = max(train.slack for train in trains)
    at_risk = len(ended) - np.arange(len(ended)) + len(cut) - np.searchsorted(cut, ended - slack)
    values = 1 - np.append(1, np.cumprod(1 - 1 / at_risk))[np.searchsorted(ended, r + slack, "right")]
    return Curve(r, values, -np.expm1(-rate * r), "interval distribution", rate, "lag", True, _unit(records))


def fano_factor(data: Any, r: Any = None, *, channel: Any = None) -> Curve:
    """The variance over the mean of the counts in consecutive windows of each width. It is 1 for a constant rate.

    The windows start again after each gap. Where their exposure differs, each count is set against its own.
    """
    records, by_channel, rate = _trains(data, channel)
    total = max(sum(np.diff(train.stretches).sum() for train in own) for own in by_channel)
    r = _lags(r, records, 0.2 / rate, min(100 / rate, total / 8), False)
    values = []
    for width in r:
        variances = means = 0.0
        for own in by_channel:
            n, count, exposure, squares = np.sum([train.window_sums(width) for train in own], axis=0)
            if n > 1:
                variances += (squares - count**2 / exposure) * exposure / n / (n - 1)
                means += count / n
        values.append(variances / means if means else np.nan)
    return Curve(r, np.array(values), np.ones(len(r)), "Fano factor", rate, "window", True, _unit(records))


def autocorrelogram(data: Any, r: Any = None, *, channel: Any = None) -> Curve:
    """The number of pairs with a lag in ``(r[k - 1], r[k]]``, over that for as many events at a constant rate.

    Events at one time count as a pair at the first lag.
    """
    records, by_channel, rate = _trains(data, channel)
    r = _lags(r, records, 0.05 / rate, 10 / rate, True)
    pairs = np.zeros(len(r))
    expected = np.zeros(len(r))
    for train in (train for own in by_channel for train in own if len(train.times) > 1):
        n = len(train.times)
        pairs += [
            np.searchsorted(train.times, train.times + lag + train.slack, "right").sum() - n * (n + 1) / 2 for lag in r
        ]
        expected += n * (n - 1) / 2 * np.array([train.chance_within(lag) for lag in r])
    values = ratio(np.diff(pairs, prepend=0), np.diff(expected, prepend=0))
    return Curve(r, values, np.ones(len(r)), "autocorrelogram", rate, "lag", True, _unit(records))


def cross_correlogram(data: Any, reference: Any, target: Any, r: Any = None, *, shift_predictor: bool = False) -> Curve:
    """The number of ``target`` events at each lag after a ``reference`` event, over that at constant rates.

    Args:
        data: ``Events`` or ``Counts`` with channels, or a list of them.
        reference, target: Two channels. A positive lag means that the target comes later.
        r: The rising edges of the bins of lag, each ``(r[k - 1], r[k]]``. The curve's own ``r`` are their centres.
        shift_predictor: For trials of one length. The curve's ``null`` is then the same for the reference in each trial
            and the target in the next. That holds whatever they share through the stimulus alone.

    Example:
        >>> events = pp.Events([1.0, 1.5, 4.0, 4.5], (0, 10), channels=["a", "b", "a", "b"])
        >>> pp.summaries.cross_correlogram(events, "a", "b", [-1, 0, 1]).values.round(1)
        array([0. , 5.3])
    """
    records, (firsts, *_), first_rate = _trains(data, reference)
    _, (seconds, *_), second_rate = _trains(data, target)
    if reference is None or target is None or reference == target:
        raise ValueError("cross_correlogram needs two different channels. For one, use autocorrelogram.")
    rate = float(np.sqrt(first_rate * second_rate))
    edges = _signed_lags(r, records, firsts[0].step, 3 / rate)

    def correlation(pairs: list[tuple[Train, Train]]) -> np.ndarray:
        observed = np.zeros(len(edges))
        expected = np.zeros(len(edges))
        for first, second in pairs:
            if len(first.times) and len(second.times):
                observed += first.pairs_until(second, edges)
                expected += len(first.times) * len(second.times) * first.chances_until(second, edges)
        return ratio(np.diff(observed), np.diff(expected))

    null = np.ones(len(edges) - 1)
    if shift_predictor:
        durations = [record.duration for record in records]
        if len(records) < 2 or np.ptp(durations) > 1e-6 * durations[0]:
            raise ValueError("shift_predictor needs a list of two or more trials, all of one length.")
        null = correlation(list(zip(firsts, seconds[1:] + seconds[:1], strict=True)))
    values = correlation(list(zip(firsts, seconds, strict=True)))
    axis = f"lag of {target} after {reference}"
    return Curve((edges[1:] + edges[:-1]) / 2, values, null, "cross-correlogram", rate, axis, False, _unit(records))


def _signed_lags(r: Any, records: Records, step: float | None, reach: float) -> np.ndarray:
    """By default 41 equal bins about 0; for bins or ticks, of an odd number of steps."""
    if r is None:
        width = min(reach, max(record.duration for record in records) / 4) / 20
        width = width if step is None else step * (2 * round(width / step / 2) + 1)
        return width * (np.arange(-21, 21) + 0.5)
    edges = np.atleast_1d(records[0]._clock.lengths(r, "r"))
    if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all() or not np.isfinite(edges).all():
        raise ValueError(f"r must be the rising edges of one or more bins of lag; got {r}.")
    return edges

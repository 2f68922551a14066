"""Event counts in bins."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ppmodels.data._attributes import check_attributes, joined_attributes, shifted_attributes
from ppmodels.data._bin_layout import read_layout
from ppmodels.data._record import Timed
from ppmodels.data.core._clock import Clock, to_floats
from ppmodels.data.core._columns import check_names
from ppmodels.data.io._trains import counts_from_pynapple
from ppmodels.domains import Bins
from ppmodels.domains._stretches import NO_GAPS, complement, difference_of, is_within, merged, runs


class Counts(Timed):
    """Event counts in bins that follow one another.

    Args:
        counts: Whole numbers, shape ``(bins, channels)``, or ``(bins,)`` for one channel. None for signals alone. The
            times of a pynapple series, and the dates of a pandas one, must agree with the bins.
        bin_width: The width of a bin, or a width for each. Rates are per unit of time, not per bin. With dates, it is
            a duration such as ``"1h"``, or one of pandas' periods, such as ``"W"`` or ``"MS"``.
        start: The left edge of the first bin, as a number or a datetime. The default is 0, or the series' own. As in
            pandas, a series of weeks or of months' ends is labelled by each bin's last day.
        mask: True where a count was observed, as in NumPyro; shape ``(bins,)`` or ``(bins, channels)``.
            The other counts may hold anything, NaN included, and are stored as zero. It applies to the signals
            only if there are no counts.
        signals: Continuous measurements in the same bins, shape ``(bins, signals)``, with NaN where missing.
        channel_names: A label for each column; the default is a data frame's own, or 0, 1, 2, ...
        exposure: The time observed in each bin, shaped like ``mask``; by default its width. The expected count is the
            rate times this. It may be zero, or above the width, as person-time is.
        attributes, unit: As for ``Events``.

    Example:
        >>> pp.Events([0.3, 0.6, 0.7], (0, 1)).bin(0.1).counts[:, 0]
        array([0, 0, 0, 1, 0, 0, 1, 1, 0, 0])
    """

    counts: np.ndarray
    # A number, or an array if the bins are not equal.
    bin_width: Any
    mask: np.ndarray
    signals: np.ndarray | None
    # By bin and channel, if it is not the width wherever the mask is true.
    _own_exposure: np.ndarray | None = None
    # Counts that were seen where a model must leave time out. They act on later ones, and are not scored.
    _unscored: np.ndarray | None = None
    # The gaps that a model made. Events were counted there, though they are not scored.
    _left_out = NO_GAPS
    # Whether a model that is frozen on it takes its knots from the bins' centres alone, as those in early files did.
    _is_pointwise = False

    def __init__(
        self,
        counts: Any,
        bin_width: Any,
        *,
        start: Any = 0.0,
        mask: Any = None,
        signals: Any = None,
        channel_names: Sequence[Any] | None = None,
        exposure: Any = None,
        attributes: Any = None,
        unit: str | None = None,
    ) -> None:
        if isinstance(counts, np.ma.MaskedArray) and mask is None:
            counts, mask = counts.data, ~np.ma.getmaskarray(counts).reshape(len(counts), -1)
        if channel_names is None and len(getattr(counts, "columns", ())) > 1:
            channel_names = list(counts.columns)
        timed = signals if counts is None else counts
        if signals is not None:
            signals = _read_signals(signals)
            if counts is None:  # one channel that was never observed
                signals[~_read_mask(mask, signals.shape)] = np.nan
                counts = mask = np.zeros(len(signals))
        values = _as_columns(counts, "counts")
        if signals is not None and len(signals) != len(values):
            raise ValueError(f"signals has {len(signals)} rows, but there are {len(values)} bins.")
        clock, window, width = read_layout(timed, len(values), bin_width, start, unit)
        self._set(window=window, bin_width=width, mask=_read_mask(mask, values.shape), signals=signals, _clock=clock)
        self._set(_names=_read_names(channel_names, values.shape[1]), _attributes=check_attributes(attributes, clock))
        values[~self.mask] = 0
        if exposure is not None:
            self._set(**vars(self._with_exposure(_read_exposure(clock.duration(exposure), values, self.mask))))
            values[~self.mask] = 0
        self._set(counts=_whole(values))

    @classmethod
    def from_pynapple(cls, counts: Any, bin_width: float | None = None) -> Any:
        """From a ``Tsd`` or ``TsdFrame`` of counts, timed at the bins' centres. Several intervals give replicates."""
        return counts_from_pynapple(cls, counts, bin_width)

    @property
    def start(self) -> float:
        return self.window[0]

    @property
    def edges(self) -> np.ndarray:
        """The ``bins + 1`` edges of the bins."""
        return Bins(*self.window, len(self.mask), self._unequal_widths).edges

    @property
    def centres(self) -> np.ndarray:
        return self.edges[:-1] + self.bin_width / 2

    @property
    def exposure(self) -> np.ndarray:
        """The time observed, by bin and channel. It is zero where the mask is false."""
        return self.mask * (self._widths[:, None] if self._own_exposure is None else self._own_exposure)

    @property
    def gaps(self) -> np.ndarray:
        """The runs of bins in which nothing was observed, as rows ``(start, end)``."""
        is_seen = np.asarray(self.mask.any(axis=1))
        if self.signals is not None:
            is_seen |= ~np.isnan(self.signals).all(axis=1)
        return runs(~is_seen, self.edges)

    @property
    def domain(self) -> Bins:
        """The window, in its bins."""
        is_whole = self._own_exposure is None and self.mask.all()
        exposure = None if is_whole else self.exposure.mean(axis=1)
        return Bins(*self.window, len(self), self._unequal_widths, exposure)

    def __len__(self) -> int:
        """The number of bins."""
        return len(self.counts)

    def __repr__(self) -> str:
        size = f"{len(self)} unequal bins" if np.ndim(self.bin_width) else f"{len(self)} bins of {self.bin_width:g}"
        if self.mask.any():
            size = f"{self.counts.sum()} events in {size}"
        exposure = "" if self._own_exposure is None else f"exposure {self._exposure().mean():.6g}"
        return self._describe(size, exposure, "" if self.signals is None else f"{self.signals.shape[1]} signal(s)")

    def split(self, at: Any) -> tuple[Self, Self]:
        """The records before and after an edge between two bins."""
        distances = np.abs(self.edges - float(self._clock.numbers(at, "at")))
        k = int(np.argmin(distances))
        if not 0 < k < len(self) or not distances[k] <= 1e-3 * self._widths[k]:
            raise ValueError(f"{at} is not an edge between two bins of {self!r}.")
        return self._rows(0, k), self._rows(k, len(self))

    @property
    def _stretches(self) -> np.ndarray:
        """The times at which a model has a rate. It has one in masked bins too, unless it had to leave some out."""
        return np.array([self.window]) if self._unscored is None else complement(self.gaps, self.window)

    @property
    def _widths(self) -> np.ndarray:
        return np.broadcast_to(self.bin_width, len(self.mask))

    @property
    def _unequal_widths(self) -> np.ndarray | None:
        return self.bin_width if np.ndim(self.bin_width) else None

    def _equal_width(self, user: str) -> float:
        if np.ndim(self.bin_width):
            raise ValueError(
                f"{user} needs equal bins, and {self!r} has none. To treat them as equal steps, give one bin_width and "
                "their lengths as exposure=."
            )
        return self.bin_width

    def _with_exposure(self, exposure: np.ndarray) -> Self:
        mask = self.mask & (exposure > 0)
        is_plain = (exposure == self._widths[:, None])[mask].all()
        return self._replace(mask=mask, _own_exposure=None if is_plain else np.where(mask, exposure, 0.0))

    def _without(self, gaps: np.ndarray) -> Self:
        """A bin is left out if its centre is."""
        is_kept = is_within(complement(merged(gaps, self.window), self.window), self.centres)[:, None]
        mask = self.mask & is_kept
        signals = None if self.signals is None else np.where(is_kept, self.signals, np.nan)
        loses_signals = self.signals is not None and (~np.isnan(self.signals) & ~is_kept).any()
        if np.array_equal(mask, self.mask) and not loses_signals:
            return self
        counts = self.counts * is_kept
        fewer = self._replace(counts=counts, mask=mask, signals=signals, _unscored=self._all_counts() - counts)
        return fewer._replace(_left_out=difference_of(fewer.gaps, self._unwatched, self.window))

    @property
    def _unwatched(self) -> np.ndarray:
        """The gaps in which events went uncounted."""
        return difference_of(self.gaps, self._left_out, self.window)

    def _all_counts(self) -> np.ndarray:
        """Those that act on later ones."""
        return self.counts if self._unscored is None else self.counts + self._unscored

    def _by_bin(self) -> dict[str, np.ndarray]:
        names = ("counts", "mask", "signals", "bin_width", "_own_exposure", "_unscored")
        return {name: getattr(self, name) for name in names if np.ndim(getattr(self, name))}

    def _rows(self, first: int, stop: int) -> Self:
        rows = {name: values[first:stop] for name, values in self._by_bin().items()}
        return self._replace(window=(float(self.edges[first]), float(self.edges[stop])), **rows)

    def _summed(self, firsts: np.ndarray) -> Self:
        """With each run of bins, from some first ones, as one bin."""
        widths = np.add.reduceat(self._widths, firsts)
        unscored = None if self._unscored is None else np.add.reduceat(self._unscored, firsts)
        counts = np.add.reduceat(self.counts, firsts)
        made = self._replace(counts=counts, mask=np.ones(counts.shape, bool), bin_width=widths, _unscored=unscored)
        return made._with_exposure(np.add.reduceat(self.exposure, firsts))

    def _followed_by(self, later: Self) -> Self:
        width = self.bin_width
        if np.ndim(width) or np.ndim(later.bin_width):
            width = np.append(self._widths, later._widths)
        elif not np.isclose(later.bin_width, width, rtol=1e-9, atol=0):
            raise ValueError(f"Bins of {later.bin_width:g} cannot continue bins of {width:g}.")
        both = self._replace(
            counts=np.concatenate([self.counts, later.counts]),
            mask=np.concatenate([self.mask, later.mask]),
            bin_width=width,
            signals=None,
            window=(self.start, later.window[1]),
            _attributes=joined_attributes(self._attributes, later._attributes, self._clock),
        )
        if self.signals is not None and later.signals is not None:
            both = both._replace(signals=np.concatenate([self.signals, later.signals]))
        if self._own_exposure is not None or later._own_exposure is not None:
            both = both._replace(_own_exposure=np.concatenate([self.exposure, later.exposure]))
        if self._unscored is not None or later._unscored is not None:
            both = both._replace(_left_out=np.concatenate([self._left_out, later._left_out]))
            both = both._replace(_unscored=np.concatenate([self._all_counts(), later._all_counts()]) - both.counts)
        return both

    def _on_clock(self, clock: Clock) -> Self:
        shift, factor = self._clock.converter(clock)
        return self._replace(
            window=tuple(shift + factor * edge for edge in self.window),
            bin_width=self.bin_width * factor,
            _left_out=shift + factor * self._left_out,
            _own_exposure=None if self._own_exposure is None else self._own_exposure * factor,
            _attributes=shifted_attributes(self._attributes, shift, factor),
            _clock=clock,
        )

    @property
    def _places(self) -> np.ndarray:
        return self.centres

    def _event_times(self) -> np.ndarray:
        return np.repeat(self.centres, self.counts.sum(axis=1))

    def _event_places(self) -> np.ndarray:
        return self._event_times()

    _is_counted = True

    def _occupied_places(self) -> np.ndarray:
        return self.centres[self.counts.any(axis=1)]

    def _bin_of(self, places: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges, places)

    def _event_codes(self) -> np.ndarray:
        return np.repeat(np.arange(self.counts.size), self.counts.ravel()) % self._n_channels

    def _scattered(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A time and a channel for each event, uniform in its bin."""
        bins, codes = np.divmod(np.repeat(np.arange(self.counts.size), self.counts.ravel()), self._n_channels)
        return np.minimum(self.edges[bins] + rng.random(len(bins)) * self._widths[bins], self.window[1]), codes

    def _totals(self) -> np.ndarray:
        return self.counts.sum(axis=0)

    def _exposure(self) -> np.ndarray:
        if self._own_exposure is None and not np.ndim(self.bin_width):
            return self.mask.sum(axis=0) * self.bin_width
        return self.exposure.sum(axis=0)

    def _with_names(self, names: tuple[Any, ...]) -> Self:
        own = self._names or ()
        if set(own) != set(names):
            raise ValueError(f"{self!r} has the channels {list(own)}, but the other data have {list(names)}.")
        order = [own.index(name) for name in names]
        by_channel = {name: each for name, each in self._by_bin().items() if name not in ("signals", "bin_width")}
        return self._replace(_names=names, **{name: values[:, order] for name, values in by_channel.items()})

    def _each_channel(self) -> list[Self]:
        tables = {name: each for name, each in self._by_bin().items() if name not in ("signals", "bin_width")}
        columns = ({name: each[:, [k]] for name, each in tables.items()} for k in range(self._n_channels))
        return [self._replace(_names=None, **own) for own in columns]

    def _contents(self) -> dict[str, Any]:
        shares = np.round(self.exposure * len(self) / self.duration, 6)
        return {"window": self.window, "counts": self.counts, "mask": self.mask, "exposure": shares}


def _as_columns(values: Any, name: str) -> np.ndarray:
    array = to_floats(values, name)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(f"{name} must have shape (bins,) or (bins, columns), not empty; got {array.shape}.")
    return array.reshape(len(array), -1)


def _whole(values: np.ndarray) -> np.ndarray:
    bad = ~np.isfinite(values) | (values < 0) | (values != np.round(values))
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"counts holds {values[row, column]:g} in bin {row}, channel {column}. Counts are whole "
            "numbers, 0 or more; mark missing ones with mask=False."
        )
    return values.astype(np.int64)


def _read_signals(signals: Any) -> np.ndarray:
    signals = _as_columns(signals, "signals")
    if np.isinf(signals).any():
        raise ValueError(f"signals is infinite in bin {np.argwhere(np.isinf(signals))[0, 0]}. Use NaN if missing.")
    return signals


def _read_names(channel_names: Sequence[Any] | None, n_columns: int) -> tuple[Any, ...] | None:
    if channel_names is None:
        return tuple(range(n_columns)) if n_columns > 1 else None
    names = check_names(channel_names, "channels")
    if len(names) != n_columns:
        raise ValueError(f"channel_names has {len(names)} names for {n_columns} columns.")
    return names


def _read_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray:
    if mask is None:
        return np.ones(shape, dtype=bool)
    mask = np.asarray(mask)
    if mask.shape not in (shape, shape[:1]) or not np.isin(mask, (0, 1)).all():
        raise ValueError(f"mask must be booleans of shape {shape} or {shape[:1]}; got shape {mask.shape}.")
    return np.broadcast_to(mask.reshape(shape[0], -1), shape).astype(bool)


def _read_exposure(exposure: Any, counts: np.ndarray, mask: np.ndarray) -> np.ndarray:
    exposure = to_floats(exposure, "exposure")
    if exposure.shape not in (counts.shape, counts.shape[:1], ()):
        raise ValueError(f"exposure must have shape {counts.shape} or {counts.shape[:1]}; got {exposure.shape}.")
    exposure = np.where(mask, exposure.reshape(len(counts) if exposure.ndim else 1, -1), 0.0)
    is_bad = ~(np.isfinite(exposure) & (exposure >= 0))
    if is_bad.any():
        row, column = np.argwhere(is_bad)[0]
        raise ValueError(f"exposure holds {exposure[row, column]:g} in bin {row}. It must be finite, and 0 or more.")
    is_impossible = (exposure == 0) & (counts > 0)
    if is_impossible.any():
        row, column = np.argwhere(is_impossible)[0]
        raise ValueError(
            f"Bin {row} has {counts[row, column]:g} event(s) in no exposure. Correct one of them, or give mask=False."
        )
    return exposure

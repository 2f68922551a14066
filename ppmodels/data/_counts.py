"""Event counts in equal bins."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ppmodels._core.errors import check_positive
from ppmodels.data._clock import Clock, to_floats
from ppmodels.data._columns import check_names
from ppmodels.data._record import Timed
from ppmodels.domains import Bins


def in_bins(times: np.ndarray, start: float, width: float) -> np.ndarray:
    """``(times - start) / width``, snapped to a whole number where only rounding error keeps it off one."""
    position = (times - start) / width
    nearest = np.round(position)
    slack = 2 * np.finfo(float).eps * (np.maximum(np.abs(times), abs(start)) / width + np.abs(position))
    return np.where(np.abs(position - nearest) <= slack, nearest, position)


class Counts(Timed):
    """Event counts in equal bins.

    Args:
        counts: Whole numbers, shape ``(bins, channels)``, or ``(bins,)`` for one channel. None for signals alone.
        bin_width: The width of a bin. Rates are per unit of time, not per bin.
        start: The left edge of the first bin.
        mask: True where a count was observed, as in NumPyro; shape ``(bins,)`` or ``(bins, channels)``.
            The other counts may hold anything, NaN included, and are stored as zero. It applies to the signals
            only if there are no counts.
        signals: Continuous measurements in the same bins, shape ``(bins, signals)``, with NaN where missing.
        channel_names: A label for each column; the default is a data frame's own, or 0, 1, 2, ...

    Example:
        >>> pp.Events([0.3, 0.6, 0.7], (0, 1)).bin(0.1).counts[:, 0]
        array([0, 0, 0, 1, 0, 0, 1, 1, 0, 0])
    """

    counts: np.ndarray
    bin_width: float
    mask: np.ndarray
    signals: np.ndarray | None

    def __init__(
        self,
        counts: Any,
        bin_width: float,
        *,
        start: float = 0.0,
        mask: Any = None,
        signals: Any = None,
        channel_names: Sequence[Any] | None = None,
    ) -> None:
        if isinstance(counts, np.ma.MaskedArray) and mask is None:
            counts, mask = counts.data, ~np.ma.getmaskarray(counts).reshape(len(counts), -1)
        if channel_names is None and len(getattr(counts, "columns", ())) > 1:
            channel_names = list(counts.columns)
        if signals is not None:
            signals = _as_columns(signals, "signals")
            if np.isinf(signals).any():
                raise ValueError(
                    f"signals is infinite in bin {np.argwhere(np.isinf(signals))[0, 0]}. Use NaN if missing."
                )
            if counts is None:  # one channel that was never observed
                signals[~_read_mask(mask, signals.shape)] = np.nan
                counts = mask = np.zeros(len(signals))
        values = _as_columns(counts, "counts")
        width = check_positive("bin_width", bin_width)
        start = float(to_floats(start, "start"))
        if not np.isfinite(start):
            raise ValueError(f"start must be finite; got {start}.")
        observed = _read_mask(mask, values.shape)
        values[~observed] = 0
        bad = ~np.isfinite(values) | (values < 0) | (values != np.round(values))
        if bad.any():
            row, column = np.argwhere(bad)[0]
            raise ValueError(
                f"counts holds {values[row, column]:g} in bin {row}, channel {column}. Counts are whole "
                "numbers, 0 or more; mark missing ones with mask=False."
            )
        if signals is not None and len(signals) != len(values):
            raise ValueError(f"signals has {len(signals)} rows, but there are {len(values)} bins.")
        names = tuple(range(values.shape[1])) if values.shape[1] > 1 else None
        if channel_names is not None:
            names = check_names(channel_names, "channels")
            if len(names) != values.shape[1]:
                raise ValueError(f"channel_names has {len(names)} names for {values.shape[1]} columns.")
        window = (start, start + len(values) * width)
        self._set(counts=values.astype(np.int64), bin_width=width, mask=observed, signals=signals)
        self._set(window=window, _names=names)

    @property
    def start(self) -> float:
        return self.window[0]

    @property
    def edges(self) -> np.ndarray:
        """The ``bins + 1`` edges of the bins."""
        return np.linspace(*self.window, len(self) + 1)

    @property
    def centres(self) -> np.ndarray:
        return self.edges[:-1] + self.bin_width / 2

    def __len__(self) -> int:
        """The number of bins."""
        return len(self.counts)

    def __repr__(self) -> str:
        signals = "" if self.signals is None else f"{self.signals.shape[1]} signal(s)"
        events = f"{self.counts.sum()} events in " * bool(self.mask.any())
        return self._describe(f"{events}{len(self)} bins of {self.bin_width:g}", signals)

    def split(self, at: Any) -> tuple[Self, Self]:
        """The records before and after an edge between two bins."""
        time = float(self._clock.numbers(at, "at"))
        k = round((time - self.start) / self.bin_width)
        if not 0 < k < len(self) or abs(self.edges[k] - time) > 1e-3 * self.bin_width:
            raise ValueError(f"{at} is not an edge between two bins of {self!r}.")
        return self._rows(0, k), self._rows(k, len(self))

    def _rows(self, first: int, stop: int) -> Self:
        return self._replace(
            counts=self.counts[first:stop],
            mask=self.mask[first:stop],
            signals=None if self.signals is None else self.signals[first:stop],
            window=(float(self.edges[first]), float(self.edges[stop])),
        )

    def _followed_by(self, later: Self) -> Self:
        if not np.isclose(later.bin_width, self.bin_width, rtol=1e-9, atol=0):
            raise ValueError(f"Bins of {later.bin_width:g} cannot continue bins of {self.bin_width:g}.")
        both = None if self.signals is None or later.signals is None else [self.signals, later.signals]
        return self._replace(
            counts=np.concatenate([self.counts, later.counts]),
            mask=np.concatenate([self.mask, later.mask]),
            signals=None if both is None else np.concatenate(both),
            window=(self.start, later.window[1]),
        )

    def _on_clock(self, clock: Clock) -> Self:
        shift, factor = self._clock.converter(clock)
        window = tuple(shift + factor * edge for edge in self.window)
        return self._replace(window=window, bin_width=self.bin_width * factor, _clock=clock)

    @property
    def domain(self) -> Bins:
        """The window, in its bins."""
        return Bins(*self.window, len(self))

    @property
    def _places(self) -> np.ndarray:
        return self.centres

    def _event_times(self) -> np.ndarray:
        return np.repeat(self.centres, self.counts.sum(axis=1))

    def _scattered(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A time and a channel for each event, uniform in its bin."""
        bins, codes = np.divmod(np.repeat(np.arange(self.counts.size), self.counts.ravel()), self._n_channels)
        return np.minimum(self.start + (bins + rng.random(len(bins))) * self.bin_width, self.window[1]), codes

    def _totals(self) -> np.ndarray:
        return self.counts.sum(axis=0)

    def _exposure(self) -> np.ndarray:
        return self.mask.sum(axis=0) * self.bin_width

    def _with_names(self, names: tuple[Any, ...]) -> Self:
        own = self._names or ()
        if set(own) != set(names):
            raise ValueError(f"{self!r} has the channels {list(own)}, but the other data have {list(names)}.")
        order = [own.index(name) for name in names]
        return self._replace(counts=self.counts[:, order], mask=self.mask[:, order], _names=names)

    def _contents(self) -> dict[str, Any]:
        return {"window": self.window, "counts": self.counts, "mask": self.mask}


def _as_columns(values: Any, name: str) -> np.ndarray:
    array = to_floats(values, name)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(f"{name} must have shape (bins,) or (bins, columns), not empty; got {array.shape}.")
    return array.reshape(len(array), -1)


def _read_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray:
    if mask is None:
        return np.ones(shape, dtype=bool)
    mask = np.asarray(mask)
    if mask.shape not in (shape, shape[:1]) or not np.isin(mask, (0, 1)).all():
        raise ValueError(f"mask must be booleans of shape {shape} or {shape[:1]}; got shape {mask.shape}.")
    return np.broadcast_to(mask.reshape(shape[0], -1), shape).astype(bool)

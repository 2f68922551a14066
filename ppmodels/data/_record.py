"""What all data objects share."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Self

import jax
import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels._core.immutable import Immutable
from ppmodels.data._clock import Clock
from ppmodels.data._columns import decode_labels, recode
from ppmodels.domains import Domain, Interval


class Record(Immutable):
    """One realisation of a point process on its own window."""

    # NumPyro asks an observed value for its shape. A whole record is a single draw of a process.
    shape: tuple[int, ...] = ()
    ndim = 0

    _clock = Clock()
    _label = "channel"
    _names: tuple[Any, ...] | None = None

    def __init_subclass__(cls) -> None:
        # NumPyro passes whole traces through JAX, as in render_model, and an observed record is part of one.
        jax.tree_util.register_static(cls)

    @property
    def _n_channels(self) -> int:
        return len(self._names) if self._names else 1

    @property
    def domain(self) -> Domain:
        """Where it was observed."""
        raise NotImplementedError

    def _totals(self) -> np.ndarray:
        """The number of events in each channel."""
        raise NotImplementedError

    def _exposure(self) -> np.ndarray:
        """The length or area over which each channel was observed."""
        raise NotImplementedError

    def _with_names(self, names: tuple[Any, ...]) -> Self:
        """The same data with other channels declared."""
        raise NotImplementedError

    def _contents(self) -> dict[str, Any]:
        """Arrays that two records share if they are the same data, each under the word for it."""
        raise NotImplementedError


class Labelled(Record):
    """A record with a row for each event or point, which may have a label and marks."""

    _codes: np.ndarray
    _marks: dict[str, np.ndarray]
    # The labels of these rows, if they were dropped. A multitype intensity is matched to the rows by them.
    _former_names: tuple[Any, ...] | None = None

    @property
    def marks(self) -> Mapping[str, np.ndarray]:
        return MappingProxyType(self._marks)

    def select(self, keep: Any) -> Self:
        """The rows where a boolean array is true, on the same window."""
        keep = np.asarray(keep)
        if keep.dtype != bool or keep.shape != self._codes.shape:
            raise ValueError(f"select needs one boolean for each of the {len(self._codes)} rows.")
        marks = {name: values[keep] for name, values in self._marks.items()}
        return self._replace(_codes=self._codes[keep], _marks=marks, **self._kept(keep))

    def pooled(self) -> Self:
        """The same rows without their channels or types."""
        former = self._former_names
        if self._names:
            former = tuple(name for name, total in zip(self._names, self._totals(), strict=True) if total)
        return self._replace(_codes=np.zeros_like(self._codes), _names=None, _former_names=former)

    @property
    def _places(self) -> np.ndarray:
        """The times or the points."""
        raise NotImplementedError

    def _kept(self, keep: np.ndarray) -> dict[str, np.ndarray]:
        raise NotImplementedError

    def _labels(self) -> np.ndarray | None:
        return decode_labels(self._codes, self._names)

    def _only(self, name: Any) -> Self:
        check_choice(self._label, name, self._names or ())
        return self.select(self._codes == (self._names or ()).index(name)).pooled()._replace(_former_names=(name,))

    def _totals(self) -> np.ndarray:
        return np.bincount(self._codes, minlength=self._n_channels) if self._names else np.array([len(self._codes)])

    def _with_names(self, names: tuple[Any, ...]) -> Self:
        what = f"{self._label}s"
        if not self._names and len(self._codes):
            raise ValueError(f"{self!r} has no {what}, but the other data have {list(names)}. Label it.")
        return self._replace(_codes=recode(self._codes, self._names or (), names, what), _names=names)


class Timed(Record):
    """A record along the time axis."""

    window: tuple[float, float]

    @property
    def duration(self) -> float:
        """The length of the window."""
        return self.window[1] - self.window[0]

    @property
    def domain(self) -> Interval:
        """The window."""
        return Interval(*self.window)

    @property
    def unit(self) -> str | None:
        """The unit of time, if one was given. Rates are per this unit."""
        return self._clock.unit

    @property
    def origin(self) -> np.datetime64 | None:
        """The datetime (UTC) at time 0, for data given as datetimes."""
        return self._clock.origin

    @property
    def channel_names(self) -> tuple[Any, ...] | None:
        """Every channel, empty ones too, in the order that parameters use."""
        return self._names

    def split(self, at: Any) -> tuple[Self, Self]:
        raise NotImplementedError

    def _on_clock(self, clock: Clock) -> Self:
        raise NotImplementedError

    def _describe(self, size: str, *extras: str) -> str:
        parts = [f"{size} on [{', '.join(self._clock.show(edge) for edge in self.window)}]"]
        if self.unit is not None:
            parts.append(f"unit {self.unit}")
        if self._names is not None:
            parts.append(f"{len(self._names)} channels")
        return f"{type(self).__name__}({', '.join([*parts, *filter(None, extras)])})"

"""What all data objects share."""

from typing import Any, Self

import numpy as np

from ppmodels._core.immutable import Immutable
from ppmodels.data._clock import Clock


class Record(Immutable):
    """One realisation of a point process on its own window."""

    # NumPyro asks an observed value for its shape. A whole record is a single draw of a process.
    shape: tuple[int, ...] = ()
    ndim = 0

    _clock = Clock()
    _names: tuple[Any, ...] | None = None

    @property
    def _n_channels(self) -> int:
        return len(self._names) if self._names else 1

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


class Timed(Record):
    """A record along the time axis."""

    window: tuple[float, float]

    @property
    def duration(self) -> float:
        """The length of the window."""
        return self.window[1] - self.window[0]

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

"""Where a field lives: its basis, and the variable that it is a function of."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ppmodels.bases import Tensor
from ppmodels.data import Signal
from ppmodels.domains._quadrature import ORDER, subdivided


@dataclass(frozen=True, eq=False)
class FieldLayout:
    basis: Tensor
    over: Signal | None
    n_cells: tuple[int, ...] | None

    @property
    def order(self) -> int:
        """A densely sampled signal cuts time so finely that the middle of each panel will do."""
        return ORDER if len(self._tracked_breaks) < 10_000 else 1

    def coordinates(self, at: np.ndarray) -> np.ndarray:
        if self.over is None:
            return at
        values = self._unwrapped(at).reshape(len(at), self.basis.dim)
        missing = ~np.isfinite(values).all(axis=1)
        if missing.any():
            raise ValueError(
                f"The tracked variable is missing (NaN) between times {at[missing].min():g} and {at[missing].max():g}. "
                "The rate is not known there."
            )
        return values

    def reached(self, boxes: np.ndarray) -> np.ndarray:
        """From boxes ``(n, dim, 2)`` in the data's coordinates to boxes in the field's."""
        if self.over is None:
            return boxes
        ends = [self._unwrapped(times).reshape(len(times), self.basis.dim) for times in boxes[:, 0].T]
        reached = np.stack([np.fmin(*ends), np.fmax(*ends)], axis=2)
        values = self._unwrapped.values.reshape(len(self.over), -1)
        samples = np.searchsorted(self.over.times, boxes[:, 0])
        for k in np.flatnonzero(samples[:, 0] < samples[:, 1]):
            path = np.vstack([reached[k].T, values[samples[k, 0] : samples[k, 1]]])
            reached[k] = np.column_stack([np.fmin.reduce(path), np.fmax.reduce(path)])
        return reached

    def local(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.basis._local(self.coordinates(at))

    def breaks(self) -> np.ndarray:
        return self.basis._breaks() if self.over is None else self._tracked_breaks

    @cached_property
    def _unwrapped(self) -> Any:
        """An angle must be interpolated the short way round."""
        assert self.over is not None
        values = self.over.values.reshape(len(self.over), -1).copy()
        for column, factor in zip(values.T, self.basis.factors, strict=True):
            if factor.periodic:
                known = np.isfinite(column)
                column[known] = np.unwrap(column[known], period=factor.domain[1] - factor.domain[0])
        return self.over._replace(values=values)

    @cached_property
    def _tracked_breaks(self) -> np.ndarray:
        if self.over is None:
            return np.zeros(0)
        spacings = [factor._spacing for factor in self.basis.factors]
        return tracked_breaks(self._unwrapped, spacings)


def tracked_breaks(signal: Signal, spacings: Any) -> np.ndarray:
    """The samples, and more between them wherever a column moves over a quarter of its knot spacing."""
    moves = np.abs(np.diff(signal.values.reshape(len(signal), -1), axis=0)) / spacings
    return subdivided(signal.times, np.clip(np.ceil(4 * np.nan_to_num(moves).max(axis=1)), 1, 4000))

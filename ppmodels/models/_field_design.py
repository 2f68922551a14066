"""Where a field lives: its basis, the variable that it is a function of, and the linear terms beside it."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ppmodels._core.padding import pad
from ppmodels.bases import BSpline, Tensor
from ppmodels.bases._basis import check_covers
from ppmodels.data import Signal
from ppmodels.data._grid import AxisPlan
from ppmodels.data._narrow import Guide, Probe
from ppmodels.data._replicates import Records, extent, time_span
from ppmodels.data._sweep import Nodes
from ppmodels.distributions._quadrature import ORDER
from ppmodels.models._design import Design, bind

MOST_BY_DEFAULT = 4096


@dataclass(frozen=True, eq=False)
class FieldDesign:
    basis: Tensor
    linear: Design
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
                "Fill the gaps, or cut the record into replicates around them."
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

    def __call__(self, at: np.ndarray) -> np.ndarray:
        """The indices of the splines that reach each place, their values, and the linear terms."""
        return np.column_stack([*self.local(at), self.linear(at)])

    def on_cells(self, nodes: Nodes) -> np.ndarray:
        return _on_nodes(self, nodes)

    @property
    def guides(self) -> tuple[Guide, ...]:
        return self.linear.guides

    def probe(self, coefficients: np.ndarray, is_log: bool) -> Probe | None:
        return self.linear.probe(coefficients, is_log)

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        own = self.basis._breaks() if self.over is None else self._tracked_breaks
        return np.append(own, self.linear.breaks(span))

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        if self.n_cells is not None:
            return [
                AxisPlan(tuple(np.linspace(ends[0], ends[1], n + 1)))
                for ends, n in zip(bounds, self.n_cells, strict=True)
            ]
        return self.linear.plans(bounds, self.basis)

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
        """The samples, and more between them wherever the variable moves over a quarter of a knot spacing."""
        if self.over is None:
            return np.zeros(0)
        moves = np.abs(np.diff(self._unwrapped.values, axis=0)) / [factor._spacing for factor in self.basis.factors]
        steps = np.append(0, np.cumsum(np.clip(np.ceil(4 * np.nan_to_num(moves).max(axis=1)), 1, 4000)))
        return np.interp(np.arange(steps[-1] + 1), steps, self.over.times)


@lru_cache(maxsize=2)
def _on_nodes(design: FieldDesign, nodes: Nodes) -> np.ndarray:
    return pad(design(nodes.points), 128, repeat=True)


def field_domain(records: Records, over: Signal | None) -> np.ndarray:
    """The box that the basis must cover."""
    if over is None:
        return extent(records)
    start, end = time_span(records)
    near = slice(max(np.searchsorted(over.times, start, "right") - 1, 0), np.searchsorted(over.times, end) + 1)
    values = over.values.reshape(len(over), -1)[near]
    bounds = np.stack([np.fmin.reduce(values), np.fmax.reduce(values)], axis=1)
    if len(bounds) > 3 or not (bounds[:, 0] < bounds[:, 1]).all():
        raise ValueError(f"over= must have 1 to 3 columns that each vary in the window; they span {bounds.tolist()}.")
    return bounds


def tracked(over: Any, records: Records) -> Any:
    if over is not None and not hasattr(records[0], "duration"):
        raise ValueError("over= makes the rate in time a function of a tracked variable, so it needs Events or Counts.")
    return None if over is None else bind(over, "The tracked variable", records)


def default_sizes(bounds: np.ndarray, count: int, degree: int) -> list[int]:
    """Equal knot spacing along every axis, and more weights for more events."""
    if len(bounds) == 1:
        return [int(np.clip(3 * np.sqrt(count), 20, 1000))]
    return sizes_for(bounds, np.clip(count / 50, 400, MOST_BY_DEFAULT), degree)


def sizes_for(bounds: np.ndarray, total: float, degree: int) -> list[int]:
    """At most ``total`` splines in all."""
    sides = np.diff(bounds, axis=1)[:, 0]
    spacings = np.geomspace(sides.max(), sides.max() / total, 2000)
    sizes = np.maximum(np.round(sides / spacings[:, None]), 1) + degree
    return [int(size) for size in sizes[max(int(np.searchsorted(sizes.prod(axis=1), total, "right")) - 1, 0)]]


def basis_for(given: Any, sizes: list[int], degree: int, bounds: np.ndarray) -> Tensor:
    if given is None:
        return Tensor(*(BSpline(size, degree) for size in sizes)).over(bounds)
    return check_covers(given.over(bounds), bounds)

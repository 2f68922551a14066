"""Covariates that scale an interacting process, and the window and covariates as compiled samplers see them."""

import functools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.precision import array_module
from ppmodels.data._replicates import Records, grouped, regions_of
from ppmodels.domains._grid import AxisPlan, bounds_of, joined_plans, make_grid
from ppmodels.domains._region import Region
from ppmodels.parameters._parameter import Parameter, Params


@dataclass(frozen=True)
class TrendColumns:
    """The columns of some linear terms, with one row of coefficients for compiled samplers. An offset's is 1."""

    terms: tuple[Any, ...]

    @property
    def _widths(self) -> list[int]:
        return [math.prod(term.parameters[0].shape) if term.parameters else term.width for term in self.terms]

    @property
    def width(self) -> int:
        return sum(self._widths)

    @property
    def parameters(self) -> list[Parameter]:
        return [each for term in self.terms for each in term.parameters]

    def record_key(self, record: Any) -> Hashable:
        return tuple(term.record_key(record) for term in self.terms)

    def for_record(self, record: Any) -> "TrendColumns":
        return TrendColumns(tuple(term.for_record(record) for term in self.terms))

    def features(self, at: np.ndarray) -> np.ndarray:
        return np.hstack([np.zeros((len(at), 0)), *(term.dense(term.features(at)) for term in self.terms)])

    def features_in(self, records: Records, at: Sequence[np.ndarray]) -> np.ndarray:
        """At ``at[k]`` in record ``k``, record after record."""
        return np.concatenate([self.for_record(record).features(own) for record, own in zip(records, at, strict=True)])

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        return joined_plans([[AxisPlan()] * len(bounds), *(term.plans(bounds) for term in self.terms)])

    def coefficients(self, params: Params) -> Any:
        parts = [params[term.parameters[0].name].reshape(-1) if term.parameters else np.ones(1) for term in self.terms]
        return array_module(*parts).concatenate([np.zeros(0), *parts])

    def params_of(self, coefficients: np.ndarray) -> dict[str, np.ndarray]:
        """The inverse of ``coefficients``. Leading axes are kept."""
        pairs = zip(self.terms, np.split(coefficients, np.cumsum(self._widths, dtype=int), axis=-1), strict=False)
        return {each.name: own.reshape(own.shape[:-1] + each.shape) for term, own in pairs for each in term.parameters}

    def entry_priors(self, priors: Params) -> list[tuple[Any, tuple[int, ...]]]:
        """For each coefficient its parameter's prior or value, and its index in that parameter."""
        entries: list[Any] = []
        for term in self.terms:
            own = [(priors[each.name], index) for each in term.parameters for index in np.ndindex(each.shape)]
            entries += own or [(np.ones(()), ())]
        return entries

    def known(self, fixed: Params) -> np.ndarray:
        """The coefficients, with NaN for those that are not fixed."""
        return self.coefficients({each.name: np.full(each.shape, np.nan) for each in self.parameters} | dict(fixed))


@dataclass(frozen=True)
class Trend:
    """The factor ``exp(coef @ covariates)``, for the columns of ``design``."""

    design: TrendColumns
    coef: np.ndarray

    def for_record(self, record: Any) -> "Trend":
        return Trend(self.design.for_record(record), self.coef)

    def log_in(self, records: Records, at: Sequence[np.ndarray]) -> np.ndarray:
        """At ``at[k]`` in record ``k``, record after record."""
        return self.design.features_in(records, at) @ self.coef

    def log(self, at: np.ndarray) -> np.ndarray:
        return self.design.features(at) @ self.coef if len(self.coef) else np.zeros(len(at))

    def log_ceiling(self, region: Region) -> float:
        """The largest value on the quadrature grid."""
        return float((covariate_table(self.design, (region,))[2] @ self.coef).max()) if len(self.coef) else 0.0


@functools.lru_cache(maxsize=8)
def covariate_table(design: TrendColumns, regions: tuple[Region, ...]) -> tuple[np.ndarray, ...]:
    """The inner edges of a grid along x and y, the covariates on each cell, and which cells are in a window.

    It is exact for rasters. A cell outside the windows has the values of the nearest one inside.
    """
    from scipy.ndimage import distance_transform_edt

    if not design.width:
        return np.zeros(0), np.zeros(0), np.zeros((1, 1, 0)), np.ones((1, 1))
    grid = make_grid(regions, tuple(design.plans(bounds_of(regions))))
    values, inside = np.zeros((*grid.shape, design.width)), np.zeros(grid.shape)
    values.reshape(inside.size, -1)[grid.inside], inside.flat[grid.inside] = design.features(grid.points), 1
    nearest = distance_transform_edt(inside == 0, return_distances=False, return_indices=True)
    return grid.edges[0][1:-1].copy(), grid.edges[1][1:-1].copy(), np.ascontiguousarray(values[tuple(nearest)]), inside


def covariate_tables(design: TrendColumns, records: Records) -> tuple[np.ndarray, ...]:
    """The tables of records that have covariates of their own, end to end.

    Returns all the x edges, the y edges, the cells' values and whether they are inside, and a row for each record:
    where its x edges start and stop, where its y edges do, and where its cells start.
    """
    parts: list[list[np.ndarray]] = [[], [], [], []]
    rows = np.zeros((len(records), 5), dtype=np.int64)
    for positions, own in grouped(records, design.record_key):
        x_edges, y_edges, values, inside = covariate_table(design.for_record(own[0]), regions_of(own))
        x_first, y_first, first = (sum(map(len, each)) for each in parts[:3])
        rows[positions] = x_first, x_first + len(x_edges), y_first, y_first + len(y_edges), first
        for part, new in zip(
            parts, (x_edges, y_edges, values.reshape(inside.size, design.width), inside.ravel()), strict=True
        ):
            part.append(new)
    return *map(np.concatenate, parts), rows

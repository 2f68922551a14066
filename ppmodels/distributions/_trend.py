"""Covariates that scale an interacting process, and the window and covariates as compiled samplers see them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels.data._replicates import Records, grouped, regions_of
from ppmodels.domains._grid import bounds_of, make_grid
from ppmodels.domains._region import Region

if TYPE_CHECKING:
    from ppmodels.terms._trend import TrendColumns


@dataclass(frozen=True)
class Trend:
    """The factor ``exp(coef @ covariates)``, for the columns of ``design``."""

    design: "TrendColumns"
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
def covariate_table(design: "TrendColumns", regions: tuple[Region, ...]) -> tuple[np.ndarray, ...]:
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


def covariate_tables(design: "TrendColumns", records: Records) -> tuple[np.ndarray, ...]:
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

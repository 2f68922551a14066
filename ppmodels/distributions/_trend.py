"""Covariates that scale an interacting process, and the window and covariates as compiled samplers see them."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ppmodels.domains._grid import bounds_of, make_grid
from ppmodels.domains._region import Region

if TYPE_CHECKING:
    from ppmodels.terms._columns import Covariates


@dataclass(frozen=True)
class Trend:
    """The factor ``exp(coef @ covariates)``, for ``design``, a ``Covariates`` term."""

    design: "Covariates"
    coef: np.ndarray

    def log(self, at: np.ndarray) -> np.ndarray:
        return self.design.features(at) @ self.coef if len(self.coef) else np.zeros(len(at))

    def log_ceiling(self, region: Region) -> float:
        """The largest value on the quadrature grid."""
        return float((covariate_table(self.design, (region,))[2] @ self.coef).max()) if len(self.coef) else 0.0


@functools.lru_cache(maxsize=8)
def covariate_table(design: "Covariates", regions: tuple[Region, ...]) -> tuple[np.ndarray, ...]:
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

"""A grid of cells in which points were only counted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ppmodels.data.core._clock import to_floats
from ppmodels.domains._grid import Grid, check_cells
from ppmodels.domains._region import Region, as_region, cell_volumes, mesh


@dataclass(frozen=True, eq=False)
class Cells:
    """A grid, and what was searched of it.

    Attributes:
        areas: How much was searched in each cell, which is 0 where there is no count.
        window: The part of the plane that was searched, if it is known to cut through cells.
        is_pointwise: As for ``Counts``.
    """

    x_edges: np.ndarray
    y_edges: np.ndarray
    areas: np.ndarray
    window: Region | None = None
    is_pointwise: bool = False

    @classmethod
    def checked(cls, x_edges: Any, y_edges: Any, areas: Any = None) -> "Cells":
        edges = [to_floats(x_edges, "x_edges"), to_floats(y_edges, "y_edges")]
        for name, own in zip(("x_edges", "y_edges"), edges, strict=True):
            if own.ndim != 1 or len(own) < 2 or not np.isfinite(own).all() or not (np.diff(own) > 0).all():
                raise ValueError(f"{name} must be two or more increasing numbers; got {own}.")
        check_cells([len(own) - 1 for own in edges])
        whole = cell_volumes(edges)
        searched = whole if areas is None else to_floats(areas, "exposure")
        if searched.shape != whole.shape or not (searched >= 0).all() or not np.isfinite(searched).all():
            raise ValueError(f"exposure must hold an area of 0 or more for each cell, in the shape {whole.shape}.")
        return cls(edges[0], edges[1], searched)

    @property
    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        return self.x_edges, self.y_edges

    @cached_property
    def centres(self) -> np.ndarray:
        """Of all the cells, with y fastest."""
        return mesh([(own[1:] + own[:-1]) / 2 for own in self.edges])

    @cached_property
    def grid(self) -> Grid:
        """As a quadrature rule."""
        inside = np.flatnonzero(self.areas)
        nodes = tuple((own[1:] + own[:-1]) / 2 for own in self.edges)
        return Grid(self.edges, nodes, inside, self.areas.flat[inside], self.centres[inside])

    def region(self) -> Region:
        """The cells that were searched."""
        import shapely

        if not self.areas.any():
            raise ValueError("No cell has a count and an exposure above 0.")
        if self.areas.all():
            return as_region([own[[0, -1]] for own in self.edges])
        i, j = np.nonzero(self.areas)
        boxes = shapely.box(self.x_edges[i], self.y_edges[j], self.x_edges[i + 1], self.y_edges[j + 1])
        return as_region(shapely.union_all(boxes).simplify(0))

    def index(self, points: np.ndarray) -> np.ndarray:
        """The flat index of each point's cell. A cell holds its lower edges."""
        i, j = (np.searchsorted(own[1:-1], at, side="right") for own, at in zip(self.edges, points.T, strict=True))
        return i * self.areas.shape[1] + j

    def only(self, is_kept: np.ndarray) -> "Cells":
        """From a boolean for each of the ``centres``."""
        return replace(self, areas=self.areas * is_kept.reshape(self.areas.shape))

    def has_edges_of(self, other: "Cells") -> bool:
        return all(map(np.array_equal, self.edges, other.edges))


def joint_grid(all_cells: Sequence[Cells]) -> Grid:
    """For replicates that share a rate."""
    first = all_cells[0]
    if len(all_cells) == 1:
        return first.grid
    if not all(first.has_edges_of(each) for each in all_cells):
        raise ValueError("Replicates that are counts must lie on one grid. Mark the cells that one lacks with NaN.")
    return Cells(*first.edges, np.sum([each.areas for each in all_cells], axis=0)).grid


def counted_points(counts: Any, cells: Cells) -> tuple[Cells, np.ndarray, np.ndarray]:
    """The cells that have a count, a point at the centre for each thing counted, and its type's index."""
    values = to_floats(np.ma.filled(counts.astype(float), np.nan) if np.ma.is_masked(counts) else counts, "counts")
    if values.shape[:2] != cells.areas.shape or values.ndim > 3:
        raise ValueError(
            f"counts must have shape (len(x_edges) - 1, len(y_edges) - 1) = {cells.areas.shape}, and any types on a "
            f"third axis; got {values.shape}."
        )
    values = values.reshape(cells.areas.size, -1)
    is_missing = np.isnan(values)
    if (is_missing.any(axis=1) != is_missing.all(axis=1)).any():
        raise ValueError("A cell that is missing (NaN) for one type must be missing for all.")
    values = np.where(is_missing, 0, values)
    if not ((values >= 0) & np.isfinite(values)).all() or (values % 1).any():
        raise ValueError("counts must be whole numbers from 0, or NaN in a cell that was not searched.")
    if values[cells.areas.ravel() == 0].any():
        raise ValueError("A cell has a count above 0 and no exposure.")
    cell, codes = np.divmod(np.repeat(np.arange(values.size), values.ravel().astype(int)), values.shape[1])
    return cells.only(~is_missing[:, 0]), cells.centres[cell], codes.astype(np.int32)

"""Blocks of the window: the pointwise unit of log-likelihoods."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppmodels._core.errors import check_integer
from ppmodels.data._counts import Counts
from ppmodels.data._replicates import Records, total_count
from ppmodels.domains import Bins
from ppmodels.domains._region import as_region, mesh, overlap


@dataclass(frozen=True)
class Blocks:
    """The same number of consecutive intervals ``[left, right)`` in each record; the last is closed.

    Attributes:
        edges: Shape ``(records, blocks + 1)``.
        history: For each record, how many of its first events or bins condition the rest and are not scored.
    """

    edges: np.ndarray
    history: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.edges), self.edges.shape[1] - 1

    def index(self, k: int, times: np.ndarray) -> np.ndarray:
        """The block of each time of record ``k``, numbered across records; -1 for history."""
        index = k * self.shape[1] + np.searchsorted(self.edges[k, 1:-1], times, side="right")
        index[: self.history[k]] = -1
        return index

    def indices(self, records: Records) -> np.ndarray:
        """The block of every event, point or bin."""
        return np.concatenate([self.index(k, record._places) for k, record in enumerate(records)])

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def of(self, positions: tuple[int, ...]) -> "Blocks":
        """The blocks of some of the records."""
        return replace(self, edges=self.edges[list(positions)], history=tuple(self.history[k] for k in positions))

    def meet(self, records: Records) -> np.ndarray:
        """Which blocks overlap their window."""
        return np.ones(self.shape, dtype=bool)

    def counts(self, records: Records) -> np.ndarray:
        """The number of events in each block."""
        totals = np.zeros(self.size + 1, dtype=np.int64)
        for k, record in enumerate(records):
            np.add.at(
                totals, self.index(k, record._places), record.counts.sum(axis=1) if isinstance(record, Counts) else 1
            )
        return totals[:-1].reshape(self.shape)

    def without(self, records: Records, block: int) -> Records:
        """The data with one block unobserved, as more replicates where that leaves a hole."""
        k = block // self.shape[1]
        return (*records[:k], *self._pieces(records, block, inside=False), *records[k + 1 :])

    def alone(self, records: Records, block: int) -> Records:
        """One block's data, with the rest unobserved. It is empty if the block does not overlap its window."""
        return self._pieces(records, block, inside=True)

    def _pieces(self, records: Records, block: int, inside: bool) -> Records:
        """Of the record that holds a block: what lies inside that, or what lies outside."""
        k, own = divmod(block, self.shape[1])
        record = records[k]
        kept = (self.index(k, record._places) == block) == inside
        if isinstance(record, Counts):
            return (record._replace(counts=record.counts * kept[:, None], mask=record.mask & kept[:, None]),)
        if record._cells is not None:
            return (record._in_cells((self.index(k, record._cells.centres) == block) == inside),)
        cut = self._within if inside else self._around
        return tuple(cut(record.select(kept), self.edges[k], own))

    def _within(self, record: Any, edges: np.ndarray, block: int) -> Records:
        return (record.between(edges[block], edges[block + 1]),)

    def _around(self, record: Any, edges: np.ndarray, block: int) -> list[Any]:
        sides = [(edges[0], edges[block]), (edges[block + 1], edges[-1])]
        return [record.between(low, high) for low, high in sides if low < high]

    def labels(self) -> dict[str, np.ndarray]:
        """Where each block is, record after record."""
        replicate = np.repeat(np.arange(self.shape[0]), self.shape[1])
        return {"replicate": replicate, "start": self.edges[:, :-1].ravel(), "end": self.edges[:, 1:].ravel()}


@dataclass(frozen=True)
class Tiles(Blocks):
    """A grid over the box around each spatial window. ``edges`` has shape ``(records, dim, tiles a side + 1)``."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.edges), (self.edges.shape[2] - 1) ** self.edges.shape[1]

    def index(self, k: int, times: np.ndarray) -> np.ndarray:
        index = np.full(len(times), k)
        for cuts, column in zip(self.edges[k], times.T, strict=True):
            index = index * (len(cuts) - 1) + np.searchsorted(cuts[1:-1], column, side="right")
        return index

    def _within(self, record: Any, edges: np.ndarray, block: int) -> Records:
        corner = np.unravel_index(block, (edges.shape[1] - 1,) * len(edges))
        box = np.array([cuts[k : k + 2] for cuts, k in zip(edges, corner, strict=True)])
        region = overlap(as_region(box), record._region)
        return () if region is None else (record._replace(_region=region),)

    def _around(self, record: Any, edges: np.ndarray, block: int) -> list[Any]:
        """Slabs on either side of the tile, along each axis in turn."""
        pieces, box = [], edges[:, [0, -1]]
        for axis, k in enumerate(np.unravel_index(block, (edges.shape[1] - 1,) * len(edges))):
            for side in ((edges[axis, 0], edges[axis, k]), (edges[axis, k + 1], edges[axis, -1])):
                box[axis] = side
                region = overlap(as_region(box), record._region) if side[0] < side[1] else None
                if region is not None:
                    inside = as_region(box).contains(record.points)
                    pieces.append(record.select(inside)._replace(_region=region))
                    record = record.select(~inside)
            box[axis] = edges[axis, k : k + 2]
        return pieces

    def meet(self, records: Records) -> np.ndarray:
        volumes = [record._region.clip(edges)[0].ravel() for record, edges in zip(records, self.edges, strict=True)]
        for k, record in enumerate(records):
            if record._cells is not None:
                volumes[k] = np.bincount(self.index(k, record._cells.grid.points) % self.shape[1], None, self.shape[1])
        return (np.array(volumes) > 0) | (self.counts(records) > 0)

    def labels(self) -> dict[str, np.ndarray]:
        centres = np.concatenate([mesh(list((edges[:, 1:] + edges[:, :-1]) / 2)) for edges in self.edges])
        return {
            "replicate": np.repeat(np.arange(self.shape[0]), self.shape[1]),
            **dict(zip("xyz", centres.T, strict=False)),
        }


def default_blocks(records: Records, n_blocks: int | None = None, steps: list[int] | None = None) -> Blocks:
    """Equal blocks: about one for every four events, from 20 to 100 in all, and at least 5 a record.

    The number is all that depends on the events, so a block's edges say nothing about what is in it. With ``steps``,
    each record is cut into so many equal parts first, as bins are, and a block is a run of those.
    """
    if n_blocks is None:
        n_blocks = max(5, int(np.clip(total_count(records) // 4, 20, 100)) // len(records))
    n_blocks = check_integer("n_blocks", n_blocks)
    domains = [record.domain for record in records]
    if steps:
        domains = [Bins(domain.start, domain.end, n) for domain, n in zip(domains, steps, strict=True)]
    if isinstance(domains[0], Bins):
        n_blocks = min(n_blocks, *(domain.n_bins for domain in domains))
    edges = np.array([domain.block_edges(n_blocks) for domain in domains])
    kind = Blocks if edges.ndim == 2 else Tiles
    return kind(edges, (0,) * len(records))

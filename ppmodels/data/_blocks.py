"""Blocks of the window: the pointwise unit of log-likelihoods."""

from dataclasses import dataclass

import numpy as np

from ppmodels._core.errors import check_integer
from ppmodels.data._counts import Counts
from ppmodels.data._replicates import Records, total_count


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

    def of(self, positions: tuple[int, ...]) -> "Blocks":
        """The blocks of some of the records."""
        return Blocks(self.edges[list(positions)], tuple(self.history[k] for k in positions))

    def counts(self, records: Records) -> np.ndarray:
        """The number of events in each block."""
        totals = np.zeros(np.prod(self.shape) + 1, dtype=np.int64)
        for k, record in enumerate(records):
            binned = isinstance(record, Counts)
            index = self.index(k, record.centres if binned else record.times)
            np.add.at(totals, index, record.counts.sum(axis=1) if binned else 1)
        return totals[:-1].reshape(self.shape)

    def labels(self) -> dict[str, np.ndarray]:
        """Where each block is, record after record."""
        replicate = np.repeat(np.arange(self.shape[0]), self.shape[1])
        return {"replicate": replicate, "start": self.edges[:, :-1].ravel(), "end": self.edges[:, 1:].ravel()}


def default_blocks(records: Records, n_blocks: int | None = None) -> Blocks:
    """Equal blocks: about one for every four events, from 20 to 100 in all, and at least 5 a record.

    The number is all that depends on the events, so a block's edges say nothing about what is in it.
    """
    if n_blocks is None:
        n_blocks = max(5, int(np.clip(total_count(records) // 4, 20, 100)) // len(records))
    n_blocks = check_integer("n_blocks", n_blocks)
    if isinstance(records[0], Counts):
        n_blocks = min(n_blocks, *(len(record) for record in records))
        edges = [each.edges[np.arange(n_blocks + 1) * len(each) // n_blocks] for each in records]
    else:
        edges = [np.linspace(record.window[0], record.window[1], n_blocks + 1) for record in records]
    return Blocks(np.array(edges), (0,) * len(records))

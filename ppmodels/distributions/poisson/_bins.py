"""The Poisson process observed as counts in bins of time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ppmodels._core.limits import poisson_counts
from ppmodels._core.padding import pad
from ppmodels.data._blocks import Blocks
from ppmodels.data._replicates import time_span
from ppmodels.distributions._packed import Resolution
from ppmodels.distributions.poisson._counted import Counted, Tally, settled_halvings, shift_between
from ppmodels.distributions.poisson._rates import ConstantRate, FunctionRate
from ppmodels.distributions.poisson._setting import Terms
from ppmodels.distributions.poisson._time import InTime
from ppmodels.domains._averages import Averages, over_bins, panels_in_bins
from ppmodels.domains._quadrature import gauss, nodes_in, refine, spread_sample
from ppmodels.domains._sweep import lobatto

# The check of the quadrature reads about so many nodes, in bins that stand for the rest.
_CHECKED_NODES = 50_000
_PANELS_AT_ONCE = 20_000


@dataclass(frozen=True)
class InBins(Counted):
    """``n_all`` is the number of bins in all the records, where these are some of them."""

    n_all: int = 0

    @cached_property
    def is_seen(self) -> np.ndarray:
        return np.concatenate([record.mask.any(axis=1) for record in self.records])

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ends of the distinct bins, and which of those each observed bin is."""
        edges = [record.edges for record in self.records]
        left = np.concatenate([own[:-1] for own in edges])[self.is_seen]
        right = np.concatenate([own[1:] for own in edges])[self.is_seen]
        if len(self.records) == 1:
            return left, right, np.arange(len(left))
        ends, index = np.unique(left + 1j * right, return_inverse=True)
        return ends.real, ends.imag, index

    @cached_property
    def _breaks(self) -> np.ndarray:
        return np.append(self.rate.breaks(time_span(self.records)), self.resolution.breaks)

    @cached_property
    def averages(self) -> Averages:  # type: ignore[override]
        left, right, _ = self._distinct
        return over_bins(left, right, self._breaks, self.rate.is_stepped, self.resolution.halvings, self.n_all)

    @cached_property
    def tally(self) -> Tally:  # type: ignore[override]
        counts = np.concatenate([record.counts for record in self.records])[self.is_seen]
        exposure = np.concatenate([record.exposure for record in self.records])[self.is_seen]
        sizes = [int(record.mask.any(axis=1).sum()) for record in self.records]
        return Tally(self._distinct[2], counts.astype(float), exposure, sizes)

    def block_indices(self, blocks: Blocks) -> np.ndarray:
        return blocks.indices(self.records)[self.is_seen]

    def pack(self) -> Terms:
        if isinstance(self.rate, ConstantRate):
            return Terms(self.tally.counts.sum(axis=0), self.tally.exposure.sum(axis=0)[None], np.zeros((1, 1, 0)))
        exposure, nodes = self.rows()
        return Terms(self.events(), pad(exposure), pad(nodes, repeat=True)).pooling(self.pools())

    def narrow_resolution(self) -> Resolution | None:
        """A covariate has hints of its own. A whole intensity may be narrow at some parameters only."""
        if not isinstance(self.rate, FunctionRate) or not self.is_seen.any():
            return None
        in_time = InTime(self.rate, self.resolution, self.records)
        narrow = in_time.narrow_resolution() if self.is_seen.all() and self._varies_within_bins else None
        return narrow or Resolution()

    @property
    def _varies_within_bins(self) -> bool:
        """A function may look up a value for each bin, and its many jumps are then no narrow features."""
        left, right, _ = self._distinct
        chosen = spread_sample(len(left), _CHECKED_NODES // 8)
        values = self.rate(nodes_in(left[chosen], right[chosen], lobatto()).ravel()).reshape(len(chosen), 7, -1)
        steps = np.ptp(values[:, 3], axis=0).any()
        return bool(np.ptp(values[:, 1:-1], axis=1).any() or not steps)

    def needed_resolution(self) -> Resolution | None:
        if self.rate.is_stepped or not self.is_seen.any():
            return None
        setting = self
        if self.rate.probe() is not None and not self.rate.is_halved:
            setting = self._cut_at_jumps()
        halvings = setting._needed_halvings()
        if setting is self and halvings == self.resolution.halvings:
            return None
        return replace(setting.resolution, halvings=halvings)

    def _needed_halvings(self) -> int:
        left, right, _ = self._distinct
        averages = self.averages
        n_all = max(self.n_all, len(panels_in_bins(left, right, self._breaks)[0]))
        chosen = spread_sample(len(left), max(_CHECKED_NODES * len(left) // len(averages.bins), 16))
        # The other groups of records are taken to be off by as much.
        weight = len(left) / len(chosen) * max(self.n_all / len(self.is_seen), 1)
        exposure = weight * self.summed(self.tally.exposure)[chosen]

        def expected(halvings: int) -> np.ndarray:
            rule = over_bins(left[chosen], right[chosen], self._breaks, False, halvings, n_all)
            return exposure * self.concrete_means(rule)

        return settled_halvings(expected, self.resolution.halvings, self.tolerance)

    def _cut_at_jumps(self) -> "InBins":
        """With breaks that close in on the jumps and the peaks of a user's function, if it has any within bins."""
        left, right, _ = self._distinct
        starts, ends = np.sort(left), np.sort(right)
        known = np.append(self._breaks, (self.narrow_resolution() or Resolution()).breaks)
        cuts = np.union1d(*panels_in_bins(left, right, known)[:2])

        def errors(low: np.ndarray, high: np.ndarray) -> np.ndarray:
            middle = (low + high) / 2
            found = np.zeros(len(low))
            seen = np.flatnonzero(np.searchsorted(starts, middle) > np.searchsorted(ends, middle))
            for first in range(0, len(seen), _PANELS_AT_ONCE):
                own = seen[first : first + _PANELS_AT_ONCE]
                means = [
                    self.rate(nodes_in(low[own], high[own], rule).ravel()).sum(axis=1).reshape(len(own), -1) @ rule[1]
                    for rule in (gauss(), lobatto())
                ]
                found[own] = np.maximum(np.abs(means[0] - means[1]) - 1e-6 * means[0], 0) * (high - low)[own]
            return found

        density = self.tally.exposure.sum() / self.rate.n_channels / np.sum(right - left)
        finer = np.setdiff1d(refine(errors, cuts, self.tolerance / 10 / density), np.append(left, right))
        if not len(np.setdiff1d(finer, self._breaks)):
            return self
        candidate = replace(self, resolution=self.resolution | Resolution(finer))
        return candidate if shift_between(self.expected(), candidate.expected()) > self.tolerance / 2 else self

    def by_thinning(self, rng: np.random.Generator, cap: int) -> Any:
        counts = np.zeros_like(self.records[0].counts)
        counts[self.is_seen] = poisson_counts(self.expected(), rng, cap)
        return self.records[0]._replace(counts=counts, signals=None)

    by_inversion = by_thinning  # counts are drawn directly

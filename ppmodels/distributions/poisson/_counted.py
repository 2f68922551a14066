"""What counts in bins of time and in cells of the plane have in common.

A count is Poisson about its exposure times the mean of the rate over its bin. The log-likelihood is
``sum(count * log(mean rate) - exposure * mean rate)``.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad, padded_size
from ppmodels.data._blocks import Blocks
from ppmodels.distributions.poisson._rates import Rate, weighted_logs
from ppmodels.distributions.poisson._setting import Pools, Setting
from ppmodels.domains._averages import Averages
from ppmodels.domains._sweep import TooRough

_MOST_HALVINGS = 6
# In standard deviations of the posterior. On the finest rule that is affordable, so large an error is let pass.
_MOST_SHIFT = 0.5


class Tally(NamedTuple):
    """The observed bins of each record in turn: which of a rule's bins each is, and a column for each channel."""

    bins: np.ndarray
    counts: np.ndarray
    exposure: np.ndarray
    sizes: list[int]


class Counted(Setting):
    """Only the bins that were observed count, so nothing is evaluated in the others."""

    @property
    def averages(self) -> Averages:
        """Over the distinct bins of the records."""
        raise NotImplementedError

    @property
    def tally(self) -> Tally:
        raise NotImplementedError

    def block_indices(self, blocks: Blocks) -> np.ndarray:
        """For each row of the tally."""
        raise NotImplementedError

    def node_values(self) -> jax.Array:
        """The rate at the nodes, ``(padded, channels)``."""
        return self.rate.padded(self.averages.points)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """From the tally's rows to the distinct bins."""
        if len(self.records) == 1:
            return values.astype(float)
        return np.column_stack([np.bincount(self.tally.bins, own, self.averages.n_bins) for own in values.T])

    @cached_property
    def _totals(self) -> np.ndarray:
        return self.summed(self.tally.counts)

    def places(self) -> np.ndarray:
        """A node in each bin. Where a bin has no others, its events are as good as there."""
        averages = self.averages
        nodes = np.zeros(averages.n_bins, dtype=int)
        nodes[averages.bins] = np.arange(len(averages.bins))
        return averages.points[nodes]

    def counts(self) -> np.ndarray:
        return self._totals * (self.averages.sizes == 1)[:, None]

    def pools(self) -> Pools | None:
        averages = self.averages
        is_pooled = (averages.sizes > 1) & self._totals.any(axis=1)
        if not is_pooled.any():
            return None
        numbers = np.where(is_pooled, np.cumsum(is_pooled) - 1, -1)
        return Pools(numbers[averages.bins], averages.shares, self._totals[is_pooled])

    def exposure(self) -> np.ndarray:
        """Of each node."""
        return self.summed(self.tally.exposure)[self.averages.bins] * self.averages.shares[:, None]

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        return self.exposure(), self.rate.features(self.averages.points)[:, None]

    def size(self) -> int:
        return len(self.tally.bins) + len(self.averages.bins)

    def mean_rates(self) -> jax.Array:
        """For each row of the tally, padded."""
        return bin_means(self.node_values(), self.averages.shares, self.averages.bins, self.tally.bins)

    def block_log_prob(self, blocks: Blocks) -> jax.Array:
        rates = self.mean_rates()
        terms = jnp.sum(weighted_logs(pad(self.tally.counts), rates) - pad(self.tally.exposure) * rates, axis=1)
        return jax.ops.segment_sum(terms, pad(self.block_indices(blocks)), padded_size(blocks.size, 128))

    def concrete_means(self, averages: Averages) -> np.ndarray:
        """The mean rate in each bin of a rule, at concrete parameters."""
        return averages.means(self.rate(averages.points))

    def expected(self) -> np.ndarray:
        """The mean count in each row of the tally, at concrete parameters."""
        return self.concrete_means(self.averages)[self.tally.bins] * self.tally.exposure

    @property
    def tolerance(self) -> float:
        """For ``settled_halvings``. A field spreads its error over many weights, and so may have more."""
        return 0.2 if self.rate.has_gaussian_block else 0.01


def shift_between(one: np.ndarray | None, other: np.ndarray | None) -> float:
    """For two rules' expected counts, a bound on how far apart they put any estimate, in its standard deviations."""
    if one is None or other is None:
        return 0.0
    with np.errstate(invalid="ignore", over="ignore"):
        return float(np.sqrt(np.sum((one - other) ** 2 / np.maximum(np.maximum(one, other), 1e-300))))


def settled_halvings(
    expected: Callable[[int], np.ndarray | None], halvings: int, tolerance: float, most: int = _MOST_HALVINGS
) -> int:
    """The fewest halvings after which one more changes the bins' ``expected`` counts little.

    ``expected`` gives None for a rule that is too large.
    """
    used = expected(halvings)
    shift = 0.0
    while halvings < most and (finer := expected(halvings + 1)) is not None:
        shift = shift_between(used, finer)
        if not shift > tolerance:
            return halvings
        halvings += 1
        used = finer
    if shift > _MOST_SHIFT:
        raise TooRough(
            "The intensity is too rough to integrate within the bins or cells: the two finest rules give counts that "
            f"are {shift:.2g} standard deviations apart. Give covariates with jumps as a pp.Signal or a pp.Raster."
        )
    return halvings


def joined_means(rate: Rate, positions: Sequence[Sequence[int]], settings: Sequence[Counted]) -> jax.Array:
    """``mean_rates`` for groups of records with covariates of their own, in the records' order."""
    bins = []
    rows: dict[int, np.ndarray] = {}
    first = 0
    for own, setting in zip(positions, settings, strict=True):
        bins.append(first + setting.averages.bins)
        rows.update(zip(own, np.split(first + setting.tally.bins, np.cumsum(setting.tally.sizes)[:-1]), strict=True))
        first += setting.averages.n_bins
    features = np.concatenate([setting.rate.features(setting.averages.points) for setting in settings])
    shares = np.concatenate([setting.averages.shares for setting in settings])
    chosen = np.concatenate([rows[k] for k in range(len(rows))])
    return bin_means(rate.values(pad(features, repeat=True)), shares, np.concatenate(bins), chosen)


def bin_means(values: jax.Array, shares: np.ndarray, bins: np.ndarray, chosen: np.ndarray) -> jax.Array:
    """Over some ``chosen`` bins, from the values at the nodes. Both are padded."""
    if np.array_equal(bins, np.arange(len(chosen))) and np.array_equal(bins, chosen) and len(values) == len(pad(bins)):
        return values
    weighted = values * pad(shares, len(values))[:, None]
    sums = jax.ops.segment_sum(weighted, pad(bins, len(values)), padded_size(int(bins.max(initial=0)) + 1))
    return sums[pad(chosen)]

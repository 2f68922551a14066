"""The Poisson process on records that have covariates of their own. Their rows are joined, to be evaluated at once."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad, padded_size
from ppmodels.data._blocks import Blocks
from ppmodels.data._replicates import Records, sizes_of
from ppmodels.distributions._packed import Resolution
from ppmodels.distributions.poisson._counted import joined_means
from ppmodels.distributions.poisson._rates import Rate
from ppmodels.distributions.poisson._setting import Pools, Table, Terms
from ppmodels.distributions.poisson._time import cumulated


@dataclass(frozen=True)
class Apart:
    """For each group of records that share their covariates: their positions, and a setting of the rate on them."""

    rate: Rate
    positions: list[list[int]]
    settings: list[Any]

    def size(self) -> int:
        return sum(setting.size() for setting in self.settings)

    def rows(self) -> tuple[np.ndarray, ...]:
        return tuple(map(np.concatenate, zip(*(setting.rows() for setting in self.settings), strict=True)))

    def pack(self) -> Terms:
        rows = [setting.rows() for setting in self.settings]
        exposure, nodes = map(np.concatenate, zip(*rows, strict=True))
        pools = Pools.joined([setting.pools() for setting in self.settings], [len(own) for own, _ in rows])
        events = _joined([setting.events() for setting in self.settings])
        is_located = self.settings[0].records[0]._in_space
        return Terms(events, pad(exposure, 128), pad(nodes, 128, repeat=True), is_located=is_located).pooling(pools)

    def table(self) -> Table:
        tables = [setting.table() for setting in self.settings]
        *columns, pools, _ = zip(*tables, strict=True)
        features, exposure, observed, counts = map(np.concatenate, columns)
        return Table(features, exposure, observed, counts, Pools.joined(pools, [len(each.exposure) for each in tables]))

    def mean_rates(self) -> jax.Array:
        return joined_means(self.rate, self.positions, self.settings)

    def needed_resolution(self) -> Resolution | None:
        return _finest([setting.needed_resolution() for setting in self.settings])

    def narrow_resolution(self) -> Resolution | None:
        return _finest([setting.narrow_resolution() for setting in self.settings])

    def compensator(self, at: Sequence[np.ndarray]) -> jax.Array:
        nodes = []
        widths: list[np.ndarray] = []
        bounds: dict[int, np.ndarray] = {}
        for positions, setting in zip(self.positions, self.settings, strict=True):
            own = [at[k] for k in positions]
            left, right, ends = setting.panels_until(own)
            parts = np.split(ends + sum(map(len, widths)), np.cumsum(list(map(len, own)))[:-1])
            bounds.update(zip(positions, parts, strict=True))
            nodes.append(setting.node_features(left, right)[: len(left)])
            widths.append(right - left)
        means = self.rate.panel_means(pad(np.concatenate(nodes), 128, repeat=True))
        masses = means * pad(np.concatenate(widths), 128)[:, None]
        return cumulated(masses, np.concatenate([bounds[k] for k in range(len(at))]))

    def block_log_prob(self, blocks: Blocks) -> jax.Array:
        n_blocks = blocks.shape[1]
        sums = jnp.zeros(padded_size(blocks.size, 128))
        for positions, setting in zip(self.positions, self.settings, strict=True):
            own = np.add.outer(np.multiply(positions, n_blocks), np.arange(n_blocks)).ravel()
            sums = sums.at[own].set(setting.block_log_prob(blocks.of(tuple(positions)))[: len(own)])
        return sums


def _finest(needed: list[Resolution | None]) -> Resolution | None:
    found = [resolution for resolution in needed if resolution is not None]
    return functools.reduce(operator.or_, found) if found else None


def _joined(summaries: list[Any]) -> Any:
    """An array is a sum over events. A tuple has a row for each place, with the counts last. A list has either kind."""
    first = summaries[0]
    if isinstance(first, list):
        return [_joined(list(parts)) for parts in zip(*summaries, strict=True)]
    if not isinstance(first, tuple):
        return np.sum(summaries, axis=0)
    rows = [[values[summary[-1].any(axis=1)] for values in summary] for summary in summaries]
    *features, counts = map(np.concatenate, zip(*rows, strict=True))
    return *(pad(each, repeat=True) for each in features), pad(counts)


@dataclass(frozen=True)
class Flat:
    rate: Rate
    records: Records
    features: np.ndarray

    def size(self) -> int:
        return 2 * len(self.records)

    def table(self) -> Table:
        counts, exposure = sizes_of(self.records)
        return Table(self.features, exposure, self.features, counts.astype(float))

    def pack(self) -> Terms:
        counts, exposure = sizes_of(self.records)
        events = self.rate.summary_of(self.features, counts)
        return Terms(events, pad(exposure, 128), pad(self.features[:, None], 128, repeat=True))

    def narrow_resolution(self) -> None:
        return None

    def compensator(self, at: Sequence[np.ndarray]) -> jax.Array:
        starts = np.repeat([record.window[0] for record in self.records], list(map(len, at)))
        rates = self.rate.values(pad(self.rate.features_in(self.records, at), repeat=True))
        return rates * pad(np.concatenate(at) - starts)[:, None]

"""The Poisson process observed as counts."""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy

from ppmodels._core.padding import pad, padded_size
from ppmodels.data._blocks import Blocks
from ppmodels.distributions._cap import poisson_counts
from ppmodels.distributions.poisson._rates import ConstantRate
from ppmodels.distributions.poisson._setting import Setting, Terms


class InBins(Setting):
    """Only the bins in which some channel was observed count, so nothing is evaluated in the others."""

    @cached_property
    def is_seen(self) -> np.ndarray:
        return np.concatenate([record.mask.any(axis=1) for record in self.records])

    def places(self) -> np.ndarray:
        return super().places()[self.is_seen]

    def counts(self) -> np.ndarray:
        return np.concatenate([record.counts for record in self.records])[self.is_seen].astype(float)

    def exposure(self) -> np.ndarray:
        return np.concatenate([record.exposure for record in self.records])[self.is_seen]

    def size(self) -> int:
        return 2 * sum(map(len, self.records))

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        return self.exposure(), self.rate.features(self.places())[:, None]

    def pack(self) -> Terms:
        if isinstance(self.rate, ConstantRate):
            return Terms(self.events(), self.exposure().sum(axis=0)[None], np.zeros((1, 1, 0)))
        exposure, nodes = self.rows()
        return Terms(self.events(), pad(exposure), pad(nodes, repeat=True))

    def needed_resolution(self) -> None:
        return None

    def block_log_prob(self, blocks: Blocks) -> jax.Array:
        rates = self.rate.padded(self.places())
        terms = jnp.sum(xlogy(pad(self.counts()), rates) - pad(self.exposure()) * rates, axis=1)
        return jax.ops.segment_sum(
            terms, pad(blocks.indices(self.records)[self.is_seen]), padded_size(blocks.size, 128)
        )

    def by_thinning(self, rng: np.random.Generator, cap: int) -> Any:
        counts = np.zeros_like(self.records[0].counts)
        counts[self.is_seen] = poisson_counts(self.rate(self.places()) * self.exposure(), rng, cap)
        return self.records[0]._replace(counts=counts, signals=None)

    by_inversion = by_thinning  # counts are drawn directly

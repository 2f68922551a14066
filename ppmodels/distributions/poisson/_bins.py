"""The Poisson process observed as counts."""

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
    def counts(self) -> np.ndarray:
        return np.concatenate([record.counts for record in self.records]).astype(float)

    def exposure(self) -> np.ndarray:
        return np.concatenate([record.mask * record.bin_width for record in self.records])

    def size(self) -> int:
        return 2 * sum(map(len, self.records))

    def pack(self) -> Terms:
        events = self.rate.summary(self.places(), self.counts())
        if isinstance(self.rate, ConstantRate):
            return Terms(events, self.exposure().sum(axis=0)[None], np.zeros((1, 1, 0)))
        return Terms(events, pad(self.exposure()), pad(self.rate.features(self.places())[:, None], repeat=True))

    def needed_resolution(self) -> None:
        return None

    def block_log_prob(self, blocks: Blocks) -> jax.Array:
        rates = self.rate.padded(self.places())
        terms = jnp.sum(xlogy(pad(self.counts()), rates) - pad(self.exposure()) * rates, axis=1)
        return jax.ops.segment_sum(terms, pad(blocks.indices(self.records)), padded_size(blocks.size, 128))

    def by_thinning(self, rng: np.random.Generator, cap: int) -> Any:
        counts = poisson_counts(self.rate(self.places()) * self.exposure(), rng, cap)
        return self.records[0]._replace(counts=counts, signals=None)

    by_inversion = by_thinning  # counts are drawn directly

"""The Poisson process on records within each of which the rate is constant. A record is then one row."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np

from ppmodels._core.padding import pad
from ppmodels.data._replicates import Records, sizes_of
from ppmodels.distributions.poisson._rates import Rate
from ppmodels.distributions.poisson._setting import Table, Terms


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

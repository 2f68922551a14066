"""The integral of a kernel in time for every source, interpolated from a few lags.

A power law is 70 exponentials. Its integral is smooth in the log of the lag, so one grid serves all the sources.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad
from ppmodels.distributions.excitation._exposure import Sources
from ppmodels.distributions.excitation._kernels import Kernel

_STEP = 0.2
_N_LAGS = 144
_OFFSETS = np.arange(-2, 4)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Reach:
    """For each source, some positions among the ``lags``, and the ``weights`` of the integrals up to those."""

    lags: Any
    positions: Any
    weights: Any

    @classmethod
    def of(cls, sources: Sequence[Sources]) -> "Reach":
        """For records with no gaps."""
        ends = np.concatenate([np.maximum(np.subtract(each.window, each.times[:, None]), 0) for each in sources])
        lags = (ends.max(initial=0) or 1.0) * np.exp(_STEP * (np.arange(_N_LAGS) - _N_LAGS + len(_OFFSETS)))
        # Below the grid, the integral grows in proportion to the lag.
        least = lags[-_OFFSETS[0]]
        cell, place = np.divmod(np.log(np.maximum(ends, least) / least) / _STEP, 1)
        weights = place[..., None] ** np.arange(len(_OFFSETS)) @ np.linalg.inv(np.vander(_OFFSETS, increasing=True))
        weights *= (np.minimum(ends / least, 1) * [-1, 1])[..., None]
        positions = cell.astype(np.int32)[..., None] + np.arange(len(_OFFSETS), dtype=np.int32)
        shape = len(ends), 2 * len(_OFFSETS)
        return cls(lags, pad(positions.reshape(shape)), pad(weights.reshape(shape)))

    def integrals(self, kernel: Kernel) -> jax.Array:
        """Over the window, for each source."""
        rates = kernel.components.linear()[0]
        table = -jnp.expm1(-self.lags[:, None] * rates) @ (kernel.weights[0] / rates)
        return jnp.sum(self.weights * table[self.positions], axis=1)

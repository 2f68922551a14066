"""How many events a blind time hides: the integral of the true rate less the detected one.

After each event the true rate falls on every scale of lag at once. So the integrand is interpolated in the log of the
lag, on one grid that all intervals share, where the rate is one product of matrices.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad
from ppmodels.data._replicates import Records
from ppmodels.distributions.excitation._self_exciting import Ground, SelfExciting
from ppmodels.domains._quadrature import gauss
from ppmodels.domains._stretches import is_within

_STEP = 0.5
_N_LAGS = 52
_STENCIL = 6
# A baseline that varies is taken as constant between events, and on at least so many panels.
_PANELS = 200


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Intervals:
    """The rate just after the start of each interval, some ``lags``, and each interval's weights for those."""

    ground: Ground
    lags: Any
    weights: Any

    def missed(self, process: SelfExciting, blind_time: Any) -> jax.Array:
        """In each interval."""
        baseline, terms, rates = process.ground_terms(self.ground)
        true = baseline[:, None] + terms @ jnp.exp(-rates[:, None] * self.lags)
        return jnp.sum(self.weights * true * (1 - detected_share(blind_time * true)), axis=1)


def detected_share(crowding: Any) -> jax.Array:
    """``(1 - exp(-n)) / n``, where ``n`` events are expected within the blind time."""
    is_small = crowding < 1e-4
    safe = jnp.where(is_small, 1.0, crowding)
    return jnp.where(is_small, 1 - crowding / 2 + crowding**2 / 6, -jnp.expm1(-safe) / safe)


def intervals_of(process: SelfExciting, records: Records, at: Sequence[np.ndarray]) -> tuple[Intervals, np.ndarray]:
    """Those between all events and some times; and for each time, its record's first interval and the one it starts."""
    starts = []
    lengths: list[np.ndarray] = []
    bounds = []
    for record, times in zip(records, at, strict=True):
        panels = np.linspace(
            record.window[0], record.window[1], 2 if process.baseline.traits.is_uniform else _PANELS + 1
        )
        cuts = np.unique(np.concatenate([panels, record._stretches.ravel(), record._with_history().times, times]))
        cuts = cuts[cuts >= record.window[0]]
        is_observed = is_within(record._stretches, (cuts[1:] + cuts[:-1]) / 2)
        left = cuts[:-1][is_observed]
        first = sum(map(len, lengths))
        bounds.append(np.column_stack([np.full(len(times), first), first + np.searchsorted(left, times)]))
        starts.append(left)
        lengths.append(np.diff(cuts)[is_observed])
    middles = np.split(np.concatenate(starts) + np.concatenate(lengths) / 2, np.cumsum(list(map(len, starts)))[:-1])
    ground = process.pack_ground(records, [np.nextafter(each, np.inf) for each in starts], middles)
    longest = np.concatenate(lengths).max(initial=0) or 1.0
    lags = longest * np.exp(_STEP * (np.arange(_N_LAGS) - _N_LAGS + _STENCIL / 2 + 1))
    return Intervals(ground, lags, pad(_weights(np.concatenate(lengths), lags))), np.concatenate(bounds)


def _weights(lengths: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """For the integral from 0 to each length. Below the third lag, the integrand is taken as constant."""
    lowest = _STENCIL // 2 - 1
    cells = np.arange(lowest, _N_LAGS - _STENCIL // 2)
    whole = _within_cells(cells, np.ones(len(cells)), lags)
    before = np.cumsum(whole, axis=0) - whole
    position = np.maximum(np.log(np.maximum(lengths, 1e-300) / lags[0]) / _STEP, lowest)
    cell = np.minimum(position.astype(int), cells[-1])
    weights = before[cell - lowest] + _within_cells(cell, position - cell, lags)
    weights[:, lowest] += np.minimum(lengths, lags[lowest])
    return weights


def _within_cells(cells: np.ndarray, shares: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """From the lag that starts each cell, over a share of that."""
    nodes, node_weights = gauss(4)
    places = shares[:, None] * (nodes + 1) / 2
    masses = _STEP * shares[:, None] * node_weights * lags[cells, None] * np.exp(_STEP * places)
    offsets = np.arange(_STENCIL) - _STENCIL // 2 + 1
    lagrange = places[..., None] ** np.arange(_STENCIL) @ np.linalg.inv(np.vander(offsets, increasing=True))
    out = np.zeros((len(cells), len(lags)))
    np.put_along_axis(out, cells[:, None] + offsets, np.einsum("cn,cnk->ck", masses, lagrange), axis=1)
    return out

"""A basis of lags whose sources are scaled by their marks. The sums then change with the slope, so pairs are kept."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad
from ppmodels.distributions.excitation._components import MOST_FEATURES, Lagged
from ppmodels.distributions.excitation._exposure import Sources


class Pairs(NamedTuple):
    """Padded arrays.

    Attributes:
        values, query, source: For each pair of a time and an event within reach of it.
        codes, sizes, masses: For each event. The last is each function's integral over the observed time.
        passed, whole: For integrals: by query, the range of the events that are beyond reach; and their masses.
        pick: The layout of the queries.
    """

    values: Any
    query: Any
    source: Any
    codes: Any
    sizes: Any
    masses: Any
    passed: Any
    whole: Any
    pick: Any


class MarkedLags(Lagged):
    """Each event's functions are multiplied by ``exp(slope * size)``."""

    def __init__(self, basis: Any, slope: Any) -> None:
        self.basis = basis
        self.slope = slope

    def linear(self) -> Any:
        return (self.slope,)

    def at_linear(self, linear: Any) -> "MarkedLags":
        return MarkedLags(self.basis, *linear)

    def prepare(
        self, sources: Sequence[Sources], at: Sequence[np.ndarray], pick: Any, n_sources: int, integrate: bool
    ) -> Pairs:
        parts = []
        n_queries = 0
        n_events = 0
        for each, times in zip(sources, at, strict=True):
            values, query, source, first = self._pairs(each, times, integrate)
            passed = n_events + np.column_stack([0 * first, first])
            parts.append(
                (values, n_queries + query, n_events + source, each.codes, each.sizes, self._masses(each), passed)
            )
            n_queries += len(times)
            n_events += len(each.times)
        *arrays, passed = map(np.concatenate, zip(*parts, strict=True))
        # The row after the last query is the one that padding picks.
        return Pairs(*map(pad, arrays), pad(np.pad(passed, ((0, 1), (0, 0)))), self.basis.integrals(), pick)  # type: ignore[call-arg]

    def _pairs(self, sources: Sources, at: np.ndarray, integrate: bool) -> tuple[np.ndarray, ...]:
        low, high = self.basis.domain
        slack = 1e-9 * high + 4 * np.spacing(np.abs(sources.window).max())
        first = np.searchsorted(sources.times, at - high - slack)
        lengths = np.searchsorted(sources.times, at - low - slack) - first
        if lengths.sum() * self.basis.n_basis > MOST_FEATURES / 10:
            raise ValueError(
                f"With marks, a spline kernel keeps all {lengths.sum():,} pairs of events within its reach, which are "
                "too many. Use a shorter basis, or kernel='sum_of_exponentials'."
            )
        query = np.repeat(np.arange(len(at)), lengths)
        source = np.arange(len(query)) - (np.cumsum(lengths) - lengths - first)[query]
        lags = at[query] - sources.times[source]
        return self.basis.integrals(lags) if integrate else self.basis.design(lags - slack), query, source, first

    def _masses(self, sources: Sources) -> np.ndarray:
        masses = np.zeros((len(sources.times), self.basis.n_basis))
        for start, end in sources.stretches:
            own = slice(*np.searchsorted(sources.times, [start - self.reach, end]))
            masses[own] += self.between(np.maximum(start - sources.times[own], 0), end - sources.times[own])
        return masses

    def _by_source(self, pairs: Pairs, n_sources: int) -> jax.Array:
        """Each event's amplitude, in the column of its channel."""
        return jnp.exp(self.slope * pairs.sizes)[:, None] * (pairs.codes[:, None] == np.arange(n_sources))

    def _all_sums(self, pairs: Pairs, n_sources: int) -> jax.Array:
        scaled = pairs.values * jnp.exp(self.slope * pairs.sizes)[pairs.source, None]
        cells = pairs.query * n_sources + pairs.codes[pairs.source]
        sums = jax.ops.segment_sum(scaled, cells, len(pairs.passed) * n_sources)
        return sums.reshape(len(pairs.passed), n_sources, -1).mT

    def sums(self, prepared: Pairs, n_sources: int) -> Any:
        return self._all_sums(prepared, n_sources)[prepared.pick]

    def integrals(self, prepared: Pairs, n_sources: int) -> Any:  # type: ignore[override]
        running = jnp.pad(jnp.cumsum(self._by_source(prepared, n_sources), axis=0), ((1, 0), (0, 0)))
        passed = running[prepared.passed[:, 1]] - running[prepared.passed[:, 0]]
        return (self._all_sums(prepared, n_sources) + prepared.whole[:, None] * passed[:, None])[prepared.pick]

    def totals(self, prepared: Pairs, n_sources: int) -> Any:
        return jnp.matmul(prepared.masses.T, self._by_source(prepared, n_sources))

    def amplitudes(self, sizes: np.ndarray) -> np.ndarray:
        return np.exp(self.slope * sizes)

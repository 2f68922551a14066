"""The shared core of history-dependent intensities: sums over earlier events of a few fixed shapes of the lag.

A kernel is a weighted sum of ``M`` components. For each of some times, a family of components gives the sum of each
over the earlier events of each of ``S`` sources. Exponentials do so by a recursion in JAX, so that their rates can be
learned. A basis of finite support does so once, in NumPy, from the pairs of events within it.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad, padded_size
from ppmodels.distributions.excitation._exponential import FAR
from ppmodels.distributions.excitation._exposure import Later, Sources, lags_to_stretches, later_shares

_PAIRS_AT_ONCE = 1_000_000
MOST_FEATURES = 300_000_000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Timeline:
    """Distinct times in chunks, shape ``(steps, chunks)``; the slot of each source and of each query; and for each
    source its code, its size, and its lags to the start and end of its stretch of observed time.
    ``since`` is None if it is zero throughout. Padding has the code -1.
    ``shares`` scales each source's effect, if it is set."""

    gaps: Any
    source_slots: Any
    query_slots: Any
    codes: Any
    sizes: Any
    since: Any
    until: Any
    later: Later | None
    shares: Any = None


class Exponentials:
    """``exp(-rate * lag)`` for each rate, times ``exp(slope * size)`` of the source."""

    reach = np.inf

    def __init__(self, rates: Any, slope: Any = None) -> None:
        self.rates, self.slope = rates, slope

    def linear(self) -> Any:
        """The parameters in which the log of every term is linear."""
        return self.rates, self.slope

    def at_linear(self, linear: Any) -> "Exponentials":
        return Exponentials(*linear)

    def prepare(
        self, sources: Sequence[Sources], at: Sequence[np.ndarray], pick: Any, n_sources: int, integrate: bool
    ) -> Timeline:
        """``pick`` indexes the joined queries, in the layout that the sums should have."""
        gaps, own, asked, first = [], [], [], 0
        for each, queries in zip(sources, at, strict=True):
            same = len(queries) == len(each.times) and np.array_equal(queries, each.times)
            times, slots = np.unique(each.times if same else np.append(each.times, queries), return_inverse=True)
            gaps.append(np.append(FAR, np.diff(times))[: len(times)])
            own.append(first + slots[: len(each.times)])
            asked.append(first + slots[len(slots) - len(queries) :])
            first += len(times)
        flat = pad(np.concatenate(gaps))
        chunks = int(
            np.clip(2 ** int(np.log2(8192 / len(self.rates) / n_sources)), 4, 2 << (len(flat).bit_length() // 2))
        )
        steps = len(flat) // chunks

        def placed(slots: list[np.ndarray]) -> np.ndarray:
            chunk, step = np.divmod(np.concatenate(slots), steps)
            return (step * chunks + chunk).astype(np.int32)

        since, until, later = lags_to_stretches(sources)
        codes, sizes = (np.concatenate([getattr(each, name) for each in sources]) for name in ("codes", "sizes"))
        queries = np.append(placed(asked), 0)[pick]
        return Timeline(
            flat.reshape(chunks, -1).T,
            pad(placed(own)),
            queries,
            pad(codes + 1) - 1,
            pad(sizes),
            pad(since) if since.any() else None,
            pad(until),
            later and later.padded(),
        )

    def sums(self, timeline: Timeline, n_sources: int) -> jax.Array:
        """Shape ``(*pick.shape, M, S)``."""
        return _decayed_sums(jnp.asarray(self.rates), self._amplitudes(timeline), timeline, n_sources)

    def integrals(self, timeline: Timeline, n_sources: int) -> jax.Array:
        """The same for the integrals of the components, up to a constant for each record."""
        sums = Exponentials(jnp.append(self.rates, 0.0), self.slope).sums(timeline, n_sources)
        return (sums[..., -1:, :] - sums[..., :-1, :]) / self.rates[:, None]

    def totals(self, timeline: Timeline, n_sources: int) -> jax.Array:
        """The integrals over the windows, ``(M, S)``."""
        entering = 1.0 if timeline.since is None else jnp.exp(-timeline.since[:, None] * self.rates)
        inside = entering - jnp.exp(-timeline.until[:, None] * self.rates)
        if timeline.later is not None:
            beyond = later_shares(timeline.later, jnp.asarray(self.rates))[timeline.later.own]
            inside += jnp.exp(-timeline.until[:, None] * self.rates) * beyond
        by_source = jax.ops.segment_sum(inside * self._amplitudes(timeline)[:, None], timeline.codes, n_sources)
        return by_source.T / self.rates[:, None]

    def _amplitudes(self, timeline: Timeline) -> jax.Array:
        amplitudes = 1.0 if self.slope is None else jnp.exp(self.slope * timeline.sizes)
        if timeline.shares is not None:
            amplitudes = amplitudes * timeline.shares
        return jnp.where(timeline.codes >= 0, amplitudes, 0.0)

    # With concrete parameters, in NumPy. Each has the components on its last axis.

    def amplitudes(self, sizes: np.ndarray) -> np.ndarray:
        return np.ones(len(sizes)) if self.slope is None else np.exp(self.slope * sizes)

    def values(self, lags: np.ndarray) -> np.ndarray:
        return np.exp(-lags[:, None] * self.rates)

    def between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return self.values(low) * -np.expm1(-(high - low)[:, None] * self.rates) / self.rates

    def draw(self, component: np.ndarray, low: np.ndarray, high: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        rates = self.rates[component]
        return low - np.log1p(uniforms * np.expm1(-rates * (high - low))) / rates

    def share_within(self, lag: float, weights: np.ndarray) -> float:
        """Of the kernel with these weights."""
        areas = np.abs(weights).sum(axis=(0, 2)) / self.rates
        return float(areas @ -np.expm1(-lag * self.rates) / (areas.sum() or 1))

    def fourier(self, angular: np.ndarray) -> np.ndarray:
        return 1 / (self.rates + 1j * angular[:, None])


@jax.jit(static_argnums=3)
def _decayed_sums(rates: Any, amplitudes: Any, timeline: Timeline, n_sources: int) -> jax.Array:
    """Run every chunk from empty, chain the chunks' ends, and run them again. A slot's own events come after it."""

    def factors(gaps: Any) -> Any:
        return jnp.exp(-gaps[..., None] * rates)[..., None]

    gaps = timeline.gaps
    inputs = jnp.zeros((gaps.size, n_sources)).at[timeline.source_slots, timeline.codes].add(amplitudes)
    rows = factors(gaps), inputs.reshape(*gaps.shape, 1, n_sources)

    def step(state: Any, row: Any) -> Any:
        before = state * row[0]
        return before + row[1], before

    def across(state: Any, row: Any) -> Any:
        return step(state, row)[0], state

    empty = jnp.zeros((gaps.shape[1], len(rates), n_sources))
    ends = jax.lax.scan(lambda state, row: (step(state, row)[0], None), empty, rows)[0]
    starts = jax.lax.scan(across, empty[0], (factors(gaps.sum(axis=0)), ends))[1]
    return jax.lax.scan(step, starts, rows)[1].reshape(gaps.size, len(rates), n_sources)[timeline.query_slots]


def lagged_sums(basis: Any, sources: Sources, at: np.ndarray, n_sources: int, integrate: bool = False) -> np.ndarray:
    """The sum of ``size * basis(lag)``, or of its integral, over earlier events: ``(len(at), M, S)``.

    A lag within rounding error of a knot belongs to the interval that it closes.
    """
    (low, high), times, m = basis.domain, sources.times, basis.n_basis
    if len(at) * m * n_sources > MOST_FEATURES:
        raise ValueError(
            f"The history features would take {len(at):,} times by {m * n_sources:,} columns, over {MOST_FEATURES:,} "
            "numbers. Use wider bins or steps, a smaller basis, or the identity link."
        )
    slack = 1e-9 * high + 4 * np.spacing(np.abs(sources.window).max())
    first, stop = np.searchsorted(times, at - high - slack), np.searchsorted(times, at - low - slack)
    out, pointers = np.zeros((len(at), m, n_sources)), np.append(0, np.cumsum(stop - first))
    cuts = np.unique([0, *np.searchsorted(pointers, np.arange(0, pointers[-1], _PAIRS_AT_ONCE)), len(at)])
    for begin, end in itertools.pairwise(cuts):
        query = np.repeat(np.arange(begin, end), (stop - first)[begin:end])
        source = np.arange(pointers[begin], pointers[end]) - pointers[query] + first[query]
        lags, cell = at[query] - times[source], (query - begin) * n_sources + sources.codes[source]
        values = basis.integrals(lags) if integrate else basis.design(lags - slack)
        for k in range(m):
            sums = np.bincount(cell, values[:, k] * sources.sizes[source], (end - begin) * n_sources)
            out[begin:end, k] = sums.reshape(-1, n_sources)
    for code in range(n_sources if integrate else 0):
        passed = np.append(0, np.cumsum(sources.sizes * (sources.codes == code)))[first]
        out[:, :, code] += np.outer(passed, basis.integrals())
    return out


def lagged_totals(basis: Any, sources: Sequence[Sources], n_sources: int) -> np.ndarray:
    """The integrals over the windows, which cut off the kernels at both ends: ``(M, S)``."""
    ends = np.concatenate([lagged_sums(basis, each, each.stretches.ravel(), n_sources, True) for each in sources])
    return np.sum(ends[1::2] - ends[::2], axis=0)


class Lagged:
    """The functions of a basis of the lag, which are zero outside its domain. The basis is None in compiled code."""

    def __init__(self, basis: Any) -> None:
        self.basis = basis

    @property
    def reach(self) -> float:
        return self.basis.domain[1]

    def linear(self) -> Any:
        return ()

    def at_linear(self, linear: Any) -> "Lagged":
        return self

    def prepare(
        self, sources: Sequence[Sources], at: Sequence[np.ndarray], pick: Any, n_sources: int, integrate: bool
    ) -> Any:
        parts = [
            lagged_sums(self.basis, each, queries, n_sources, integrate)
            for each, queries in zip(sources, at, strict=True)
        ]
        totals = lagged_totals(self.basis, sources, n_sources)
        return np.concatenate([*parts, np.zeros((1, *totals.shape))])[pick], totals

    def sums(self, prepared: Any, n_sources: int) -> Any:
        return prepared[0]

    integrals = sums

    def totals(self, prepared: Any, n_sources: int) -> Any:
        return prepared[1]

    def amplitudes(self, sizes: np.ndarray) -> np.ndarray:
        return sizes

    def values(self, lags: np.ndarray) -> np.ndarray:
        return self.basis.design(lags) * ((lags >= self.basis.domain[0]) & (lags <= self.basis.domain[1]))[:, None]

    def between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.maximum(self.basis.integrals(np.minimum(high, self.basis.domain[1])) - self.basis.integrals(low), 0)

    def draw(self, component: np.ndarray, low: np.ndarray, high: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        grid, lags = self._grid(), np.empty(len(low))
        for k, totals in enumerate(self.basis.integrals(grid).T):
            own = component == k
            start, end = np.interp(low[own], grid, totals), np.interp(high[own], grid, totals)
            lags[own] = np.interp(start + uniforms[own] * (end - start), totals, grid)
        return lags

    def fourier(self, angular: np.ndarray) -> np.ndarray:
        grid = self._grid()
        return np.exp(-0.5j * np.outer(angular, grid[1:] + grid[:-1])) @ np.diff(self.basis.integrals(grid), axis=0)

    def share_within(self, lag: float, weights: Any = None) -> float:
        """Of the narrowest function, whatever its weight: rounding itself can bend that."""
        return lag / (2 * min(self.basis._scale(), np.diff(self.basis._breaks()).min(initial=np.inf)))

    def _grid(self) -> np.ndarray:
        return np.union1d(np.linspace(self.basis.domain[0], self.basis.domain[1], 2049), self.basis._breaks())


def in_order(n: int) -> np.ndarray:
    """A ``pick`` of all ``n`` queries, padded with the row after the last."""
    return np.minimum(np.arange(padded_size(n)), n)

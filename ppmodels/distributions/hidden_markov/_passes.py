"""The likelihood of counts under a hidden chain, in NumPy, and its way into JAX."""

import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from ppmodels._core.padding import pad
from ppmodels.data._replicates import Records
from ppmodels.distributions._callbacks import as_words, called_back, from_words, with_derivatives
from ppmodels.distributions._packed import Packed

# Where every start and every move is likelier, a state whose chance underflows is rightly forgotten.
_LEAST_LOG_CHANCE = -100.0


class Bins(NamedTuple):
    """Records end to end. ``exposure`` has a column for each channel, or one for all."""

    counts: np.ndarray
    exposure: np.ndarray
    is_first: np.ndarray

    @classmethod
    def of(cls, records: Records) -> Self:
        exposure = np.concatenate([record.exposure for record in records])
        if (exposure == exposure[:, :1]).all():
            exposure = exposure[:, :1].copy()
        is_first = np.concatenate([np.arange(len(record)) == 0 for record in records])
        return cls(np.concatenate([record.counts for record in records], dtype=np.int32), exposure, is_first)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PackedBins(Packed):
    counts: Any
    exposure_words: Any
    is_first: Any
    n_bins: Any
    n_states: int = field(metadata={"static": True})

    @classmethod
    def of(cls, records: Records, n_states: int) -> Self:
        bins = Bins.of(records)
        return cls(
            pad(bins.counts), as_words(pad(bins.exposure)), pad(bins.is_first), np.int32(len(bins.counts)), n_states
        )

    def unpacked(self) -> Bins:
        n = int(self.n_bins)
        exposure = from_words(np.asarray(self.exposure_words)[:n])
        return Bins(np.asarray(self.counts)[:n], exposure, np.array(self.is_first)[:n])


class Expected(NamedTuple):
    """Given the data: the first states, the moves, and each state's counts and exposure by channel."""

    firsts: Any
    pairs: Any
    counts: Any
    exposure: Any


class Passes:
    """At one vector of the logs of the initial chances, the moves and the rates."""

    def __init__(self, logs: np.ndarray, bins: Bins, n_states: int) -> None:
        from ppmodels.distributions.hidden_markov import _count_loops as loops

        self._loops = loops
        self.bins = bins._replace(counts=bins.counts.view())
        self.bins.counts.flags.writeable = False  # so that Numba compiles for one kind of array
        n = n_states
        self.log_initial = logs[:n]
        self.log_moves = logs[n : n + n * n].reshape(n, n)
        self.log_rates = logs[n + n * n :].reshape(n, -1)
        self.rates = np.exp(self.log_rates)
        self.emissions = np.empty((len(bins.counts), n))
        loops.emissions(
            self.bins.counts, bins.exposure, self.log_rates, self.rates, self.rates.sum(axis=1), self.emissions
        )
        if logs[: n + n * n].min() > _LEAST_LOG_CHANCE:
            top = functools.reduce(np.maximum, self.emissions.T)
            chances = np.exp(self.emissions - top[:, None]), bins.is_first, np.exp(logs[:n]), np.exp(self.log_moves)
            filtered, totals, smoothed, pairs = loops.scaled_passes(*chances)
            self.log_filtered, self.terms = np.log(np.maximum(filtered, 1e-300)), top + np.log(totals)
            self._backward = smoothed, pairs
        else:
            self.log_filtered, self.terms = loops.forward(self.emissions, bins.is_first, logs[:n], self.log_moves)
        self.value = float(self.terms.sum()) if np.isfinite(self.rates).all() and not np.isnan(logs).any() else np.nan

    @property
    def predicted(self) -> np.ndarray:
        """The chance of each state in each bin, given the earlier ones."""
        chances = np.roll(np.exp(self.log_filtered) @ np.exp(self.log_moves), 1, axis=0)
        return np.where(self.bins.is_first[:, None], np.exp(self.log_initial), chances)

    @functools.cached_property
    def _backward(self) -> tuple[np.ndarray, np.ndarray]:
        return self._loops.backward(self.log_filtered, self.bins.is_first, self.log_moves)

    @property
    def smoothed(self) -> np.ndarray:
        return self._backward[0]

    @functools.cached_property
    def expected(self) -> Expected:
        smoothed, pairs = self._backward
        counts = self._loops.weighted_totals(smoothed, self.bins.counts)
        exposure = np.broadcast_to(self._loops.weighted_totals(smoothed, self.bins.exposure), counts.shape)
        return Expected(smoothed[self.bins.is_first].sum(axis=0), pairs, counts, exposure)

    def gradient(self) -> np.ndarray:
        firsts, pairs, counts, exposure = self.expected
        return np.concatenate([firsts, pairs.ravel(), (counts - self.rates * exposure).ravel()])

    def hessian(self) -> np.ndarray:
        hessian = self._loops.score_covariance(*self.bins, self.log_filtered, self.smoothed, self.log_moves, self.rates)
        own = np.arange(len(hessian) - self.rates.size, len(hessian))
        hessian[own, own] -= (self.rates * self.expected.exposure).ravel()
        return hessian


def _passes(logs: np.ndarray, packed: PackedBins) -> Passes:
    with np.errstate(over="ignore", invalid="ignore"):
        return Passes(logs, packed.unpacked(), packed.n_states)


def _derivatives(logs: Any, packed: PackedBins, order: int) -> tuple[jax.Array, ...]:
    def run(logs: np.ndarray, packed: PackedBins) -> list[Any]:
        passes = _passes(logs, packed)
        with np.errstate(over="ignore", invalid="ignore"):
            return [passes.value, *(each() for each in (passes.gradient, passes.hessian)[:order])]

    return tuple(called_back(run, [logs.shape * k for k in range(order + 1)], logs, packed))


log_likelihood = jax.jit(with_derivatives(_derivatives))


@jax.jit
def expectations(logs: Any, packed: PackedBins) -> tuple[jax.Array, Expected]:
    def run(logs: np.ndarray, packed: PackedBins) -> list[Any]:
        passes = _passes(logs, packed)
        return [passes.value, *passes.expected]

    n = packed.n_states
    by_channel = n, packed.counts.shape[1]
    value, *expected = called_back(run, [(), (n,), (n, n), by_channel, by_channel], logs, packed)
    return value, Expected(*expected)


@jax.jit
def one_step_ahead(logs: Any, packed: PackedBins) -> list[jax.Array]:
    """By bin and padded: its log density, and the chance of each state, both given the earlier bins."""

    def run(logs: np.ndarray, packed: PackedBins) -> list[Any]:
        passes = _passes(logs, packed)
        return [pad(passes.terms), pad(passes.predicted)]

    return called_back(run, [packed.is_first.shape, (len(packed.is_first), packed.n_states)], logs, packed)

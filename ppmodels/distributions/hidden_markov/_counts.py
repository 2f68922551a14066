"""The Poisson hidden Markov process, in bins."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from ppmodels._core.limits import poisson_counts
from ppmodels._core.padding import pad, padded_size
from ppmodels.data import Counts
from ppmodels.data._blocks import Blocks
from ppmodels.data._replicates import Records
from ppmodels.distributions._traits import Traits
from ppmodels.distributions.hidden_markov._chain import Switching, draw_index, safe_log
from ppmodels.distributions.hidden_markov._passes import (
    Bins,
    Expected,
    PackedBins,
    Passes,
    expectations,
    log_likelihood,
    one_step_ahead,
)

# dynamax drops a state whose predicted chance is under 1e-8, so it is exact only while every move is likelier.
_LEAST_FOR_DYNAMAX = 1e-7


class HiddenMarkovProcess(Switching):
    """Counts that are Poisson at ``rates[state, channel]``, where the state follows a Markov chain from bin to bin.

    The states are summed out, at a cost of ``states * (states + channels)`` for each bin. As for all counts, the
    log-likelihood is that of events, and ``rates`` are per unit of time.

    Args:
        rates: Shape ``(states, channels)``, or ``(states,)``.
        transition: ``transition[i, j]`` is the chance of state j in the bin after one in state i.
        initial: The chance of each state in a record's first bin. The default is the stationary distribution.

    Example:
        >>> import jax
        >>> with jax.enable_x64(True):
        ...     process = pp.distributions.HiddenMarkovProcess([1.0, 5.0], [[0.9, 0.1], [0.1, 0.9]])
        ...     print(f"{process.log_prob(pp.Counts([0, 1, 6], 1.0)):.2f}")
        -0.31
    """

    traits = Traits(kinds=(Counts,))

    def __init__(self, rates: Any, transition: Any, initial: Any = None) -> None:
        super().__init__(rates, transition, initial, "transition")

    @property
    def _logs(self) -> jax.Array:
        return _joined_logs(self.first_chances, self.moves, self.rates)

    def check(self, records: Records) -> None:
        super().check(records)
        widths = [record._equal_width("A hidden Markov chain") for record in records]
        if np.ptp(widths) > 1e-9 * widths[0]:
            raise ValueError(f"The chain takes one step a bin, so all records need one bin_width; got {set(widths)}.")

    def pack(self, records: Records) -> PackedBins:
        return PackedBins.of(records, self.n_states)

    def packed_log_prob(self, packed: PackedBins) -> jax.Array:
        return log_likelihood(self._logs, packed)

    def expect(self, packed: PackedBins) -> tuple[jax.Array, Expected]:
        return expectations(self._logs, packed)

    def expected_log_prob(self, statistics: Expected, packed: PackedBins) -> jax.Array:
        weights = jnp.concatenate([statistics.firsts, statistics.pairs.ravel(), statistics.counts.ravel()])
        return weights @ self._logs - jnp.sum(statistics.exposure * self.rates)

    def _block_log_probs(self, records: Records, blocks: Blocks) -> jax.Array:
        terms = one_step_ahead(self._logs, self.pack(records))[0]
        return jax.ops.segment_sum(terms, pad(1 + blocks.indices(records)), padded_size(blocks.size, 128) + 1)[1:]

    def intensities(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        chances = one_step_ahead(self._logs, self.pack(records))[1]
        return chances[pad(_rows_at(records, at)[0])] @ self.rates

    def compensators(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        chances = one_step_ahead(self._logs, self.pack(records))[1]
        rows, firsts, shares = map(pad, _rows_at(records, at))
        earlier = jnp.cumsum(chances, axis=0) - chances
        return (earlier[rows] - earlier[firsts] + shares[:, None] * chances[rows]) @ self.rates * records[0].bin_width

    def _memory_cost(self, records: Records) -> int:
        return padded_size(sum(map(len, records))) * self.n_states * (self.n_states + self.n_channels) // 2

    def draw(self, like: Counts, rng: np.random.Generator, cap: int, history: Any = None) -> Counts:
        from ppmodels.distributions.hidden_markov._count_loops import draw_path

        self.check((like,))
        moves = np.asarray(self.moves, dtype=float)
        chances = np.asarray(self.first_chances)
        if history is not None:
            chances = np.exp(self._passes(history).log_filtered[-1]) @ moves
        path = draw_path(draw_index(chances, rng), np.cumsum(moves, axis=1), rng.random(len(like)))
        return like._replace(counts=poisson_counts(np.asarray(self.rates)[path] * like.exposure, rng, cap))

    # As a ``DiscreteState``.

    def _passes(self, record: Counts) -> Passes:
        return Passes(np.array(self._logs, dtype=float), Bins.of((record,)), self.n_states)

    def state_chances(self, record: Counts, at: np.ndarray, smooth: bool) -> np.ndarray:
        passes = self._passes(record)
        rows = _rows_at((record,), [at])[0]
        if not smooth:
            return np.exp(passes.log_filtered[rows])
        if min(np.min(self.moves), np.min(self.first_chances)) < _LEAST_FOR_DYNAMAX:
            return passes.smoothed[rows]
        from dynamax.hidden_markov_model import hmm_smoother

        found = hmm_smoother(self.first_chances, jnp.asarray(self.moves), pad(passes.emissions))
        return np.asarray(found.smoothed_probs)[rows]

    def likeliest_path(self, record: Counts, at: np.ndarray) -> np.ndarray:
        from dynamax.hidden_markov_model import hmm_posterior_mode

        path = hmm_posterior_mode(self.first_chances, jnp.asarray(self.moves), self._passes(record).emissions)
        return np.asarray(path)[_rows_at((record,), [at])[0]]

    def chances_within_bins(self, record: Counts) -> Iterator[np.ndarray]:
        passes = self._passes(record)
        logs = np.log(np.maximum(passes.predicted, 1e-300))
        for counts, exposure, rates, log_rates in zip(
            record.counts.T, record.exposure.T, passes.rates.T, passes.log_rates.T, strict=True
        ):
            yield softmax(logs, axis=1)
            logs = logs + np.outer(counts, log_rates) - np.outer(exposure, rates)


@jax.jit
def _joined_logs(*parts: Any) -> jax.Array:
    return safe_log(jnp.concatenate([each.ravel() for each in parts]))


def _rows_at(records: Records, at: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each time: its bin among all, its record's first bin, and the share of its own bin that is over."""
    firsts = np.cumsum([0, *map(len, records)])
    parts = []
    for first, record, times in zip(firsts, records, at, strict=False):
        steps = (times - record.start) / record.bin_width
        bins = np.clip(np.floor(steps + 1e-9), 0, len(record) - 1).astype(int)
        parts.append((first + bins, np.full(len(times), first), steps - bins))
    return [np.concatenate(column) for column in zip(*parts, strict=True)]

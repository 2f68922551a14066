"""The Markov-modulated Poisson process, in continuous time."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from scipy.special import softmax

from ppmodels._core.limits import check_cap, poisson_counts
from ppmodels._core.padding import pad, padded_size
from ppmodels.data import Events
from ppmodels.data._blocks import Blocks
from ppmodels.data._replicates import Records, total_count
from ppmodels.distributions.hidden_markov._chain import Switching, draw_index, safe_log
from ppmodels.distributions.hidden_markov._exponentials import Lengths, log_exponentials
from ppmodels.distributions.hidden_markov._steps import Natural, Steps, forward, log_likelihood, smoothed
from ppmodels.domains._quadrature import gauss, nodes_in

# Shares of a wait. The filter moves quickest just after an event.
_EDGES = np.array([0, 1 / 25, 1 / 5, 1])
_NODES = nodes_in(_EDGES[:-1], _EDGES[1:], gauss(4)).ravel()
_WEIGHTS = np.outer(np.diff(_EDGES), gauss(4)[1]).ravel()
_SWITCHES_AT_ONCE = 256


class MarkovModulatedProcess(Switching):
    """Events that are Poisson at ``rates[state, channel]``, where the state follows a Markov chain in continuous time.

    The states are summed out with no binning, at a cost of ``states**3`` for each event. The chain runs on in a gap.

    Args:
        rates: Shape ``(states, channels)``, or ``(states,)``.
        switching_rates: ``switching_rates[i, j]`` is the rate of going from state i to j. The diagonal is not read.
        initial: The chance of each state where a record starts. The default is the stationary distribution.

    Example:
        >>> process = pp.distributions.MarkovModulatedProcess([1.0, 9.0], [[0, 1.0], [1.0, 0]])
        >>> abs(len(process.simulate((0, 1000))) - 5000) < 500
        True
    """

    def __init__(self, rates: Any, switching_rates: Any, initial: Any = None) -> None:
        super().__init__(rates, switching_rates, initial, "switching_rates")

    @property
    def _natural(self) -> Natural:
        return _natural(self.first_chances, self.moves, self.rates)

    def pack(self, records: Records) -> Steps:
        return Steps.of(records)[0]

    def packed_log_prob(self, packed: Steps) -> jax.Array:
        return log_likelihood(self._natural, packed)

    def expect(self, packed: Steps) -> tuple[jax.Array, Natural]:
        return jax.value_and_grad(log_likelihood)(self._natural, packed)

    def expected_log_prob(self, statistics: Natural, packed: Steps) -> jax.Array:
        return jnp.sum(jnp.array(list(map(jnp.vdot, statistics, self._natural))))

    def intensities(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        steps, rows = Steps.of(records, at)
        return jnp.exp(forward(self._natural, steps)[0][pad(rows)]) @ self.rates

    def compensators(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        """Their sum over the channels is exact. It is shared out among them by quadrature."""
        steps, rows = Steps.of(records, at)
        predicted, waits, _ = forward(self._natural, steps)
        masses = -(waits * steps.is_scored)[:, None]
        if self.n_channels > 1:
            nodes = Lengths.of(np.outer(steps.lengths.whole, _NODES))
            masses = masses * _channel_shares(self._natural, steps, predicted, nodes)
        totals = jnp.cumsum(masses, axis=0)
        firsts = np.repeat(np.flatnonzero(steps.is_first), list(map(len, at)))
        return totals[pad(rows)] - totals[pad(firsts)]

    def _block_log_probs(self, records: Records, blocks: Blocks) -> jax.Array:
        steps, rows = Steps.of(records, list(blocks.edges))
        _, waits, events = forward(self._natural, steps)
        is_event = (steps.channel >= 0) & steps.is_scored
        index = np.zeros(len(is_event), dtype=int)
        index[is_event] = 1 + blocks.indices(records)
        sums = jax.ops.segment_sum(events, index, padded_size(blocks.size, 128) + 1)[1:]
        totals = jnp.cumsum(waits)
        rows = rows.reshape(blocks.edges.shape)
        return sums + totals[pad(rows[:, 1:].ravel(), 128)] - totals[pad(rows[:, :-1].ravel(), 128)]

    def _memory_cost(self, records: Records) -> int:
        return (padded_size(total_count(records) + 3 * len(records)) + 1024) * 2 * self.n_states**3

    def memory_within(self, step: float) -> float:
        return step * float(self._natural.leaving.max())

    def draw(self, like: Events, rng: np.random.Generator, cap: int, history: Any = None) -> Events:
        past = like._history if history is None else history
        chances = np.asarray(self.first_chances)
        if past is not None:
            steps = self.pack((past,))
            predicted = forward(self._natural, steps)[0]
            chances = softmax(np.asarray(predicted)[-1] + np.asarray(steps.log_emissions(self._natural))[-1])
        edges, path = self._draw_path(draw_index(chances, rng), like.window, rng, cap)
        counts = poisson_counts(np.asarray(self.rates)[path] * np.diff(edges)[:, None], rng, cap)
        stays, codes = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), self.n_channels)
        return like._like(rng.uniform(edges[stays], edges[stays + 1]), codes)

    def _draw_path(
        self, first: int, window: tuple[float, float], rng: np.random.Generator, cap: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The edges of the stays, and the state in each."""
        from ppmodels.distributions.hidden_markov._count_loops import draw_path

        moves = np.asarray(self.moves, dtype=float) * (1 - np.eye(self.n_states))
        leaving = np.maximum(moves.sum(axis=1), 1e-200)
        cumulative = np.cumsum(moves / leaving[:, None], axis=1)
        path = np.array([first])
        edges = np.array(window[:1])
        while edges[-1] < window[1]:
            check_cap(len(path), cap, "the states switch too often", 100)
            more = draw_path(path[-1], cumulative, rng.random(max(len(path), _SWITCHES_AT_ONCE)))
            edges = np.append(
                edges, edges[-1] + np.cumsum(rng.standard_exponential(len(more) - 1) / leaving[more[:-1]])
            )
            path = np.append(path, more[1:])
        n = np.searchsorted(edges, window[1])
        return np.append(edges[:n], window[1]), path[:n]

    # As a ``DiscreteState``.

    def state_chances(self, record: Events, at: np.ndarray, smooth: bool) -> np.ndarray:
        steps, rows = Steps.of((record,), [at])
        if smooth:
            return np.clip(np.asarray(smoothed(self._natural, steps))[rows], 0, 1)
        return np.exp(np.asarray(forward(self._natural, steps)[0])[rows])

    def likeliest_path(self, record: Events, at: np.ndarray) -> np.ndarray:
        from dynamax.hidden_markov_model import hmm_posterior_mode

        steps, rows = Steps.of((record,), [at])
        logs = steps.log_matrices(self._natural)[1:]
        matrices = jnp.exp(logs - logs.max(axis=(1, 2), keepdims=True))
        return np.asarray(hmm_posterior_mode(self.first_chances, matrices, steps.log_emissions(self._natural)))[rows]

    def chances_within_bins(self, record: Any) -> Iterator[np.ndarray]:
        raise NotImplementedError("Events have no bins.")


@jax.jit
def _natural(initial: Any, moves: Any, rates: Any) -> Natural:
    moves = moves * (1 - np.eye(len(moves)))
    return Natural(safe_log(initial), safe_log(moves), moves.sum(axis=1), safe_log(rates), rates.sum(axis=1) * 1.0)


@jax.jit
def _channel_shares(natural: Natural, steps: Steps, predicted: Any, nodes: Lengths) -> jax.Array:
    """Of the integral of the intensity over each wait."""
    before = jnp.roll(predicted + steps.log_emissions(natural), 1, axis=0)

    def at_node(own: Lengths) -> jax.Array:
        logs = log_exponentials(natural.generator(True), own)
        return jax.nn.softmax(logsumexp(before[:, :, None] + logs, axis=1), axis=1)

    by_node = Lengths(nodes.digits.swapaxes(0, 1), nodes.fraction.T, jnp.full(len(_NODES), nodes.unit), nodes.whole.T)
    masses = jnp.tensordot(_WEIGHTS, jax.lax.map(at_node, by_node), 1) @ jnp.exp(natural.log_rates)
    return masses / jnp.maximum(masses.sum(axis=1, keepdims=True), 1e-300)

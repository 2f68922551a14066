"""Records of events as steps of a filter. A step is a wait with no event, and then perhaps an event."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from ppmodels._core.padding import pad
from ppmodels.data import Events
from ppmodels.data._replicates import Records
from ppmodels.distributions._packed import Packed
from ppmodels.distributions.hidden_markov._exponentials import Lengths, log_exponentials
from ppmodels.domains._stretches import is_within

_LEAST = 256


class Natural(NamedTuple):
    """If the states were known, the log-likelihood would be linear in these.

    ``leaving`` is each state's rate of being left, and ``totals`` its rate of events.
    """

    log_initial: Any
    log_moves: Any
    leaving: Any
    log_rates: Any
    totals: Any

    def generator(self, is_watched: bool) -> jax.Array:
        return jnp.exp(self.log_moves) - jnp.diag(self.leaving + is_watched * self.totals)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Steps(Packed):
    """Padded. ``channel`` is -1 where no event ends the step. ``in_gap`` is None if there are no gaps."""

    lengths: Lengths
    channel: Any
    is_first: Any
    is_scored: Any
    in_gap: Any

    @classmethod
    def of(cls, records: Records, at: Sequence[np.ndarray] | None = None) -> tuple[Self, np.ndarray]:
        """Also the step that ends at each time of ``at``, which comes before any event at that time."""
        at = [np.zeros(0)] * len(records) if at is None else at
        parts = [_steps_of(record, times) for record, times in zip(records, at, strict=True)]
        firsts = np.cumsum([0, *(len(part[0]) for part in parts)])
        lengths, channel, is_scored, in_gap, rows = map(np.concatenate, zip(*parts, strict=True))
        is_first = np.isin(np.arange(len(lengths)), firsts)
        gaps = pad(in_gap, _LEAST) if in_gap.any() else None
        channel = pad(channel + 1, _LEAST) - 1
        steps = cls(Lengths.of(pad(lengths, _LEAST)), channel, pad(is_first, _LEAST), pad(is_scored, _LEAST), gaps)
        return steps, rows + np.repeat(firsts[:-1], list(map(len, at)))

    def log_matrices(self, natural: Natural) -> jax.Array:
        """From the state before each wait to that after it, with no event seen. A record's first step starts afresh."""
        logs = log_exponentials(natural.generator(True), self.lengths)
        if self.in_gap is not None:
            logs = jnp.where(self.in_gap[:, None, None], log_exponentials(natural.generator(False), self.lengths), logs)
        return jnp.where(self.is_first[:, None, None], natural.log_initial, logs)

    def log_emissions(self, natural: Natural) -> jax.Array:
        return jnp.where(self.channel[:, None] >= 0, natural.log_rates.T[self.channel], 0.0)


def _steps_of(record: Events, at: np.ndarray) -> tuple[np.ndarray, ...]:
    past = record._history
    start, end = record.window
    gaps = record.gaps if past is None else np.vstack([past.gaps, record.gaps])
    marks = np.concatenate([[start if past is None else past.window[0], start, end], gaps.ravel()])
    earlier = np.zeros(0) if past is None else past.times
    # The history comes before a time that is asked for, even where they are equal.
    times = np.concatenate([marks, earlier, np.clip(at, start, end), record.times])
    earlier_codes = np.zeros(0, dtype=int) if past is None else past._codes
    codes = [np.full(len(marks), -1), earlier_codes, np.full(len(at), -1), record._codes]
    channel = np.concatenate(codes)
    order = np.argsort(times, kind="stable")
    times = times[order]
    lengths = np.diff(times, prepend=times[0])
    middles = times - lengths / 2
    in_gap = (lengths > 0) & is_within(gaps, middles)
    is_scored = (times > start) | (order >= len(order) - len(record))
    rows = np.argsort(order)[len(marks) + len(earlier) :][: len(at)]
    return lengths, channel[order].astype(np.int32), is_scored, in_gap, rows


def filtered(log_matrices: Any, log_emissions: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """By step: the log chance of each state after the wait; the wait's log chance; and the event's log density."""

    def step(logs: Any, inputs: Any) -> tuple[Any, Any]:
        matrix, emission = inputs
        joint = logsumexp(logs[:, None] + matrix, axis=0)
        logs = joint + emission
        return logs - logsumexp(logs), joint

    n = log_emissions.shape[1]
    joint = jax.lax.scan(step, jnp.full(n, -np.log(n), log_emissions.dtype), (log_matrices, log_emissions))[1]
    waits = logsumexp(joint, axis=1)
    predicted = joint - waits[:, None]
    return predicted, waits, logsumexp(predicted + log_emissions, axis=1)


@jax.jit
def log_likelihood(natural: Natural, steps: Steps) -> jax.Array:
    _, waits, events = filtered(steps.log_matrices(natural), steps.log_emissions(natural))
    return jnp.sum(jnp.where(steps.is_scored, waits + events, 0.0))


@jax.jit
def forward(natural: Natural, steps: Steps) -> tuple[jax.Array, jax.Array, jax.Array]:
    return filtered(steps.log_matrices(natural), steps.log_emissions(natural))


@jax.jit
def smoothed(natural: Natural, steps: Steps) -> jax.Array:
    """The chance of a state given everything is the slope of the log-likelihood in the log density of its emission."""
    matrices = steps.log_matrices(natural)

    def total(emissions: Any) -> jax.Array:
        _, waits, events = filtered(matrices, emissions)
        return jnp.sum(waits + events)

    return jax.grad(total)(steps.log_emissions(natural))

"""The mean and the covariance of the excitation from unseen events, given the events seen so far.

In a gap both follow the process's own linear equations. After it, an event raises the mean and a silence lowers it.
For that the excitation is taken to have a gamma distribution, so this is an assumed-density filter. Its intensity
depends on the past alone and integrates to its compensator, so the likelihood is that of a proper point process.

A mean has shape ``(stages, sources)``, and a covariance has that twice.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ppmodels.distributions.excitation._stages import Passage

# Within one panel of a gap, 2 to this power generations are followed.
_DOUBLINGS = 5
# A process that explodes in a gap is held at so many events a panel, so that its likelihood stays finite.
_MOST_EVENTS = 1e12
_TINY = 1e-60
# Steps are cut into chunks that advance together. The filter forgets, so a chunk's end hardly depends on its start.
_MOST_LANES = 32
_SHORTEST_LANE = 64


class Steps(NamedTuple):
    """Consecutive lengths of time, record after record.

    Attributes:
        is_blind: Whether nobody watched it.
        is_informative: Whether its silence, and any event at its end, update the state.
        is_first: Whether it starts a record.
        event: The channel of the event at its end as a row of 0 and 1, if that updates the state.
    """

    lengths: Any
    is_blind: Any
    is_informative: Any
    is_first: Any
    event: Any


class Filtered(NamedTuple):
    """By step: the state at its start; the mean at its end, before any event; and the integral of each rate."""

    mean: Any
    covariance: Any
    last_mean: Any
    masses: Any


def mapped(linear: Any, state: Any) -> jax.Array:
    """A map of a ``Passage``, applied along the first axis of a state."""
    if linear.ndim == 1:
        return linear.reshape(-1, *[1] * (state.ndim - 1)) * state
    return jnp.tensordot(linear, state, 1)


def readout(weights: Any, linear: Any) -> jax.Array:
    """The weights of the rates, after a map of a ``Passage``."""
    return weights * linear[:, None] if linear.ndim == 1 else jnp.einsum("cks,kj->cjs", weights, linear)


def _read(weights: Any, state: Any) -> jax.Array:
    """The sum over the last two axes. XLA fuses this, where a product of small matrices would be a call."""
    return jnp.sum(weights * state, axis=(-2, -1))


def _product(one: Any, other: Any) -> jax.Array:
    return jnp.sum(one[..., None] * other[:, None], axis=2)


def _outer(one: Any, other: Any) -> jax.Array:
    return one[:, :, None, None] * other


def after_silence(mean: Any, covariance: Any, counts: Any, is_informative: Any) -> tuple[Any, Any, Any]:
    """The state at the start of a time, given that it had no events; and each rate's integral over that time.

    ``counts`` reads those integrals from a state. If their sum has the mean m and the variance k m, the silence has the
    chance ``(1 + k)^(-m / k)``. The new mean is the slope of that formula's log.
    """
    total = counts.sum(axis=0)
    shift = _read(total, covariance) * is_informative
    expected = jnp.maximum(_read(total, mean), 0) + _TINY
    k = jnp.maximum(_read(total, shift), 0) / expected
    is_small = k < 1e-4
    safe = jnp.where(is_small, 1.0, k)
    lost = jnp.where(is_small, 1 / 2 - k / 3 + k**2 / 4, (1 - jnp.log1p(safe) / safe) / safe)
    masses = _read(counts, mean - lost * shift)
    mean = mean * (2 - 2 * k * lost - 1 / (1 + k)) - 2 * shift * (1 / (1 + k) - lost)
    return mean, covariance - _outer(shift, shift * ((2 + k) / (1 + k) ** 2 / expected)), masses


@jax.jit
def filtered(weights: Any, amplitudes: Any, steps: Steps, passage: Passage, seen: Any) -> Filtered:
    """Run the filter.

    Args:
        weights: By target, stage and source.
        amplitudes: The mean of what one unseen event of each source adds to the state; and its sd, if it varies.
        steps, passage: The steps, and what their lengths do.
        seen: By step and channel, what the baseline and the events that were seen give: the count in a blind step, and
            else the rate at its end.
    """
    size, sd = amplitudes
    n = len(weights)
    identity = jnp.eye(n)
    offspring = jnp.einsum("cks,nk->ncs", weights, passage.inflow_integral) * size * steps.is_blind[:, None, None]

    def doubled(_: int, powers: Any) -> Any:
        families, offspring = powers
        return families + _product(families, offspring), jnp.minimum(_product(offspring, offspring), _MOST_EVENTS)

    families = jax.lax.fori_loop(0, _DOUBLINGS, doubled, (identity + 0 * offspring, offspring))[0]
    families *= steps.is_blind[:, None, None]

    # To store every term of a step for the gradient takes longer than to work them out again.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def advance(state: Any, row: Any) -> Any:
        step, own, from_seen, family = row
        first = jax.tree.map(lambda each: jnp.where(step.is_first, 0.0, each), state)
        counts = readout(weights, own.integral)
        mean, covariance, masses = after_silence(first[0], first[1], counts, step.is_informative)

        # Unseen events come at an even rate. Each has a family, and any error in the state has one too.
        unseen = jnp.minimum(jnp.sum(family * jnp.maximum(from_seen + masses, 0), axis=1), _MOST_EVENTS)
        effects = own.inflow[:, None, None] * size[:, None] * family

        def moved(each: Any) -> Any:
            caused = jnp.sum(counts[..., None, None] * each, axis=(1, 2))
            return (mapped(own.decay, each) + jnp.sum(effects[..., None, None] * caused, axis=2)).transpose(2, 3, 0, 1)

        shocks = [effects]
        if sd is not None:
            within = jnp.sum(weights * own.inflow_integral[:, None], axis=1)
            shocks.append(sd * (own.inflow[:, None, None] * identity + jnp.sum(effects[..., None] * within, axis=2)))
        noise = sum(jnp.sum(each[:, :, None, None] * each * unseen, axis=-1) for each in shocks)
        covariance = moved(moved(covariance)) + noise
        last = mapped(own.decay, mean) + own.inflow[:, None] * size * unseen

        firing = jnp.sum(step.event[:, None, None] * weights, axis=0)
        shift = _read(firing, covariance)
        excited = jnp.maximum(_read(firing, last), 0) + _TINY
        rate = excited + jnp.maximum(jnp.sum(step.event * from_seen), 0)
        gain = shift / rate
        covariance += _outer(gain, 2 * shift / excited - gain)
        return (last + gain, covariance), Filtered(first[0], first[1], last, masses * ~step.is_blind)

    return _in_chunks(advance, jnp.zeros(weights.shape[1:], seen.dtype), (steps, passage, seen, families))


def _in_chunks(advance: Any, empty: Any, rows: Any) -> Filtered:
    """Run every chunk from an empty state, chain the chunks' ends by their decay, and run them again."""
    steps, passage = rows[:2]
    n = min(_MOST_LANES, len(steps.lengths) // _SHORTEST_LANE)
    blank = empty, _outer(empty, empty)
    if n <= 2:
        return jax.lax.scan(advance, blank, rows)[1]
    chunks = jax.tree.map(lambda each: each.reshape(n, -1, *each.shape[1:]).swapaxes(0, 1), rows)
    # A chain of delays has a finite reach, so nothing passes through a whole chunk.
    decays = jnp.zeros((n, len(empty)))
    if passage.decay.ndim == 2:
        decays = jnp.exp(jnp.sum(jnp.log(chunks[1].decay + _TINY), axis=0)) * ~chunks[0].is_first.any(axis=0)[:, None]

    def across(state: Any, chunk: Any) -> Any:
        decay, (mean, covariance) = chunk
        return (mean + decay[:, None] * state[0], covariance + _outer(*[decay[:, None]] * 2) * state[1]), state

    def run(starts: Any, _: Any) -> Any:
        ends, found = jax.lax.scan(jax.vmap(advance), starts, chunks)
        return jax.lax.scan(across, blank, (decays, ends))[1], found

    starts = jax.tree.map(lambda each: jnp.broadcast_to(each, (n, *each.shape)), blank)
    found = jax.lax.scan(run, starts, length=2)[1]
    return jax.tree.map(lambda each: each[-1].swapaxes(0, 1).reshape(-1, *each.shape[3:]), found)

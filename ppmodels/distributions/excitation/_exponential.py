"""Sums of an exponential kernel over earlier events, in O(N).

With lags s to the strictly earlier events, the state at a time is the moments
``A = sum(exp(-decay s))``, ``B = sum(s exp(-decay s))`` and ``C = sum(s^2 exp(-decay s))``.
They pass from one event to the next by a linear recursion, and ``B = -A'``, ``C = A''`` in the decay.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import aligned_empty, pad, padded_size
from ppmodels.distributions._callbacks import with_derivatives
from ppmodels.distributions._packed import Packed

# The gap before a record's first event: long enough to forget the record before, and finite in float32.
FAR = 1e30
# A short record has a size of its own, since the check of its fit takes thousands of evaluations.
_SHORT = 256
_LONG = 30_000
_STRIP = 64
# So many decay times back, an event no longer shows in a sum.
_FORGOTTEN = 60.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chunks(Packed):
    """Distinct event times cut into consecutive chunks, shape ``(steps, chunks)``, which advance together.

    Equal times share one slot, with their number as its weight, so they cannot excite each other.
    ``remaining`` is laid out apart: the time from each event to its window's end, rising, in rows padded with FAR.
    A long record with no ties ``is_multiplied``: its rates are multiplied along each chunk, to spare a log for each.
    """

    gaps: Any
    weights: Any
    remaining: Any
    count: Any
    duration: Any
    is_multiplied: bool = field(default=False, metadata={"static": True})


def distinct(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of sorted times, and how often each occurs."""
    tied = times[1:] == times[:-1]
    if not tied.any():
        return times, np.broadcast_to(1.0, len(times))
    first = np.flatnonzero(np.concatenate([[True], ~tied]))
    return times[first], np.diff(first, append=len(times)).astype(float)


def slots(sequences: Sequence[np.ndarray], least: int = 1024) -> np.ndarray:
    """The gap before and the weight of each distinct time: ``(2, padded)``."""
    merged = [distinct(times) for times in sequences]
    out = np.zeros((2, padded_size(sum(len(times) for times, _ in merged), least)))
    first = 0
    for times, weights in merged:
        part = out[:, first : first + len(times)]
        part[0, :1] = FAR
        part[1] = weights
        np.subtract(times[1:], times[:-1], out=part[0, 1:])
        first += len(times)
    return out


def _side_by_side(chunks: np.ndarray) -> np.ndarray:
    """Transposed a strip at a time, which stays in the processor's cache."""
    out = aligned_empty(chunks.size).reshape(-1, len(chunks))
    for first in range(0, len(chunks), _STRIP):
        out[:, first : first + _STRIP] = chunks[first : first + _STRIP].T
    return out


def pack_chunks(sequences: Sequence[np.ndarray], windows: Sequence[tuple[float, float]]) -> Chunks:
    count = sum(map(len, sequences))
    least = _SHORT if count <= _SHORT else 4 * _SHORT
    flat = slots(sequences, least)
    flat[0, np.count_nonzero(flat[1]) :] = FAR
    chunks = min(2048, 2 << (flat.shape[1].bit_length() // 2))
    gaps, weights = (_side_by_side(row.reshape(chunks, -1)) for row in flat)
    remaining = aligned_empty(padded_size(count, least))
    remaining[count:] = FAR
    first = 0
    for times, (_, end) in zip(sequences, windows, strict=True):
        np.subtract(end, times[::-1], out=remaining[first : first + len(times)])
        first += len(times)
    if len(sequences) > 1:
        remaining.sort()
    duration = sum(end - start for start, end in windows)
    is_multiplied = bool(count > _LONG and flat[1].max() == 1)
    return Chunks(gaps, weights, remaining.reshape(-1, chunks), np.float64(count), np.float64(duration), is_multiplied)


def _advance(state: Sequence[Any], gap: Any, factor: Any) -> list[Any]:
    """The moments one gap later. The products are ordered so that a FAR gap gives 0, not 0 * inf."""
    a, *higher = (factor * moment for moment in state)
    moved = [a]
    if higher:
        moved.append(higher[0] + gap * a)
    if len(higher) > 1:
        moved.append(higher[1] + gap * (higher[0] + moved[1]))
    return moved


def _lane_starts(decay: Any, chunks: Chunks, order: int) -> list[Any]:
    """The state that enters each chunk: sum each back from its end until it is forgotten, then chain the ends."""

    def is_felt(carry: Any) -> Any:
        step, lags, _ = carry
        return (step >= 0) & (decay * lags.min() < _FORGOTTEN)

    def back(carry: Any) -> Any:
        step, lags, moments = carry
        terms = [chunks.weights[step] * jnp.exp(-decay * lags)]
        for _ in range(order):
            terms.append(terms[-1] * lags)
        return step - 1, lags + chunks.gaps[step], [old + new for old, new in zip(moments, terms, strict=True)]

    def across(state: list[Any], chunk: Any) -> Any:
        end, span = chunk
        carried = _advance(state, span, jnp.exp(-decay * span))
        return [old + new for old, new in zip(carried, end, strict=True)], state

    empty = jnp.zeros_like(decay * chunks.gaps[0])
    _, spans, ends = jax.lax.while_loop(is_felt, back, (len(chunks.gaps) - 1, empty, [empty] * (order + 1)))
    return jax.lax.scan(across, [empty[0]] * (order + 1), (ends, spans))[1]


def _times(product: tuple[Any, Any], factor: Any) -> tuple[Any, Any]:
    """A product is held as a double from 1 to 2 and a power of two, which is read from its bits."""
    value = product[0] * factor
    powers = (jax.lax.bitcast_convert_type(jax.lax.stop_gradient(value), jnp.int64) >> 52) - 1023
    return value * jax.lax.bitcast_convert_type((1023 - powers) << 52, jnp.float64), product[1] + powers


@partial(jax.jit, static_argnums=2)
def event_sums(theta: Any, chunks: Chunks, order: int) -> jax.Array:
    """Sums over events, with ``r = 1 / intensity`` and ``D = A - decay B``.

    Order 0 gives ``log intensity``; order 1 adds ``r, rA, rB``; order 2 adds ``rC`` and the six products of
    two among ``r, rA, rD``.
    """
    baseline, ratio, decay = theta
    is_multiplied = chunks.is_multiplied and theta.dtype == jnp.float64

    def step(carry: Any, slot: Any) -> Any:
        state, product, totals = carry
        gap, weight = slot
        moments = _advance(state, gap, jnp.exp(-decay * gap))
        rate = jnp.where(weight > 0, baseline + ratio * decay * moments[0], 1.0)
        if is_multiplied:
            product = _times(product, rate)
        terms = [0.0 if is_multiplied else jnp.log(rate)]
        if order >= 1:
            terms += [1 / rate]
            terms += [moment * terms[1] for moment in moments]
        if order == 2:
            slopes = [terms[1], terms[2], terms[2] - decay * terms[3]]
            terms += [one * other for k, one in enumerate(slopes) for other in slopes[k:]]
        totals = [total + weight * term for total, term in zip(totals, terms, strict=True)]
        return ([moments[0] + weight, *moments[1:]], product, totals), None

    state = _lane_starts(decay, chunks, order)
    totals = [jnp.zeros_like(state[0])] * (1, 4, 11)[order]
    product: Any = (totals[0] + 1, totals[0].astype(int)) if is_multiplied else ()
    (_, product, totals), _ = jax.lax.scan(step, (state, product, totals), (chunks.gaps, chunks.weights))
    if is_multiplied:
        totals[0] = jnp.log(product[0]) + product[1] * np.log(2)
    return jnp.stack(totals).sum(axis=1)


@with_derivatives
@partial(jax.jit, static_argnums=2)
def log_intensity_sum(theta: Any, chunks: Chunks, order: int) -> tuple[jax.Array, ...]:
    """The sum of the log intensity over events, for ``theta = (baseline, branching ratio, decay)``."""
    _, ratio, decay = theta
    sums = event_sums(theta, chunks, order)
    if order == 0:
        return (sums[0],)
    r, ra, rb = sums[1:4]
    rd = ra - decay * rb
    chain = jnp.stack([jnp.ones_like(decay), decay, ratio])
    gradient = chain * jnp.stack([r, ra, rd])
    if order == 1:
        return sums[0], gradient
    products = sums[5:][np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])]
    curvature = jnp.array([[0, 0, 0], [0, 0, rd], [0, rd, ratio * (decay * sums[4] - 2 * rb)]])
    return sums[0], gradient, curvature - jnp.outer(chain, chain) * products


@with_derivatives
@partial(jax.jit, static_argnums=2)
def kernel_mass(theta: Any, chunks: Chunks, order: int) -> tuple[jax.Array, ...]:
    """``sum(1 - exp(-decay * time left))``, for ``theta = (decay,)``: the kernels' mass inside the window."""

    def add_row(k: Any, totals: list[Any]) -> list[Any]:
        left = chunks.remaining[k]
        scaled, real = theta[0] * left, left < FAR
        beyond = jnp.where(real, jnp.exp(-scaled), 0)
        # Two terms of the series keep the digits that 1 - beyond loses; expm1 is several times slower.
        inside = jnp.where(scaled < 1e-5, scaled * (1 - scaled / 2), 1 - beyond)
        terms = [real, real * inside, left * beyond, -left * beyond * left]
        return [total + term for total, term in zip(totals, terms, strict=False)]

    # Further from the end, a kernel's mass is 1 to the last digit, so a long record costs only its tail.
    rows = jnp.sum(theta[0] * chunks.remaining[:, 0] < 50)
    empty = [jnp.zeros(chunks.remaining.shape[1], theta.dtype)] * (order + 2)
    seen, mass, *derivatives = (total.sum() for total in jax.lax.fori_loop(0, rows, add_row, empty))
    return mass + (chunks.count - seen), *(each.reshape((1,) * k) for k, each in enumerate(derivatives, 1))


@jax.jit
def excitation_after(decay: Any, gaps: Any, weights: Any) -> jax.Array:
    """``A`` just after each slot of a flat layout. Under vmap, the decays serve as the chunks."""

    def step(state: Any, slot: Any) -> Any:
        state = state * slot[0] + slot[1]
        return state, state

    factors = jnp.exp(-decay * gaps)
    return jax.lax.scan(step, jnp.zeros_like(factors[0]), (factors, weights))[1]


def excitation_at(decay: Any, sequences: Sequence[np.ndarray], at: Sequence[np.ndarray]) -> jax.Array:
    """``A`` at the times ``at[k]`` of each sequence, padded."""
    index, lags, first = [], [], 0
    for sequence, queries in zip(sequences, at, strict=True):
        times = distinct(sequence)[0]
        before = np.searchsorted(times, queries, side="left")
        index.append(first + before - 1)
        lags.append(np.where(before > 0, queries - np.append(0.0, times)[before], FAR))
        first += len(times)
    gaps, weights = slots(sequences)
    return _decayed(decay, gaps, weights, pad(np.concatenate(index)), pad(np.concatenate(lags)))


@jax.jit
def _decayed(decay: Any, gaps: Any, weights: Any, index: Any, lags: Any) -> jax.Array:
    return jnp.where(lags < FAR, excitation_after(decay, gaps, weights)[index] * jnp.exp(-decay * lags), 0)

"""Gaps in a record: integrals that leave them out, and how far the events that they hide reach."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad
from ppmodels.data._replicates import Records
from ppmodels.domains._stretches import complement, merged, observed_until, stretch_of


def unwatched(record: Any) -> np.ndarray:
    """The gaps that hide events which can act on a record. Those of its history are among them."""
    gaps, past = record._unwatched, record._history
    if past is not None and len(past._unwatched):
        gaps = merged(np.concatenate([past._unwatched, gaps]), (past.window[0], record.window[1]))
    return gaps[gaps[:, 1] < record.window[1]]


def time_after_gaps(record: Any, lags: np.ndarray) -> np.ndarray:
    """For each lag, how much of the watched time lies just that long after a moment in a gap."""
    gaps = unwatched(record)
    watched = complement(record._unwatched, record.window)
    return np.diff(observed_until(watched, gaps + lags[:, None, None]), axis=2).sum(axis=(1, 2))


def is_notable(count: float, n_events: float) -> bool:
    """Whether so many misread events would shift a fit by more than its own error, and by a few percent."""
    return bool(count > max(10, np.sqrt(n_events), 0.03 * n_events))


def without_gaps(compensators: Callable[..., Any], records: Records, at: Sequence[np.ndarray]) -> jax.Array:
    """The stretches that are complete by each time, plus the part of its own. Nothing is asked for inside a gap."""
    asked = []
    is_end = []
    rows = []
    n_earlier = 0
    for record, times in zip(records, at, strict=True):
        stretches = record._stretches if len(record._stretches) else np.array([[record.window[0]] * 2])
        own = np.minimum(stretch_of(stretches, times), len(stretches) - 1)
        asked.append(np.append(stretches, np.clip(times, *stretches[own].T)))
        is_end.append(np.append(np.tile([False, True], len(stretches)), np.zeros(len(times), dtype=bool)))
        # Each time's own row, that of its stretch's start, and that of its record's first stretch.
        rows.append(n_earlier + np.array([stretches.size + np.arange(len(times)), 2 * own, 0 * own]))
        n_earlier += len(asked[-1])
    totals = jnp.asarray(compensators(records, asked))
    masses = jnp.where(pad(np.concatenate(is_end))[: len(totals), None], totals - jnp.roll(totals, 1, axis=0), 0.0)
    completed = jnp.cumsum(masses, axis=0)
    time, start, first = map(pad, np.hstack(rows))
    return totals[time] - totals[start] + completed[start] - completed[first]


def scored_sides(record: Any, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nearest times that are scored, before and after each time; and how far it lies from one to the other."""
    stretches = record._stretches if len(record._stretches) else np.array([record.window[:1] * 2])
    times = np.clip(times, stretches[0, 0], stretches[-1, 1])
    own = stretch_of(stretches, times)
    after = np.maximum(times, stretches[own, 0])
    before = np.where(times < after, stretches[own - 1, 1], times)
    return before, after, (times - before) / np.where(after > before, after - before, 1.0)

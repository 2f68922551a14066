"""Poisson rates under a plate of records."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad
from ppmodels.data._replicates import Records
from ppmodels.distributions._plate import entry_of
from ppmodels.distributions.poisson._rates import ConstantRate, FunctionRate, Rate, weighted_logs
from ppmodels.distributions.poisson._setting import Terms
from ppmodels.domains._quadrature import gauss


def rate_of_member(rate: Rate, index: Any, records: Records) -> Rate:
    size = len(records)
    if isinstance(rate, ConstantRate):
        event_dim = 1 if records[0]._n_channels > 1 else 0
        return ConstantRate(entry_of(rate.rate, index, size, event_dim))
    if not isinstance(rate, FunctionRate) or rate.n_channels > 1:
        raise ValueError("Under a plate, a Poisson intensity is constant, or is a function with one channel.")

    def own_column(function: Callable[..., Any]) -> Callable[..., Any]:
        def column(*coordinates: Any) -> Any:
            values = function(*(jnp.asarray(each)[:, None] for each in coordinates))
            return jnp.broadcast_to(values, (len(coordinates[0]), size))[:, index]

        return column

    integral = None if rate.exact_integral is None else own_column(rate.exact_integral)
    return FunctionRate(own_column(rate.function), integral, 1)


def function_log_probs(rate: FunctionRate, packs: list[Terms]) -> jax.Array:
    """The function is called once for all the records' events, and once for all their nodes."""

    def values(features: list[np.ndarray]) -> jax.Array:
        coordinates = np.moveaxis(_side_by_side(features, repeat=True), 1, 0)
        found = rate.function(*map(jnp.asarray, coordinates))
        return jnp.where(found < 0, jnp.nan, found) + jnp.zeros(coordinates.shape[1:])

    # A record with no events has rows of zeros for their places, where the function need not be finite.
    rows = [np.flatnonzero(each.events[1][:, 0]) for each in packs]
    places = [each.events[0][own] if len(own) else _nodes(each)[0][:1] for each, own in zip(packs, rows, strict=True)]
    counts = _side_by_side([np.append(each.events[1][own, 0], 0.0) for each, own in zip(packs, rows, strict=True)])
    places = [np.concatenate([each, each[-1:]])[: len(own) + 1] for each, own in zip(places, rows, strict=True)]
    logs = weighted_logs(counts, values(places)).sum(axis=0)
    if rate.exact_integral is not None and packs[0].windows is not None:
        stretches = [each.windows[each.exposure[:, 0] > 0] for each in packs]
        starts, ends = np.moveaxis(_side_by_side(stretches, repeat=True), 1, 0)
        is_real = _side_by_side([np.ones(len(each)) for each in stretches])
        return logs - jnp.sum(is_real * rate.exact_integral(starts, ends), axis=0)
    nodes, weights = zip(*map(_nodes, packs), strict=True)
    return logs - jnp.sum(_side_by_side(list(weights)) * values(list(nodes)), axis=0)


def _nodes(packed: Terms) -> tuple[np.ndarray, np.ndarray]:
    """The places and the weights of a record's quadrature."""
    if packed.windows is not None:
        return packed.windows[:1].mean(axis=1, keepdims=True), np.zeros(1)
    if packed.cells is not None:
        return packed.cells, packed.exposure[:, 0]
    weights = np.outer(packed.exposure[:, 0], gauss(packed.nodes.shape[1])[1]).ravel()
    return packed.nodes.reshape(len(weights), -1), weights


def _side_by_side(arrays: list[np.ndarray], repeat: bool = False) -> np.ndarray:
    """Padded to one length, with the records on a new last axis."""
    longest = len(pad(max(arrays, key=len), 32))
    return np.stack([pad(each, longest, repeat=repeat) for each in arrays], axis=-1)

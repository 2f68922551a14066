"""Many records under a NumPyro plate or in a loop, with one piece of compiled code for all that are alike."""

import copy
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ppmodels._core.hoisting import Hoisted, hoist
from ppmodels._core.padding import pad
from ppmodels._core.precision import check_float64
from ppmodels._core.unstable import is_tracer
from ppmodels.data._replicates import Records, as_records
from ppmodels.distributions._packed import Concrete, Resolution

if TYPE_CHECKING:
    from ppmodels.distributions._process import PointProcess

Process = TypeVar("Process", bound="PointProcess")
_FEWEST_STACKED = 8


class Plate(dist.Distribution):
    """A process for each of some records. It observes a list of them, as long as the plate."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, process: "PointProcess", batch_shape: tuple[int, ...]) -> None:
        if len(batch_shape) != 1:
            raise ValueError(f"Records are observed under one plate, along its last axis; got the shape {batch_shape}.")
        self.process = process
        super().__init__(batch_shape, validate_args=False)

    @dist.constraints.dependent_property
    def support(self) -> Any:
        return self.process.support

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return self.process.sample(key, sample_shape)

    def expand(self, batch_shape: Sequence[int]) -> "Plate":
        return Plate(self.process, tuple(batch_shape))

    def _at_resolution(self, resolution: Resolution) -> "Plate":
        return Plate(self.process._at_resolution(resolution), self.batch_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> jax.Array:
        check_float64()
        return self.process._member_log_probs(self._records(value))

    def members(self, value: Any) -> list["PointProcess"]:
        records = self._records(value)
        return [self.process._member(index, records) for index in range(len(records))]

    def _records(self, value: Any) -> Records:
        records = as_records(value)
        if len(records) != self.batch_shape[0]:
            raise ValueError(
                f"The plate has size {self.batch_shape[0]}, but its site observes {len(records)} record(s). Give obs a "
                "list with one record for each."
            )
        return records


def entry_of(value: Any, index: Any, size: int, event_dim: int = 0) -> Any:
    """A parameter's entry for one record, or the whole of it if the records share it."""
    if not isinstance(value, np.ndarray | jax.Array) or value.ndim <= event_dim or len(value) != size:
        return value
    if isinstance(index, int) and not is_tracer(value):
        return np.asarray(value)[index]
    return jnp.asarray(value)[index]


def member_of(process: Process, index: Any, size: int) -> Process:
    member = copy.copy(process)
    for name, value in vars(process).items():
        event_dim = process.arg_constraints[name].event_dim if name in process.arg_constraints else 0
        setattr(member, name, entry_of(value, index, size, event_dim))
    member._batch_shape = ()
    return member


def stacked_log_probs(process: "PointProcess", records: Records) -> jax.Array:
    """Records whose packed arrays have the same shapes are stacked, and evaluated together."""
    first = process._member(0, records)
    packs = [first._packed(record) for record in records]
    if isinstance(packs[0], Concrete):
        return _traced_apart(process, records)

    def one(index: Any, packed: Any) -> jax.Array:
        return process._member(index, records).packed_log_prob(packed)

    return _in_groups(one, packs)


def _traced_apart(process: "PointProcess", records: Records) -> jax.Array:
    """A user's code needs concrete events. It is traced for each record, and like traces are stacked."""
    parameters = {name: value for name, value in vars(process).items() if isinstance(value, jax.Array)}

    def log_prob(record: Any, index: Any, parameters: dict[str, Any]) -> jax.Array:
        whole = copy.copy(process)
        for name, value in parameters.items():
            setattr(whole, name, value)
        return whole._member(index, records).log_prob(record)

    traces = [hoist(functools.partial(log_prob, record), 0, parameters) for record in records]
    return _in_groups(lambda index, trace: trace(index, parameters), traces)


def sum_of_loop(terms: Sequence[Callable[[], Any]]) -> Any:
    """The sum of some functions' values. Where many compute alike, as a loop's sites do, they are stacked."""
    if len(terms) < _FEWEST_STACKED:
        return sum(term() for term in terms)
    traces = [hoist(term) for term in terms]
    total: Any = 0.0
    for members in _alike(traces).values():
        own = [traces[index] for index in members]
        if len(own) < _FEWEST_STACKED:
            total += sum(trace() for trace in own)
        else:
            total += jnp.sum(jax.vmap(Hoisted.__call__)(jax.tree.map(_stack, *own)))
    return total


def _alike(items: list[Any]) -> dict[Hashable, list[int]]:
    """The positions of pytrees, by their structure and their arrays' shapes."""
    groups: dict[Hashable, list[int]] = {}
    for index, item in enumerate(items):
        leaves, tree = jax.tree.flatten(item)
        groups.setdefault((tuple(map(np.shape, leaves)), tree), []).append(index)
    return groups


def _in_groups(function: Callable[[Any, Any], jax.Array], items: list[Any]) -> jax.Array:
    """``function(index, item)`` for each of some pytrees. Groups are padded, so that similar data share code."""
    groups = _alike(items)
    values = jnp.zeros(len(items))
    for key in sorted(groups, key=lambda key: key[0]):  # type: ignore[index]
        members = np.array(groups[key])
        indices = members if len(groups) == 1 else pad(members, 8, repeat=True)
        stacked = jax.tree.map(_stack, *(items[index] for index in indices))
        is_real = np.arange(len(indices)) < len(members)
        values = values.at[indices].add(jnp.where(is_real, jax.vmap(function)(indices, stacked), 0.0))
    return values


def _stack(*arrays: Any) -> Any:
    is_traced = any(is_tracer(each) for each in arrays)
    return jnp.stack(arrays) if is_traced else jnp.asarray(np.stack(arrays))

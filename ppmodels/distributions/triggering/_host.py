"""Compiled loops as JAX functions that have two derivatives, and a store for what they prepare from the data."""

import functools
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.threads import cores
from ppmodels.distributions._callbacks import called_back

Made = TypeVar("Made")
# From a shape's numbers, the positions of those that vary, an order and some data, to a row for each of some places:
# the value, then up to that order the gradient, then the lower triangle of the Hessian.
HostFunction = Callable[..., np.ndarray]

_MOST_KEPT = 200
_MOST_KEPT_BYTES = 400_000_000
# One fit needs so many at once, however large they are.
_FEWEST_KEPT = 6


def key_of(*arrays: np.ndarray) -> np.ndarray:
    """Equal data have equal keys."""
    digest = hashlib.blake2b(digest_size=16)
    for array in arrays:
        digest.update(repr(array.shape).encode())
        digest.update(array.tobytes())
    return np.frombuffer(digest.digest(), np.uint32)


class _Store:
    """The last few things that were made. Each follows from its key alone, so losing one costs only time."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._kept: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()

    def __call__(self, key: Hashable, make: Callable[[], Made]) -> Made:
        with self._lock:
            if key in self._kept:
                self._kept.move_to_end(key)
                return self._kept[key][0]
        made = make()
        with self._lock:
            self._kept[key] = made, sum(getattr(each, "nbytes", 0) for each in jax.tree.leaves(made))
            while len(self._kept) > _MOST_KEPT or (len(self._kept) > _FEWEST_KEPT and self._bytes() > _MOST_KEPT_BYTES):
                self._kept.popitem(last=False)
        return made

    def _bytes(self) -> int:
        return sum(size for _, size in self._kept.values())


kept = _Store()


def on_all_cores(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    if len(items) == 1 or cores() == 1:
        return list(map(work, items))
    return list(_pool().map(work, items))


@functools.cache
def _pool() -> ThreadPoolExecutor:
    """Starting threads would take as long as a pass over a small catalogue."""
    return ThreadPoolExecutor(cores(), "ppmodels")


def parts(n: int, n_parts: int) -> list[slice]:
    cuts = np.unique(np.arange(n_parts + 1) * n // n_parts).tolist()
    return list(map(slice, cuts[:-1], cuts[1:])) or [slice(0, 0)]


def n_columns(n_varied: int, order: int) -> int:
    return 1 + (n_varied if order else 0) + (n_varied * (n_varied + 1) // 2 if order == 2 else 0)


def _called(function: HostFunction, varied: tuple[int, ...], n_rows: int, order: int, numbers: Any, data: Any) -> Any:
    def run(numbers: np.ndarray, data: Any) -> list[np.ndarray]:
        return [function(numbers, varied, order, data)]

    return called_back(run, [(n_rows, n_columns(len(varied), order))], numbers, data)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _values(function: HostFunction, varied: tuple[int, ...], n_rows: int, numbers: Any, data: Any) -> jax.Array:
    return _called(function, varied, n_rows, 0, numbers, data)[:, 0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _with_slopes(function: HostFunction, varied: tuple[int, ...], n_rows: int, numbers: Any, data: Any) -> Any:
    found = _called(function, varied, n_rows, 1, numbers, data)
    return found[:, 0], found[:, 1:]


@_values.defjvp
def _first(function: HostFunction, varied: tuple[int, ...], n_rows: int, primals: Any, tangents: Any) -> Any:
    values, slopes = _with_slopes(function, varied, n_rows, *primals)
    return values, slopes @ tangents[0][np.array(varied)]


@_with_slopes.defjvp
def _second(function: HostFunction, varied: tuple[int, ...], n_rows: int, primals: Any, tangents: Any) -> Any:
    found = _called(function, varied, n_rows, 2, *primals)
    n = len(varied)
    slopes = found[:, 1 : 1 + n]
    move = tangents[0][np.array(varied)]
    # Entry k of the triangle moves the slopes of its row and of its column.
    rows, columns = np.tril_indices(n)
    eye = np.eye(n)
    moves = eye[rows] * move[columns, None] + eye[columns] * (move[rows] * (rows != columns))[:, None]
    return (found[:, 0], slopes), (slopes @ move, found[:, 1 + n :] @ moves)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def on_host(function: HostFunction, varied: tuple[int, ...], n_rows: int, numbers: Sequence[Any], data: Any) -> Any:
    """The function's values, with derivatives in those of the numbers that are ``varied``. The data are integers."""
    return _values(function, varied, n_rows, jnp.stack([jnp.asarray(each, float) for each in numbers]), data)

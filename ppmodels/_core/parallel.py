"""Independent tasks, here or on an executor. Each task seeds itself, so results do not depend on where it runs."""

import functools
import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

from ppmodels._core.limits import Limits, limits, task_limits
from ppmodels._core.precision import FORKED, in_float64
from ppmodels._core.progress import progress_bar
from ppmodels._core.threads import cores, keeping_warning_filters, one_blas_thread
from ppmodels._core.unstable import forks

# Tasks for other processes go in at most so many parcels, each with a copy of the function and all that it holds.
_MOST_PARCELS = 64


def run_each(
    function: Callable[[Any], Any],
    items: Iterable[Any],
    executor: Any,
    label: str,
    progress: bool | None = None,
    *,
    threads: bool = False,
    lost: Callable[[Exception], Any] | None = None,
) -> list[Any]:
    """``function(item)`` for each item, in order and in float64.

    Args:
        executor: None, a ``concurrent.futures`` executor, or a Dask client.
        threads: With no executor, whether to use threads, which pays if the work is in compiled code.
        lost: Gives what stands in for the result of a task whose worker failed. Without it, that is an error.
    """
    items, results = list(items), []
    with progress_bar(label, len(items), progress) as bar:
        for result in _results(function, items, executor, threads, lost):
            results.append(result)
            bar.update()
    return results


def as_task(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The function for another thread: in float64, and under the limits that are in force here."""
    given = limits()

    @in_float64
    def task(item: Any) -> Any:
        with task_limits(given):
            return function(item)

    return task


def check_executor(executor: Any) -> None:
    if executor is not None and not (isinstance(executor, Executor) or hasattr(executor, "scheduler_info")):
        raise ValueError(f"executor must be a concurrent.futures executor or a Dask Client; got {executor!r}.")
    if forks(executor):
        raise ValueError(FORKED)


def _results(function: Any, items: list[Any], executor: Any, threads: bool, lost: Any) -> Iterator[Any]:
    check_executor(executor)
    if executor is None and not threads:
        yield from map(in_float64(function), items)
    elif executor is None:
        with keeping_warning_filters(), one_blas_thread(), ThreadPoolExecutor(cores()) as pool:
            yield from pool.map(as_task(function), items)
    elif isinstance(executor, ThreadPoolExecutor):
        with keeping_warning_filters(), one_blas_thread():
            yield from executor.map(as_task(function), items)
    else:
        yield from _elsewhere(function, items, executor, lost)


def _elsewhere(function: Any, items: list[Any], executor: Any, lost: Any) -> Iterator[Any]:
    """By cloudpickle, which also carries lambdas and the functions of a notebook."""
    import cloudpickle

    payload, size = cloudpickle.dumps(function), max(1, -(-len(items) // _MOST_PARCELS))
    parcels = [items[first : first + size] for first in range(0, len(items), size)]
    options = {} if isinstance(executor, Executor) else {"pure": False}
    futures = [
        executor.submit(_run_parcel, payload, cloudpickle.dumps(parcel), limits(), **options) for parcel in parcels
    ]
    try:
        for parcel, future in zip(parcels, futures, strict=True):
            try:
                results = pickle.loads(future.result())
            except Exception as error:
                if lost is None:
                    raise
                results = [lost(error) for _ in parcel]
            yield from results
    finally:
        for future in futures:
            future.cancel()


# One copy in each worker, so that its parcels share compiled code. Other values in a closure make another payload.
_unpacked = functools.lru_cache(maxsize=2)(pickle.loads)


@in_float64
def _run_parcel(payload: bytes, parcel: bytes, given: Limits) -> bytes:
    import cloudpickle

    with keeping_warning_filters(), task_limits(given):
        return cloudpickle.dumps([_unpacked(payload)(item) for item in pickle.loads(parcel)])

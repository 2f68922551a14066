"""How many threads to use, and safe use of the state that all of a process's threads share."""

import functools
import os
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any

# NumPyro keeps the handlers of all threads in one list. Hold this lock to enter a handler, or to run a statement such
# as numpyro.sample. Take it inside a compiled function, not around the call: it is then held only while JAX traces,
# and never by a thread that is waiting for another's compilation.
numpyro_lock = threading.RLock()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (so that its BLAS is loaded, and found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class Shared:
    """A context that changes the whole process, so the first thread to come enters it and the last to go leaves it."""

    def __init__(self, context: Callable[[], AbstractContextManager[Any]]) -> None:
        self._context = context
        self._lock = threading.Lock()
        self._holders = 0
        self._entered = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._holders == 0:
                self._entered.enter_context(self._context())
            self._holders += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._entered.close()


_BLAS_LIMIT = Shared(lambda: _controller().limit(limits=1, user_api="blas"))
_FILTERS = Shared(warnings.catch_warnings)


def one_blas_thread() -> AbstractContextManager[None]:
    """A context for many small factorisations, between which NumPy's and SciPy's thread pools would fight."""
    return _BLAS_LIMIT


def keeping_warning_filters() -> AbstractContextManager[None]:
    """A context for work on threads. pandas and ArviZ change the filters briefly, and for good if they overlap."""
    return _FILTERS


class _ThreadPattern(threading.local):
    """Stands for the pattern in a warning filter. It matches nothing, but on a thread that has set its own."""

    match: Any = re.compile("(?!)").match


@contextmanager
def ignoring_warnings(message: str = "") -> Iterator[None]:
    """Ignore this thread's warnings that start with a pattern.

    ``warnings.catch_warnings`` would silence every thread, and for good if two of them overlap.
    """
    pattern = _ThreadPattern()
    pattern.match = re.compile(message).match
    entry = ("ignore", pattern, Warning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        # Other code may have swapped the list for a copy meanwhile.
        lists: list[Any] = [filters, warnings.filters]
        for each in lists:
            with suppress(ValueError):
                each.remove(entry)

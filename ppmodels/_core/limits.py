"""Limits on the size of a job, so that a slip such as a bin width in the wrong unit does not fill the memory."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ppmodels._core.errors import ExplosionError, check_choice, check_integer


@dataclass(frozen=True)
class Limits:
    """The largest job that is attempted. See ``pp.limits``.

    Attributes:
        weights: Functions in one basis.
        cells: In a quadrature grid.
        bins: Bins times channels in one record.
        channels: Channels or types in one record.
        parameters: In a fit that needs their dense Hessian, or samples them as links.
        events: In one simulation; the default of ``max_events``.
        links: Pairs of channels in a Hawkes network or a coupled GLM.
        splines: In one ``Smooth``, whose penalty is dense.
    """

    weights: int = 250_000
    cells: int = 20_000_000
    bins: int = 200_000_000
    channels: int = 20_000
    parameters: int = 15_000
    events: int = 20_000_000
    links: int = 250_000
    splines: int = 2000


_lock = threading.Lock()
_of_process = Limits()
_of_task: ContextVar[Limits | None] = ContextVar("limits", default=None)


def limits(**changes: float) -> Limits:
    """The limits in force, after making any changes. They hold for this process, and for tasks that it hands out.

    Example:
        >>> pp.limits().channels
        20000
    """
    global _of_process
    whole: dict[str, Any] = {}
    for name, value in changes.items():
        check_choice("limit", name, asdict(_of_process))
        whole[name] = check_integer(name, int(value) if isinstance(value, float) and value.is_integer() else value)
    of_task = _of_task.get()
    if whole and of_task is not None:
        _of_task.set(replace(of_task, **whole))
    elif whole:
        with _lock:
            _of_process = replace(_of_process, **whole)
    return _of_task.get() or _of_process


@contextmanager
def task_limits(given: Limits) -> Iterator[None]:
    """Run a task under the limits of whoever handed it out, leaving those of the worker's other threads alone."""
    token = _of_task.set(given)
    try:
        yield
    finally:
        _of_task.reset(token)


def check_limit(name: str, size: float, job: str, n_bytes: float, remedy: str) -> None:
    if not size <= getattr(limits(), name):
        unit, power = next((each for each in (("TB", 1e12), ("GB", 1e9)) if n_bytes >= each[1]), ("MB", 1e6))
        raise ValueError(
            f"{job} would need {size:,.0f} {name} and about {n_bytes / power:,.3g} {unit} of memory, over the limit of "
            f"{getattr(limits(), name):,}. {remedy}, or raise the limit with pp.limits({name}=...)."
        )


def check_bins(n_bins: float, n_channels: int, width: float) -> None:
    job = f"A bin width of {width:g} for {n_channels} channel(s)"
    check_limit("bins", n_bins * n_channels, job, 25.0 * n_bins * n_channels, "Use wider bins")


def check_weights(shape: tuple[int, ...]) -> None:
    """The memory is for 2,000 draws, and a band a few rows of the basis wide."""
    size = 1.0
    for each in shape:
        size *= each
    job = f"A basis of {' by '.join(f'{each:,}' for each in shape)} functions"
    check_limit("weights", size, job, 8 * size * (2000 + 12 * size / max(shape)), "Use a coarser basis")


def event_cap(max_events: int | None) -> int:
    return limits().events if max_events is None else check_integer("max_events", max_events)


def check_parameters(size: int) -> None:
    check_limit("parameters", size, "This fit", 32.0 * size**2, "Use a smaller model")


def check_links(n_channels: int) -> None:
    """The memory is for 2,000 draws."""
    job = f"A network of {n_channels:,} channels"
    check_limit("links", n_channels**2, job, 16_000.0 * n_channels**2, "Pool or drop some channels")


def check_cap(count: Any, cap: int, cause: str, margin: int = 0) -> None:
    """An expected count, not yet drawn, is let be ``margin`` times the cap."""
    if not count <= (margin * cap + 100 if margin else cap):
        raise ExplosionError(
            f"The simulation stopped at the cap of {cap:,} events: {cause}. Use a shorter window, or raise "
            "max_events if that many are expected."
        )


def poisson_counts(means: np.ndarray, rng: np.random.Generator, cap: int) -> np.ndarray:
    cause = f"about {np.sum(means):.3g} are expected"
    check_cap(np.sum(means), cap, cause, 2)
    counts = rng.poisson(means)
    check_cap(np.sum(counts), cap, cause)
    return counts

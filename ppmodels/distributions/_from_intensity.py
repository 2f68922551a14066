"""The likelihood of a process that gives only its ``log_intensity``, and the check of its quadrature.

Panels are cut at every event, and shrink toward it from the right, where excitation and recovery are quickest.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad, padded_size
from ppmodels.data import Events
from ppmodels.data._replicates import Records, total_count
from ppmodels.distributions._packed import Resolution, check_is_close, statistical_tolerance
from ppmodels.domains._quadrature import ORDER, gauss, nodes_in
from ppmodels.domains._stretches import is_within

if TYPE_CHECKING:
    from ppmodels.distributions._process import PointProcess

_EVEN_PANELS = 32
_MOST_HALVINGS = 4
# In events. Quadrature is refined to this while that is cheap, and then only as far as inference needs.
_FINE_TOLERANCE = 1e-3
_CHEAP_HALVINGS = 2
# A plate of many short records would be mostly padding at the usual size.
_LEAST = 256


def as_columns(process: "PointProcess", values: Any, n: int, what: str = "log_intensity") -> Any:
    """Shape ``(n, channels)``, in NumPy if the values are."""
    shape = np.shape(values)
    if shape != (n, process.n_channels) and (shape != (n,) or process.n_channels > 1):
        wanted = f"({n},)" if process.n_channels == 1 else f"({n}, {process.n_channels})"
        raise ValueError(
            f"{type(process).__name__}.{what} gave shape {shape} for {n} times; it must give {wanted}. For several "
            "channels, set n_channels."
        )
    return values.reshape(n, process.n_channels)


def _log_intensity(process: "PointProcess", record: Events, at: np.ndarray) -> jax.Array:
    """Shape ``(padded, channels)``."""
    times = _padded_times(record, at)
    return jnp.asarray(as_columns(process, process.log_intensity(record._with_history(), times), len(times)), float)


def _padded_times(record: Events, at: np.ndarray) -> np.ndarray:
    return pad(at if len(at) else np.array(record.window[1:]), _LEAST, repeat=True)


def _cuts(process: "PointProcess", record: Events, *others: np.ndarray) -> np.ndarray:
    halvings = process._resolution.halvings
    start, end = record.window
    events = np.unique([start, *record._with_history().times.clip(start), *record.gaps.ravel(), end])
    shares = 4.0 ** -np.arange(1, 3 + 2 * halvings)
    graded = events[:-1, None] + np.diff(events)[:, None] * shares
    known = np.clip(np.ravel(process.breaks(record._with_history())), start, end)
    cuts = np.unique(np.concatenate([events, graded.ravel(), np.linspace(start, end, _EVEN_PANELS + 1), known]))
    for _ in range(halvings):
        cuts = np.union1d(cuts, (cuts[1:] + cuts[:-1]) / 2)
    return np.unique(np.concatenate([cuts, *others]))


def _masses(process: "PointProcess", record: Events, cuts: np.ndarray) -> jax.Array:
    """Each node's part of the integral, ``(padded, channels)``."""
    nodes = nodes_in(cuts[:-1], cuts[1:], gauss()).ravel()
    weights = np.outer(np.diff(cuts), gauss()[1]).ravel()
    if len(record.gaps):  # the intensity need not be defined there
        is_observed = is_within(record._stretches, nodes)
        nodes = np.where(is_observed, nodes, nodes[np.argmax(is_observed)])
        weights = weights * is_observed
    return jnp.exp(_log_intensity(process, record, nodes)) * pad(weights, _LEAST)[:, None]


def by_quadrature(process: "PointProcess", record: Events, at: np.ndarray) -> jax.Array:
    """The compensator, ``(padded, channels)``."""
    cuts = _cuts(process, record, at)
    totals = jnp.pad(jnp.cumsum(_masses(process, record, cuts), axis=0), ((1, 0), (0, 0)))
    before_window = totals[ORDER * np.searchsorted(cuts, record.window[0])]
    return totals[pad(ORDER * np.searchsorted(cuts, at), _LEAST)] - before_window


def _is_exact(process: "PointProcess") -> bool:
    from ppmodels.distributions._process import PointProcess

    return type(process).compensator is not PointProcess.compensator


def _compensator(process: "PointProcess", record: Events, at: np.ndarray) -> jax.Array:
    """From the window's start, though a user's own counts from that of the history."""
    if not _is_exact(process):
        return by_quadrature(process, record, at)
    times = pad(np.append(record.window[0], at), _LEAST, repeat=True)
    values = as_columns(process, process.compensator(record._with_history(), times), len(times), "compensator")
    return jnp.asarray(values[1:] - values[0], float)


def _integral(process: "PointProcess", record: Events) -> jax.Array:
    if _is_exact(process):
        ends = _compensator(process, record, record._stretches.ravel())[: record._stretches.size]
        return jnp.sum(ends[1::2] - ends[::2])
    return _masses(process, record, _cuts(process, record)).sum()


def log_likelihood(process: "PointProcess", records: Records) -> jax.Array:
    total = jnp.zeros(())
    for record in records:
        is_own = pad(record._codes[:, None] == np.arange(process.n_channels), _LEAST)
        total += jnp.sum(jnp.where(is_own, _log_intensity(process, record, record.times), 0.0))
        total -= _integral(process, record)
    return total


def _joined(parts: list[jax.Array], at: Sequence[np.ndarray]) -> jax.Array:
    firsts = np.cumsum([0, *map(len, parts[:-1])])
    rows = np.concatenate([first + np.arange(len(times)) for first, times in zip(firsts, at, strict=True)])
    return jnp.concatenate(parts)[pad(rows)]


def intensities(process: "PointProcess", records: Records, at: Sequence[np.ndarray]) -> jax.Array:
    logs = [_log_intensity(process, record, times) for record, times in zip(records, at, strict=True)]
    return jnp.exp(_joined(logs, at))


def compensators(process: "PointProcess", records: Records, at: Sequence[np.ndarray]) -> jax.Array:
    return _joined([_compensator(process, record, times) for record, times in zip(records, at, strict=True)], at)


def memory_cost(process: "PointProcess", records: Records) -> int:
    """From the largest array in a trace, as a user's code may well hold one entry for each time and event."""
    longest = max(records, key=len)
    traced = jax.make_jaxpr(lambda: _integral(process, longest) + _log_intensity(process, longest, longest.times))()
    largest = max(int(np.prod(each.aval.shape)) for equation in traced.eqns for each in equation.outvars)  # type: ignore[attr-defined]
    return max(2 * largest, padded_size(total_count(records))) * len(records)


def needed_resolution(process: "PointProcess", records: Records) -> Resolution | None:
    """The fewest halvings after which one more changes the integral little."""
    _check_is_predictable(process, max(records, key=len))
    coarse = statistical_tolerance(total_count(records))

    def integrals(halvings: int) -> np.ndarray:
        finer = process._at_resolution(Resolution(halvings=halvings))
        return np.array([_masses(finer, record, _cuts(finer, record)).sum() for record in records])

    halvings = process._resolution.halvings
    used = integrals(halvings)
    while True:
        finer = integrals(halvings + 1)
        error = np.abs(used - finer).sum()
        tolerance = _FINE_TOLERANCE if halvings < _CHEAP_HALVINGS else coarse
        if not error > tolerance or halvings >= _MOST_HALVINGS:
            break
        halvings += 1
        used = finer
    if _is_exact(process):
        _check_compensator(process, records, finer.sum(), 5 * error)
        return None
    remedy = "Define breaks(events) to say where it jumps, or give its exact compensator(events, at)"
    check_is_close(error, total_count(records), f"{type(process).__name__}'s intensity", remedy)
    return Resolution(halvings=halvings) if halvings > process._resolution.halvings else None


def _check_compensator(process: "PointProcess", records: Records, reference: float, slack: float) -> None:
    given = sum(float(_integral(process, record)) for record in records)
    if abs(given - reference) > slack + 1e-3 * max(reference, 1):
        raise ValueError(
            f"{type(process).__name__}.compensator gives {given:.6g} over the window, but integrating the intensity "
            f"gives {reference:.6g}. Correct the compensator, or leave it out."
        )


def _check_is_predictable(process: "PointProcess", record: Events) -> None:
    """An intensity that sees the event itself, or later ones, gives no likelihood."""
    if len(record) < 2:
        return
    time = record.times[len(record) // 2]
    at = np.array([time])
    with_all = _log_intensity(process, record, at)[0]
    with_earlier = _log_intensity(process, record._with_history().select(record._with_history().times < time), at)[0]
    if not np.allclose(with_all, with_earlier, rtol=1e-6, atol=1e-6, equal_nan=True):
        raise ValueError(
            f"{type(process).__name__}.log_intensity at {time:g} changes when the events from that time on are left "
            "out. It may use only those strictly before each time: compare with <, or use "
            "np.searchsorted(events.times, at) with its default side."
        )

"""The true times of rounded events, drawn given a renewal process.

Every other event is offered another candidate, and takes it by Metropolis's rule. For this, a wait that begins after a
gap or a history is taken as that of a stationary process, and one that a gap cuts off as censored.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad
from ppmodels.data._candidates import Candidates
from ppmodels.distributions.inexact._rates import rates_at
from ppmodels.distributions.poisson._process import PoissonProcess
from ppmodels.distributions.renewal._laws import Family
from ppmodels.distributions.renewal._process import RenewalProcess
from ppmodels.domains._stretches import stretch_of

_SWEEPS = 2
_TINY = 1e-300


class Runs(NamedTuple):
    """The events in runs of one channel in one stretch. All but ``order`` and ``edges`` are in that order.

    Attributes:
        edges: The start and the end of each event's stretch.
        is_new: Whether the wait from that start is a whole interval.
    """

    order: np.ndarray
    edges: np.ndarray
    is_first: np.ndarray
    is_last: np.ndarray
    is_new: np.ndarray


def rechosen(process: RenewalProcess, candidates: Candidates, chosen: np.ndarray, rng: np.random.Generator) -> Any:
    if "runs" not in candidates.kept:
        candidates.kept["runs"] = _runs(candidates, process._is_new)
    order, edges, is_first, is_last, is_new = candidates.kept["runs"]
    rows = np.arange(len(order))
    clock, edges, log_speeds = (values[order] for values in _on_its_clock(process, candidates, edges))
    law, codes = process._law, pad(candidates.codes[order])
    # The rows that need a survival function: first waits of unknown age, and then last ones.
    aged, last = np.flatnonzero(is_first & ~is_new), np.flatnonzero(is_last)
    open_codes = pad(codes[np.append(aged, last)], 16)
    log_terms = _compiled_log_terms if isinstance(law, Family) else _log_terms

    def log_probs(choice: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What depends on each event alone, and what on it and the one before. The second has a 0 after the last."""
        times = clock[rows, choice]
        waits = times - np.where(is_first, edges[:, 0], np.roll(times, 1))
        open_waits = pad(np.append(waits[aged], edges[last, 1] - times[last]), 16, repeat=True)
        found = log_terms(law, codes, pad(waits, repeat=True), open_codes, open_waits)
        densities, survivals = np.where(waits > 0, np.asarray(found[0])[rows], -np.inf), np.asarray(found[1])
        alone = log_speeds[rows, choice] + np.where(is_new, densities, 0.0)
        np.add.at(alone, np.append(aged, last), survivals[: len(aged) + len(last)])
        return alone, np.append(np.where(is_first, 0.0, densities), 0.0)

    choice = chosen[order]
    alone, linked = log_probs(choice)
    for half in range(2 * _SWEEPS):
        offered = np.where(rows % 2 == half % 2, rng.integers(candidates.size, size=len(rows)), choice)
        new_alone, new_linked = log_probs(offered)
        with np.errstate(invalid="ignore"):
            gains = new_alone - alone + (new_linked - linked)[:-1] + (new_linked - linked)[1:]
        is_taken = (offered != choice) & (gains > -rng.standard_exponential(len(rows)))
        choice, alone = np.where(is_taken, offered, choice), np.where(is_taken, new_alone, alone)
        linked = np.where(np.append(is_taken, False) | np.append(False, is_taken), new_linked, linked)
    return choice[np.argsort(order)]


def _log_terms(law: Any, codes: Any, waits: Any, open_codes: Any, open_waits: Any) -> tuple[jax.Array, jax.Array]:
    densities = law.of(codes).log_density(jnp.maximum(waits, _TINY))
    return densities, law.of(open_codes).log_survival(jnp.maximum(open_waits, _TINY))


_compiled_log_terms = jax.jit(_log_terms)


def _runs(candidates: Candidates, starts_new: bool) -> Runs:
    records = candidates.records
    own = [np.minimum(stretch_of(each._stretches, each.times), len(each._stretches) - 1) for each in records]
    edges = np.concatenate([each._stretches[rows] for each, rows in zip(records, own, strict=True)])
    sizes = list(map(len, records))
    record = np.repeat(np.arange(len(records)), sizes)
    opens = np.repeat([each.window[0] if each._history is None else np.nan for each in records], sizes)
    order = np.argsort(candidates.codes, kind="stable")
    keys = np.column_stack([candidates.codes, record, np.concatenate(own)])[order]
    is_first = np.append(True, (keys[1:] != keys[:-1]).any(axis=1))
    return Runs(order, edges, is_first, np.roll(is_first, -1), is_first & starts_new & (edges[:, 0] == opens)[order])


def _on_its_clock(process: RenewalProcess, candidates: Candidates, edges: np.ndarray) -> tuple[np.ndarray, ...]:
    """The integral of the speed up to each candidate and each edge, and the log of the speed at the candidates."""
    records, times = candidates.records, candidates.rows[..., 0]
    if process._speed is None:
        return times, edges, np.zeros(times.shape)
    poisson = PoissonProcess(process._speed)._at_resolution(process._resolution)
    speeds = np.broadcast_to(rates_at(poisson, candidates), times.shape)
    at = [own.ravel() for own in candidates.apart(np.column_stack([times[:, 0], edges]))]
    totals = np.asarray(poisson.compensators(records, at))[: 3 * len(times)].reshape(len(times), 3, -1)
    totals = totals[np.arange(len(times)), :, candidates.codes]
    return totals[:, :1] + (speeds + speeds[:, :1]) / 2 * (times - times[:, :1]), totals[:, 1:], np.log(speeds)

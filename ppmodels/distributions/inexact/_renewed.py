"""The true times of rounded events, drawn given a renewal process.

Every other event is offered another candidate, and takes it by Metropolis's rule. An unfinished interval is taken as
indifferent to such a move.
"""

import numpy as np

from ppmodels._core.padding import pad
from ppmodels.data._candidates import Candidates
from ppmodels.distributions.inexact._rates import rates_at
from ppmodels.distributions.poisson._process import PoissonProcess
from ppmodels.distributions.renewal._process import RenewalProcess
from ppmodels.domains._stretches import stretch_of

_SWEEPS = 2


def rechosen(
    process: RenewalProcess, candidates: Candidates, chosen: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    if "order" not in candidates.kept:
        candidates.kept["order"] = _in_sequence(candidates)
    order, has_earlier = candidates.kept["order"]
    rows = np.arange(len(order))
    clock, log_speeds = (values[order] for values in _on_its_clock(process, candidates))
    law = process._law.of(pad(candidates.codes[order]))

    def log_densities(choice: np.ndarray) -> np.ndarray:
        """Of the interval that each event ends, and a 0 for none after the last."""
        lengths = np.diff(clock[rows, choice], prepend=0)
        is_possible = has_earlier & (lengths > 0)
        logs = np.asarray(law.log_density(pad(np.where(is_possible, lengths, 1.0), repeat=True)))[rows]
        return np.append(np.where(is_possible, logs, np.where(has_earlier, -np.inf, 0.0)), 0.0)

    choice = chosen[order]
    current = log_densities(choice)
    for half in range(2 * _SWEEPS):
        offered = np.where(rows % 2 == half % 2, rng.integers(candidates.size, size=len(rows)), choice)
        new = log_densities(offered)
        with np.errstate(invalid="ignore"):
            gains = (new - current)[:-1] + (new - current)[1:] + log_speeds[rows, offered] - log_speeds[rows, choice]
        is_taken = (offered != choice) & (gains > -rng.standard_exponential(len(rows)))
        choice = np.where(is_taken, offered, choice)
        current = np.where(np.append(is_taken, False) | np.append(False, is_taken), new, current)
    return choice[np.argsort(order)]


def _in_sequence(candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
    """The events channel after channel, and whether each ends an interval that was watched from its start."""
    records = candidates.records
    stretch = np.concatenate([stretch_of(each._stretches, each.times) for each in records])
    record = np.repeat(np.arange(len(records)), list(map(len, records)))
    order = np.argsort(candidates.codes, kind="stable")
    keys = np.column_stack([candidates.codes, record, stretch])[order]
    return order, np.append(False, (keys[1:] == keys[:-1]).all(axis=1))


def _on_its_clock(process: RenewalProcess, candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
    """The integral of the speed up to each candidate, and the log of the speed there."""
    records, times = candidates.records, candidates.rows[..., 0]
    if process._speed is None:
        return times, np.zeros(times.shape)
    poisson = PoissonProcess(process._speed).at_resolution(process.resolution)
    speeds = np.broadcast_to(rates_at(poisson, candidates), times.shape)
    totals = np.asarray(poisson.compensators(records, [record.times for record in records]))
    first = totals[np.arange(len(times)), candidates.codes]
    return first[:, None] + (speeds + speeds[:, :1]) / 2 * (times - times[:, :1]), np.log(speeds)

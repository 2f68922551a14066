"""The true times of rounded events, drawn given any process that has an intensity.

The record is cut into blocks of several ticks. One event on the first tick of each is offered another candidate, and
takes it by Metropolis's rule on the likelihood of its own block. Later blocks hardly notice so small a move.
"""

import numpy as np

from ppmodels.data._candidates import Candidates
from ppmodels.distributions._process import PointProcess

_EVENTS_IN_A_BLOCK = 6
_TICKS_IN_A_BLOCK = 3


def rechosen(process: PointProcess, candidates: Candidates, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    records = candidates.records
    found = [np.unique(each._ticks.bounds(each.times, each._stretches)[0], return_counts=True) for each in records]
    cuts = [np.append(starts, record.window[1]) for (starts, _), record in zip(found, records, strict=True)]
    is_start = np.concatenate([np.arange(len(own)) < len(own) - 1 for own in cuts])
    counts = np.concatenate([own for _, own in found])
    tick, firsts = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - counts
    stride = max(_TICKS_IN_A_BLOCK, round(_EVENTS_IN_A_BLOCK / counts.mean()))

    def log_probs(chosen: np.ndarray) -> np.ndarray:
        """From each tick that has events up to the next."""
        moved = candidates.records_at(chosen)
        rates = np.asarray(process.intensities(moved, candidates.as_places(candidates.rows_at(chosen))))
        masses = np.asarray(process._observed_compensators(moved, cuts))[: len(is_start)].sum(axis=1)
        with np.errstate(divide="ignore"):
            logs = np.log(rates[np.arange(len(chosen)), candidates.codes])
        return np.bincount(tick, logs) - np.diff(masses)[is_start[:-1]]

    current = log_probs(chosen)
    for offset in np.resize(rng.permutation(stride), round(stride * min(counts.mean(), _EVENTS_IN_A_BLOCK))):
        leading = np.arange(offset, len(counts), stride)
        if not len(leading):
            continue
        movers = firsts[leading] + rng.integers(counts[leading])
        offered = chosen.copy()
        offered[movers] = rng.integers(candidates.size, size=len(movers))
        new = log_probs(offered)
        with np.errstate(invalid="ignore"):
            gains = np.add.reduceat(new, leading) - np.add.reduceat(current, leading)
        is_taken = gains > -rng.standard_exponential(len(movers))
        offered[movers[~is_taken]] = chosen[movers[~is_taken]]
        chosen = offered
        is_new = np.append(np.zeros(offset, dtype=bool), np.repeat(is_taken, stride))[: len(counts)]
        current = np.where(is_new, new, current)
    return chosen

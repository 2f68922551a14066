"""The true times of rounded events, drawn again given a renewal process.

Every other event is offered a uniform place in its own step of the clock, and takes it by Metropolis's rule. The
process's speed is taken as constant within a step, and an unfinished interval as indifferent to such a move.
"""

import numpy as np

from ppmodels._core.padding import pad
from ppmodels.data import Events
from ppmodels.distributions.renewal._intervals import Intervals
from ppmodels.distributions.renewal._laws import Law


def redrawn_times(
    law: Law, record: Events, lengths: np.ndarray, speeds: np.ndarray, sweeps: int, rng: np.random.Generator
) -> Events:
    """``lengths`` are those of the record's intervals on the process's clock, and ``speeds`` are at their ends."""
    assert record._ticks is not None
    intervals = Intervals((record,))
    is_complete = intervals.has_event & ~intervals.spans.is_first
    own_law = law.of(pad(intervals.spans.channel))
    rows = np.flatnonzero(intervals.has_event)
    order = np.argsort(record._codes, kind="stable")
    times = record.times[order]
    low, high = record._ticks.bounds(times, record._stretches)

    def log_densities(lengths: np.ndarray) -> np.ndarray:
        logs = np.asarray(own_law.log_density(pad(np.where(lengths > 0, lengths, 1.0), repeat=True)))[: len(lengths)]
        return np.where(is_complete, np.where(lengths > 0, logs, -np.inf), 0.0)

    def after(moves: np.ndarray) -> np.ndarray:
        shifts = np.zeros(len(lengths))
        shifts[rows] = moves * speeds[rows]
        return lengths + np.diff(shifts, prepend=0)

    for half in range(2 * sweeps):
        moves = (rng.uniform(low, high) - times) * (rows % 2 == half % 2)
        gains = log_densities(after(moves)) - log_densities(lengths)
        moves *= gains[rows] + gains[rows + 1] > -rng.standard_exponential(len(rows))
        lengths = after(moves)
        times = times + moves
    return record._at(times[np.argsort(order)], are_spread=True)

"""Time with gaps. Gaps and the stretches between them are arrays of rows ``(start, end)``, in order and apart.

Stretches are closed, so a time on the edge of a gap was observed.
"""

import numpy as np

NO_GAPS = np.zeros((0, 2))
NO_GAPS.flags.writeable = False


def merged(gaps: np.ndarray, window: tuple[float, float]) -> np.ndarray:
    """Any intervals as gaps: cut to the window, sorted, and joined where they meet."""
    gaps = np.clip(gaps, *window)
    gaps = gaps[gaps[:, 0] < gaps[:, 1]]
    if not len(gaps):
        return NO_GAPS
    gaps = gaps[np.argsort(gaps[:, 0])]
    reached = np.maximum.accumulate(gaps[:, 1])
    is_first = np.append(True, gaps[1:, 0] > reached[:-1])
    is_last = np.append(is_first[1:], True)
    return np.column_stack([gaps[is_first, 0], reached[is_last]])


def complement(intervals: np.ndarray, window: tuple[float, float]) -> np.ndarray:
    """The stretches between some gaps, or the gaps between some stretches."""
    rest = np.concatenate([window[:1], intervals.ravel(), window[1:]]).reshape(-1, 2)
    return rest[rest[:, 0] < rest[:, 1]]


def difference_of(intervals: np.ndarray, others: np.ndarray, window: tuple[float, float]) -> np.ndarray:
    """The parts of some intervals that lie in the window and in none of the others."""
    outside = complement(merged(intervals, window), window)
    return complement(merged(np.concatenate([outside, others]), window), window)


def runs(is_in: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The intervals that runs of chosen bins cover."""
    changes = np.flatnonzero(np.diff(is_in.astype(int), prepend=0, append=0))
    return edges[changes].reshape(-1, 2)


def stretch_of(stretches: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The first stretch that does not end before each time. Past them all, it is their number."""
    return np.searchsorted(stretches[:, 1], times)


def is_within(stretches: np.ndarray, times: np.ndarray) -> np.ndarray:
    return times >= np.append(stretches[:, 0], np.inf)[stretch_of(stretches, times)]


def length_of(intervals: np.ndarray) -> float:
    return float(np.sum(intervals[:, 1] - intervals[:, 0]))


def _totals(stretches: np.ndarray) -> np.ndarray:
    """The observed time up to each start and each end."""
    totals = np.append(0.0, np.cumsum(stretches[:, 1] - stretches[:, 0]))
    return np.column_stack([totals[:-1], totals[1:]])


def observed_until(stretches: np.ndarray, times: np.ndarray) -> np.ndarray:
    """How much time was observed before each time."""
    if not len(stretches):
        return np.zeros(np.shape(times))
    return np.interp(times, stretches.ravel(), _totals(stretches).ravel())


def time_after(stretches: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The inverse of ``observed_until``: the first time by which so much was observed."""
    totals = _totals(stretches)
    own = np.minimum(np.searchsorted(totals[:, 1], observed), len(stretches) - 1)
    return np.minimum(stretches[own, 0] + observed - totals[own, 0], stretches[own, 1])

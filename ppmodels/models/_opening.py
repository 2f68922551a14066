"""Records whose windows were opened by an event, which then did not come by chance."""

import numpy as np
from scipy.special import pdtrc

from ppmodels.data import Events
from ppmodels.data._replicates import Records, total_count

_FEWEST = 3
_UNLIKELY = 1e-3
_NEXT_TICKS = 5
# A response to a stimulus may make the first tick a few times as busy as the next ones.
_STEEPEST = 5


def check_not_opened(records: Records) -> None:
    """Raise a ValueError if events lie at the very start of so many windows that a fit would be misled."""
    sequences = [each for each in records if isinstance(each, Events) and each.history is None]
    at_start = np.array([np.searchsorted(each.times, each.window[0], "right") for each in sequences], dtype=int)
    count = np.count_nonzero(at_start)
    if count < _FEWEST or count < min(len(records), np.sqrt(total_count(records))) / 2:
        return
    if _is_by_chance(sequences, at_start):
        return
    raise ValueError(
        f"{count} of {len(records)} records have an event at the very start of their window. Such an event is what "
        "opened the window, and to score it would make the rates too high. Fit [record.after_first_event() for record "
        "in records], for those that it opened. If the times were rounded, give the events resolution=."
    )


def _is_by_chance(sequences: list[Events], at_start: np.ndarray) -> bool:
    """Whether a coarse clock explains them, given the counts on its next few ticks."""
    offsets = [each.times - each.window[0] for each in sequences]
    intervals = np.concatenate([np.diff(own, prepend=0) for own in offsets])
    step = sequences[0].resolution or intervals[intervals > 0].min(initial=np.inf)
    if np.isinf(step):
        return False
    ticks = np.round(np.concatenate(offsets) / step)
    durations = np.array([each.duration for each in sequences]) / step
    next_ticks = np.sum((ticks > 0) & (ticks <= _NEXT_TICKS)) / max(np.clip(durations - 1, 0, _NEXT_TICKS).mean(), 1)
    expected = max(next_ticks, np.sum(ticks > 0) / durations.mean())
    total = at_start.sum()
    if pdtrc(total - 1, _STEEPEST * expected) < _UNLIKELY:
        return False
    # By chance, some records would have none.
    is_forced = at_start.all() and (-np.expm1(-at_start.mean())) ** len(at_start) < _UNLIKELY
    return not (is_forced and pdtrc(total - 1, expected) < _UNLIKELY)

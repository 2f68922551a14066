"""What a model must check or say about the data before it can score them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.special import pdtrc

from ppmodels.data import Events, Pattern
from ppmodels.data._binning import in_steps
from ppmodels.data._record import Timed
from ppmodels.data._replicates import Records, flattened, total_count, total_exposure
from ppmodels.data.core._crs import crs_name, differ
from ppmodels.distributions._process import empty_record
from ppmodels.distributions.excitation._components import Lagged
from ppmodels.domains._stretches import NO_GAPS
from ppmodels.terms import Term
from ppmodels.terms.effects._reader import Reader

# Of the narrowest function of a basis, within one step of a clock.
_NEGLIGIBLE_SHARE = 0.02
_FEWEST = 3
_UNLIKELY = 1e-3
_NEXT_TICKS = 5
# A response to a stimulus may make the first tick a few times as busy as the next ones.
_STEEPEST = 5


def spread(records: Records) -> Records:
    """With inexact times and places moved to where they may have been."""
    return tuple(record._spread() for record in records)


def in_steps_if_coarse(records: Records, bases: Sequence[Any]) -> Records:
    """Where the clock's step is not short beside some bases of lags, the counts in each step are all that is known."""
    step = max((record.resolution or 0 for record in records if isinstance(record, Events)), default=0) if bases else 0
    unit = records[0]._clock.unit
    if not step or all(Lagged(basis._in_unit(unit)).share_within(step) <= _NEGLIGIBLE_SHARE for basis in bases):
        return spread(records)
    return tuple(in_steps(record, step) for record in records)


def without_unobserved(records: Records, terms: Sequence[Reader]) -> Records:
    if not isinstance(records[0], Timed):
        return records
    terms = [term for term in terms if term.may_be_missing(records)]
    if not terms:
        return records
    found = []
    for record in records:
        gaps = np.concatenate([NO_GAPS, *(term.unobserved(record) for term in terms)])
        found.append(record._without(gaps) if len(gaps) else record)
    is_changed = any(new is not old for new, old in zip(found, records, strict=True))
    if is_changed and not total_exposure(tuple(found)).any():
        raise ValueError("A signal or a tracked variable is missing (NaN) over all the time that was observed.")
    return tuple(found)


def check_planes(records: Records, fitted: Records, terms: Sequence[Term]) -> None:
    """Coordinates mean the same only on one plane. A raster that knows its own is brought to each."""
    has_places = records[0]._has_places
    for record in records if has_places else ():
        (record if isinstance(record, Pattern) else record._plane)._need_lengths()
    if not has_places or not any(term._uses_coordinates for term in terms):
        return
    planes = {each.crs for each in fitted or records[:1] if isinstance(each, Pattern | Events)}
    for record in records:
        if planes and all(differ(record.crs, plane) for plane in planes):
            raise ValueError(
                f"The model is a function of the coordinates, but the patterns lie on different planes: "
                f"{crs_name(record.crs)}, and {crs_name(planes.pop())}. Bring them together with "
                "pattern.to_crs(other.crs)."
            )


@contextmanager
def explaining_places(model: Any, records: Records) -> Iterator[None]:
    """A model that sees only the times of located events cannot read a covariate of place. Its error says why."""
    try:
        yield
    except ValueError as error:
        if not getattr(records[0], "_is_flat", False) or model._has_places:
            raise
        raise ValueError(
            f"{error} This model sees only the times of located events. Those that see their places are Poisson, LGCP, "
            "Additive with no History, and Hawkes or ETAS with space=."
        ) from None


def left_out(given: Records, observed: Records) -> tuple[str, ...]:
    """In words, if a model scores less than it was given."""
    given = flattened(given, not observed[0]._in_space)
    whole = total_exposure(given).max()
    lost = (total_exposure(given) - total_exposure(observed)).max()
    if lost <= 1e-9 * whole:
        return ()
    if given[0]._in_space:
        return left_out(flattened(given), flattened(observed))
    return (
        f"A signal has no value for {given[0]._clock.with_unit(f'{lost:.4g}')} of the {whole:.4g} observed "
        f"({lost / whole:.1%}). That time is left out, and its {total_count(given) - total_count(observed)} event(s) "
        f"are not scored. To bridge a hole between samples, give the Signal max_gap=.",
    )


def blank_record(window: Any, unit: str | None, options: dict[str, Any]) -> Any:
    """What a simulation fills in. The options that describe it are taken out of ``options``."""
    return empty_record(
        window, unit, **{name: options.pop(name) for name in ("gaps", "attributes", "region") if name in options}
    )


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

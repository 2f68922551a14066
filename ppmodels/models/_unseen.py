"""What a model with a memory does about the events that gaps hide, where its process does not follow them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ppmodels.data import Counts, Events
from ppmodels.data._replicates import Records, total_count
from ppmodels.distributions._gaps import is_notable, time_after_gaps, unwatched
from ppmodels.distributions.excitation._self_exciting import MOST_FOLLOWED, SelfExciting
from ppmodels.distributions.excitation._start import profile_starts
from ppmodels.domains._stretches import complement, difference_of, length_of
from ppmodels.terms import Term

_LEAST_SCORED = 0.05


def hides_events(records: Records) -> bool:
    """Whether some gap hides events that could act on those that were seen."""
    return isinstance(records[0], Events | Counts) and any(len(unwatched(record)) for record in records)


def gaps_hardly_matter(records: Records) -> bool:
    """Whether few events have their parent in a gap, by a rough fit of one exponential kernel."""
    peak = profile_starts(records)[0]
    lags = -np.log((np.arange(20) + 0.5) / 20) / peak["decay"]
    exposed = sum(time_after_gaps(record, lags).mean() for record in records)
    n = total_count(records)
    watched = sum(length_of(record._stretches) for record in records)
    return bool(peak["branching_ratio"] * n * exposed / watched < np.sqrt(n) / 3)


def check_unseen(excitation: Any, records: Records) -> None:
    """Raise a ValueError if a process ignores unseen events whose offspring are many."""
    if not isinstance(excitation, SelfExciting) or not hides_events(records) or any(map(excitation.follows, records)):
        return
    count, n = excitation.offspring_of_unseen(records), total_count(records)
    if is_notable(count, n):
        raise ValueError(
            f"About {count:.0f} of the {n} events have their parent in a gap, where nobody saw it, and this model "
            f"would give them other causes. Hawkes and ETAS allow for unseen events in time alone, for up to "
            f"{MOST_FOLLOWED} channels. Fit one of those, to events.unlocated() or to pooled channels; or fit a part "
            "of the record that has few gaps, with events.between(start, end)."
        )


def memory_of(terms: Sequence[Term], records: Records) -> float:
    """The longest lag at which some terms read the data's own events."""
    lags = [getattr(term, "lags", term) for term in terms]
    bases = [each.basis for each in lags if getattr(each, "history", None) is not None]  # type: ignore[union-attr]
    if not isinstance(records[0], Events | Counts):
        return 0.0
    return max((basis._in_unit(records[0]._clock.unit).domain[1] for basis in bases), default=0.0)


def with_known_history(records: Records, terms: Sequence[Term]) -> Records:
    """Without the time just after gaps, where the history that some terms read is not known, if that is much.

    Events there are not scored but still act, so what remains is an exact conditional likelihood.
    """
    reach = memory_of(terms, records)
    if not reach or not hides_events(records):
        return records
    watched = [complement(record._unwatched, record.window) for record in records]
    known = [
        difference_of(own, unwatched(record) + np.array([0, reach]), record.window)
        for own, record in zip(watched, records, strict=True)
    ]
    whole = sum(map(length_of, watched)) or 1
    lags = reach * (np.arange(20) + 0.5) / 20
    unknown = sum(time_after_gaps(record, lags).mean() for record in records) / whole
    n = total_count(records)
    if not is_notable(unknown * n, n):
        return records
    share = sum(map(length_of, known)) / whole
    if share < _LEAST_SCORED:
        raise ValueError(
            f"The history reaches back {reach:g}, and for {1 - share:.0%} of the time that is into a gap, whose events "
            "nobody saw. Use a basis that is shorter than the time between gaps, or pp.Hawkes, which allows for them."
        )
    return tuple(record._without(complement(own, record.window)) for own, record in zip(known, records, strict=True))


def gap_settings(terms: Sequence[Term], records: Records) -> dict[str, str]:
    """In words, if ``with_known_history`` left time out of these records."""
    if not records or not (reach := memory_of(terms, records)) or not hides_events(records):
        return {}
    gaps = [(record, unwatched(record)) for record in records]
    if any(length_of(difference_of(own + np.array([0, reach / 2]), each.gaps, each.window)) for each, own in gaps):
        return {}
    return {"gaps": f"for {reach:g} after each, the history is not known; events there act, and are not scored"}

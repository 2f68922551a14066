"""What a model must check or say about the data before it can score them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ppmodels.data import Events, Pattern
from ppmodels.data._binning import in_steps
from ppmodels.data._crs import crs_name, differ
from ppmodels.data._record import Timed
from ppmodels.data._replicates import Records, flattened, total_count, total_exposure
from ppmodels.distributions._process import empty_record
from ppmodels.distributions.excitation._components import Lagged
from ppmodels.domains._stretches import NO_GAPS
from ppmodels.terms import Term

# Of the narrowest function of a basis, within one step of a clock.
_NEGLIGIBLE_SHARE = 0.02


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


def without_unobserved(records: Records, terms: Sequence[Term]) -> Records:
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
    has_places = isinstance(records[0], Pattern) or records[0]._in_space
    for record in records if has_places else ():
        (record if isinstance(record, Pattern) else record._plane)._need_lengths()
    if not has_places or not any(term.uses_coordinates for term in terms):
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
        if not getattr(records[0], "_is_flat", False) or model.has_places:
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

"""What records that were not fitted say about the latent terms that a prediction from them rests on."""

import contextlib
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

from ppmodels._core.errors import ConvergenceWarning, warn
from ppmodels.data import Counts
from ppmodels.data._replicates import Records
from ppmodels.inference.posterior._new_levels import given_records
from ppmodels.terms._extension import parts_of
from ppmodels.terms.effects._group import _NewLevels

if TYPE_CHECKING:
    from ppmodels.inference.posterior._fit import Fit


def following(given: "Fit", history: Any, covariates: Mapping[str, Any] | None) -> "Fit":
    """To predict what follows its own data, or other records, which then inform their own effects."""
    fit = given._forecast_view
    view = fit._under(history, covariates)
    if not has_latent_terms(fit) or (history is None and given.method is not None):
        return view
    past = view
    if covariates is not None:
        # The past ran under the model's own covariates, if those reach as far.
        with contextlib.suppress(ValueError):
            own = fit._under(history, None)
            own.model.pack(own._records)
            past = own
    found = informed(fit._with_model(past.model, fit._records), past._records)
    return view if found.draws is fit.draws else found._under(view.data, covariates)


def informed(fit: "Fit", records: Records) -> "Fit":
    """With a new group's effect, or a field beyond the fitted window, given some records that a prediction follows.

    Its ``_records`` are all that its draws rest on.
    """
    if not has_latent_terms(fit):
        return fit
    view = fit._covering(records)
    ends = {subject_of(fit, each): each.window[1] for each in sorted(fit._records, key=lambda each: each.window[1])}
    if fit.method is None:
        ends = {}  # given parameters rest on no data
    pairs = [(ends.get(subject_of(fit, each)), each) for each in records]
    later = tuple(_after(each, end) for end, each in pairs if end is not None and each.window[1] > end)
    unseen = tuple(each for end, each in pairs if end is None)
    goes_on = bool(later) and bool(subject_of(fit, records[0]))
    if not (later or unseen) or (view is fit and not goes_on):
        return fit
    whole = (*fit._records, *later, *unseen)
    if has_only_new_levels(view) and not goes_on:
        found = with_new_levels(view, records)
    elif fit.method is None:
        raise ValueError(
            "This record goes beyond the model's basis, where the given parameters say nothing of the field, so what "
            "follows it cannot be predicted from them. Fit the model to this record."
        )
    else:
        found = refitted(fit, whole)
    found = found._with_model(found.model, whole)
    found.data = fit.data
    return found


def has_latent_terms(fit: "Fit") -> bool:
    return any(term.gaussian_sites for term in (*fit.model.predictor.terms, *fit.model.terms.values()))


def subject_of(fit: "Fit", record: Any) -> tuple[Hashable, ...]:
    """Records with equal keys share their groups' effects."""
    return tuple(key for term in fit.model.terms.values() for key in term.subject_of(record))


def _after(record: Any, end: float) -> Any:
    """The part that no fitted record can have held."""
    if record.window[0] >= end:
        return record
    if isinstance(record, Counts):
        return record._rows(min(int(record.centres.searchsorted(end)), len(record) - 1), len(record))
    part = record.between(end, record.window[1], history=True)
    return part.select(part.times > end)


def has_only_new_levels(view: "Fit") -> bool:
    """Whether groups' effects are all that a fit lacks, for the records that it is ``_covering``."""
    return view._continuation is not None and all(isinstance(each, _NewLevels) for each in parts_of(view._continuation))


def with_new_levels(view: "Fit", records: Records) -> "Fit":
    """For such a fit, with those effects drawn given the records."""
    assert view._continuation is not None
    return given_records(view, records, [each for each in parts_of(view._continuation) if isinstance(each, _NewLevels)])


def refitted(fit: "Fit", records: Records, **options: Any) -> "Fit":
    """Its model with its priors as they are, over more records, which may reach beyond its basis."""
    from ppmodels.inference._dispatch import fit_quietly

    both = fit_quietly(fit.model.widened(records), list(records), "laplace", fit.seed, False, options, True)
    if not both.converged:
        warn(f"The fit to the old and the new data together {both.notes[0]}", ConvergenceWarning)
    return both

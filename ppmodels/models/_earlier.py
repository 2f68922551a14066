"""Where the models of today are not those that files of formats 1 and 2 were saved with."""

from typing import Any

import numpy as np
from scipy.special import xlogy

from ppmodels.data import Counts, Events, Pattern
from ppmodels.data._replicates import Records, difference, even_spread
from ppmodels.data.core._ticks import detected_step
from ppmodels.distributions import PointProcess
from ppmodels.domains._grid import Grid
from ppmodels.models._etas import ETAS
from ppmodels.models._glm import GLM
from ppmodels.models._model import Model
from ppmodels.models._renewal import Renewal
from ppmodels.parameters._parameter import Params
from ppmodels.terms import Detection
from ppmodels.terms.effects._field import Field


def is_corrected(model: Model, records: Records) -> bool:
    """Whether this model may score these data otherwise than it did in those formats.

    They took gaps to hide no events, rounded times and places to be exact, a bin or a cell to have the rate at its
    centre, transects that overlap to be searched once, and magnitudes to end just above the largest.
    """
    observed, traits = model._observed_records(records), model.traits
    has_gaps = any(len(record.gaps) for record in observed if isinstance(record, Events))
    is_masked = any(not record.exposure.all() for record in observed if isinstance(record, Counts))
    is_rounded = any(record.resolution for record in (*records, *observed) if isinstance(record, Events))
    if traits.bin_width and isinstance(records[0], Events):
        is_rounded |= any(detected_step([record.times]) for record in records)
    is_binned = any(isinstance(record, Counts) for record in records)
    if traits.has_state:
        is_binned = bool({"coef", "count_coef", "input_weights"} & {each.name for each in model.parameters})
    has_cells = any(record._cells is not None for record in records)
    return (
        ((has_gaps or is_masked) and traits.has_memory)
        or is_rounded
        or is_binned
        or has_cells
        or _is_integrated_otherwise(model)
        or isinstance(model, ETAS)
        or difference(records, observed) is not None
    )


def _is_integrated_otherwise(model: Model) -> bool:
    """Whether its transects overlap, or a function has a feature so narrow that those formats may have missed it.

    They also cut the integral of an uncoupled channel at the events of all the others.
    """
    if isinstance(model, GLM) and model._history.history == "own" and len(model._history.targets) > 1:
        return True
    return any(term.width > 1 if isinstance(term, Detection) else term.hints for term in model._predictor.readers)


class _FieldInCutCells(Field):
    """Where a boundary cuts a cell, it is read at a point of the part inside, like any other term."""

    def lies_along(self, grid: Grid) -> bool:
        return False


def on_earlier_nodes(model: Model) -> Model:
    """With each ``Field`` integrated as it was in those formats. That of an ``LGCP`` has not changed."""

    def earlier(term: Field) -> Field:
        if type(term) is not Field:
            return term
        made = object.__new__(_FieldInCutCells)
        vars(made).update(vars(term))
        return made

    return model._with_predictors(lambda predictor: predictor.with_terms(earlier, Field))


def is_reproducible(model: Model, records: Records) -> bool:
    """Whether ``earlier_log_likelihood`` is sure to give the stored value, if the model is the same."""
    has_gaps = any(len(record.gaps) for record in records if isinstance(record, Events))
    return not (_is_integrated_otherwise(model) or model.traits.has_state or (isinstance(model, Renewal) and has_gaps))


def earlier_log_likelihood(model: Model, records: Records, params: Params) -> float:
    """With gaps that hide no events, and with the rate at the centre of each bin or cell.

    It shows whether a user's function is still the one that was saved, which today's likelihood cannot.
    """
    records = tuple(each if isinstance(each, Pattern) else each._replace(_left_out=each.gaps) for each in records)
    records = model._observed_records(records)
    total = even_spread(records)
    for process, positions in model.sites(params, records):
        own = tuple(records[k] for k in positions)
        if own[0]._is_counted:
            total += sum(_at_centres(process, record) for record in own)
        else:
            total += float(process.log_prob(list(own)))
    return total


def _at_centres(process: PointProcess, record: Any) -> float:
    if isinstance(record, Counts):
        is_seen = record.mask.any(axis=1)
        centres, counts, exposure = record.centres[is_seen], record.counts[is_seen], record.exposure[is_seen]
    else:
        is_seen = record._cells.areas.ravel() > 0
        centres, exposure = record._cells.centres[is_seen], record._cells.areas.reshape(-1, 1)[is_seen]
        counts = record.counts.reshape(len(is_seen), -1)[is_seen]
    rates = np.asarray(process.intensities((record,), [centres]))[: len(centres)]
    if process.traits.is_binary:
        chances = -np.expm1(-rates * exposure)
        return float(np.sum(xlogy(counts, chances / np.where(counts, exposure, 1)) - (1 - counts) * rates * exposure))
    return float(np.sum(xlogy(counts, rates) - rates * exposure))

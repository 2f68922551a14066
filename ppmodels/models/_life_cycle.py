"""The life cycle of a model. Each step gives a copy.

1. It is *built* from what the user wrote, and knows no data.
2. It is *frozen* on the records as it observes them: ``model.frozen(model._observed_records(records))``. Its
   ``adapted`` settles the parameters, their default priors, knots and standardisation. It then means the same on any
   data.
3. It is *refined* for some parameters. A fit makes its bases ``finer`` and its quadrature ``refined``, until neither
   changes. The result is ``fit.model``.

For other places or records, a frozen model is continued: ``model._continued`` adds weights that are drawn from their
prior, and ``widened`` adds them to be fitted.
"""

import functools
import operator
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ppmodels.data._replicates import Records, window_boxes
from ppmodels.distributions import Resolution
from ppmodels.models._sharp_changes import sharpest_change
from ppmodels.parameters._parameter import Params
from ppmodels.terms._predictor import Predictor
from ppmodels.terms.effects._random import RandomEffect

if TYPE_CHECKING:
    from ppmodels.models._model import Model

Family = TypeVar("Family", bound="Model")


def frozen_for(model: Family, params: Params, records: Records) -> Family:
    """Frozen for given parameters, which say what it would otherwise take from the data."""
    return model._for_params(params, records).frozen(records)


def completed(model: "Model", params: Params, rng: np.random.Generator | None) -> dict[str, Any]:
    """Given parameters, with hyperparameters that no value needs filled in or, with ``rng``, missing weights drawn."""
    for term in random_terms(model):
        params = term.completed(model.fixed() | dict(params), rng)
    return dict(params)


def random_terms(model: "Model") -> list[RandomEffect]:
    return [term for predictor in model._predictors for term in predictor.of_kind(RandomEffect)]


def finer(model: Family, params: Params, records: Records) -> Family | None:
    """With more weights, if some that were left to the data are too few at these parameters."""
    predictor = _with_sharp_change(model, params, records) or model._predictor.finer(params)
    return None if predictor is None else model._replace(_predictor=predictor, _is_frozen=False).frozen(records)


def _with_sharp_change(model: "Model", params: Params, records: Records) -> Predictor | None:
    if not any(term.smooths_time and term.may_grow for term in random_terms(model)):
        return None
    found = sharpest_change(model, params, records)
    term = found.term.sharp_within(found.start, found.end, found.step) if found and found.stands_out else None
    return None if term is None else model._predictor.sized_as({term.name: term})


def refined(model: Family, params: Params, records: Records) -> Family | None:
    """With finer quadrature, or None if the present one is accurate at these parameters."""
    needed = [
        process._needed_resolution(tuple(records[k] for k in own)) for process, own in model.sites(params, records)
    ]
    return _at_finest(model, needed) if any(needed) else None


def sharpened(model: Family, params: Params, records: Records) -> Family:
    """Refined only so far that it sees any narrow features, which is enough to simulate by."""
    sites = model.sites(params, records)
    return _at_finest(model, [process._narrow_resolution(tuple(records[k] for k in own)) for process, own in sites])


def _at_finest(model: Family, needed: list[Resolution | None]) -> Family:
    return model._at_resolution(functools.reduce(operator.or_, filter(None, needed), model._resolution))


def widened(model: Family, records: Records) -> Family:
    """With its random terms and their priors over these records too."""
    return model._with_predictors(lambda each: each.with_terms(lambda term: term.widened(records), RandomEffect))


def check_covers(model: "Model", records: Records) -> None:
    """Raise a ValueError unless it has all the weights that these records need."""
    ones = {each.name: np.ones(each.shape) for each in model.parameters}
    if records is not model._source and model._continued(window_boxes(records), ones, records) is not None:
        raise ValueError(
            "These data go beyond the basis that the model was frozen with, or have new groups, so its parameters "
            "do not settle their likelihood. pp.diagnostics.predictive_log_likelihood averages over what is new. "
            "To fit these data, use a model that is not frozen."
        )

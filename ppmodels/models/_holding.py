"""A frozen model with other covariates, with its covariates held, or over a tracked variable's space."""

from typing import Any

from ppmodels._core.errors import check_choice
from ppmodels.data._replicates import Records
from ppmodels.models._marked import Marked
from ppmodels.models._model import Model
from ppmodels.models._poisson import PoissonModel
from ppmodels.parameters._parameter import Params
from ppmodels.terms import Term
from ppmodels.terms.effects._holding import held_terms, mapped_terms
from ppmodels.terms.effects._reader import Reader


def with_covariates(model: Model, covariates: Params, records: Records) -> Model:
    """With other things in place of those that its terms know by these names."""
    readers = [term for predictor in model._predictors for term in predictor.readers]
    known = {name: variable for term in readers[::-1] for name, variable in term.covariates().items()}
    for name in covariates:
        check_choice("covariate", name, known)
    changes = [(known[name], new) for name, new in covariates.items()]
    return model._with_predictors(lambda each: each.with_terms(lambda term: term.substituted(changes, records), Reader))


def held(model: Model, records: Records, covariates: Params) -> tuple[Model, dict[str, Any]]:
    """With its covariates held at the given values or else at their means, and all those values."""
    rate = _of_the_rate(model)
    if rate is None:
        raise ValueError(f"covariates= is for Poisson, LGCP and Additive models with covariates; this is {model!r}.")
    if rate._predictor.link is None:
        raise ValueError(f"{model!r} has no covariates to choose.")
    terms, values = held_terms(rate.terms, records, covariates)
    return _with_terms(rate, terms), values


def mapped(model: Model, records: Records) -> tuple[Model, Records] | None:
    """If the rate is a function of a tracked variable, the same model and data in that variable's space.

    Its covariates must be held before it is evaluated.
    """
    rate = _of_the_rate(model)
    found = None if rate is None else mapped_terms(rate.terms, records)
    return None if rate is None or found is None else (_with_terms(rate, found[0]), (found[1],))


def _of_the_rate(model: Model) -> PoissonModel | None:
    own = model._ground if isinstance(model, Marked) else model
    return own if isinstance(own, PoissonModel) else None


def _with_terms(model: Model, terms: dict[str, Term]) -> Model:
    return model._with_predictors(lambda predictor: predictor.with_terms(lambda term: terms.get(term.name, term)))

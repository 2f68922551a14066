"""A fit holds the user's functions themselves, so it must notice when they come to compute something else."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from ppmodels._core.precision import in_float64
from ppmodels.data._replicates import Records, as_records
from ppmodels.inference.core._compilation import is_own_program
from ppmodels.inference.io._witness import holds_own_code, witness
from ppmodels.models import Model
from ppmodels.parameters._parameter import Params
from ppmodels.terms.core._covariates import is_plain
from ppmodels.terms.core._whole import Function

P = ParamSpec("P")
R = TypeVar("R")

_RECORDS = 8
_PLACES = 256


@dataclass(frozen=True)
class OwnCode:
    """A model that holds code of the user's, and the numbers that it gave when it was fitted."""

    model: Model
    records: Records
    params: Params
    numbers: np.ndarray

    @classmethod
    def of(cls, fit: Any) -> "OwnCode | None":
        attributes = as_records(fit.data)[0]._attributes.values()
        if not (holds_own_code(fit.model) or any(callable(each) and is_plain(each) for each in attributes)):
            return None
        return cls(fit.model, fit._records, dict(fit.params), _numbers(fit.model, fit._records, fit.params))

    def check(self) -> None:
        now = _numbers(self.model, self.records, self.params)
        if now.shape != self.numbers.shape or not np.allclose(now, self.numbers, 1e-7, 1e-12, equal_nan=True):
            raise ValueError(
                f"A function of yours in {self.model!r} gives other values than when it was fitted, so the fit does "
                "not describe it. It reads a global, a closure or an attribute that has changed. Put that back, or "
                "bind its value with functools.partial or a default argument, and fit again."
            )


@in_float64
def _numbers(model: Model, records: Records, params: Params) -> np.ndarray:
    """The terms' features at some places; and where the code meets the parameters, the model's fingerprint."""
    terms = [term for predictor in model._predictors for term in predictor.terms]
    found = [np.zeros(0)]
    for record in _some(records, _RECORDS):
        grids = [] if record._in_space else [record.domain.plot_grid()]
        for places in (record._event_places(), *grids):
            for term in terms:
                # A signal has no value in its holes, and a GLM's history has no features of the place alone.
                with contextlib.suppress(ValueError, NotImplementedError):
                    found.append(np.ravel(term.for_record(record).features(np.array(_some(places, _PLACES)))))
    if is_own_program(model) or model._predictor.of_kind(Function):
        found.append(np.array(witness(model, records, params)))
    return np.concatenate(found)


def _some(items: Any, most: int) -> Any:
    return items[:: 1 + len(items) // most]


def of_fit(method: Callable[Concatenate[Any, P], R]) -> Callable[Concatenate[Any, P], R]:
    """For a method of ``Fit`` that runs its model: in float64, and only if that is still the model that was fitted."""

    @functools.wraps(method)
    def checked(fit: Any, /, *args: P.args, **kwargs: P.kwargs) -> R:
        fit._check_own_code()
        return method(fit, *args, **kwargs)

    return in_float64(checked)

"""Covariates that are given as an array with a row for each bin."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ppmodels.data import Counts, Signal
from ppmodels.data._replicates import Records, time_span
from ppmodels.terms.core._covariates import is_list
from ppmodels.terms.effects._documented import Covariates


def per_bin(given: Any) -> Any:
    """An array becomes a signal over the numbers of the bins, until the data say when those are."""
    if isinstance(given, np.ndarray):
        given = list(given.reshape(len(given), -1).T)

    def wrapped(values: Any) -> Any:
        return (
            _PerBin(np.arange(len(values)), values, interpolation="previous", max_gap=np.inf)
            if isinstance(values, np.ndarray)
            else values
        )

    if isinstance(given, Mapping):
        return {name: wrapped(each) for name, each in given.items()}
    return list(map(wrapped, given)) if is_list(given) else given


class _PerBin(Signal):
    pass


def in_time(term: Covariates, records: Records, width: float) -> Covariates:
    def placed(each: Any) -> Any:
        return each._replace(times=time_span(records)[0] + width * each.times) if isinstance(each, _PerBin) else each

    bound = term.bound(records)
    _check_are_shared([each.given for each in bound.variables if isinstance(each.given, _PerBin)], records, width)
    return bound._replace(variables=tuple(replace(each, given=placed(each.given)) for each in bound.variables))


def _check_are_shared(arrays: list[_PerBin], records: Records, width: float) -> None:
    """All replicates read an array from its first row, at their own times. Rows beyond them are for a forecast."""
    n_bins = round(np.ptp(time_span(records)) / width)
    n_stacked = round(sum(record.duration for record in records) / width)
    if n_stacked > n_bins and any(len(each) == n_stacked for each in arrays):
        raise ValueError(
            f"An input or a covariate has a row for each bin of all {len(records)} trials, but the trials share their "
            "times. Give each its own, as attributes={'stimulus': pp.Signal(...)}, and name it: inputs='stimulus'."
        )


def in_bins(record: Counts, chosen: np.ndarray) -> Counts:
    """With those bins alone observed, to take a covariate's moments over."""
    return record._replace(mask=np.broadcast_to(chosen[:, None], record.mask.shape), _own_exposure=None)

"""A variable whose values are labels."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ppmodels._core.errors import suggestion
from ppmodels.data import Raster, Signal
from ppmodels.data._attributes import attribute_of
from ppmodels.data._replicates import Records, grouped, quadrature_over
from ppmodels.domains import AxisPlan
from ppmodels.terms.core._attributes import Attribute, Level, in_coordinates_of, lifted
from ppmodels.terms.core._covariates import (
    check_arguments,
    check_covariate,
    check_not_at_events,
    coordinates_for,
    evaluate,
)
from ppmodels.terms.core._per_bin import Stepped, stepped_signal
from ppmodels.terms.effects._variable import Variable

_SCALARS = (bool, int, float, str)


@dataclass(frozen=True, eq=False)
class Label(Variable):
    """At each place it gives the index of its label among ``levels``."""

    title: str = "The label {!r}"
    levels: tuple[Any, ...] = ()

    @classmethod
    def of(cls, given: Any, what: str, levels: Iterable[Any] | None = None) -> "Label":
        declared = () if levels is None else tuple(map(_plain, levels))
        if len(set(declared)) < len(declared):
            raise ValueError(f"The levels of {what} repeat: {list(declared)}. List each once.")
        name = given if isinstance(given, str) else ""
        return cls(name, check_covariate(given, f"The label of {what}"), levels=declared)

    def bound(self, records: Records) -> list[Variable]:
        check_not_at_events(self.given, self.words, records)
        label = replace(self, given=lifted(self.given, records[0]))._per_bin(records)
        return [label if self.levels else replace(label, levels=label.seen_in(records))]

    @property
    def is_stepped(self) -> bool:
        return True

    def _hinted(self, records: Records) -> Variable:
        return self._per_bin(records)

    def taking(self, given: Any, records: Records) -> Variable:
        if isinstance(given, (*_SCALARS, np.generic)):
            return replace(self, given=Level(float(self.number_of(given))))
        return super().taking(given, records)

    def seen_in(self, records: Records) -> tuple[Any, ...]:
        """All its labels there, in order."""
        seen = self._constant_labels(records)
        if seen is None:
            seen = []
            for _, own in grouped(records, self.key):
                label = self._resolved(own[0])
                places = [quadrature_over(own, _Changes(label)).places, *(each._event_places() for each in own)]
                seen += label._labels_at(np.concatenate(places))[1]
        texts = {each for each in seen if isinstance(each, str)}
        if twice := texts & {str(each) for each in set(seen) - texts}:
            raise ValueError(f"{self.words} is the text {min(twice)!r} in some records, and that number in others.")
        return tuple(sorted(set(seen), key=lambda each: (isinstance(each, str), each)))

    def _constant_labels(self, records: Records) -> list[Any] | None:
        values = self._attributes(records)
        if values is None:
            return None
        kinds = set(map(type, values))
        if not kinds <= set(_SCALARS):
            return None
        return [self._checked(value) for value in values] if float in kinds else values

    def _checked(self, value: Any) -> Any:
        if value is None or value != value:
            raise ValueError(f"{self.words} is missing (NaN) in some record or place. Label it, or leave it out.")
        return _plain(value)

    def for_record(self, record: Any) -> Variable:
        return self if self.is_function or isinstance(self.given, Level | Stepped) else self._resolved(record)

    def _resolved(self, record: Any) -> "Label":
        value = attribute_of(record, self.given.name) if isinstance(self.given, Attribute) else self.given
        if isinstance(value, _SCALARS):
            return replace(self, given=_Everywhere(value))
        if not callable(value):
            raise ValueError(f"{self.words} holds events, which are no labels.")
        if isinstance(value, Raster) and value.interpolation != "nearest":
            raise ValueError(f"{self.words} is a raster that is interpolated. Labels need interpolation='nearest'.")
        value = in_coordinates_of(record, value, self.words)
        if isinstance(value, Signal):  # a place on a sample, to within rounding, has that sample's label
            value = stepped_signal(value, record)
            value = value._replace(interpolation="previous", times=value.times - value._slack)
        return replace(self, given=value)

    def _labels_at(self, at: np.ndarray) -> tuple[np.ndarray, list[Any]]:
        """For each place an index into the labels that occur, and those."""
        if isinstance(self.given, Signal | Raster):
            distinct, index = np.unique(evaluate(self.given, self.words, at), return_inverse=True)
            if self.given.labels is not None:
                return index, [self.given.labels[int(code)] for code in distinct]
        else:
            if not isinstance(self.given, _Everywhere):
                check_arguments(self.given, self.words, 1 if at.ndim == 1 else at.shape[1])
            values = self.given(*coordinates_for(self.given, at))
            index, distinct = pd.factorize(np.broadcast_to(values, len(at)), use_na_sentinel=False)
        labels = [self._checked(each) for each in distinct]
        if len(labels) > 1 and any(isinstance(each, float) for each in labels):
            raise ValueError(
                f"{self.words} takes values such as {next(each for each in labels if isinstance(each, float)):g}, "
                "which are no labels. Use Linear or Smooth, or cut it into classes."
            )
        return index, labels

    def __call__(self, at: np.ndarray) -> np.ndarray:
        if isinstance(self.given, Level | Rows):
            return evaluate(self.given, self.words, at)
        if not self.levels:  # before they are known, a function's changes are sought
            index, labels = self._labels_at(at)
            return np.array([zlib.crc32(str(each).encode()) % 1009 for each in labels], dtype=float)[index]
        index, labels = self._labels_at(at)
        return self.number_of(labels)[index]

    def constants(self, records: Records) -> np.ndarray | None:
        if isinstance(self.given, Level):
            return super().constants(records)
        labels = self._constant_labels(records)
        return None if labels is None else self.number_of(labels)

    def number_of(self, value: Any) -> Any:
        positions = {level: k for k, level in enumerate(self.levels)}
        is_one = isinstance(value, (*_SCALARS, np.generic))
        try:
            numbers = np.array([positions[each] for each in ([value] if is_one else value)], dtype=float)
        except KeyError as error:
            [label] = error.args
            hint = suggestion(str(label), list(map(str, self.levels))) if len(self.levels) <= 50 else ""
            raise ValueError(f"{self.words} is {label!r}, which is not among the model's levels. {hint}") from None
        return numbers[0] if is_one else numbers

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        return [AxisPlan()] * len(bounds) if isinstance(self.given, _Everywhere) else super().plans(bounds)

    @property
    def is_function(self) -> bool:
        return super().is_function and not isinstance(self.given, _Everywhere)


@dataclass(frozen=True)
class _Everywhere:
    label: Any

    def __call__(self, *coordinates: Any) -> Any:
        return self.label


@dataclass(frozen=True, eq=False)
class Rows:
    """Held values, of which place ``k`` stands for the ``k``-th. Quadrature may ask about any other place."""

    values: np.ndarray

    def __call__(self, first: Any, *others: Any) -> np.ndarray:
        return self.values.take(first.astype(int), mode="clip")


@dataclass(frozen=True)
class _Changes:
    """A label as something to lay quadrature out for."""

    label: Label
    hints = ()
    _is_stepped = True

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        return self.label.breaks(span)

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        return self.label.plans(bounds)


def _plain(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    return int(label) if isinstance(label, float) and label.is_integer() else label

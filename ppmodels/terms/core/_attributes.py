"""Covariates as each record has them: its own attributes, and shared signals and rasters in its coordinates."""

import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, NoReturn, TypeVar

import numpy as np

from ppmodels.data import Counts, Events, Pattern, Raster, Signal
from ppmodels.data._attributes import attribute_of
from ppmodels.data._distance import Distance
from ppmodels.data._placing import placed
from ppmodels.data._replicates import Records
from ppmodels.data.core._clock import Clock
from ppmodels.domains._axes import on_axes
from ppmodels.domains._stretches import merged, observed_until, runs
from ppmodels.terms.core._per_bin import Stepped, layout_key, stepped_raster, stepped_signal

Made = TypeVar("Made")


@dataclass(frozen=True)
class Attribute:
    """One column of what an attribute holds: of a ``Signal`` with several, or for one of some ``levels`` of a label."""

    name: str
    column: str | None = None
    levels: tuple[str, ...] = ()

    def __call__(self, *coordinates: Any) -> NoReturn:
        raise ValueError(f"The attribute {self.name!r} belongs to a record, and there is none here to take it from.")

    def of(self, record: Any) -> Any:
        value = attribute_of(record, self.name)
        if self.levels:
            if value not in self.levels:
                raise ValueError(f"The attribute {self.name!r} is {value!r}, and the model knows {list(self.levels)}.")
            return Level(float(value == self.column))
        if isinstance(value, str):
            raise ValueError(
                f"The attribute {self.name!r} is the label {value!r} in {record!r}, where a number is needed."
            )
        if self.column is not None:
            names = value._column_names() if isinstance(value, Signal) else None
            if self.column not in (names or ()):
                raise ValueError(f"The attribute {self.name!r} of {record!r} has no column {self.column!r}.")
            return value._column((names or ()).index(self.column))
        if isinstance(value, bool | int | float):
            if np.isnan(value):
                raise ValueError(f"The attribute {self.name!r} is missing (NaN) in {record!r}. Leave that record out.")
            return Level(float(value))
        return value


@dataclass(frozen=True)
class Level:
    """The same value everywhere."""

    value: float

    def __call__(self, *coordinates: Any) -> float:
        return self.value


def in_columns(name: str, given: Any, records: Records) -> dict[str, Any]:
    """An attribute that holds labels, or a ``Signal`` with several columns, stands for several covariates.

    The first label in order is the reference, and has no column.
    """
    if isinstance(given, Signal) and (names := given._column_names()):
        return {f"{name}[{each}]": given._column(k) for k, each in enumerate(names)}
    if not isinstance(given, Attribute) or given.column is not None or not records:
        return {name: given}
    values = [attribute_of(record, given.name) for record in records]
    if all(isinstance(value, str) for value in values):
        levels = tuple(sorted(set(values)))
        return {f"{name}[{level}]": Attribute(given.name, level, levels) for level in levels[1:] or levels}
    layouts = {value._column_names() if isinstance(value, Signal) else None for value in values}
    if len(layouts) > 1:
        raise ValueError(f"The attribute {given.name!r} must have the same columns in every record; got {layouts}.")
    [names] = layouts
    return {name: given} if names is None else {f"{name}[{each}]": replace(given, column=each) for each in names}


def key_of(given: Any, record: Any) -> Hashable:
    """Records with equal keys have the same covariate."""
    if isinstance(given, Attribute):
        value = attribute_of(record, given.name)
        return value if isinstance(value, Hashable) else id(value), key_of(value, record)
    if isinstance(given, Raster) and record._in_space:
        return placed(given, record._plane)
    if isinstance(given, Raster) and isinstance(record, Pattern) and record.dim == 2:
        return placed(given, record), layout_key(given, record)
    if isinstance(given, Distance) and given.crs is not None:
        return getattr(record, "crs", None)
    if isinstance(given, Signal | Events) and given._clock != Clock():
        return record._clock, layout_key(given, record)
    return layout_key(given, record)


def resolved(given: Any, label: str, record: Any, is_held: bool = True) -> Any:
    """In a record's own coordinates. If it ``is_held``, the only sample in a bin stands for all of it."""
    value = given.of(record) if isinstance(given, Attribute) else given
    if isinstance(value, Signal | Raster) and value.labels is not None:
        raise ValueError(f"{label} holds labels, where numbers are needed. Use pp.terms.Factor in a pp.Additive.")
    value = in_coordinates_of(record, value, label)
    if is_held and isinstance(value, Signal):
        return stepped_signal(value, record)
    return stepped_raster(value, record) if isinstance(value, Raster) else value


def in_coordinates_of(record: Any, value: Any, label: str) -> Any:
    if record._in_space and isinstance(value, Raster | Distance):
        return in_coordinates_of(record._plane, value, label)
    dim = record.dim if isinstance(record, Pattern) else None
    if (isinstance(value, Raster | Distance) and dim != 2) or (
        isinstance(value, Signal | Events) and dim not in (None, 1)
    ):
        raise ValueError(f"{label} is a {type(value).__name__}, which cannot be evaluated on {record!r}.")
    if isinstance(value, Raster):
        return placed(value, record)
    if isinstance(value, Distance):
        return value._on_plane(record.crs)
    return value._on_clock(record._clock) if isinstance(value, Signal | Events) else lifted(value, record)


def lifted(given: Any, record: Any) -> Any:
    """For located events, a user's function of time, of place or of both as one of ``t, x, y``."""
    is_users = callable(given) and not isinstance(given, Signal | Raster | Distance | Level | Attribute | Stepped)
    return on_axes(given) if record._in_space and is_users else given


def missing_in(signal: Signal, record: Any) -> np.ndarray:
    """The times of a record at which a signal on its clock has no value. A bin needs one all over it."""
    if not isinstance(record, Counts) or not len(signal.gaps):
        return signal.gaps
    missing = np.diff(observed_until(merged(stepped_signal(signal, record).gaps, record.window), record.edges))
    return runs(missing > 1e-4 * record._widths, record.edges)


_VERSIONS: weakref.WeakKeyDictionary[Any, dict[Hashable, Any]] = weakref.WeakKeyDictionary()


def version_of(owner: Any, key: Hashable, make: Callable[[], Made]) -> Made:
    """Made once for as long as its owner lives, since caches of features know a term by its identity."""
    versions = _VERSIONS.setdefault(owner, {})
    if key not in versions:
        versions[key] = make()
    return versions[key]

"""What a term is a function of: a coordinate, an attribute, a signal, a raster or a function."""

import functools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ppmodels.data import Events, Pattern, Raster, Signal
from ppmodels.data._attributes import attribute_of
from ppmodels.data._distance import Distance
from ppmodels.data._record import Timed
from ppmodels.data._replicates import Records
from ppmodels.data._signal import as_signal
from ppmodels.data.core._clock import Clock
from ppmodels.domains import AxisPlan
from ppmodels.domains._narrow import Hint, Probe
from ppmodels.domains._quadrature import gauss, nodes_in, panel_breaks, refine, subdivided
from ppmodels.domains._stretches import NO_GAPS
from ppmodels.domains._sweep import lobatto
from ppmodels.terms.core._attributes import (
    Attribute,
    Level,
    in_columns,
    in_coordinates_of,
    key_of,
    lifted,
    missing_in,
    resolved,
)
from ppmodels.terms.core._covariates import (
    NO_EXPOSURE,
    breaks_of,
    check_covariate,
    check_not_at_events,
    evaluate,
    hints_to,
    is_list,
    is_plain,
    is_stepped,
    new_covariate,
    per_bin_if_so,
    plans_for,
)
from ppmodels.terms.core._per_bin import Stepped

_NUMBERS = (bool, int, float)


@dataclass(frozen=True)
class Coordinate:
    """Time, or one axis of space. With a ``wall``, it is the time that the clocks of that one's zone show."""

    axis: int
    shift: float = 0.0
    wall: Clock | None = None

    def __call__(self, *coordinates: Any) -> Any:
        values = coordinates[self.axis]
        jumps, leads = self.leads
        return values + self.shift + (leads[np.searchsorted(jumps, values, "right")] if len(jumps) else 0.0)

    @property
    def leads(self) -> tuple[np.ndarray, np.ndarray]:
        return (self.wall or Clock()).leads

    def passing(self, knots: np.ndarray, period: float, span: Any) -> np.ndarray:
        """Where it passes the knots of a cycle, or jumps."""
        jumps, leads = self.leads
        first, last = np.searchsorted(jumps, span, "right")
        ends = np.concatenate([[span[0]], jumps[first:last], [span[1]]])
        found = [jumps[first:last]]
        for low, high, shift in zip(ends, ends[1:], self.shift + leads[first:], strict=False):
            turns = (np.array([low, high]) + shift - knots[0]) // period
            own = np.add.outer(np.arange(turns[0], turns[1] + 1) * period - shift, knots).ravel()
            found.append(own[(own >= low) & (own <= high)] if last > first else own)
        return np.sort(np.concatenate(found))


@dataclass(frozen=True, eq=False)
class Variable:
    """One number at each place.

    Attributes:
        name: For labels, and to hold it by. It is empty until its term has a name to lend it.
        period: If it is an angle or the like.
        knots: Its values at which the term is not smooth.
        hints: To a function's narrow features.
        title: What messages call it, with a place for its name.
        is_log: Whether it is the log of an exposure, which may be 0.
        seeks_jumps: Whether a function is searched for jumps. If not, its model's quadrature must find them.
    """

    name: str
    given: Any
    period: Any = None
    knots: np.ndarray | None = None
    hints: tuple[Hint, ...] = ()
    title: str = "The variable {!r}"
    is_log: bool = False
    seeks_jumps: bool = True

    @property
    def words(self) -> str:
        return self.title.format(self.name)

    @property
    def probe(self) -> Probe:
        return Probe(self, self.words, self.is_log)

    @property
    def is_coordinate(self) -> bool:
        return isinstance(self.given, Coordinate)

    @property
    def is_function(self) -> bool:
        return is_plain(self.given) and not self.is_coordinate

    @property
    def is_stepped(self) -> bool:
        """Whether it is constant between its breaks in time."""
        return is_stepped(self.given)

    @property
    def uses_coordinates(self) -> bool:
        return is_plain(self.given) or (isinstance(self.given, Raster | Distance | Stepped) and self.given.crs is None)

    def bound(self, records: Records) -> list["Variable"]:
        """One for each of its columns."""
        given = _coordinate_if_meant(self.given, records)
        given = given if isinstance(given, Coordinate) else lifted(given, records[0])
        check_not_at_events(given, self.words, records)
        is_label = isinstance(given, Attribute) and isinstance(attribute_of(records[0], given.name), str)
        columns = {self.name: given} if is_label else self._columns(given, records)
        period = None if self.period is None else _checked_period(records[0]._clock.duration(self.period))
        return [replace(self, name=name, given=each, period=period)._hinted(records) for name, each in columns.items()]

    def as_given(self, records: Records) -> "Variable":
        """Bound as one column, whose name can only be an attribute's."""
        check_not_at_events(self.given, self.words, records)
        return replace(self, given=lifted(self.given, records[0]))._hinted(records)

    def _columns(self, given: Any, records: Records) -> dict[str, Any]:
        is_number = isinstance(given, Attribute) and isinstance(attribute_of(records[0], given.name), _NUMBERS)
        return {self.name: given} if is_number else in_columns(self.name, given, records)

    def _hinted(self, records: Records) -> "Variable":
        own = self._per_bin(records)
        return replace(own, hints=hints_to([own.probe], records)) if own.is_function else own

    def _per_bin(self, records: Records) -> Self:
        return replace(self, given=per_bin_if_so(self.given, records)) if self.is_function else self

    def taking(self, given: Any, records: Records) -> "Variable":
        """With something else in its place."""
        return replace(self, given=lifted(new_covariate(given, self.name), records[0]), hints=())._hinted(records)

    def key(self, record: Any) -> Hashable:
        return self._coordinate_of(record) if self.is_coordinate else key_of(self.given, record)

    def _coordinate_of(self, record: Any) -> Coordinate:
        """A cycle in dated time is counted from 1970, so that it has one phase in all records.

        Whole days, and whole fractions of one, are people's and follow the wall clock. Others, such as tides, do not.
        """
        clock, axis = record._clock, self.given.axis
        if self.period is None or (record._in_space and axis) or clock.origin is None:
            return Coordinate(axis)
        days = clock.days_in(self.period)
        is_civil = days.is_integer() or abs(1 / days - round(1 / days)) * days < 1e-6
        origin = clock.wall(clock.origin) if is_civil else clock.origin
        shift = float(clock.duration(origin - np.datetime64(0, "s")) % self.period)
        return Coordinate(axis, shift, clock if is_civil and len(clock.leads[0]) else None)

    def for_record(self, record: Any) -> "Variable":
        if self.is_coordinate:
            own = self._coordinate_of(record)
            return self if own == self.given else replace(self, given=own)
        if is_plain(self.given) or isinstance(self.given, Level | Stepped):
            return self
        value = self._own(record)
        if isinstance(value, Events):
            raise ValueError(f"{self.words} holds events, which act only through a History, or as a GLM's inputs.")
        return replace(self, given=value)._hinted((record,))

    def _own(self, record: Any) -> Any:
        value = resolved(self.given, self.words, record)
        if self.is_log and isinstance(value, Signal | Raster):  # infinity cannot be interpolated
            return value._replace(values=np.maximum(value.values, NO_EXPOSURE))
        return _unwrapped(value, self.period) if self.period and isinstance(value, Signal) else value

    def unobserved(self, record: Any) -> np.ndarray:
        value = record._attributes.get(self.given.name) if isinstance(self.given, Attribute) else self.given
        if not isinstance(value, Signal) or not isinstance(record, Timed) or not len(value.gaps):
            return NO_GAPS
        return missing_in(in_coordinates_of(record, value, self.words), record)

    def __call__(self, at: np.ndarray) -> np.ndarray:
        return evaluate(self.given, self.words, at, self.is_log)

    def constants(self, records: Records) -> np.ndarray | None:
        """Its value in each record, if it is constant within each."""
        if isinstance(self.given, Level):
            return np.full(len(records), self.given.value)
        if isinstance(self.given, Attribute) and self.given.levels:
            return np.array([self.given.of(record).value for record in records])
        values = self._attributes(records)
        if values is None or not set(map(type, values)) <= set(_NUMBERS):
            return None
        numbers = np.maximum(values, NO_EXPOSURE if self.is_log else -np.inf)
        return numbers if np.isfinite(numbers).all() else None

    def _attributes(self, records: Records) -> list[Any] | None:
        if not isinstance(self.given, Attribute):
            return None
        name = self.given.name
        return [record._attributes.get(name) for record in records]

    def n_samples(self, records: Records) -> int:
        """Of the longest signal that it is."""
        values = self._attributes(records) or [self.given]
        if Signal not in set(map(type, values)):
            return 0
        return max(len(each) for each in values if isinstance(each, Signal))

    def number_of(self, value: Any) -> Any:
        """What a user's value of it is among the features."""
        numbers = np.asarray(value)
        if numbers.dtype.kind not in "biuf" or not np.isfinite(numbers).all():
            raise ValueError(f"The values of {self.name!r} must be finite numbers; got {value!r}.")
        return numbers.astype(float)

    def is_same(self, other: "Variable") -> bool:
        """By content, as a saved model has a copy of a signal for each use."""
        one = self.given
        if type(one) is not type(other.given) or not isinstance(one, Signal | Raster):
            return bool(one == other.given)
        fields = ("times", "values") if isinstance(one, Signal) else ("x", "y", "values")
        return all(np.array_equal(getattr(one, each), getattr(other.given, each), equal_nan=True) for each in fields)

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        if self.is_function:
            return np.append(breaks_of([], self.hints, span), _cuts_at_jumps(self, span) if self.seeks_jumps else [])
        if self.knots is None or isinstance(self.given, Stepped):
            return breaks_of([self.given], (), span)
        if isinstance(self.given, Signal):
            return _along_path(self.given, float(np.diff(self.knots).mean()))
        if not self.is_coordinate:
            return np.zeros(0)
        return self.knots if self.period is None else self.given.passing(self.knots, self.period, span)

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        if not self.is_coordinate:
            return plans_for([self.given], bounds)
        axis = self.given.axis
        plans = [AxisPlan()] * len(bounds)
        if self.knots is None:
            plans[axis] = plans_for([self.given], bounds)[axis]
        else:
            plans[axis] = AxisPlan(tuple(self.breaks(bounds[axis]).tolist()), float(np.diff(self.knots).mean()))
        return plans


def variables_of(given: Any, what: str) -> tuple[Variable, ...]:
    """From one variable, a list of them, or a dict by name."""
    given = as_signal(given)
    if isinstance(given, Mapping):
        named = [(str(name), each) for name, each in given.items()]
    else:
        named = [(each if isinstance(each, str) else "", each) for each in (given if is_list(given) else [given])]
    if len(named) > 1 and not all(name for name, _ in named):
        raise ValueError(f"Several variables of {what} need names. Give them in a dict.")
    return tuple(Variable(name, check_covariate(each, f"The variable of {what}")) for name, each in named)


def coordinate_names(record: Any) -> tuple[str, ...]:
    if record._in_space:
        return "t", "x", "y"
    return tuple("xyz"[: record.dim]) if isinstance(record, Pattern) else ("t",)


def coordinates_of(record: Any) -> tuple[Variable, ...]:
    return tuple(Variable(name, Coordinate(axis)) for axis, name in enumerate(coordinate_names(record)))


def _coordinate_if_meant(given: Any, records: Records) -> Any:
    names = coordinate_names(records[0])
    if not isinstance(given, Attribute) or given.name not in names:
        return given
    if any(given.name in record._attributes for record in records):
        raise ValueError(f"{given.name!r} could be the coordinate or the attribute of that name. Rename the attribute.")
    return Coordinate(names.index(given.name))


def _checked_period(period: Any) -> float:
    if np.ndim(period) or not 0 < period < np.inf:
        raise ValueError(f"period must be one length above 0; got {period!r}.")
    return float(period)


@functools.lru_cache(maxsize=8)
def _unwrapped(signal: Signal, period: float) -> Signal:
    """An angle must be interpolated the short way round."""
    values = signal.values.ravel().copy()
    is_known = np.isfinite(values)
    values[is_known] = np.unwrap(values[is_known], period=period)
    return signal._replace(values=values)


@functools.lru_cache(maxsize=8)
def _along_path(signal: Signal, spacing: float) -> np.ndarray:
    """The samples, and more between them wherever it moves over a quarter of the knots' spacing."""
    if signal.interpolation == "previous":
        return signal.times
    moves = np.nan_to_num(np.abs(np.diff(signal.values.ravel())) / spacing)
    return subdivided(signal.times, np.clip(np.ceil(4 * moves), 1, 4000))


@functools.lru_cache(maxsize=32)
def _cuts_at_jumps(variable: Variable, span: tuple[float, float]) -> np.ndarray:
    """Panels on which a function integrates to a millionth of its spread."""
    cuts = panel_breaks(span)

    def at_nodes(left: np.ndarray, right: np.ndarray, rule: Any) -> np.ndarray:
        values = variable(nodes_in(left, right, rule).ravel()).reshape(len(left), -1)
        return np.exp(values) if variable.is_log else values

    def means(left: np.ndarray, right: np.ndarray, rule: Any) -> np.ndarray:
        return at_nodes(left, right, rule) @ rule[1]

    values = at_nodes(cuts[:-1], cuts[1:], lobatto())
    spread = max(np.ptp(values), 1e-6 * np.abs(values).max())

    def error(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return (right - left) * np.abs(means(left, right, gauss()) - means(left, right, lobatto()))

    return refine(error, cuts, 1e-6 * spread * np.ptp(span)) if spread else cuts

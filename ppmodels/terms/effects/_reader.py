"""Terms that are functions of some variables."""

import functools
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels._core.immutable import Remade
from ppmodels._core.padding import pad
from ppmodels.data import Raster
from ppmodels.data._replicates import Records, extent, grouped, quadrature_over, sizes_of
from ppmodels.domains import AxisPlan
from ppmodels.domains._grid import joined_plans
from ppmodels.domains._narrow import Hint, Probe
from ppmodels.domains._region import Region, mesh
from ppmodels.domains._stretches import NO_GAPS
from ppmodels.domains._sweep import Nodes
from ppmodels.parameters._parameter import Params
from ppmodels.terms.core._attributes import version_of
from ppmodels.terms.core._term import Chart, Extension, Term
from ppmodels.terms.effects._label import Label
from ppmodels.terms.effects._variable import Variable

# A signal with more samples cuts time so finely that the middle of each panel will do.
_DENSELY_SAMPLED = 10_000
_CHARTED_VALUES = {1: 200, 2: 64, 3: 16}


class Survey(NamedTuple):
    """A term's variables in some records, a column for each: all over the windows, and at the events."""

    values: np.ndarray
    weights: np.ndarray
    observed: np.ndarray
    counts: np.ndarray

    def mean(self, columns: np.ndarray) -> np.ndarray:
        return self.weights @ columns / self.weights.sum()

    @property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each variable's mean and standard deviation. A constant's size stands in for the second."""
        means = self.mean(self.values)
        sds = np.sqrt(self.mean((self.values - means) ** 2))
        return means, np.where(sds > 1e-12 * np.abs(means), sds, np.where(means == 0, 1, np.abs(means)))

    @property
    def bounds(self) -> np.ndarray:
        both = np.vstack([self.values, self.observed])
        return np.column_stack([both.min(axis=0), both.max(axis=0)])


class Reader(Term, Remade):
    """A built-in term, whose features follow from the values of its ``variables``.

    It meets the data in two steps. ``bound`` puts it in their coordinates, and ``adapted`` settles its parameters and
    their default priors.

    Attributes:
        bounds, typical: Each variable's range and mean over the windows, once it is adapted.
        has_memory: Whether its features depend on a record's earlier events.
        is_thinning: Whether it is the chance of seeing an event, and no part of their own rate.
        sets_the_grid: Whether its plans are final, and no other term may refine them.
        smooths_time: Whether it is a curve in time with one smoothness throughout, which may flatten a sharp change.
    """

    variables: tuple[Variable, ...] = ()
    bounds: np.ndarray
    typical: np.ndarray
    has_memory = False
    is_thinning = False
    sets_the_grid: Any = False
    smooths_time: Any = False
    # Whether a densely sampled signal lowers the order of quadrature, and whether a survey also reads the events.
    _may_lower_order = True
    _surveys_events = True

    def __setattr__(self, name: str, value: Any) -> None:
        """A user's constructor may set attributes. A model has a copy of its own, which cannot change."""
        if self.name:
            super().__setattr__(name, value)
        vars(self)[name] = value

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._arguments())})"

    def _arguments(self) -> list[str]:
        return [each.name for each in self.variables if each.name != self.name]

    def features_from(self, values: np.ndarray) -> np.ndarray:
        """From a column for each variable."""
        raise NotImplementedError

    def implied(self) -> list[tuple[Variable, Term]]:
        """Terms that a model must have beside this one, unless it has another term of the same variable."""
        return []

    def recipe(self) -> dict[str, Any]:
        """Its constructor's arguments, with what was left to the data settled."""
        return self._recipe

    # Meeting the data.

    def _named(self, name: str) -> Self:
        variables = tuple(replace(each, name=each.name or name) for each in self.variables)
        return self._replace(name=name, variables=variables)

    def bound(self, records: Records) -> Self:
        variables = tuple(column for each in self.variables for column in each.bound(records))
        is_dense = self._may_lower_order and any(each.n_samples(records) >= _DENSELY_SAMPLED for each in variables)
        return self._replace(variables=variables, _order=1 if is_dense else self._order)

    def check_meaning(self, records: Records) -> None:
        """Raise a ValueError if, on these data, what the user wrote could mean two things."""

    def for_params(self, params: Params, records: Records) -> Self:
        """A copy that takes from given parameters what it would otherwise take from the data."""
        return self

    def corners(self, records: Records) -> Survey:
        """In place of a survey, for variables that are all coordinates: the ends of their ranges."""
        ends = extent(records)[[each.given.axis for each in self.variables]].T
        return Survey(ends, np.ones(2), ends[:0], np.zeros(0))

    def survey(self, records: Records) -> Survey:
        """It is made afresh each time."""
        counts, exposure = sizes_of(records)
        constants = self._constants(records)
        if constants is not None:
            return Survey(constants, exposure.max(axis=1), constants, counts.sum(axis=1))
        parts = []
        for _, own in grouped(records, self._variables_key):
            term = self._with_variables_of(own[0])
            rule = quadrature_over(own, term)
            events = np.concatenate([each._event_places() for each in own]) if self._surveys_events else np.zeros(0)
            parts.append((term.values(rule.places), rule.weights, term.values(events), np.ones(len(events))))
        return Survey(*map(np.concatenate, zip(*parts, strict=True)))

    def _knowing(self, survey: Survey) -> Self:
        typical = survey.mean(survey.values)
        for k, each in enumerate(self.variables):
            if isinstance(each, Label):
                typical[k] = np.bincount(survey.values[:, k].astype(int), survey.weights).argmax()
        return self._replace(bounds=survey.bounds, typical=typical)

    def _variables_key(self, record: Any) -> Hashable:
        return tuple(each.key(record) for each in self.variables)

    def record_key(self, record: Any) -> Hashable:
        return self._variables_key(record)

    def _with_variables_of(self, record: Any) -> Self:
        if not self.variables:
            return self

        def make() -> Any:
            variables = tuple(each.for_record(record) for each in self.variables)
            is_same = all(new is old for new, old in zip(variables, self.variables, strict=True))
            return None if is_same else self._replace(variables=variables)

        made: Any = version_of(self, self._variables_key(record), make)
        return made or self

    def for_record(self, record: Any) -> Self:
        return self._with_variables_of(record)

    def may_be_missing(self, records: Records) -> bool:
        """False if ``unobserved`` need not be asked of each."""
        return any(each.n_samples(records) for each in self.variables)

    def unobserved(self, record: Any) -> np.ndarray:
        """Intervals of time in which it has no value, as rows. The model leaves them out. It need not be bound yet."""
        return np.concatenate([NO_GAPS, *(each.unobserved(record) for each in self.variables)])

    # Features.

    def values(self, at: np.ndarray) -> np.ndarray:
        """Of the variables, shape ``(len(at), variables)``."""
        return np.reshape([each(at) for each in self.variables], (len(self.variables), len(at))).T

    def features(self, at: np.ndarray) -> np.ndarray:
        return self.features_from(self.values(at))

    def _constants(self, records: Records) -> np.ndarray | None:
        columns = [each.constants(records) for each in self.variables]
        if any(each is None for each in columns):
            return None
        return np.reshape(columns, (len(columns), len(records))).T  # type: ignore[arg-type]

    def _record_features(self, records: Records) -> np.ndarray | None:
        constants = self._constants(records)
        return None if constants is None else self.features_from(constants)

    # Quadrature.

    @property
    def hints(self) -> tuple[Hint, ...]:
        return tuple(hint for each in self.variables for hint in each.hints)

    @property
    def has_basis(self) -> bool:
        return any(each.is_coordinate for each in self.variables)

    @property
    def _uses_coordinates(self) -> bool:  # type: ignore[override]
        return any(each.uses_coordinates for each in self.variables)

    @property
    def cycle(self) -> float:
        """The period with which it repeats in time; infinite if it does not."""
        periods = [each.period for each in self.variables if each.is_coordinate and each.name == "t" and each.period]
        return min(periods, default=np.inf)

    @property
    def _is_stepped(self) -> bool:  # type: ignore[override]
        return all(each.is_stepped for each in self.variables)

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(each.breaks(span) for each in self.variables)])

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        return joined_plans([[AxisPlan()] * len(bounds), *(each.plans(bounds) for each in self.variables)])

    def nodes(self, regions: tuple[Region, ...], plans: tuple[AxisPlan, ...], halvings: int) -> Nodes | None:
        """A rule of its own over some windows in space, which also follows the plans of all the terms."""
        return None

    def probe(self, params: Params) -> Probe | None:
        """At these parameters, the part of it that is given by functions, and so could have any shape."""
        if not any(each.is_function for each in self.variables):
            return None
        return Probe(functools.partial(self._highest, params), "The intensity")

    def _highest(self, params: Params, at: np.ndarray) -> np.ndarray:
        """Over the channels."""
        features = pad(self.features(at[:, 0] if at.ndim == 2 and at.shape[1] == 1 else at), repeat=True)
        return np.asarray(self.value(params, features))[: len(at)].max(axis=1)

    # Beyond the domain of a basis. Boxes are ``(n, dim, 2)``, in the data's coordinates.

    def uncovered(self, boxes: np.ndarray) -> np.ndarray:
        """Which of the boxes reach beyond its splines."""
        return np.zeros(len(boxes), dtype=bool)

    def continued(self, boxes: np.ndarray, params: Params, records: Records) -> tuple[Self, Extension] | None:
        """If the boxes in these records need new weights from its prior: a copy that has them, and how to draw them."""
        return None

    # Reports.

    def settings(self) -> dict[str, str]:
        """What was frozen, in words."""
        return {}

    def holding(self, givens: Mapping[str, Any]) -> Self:
        """With the variables of those names held at some values."""
        return self.moved(givens)

    def moved(self, givens: Mapping[str, Any]) -> Self:
        """With other things in place of the variables of those names."""
        variables = [
            replace(each, given=givens[each.name], hints=()) if each.name in givens else each for each in self.variables
        ]
        return self._replace(variables=tuple(variables))

    def covariates(self) -> dict[str, Variable]:
        """What it reads, by each name that a prediction may replace it under."""
        own = {each.name: each for each in self.variables if not each.is_coordinate}
        if len(self.charted) == 1 and not self.charted[0].is_coordinate:
            own.setdefault(self.name, self.charted[0])
        return own

    def substituted(self, changes: list[tuple[Variable, Any]], records: Records) -> Self:
        """With new things in place of some variables. One that several terms share changes in them all."""
        variables = list(self.variables)
        for old, new in changes:
            for k, each in enumerate(self.variables):
                if each.is_same(old):
                    variables[k] = each.taking(new, records)
        return self._replace(variables=tuple(variables))

    @property
    def charted(self) -> tuple[Variable, ...]:
        """The first variables, which a chart runs over."""
        return self.variables

    def _chart(self, at: Any, records: Records) -> Chart:
        at, values, axes = self._chart_values(at, records)
        chart = Chart(at, [self.features_from(values)], axes)
        if records[0]._in_space and axes[-2:] == ("x", "y") and self._is_over_region:
            return replace(chart, record=records[0].pattern())
        if records[0]._in_space and axes == ("t",) and self.charted[0].period is None:
            return replace(chart, clock=records[0]._clock)
        if not all(each.is_coordinate for each in self.charted) or len(axes) != records[0].domain.dim:
            return chart
        if self.charted[0].period is not None:
            return chart
        return Chart.over(records[0], at, chart.features)

    @property
    def _is_over_region(self) -> bool:
        """For located events, whether its last two variables are the coordinates of the plane."""
        return [getattr(each.given, "axis", None) for each in self.charted[-2:]] == [1, 2]

    def _chart_values(self, at: Any, records: Records) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
        """``at`` as it is reported, all the variables' values there, and the names of those that vary."""
        names = [each.name for each in self.charted]
        chosen = dict(at) if isinstance(at, Mapping) else None
        for name in chosen or ():
            check_choice("variable", name, names)
        varied = list(range(len(names))) if chosen is None else list(map(names.index, chosen))
        if chosen is not None:
            rows = [self._row_of(k, own, records) for k, own in zip(varied, chosen.values(), strict=True)]
            columns = np.column_stack(np.broadcast_arrays(*rows))
        elif at is None:
            columns = self._default_grid(records)
        elif len(names) == 1:
            columns = self._row_of(0, at, records)[:, None]
        else:
            columns = np.atleast_2d(self.variables[0].number_of(at))
        if columns.ndim != 2 or columns.shape[1] != len(varied) or not len(columns):
            raise ValueError(f"at needs a column for each of {names}, or to be a dict of some; got {columns.shape}.")
        values = np.tile(self.typical, (len(columns), 1))
        values[:, varied] = columns
        return columns[:, 0] if len(varied) == 1 else columns, values, tuple(names[k] for k in varied)

    def _row_of(self, k: int, given: Any, records: Records) -> np.ndarray:
        variable = self.variables[k]
        if given is None:
            return np.linspace(self.bounds[k, 0], self.bounds[k, 1], _CHARTED_VALUES[1])
        if variable.is_coordinate and variable.name == "t" and variable.period is None:
            given = records[0]._clock.numbers(given, "at")
        return np.atleast_1d(variable.number_of(given))

    def _default_grid(self, records: Records) -> np.ndarray:
        n = len(self.charted)
        if n > max(_CHARTED_VALUES):
            raise ValueError(f"{self.name!r} has {n} variables. Give at as a dict of those that should vary.")
        if n > 1 and [getattr(each.given, "axis", None) for each in self.charted] == list(range(records[0].domain.dim)):
            return records[0].domain.plot_grid()
        if n == 2 and records[0]._in_space and self._is_over_region:
            return records[0]._plane.domain.plot_grid()
        return mesh([np.linspace(low, high, _CHARTED_VALUES[n]) for low, high in self.bounds[:n]])

    def advice(self, draws: Params, records: Records) -> tuple[str, ...]:
        """What a posterior or its data say against its settings."""
        if self._constants(records) is not None:
            return ()
        filled = dict.fromkeys((each.words for each in self.variables), 0)
        for _, own in grouped(records, self._variables_key):
            for each in self._with_variables_of(own[0]).variables:
                filled[each.words] += each.given._n_filled if isinstance(each.given, Raster) else 0
        return tuple(
            f"{words} has no value in {n} pixel(s) on the window's boundary, which are filled from the nearest pixel."
            for words, n in filled.items()
            if n
        )

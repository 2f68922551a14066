"""A coefficient for each level of a label."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels.data._replicates import Records
from ppmodels.parameters._parameter import Axis, Params, normal
from ppmodels.terms.core._term import Chart, Context
from ppmodels.terms.effects._effect import Effect
from ppmodels.terms.effects._label import Label
from ppmodels.terms.effects._reader import Survey
from ppmodels.terms.effects._variable import Variable

_SD = 2.5
_MOST_DENSE = 300


class OfLevels(Effect):
    """A term whose first variable is a label."""

    is_drawn_whole = True
    is_local = True

    @property
    def _label(self) -> Label:
        label = self.variables[0]
        assert isinstance(label, Label)
        return label

    def _chart(self, at: Any, records: Records) -> Chart:
        """With its other variables at one row of values."""
        labels = list(self._label.levels if at is None else np.atleast_1d(np.array(at, dtype=object)))
        rows = np.tile(self.typical, (len(labels), 1))
        rows[:, 0] = self._label.number_of(labels)
        curves = tuple((each,) for each in self._levels) if self.by_label else ((),)
        return Chart(np.array(labels, dtype=object), self._for_each_level(rows), (self._label.name,), curves, True)


class Factor(OfLevels):
    """For each level of a label, how far its log rate lies above that of the first level.

    Args:
        label: An attribute's name; a ``Raster`` or a ``Signal`` of text or of whole numbers; or a function of the place
            that gives labels.
        by: As for ``Effect``.
        levels: All the labels, in order. By default they are those in the data, sorted.
        reference: The level to put first, which has no coefficient.

    Example:
        >>> era = pp.terms.Factor(lambda year: np.where(year < 1890, "early", "late"))
        >>> pp.fit(pp.Additive({"era": era}), pp.datasets.coal(), "mle").params["era"].round(2)
        array([-1.22])
    """

    _reference: Any
    _eventless: tuple[Any, ...] = ()

    def __init__(self, label: Any, *, by: Any = None, levels: Any = None, reference: Any = None) -> None:
        self._set(variables=(Label.of(label, "Factor", levels),), _reference=reference)
        self._vary(by)

    @classmethod
    def of(cls, label: Variable, by: tuple[str, ...]) -> "Factor":
        return cls(label.given, by=by or None)._replace(variables=(label,))

    def bound(self, records: Records) -> Self:
        term = super().bound(records)
        levels = term._label.levels
        if len(levels) < 2:
            raise ValueError(
                f"{term._label.words} has only the level {levels[0]!r} in these data, so {self.name!r} has nothing to "
                "compare. Leave it out, or declare all with levels=."
            )
        if self._reference is None:
            return term
        check_choice("level", self._reference, levels)
        ordered = sorted(levels, key=lambda level: level != self._reference)
        return term._replace(variables=(replace(term._label, levels=tuple(ordered)), *term.variables[1:]))

    def column_axes(self) -> tuple[Axis, ...]:
        return ((f"{self.name}_level", self._label.levels[1:]),)

    @property
    def is_wide(self) -> bool:
        """Whether it has too many levels for a dense matrix. No two meet at a place, so a diagonal one will do."""
        return math.prod(self.parameters[-1].shape) > _MOST_DENSE

    def _with_default(self, survey: Survey, context: Context) -> Self:
        levels = self._label.levels
        counts = np.bincount(survey.observed[:, 0].astype(int), survey.counts, len(levels))
        eventless = tuple(level for level, count in zip(levels, counts, strict=True) if not count)
        return self._replace(default_priors={self.name: normal(0.0, _SD * self._unit)}, _eventless=eventless)

    def _local(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        codes = values[:, :1]
        return np.maximum(codes - 1, 0), (codes > 0).astype(float)

    def advice(self, draws: Params, records: Records) -> tuple[str, ...]:
        advice = super().advice(draws, records)
        if not self._eventless:
            return advice
        text = (
            f"{self.name!r} has no events at the level(s) {list(self._eventless)}. The data give only an upper limit "
            "for the rate there: its estimate is from the prior, or with none it is 0."
        )
        if self._label.levels[0] in self._eventless:
            text += " The other levels are measured from the first, so choose one that has events, with reference=."
        return (*advice, text)

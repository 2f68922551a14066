"""A self-exciting process simulated event by event, which a region and a blind time both need."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ppmodels._core.limits import check_cap
from ppmodels.distributions._abilities import Filters
from ppmodels.distributions.excitation._exposure import Sources
from ppmodels.distributions.excitation._magnitudes import Magnitudes
from ppmodels.distributions.excitation._mark_law import SampledMarks
from ppmodels.distributions.triggering._edges import squared_distances
from ppmodels.distributions.triggering._shape import Shape

_NO_EDGES = np.zeros((0, 4))


class Law(NamedTuple):
    """Of the sizes: Gutenberg and Richter's if it has a ``rate``, and else a row of ``atoms`` for each channel."""

    rate: float
    width: float
    step: float
    offset: float
    atoms: np.ndarray
    levels: np.ndarray


class Blindness(NamedTuple):
    """The blind ``time``; the kernel as exponentials; and the baseline over the whole region at some ``times``."""

    time: float
    rates: np.ndarray
    weights: np.ndarray
    times: np.ndarray
    baseline: np.ndarray

    @classmethod
    def of(cls, time: float, filters: Filters, times: np.ndarray, baseline: np.ndarray) -> "Blindness":
        rates = np.array(filters.components.linear()[0], dtype=float)
        return cls(time, rates, np.array(filters.weights[0, :, 0]), times, np.array(baseline))


_SEES_ALL = Blindness(0.0, np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0))


@dataclass(frozen=True)
class Cascade:
    """Offspring come at the rate ``weights[component, target, source] * exp(slope * size)``, times the component.

    A row of ``components`` is ``(c, p, decay)``, for ``(1 + lag / c)^-p * exp(-decay * lag)``.
    """

    components: np.ndarray
    weights: np.ndarray
    slope: float
    marks: Magnitudes | SampledMarks | None
    spread: Shape | None = None
    is_clipped: bool = False
    blindness: Blindness = _SEES_ALL

    def simulated(self, immigrants: Any, given: Sources | None, rng: np.random.Generator, cap: int) -> Any:
        """Some background events and all their descendants, with those of any ``given`` events, as a record."""
        blank = Sources(
            immigrants.times, immigrants._codes, 0 * immigrants.times, immigrants.window, None, immigrants.locations
        )
        rows = self._run(_rows(blank), _rows(given), immigrants, 1.0, True, rng, cap)
        record = immigrants._like(rows[:, 0], rows[:, 4], None if self.spread is None else rows[:, 1:3])
        if self.marks is None:
            return record
        return record._replace(_marks={self.marks.name: self.marks.values(rows[:, 3])})

    def offspring(self, given: Sources, like: Any, factor: float, rng: np.random.Generator) -> np.ndarray:
        """The places ``(t, x, y)`` of one generation, at so many times its rate."""
        return self._run(_rows(None), _rows(given), like, factor, False, rng, np.iinfo(np.int32).max)[:, :3]

    def _run(
        self, immigrants: Any, given: Any, like: Any, factor: float, breeds: bool, rng: Any, cap: int
    ) -> np.ndarray:
        from ppmodels.distributions.excitation import _cascade_loops as loops

        edges = _NO_EDGES if self.spread is None else like._plane._region.edges
        squares = squared_distances(edges) if self.is_clipped else np.zeros(0)
        kernel = loops.Kernel(self.components, factor * self.weights, self.slope, self.spread or Shape(), self._root())
        place = loops.Place(np.array(like._stretches, dtype=float), float(like.window[0]), edges, squares)
        rows, is_whole = loops.run(rng, immigrants, given, kernel, place, self._law(), self.blindness, breeds, cap)
        check_cap(len(rows) if is_whole else np.inf, cap, "the excitation is too strong for this window")
        return rows

    def _root(self) -> np.ndarray:
        """Of a Gaussian's covariance."""
        shape = self.spread
        if shape is None or shape.q:
            return np.zeros((2, 2))
        return np.linalg.cholesky(np.linalg.inv([[2 * shape.xx, shape.xy], [shape.xy, 2 * shape.yy]]))

    def _law(self) -> Law:
        marks = self.marks
        n = self.weights.shape[1]
        if isinstance(marks, Magnitudes):
            offset = float(marks.lowest - marks.threshold)
            return Law(
                marks.rate, float(marks.width), float(marks.steps.step), offset, np.zeros((n, 1)), np.ones((n, 1))
            )
        if marks is None:
            return Law(0.0, 0.0, 0.0, 0.0, np.zeros((n, 1)), np.ones((n, 1)))
        return Law(0.0, 0.0, 0.0, 0.0, np.array(marks.sizes), np.cumsum(marks.shares, axis=1))


def _rows(sources: Sources | None) -> np.ndarray:
    """As ``(t, x, y, size, channel)``."""
    if sources is None:
        return np.zeros((0, 5))
    locations = np.zeros((len(sources.times), 2)) if sources.locations is None else sources.locations
    return np.column_stack([sources.times, locations, sources.sizes, sources.codes])

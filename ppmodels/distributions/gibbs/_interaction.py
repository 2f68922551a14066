"""How the points of a Gibbs process act on one another."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

COUNTED, BY_AREA, SATURATED, BY_TYPE = range(4)


class Rule(NamedTuple):
    """An ``Interaction`` for compiled loops, which look for neighbours as far as ``search``."""

    kind: int
    search: float
    saturation: float
    radii: np.ndarray


@dataclass(frozen=True)
class Interaction:
    """By counting neighbours within ``radius``, or by the area that discs of that radius share.

    Attributes:
        saturation: No point counts more neighbours than this, if it is set.
        radii: For each pair of types, if there are several; 0 where they do not interact. ``radius`` is the largest.
    """

    radius: float
    by_area: bool = False
    saturation: float | None = None
    radii: tuple[tuple[float, ...], ...] = ()

    @property
    def kind(self) -> int:
        if self.radii:
            return BY_TYPE
        if self.saturation is not None:
            return SATURATED
        return BY_AREA if self.by_area else COUNTED

    @property
    def reach(self) -> float:
        return 2 * self.radius if self.kind in (BY_AREA, SATURATED) else self.radius

    @property
    def n_types(self) -> int:
        return len(self.radii) or 1

    @property
    def rule(self) -> Rule:
        search = 2 * self.radius if self.by_area else self.radius
        return Rule(
            self.kind, float(search), float(self.saturation or 0), np.array(self.radii or [[self.radius]], float)
        )

    @property
    def pairs(self) -> tuple[np.ndarray, ...]:
        """The rows and the columns of the pairs of types that interact, each pair once."""
        return np.nonzero(np.triu(self.rule.radii))

    def at(self, places: np.ndarray, record: Any, code: int = 0) -> np.ndarray:
        """For new points of one type: ``t`` by place and by the neighbours' type."""
        return self._local(places, np.full(len(places), code), record, 0)

    def at_points(self, record: Any) -> np.ndarray:
        return self._local(record.points, record._codes, record, 1)

    def totals(self, record: Any) -> np.ndarray:
        """What multiplies the logs of the activities and of the interactions in the log density."""
        return self.columns(self._local(record.points, record._codes, record, 2), record._codes).sum(axis=0)

    def columns(self, values: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """What multiplies those logs in the log conditional intensity, from ``t`` and each place's type."""
        first, second = self.pairs
        codes = codes[:, None]
        by_pair = np.where(codes == first, values[:, second], np.where(codes == second, values[:, first], 0))
        return np.hstack([codes == np.arange(self.n_types), by_pair])

    def natural(self, activity: Any, strength: Any, xp: Any = np) -> Any:
        """Those logs."""
        by_pair = xp.broadcast_to(strength, (self.n_types,) * 2)[self.pairs]
        return xp.log(xp.maximum(xp.append(xp.broadcast_to(activity, (self.n_types,)), by_pair), 1e-300))

    def _local(self, places: np.ndarray, codes: np.ndarray, record: Any, mode: int) -> np.ndarray:
        from ppmodels.distributions.gibbs._loops import local_statistics

        at, points = (np.array(each, order="C") for each in (places, record.points))
        codes, own_codes = (np.array(each, dtype=np.int64) for each in (codes, record._codes))
        return local_statistics(at, codes, points, own_codes, record._region.bounds.flatten(), self.rule, mode)

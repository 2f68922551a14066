"""How the points of a Gibbs process act on one another, and the pseudo-likelihood that follows."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from ppmodels._core.padding import padded_size
from ppmodels.data._replicates import Records
from ppmodels.distributions._packed import Packed

COUNTED, BY_AREA, SATURATED, BY_TYPE = range(4)
_MOST_NODES = 2_000_000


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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Conditionals(Packed):
    """``Interaction.columns`` and then the covariates: summed over the inner points, and at quadrature nodes."""

    totals: Any
    nodes: Any
    weights: Any

    def log_pseudo_likelihood(self, natural: Any, xp: Any = np) -> Any:
        return xp.where(self.totals != 0, self.totals * natural, 0.0).sum() - self.weights @ xp.exp(
            self.nodes @ natural
        )


def conditionals(
    records: Records, interaction: Interaction, design: Any, border: float, per_radius: float
) -> Conditionals:
    """Over each window eroded by ``border``, with ``per_radius`` nodes to the radius, or as near as is affordable."""
    totals = []
    nodes = []
    weights = []
    radii = interaction.rule.radii
    for record in records:
        inner = record._region.eroded(border) if border else record._region
        if inner is None:
            raise ValueError(
                f"No part of {record!r} is further than {border:g} from its boundary. Use a smaller radius."
            )
        box = float(np.prod(inner.sides))
        most = min(_MOST_NODES, max(150 * per_radius**2, 4 * per_radius * padded_size(len(record))))
        side = np.clip(radii[radii > 0].min() / per_radius, np.sqrt(box / most), np.sqrt(box) / 40)
        at = inner.quadrature_pixels(float(side))
        covariates = design.for_record(record)
        own = interaction.columns(interaction.at_points(record), record._codes)
        is_inner = record._region.boundary_distance(record.points) >= border
        totals.append(np.hstack([own, covariates.features(record.points)])[is_inner].sum(axis=0))
        features = covariates.features(at) if design.width else None
        for code in range(interaction.n_types):
            values = interaction.at(at, record, code)
            sizes = np.ones(len(at))
            if features is None:
                values, sizes = _merged(values, 2000 if interaction.kind in (BY_AREA, SATURATED) else 1)
            columns = interaction.columns(values, np.full(len(values), code))
            nodes.append(columns if features is None else np.hstack([columns, features]))
            weights.append(sizes * inner.volume / len(at))
    return Conditionals(np.sum(totals, axis=0), np.concatenate(nodes), np.concatenate(weights))


def _merged(values: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes whose ``t`` is the same, to one in so many steps, act as one. Returns their means and their numbers."""
    group = np.zeros(len(values), dtype=int)
    for column in np.ceil(values * steps).astype(int).T:
        keys = group * (column.max() + 1) + column
        group = (np.cumsum(np.bincount(keys) > 0) - 1)[keys]
    sizes = np.bincount(group)
    return np.column_stack([np.bincount(group, column) / sizes for column in values.T]), sizes

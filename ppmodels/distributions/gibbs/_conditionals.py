"""The pseudo-likelihood of a Gibbs process."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ppmodels._core.padding import padded_size
from ppmodels.data._replicates import Records
from ppmodels.distributions._packed import Packed
from ppmodels.distributions.gibbs._interaction import BY_AREA, SATURATED, Interaction

_MOST_NODES = 2_000_000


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

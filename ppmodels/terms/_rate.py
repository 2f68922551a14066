"""A predictor at some parameters, as the rate of a Poisson process. Compiled code never asks for its features."""

import functools
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad
from ppmodels.data._replicates import Records
from ppmodels.distributions._packed import statistical_tolerance
from ppmodels.distributions.excitation._power_law import array_module
from ppmodels.distributions.poisson._rates import Rate
from ppmodels.domains import AxisPlan
from ppmodels.domains._grid import Grid, joined_plans
from ppmodels.domains._narrow import Guide, Probe
from ppmodels.domains._quadrature import gauss
from ppmodels.domains._region import Region
from ppmodels.domains._sweep import Nodes
from ppmodels.parameters._parameter import Params
from ppmodels.terms._functions import weighted_sum
from ppmodels.terms._term import Columns, Term

if TYPE_CHECKING:
    from ppmodels.terms._predictor import Predictor


class JoinedColumns(Columns):
    """Several such terms side by side."""

    terms: tuple[Columns, ...]

    def __init__(self, terms: Sequence[Columns]) -> None:
        self._set(terms=tuple(terms), width=sum(term.width for term in terms))

    def features(self, at: np.ndarray) -> np.ndarray:
        return np.hstack([np.zeros((len(at), 0)), *(term.features(at) for term in self.terms)])

    def record_features(self, records: Records) -> np.ndarray | None:
        return _side_by_side(self.terms, records)

    def value(self, params: Params, features: Any) -> jax.Array:
        return super().value(params, features) if self.width else jnp.zeros((*features.shape[:-1], 1))

    def event_sum(self, params: Params, summary: Any) -> jax.Array:
        return super().event_sum(params, summary) if self.width else jnp.zeros(())

    def coefficients(self, params: Params) -> Any:
        """Shape ``(channels, width)``, with one row if the channels share them all."""
        blocks = [term.coefficients(params).reshape(-1, term.width) for term in self.terms]
        if len(blocks) == 1:
            return blocks[0]
        xp = array_module(*blocks)
        rows = max(map(len, blocks))
        return xp.hstack([xp.broadcast_to(block, (rows, block.shape[1])) for block in blocks])


class SumRate(Rate):
    """The sum of the terms itself."""

    _is_log = False

    def __init__(self, predictor: "Predictor", params: Params) -> None:
        self.predictor = predictor
        self.params = params
        self.n_channels = predictor.n_channels

    def record_key(self, record: Any) -> Hashable:
        return self.predictor.record_key(record)

    def for_record(self, record: Any) -> "SumRate":
        return type(self)(self.predictor.for_record(record), self.params)

    @property
    def order(self) -> int:  # type: ignore[override]
        return min(term.order for term in self.predictor.terms)

    @property
    def has_basis(self) -> bool:  # type: ignore[override]
        return self.predictor.has_basis

    @property
    def has_gaussian_block(self) -> bool:  # type: ignore[override]
        return bool(self.predictor.gaussian_sites)

    @property
    def is_stepped(self) -> bool:  # type: ignore[override]
        return all(term.is_stepped for term in self.predictor.terms)

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        return np.concatenate([term.breaks(span) for term in self.predictor.terms])

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        terms = [term for term in self.predictor.terms if term.sets_the_grid] or self.predictor.terms
        return joined_plans([term.plans(bounds) for term in terms])

    @property
    def is_halved(self) -> bool:  # type: ignore[override]
        return self.predictor.is_halved

    @property
    def slack(self) -> float:  # type: ignore[override]
        """A twentieth of the count's standard deviation, where each halving would make every step four times dearer."""
        return 5.0 if self.is_halved and self.predictor.gaussian_sites else 1.0

    def nodes(self, regions: tuple[Region, ...], plans: tuple[AxisPlan, ...], halvings: int) -> Nodes | None:
        return next(
            (rule for term in self.predictor.terms if (rule := term.nodes(regions, plans, halvings)) is not None), None
        )

    def record_features(self, records: Records) -> np.ndarray | None:
        return _of_records(self.predictor, records)

    def guides(self) -> tuple[Guide, ...]:
        return tuple(guide for term in self.predictor.terms for guide in term.guides)

    def probe(self) -> Probe | None:
        probes = [probe for term in self.predictor.terms if (probe := term.probe(self.params)) is not None]
        if not probes:
            return None
        return Probe(functools.partial(weighted_sum, probes, np.ones(len(probes))), "The intensity", self._is_log)

    def uncovered(self, boxes: np.ndarray) -> np.ndarray:
        return self.predictor.uncovered(boxes)

    def tolerance(self, count: int) -> float:
        """A field has too many knots to integrate more finely than inference needs."""
        if self.predictor.gaussian_sites:
            return statistical_tolerance(count)
        return statistical_tolerance(count) / 10 if self.is_halved else super().tolerance(count)

    def features(self, at: np.ndarray) -> np.ndarray:
        return _features(self.predictor, at)

    def node_features(self, nodes: Nodes) -> np.ndarray:
        return _on_nodes(self.predictor, nodes)

    def cell_features(self, grid: Grid) -> Any:
        return _on_grid(self.predictor, grid)

    def values(self, features: Any) -> jax.Array:
        return self._from_sum(self._sum(features))

    def cell_values(self, cells: Any) -> jax.Array:
        values = [part.grid_value(self.params, own) for part, own in zip(self.predictor.parts, cells, strict=True)]
        return self._from_sum(self._added(values))

    def _sum(self, features: Any) -> jax.Array:
        return self._added([part.value(self.params, own) for part, own in by_term(self.predictor.parts, features)])

    def _added(self, values: list[Any]) -> jax.Array:
        total = functools.reduce(jnp.add, values)
        if total.shape[-1] == self.n_channels:
            return total
        return jnp.broadcast_to(total, (*total.shape[:-1], self.n_channels))

    def _from_sum(self, total: Any) -> jax.Array:
        return total


class LogRate(SumRate):
    """The exponential of the sum. The events then enter only through each term's summary of them."""

    _is_log = True

    def _from_sum(self, total: Any) -> jax.Array:
        return jnp.exp(total)

    def is_separable(self, bounds: np.ndarray) -> bool:
        return all(term.is_separable(bounds) for term in self.predictor.terms)

    def summary(self, at: np.ndarray, counts: np.ndarray) -> Any:
        return [part.summary_at(at, counts) for part in self.predictor.parts]

    def summary_of(self, features: np.ndarray, counts: np.ndarray) -> Any:
        return [part.event_summary(own, counts) for part, own in by_term(self.predictor.parts, features)]

    def log_sum(self, summary: Any) -> jax.Array:
        sums = [part.event_sum(self.params, own) for part, own in zip(self.predictor.parts, summary, strict=True)]
        return functools.reduce(jnp.add, sums)


class RectifiedRate(SumRate):
    """The identity link: the sum where it is positive, and zero elsewhere."""

    def _from_sum(self, total: Any) -> jax.Array:
        return jnp.maximum(total, 0)

    def panel_means(self, features: Any) -> jax.Array:
        # Rectifying at the nodes would put kinks in the likelihood, where Newton's method stalls. Instead,
        # a panel that crosses zero gets the exact positive part of its linear trend, which is smooth.
        nodes, weights = gauss(features.shape[1])
        rule = np.stack([weights, 3 * nodes * weights])
        mean, slope = jnp.einsum("pnc,kn->kpc", self._sum(features), rule)
        crosses = jnp.abs(mean) < jnp.abs(slope)
        swing = jnp.where(crosses, jnp.abs(slope), 1.0)
        return jnp.where(crosses, (mean + swing) ** 2 / (4 * swing), jnp.maximum(mean, 0))


RATES: dict[str | None, type[SumRate]] = {None: SumRate, "log": LogRate, "identity": RectifiedRate}


def _features(predictor: "Predictor", at: np.ndarray) -> np.ndarray:
    return np.hstack([part.features(at) for part in predictor.parts])


def by_term(terms: Sequence[Term], features: Any) -> list[tuple[Term, Any]]:
    """Each term, and its own columns of the features of all."""
    edges = np.cumsum([0, *(term.width for term in terms)]).tolist()
    return [(term, features[..., edges[k] : edges[k + 1]]) for k, term in enumerate(terms)]


def _side_by_side(terms: Sequence[Term], records: Records) -> np.ndarray | None:
    columns = [np.zeros((len(records), 0))]
    for term in terms:
        own = term.record_features(records)
        if own is None:
            return None
        columns.append(own)
    return np.hstack(columns)


# Every draw asks for the same records, and the same places, again.
@functools.lru_cache(maxsize=4)
def _of_records(predictor: "Predictor", records: Records) -> np.ndarray | None:
    return _side_by_side(predictor.parts, records)


@functools.lru_cache(maxsize=2)
def _on_nodes(predictor: "Predictor", nodes: Nodes) -> np.ndarray:
    return pad(_features(predictor, nodes.points), 128, repeat=True)


@functools.lru_cache(maxsize=4)
def _on_grid(predictor: "Predictor", grid: Grid) -> list[Any]:
    return [part.grid_features(grid) for part in predictor.parts]

"""A predictor at some parameters, as the rate of a Poisson process. Compiled code never asks for its features."""

import functools
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad
from ppmodels.data._replicates import Records
from ppmodels.distributions._packed import statistical_tolerance
from ppmodels.distributions.poisson._rates import Rate
from ppmodels.domains import AxisPlan
from ppmodels.domains._grid import Grid, joined_plans
from ppmodels.domains._narrow import Hint, Probe, weighted_sum
from ppmodels.domains._quadrature import gauss
from ppmodels.domains._region import Region
from ppmodels.domains._sweep import Nodes
from ppmodels.parameters._parameter import Params
from ppmodels.terms.core._term import Term
from ppmodels.terms.effects._effect import Columns
from ppmodels.terms.effects._field import Field

if TYPE_CHECKING:
    from ppmodels.terms._predictor import Predictor


_EVENTS_AT_ONCE = 100_000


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
        return min(term._order for term in self.predictor.terms)

    @property
    def has_basis(self) -> bool:  # type: ignore[override]
        return self.predictor.has_basis

    @property
    def has_gaussian_block(self) -> bool:  # type: ignore[override]
        return bool(self.predictor.gaussian_sites)

    @property
    def is_stepped(self) -> bool:  # type: ignore[override]
        return all(term._is_stepped for term in self.predictor.terms)

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        return np.concatenate([term.breaks(span) for term in self.predictor.terms])

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        terms = [term for term in self.predictor.readers if term.sets_the_grid] or self.predictor.terms
        return joined_plans([term.plans(bounds) for term in terms])

    @property
    def is_halved(self) -> bool:  # type: ignore[override]
        return self.predictor.is_halved

    @property
    def slack(self) -> float:  # type: ignore[override]
        """A twentieth of the count's standard deviation, where each halving would make every step four times dearer."""
        return 5.0 if self.is_halved and self.predictor.gaussian_sites else 1.0

    def nodes(self, regions: tuple[Region, ...], plans: tuple[AxisPlan, ...], halvings: int) -> Nodes | None:
        return next(filter(None, (term.nodes(regions, plans, halvings) for term in self.predictor.readers)), None)

    def record_features(self, records: Records) -> np.ndarray | None:
        return _of_records(self.predictor, records)

    def hints(self) -> tuple[Hint, ...]:
        return tuple(hint for term in self.predictor.readers for hint in term.hints)

    def probe(self) -> Probe | None:
        probes = [probe for term in self.predictor.readers if (probe := term.probe(self.params)) is not None]
        if not probes:
            return None
        return Probe(functools.partial(weighted_sum, probes, np.ones(len(probes))), "The intensity", self._is_log)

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

    def row_features(self, rule: Grid | Nodes) -> np.ndarray:
        terms = self.predictor.terms
        return np.hstack([term.features(rule.uncut if is_tensor(term, rule) else rule.points) for term in terms])  # type: ignore[union-attr]

    def values(self, features: Any) -> jax.Array:
        return self._from_sum(self._sum(features))

    def cell_values(self, cells: Any) -> jax.Array:
        values = [
            term.grid_value(self.params, *own) if isinstance(own, tuple) else term.value(self.params, own)  # type: ignore[attr-defined]
            for term, own in zip(self.predictor.terms, cells, strict=True)
        ]
        return self._from_sum(self._added(values))

    def _sum(self, features: Any) -> jax.Array:
        return self._added([term.value(self.params, own) for term, own in by_term(self.predictor.terms, features)])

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
        return all(term._is_separable(bounds) for term in self.predictor.terms)

    def summary(self, at: np.ndarray, counts: np.ndarray) -> Any:
        return [_summary_at(term, at, counts) for term in self.predictor.terms]

    def summary_of(self, features: np.ndarray, counts: np.ndarray) -> Any:
        return [term._event_summary(own, counts) for term, own in by_term(self.predictor.terms, features)]

    def log_sum(self, summary: Any) -> jax.Array:
        sums = [term._event_sum(self.params, own) for term, own in zip(self.predictor.terms, summary, strict=True)]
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
    return np.hstack([term.features(at) for term in predictor.terms])


def by_term(terms: Sequence[Term], features: Any) -> list[tuple[Term, Any]]:
    """Each term, and its own columns of the features of all."""
    edges = np.cumsum([0, *(term.width for term in terms)]).tolist()
    return [(term, features[..., edges[k] : edges[k + 1]]) for k, term in enumerate(terms)]


def _summary_at(term: Term, at: np.ndarray, counts: np.ndarray) -> Any:
    """A sum over many events is taken in pieces, so that their features need little memory."""
    step = _EVENTS_AT_ONCE if isinstance(term, Columns) else len(at) + 1
    pieces = [slice(first, first + step) for first in range(0, len(at) or 1, step)]
    return functools.reduce(np.add, (term._event_summary(term.features(at[own]), counts[own]) for own in pieces))


def is_tensor(term: Term, rule: Grid | Nodes | None) -> TypeGuard[Field]:
    """Whether it is a field that takes its value on a rule by one small product for each axis."""
    return isinstance(term, Field) and isinstance(rule, Grid) and term.lies_along(rule)


# Every draw asks for the same records, and the same places, again.
@functools.lru_cache(maxsize=4)
def _of_records(predictor: "Predictor", records: Records) -> np.ndarray | None:
    columns = [np.zeros((len(records), 0))]
    for term in predictor.terms:
        own = term._record_features(records)
        if own is None:
            return None
        columns.append(own)
    return np.hstack(columns)


@functools.lru_cache(maxsize=2)
def _on_nodes(predictor: "Predictor", nodes: Nodes) -> np.ndarray:
    return pad(_features(predictor, nodes.points), 128, repeat=True)


@functools.lru_cache(maxsize=4)
def _on_grid(predictor: "Predictor", grid: Grid) -> list[Any]:
    return [
        (term.axis_designs(grid), pad(grid.inside, 128, repeat=True))
        if is_tensor(term, grid)
        else pad(term.features(grid.points), 128, repeat=True)
        for term in predictor.terms
    ]

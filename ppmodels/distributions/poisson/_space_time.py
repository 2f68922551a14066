"""The Poisson process over time by region: its integrals and its simulation."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.limits import limits, poisson_counts
from ppmodels._core.padding import pad
from ppmodels.data._replicates import extent, total_count
from ppmodels.distributions._packed import Packed, Resolution, statistical_tolerance
from ppmodels.distributions.poisson._rates import ConstantRate, Rate
from ppmodels.distributions.poisson._setting import Setting, Terms, thin
from ppmodels.domains._grid import AxisPlan, Grid
from ppmodels.domains._quadrature import gauss
from ppmodels.domains._space_time import ProductRule, product_rule
from ppmodels.domains._sweep import Nodes, TooRough

_FEWEST_PANELS_IN_TIME = 2
_FEWEST_PANELS_IN_SPACE = 5
_MOST_HALVINGS = 4
# On the finest grid that can be checked, an error that is still small beside the count's own is let pass.
_SLACK_AT_THE_LIMIT = 10
_MOST_NODES_TO_CHECK = 4_000_000
# A simulation bounds the rate on so many tiles along each side, in each of so many runs of panels.
_TILES = 48
_RUNS = 16
_LOG_OF_NOTHING = -300.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Factorised(Packed):
    """For a rate that is one of time, times one of place: its features along the ``lines`` of a rule."""

    events: Any
    lengths: Any
    in_time: Any
    areas: Any
    in_space: Any
    is_located: ClassVar[bool] = True
    pools: ClassVar[None] = None

    def ground(self, rate: Rate) -> jax.Array:
        """The integral over the region, at each time of the rule."""
        over_space = rate.values(self.in_space)
        return rate.values(self.in_time) * (self.areas @ over_space / over_space[0])

    def integral(self, rate: Rate) -> jax.Array:
        return jnp.sum(self.lengths @ self.ground(rate))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OverRegion:
    """For any rate: its terms, the time that each belongs to, and the weight of each time."""

    terms: Terms
    moments: Any
    lengths: Any

    def ground(self, rate: Rate) -> jax.Array:
        masses = self.terms.exposure * self.terms.means(rate)
        return jax.ops.segment_sum(masses, self.moments, len(self.lengths)) / self.lengths[:, None]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GroundRates:
    """The rate over the region at some times. Its log is interpolated from the ``nodes`` of each one's panel."""

    over_region: OverRegion | Factorised
    nodes: Any
    shares: Any

    def rates(self, rate: Rate) -> jax.Array:
        logs = jnp.log(jnp.maximum(self.over_region.ground(rate), 1e-300))
        return jnp.exp(jnp.einsum("nk,nkc->nc", self.shares, logs[self.nodes]))


class InSpaceTime(Setting):
    """The records share one region."""

    def places(self) -> np.ndarray:
        return np.concatenate([record._event_places() for record in self.records])

    @functools.cached_property
    def plans(self) -> tuple[AxisPlan, ...]:
        time, *space = self.rate.space_time_plans(extent(self.records))
        if isinstance(self.rate, ConstantRate):
            return time, *space
        if _varies(time) and not self.is_separable:
            time, *space = _on_three_axes(time, space, extent(self.records))
        factor = 1 / 2**self.resolution.halvings
        time = AxisPlan((*time.breaks, *self.resolution.breaks.tolist()), time.scale)
        return time, *(replace(plan, scale=plan.scale * factor) for plan in space)

    @functools.cached_property
    def is_separable(self) -> bool:
        return self.rate.is_separable(extent(self.records))

    @functools.cached_property
    def rule(self) -> ProductRule:
        intervals = tuple(record._interval for record in self.records)
        if not any(each.measure for each in intervals):
            raise ValueError(f"Nothing was observed in {self.records[0]!r}. Leave that record out.")
        plans = self.plans
        if len(self.resolution.breaks) and _varies(plans[0]):
            # Shorter panels would otherwise get fewer nodes each, and be no better.
            plans = (replace(plans[0], scale=min(plans[0].scale, self._longest_panel())), *plans[1:])
        return product_rule(intervals, self.records[0]._plane._region, plans, self.rate.hints())

    def _longest_panel(self) -> float:
        return float(np.diff(self.resolution.breaks).max(initial=0)) or np.inf

    @property
    def _is_factorised(self) -> bool:
        rule = self.rule
        return self.is_separable and min(len(rule.times), len(rule.space.volumes)) > 1 and self._has_a_corner

    @property
    def _has_a_corner(self) -> bool:
        """Whether the rate is positive where the two lines meet. An offset can make it 0."""
        return bool(self.rate.node_features(self.rule.lines[0])[0].min(initial=0) > _LOG_OF_NOTHING)

    def size(self) -> int:
        rule = self.rule
        nodes = len(rule.times) + len(rule.space.volumes) if self._is_factorised else rule.size
        return sum(map(len, self.records)) + 2 * nodes

    def pack(self) -> Terms | Factorised:
        if self.rate.integral is not None and not isinstance(self.rate, ConstantRate):
            raise ValueError("integral= is for events with no locations. Leave it out, or fit events.unlocated().")
        return replace(self._integral(), events=self.events())

    def _integral(self) -> Terms | Factorised:
        rule = self.rule
        if self._is_factorised:
            in_time, in_space = (self.rate.node_features(line) for line in rule.lines)
            return Factorised(None, pad(rule.lengths, 128), in_time, pad(rule.space.volumes, 128), in_space)
        exposure = pad(rule.nodes.volumes[:, None], 128)
        if isinstance(rule.nodes, Grid):
            return Terms(None, exposure, cells=self.rate.cell_features(rule.nodes), is_located=True)
        return Terms(None, exposure, nodes=self.rate.node_features(rule.nodes)[:, None], is_located=True)

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        nodes = self.rule.nodes
        return nodes.volumes[:, None], self.rate.row_features(nodes)[:, None]

    def space_rule(self) -> Grid | Nodes:
        return self.rule.nodes

    def _over_region(self) -> OverRegion | Factorised:
        terms = self._integral()
        if isinstance(terms, Factorised):
            return terms
        rule = self.rule
        moments = np.repeat(np.arange(len(rule.times)), len(rule.space.volumes))
        return OverRegion(terms, pad(moments, 128), pad(rule.lengths, 8, repeat=True))

    def total(self) -> float:
        return float(self._integral().integral(self.rate))

    # For one record. Between its nodes, the integral over the region follows a polynomial.

    def _panels_of(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The panel of each time, and its place in that from -1 to 1."""
        rule = self.rule
        panel = np.minimum(np.searchsorted(rule.left[1:], at, "right"), len(rule.left) - 1)
        return panel, np.clip(2 * (at - rule.left[panel]) / (rule.right - rule.left)[panel] - 1, -1, 1)

    def pack_ground(self, at: np.ndarray) -> GroundRates:
        order = self.rule.order
        panel, place = self._panels_of(pad(at, repeat=True))
        shares = np.vander(place, order, increasing=True) @ _lagrange(order)
        return GroundRates(self._over_region(), order * panel[:, None] + np.arange(order), shares)

    def compensator(self, at: Sequence[np.ndarray]) -> jax.Array:
        [times] = at
        rule = self.rule
        panel, place = self._panels_of(pad(times, repeat=True))
        powers = np.arange(1, rule.order + 1)
        shares = ((place[:, None] ** powers - (-1.0) ** powers) / powers / 2) @ _lagrange(rule.order)
        ground = self._over_region().ground(self.rate)[: len(rule.times)].reshape(-1, rule.order, self.rate.n_channels)
        masses = ground * (rule.right - rule.left)[:, None, None]
        whole = jnp.einsum("pkc,k->pc", masses, gauss(rule.order)[1])
        return (jnp.cumsum(whole, axis=0) - whole)[panel] + jnp.einsum("nk,nkc->nc", shares, masses[panel])

    def mean_rates(self, points: np.ndarray) -> jax.Array:
        """Over the observed time, at some points of the plane. It is padded."""
        rule = self.rule
        if self._is_factorised:
            in_time = self.rate.values(self.rate.node_features(rule.lines[0]))[: len(rule.times)]
            level = rule.lengths @ in_time / rule.lengths.sum() / in_time[0]
            return level * self.rate.padded(np.column_stack([np.full(len(points), rule.times[0]), points]))
        total: Any = 0.0
        for time, length in zip(rule.times, rule.lengths, strict=True):
            total += length * self.rate.padded(np.column_stack([np.full(len(points), time), points]))
        return total / rule.lengths.sum()

    # Checks of the quadrature.

    def _finer(self, in_time: bool) -> "InSpaceTime":
        if not in_time:
            return replace(self, resolution=replace(self.resolution, halvings=self.resolution.halvings + 1))
        rule = self.rule
        breaks = np.unique([rule.left, (rule.left + rule.right) / 2, rule.right])
        return replace(self, resolution=self.resolution | Resolution(breaks))

    def needed_resolution(self) -> Resolution | None:
        setting = self
        for in_time, plans in ((True, self.plans[:1]), (False, self.plans[1:])):
            if any(np.isfinite(plan.scale) for plan in plans):
                setting = setting._settled(in_time)
        return None if setting is self else setting.resolution

    def _settled(self, in_time: bool) -> "InSpaceTime":
        setting = self
        total = self.total()
        tolerance = self.rate.slack * statistical_tolerance(total_count(self.records) or total)
        for _ in range(_MOST_HALVINGS + 1):
            finer = setting._finer(in_time)
            used, total = total, finer.total()
            if not abs(used - total) > max(tolerance, 1e-9 * total):
                return setting
            is_last = 2 * finer.size() > _MOST_NODES_TO_CHECK
            if is_last and abs(used - total) <= _SLACK_AT_THE_LIMIT * tolerance:
                return setting
            setting = finer
            if is_last:
                break
        raise TooRough(
            f"The intensity is too rough to integrate: two fine grids give {used:.6g} and {total:.6g}. Give covariates "
            "with jumps as a pp.Signal or a pp.Raster."
        )

    # Simulation.

    def _ceilings(self, runs: np.ndarray, edges: list[np.ndarray]) -> np.ndarray:
        """By run of panels and tile, from the highest node nearby."""
        from scipy.ndimage import distance_transform_edt, maximum_filter

        rule = self.rule
        if self._is_factorised:
            in_time, in_space = (self._checked(line) for line in rule.lines)
            values = np.outer(np.maximum.reduceat(in_time, runs * rule.order), in_space / in_space[0])
        else:
            terms: Any = self._integral()
            rates = self.rate.check(np.asarray(terms.means(self.rate))[: rule.size], rule.nodes.points)
            values = np.maximum.reduceat(rates.sum(axis=1).reshape(len(rule.times), -1), runs * rule.order)
        tiles = [np.searchsorted(cuts[1:-1], own) for cuts, own in zip(edges, rule.space.points.T, strict=True)]
        highest = np.full((_TILES, _TILES, len(runs)), -1.0)
        np.maximum.at(highest, tuple(tiles), values.T)
        nearest = distance_transform_edt(highest[..., 0] < 0, return_distances=False, return_indices=True)
        return 1.25 * np.moveaxis(maximum_filter(highest[tuple(nearest)], 3), 2, 0)

    def _checked(self, line: Nodes) -> np.ndarray:
        values = np.asarray(self.rate.values(self.rate.node_features(line)))[: len(line.points)]
        return self.rate.check(values, line.points).sum(axis=1)

    def draw_places(self, factor: float, rng: np.random.Generator) -> np.ndarray:
        if not isinstance(self.rate, ConstantRate):
            return self._thinned(rng, limits().events, factor)[0]
        domain = self.records[0].domain
        return domain.uniform(rng.poisson(factor * domain.measure * np.sum(self.rate.rate)), rng)

    def by_thinning(self, rng: np.random.Generator, cap: int) -> Any:
        like = self.records[0]
        domain = like.domain
        if isinstance(self.rate, ConstantRate):
            counts = poisson_counts(np.atleast_1d(np.asarray(self.rate.rate)) * like._exposure(), rng, cap)
            places = domain.uniform(counts.sum(), rng)
            return like._like(places[:, 0], np.repeat(np.arange(len(counts)), counts), places[:, 1:])
        places, codes = self._thinned(rng, cap, 1.0)
        return like._like(places[:, 0], codes, places[:, 1:])

    def _thinned(self, rng: np.random.Generator, cap: int, factor: float) -> tuple[np.ndarray, np.ndarray]:
        """The places and the channels of a draw at so many times the rate."""
        domain = self.records[0].domain
        rule = self.rule
        runs = np.unique(np.arange(_RUNS) * len(rule.left) // _RUNS)
        edges = [np.append(rule.left[runs], rule.right[-1])]
        edges += [np.linspace(low, high, _TILES + 1) for low, high in domain.outline.bounds]
        ceilings = self._ceilings(runs, edges[1:])
        sizes = np.repeat(np.diff(edges[0]), _TILES**2) * np.prod(domain.outline.sides) / _TILES**2

        def scatter(cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            index = np.unravel_index(cell, ceilings.shape)
            places = np.column_stack([rng.uniform(e[k], e[k + 1]) for e, k in zip(edges, index, strict=True)])
            is_inside = domain.contains(places)
            return places[is_inside], cell[is_inside]

        return thin(self.rate, ceilings.ravel(), factor * sizes, scatter, rng, cap)


def _on_three_axes(time: AxisPlan, space: list[AxisPlan], bounds: np.ndarray) -> list[AxisPlan]:
    """Half as many nodes along each side, but never so few that a short axis has more splines than nodes.

    A field could then rise at the events and fall at the nodes, without end.
    """
    duration, *sides = np.ptp(bounds, axis=1).tolist()
    longest = [min(time.scale, duration / _FEWEST_PANELS_IN_TIME)]
    longest += [min(2 * plan.scale, side / _FEWEST_PANELS_IN_SPACE) for plan, side in zip(space, sides, strict=True)]
    pairs = zip([time, *space], longest, strict=True)
    return [replace(plan, scale=scale) if np.isfinite(plan.scale) else plan for plan, scale in pairs]


def _varies(plan: AxisPlan) -> bool:
    return plan != AxisPlan()


@functools.cache
def _lagrange(order: int) -> np.ndarray:
    """From values at the Gauss nodes to the coefficients of the polynomial through them."""
    return np.linalg.inv(np.vander(gauss(order)[0], order, increasing=True))

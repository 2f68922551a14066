"""Exact sampling of a cluster model: the driver of its compiled birth, death and move updates."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

from ppmodels.data._candidates import is_inexact
from ppmodels.data._replicates import Records
from ppmodels.distributions.cluster._offspring import Offspring, Stretch
from ppmodels.distributions.cluster._process import ParentGeometry, padded
from ppmodels.inference.engines.cluster._true_places import TruePlaces
from ppmodels.parameters._parameter import Params, support_bounds

_TABLE = 8192
_NAMES = ("parent_rate", "mean_offspring", "scale", "aspect", "angle")
_ANGLE = 4
# What moving the parents with a kernel that has an edge costs, in passes over them.
_PASSES_TO_CARRY = 25
# Between one draw's parameters and the next one's, when parents are found for given draws.
_SWEEPS_TO_SETTLE = 12
# For inexact points to find a place within reach of other parents.
_OFFERS_TO_SETTLE = 200

Rows = Mapping[str, np.ndarray]


class Clusters(NamedTuple):
    """A frozen model on its data. The prior of ``mean_offspring`` holds where the covariates equal ``centre``."""

    records: Records
    offspring: Offspring
    design: Any
    priors: Params
    centre: np.ndarray


@dataclass(frozen=True)
class ParentState:
    chain: int
    iteration: int
    theta: np.ndarray
    parents: np.ndarray
    strides: np.ndarray
    # Each point's candidate, if places are inexact.
    chosen: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))


def theta_of(params: Params, design: Any) -> np.ndarray:
    """The logs of the three parameters, any log aspect and angle, and then the coefficients."""
    own = [params[name] if name == "angle" else np.log(params[name]) for name in _NAMES if name in params]
    return np.append(own, design.coefficients(params))


class BirthDeath:
    """Its state is a ``theta_of`` some parameters, with the mean offspring taken at the centre, and the parents."""

    def __init__(self, clusters: Clusters, start: Params, seed: int, num_warmup: int) -> None:
        records, offspring, design, priors, self.centre = clusters
        self.records = records
        self.offspring = offspring
        self.design = design
        self.seed = seed
        self.num_warmup = num_warmup
        self.thin = 1
        self.names = [name for name in _NAMES if name in priors]
        self.start = self._theta(_with_a_shape(start, priors, records, offspring.reach))
        self.geometry = ParentGeometry(records, offspring, design).arrays(self.centre)
        self.reach = reach = offspring.reach * start["scale"]
        points = [record.points for record in records]
        self.data, self.totals = self._indexed(points, design.features_in(records, points))
        self.places = TruePlaces(records, design, seed) if any(map(is_inexact, records)) else None
        _, _, (_, _, covariates, _, _) = self.geometry
        sd = np.maximum(covariates.std(axis=0), 1e-9)
        self.strides = np.append(np.ones(len(self.names)), 1 / sd) / np.sqrt(len(self.data[1]) + 1)
        entries: list[Any] = [(priors[name], () if name == "angle" else None) for name in self.names]
        entries += design.entry_priors(priors)
        self.free = np.array([isinstance(prior, dist.Distribution) for prior, _ in entries])
        spans = np.append(np.full(len(self.names), 25.0), 25 / sd)
        self.priors = np.array(
            [
                _tabulated(entry[0], entry[1], centre, span)
                for entry, centre, span in zip(entries, self.start, spans, strict=True)
            ]
        )
        self.is_periodic = _is_any_direction(priors.get("angle"))
        if self.is_periodic:
            self.priors[_ANGLE] = [-1e6, 1e6, *np.zeros(_TABLE + 1)]
        areas = [np.prod(np.diff(padded(record._region, reach))) for record in records]
        self.steps = int(40 + 3 * min(start["parent_rate"] * sum(areas), 2 * len(self.data[1])))

    def _indexed(self, points: list[np.ndarray], features: np.ndarray) -> tuple[Any, np.ndarray]:
        """Points as the compiled sweeps take them, and the sums of their covariates."""
        from ppmodels.distributions.cluster._kernel_loops import point_index

        index = point_index(points, self.reach, float(self.offspring.quantile(np.array(0.6))))
        return index, (features - self.centre).sum(axis=0)

    def _problem(self, chosen: np.ndarray) -> tuple[Any, ...]:
        seen = (self.data, self.totals) if self.places is None else self._indexed(*self.places.at(chosen))
        return self.priors, self.geometry, *seen

    def _rechosen(self, chosen: np.ndarray, theta: np.ndarray, parents: np.ndarray, rng: Any) -> np.ndarray:
        from ppmodels.distributions.cluster._kernel_loops import stretch_of

        if self.places is None:
            return chosen
        stretch = stretch_of(theta, self.geometry)
        return self.places.rechosen(chosen, parents, stretch, self.offspring, theta[len(self.names) :], rng)

    def _first_choice(self) -> np.ndarray:
        return np.zeros(0 if self.places is None else len(self.data[1]), dtype=np.int64)

    def _theta(self, params: Params) -> np.ndarray:
        theta = theta_of(params, self.design)
        theta[1] += theta[len(self.names) :] @ self.centre
        return theta

    def begin(self, chain: int) -> ParentState:
        """Parameters scattered about the start."""
        rng = np.random.default_rng([self.seed, chain])
        spreads = np.where(np.arange(len(self.start)) < len(self.names), 0.2, self.strides)
        theta = self.start + self.free * spreads * rng.standard_normal(len(self.start))
        theta = np.where((theta > self.priors[:, 0]) & (theta < self.priors[:, 1]), theta, self.start)
        return ParentState(chain, 0, theta, self._covering(theta, rng), self.strides, self._first_choice())

    def _covering(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Just enough parents for every point to have one close by."""
        from scipy.spatial import KDTree

        from ppmodels.distributions.cluster._kernel_loops import stretch_of

        stretch: Stretch = stretch_of(theta, self.geometry)
        parents = []
        for k, record in enumerate(self.records):
            points = record.points @ np.linalg.inv(stretch.applied(np.eye(2)))
            tree = KDTree(points)
            covered = np.zeros(len(record), dtype=bool)
            for i in rng.permutation(len(record)):
                if not covered[i]:
                    # Off the point itself, where a ring-shaped kernel would have no density.
                    centre = points[i] + self.offspring.displacements(np.array([0.3]), rng.random(1))[0]
                    covered[tree.query_ball_point(centre, self.data[3])] = True
                    parents.append([*stretch.applied(centre), k, 0.0])
        return np.reshape(parents, (-1, 4))

    def _sweeps(
        self, rng: Any, n: int, parents: Any, theta: Any, free: Any, strides: Any, chosen: Any
    ) -> tuple[Any, float, Any]:
        from ppmodels.inference.engines.cluster._loops import sweeps

        return sweeps(rng, n, self.steps, parents.copy(), theta, free, strides, *self._problem(chosen))

    def advance(self, state: ParentState, n: int) -> tuple[ParentState, dict[str, np.ndarray]]:
        theta, parents, strides, chosen = state.theta.copy(), state.parents, state.strides, state.chosen
        rows = {"theta": np.empty((n, len(theta))), "parents": np.empty(n, dtype=object), "lp": np.empty(n)}
        for k, iteration in enumerate(range(state.iteration, state.iteration + n)):
            rng = np.random.default_rng([self.seed, state.chain, iteration + 1])
            parents, rows["lp"][k], rates = self._sweeps(rng, self.thin, parents, theta, self.free, strides, chosen)
            chosen = self._rechosen(chosen, theta, parents, rng)
            rows["theta"][k], rows["parents"][k] = theta, parents
            if iteration < self.num_warmup:
                strides = np.minimum(strides * np.exp(2 * (rates - 0.35) / np.sqrt(iteration + 1)), 30 * self.strides)
        return ParentState(state.chain, state.iteration + n, theta, parents, strides, chosen), rows

    def stochastic_em(self, state: ParentState, n: int) -> tuple[ParentState, dict[str, np.ndarray]]:
        """The same for steps of stochastic EM. Only ``params`` and ``restarted`` need take these rows."""
        from ppmodels.inference.engines.cluster._estimate_loops import maximise

        theta, parents, chosen = state.theta.copy(), state.parents, state.chosen
        rng = np.random.default_rng([self.seed, state.chain, state.iteration, 1])
        rows = {"theta": np.empty((n, len(theta))), "parents": np.empty(n, dtype=object)}
        for k in range(n):
            parents = self._sweeps(
                rng, min(self.thin, 4), parents, theta, np.zeros_like(self.free), self.strides, chosen
            )[0]
            chosen = self._rechosen(chosen, theta, parents, rng)
            parents = maximise(rng, parents, theta, self.free, self.strides / 8, *self._problem(chosen))
            rows["theta"][k] = theta
        rows["parents"][-1] = parents
        return ParentState(state.chain, state.iteration + n, theta, parents, state.strides, chosen), rows

    def given(self, draws: Params) -> dict[str, np.ndarray]:
        """In order of the scale, so that the parents of one draw reach every point under the next."""
        shape = np.shape(draws["scale"])
        indices = sorted(np.ndindex(shape), key=lambda index: draws["scale"][index])
        rng = np.random.default_rng([self.seed, 0, 3])
        fixed = np.zeros(len(self.free), dtype=bool)
        found = np.empty(shape, dtype=object)
        parents, spread = None, self._first_choice()
        for index in indices:
            theta = self._theta({name: values[index] for name, values in draws.items()})
            if parents is None or len(self.names) > 3:
                parents = self._covering(theta, rng)
                parents = self._sweeps(rng, self.num_warmup, parents, theta, fixed, self.strides, spread)[0]
            parents = self._sweeps(rng, _SWEEPS_TO_SETTLE, parents, theta, fixed, self.strides, spread)[0]
            found[index] = parents
        return _in_slots(found, len(self.records))

    def restarted(self, state: ParentState, rows: Rows, chain: int) -> ParentState:
        """A first state for another chain, at the last of some rows."""
        theta, parents, chosen = rows["theta"][-1], rows["parents"][-1], state.chosen
        rng = np.random.default_rng([self.seed, chain, 4])
        for _ in range(_OFFERS_TO_SETTLE):
            chosen = self._rechosen(chosen, theta, parents, rng)
        return replace(state, chain=chain, theta=theta, parents=parents, chosen=chosen)

    def cost(self, rows: Rows | None) -> float:
        """A parent's mass counts as 80 or more visits."""
        from ppmodels.inference.engines.cluster._cluster_moves import has_edge

        theta = self.start if rows is None else rows["theta"].mean(axis=(0, 1))
        n_parents = self.steps / 3 if rows is None else self.stats(rows)["n_parents"].mean()
        (_, edges, _, has_closed_form), _, _ = self.geometry
        mass = 80 if has_closed_form else 80 + 2 * len(edges) / len(self.records)
        if len(self.centre):
            mass += 500
        share = np.pi * (self.offspring.reach * np.exp(theta[2])) ** 2 / sum(record.area for record in self.records)
        passes = len(theta) + _PASSES_TO_CARRY * (len(self.names) - 2) * has_edge(self.offspring.tables)
        return float((self.steps + passes * n_parents) * (mass + len(self.data[1]) * min(share, 1)))

    def params(self, rows: Rows) -> dict[str, np.ndarray]:
        theta = rows["theta"]
        n_own = len(self.names)
        values = {name: theta[..., k] if k == _ANGLE else np.exp(theta[..., k]) for k, name in enumerate(self.names)}
        if self.is_periodic:
            middle = np.angle(np.mean(np.exp(2j * values["angle"]))) / 2 % np.pi
            values["angle"] = middle + (values["angle"] - middle + np.pi / 2) % np.pi - np.pi / 2
        if len(self.centre):
            values["mean_offspring"] = np.exp(theta[..., 1] - theta[..., n_own:] @ self.centre)
            values |= self.design.params_of(theta[..., n_own:])
        return values

    def points(self, rows: Rows) -> dict[str, np.ndarray]:
        return _in_slots(rows["parents"], len(self.records))

    def stats(self, rows: Rows) -> dict[str, np.ndarray]:
        return {"lp": rows["lp"], "n_parents": np.vectorize(len)(rows["parents"])}


def _is_any_direction(prior: Any) -> bool:
    return isinstance(prior, dist.Uniform) and bool(np.isclose(prior.high - prior.low, np.pi))


def _with_a_shape(start: Params, priors: Params, records: Records, reach: float) -> Params:
    """If an aspect and an angle are wanted and missing, from the close pairs' spread."""
    from scipy.spatial import KDTree

    if "aspect" not in priors or "aspect" in start:
        return start
    moments = 1e-12 * start["scale"] ** 2 * np.eye(2)
    for record in records:
        pairs = KDTree(record.points).query_pairs(start["scale"] * min(reach, 2), output_type="ndarray")
        differences = record.points[pairs[:, 0]] - record.points[pairs[:, 1]]
        moments += differences.T @ differences
    x, y = np.linalg.eigh(moments)[1][:, 1]
    shape = {"aspect": 1.3, "angle": np.arctan2(y, x) % np.pi}
    for name, value in shape.items():
        if not isinstance(priors[name], dist.Distribution):
            shape[name] = priors[name]
        elif not _is_any_direction(priors[name]):
            lower, upper = support_bounds(priors[name])
            value = value if name == "aspect" else float(np.nan_to_num(priors[name].mean))
            shape[name] = value if lower < value < upper else min(lower + 0.1, (lower + upper) / 2)
    return {**start, **shape}


def _tabulated(prior: Any, entry: tuple[int, ...] | None, centre: float, span: float) -> np.ndarray:
    """The range where a prior has any weight, then its log density there: of the log, unless it is a coefficient's."""
    if not isinstance(prior, dist.Distribution):
        return np.array([-np.inf, np.inf, *np.zeros(_TABLE + 1)])
    if prior.event_shape:
        raise ValueError("Sampling a cluster model needs an independent prior for each coefficient.")
    lower, upper = support_bounds(prior)
    if entry is None:
        lower, upper = np.log(max(lower, 1e-300)), np.log(upper)
    low, high = max(centre - span, lower + 1e-9), min(centre + span, upper - 1e-9)
    for _ in range(2):
        at = np.linspace(low, high, _TABLE + 1)
        if entry is None:
            logs = np.asarray(prior.log_prob(np.exp(at)[:, None]))[:, 0] + at
        else:
            logs = np.asarray(prior.log_prob(at.reshape(-1, *[1] * len(entry))))
            logs = logs[:, *np.minimum(entry, np.array(logs.shape[1:]) - 1).astype(int)]
        weighty = np.flatnonzero(logs > min(logs.max() - 200, np.interp(centre, at, logs) - 200))
        low, high = at[max(weighty[0] - 1, 0)], at[min(weighty[-1] + 1, _TABLE)]
    return np.array([at[0], at[-1], *np.maximum(logs, -1e6)])


def _in_slots(parents: np.ndarray, n_records: int) -> dict[str, np.ndarray]:
    """Arrays of one capacity for all draws, with a mask, and an axis for the records if there are several."""
    groups = [rows[rows[:, 2] == k, :2] for rows in parents.ravel() for k in range(n_records)]
    live = np.arange(max(1, *map(len, groups))) < np.array([len(group) for group in groups])[:, None]
    slots = np.zeros((*live.shape, 2))
    slots[live] = np.concatenate(groups)
    shape = (*parents.shape, *[n_records] * (n_records > 1), live.shape[1])
    return {"parents": slots.reshape(*shape, 2), "live": live.reshape(shape)}

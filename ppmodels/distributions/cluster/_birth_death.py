"""Exact sampling of a cluster model: the driver of its compiled birth, death and move updates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

from ppmodels.data._replicates import Records
from ppmodels.distributions.cluster._offspring import Offspring
from ppmodels.distributions.cluster._process import ParentGeometry, padded
from ppmodels.parameters._parameter import Params, support_bounds

_TABLE = 8192
_NAMES = ("parent_rate", "mean_offspring", "scale")

Rows = Mapping[str, np.ndarray]


class Clusters(NamedTuple):
    """A frozen model on its data. The prior of ``mean_offspring`` holds where the covariates equal ``centre``."""

    records: Records
    offspring: Offspring
    design: Any
    priors: Params
    centre: np.ndarray


@dataclass(frozen=True)
class State:
    chain: int
    iteration: int
    theta: np.ndarray
    parents: np.ndarray
    strides: np.ndarray


class BirthDeath:
    """``theta`` holds the logs of the three parameters, and then the coefficients."""

    def __init__(self, clusters: Clusters, start: Params, seed: int, num_warmup: int) -> None:
        from ppmodels.distributions.cluster._loops import point_index

        records, offspring, design, priors, self.centre = clusters
        self.records = records
        self.offspring = offspring
        self.design = design
        self.seed = seed
        self.num_warmup = num_warmup
        self.thin = 1
        coef = design.coefficients(start)
        self.start = np.append(np.log([start[name] for name in _NAMES]), coef)
        self.start[1] += coef @ self.centre
        self.geometry = ParentGeometry(records, offspring, design).arrays(self.centre)
        points = [record.points for record in records]
        reach = offspring.reach * start["scale"]
        self.data = point_index(points, reach, float(offspring.quantile(np.array(0.6))))
        self.totals = (design.features_in(records, points) - self.centre).sum(axis=0)
        _, _, (_, _, covariates, _, _) = self.geometry
        sd = np.maximum(covariates.std(axis=0), 1e-9)
        self.strides = np.append(np.ones(3), 1 / sd) / np.sqrt(len(self.data[1]) + 1)
        entries: list[Any] = [(priors[name], None) for name in _NAMES]
        entries += design.entry_priors(priors)
        self.free = np.array([isinstance(prior, dist.Distribution) for prior, _ in entries])
        spans = np.append(np.full(3, 25.0), 25 / sd)
        self.priors = np.array(
            [
                _tabulated(entry[0], entry[1], centre, span)
                for entry, centre, span in zip(entries, self.start, spans, strict=True)
            ]
        )
        areas = [np.prod(np.diff(padded(record._region, reach))) for record in records]
        self.steps = int(40 + 3 * min(start["parent_rate"] * sum(areas), 2 * len(self.data[1])))

    def begin(self, chain: int) -> State:
        """Parameters scattered about the start, and just enough parents for every point to have one close by."""
        from scipy.spatial import KDTree

        rng = np.random.default_rng([self.seed, chain])
        theta = self.start + self.free * np.where(
            np.arange(len(self.start)) < 3, 0.2, self.strides
        ) * rng.standard_normal(len(self.start))
        theta = np.where((theta > self.priors[:, 0]) & (theta < self.priors[:, 1]), theta, self.start)
        parents, close = [], self.data[3] * np.exp(theta[2])
        for k, record in enumerate(self.records):
            tree, covered = KDTree(record.points), np.zeros(len(record), dtype=bool)
            for i in rng.permutation(len(record)):
                if not covered[i]:
                    # Off the point itself, where a ring-shaped kernel would have no density.
                    centre = (
                        record.points[i]
                        + np.exp(theta[2]) * self.offspring.displacements(np.array([0.3]), rng.random(1))[0]
                    )
                    covered[tree.query_ball_point(centre, close)] = True
                    parents.append([*centre, k, 0.0])
        return State(chain, 0, theta, np.reshape(parents, (-1, 4)), self.strides)

    def advance(self, state: State, n: int) -> tuple[State, dict[str, np.ndarray]]:
        from ppmodels.distributions.cluster._loops import sweeps

        theta, parents, strides = state.theta.copy(), state.parents, state.strides
        rows = {"theta": np.empty((n, len(theta))), "parents": np.empty(n, dtype=object), "lp": np.empty(n)}
        for k, iteration in enumerate(range(state.iteration, state.iteration + n)):
            rng = np.random.default_rng([self.seed, state.chain, iteration + 1])
            settings = self.free, strides, self.priors, self.geometry, self.data, self.totals
            parents, rows["lp"][k], rates = sweeps(rng, self.thin, self.steps, parents.copy(), theta, *settings)
            rows["theta"][k], rows["parents"][k] = theta, parents
            if iteration < self.num_warmup:
                strides = np.minimum(strides * np.exp(2 * (rates - 0.35) / np.sqrt(iteration + 1)), 30 * self.strides)
        return replace(state, iteration=state.iteration + n, theta=theta, parents=parents, strides=strides), rows

    def restarted(self, state: State, rows: Rows, chain: int) -> State:
        return replace(state, chain=chain, theta=rows["theta"][-1], parents=rows["parents"][-1])

    def cost(self, rows: Rows | None) -> float:
        """A parent's mass counts as 80 or more visits."""
        theta = self.start if rows is None else rows["theta"].mean(axis=(0, 1))
        n_parents = self.steps / 3 if rows is None else self.stats(rows)["n_parents"].mean()
        (_, edges, _, has_closed_form), _, _ = self.geometry
        mass = 80 if has_closed_form else 80 + 2 * len(edges) / len(self.records)
        if len(self.centre):
            mass += 500
        share = np.pi * (self.offspring.reach * np.exp(theta[2])) ** 2 / sum(record.area for record in self.records)
        return float((self.steps + len(theta) * n_parents) * (mass + len(self.data[1]) * min(share, 1)))

    def params(self, rows: Rows) -> dict[str, np.ndarray]:
        theta = rows["theta"]
        values = dict(zip(_NAMES, np.moveaxis(np.exp(theta[..., :3]), -1, 0), strict=True))
        if len(self.centre):
            values["mean_offspring"] = np.exp(theta[..., 1] - theta[..., 3:] @ self.centre)
            values |= self.design.params_of(theta[..., 3:])
        return values

    def points(self, rows: Rows) -> dict[str, np.ndarray]:
        return _in_slots(rows["parents"], len(self.records))

    def stats(self, rows: Rows) -> dict[str, np.ndarray]:
        return {"lp": rows["lp"], "n_parents": np.vectorize(len)(rows["parents"])}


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

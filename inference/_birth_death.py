"""Exact sampling for models with latent parents: the driver of their compiled birth, death and move updates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import numpyro.distributions as dist

from ppmodels._core.errors import check_integer
from ppmodels.data._replicates import regions_of
from ppmodels.distributions._cluster import Nursery, padded
from ppmodels.inference._chains import run_chains, sampled_result
from ppmodels.inference._composite import climb
from ppmodels.inference._criteria import composite_of
from ppmodels.inference._result import Result
from ppmodels.inference._search import Job
from ppmodels.models._parameters import support_bounds

_TABLE = 8192
# By default, chains that give fewer effective draws than this share are run again with more sweeps to a draw, until
# that would take this many visits of a parent to a point: about a minute of one core.
_EFFICIENCY = 0.05
_BUDGET = 1e10


@dataclass(frozen=True)
class State:
    chain: int
    iteration: int
    theta: np.ndarray
    parents: np.ndarray
    strides: np.ndarray


class BirthDeath:
    def __init__(self, job: Job, start: dict[str, Any], num_warmup: int, thin: int) -> None:
        from ppmodels.distributions._cluster_loops import point_index

        model: Any = job.model
        self.job, self.num_warmup, self.thin, offspring = job, num_warmup, thin, model._offspring
        self.offspring = offspring
        self.names, coef = [each.name for each in model._own], start.get("coef", np.zeros(0))
        self.centre = model._constants.get("means", np.zeros(len(coef)))
        self.start = np.append(np.log([start[name] for name in self.names]), coef)
        self.start[1] += coef @ self.centre
        self.nursery = Nursery(regions_of(job.records), offspring, model._design).arrays(self.centre)
        points, reach = [record.points for record in job.records], offspring.reach * start["scale"]
        self.data = point_index(points, reach, float(offspring.quantile(np.array(0.6))))
        self.totals = (model._design.covariate_values(np.concatenate(points)) - self.centre).sum(axis=0)
        sd = np.maximum(self.nursery[2][2].std(axis=(0, 1)), 1e-9)
        self.strides = np.append(np.ones(3), 1 / sd) / np.sqrt(len(self.data[1]) + 1)
        entries: list[Any] = [(model._priors[name], None) for name in self.names]
        entries += [(model._priors["coef"], k) for k in range(len(coef))]
        self.free = np.array([isinstance(prior, dist.Distribution) for prior, _ in entries])
        spans = np.append(np.full(3, 25.0), 25 / sd)
        self.priors = np.array(
            [
                _tabulated(entry[0], entry[1], centre, span)
                for entry, centre, span in zip(entries, self.start, spans, strict=True)
            ]
        )
        areas = [np.prod(np.diff(padded(record._region, reach))) for record in job.records]
        self.steps = int(40 + 3 * min(start["parent_rate"] * sum(areas), 2 * len(self.data[1])))

    def begin(self, chain: int) -> State:
        """Parameters scattered about the start, and just enough parents for every point to have one close by."""
        from scipy.spatial import KDTree

        rng = np.random.default_rng([self.job.seed, chain])
        theta = self.start + self.free * np.where(
            np.arange(len(self.start)) < 3, 0.2, self.strides
        ) * rng.standard_normal(len(self.start))
        theta = np.where((theta > self.priors[:, 0]) & (theta < self.priors[:, 1]), theta, self.start)
        parents, close = [], self.data[3] * np.exp(theta[2])
        for k, record in enumerate(self.job.records):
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
        from ppmodels.distributions._cluster_loops import sweeps

        theta, parents, strides = state.theta.copy(), state.parents, state.strides
        rows = {"theta": np.empty((n, len(theta))), "parents": np.empty(n, dtype=object), "lp": np.empty(n)}
        for k, iteration in enumerate(range(state.iteration, state.iteration + n)):
            rng = np.random.default_rng([self.job.seed, state.chain, iteration + 1])
            settings = self.free, strides, self.priors, self.nursery, self.data, self.totals
            parents, rows["lp"][k], rates = sweeps(rng, self.thin, self.steps, parents.copy(), theta, *settings)
            rows["theta"][k], rows["parents"][k] = theta, parents
            if iteration < self.num_warmup:
                strides = np.minimum(strides * np.exp(2 * (rates - 0.35) / np.sqrt(iteration + 1)), 30 * self.strides)
        return replace(state, iteration=state.iteration + n, theta=theta, parents=parents, strides=strides), rows

    def cost(self, theta: np.ndarray, n_parents: float) -> float:
        """Of a sweep, in visits to a point. A parent's mass counts as 80 or more of them."""
        share = np.pi * (self.offspring.reach * np.exp(theta[2])) ** 2 / sum(record.area for record in self.job.records)
        mass = (
            80
            + 500 * bool(len(self.centre))
            + (0 if self.nursery[0][3] else 2 * len(self.nursery[0][1]) / len(self.job.records))
        )
        return float((self.steps + len(theta) * n_parents) * (mass + len(self.data[1]) * min(share, 1)))

    def params(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        values = dict(zip(self.names, np.moveaxis(np.exp(theta[..., :3]), -1, 0), strict=True))
        if len(self.centre):
            values |= {self.names[1]: np.exp(theta[..., 1] - theta[..., 3:] @ self.centre), "coef": theta[..., 3:]}
        return values


def _tabulated(prior: Any, entry: int | None, centre: float, span: float) -> np.ndarray:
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
            logs = np.asarray(prior.log_prob(at[:, None]))
            logs = logs[:, min(entry, logs.shape[1] - 1)]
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


def birth_death(
    job: Job, *, num_samples: int = 1000, num_warmup: int = 200, num_chains: int = 4, thin: int | None = None
) -> Result:
    """``thin`` is the number of sweeps for each draw. A sweep updates about every parent, then each parameter."""
    check_integer("num_samples", num_samples, least=8)
    surface, optimum = climb(job, composite_of(job.model, job.records, None, None), True, 50, 1e-3)
    sampler = BirthDeath(
        job, surface.constrain(optimum.point.z), num_warmup, check_integer("thin", 1 if thin is None else thin)
    )
    sampler.thin = thin or int(np.clip(5e5 / sampler.cost(sampler.start, sampler.steps / 3), 1, 16))
    states = [sampler.begin(chain) for chain in range(num_chains)]
    while True:
        stats = run_chains(sampler.advance, states, num_warmup, num_samples, 25, job)
        thetas, parents = stats.pop("theta"), stats.pop("parents")
        stats["n_parents"] = np.vectorize(len)(parents)
        result = sampled_result(job.model, job.records, sampler.params(thetas), stats)
        efficiency = result.diagnostics["ess"] / num_chains / num_samples
        cost = (
            sampler.cost(thetas.mean(axis=(0, 1)), stats["n_parents"].mean()) * num_chains * (num_warmup + num_samples)
        )
        longer = int(min(sampler.thin * 2 * _EFFICIENCY / efficiency, _BUDGET / cost))
        if thin is not None or efficiency >= _EFFICIENCY or longer < 2 * sampler.thin:
            draws, diagnostics = (
                result.draws | _in_slots(parents, len(job.records)),
                result.diagnostics | {"thin": sampler.thin},
            )
            return replace(result, draws=draws, diagnostics=diagnostics)
        sampler.thin, last = longer, zip(states, thetas[:, -1], parents[:, -1], strict=True)
        states = [
            replace(state, chain=state.chain + num_chains, theta=theta, parents=rows) for state, theta, rows in last
        ]

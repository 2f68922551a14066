"""Exact sampling and stochastic EM for models with hidden points."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppmodels._core.errors import check_integer, check_positive
from ppmodels.data._replicates import Records
from ppmodels.inference.core._algebra import Algebra
from ppmodels.inference.core._chains import advance_chains, sampled_result
from ppmodels.inference.core._convergence import chain_diagnostics
from ppmodels.inference.core._options import Chains, takes
from ppmodels.inference.core._result import Result
from ppmodels.inference.core._search import Job
from ppmodels.inference.engines.cluster._birth_death import BirthDeath, Clusters
from ppmodels.inference.engines.patterns._composite import maximise
from ppmodels.inference.engines.patterns._criteria import composite_of
from ppmodels.models._cluster import ClusterModel
from ppmodels.parameters._parameter import Params

_BATCH = 25
_WARMUP = 200
_FIRST_STEPS = 250
# By default, chains that give fewer effective draws than this share are run again with more sweeps to a draw, until
# that would take this many visits of a hidden point to a seen one: about a minute of one core.
_EFFICIENCY = 0.05
_BUDGET = 1e10


def point_sampler(job: Job, num_warmup: int, thin: int | None) -> BirthDeath:
    """Started from the mode of the composite posterior."""
    points = job.offered(LatentPoints)
    hint = job.with_model(points.model._isotropic()) if points.model._is_anisotropic else job
    surface, optimum = maximise(hint, composite_of(hint, None, None), True, 50, 1e-3)
    sampler = points.sampler(surface.constrain(optimum.point.z), job.seed, num_warmup)
    sampler.thin = int(np.clip(5e5 / sampler.cost(None), 1, 16)) if thin is None else check_integer("thin", thin)
    return sampler


@takes(Chains)
def point_mcmc(job: Job, options: Chains, *, thin: int | None = None) -> Result:
    """``thin`` is the number of sweeps for each draw. A sweep updates about every hidden point, then each parameter."""
    (num_chains, num_samples), num_warmup = options.shape, options.warmup(_WARMUP)
    sampler = point_sampler(job, num_warmup, thin)
    return _sampled(job, sampler, [sampler.begin(chain) for chain in range(num_chains)], num_warmup, num_samples, thin)


@takes(Chains, num_samples=500)
def point_em(job: Job, options: Chains, *, max_iter: int = 50_000, tol: float = 0.15) -> Result:
    """Stochastic EM: draw the hidden points, maximise given those, and take the median of the later half of the steps.

    It stops when that median's Monte Carlo error is under ``tol`` times the steps' spread. They do not spread as the
    posterior does, so the draws are from the exact sampler, started where they ended.
    """
    (num_chains, num_samples), num_warmup = options.shape, options.warmup(_WARMUP)
    check_integer("max_iter", max_iter)
    needed = check_positive("tol", tol) ** -2
    sampler = point_sampler(job, num_warmup, None)
    # EM is slow to shed a poor start's parents, and the sampler is not.
    first = sampler.begin(0)
    state = sampler.advance(first, num_warmup)[0]
    done = 0
    effective = 0.0
    while done < max_iter and effective < needed:
        n = min(max(done, _FIRST_STEPS), max_iter - done)
        state, rows = sampler.stochastic_em(state, n)
        if n >= done:
            steps = sampler.params({name: values[None] for name, values in rows.items()})
        if done and n >= done:
            sizes = chain_diagnostics(steps)["ess_bulk"].values()
            effective = np.nanmin([np.inf, *np.concatenate([np.ravel(each) for each in sizes])])
        done += n
    states = [sampler.restarted(first, rows, chain + 1) for chain in range(num_chains)]
    result = _sampled(job, sampler, states, num_warmup, num_samples, None)
    params = {name: np.median(values, axis=(0, 1)) for name, values in steps.items()} | job.model.fixed()
    failures = () if effective >= needed else (f"its steps had not settled at max_iter={max_iter}",)
    diagnostics = result.diagnostics | {"iterations": done}
    return replace(result, params=params, failures=failures + result.failures, diagnostics=diagnostics)


def _sampled(
    job: Job, sampler: BirthDeath, states: list[Any], num_warmup: int, num_samples: int, thin: int | None
) -> Result:
    num_chains = len(states)
    n_started = num_chains + 1
    while True:
        rows = advance_chains(sampler.advance, states, num_warmup, num_samples, _BATCH, job)[1]
        result = sampled_result(job.model, job.records, sampler.params(rows), sampler.stats(rows))
        efficiency = result.diagnostics["ess"] / num_chains / num_samples
        cost = sampler.cost(rows) * num_chains * (num_warmup + num_samples)
        longer = int(min(sampler.thin * 2 * _EFFICIENCY / efficiency, _BUDGET / cost))
        if thin is not None or efficiency >= _EFFICIENCY or longer < 2 * sampler.thin:
            draws = result.draws | sampler.points(rows)
            return replace(result, draws=draws, diagnostics=result.diagnostics | {"thin": sampler.thin})
        sampler.thin = longer
        for chain, state in enumerate(states):
            own = {name: values[chain] for name, values in rows.items()}
            states[chain] = sampler.restarted(state, own, n_started + chain)
        n_started += num_chains


@dataclass(frozen=True)
class LatentPoints(Algebra):
    """Hidden points of unknown number."""

    title = "hidden points"
    families = (ClusterModel,)

    model: ClusterModel
    records: Records

    @classmethod
    def of(cls, model: Any, records: Records) -> "LatentPoints":
        return cls(model, records)

    def sampler(self, start: Params, seed: int, num_warmup: int) -> BirthDeath:
        model = self.model
        centre = model._constants["means"] * model._is_centred
        clusters = Clusters(self.records, model._offspring, model._design, model._priors, centre)
        return BirthDeath(clusters, start, seed, num_warmup)

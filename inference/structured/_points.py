"""Exact sampling and stochastic EM for models with hidden points."""

from dataclasses import replace
from typing import Any

import numpy as np

from ppmodels._core.errors import check_integer, check_positive
from ppmodels.inference.core._chains import run_chains, sampled_result
from ppmodels.inference.core._convergence import chain_diagnostics
from ppmodels.inference.core._result import Result
from ppmodels.inference.core._search import Job
from ppmodels.inference.structured._composite import climb, composite_of
from ppmodels.structures import LatentPoints, PointSampler

_BATCH = 25
_FIRST_STEPS = 250
# By default, chains that give fewer effective draws than this share are run again with more sweeps to a draw, until
# that would take this many visits of a hidden point to a seen one: about a minute of one core.
_EFFICIENCY = 0.05
_BUDGET = 1e10


def point_sampler(job: Job, num_warmup: int, thin: int | None) -> PointSampler:
    """Started from the mode of the composite posterior."""
    points = job.offered(LatentPoints)
    guide = job if points.guide is None else job.with_model(points.guide)
    surface, optimum = climb(guide, composite_of(guide, None, None), True, 50, 1e-3)
    sampler = points.sampler(surface.constrain(optimum.point.z), job.seed, num_warmup)
    sampler.thin = int(np.clip(5e5 / sampler.cost(None), 1, 16)) if thin is None else check_integer("thin", thin)
    return sampler


def point_mcmc(
    job: Job, *, num_samples: int = 1000, num_warmup: int = 200, num_chains: int = 4, thin: int | None = None
) -> Result:
    """``thin`` is the number of sweeps for each draw. A sweep updates about every hidden point, then each parameter."""
    check_integer("num_samples", num_samples, least=8)
    sampler = point_sampler(job, num_warmup, thin)
    return _sampled(job, sampler, [sampler.begin(chain) for chain in range(num_chains)], num_warmup, num_samples, thin)


def point_em(
    job: Job,
    *,
    num_samples: int = 500,
    num_warmup: int = 200,
    num_chains: int = 4,
    max_iter: int = 50_000,
    tol: float = 0.15,
) -> Result:
    """Stochastic EM: draw the hidden points, maximise given those, and take the median of the later half of the steps.

    It stops when that median's Monte Carlo error is under ``tol`` times the steps' spread. They do not spread as the
    posterior does, so the draws are from the exact sampler, started where they ended.
    """
    check_integer("num_samples", num_samples, least=8)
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
        state, rows = sampler.climb(state, n)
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
    job: Job, sampler: PointSampler, states: list[Any], num_warmup: int, num_samples: int, thin: int | None
) -> Result:
    num_chains = len(states)
    n_started = num_chains + 1
    while True:
        rows = run_chains(sampler.advance, states, num_warmup, num_samples, _BATCH, job)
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

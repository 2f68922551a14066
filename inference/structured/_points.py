"""Exact sampling for models with hidden points."""

from dataclasses import replace

import numpy as np

from ppmodels._core.errors import check_integer
from ppmodels.inference.core._chains import run_chains, sampled_result
from ppmodels.inference.core._result import Result
from ppmodels.inference.core._search import Job
from ppmodels.inference.structured._composite import climb, composite_of
from ppmodels.structures import LatentPoints, PointSampler

_BATCH = 25
# By default, chains that give fewer effective draws than this share are run again with more sweeps to a draw, until
# that would take this many visits of a hidden point to a seen one: about a minute of one core.
_EFFICIENCY = 0.05
_BUDGET = 1e10


def point_sampler(job: Job, num_warmup: int, thin: int | None) -> PointSampler:
    """Started from the mode of the composite posterior."""
    surface, optimum = climb(job, composite_of(job, None, None), True, 50, 1e-3)
    sampler = job.offered(LatentPoints).sampler(surface.constrain(optimum.point.z), job.seed, num_warmup)
    sampler.thin = int(np.clip(5e5 / sampler.cost(None), 1, 16)) if thin is None else check_integer("thin", thin)
    return sampler


def point_mcmc(
    job: Job, *, num_samples: int = 1000, num_warmup: int = 200, num_chains: int = 4, thin: int | None = None
) -> Result:
    """``thin`` is the number of sweeps for each draw. A sweep updates about every hidden point, then each parameter."""
    check_integer("num_samples", num_samples, least=8)
    sampler = point_sampler(job, num_warmup, thin)
    states = [sampler.begin(chain) for chain in range(num_chains)]
    n_started = num_chains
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

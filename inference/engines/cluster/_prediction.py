"""The likelihood of new points under a cluster process, with the parents integrated out."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ppmodels._core.parallel import run_each
from ppmodels.data._replicates import Records, total_count
from ppmodels.distributions.cluster._process import ClusterProcess, ParentGeometry, padded
from ppmodels.inference.engines.cluster._birth_death import theta_of

_STAGES_FOR_A_POINT = 6
_FEWEST_STAGES = 200
# In visits of a parent to a point, for all the runs together: about a minute of one core.
_BUDGET = 1e10


def log_predictive(processes: Sequence[ClusterProcess], old: Records, new: Records, share: float, seed: int) -> Any:
    """For each process, the log of an unbiased estimate of the new records' likelihood at ``share`` of its intensity.

    With ``old`` records, the new ones are another part of the same patterns, and each process holds parents that were
    drawn given the old ones.
    """
    from ppmodels.distributions.cluster._kernel_loops import point_index
    from ppmodels.inference.engines.cluster._annealing_loops import anneal

    first = processes[0]
    geometry = ParentGeometry(new, first.offspring, first.trend.design).arrays()
    parts = [[each.points for each in both] for both in (zip(old, new, strict=True) if old else zip(new))]
    reach = first.offspring.reach * float(np.median([process.stretch.longest for process in processes]))
    data = point_index([np.vstack(own) for own in parts], reach, float(first.offspring.quantile(np.array(0.6))))
    is_new = np.concatenate([np.arange(sum(map(len, own)), 0, -1) <= len(own[-1]) for own in parts])[data[0][1]]
    area = sum(np.prod(np.diff(padded(record._region, reach))) for record in new)
    rate = float(np.median([process.parent_rate for process in processes]))
    steps = int(20 + 3 * min(rate * area, 2 * len(is_new)))
    cost = len(processes) * steps * (80 + 500 * bool(len(first.trend.coef)) + len(is_new) * np.pi * reach**2 / area)
    n_stages = int(max(min(_STAGES_FOR_A_POINT * total_count(new), _BUDGET / cost), _FEWEST_STAGES))

    def run(k: int) -> float:
        process = processes[k]
        rng = np.random.default_rng([seed, k, 2])
        parents = process.parents if old else [process.new_parents(record, rng, 10**7) for record in new]
        assert parents is not None
        rows = np.vstack([np.column_stack([own, np.full((len(own), 2), j)]) for j, own in enumerate(parents)])
        mean = ClusterProcess(process.params, process.offspring, process.trend, None)
        count = float(mean._integrals(new).sum())
        poisson = np.log(share * mean.intensities(new, [record.points for record in new])).sum() - share * count
        exposures = float(bool(old)), float(share), count / process.parent_rate / process.mean_offspring
        cluster = (bool(old) + share) * count / process.parent_rate / sum(record.area for record in new)
        theta = theta_of(process.params, process.trend.design)
        return poisson + anneal(rng, rows, theta, is_new, exposures, _evens(n_stages, cluster), steps, geometry, data)

    return np.array(run_each(run, range(len(processes)), None, "annealing", threads=True))


def _evens(n_stages: int, cluster: float) -> np.ndarray:
    """From 1 to 0. A lone point gets a parent of its own only when the share is near ``exp(-cluster)``."""
    turns = np.linspace(0, 1, n_stages)
    return np.append(np.cos(np.pi / 2 * 0.9 * turns) ** 2 * np.exp(-min(cluster + 2, 18) * turns**6), 0.0)

"""The exchange algorithm (Murray, Ghahramani and MacKay), for densities known only up to their normaliser.

A pattern simulated at the proposed parameters stands in for the ratio of normalisers. It comes from a chain that
starts at the data and runs long enough to forget them.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppmodels._core.errors import ExplosionError, check_integer
from ppmodels.data._replicates import total_count
from ppmodels.inference.core._chains import run_chains, sampled_result
from ppmodels.inference.core._proposals import is_walk, propose
from ppmodels.inference.core._result import Result
from ppmodels.inference.core._search import Job
from ppmodels.inference.structured._composite import Calibrated, calibrate, composite_of
from ppmodels.structures import ExponentialFamily


@dataclass(frozen=True)
class State:
    chain: int
    iteration: int
    z: np.ndarray
    log_spread: float = -0.2


class Exchange:
    def __init__(self, job: Job, guide: Calibrated, num_warmup: int, thin: int, sweeps: int) -> None:
        self.job, self.guide, self.num_warmup, self.thin = job, guide, num_warmup, thin
        self.steps = [int(sweeps * (len(each) + 10) * np.prod(each._region.sides) / each.area) for each in job.records]
        process = self._at(guide.gaussian.mean)[0]
        self.observed = sum(process.sufficient_statistics(record) for record in job.records)

    def advance(self, state: State, n: int) -> tuple[State, dict[str, np.ndarray]]:
        zs, rates, (process, log_prior) = [], [], self._at(state.z)
        z, log_spread = state.z, state.log_spread
        for iteration in range(state.iteration, state.iteration + n):
            rng, chances = np.random.default_rng([self.job.seed, state.chain, iteration]), []
            for step in range(iteration * self.thin, (iteration + 1) * self.thin):
                there, correction = propose(self.guide.gaussian, z, step, np.exp(log_spread), rng)
                other, other_prior = self._at(there)
                chances.append(self._chance(process, other, other_prior - log_prior + correction, rng))
                if rng.random() < chances[-1]:
                    z, process, log_prior = there, other, other_prior
                if iteration < self.num_warmup and is_walk(step):
                    log_spread += (chances[-1] - 0.3) / np.sqrt(step + 2)
            zs.append(z)
            rates.append(np.mean(chances))
        state = replace(state, iteration=state.iteration + n, z=z, log_spread=log_spread)
        return state, {"z": np.array(zs), "acceptance_rate": np.array(rates)}

    def _at(self, z: np.ndarray) -> tuple[Any, float]:
        [params], [log_prior] = self.guide.surface.points(z[None])
        return self.job.offered(ExponentialFamily).at(params), log_prior

    def _chance(self, process: Any, other: Any, gain: float, rng: np.random.Generator) -> float:
        if not gain > -200:
            return 0.0
        try:
            pairs, cap = zip(self.job.records, self.steps, strict=True), 1000 + 20 * total_count(self.job.records)
            simulated = sum(
                other.sufficient_statistics(other.evolve(record, steps, rng, cap)) for record, steps in pairs
            )
        except ExplosionError:  # so many points that these parameters could not have given the data
            return 0.0
        gain += (other.natural_parameters() - process.natural_parameters()) @ (self.observed - simulated)
        return float(np.exp(min(gain, 0))) if np.isfinite(gain) else 0.0


def exchange(
    job: Job, *, num_samples: int = 1000, num_warmup: int = 100, num_chains: int = 4, thin: int = 3, sweeps: int = 60
) -> Result:
    """``sweeps`` is the number of updates for each point in an auxiliary pattern's chain."""
    check_integer("num_samples", num_samples, least=8)
    thin, sweeps = check_integer("thin", thin), check_integer("sweeps", sweeps)
    # With no border, the guide is for the same process as the sampler: one with nothing outside the window.
    guide = calibrate(job, composite_of(job, None, 0), 60, 200, 1e-6)
    noise = np.random.default_rng(job.seed).standard_normal((num_chains, len(guide.gaussian.mean)))
    states = [State(chain, 0, z) for chain, z in enumerate(guide.gaussian.at(noise))]
    stats = run_chains(Exchange(job, guide, num_warmup, thin, sweeps).advance, states, num_warmup, num_samples, 25, job)
    return sampled_result(job.model, job.records, guide.surface.constrain(stats.pop("z")), stats)

"""The exchange algorithm (Murray, Ghahramani and MacKay), for densities known only up to their normaliser.

A pattern simulated at the proposed parameters stands in for the ratio of normalisers. It comes from a chain that
starts at the data and runs long enough to forget them.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppmodels._core.errors import ExplosionError, check_integer
from ppmodels.data._replicates import total_count
from ppmodels.inference.core._algebra import Algebra
from ppmodels.inference.core._chains import Rows, run_chains, sampled_result
from ppmodels.inference.core._options import Chains, takes
from ppmodels.inference.core._proposals import is_walk, propose
from ppmodels.inference.core._result import Result
from ppmodels.inference.core._search import Job
from ppmodels.inference.engines.patterns._composite import Calibrated, calibrate
from ppmodels.inference.engines.patterns._criteria import composite_of
from ppmodels.models._gibbs import GibbsModel


class ExponentialFamily(Algebra):
    title = "an exponential family"
    families = (GibbsModel,)

    @staticmethod
    def border(model: Any) -> float:
        """How far a point's neighbours reach."""
        return model._interaction.reach


@dataclass(frozen=True)
class ExchangeState:
    chain: int
    iteration: int
    z: np.ndarray
    log_width: float = -0.2


class Exchange:
    def __init__(self, job: Job, proposal: Calibrated, num_warmup: int, thin: int, sweeps: int) -> None:
        self.job, self.proposal, self.num_warmup, self.thin = job, proposal, num_warmup, thin
        self.steps = [int(sweeps * (len(each) + 10) * np.prod(each._region.sides) / each.area) for each in job.records]
        process = self._at(proposal.gaussian.mean)[0]
        self.observed = sum(process.sufficient_statistics(record) for record in job.records)

    def advance(self, state: ExchangeState, n: int) -> tuple[ExchangeState, dict[str, np.ndarray]]:
        zs, rates, (process, log_prior) = [], [], self._at(state.z)
        z, log_width = state.z, state.log_width
        for iteration in range(state.iteration, state.iteration + n):
            rng, chances = np.random.default_rng([self.job.seed, state.chain, iteration]), []
            for step in range(iteration * self.thin, (iteration + 1) * self.thin):
                there, correction = propose(self.proposal.gaussian, z, step, np.exp(log_width), rng)
                other, other_prior = self._at(there)
                chances.append(self._chance(process, other, other_prior - log_prior + correction, rng))
                if rng.random() < chances[-1]:
                    z, process, log_prior = there, other, other_prior
                if iteration < self.num_warmup and is_walk(step):
                    log_width += (chances[-1] - 0.3) / np.sqrt(step + 2)
            zs.append(z)
            rates.append(np.mean(chances))
        state = replace(state, iteration=state.iteration + n, z=z, log_width=log_width)
        return state, {"z": np.array(zs), "acceptance_rate": np.array(rates)}

    def _at(self, z: np.ndarray) -> tuple[Any, float]:
        [params], [log_prior] = self.proposal.surface.points(z[None])
        return self.job.model.process(params), log_prior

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


@takes(Chains)
def exchange(job: Job, options: Chains, *, thin: int = 3, sweeps: int = 60) -> Result:
    """``sweeps`` is the number of updates for each point in an auxiliary pattern's chain."""
    (num_chains, num_samples), num_warmup = options.shape, options.warmup(100)
    thin, sweeps = check_integer("thin", thin), check_integer("sweeps", sweeps)
    # With no border, the proposal is for the same process as the sampler: one with nothing outside the window.
    proposal = calibrate(job, composite_of(job, None, 0), 60, 200, 1e-6)
    noise = np.random.default_rng(job.seed).standard_normal((num_chains, len(proposal.gaussian.mean)))
    states = [ExchangeState(chain, 0, z) for chain, z in enumerate(proposal.gaussian.at(noise))]

    def result_of(stats: Rows) -> Result:
        return sampled_result(job.model, job.records, proposal.surface.constrain(stats.pop("z")), stats)

    advance = Exchange(job, proposal, num_warmup, thin, sweeps).advance
    return run_chains(advance, states, num_warmup, num_samples, 25, job, result_of)

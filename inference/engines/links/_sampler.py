"""Exact sampling of a network whose rates are linear in its links: the driver of the compiled moves.

No Gaussian fits a link at or near zero, and in the logs of hundreds of them NUTS is slow.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ppmodels._core.threads import one_blas_thread
from ppmodels.inference.core._chains import LONGEST_RUN, advance_chains, run_on, sampled_result
from ppmodels.inference.core._density import Density
from ppmodels.inference.core._program import Program
from ppmodels.inference.core._result import Result
from ppmodels.inference.core._search import Job
from ppmodels.inference.engines.links._chain import Chain, LinkState
from ppmodels.inference.engines.links._link_state import ABSENT
from ppmodels.inference.engines.links._structure import Links
from ppmodels.models._model import PriorsOf

_BATCH = 25
# Chains that have not converged go on, with more sweeps to a draw, within about ten minutes of one core.
_BUDGET = 5e10
# The cost of a sweep is its pairs of an event and a source, plus this for each link and this in all.
_LINK_COST = 150
_SWEEP_COST = 40_000
_MOSTLY = 0.85
_SMALLEST = 1e-300


def tuning_rate(iteration: int) -> float:
    return 1 / np.sqrt(iteration / 4 + 4)


class LinkSampler:
    def __init__(self, job: Job, links: Links, num_warmup: int) -> None:
        self.job = job
        self.links = links
        self.num_warmup = num_warmup
        self.targets = np.repeat(np.arange(len(links.layout.exposure)), np.diff(links.layout.link_edges))
        self.priors = Density(PriorsOf(job.model, links.kernel), job.records) if links.kernel else None
        self.start = np.zeros(0) if self.priors is None else self.priors.start(job.model._starts(job.records)[0]).z

    def kernel_params(self, zs: np.ndarray) -> dict[str, np.ndarray]:
        return {} if self.priors is None else self.priors.constrain(zs)

    def excitation_at(self, params: dict[str, np.ndarray]) -> Any:
        return self.links.excitation(params)

    def excitation(self, kernel: np.ndarray) -> Any:
        return self.excitation_at({} if self.priors is None else self.proposed(kernel, kernel)[0])

    def proposed(self, kernel: np.ndarray, moved: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The parameters there, and the change in the log prior: in all, or from each target's entry."""
        assert self.priors is not None
        rows = np.where(np.eye(len(kernel)), moved, kernel) if self.links.per_target else moved[None]
        params, logs = self.priors.call(_priors_at, moved, np.vstack([kernel, rows]))
        logs = np.asarray(logs)
        return {name: np.asarray(value) for name, value in params.items()}, logs[1:] - logs[0]

    def chain(self, state: LinkState) -> Chain:
        return Chain(self, state)

    @property
    def sweep_cost(self) -> float:
        layout = self.links.layout
        return float(np.diff(layout.event_edges) @ np.diff(layout.link_edges) + _LINK_COST * self.links.n_free)

    def first_states(self, num_chains: int) -> list[LinkState]:
        states = []
        for chain in range(num_chains):
            rng = np.random.default_rng([self.job.seed, chain])
            kernel = self.start + 0.3 * rng.standard_normal(len(self.start))
            states.append(replace(self.begin(kernel, rng.uniform(0.1, 0.5)), chain=chain))
        return states

    def begin(self, kernel: np.ndarray, share: float) -> LinkState:
        """With a share of each target's events triggered, evenly by its sources."""
        layout = self.links.layout
        events = np.diff(layout.event_edges) + 0.5
        counts = self.excitation(kernel).counts[self.targets, layout.sources]
        offspring = (share * events / np.maximum(np.diff(layout.link_edges), 1))[self.targets]
        return LinkState(
            chain=0,
            iteration=0,
            baselines=(1 - share) * events / layout.exposure,
            log_links=np.log(offspring / (counts + offspring)),
            shared=np.array([np.log(share), len(layout.shapes) // 2, 0.5 if layout.has_zeros else 1.0]),
            kernel=kernel,
            strong=np.zeros(len(offspring)),
            log_widths=np.full(3, -1.0),
            kernel_mean=kernel,
            kernel_cov=0.25 * np.eye(len(kernel)),
            log_reach=np.zeros(len(kernel) if self.links.per_target else 1),
            heading=np.ones(len(kernel)),
        )

    def advance(self, state: LinkState, n: int) -> tuple[LinkState, dict[str, np.ndarray]]:
        chain = self.chain(state)
        rows = {name: np.empty((n, len(values))) for name, values in chain.recorded().items()}
        for k, iteration in enumerate(range(state.iteration, state.iteration + n)):
            rng = np.random.default_rng([self.job.seed, state.chain, iteration + 1])
            chain.sweep(rng, tuning_rate(iteration) if iteration < self.num_warmup else 0.0)
            for name, values in chain.recorded().items():
                rows[name][k] = values
        return replace(chain.state, iteration=state.iteration + n), rows

    def mends_itself(self, rows: dict[str, np.ndarray]) -> bool:
        """After a run that failed: whether it has changed its moves, so that it should start its draws again."""
        return False

    def result(self, rows: dict[str, np.ndarray]) -> Result:
        free = np.maximum(rows["log_links"], np.log(_SMALLEST))
        np.exp(free, out=free)
        free *= rows["log_links"] > ABSENT / 2
        draws = self.links.params(rows["baselines"], free, self.kernel_params(rows["kernel"]))
        advice = self._doubt_advice(free[:, :: max(free.shape[1] // 50, 1)], rows["kernel"].mean(axis=(0, 1)))
        del free
        result = sampled_result(self.job.model, self.job.records, draws, {}, likelihood=self.links.log_likelihood)
        return replace(result, advice=result.advice + advice)

    def _doubt_advice(self, links: np.ndarray, kernel: np.ndarray) -> tuple[str, ...]:
        """Where a few links are clear, the prior expects many more that are too small to see. They may be absent."""
        layout = self.links.layout
        if layout.has_zeros or not layout.scales.any():
            return ()
        counts = self.excitation(kernel).counts[self.targets, layout.sources]
        shares = links.reshape(-1, len(counts)) * counts / max(layout.event_edges[-1], 1)
        means = shares.mean(axis=0)
        is_doubtful = means < 2 * shares.std(axis=0)
        doubtful = means[is_doubtful].sum()
        is_sparse = is_doubtful.mean() > _MOSTLY and doubtful < means.sum() / 2
        if not is_sparse or doubtful < 3 * shares.sum(axis=1).std():
            return ()
        return (
            f"Links that the data cannot tell from zero take {doubtful:.0%} of the events. If they are truly absent, "
            "the spectral radius is too high by about that much, and the baselines too low. Their intervals do not "
            "allow for that; a mask does.",
        )


def _priors_at(program: Program, z: Any, zs: Any) -> Any:
    return program.params(z), jax.vmap(program.weighted_prior)(zs)


def _affordable(sampler: LinkSampler, num_chains: int, num_samples: int) -> int:
    """How many such runs."""
    n_sweeps = num_chains * (sampler.num_warmup + num_samples)
    return int(min(_BUDGET / (sampler.sweep_cost + _SWEEP_COST) / n_sweeps, LONGEST_RUN))


def run_sampler(sampler: LinkSampler, states: list[LinkState], num_samples: int) -> Result:
    job = sampler.job
    num_chains = len(states)
    with one_blas_thread():
        states, rows = advance_chains(sampler.advance, states, sampler.num_warmup, num_samples, _BATCH, job)
        result = sampler.result(rows)
        if not result.failures:
            return replace(result, diagnostics=result.diagnostics | {"thin": 1})
        if _affordable(sampler, num_chains, num_samples) and sampler.mends_itself(rows):
            states, rows = advance_chains(sampler.advance, states, num_samples // 5, num_samples, _BATCH, job)
        longest = _affordable(sampler, num_chains, num_samples)
        return run_on(sampler.advance, states, rows, _BATCH, job, sampler.result, longest=longest)

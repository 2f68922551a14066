"""Exact sampling of a network whose rates are linear in its links: the driver of the compiled moves.

No Gaussian fits a link at or near zero, and in the logs of hundreds of them NUTS is slow.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from ppmodels._core.limits import check_limit
from ppmodels._core.threads import one_blas_thread
from ppmodels.distributions.excitation._link_state import Values
from ppmodels.distributions.excitation._network import Excitation
from ppmodels.inference.core._chains import advance_chains, sampled_result
from ppmodels.inference.core._density import Density
from ppmodels.inference.core._program import Program
from ppmodels.inference.core._result import Result
from ppmodels.inference.core._search import Job
from ppmodels.structures import Links

_WARMUP = 200
_BATCH = 25
_ACCEPTANCE = 0.3
# Chains that have not converged go on, with more sweeps to a draw, within about two minutes of one core.
_BUDGET = 1e10
# The cost of a sweep is its pairs of an event and a source, plus this for each link and this in all.
_LINK_COST = 150
_SWEEP_COST = 40_000
_MOST_THINNING = 16
# With fewer draws than this, no thinning would give enough effective ones.
_FEWEST_EXTENDED = 400
_SMALLEST = 1e-300


@dataclass(frozen=True)
class State:
    """``kernel`` is unconstrained. The other fields after it are tuned in the warm-up.

    Attributes:
        strong: For each link, how often it has stood clear of zero.
        log_widths: Of the moves of the tied links' strength and shape.
        kernel_mean, kernel_cov, log_reach: Shape the kernel's moves.
    """

    chain: int
    iteration: int
    baselines: np.ndarray
    log_links: np.ndarray
    shared: np.ndarray
    kernel: np.ndarray
    strong: np.ndarray
    log_widths: np.ndarray
    kernel_mean: np.ndarray
    kernel_cov: np.ndarray
    log_reach: np.ndarray


class _Chain:
    """A state that is being advanced in place, with the excitation under its kernel."""

    def __init__(self, sampler: "LinkSampler", state: State) -> None:
        self.sampler = sampler
        self.layout = sampler.links.layout
        copies: dict[str, Any] = {
            name: np.array(value) for name, value in vars(state).items() if isinstance(value, np.ndarray)
        }
        self.state = replace(state, **copies)
        self.values = Values(self.state.baselines, self.state.log_links, self.state.shared)
        self.excitation = sampler.excitation(self.state.kernel)
        self.errors: np.ndarray | None = None

    def sweep(self, rng: np.random.Generator, rate: float) -> None:
        """``rate`` is that of the tuning, and 0 after the warm-up."""
        from ppmodels.distributions.excitation import _link_loops as loops

        state, layout = self.state, self.layout
        if self.errors is None:
            self.errors = loops.standard_errors(layout, self.excitation)
        loops.sweep_targets(rng, layout, self.excitation, self.values, self.errors)
        if layout.scales.any():
            if rate:
                state.strong[:] += rate / 4 * (self._stands_clear(self.errors) - state.strong)
            is_carried = (layout.scales > 0) & (state.strong < 0.5)
            loops.move_shared(rng, layout, self.values)
            widths = np.exp(state.log_widths)
            chances = loops.carry_shared(rng, layout, self.excitation, self.values, is_carried, widths)
            state.log_widths[:] = np.clip(state.log_widths + rate * (chances - _ACCEPTANCE), -5, 0.5)
        for _ in range(1 if self.sampler.links.per_target else len(state.kernel)):
            self._move_kernel(rng, rate)

    def _stands_clear(self, errors: np.ndarray) -> np.ndarray:
        counts = self.excitation.counts[self.sampler.targets, self.layout.sources]
        links = np.exp(self.state.log_links)
        return links**2 > 9 * (errors**2 + links / (counts + 1e-3))

    def _move_kernel(self, rng: np.random.Generator, rate: float) -> None:
        from ppmodels.distributions.excitation._link_loops import under_new_kernel

        state, per_target = self.state, self.sampler.links.per_target
        size = len(state.kernel)
        root = np.eye(size) if per_target else np.linalg.cholesky(state.kernel_cov + 1e-8 * np.eye(size))
        reach = np.exp(state.log_reach + 0.7 * rng.standard_normal())
        moved = state.kernel + reach * (root @ rng.standard_normal(size))
        params, prior_gains = self.sampler.proposed(state.kernel, moved)
        with np.errstate(all="ignore"):
            excitation = self.sampler.links.excitation(params)
            found = under_new_kernel(self.layout, self.excitation, excitation, self.values, rng.random() < 0.5)
            baselines, log_links, gains = found
            log_ratios = prior_gains + (gains if per_target else gains.sum())
        chances = np.exp(np.minimum(np.nan_to_num(log_ratios, nan=-np.inf), 0))
        accepted = rng.random(len(chances)) < chances
        if accepted.any():
            self._take(np.broadcast_to(accepted, baselines.shape), baselines, log_links, excitation)
            state.kernel[:] = np.where(accepted, moved, state.kernel)
        if rate:
            state.log_reach[:] += rate * (chances - _ACCEPTANCE)
            offset = state.kernel - state.kernel_mean
            state.kernel_mean[:] += rate / 4 * offset
            state.kernel_cov[:] += rate**2 * (np.outer(offset, offset) - state.kernel_cov)

    def _take(self, targets: np.ndarray, baselines: np.ndarray, log_links: np.ndarray, new: Excitation) -> None:
        """A new kernel, for some targets."""
        np.copyto(self.state.baselines, baselines, where=targets)
        np.copyto(self.state.log_links, log_links, where=targets[self.sampler.targets])
        if not targets.all():
            np.copyto(new.rates, self.excitation.rates, where=np.repeat(~targets, np.diff(self.layout.event_edges)))
            np.copyto(new.counts, self.excitation.counts, where=~targets[:, None])
        self.excitation = new
        self.errors = None


class LinkSampler:
    def __init__(self, job: Job, links: Links, num_warmup: int) -> None:
        self.job = job
        self.links = links
        self.num_warmup = num_warmup
        self.thin = 1
        self.targets = np.repeat(np.arange(len(links.layout.exposure)), np.diff(links.layout.link_edges))
        self.priors = Density(job.model.priors_of(links.kernel), job.records) if links.kernel else None
        self.start = np.zeros(0) if self.priors is None else self.priors.start(job.model.starts(job.records)[0]).z

    def kernel_params(self, zs: np.ndarray) -> dict[str, np.ndarray]:
        return {} if self.priors is None else self.priors.constrain(zs)

    def excitation(self, kernel: np.ndarray) -> Excitation:
        return self.links.excitation({} if self.priors is None else self.proposed(kernel, kernel)[0])

    def proposed(self, kernel: np.ndarray, moved: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The parameters there, and the change in the log prior: in all, or from each target's entry."""
        assert self.priors is not None
        rows = np.where(np.eye(len(kernel)), moved, kernel) if self.links.per_target else moved[None]
        params, logs = self.priors.call(_priors_at, moved, np.vstack([kernel, rows]))
        logs = np.asarray(logs)
        return {name: np.asarray(value) for name, value in params.items()}, logs[1:] - logs[0]

    def begin(self, chain: int) -> State:
        """With a random share of each target's events triggered, evenly by its sources."""
        layout, rng = self.links.layout, np.random.default_rng([self.job.seed, chain])
        kernel = self.start + 0.3 * rng.standard_normal(len(self.start))
        events, share = np.diff(layout.event_edges) + 0.5, rng.uniform(0.1, 0.5)
        counts = self.excitation(kernel).counts[self.targets, layout.sources]
        offspring = (share * events / np.maximum(np.diff(layout.link_edges), 1))[self.targets]
        return State(
            chain=chain,
            iteration=0,
            baselines=(1 - share) * events / layout.exposure,
            log_links=np.log(offspring / (counts + offspring)),
            shared=np.array([np.log(share), len(layout.shapes) // 2]),
            kernel=kernel,
            strong=np.zeros(len(offspring)),
            log_widths=np.full(2, -1.0),
            kernel_mean=kernel,
            kernel_cov=0.25 * np.eye(len(kernel)),
            log_reach=np.zeros(len(kernel) if self.links.per_target else 1),
        )

    def advance(self, state: State, n: int) -> tuple[State, dict[str, np.ndarray]]:
        chain = _Chain(self, state)
        now = chain.state
        rows = {name: np.empty((n, len(getattr(now, name)))) for name in ("baselines", "log_links", "kernel")}
        for k, iteration in enumerate(range(state.iteration, state.iteration + n)):
            rng = np.random.default_rng([self.job.seed, state.chain, iteration + 1])
            for _ in range(self.thin):
                chain.sweep(rng, (iteration < self.num_warmup) / np.sqrt(iteration / 4 + 4))
            for name, values in rows.items():
                values[k] = getattr(now, name)
        return replace(now, iteration=state.iteration + n), rows

    def result(self, rows: dict[str, np.ndarray]) -> Result:
        free = np.maximum(np.exp(rows["log_links"]), _SMALLEST)
        draws = self.links.params(rows["baselines"], free, self.kernel_params(rows["kernel"]))
        return sampled_result(self.job.model, self.job.records, draws, {})


def _priors_at(program: Program, z: Any, zs: Any) -> Any:
    return program.params(z), jax.vmap(program.weighted_prior)(zs)


def sample_links(job: Job, links: Links, num_chains: int, num_samples: int, num_warmup: int | None = None) -> Result:
    n_bytes = 24.0 * links.n_free * num_chains * num_samples
    check_limit("parameters", links.n_free, "Sampling this network", n_bytes, 'Use method="mle" or a mask')
    warmup = _WARMUP if num_warmup is None else num_warmup
    layout = links.layout
    cost = np.diff(layout.event_edges) @ np.diff(layout.link_edges) + _LINK_COST * links.n_free + _SWEEP_COST
    affordable = int(min(_BUDGET / cost / num_chains / (warmup + num_samples), _MOST_THINNING))
    sampler = LinkSampler(job, links, warmup)
    states = [sampler.begin(chain) for chain in range(num_chains)]
    with one_blas_thread():
        states, rows = advance_chains(sampler.advance, states, warmup, num_samples, _BATCH, job)
        result = sampler.result(rows)
        thin = 1
        while result.failures and 2 * thin <= affordable and num_chains * num_samples >= _FEWEST_EXTENDED:
            # As many sweeps again, and every other draw of the whole.
            sampler.thin = thin
            states, more = advance_chains(sampler.advance, states, 0, num_samples, _BATCH, job)
            rows = {name: np.concatenate([rows[name], more[name]], axis=1)[:, ::2] for name in rows}
            result = sampler.result(rows)
            thin *= 2
    return replace(result, diagnostics=result.diagnostics | {"thin": thin})

"""One chain of the sampler of a network's links, over stored features."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels.inference.engines.links._link_state import Values

if TYPE_CHECKING:
    from ppmodels.inference.engines.links._sampler import LinkSampler

ACCEPTANCE = 0.3


@dataclass(frozen=True)
class LinkState:
    """``kernel`` is unconstrained. The other fields after it are tuned in the warm-up.

    Attributes:
        strong: For each link, how often it has stood clear of zero.
        log_widths: Of the moves of the tied links' shared values.
        kernel_mean, kernel_cov, log_reach: Shape the kernel's moves.
        heading: Of the kernel's last step, reversed if that was refused.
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
    heading: np.ndarray

    def copy(self) -> "LinkState":
        arrays: dict[str, Any] = {name: np.array(value) for name, value in vars(self).items() if np.ndim(value)}
        return replace(self, **arrays)


@dataclass(frozen=True)
class Proposal:
    """New values under some excitation. ``gains`` is each target's log ratio, and ``logs`` its sum of log rates."""

    values: Values
    excitation: Any
    gains: np.ndarray
    logs: np.ndarray


def chances_of(log_ratios: Any) -> np.ndarray:
    return np.exp(np.fmax(np.minimum(log_ratios, 0), -np.inf))


class Chain:
    """A state that is being advanced in place, with the excitation under its kernel.

    Every ``rate`` is that of the tuning, and 0 after the warm-up.
    """

    kernel_acceptance = ACCEPTANCE

    def __init__(self, sampler: "LinkSampler", state: LinkState) -> None:
        self.sampler = sampler
        self.layout = sampler.links.layout
        self.state = state.copy()
        self.values = Values(self.state.baselines, self.state.log_links, self.state.shared)
        self.excitation = sampler.excitation(self.state.kernel)
        self.logs = np.zeros(len(self.state.baselines))
        self.errors: np.ndarray | None = None

    def sweep(self, rng: np.random.Generator, rate: float) -> None:
        from ppmodels.inference.engines.links._shared_loops import move_shared

        self.move_targets(rng)
        if self.layout.scales.any():
            if rate:
                self.state.strong[:] += rate / 4 * (self._stands_clear() - self.state.strong)
            move_shared(rng, self.layout, self.values)
            for entry in self.carried_entries(rng):
                self._carry(rng, entry, rate)
        for _ in range(self.n_kernel_moves(rng, rate)):
            self._move_kernel(rng, rate)

    def n_kernel_moves(self, rng: np.random.Generator, rate: float) -> int:
        return 1 if self.sampler.links.per_target else len(self.state.kernel)

    def recorded(self) -> dict[str, np.ndarray]:
        """What is kept of each draw."""
        return {"baselines": self.state.baselines, "log_links": self.state.log_links, "kernel": self.state.kernel}

    def log_rates(self, excitation: Any, values: Values) -> np.ndarray:
        from ppmodels.inference.engines.links._link_loops import log_rates

        return log_rates(self.layout, excitation, values.baselines, values.log_links)

    def move_targets(self, rng: np.random.Generator) -> None:
        """It leaves ``logs`` and ``errors`` up to date."""
        from ppmodels.inference.engines.links._link_loops import standard_errors, sweep_targets

        if self.errors is None:
            self.errors = standard_errors(self.layout, self.excitation)
        sweep_targets(rng, self.layout, self.excitation, self.values, self.errors, np.arange(len(self.logs)))
        self.logs = self.log_rates(self.excitation, self.values)

    def carried_entries(self, rng: np.random.Generator) -> tuple[int, ...]:
        """Which of the shared values move with their links in a sweep."""
        return (0, 1, 2) if self.layout.has_zeros else (0, 1)

    def _stands_clear(self) -> np.ndarray:
        assert self.errors is not None
        counts = self.excitation.counts[self.sampler.targets, self.layout.sources]
        links = np.exp(np.maximum(self.state.log_links, -200))
        return links**2 > 9 * (self.errors**2 + links / (counts + 1e-3))

    def proposal(
        self, excitation: Any, log_links: np.ndarray, shared: np.ndarray, priors: np.ndarray, is_balanced: bool
    ) -> Proposal:
        """Of the links' priors, its gains hold only the change in ``priors``."""
        from ppmodels.inference.engines.links._shared_loops import rebalanced

        counts = self.excitation.counts
        baselines, gains = rebalanced(
            self.layout, self.values, counts, log_links, excitation.counts, priors, is_balanced
        )
        values = Values(baselines, log_links, shared)
        logs = self.log_rates(excitation, values)
        return Proposal(values, excitation, gains + logs - self.logs, logs)

    def take(self, proposal: Proposal, targets: np.ndarray) -> None:
        """Its baselines and links for some targets, and its shared values."""
        np.copyto(self.state.baselines, proposal.values.baselines, where=targets)
        np.copyto(self.state.log_links, proposal.values.log_links, where=targets[self.sampler.targets])
        np.copyto(self.logs, proposal.logs, where=targets)
        self.state.shared[:] = proposal.values.shared

    def _carry(self, rng: np.random.Generator, entry: int, rate: float) -> None:
        from ppmodels.inference.engines.links._link_loops import BALANCED
        from ppmodels.inference.engines.links._shared_loops import carried

        state = self.state
        is_carried = (self.layout.scales > 0) & (state.strong < 0.5)
        width = np.exp(state.log_widths[entry])
        shared, log_links, log_ratio = carried(rng, self.layout, self.values, is_carried, entry, width)
        chance = 0.0
        if log_ratio > -np.inf:
            proposal = self.proposal(
                self.excitation, log_links, shared, self.layout.link_priors, rng.random() < BALANCED
            )
            chance = float(chances_of(log_ratio + proposal.gains.sum()))
            if rng.random() < chance:
                self.take(proposal, np.ones(len(self.logs), dtype=bool))
        state.log_widths[entry] = min(max(state.log_widths[entry] + rate * (chance - ACCEPTANCE), -5), 0.5)

    def under_kernel(self, rng: np.random.Generator, excitation: Any, step: np.ndarray) -> Proposal:
        """Each expected count is kept: either the links keep their offspring, or the baselines make up for them."""
        from ppmodels.inference.engines.links._link_loops import priors_of_links

        state = self.state
        if rng.random() < 0.5:
            return self.proposal(excitation, state.log_links, state.shared, self.layout.link_priors, True)
        growth = np.log((self.excitation.counts + 1e-9) / (excitation.counts + 1e-9))
        log_links = state.log_links + growth[self.sampler.targets, self.layout.sources]
        return self.proposal(excitation, log_links, state.shared, priors_of_links(self.layout, state.shared), False)

    def kernel_step(self, rng: np.random.Generator) -> np.ndarray:
        state = self.state
        size = len(state.kernel)
        noise = rng.standard_normal(size)
        if not self.sampler.links.per_target:
            noise = np.linalg.cholesky(state.kernel_cov + 1e-8 * np.eye(size)) @ noise
        return np.exp(state.log_reach + 0.7 * rng.standard_normal()) * noise

    def _move_kernel(self, rng: np.random.Generator, rate: float) -> None:
        state = self.state
        per_target = self.sampler.links.per_target
        step = self.kernel_step(rng)
        params, prior_gains = self.sampler.proposed(state.kernel, state.kernel + step)
        with np.errstate(all="ignore"):
            proposal = self.under_kernel(rng, self.sampler.excitation_at(params), step)
            chances = chances_of(prior_gains + (proposal.gains if per_target else proposal.gains.sum()))
        accepted = rng.random(len(chances)) < chances
        if accepted.any():
            self.take_kernel(proposal, np.broadcast_to(accepted, self.logs.shape))
            state.kernel[:] += np.where(accepted, step, 0.0)
        state.heading[:] *= np.where(accepted, 1, -1)
        if rate:
            state.log_reach[:] += rate * (chances - self.kernel_acceptance)
            offset = state.kernel - state.kernel_mean
            state.kernel_mean[:] += rate / 4 * offset
            state.kernel_cov[:] += rate**2 * (np.outer(offset, offset) - state.kernel_cov)

    def take_kernel(self, proposal: Proposal, targets: np.ndarray) -> None:
        self.take(proposal, targets)
        new = proposal.excitation
        if not targets.all():
            np.copyto(new.rates, self.excitation.rates, where=np.repeat(~targets, np.diff(self.layout.event_edges)))
            np.copyto(new.counts, self.excitation.counts, where=~targets[:, None])
        self.excitation = new
        self.errors = None

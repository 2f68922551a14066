"""Exact sampling of a network that is too large to pass over its events once for every link.

Each target moves under an expansion of its likelihood, and one pass over all the events then accepts or refuses every
target's move. So a poor expansion costs time, never accuracy. A pilot chain finds the point to expand about, and the
targets for which that fails, as those with few events do. They keep their features, and move link by link.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ppmodels._core.progress import progress_bar
from ppmodels.distributions.excitation._link_prior import STRENGTH_SHAPE, censored_fit, link_shapes
from ppmodels.inference.core._result import Result
from ppmodels.inference.engines.links._chain import Chain, LinkState, Proposal, chances_of
from ppmodels.inference.engines.links._expansion import best_link_gains, expansion_at, lacking_links, of_links
from ppmodels.inference.engines.links._link_state import ABSENT, Expansion, LinkLayout, Values
from ppmodels.inference.engines.links._network import Excitation
from ppmodels.inference.engines.links._sampler import LinkSampler, tuning_rate
from ppmodels.inference.engines.links._structure import Stream

# The pilot expands anew before each stage of so many sweeps.
_STAGES = (3, 5, 10, 20, 24)
_MAXIMISING_STAGES = 2
_SPARSE_SHAPE = 0.2
_PROBE = 0.01
_MOST_PAID = 0.6
_LEAST_ACCEPTANCE = 0.25
_STUCK = 0.05
_STRETCH = 50
_WIDEST_KERNEL = 0.4
_FEWEST_EVENTS_TO_A_LINK = 2
_FEWEST_EVENTS = 500
# Features that a chain may keep, for the targets that move link by link.
_MOST_KEPT = 30_000_000
# Of the kernel's coordinate, about its start.
_SEARCHED = np.arange(-9, 9.1, 1.5)


def has_few_events(layout: LinkLayout) -> np.ndarray:
    """For each target, whether they are too few for an expansion."""
    fewest = np.maximum(_FEWEST_EVENTS_TO_A_LINK * np.diff(layout.link_edges), _FEWEST_EVENTS)
    return np.diff(layout.event_edges) < fewest


class StreamChain(Chain):
    sampler: "StreamSampler"
    kernel_acceptance = 0.55

    def __init__(self, sampler: "StreamSampler", state: LinkState) -> None:
        super().__init__(sampler, state)
        self.logs = self.log_rates(self.excitation, self.values)
        self.kept: tuple[Excitation, np.ndarray] | None = None
        # Of each target's last move.
        self.chances = np.ones(len(self.logs))
        # In the pilot's first stages, whatever raises the likelihood is taken too.
        self.is_maximising = False

    def recorded(self) -> dict[str, np.ndarray]:
        return super().recorded() | {"chances": self.chances}

    def log_rates(self, excitation: Any, values: Values) -> np.ndarray:
        from ppmodels.inference.engines.links._expansion_loops import link_matrix

        return excitation.log_rates(values.baselines, link_matrix(self.layout, excitation.counts, values.log_links))

    def move_targets(self, rng: np.random.Generator) -> None:
        from ppmodels.inference.engines.links._expansion_loops import propose_targets
        from ppmodels.inference.engines.links._link_loops import priors_of_links

        sampler = self.sampler
        if sampler.is_direct.any():
            self._move_link_by_link(rng)
        values = Values(self.values.baselines.copy(), self.values.log_links.copy(), self.values.shared)
        priors = priors_of_links(self.layout, values.shared)
        expanded = np.flatnonzero(~sampler.is_direct)
        owed = propose_targets(rng, self.layout, sampler.expansion, self.excitation.counts, values, priors, expanded)
        logs = self.log_rates(self.excitation, values)
        self.chances = np.where(sampler.is_direct, 1.0, chances_of(logs - self.logs + owed))
        accepted = rng.random(len(logs)) < self.chances
        if self.is_maximising:
            accepted |= self._likelihoods(values, logs) > self._likelihoods(self.values, self.logs)
        self.take(Proposal(values, self.excitation, owed, logs), accepted)
        self.errors = sampler.errors

    def _likelihoods(self, values: Values, logs: np.ndarray) -> np.ndarray:
        counts = self.excitation.counts[self.sampler.targets, self.layout.sources]
        offspring = np.bincount(self.sampler.targets, np.exp(values.log_links) * counts, len(logs))
        return logs - offspring - values.baselines * self.layout.exposure

    def _move_link_by_link(self, rng: np.random.Generator) -> None:
        """In a layout that has only these targets' events."""
        from ppmodels.inference.engines.links._link_loops import standard_errors, sweep_targets

        is_direct = self.sampler.is_direct
        targets = np.flatnonzero(is_direct)
        edges = np.append(0, np.cumsum(np.diff(self.layout.event_edges) * is_direct))
        layout = self.layout._replace(event_edges=edges)
        if self.kept is None:
            rates = np.empty((len(is_direct), edges[-1]))
            for target, features in zip(targets, self.excitation.features(targets), strict=True):
                rates[:, edges[target] : edges[target + 1]] = features.T
            excitation = Excitation(rates, self.excitation.counts)
            self.kept = excitation, standard_errors(layout, excitation)
        excitation, errors = self.kept
        sweep_targets(rng, layout, excitation, self.values, errors, targets)

    def carried_entries(self, rng: np.random.Generator) -> tuple[int, ...]:
        """Each costs a pass over the events. With few events to a link, they are what mixes the chain."""
        if self.sampler.is_direct.mean() > 0.5:
            return super().carried_entries(rng)
        return (int(rng.integers(2 + self.layout.has_zeros)),) if rng.random() < 0.5 else ()

    def n_kernel_moves(self, rng: np.random.Generator, rate: float) -> int:
        """In two sweeps of three, once it is tuned: it costs more than moving all the links."""
        is_due = rate > 0 or self.sampler.is_direct.mean() > 0.5 or rng.random() < 2 / 3
        return super().n_kernel_moves(rng, rate) if is_due else 0

    def kernel_step(self, rng: np.random.Generator) -> np.ndarray:
        """Onward until a step is refused (Gustafson's hinted walk), which mixes twice as fast as to and fro."""
        return self.state.heading * np.exp(self.state.log_reach + 0.4 * rng.standard_normal())

    def under_kernel(self, rng: np.random.Generator, excitation: Any, step: np.ndarray) -> Proposal:
        return self._grown(excitation, self.sampler.drift * step[0])

    def drift(self) -> float:
        """How the log links follow the kernel's coordinate, from the curvature of the posterior in both."""

        def gains(step: float) -> np.ndarray:
            excitation = self.sampler.excitation(self.state.kernel + step)
            return np.array([self._grown(excitation, growth).gains for growth in (-_PROBE, _PROBE)])

        with np.errstate(invalid="ignore"):
            across = np.array([-1, 1]) @ (gains(_PROBE) - gains(-_PROBE)) / 4
            bend = -gains(0.0).sum(axis=0)
        is_usable = np.isfinite(across + bend)
        return float(np.clip(across[is_usable].sum() / max(bend[is_usable].sum(), 1e-9), -1, 0))

    def thin_out(self, rng: np.random.Generator) -> None:
        """A leap toward the shape of a sparse network, which the exact moves would take long to reach."""
        is_tied = self.layout.scales > 0
        if not is_tied.any():
            return
        scales = self.layout.scales[is_tied]
        logs = self.state.log_links[is_tied] - np.log(scales)
        threshold = np.log(0.5 * np.median(self.sampler.errors[is_tied] / scales))
        shapes = link_shapes(len(logs) / len(self.logs)) if self.layout.has_zeros else self.layout.shapes
        strength, index = censored_fit(logs, threshold, shapes)
        if shapes[int(index)] >= _SPARSE_SHAPE:
            return
        redrawn = threshold - rng.standard_exponential(len(logs)) / shapes[int(index)]
        self.state.shared[:2] = strength, index
        if self.layout.has_zeros:
            redrawn[:] = ABSENT
            self.state.shared[1:] = 0, (np.sum(logs >= threshold) + 0.5) / (len(logs) + 1)
        self.state.log_links[is_tied] = np.where(logs < threshold, redrawn, logs) + np.log(scales)
        self.logs = self.log_rates(self.excitation, self.values)

    def _grown(self, excitation: Any, growth: float) -> Proposal:
        """With all links and their strength scaled alike, which leaves the links' own prior as it is."""
        shared = self.state.shared + np.array([growth, 0, 0])
        proposal = self.proposal(excitation, self.state.log_links + growth, shared, self.layout.link_priors, True)
        if self.layout.scales.any():
            rise = np.exp(shared[0]) - np.exp(self.state.shared[0])
            proposal.gains[0] += STRENGTH_SHAPE * growth - self.layout.strength_rate * rise
        return proposal

    def take_kernel(self, proposal: Proposal, targets: np.ndarray) -> None:
        super().take_kernel(proposal, targets)
        self.kept = None


class StreamSampler(LinkSampler):
    """Its pilot sets these.

    Attributes:
        is_direct: Which targets move link by link.
        drift: How far the log links move with a unit of the kernel's coordinate.
        is_kernel_loose: Whether the kernel wanders, as with no excitation. No one expansion then serves.
    """

    expansion: Expansion
    errors: np.ndarray
    is_direct: np.ndarray
    is_kernel_loose: bool
    drift = 0.0

    def excitation_at(self, params: dict[str, np.ndarray]) -> Stream:
        assert self.links.stream is not None
        return self.links.stream(params)

    def chain(self, state: LinkState) -> StreamChain:
        return StreamChain(self, state)

    @property
    def sweep_cost(self) -> float:
        layout = self.links.layout
        direct = (np.diff(layout.event_edges) * self.is_direct) @ np.diff(layout.link_edges)
        return float(layout.event_edges[-1] * (6 + len(layout.exposure) / 15) + 60 * self.links.n_free + direct)

    def first_states(self, num_chains: int) -> list[LinkState]:
        """The chains part from the end of the pilot."""
        events = np.diff(self.links.layout.event_edges)
        self.is_direct = self._affordable(has_few_events(self.links.layout), events)
        rng = np.random.default_rng([self.job.seed, num_chains, 0])
        with progress_bar("finding the posterior", sum(_STAGES), self.job.progress) as bar:
            chain = self.chain(self.begin(self._searched_kernel(), 0.2))
            chain.state.log_reach[:] = np.log(0.2)
            self._expand_with_clear_links(chain, [chain.state.copy()])
            for stage, n_sweeps in enumerate(_STAGES):
                chain.is_maximising = stage < _MAXIMISING_STAGES
                states = []
                chances = []
                for k in range(n_sweeps):
                    chain.sweep(rng, tuning_rate(k))
                    if stage < len(_STAGES) - 1:
                        chain.thin_out(rng)
                    if 2 * k >= n_sweeps:
                        states.append(chain.state.copy())
                        chances.append(chain.chances)
                    bar.update()
                self._expand_with_clear_links(chain, states)
                if len(self.start):
                    self.drift = chain.drift()
        is_poor = np.mean(chances, axis=0) < _LEAST_ACCEPTANCE
        self.is_direct = self._affordable(self.is_direct | is_poor, events)
        self.is_kernel_loose = bool(np.ptp([each.kernel for each in states], axis=0).sum() > _WIDEST_KERNEL)
        return [replace(states[-1 - 5 * k % len(states)], chain=k) for k in range(num_chains)]

    def result(self, rows: dict[str, np.ndarray]) -> Result:
        """Moves of the kernel scale every link, and could hide from R-hat that a target's own moves have stopped."""
        result = super().result(rows)
        n_stuck = np.count_nonzero(rows["chances"].mean(axis=1).min(axis=0) < _STUCK)
        if not n_stuck:
            return result
        return replace(result, failures=(*result.failures, f"the links of {n_stuck} target(s) hardly move"))

    def mends_itself(self, rows: dict[str, np.ndarray]) -> bool:
        """A target that passed the pilot may still stick, in some stretch of some chain."""
        stretches = np.array_split(rows["chances"], -(-rows["chances"].shape[1] // _STRETCH), axis=1)
        worst = np.min([each.mean(axis=1) for each in stretches], axis=(0, 1))
        before = self.is_direct
        is_wanted = before | (worst < _LEAST_ACCEPTANCE / 2)
        self.is_direct = self._affordable(is_wanted, np.diff(self.links.layout.event_edges))
        return not np.array_equal(self.is_direct, before)

    def _affordable(self, is_wanted: np.ndarray, events: np.ndarray) -> np.ndarray:
        """Those with the fewest events first."""
        order = np.argsort(events, kind="stable")
        is_within = np.empty(len(events), dtype=bool)
        is_within[order] = np.cumsum((events * is_wanted)[order]) * len(events) <= _MOST_KEPT
        return is_wanted & is_within

    def _expand_with_clear_links(self, chain: StreamChain, states: list[LinkState]) -> None:
        """A leap to the links that the data show and the states lack. The exact moves can take long to find one."""
        layout = self.links.layout
        self._expand(states)
        lacking = lacking_links(layout, self.expansion)
        if not lacking.any():
            return
        is_lacking = lacking > 0
        added_rates = np.bincount(self.targets, lacking * self.expansion.means, len(layout.exposure))
        for state in (chain.state, *states):
            # The baseline pays for them. Sources that fire together would else each take the whole of their effect.
            shares = 1 / np.maximum(1, added_rates / (_MOST_PAID * state.baselines))
            steps = (lacking * shares[self.targets])[is_lacking]
            state.log_links[is_lacking] = np.logaddexp(state.log_links[is_lacking], np.log(steps))
            state.baselines[:] -= shares * added_rates
        chain.logs = chain.log_rates(chain.excitation, chain.values)
        self._expand(states)

    def _expand(self, states: list[LinkState]) -> None:
        """About their mean."""
        layout = self.links.layout
        stream = self.excitation(np.mean([each.kernel for each in states], axis=0))
        baselines = np.array([each.baselines for each in states])
        links = np.exp(np.maximum([each.log_links for each in states], -40))
        self.expansion = expansion_at(layout, stream, baselines, links)
        self.errors = of_links(layout, self.expansion.curvatures) ** -0.5

    def _searched_kernel(self) -> np.ndarray:
        """The model's start is from all channels pooled, in which a few links among many do not show."""
        if not len(self.start):
            return self.start
        gains = []
        for offset in _SEARCHED:
            params, prior_gain = self.proposed(self.start, self.start + offset)
            gains.append(best_link_gains(self.links.layout, self.excitation_at(params)).sum() + prior_gain[0])
        best = int(np.nanargmax(gains))
        # Each target's best link gains a few units by chance.
        is_clear = gains[best] - gains[len(_SEARCHED) // 2] > 10 + len(self.links.layout.exposure)
        return self.start + _SEARCHED[best] if is_clear else self.start

"""Linear self-exciting processes in general: several channels, any kernel, any baseline, and marks."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels._core.padding import pad, padded_size
from ppmodels._core.precision import array_module
from ppmodels.data import Events
from ppmodels.data._replicates import Records, flattened, total_count, total_exposure
from ppmodels.distributions._abilities import Filters
from ppmodels.distributions._gaps import time_after_gaps, unwatched
from ppmodels.distributions._packed import Packed, Resolution
from ppmodels.distributions._process import PointProcess
from ppmodels.distributions.excitation._branching import Branching, branching_from, simulate_generations
from ppmodels.distributions.excitation._cascade import Blindness, Cascade
from ppmodels.distributions.excitation._components import Exponentials, in_order
from ppmodels.distributions.excitation._exposure import Sources
from ppmodels.distributions.excitation._kernels import Kernel, power_law_kernel
from ppmodels.distributions.excitation._magnitudes import Magnitudes
from ppmodels.distributions.excitation._mark_law import SampledMarks
from ppmodels.distributions.excitation._one_decay import one_decay_terms
from ppmodels.distributions.excitation._power_law import TERMS, Nodes, PowerLaw
from ppmodels.distributions.excitation._unseen import Unseen
from ppmodels.distributions.excitation._unseen_draws import immigrants_of
from ppmodels.distributions.poisson._process import PoissonProcess
from ppmodels.distributions.poisson._rates import ConstantRate
from ppmodels.domains._stretches import is_within

_GROUP = 32
# The filter for unseen events holds a covariance over all channels, for each step.
MOST_FOLLOWED = 12
# For a blind time, a simulation takes the baseline at so many times.
_BASELINE_TIMES = 200


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grouped(Packed):
    """Events in groups of one target, shape ``(groups, 32)``, so that each group meets one row of the matrix.

    A power law is laid out for lags up to ``longest_lag``, in ``n_terms`` exponentials.
    """

    targets: Any
    real: Any
    history: Any
    baseline_features: Any
    baseline_integral: Any
    longest_lag: Any
    n_terms: int = field(metadata={"static": True})
    unseen: Unseen | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ground:
    """What the rate of one channel over the whole region needs at some times."""

    timeline: Any
    baseline: Any
    longest_lag: Any
    n_terms: int = field(metadata={"static": True})
    unseen: Unseen | None


class SelfExciting(PointProcess):
    """Intensity ``baseline[c](t) + sum over earlier events of ratio[c, source] * kernel(lag)`` in each channel c.

    Events in gaps add their expected part, given those that were seen, unless it ``ignores_unseen``.
    """

    _inner = "baseline"
    _stands_under_plates = False
    is_linear = True
    ignores_unseen = False
    _n_terms = TERMS

    def __init__(
        self,
        baseline: PoissonProcess,
        ratio: Any,
        kernel: Kernel | PowerLaw,
        marks: Magnitudes | SampledMarks | None = None,
    ) -> None:
        self.baseline = baseline
        self.ratio = ratio
        self.marks = marks
        self.magnitudes = marks if isinstance(marks, Magnitudes) else None
        self.power_law: PowerLaw | None = None
        if isinstance(kernel, PowerLaw):
            self.power_law = kernel
            kernel = power_law_kernel(kernel, kernel.nodes())
        self.kernel = kernel
        self.n_channels = np.shape(ratio)[-1]
        super().__init__()

    def check(self, records: Records) -> None:
        super().check(records)
        self.baseline.check(records)

    def _law_to(self, longest_lag: Any) -> PowerLaw:
        assert self.power_law is not None
        xp = array_module(self.power_law.span, longest_lag)
        return replace(self.power_law, span=xp.maximum(self.power_law.span, longest_lag))

    def _nodes(self, longest_lag: Any, n_terms: int) -> Nodes | None:
        """Of a power law that holds to this lag, which may be far beyond the data that were fitted."""
        if self.power_law is None:
            return None
        return self._law_to(longest_lag).nodes(n_terms)

    def _on_nodes(self, nodes: Nodes | None) -> Self:
        if self.power_law is None or nodes is None:
            return self
        laid_out = copy.copy(self)
        laid_out.kernel = power_law_kernel(self.power_law, nodes)
        return laid_out

    def _reaching(self, longest_lag: float) -> Self:
        return self._on_nodes(self._nodes(longest_lag, self._n_terms))

    def sources(self, record: Any) -> Sources:
        whole, marks = record._with_history(), self.marks
        sizes = np.ones(len(whole))
        if marks is not None and len(whole):
            check_choice("mark for the magnitudes", marks.name, whole.marks)
            sizes = np.asarray(whole.marks[marks.name], dtype=float) - marks.threshold
            if sizes.ndim != 1 or not np.isfinite(sizes).all():
                raise ValueError(f"The mark {marks.name!r} must be one finite number for each event.")
        observed = record._stretches if record._has_gaps else None
        return Sources(whole.times, whole._codes, sizes, record.window, observed, whole.locations)

    def _prepared(self, records: Records, at: Sequence[np.ndarray], pick: np.ndarray, integrate: bool = False) -> Any:
        sources = [self.sources(record) for record in records]
        return self.kernel.components.prepare(sources, at, pick, self.n_channels, integrate)

    def _weighted(self, prepared: Any) -> Any:
        """With whatever the parameters do to each source's effect, beyond its size."""
        return prepared

    def follows(self, record: Events) -> bool:
        """Whether it allows for the events that this record's gaps hide."""
        return not self.ignores_unseen and self.n_channels <= MOST_FOLLOWED and bool(len(unwatched(record)))

    def _unseen(self, records: Records, at: Sequence[np.ndarray]) -> Unseen | None:
        return Unseen.of(self, records, at, longest_lag(records)) if any(map(self.follows, records)) else None

    def pack_ground(self, records: Records, at: Sequence[np.ndarray], baseline_at: Sequence[np.ndarray]) -> Ground:
        timeline = self._prepared(records, at, in_order(sum(map(len, at))))
        baseline = self.baseline.pack_rates(records, baseline_at)
        return Ground(timeline, baseline, longest_lag(records), self._n_terms, self._unseen(records, at))

    def ground_terms(self, ground: Ground) -> tuple[jax.Array, jax.Array, Any]:
        """The baseline at each time, what each exponential adds to it there, and their rates."""
        kernel: Any = self._on_nodes(self._nodes(ground.longest_lag, ground.n_terms)).kernel
        sums = kernel.components.sums(self._weighted(ground.timeline), 1)[..., 0]
        terms = sums * kernel.weights[0] * self.ratio[0, 0]
        rates = kernel.components.rates
        if ground.unseen is not None:
            excess = ground.unseen.run(self)
            terms = jnp.hstack([terms, excess.means()[..., 0] * excess.weights[0, :, 0]])
            rates = jnp.append(rates, excess.decays)
        return self.baseline.packed_rates(ground.baseline)[:, 0], terms, rates

    def pack(self, records: Records) -> Grouped:
        codes, times = np.concatenate([record._codes for record in records]), [record.times for record in records]
        counts = np.bincount(codes, minlength=self.n_channels)
        groups = -(-counts // _GROUP)
        pick: Any = np.full(padded_size(groups.sum() * _GROUP), len(codes))
        shifts = (np.cumsum(groups) - groups) * _GROUP - (np.cumsum(counts) - counts)
        pick[np.arange(len(codes)) + np.repeat(shifts, counts)] = np.argsort(codes, kind="stable")
        pick, targets = pick.reshape(-1, _GROUP), np.zeros(len(pick) // _GROUP, dtype=np.int32)
        targets[: groups.sum()] = np.repeat(np.arange(len(groups)), groups)
        features = self._baseline_features(records)[pick]
        integral = self.baseline.pack(tuple(record._like(np.zeros(0)) for record in records))
        history = self._prepared(records, times, pick)
        unseen = self._unseen(records, times)
        unseen = unseen and replace(unseen, pick=np.minimum(pick, max(len(codes) - 1, 0)))
        span = longest_lag(records)
        return Grouped(targets, pick < len(codes), history, features, integral, span, self._n_terms, unseen)

    def _baseline_features(self, records: Records) -> np.ndarray:
        """At the events, and in one more row for the padding, at a time that was observed."""
        rate = self.baseline._rate
        observed = next((record for record in records if len(record._stretches)), records[0])
        spare = rate.features_in((observed,), [np.append(observed._stretches, observed.window)[:1]])
        return np.concatenate([rate.features_in(records, [record.times for record in records]), spare])

    def _natural(self, packed: Grouped) -> tuple[Any, Any]:
        """Each term of the intensity is a product of the first, times exp of a linear map of the second."""
        rate = self.baseline._rate
        if isinstance(rate, ConstantRate):
            base = jnp.atleast_1d(jnp.asarray(rate.rate, float))[packed.targets, None]
        else:
            base = jnp.take_along_axis(rate.values(packed.baseline_features), packed.targets[:, None, None], 2)[..., 0]
        return (base, jnp.asarray(self.kernel.weights), jnp.asarray(self.ratio, float)), self.kernel.components.linear()

    def _from_unseen(self, packed: Grouped) -> tuple[Any, Any]:
        """What events in gaps add to the rate at each event, and to its integral."""
        if packed.unseen is None:
            return 0.0, 0.0
        excess = packed.unseen.run(self)
        return excess.rates()[packed.unseen.pick, packed.targets[:, None]], excess.total()

    def _with_unseen(self, packed: Grouped) -> tuple[Any, Any]:
        """``_natural``, where the offspring of unseen events count with the baseline's; and the whole integral."""
        (base, *others), linear = self._natural(packed)
        rates, total = self._from_unseen(packed)
        return ((base + rates, *others), linear), self._integral(packed) + total

    def _events_term(self, natural: Any, packed: Grouped) -> jax.Array:
        (base, weights, ratio), linear = natural
        sums = self.kernel.components.at_linear(linear).sums(packed.history, len(ratio))
        rows = weights[packed.targets % len(weights), :, None] * ratio[packed.targets, None]
        return jnp.sum(jnp.log(jnp.where(packed.real, base + jnp.einsum("gkms,gms->gk", sums, rows), 1.0)))

    def _integral(self, packed: Grouped) -> jax.Array:
        totals = self.kernel.components.totals(packed.history, len(self.ratio))
        return packed.baseline_integral.integral(self.baseline._rate) + jnp.sum(
            jnp.matmul(self.kernel.weights, totals) * self.ratio
        )

    def packed_log_prob(self, packed: Grouped) -> jax.Array:
        components, rate = self.kernel.components, self.baseline._rate
        single = isinstance(components, Exponentials) and len(components.rates) == 1 and components.slope is None
        if not (single and isinstance(rate, ConstantRate)) or packed.unseen is not None:
            process = self._on_nodes(self._nodes(packed.longest_lag, packed.n_terms))
            natural, integral = process._with_unseen(packed)
            return process._events_term(natural, packed) - integral
        rows = jnp.column_stack([jnp.atleast_1d(rate.rate), self.ratio * self.kernel.weights[0, 0]])
        return one_decay_terms(jnp.append(rows, components.linear()[0]), packed) - packed.baseline_integral.integral(
            rate
        )

    def expect(self, packed: Grouped) -> tuple[jax.Array, Any]:
        """A factor times the slope in it is the expected number of events whose parent term has that factor."""
        nodes = self._nodes(packed.longest_lag, packed.n_terms)
        process = self._on_nodes(nodes)
        natural, integral = process._with_unseen(packed)
        value, (slopes, linear) = jax.value_and_grad(process._events_term)(natural, packed)
        return value - integral, (jax.tree.map(jnp.multiply, natural[0], slopes), linear, nodes)

    def expected_log_prob(self, statistics: Any, packed: Grouped) -> jax.Array:
        """The counts belong to the E-step's exponentials, so a power law keeps those through the M-step."""
        counts, slopes, nodes = statistics
        process = self._on_nodes(nodes)
        (factors, linear), integral = process._with_unseen(packed)
        logs = sum(jnp.sum(n * jnp.log(jnp.where(n > 1e-200, u, 1.0))) for n, u in zip(counts, factors, strict=True))
        return logs + sum(jax.tree.leaves(jax.tree.map(jnp.vdot, slopes, linear))) - integral

    def _needed_resolution(self, records: Records) -> Resolution | None:
        """Each halving doubles the terms of a power law."""
        needed = self.baseline._needed_resolution(records)
        if self.power_law is None:
            return needed
        n_terms = self._law_to(longest_lag(records)).needed_terms()
        if n_terms <= self._n_terms:
            return needed
        return Resolution(halvings=int(np.ceil(np.log2(n_terms / TERMS)))) | (needed or Resolution())

    def _at_resolution(self, resolution: Resolution) -> Self:
        finer = super()._at_resolution(resolution)
        if self.power_law is not None:
            finer._n_terms = TERMS * 2**resolution.halvings
        return finer

    def _combined(self, sums: Any) -> jax.Array:
        weights = jnp.broadcast_to(self.kernel.weights, (len(self.ratio), sums.shape[1]))
        return jnp.einsum("nms,cms->nc", sums, weights[:, :, None] * self.ratio[:, None])

    def intensities(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        process = self._reaching(longest_lag(records))
        prepared = self._prepared(records, at, in_order(sum(map(len, at))))
        sums = process.kernel.components.sums(self._weighted(prepared), len(self.ratio))
        rates = self.baseline.intensities(records, at) + process._combined(sums)
        unseen = self._unseen(records, at)
        return rates if unseen is None else rates + unseen.run(self).rates()

    def compensators(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        with_starts = [np.append(record.window[0], times) for record, times in zip(records, at, strict=True)]
        sizes = np.array([len(times) for times in with_starts])
        prepared, starts = self._prepared(records, with_starts, in_order(sizes.sum()), True), np.cumsum(sizes) - sizes
        process = self._reaching(longest_lag(records))
        totals = process._combined(process.kernel.components.integrals(self._weighted(prepared), len(self.ratio)))
        if (unseen := self._unseen(records, with_starts)) is not None:
            totals += unseen.run(self).integrals()
        own, start = pad(np.delete(np.arange(sizes.sum()), starts)), pad(np.repeat(starts, sizes - 1))
        return self.baseline.compensators(records, at) + totals[own] - totals[start]

    def _memory_cost(self, records: Records) -> int:
        width = self.kernel.weights.shape[1] * len(self.ratio)
        if any(map(self.follows, records)):
            width += 2 * (min(self.kernel.weights.shape[1], 12) * self.n_channels) ** 2
        n_steps = total_count(records) + 6 * sum(len(record._unwatched) for record in records)
        return self.baseline._memory_cost(records) + 2 * padded_size(n_steps) * width

    # With concrete parameters.

    @property
    def _excitation(self) -> Self:
        return self

    def filters(self) -> Filters:
        weights = np.asarray(self.kernel.weights)[:, :, None] * np.asarray(self.ratio)[:, None]
        return Filters(self.kernel.components, weights)

    def source_names(self, records: Records) -> tuple[Any, ...]:
        return records[0]._names or ("events",)

    def branching_matrix(self, span: float) -> np.ndarray:
        if self.marks is None:
            return self.filters().areas(np.inf)
        typical = self.marks.mean_amplitudes(self.kernel.components.slope)  # type: ignore[union-attr]
        if self.magnitudes is None:
            return self.filters().areas(np.inf) * typical
        if np.isinf(span) and self.power_law is not None:
            return np.asarray(self.ratio) * self.power_law.mass() * typical
        return self._reaching(span).filters().areas(span) * typical

    def mean_baseline(self, records: Records) -> np.ndarray:
        ends = [np.array(record.window[1:]) for record in records]
        totals = np.asarray(self.baseline._observed_compensators(records, ends))[: len(ends)].sum(axis=0)
        return totals / total_exposure(records)

    def offspring_of_unseen(self, records: Records) -> float:
        """About how many of the events that were seen have their parent in a gap."""
        span = longest_lag(records)
        lags = np.append(0, span * np.geomspace(1e-9, 1, 100))
        filters = self._reaching(span).filters()
        rates = sum(record._totals() for record in records) / total_exposure(flattened(records))
        if self.marks is not None:
            slope = self.kernel.components.slope  # type: ignore[union-attr]
            sizes = np.concatenate([self.sources(record).sizes for record in records])
            rates = rates * np.exp(slope * np.sort(sizes)[: 1 + int(0.998 * len(sizes))]).mean()
        masses = filters.components.between(lags[:-1], lags[1:]) @ (filters.weights.sum(axis=0) @ rates)
        return float(masses @ sum(time_after_gaps(record, (lags[:-1] + lags[1:]) / 2) for record in records))

    def draw(self, like: Any, rng: np.random.Generator, cap: int, history: Any = None) -> Any:
        past = like._given(history)
        background = immigrants_of(self, like, history, rng, cap)
        marks = self._marks_to_draw(rng)

        def sizes(codes: np.ndarray) -> np.ndarray:
            return np.ones(len(codes)) if marks is None else marks.draw(codes, rng)

        observed = background._stretches if background._has_gaps else None
        immigrants = Sources(background.times, background._codes, sizes(background._codes), like.window, observed)
        earlier = None if past is None else self.sources(past)
        start = like.window[0] if earlier is None else earlier.times.min(initial=like.window[0])
        filters = self._reaching(like.window[1] - start).filters()
        found = simulate_generations(filters, immigrants, earlier, sizes, rng, cap)
        record = background._like(found.times, found.codes)
        if marks is not None:
            record = record._replace(_marks={marks.name: marks.values(found.sizes)})
        return _as_watched(record, like)

    def _marks_to_draw(self, rng: np.random.Generator) -> Magnitudes | SampledMarks | None:
        return self.marks if self.magnitudes is None else self.magnitudes.drawn(rng)

    def _cascade(self) -> Cascade:
        law = self.power_law
        rates, slope = self.kernel.components.linear()
        if law is None:
            components = np.column_stack([np.ones(len(rates)), np.zeros(len(rates)), rates])
            weights = np.asarray(self.kernel.weights).T
        else:
            components = np.array([[law.c, law.p, 0.0 if law.taper is None else law.taper]], dtype=float)
            weights = np.reshape((law.p - 1) / law.c if law.unit_mass else law.c**-law.p, (1, 1))
        weights = np.ascontiguousarray(weights[:, :, None] * np.asarray(self.ratio), dtype=float)
        return Cascade(components, weights, 0.0 if slope is None else float(slope), self.marks)

    def draw_in_turn(self, like: Any, rng: np.random.Generator, cap: int, history: Any, blind_time: float = 0) -> Any:
        """As ``draw``, one event after another."""
        past = like._given(history)
        given = None if past is None else self.sources(past)
        cascade = replace(self._cascade(), marks=self._marks_to_draw(rng))
        if blind_time:
            start = like.window[0] if given is None else given.times.min(initial=like.window[0])
            observed = like._stretches
            times = np.append(like._interval.block_edges(_BASELINE_TIMES), self.baseline._rate.breaks(like.window))
            times = np.sort(times.clip(observed.min(), observed.max()))
            baseline = np.asarray(self.baseline.intensities((like,), [times]))[: len(times), 0]
            filters = self._reaching(like.window[1] - start).filters()
            cascade = replace(cascade, blindness=Blindness.of(blind_time, filters, times, baseline))
        return _as_watched(cascade.simulated(immigrants_of(self, like, history, rng, cap), given, rng, cap), like)

    def background_shares(self, record: Any) -> np.ndarray:
        base, rate = self._at_events(record)
        return base / rate

    def _at_events(self, record: Any) -> tuple[np.ndarray, np.ndarray]:
        """The baseline and the intensity of each event's own channel."""
        own = np.arange(len(record)), record._codes
        base, rate = (np.asarray(each.intensities((record,), [record.times]))[own] for each in (self.baseline, self))
        return base, rate

    def branching(self, record: Any, tolerance: float) -> Branching:
        filters = self._reaching(longest_lag((record,))).filters()
        return branching_from(
            filters, self.sources(record), record._scored_among_all(), *self._at_events(record), tolerance
        )


def _as_watched(made: Events, like: Events) -> Events:
    """Without the events in the gaps of the record that it is like."""
    return made.select(is_within(like._stretches, made.times))._replace(_gaps=like.gaps) if len(like.gaps) else made


def longest_lag(records: Records) -> np.float64:
    """From the start of a record's history to its end."""
    return np.float64(max(record._with_history().duration for record in records))

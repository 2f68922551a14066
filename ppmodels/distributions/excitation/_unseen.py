"""Events in gaps, which nobody saw, and what they add to the rate of a linear self-exciting process."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad
from ppmodels.data import Events
from ppmodels.data._replicates import Records
from ppmodels.distributions._gaps import scored_sides, unwatched
from ppmodels.distributions.excitation._components import Lagged
from ppmodels.distributions.excitation._stages import (
    Delays,
    Passage,
    coarse_rates,
    exponential_passage,
    on_coarse_rates,
)
from ppmodels.distributions.excitation._unseen_filter import Filtered, Steps, after_silence, filtered, mapped, readout
from ppmodels.domains._stretches import is_within

if TYPE_CHECKING:
    from ppmodels.distributions.excitation._self_exciting import SelfExciting

# So many events after a gap tell of what it hid. Later ones add little, and a long record then needs few steps.
_INFORMATIVE = 48
# A gap's last panel is at most this share of the watched time after it. The panels double from there backwards.
_LAST_PANEL = 1 / 12
_MOST_PANELS = 24
_LEAST = 64


class Seen(NamedTuple):
    """What the baseline and the events that were seen give at the ends of the steps.

    The baseline is read at two times that were scored, and mixed by a ``share``, since it may be unknown elsewhere.
    """

    rates: Any
    integrals: Any
    before: Any
    after: Any
    share: Any


class Queries(NamedTuple):
    """Times, as a step and a lag from its start. Those that are ``inner`` lie within an informative step."""

    rows: Any
    firsts: Any
    lags: Any
    is_reached: Any
    inner: Any
    passage: Passage | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Unseen:
    """The steps of the filter from each record's first gap on, and some times to ask it about.

    Attributes:
        is_scored: For each step.
        sizes: Marks that stand for those of an unseen event, if a law gives them.
        reduction: A power law's coarse rates, or the weights of a basis on its chain of delays.
        passage: Of the steps, where no parameter changes it.
        pick: For a likelihood, the queries in the layout of its events.
    """

    steps: Steps
    is_scored: Any
    seen: Seen
    queries: Queries
    sizes: Any
    reduction: Any
    passage: Passage | None
    longest_lag: Any
    n_terms: int = field(metadata={"static": True})
    pick: Any = None

    @classmethod
    def of(cls, process: "SelfExciting", records: Records, at: Sequence[np.ndarray], longest_lag: float) -> "Unseen":
        courses = [_Course(record) for record in records]
        steps = Steps(*(pad(np.concatenate(each), _LEAST) for each in zip(*(c.steps for c in courses), strict=True)))
        queries = _queries(courses, at)
        components = process.kernel.components
        reduction = passage = None
        if isinstance(components, Lagged):
            delays = Delays(components.basis)
            reduction, passage = delays.weights(), delays.passage(steps.lengths)
            queries = queries._replace(passage=delays.passage(queries.lags))
        elif process.power_law is not None:
            reduction = coarse_rates(np.median([each for c in courses for each in c.last_panels]), longest_lag)
        return cls(
            steps,
            pad(np.concatenate([course.is_scored for course in courses]), _LEAST),
            _seen(process, records, courses),
            queries,
            None if process.magnitudes is None else process.magnitudes.usual_sizes(),
            reduction,
            passage,
            longest_lag,
            process._n_terms,
        )

    def run(self, process: "SelfExciting") -> "Excess":
        nodes = process._nodes(self.longest_lag, self.n_terms)
        process = process._on_nodes(nodes)
        components: Any = process.kernel.components
        shapes, rates = jnp.asarray(process.kernel.weights), None
        if self.passage is not None:
            shapes = shapes @ self.reduction.T
        elif process.power_law is None or nodes is None:
            rates = components.rates
        else:
            taper = 0.0 if process.power_law.taper is None else process.power_law.taper
            shapes = shapes @ on_coarse_rates(self.reduction, jnp.exp(nodes.log_rates), taper).T
            rates = self.reduction + taper
        weights = shapes[:, :, None] * jnp.asarray(process.ratio, float)[:, None]
        passage = self.passage or exponential_passage(rates, self.steps.lengths)
        found = filtered(weights, self._amplitudes(process), self.steps, passage, self._from_seen(process))
        return Excess(self, found, weights, rates, passage)

    def _amplitudes(self, process: "SelfExciting") -> tuple[Any, Any]:
        slope = getattr(process.kernel.components, "slope", None)
        if slope is None:
            return jnp.ones(process.n_channels), None
        if self.sizes is None:
            mean, square = (process.marks.mean_amplitudes(k * slope) for k in (1, 2))  # type: ignore[union-attr]
        else:
            mean, square = (jnp.exp(k * slope * self.sizes).mean(keepdims=True) for k in (1, 2))
        return mean, jnp.sqrt(jnp.maximum(square - mean**2, 1e-30))

    def _from_seen(self, process: "SelfExciting") -> jax.Array:
        seen, components, n = self.seen, process.kernel.components, process.n_channels
        rate = process.baseline._rate
        baseline = (1 - seen.share) * rate.values(seen.before) + seen.share * rate.values(seen.after)
        rates = baseline + process._combined(components.sums(seen.rates, n))
        integrals = components.integrals(seen.integrals, n)
        counts = baseline * self.steps.lengths[:, None] + process._combined(integrals[:, 1] - integrals[:, 0])
        return jnp.where(self.steps.is_blind[:, None], counts, rates)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Excess:
    """What unseen events add, at some parameters. Results are padded, with a row for each time that was asked about."""

    unseen: Unseen
    found: Filtered
    weights: Any
    decays: Any
    passage: Passage

    def total(self) -> jax.Array:
        """The integral over all the time that is scored."""
        return jnp.sum(self.found.masses * self.unseen.is_scored[:, None])

    def _until_queries(self) -> Passage:
        return self.unseen.queries.passage or exponential_passage(self.decays, self.unseen.queries.lags)

    def _informed(self, rows: Any, part: Passage) -> tuple[Any, Any, Any]:
        counts = jax.vmap(readout, (None, 0))(self.weights, part.integral)
        is_informative = self.unseen.steps.is_informative[rows]
        return jax.vmap(after_silence)(self.found.mean[rows], self.found.covariance[rows], counts, is_informative)

    @jax.jit
    def means(self) -> jax.Array:
        """The state. In a step that is not informative, it is what decays from the start plus an even inflow."""
        queries, found, part = self.unseen.queries, self.found, self._until_queries()
        rows, lengths = queries.rows, self.unseen.steps.lengths
        arrived = found.last_mean - jax.vmap(mapped)(self.passage.decay, found.mean)
        whole = jnp.maximum(self.passage.inflow * lengths[:, None], 1e-100)[rows]
        share = part.inflow * queries.lags[:, None] / whole
        means = jax.vmap(mapped)(part.decay, found.mean[rows]) + arrived[rows] * share[..., None]
        means = jnp.where((queries.lags == lengths[rows])[:, None, None], found.last_mean[rows], means)
        if queries.inner is not None:
            inner = jax.tree.map(lambda each: each[queries.inner], part)
            informed = self._informed(rows[queries.inner], inner)[0]
            means = means.at[queries.inner].set(jax.vmap(mapped)(inner.decay, informed))
        return means * queries.is_reached[:, None, None]

    @jax.jit
    def rates(self) -> jax.Array:
        return jnp.maximum(jnp.einsum("cks,nks->nc", self.weights, self.means()), 0)

    @jax.jit
    def integrals(self) -> jax.Array:
        """Over watched time, up to a constant for each record."""
        queries, steps = self.unseen.queries, self.unseen.steps
        rows, part, masses = queries.rows, self._until_queries(), self.found.masses
        partial = jnp.einsum("cks,nks->nc", self.weights, jax.vmap(mapped)(part.integral, self.found.mean[rows]))
        partial = jnp.where(
            ((queries.lags == steps.lengths[rows]) | steps.is_blind[rows])[:, None], masses[rows], partial
        )
        if queries.inner is not None:
            inner = jax.tree.map(lambda each: each[queries.inner], part)
            partial = partial.at[queries.inner].set(self._informed(rows[queries.inner], inner)[2])
        earlier = jnp.cumsum(masses, axis=0) - masses
        return (earlier[rows] - earlier[queries.firsts] + partial) * queries.is_reached[:, None]


class _Course:
    """One record's steps, between some ``edges``. Without gaps it has none."""

    def __init__(self, record: Events) -> None:
        gaps = unwatched(record)
        whole = record._with_history()
        end = record.window[1]
        self.edges = np.zeros(0)
        self.last_panels = np.zeros(0)
        is_early = np.zeros(len(whole), dtype=bool)
        last_informative = np.zeros(0)
        if len(gaps):
            lengths = gaps[:, 1] - gaps[:, 0]
            watched = np.append(gaps[1:, 0], end) - gaps[:, 1]
            self.last_panels = np.clip(_LAST_PANEL * watched, lengths / 2**_MOST_PANELS, lengths / 2)
            back = self.last_panels[:, None] * 2.0 ** np.arange(_MOST_PANELS)
            panels = (gaps[:, 1:] - back)[back < 0.75 * lengths[:, None]]
            firsts = np.searchsorted(whole.times, gaps[:, 1])
            latest = np.searchsorted(gaps[:, 1], whole.times, "right") - 1
            is_early = (latest >= 0) & (np.arange(len(whole)) < firsts[latest] + _INFORMATIVE)
            last_informative = np.append(whole.times, np.inf)[np.minimum(firsts + _INFORMATIVE - 1, len(whole))]
            cuts = np.concatenate([gaps.ravel(), panels, record._stretches.ravel(), record.window])
            self.edges = np.unique(cuts[cuts >= gaps[0, 0]])
        # Each event ends a step of its own, so that ties have steps of no length.
        codes = np.append(np.full(len(self.edges), -1), whole._codes[is_early])
        edges = np.append(self.edges, whole.times[is_early])
        order = np.argsort(edges, kind="stable")
        self.edges = edges[order]
        left, right = self.edges[:-1], self.edges[1:]
        self.middles = (left + right) / 2
        is_blind = is_within(gaps, self.middles) & (left < right)
        is_informative = ~is_blind & (right <= last_informative[np.searchsorted(gaps[:, 1], left, "right") - 1])
        event = 1.0 * (codes[order][1:, None] == np.arange(record._n_channels))
        self.steps = Steps(right - left, is_blind, is_informative, np.arange(len(left)) == 0, event)
        self.is_scored = is_within(record._stretches, self.middles)


def _queries(courses: list[_Course], at: Sequence[np.ndarray]) -> Queries:
    parts = []
    first = 0
    for course, times in zip(courses, at, strict=True):
        edges, n = course.edges, len(course.middles)
        if not n:
            parts.append((*np.zeros((2, len(times)), int), np.zeros(len(times)), *np.zeros((2, len(times)), bool)))
            continue
        rows = np.clip(np.searchsorted(edges, times) - 1, 0, n - 1)
        lags = np.clip(times - edges[rows], 0, course.steps.lengths[rows])
        is_inner = course.steps.is_informative[rows] & (lags < course.steps.lengths[rows])
        parts.append((first + rows, np.full(len(rows), first), lags, times > edges[0], is_inner))
        first += n
    *columns, is_inner = map(np.concatenate, zip(*parts, strict=True))
    inner = pad(np.flatnonzero(is_inner), _LEAST, repeat=True) if is_inner.any() else None
    return Queries(*map(pad, columns), inner, None)  # type: ignore[call-arg, arg-type]


def _seen(process: "SelfExciting", records: Records, courses: list[_Course]) -> Seen:
    sizes = [len(course.middles) for course in courses]
    rows = pad(np.arange(sum(sizes)), _LEAST)
    ends = [course.edges[1:] for course in courses]
    spans = [np.column_stack([course.edges[:-1], course.edges[1:]]).ravel() for course in courses]
    times = [np.where(course.steps.is_blind, course.middles, course.edges[1:]) for course in courses]
    *sides, shares = zip(*map(scored_sides, records, times), strict=True)
    before, after = (pad(process.baseline._rate.features_in(records, each), _LEAST, repeat=True) for each in sides)
    return Seen(
        process._prepared(records, ends, rows),
        process._prepared(records, spans, 2 * rows[:, None] + np.arange(2), True),
        before,
        after,
        pad(np.concatenate(shares), _LEAST)[:, None],
    )

"""Linear self-exciting processes of located events."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad, padded_size
from ppmodels._core.precision import array_module
from ppmodels.data import Events
from ppmodels.data._replicates import Records, flattened, total_count, total_exposure
from ppmodels.distributions._callbacks import as_words
from ppmodels.distributions._packed import Packed, Resolution
from ppmodels.distributions._traits import Traits
from ppmodels.distributions.excitation._branching import Branching
from ppmodels.distributions.excitation._cascade import Cascade
from ppmodels.distributions.excitation._components import Timeline, in_order
from ppmodels.distributions.excitation._kernels import Kernel
from ppmodels.distributions.excitation._magnitudes import Magnitudes
from ppmodels.distributions.excitation._mark_law import SampledMarks
from ppmodels.distributions.excitation._power_law import PowerLaw
from ppmodels.distributions.excitation._self_exciting import SelfExciting, longest_lag
from ppmodels.distributions.poisson._process import PoissonProcess
from ppmodels.distributions.space_time._pairs import REFERENCE_SIZE, Pairs, pair_count
from ppmodels.distributions.space_time._parents import parent_chances
from ppmodels.distributions.space_time._reach import Reach
from ppmodels.distributions.triggering._edges import Edges, Triangles
from ppmodels.distributions.triggering._shape import DECAY, LOG_C, SLOPE, P, Shape, Spread


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LocatedEvents(Packed):
    """Each event's channel, its earlier events and the features of its baseline; and what the integral needs.

    ``references`` has a row for each component of the kernel: see ``Pairs.settled``.
    """

    codes: Any
    real: Any
    pairs: Pairs
    references: Any
    baseline_features: Any
    baseline_integral: Any
    timeline: Timeline
    reach: Reach | None
    longest_lag: Any
    n_terms: int = field(metadata={"static": True})
    given_background: Any = None

    def with_background(self, rates: Any) -> "LocatedEvents":
        """For the likelihood under a baseline that has these rates at the events, less that baseline's integral."""
        return replace(self, given_background=rates)


class LocatedExcitation(SelfExciting):
    """The intensity of ``SelfExciting`` per unit of area, with each event's offspring ``spread`` about it.

    Over the whole region it is that of ``SelfExciting``, with each event's effect cut to the share that falls inside.
    Without ``is_clipped`` that share is taken to be 1.
    """

    traits = Traits(has_places=True)
    ignores_unseen = True

    def __init__(
        self,
        baseline: PoissonProcess,
        ratio: Any,
        kernel: Kernel | PowerLaw,
        marks: Magnitudes | SampledMarks | None,
        spread: Spread,
        is_clipped: bool,
    ) -> None:
        super().__init__(baseline, ratio, kernel, marks)
        self.spread = spread
        self.is_clipped = is_clipped

    def check(self, records: Records) -> None:
        if not records[0]._in_space:
            raise ValueError(f"A kernel in space needs Events with locations= and region=; got {records[0]!r}.")
        super().check(records)

    # The kernel as the compiled loops take it.

    def _components(self) -> list[tuple[Shape, Any]]:
        """A shape for each, and what multiplies it by target and source."""
        components: Any = self.kernel.components
        start = Shape(slope=0.0 if components.slope is None else components.slope)
        law = self.power_law
        if law is None:
            weights = self.kernel.weights
            in_time = [(start._replace(decay=rate), weights[:, m]) for m, rate in enumerate(components.rates)]
        else:
            xp = array_module(law.c, law.p)
            shape = start._replace(log_c=xp.log(law.c), p=law.p, decay=0.0 if law.taper is None else law.taper)
            in_time = [(shape, xp.reshape((law.p - 1) / law.c if law.unit_mass else law.c**-law.p, 1))]
        found = []
        for shape, weights in in_time:
            whole, density = self.spread.shaped(shape)
            found.append((whole, density * weights[:, None] * self.ratio))
        return found

    @property
    def _varied(self) -> tuple[int, ...]:
        components: Any = self.kernel.components
        law = self.power_law
        varied = [] if components.slope is None else [SLOPE]
        varied += [] if law is None else [LOG_C, P]
        varied += [DECAY] if law is None or law.taper is not None else []
        return *varied, *self.spread.varied

    def _references(self) -> np.ndarray:
        size = len(self._components()) * REFERENCE_SIZE
        given = self._resolution.reference
        return np.reshape(given if len(given) == size else np.zeros(size), (-1, REFERENCE_SIZE))

    def _rows(self, record: Events) -> np.ndarray:
        """Every event that acts, as ``(t, x, y, size)``."""
        sources = self.sources(record)
        sizes = 0 * sources.sizes if self.kernel.components.linear()[1] is None else sources.sizes
        return np.column_stack([sources.times, np.asarray(sources.locations), sizes])

    def _pairs(self, records: Records, at: Sequence[np.ndarray]) -> Pairs:
        groups = []
        for record in records:
            rows = self._rows(record)
            codes = record._with_history()._codes
            groups.append([rows[codes == code] for code in range(self.n_channels)])
        return Pairs.of(groups, at)

    def _floored(self, background: Any) -> list[tuple[Shape, Any]]:
        """The components, with a typical background rate on the scale of each."""
        components = self._components()
        level = background / len(components) / self.n_channels
        return [
            (shape._replace(floor=jax.lax.stop_gradient(level / (jnp.max(weights) + 1e-100 * level + 1e-300))), weights)
            for shape, weights in components
        ]

    def _triggered(self, pairs: Pairs, references: Any, background: Any) -> jax.Array:
        """By place and target."""
        total: Any = 0.0
        for (shape, weights), reference in zip(self._floored(background), references, strict=True):
            total += pairs.sums(shape, self._varied, reference).reshape(-1, self.n_channels) @ weights.T
        return total

    def _prepared(self, records: Records, at: Sequence[np.ndarray], pick: np.ndarray, integrate: bool = False) -> Any:
        timeline = super()._prepared(records, at, pick, integrate)
        if not self.is_clipped:
            return timeline
        kind = Edges if self.spread.is_isotropic else Triangles
        edges = kind.of([self._rows(record)[:, 1:] for record in records], [each._plane._region for each in records])
        return replace(timeline, shares=edges)

    def _weighted(self, timeline: Any) -> Any:
        if not self.is_clipped:
            return timeline
        return replace(timeline, shares=timeline.shares.masses(self.spread.shaped(Shape())[0], self.spread.is_gaussian))

    # The likelihood.

    def pack(self, records: Records) -> LocatedEvents:  # type: ignore[override]
        places = [record._event_places() for record in records]
        codes = np.concatenate([record._codes for record in records])
        observed = next((record for record in records if len(record._stretches)), records[0])
        spare = observed.domain.uniform(1, np.random.default_rng(0))
        features = self.baseline.located_features((*records, observed), [*places, spare])
        has_gaps = any(record._has_gaps for record in records)
        return LocatedEvents(
            codes=pad(codes),
            real=pad(np.ones(len(codes), dtype=bool)),
            pairs=self._pairs(records, places),
            references=as_words(self._references()),
            baseline_features=features[in_order(len(codes))],
            baseline_integral=self.baseline.pack(tuple(record._like(np.zeros(0)) for record in records)),
            timeline=self._prepared(records, [np.zeros(0)] * len(records), in_order(0)),
            reach=None if self.power_law is None or has_gaps else Reach.of(list(map(self.sources, records))),
            longest_lag=longest_lag(records),
            n_terms=self._n_terms,
        )

    def _parts(self, packed: LocatedEvents) -> tuple[jax.Array, jax.Array, jax.Array]:
        """At each event the background and the triggered rate, and the integral of both."""
        background = _own(self.baseline.located_values(packed.baseline_features), packed.codes)
        typical = _typical(background, packed.real)
        triggered = _own(self._triggered(packed.pairs, packed.references, typical), packed.codes)
        if packed.given_background is not None:
            return packed.given_background, triggered, self._offspring(packed)
        return background, triggered, self.baseline.integral_of(packed.baseline_integral) + self._offspring(packed)

    def _offspring(self, packed: LocatedEvents) -> jax.Array:
        """How many are expected in all the windows."""
        kernel: Any = self._on_nodes(self._nodes(packed.longest_lag, packed.n_terms)).kernel
        timeline = self._weighted(packed.timeline)
        if packed.reach is None:
            return jnp.sum(jnp.matmul(kernel.weights, kernel.components.totals(timeline, self.n_channels)) * self.ratio)
        outgoing = jnp.sum(jnp.asarray(self.ratio), axis=0)[timeline.codes]
        return jnp.sum(outgoing * kernel.components._amplitudes(timeline) * packed.reach.integrals(kernel))

    def packed_log_prob(self, packed: LocatedEvents) -> jax.Array:  # type: ignore[override]
        background, triggered, integral = self._parts(packed)
        return jnp.sum(jnp.log(jnp.where(packed.real, background + triggered, 1.0))) - integral

    def expect(self, packed: LocatedEvents) -> tuple[jax.Array, Any]:  # type: ignore[override]
        """The missing data are whether each event is from the background."""
        background, triggered, integral = self._parts(packed)
        rates = jnp.where(packed.real, background + triggered, 1.0)
        return jnp.sum(jnp.log(rates)) - integral, [packed.real * each / rates for each in (background, triggered)]

    def expected_log_prob(self, statistics: Any, packed: LocatedEvents) -> jax.Array:  # type: ignore[override]
        *rates, integral = self._parts(packed)
        pairs = zip(statistics, rates, strict=True)
        return sum(jnp.sum(n * jnp.log(jnp.where(n > 1e-30, rate, 1.0))) for n, rate in pairs) - integral

    def _needed_resolution(self, records: Records) -> Resolution | None:
        needed = super()._needed_resolution(records)
        n = total_count(records)
        if not n:
            return needed
        places = [record._event_places() for record in records]
        codes = np.concatenate([record._codes for record in records])
        background = np.asarray(self.baseline.located_intensities(records, places))[np.arange(n), codes]
        pairs = self._pairs(records, places)
        shapes = [Shape(*map(float, shape)) for shape, _ in self._floored(_typical(background, np.ones(n)))]
        used = self._references()
        settled = np.array([pairs.settled(shape, own) for shape, own in zip(shapes, used, strict=True)])
        if np.array_equal(settled, used):
            return needed
        return (needed or Resolution()) | Resolution(reference=tuple(settled.ravel().tolist()))

    # After the fit.

    def located_intensities(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        background = self.baseline.located_intensities(records, at)
        is_real = pad(np.ones(sum(map(len, at))))
        typical = _typical(background.mean(axis=1), is_real)
        return background + self._triggered(self._pairs(records, at), as_words(self._references()), typical)

    def background_map(self, record: Events, points: np.ndarray) -> jax.Array:
        return self.baseline.background_map(record, points)

    def _memory_cost(self, records: Records) -> int:
        n_sources = sum(len(record._with_history()) for record in records)
        n_pairs = pair_count(n_sources // len(records), total_count(records)) * len(self._components())
        return super()._memory_cost(records) + padded_size(n_sources) * self.kernel.weights.shape[1] + int(n_pairs)

    # With concrete parameters.

    def mean_baseline(self, records: Records) -> np.ndarray:
        return super().mean_baseline(records) * total_exposure(records) / total_exposure(flattened(records))

    def _cascade(self) -> Cascade:
        shape = Shape(*map(float, self.spread.shaped(Shape())[0]))
        return replace(super()._cascade(), spread=shape, is_clipped=self.is_clipped)

    def draw(self, like: Any, rng: np.random.Generator, cap: int, history: Any = None) -> Any:
        if not like._in_space:
            raise ValueError("A kernel in space is simulated in a region. Give region=.")
        return self.draw_in_turn(like, rng, cap, history)

    def draw_places(self, record: Events, factor: float, rng: np.random.Generator) -> np.ndarray:
        offspring = self._cascade().offspring(self.sources(record), record, factor, rng)
        return np.vstack([self.baseline.draw_places(record, factor, rng), offspring])

    def _at_events(self, record: Any) -> tuple[np.ndarray, np.ndarray]:
        own = np.arange(len(record)), record._codes
        at = [record._event_places()]
        base, rate = (np.asarray(each.located_intensities((record,), at))[own] for each in (self.baseline, self))
        return base, rate

    def branching(self, record: Any, tolerance: float) -> Branching:
        base = self._at_events(record)[0]
        components = [(Shape(*map(float, shape)), np.asarray(weights)) for shape, weights in self._components()]
        codes = record._with_history()._codes
        return parent_chances(self._rows(record), codes, record._scored_among_all(), base, components, tolerance)


def _own(by_channel: Any, codes: Any) -> jax.Array:
    return jnp.take_along_axis(by_channel, codes[:, None], axis=1)[:, 0]


def _typical(rates: Any, is_real: Any) -> jax.Array:
    """The geometric mean."""
    logs = jnp.log(jnp.maximum(jax.lax.stop_gradient(rates), 1e-300))
    return jnp.exp(jnp.sum(jnp.where(is_real, logs, 0.0)) / jnp.maximum(jnp.sum(is_real), 1))

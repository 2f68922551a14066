"""Magnitudes as part of a self-exciting model, and the shocks that are missed after large ones (Hainzl, 2021).

An event is missed if a larger one came within the blind time before it. With ``n`` events expected in that time, one
whose magnitude is exceeded with chance ``s`` is seen with chance ``exp(-n s)``. Only events that were seen excite.

The number that is missed is the integral of the true rate less the detected one. After each event the true rate falls
on every scale of lag at once. So the integrand is interpolated in the log of the lag, on one grid that all intervals
share, where the rate is one product of matrices.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad
from ppmodels.data import Events
from ppmodels.data._replicates import Records
from ppmodels.distributions._abilities import SelfExcitation
from ppmodels.distributions._packed import Packed
from ppmodels.distributions._process import PointProcess
from ppmodels.distributions.excitation._self_exciting import Ground, SelfExciting
from ppmodels.distributions.poisson._time import cumulated
from ppmodels.domains._quadrature import gauss
from ppmodels.domains._stretches import is_within

_STEP = 0.5
_N_LAGS = 52
_STENCIL = 6
# A baseline that varies is taken as constant between events, and on at least so many panels.
_PANELS = 200


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Intervals:
    """The rate just after the start of each interval, some ``lags``, and each interval's weights for those."""

    ground: Ground
    lags: Any
    weights: Any

    def missed(self, process: SelfExciting, blind_time: Any) -> jax.Array:
        """In each interval."""
        baseline, terms, rates = process.ground_terms(self.ground)
        true = baseline[:, None] + terms @ jnp.exp(-rates[:, None] * self.lags)
        return jnp.sum(self.weights * true * (1 - detected_share(blind_time * true)), axis=1)


def detected_share(crowding: Any) -> jax.Array:
    """``(1 - exp(-n)) / n``, where ``n`` events are expected within the blind time."""
    is_small = crowding < 1e-4
    safe = jnp.where(is_small, 1.0, crowding)
    return jnp.where(is_small, 1 - crowding / 2 + crowding**2 / 6, -jnp.expm1(-safe) / safe)


def intervals_of(process: SelfExciting, records: Records, at: Sequence[np.ndarray]) -> tuple[Intervals, np.ndarray]:
    """Those between all events and some times; and for each time, its record's first interval and the one it starts."""
    starts = []
    lengths: list[np.ndarray] = []
    bounds = []
    for record, times in zip(records, at, strict=True):
        panels = np.linspace(
            record.window[0], record.window[1], 2 if process.baseline.traits.is_uniform else _PANELS + 1
        )
        cuts = np.unique(np.concatenate([panels, record._stretches.ravel(), record._with_history().times, times]))
        cuts = cuts[cuts >= record.window[0]]
        is_observed = is_within(record._stretches, (cuts[1:] + cuts[:-1]) / 2)
        left = cuts[:-1][is_observed]
        first = sum(map(len, lengths))
        bounds.append(np.column_stack([np.full(len(times), first), first + np.searchsorted(left, times)]))
        starts.append(left)
        lengths.append(np.diff(cuts)[is_observed])
    middles = np.split(np.concatenate(starts) + np.concatenate(lengths) / 2, np.cumsum(list(map(len, starts)))[:-1])
    ground = process.pack_ground(records, [np.nextafter(each, np.inf) for each in starts], middles)
    longest = np.concatenate(lengths).max(initial=0) or 1.0
    lags = longest * np.exp(_STEP * (np.arange(_N_LAGS) - _N_LAGS + _STENCIL / 2 + 1))
    return Intervals(ground, lags, pad(_weights(np.concatenate(lengths), lags))), np.concatenate(bounds)


def _weights(lengths: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """For the integral from 0 to each length. Below the third lag, the integrand is taken as constant."""
    lowest = _STENCIL // 2 - 1
    cells = np.arange(lowest, _N_LAGS - _STENCIL // 2)
    whole = _within_cells(cells, np.ones(len(cells)), lags)
    before = np.cumsum(whole, axis=0) - whole
    position = np.maximum(np.log(np.maximum(lengths, 1e-300) / lags[0]) / _STEP, lowest)
    cell = np.minimum(position.astype(int), cells[-1])
    weights = before[cell - lowest] + _within_cells(cell, position - cell, lags)
    weights[:, lowest] += np.minimum(lengths, lags[lowest])
    return weights


def _within_cells(cells: np.ndarray, shares: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """From the lag that starts each cell, over a share of that."""
    nodes, node_weights = gauss(4)
    places = shares[:, None] * (nodes + 1) / 2
    masses = _STEP * shares[:, None] * node_weights * lags[cells, None] * np.exp(_STEP * places)
    offsets = np.arange(_STENCIL) - _STENCIL // 2 + 1
    lagrange = places[..., None] ** np.arange(_STENCIL) @ np.linalg.inv(np.vander(offsets, increasing=True))
    out = np.zeros((len(cells), len(lags)))
    np.put_along_axis(out, cells[:, None] + offsets, np.einsum("cn,cnk->ck", masses, lagrange), axis=1)
    return out


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Catalogue(Packed):
    """The events as the true process takes them, and their magnitudes above the lowest.

    For a blind time it also has the rate at the events, and the intervals between them.
    """

    events: Any
    real: Any
    excess: Any
    width: Any
    step: Any
    ground: Ground | None
    intervals: Intervals | None
    is_stepped: bool = field(metadata={"static": True})

    def with_background(self, rates: Any) -> "Catalogue":
        """As for ``LocatedEvents``. The background hides next to nothing, so the blind time keeps the process's own."""
        return replace(self, events=self.events.with_background(rates))


class Detected(PointProcess):
    """The events of a ``true`` process that are seen. With no ``blind_time``, all are.

    Its log-likelihood is that of the times and places. That of the magnitudes, given those, is ``magnitude_log_prob``.
    """

    _inner = "true"
    _stands_under_plates = False

    def __init__(self, true: SelfExciting, b_value: Any, blind_time: Any = None) -> None:
        self.true = true
        self.b_value = b_value
        self.blind_time = blind_time
        self.traits = true.traits
        self._crowding_of: tuple[Any, Any] = None, None
        super().__init__()

    def check(self, records: Records) -> None:
        self.true.check(records)

    # The likelihood.

    def pack(self, records: Records) -> Catalogue:
        law = self.true.magnitudes
        assert law is not None
        values = np.concatenate(
            [np.asarray(each.marks[law.name] if len(each) else (), dtype=float) for each in records]
        )
        excess = np.minimum(law.excess(values), law.width - law.steps.step)
        ground = None
        intervals = None
        if self.blind_time is not None:
            times = [record.times for record in records]
            ground = self.true.pack_ground(records, times, times)
            intervals = intervals_of(self.true, records, [np.zeros(0)] * len(records))[0]
        real = pad(np.ones(len(values), dtype=bool))
        step = np.float64(law.steps.step)
        return Catalogue(
            self.true.pack(records), real, pad(excess), np.float64(law.width), step, ground, intervals, bool(step)
        )

    def _crowding(self, packed: Catalogue) -> jax.Array:
        """At each event, the number that are expected within the blind time. The magnitudes need it again."""
        if self._crowding_of[0] is not packed:
            baseline, terms, _ = self.true.ground_terms(packed.ground)  # type: ignore[arg-type]
            self._crowding_of = packed, jnp.where(packed.real, self.blind_time * (baseline + terms.sum(axis=1)), 0.0)
        return self._crowding_of[1]

    def _thinning(self, packed: Catalogue) -> Any:
        """What the blind time adds to the log-likelihood."""
        if packed.intervals is None:
            return 0.0
        missed = packed.intervals.missed(self.true, self.blind_time)
        return jnp.sum(jnp.log(detected_share(self._crowding(packed)))) + jnp.sum(missed)

    def packed_log_prob(self, packed: Catalogue) -> jax.Array:
        return self.true.packed_log_prob(packed.events) + self._thinning(packed)

    def expect(self, packed: Catalogue) -> tuple[jax.Array, Any]:
        value, statistics = self.true.expect(packed.events)
        return value + self._thinning(packed), statistics

    def expected_log_prob(self, statistics: Any, packed: Catalogue) -> jax.Array:
        return self.true.expected_log_prob(statistics, packed.events) + self._thinning(packed)

    def magnitude_log_prob(self, data: Any) -> jax.Array:
        """A density if they are continuous, and else the chance of their steps."""
        packed = self._packed(data)
        rate = self.b_value * np.log(10)
        whole = -jnp.expm1(-rate * packed.width)
        # The chance of the step, or the density; and the chance of a magnitude beyond that step.
        own = jnp.exp(-rate * packed.excess) * (-jnp.expm1(-rate * packed.step) if packed.is_stepped else rate) / whole
        logs = jnp.log(own)
        if packed.ground is not None:
            beyond = (jnp.exp(-rate * (packed.excess + packed.step)) - jnp.exp(-rate * packed.width)) / whole
            crowding = self._crowding(packed)
            logs += -crowding * beyond - jnp.log(detected_share(crowding))
            if packed.is_stepped:
                logs += jnp.log(detected_share(crowding * own))
        return jnp.sum(jnp.where(packed.real, logs, 0.0))

    # After the fit.

    def _shares(self, records: Records, at: Sequence[np.ndarray]) -> Any:
        return 1.0 if self.blind_time is None else detected_share(self.blind_time * self.true.intensities(records, at))

    def intensities(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        rates = self.true.intensities(records, at)
        return rates if self.blind_time is None else rates * detected_share(self.blind_time * rates)

    def located_intensities(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        return self.true.located_intensities(records, at) * self._shares(records, [own[:, 0] for own in at])

    def background_map(self, record: Events, points: np.ndarray) -> jax.Array:
        return self.true.background_map(record, points)

    def compensators(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        totals = self.true.compensators(records, at)
        if self.blind_time is None:
            return totals
        intervals, bounds = intervals_of(self.true, records, at)
        return totals - cumulated(intervals.missed(self.true, self.blind_time)[:, None], bounds)

    def _memory_cost(self, records: Records) -> int:
        return self.true._memory_cost(records) * (1 if self.blind_time is None else 3)

    # With concrete parameters.

    @property
    def _excitation(self) -> SelfExcitation:
        return self.true

    def draw(self, like: Any, rng: np.random.Generator, cap: int, history: Any = None) -> Any:
        if self.blind_time is None:
            return self.true.draw(like, rng, cap, history)
        return self.true.draw_in_turn(like, rng, cap, history, float(self.blind_time))

    def draw_places(self, record: Events, factor: float, rng: np.random.Generator) -> np.ndarray:
        places = self.true.draw_places(record, factor, rng)
        shares = np.ravel(self._shares((record,), [places[:, 0]]))[: len(places)]
        return places[rng.random(len(places)) < shares]

    def crowding(self, record: Events) -> np.ndarray | None:
        if self.blind_time is None:
            return None
        return self.blind_time * np.asarray(self.true.intensities((record,), [record.times]))[: len(record), 0]

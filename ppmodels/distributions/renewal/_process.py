"""The renewal process."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ppmodels._core.errors import TiedTimes, check_choice
from ppmodels._core.padding import pad, padded_size
from ppmodels.data import Events
from ppmodels.data._replicates import Records, total_count
from ppmodels.distributions._packed import Packed, Resolution
from ppmodels.distributions._process import PointProcess
from ppmodels.distributions.poisson._process import PoissonProcess
from ppmodels.distributions.poisson._rates import FunctionRate, Rate
from ppmodels.distributions.renewal._bridges import Bridges
from ppmodels.distributions.renewal._intervals import Intervals, PackedSpans, Spans, packed_spans
from ppmodels.distributions.renewal._laws import FAMILIES, Given, Law
from ppmodels.distributions.renewal._simulation import draw_renewals

STARTS = "stationary", "new"
_FEW = 8
# At the very time of an event or of a start, the hazard is taken this many mean intervals later.
_AT_ONCE = 1e-12


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PackedIntervals(Packed):
    """The complete intervals need only a density. The ``others`` are rows that need a survival function.

    Attributes:
        ends_in_event: For each of the others.
        signs: 1 for an unfinished interval, and -1 for the part of one that lies in the history.
        bridge: For each of the others, its row among any ``bridges``, or -1.
    """

    spans: PackedSpans
    is_complete: Any
    others: Any
    ends_in_event: Any
    signs: Any
    bridge: Any
    bridges: Bridges | None


class RenewalProcess(PointProcess):
    """Events whose intervals are independent, with one distribution. Each channel is a process of its own.

    The last interval is censored. Events in a gap, which went unseen, are integrated over.

    Args:
        intervals: ``"gamma"``, ``"inverse_gaussian"``, ``"lognormal"`` or ``"weibull"``. Or a NumPyro distribution that
            has a ``cdf`` and a ``mean``, whose batch is the channels.
        mean, shape: Of a named family, as for ``pp.Renewal``: numbers, or one for each channel.
        speed: A positive function of time, written with ``jax.numpy``. The intervals are then in its integral.
        start: How a record with no history starts: ``"stationary"``, or ``"new"`` at a renewal.

    Example:
        >>> import jax
        >>> with jax.enable_x64(True):
        ...     process = pp.distributions.RenewalProcess("gamma", mean=2.0, shape=1.0)
        ...     print(f"{process.log_prob(pp.Events([1, 2, 3], (0, 10))):.5f}")
        -7.07944
    """

    def __init__(
        self, intervals: Any, mean: Any = None, shape: Any = None, *, speed: Any = None, start: str = "stationary"
    ) -> None:
        super().__init__()
        check_choice("start", start, STARTS)
        self._is_new = start == "new"
        self.intervals = intervals
        self.mean_interval = mean
        self.interval_shape = shape
        if isinstance(intervals, dist.Distribution):
            if mean is not None or shape is not None:
                raise ValueError("mean and shape are for a named family. A distribution has its own parameters.")
            Given(intervals).check()
        else:
            check_choice("family of intervals", intervals, FAMILIES)
            if mean is None or shape is None:
                raise ValueError(f"{intervals!r} intervals need a mean and a shape.")
        self.speed = speed

    @property
    def _speed(self) -> Rate | None:
        is_ready = self.speed is None or isinstance(self.speed, Rate)
        return self.speed if is_ready else FunctionRate(self.speed, None, self._n_laws)

    @property
    def n_channels(self) -> int:  # type: ignore[override]
        return self._n_laws if self._speed is None else self._speed.n_channels

    @property
    def _n_laws(self) -> int:
        if isinstance(self.intervals, dist.Distribution):
            return int(np.prod(self.intervals.batch_shape))
        return max(np.size(self.mean_interval), np.size(self.interval_shape))

    @property
    def _law(self) -> Law:
        if isinstance(self.intervals, dist.Distribution):
            return Given(self.intervals)
        mean = jnp.broadcast_to(jnp.asarray(self.mean_interval, float).ravel(), self.n_channels)
        shape = jnp.broadcast_to(jnp.asarray(self.interval_shape, float).ravel(), self.n_channels)
        return FAMILIES[self.intervals](mean, shape)

    def _packed_spans(self, spans: Spans, records: Records) -> PackedSpans:
        return packed_spans(spans, self._speed, self._resolution, records)

    def _bridges(self, intervals: Intervals, records: Records) -> Bridges | None:
        return Bridges.of(intervals, records, self._speed, self._resolution)

    def _first_waits(self, channel: Any, lengths: Any, bridge: Any, bridges: Bridges | None) -> tuple[Any, Any]:
        """The log density and the log survival of waits whose last renewal was not seen."""
        law = self._law.of(channel)
        survivals, first_survivals = _log_survivals(law, lengths)
        densities = survivals - jnp.log(law.mean)
        if bridges is None:
            return densities, first_survivals
        waits = bridges.waits(self._law, self._speed)
        so_far = waits.log_survival(self._law, 0 * waits.age)[bridge]
        waits = waits.rows(bridge)
        return (
            jnp.where(bridge >= 0, waits.log_density(self._law, lengths) - so_far, densities),
            jnp.where(bridge >= 0, waits.log_survival(self._law, lengths) - so_far, first_survivals),
        )

    def pack(self, records: Records) -> PackedIntervals:
        intervals = Intervals(records, self._is_new)
        spans = Spans.joined([intervals.spans, intervals.before_window])
        has_event = np.append(intervals.has_event, np.zeros(len(intervals.before_window), dtype=bool))
        signs = np.where(np.arange(len(spans)) < len(intervals.spans), 1.0, -1.0) * ~has_event
        is_complete = has_event & ~spans.is_first
        _check_no_ties(spans[is_complete & (spans.start == spans.end)], records)
        others = np.flatnonzero(~is_complete & (has_event | (spans.start < spans.end)))
        packed = self._packed_spans(spans, records)
        return PackedIntervals(
            packed,
            pad(is_complete, len(packed.length)),
            pad(others, _FEW),
            pad(has_event[others], _FEW),
            pad(signs[others], _FEW),
            pad(spans.bridge[others], _FEW),
            self._bridges(intervals, records),
        )

    def packed_log_prob(self, packed: PackedIntervals) -> jax.Array:
        spans = packed.spans
        lengths, log_speeds = spans.on_clock(self._speed)
        log_speeds = jnp.broadcast_to(log_speeds, lengths.shape)
        law = self._law.of(spans.channel)
        densities = law.log_density(jnp.where(packed.is_complete, lengths, law.mean))
        total = jnp.sum(jnp.where(packed.is_complete, densities + log_speeds, 0.0))

        rows = packed.others
        survivals = _log_survival(self._law.of(spans.channel[rows]), lengths[rows])
        densities, first_survivals = self._first_waits(
            spans.channel[rows], lengths[rows], packed.bridge, packed.bridges
        )
        total += jnp.sum(jnp.where(packed.ends_in_event, densities + log_speeds[rows], 0.0))
        return total + jnp.sum(packed.signs * jnp.where(spans.is_first[rows], first_survivals, survivals))

    def _needed_resolution(self, records: Records) -> Resolution | None:
        return None if self._speed is None else self._as_poisson()._needed_resolution(records)

    def _narrow_resolution(self, records: Records) -> Resolution | None:
        return None if self._speed is None else self._as_poisson()._narrow_resolution(records)

    def _as_poisson(self) -> PoissonProcess:
        """Its quadrature is judged in events, so the speed is taken in those."""
        speed: Any = self._speed
        rate = speed.times(1 / self._law.of(np.arange(self.n_channels)).mean)
        return PoissonProcess(rate)._at_resolution(self._resolution)

    def intensities(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        intervals = Intervals(records, self._is_new)
        rows = intervals.running(at)
        spans = intervals.spans[rows.ravel()].until(np.repeat(np.concatenate(at), self.n_channels))
        packed = self._packed_spans(spans, records)
        lengths, log_speeds = packed.on_clock(self._speed)
        law = self._law.of(packed.channel)
        lengths = jnp.maximum(lengths, _AT_ONCE * law.mean)
        log_survivals = law.log_survival(lengths)
        log_hazards = law.log_density(lengths) - log_survivals
        first = pad(np.flatnonzero(spans.is_first), _FEW)
        bridges = self._bridges(intervals, records)
        of_first = jnp.subtract(
            *self._first_waits(packed.channel[first], lengths[first], pad(spans.bridge)[first], bridges)
        )
        log_hazards = log_hazards.at[first].set(jnp.where(packed.is_first[first], of_first, log_hazards[first]))
        return jnp.exp(log_hazards + log_speeds)[pad(np.arange(rows.size).reshape(rows.shape))]

    def compensators(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        intervals = Intervals(records, self._is_new)
        rows = intervals.running(at)
        running = intervals.spans[rows.ravel()].until(np.repeat(np.concatenate(at), self.n_channels))
        spans = Spans.joined([intervals.spans, intervals.before_window, running])
        packed = self._packed_spans(spans, records)
        lengths = packed.on_clock(self._speed)[0]
        hazards = -_log_survival(self._law.of(packed.channel), lengths)
        first = pad(np.flatnonzero(spans.is_first), _FEW)
        bridges = self._bridges(intervals, records)
        of_first = -self._first_waits(packed.channel[first], lengths[first], pad(spans.bridge)[first], bridges)[1]
        hazards = hazards.at[first].set(jnp.where(packed.is_first[first], of_first, hazards[first]))
        earlier = jnp.cumsum(hazards) - hazards
        position, opening = intervals.opening(rows)
        own = len(spans) - rows.size + np.arange(rows.size).reshape(rows.shape)
        completed = earlier[pad(rows)] - earlier[pad(opening)]
        return completed + hazards[pad(own)] - hazards[pad(len(intervals.spans) + position)]

    def _memory_cost(self, records: Records) -> int:
        rows = padded_size(total_count(records) + 3 * len(records) * self.n_channels, 128)
        panels = 0 if self._speed is None else self._as_poisson()._memory_cost(records)
        panels += 256 * self._law.cost * self.n_channels * sum(len(record.gaps) for record in records)
        return rows * min(self._law.cost, 16) * self.n_channels + panels

    def draw(self, like: Events, rng: np.random.Generator, cap: int, history: Any = None) -> Events:
        given = like if history is None else like._after(history)
        made = draw_renewals(self._law, self._speed, self._resolution, given, self._is_new, rng, cap)
        return made._replace(_history=like._history)


def _log_survival(law: Law, lengths: Any) -> jax.Array:
    return jnp.where(lengths > 0, law.log_survival(jnp.where(lengths > 0, lengths, law.mean)), 0.0)


def _log_survivals(law: Law, lengths: Any) -> tuple[jax.Array, jax.Array]:
    """Of an ordinary interval, and of a first one."""
    first = law.log_first_survival(jnp.where(lengths > 0, lengths, law.mean))
    return _log_survival(law, lengths), jnp.where(lengths > 0, first, 0.0)


def _check_no_ties(ties: Spans, records: Records) -> None:
    if len(ties):
        raise TiedTimes(
            f"{len(ties)} interval(s) are zero, the first at {records[ties.record[0]]._clock.show(ties.end[0])}, and a "
            "renewal process has no likelihood for those. Look for rows that are repeated. If the times were "
            "rounded, give the events resolution=."
        )

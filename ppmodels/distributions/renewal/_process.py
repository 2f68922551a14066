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
from ppmodels.distributions.renewal._clock import PackedSpans, packed_spans
from ppmodels.distributions.renewal._intervals import Intervals, Spans
from ppmodels.distributions.renewal._laws import FAMILIES, Given, Law
from ppmodels.distributions.renewal._simulation import draw_renewals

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
    """

    spans: PackedSpans
    is_complete: Any
    others: Any
    ends_in_event: Any
    signs: Any


class RenewalProcess(PointProcess):
    """Events whose intervals are independent, with one distribution. Each channel is a process of its own.

    The last interval is censored. The first is that of a stationary process, unless the record has a history; and so
    is the first after a gap, in which events went unseen.

    Args:
        intervals: ``"gamma"``, ``"inverse_gaussian"``, ``"lognormal"`` or ``"weibull"``. Or a NumPyro distribution that
            has a ``cdf`` and a ``mean``, whose batch is the channels.
        mean, shape: Of a named family, as for ``pp.Renewal``: numbers, or one for each channel.
        speed: A positive function of time, written with ``jax.numpy``. The intervals are then in its integral.

    Example:
        >>> import jax
        >>> with jax.enable_x64(True):
        ...     process = pp.distributions.RenewalProcess("gamma", mean=2.0, shape=1.0)
        ...     print(f"{process.log_prob(pp.Events([1, 2, 3], (0, 10))):.5f}")
        -7.07944
    """

    def __init__(self, intervals: Any, mean: Any = None, shape: Any = None, *, speed: Any = None) -> None:
        super().__init__()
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
        return packed_spans(spans, self._speed, self.resolution, records)

    def pack(self, records: Records) -> PackedIntervals:
        intervals = Intervals(records)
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
        )

    def packed_log_prob(self, packed: PackedIntervals) -> jax.Array:
        spans = packed.spans
        lengths, log_speeds = spans.on_clock(self._speed)
        log_speeds = jnp.broadcast_to(log_speeds, lengths.shape)
        law = self._law.of(spans.channel)
        densities = law.log_density(jnp.where(packed.is_complete, lengths, law.mean))
        total = jnp.sum(jnp.where(packed.is_complete, densities + log_speeds, 0.0))

        rows = packed.others
        law = self._law.of(spans.channel[rows])
        survivals, first_survivals = _log_survivals(law, lengths[rows])
        total += jnp.sum(jnp.where(packed.ends_in_event, survivals - jnp.log(law.mean) + log_speeds[rows], 0.0))
        return total + jnp.sum(packed.signs * jnp.where(spans.is_first[rows], first_survivals, survivals))

    def needed_resolution(self, records: Records) -> Resolution | None:
        return None if self._speed is None else self._as_poisson().needed_resolution(records)

    def narrow_resolution(self, records: Records) -> Resolution | None:
        return None if self._speed is None else self._as_poisson().narrow_resolution(records)

    def _as_poisson(self) -> PoissonProcess:
        """Its quadrature is judged in events, so the speed is taken in those."""
        speed: Any = self._speed
        rate = speed.times(1 / self._law.of(np.arange(self.n_channels)).mean)
        return PoissonProcess(rate).at_resolution(self.resolution)

    def uncovered(self, boxes: np.ndarray) -> np.ndarray:
        return super().uncovered(boxes) if self._speed is None else self._speed.uncovered(boxes)

    def intensities(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        intervals = Intervals(records)
        rows = intervals.running(at)
        spans = intervals.spans[rows.ravel()].until(np.repeat(np.concatenate(at), self.n_channels))
        packed = self._packed_spans(spans, records)
        lengths, log_speeds = packed.on_clock(self._speed)
        law = self._law.of(packed.channel)
        lengths = jnp.maximum(lengths, _AT_ONCE * law.mean)
        log_survivals = law.log_survival(lengths)
        log_hazards = law.log_density(lengths) - log_survivals
        first = pad(np.flatnonzero(spans.is_first), _FEW)
        own = self._law.of(packed.channel[first])
        of_first = log_survivals[first] - jnp.log(own.mean) - own.log_first_survival(lengths[first])
        log_hazards = log_hazards.at[first].set(jnp.where(packed.is_first[first], of_first, log_hazards[first]))
        return jnp.exp(log_hazards + log_speeds)[pad(np.arange(rows.size).reshape(rows.shape))]

    def compensators(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        intervals = Intervals(records)
        rows = intervals.running(at)
        running = intervals.spans[rows.ravel()].until(np.repeat(np.concatenate(at), self.n_channels))
        spans = Spans.joined([intervals.spans, intervals.before_window, running])
        packed = self._packed_spans(spans, records)
        lengths = packed.on_clock(self._speed)[0]
        hazards = -_log_survival(self._law.of(packed.channel), lengths)
        first = pad(np.flatnonzero(spans.is_first), _FEW)
        of_first = -_log_survivals(self._law.of(packed.channel[first]), lengths[first])[1]
        hazards = hazards.at[first].set(jnp.where(packed.is_first[first], of_first, hazards[first]))
        earlier = jnp.cumsum(hazards) - hazards
        position, opening = intervals.opening(rows)
        own = len(spans) - rows.size + np.arange(rows.size).reshape(rows.shape)
        completed = earlier[pad(rows)] - earlier[pad(opening)]
        return completed + hazards[pad(own)] - hazards[pad(len(intervals.spans) + position)]

    def footprint(self, records: Records) -> int:
        rows = padded_size(total_count(records) + 3 * len(records) * self.n_channels, 128)
        panels = 0 if self._speed is None else self._as_poisson().footprint(records)
        return rows * min(self._law.cost, 16) * self.n_channels + panels

    def draw(self, like: Events, rng: np.random.Generator, cap: int, history: Any = None) -> Events:
        past = like._history if history is None else history
        return draw_renewals(self._law, self._speed, self.resolution, like, rng, cap, past)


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

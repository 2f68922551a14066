"""The wait for the first event after a gap, given the last event that was seen before it.

Unseen renewals in gaps have a density r that solves ``r(u) = f(u - s) + integral of r(v) f(u - v)``, for a last seen
event at s. The next event that is seen then has the density ``f(t - s) + integral of r(v) f(t - v)``. The time from the
first of those gaps to the last is cut into equal cells, over each of which r is taken as even.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad
from ppmodels.data._replicates import Records
from ppmodels.distributions._gaps import scored_sides
from ppmodels.distributions._packed import Resolution
from ppmodels.distributions.poisson._rates import Rate
from ppmodels.distributions.renewal._intervals import Intervals, PackedSpans, Spans, all_gaps, packed_spans
from ppmodels.distributions.renewal._laws import Law
from ppmodels.domains._stretches import observed_until

_FEW = 8
_CELLS = 4, 64
_CELLS_IN_ONE_SD = 3
_TINY = 1e-290


class Waits(NamedTuple):
    """The law of each wait: the age of the last seen renewal at its start, and the unseen ones by cell.

    Attributes:
        is_first: Whether the process was stationary from there, in place of a renewal.
        rates: Of unseen renewals, from the latest cell backwards.
        edges: The ages of those cells' edges.
    """

    channel: Any
    age: Any
    is_first: Any
    rates: Any
    edges: Any

    def rows(self, rows: Any) -> "Waits":
        return Waits(*(jnp.asarray(each)[rows] for each in self))

    def log_density(self, laws: Law, x: Any) -> jax.Array:
        """Of an event at x into the wait, and none seen since the last."""
        law, age = laws.of(self.channel), self.age + x
        direct = jnp.where(self.is_first, law.log_survival(age) - jnp.log(law.mean), law.log_density(age))
        return self._with_unseen(direct, _survival(laws.of(self.channel[:, None]), self.edges + x[:, None], False))

    def log_survival(self, laws: Law, x: Any) -> jax.Array:
        """Of no event seen from the last until x into the wait."""
        law, age, by_cell = laws.of(self.channel), self.age + x, laws.of(self.channel[:, None])
        direct = jnp.where(self.is_first, law.log_first_survival(age), law.log_survival(age))
        return self._with_unseen(direct, by_cell.mean * _survival(by_cell, self.edges + x[:, None], True))

    def _with_unseen(self, direct: Any, integrals: Any) -> jax.Array:
        unseen = jnp.sum(self.rates * -jnp.diff(integrals, axis=1), axis=1)
        return jnp.logaddexp(direct, jnp.log(jnp.maximum(unseen, _TINY)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bridges:
    """A row for each interval that starts after a gap which is too short to be forgotten.

    Attributes:
        spans: For each, three in turn: from the last seen renewal to the first gap, on to the end of the last, and on
            to the interval's start. They hold only the time that was scored, and ``unscored`` has the rest.
        shares: Of each cell, how much lies in gaps.
    """

    channel: Any
    is_first: Any
    spans: PackedSpans
    unscored: Any
    shares: Any

    @classmethod
    def of(cls, intervals: Intervals, records: Records, speed: Rate | None, resolution: Resolution) -> "Bridges | None":
        waits = intervals.spans[intervals.spans.bridge >= 0]
        if not len(waits):
            return None
        origins, is_first = intervals.origins, intervals.is_stationary
        times = np.column_stack([origins, origins, origins, waits.start])
        scored, unscored = np.empty_like(times), np.empty((len(waits), 3))
        by_record = [(record, all_gaps(record), waits.record == k) for k, record in enumerate(records)]
        for record, gaps, own in (each for each in by_record if each[2].any()):
            times[own, 1] = gaps[np.searchsorted(gaps[:, 0], origins[own]), 0]
            times[own, 2] = gaps[np.searchsorted(gaps[:, 1], waits.start[own], "right") - 1, 1]
            scored[own] = scored_sides(record, times[own])[0]
            unscored[own] = np.diff(times[own] - observed_until(record._stretches, times[own]), axis=1)
        lengths = times[:, 2] - times[:, 1]
        needed = np.quantile(_CELLS_IN_ONE_SD * lengths / intervals.spreads[waits.channel], 0.9)
        n = int(2 ** np.ceil(np.log2(np.clip(needed, *_CELLS))))
        edges = times[:, 1:2] + lengths[:, None] * np.linspace(0, 1, n + 1)
        shares = np.empty((len(waits), n))
        for _, gaps, own in by_record:
            shares[own] = np.diff(observed_until(gaps, edges[own]), axis=1) * n / lengths[own, None]
        rows = pad(np.arange(len(waits)), _FEW, repeat=True)
        thrice = waits[np.repeat(rows, 3)]
        spans = Spans(
            thrice.record, thrice.channel, *(scored[rows, k : k + 3].ravel() for k in (0, 1)), *[thrice.bridge] * 2
        )
        packed = packed_spans(spans, speed, resolution, records)
        scored_lengths = (np.diff(times, axis=1) - unscored)[rows].ravel()
        packed = replace(packed, length=pad(scored_lengths, len(packed.length)))
        return cls(waits.channel[rows], is_first[rows], packed, unscored[rows], shares[rows].clip(0, 1))

    def waits(self, laws: Law, speed: Rate | None) -> Waits:
        """In a gap the clock runs at the mean of its speeds on the two sides."""
        lengths, log_speeds = self.spans.on_clock(speed)
        lengths, log_speeds = (
            jnp.broadcast_to(each, lengths.shape)[: self.unscored.size].reshape(-1, 3) for each in (lengths, log_speeds)
        )
        before, across, after = (lengths + self.unscored * jnp.exp(log_speeds[:, :2]).mean(axis=1, keepdims=True)).T
        n = self.shares.shape[1]
        law = laws.of(self.channel[:, None])
        width = across[:, None] / n
        lags = width * np.arange(n + 1)
        ages = before[:, None] + lags
        survivals = jnp.where(self.is_first[:, None], _survival(law, ages, True), _survival(law, ages, False))
        direct = -jnp.diff(survivals, axis=1)
        # The chance that the renewal after one in some cell comes after the end of that cell, and of each later one.
        beyond = -jnp.diff(_survival(law, lags, True), axis=1) * law.mean / width
        moves = jnp.maximum(-jnp.diff(beyond, axis=1, append=beyond[:, -1:]), 0)

        def fill(coming: Any, share: Any) -> Any:
            count = share * coming[:, 0] / (1 - share + share * beyond[:, 0])
            return jnp.pad(coming[:, 1:], ((0, 0), (0, 1))) + count[:, None] * moves, count

        counts = jax.lax.scan(fill, jnp.maximum(direct, 0), self.shares.T)[1].T
        return Waits(
            self.channel, before + across + after, self.is_first, counts[:, ::-1] / width, after[:, None] + lags
        )


def _survival(law: Law, x: Any, is_first: bool) -> jax.Array:
    positive = jnp.where(x > 0, x, law.mean)
    return jnp.where(x > 0, jnp.exp(law.log_first_survival(positive) if is_first else law.log_survival(positive)), 1.0)

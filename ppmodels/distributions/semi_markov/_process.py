"""The semi-Markov process."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.limits import check_cap
from ppmodels._core.padding import pad, padded_size
from ppmodels.data import Events
from ppmodels.data._blocks import Blocks
from ppmodels.data._replicates import Records, total_count
from ppmodels.distributions._packed import Packed
from ppmodels.distributions._process import PointProcess
from ppmodels.distributions.semi_markov._design import Basis, Design
from ppmodels.distributions.semi_markov._pieces import Memory, Pieces, Weights, cached_pieces, items_of, known_features

_LEAST = 256


class Ages(NamedTuple):
    """Padded: some ages, each in one of the pieces, and the segment of each."""

    piece: Any
    age: Any
    segment: Any

    @classmethod
    def of(cls, piece: np.ndarray, age: np.ndarray, log_knots: np.ndarray, least: int = 1024) -> "Ages":
        return cls(pad(piece, least), pad(age, least), pad(np.searchsorted(np.exp(log_knots), age), least))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PackedPieces(Packed):
    """Padded. ``ends`` has a row for each piece, and ``entries`` one for each record's first."""

    features: Any
    own: Any
    busy: Any
    channel: Any
    ends: Ages
    entries: Ages


class _Curves(NamedTuple):
    """Each piece's log hazard at the knots."""

    logs: Any
    log_knots: Any

    def within(self, piece: Any, segment: Any, age: Any) -> tuple[jax.Array, jax.Array]:
        """The log hazard at an age, and its integral from the start of that age's segment."""
        last = len(self.log_knots) - 1
        before = jnp.clip(segment - 1, 0, last)
        after = jnp.minimum(segment, last)
        log_start = self.log_knots[before]
        is_flat = before == after
        slope = (self.logs[piece, after] - self.logs[piece, before]) / jnp.where(
            is_flat, 1, self.log_knots[after] - log_start
        )
        run = jnp.log(jnp.where(is_flat, 1.0, age * jnp.exp(-log_start)))
        rise = (1 + slope) * run
        is_small = jnp.abs(rise) < 1e-3
        safe = jnp.where(is_small, 1.0, rise)
        mean = jnp.where(is_small, 1 + rise / 2 + rise**2 / 6 + rise**3 / 24, jnp.expm1(safe) / safe)
        length = jnp.where(is_flat, age - (segment > 0) * jnp.exp(log_start), jnp.exp(log_start) * run * mean)
        return self.logs[piece, before] + slope * run, jnp.exp(self.logs[piece, before]) * length

    def whole_segments(self) -> jax.Array:
        """The integral over each but the last, by piece."""
        widths = jnp.diff(self.log_knots)
        starts = self.logs + self.log_knots
        rise = jnp.diff(starts, axis=1)
        is_small = jnp.abs(rise) < 1e-3
        safe = jnp.where(is_small, 1.0, rise)
        mean = jnp.where(is_small, 1 + rise / 2 + rise**2 / 6 + rise**3 / 24, jnp.expm1(safe) / safe)
        return jnp.hstack([jnp.exp(starts[:, :1]), jnp.exp(starts[:, :-1]) * widths * mean])


def _logits(weights: Weights, packed: PackedPieces) -> jax.Array:
    """Without the part that depends on the age."""
    return packed.features @ weights.choice + packed.own @ weights.own


@jax.jit
def _log_rates(weights: Weights, log_knots: Any, packed: PackedPieces, ages: Ages) -> jax.Array:
    log_hazards = _Curves(packed.features @ weights.hazard, log_knots).within(ages.piece, ages.segment, ages.age)[0]
    logits = _logits(weights, packed)[ages.piece] + weights.by_age[packed.busy[ages.piece], ages.segment]
    return log_hazards[:, None] + jax.nn.log_softmax(logits, axis=1)


def _integrals(
    weights: Weights, log_knots: Any, packed: PackedPieces, wanted: list[Ages], by_channel: bool
) -> list[Any]:
    """From the start of its piece to each age, with a column for each channel or one for all."""
    curves = _Curves(packed.features @ weights.hazard, log_knots)
    chances = jnp.ones((len(packed.busy), len(log_knots) + 1, 1))
    if by_channel:
        chances = jax.nn.softmax(_logits(weights, packed)[:, None] + weights.by_age[packed.busy], axis=2)
    masses = curves.whole_segments()[:, :, None] * chances[:, :-1]
    earlier = jnp.pad(jnp.cumsum(masses, axis=1), ((0, 0), (1, 0), (0, 0)))
    return [
        earlier[piece, segment] + curves.within(piece, segment, age)[1][:, None] * chances[piece, segment]
        for piece, age, segment in wanted
    ]


@jax.jit(static_argnames="by_channel")
def _compensators(
    weights: Weights, log_knots: Any, packed: PackedPieces, ages: Ages, record: Any, by_channel: bool
) -> jax.Array:
    whole, entered, running = _integrals(weights, log_knots, packed, [packed.ends, packed.entries, ages], by_channel)
    earlier = jnp.cumsum(whole, axis=0) - whole
    return earlier[ages.piece] - earlier[packed.entries.piece[record]] + running - entered[record]


@jax.jit
def _log_likelihood(weights: Weights, log_knots: Any, packed: PackedPieces) -> jax.Array:
    whole, entered = _integrals(weights, log_knots, packed, [packed.ends, packed.entries], False)
    is_own = packed.channel[:, None] == np.arange(weights.choice.shape[1])
    events = jnp.sum(jnp.where(is_own, _log_rates(weights, log_knots, packed, packed.ends), 0.0))
    return events - whole.sum() + entered.sum()


class SemiMarkovProcess(PointProcess):
    """Its intensity is a hazard in the time since the last event, times the chance of each channel.

    Compiled code has no ``design``, and needs none.
    """

    def __init__(self, design: Design, basis: Basis, hazard_weights: Any, channel_weights: Any) -> None:
        super().__init__()
        self._design = design
        self._basis = basis
        self._flat_weights = hazard_weights, channel_weights
        self.n_channels = basis.n_channels

    @property
    def _curves(self) -> tuple[Weights, Any]:
        return self._basis.weights(*self._flat_weights), self._basis.log_knots

    def _pieces(self, records: Records) -> Pieces:
        return cached_pieces(self._design, records)

    def pack(self, records: Records) -> PackedPieces:
        pieces = self._pieces(records)
        log_knots = self._design.layout.log_knots
        firsts = pieces.firsts[:-1]
        return PackedPieces(
            pad(pieces.features, _LEAST),
            pad(pieces.own, _LEAST),
            pad(pieces.busy, _LEAST),
            pad(pieces.channel + 1, _LEAST) - 1,
            Ages.of(np.arange(len(pieces.busy)), pieces.end - pieces.start, log_knots, _LEAST),
            Ages.of(firsts, pieces.entered[firsts], log_knots, 8),
        )

    def packed_log_prob(self, packed: PackedPieces) -> jax.Array:
        return _log_likelihood(*self._curves, packed)

    def _ages(self, records: Records, at: Sequence[np.ndarray]) -> Ages:
        return Ages.of(*self._pieces(records).running(at), self._design.layout.log_knots)

    def intensities(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        return jnp.exp(_log_rates(*self._curves, self.pack(records), self._ages(records, at)))

    def compensators(self, records: Records, at: Sequence[np.ndarray], by_channel: bool = True) -> jax.Array:
        record = pad(np.repeat(np.arange(len(records)), list(map(len, at))))
        return _compensators(*self._curves, self.pack(records), self._ages(records, at), record, by_channel=by_channel)

    def _observed_compensators(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        return self.compensators(records, at)

    def _temporal_log_probs(self, records: Records, blocks: Blocks) -> jax.Array:
        """Tied events follow one another in the order of their rows, as they do in the likelihood."""
        pieces = self._pieces(records)
        rows = np.flatnonzero(pieces.channel >= 0)
        ages = Ages.of(rows, (pieces.end - pieces.start)[rows], self._design.layout.log_knots)
        rates = jnp.exp(_log_rates(*self._curves, self.pack(records), ages))
        return self._in_blocks(rates, records, blocks, self.compensators(records, list(blocks.edges), False))

    def memory_within(self, step: float) -> float:
        """Its hazard can take any shape, and none can be learned within a step. So rounded times are only spread."""
        return 0.0

    def _memory_cost(self, records: Records) -> int:
        n_pieces = padded_size(total_count(records) + len(records), _LEAST)
        return n_pieces * len(self._basis.log_knots) * (2 + self.n_channels)

    def draw(self, like: Events, rng: np.random.Generator, cap: int, history: Any = None) -> Events:
        from ppmodels.distributions.semi_markov._loops import remember, replay, simulate

        design = self._design
        weights = Weights(*(np.array(each, dtype=float) for each in self._curves[0]))
        memory = Memory.blank(design.layout, design.order)
        times, channels, n_past = items_of(like._like(np.zeros(0)), like._history if history is None else history)
        unused = np.zeros((0, 0)), np.zeros((0, 0, 0)), np.zeros(0, dtype=np.int64)
        replay(design.layout, memory, times[: n_past + 1], channels[: n_past + 1], n_past + 1, *unused)
        known = known_features(design, like)
        parts = [(np.zeros(0), np.zeros(0))]
        for since, (start, end) in zip(times[n_past:], like._stretches, strict=True):
            parts.append(simulate(rng, design.layout, memory, weights, known, since, start, end, cap))
            check_cap(sum(len(each) for each, _ in parts), cap, "the hazard is too high for the window")
            remember(design.layout, memory, -1, 0.0)
        return like._like(*map(np.concatenate, zip(*parts, strict=True)))

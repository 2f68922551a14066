"""The contract between a likelihood and everything that fits, simulates or judges it."""

import copy
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from ppmodels._core.limits import event_cap
from ppmodels._core.padding import pad
from ppmodels._core.precision import check_float64, in_float64
from ppmodels._core.subclasses import built_in_base, check_overrides, overridden
from ppmodels.data import Events, Pattern
from ppmodels.data._blocks import Blocks, default_blocks
from ppmodels.data._record import Record
from ppmodels.data._replicates import Records, as_records, even_spread, flattened
from ppmodels.data.io._series import is_interval_set
from ppmodels.distributions import _from_intensity as from_intensity
from ppmodels.distributions._abilities import DiscreteState, HiddenState, SelfExcitation
from ppmodels.distributions._gaps import without_gaps
from ppmodels.distributions._packed import Concrete, Packed, Resolution
from ppmodels.distributions._plate import Plate, member_of, stacked_log_probs
from ppmodels.distributions._thinning import draw_by_thinning
from ppmodels.distributions._traits import Traits
from ppmodels.domains._region import is_spatial


class _AnyRecord(constraints.ParameterFreeConstraint):
    def __call__(self, value: Any) -> bool:
        return True


class PointProcess(dist.Distribution):
    """A distribution over whole records. It holds parameters only: the window belongs to the data.

    ``log_prob(data)`` is ``sum(log intensity at events) - integral of intensity``, added over replicates.

    A process in time needs one method, ``log_intensity``. Its likelihood, simulation, checks and forecasts follow from
    that. An exact ``compensator`` is optional. The other methods are there to be replaced by faster ones.

    Attributes:
        traits: What kind of process it is.
        n_channels: The number of channels or types.
        resolution: How far its quadrature has been refined.

    Example:
        >>> class SelfCorrecting(pp.distributions.PointProcess):
        ...     def __init__(self, growth, drop):
        ...         super().__init__()
        ...         self.growth, self.drop = growth, drop
        ...
        ...     def log_intensity(self, events, at):
        ...         return self.growth * at - self.drop * np.searchsorted(events.times, at)
        >>> abs(len(SelfCorrecting(2.0, 1.0).simulate((0, 50))) - 100) < 5
        True
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = _AnyRecord()

    traits: Traits = Traits()
    n_channels: int = 1
    _resolution: Resolution = Resolution()
    # The attribute that holds a process whose quadrature is also its own, if any does.
    _inner: ClassVar[str | None] = None
    _stands_under_plates: ClassVar[bool] = True

    def __init_subclass__(cls, **options: Any) -> None:
        """A family's fast likelihood and E-step must not outlive a user's change to what they stand for."""
        super().__init_subclass__(**options)
        check_overrides(cls)
        family = built_in_base(cls)
        if overridden(cls, ["log_prob", "packed_log_prob"]):
            if not overridden(cls, ["expect"]):
                cls.expect, cls.expected_log_prob = PointProcess.expect, PointProcess.expected_log_prob  # type: ignore[method-assign]
        elif family is not PointProcess and (changed := overridden(cls, ["log_intensity", "compensator"])):
            raise TypeError(
                f"{cls.__name__} defines {changed[0]}, which the likelihood of {family.__name__} does not call. "
                f"Subclass pp.distributions.PointProcess, and call a {family.__name__} within your log_intensity."
            )

    # What a new process defines.

    def log_intensity(self, events: Events, at: np.ndarray) -> Any:
        """At each time, given the events strictly before it. Shape ``(len(at),)``, or ``(len(at), n_channels)``.

        ``events`` and ``at`` are concrete, so NumPy may be used on them. Whatever meets a parameter must be JAX.
        """
        if type(self).intensities is PointProcess.intensities:
            raise NotImplementedError(f"{type(self).__name__} must define log_intensity(self, events, at).")
        check_float64()
        return jnp.log(self._for_one(self.intensities((events,), [np.asarray(at, dtype=float)]), at))

    def compensator(self, events: Events, at: np.ndarray) -> Any:
        """The integral of the intensity from the window's start to each time, shaped like ``log_intensity``.

        If it is not replaced by an exact one, it comes from quadrature that checks its own error.
        """
        check_float64()
        at = np.asarray(at, dtype=float)
        if type(self).compensators is PointProcess.compensators:
            return self._for_one(from_intensity.by_quadrature(self, events, at), at)
        return self._for_one(self.compensators((events,), [at]), at)

    def breaks(self, events: Events) -> np.ndarray:
        """Times other than the events' at which the intensity jumps or bends, for the quadrature."""
        return np.zeros(0)

    # What a user calls.

    def log_prob(self, value: Any, intermediates: Any = None) -> jax.Array:
        """Of a record, or of a list of independent ones."""
        check_float64()
        if isinstance(value, Packed) or self.traits.has_places or not as_records(value)[0]._in_space:
            return self.packed_log_prob(self._packed(value))
        records = flattened(as_records(value))
        return self.packed_log_prob(self._packed(records)) + even_spread(records)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        """A record cannot be drawn in JAX. Use ``simulate``."""
        raise NotImplementedError(
            "A record has a random number of events, which JAX cannot sample. Observe the site with "
            "obs=data, and draw records with .simulate() of the process, the model or the fit."
        )

    @in_float64
    def simulate(self, window: Any, seed: Any = 0, *, max_events: int | None = None, **options: Any) -> Any:
        """One draw on a window, and in any ``region``. Past ``max_events`` it stops with an ``ExplosionError``."""
        like = empty_record(window, **({"region": options.pop("region")} if "region" in options else {}))
        [like] = flattened((like,), not self.traits.has_places)
        if self.n_channels > 1:
            like = like._with_names(tuple(range(self.n_channels)))
        rng = np.random.default_rng(seed)
        return with_places(self.draw(like, rng, event_cap(max_events), **options), rng)

    # Under a plate, which calls ``expand``.

    def expand(self, batch_shape: Sequence[int]) -> dist.Distribution:
        """One process for each of some records. See ``member``."""
        return Plate(self, tuple(batch_shape)) if len(batch_shape) else self

    def _member(self, index: Any, records: Records) -> Self:
        """Under a plate, the process of the record at an index, which may be traced.

        An array attribute whose first axis is as long as the plate has an entry for each record. To share a vector
        that may be as long, declare it in ``arg_constraints``, as ``constraints.real_vector``.
        """
        if not self._stands_under_plates:
            raise ValueError(
                f"{type(self).__name__} cannot stand under a plate. Observe each record at a site of its own, or give "
                "all the records to one site if they share the parameters."
            )
        return member_of(self, index, len(records))

    def _member_log_probs(self, records: Records) -> jax.Array:
        """Under a plate, the log-likelihood of each record."""
        return stacked_log_probs(self, records)

    # The likelihood: NumPy once for the data, then JAX alone for every evaluation.

    def check(self, records: Records) -> None:
        """Raise a ValueError if this process cannot describe the data."""
        if not isinstance(records[0], self.traits.kinds):
            kinds = " or ".join(kind.__name__ for kind in self.traits.kinds)
            raise ValueError(f"This model describes {kinds}; got {records[0]!r}.")
        if records[0]._n_channels != self.n_channels:
            raise ValueError(
                f"This model has {self.n_channels} channel(s), but the data have "
                f"{records[0]._n_channels}. Use events.channel(name) for one, or events.pooled() for all."
            )

    def pack(self, records: Records) -> Packed:
        """Whatever ``packed_log_prob`` needs of the data. It must not depend on the parameters' values."""
        return Concrete(records, self._resolution)

    def _packed(self, value: Any) -> Any:
        """Checked and packed, unless it is so already."""
        if isinstance(value, Packed):
            return value
        records = tuple(each._spread() for each in as_records(value))
        with jax.ensure_compile_time_eval():
            self.check(records)
            return self.pack(records)

    def packed_log_prob(self, packed: Any) -> jax.Array:
        """The log-likelihood."""
        return from_intensity.log_likelihood(self, packed.data)

    def expect(self, packed: Any) -> tuple[jax.Array, Any]:
        """The E-step: the log-likelihood, and the expected statistics of any missing data."""
        return self.log_prob(packed), None

    def expected_log_prob(self, statistics: Any, packed: Any) -> jax.Array:
        """The expected complete-data log-likelihood, up to a constant."""
        return self.log_prob(packed)

    def _needed_resolution(self, records: Records) -> Resolution | None:
        """Finer quadrature if the present one is too coarse at these parameters, else None."""
        if type(self).pack is not PointProcess.pack:
            return self._inner_process and self._inner_process._needed_resolution(records)
        return from_intensity.needed_resolution(self, records)

    def _narrow_resolution(self, records: Records) -> Resolution | None:
        """Quadrature that sees any narrow features, with no check of its error. That is enough to simulate by."""
        return self._inner_process and self._inner_process._narrow_resolution(records)

    @property
    def _inner_process(self) -> Any:
        return self._inner and getattr(self, self._inner)

    def _at_resolution(self, resolution: Resolution) -> Self:
        """A copy with that quadrature."""
        finer = copy.copy(self)
        finer._resolution = resolution
        if self._inner and self._inner_process is not None:
            setattr(finer, self._inner, self._inner_process._at_resolution(resolution))
        return finer

    # After the fit, these run under an eager vmap over draws. They may prepare data in NumPy. They return arrays
    # whose first axis is padded, so that their operations compile for a few shapes only.

    def intensities(self, records: Records, at: Sequence[np.ndarray]) -> Any:
        """The intensity at ``at[k]`` in record ``k``, record after record: ``(padded, channels)``.

        For located events it is that over the whole region, and so is the compensator.
        """
        return from_intensity.intensities(self, records, at)

    def _bin_intensities(self, records: Records) -> Any:
        """If it describes counts: the mean intensity over each bin or cell that was observed, laid out likewise."""
        return self.intensities(records, [record.centres[record.mask.any(axis=1)] for record in records])

    def located_intensities(self, records: Records, at: Sequence[np.ndarray]) -> Any:
        """The same per unit of area, at rows ``(t, x, y)``. Replace it if its traits say that it ``has_places``."""
        areas = np.repeat([record.area for record in records], list(map(len, at)))
        return self.intensities(records, [own[:, 0] for own in at]) / pad(areas, repeat=True)[:, None]

    def background_map(self, record: Events, points: np.ndarray) -> Any:
        """If it has places: the rate at some points with no earlier events, averaged over the observed time."""
        raise NotImplementedError

    def compensators(self, records: Records, at: Sequence[np.ndarray]) -> Any:
        """The integral of the intensity from each window's start, laid out like ``intensities``.

        It may count anything within a gap. ``observed_compensators`` takes that out.
        """
        return from_intensity.compensators(self, records, at)

    def _observed_compensators(self, records: Records, at: Sequence[np.ndarray]) -> Any:
        """As ``compensators``, over the observed time alone."""
        if not any(record._has_gaps for record in records):
            return self.compensators(records, at)
        return without_gaps(self.compensators, records, at)

    def _block_log_probs(self, records: Records, blocks: Blocks) -> Any:
        """Each block's event terms minus its integral, record after record."""
        if not records[0]._in_space:
            return self._temporal_log_probs(records, blocks)
        return self._in_blocks(
            self.located_intensities(records, [each._event_places() for each in records]), records, blocks
        )

    def _temporal_log_probs(self, records: Records, blocks: Blocks) -> Any:
        """The same for the times of the events alone."""
        return self._in_blocks(self.intensities(records, [record.times for record in records]), records, blocks)

    def _in_blocks(self, rates: Any, records: Records, blocks: Blocks, integrals: Any = None) -> Any:
        n_records, n_blocks = blocks.shape
        if integrals is None:
            integrals = self._observed_compensators(records, list(blocks.edges))
        index = pad(1 + blocks.indices(records))
        codes = pad(np.concatenate([record._codes for record in records]))
        left = (np.arange(n_records)[:, None] * (n_blocks + 1) + np.arange(n_blocks)).ravel()
        return _block_sums(rates, codes, index, integrals, pad(left, least=128))

    def _integrals(self, records: Records) -> Any:
        """The integral of the intensity over the window of each of some empty records, padded."""
        return -self._block_log_probs(records, default_blocks(records, 1))

    def _memory_cost(self, records: Records) -> int:
        """About how many numbers those hold for one draw."""
        return from_intensity.memory_cost(self, records)

    # With concrete parameters.

    def draw(self, like: Any, rng: np.random.Generator, cap: int, history: Any = None) -> Any:
        """A record laid out as ``like``, of at most ``cap`` events, continuing ``history`` if that is given."""
        return draw_by_thinning(self, like, rng, cap, history)

    def draw_places(self, record: Events, factor: float, rng: np.random.Generator) -> np.ndarray:
        """If it has places: rows ``(t, x, y)``, Poisson at so many times the intensity that a record's events give."""
        raise NotImplementedError

    def memory_within(self, step: float) -> float | None:
        """About how much of an event's effect is over within a short step, if it knows. Rounding matters if much is."""
        return None if self._excitation is None else self._excitation.filters().share_within(step)

    @property
    def _excitation(self) -> SelfExcitation | None:
        """Its kernels and their branching, if it has any."""
        return None

    @property
    def _hidden_state(self) -> HiddenState | None:
        """Its filter and smoother, if it has a state."""
        return None

    @property
    def discrete_state(self) -> DiscreteState | None:
        """Its hidden Markov chain, if it has one."""
        return None

    def _for_one(self, padded: Any, at: np.ndarray) -> Any:
        values = padded[: len(at)]
        return values[:, 0] if self.n_channels == 1 else values


@jax.jit
def _block_sums(rates: Any, codes: Any, index: Any, integrals: Any, left: Any) -> jax.Array:
    """``index`` counts blocks from 1, so that 0 collects padding and history."""
    logs = jnp.log(jnp.take_along_axis(rates, codes[:, None], axis=1)[:, 0])
    cumulative = integrals.sum(axis=1)
    return jax.ops.segment_sum(logs, index, len(left) + 1)[1:] - (cumulative[left + 1] - cumulative[left])


def empty_record(window: Any, unit: str | None = None, **about: Any) -> Record:
    if not is_spatial(window) or is_interval_set(window):
        return Events([], window, unit=unit, **about)
    if "gaps" in about:
        raise ValueError("gaps are for a window in time. In space, give a polygon with holes.")
    if "region" in about:
        raise ValueError("With region=, the window is one in time: (start, end).")
    return Pattern([], window, **about)


def with_places(made: Any, rng: np.random.Generator) -> Any:
    """A simulated record as a user gets it: where its model says nothing about place, events are spread evenly."""
    return made._scattered(rng)._flattened(False) if isinstance(made, Events) else made

"""The contract between a likelihood and everything that fits, simulates or judges it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from ppmodels._core.errors import ExplosionError
from ppmodels._core.limits import event_cap
from ppmodels._core.padding import pad, padded_size
from ppmodels._core.precision import in_float64, warn_if_float32
from ppmodels.data import Events, Pattern
from ppmodels.data._blocks import Blocks, default_blocks
from ppmodels.data._narrow import Guide
from ppmodels.data._record import Record
from ppmodels.data._region import is_spatial
from ppmodels.data._replicates import Records, as_records, total_count


class Packed:
    """Replicates as padded arrays: a pytree that compiled code takes as an argument."""

    shape: ClassVar[tuple[int, ...]] = ()
    ndim: ClassVar[int] = 0


@dataclass(frozen=True, eq=False)
class Resolution:
    """How far quadrature has been refined: extra breaks in time, and in space halvings of the grid and guides.

    Guides hold functions, so they are not saved. ``Model._reloaded`` finds them again.
    """

    breaks: np.ndarray = field(default_factory=lambda: np.zeros(0))
    halvings: int = 0
    guides: tuple[Guide, ...] = ()

    def __or__(self, other: "Resolution") -> "Resolution":
        guides = tuple(dict.fromkeys(self.guides + other.guides))
        return Resolution(np.union1d(self.breaks, other.breaks), max(self.halvings, other.halvings), guides)


class _AnyRecord(constraints.ParameterFreeConstraint):
    def __call__(self, value: Any) -> bool:
        return True


class PointProcess(dist.Distribution):
    """A distribution over whole records. It holds parameters only: the window belongs to the data.

    ``log_prob(data)`` is ``sum(log intensity at events) - integral of intensity``, added over replicates.
    """

    support = _AnyRecord()

    _kinds: ClassVar[tuple[type[Record], ...]] = (Events,)
    _has_memory: ClassVar[bool] = False
    # Whether a hidden state moves from bin to bin. The process then has ``_filtered`` and ``_predicted_logs``.
    _has_state: ClassVar[bool] = False
    # Whether it is Poisson given a draw, so that a random thinning splits it into independent parts.
    _is_cox: ClassVar[bool] = False
    _has_likelihood: ClassVar[bool] = True
    # Whether the effects of earlier events add up to the intensity.
    _is_linear = True
    # Whether a bin records only that some event happened.
    _is_binary = False
    _has_intensity: ClassVar[bool] = True
    # Whether the cold path is JAX, and so takes many draws at once.
    _vectorised: ClassVar[bool] = True

    def log_prob(self, value: Any, intermediates: Any = None) -> jax.Array:
        warn_if_float32()
        return self._log_prob(self._packed(value))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        raise NotImplementedError(
            "A record has a random number of events, which JAX cannot sample. Observe the site with "
            "obs=data, and draw records with .simulate() of the process, the model or the fit."
        )

    @in_float64
    def simulate(self, window: Any, seed: Any = 0, *, max_events: int | None = None, **options: Any) -> Any:
        """One exact draw on a window. Past ``max_events`` it stops with an ``ExplosionError``."""
        like = empty_record(window)
        if self._channel_count() > 1:
            like = like._with_names(tuple(range(self._channel_count())))
        return self._simulate(like, np.random.default_rng(seed), event_cap(max_events), **options)

    def _packed(self, value: Any) -> Any:
        if isinstance(value, Packed):
            return value
        records = as_records(value)
        self._check(records)
        return self._pack(records)

    def _check(self, records: Records) -> None:
        """Raise a ValueError if this process cannot describe the data."""
        if not isinstance(records[0], self._kinds):
            kinds = " or ".join(kind.__name__ for kind in self._kinds)
            raise ValueError(f"This model describes {kinds}; got {records[0]!r}.")
        if records[0]._n_channels != self._channel_count():
            raise ValueError(
                f"This model has {self._channel_count()} channel(s), but the data have "
                f"{records[0]._n_channels}. Use events.channel(name) for one, or events.pooled() for all."
            )

    @property
    def _is_uniform(self) -> bool:
        """Whether, given their number, the points are independent and uniform."""
        return False

    def _labels(self, records: Records) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """Of the targets and the sources of excitation."""
        return (names := records[0]._names or ("events",)), names

    def _channel_count(self) -> int:
        return 1

    # The hot path: NumPy once for the data, then JAX alone for every evaluation.

    def _pack(self, records: Records) -> Packed:
        raise NotImplementedError

    def _log_prob(self, packed: Any) -> jax.Array:
        raise NotImplementedError

    def _expect(self, packed: Any) -> tuple[jax.Array, Any]:
        """The E-step: the log-likelihood, and the expected statistics of the latent structure."""
        return self._log_prob(packed), None

    def _expected_log_prob(self, statistics: Any, packed: Any) -> jax.Array:
        """The expected complete-data log-likelihood, up to a constant."""
        return self._log_prob(packed)

    def _needed_resolution(self, records: Records) -> Resolution | None:
        """Finer quadrature if the present one is too coarse at these parameters, else None."""
        return None

    def _narrow_resolution(self, records: Records) -> Resolution | None:
        """Quadrature that sees any narrow features, with no check of its error. That is enough to simulate by."""
        return None

    def _at_resolution(self, resolution: Resolution) -> Self:
        return self

    # The cold path runs under an eager vmap over draws. It may prepare data in NumPy, and it returns arrays
    # whose first axis is padded, so that its operations compile for a few shapes only.

    def _intensity(self, records: Records, at: Sequence[np.ndarray]) -> Any:
        """The intensity at ``at[k]`` in record ``k``, given the earlier events: ``(padded, channels)``."""
        raise NotImplementedError

    def _compensator(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        """The integral of the intensity from each window's start, laid out like ``_intensity``."""
        raise NotImplementedError

    def _block_log_prob(self, records: Records, blocks: Blocks) -> jax.Array:
        """Each block's event terms minus its integral, record after record."""
        times = [record.times for record in records]
        index = pad(1 + blocks.indices(records))
        codes = pad(np.concatenate([record._codes for record in records]))
        n_records, n_blocks = blocks.shape
        left = (np.arange(n_records)[:, None] * (n_blocks + 1) + np.arange(n_blocks)).ravel()
        rates, integrals = self._intensity(records, times), self._compensator(records, list(blocks.edges))
        return _block_sums(rates, codes, index, integrals, pad(left, least=128))

    def _integrals(self, records: Records) -> Any:
        """The integral of the intensity over the window of each of some empty records, padded."""
        return -self._block_log_prob(records, default_blocks(records, 1))

    def _footprint(self, records: Records) -> int:
        """About how many numbers the cold path holds for one draw."""
        return padded_size(total_count(records)) * records[0]._n_channels

    def _simulate(self, like: Any, rng: np.random.Generator, cap: int, history: Any = None) -> Any:
        """A record laid out as ``like``, continuing ``history`` if that is given."""
        raise NotImplementedError


@jax.jit
def _block_sums(rates: Any, codes: Any, index: Any, integrals: Any, left: Any) -> jax.Array:
    """``index`` counts blocks from 1, so that 0 collects padding and history."""
    logs = jnp.log(jnp.take_along_axis(rates, codes[:, None], axis=1)[:, 0])
    cumulative = integrals.sum(axis=1)
    return jax.ops.segment_sum(logs, index, len(left) + 1)[1:] - (cumulative[left + 1] - cumulative[left])


def empty_record(window: Any, unit: str | None = None) -> Any:
    return Pattern([], window) if is_spatial(window) else Events([], window, unit=unit)


def check_cap(count: Any, cap: int, cause: str, margin: int = 0) -> None:
    """An expected count, not yet drawn, is let be ``margin`` times the cap."""
    if not count <= (margin * cap + 100 if margin else cap):
        raise ExplosionError(
            f"The simulation stopped at the cap of {cap:,} events: {cause}. Use a shorter window, or raise "
            "max_events if that many are expected."
        )

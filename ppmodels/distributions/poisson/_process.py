"""The Poisson process."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels._core.padding import joined_rows, pad
from ppmodels.data import Counts, Events, Pattern
from ppmodels.data._blocks import Blocks
from ppmodels.data._replicates import Records, grouped
from ppmodels.distributions._packed import Resolution
from ppmodels.distributions._process import PointProcess
from ppmodels.distributions._traits import Traits
from ppmodels.distributions.poisson._apart import Apart, Flat
from ppmodels.distributions.poisson._bins import InBins
from ppmodels.distributions.poisson._cells import InCells
from ppmodels.distributions.poisson._members import function_log_probs, rate_of_member
from ppmodels.distributions.poisson._rates import ConstantRate, FunctionRate, Rate
from ppmodels.distributions.poisson._setting import Table, Terms
from ppmodels.distributions.poisson._space import InSpace, OnNetwork
from ppmodels.distributions.poisson._space_time import InSpaceTime
from ppmodels.distributions.poisson._time import InTime, needed_halvings
from ppmodels.domains import Area, Bins, Interval, Lines, SpaceTime

_SETTINGS: dict[type, Any] = {Interval: InTime, Bins: InBins, Area: InSpace, Lines: OnNetwork, SpaceTime: InSpaceTime}
_VARYING = Traits(kinds=(Events, Counts, Pattern), has_memory=False, is_cox=True, has_places=True)
_CONSTANT = replace(_VARYING, is_uniform=True)


class PoissonProcess(PointProcess):
    """Independent events with a given intensity, for ``Events``, ``Counts`` or a ``Pattern``.

    For located events it is per unit of time and area, and a function takes ``(t)``, ``(x, y)`` or ``(t, x, y)``.
    For counts, the ``rate`` of a bin or a cell is the mean of the intensity over it, and the log-likelihood is
    ``sum(count * log(rate) - rate * exposure)``.

    Args:
        intensity: A rate, one rate a channel, or a function ``f(t)`` or ``f(x, y)`` of arrays, written with
            ``jax.numpy``.
        integral: For a function of time, its exact ``integral(start, end)``, on arrays. Without one it is
            integrated by Gauss-Legendre panels, which ``pp.fit`` refines until their error is negligible.
        n_channels: The number of columns, if the function returns shape ``(places, channels)``.

    Under a plate of ``n`` records, a rate has shape ``(n,)``, or ``(n, channels)``. A function gets coordinates whose
    last axis runs over the records, so that parameters of shape ``(n,)`` broadcast.

    Example:
        >>> import jax
        >>> with jax.enable_x64(True):
        ...     print(f"{pp.distributions.PoissonProcess(0.5).log_prob(pp.Events([1, 2, 3], (0, 10))):.5f}")
        -7.07944
    """

    def __init__(
        self, intensity: Any, *, integral: Callable[[Any, Any], Any] | None = None, n_channels: int = 1
    ) -> None:
        if isinstance(intensity, Rate):
            self._rate = intensity
        elif callable(intensity):
            self._rate = FunctionRate(intensity, integral, n_channels)
        else:
            self._rate = ConstantRate(intensity)
        self.n_channels = self._rate.n_channels
        self.traits = _CONSTANT if isinstance(self._rate, ConstantRate) else _VARYING
        super().__init__()

    def _on(self, records: Records, kind: Any = None) -> Any:
        if records[0]._cells is not None:
            kind = InCells
        kind = kind or _SETTINGS[type(records[0].domain)]
        rate = self._rate_on(records)
        groups = grouped(records, self._key_with_region if records[0]._in_space else rate.record_key)
        # Many bins get few nodes each, however the records are grouped.
        more = (sum(map(len, records)),) if kind is InBins and len(groups) > 1 else ()
        settings = [kind(rate.for_record(own[0]), self._resolution, own, *more) for _, own in groups]
        return settings[0] if len(groups) == 1 else Apart(rate, [positions for positions, _ in groups], settings)

    def _rate_on(self, records: Records) -> Rate:
        return self._rate.for_located() if records[0]._in_space else self._rate

    def _key_with_region(self, record: Any) -> Any:
        return self._rate.record_key(record), record._plane._region

    def _as_whole(self, records: Records) -> Any:
        """The quickest setting, for what needs no place within a record."""
        features = self._rate.record_features(records) if len(records) > 1 and not records[0]._in_space else None
        return self._on(records) if features is None else Flat(self._rate, records, features)

    def table(self, records: Records) -> Table:
        """The likelihood as plain rows, for backends that work in NumPy."""
        return self._as_whole(records).table()

    def check(self, records: Records) -> None:
        if isinstance(self._rate, ConstantRate) and np.ndim(self._rate.rate) > 1:
            raise ValueError(
                f"A constant rate is one number, or one a channel; got shape {np.shape(self._rate.rate)}. A rate for "
                "each record needs a numpyro.plate."
            )
        super().check(records)

    def _member(self, index: Any, records: Records) -> "PoissonProcess":
        if not self._stands_under_plates:
            return super()._member(index, records)
        return PoissonProcess(rate_of_member(self._rate, index, records))._at_resolution(self._resolution)

    def _member_log_probs(self, records: Records) -> jax.Array:
        if not isinstance(self._rate, FunctionRate):
            return super()._member_log_probs(records)
        first = self._member(0, records)
        packs = [first._packed(record) for record in records]
        if any(each.pools is not None for each in packs):
            return super()._member_log_probs(records)
        return function_log_probs(self._rate, packs)

    def pack(self, records: Records) -> Terms:
        return self._as_whole(records).pack()

    def packed_log_prob(self, packed: Terms) -> jax.Array:
        rate = self._rate.for_located() if packed.is_located else self._rate
        if packed.pools is None:
            return rate.log_sum(packed.events) - packed.integral(rate)
        rates = packed.means(rate)
        return rate.log_sum(packed.events) + packed.pools.log_sum(rates) - jnp.sum(packed.exposure * rates)

    def _needed_resolution(self, records: Records) -> Resolution | None:
        if isinstance(self._rate, ConstantRate) or self._rate.record_features(records) is not None:
            return None
        if self._rate.is_halved and isinstance(records[0], Events) and not records[0]._in_space:
            return needed_halvings(
                self._rate, self._resolution, records, lambda own: self._at_resolution(own)._on(records)
            )
        return self._on(records).needed_resolution()

    def _narrow_resolution(self, records: Records) -> Resolution | None:
        return self._as_whole(records).narrow_resolution()

    def intensities(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        return self.packed_rates(self.pack_rates(records, at))

    def _bin_intensities(self, records: Records) -> jax.Array:
        return self._on(records).mean_rates()

    def located_intensities(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        if not records[0]._in_space:
            return super().located_intensities(records, at)
        rate = self._rate.for_located()
        return rate.values(pad(rate.features_in(records, at), repeat=True))

    def background_map(self, record: Any, points: np.ndarray) -> jax.Array:
        return self._on((record,)).mean_rates(points)

    def draw_places(self, record: Any, factor: float, rng: np.random.Generator) -> np.ndarray:
        return self._on((record,)).draw_places(factor, rng)

    # For a process whose baseline this is.

    def located_features(self, records: Records, at: Sequence[np.ndarray]) -> np.ndarray:
        return self._rate.for_located().features_in(records, at)

    def located_values(self, features: Any) -> jax.Array:
        return self._rate.for_located().values(features)

    def integral_of(self, packed: Terms) -> jax.Array:
        return packed.integral(self._rate.for_located() if packed.is_located else self._rate)

    def pack_rates(self, records: Records, at: Sequence[np.ndarray]) -> Any:
        """What ``packed_rates`` needs, to give ``intensities`` in compiled code."""
        if not records[0]._in_space:
            return pad(self._rate.features_in(records, at), repeat=True)
        parts = [self._on((record,)).pack_ground(own) for record, own in zip(records, at, strict=True)]
        return parts, joined_rows([len(pad(own)) for own in at], list(map(len, at)))

    def packed_rates(self, packed: Any) -> jax.Array:
        if not isinstance(packed, tuple):
            return self._rate.values(packed)
        parts, rows = packed
        return jnp.concatenate([part.rates(self._rate.for_located()) for part in parts])[rows]

    def compensators(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        if records[0]._in_space:
            totals = [self._on((record,)).compensator([own]) for record, own in zip(records, at, strict=True)]
            return jnp.concatenate(totals)[joined_rows(list(map(len, totals)), list(map(len, at)))]
        if len(records) > 1 and self._rate.record_features(records) is not None:
            return self._as_whole(records).compensator(at)
        return self._on(records, InTime).compensator(at)

    def _block_log_probs(self, records: Records, blocks: Blocks) -> jax.Array:
        if isinstance(records[0], Events):
            return super()._block_log_probs(records, blocks)
        return self._on(records).block_log_prob(blocks)

    def _memory_cost(self, records: Records) -> int:
        return (1024 + self._as_whole(records).size()) * self.n_channels

    def draw(self, like: Any, rng: np.random.Generator, cap: int, history: Any = None, method: str = "thinning") -> Any:
        has_places = like._has_places
        check_choice("simulation method", method, ("thinning",) if has_places else ("thinning", "inversion"))
        setting = self._on((like,))
        return setting.by_inversion(rng, cap) if method == "inversion" else setting.by_thinning(rng, cap)

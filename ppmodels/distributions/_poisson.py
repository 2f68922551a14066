"""The Poisson process."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels.data import Counts, Events, Pattern
from ppmodels.data._blocks import Blocks
from ppmodels.data._replicates import Records
from ppmodels.distributions._poisson_bins import InBins
from ppmodels.distributions._poisson_space import InSpace
from ppmodels.distributions._poisson_terms import Terms
from ppmodels.distributions._poisson_time import InTime
from ppmodels.distributions._process import PointProcess, Resolution
from ppmodels.distributions._rates import ConstantRate, FunctionRate, Rate

_SETTINGS = {Events: InTime, Counts: InBins, Pattern: InSpace}


class PoissonProcess(PointProcess):
    """Independent events with a given intensity, for ``Events``, ``Counts`` or a ``Pattern``.

    For ``Counts`` the intensity is taken at the centre of each bin, and the log-likelihood is that of events:
    ``sum(count * log(rate) - rate * bin_width)``.

    Args:
        intensity: A rate, one rate a channel, or a function ``f(t)`` or ``f(x, y)`` of arrays, written with
            ``jax.numpy``.
        integral: For a function of time, its exact ``integral(start, end)``, on arrays. Without one it is
            integrated by Gauss-Legendre panels, which ``pp.fit`` refines until their error is negligible.
        n_channels: The number of columns, if the function returns shape ``(places, channels)``.

    Example:
        >>> import jax
        >>> with jax.enable_x64(True):
        ...     print(f"{pp.distributions.PoissonProcess(0.5).log_prob(pp.Events([1, 2, 3], (0, 10))):.5f}")
        -7.07944
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    _kinds = (Events, Counts, Pattern)
    _is_cox = True
    _resolution = Resolution()

    def __init__(
        self, intensity: Any, *, integral: Callable[[Any, Any], Any] | None = None, n_channels: int = 1
    ) -> None:
        if isinstance(intensity, Rate):
            self._rate = intensity
        elif callable(intensity):
            self._rate = FunctionRate(intensity, integral, n_channels)
        else:
            self._rate = ConstantRate(intensity)
        super().__init__()

    def _on(self, records: Records) -> Any:
        return _SETTINGS[type(records[0])](self._rate, self._resolution, records)

    @property
    def _is_uniform(self) -> bool:
        return isinstance(self._rate, ConstantRate)

    def _channel_count(self) -> int:
        return self._rate.n_channels

    def _pack(self, records: Records) -> Terms:
        return self._on(records).pack()

    def _log_prob(self, packed: Terms) -> jax.Array:
        return self._rate.log_sum(packed.events) - packed.integral(self._rate)

    def _at_resolution(self, resolution: Resolution) -> Self:
        finer = copy.copy(self)
        finer._resolution = resolution
        return finer

    def _needed_resolution(self, records: Records) -> Resolution | None:
        return None if isinstance(self._rate, ConstantRate) else self._on(records).needed_resolution()

    def _narrow_resolution(self, records: Records) -> Resolution | None:
        return self._on(records).narrow_resolution()

    def _intensity(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        return self._rate.padded(np.concatenate(at))

    def _compensator(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        return InTime(self._rate, self._resolution, records).compensator(at)

    def _block_log_prob(self, records: Records, blocks: Blocks) -> jax.Array:
        if isinstance(records[0], Events):
            return super()._block_log_prob(records, blocks)
        return self._on(records).block_log_prob(blocks)

    def _footprint(self, records: Records) -> int:
        return (1024 + self._on(records).size()) * self._channel_count()

    def _simulate(
        self, like: Any, rng: np.random.Generator, cap: int, history: Any = None, method: str = "thinning"
    ) -> Any:
        check_choice("simulation method", method, ("thinning", "inversion")[: 1 if isinstance(like, Pattern) else 2])
        setting = self._on((like,))
        return setting.by_inversion(rng, cap) if method == "inversion" else setting.by_thinning(rng, cap)

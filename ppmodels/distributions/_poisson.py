"""The Poisson process."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels._core.padding import pad, padded_size
from ppmodels.data import Counts, Events
from ppmodels.data._blocks import Blocks
from ppmodels.data._replicates import Records, time_span, total_count
from ppmodels.distributions import _poisson_sampling as sampling
from ppmodels.distributions._process import Packed, PointProcess
from ppmodels.distributions._quadrature import ORDER, coverage, gauss, lobatto, nodes_in, panel_breaks, refine
from ppmodels.distributions._rates import ConstantRate, FunctionRate, Rate


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Terms(Packed):
    """The features of events with their counts by channel, and either quadrature panels or whole windows."""

    features: Any
    counts: Any
    nodes: Any = None
    exposure: Any = None
    windows: Any = None


class PoissonProcess(PointProcess):
    """Independent events with a given intensity, for ``Events`` or ``Counts``.

    For ``Counts`` the intensity is taken at the centre of each bin, and the log-likelihood is that of events:
    ``sum(count * log(rate) - rate * bin_width)``.

    Args:
        intensity: A rate, one rate a channel, or a function of an array of times written with ``jax.numpy``.
        integral: For a function, its exact ``integral(start, end)``, on arrays. Without one it is integrated
            by Gauss-Legendre panels, which ``pp.fit`` refines until their error is negligible.
        n_channels: The number of columns, if the function returns shape ``(times, channels)``.

    Example:
        >>> import jax
        >>> with jax.enable_x64(True):
        ...     print(f"{pp.distributions.PoissonProcess(0.5).log_prob(pp.Events([1, 2, 3], (0, 10))):.5f}")
        -7.07944
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    _kinds = (Events, Counts)
    _breaks = np.zeros(0)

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

    def _channel_count(self) -> int:
        return self._rate.n_channels

    def _pack(self, records: Records) -> Terms:
        if isinstance(records[0], Counts):
            features = self._rate.features(np.concatenate([record.centres for record in records]))
            counts = np.concatenate([record.counts for record in records]).astype(float)
            exposure = np.concatenate([record.mask * record.bin_width for record in records])
            if isinstance(self._rate, ConstantRate):
                return Terms(*self._event_terms(features, counts), features[:1, None], exposure.sum(0)[None])
            return Terms(*self._event_terms(features, counts), pad(features[:, None], repeat=True), pad(exposure))
        features = self._rate.features(np.concatenate([record.times for record in records]))
        codes = np.concatenate([record._codes for record in records])
        events = self._event_terms(features, codes[:, None] == np.arange(self._channel_count()))
        windows = np.array([record.window for record in records])
        if self._rate.integral is not None:
            return Terms(*events, exposure=pad(np.ones((len(windows), 1)), 8), windows=pad(windows, 8, repeat=True))
        left, right, copies = self._panels(records)
        return Terms(*events, self._node_features(left, right), pad((copies * (right - left))[:, None], 128))

    def _event_terms(self, features: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self._rate.is_log_linear:
            return pad(features, repeat=True), pad(counts.astype(float))
        totals = counts.sum(axis=0).astype(float)
        return counts.T @ features / np.maximum(totals, 1)[:, None], np.diag(totals)

    def _log_prob(self, packed: Terms) -> jax.Array:
        events = jnp.sum(packed.counts * self._rate.log_values(packed.features, packed.counts > 0))
        if packed.windows is not None and self._rate.integral is not None:
            return events - jnp.sum(packed.exposure * self._rate.integral(*packed.windows.T))
        return events - jnp.sum(packed.exposure * self._rate.panel_means(packed.nodes))

    def _cuts(self, records: Records, *others: np.ndarray) -> np.ndarray:
        ends = np.ravel([record.window for record in records])
        if isinstance(self._rate, FunctionRate) and isinstance(records[0], Events):
            # Otherwise an optimiser could hide a narrow peak between the nodes, and get its events for free.
            others = (*others, _some_times(records, 100))
        return panel_breaks(time_span(records), ends, self._rate.breaks(), self._breaks, *others)

    def _panels(self, records: Records, *others: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ends of the panels inside some window, and the number of windows that share each."""
        cuts = self._cuts(records, *others)
        copies = coverage(cuts[:-1], np.array([record.window for record in records]))
        return cuts[:-1][copies > 0], cuts[1:][copies > 0], copies[copies > 0]

    def _node_features(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        features = self._rate.features(nodes_in(left, right, gauss()).ravel())
        return pad(features.reshape(len(left), ORDER, features.shape[1]), 128, repeat=True)

    def _masses(self, left: np.ndarray, right: np.ndarray) -> jax.Array:
        """The integral over each interval, ``(padded, channels)``. Each must lie within one panel."""
        if self._rate.integral is not None:
            return self._rate.integral(pad(left, 128, repeat=True), pad(right, 128, repeat=True))
        return self._rate.panel_means(self._node_features(left, right)) * pad(right - left, 128)[:, None]

    def _with_breaks(self, breaks: np.ndarray | None) -> Self:
        finer = copy.copy(self)
        finer._breaks = self._breaks if breaks is None else breaks
        return finer

    def _needed_breaks(self, records: Records) -> np.ndarray | None:
        if isinstance(records[0], Counts) or isinstance(self._rate, ConstantRate):
            return None
        windows = np.array([record.window for record in records])
        tolerance = 1e-5 + 1e-9 * total_count(records)

        def errors(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            """The disagreement with a second rule. Time in no window does not count."""
            weight = coverage(left, windows)
            out, left, right = np.zeros(len(left)), left[weight > 0], right[weight > 0]
            if len(left):
                values = self._rate(nodes_in(left, right, lobatto()).ravel()).sum(axis=1).reshape(len(left), -1)
                means = np.asarray(self._rate.panel_means(self._node_features(left, right)))[: len(left)]
                beyond_rounding = np.abs(means.sum(axis=1) - values @ lobatto()[1]) - 1e-11 * values.max(axis=1)
                out[weight > 0] = np.maximum(beyond_rounding, 0) * (right - left)
            return out * weight

        # A peak too narrow for any node would still hold events, so the reference cuts at those too.
        finer = refine(errors, self._cuts(records, _some_times(records, 400)), tolerance / 10)
        numeric = self._with_breaks(finer)
        numeric._rate = copy.copy(self._rate)
        numeric._rate.integral = None
        used, reference = self._total(records), numeric._total(records)
        if self._rate.integral is None:
            return finer if abs(used - reference) > tolerance else None
        if not abs(used - reference) <= 1e-3 * max(reference, 1):
            raise ValueError(
                f"integral(start, end, ...) gives {used:.6g} over the window, but integrating the intensity "
                f"gives {reference:.6g}. Correct the integral, or leave it out."
            )
        return None

    def _total(self, records: Records) -> float:
        left, right, copies = self._panels(records)
        return float(copies @ np.asarray(self._masses(left, right))[: len(left)].sum(axis=1))

    def _intensity(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        return self._rate.values(self._rate.padded_features(np.concatenate(at)))

    def _compensator(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        times = np.concatenate(at)
        starts = np.repeat([record.window[0] for record in records], [len(each) for each in at])
        if self._rate.integral is not None:
            return self._rate.integral(pad(starts, repeat=True), pad(times, repeat=True))
        left, right, _ = self._panels(records, times)
        cumulative = jnp.pad(jnp.cumsum(self._masses(left, right), axis=0), ((1, 0), (0, 0)))
        until, before = (pad(np.searchsorted(right, each, side="right")) for each in (times, starts))
        return cumulative[until] - cumulative[before]

    def _block_log_prob(self, records: Records, blocks: Blocks) -> jax.Array:
        if not isinstance(records[0], Counts):
            return super()._block_log_prob(records, blocks)
        rates = self._intensity(records, [record.centres for record in records])
        counts = pad(np.concatenate([record.counts for record in records]).astype(float))
        exposure = pad(np.concatenate([record.mask * record.bin_width for record in records]))
        terms = jnp.sum(jax.scipy.special.xlogy(counts, rates) - exposure * rates, axis=1)
        index = np.concatenate([blocks.index(k, record.centres) for k, record in enumerate(records)])
        return jax.ops.segment_sum(terms, pad(index), padded_size(int(np.prod(blocks.shape)), 128))

    def _footprint(self, records: Records) -> int:
        rows = sum(len(record) for record in records)
        panels = 0 if isinstance(self._rate, ConstantRate) else len(self._cuts(records))
        return ORDER * padded_size(rows + panels) * self._channel_count()

    def _simulate(
        self, like: Any, rng: np.random.Generator, cap: int, history: Any = None, method: str = "thinning"
    ) -> Any:
        check_choice("simulation method", method, ("thinning", "inversion"))
        if isinstance(like, Counts):
            return sampling.binned(self._rate, like, rng, cap)
        if method == "inversion":
            finer = self._with_breaks(self._needed_breaks((like,)))
            return like._like(*sampling.by_inversion(self._rate, finer._masses, finer._cuts((like,)), rng, cap))
        if isinstance(self._rate, ConstantRate):
            return like._like(*sampling.homogeneous(np.atleast_1d(self._rate.rate), like.window, rng, cap))
        return like._like(*sampling.by_thinning(self._rate, self._cuts((like,)), rng, cap))


def _some_times(records: Records, most: int) -> np.ndarray:
    """Evenly spaced quantiles of the event times, the first and the last among them."""
    times = np.sort(np.concatenate([record.times for record in records]))
    return np.append(times[:: 1 + len(times) // most], times[-1:])

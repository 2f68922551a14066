"""Linear self-exciting processes in general: several channels, any kernel, any baseline, and marks."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels._core.padding import pad, padded_size
from ppmodels.data._replicates import Records, total_count
from ppmodels.distributions._branching import Branching, branching_from, simulate_generations
from ppmodels.distributions._components import Exponentials, Sources, in_order
from ppmodels.distributions._fused import with_derivatives
from ppmodels.distributions._kernels import Kernel, exponential_kernel
from ppmodels.distributions._poisson import PoissonProcess
from ppmodels.distributions._process import Packed, PointProcess, Resolution
from ppmodels.distributions._rates import ConstantRate

_GROUP = 32


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grouped(Packed):
    """Events in groups of one target, shape ``(groups, 32)``, so that each group meets one row of the matrix."""

    targets: Any
    real: Any
    history: Any
    baseline_features: Any
    baseline_integral: Any


@dataclass(frozen=True)
class Magnitudes:
    """A mark that scales excitation, and its Gutenberg-Richter law above a threshold."""

    name: str
    threshold: float
    b_value: float
    largest: float

    def cdf(self, sizes: Any) -> np.ndarray:
        rate = self.b_value * np.log(10)
        return np.clip(np.expm1(-rate * sizes) / np.expm1(-rate * (self.largest - self.threshold)), 0, 1)

    def quantiles(self, shares: Any) -> np.ndarray:
        """Above the threshold."""
        rate = self.b_value * np.log(10)
        return -np.log1p(shares * np.expm1(-rate * (self.largest - self.threshold))) / rate


class SelfExciting(PointProcess):
    """Intensity ``baseline[c](t) + sum over earlier events of ratio[c, source] * kernel(lag)`` in each channel c."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    _has_memory = True

    def __init__(
        self, baseline: PoissonProcess, ratio: Any, kernel: Kernel, magnitudes: Magnitudes | None = None
    ) -> None:
        self.baseline, self.ratio, self.kernel, self.magnitudes = baseline, ratio, kernel, magnitudes
        super().__init__()

    def _channel_count(self) -> int:
        return len(self.ratio)

    def _sources(self, record: Any) -> Sources:
        whole, marks = record._with_history(), self.magnitudes
        if marks is not None and len(whole):
            check_choice("mark for the magnitudes", marks.name, whole.marks)
        sizes = np.ones(len(whole)) if marks is None else whole.marks.get(marks.name, np.zeros(0)) - marks.threshold
        return Sources(whole.times, whole._codes, sizes, record.window)

    def _prepared(self, records: Records, at: Sequence[np.ndarray], pick: np.ndarray, integrate: bool = False) -> Any:
        sources = [self._sources(record) for record in records]
        return self.kernel.components.prepare(sources, at, pick, self._channel_count(), integrate)

    def _pack(self, records: Records) -> Grouped:
        codes, times = np.concatenate([record._codes for record in records]), [record.times for record in records]
        counts = np.bincount(codes, minlength=self._channel_count())
        groups = -(-counts // _GROUP)
        pick: Any = np.full(padded_size(groups.sum() * _GROUP), len(codes))
        shifts = (np.cumsum(groups) - groups) * _GROUP - (np.cumsum(counts) - counts)
        pick[np.arange(len(codes)) + np.repeat(shifts, counts)] = np.argsort(codes, kind="stable")
        pick, targets = pick.reshape(-1, _GROUP), np.zeros(len(pick) // _GROUP, dtype=np.int32)
        targets[: groups.sum()] = np.repeat(np.arange(len(groups)), groups)
        features = self.baseline._rate.features(np.concatenate([*times, records[0].window[:1]]))[pick]
        integral = self.baseline._pack(tuple(record._like(np.zeros(0)) for record in records))
        return Grouped(targets, pick < len(codes), self._prepared(records, times, pick), features, integral)

    def _natural(self, packed: Grouped) -> tuple[Any, Any]:
        """Each term of the intensity is a product of the first, times exp of a linear map of the second."""
        rate = self.baseline._rate
        if isinstance(rate, ConstantRate):
            base = jnp.atleast_1d(jnp.asarray(rate.rate, float))[packed.targets, None]
        else:
            base = jnp.take_along_axis(rate.values(packed.baseline_features), packed.targets[:, None, None], 2)[..., 0]
        return (base, jnp.asarray(self.kernel.weights), jnp.asarray(self.ratio, float)), self.kernel.components.linear()

    def _events_term(self, natural: Any, packed: Grouped) -> jax.Array:
        (base, weights, ratio), linear = natural
        sums = self.kernel.components.at_linear(linear).sums(packed.history, len(ratio))
        rows = weights[packed.targets % len(weights), :, None] * ratio[packed.targets, None]
        return jnp.sum(jnp.log(jnp.where(packed.real, base + jnp.einsum("gkms,gms->gk", sums, rows), 1.0)))

    def _integral(self, packed: Grouped) -> jax.Array:
        totals = self.kernel.components.totals(packed.history, len(self.ratio))
        return packed.baseline_integral.integral(self.baseline._rate) + jnp.sum(
            jnp.matmul(self.kernel.weights, totals) * self.ratio
        )

    def _log_prob(self, packed: Grouped) -> jax.Array:
        components, rate = self.kernel.components, self.baseline._rate
        single = isinstance(components, Exponentials) and len(components.rates) == 1 and components.slope is None
        if not (single and isinstance(rate, ConstantRate)):
            return self._events_term(self._natural(packed), packed) - self._integral(packed)
        rows = jnp.column_stack([jnp.atleast_1d(rate.rate), self.ratio * self.kernel.weights[0, 0]])
        return _one_decay(jnp.append(rows, components.linear()[0]), packed) - packed.baseline_integral.integral(rate)

    def _expect(self, packed: Grouped) -> tuple[jax.Array, Any]:
        """A factor times the slope in it is the expected number of events whose parent term has that factor."""
        natural = self._natural(packed)
        value, (slopes, linear) = jax.value_and_grad(self._events_term)(natural, packed)
        return value - self._integral(packed), (jax.tree.map(jnp.multiply, natural[0], slopes), linear)

    def _expected_log_prob(self, statistics: Any, packed: Grouped) -> jax.Array:
        (counts, slopes), (factors, linear) = statistics, self._natural(packed)
        logs = sum(jnp.sum(n * jnp.log(jnp.where(n > 1e-200, u, 1.0))) for n, u in zip(counts, factors, strict=True))
        return logs + sum(jax.tree.leaves(jax.tree.map(jnp.vdot, slopes, linear))) - self._integral(packed)

    def _needed_resolution(self, records: Records) -> Resolution | None:
        return self.baseline._needed_resolution(records)

    def _at_resolution(self, resolution: Resolution) -> Self:
        finer = copy.copy(self)
        finer.baseline = self.baseline._at_resolution(resolution)
        return finer

    def _combined(self, sums: Any) -> jax.Array:
        weights = jnp.broadcast_to(self.kernel.weights, (len(self.ratio), sums.shape[1]))
        return jnp.einsum("nms,cms->nc", sums, weights[:, :, None] * self.ratio[:, None])

    def _intensity(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        sums = self.kernel.components.sums(self._prepared(records, at, in_order(sum(map(len, at)))), len(self.ratio))
        return self.baseline._intensity(records, at) + self._combined(sums)

    def _compensator(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        with_starts = [np.append(record.window[0], times) for record, times in zip(records, at, strict=True)]
        sizes = np.array([len(times) for times in with_starts])
        prepared, starts = self._prepared(records, with_starts, in_order(sizes.sum()), True), np.cumsum(sizes) - sizes
        totals = self._combined(self.kernel.components.integrals(prepared, len(self.ratio)))
        own, start = pad(np.delete(np.arange(sizes.sum()), starts)), pad(np.repeat(starts, sizes - 1))
        return self.baseline._compensator(records, at) + totals[own] - totals[start]

    def _footprint(self, records: Records) -> int:
        width = self.kernel.weights.shape[1] * len(self.ratio)
        return self.baseline._footprint(records) + 2 * padded_size(total_count(records)) * width

    # With concrete parameters.

    def _filters(self) -> tuple[Any, np.ndarray]:
        """The components, and their weights by target, component and source."""
        return self.kernel.components, np.asarray(self.kernel.weights)[:, :, None] * np.asarray(self.ratio)[:, None]

    def _mean_baseline(self, records: Records) -> np.ndarray:
        ends = [np.array(record.window[1:]) for record in records]
        return np.asarray(self.baseline._compensator(records, ends))[: len(ends)].sum(axis=0) / sum(
            each.duration for each in records
        )

    def _simulate(self, like: Any, rng: np.random.Generator, cap: int, history: Any = None) -> Any:
        past = like._history if history is None else history
        founders = self.baseline._simulate(like, rng, cap)
        marks = self.magnitudes
        sizes = (lambda n: np.ones(n)) if marks is None else (lambda n: marks.quantiles(rng.random(n)))
        earlier = None if past is None else self._sources(past)
        found = simulate_generations(*self._filters(), founders, earlier, sizes, rng, cap)
        record = like._like(found.times, found.codes)
        return record if marks is None else record._replace(_marks={marks.name: marks.threshold + found.sizes})

    def _branching(self, record: Any, tolerance: float) -> Branching:
        own = np.arange(len(record)), record._codes
        base, rate = (np.asarray(each._intensity((record,), [record.times]))[own] for each in (self.baseline, self))
        return branching_from(*self._filters(), self._sources(record), base, rate, tolerance)


@with_derivatives
@jax.jit(static_argnums=2)
def _one_decay(theta: Any, packed: Grouped, order: int) -> tuple[jax.Array, ...]:
    """For rows of (baseline, peaks) and then the decay: the log intensities less the kernels' mass.

    Targets share only the decay, so the Hessian is a block for each and a border, and costs one pass.
    """
    n = round(np.sqrt(len(theta) - 0.75) - 0.5)
    rows, decay, targets = theta[:-1].reshape(n, n + 1), theta[-1:], packed.targets

    def features(decay: Any) -> Any:
        components = Exponentials(decay)
        return components.sums(packed.history, n)[:, :, 0], components.totals(packed.history, n)[0]

    def with_slope(decay: Any) -> Any:
        return jax.jvp(features, (decay,), (jnp.ones(1),))

    if order == 2:
        ((sums, mass), (slopes, mass_slope)), (_, (bends, mass_bend)) = jax.jvp(with_slope, (decay,), (jnp.ones(1),))
    else:
        (sums, mass), (slopes, mass_slope) = with_slope(decay)
    peaks, outgoing = rows[targets, None, 1:], rows[:, 1:].sum(axis=0)
    rates = jnp.where(packed.real, rows[targets, :1] + jnp.sum(sums * peaks, axis=2), 1.0)
    value, inverse = jnp.sum(jnp.log(rates)) - outgoing @ mass, (packed.real / rates)[..., None]
    if order == 0:
        return (value,)

    def by_target(values: Any) -> Any:
        return jax.ops.segment_sum(values, targets, n)

    scores = jnp.concatenate(
        [inverse, sums * inverse, jnp.sum(slopes * peaks, axis=2, keepdims=True) * inverse], axis=2
    )
    totals = by_target(scores.sum(axis=1))
    gradient = jnp.append(totals[:, :-1] - jnp.append(0, mass), totals[:, -1].sum() - outgoing @ mass_slope)
    if order == 1:
        return value, gradient
    blocks = -by_target(jnp.einsum("gki,gkj->gij", scores, scores))
    border = (
        blocks[:, -1, :-1] + jnp.pad(by_target(jnp.sum(slopes * inverse, axis=1)) - mass_slope, ((0, 0), (1, 0)))
    ).ravel()
    corner = blocks[:, -1, -1].sum() + jnp.sum(bends * peaks * inverse) - outgoing @ mass_bend
    inner = (jnp.eye(n)[:, None, :, None] * blocks[:, :-1, None, :-1]).reshape(len(border), -1)
    return value, gradient, jnp.block([[inner, border[:, None]], [border, corner]])


class MultivariateHawkesProcess(SelfExciting):
    """``HawkesProcess`` for several channels. It also takes the events before a window as history.

    Args:
        baseline: One rate for each channel.
        branching_ratio: Shape ``(target, source)``.
        decay: One, or one for each target.
    """

    def __init__(self, baseline: Any, branching_ratio: Any, decay: Any) -> None:
        n = int(np.size(baseline))
        if np.shape(branching_ratio) != (n, n) or np.size(decay) not in (1, n):
            raise ValueError(
                f"For {n} channels, branching_ratio must have shape ({n}, {n}), and decay 1 or {n} values."
            )
        super().__init__(PoissonProcess(baseline), branching_ratio, exponential_kernel(decay))

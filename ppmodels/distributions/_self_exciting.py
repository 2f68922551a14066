"""Linear self-exciting processes in general: several channels, any kernel, any baseline, and marks."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels._core.padding import pad, padded_size
from ppmodels.data import Events
from ppmodels.data._replicates import Records, total_count
from ppmodels.distributions._branching import Branching, branching_from, simulate_generations
from ppmodels.distributions._components import Exponentials, Sources, in_order
from ppmodels.distributions._fused import with_derivatives
from ppmodels.distributions._kernels import Kernel, exponential_kernel, power_law_kernel
from ppmodels.distributions._magnitudes import Magnitudes
from ppmodels.distributions._poisson import PoissonProcess
from ppmodels.distributions._power_law import TERMS, Nodes, PowerLaw, array_module
from ppmodels.distributions._process import Packed, PointProcess, Resolution
from ppmodels.distributions._rates import ConstantRate

_GROUP = 32


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grouped(Packed):
    """Events in groups of one target, shape ``(groups, 32)``, so that each group meets one row of the matrix.

    A power law is laid out for lags up to ``longest_lag``, in ``n_terms`` exponentials.
    """

    targets: Any
    real: Any
    history: Any
    baseline_features: Any
    baseline_integral: Any
    longest_lag: Any
    n_terms: int = field(metadata={"static": True})


class SelfExciting(PointProcess):
    """Intensity ``baseline[c](t) + sum over earlier events of ratio[c, source] * kernel(lag)`` in each channel c."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    _has_memory = True
    _n_terms = TERMS

    def __init__(
        self, baseline: PoissonProcess, ratio: Any, kernel: Kernel | PowerLaw, magnitudes: Magnitudes | None = None
    ) -> None:
        self.baseline = baseline
        self.ratio = ratio
        self.magnitudes = magnitudes
        self.power_law: PowerLaw | None = None
        if isinstance(kernel, PowerLaw):
            self.power_law = kernel
            kernel = power_law_kernel(kernel, kernel.nodes())
        self.kernel = kernel
        super().__init__()

    def _channel_count(self) -> int:
        return len(self.ratio)

    def _check(self, records: Records) -> None:
        if not isinstance(records[0], Events):
            raise ValueError(f"A self-exciting model describes Events; got {records[0]!r}.")
        if records[0]._n_channels != self._channel_count():
            raise ValueError(
                f"This self-exciting model has {self._channel_count()} channel(s), but the data have "
                f"{records[0]._n_channels}. Use events.channel(name) for one, or events.pooled() for all."
            )

    def _law_to(self, longest_lag: Any) -> PowerLaw:
        assert self.power_law is not None
        xp = array_module(self.power_law.span, longest_lag)
        return replace(self.power_law, span=xp.maximum(self.power_law.span, longest_lag))

    def _nodes(self, longest_lag: Any, n_terms: int) -> Nodes | None:
        """Of a power law that holds to this lag, which may be far beyond the data that were fitted."""
        if self.power_law is None:
            return None
        return self._law_to(longest_lag).nodes(n_terms)

    def _on_nodes(self, nodes: Nodes | None) -> Self:
        if self.power_law is None or nodes is None:
            return self
        laid_out = copy.copy(self)
        laid_out.kernel = power_law_kernel(self.power_law, nodes)
        return laid_out

    def _reaching(self, longest_lag: float) -> Self:
        return self._on_nodes(self._nodes(longest_lag, self._n_terms))

    def _sources(self, record: Any) -> Sources:
        whole, marks = record._with_history(), self.magnitudes
        sizes = np.ones(len(whole))
        if marks is not None and len(whole):
            check_choice("mark for the magnitudes", marks.name, whole.marks)
            sizes = np.asarray(whole.marks[marks.name], dtype=float) - marks.threshold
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
        history = self._prepared(records, times, pick)
        return Grouped(targets, pick < len(codes), history, features, integral, longest_lag(records), self._n_terms)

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
            process = self._on_nodes(self._nodes(packed.longest_lag, packed.n_terms))
            return process._events_term(process._natural(packed), packed) - process._integral(packed)
        rows = jnp.column_stack([jnp.atleast_1d(rate.rate), self.ratio * self.kernel.weights[0, 0]])
        return _one_decay(jnp.append(rows, components.linear()[0]), packed) - packed.baseline_integral.integral(rate)

    def _expect(self, packed: Grouped) -> tuple[jax.Array, Any]:
        """A factor times the slope in it is the expected number of events whose parent term has that factor."""
        nodes = self._nodes(packed.longest_lag, packed.n_terms)
        process = self._on_nodes(nodes)
        natural = process._natural(packed)
        value, (slopes, linear) = jax.value_and_grad(process._events_term)(natural, packed)
        return value - process._integral(packed), (jax.tree.map(jnp.multiply, natural[0], slopes), linear, nodes)

    def _expected_log_prob(self, statistics: Any, packed: Grouped) -> jax.Array:
        """The counts belong to the E-step's exponentials, so a power law keeps those through the M-step."""
        counts, slopes, nodes = statistics
        process = self._on_nodes(nodes)
        factors, linear = process._natural(packed)
        logs = sum(jnp.sum(n * jnp.log(jnp.where(n > 1e-200, u, 1.0))) for n, u in zip(counts, factors, strict=True))
        return logs + sum(jax.tree.leaves(jax.tree.map(jnp.vdot, slopes, linear))) - process._integral(packed)

    def _needed_resolution(self, records: Records) -> Resolution | None:
        """Each halving doubles the terms of a power law."""
        needed = self.baseline._needed_resolution(records)
        if self.power_law is None:
            return needed
        n_terms = self._law_to(longest_lag(records)).needed_terms()
        if n_terms <= self._n_terms:
            return needed
        return Resolution(halvings=int(np.ceil(np.log2(n_terms / TERMS)))) | (needed or Resolution())

    def _narrow_resolution(self, records: Records) -> Resolution | None:
        return self.baseline._narrow_resolution(records)

    def _at_resolution(self, resolution: Resolution) -> Self:
        finer = copy.copy(self)
        finer.baseline = self.baseline._at_resolution(resolution)
        if self.power_law is not None:
            finer._n_terms = TERMS * 2**resolution.halvings
        return finer

    def _combined(self, sums: Any) -> jax.Array:
        weights = jnp.broadcast_to(self.kernel.weights, (len(self.ratio), sums.shape[1]))
        return jnp.einsum("nms,cms->nc", sums, weights[:, :, None] * self.ratio[:, None])

    def _intensity(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        process = self._reaching(longest_lag(records))
        prepared = self._prepared(records, at, in_order(sum(map(len, at))))
        sums = process.kernel.components.sums(prepared, len(self.ratio))
        return self.baseline._intensity(records, at) + process._combined(sums)

    def _compensator(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        with_starts = [np.append(record.window[0], times) for record, times in zip(records, at, strict=True)]
        sizes = np.array([len(times) for times in with_starts])
        prepared, starts = self._prepared(records, with_starts, in_order(sizes.sum()), True), np.cumsum(sizes) - sizes
        process = self._reaching(longest_lag(records))
        totals = process._combined(process.kernel.components.integrals(prepared, len(self.ratio)))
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

        def sizes(n: int) -> np.ndarray:
            return np.ones(n) if marks is None else marks.quantiles(rng.random(n))

        earlier = None if past is None else self._sources(past)
        start = like.window[0] if earlier is None else earlier.times.min(initial=like.window[0])
        filters = self._reaching(like.window[1] - start)._filters()
        found = simulate_generations(*filters, founders, earlier, sizes, rng, cap)
        record = like._like(found.times, found.codes)
        return record if marks is None else record._replace(_marks={marks.name: marks.values(found.sizes)})

    def _branching(self, record: Any, tolerance: float) -> Branching:
        own = np.arange(len(record)), record._codes
        base, rate = (np.asarray(each._intensity((record,), [record.times]))[own] for each in (self.baseline, self))
        filters = self._reaching(longest_lag((record,)))._filters()
        return branching_from(*filters, self._sources(record), base, rate, tolerance)


def longest_lag(records: Records) -> np.float64:
    """From the start of a record's history to its end."""
    return np.float64(max(record._with_history().duration for record in records))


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

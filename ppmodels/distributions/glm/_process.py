"""The point-process generalised linear model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.errors import ExplosionError
from ppmodels._core.limits import check_cap
from ppmodels._core.padding import pad, padded_size
from ppmodels.data import Counts, Events
from ppmodels.data._blocks import Blocks
from ppmodels.data._replicates import Records, total_exposure
from ppmodels.distributions._abilities import Filters
from ppmodels.distributions._packed import Packed, Resolution, check_is_close
from ppmodels.distributions._process import PointProcess
from ppmodels.distributions._traits import Traits
from ppmodels.distributions.excitation._components import Lagged, lagged_sums
from ppmodels.distributions.glm._design import ORDER, HistoryDesign, at_centres, with_step
from ppmodels.distributions.glm._integral import (
    averages_in,
    features_at_events,
    gain,
    integral_of_gain,
    n_nodes_in,
    probe_of,
    quadrature_error,
    tiles_of,
    tolerance,
)
from ppmodels.distributions.poisson._counted import bin_means, settled_halvings
from ppmodels.domains._averages import Averages
from ppmodels.domains._quadrature import gauss, nodes_in, spread_sample
from ppmodels.domains._stretches import is_within, length_of

LINKS = ("identity", "exp", "softplus")
_TABLE = 2048
# A predictor so low that every link gives a rate of zero.
_SILENT = -1e300
_MOST_HALVINGS = 8
# Records with fewer events than this, on average, have all their targets' features found together.
_SHORT = 500
_MOST_PANELS = 2_000_000
# The check of the quadrature within bins reads about so many nodes. Its tolerance is in standard deviations.
_CHECKED_NODES = 20_000
_TOLERANCE_IN_BINS = 0.05


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows(Packed):
    """For each target: features with their counts, and what the integral needs.

    That is tiles of features, or under the identity link the total exposure and the integral of each feature.
    Where the rate varies within bins, the first features are those of nodes, and come with their shares and bins.
    """

    targets: Any


class HistoryProcess(PointProcess):
    """With ``x = features @ coefficients``, the rate is ``baseline + x``, ``baseline * exp(x)``, or
    ``baseline * log2(1 + exp(x))``. The parameters have a row for each of ``targets``."""

    _stands_under_plates = False
    magnitudes = None

    def __init__(self, design: Any, link: str, binary: bool, baseline: Any, coefficients: Any, targets: Any) -> None:
        self.design: HistoryDesign = design
        self.link = link
        self.baseline = baseline
        self.coefficients = coefficients
        self.targets = targets
        self.is_linear = link == "identity"
        self.traits = Traits(kinds=(Events, Counts), is_binary=binary)
        # In compiled code there is no design, and no use for this.
        self.n_channels = 1 if design is None else design.n_channels
        super().__init__()

    def check(self, records: Records) -> None:
        super().check(records)
        for record in records:
            self.design.check_covers(record)
            if isinstance(record, Counts):
                record._equal_width("A GLM")
        if self.traits.is_binary and not all(
            isinstance(record, Counts) and record.counts.max() <= 1 for record in records
        ):
            raise ValueError("family='bernoulli' needs Counts of 0 or 1. Use narrower bins, or family='poisson'.")

    def _at_resolution(self, resolution: Resolution) -> Self:
        finer = super()._at_resolution(resolution)
        step = self.design.step / 2.0 ** (resolution.halvings - self._resolution.halvings)
        finer.design = with_step(self.design, step, self.design.may_widen and resolution.may_widen, resolution.halvings)
        return finer

    def _needed_resolution(self, records: Records) -> Resolution | None:
        """Halve the step until every target's integral is accurate."""
        if isinstance(records[0], Counts):
            return self._needed_in_bins(records)
        if self.is_linear:
            return None
        counts = np.sum([record._totals() for record in records], axis=0)
        rows = zip(self.targets, np.asarray(self.baseline), np.asarray(self.coefficients), strict=True)
        halvings = self._resolution.halvings
        for target, baseline, coefficients in rows:
            while True:
                design = self._at_resolution(Resolution(halvings=halvings)).design
                probe = probe_of(design, records, design.view(target))
                error = quadrature_error(probe, self.link, baseline, coefficients)
                if not np.isfinite(error) or error <= tolerance(counts[target]):
                    break
                if halvings >= _MOST_HALVINGS or probe.n_panels > _MOST_PANELS:
                    check_is_close(error, counts[target], "the GLM's rate", "Use a smoother basis, or bin the events")
                    break
                halvings += 1
        return Resolution(halvings=halvings) if halvings > self._resolution.halvings else None

    def _needed_in_bins(self, records: Records) -> Resolution | None:
        if all(map(self.design.is_stepped, records)):
            return None
        rules = averages_in(self.design, records)
        share = min(_CHECKED_NODES / max(sum(len(each.bins) for each in rules), 1), 1)
        chosen = [spread_sample(each.n_bins, int(np.ceil(share * each.n_bins))) for each in rules]
        exposure = [each.exposure[each.mask.any(axis=1)][own] for each, own in zip(records, chosen, strict=True)]

        def expected(halvings: int) -> np.ndarray:
            rules = averages_in(self._at_resolution(Resolution(halvings=halvings)).design, records)
            parts = [rule.of(np.isin(np.arange(rule.n_bins), own)) for rule, own in zip(rules, chosen, strict=True)]
            means = np.asarray(self._mean_rates(records, parts))[: sum(map(len, chosen))]
            return np.concatenate(exposure)[:, list(self.targets)] * means / share

        tolerance = _TOLERANCE_IN_BINS * np.sqrt(len(self.targets))
        halvings = settled_halvings(expected, self._resolution.halvings, tolerance)
        return Resolution(halvings=halvings) if halvings > self._resolution.halvings else None

    def _rates(self, baseline: Any, x: Any) -> jax.Array:
        if self.link == "identity":
            return baseline + x
        return baseline * gain(self.link, x)

    def _log_rates(self, baseline: Any, x: Any, width: Any) -> jax.Array:
        if self.link == "exp" and not self.traits.is_binary:
            return jnp.log(baseline) + x
        return self._logs_of(self._rates(baseline, x), width)

    def _logs_of(self, rates: Any, width: Any) -> jax.Array:
        """For a Bernoulli bin, the log chance of an event over the width, with the exposure added back."""
        if self.traits.is_binary:
            return jnp.log(-jnp.expm1(-rates * width) / width) + rates * width
        return jnp.log(rates)

    def pack(self, records: Records) -> Rows:
        return Rows([self._rows(records, target) for target in self.targets])

    def _rows(self, records: Records, target: int) -> tuple[Any, ...]:
        binned = isinstance(records[0], Counts)
        nodes = None
        if not binned:
            events = self._features_at_events(records, target)
            counts = widths = np.ones(len(events))
        else:
            events, nodes = self._features_in_bins(records, target)
            counts = np.concatenate([each.counts[:, target] for each in records])
            widths = np.concatenate([each.exposure[:, target] for each in records])[counts > 0]
            counts = counts[counts > 0]
        integral = self._integral_terms(records, target, events.shape[1])
        if self.is_linear and ((events < 0).any() or (integral[1] < 0).any()):
            raise ValueError("The identity link needs inputs and covariates that are never negative. Use link='exp'.")
        size = padded_size(len(counts))
        if not self.is_linear and self.design.history != "own":
            # Where that adds little to the integral's cost, all targets take one size and share their compiled code.
            most = padded_size(int(np.sum([record._totals() for record in records], axis=0).max()))
            if most * events.shape[1] < sum(values.size for values, _, _ in integral) / 4:
                size = most
        observed = pad(events, size) if nodes is None else (pad(events), *map(pad, nodes))
        return observed, pad(counts.astype(float), size), pad(widths - 1, size) + 1, integral

    def _features_in_bins(self, records: Records, target: int) -> tuple[np.ndarray, Any]:
        """Of the bins with events: a row for each, or else a row for each node and the nodes' shares and bins."""
        pairs = zip(records, averages_in(self.design, records), strict=True)
        rules = [rule.of(record.counts[record.mask.any(axis=1), target] > 0) for record, rule in pairs]
        view = self.design.view(target)
        features = [self.design.features(each, rule.points, view) for each, rule in zip(records, rules, strict=True)]
        joint = Averages.joined(rules)
        if self.is_linear or joint.is_pointwise:
            return joint.means(np.concatenate(features)), None
        return np.concatenate(features), (joint.shares, joint.bins)

    def _features_at_events(self, records: Records, target: int) -> np.ndarray:
        view = self.design.view(target)
        if view is None and sum(map(len, records)) < _SHORT * len(records):
            features, codes = features_at_events(self.design, records)
            return features[codes == target]
        times = [each.times[each._codes == target] for each in records]
        return np.concatenate([self.design.features(each, at, view) for each, at in zip(records, times, strict=True)])

    def _integral_terms(self, records: Records, target: int, n_features: int) -> Any:
        design, view, binned = self.design, self.design.view(target), isinstance(records[0], Counts)
        if self.is_linear and not binned:
            ends = np.concatenate([design.features(each, each._stretches.ravel(), view, True) for each in records])
            return total_exposure(records)[target], np.sum(ends[1::2] - ends[::2], axis=0)
        tiles, exposure = tiles_of(design, records, view)
        if binned:
            pairs = zip(records, averages_in(design, records), strict=True)
            in_bins = [each.exposure[each.mask.any(axis=1), target][rule.bins] for each, rule in pairs]
            exposure = exposure * np.concatenate(in_bins)
        weights = np.append(exposure, 0.0)
        tiles = [(values, columns, weights[nodes]) for values, columns, nodes in tiles]
        if not self.is_linear:
            return tiles
        sums = (np.bincount(k.ravel(), np.einsum("tkr,tr->tk", v, w).ravel(), n_features) for v, k, w in tiles)
        return exposure.sum(), sum(sums)

    def _terms(self, baseline: Any, coefficients: Any, packed: Rows) -> tuple[Any, Any]:
        """The sum of the log rates at the events, and the integral."""
        logs = integral = jnp.zeros(())
        for base, own, (events, counts, widths, parts) in zip(baseline, coefficients, packed.targets, strict=True):
            if isinstance(events, tuple):
                features, shares, bins = events
                rates = jax.ops.segment_sum(shares * self._rates(base, jnp.matmul(features, own)), bins, len(counts))
                logs += jnp.dot(counts, self._logs_of(jnp.where(counts > 0, rates, 1.0), widths))
            else:
                x = jnp.matmul(events, own)
                logs += jnp.dot(counts, self._log_rates(jnp.where(counts > 0, base, 1.0), x, widths))
            if self.is_linear:
                integral += base * parts[0] + jnp.dot(parts[1], own)
            else:
                integral += base * integral_of_gain(self.link)(jnp.asarray(own), parts)
        return logs, integral

    def packed_log_prob(self, packed: Rows) -> jax.Array:
        return jnp.subtract(*self._terms(self.baseline, self.coefficients, packed))

    def expect(self, packed: Rows) -> tuple[jax.Array, Any]:
        """Under the identity link, each term's expected number of events is its weight times the slope in it."""
        factors = jnp.asarray(self.baseline), jnp.asarray(self.coefficients)
        (logs, integral), slopes = jax.value_and_grad(self._terms, (0, 1), has_aux=True)(*factors, packed)
        return logs - integral, jax.tree.map(jnp.multiply, factors, slopes)

    def expected_log_prob(self, statistics: Any, packed: Rows) -> jax.Array:
        pairs = zip(statistics, (self.baseline, self.coefficients), strict=True)
        logs = sum(jnp.sum(n * jnp.log(jnp.where(n > 1e-200, u, 1.0))) for n, u in pairs)
        return logs - self._terms(self.baseline, self.coefficients, packed)[1]

    def _predictors(self, records: Records, at: Sequence[np.ndarray], integrate: bool = False) -> jax.Array:
        def features(view: int | None) -> np.ndarray:
            pairs = zip(records, at, strict=True)
            return pad(
                np.concatenate([self.design.features(record, times, view, integrate) for record, times in pairs])
            )

        if self.design.history != "own":
            return jnp.matmul(features(None), self.coefficients.T)
        return jnp.stack(
            [jnp.matmul(features(k), own) for k, own in zip(self.targets, self.coefficients, strict=True)], 1
        )

    def intensities(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        return self._rates(self.baseline, self._predictors(records, at))

    def _bin_intensities(self, records: Records) -> jax.Array:
        return self._mean_rates(records, averages_in(self.design, records))

    def _mean_rates(self, records: Records, rules: list[Averages]) -> jax.Array:
        joint = Averages.joined(rules)
        rates = self.intensities(records, [rule.points for rule in rules])
        return bin_means(rates, joint.shares, joint.bins, np.arange(joint.n_bins))

    def compensators(self, records: Records, at: Sequence[np.ndarray]) -> jax.Array:
        pairs = list(zip(records, at, strict=True))
        if self.is_linear and isinstance(records[0], Events):
            starts = [np.full(len(times), record.window[0]) for record, times in pairs]
            elapsed = pad(np.concatenate(at) - np.concatenate(starts))[:, None]
            return (
                self.baseline * elapsed + self._predictors(records, at, True) - self._predictors(records, starts, True)
            )
        panels = [self.design.panels(record, times) for record, times in pairs]
        rates = self.intensities(records, [nodes_in(left, right, gauss(ORDER)).ravel() for left, right in panels])
        weights = pad(np.concatenate([np.outer(right - left, gauss(ORDER)[1]).ravel() for left, right in panels]))
        totals = jnp.pad(jnp.cumsum(rates * weights[:, None], axis=0), ((1, 0), (0, 0)))
        firsts = np.repeat(np.cumsum([0, *(len(left) for left, _ in panels[:-1])]), [len(times) for times in at])
        ended = np.concatenate([np.searchsorted(own[1], times, "right") for own, times in zip(panels, at, strict=True)])
        return totals[pad(ORDER * (firsts + ended))] - totals[pad(ORDER * firsts)]

    def _block_log_probs(self, records: Records, blocks: Blocks) -> jax.Array:
        if not isinstance(records[0], Counts):
            return super()._block_log_probs(records, blocks)
        rates = self._bin_intensities(records)
        is_seen = np.concatenate([record.mask.any(axis=1) for record in records])
        counts = pad(np.concatenate([record.counts for record in records])[is_seen])
        exposure = pad(np.concatenate([record.exposure for record in records])[is_seen])
        logs = jnp.where(counts > 0, counts * self._logs_of(rates, np.where(counts, exposure, 1)), 0.0)
        terms = jnp.sum(logs - exposure * rates, axis=1)
        return jax.ops.segment_sum(terms, pad(blocks.indices(records)[is_seen]), padded_size(blocks.size, 128))

    def _memory_cost(self, records: Records) -> int:
        # The features are built again for each chunk of draws, so chunks are let be large.
        if isinstance(records[0], Counts):
            rows = sum(len(rule.bins) for rule in averages_in(self.design, records))
        else:
            rows = sum(map(len, records)) if self.is_linear else n_nodes_in(self.design, records)
        return padded_size(rows) * len(self.targets) // 4

    # With concrete parameters.

    @property
    def _excitation(self) -> Self:
        return self

    def filters(self) -> Filters:
        """With a source for every channel, and then the inputs."""
        design, n = self.design, self.design.n_channels
        sources = design.n_own + len(design.inputs.names)
        weights = np.asarray(self.coefficients)[:, : sources * design.basis.n_basis].reshape(n, sources, -1).mT
        own = weights[..., : design.n_own] if design.n_own else np.zeros((*weights.shape[:2], n))
        own = own * np.eye(n)[:, None] if design.history == "own" else own
        return Filters(Lagged(design.basis), np.concatenate([own, weights[..., design.n_own :]], axis=2))

    def source_names(self, records: Records) -> tuple[Any, ...]:
        return *(records[0]._names or ("events",)), *self.design.inputs.names

    def branching_matrix(self, span: float) -> np.ndarray:
        return self.filters().areas(np.inf)

    def background_shares(self, record: Events) -> NoReturn:
        self.branching(record, 0.0)

    def branching(self, record: Events, tolerance: float) -> NoReturn:
        raise ValueError("A GLM does not follow which event triggers which. Use pp.Hawkes with a spline kernel.")

    def _drive(self, record: Any, at: np.ndarray) -> np.ndarray:
        """What inputs and covariates add to each predictor."""
        first = self.design.n_own * self.design.basis.n_basis
        return self.design.exogenous(record, at) @ np.asarray(self.coefficients)[:, first:].T

    def _given_drive(self, like: Any, at: np.ndarray, is_observed: Any) -> np.ndarray:
        """The same for a simulation, with what unscored events add. Where nothing is observed, the rate is zero."""
        drive = np.full((len(at), self.n_channels), _SILENT)
        drive[is_observed] = self._drive(like, at[is_observed])
        if like._unscored is not None and self.design.n_own:
            given = like._replace(counts=0 * like.counts) if isinstance(like, Counts) else like._unscored
            sums = lagged_sums(self.design.basis, self.design.spikes(given), at_centres(like, at), self.n_channels)
            drive += np.einsum("nms,cms->nc", sums, self.filters().weights[..., : self.n_channels])
        return drive

    def mean_baseline(self, records: Records) -> np.ndarray:
        drives = []
        for record in records:
            at = np.linspace(record.window[0], record.window[1], 2000)
            drives.append(
                self._drive(record, at[is_within(record._stretches, at)]).sum(axis=0) * record.duration / len(at)
            )
        return self.baseline + np.sum(drives, axis=0) / sum(length_of(record._stretches) for record in records)

    def draw(self, like: Any, rng: np.random.Generator, cap: int, history: Any = None) -> Any:
        from ppmodels.distributions.glm import _loops as loops

        self.design.check_covers(like)
        kernels = self.filters()
        support = kernels.reach
        n = self.n_channels
        model = rng, LINKS.index(self.link), np.array(self.baseline, dtype=float)

        def filters(lags: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(kernels.values(lags)[..., :n].mT)

        runaway = ExplosionError(
            f"The simulation stopped at the cap of {cap:,} events, or of {loops.MOST_ACTIVE:,} within the basis's "
            "support: the history weights make the rate run away."
        )
        if isinstance(like, Counts):
            table = filters(np.arange(1, support / like.bin_width + 1.5) * like.bin_width * (1 - 1e-9))
            past = np.zeros((0, n), dtype=np.int64) if history is None else history._all_counts()[-len(table) :]
            counts = np.concatenate([past, 0 * like.counts])
            rule = self.design.averages(like)
            sizes = np.zeros(len(like), dtype=int)
            sizes[like.mask.any(axis=1)] = rule.sizes
            nodes = self._given_drive(like, rule.points, slice(None)), np.append(0, np.cumsum(sizes)), rule.shares
            made = loops.in_bins(*model, table, self.traits.is_binary, *nodes, like.exposure, counts, len(past), cap)
            if not 0 <= made <= cap:
                raise runaway
            return like._replace(counts=counts[len(past) :], signals=None)
        earlier = like._history if history is None else history
        past = self.design.spikes(Events([], like.window) if earlier is None else earlier)
        cuts = self.design.cuts(like, own=False)
        middles = (cuts[1:] + cuts[:-1]) / 2
        table = filters((np.arange(_TABLE) + 0.5) / _TABLE * support)
        drive = self._given_drive(like, middles, is_within(like._stretches, middles))
        # Pages that are never written take no memory.
        first = len(past.times)
        times, codes = np.empty(first + cap + 1), np.empty(first + cap + 1, dtype=np.int32)
        times[:first], codes[:first] = past.times, past.codes
        made = loops.in_time(*model, table, support, cuts, drive, times, codes, first)
        if made < 0:
            raise runaway
        check_cap(made - first, cap, "the rate is too high for this window")
        return like._like(times[first:made].copy(), codes[first:made])

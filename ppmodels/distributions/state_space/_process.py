"""Counts and signals driven by a hidden linear Gaussian state, with that state integrated out."""

import functools
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ppmodels._core.limits import poisson_counts
from ppmodels._core.padding import padded_size
from ppmodels.data import Counts, Events
from ppmodels.data._blocks import Blocks
from ppmodels.data._replicates import Records, total_count
from ppmodels.data.core._rounding import in_bins
from ppmodels.distributions._abilities import OutputScores, PathMoments
from ppmodels.distributions._process import PointProcess
from ppmodels.distributions._traits import Traits
from ppmodels.distributions.state_space._correlated import mixing
from ppmodels.distributions.state_space._design import StateDesign
from ppmodels.distributions.state_space._filter import by_moments, filtered, writable
from ppmodels.distributions.state_space._smoother import Factor, at_mode, variational
from ppmodels.distributions.state_space._system import Series, System


@dataclass(frozen=True)
class LinearState:
    system: System
    design: StateDesign

    def binned(self, record: Events | Counts) -> Counts:
        return self.design.binned(record)

    def path_moments(self, record: Counts, method: str, smooth: bool) -> PathMoments:
        series = self.design.series((record,))
        if method == "moments":
            mean, cov = by_moments(self.system, series, smooth)
            return PathMoments(mean, cov, None)
        if not smooth:
            found = filtered(self.system, series)
            return PathMoments(found.mean, found.cov, None)
        path = at_mode(self.system, series) if method == "newton" else variational(self.system, series)
        cov, lagged = path.factor().covariances()
        return PathMoments(path.mean, cov, lagged[1:])

    def bin_log_probs(self, record: Events | Counts) -> np.ndarray:
        found = filtered(self.system, self.design.series((record,)))
        return np.column_stack([found.gaussian, found.poisson])

    def predicted_log_rates(self, record: Events | Counts) -> np.ndarray:
        from ppmodels.distributions.state_space._filter_loops import in_turn

        system = self.system
        series = self.design.series((record,))
        found = filtered(system, series)
        n = system.n_channels
        offsets = series.covariates @ system.weights[:n, system.dim :].T
        outputs = writable(system.loadings[:n], offsets, series.counts.astype(float), series.exposure)
        return np.array(in_turn(found.predicted_mean, found.predicted_cov, *outputs))

    def innovations(self, record: Events | Counts) -> np.ndarray:
        system = self.system
        series = self.design.series((record,))
        found = filtered(system, series)
        centres = system.predictors(found.predicted_mean, series.covariates)[:, system.n_channels :]
        variances = system.variances(found.predicted_cov)[:, system.n_channels :]
        return (series.signals - centres) / np.sqrt(variances + system.signal_noise)

    def output_scores(self, record: Events | Counts, n_new: int, hidden: Sequence[int] | None) -> OutputScores:
        system = self.system
        series = self.design.series((record,))
        new = slice(len(series) - n_new, None)
        if hidden is None:
            found = filtered(system, series)
            mean = found.predicted_mean[new]
            cov = found.predicted_cov[new]
        else:
            mask = series.mask.copy()
            mask[new, list(hidden)] = False
            path = variational(system, replace(series, mask=mask, counts=series.counts * mask))
            mean = path.mean[new]
            cov = path.cov[new]
        centres = system.predictors(mean, series.covariates[new])
        variances = system.variances(cov)
        rates = np.exp((centres + variances / 2)[:, : system.n_channels])
        return OutputScores(self._marginal_logs(series[new], centres, variances), rates)

    def _marginal_logs(self, series: Series, centres: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Of each output alone, given a Gaussian for its predictor."""
        from ppmodels.distributions.state_space._filter_loops import mixed_poisson

        n = self.system.n_channels
        arrays = series.counts, series.exposure, centres[:, :n], variances[:, :n]
        counts = mixed_poisson(*(np.array(each, dtype=float).ravel() for each in arrays))
        spread = variances[:, n:] + self.system.signal_noise
        signals = -(np.log(2 * np.pi * spread) + (series.signals - centres[:, n:]) ** 2 / spread) / 2
        return np.hstack([counts.reshape(series.counts.shape), np.nan_to_num(signals)])


class Trajectory(NamedTuple):
    """Simulated data, and the state in each of its bins."""

    data: Any
    states: np.ndarray


class FilteredProcess(PointProcess):
    """Its likelihood comes from the filter. Its intensity is along the smoother's draw of the path number ``path``.

    ``weight_errors`` are added to the outputs' weights in that intensity alone.
    """

    def __init__(self, system: System, design: StateDesign, path: int = 0, weight_errors: Any = 0.0) -> None:
        self.system = system
        self.design = design
        self.path = path
        self.weight_errors = weight_errors
        self.n_channels = system.n_channels
        self.traits = Traits(
            kinds=(Counts, Events),
            has_state=True,
            has_events=design.has_counts,
            has_signals=design.has_signals,
            is_vectorised=False,
            bin_width=design.bin_width,
        )
        super().__init__()

    @property
    def _hidden_state(self) -> LinearState:
        return LinearState(self.system, self.design)

    def _memory_cost(self, records: Records) -> int:
        return padded_size(total_count(records)) * records[0]._n_channels

    def check(self, records: Records) -> None:
        design, n_signals = self.design, len(self.system.signal_noise)
        for record in records:
            if not isinstance(record, Events) or design.bin_width is None:
                width = design.binned(record).bin_width
                if not np.isclose(width, design.bin_width, rtol=1e-9, atol=0):
                    raise ValueError(f"The model steps in bins of {design.bin_width:g}, but {record!r} does not.")
            elif record._history is not None:
                raise ValueError("A state-space model takes no history before the window. Give the whole record.")
            signals = getattr(record, "signals", None)
            if design.has_signals and (signals is None or signals.shape[1] != n_signals):
                raise ValueError(f"The model needs {n_signals or 'some'} signal(s) in {record!r}. Give signals=.")
        if design.has_counts:
            super().check(records)

    def pack(self, records: Records) -> Any:
        return self.design.series(records)

    def packed_log_prob(self, packed: Any) -> Any:
        found = filtered(self.system, packed)
        return found.poisson.sum() + found.gaussian.sum()

    def _block_log_probs(self, records: Records, blocks: Blocks) -> Any:
        sums = []
        for record, edges in zip(map(self.design.binned, records), blocks.edges, strict=True):
            totals = np.cumsum(np.append(0, self._hidden_state.bin_log_probs(record).sum(axis=1)))
            sums.append(np.diff(totals[np.searchsorted(record.centres, edges)]))
        return np.concatenate(sums)

    def _rates(self, record: Any, rows: Any) -> np.ndarray:
        if not self.design.has_counts:
            raise ValueError("This model has signals and no events, so no intensity. Use fit.smooth().")
        series, mean, factor = _smoothed(self.system, self.design, record)
        states = mean + factor.unwhiten(np.random.default_rng(self.path).standard_normal(mean.shape))
        system = replace(self.system, weights=self.system.weights + self.weight_errors)
        return np.exp(system.predictors(states[rows], series.covariates[rows])[:, : system.n_channels])

    def _bins(self, record: Any, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bin of each time, and how far into it that is."""
        width = self.design.bin_width
        position = in_bins(at, record.window[0], width)
        index = np.minimum(position.astype(int), round(record.duration / width) - 1)
        return index, (position - index) * width

    def intensities(self, records: Records, at: Sequence[np.ndarray]) -> np.ndarray:
        pairs = [(record, times) for record, times in zip(records, at, strict=True) if len(times)]
        return np.concatenate([self._rates(record, self._bins(record, times)[0]) for record, times in pairs])

    def compensators(self, records: Records, at: Sequence[np.ndarray]) -> Any:
        parts = []
        for record, times in zip(records, at, strict=True):
            if len(times):
                rates, (index, elapsed) = self._rates(record, slice(None)), self._bins(record, times)
                before = (np.cumsum(rates, axis=0) - rates)[index] * self.design.bin_width
                parts.append(before + rates[index] * elapsed[:, None])
        return np.concatenate(parts)

    def draw(
        self, like: Any, rng: np.random.Generator, cap: int, history: Any = None, return_states: bool = False
    ) -> Any:
        from ppmodels.distributions.state_space._path_loops import recur

        system, binned, n = self.system, self.design.binned(like), self.system.n_channels
        drive = self.design.per_bin(self.design.inputs, binned) @ system.input_weights.T
        steps = drive + rng.standard_normal(drive.shape) @ np.linalg.cholesky(system.state_noise).T
        if history is None:
            steps[0] = rng.multivariate_normal(system.initial_mean, system.initial_cov)
        else:
            steps[0] += system.transition @ rng.multivariate_normal(
                *_last_state(system, self.design, weakref.ref(history))
            )
        states = recur(*writable(system.transition, steps))
        level = system.signal_level
        covariates = self.design.direct_terms(binned._replace(signals=np.tile(level, (len(binned), 1))))
        predictors, counts, signals = system.predictors(states, covariates), 0 * binned.counts, None
        if self.design.has_counts:
            # Events are drawn over whole bins, and those that fall in a gap are then lost.
            exposure = binned.mask * binned.bin_width if isinstance(like, Events) else binned.exposure
            counts = poisson_counts(np.exp(np.minimum(predictors[:, :n], 300)) * exposure, rng, cap)
        if self.design.has_signals:
            signals = rng.normal(predictors[:, n:], np.sqrt(system.signal_noise))
            if len(level):
                signals = level + (signals - level) @ mixing(system.links).T
            signals += 0 if binned.signals is None else 0 * binned.signals  # what was missing stays so
        made: Any = binned._replace(counts=counts, signals=signals, mask=binned.mask & self.design.has_counts)
        if isinstance(like, Events):
            made = like._like(*made._scattered(rng))
        return Trajectory(made, states) if return_states else made


# Many paths or futures are drawn for each draw of the parameters.
@functools.lru_cache(maxsize=1)
def _smoothed(system: System, design: StateDesign, record: Any) -> tuple[Series, np.ndarray, Factor]:
    path = variational(system, design.series((record,)))
    return path.series, path.mean, path.factor()


@functools.lru_cache(maxsize=256)
def _last_state(system: System, design: StateDesign, record: weakref.ref[Any]) -> tuple[np.ndarray, np.ndarray]:
    found = filtered(system, design.series((record(),)))
    return found.mean[-1].copy(), found.cov[-1].copy()

"""Counts and signals driven by a hidden linear Gaussian state, with that state integrated out."""

import functools
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ppmodels._core.errors import check_positive
from ppmodels.data import Counts, Events
from ppmodels.data._blocks import Blocks
from ppmodels.data._counts import in_bins
from ppmodels.data._replicates import Records
from ppmodels.distributions._filter import Filtered, filtered, writable
from ppmodels.distributions._poisson_terms import poisson_counts
from ppmodels.distributions._process import PointProcess
from ppmodels.distributions._smoother import Factor, variational
from ppmodels.distributions._system import Series, System


class Trajectory(NamedTuple):
    """Simulated data, and the state in each of its bins."""

    data: Any
    states: np.ndarray


@dataclass(frozen=True, eq=False)
class StateDesign:
    """Which outputs are modelled, how events are binned, and the functions of time that act on the system."""

    has_counts: bool
    has_signals: bool
    bin_width: Any
    inputs: Any
    covariates: Any

    def binned(self, record: Any) -> Counts:
        if isinstance(record, Events) and self.bin_width is not None:
            # A window cut at a bin's edge may be off by rounding.
            width = record._clock.duration(self.bin_width)
            n = record.duration / check_positive("bin_width", width)
            return record.bin(record.duration / round(n) if n > 0.5 and abs(n - round(n)) < 1e-6 else width)
        if not isinstance(record, Counts):
            raise ValueError(f"A state-space model describes Counts, or Events if it has a bin_width; got {record!r}.")
        return record

    def series(self, records: Records) -> Series:
        records = tuple(map(self.binned, records))

        def joined(name: str) -> np.ndarray:
            parts = [getattr(record, name) for record in records]
            return parts[0] if len(parts) == 1 else np.concatenate(parts)

        centres, sizes, columns = joined("centres"), [len(each) for each in records], None if self.has_counts else 0
        return Series(
            joined("counts")[:, :columns],
            joined("mask")[:, :columns],
            np.repeat([record.bin_width for record in records], sizes),
            joined("signals") if self.has_signals else np.zeros((len(centres), 0)),
            np.column_stack([np.ones(len(centres)), self.covariates.covariate_values(centres)]),
            np.concatenate([np.arange(size) == 0 for size in sizes]),
            self.inputs.covariate_values(centres),
        )


class StateSpaceProcess(PointProcess):
    """Its likelihood comes from the filter. Its intensity is along the smoother's draw of the path number ``path``.

    ``weight_errors`` are added to the outputs' weights in that intensity alone.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    _kinds = (Counts, Events)
    _has_memory = True
    _has_state = True
    _is_linear = False
    _vectorised = False

    def __init__(self, system: System, design: StateDesign, path: int = 0, weight_errors: Any = 0.0) -> None:
        self.system = system
        self.design = design
        self.path = path
        self.weight_errors = weight_errors
        super().__init__()

    def _channel_count(self) -> int:
        return self.system.n_channels

    def _check(self, records: Records) -> None:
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
            super()._check(records)

    def _pack(self, records: Records) -> Any:
        return self.design.series(records)

    def _log_prob(self, packed: Any) -> Any:
        found = filtered(self.system, packed)
        return found.poisson.sum() + found.gaussian.sum()

    def _filtered(self, record: Any) -> Filtered:
        return filtered(self.system, self.design.series((record,)))

    def _block_log_prob(self, records: Records, blocks: Blocks) -> Any:
        sums = []
        for record, edges in zip(map(self.design.binned, records), blocks.edges, strict=True):
            found = self._filtered(record)
            totals = np.cumsum(np.append(0, found.poisson + found.gaussian))
            sums.append(np.diff(totals[np.searchsorted(record.centres, edges)]))
        return np.concatenate(sums)

    def _predicted_logs(self, record: Any, in_turn: bool) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each predictor given the earlier bins.

        With ``in_turn``, of the log rates alone, each also given the earlier channels of its own bin.
        """
        from ppmodels.distributions import _filter_loops as loops

        system, series, n = self.system, self.design.series((record,)), self.system.n_channels
        found = filtered(system, series)
        if not in_turn:
            return system.predictors(found.predicted_mean, series.covariates), system.variances(found.predicted_cov)
        offsets = series.covariates @ system.weights[:n, system.dim :].T
        outputs = writable(system.loadings[:n], offsets, series.counts.astype(float), series.exposure)
        return loops.in_turn(found.predicted_mean, found.predicted_cov, *outputs)

    def _rates(self, record: Any, rows: Any) -> np.ndarray:
        if not self.design.has_counts:
            raise ValueError("This model has signals and no events, so no intensity. Use fit.smooth().")
        series, mean, factor = _smoothed(self.system, self.design, record)
        states = mean + factor.colour(np.random.default_rng(self.path).standard_normal(mean.shape))
        system = replace(self.system, weights=self.system.weights + self.weight_errors)
        return np.exp(system.predictors(states[rows], series.covariates[rows])[:, : system.n_channels])

    def _bins(self, record: Any, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bin of each time, and how far into it that is."""
        width = self.design.bin_width
        position = in_bins(at, record.window[0], width)
        index = np.minimum(position.astype(int), round(record.duration / width) - 1)
        return index, (position - index) * width

    def _intensity(self, records: Records, at: Sequence[np.ndarray]) -> np.ndarray:
        pairs = [(record, times) for record, times in zip(records, at, strict=True) if len(times)]
        return np.concatenate([self._rates(record, self._bins(record, times)[0]) for record, times in pairs])

    def _compensator(self, records: Records, at: Sequence[np.ndarray]) -> Any:
        parts = []
        for record, times in zip(records, at, strict=True):
            if len(times):
                rates, (index, elapsed) = self._rates(record, slice(None)), self._bins(record, times)
                before = (np.cumsum(rates, axis=0) - rates)[index] * self.design.bin_width
                parts.append(before + rates[index] * elapsed[:, None])
        return np.concatenate(parts)

    def _simulate(
        self, like: Any, rng: np.random.Generator, cap: int, history: Any = None, return_states: bool = False
    ) -> Any:
        from ppmodels.distributions._path_loops import recur

        system, binned, n = self.system, self.design.binned(like), self.system.n_channels
        drive = self.design.inputs.covariate_values(binned.centres) @ system.input_weights.T
        steps = drive + rng.standard_normal(drive.shape) @ np.linalg.cholesky(system.state_noise).T
        if history is None:
            steps[0] = rng.multivariate_normal(system.initial_mean, system.initial_cov)
        else:
            steps[0] += system.transition @ rng.multivariate_normal(
                *_last_state(system, self.design, weakref.ref(history))
            )
        states = recur(*writable(system.transition, steps))
        covariates = np.column_stack([np.ones(len(states)), self.design.covariates.covariate_values(binned.centres)])
        predictors, counts, signals = system.predictors(states, covariates), 0 * binned.counts, None
        if self.design.has_counts:
            counts = poisson_counts(
                np.exp(np.minimum(predictors[:, :n], 300)) * binned.mask * binned.bin_width, rng, cap
            )
        if self.design.has_signals:
            signals = rng.normal(predictors[:, n:], np.sqrt(system.signal_noise))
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

"""The ``HiddenState`` of a linear system."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppmodels.data import Counts, Events
from ppmodels.distributions._abilities import OutputScores, PathMoments
from ppmodels.distributions.state_space._design import StateDesign
from ppmodels.distributions.state_space._filter import by_moments, filtered, writable
from ppmodels.distributions.state_space._smoother import at_mode, variational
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

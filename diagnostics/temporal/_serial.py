"""Checks of what is left in time: dependence between rescaled intervals, and signals' errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from ppmodels._core.errors import check_integer
from ppmodels._core.plotting import axes
from ppmodels._core.precision import in_float64
from ppmodels.diagnostics.core._verdict import LEVEL, JointTest, Verdict, check_stateful
from ppmodels.diagnostics.temporal._clock import Rescaled, joined, to_uniforms
from ppmodels.diagnostics.temporal._rescaling import Uniformity
from ppmodels.inference import Fit

FEWEST_INTERVALS = 20


@dataclass(frozen=True, repr=False)
class Autocorrelation(Verdict):
    """The autocorrelation of normal scores at lags 1, 2, ..., with Ljung and Box's joint test.

    Attributes:
        values: The mean over the draws.
        limit: Of a band that holds all the lags at once, 95% of the time.
    """

    name: str
    p_value: float
    values: np.ndarray
    limit: float
    _hints: tuple[str, str]

    @classmethod
    def of(cls, name: str, scores: np.ndarray, n_lags: int | None, hints: tuple[str, str]) -> "Autocorrelation":
        n, centred = scores.shape[1], scores - scores.mean(axis=1, keepdims=True)
        lags = np.arange(1, 1 + (int(np.clip(n // 10, 1, 10)) if n_lags is None else check_integer("n_lags", n_lags)))
        if lags[-1] > n // 2:
            raise ValueError(f"n_lags can be at most half the {n} intervals; got {n_lags}.")
        values = np.array([np.einsum("dn,dn->d", centred[:, k:], centred[:, :-k]) for k in lags]).T
        values /= np.maximum(np.sum(centred**2, axis=1, keepdims=True), 1e-300)
        # In a short series the statistic varies more than a chi-square does, by this factor.
        wider = max(1 + (2 * len(lags) - 5) / n, 1)
        p_value = np.mean(chdtrc(len(lags) / wider, n * (n + 2) * np.sum(values**2 / (n - lags), axis=1) / wider))
        limit = ndtri((1 + (1 - LEVEL) ** (1 / len(lags))) / 2) / np.sqrt(n)
        return cls(name, float(p_value), values.mean(axis=0), float(limit), hints)

    @property
    def finding(self) -> str:
        k = int(np.argmax(np.abs(self.values)))
        hint = f" {self._hints[bool(self.values[k] < 0)]}" * self.rejected
        return f"The largest of {len(self.values)} lags is {self.values[k]:.2f}, at lag {k + 1}.{hint}"

    def plot(self, ax: Any = None) -> Any:
        ax, lags = axes(ax, (4.6, 3.8)), np.arange(1, len(self.values) + 1)
        ax.axhspan(-self.limit, self.limit, color="0.92", label="95% limits for all lags")
        ax.axhline(0, color="0.6", linewidth=0.8)
        ax.bar(lags, self.values, 0.4, color=self._unwhiten)
        ax.margins(y=0.1)
        ax.set(xlabel="lag", ylabel="autocorrelation", xticks=lags[:: -(-len(lags) // 10)])
        return self._titled(ax, 1)


@in_float64
def interval_autocorrelation(
    fit: Fit, data: Any = None, *, n_lags: int | None = None, seed: int = 0
) -> Autocorrelation:
    """Test whether successive rescaled intervals are independent. By default there are up to 10 lags."""
    return autocorrelation_of(Rescaled(fit, data, 64, FEWEST_INTERVALS, seed), n_lags, seed)


def autocorrelation_of(rescaled: Any, n_lags: int | None, seed: int) -> Autocorrelation:
    uniforms = to_uniforms(joined(rescaled.gaps(np.random.default_rng(seed))))
    hints = (
        "Long intervals follow long ones: the rate drifts in a way that the model misses.",
        "Long intervals follow short ones, as with adaptation or a rhythm.",
    )
    edge = 0.01 / rescaled.n_events  # so that a tie does not have an infinite score
    return Autocorrelation.of("Interval autocorrelation", ndtri(np.clip(uniforms, edge, 1 - edge)), n_lags, hints)


@in_float64
def innovation_check(fit: Fit, data: Any = None) -> JointTest:
    """For a state-space model's signals: test that each one's errors, one step ahead, are normal and independent."""
    rescaled = Rescaled(check_stateful(fit), data, 8, -1)
    if not fit._traits.has_signals:
        raise ValueError(f"{fit.model!r} has no signals. Use pp.diagnostics.time_rescaling.")
    signals = np.concatenate([each.signals for each in rescaled.records])
    errors = np.array(
        [np.vstack([state.innovations(whole)[-n_new:] for state, whole, n_new in own]) for own in rescaled.by_state()]
    )
    parts: dict[Any, Verdict] = {}
    for k, seen in enumerate(~np.isnan(signals.T)):
        if seen.sum() >= FEWEST_INTERVALS:
            hints = ("The state misses some of its dynamics: try more states.",) * 2
            parts[k, "distribution"] = Uniformity.of(
                f"Errors of signal {k}", ndtr(errors[:, seen, k]), rescaled.conservative
            )
            parts[k, "autocorrelation"] = Autocorrelation.of(
                f"Autocorrelation of signal {k}", errors[:, seen, k], None, hints
            )
    if not parts:
        raise ValueError(f"This check needs a signal with at least {FEWEST_INTERVALS} values.")
    return JointTest("Signals", parts)

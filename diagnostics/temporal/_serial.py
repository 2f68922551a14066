"""Checks of what is left in time: dependence between rescaled intervals, smoothed residuals, and signals' errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from ppmodels._core.errors import check_integer, check_positive
from ppmodels._core.plotting import axes, label_time, plain, shade_gaps
from ppmodels._core.precision import in_float64
from ppmodels.data._clock import Clock
from ppmodels.diagnostics._verdict import LEVEL, JointTest, Verdict, check_stateful
from ppmodels.diagnostics.temporal._clock import Rescaled, joined, to_uniforms
from ppmodels.diagnostics.temporal._rescaling import Uniformity
from ppmodels.domains._stretches import NO_GAPS
from ppmodels.inference import Fit

FEWEST_INTERVALS = 20
_CELLS = 400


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
        ax.bar(lags, self.values, 0.4, color=self._colour)
        ax.margins(y=0.1)
        ax.set(xlabel="lag", ylabel="autocorrelation", xticks=lags[:: -(-len(lags) // 10)])
        return self._titled(ax, 1)


@in_float64
def interval_autocorrelation(
    fit: Fit, data: Any = None, *, n_lags: int | None = None, seed: int = 0
) -> Autocorrelation:
    """Test whether successive rescaled intervals are independent. By default there are up to 10 lags."""
    return autocorrelation_of(Rescaled(fit, data, 64, FEWEST_INTERVALS), n_lags, seed)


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


@dataclass(frozen=True, repr=False)
class SmoothedResiduals(Verdict):
    """The smoothed events less the smoothed intensity, summed over channels and replicates.

    Attributes:
        times: For replicates, from the start of each.
        values, lower, upper: In events per unit of time. The band holds the whole curve 95% of the time.
        bandwidth: The Gaussian kernel's standard deviation.
    """

    name = "Residuals in time"
    p_value: float
    times: np.ndarray
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    bandwidth: float
    _clock: Clock
    _of_replicates: bool
    _gaps: np.ndarray

    @property
    def finding(self) -> str:
        k = np.argmax(np.abs(self.values) / np.maximum(self.upper - self.lower, 1e-300))
        precision = self.times[1] - self.times[0]
        if self._of_replicates:
            place = f"{self._clock.with_unit(f'{self.times[k]:.3g}')} from the start of each replicate"
        else:
            place = self._clock.show_near(self.times[k], precision)
        if not self.rejected:
            bandwidth = self._clock.with_unit(f"{self.bandwidth:.3g}")
            return f"Within the band, at a bandwidth of {bandwidth}. The largest residual is near {place}."
        word = "more" if self.values[k] > 0 else "fewer"
        return f"There are {word} events than the model expects near {place}: try a rate that varies."

    def plot(self, ax: Any = None) -> Any:
        ax = axes(ax, (6, 3.6))
        ax.fill_between(self.times, self.lower, self.upper, color="0.92", label="95% band for the whole curve")
        ax.axhline(0, color="0.6", linewidth=0.8)
        ax.plot(self.times, self.values, color=self._colour, linewidth=1.2)
        shade_gaps(ax, self._gaps, (self.times[0], self.times[-1]))
        if self._of_replicates:
            unit = self._clock.with_unit("").strip() or "time"
            ax.set_xlabel(plain(f"{unit} from the start of each replicate"))
        else:
            label_time(ax.xaxis, self._clock)
        ax.set_ylabel(plain(f"observed less expected, per {self._clock.word}"))
        return self._titled(ax, 1)


@in_float64
def smoothed_residuals(fit: Fit, data: Any = None, *, bandwidth: Any = None, seed: int = 0) -> SmoothedResiduals:
    """Show and test when a fit has too many or too few events.

    The band is from Poisson counts with the fitted means. The default bandwidth is a thirtieth of the longest window.
    A hidden state follows the events even within a bin, so it absorbs much of a sudden burst.
    """
    return residuals_of(Rescaled(fit, data, 32, 0), bandwidth, seed)


def residuals_of(rescaled: Any, bandwidth: Any, seed: int) -> SmoothedResiduals:
    rng = np.random.default_rng(seed)
    records, length = rescaled.records, max(record.duration for record in rescaled.records)
    sd = length / 30 if bandwidth is None else check_positive("bandwidth", records[0]._clock.duration(bandwidth))
    edges, starts = np.linspace(0, length, _CELLS + 1), [record.window[0] for record in records]
    places = np.concatenate([record._places - start for record, start in zip(records, starts, strict=True)])
    cells = np.searchsorted(edges[1:-1], places, "right")
    if rescaled.is_binned:
        counts = np.bincount(cells, sum(each.counts for each in rescaled.bins), _CELLS)
        means = np.array(
            [np.bincount(cells, row, _CELLS) for row in np.sum([each.spent(rng) for each in rescaled.bins], 0)]
        )
    else:
        clocks = rescaled.at(
            "observed_compensators", [np.minimum(each.window[0] + edges, each.window[1]) for each in records]
        )
        counts, means = np.bincount(cells, minlength=_CELLS), np.maximum(np.diff(np.sum(clocks, axis=(0, 3))), 0)
    times, mean = (edges[1:] + edges[:-1]) / 2, means.mean(axis=0)
    kernel = np.exp(-(((times[:, None] - times) / sd) ** 2) / 2)
    kernel /= kernel.sum(axis=1, keepdims=True) * edges[1]
    # The smoothed rate as a count, to the power 2/3, has no skew. Where hardly an event is expected, the half keeps a
    # single one from counting as many standard deviations.
    unit = (kernel**2 @ mean + 1e-9 * kernel.max(axis=1) ** 2) / (kernel @ mean + 1e-9 * kernel.max(axis=1))
    unit = np.maximum(unit, kernel.max(axis=1) / 2)

    def largest(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
        seen, due = (each @ kernel.T / unit + 0.5 for each in (observed, expected))
        return np.abs((seen ** (2 / 3) - due ** (2 / 3)) / due ** (1 / 6)).max(axis=1)

    null, due = largest(rng.poisson(mean, (999, _CELLS)), mean), kernel @ mean / unit + 0.5
    p_value = np.mean(1 + np.sum(null >= largest(counts, means)[:, None], axis=1)) / 1000
    reach, alone = np.quantile(null, 1 - LEVEL) * due ** (1 / 6), len(records) == 1
    lower, upper = (unit * (np.maximum(due ** (2 / 3) + sign * reach, 0) ** 1.5 - due) for sign in (-1, 1))
    return SmoothedResiduals(
        float(p_value),
        times + alone * starts[0],
        kernel @ (counts - mean),
        lower,
        upper,
        sd,
        records[0]._clock,
        not alone,
        records[0].gaps if alone else NO_GAPS,
    )

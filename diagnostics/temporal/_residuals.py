"""When a fit has too many or too few events."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.errors import check_positive
from ppmodels._core.plotting import axes, label_time, plain, shade_gaps
from ppmodels._core.precision import in_float64
from ppmodels.data.core._clock import Clock
from ppmodels.diagnostics.core._verdict import LEVEL, Verdict
from ppmodels.diagnostics.temporal._clock import Rescaled
from ppmodels.domains._stretches import NO_GAPS
from ppmodels.inference import Fit

_CELLS = 400
# How many of each default bandwidth make up the window, and its share of the level. The narrow one gets little, since
# with self-excitation the intensity follows each burst, and its test is then lenient.
_DEFAULT_BANDWIDTHS = {30: 0.8, 150: 0.2}


@dataclass(frozen=True, repr=False)
class SmoothedResiduals(Verdict):
    """The smoothed events less the smoothed intensity, summed over channels and replicates.

    Attributes:
        times: For replicates that start at different times, from the start of each.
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
            is_within = np.all((self.lower <= self.values) & (self.values <= self.upper))
            where = "Within the band" if is_within else "At the band's edge"
            return f"{where}, at a bandwidth of {bandwidth}. The largest residual is near {place}."
        word = "more" if self.values[k] > 0 else "fewer"
        return f"There are {word} events than the model expects near {place}: try a rate that varies."

    def plot(self, ax: Any = None) -> Any:
        ax = axes(ax, (6, 3.6))
        ax.fill_between(self.times, self.lower, self.upper, color="0.92", label="95% band for the whole curve")
        ax.axhline(0, color="0.6", linewidth=0.8)
        ax.plot(self.times, self.values, color=self._unwhiten, linewidth=1.2)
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

    The band is from Poisson counts with the fitted means. By default two bandwidths are tested together: a 30th
    and a 150th of the longest window. The narrow one is shown if it alone finds a misfit.
    A hidden state follows the events even within a bin, so it absorbs much of a sudden burst.
    """
    return residuals_of(Rescaled(fit, data, 32, 0, seed), bandwidth, seed)


def residuals_of(rescaled: Any, bandwidth: Any, seed: int) -> SmoothedResiduals:
    rng = np.random.default_rng(seed)
    records, length = rescaled.records, max(record.duration for record in rescaled.records)
    widths = [length / parts for parts in _DEFAULT_BANDWIDTHS]
    shares = np.array(list(_DEFAULT_BANDWIDTHS.values()))
    if bandwidth is not None:
        widths = [check_positive("bandwidth", records[0]._clock.duration(bandwidth))]
        shares = np.ones(1)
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
            "_observed_compensators", [np.minimum(each.window[0] + edges, each.window[1]) for each in records]
        )
        counts, means = np.bincount(cells, minlength=_CELLS), np.maximum(np.diff(np.sum(clocks, axis=(0, 3))), 0)
    times, mean = (edges[1:] + edges[:-1]) / 2, means.mean(axis=0)
    smoothers = [_Smoother.of(times, width, mean) for width in widths]
    simulated = rng.poisson(mean, (999, _CELLS))
    nulls = np.array([each.largest(simulated, mean) for each in smoothers])
    observed = np.array([each.largest(counts, means) for each in smoothers])
    # By bandwidth and draw. They are joined by Sidak's rule, with unequal shares.
    p_values = (1 + np.sum(nulls[:, None] >= observed[:, :, None], axis=2)) / 1000
    least = np.min(p_values / shares[:, None], axis=0)
    p_value = np.mean(1 - np.prod(1 - np.minimum(np.outer(shares, least), 1), axis=0))
    # The widest that shows a misfit, or else the widest.
    k = int(np.argmax(p_values.mean(axis=1) < LEVEL * shares))
    shown = smoothers[k]
    limit = np.quantile(nulls[k], 1 - LEVEL * shares[k])
    alone = len(records) == 1
    is_on_one_clock = alone or (starts[0] != 0 and len(set(starts)) == 1)
    return SmoothedResiduals(
        float(p_value),
        times + is_on_one_clock * starts[0],
        shown.kernel @ (counts - mean),
        *shown.band(mean, limit),
        shown.width,
        records[0]._clock,
        not is_on_one_clock,
        records[0].gaps if alone else NO_GAPS,
    )


@dataclass(frozen=True)
class _Smoother:
    """A Gaussian kernel between cells. ``unit`` turns a smoothed rate into a count."""

    width: float
    kernel: np.ndarray
    unit: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, width: float, mean: np.ndarray) -> "_Smoother":
        kernel = np.exp(-(((times[:, None] - times) / width) ** 2) / 2)
        kernel /= kernel.sum(axis=1, keepdims=True) * (times[1] - times[0])
        peak = kernel.max(axis=1)
        unit = (kernel**2 @ mean + 1e-9 * peak**2) / (kernel @ mean + 1e-9 * peak)
        return cls(width, kernel, np.maximum(unit, peak / 2))

    def _count(self, cells: np.ndarray) -> np.ndarray:
        """Where hardly an event is expected, the half keeps a single one from counting as many standard deviations."""
        return cells @ self.kernel.T / self.unit + 0.5

    def largest(self, observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Of the residuals. A count to the power 2/3 has no skew."""
        seen = self._count(observed)
        due = self._count(expected)
        return np.abs((seen ** (2 / 3) - due ** (2 / 3)) / due ** (1 / 6)).max(axis=1)

    def band(self, mean: np.ndarray, limit: float) -> tuple[np.ndarray, np.ndarray]:
        due = self._count(mean)
        reach = limit * due ** (1 / 6)
        lower, upper = (self.unit * (np.maximum(due ** (2 / 3) + sign * reach, 0) ** 1.5 - due) for sign in (-1, 1))
        return lower, upper

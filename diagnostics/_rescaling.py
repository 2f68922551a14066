"""The time-rescaling check."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.plotting import ALERT_COLOUR, MODEL_COLOUR, axes
from ppmodels._core.precision import in_float64
from ppmodels.data import Counts
from ppmodels.data._record import Timed
from ppmodels.data._replicates import total_count
from ppmodels.diagnostics._held_out import HeldOut, held_out
from ppmodels.diagnostics._verdict import LEVEL, Verdict, check_fit
from ppmodels.inference import Fit
from ppmodels.inference._draws import at_places, flat_draws

_MOST_DRAWS = 256
_MOST_VALUES = 20_000_000


@dataclass(frozen=True, repr=False)
class Rescaling(Verdict):
    """Rescaled intervals against the uniform distribution, by the Kolmogorov-Smirnov distance.

    Attributes:
        p_value: The mean of the draws' p-values, which is the posterior predictive p-value.
        statistic: The mean of the draws' distances.
        uniforms: The posterior mean of ``1 - exp(-rescaled interval)`` for each event, shape ``(n,)``.
        draws: The same for each draw, shape ``(draws, n)``.
        conservative: Whether the model was fitted to these very events, which makes rejection rarer than 5%.
    """

    name = "Time rescaling"
    p_value: float
    statistic: float
    uniforms: np.ndarray
    draws: np.ndarray
    conservative: bool

    @property
    def finding(self) -> str:
        text = f"KS distance {self.statistic:.3f} over {len(self.uniforms)} intervals."
        if not self.rejected:
            return text + " The test is conservative, as the fit saw these events." * self.conservative
        ties = int(np.sum(self.uniforms == 0))
        if ties > self.statistic * len(self.uniforms) / 2:
            return f"{text} {ties} intervals are zero: the times are too coarsely rounded for this test."
        gaps = -np.log1p(-np.minimum(self.uniforms, 1 - 1e-16))
        if abs(np.log(gaps.mean())) > abs(np.log(gaps.std() / gaps.mean() + 1e-12)):
            return f"{text} There are {'more' if gaps.mean() < 1 else 'fewer'} events than the model expects."
        if gaps.std() > gaps.mean():
            return f"{text} Events are more clustered than the model allows: try a varying rate, or excitation."
        return f"{text} Events are more regular than the model allows, as with a refractory period."

    def plot(self, ax: Any = None) -> Any:
        """The KS plot as a difference from uniform, with the 95% limits and the draws' spread."""
        from scipy.stats import kstwo

        ax, n = axes(ax, (4.6, 3.8)), len(self.uniforms)
        ranks = np.unique(np.linspace(0, n - 1, 2000).astype(int))
        expected = (ranks + 0.5) / n
        excess = np.sort(self.draws, axis=1)[:, ranks] - expected
        limit = kstwo.isf(LEVEL, n) - 0.5 / n
        colour = ALERT_COLOUR if self.rejected else MODEL_COLOUR
        ax.axhspan(-limit, limit, color="0.92", label="95% limits")
        ax.axhline(0, color="0.6", linewidth=0.8)
        if len(excess) > 1:
            spread = np.quantile(excess, [0.05, 0.95], axis=0)
            ax.fill_between(expected, *spread, color=colour, alpha=0.3, linewidth=0, label="90% of draws")
        ax.plot(expected, excess.mean(axis=0), color=colour, linewidth=1.2, label="data")
        ax.set(xlim=(0, 1), xlabel="uniform quantile", ylabel="rescaled interval minus quantile")
        ax.set_title(f"{self.name}: p {self._shown_p}")
        ax.margins(y=0.25)
        ax.legend(frameon=False, fontsize="small", ncols=3, loc="upper center", columnspacing=1)
        return ax


@in_float64
def time_rescaling(fit: Fit, data: Any = None, *, seed: int = 0) -> Rescaling:
    """Test whether the events, on the clock of the integrated intensity, are a unit-rate Poisson process.

    With ``z`` the integral of the intensity between successive events, ``1 - exp(-z)`` is uniform under the
    true model. Rescaled replicates and channels are laid end to end, so the unfinished interval that closes one
    runs on into the next and short trials bring no bias. Up to 256 draws are used.

    Args:
        fit: A fit in time.
        data: Events that follow the fitted window, or new replicates. The default is the fitted data.
        seed: For ``Counts``, whose events are placed at random within their bins.

    Example:
        >>> pp.diagnostics.time_rescaling(pp.fit(pp.Poisson(), pp.datasets.ridgecrest())).rejected
        True
    """
    from scipy.stats import kstwo

    records = check_fit(fit, Timed, "Time rescaling needs data in time.")._records
    target = HeldOut(fit, records, records, (0,) * len(records)) if data is None else held_out(fit, data)
    n = total_count(target.scored)
    if n == 0:
        raise ValueError("Time rescaling needs at least one event, and these data have none.")
    draws = flat_draws(fit, int(np.clip(_MOST_VALUES // n, 8, _MOST_DRAWS)))
    gaps = np.concatenate(list(rescaled_gaps(target, draws, seed)))
    uniforms = -np.expm1(-np.maximum(gaps, 0))
    distances = np.abs(np.sort(uniforms, axis=1) - (np.arange(n) + 0.5) / n).max(axis=1) + 0.5 / n
    p_value = float(np.mean(kstwo.sf(distances, n)))
    fitted_here = data is None and fit.method is not None
    return Rescaling(p_value, float(distances.mean()), uniforms.mean(axis=0), uniforms, fitted_here)


def rescaled_gaps(target: HeldOut, draws: Any, seed: int) -> Iterator[np.ndarray]:
    """For each chunk of draws, shape ``(draws, events)``: channel after channel, and in each, record after record."""
    binned = isinstance(target.scored[0], Counts)
    binary = any(process._is_binary for process, _ in target.fit.model._sites(target.fit.params, target.whole))
    if binned:
        places = [_placed(record, np.random.default_rng([seed, k])) for k, record in enumerate(target.scored)]
        at = [record.centres for record in target.scored]
    else:
        at = [np.concatenate([[each.window[0]], each.times, [each.window[1]]]) for each in target.scored]
    for parts in at_places(target.fit, "_intensity" if binned else "_compensator", target.whole, at, draws):
        elapsed, positions = np.zeros((len(parts[0]), 1)), [np.zeros((len(parts[0]), 1))]
        for channel in range(target.scored[0]._n_channels):
            for k, (record, values) in enumerate(zip(target.scored, parts, strict=True)):
                if binned:
                    masses = values[..., channel] * record.mask[:, channel] * record.bin_width
                    bins, fractions = places[k][channel]
                    if binary:  # the clock stops at the bin's first event, as the rest of the bin was not seen
                        masses[:, bins] = -np.log1p(fractions * np.expm1(-masses[:, bins]))
                        fractions = np.ones(len(bins))
                    own = np.cumsum(masses, axis=1)[:, bins] - (1 - fractions) * masses[:, bins]
                    total = masses.sum(axis=1, keepdims=True)
                else:
                    integral = values[:, 1:, channel] - values[:, :1, channel]
                    own, total = integral[:, :-1][:, record._codes == channel], integral[:, -1:]
                positions.append(elapsed + own)
                elapsed = elapsed + total
        yield np.diff(np.concatenate(positions, axis=1), axis=1)


def _placed(record: Counts, rng: np.random.Generator) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each channel, the bin of each event and its uniform place in it: exact for Poisson counts."""
    placed = []
    for counts in record.counts.T:
        bins = np.repeat(np.arange(len(counts)), counts)
        placed.append((bins, np.sort(bins + rng.random(len(bins))) - bins))
    return placed

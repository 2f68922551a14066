"""The time-rescaling check, in continuous time and in bins."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppmodels._core.plotting import DATA_COLOUR, axes
from ppmodels._core.precision import in_float64
from ppmodels.diagnostics.core._verdict import LEVEL, Verdict
from ppmodels.diagnostics.temporal._bins import Bins
from ppmodels.diagnostics.temporal._clock import Rescaled, joined, to_uniforms
from ppmodels.inference import Fit

# Of the mean interval. A Poisson process has about this share of its intervals below that.
_SHORT = 0.05
_PLACEMENTS = 8
_NULL_RUNS = 199
# The null distribution hardly changes with the number of events beyond this many.
_NULL_EVENTS = 400
_CELLS = 128


@dataclass(frozen=True, repr=False)
class Uniformity(Verdict):
    """Values against the uniform distribution, by the Kolmogorov-Smirnov distance.

    Attributes:
        p_value: The mean of the draws' p-values. The fitted data are tested at one draw.
        statistic: The mean of the draws' distances.
        draws: The values for each posterior draw, shape ``(draws, n)``. ``uniforms`` is their mean.
        conservative: Whether it is at an estimate from these very data, which makes rejection rarer than 5%.
    """

    name: str
    p_value: float
    statistic: float
    draws: np.ndarray
    conservative: bool = False

    @classmethod
    def of(cls, name: str, uniforms: np.ndarray, conservative: bool = False) -> Any:
        from scipy.stats import kstwo

        n = uniforms.shape[1]
        distances = np.abs(np.sort(uniforms, axis=1) - (np.arange(n) + 0.5) / n).max(axis=1) + 0.5 / n
        return cls(name, float(np.mean(kstwo.sf(distances, n))), float(distances.mean()), uniforms, conservative)

    @property
    def uniforms(self) -> np.ndarray:
        return self.draws.mean(axis=0)

    @property
    def finding(self) -> str:
        text, values = f"KS distance {self.statistic:.3f} over {self.draws.shape[1]} values.", self.uniforms
        if not self.rejected:
            return text
        if abs(values.mean() - 0.5) > abs(values.std() - 12**-0.5):
            return f"{text} They are {'larger' if values.mean() > 0.5 else 'smaller'} than the model expects."
        return f"{text} They vary {'more' if values.var() > 1 / 12 else 'less'} than the model expects."

    def plot(self, ax: Any = None) -> Any:
        """The KS plot as a difference from uniform, with the 95% limits and the draws' spread."""
        from scipy.stats import kstwo

        ax, n = axes(ax, (4.6, 3.8)), self.draws.shape[1]
        (expected, excess), limit = self._excess(), kstwo.isf(LEVEL, n) - 0.5 / n
        ax.axhspan(-limit, limit, color="0.92", label="95% limits")
        ax.axhline(0, color="0.6", linewidth=0.8)
        if len(excess) > 1:
            spread = np.quantile(excess, [0.05, 0.95], axis=0)
            ax.fill_between(expected, *spread, color=self._unwhiten, alpha=0.3, linewidth=0, label="90% of draws")
        ax.plot(expected, excess.mean(axis=0), color=self._unwhiten, linewidth=1.2, label="data")
        self._add_to_plot(ax)
        ax.set(xlim=(0, 1), xlabel="uniform quantile", ylabel="transformed value minus quantile")
        return self._titled(ax, 2)

    def _add_to_plot(self, ax: Any) -> None:
        pass

    def _excess(self) -> tuple[np.ndarray, np.ndarray]:
        n = self.draws.shape[1]
        ranks = np.unique(np.linspace(0, n - 1, 2000).astype(int))
        return (ranks + 0.5) / n, np.sort(self.draws, axis=1)[:, ranks] - (ranks + 0.5) / n


@dataclass(frozen=True, repr=False)
class Rescaling(Uniformity):
    """``1 - exp(-rescaled interval)`` for each event, against the uniform distribution.

    Attributes:
        uncorrected: For bins, the same test with every event at its bin's end, which rejects true models when the bins
            are coarse. It is there for contrast.
    """

    uncorrected: "Rescaling | None" = None

    @property
    def finding(self) -> str:
        text = f"KS distance {self.statistic:.3f} over {len(self.uniforms)} intervals."
        if not self.rejected:
            return text
        ties = int(np.sum(self.uniforms == 0))
        if ties > self.statistic * len(self.uniforms) / 2:
            return f"{text} {ties} intervals are zero: the times are too coarsely rounded for this test."
        gaps = -np.log1p(-np.minimum(self.uniforms, 1 - 1e-16))
        if abs(np.log(gaps.mean())) > abs(np.log(gaps.std() / gaps.mean() + 1e-12)):
            return f"{text} There are {'more' if gaps.mean() < 1 else 'fewer'} events than the model expects."
        has_many_short = np.mean(gaps < _SHORT * gaps.mean()) > _SHORT
        if gaps.std() > gaps.mean() or has_many_short:
            return f"{text} Events are more clustered than the model allows: try a varying rate, or excitation."
        return f"{text} Events are more regular than the model allows, as with a refractory period."

    def _add_to_plot(self, ax: Any) -> None:
        if self.uncorrected is not None:
            expected, excess = self.uncorrected._excess()
            ax.plot(expected, excess.mean(axis=0), ":", color=DATA_COLOUR, linewidth=0.8, label="uncorrected")


@in_float64
def time_rescaling(fit: Fit, data: Any = None, *, seed: int = 0) -> Rescaling:
    """Test whether the events, on the clock of the integrated intensity, are a unit-rate Poisson process.

    With ``z`` the integral of the intensity between successive events, ``1 - exp(-z)`` is uniform under the
    true model. Rescaled replicates and channels are laid end to end, so the unfinished interval that closes one
    runs on into the next and short trials bring no bias. Models in bins are tested as in ``discrete_rescaling``;
    a state-space model by its predictions one step ahead.

    Args:
        fit: A fit in time.
        data: Events that follow the fitted window, or new replicates. The default is the fitted data.
        seed: For the posterior draw at which the fitted data are tested, and the places of events within their bins.

    Example:
        >>> pp.diagnostics.time_rescaling(pp.fit(pp.Poisson(), pp.datasets.ridgecrest())).rejected
        True
    """
    rescaled, rng = Rescaled(fit, data, 256, seed=seed), np.random.default_rng(seed)
    if rescaled.is_binned:
        rescaled.most = min(rescaled.most, 32)
        return rescaling_in_bins(rescaled.bins, rng, rescaled.conservative)
    return Rescaling.of("Time rescaling", to_uniforms(joined(rescaled.gaps(rng))), rescaled.conservative)


def rescaling_in_bins(bins: list[Bins], rng: np.random.Generator, conservative: bool) -> Rescaling:
    from scipy.stats import kstwo

    placed = [to_uniforms(joined([each.gaps(rng) for each in bins])) for _ in range(_PLACEMENTS)]
    n, null = placed[0].shape[1], _null_distances(bins, rng)
    distances = np.array([_distance(np.concatenate(rows)) for rows in zip(*placed, strict=True)])
    p_values = (1 + np.sum(null >= np.sqrt(n) * distances[:, None], axis=1)) / (len(null) + 1)
    # Beyond all the simulations, the distribution for a single placement is a bound.
    p_values = np.where(np.sqrt(n) * distances > null.max(), np.minimum(p_values, kstwo.sf(distances, n)), p_values)
    plain = Rescaling.of(
        "Uncorrected rescaling", to_uniforms(joined([each.whole_gaps() for each in bins])), conservative
    )
    corrected = Rescaling("Time rescaling", float(p_values.mean()), float(distances.mean()), placed[0], conservative)
    return replace(corrected, uncorrected=plain)


def _distance(uniforms: np.ndarray) -> float:
    counts = np.bincount((uniforms.ravel() * _CELLS).astype(int), minlength=_CELLS + 1)
    return float(np.abs(np.cumsum(counts[:_CELLS]) / uniforms.size - np.arange(1, _CELLS + 1) / _CELLS).max())


def _null_distances(bins: list[Bins], rng: np.random.Generator) -> np.ndarray:
    """Times the root of the number of events, for independent bins with these expected counts."""
    masses = np.concatenate([(each.masses if each.mixing is None else each.spent(rng)).mean(axis=0) for each in bins])
    binary = bins[0].binary
    means = -np.expm1(-masses) if binary else masses
    if means.sum() > _NULL_EVENTS:  # twenty runs of bins, from all over
        totals = np.append(0, np.cumsum(means))
        starts = np.arange(20) * totals[-1] / 20
        ends = zip(
            np.searchsorted(totals, starts, "right") - 1,
            np.searchsorted(totals, starts + _NULL_EVENTS / 20),
            strict=True,
        )
        masses = np.concatenate([masses[first:stop] for first, stop in ends])
    edges, distances = np.append(0, np.cumsum(masses)), np.zeros(_NULL_RUNS)
    for k in range(_NULL_RUNS):
        owners = np.sort(np.searchsorted(edges, edges[-1] * rng.random(rng.poisson(edges[-1])), "right") - 1)
        owners = np.unique(owners) if binary else owners
        if len(owners):
            places, own = rng.random((_PLACEMENTS, len(owners))), masses[owners]
            if binary:
                gaps = edges[owners] - np.append(0, edges[owners[:-1] + 1]) - np.log1p(places * np.expm1(-own))
            else:
                gaps = np.diff(np.sort(edges[owners] + places * own), prepend=0)
            distances[k] = np.sqrt(len(owners)) * _distance(-np.expm1(-gaps))
    return distances

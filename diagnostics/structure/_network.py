"""What a self-exciting fit says about its kernels, its network and its stability."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppmodels._core.errors import check_positive
from ppmodels._core.plotting import MODEL_COLOUR, axes, plain
from ppmodels._core.precision import in_float64
from ppmodels.data._replicates import time_span
from ppmodels.diagnostics.core._verdict import check_fit
from ppmodels.distributions import SelfExcitation
from ppmodels.distributions.excitation._link_prior import SparseLinkPrior
from ppmodels.inference import Estimate, Fit
from ppmodels.inference.core._result import EXACT, PRIOR
from ppmodels.inference.engines.labels._backends import Labels
from ppmodels.inference.engines.links._structure import Links
from ppmodels.inference.posterior._draws import count, flat_draws
from ppmodels.inference.posterior._stability import branching_matrix, spectral_radius

_MOST_PANELS = 8


def excitations(fit: Fit, most: int) -> Iterator[SelfExcitation]:
    """That of each of some draws."""
    draws = flat_draws(check_fit(fit), most)
    for k in range(count(draws)):
        sites = fit.model.sites({name: values[k] for name, values in draws.items()}, fit._records)
        excitation = sites[0][0]._excitation
        if len(sites) != 1 or excitation is None:
            raise ValueError(
                f"This needs one self-exciting process for all the data, which {fit.model!r} does not have."
            )
        yield excitation


@dataclass(frozen=True, repr=False)
class Network:
    """The branching matrix over the draws, shape ``(draws, target, source)``, and its largest eigenvalue."""

    draws: np.ndarray
    spectral_radius: Estimate
    targets: tuple[Any, ...]
    sources: tuple[Any, ...]
    _has_zeros: bool = False

    @property
    def probability(self) -> np.ndarray:
        """That each link is present, shape ``(target, source)``. It needs a prior that has exact zeros."""
        if not self._has_zeros:
            raise ValueError(
                "No draw of this fit could have an absent link. Fit pp.Hawkes(exact_zeros=True), with constant "
                "baselines and no space, by its default method."
            )
        return np.mean(self.draws > 0, axis=0)

    @property
    def interval_if_present(self) -> tuple[np.ndarray, np.ndarray]:
        """Each link's lower and upper end, given that it is present. They are NaN for one that no draw has."""
        tail, is_seen = (1 - self.spectral_radius.level) / 2, (self.draws > 0).any(axis=0)
        ends = np.full((2, *is_seen.shape), np.nan)
        ends[:, is_seen] = np.nanquantile(
            np.where(self.draws > 0, self.draws, np.nan)[:, is_seen], [tail, 1 - tail], axis=0
        )
        return ends[0], ends[1]

    @property
    def probability_unstable(self) -> float:
        """That the spectral radius is 1 or more, so that the number of events grows without bound."""
        return float(np.mean(self.spectral_radius.draws >= 1))

    def __repr__(self) -> str:
        chance = f"unstable with probability {self.probability_unstable:.2g}"
        return f"Network(spectral radius {self.spectral_radius!r}, {chance})"

    def plot(self, ax: Any = None) -> Any:
        """A square for each link, whose area is its mean; the outline and the dark core are its interval."""
        from matplotlib.patches import Rectangle

        ax, tail = axes(ax, (5, 4.8)), (1 - self.spectral_radius.level) / 2
        lower, upper = np.quantile(self.draws, [tail, 1 - tail], axis=0)
        styles: list[dict[str, Any]] = [
            {"fill": False, "linewidth": 0.6},
            {"alpha": 0.4, "linewidth": 0},
            {"linewidth": 0},
        ]
        for values, style in zip((upper, self.draws.mean(axis=0), lower), styles, strict=True):
            for (row, column), side in np.ndenumerate(0.92 * np.sqrt(values / (upper.max() or 1))):
                ax.add_patch(Rectangle((column - side / 2, row - side / 2), side, side, color=MODEL_COLOUR, **style))
        ax.set(xlim=(-0.5, len(self.sources) - 0.5), ylim=(len(self.targets) - 0.5, -0.5), aspect="equal")
        if len(self.sources) <= 20:
            ax.set_xticks(range(len(self.sources)), map(plain, self.sources))
            ax.set_yticks(range(len(self.targets)), map(plain, self.targets))
        ax.set(xlabel="source", ylabel="target", title=f"Branching ratios; the largest outline is {upper.max():.2g}")
        return ax


@in_float64
def network(fit: Fit, level: float = 0.9) -> Network:
    """The branching matrix of a linear self-exciting fit, its spectral radius, and the chance of instability.

    For ETAS it counts offspring within the window's length, averaged over the magnitudes that simulations draw.

    Example:
        >>> pp.diagnostics.network(pp.fit(pp.Hawkes(), pp.datasets.ridgecrest())).probability_unstable < 0.01
        True
    """
    found = list(excitations(fit, 1000))
    if not found[0].is_linear:
        raise ValueError("Only the identity link has a branching matrix. Use pp.diagnostics.kernels.")
    matrices = np.array([branching_matrix(each, fit._records) for each in found])
    sources = found[0].source_names(fit._records)
    targets = sources[: matrices.shape[1]]
    is_sampled = fit.uncertainty == EXACT and fit.route is not None and fit.route.startswith(Links.title)
    is_sparse = any(isinstance(prior, SparseLinkPrior) for prior in fit.priors.values())
    has_zeros = is_sparse and (is_sampled or fit.uncertainty == PRIOR)
    return Network(matrices, Estimate.of(spectral_radius(matrices), level), targets, sources, has_zeros)


@dataclass(frozen=True, repr=False)
class Kernels:
    """The effect of one event after each lag: its mean and interval, each of shape ``(lags, target, source)``."""

    lags: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    targets: tuple[Any, ...]
    sources: tuple[Any, ...]

    def __repr__(self) -> str:
        return f"Kernels({len(self.targets)} targets, {len(self.sources)} sources, lags to {self.lags[-1]:.3g})"

    def plot(self) -> Any:
        """A panel for each target and source, up to the first eight of each. Returns the figure."""
        import matplotlib.pyplot as plt

        rows, columns = (min(size, _MOST_PANELS) for size in self.mean.shape[1:])
        size = 2.6 + 1.7 * columns, 1.8 + 1.3 * rows
        figure, grid = plt.subplots(
            rows, columns, figsize=size, sharex=True, sharey="col", squeeze=False, layout="constrained"
        )
        for (row, column), ax in np.ndenumerate(grid):
            axes(ax).fill_between(
                self.lags, self.lower[:, row, column], self.upper[:, row, column], color=MODEL_COLOUR, alpha=0.3, lw=0
            )
            ax.plot(self.lags, self.mean[:, row, column], color=MODEL_COLOUR, linewidth=1.2)
            ax.axhline(0, color="0.6", linewidth=0.6)
            ax.set_title(plain(f"{self.sources[column]} → {self.targets[row]}"), fontsize="small")
        figure.supxlabel("lag")
        return figure


@in_float64
def kernels(fit: Fit, max_lag: float | None = None, level: float = 0.9) -> Kernels:
    """The kernels of a Hawkes, ETAS (for an event at the threshold) or GLM fit, with pointwise bands.

    The lags run to the end of the basis, or to where the kernels have fallen to a hundredth of their peak.
    """
    found = list(excitations(fit, 400))
    filters = [each.filters() for each in found]
    if max_lag is None:
        max_lag = filters[0].reach
        if np.isinf(max_lag):
            probes = np.diff(time_span(fit._records))[0] * np.geomspace(1e-9, 1, 2000)
            heights = np.mean([np.abs(each.values(probes)).max(axis=(1, 2)) for each in filters[::20]], axis=0)
            max_lag = probes[heights >= heights.max() / 100].max()
    lags = np.linspace(0, check_positive("max_lag", max_lag), 200)
    draws = np.array([each.values(lags).astype(np.float32) for each in filters])
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    sources = found[0].source_names(fit._records)
    return Kernels(lags, draws.mean(axis=0), lower, upper, sources[: draws.shape[2]], sources)


def co_membership(fit: Fit) -> pd.DataFrame:
    """For a fit with hidden blocks, the probability that each two channels share one. Relabelling cannot change it."""
    if not Labels.suits(check_fit(fit).model):
        raise ValueError(f"{fit.model!r} has no blocks.")
    labels = flat_draws(fit)[Labels.name]
    names = fit._records[0]._names
    return pd.DataFrame([np.mean(labels == column[:, None], axis=0) for column in labels.T], list(names), list(names))

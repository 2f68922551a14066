"""How the types or channels of a fit stand to each other from place to place."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels._core.plotting import axes, draw_band, draw_map, label_time, panels, plain
from ppmodels.data import Pattern
from ppmodels.data._replicates import sizes_of
from ppmodels.inference.posterior._band import Band, places_of, reduced, replicate_of, summarised
from ppmodels.summaries import type_probabilities as kernel_probabilities

if TYPE_CHECKING:
    from ppmodels.inference.posterior._fit import Fit

_MOST_ROWS = 6


@dataclass(frozen=True, repr=False, kw_only=True)
class RiskBand(Band):
    """A relative risk, or the probability of each type with a column for each.

    Attributes:
        median: Of the posterior. Where there are few points, a ratio's mean is far above it, and says little.
        threshold: What ``exceedance`` is about.
        exceedance: The posterior probability of lying above that, shaped like ``mean``. NaN for a fit with no draws.
    """

    median: np.ndarray
    threshold: Any
    exceedance: np.ndarray
    _names: tuple[str, ...]
    _from_shares: Callable[[np.ndarray], np.ndarray]

    def kernel(self, bandwidth: float | None = None) -> np.ndarray:
        """The same quantity from ``pp.summaries.type_probabilities``, which assumes no model."""
        with np.errstate(divide="ignore", invalid="ignore"):
            found = self._from_shares(kernel_probabilities(self._record, bandwidth, at=self.at).values)
        return found.reshape(self.mean.shape)

    def plot(self, ax: Any = None) -> Any:
        """In the plane, maps of the median, of the exceedance, and of the kernel estimate. Else curves with bands."""
        median, lower, upper, above = (
            values.reshape(len(self.at), -1).T for values in (self.median, self.lower, self.upper, self.exceedance)
        )
        if not isinstance(self._record, Pattern) or self._record.dim == 1:
            return self._plot_curves(axes(ax), median, lower, upper)
        shown = range(min(len(median), _MOST_ROWS))[: 1 if len(median) == 2 else None]
        targets = panels(3 * len(shown), (4.6, 3.9))[1] if ax is None else list(np.ravel(ax))
        kernel = self.kernel().reshape(len(self.at), -1).T if len(targets) > 2 else median
        thresholds = np.broadcast_to(self.threshold, len(median))
        maps = []
        for k in shown:
            low, high = np.nanquantile([median[k], np.clip(kernel[k], lower[k].min(), upper[k].max())], [0.005, 0.995])
            style = {"cmap": "YlGnBu", "vmin": low, "vmax": high}
            chance = {"cmap": "RdBu_r", "vmin": 0, "vmax": 1}
            maps.append((median[k], f"{plain(self._names[k])}: model", self._unit, style))
            maps.append((above[k], f"Above {thresholds[k]:.3g}", "posterior probability", chance))
            maps.append((kernel[k], "Kernel estimate", self._unit, style))
        for target, (values, title, label, style) in zip(targets, maps, strict=False):
            draw_map(target, self._record._like(self.at[:0]), self.at, values, title, label, **style)
        return np.array(targets) if ax is None else ax

    def _plot_curves(self, ax: Any, median: Any, lower: Any, upper: Any) -> Any:
        for k, name in enumerate(self._names):
            draw_band(ax, self.at.ravel(), median[k], lower[k], upper[k], f"C{k}", label=plain(name))
        ax.set(xlabel="position", ylabel=self._unit)
        if not isinstance(self._record, Pattern):
            label_time(ax.xaxis, self._record._clock)
        ax.legend(frameon=False)
        return ax


def _names_of(fit: "Fit") -> tuple[Any, ...]:
    names = fit._records[0]._names
    if len(names or ()) < 2:
        raise ValueError(f"This needs two or more types or channels, and {fit._records[0]!r} has none.")
    return names


def relative_risk(
    fit: "Fit", case: Any, control: Any, at: Any, level: float, threshold: Any, replicate: int
) -> RiskBand:
    names = _names_of(fit)
    check_choice("type", case, names)
    others = [name for name in names if name != case]
    if control is not None:
        check_choice("type for the controls", control, others)
    is_control = np.array([name in others if control is None else name == control for name in names])

    def ratio(rates: np.ndarray) -> np.ndarray:
        return rates[..., [names.index(case)]] / rates[..., is_control].sum(axis=-1, keepdims=True)

    against = control if control is not None else others[0] if len(others) == 1 else "the rest"
    return _band(fit, ratio, (f"{case} over {against}",), "ratio of intensities", at, level, threshold, replicate)


def type_probabilities(fit: "Fit", at: Any, level: float, threshold: Any, replicate: int) -> RiskBand:
    def shares(rates: np.ndarray) -> np.ndarray:
        return rates / rates.sum(axis=-1, keepdims=True)

    return _band(fit, shares, tuple(map(str, _names_of(fit))), "probability", at, level, threshold, replicate)


def _band(
    fit: "Fit", compare: Any, names: tuple[str, ...], unit: str, at: Any, level: float, threshold: Any, replicate: int
) -> RiskBand:
    record = replicate_of(fit, replicate)
    places = places_of(fit, record, at)
    if threshold is None:
        counts, exposure = sizes_of(fit._records)
        threshold = compare(counts.sum(axis=0) / exposure.sum(axis=0))
    if np.size(threshold) not in (1, len(names)) or not np.isfinite(threshold).all():
        raise ValueError(f"threshold must be one finite number, or one for each type; got {threshold!r}.")

    def statistics(rates: np.ndarray) -> list[np.ndarray]:
        values = compare(rates)
        return [*summarised(values, level), np.median(values, axis=0), np.mean(values > np.ravel(threshold), axis=0)]

    found = reduced(fit, places, replicate, statistics)
    mean, lower, upper, median, above = found if len(names) > 1 else found[..., 0]
    is_point = fit._n_draws == 1
    own = {"threshold": np.squeeze(threshold)[()], "exceedance": np.full_like(above, np.nan) if is_point else above}
    own |= {"median": median, "_names": names, "_from_shares": compare}
    return RiskBand(places, mean, lower, upper, level, record, unit, is_point, **own)

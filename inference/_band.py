"""The posterior intensity, with its pointwise band."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels._core.errors import check_choice, check_probability
from ppmodels._core.plotting import DATA_COLOUR, MODEL_COLOUR, axes, plain
from ppmodels.data import Counts
from ppmodels.inference._draws import at_places, flat_draws

if TYPE_CHECKING:
    from ppmodels.inference._fit import Fit

_VALUES_AT_ONCE = 20_000_000


@dataclass(frozen=True, repr=False)
class Band:
    """The posterior mean of the intensity and its central interval at each place, with a column a channel."""

    at: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float
    _record: Any

    def __repr__(self) -> str:
        span = f"{self.mean.min():.4g} to {self.mean.max():.4g}"
        return f"Band({len(self.at)} places, mean {span}, {self.level:.0%} intervals)"

    def plot(self, ax: Any = None) -> Any:
        """The mean and the band, over a rug of the events. Returns the axes."""
        ax, record, order = axes(ax), self._record, np.argsort(self.at)
        mean, lower, upper = (v.reshape(len(order), -1)[order].T for v in (self.mean, self.lower, self.upper))
        for k, name in enumerate(record._names or [f"mean and {self.level:.0%} band"]):
            colour = f"C{k}" if record._names else MODEL_COLOUR
            ax.fill_between(self.at[order], lower[k], upper[k], color=colour, alpha=0.3, linewidth=0)
            ax.plot(self.at[order], mean[k], color=colour, linewidth=1, label=plain(name))
        times = record.centres[record.counts.any(axis=1)] if isinstance(record, Counts) else record.times
        times = times[(times >= self.at.min()) & (times <= self.at.max())]
        if len(times) <= 20_000:
            style = {"color": DATA_COLOUR, "alpha": 0.4, "markeredgewidth": 0.5, "markersize": 7}
            ax.plot(times, np.full(len(times), 0.02), "|", transform=ax.get_xaxis_transform(), **style)
        ax.set_ylim(np.array([-0.06, 1.18]) * (upper.max() or 1))
        ax.set(xlabel=plain(record._clock.label), ylabel=plain(f"events per {record._clock.word}"))
        if len(mean) <= 10:
            ax.legend(frameon=False, loc="upper right", ncols=5)
        return ax


def intensity_band(fit: "Fit", at: Any, level: float, replicate: int) -> Band:
    level, records = check_probability("level", level), fit._records
    check_choice("replicate", replicate, range(len(records)))
    record = records[replicate]
    times = (
        np.linspace(record.window[0], record.window[1], 1000)
        if at is None
        else np.atleast_1d(record._clock.numbers(at, "at"))
    )
    times = times[:, 0] if times.shape[1:] == (1,) else times
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
        raise ValueError(f"at must be finite times of shape (n,); got shape {times.shape}.")
    outside = (times < record.window[0]) | (times > record.window[1])
    if fit._has_memory and outside.any():
        raise ValueError(
            f"The intensity at {record._clock.show(times[outside][0])} depends on events outside the window, "
            "which were not observed. Use fit.forecast for the future."
        )
    draws, parts = flat_draws(fit), []
    step = max(1, _VALUES_AT_ONCE // (fit._n_draws * record._n_channels))
    for first in range(0, len(times), step):
        places = [times[first : first + step if k == replicate else 0] for k in range(len(records))]
        values = np.concatenate([part[replicate] for part in at_places(fit, "_intensity", records, places, draws)])
        parts.append([values.mean(axis=0), *np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)])
    mean, lower, upper = np.concatenate(parts, axis=1)[..., slice(None) if record._names else 0]
    return Band(times, mean, lower, upper, level, record)

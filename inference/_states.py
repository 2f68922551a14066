"""Filtered and smoothed paths of a hidden state."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from ppmodels._core.errors import check_choice, check_probability
from ppmodels._core.plotting import DATA_COLOUR, MODEL_COLOUR, axes, plain, stacked_panels
from ppmodels.data import Signal
from ppmodels.data._replicates import aligned, as_given, as_records
from ppmodels.distributions._filter import by_moments, filtered
from ppmodels.distributions._smoother import at_mode, variational
from ppmodels.inference._draws import each_draw

if TYPE_CHECKING:
    from ppmodels.inference._fit import Fit

_MOST_DRAWS = 32


@dataclass(frozen=True, repr=False)
class States:
    """A hidden state in each bin.

    Attributes:
        times: The centres of the bins.
        mean, lower, upper: The estimate and its pointwise band, each of shape ``(bins, states)``.
        cov: Shape ``(bins, states, states)``.
        lag_one_cov: ``cov(x[t + 1], x[t])``, from a state-space model's own smoothers; else None.
    """

    times: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float
    lag_one_cov: np.ndarray | None = None
    _labels: tuple[str, str] = ("time", "state")

    @classmethod
    def gaussian(cls, record: Any, mean: Any, cov: Any, level: float, lagged: Any = None, word: str = "state") -> Any:
        half = ndtri((1 + check_probability("level", level)) / 2) * np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
        return cls(record.centres, mean, cov, mean - half, mean + half, level, lagged, (record._clock.label, word))

    def __repr__(self) -> str:
        return f"States({self.mean.shape[1]} dimension(s) in {len(self.times)} bins, {self.level:.0%} bands)"

    def error(self, truth: Any) -> np.ndarray:
        """In each bin, the distance from a true path: a ``Signal``, or an array like ``mean``."""
        return np.linalg.norm(self.mean - self._true(truth), axis=1)

    def plot(self, ax: Any = None, *, truth: Any = None) -> Any:
        """A panel for each dimension, with a true path if one is given. Returns the axes."""
        targets = stacked_panels(self.mean.shape[1]) if ax is None else np.atleast_1d(ax)
        for k, target in enumerate(targets[: self.mean.shape[1]]):
            axes(target).fill_between(
                self.times, self.lower[:, k], self.upper[:, k], color=MODEL_COLOUR, alpha=0.3, lw=0
            )
            target.plot(
                self.times, self.mean[:, k], color=MODEL_COLOUR, lw=1, label=f"estimate and {self.level:.0%} band"
            )
            if truth is not None:
                target.plot(self.times, self._true(truth)[:, k], color=DATA_COLOUR, lw=0.8, label="truth")
            target.set_ylabel(f"{self._labels[1]} {k}")
        targets[-1].set_xlabel(plain(self._labels[0]))
        targets[0].legend(frameon=False, fontsize="small", ncols=2, loc="lower right", bbox_to_anchor=(1, 0.97))
        return targets

    def _true(self, truth: Any) -> np.ndarray:
        values = np.asarray(truth(self.times) if isinstance(truth, Signal) else truth, dtype=float)
        if values.size != self.mean.size:
            raise ValueError(f"truth must have shape {self.mean.shape}; got {values.shape}.")
        return values.reshape(self.mean.shape)


def states(fit: "Fit", data: Any, method: str, level: float, smooth: bool) -> Any:
    """Over draws, each is turned to the frame of ``fit.params``, and the moments of their mixture are taken."""
    model: Any = fit.model
    if not fit._has_state:
        raise ValueError(f"{model!r} has no hidden state to follow. Use fit.intensity.")
    check_choice("method", method, ("newton", "moments", *["variational"] * smooth))
    records = fit._records if data is None else as_records(data)
    like = fit._for_data(records)._records[0]
    records = tuple(aligned(each, like) for each in records)
    model._check(records)
    systems = [model._system(params) for params in each_draw(fit, _MOST_DRAWS)]
    if len(systems) > 1:
        priors = model._latent_path(fit._records).priors
        systems = [priors.aligned(system, model._system(fit.params)) for system in systems]
    found = []
    for k, record in enumerate(map(model._design.binned, records)):
        past = model._design.binned(fit._records[k]) if len(records) == len(fit._records) else record
        whole = (
            past._followed_by(record)
            if np.isclose(record.start, past.window[1], 1e-14, 1e-6 * past.bin_width)
            else record
        )
        series, totals = model._pack((whole,)), list[Any]([0.0] * 3)
        for system in systems:
            mean, cov, lagged = _one(system, series, method, smooth)
            own = mean, cov + _outer(mean, mean), np.nan if lagged is None else lagged[1:] + _outer(mean[1:], mean[:-1])
            totals = [total + value / len(systems) for total, value in zip(totals, own, strict=True)]
        if len(systems) > 1:
            mean = totals[0]
            cov, lagged = (
                totals[1] - _outer(mean, mean),
                None if lagged is None else totals[2] - _outer(mean[1:], mean[:-1]),
            )
        elif lagged is not None:
            lagged = lagged[1:]
        new = slice(len(whole) - len(record), None)
        found.append(States.gaussian(record, mean[new], cov[new], level, None if lagged is None else lagged[new]))
    return as_given(found, fit.data if data is None else data)


def _outer(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return one[:, :, None] * other[:, None]


def _one(system: Any, series: Any, method: str, smooth: bool) -> tuple[Any, Any, Any]:
    if method == "moments":
        return *by_moments(system, series, smooth), None
    if not smooth:
        found = filtered(system, series)
        return found.mean, found.cov, None
    path = (at_mode if method == "newton" else variational)(system, series)
    return path.mean, *path.factor().covariances()

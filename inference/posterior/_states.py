"""Filtered and smoothed paths of a hidden state."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from ppmodels._core.errors import check_choice, check_probability
from ppmodels._core.plotting import DATA_COLOUR, MODEL_COLOUR, axes, draw_band, label_time, stacked_panels
from ppmodels.data import Signal
from ppmodels.data._replicates import Records, aligned, as_given, as_records
from ppmodels.data.core._clock import Clock
from ppmodels.distributions._abilities import HiddenState, PathMoments
from ppmodels.inference.engines.state_space._backends import MarkovPath
from ppmodels.inference.posterior._draws import each_draw

if TYPE_CHECKING:
    from ppmodels.inference.posterior._fit import Fit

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
    _clock: Clock = field(default_factory=Clock)
    _word: str = "state"

    @classmethod
    def gaussian(cls, record: Any, mean: Any, cov: Any, level: float, lagged: Any = None, word: str = "state") -> Any:
        half = ndtri((1 + check_probability("level", level)) / 2) * np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
        return cls(record.centres, mean, cov, mean - half, mean + half, level, lagged, record._clock, word)

    def __repr__(self) -> str:
        return f"States({self.mean.shape[1]} dimension(s) in {len(self.times)} bins, {self.level:.0%} bands)"

    def error(self, truth: Any) -> np.ndarray:
        """In each bin, the distance from a true path: a ``Signal``, or an array like ``mean``."""
        return np.linalg.norm(self.mean - self._true(truth), axis=1)

    def plot(self, ax: Any = None, *, truth: Any = None) -> Any:
        """A panel for each dimension, with a true path if one is given. Returns the axes."""
        targets = stacked_panels(self.mean.shape[1]) if ax is None else np.atleast_1d(ax)
        for k, target in enumerate(targets[: self.mean.shape[1]]):
            label = f"estimate and {self.level:.0%} band"
            curves = self.mean[:, k], self.lower[:, k], self.upper[:, k]
            draw_band(axes(target), self.times, *curves, MODEL_COLOUR, label=label)
            if truth is not None:
                target.plot(self.times, self._true(truth)[:, k], color=DATA_COLOUR, lw=0.8, label="truth")
            target.set_ylabel(f"{self._word} {k}" if self.mean.shape[1] > 1 else self._word)
        label_time(targets[-1].xaxis, self._clock)
        targets[0].legend(frameon=False, fontsize="small", ncols=2, loc="lower right", bbox_to_anchor=(1, 0.97))
        return targets

    def _true(self, truth: Any) -> np.ndarray:
        values = np.asarray(truth(self.times) if isinstance(truth, Signal) else truth, dtype=float)
        if values.size != self.mean.size:
            raise ValueError(f"truth must have shape {self.mean.shape}; got {values.shape}.")
        return values.reshape(self.mean.shape)


def states(fit: "Fit", data: Any, method: str, level: float, smooth: bool) -> Any:
    """Over draws, each is turned to the frame of ``fit.params``, and the moments of their mixture are taken."""
    if not fit._traits.has_state:
        raise ValueError(f"{fit.model!r} has no hidden state to follow. Use fit.intensity.")
    check_choice("method", method, ("newton", "moments", "variational") if smooth else ("newton", "moments"))
    records = fit._records if data is None else as_records(data)
    like = fit._for_data(records)._records[0]
    records = tuple(aligned(each, like) for each in records)
    fit.model.check(records)
    draws = list(each_draw(fit, _MOST_DRAWS))
    path = MarkovPath.of(fit.model, fit._records) if len(draws) > 1 else None
    if path is not None:
        draws = [path.aligned(params, fit.params) for params in draws]
    by_draw = [hidden_states(fit, params, records) for params in draws]
    found = []
    for k, given in enumerate(records):
        binned = by_draw[0][k].binned
        record = binned(given)
        whole = record
        if len(records) == len(fit._records):
            past = binned(fit._records[k])
            if np.isclose(record.start, past.window[1], 1e-14, 1e-6 * past.bin_width):
                whole = past._followed_by(record)
        mixed = _mixture((own[k].path_moments(whole, method, smooth) for own in by_draw), len(draws))
        new = slice(len(whole) - len(record), None)
        lagged = None if mixed.lagged is None else mixed.lagged[new]
        found.append(States.gaussian(record, mixed.mean[new], mixed.cov[new], level, lagged))
    return as_given(found, fit.data if data is None else data)


def hidden_states(fit: "Fit", params: Mapping[str, Any], records: Records) -> list[HiddenState]:
    """That of each record, at one draw."""
    found: dict[int, HiddenState] = {}
    for process, own in fit.model.sites(params, records):
        if process._hidden_state is None:
            raise ValueError(f"In {fit.model!r} only some of the records have a hidden state. Fit those on their own.")
        found |= dict.fromkeys(own, process._hidden_state)
    return [found[k] for k in range(len(records))]


def _mixture(parts: Iterator[PathMoments], n: int) -> PathMoments:
    if n == 1:
        return next(parts)
    mean: Any = 0.0
    squares: Any = 0.0
    products: Any = 0.0
    for part in parts:
        mean += part.mean / n
        squares += (part.cov + _outer(part.mean, part.mean)) / n
        if part.lagged is None:
            products = None
        else:
            products += (part.lagged + _outer(part.mean[1:], part.mean[:-1])) / n
    lagged = None if products is None else products - _outer(mean[1:], mean[:-1])
    return PathMoments(mean, squares - _outer(mean, mean), lagged)


def _outer(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return one[:, :, None] * other[:, None]

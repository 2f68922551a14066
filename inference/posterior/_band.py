"""The posterior intensity: its pointwise band and exceedance probabilities."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels._core.errors import check_choice, check_probability
from ppmodels.data import Pattern
from ppmodels.data._pattern import check_locations
from ppmodels.data._record import Timed
from ppmodels.data._replicates import point_boxes, window_boxes
from ppmodels.domains._stretches import is_within
from ppmodels.inference.posterior._band_plots import plot_curve, plot_maps
from ppmodels.inference.posterior._draws import at_places, flat_draws, per_record
from ppmodels.terms.effects._field import Field

if TYPE_CHECKING:
    from ppmodels.inference.posterior._fit import Fit

_VALUES_AT_ONCE = 20_000_000
_MOST_DRAWS = 2000
_MOST_WEIGHTS = 10_000


@dataclass(frozen=True, repr=False)
class Band:
    """The posterior mean of the intensity and its central interval at each place, with a column a channel.

    ``covariates`` has the values at which ``rate_map`` held any covariates, by name.
    """

    at: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float
    _record: Any
    _unit: str
    _is_point: bool = False
    covariates: Mapping[str, Any] = field(default_factory=dict)
    # Those values in words, and the name of a covariate if ``at`` holds its values.
    _held: str = ""
    _along: str | None = None
    _is_rate: bool = True
    _is_count: bool = False
    # Of simulations whose mean is infinite, the mean of those that did not explode.
    _tame: np.ndarray | None = None

    def __repr__(self) -> str:
        span = f"{np.nanmin(self.mean):.4g} to {np.nanmax(self.mean):.4g}"
        intervals = "no intervals" if self._is_point else f"{self.level:.0%} intervals"
        parts = [f"{len(self.at)} places", f"mean {span}", intervals, self._held]
        return f"Band({', '.join(filter(None, parts))})"

    def plot(self, ax: Any = None) -> Any:
        """Along a line, the mean and the band over a rug of the events; returns the axes. More than eight
        channels are shown as rows of colour.

        In the plane, maps of the mean and of the band's width, with the points on top; returns both axes. Given one
        ``ax``, or a fit with no uncertainty, it draws the mean alone. Each type has maps of its own, but in one
        ``ax`` they are added up. Three dimensions are averaged over the third.
        """
        return (plot_maps if self.at.ndim == 2 and self.at.shape[1] > 1 else plot_curve)(self, ax)


@dataclass(frozen=True, repr=False)
class Estimate:
    """A posterior mean, its central interval, and the draws. ``clipped`` is the share of a region that was left out."""

    mean: float
    lower: float
    upper: float
    level: float
    draws: np.ndarray
    clipped: float = 0.0
    # Which of several it is for.
    _replicate: int | None = None

    @classmethod
    def of(cls, draws: np.ndarray, level: float) -> "Estimate":
        lower, upper = np.quantile(draws, _tails(level))
        return cls(float(draws.mean()), float(lower), float(upper), level, draws)

    def __repr__(self) -> str:
        note = "" if self._replicate is None else f", in replicate {self._replicate}"
        if self.clipped:
            note += f", clipped to the window, which leaves out {100 * self.clipped:.3g}% of the region"
        if len(self.draws) == 1:
            return f"Estimate({self.mean:.5g}, from a fit with no uncertainty{note})"
        return f"Estimate({self.mean:.5g}, {self.level:.0%} interval {self.lower:.5g} to {self.upper:.5g}{note})"


def _tails(level: float) -> list[float]:
    return [(1 - check_probability("level", level)) / 2, (1 + level) / 2]


def summarised(values: np.ndarray, level: float) -> np.ndarray:
    """The mean and the ends of the central interval, over the draws on the first axis."""
    return np.array([values.mean(axis=0), *np.quantile(values, _tails(level), axis=0)])


def replicate_of(fit: "Fit", replicate: int) -> Any:
    check_choice("replicate", replicate, range(len(fit._records)))
    return fit._records[replicate]


def places_of(fit: "Fit", record: Any, at: Any) -> np.ndarray:
    if isinstance(record, Pattern):
        places = record.domain.plot_grid() if at is None else record._own_places(at, "at")
        if record._region.is_network and not record._region.nearly_contains(places).all():
            raise ValueError("Some of these places are not on the network. Use network.points or network.locate.")
    elif at is None:
        places = (record._interval if record._in_space else record.domain).plot_grid()
    else:
        places = check_locations(np.atleast_1d(record._clock.numbers(at, "at")), 1, "The times in at")[:, 0]
        check_follows(fit, record, places)
    if not len(places):
        raise ValueError("at is empty. Give at least one place.")
    return places


def check_follows(fit: "Fit", record: Any, times: np.ndarray) -> None:
    """Raise a ValueError if the intensity at some time depends on events that are not known."""
    outside = (times < record.window[0]) | (times > record.window[1])
    if fit._traits.has_memory and outside.any():
        raise ValueError(
            f"The intensity at {record._clock.show(times[outside][0])} depends on events outside the window, "
            "which were not observed. Use fit.forecast for the future."
        )


def reduced(
    fit: "Fit", places: np.ndarray, replicate: int, reduce: Callable[[np.ndarray], Any], quantity: str = "intensities"
) -> np.ndarray:
    """``reduce`` turns ``(draws, places, channels)`` into a list of statistics. It sees a few places at a time."""
    if _spread_too_far(fit, places):
        # The statistics are pointwise, so places that are far apart need not share one continued field.
        order = np.argsort(places[:, np.ptp(places, axis=0).argmax()])
        halves = [reduced(fit, places[half], replicate, reduce, quantity) for half in np.array_split(order, 2)]
        return np.concatenate(halves, axis=1)[:, np.argsort(order)]
    fit = fit._covering(fit._records[replicate : replicate + 1], _boxes_at(fit, fit._records[replicate], places))
    records, draws, parts = fit._records, flat_draws(fit, _MOST_DRAWS), []
    step = max(1, _VALUES_AT_ONCE // (min(fit._n_draws, _MOST_DRAWS) * records[0]._n_channels))
    for first in range(0, len(places), step):
        at = [places[first : first + step if k == replicate else 0] for k in range(len(records))]
        values = np.concatenate([part[replicate] for part in at_places(fit, quantity, records, at, draws)])
        if (is_missing := np.isnan(values).all(axis=(0, 2))).any():
            raise ValueError(
                f"The model's intensity is NaN at {at[replicate][is_missing][0]}. A function of yours must have a "
                "value there; give pp.terms.sample_field a window that reaches as far."
            )
        parts.append(reduce(values))
    return np.concatenate(parts, axis=1)[..., slice(None) if records[0]._names else 0]


def _boxes_at(fit: "Fit", record: Any, places: np.ndarray) -> np.ndarray:
    """A rate over the whole region needs all of that, and all the window. So may one that has a memory."""
    if fit._traits.has_memory and places.ndim == 1:
        return window_boxes((record,))
    if not record._in_space or places.ndim == 2:
        return point_boxes(places)
    if places.min() < record.window[0] or places.max() > record.window[1]:
        raise ValueError("Beyond the window, give places (t, x, y) too, or use fit.expected_count or fit.forecast.")
    return window_boxes((record,))


def _spread_too_far(fit: "Fit", places: np.ndarray) -> bool:
    """Whether a field that covered them all would be far larger than one that covers the first."""
    boxes = point_boxes(places)

    def size(boxes: np.ndarray) -> float:
        return sum(field.continued_size(boxes) for field in fit.model._predictor.of_kind(Field))

    return places.ndim == 2 and size(boxes) > max(_MOST_WEIGHTS, 4 * size(boxes[:1]))


def intensity_band(fit: "Fit", at: Any, level: float, replicate: int, unit: str | None = None) -> Band:
    check_probability("level", level)
    record = replicate_of(fit, replicate)
    places = places_of(fit, record, at)
    is_known = np.ones(len(places), dtype=bool)
    if at is None and isinstance(record, Timed) and not fit._traits.has_state:
        # The stretches' own ends, so that the picture shows each of them whole.
        places = np.union1d(places, record._stretches if len(record._stretches) < len(places) else [])
        is_known = is_within(record._stretches, places)
        if not is_known.any():
            raise ValueError(f"Nothing was observed in {record!r}. Choose another replicate, or give times as at.")
    found = reduced(fit, places[is_known], replicate, lambda values: summarised(values, level))
    mean, lower, upper = np.where(
        is_known.reshape(-1, *[1] * (found.ndim - 2)), found[:, np.cumsum(is_known) - 1], np.nan
    )
    if unit is None:
        spatial = isinstance(record, Pattern)
        dim = 1 if not spatial or record._region.is_network else record.dim
        unit = f"points per unit {('length', 'area', 'volume')[dim - 1]}" if spatial else rate_unit(record)
    is_point = fit._n_draws == 1 and np.array_equal(lower, upper, equal_nan=True)
    return Band(places, mean, lower, upper, level, record, unit, is_point)


def mark_mean(fit: "Fit", at: Any, level: float, replicate: int) -> Band:
    name = fit._traits.marks
    if name is None:
        raise ValueError(f"{fit.model!r} does not model marks. Use pp.Marked.")
    record = replicate_of(fit, replicate)
    places = places_of(fit, record, at)
    view = fit._covering((record,), point_boxes(places))
    draws = flat_draws(view, _MOST_DRAWS)

    def band_at(own: np.ndarray) -> np.ndarray:
        parts = per_record(view, (record,), draws, [len(own)], lambda process, _: process.mark_means(record, own))
        return summarised(np.concatenate([part[0] for part in parts]), level)

    pieces = np.array_split(places, 1 + len(places) * _MOST_DRAWS // _VALUES_AT_ONCE)
    found = np.concatenate(list(map(band_at, pieces)), axis=1)
    shown = record if found.shape[2] > 1 else record.pooled()
    mean, lower, upper = found if found.shape[2] > 1 else found[..., 0]
    return Band(places, mean, lower, upper, level, shown, f"mean {name}", fit._n_draws == 1, _is_rate=False)


def rate_unit(record: Any) -> str:
    return f"events per {record._clock.word}"


def check_threshold(fit: "Fit", threshold: float) -> None:
    if np.ndim(threshold) or not np.isfinite(threshold):
        raise ValueError(f"threshold must be one finite rate; got {threshold!r}.")
    if fit._n_draws == 1 and fit.method is not None:
        raise ValueError("This fit has no uncertainty, so it gives no probabilities. Fit by laplace or mcmc.")


def exceedance(fit: "Fit", at: Any, threshold: float, replicate: int) -> np.ndarray:
    check_threshold(fit, threshold)
    places = places_of(fit, replicate_of(fit, replicate), at)
    return reduced(fit, places, replicate, lambda values: [np.mean(values > threshold, axis=0)])[0]

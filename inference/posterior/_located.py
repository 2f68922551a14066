"""The intensity of a fit of located events at places, and its map."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels._core.errors import check_probability
from ppmodels.data._pattern import check_locations
from ppmodels.data._replicates import window_boxes
from ppmodels.inference.posterior._band import Band, check_follows, check_threshold, reduced, replicate_of, summarised
from ppmodels.inference.posterior._draws import flat_draws, per_record

if TYPE_CHECKING:
    from ppmodels.inference.posterior._fit import Fit

_MAPPED_DRAWS = 400


def is_located(record: Any, at: Any) -> bool:
    """Whether ``at`` holds places as well as times, for a record that has them."""
    if record._plane is None or at is None:
        return False
    return _is_pair(at) or (np.ndim(at) == 2 and np.shape(at)[1] > 1)


def _is_pair(at: Any) -> bool:
    return isinstance(at, tuple) and len(at) == 2 and np.ndim(at[1]) == 2


def _places(fit: "Fit", given: Any, at: Any, replicate: int) -> np.ndarray:
    """Rows ``(t, x, y)`` on the fit's clock, from those on the clock of the ``given`` record."""
    record = replicate_of(fit, replicate)
    if _is_pair(at):
        points = check_locations(at[1], 2, "The locations in at")
        times = given._clock.numbers(at[0], "at")
        if np.ndim(times) and len(times) != len(points):
            raise ValueError(f"at needs one time, or one for each of its {len(points)} locations; got {len(times)}.")
        at = np.column_stack([np.broadcast_to(times, len(points)), points])
    places = check_locations(at, 3, "at, whose rows are (t, x, y),").copy()
    record._plane._own_places(places[:, 1:], "at")
    if given._clock.origin is not None:
        places[:, 0] = given._clock.moved(places[:, 0], record._clock)
    if not len(places):
        raise ValueError("at is empty. Give at least one place.")
    check_follows(fit, record, places[:, 0])
    return places


def _at_places(fit: "Fit", places: np.ndarray, replicate: int, reduce: Callable[[np.ndarray], Any]) -> np.ndarray:
    record = fit._records[replicate]
    if record._in_space:
        return reduced(fit, places, replicate, reduce, "located_intensities")
    return reduced(fit, places[:, 0], replicate, lambda values: reduce(values / np.exp(record._log_area)))


def _unit(record: Any) -> str:
    return f"events per {record._clock.word} and unit area"


def located_band(fit: "Fit", given: Any, at: Any, level: float, replicate: int) -> Band:
    check_probability("level", level)
    places = _places(fit, given, at, replicate)
    mean, lower, upper = _at_places(fit, places, replicate, lambda values: summarised(values, level))
    return Band(places, mean, lower, upper, level, given, _unit(given), fit._n_draws == 1)


def _backgrounds(fit: "Fit", at: Any, replicate: int) -> tuple[np.ndarray, np.ndarray]:
    """The points, and the rates by draw and point, with any channels last."""
    record = replicate_of(fit, replicate)
    points = record._plane.domain.plot_grid() if at is None else record._plane._own_places(at, "at")
    boxes = window_boxes((record,))
    boxes[0, 1:] = np.column_stack([points.min(axis=0), points.max(axis=0)])
    view = fit._covering((record,), np.vstack([boxes, window_boxes((record,))]))
    draws = flat_draws(view, _MAPPED_DRAWS)
    parts = per_record(view, (record,), draws, [len(points)], lambda process, _: process.background_map(record, points))
    values = np.concatenate([part[0] for part in parts])
    return points, values if record._names else values[..., 0]


def background_band(fit: "Fit", at: Any, level: float) -> Band:
    points, values = _backgrounds(fit, at, 0)
    record = fit._records[0]
    mean, lower, upper = summarised(values, level)
    return Band(points, mean, lower, upper, level, record.pattern(), _unit(record), fit._n_draws == 1)


def located_exceedance(fit: "Fit", at: Any, threshold: float, replicate: int) -> np.ndarray:
    """At points of the plane it is that of the map, and at places with times that of the intensity."""
    check_threshold(fit, threshold)
    if at is None or (not _is_pair(at) and np.shape(at)[-1:] == (2,)):
        return np.mean(_backgrounds(fit, at, replicate)[1] > threshold, axis=0)
    places = _places(fit, fit._records[replicate], at, replicate)
    return _at_places(fit, places, replicate, lambda values: [np.mean(values > threshold, axis=0)])[0]

"""Functions, signals and rasters as covariates, evaluated in NumPy."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ppmodels.data import Counts, Raster, Signal
from ppmodels.data._distance import Distance
from ppmodels.data._replicates import Records, observed_regions, time_span
from ppmodels.data._signal import as_signal
from ppmodels.data.core._clock import to_floats
from ppmodels.distributions.poisson._rates import smooth_plan
from ppmodels.domains._axes import OnAxes, plans_on
from ppmodels.domains._grid import AxisPlan, joined_plans
from ppmodels.domains._narrow import Hint, Probe, find_hints
from ppmodels.domains._region import as_region
from ppmodels.domains._space_time import crossed
from ppmodels.domains._stretches import merged, runs
from ppmodels.domains._sweep import swept_breaks
from ppmodels.terms.core._attributes import Attribute, Level
from ppmodels.terms.core._per_bin import Stepped, stepped_function

Covariate = Callable[..., Any]
# It stands for the log of 0. Its exponential is exactly that, and unlike infinity it can be multiplied by 0.
NO_EXPOSURE = -1000.0


def check_covariate(covariate: Any, name: str) -> Covariate:
    if isinstance(covariate, str):
        return Attribute(covariate)
    covariate = as_signal(covariate)
    if not callable(covariate):
        raise ValueError(
            f"{name} must be a function, a pp.Signal, a pp.Raster or an attribute's name; got "
            f"{type(covariate).__name__}. Its values are needed over the whole window, not only at the events. If each "
            "record has its own, give them as attributes={name: value}, and the name here."
        )
    return covariate


def new_covariate(given: Any, name: str) -> Covariate:
    """For a prediction, where a number is the same everywhere."""
    if isinstance(given, int | float | np.number) and np.isfinite(given):
        return Level(float(given))
    return check_covariate(given, f"The new covariate {name!r}")


def is_list(covariates: Any) -> bool:
    return isinstance(covariates, Sequence) and not isinstance(covariates, str)


def check_not_at_events(signal: Any, name: str, records: Records) -> None:
    if not isinstance(signal, Signal):
        return
    for record in records:
        times = getattr(record, "times", ())
        if len(times) >= len(signal) and np.array_equal(signal._on_clock(record._clock).times, np.unique(times)):
            raise ValueError(f"{name} is given only at the events. Its values are needed over the whole window.")


def check_arguments(function: Callable[..., Any], name: str, dim: int, *keywords: str) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # compiled functions need not have one
        return
    try:
        signature.bind(*range(dim), **dict.fromkeys(keywords))
    except TypeError:
        wanted = ", ".join([("t", "x, y", "x, y, z")[dim - 1], *keywords])
        raise ValueError(f"{name} takes {signature}, but for these data it must take ({wanted}).") from None


def evaluate(covariate: Covariate, name: str, at: np.ndarray, is_log: bool = False) -> np.ndarray:
    """Finite values, shape ``(len(at),)``."""
    if not len(at):
        return np.zeros(0)
    if is_plain(covariate):
        check_arguments(covariate, name, 1 if at.ndim == 1 else at.shape[1])
    with np.errstate(divide="ignore" if is_log else None):
        values = to_floats(covariate(*coordinates_for(covariate, at)), name)
    if values.shape not in ((), (len(at),), (len(at), 1)):
        raise ValueError(f"{name} gave shape {values.shape} for {len(at)} places; it must give one value each.")
    values = np.broadcast_to(values.ravel(), len(at))
    if is_log:
        values = np.maximum(values, NO_EXPOSURE)
    missing = ~np.isfinite(values)
    if missing.any():
        raise ValueError(
            f"{name} is missing (NaN or infinite) between {at[missing].min(axis=0)} and "
            f"{at[missing].max(axis=0)}. Values are needed over the whole window: fill them, or cut the window."
        )
    return values


def coordinates_for(covariate: Covariate, at: np.ndarray) -> Sequence[np.ndarray]:
    """Only located events have three for a signal or a raster, which take their own."""
    if at.ndim == 1:
        return [at]
    if at.shape[1] == 3 and isinstance(covariate, Signal | Raster | Distance):
        return at.T[:1] if isinstance(covariate, Signal) else at.T[1:]  # type: ignore[return-value]
    return at.T  # type: ignore[return-value]


def is_plain(covariate: Covariate) -> bool:
    """Whether it is a function of unknown shape. Samples and pixels say where they change."""
    return not isinstance(covariate, Signal | Raster | Distance | Level | Attribute | Stepped)


def is_stepped(covariate: Covariate) -> bool:
    """Whether it is constant between its breaks in time."""
    return isinstance(covariate, Level | Stepped) or getattr(covariate, "interpolation", None) == "previous"


def per_bin_if_so(covariate: Covariate, records: Records) -> Covariate:
    """A function that only looks up a value for each bin or cell has no shape to search for."""
    return stepped_function(covariate, records) if is_plain(covariate) else covariate


def hints_to(probes: list[Probe], records: Records) -> tuple[Hint, ...]:
    if not probes or not observed_regions(records):
        return ()
    if isinstance(records[0], Counts):
        return _hints_within_bins(probes, records)
    places = np.concatenate([record._places for record in records])
    if records[0]._in_space:
        return _hints_along_axes(probes, records, places)
    return find_hints(probes, observed_regions(records), places.reshape(len(places), records[0].domain.dim))


def _hints_within_bins(probes: list[Probe], records: Records) -> tuple[Hint, ...]:
    """To features that are narrower than a bin. A function need not have a value in the bins that are masked."""
    stretches = merged(
        np.concatenate([runs(each.mask.any(axis=1), each.edges) for each in records]), time_span(records)
    )
    if not len(stretches):
        return ()
    seen = [replace(each, function=functools.partial(_where_seen, each.function, stretches)) for each in probes]
    hints = find_hints(seen, (as_region(time_span(records)),), np.zeros((0, 1)))
    return tuple(hint for hint in hints if hint.steps[0] < max(np.max(each.bin_width) for each in records))


def _where_seen(function: Covariate, stretches: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Between the stretches, it keeps its last value."""
    start, end = stretches[np.searchsorted(stretches[1:, 0], at[:, 0], "right")].T
    return function(np.clip(at[:, 0], start, end - 1e-9 * (end - start))[:, None])


def _hints_along_axes(probes: list[Probe], records: Records, times: np.ndarray) -> tuple[Hint, ...]:
    """For located events: to narrow features in time at one point, and to those in the plane at one time."""
    points = np.concatenate([record.locations for record in records])
    outlines = tuple(record._plane._region for record in records)
    stretches = observed_regions(records)
    point = outlines[0].uniform(1, np.random.default_rng(0))
    time = stretches[0].bounds.mean(axis=1)
    in_time = [replace(each, function=functools.partial(_at_point, each.function, point)) for each in probes]
    in_space = [replace(each, function=functools.partial(_at_time, each.function, time)) for each in probes]
    return find_hints(in_time, stretches, times[:, None]) + find_hints(in_space, outlines, points)


def _at_point(function: Covariate, point: np.ndarray, times: np.ndarray) -> np.ndarray:
    return function(crossed(times.ravel(), point))


def _at_time(function: Covariate, time: np.ndarray, points: np.ndarray) -> np.ndarray:
    return function(crossed(time, points))


def breaks_of(covariates: list[Covariate], hints: tuple[Hint, ...], span: tuple[float, float]) -> np.ndarray:
    breaks = [each.times for each in covariates if isinstance(each, Signal)]
    breaks += [each.edges[0] for each in covariates if isinstance(each, Stepped)]
    if hints:
        breaks.append(swept_breaks((as_region(span),), hints))
    return np.concatenate([np.zeros(0), *breaks])


def plans_for(covariates: list[Covariate], bounds: np.ndarray) -> list[AxisPlan]:
    """Cut at every pixel edge. If all is constant between those, one node a cell is exact."""
    varying = [each for each in covariates if not isinstance(each, Level)]
    if len(bounds) == 3 and any(isinstance(each, OnAxes | Signal | Raster | Distance) for each in varying):
        return joined_plans([_space_time_plans(each, bounds) for each in varying])
    rasters = [each for each in varying if isinstance(each, Raster)]
    stepped = [each for each in varying if isinstance(each, Stepped) and len(each.edges) == len(bounds)]
    is_constant = len(stepped) + sum(raster.interpolation == "nearest" for raster in rasters) == len(varying)
    plans = []
    for axis in range(len(bounds)):
        edges = [raster._breaks(axis) for raster in rasters] + [each.edges[axis] for each in stepped]
        breaks = np.unique(np.concatenate([np.zeros(0), *edges]))
        scale = np.inf if is_constant else smooth_plan(bounds, axis).scale
        plans.append(AxisPlan(tuple(breaks.tolist()), scale))
    return plans


def _space_time_plans(covariate: Covariate, bounds: np.ndarray) -> list[AxisPlan]:
    if isinstance(covariate, Signal):
        scale = np.inf if covariate.interpolation == "previous" else float(np.median(np.diff(covariate.times)))
        return [AxisPlan(tuple(covariate.times.tolist()), scale), AxisPlan(), AxisPlan()]
    if isinstance(covariate, Raster | Distance):
        return [AxisPlan(), *plans_for([covariate], bounds[1:])]
    return plans_on(covariate.axes if isinstance(covariate, OnAxes) else (0, 1, 2), bounds)

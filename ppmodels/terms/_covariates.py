"""Functions, signals and rasters as covariates, evaluated in NumPy."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ppmodels.data import Counts, Raster, Signal
from ppmodels.data._clock import to_floats
from ppmodels.data._replicates import Records, regions_of
from ppmodels.distributions.poisson._rates import smooth_plan
from ppmodels.domains._grid import AxisPlan
from ppmodels.domains._narrow import Guide, Probe, find_guides
from ppmodels.domains._region import as_region
from ppmodels.domains._sweep import swept_breaks

Covariate = Callable[..., Any]


def check_covariate(covariate: Any, name: str) -> Covariate:
    if not callable(covariate):
        raise ValueError(
            f"{name} must be a function, a pp.Signal or a pp.Raster; got {type(covariate).__name__}. Its "
            "values are needed over the whole window, not only at the events."
        )
    return covariate


def named_covariates(covariates: Any) -> dict[str, Covariate]:
    """From a dict, a list or a single covariate."""
    if covariates is None:
        return {}
    if not isinstance(covariates, Mapping):
        listed = covariates if isinstance(covariates, Sequence) else [covariates]
        covariates = {f"x{k}": each for k, each in enumerate(listed)}
    return {str(name): check_covariate(each, f"The covariate {name!r}") for name, each in covariates.items()}


def bind(covariate: Covariate, name: str, records: Records) -> Covariate:
    """A covariate in the data's own coordinates."""
    dim = getattr(records[0], "dim", None)
    if (isinstance(covariate, Raster) and dim != 2) or (isinstance(covariate, Signal) and dim not in (None, 1)):
        raise ValueError(f"{name} is a {type(covariate).__name__}, which cannot be evaluated on {records[0]!r}.")
    if not isinstance(covariate, Signal):
        return covariate
    clocks = {record._clock for record in records}
    if covariate._clock.origin is not None and len(clocks) > 1:
        raise ValueError(f"{name} has datetimes, but each replicate counts from its own start. Use numbers.")
    signal = covariate._on_clock(records[0]._clock)
    if any(np.array_equal(signal.times, np.unique(getattr(record, "times", []))) for record in records):
        raise ValueError(f"{name} is given only at the events. Its values are needed over the whole window.")
    return signal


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


def evaluate(covariate: Covariate, name: str, at: np.ndarray) -> np.ndarray:
    """Finite values, shape ``(len(at),)``."""
    if not len(at):
        return np.zeros(0)
    check_arguments(covariate, name, 1 if at.ndim == 1 else at.shape[1])
    values = to_floats(covariate(at) if at.ndim == 1 else covariate(*at.T), name)
    if values.shape not in ((), (len(at),), (len(at), 1)):
        raise ValueError(f"{name} gave shape {values.shape} for {len(at)} places; it must give one value each.")
    values = np.broadcast_to(values.ravel(), len(at))
    missing = ~np.isfinite(values)
    if missing.any():
        raise ValueError(
            f"{name} is missing (NaN or infinite) between {at[missing].min(axis=0)} and "
            f"{at[missing].max(axis=0)}. Values are needed over the whole window: fill them, or cut the window."
        )
    return values


def is_plain(covariate: Covariate) -> bool:
    """Whether it is a function of unknown shape. Samples and pixels say where they change."""
    return not isinstance(covariate, Signal | Raster)


def guides_to(probes: list[Probe], records: Records) -> tuple[Guide, ...]:
    """Counts need none, as their rate is taken at the centres of bins."""
    if not probes or isinstance(records[0], Counts):
        return ()
    places = np.concatenate([record._places for record in records])
    return find_guides(probes, regions_of(records), places.reshape(len(places), records[0].domain.dim))


def breaks_of(covariates: list[Covariate], guides: tuple[Guide, ...], span: tuple[float, float]) -> np.ndarray:
    breaks = [each.times for each in covariates if isinstance(each, Signal)]
    if guides:
        breaks.append(swept_breaks((as_region(span),), guides))
    return np.concatenate([np.zeros(0), *breaks])


def plans_for(covariates: list[Covariate], bounds: np.ndarray) -> list[AxisPlan]:
    """Cut at every pixel edge. If all is constant between those, one node a cell is exact."""
    rasters = [each for each in covariates if isinstance(each, Raster)]
    is_stepped = sum(raster.interpolation == "nearest" for raster in rasters) == len(covariates)
    plans = []
    for axis in range(len(bounds)):
        breaks = np.unique(np.concatenate([np.zeros(0), *(raster._breaks(axis) for raster in rasters)]))
        scale = np.inf if is_stepped else smooth_plan(bounds, axis).scale
        plans.append(AxisPlan(tuple(breaks.tolist()), scale))
    return plans


def held_at(value: float | np.ndarray) -> Covariate:
    """A constant; or for an array, a function that takes its first coordinate as an index."""
    if isinstance(value, np.ndarray):
        return lambda first, *others: value[first.astype(int)]
    return lambda *coordinates: value

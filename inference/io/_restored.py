"""Data objects from their saved fields, by way of their constructors, so that they are checked as any others are."""

from typing import Any

import numpy as np

from ppmodels._core.errors import check_integer, check_positive
from ppmodels._core.limits import check_bins
from ppmodels.data import Counts, Events, Pattern, Raster, Signal
from ppmodels.data._clock import Clock
from ppmodels.data._columns import check_names
from ppmodels.distributions._packed import Resolution
from ppmodels.domains._region import Region

# More than any fit makes.
_MOST_HALVINGS = 10


def require(holds: Any, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def of_type(value: Any, kind: Any, name: str) -> Any:
    require(isinstance(value, kind), f"{name} cannot be a {type(value).__name__}.")
    return value


def numbers(value: Any, name: str) -> np.ndarray:
    array = np.asarray(value)
    require(array.dtype.kind in "biuf", f"{name} must hold numbers.")
    return array


def events(times: Any, window: Any, clock: Any, history: Any, codes: Any, names: Any, marks: Any) -> Events:
    made = Events(numbers(times, "times"), tuple(numbers(window, "The window")), marks=of_type(marks, dict, "marks"))
    require(np.array_equal(made.times, times), "The times are out of order.")
    made = made._replace(_clock=of_type(clock, Clock, "The clock"), **_labels(codes, names, len(made)))
    if history is not None:
        of_type(history, Events, "The history")
        require(history.window[1] <= made.window[0], "The history goes on past the window's start.")
        require(history._names == made._names, "The history has other channels than the events.")
    return made._replace(_history=history)


def pattern(points: Any, window: Any, share: Any, crs: Any, codes: Any, names: Any, marks: Any) -> Pattern:
    region = of_type(window, Region, "The window")
    made = Pattern(numbers(points, "points"), region.window, marks=of_type(marks, dict, "marks"))
    require(check_positive("The share of points kept", share) <= 1, "The share of points kept is over 1.")
    of_type(crs, str | None, "crs")
    return made._replace(_share=share, crs=crs, **_labels(codes, names, len(made)))


def _labels(codes: Any, names: Any, n: int) -> dict[str, Any]:
    codes = numbers(codes, "The labels")
    if names is not None:
        names = check_names(of_type(names, tuple, "The list of labels"), "channels or types")
    require(codes.dtype.kind in "iu" and codes.shape == (n,), f"There must be one label for each of the {n} rows.")
    require(((codes >= 0) & (codes < max(len(names or ()), 1))).all(), "A row has a label that is not declared.")
    return {"_codes": codes, "_names": names}


def counts(counts: Any, bin_width: Any, mask: Any, signals: Any, window: Any, names: Any, clock: Any) -> Counts:
    require(numbers(counts, "counts").ndim == 2, "counts must have shape (bins, channels).")
    check_bins(len(counts), counts.shape[1], check_positive("bin_width", bin_width))
    start, end = map(float, numbers(window, "The window"))
    of_type(names, tuple | None, "The list of channels")
    made = Counts(counts, bin_width, start=start, mask=numbers(mask, "mask"), signals=signals, channel_names=names)
    require(np.array_equal(made.counts, counts), "A masked bin holds a count.")
    require(abs(made.window[1] - end) <= 1e-3 * bin_width + 1e-9 * abs(end), "The bins do not fill the window.")
    return made._replace(window=(start, end), _clock=of_type(clock, Clock, "The clock"))


def signal(times: Any, values: Any, interpolation: Any, clock: Any) -> Signal:
    made = Signal(numbers(times, "times"), numbers(values, "values"), interpolation=interpolation)
    require(np.array_equal(made.times, times), "A Signal's times are out of order.")
    return made._replace(_clock=of_type(clock, Clock, "The clock"))


def clock(origin: Any, unit: Any) -> Clock:
    of_type(unit, str | None, "The unit of time")
    if origin is not None:
        require(not np.isnat(of_type(origin, np.datetime64, "The origin of time")), "The origin of time is missing.")
        require(Clock.starting(origin, unit).unit == unit, "Datetimes need a unit.")
    return Clock(origin, unit)


def resolution(breaks: Any, halvings: Any) -> Resolution:
    breaks = numbers(breaks, "The quadrature's breaks")
    require(breaks.ndim == 1 and np.isfinite(breaks).all(), "The quadrature's breaks must be finite.")
    require(check_integer("halvings", halvings, 0) <= _MOST_HALVINGS, "The quadrature is finer than any fit's.")
    return Resolution(breaks, halvings)


RESTORERS: dict[str, Any] = {
    "Events": events,
    "Pattern": pattern,
    "Counts": counts,
    "Signal": signal,
    "Raster": Raster,
    "Clock": clock,
    "Resolution": resolution,
}

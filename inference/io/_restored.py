"""Data objects from their saved fields, by way of their constructors, so that they are checked as any others are.

The fields that have defaults are those which format 1 lacks.
"""

from typing import Any

import numpy as np

from ppmodels._core.errors import check_integer, check_positive
from ppmodels._core.limits import check_bins
from ppmodels.data import Counts, Events, Pattern, Raster, Signal
from ppmodels.data._attributes import check_attributes
from ppmodels.data._cells import Cells
from ppmodels.data._pattern import check_locations
from ppmodels.data.core._accuracy import KINDS, Accuracy
from ppmodels.data.core._clock import Clock
from ppmodels.data.core._columns import check_names
from ppmodels.data.core._crs import check_crs
from ppmodels.data.core._ticks import Ticks
from ppmodels.data.core._zones import UTC, check_zone, is_local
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


def events(
    times: Any,
    window: Any,
    clock: Any,
    history: Any,
    codes: Any,
    names: Any,
    marks: Any,
    gaps: Any = None,
    ticks: Any = None,
    unscored: Any = None,
    attributes: Any = None,
    dropped: Any = 0,
    locations: Any = None,
    plane: Any = None,
    accuracy: Any = None,
    recorded: Any = None,
    left_out: Any = None,
) -> Events:
    gaps = None if gaps is None else numbers(gaps, "The gaps")
    marks = of_type(marks, dict, "marks")
    made = Events(numbers(times, "times"), tuple(numbers(window, "The window")), marks=marks, gaps=gaps)
    require(np.array_equal(made.times, times), "The times are out of order.")
    made = made._replace(_clock=of_type(clock, Clock, "The clock"), **_labels(codes, names, len(made)))
    made = made._replace(_ticks=of_type(ticks, Ticks | None, "The resolution"), **_about(attributes, dropped))
    if of_type(plane, Pattern | None, "The region") is not None:
        points = check_locations(numbers(locations, "The locations"), 2, "locations")
        require(plane.dim == 2 and len(points) == len(made), "There must be one location in the plane for each event.")
        made = made._replace(locations=points, _plane=plane, **_inexact(accuracy, recorded, points))
    for other in (unscored, history):
        is_alike = of_type(other, Events | None, "The history") is None or (other._plane is None) == (plane is None)
        require(is_alike, "Some events have locations, and others do not.")
    if unscored is not None:
        require(not made.domain.contains(unscored._event_places()).any(), "An unscored event lies in observed time.")
        require(unscored._names == made._names, "The unscored events have other channels than the rest.")
        made = made._replace(_unscored=unscored)
    if history is not None:
        require(history.window[1] <= made.window[0], "The history goes on past the window's start.")
        require(history._names == made._names, "The history has other channels than the events.")
    return made._replace(_history=history, _left_out=_left_out(left_out, made))


def _left_out(gaps: Any, record: Events | Counts) -> np.ndarray:
    """A file that names none has them wherever it holds events that are not scored."""
    if gaps is not None:
        require(numbers(gaps, "The time left out").shape[1:] == (2,), "The time left out must be pairs of times.")
        return gaps
    unscored = record._unscored
    return record.gaps if unscored is not None and np.any(getattr(unscored, "times", unscored)) else record._left_out


def _about(attributes: Any, dropped: Any = 0) -> dict[str, Any]:
    checked = check_attributes(of_type(attributes, dict | None, "attributes"), Clock())
    checked |= {name: each for name, each in (attributes or {}).items() if isinstance(each, str)}  # spelled as fitted
    return {"_attributes": checked, "dropped": check_integer("dropped", dropped, 0)}


def _inexact(accuracy: Any, recorded: Any, points: np.ndarray) -> dict[str, Any]:
    of_type(accuracy, Accuracy | None, "The accuracy")
    if recorded is not None:
        recorded = check_locations(numbers(recorded, "The recorded places"), points.shape[1], "The recorded places")
        require(accuracy is not None and len(recorded) == len(points), "The recorded places do not match the points.")
    return {"_accuracy": accuracy, "_recorded": recorded}


def accuracy(kind: Any, reach: Any, sites: Any) -> Accuracy:
    require(kind in KINDS, "The accuracy is of no known kind.")
    require(np.isfinite(numbers(reach, "The accuracy")).all(), "The accuracy must be finite.")
    require(sites is None or len(numbers(sites, "The sites")) == len(reach), "Each site must have one accuracy.")
    return Accuracy(kind, reach, sites)


def ticks(step: Any, phase: Any, are_spread: Any) -> Ticks:
    require(np.isfinite(of_type(phase, float, "The clock's phase")), "The clock's phase must be finite.")
    return Ticks(check_positive("resolution", step), phase, of_type(are_spread, bool, "are_spread"))


def pattern(
    points: Any,
    window: Any,
    share: Any,
    crs: Any,
    codes: Any,
    names: Any,
    marks: Any,
    attributes: Any = None,
    dropped: Any = 0,
    cells: Any = None,
    accuracy: Any = None,
    recorded: Any = None,
) -> Pattern:
    region = of_type(window, Region, "The window")
    made = Pattern(numbers(points, "points"), region.window, marks=of_type(marks, dict, "marks"))
    require(check_positive("The share of points kept", share) <= 1, "The share of points kept is over 1.")
    check_crs(of_type(crs, str | None, "crs"))
    if of_type(cells, Cells | None, "The grid") is not None:
        index = cells.index(made.points)
        is_counted = np.array_equal(cells.centres[index], made.points) and cells.areas.flat[index].all()
        require(is_counted, "A point that was counted is not at the centre of a cell.")
    made = made._replace(**_inexact(accuracy, recorded, made.points))
    return made._replace(
        _cells=cells, _share=share, crs=crs, **_labels(codes, names, len(made)), **_about(attributes, dropped)
    )


def _labels(codes: Any, names: Any, n: int) -> dict[str, Any]:
    codes = numbers(codes, "The labels")
    if names is not None:
        names = check_names(of_type(names, tuple, "The list of labels"), "channels or types")
    require(codes.dtype.kind in "iu" and codes.shape == (n,), f"There must be one label for each of the {n} rows.")
    require(((codes >= 0) & (codes < max(len(names or ()), 1))).all(), "A row has a label that is not declared.")
    return {"_codes": codes, "_names": names}


def cells(x_edges: Any, y_edges: Any, areas: Any, window: Any = None, is_pointwise: Any = False) -> Cells:
    made = Cells.checked(x_edges, y_edges, areas)
    window = of_type(window, Region | None, "The cells' window")
    return Cells(*made.edges, made.areas, window, of_type(is_pointwise, bool, "is_pointwise"))


def counts(
    counts: Any,
    bin_width: Any,
    mask: Any,
    signals: Any,
    window: Any,
    names: Any,
    clock: Any,
    exposure: Any = None,
    unscored: Any = None,
    attributes: Any = None,
    is_pointwise: Any = False,
    left_out: Any = None,
) -> Counts:
    require(numbers(counts, "counts").ndim == 2, "counts must have shape (bins, channels).")
    narrowest = check_positive("bin_width", numbers(bin_width, "bin_width").min(initial=np.inf))
    check_bins(len(counts), counts.shape[1], narrowest)
    start, end = map(float, numbers(window, "The window"))
    of_type(names, tuple | None, "The list of channels")
    mask = numbers(mask, "mask")
    made = Counts(counts, bin_width, start=start, mask=mask, signals=signals, channel_names=names, exposure=exposure)
    require(np.array_equal(made.counts, counts), "A masked bin holds a count.")
    require(abs(made.window[1] - end) <= 1e-3 * narrowest + 1e-9 * abs(end), "The bins do not fill the window.")
    made = made._replace(_is_pointwise=of_type(is_pointwise, bool, "is_pointwise"))
    if unscored is not None:
        made = made._replace(_unscored=Counts(numbers(unscored, "The unscored counts"), 1.0).counts)
        require(np.shape(unscored) == counts.shape, "The unscored counts have another shape than the rest.")
    made = made._replace(_attributes=_about(attributes)["_attributes"], _left_out=_left_out(left_out, made))
    return made._replace(window=(start, end), _clock=of_type(clock, Clock, "The clock"))


def signal(
    times: Any,
    values: Any,
    interpolation: Any,
    clock: Any,
    max_gap: Any = np.inf,
    names: Any = None,
    breaks: Any = (),
    was_rescaled: Any = False,
    labels: Any = None,
) -> Signal:
    """A signal of format 1 bridged every hole, and its fit rests on that."""
    of_type(names, tuple | None, "The list of columns")
    longest = numbers(max_gap, "max_gap")
    made = Signal(
        numbers(times, "times"), numbers(values, "values"), interpolation=interpolation, max_gap=longest, names=names
    )
    require(np.array_equal(made.times, times), "A Signal's times are out of order.")
    breaks = numbers(breaks, "A Signal's breaks")
    require(
        breaks.ndim == 1 and np.isin(breaks, np.arange(len(made) - 1)).all(), "A Signal breaks where it has no step."
    )
    made = made._replace(_breaks=breaks.astype(int), _was_rescaled=of_type(was_rescaled, bool, "was_rescaled"))
    return made._replace(_clock=of_type(clock, Clock, "The clock"), labels=_texts(labels, made.values))


def raster(
    values: Any,
    x: Any,
    y: Any,
    interpolation: Any,
    crs: Any = None,
    original: Any = None,
    n_filled: Any = 0,
    labels: Any = None,
) -> Raster:
    made = Raster(values, x, y, interpolation=interpolation, crs=of_type(crs, str | None, "crs"), nodata=np.nan)
    of_type(original, Raster | None, "The original of a raster")
    return made._replace(
        _original=original, _n_filled=check_integer("n_filled", n_filled, 0), labels=_texts(labels, made.values)
    )


def _texts(labels: Any, codes: np.ndarray) -> tuple[str, ...] | None:
    if of_type(labels, tuple | None, "The list of labels") is not None:
        require(all(isinstance(each, str) for each in labels), "A label must be text.")
        require(np.isin(codes[~np.isnan(codes)], np.arange(len(labels))).all(), "A value has no label.")
    return labels


def clock(origin: Any, unit: Any, zone: Any = UTC, is_wall: Any = False) -> Clock:
    """Formats 1 and 2 kept no zone: their days and cycles are those of UTC."""
    of_type(unit, str | None, "The unit of time")
    if origin is not None:
        require(not np.isnat(of_type(origin, np.datetime64, "The origin of time")), "The origin of time is missing.")
        require(Clock.starting(origin, unit).unit == unit, "Datetimes need a unit.")
    zone = None if origin is None else check_zone(of_type(zone, str | None, "The time zone"))
    return Clock(origin, unit, zone, of_type(is_wall, bool, "is_wall") and is_local(zone))


def resolution(breaks: Any, halvings: Any, reference: Any = (), may_widen: Any = False) -> Resolution:
    breaks = numbers(breaks, "The quadrature's breaks")
    require(breaks.ndim == 1 and np.isfinite(breaks).all(), "The quadrature's breaks must be finite.")
    require(check_integer("halvings", halvings, 0) <= _MOST_HALVINGS, "The quadrature is finer than any fit's.")
    reference = numbers(reference, "The quadrature's reference")
    require(reference.ndim == 1 and (np.abs(reference) < 1e4).all(), "The quadrature's reference is out of range.")
    return Resolution(breaks, halvings, (), tuple(reference.tolist()), of_type(may_widen, bool, "may_widen"))


RESTORERS: dict[str, Any] = {
    "Events": events,
    "Pattern": pattern,
    "Cells": cells,
    "Counts": counts,
    "Signal": signal,
    "Raster": raster,
    "Accuracy": accuracy,
    "Ticks": ticks,
    "Clock": clock,
    "Resolution": resolution,
}

"""Covariates that have one value for each bin or cell of some counts. That is the value all over it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ppmodels.data import Counts, Raster, Signal
from ppmodels.data._replicates import Records, is_pointwise
from ppmodels.data.core._rounding import single_precision_error

_PROBES = 2**17
# As a share of a bin's width: a sample so little before an edge is on it.
_NEAR = 1e-3


@dataclass(frozen=True)
class Stepped:
    """A user's function that is constant within each bin or cell. ``edges`` has those of each axis."""

    function: Callable[..., Any]
    edges: tuple[np.ndarray, ...] = field(compare=False)
    crs = None

    def __call__(self, *coordinates: Any) -> Any:
        return self.function(*coordinates)


def stepped_function(function: Callable[..., Any], records: Records) -> Any:
    """As ``Stepped`` if it is constant within every bin or cell that was observed; else as it is."""
    if not records[0]._is_counted:
        return function
    boxes = np.concatenate([_observed_boxes(record) for record in records])
    n, dim, _ = boxes.shape
    if not n:
        return function
    low, width = boxes[..., 0], boxes[..., 1] - boxes[..., 0]
    # Near both ends, and between those at places that differ from bin to bin.
    inner = np.multiply.outer(np.arange(1, 1 + max(_PROBES // n, 1) * n), np.sqrt([2, 3])[:dim]) % 1
    shares = np.concatenate([np.zeros((1, n, dim)), np.ones((1, n, dim)), inner.reshape(-1, n, dim)])
    places = (low + width * (_NEAR + (1 - 2 * _NEAR) * shares)).reshape(-1, dim)
    try:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(np.ravel(function(*places.T)), len(places)).reshape(-1, n)
    except (TypeError, ValueError):  # the term says what is wrong with it
        return function
    if not (values == values[0]).all():
        return function
    return Stepped(function, tuple(np.unique(boxes[:, axis]) for axis in range(dim)))


def _observed_boxes(record: Any) -> np.ndarray:
    """Shape ``(bins, dim, 2)``."""
    if isinstance(record, Counts):
        edges = record.edges
        return np.column_stack([edges[:-1], edges[1:]])[record.mask.any(axis=1), None]
    pairs = zip(record._cells.edges, np.nonzero(record._cells.areas), strict=True)
    return np.stack([np.column_stack([edges[k], edges[k + 1]]) for edges, k in pairs], axis=1)


def layout_key(given: Any, record: Any) -> Hashable:
    """Records with equal keys take a signal or a raster alike, as far as their bins matter."""
    if is_pointwise(record):
        return None
    if isinstance(given, Raster) and given.interpolation != "nearest" and record._cells is not None:
        return tuple(edges.tobytes() for edges in record._cells.edges)
    if not isinstance(given, Signal) or not isinstance(record, Counts):
        return None
    if np.ndim(record.bin_width):
        return record.edges.tobytes()
    if not _has_step_of(given._on_clock(record._clock), record):
        return None
    return record.bin_width, round(record.start / record.bin_width % 1, 6) % 1


def _has_step_of(signal: Signal, record: Counts) -> bool:
    slack = 0.1 if np.ndim(record.bin_width) else 0.01
    return bool(abs(signal._usual_step / np.median(record.bin_width) - 1) < slack)


def stepped_signal(signal: Signal, record: Any) -> Signal:
    """With each sample held over its bin, if the bins have one each. It must be on the record's clock."""
    if not isinstance(record, Counts) or is_pointwise(record):
        return signal
    times = signal.times
    near = _NEAR * np.min(record.bin_width) + single_precision_error(times)
    if np.ndim(record.bin_width):
        edges = record.edges
        bins = np.searchsorted(edges, times + near, "right") - 1
        is_inside = (bins >= 0) & (bins < len(record))
        if not np.array_equal(bins[is_inside], np.arange(len(record))):
            return signal
        rows = np.append(np.flatnonzero(is_inside), np.flatnonzero(is_inside)[-1])
        held = {"times": edges, "values": signal.values[rows], "max_gap": np.inf, "_breaks": np.zeros(0, dtype=int)}
        return signal._replace(interpolation="previous", **held)
    if not _has_step_of(signal, record):
        return signal
    bins = np.floor((times + near - record.start) / record.bin_width)
    if not np.diff(bins).all():
        return signal
    return signal._replace(times=record.start + bins * record.bin_width, interpolation="previous")


def stepped_raster(raster: Raster, record: Any) -> Raster:
    """With no interpolation, if the cells of a grid are its pixels."""
    cells = record._cells
    if cells is None or raster.interpolation == "nearest" or is_pointwise(record):
        return raster
    for pixels, edges in zip((raster.x, raster.y), cells.edges, strict=True):
        inside = pixels[(pixels > edges[0]) & (pixels < edges[-1])]
        if len(inside) != len(edges) - 1 or np.abs((inside - edges[:-1]) / np.diff(edges) - 0.5).max() > _NEAR:
            return raster
    return raster._replace(interpolation="nearest")

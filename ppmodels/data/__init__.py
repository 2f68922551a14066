"""Immutable, validated containers for point-process data, and their file readers."""

from ppmodels.data._counts import Counts
from ppmodels.data._events import Events
from ppmodels.data._network import LinearNetwork
from ppmodels.data._pattern import Pattern
from ppmodels.data._raster import Raster
from ppmodels.data._read import read_events, read_pattern, read_raster
from ppmodels.data._signal import Signal
from ppmodels.data.io._windows import read_window

__all__ = [
    "Counts",
    "Events",
    "LinearNetwork",
    "Pattern",
    "Raster",
    "Signal",
    "read_events",
    "read_pattern",
    "read_raster",
    "read_window",
]

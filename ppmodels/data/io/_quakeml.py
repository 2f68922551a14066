"""A QuakeML catalogue as a table, with each event's preferred origin and magnitude."""

import io
import warnings
from dataclasses import replace
from typing import Any

import pandas as pd

from ppmodels._core.threads import ignoring_warnings
from ppmodels.data.io._extras import needed, reading
from ppmodels.data.io._table import Table

_COLUMNS = ["time", "longitude", "latitude", "depth", "magnitude", "magnitude_type", "event_type", "id"]


def quakeml_table(raw: bytes, source: str) -> Table:
    if b"<!DOCTYPE" in raw or b"<!ENTITY" in raw:
        raise ValueError(f"{source} declares a document type or entities, which QuakeML does not have.")
    obspy = needed("obspy", "quakeml", f"{source} is QuakeML")
    with reading(source, "QuakeML file"), ignoring_warnings():
        # ObsPy only warns when it leaves out an event whose type it does not know.
        warnings.filterwarnings("error", message=".*event will be ignored")
        catalogue = obspy.read_events(io.BytesIO(raw), format="QUAKEML")
    frame = pd.DataFrame(list(map(_row, catalogue)), columns=_COLUMNS, index=range(1, len(catalogue) + 1))
    return replace(Table.of_frame(frame, source), row_word="event", time=0, void=("event_type", "not existing"))


def _row(event: Any) -> list[Any]:
    """What is missing is None, and is an error only if it is used. Depth is in kilometres."""
    origin = event.preferred_origin() or _first_kept(event.origins)
    size = event.preferred_magnitude() or _first_kept(event.magnitudes)
    place: list[Any] = [None] * 4
    if origin is not None:
        depth = None if origin.depth is None else origin.depth / 1000
        place = [None if origin.time is None else str(origin.time), origin.longitude, origin.latitude, depth]
    magnitude = [None, None] if size is None else [size.mag, size.magnitude_type]
    return [*place, *magnitude, event.event_type, str(event.resource_id)]


def _first_kept(solutions: list[Any]) -> Any:
    return min(solutions, key=lambda each: each.evaluation_status == "rejected", default=None)

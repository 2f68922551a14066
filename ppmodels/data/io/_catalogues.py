"""Earthquake catalogues that are no plain table: QuakeML, and the text layouts of SCEDC, the ISC and ZMAP."""

import io
import re
import warnings
from dataclasses import replace
from typing import Any

import pandas as pd

from ppmodels._core.threads import ignoring_warnings
from ppmodels.data.io._extras import needed, reading
from ppmodels.data.io._table import Table

Rows = dict[int, list[str]]

_SCEDC_HEADER = re.compile(r"\s*#?Y{3,4}/MM/DD\s+HH:mm:SS")
_ISC_HEADER = re.compile(r"\s*EVENTID\s*,.*AUTHOR\s*,\s*TYPE\s*,\s*MAG\s*,?\s*$")
_NOT_A_ROW = re.compile(r"\s*(?:#.*|<[^<>]*>|)\s*$")
_ZMAP = ["longitude", "latitude", "year", "month", "day", "magnitude", "depth", "hour", "minute", "second"]
_ZMAP_RANGES = {0: (-180, 360), 1: (-90, 90), 2: (1000, 2200), 3: (1, 12), 4: (1, 31), 7: (0, 24), 8: (0, 60)}
SEARCHED_LINES = 200
_COLUMNS = ["time", "longitude", "latitude", "depth", "magnitude", "magnitude_type", "event_type", "id"]


def catalogue_rows(lines: Any) -> Rows | None:
    """The header and the rows by their line, if the text is a search result of SCEDC or the ISC."""
    for number, line in enumerate(lines[:SEARCHED_LINES].to_pylist(), 1):
        if _SCEDC_HEADER.match(line):
            return {number: ["date", "time", *line.split()[2:]]} | _scedc_rows(lines.to_pylist(), number)
        if _ISC_HEADER.match(line):
            return _isc_rows(lines.to_pylist(), number)
    return None


def _scedc_rows(lines: list[str], header: int) -> Rows:
    below = enumerate(lines[header:], header + 1)
    return {number: line.split() for number, line in below if not _NOT_A_ROW.match(line)}


def _isc_rows(lines: list[str], header: int) -> Rows:
    """A row repeats AUTHOR, TYPE and MAG for each magnitude. The first keep those names, and the next is MAG_2."""
    rows = {}
    for number, line in enumerate(lines[header - 1 :], header):
        if line.strip() == "STOP":
            break
        if not _NOT_A_ROW.match(line):
            rows[number] = [cell.strip() for cell in line.strip().rstrip(", ").split(",")]
    names = rows[header][: rows[header].index("MAG") + 1]
    widest = max(map(len, rows.values()))
    for repeat in range(2, 2 + -(-(widest - len(names)) // 3)):
        names += [f"{name}_{repeat}" for name in ("AUTHOR", "TYPE", "MAG")]
    return rows | {header: names}


def with_zmap_names(table: Table) -> Table:
    """ZMAP has no header, so it is told by the ranges of its columns."""
    if table.names[0] != "0" or not 9 <= len(table.names) <= 14 or not len(table):
        return table
    for column, (low, high) in _ZMAP_RANGES.items():
        values = pd.to_numeric(
            table.column(column).head(SEARCHED_LINES), errors="coerce"
        ).dropna()  # a bad cell is named later
        if values.empty or not values.between(low, high).all() or (column > 2 and (values % 1).any()):
            return table
    return replace(table, names=(_ZMAP + table.names[len(_ZMAP) :])[: len(table.names)])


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

"""Any file as a table. Its kind is told from its first bytes."""

import datetime
import functools
import gzip
import io
import os
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from ppmodels._core.errors import check_choice
from ppmodels._core.threads import ignoring_warnings
from ppmodels.data.io._arrays import matlab_table, numpy_table
from ppmodels.data.io._catalogues import Rows, quakeml_table
from ppmodels.data.io._extras import reading
from ppmodels.data.io._header import COMMENT, table_of_rows
from ppmodels.data.io._spikes import nwb_table, phy_table
from ppmodels.data.io._table import NOT_COMPUTED, Table
from ppmodels.data.io._vectors import geojson_table, is_vector_file, vector_table

_ZIP = b"PK\x03\x04"
_HDF5 = b"\x89HDF\r\n\x1a\n"
# A table packs to a twentieth of its size or so. What unpacks to more than both of these is refused.
_MOST_UNPACKED_RATIO = 200
_MOST_UNPACKED_BYTES = 100_000_000
# What comes with the data in a download.
_NOT_DATA = ("readme", "license", "licence", "citation", "rights", "meta.xml", "metadata", "eml.xml", ".", "__macosx")


def read_table(
    path: str | os.PathLike[str], encoding: str | None, decimal: str | None, sheet: Any = None, asked: Any = ()
) -> Table:
    """``sheet`` picks one of several sheets, layers, arrays or zipped files. ``asked`` holds likely columns' names."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name a file; got {type(path).__name__}. For a data frame, use from_frame.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {decimal!r}.")
    path = Path(path)
    if path.is_dir() or path.name == "params.py":
        return phy_table(path if path.is_dir() else path.parent)
    if path.is_file():  # and not a pipe, which can be read only once
        with path.open("rb") as file:
            if file.read(len(_HDF5)) == _HDF5:
                return nwb_table(path)
        if is_vector_file(path):
            return vector_table(path, sheet, decimal)
    raw = path.read_bytes()
    source = path.name
    if raw.startswith(b"\x1f\x8b"):
        with reading(source, "gzip file"):
            raw = _unpacked(raw)
    if raw.startswith(_ZIP) and (found := _zipped_file(raw, source, sheet)) is not None:
        raw, source, sheet = found
    if raw.startswith(b"\x93NUMPY") or (raw.startswith(_ZIP) and _is_npz(_members(raw, source))):
        return numpy_table(raw, source, sheet)
    if raw.startswith(_ZIP):
        return table_of_rows(*_sheet_rows(raw, source, sheet), source, decimal)
    if raw.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")):
        return matlab_table(raw, source, sheet)
    if sheet is not None:
        raise ValueError(f"sheet= is for xlsx files and others that hold several tables, and {source} is not one.")
    if raw.startswith(b"PAR1"):
        return _parquet(raw, source, decimal)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{source} is an old xls workbook, or an encrypted one. Save it as xlsx or CSV.")
    head = raw[:2000].removeprefix(b"\xef\xbb\xbf").lstrip()
    if head.startswith(b"<") and b"quakeml" in head.lower():
        return quakeml_table(raw, source)
    if head.startswith(b"{") and b"Feature" in raw:
        return geojson_table(raw, source)
    from ppmodels.data.io._text import text_table  # PyArrow's functions load slowly

    return text_table(raw, source, encoding, decimal, repr(asked))


def _check_unpacked(size: int, packed: int) -> None:
    if size > max(_MOST_UNPACKED_BYTES, _MOST_UNPACKED_RATIO * packed):
        raise ValueError(f"it unpacks to over {_MOST_UNPACKED_RATIO} times its size; unpack it first")


def _unpacked(raw: bytes) -> bytes:
    packed, content = io.BytesIO(raw), io.BytesIO()
    with gzip.GzipFile(fileobj=packed) as file:
        while content.write(file.read(2**24)):
            _check_unpacked(content.tell(), packed.tell())
    return content.getvalue()


def _members(raw: bytes, source: str) -> list[str]:
    if not zipfile.is_zipfile(io.BytesIO(raw)):
        raise ValueError(f"{source} starts as a zip file, but is not an xlsx workbook or an archive that can be read.")
    with reading(source, "zip file"), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        _check_unpacked(sum(each.file_size for each in archive.infolist()), len(raw))
        return [name for name in archive.namelist() if not name.endswith("/")]


def _is_npz(members: list[str]) -> bool:
    return bool(members) and all(name.endswith(".npy") and "/" not in name for name in members)


def _zipped_file(raw: bytes, source: str, name: Any) -> tuple[bytes, str, Any] | None:
    """The bytes and the name of the data in a download, and what is left of ``name`` to choose among them."""
    members = _members(raw, source)
    if "[Content_Types].xml" in members or _is_npz(members):
        return None
    if name not in members:
        data = [each for each in members if not any(part.startswith(_NOT_DATA) for part in each.lower().split("/"))]
        data = [each for each in data if each == "occurrence.txt"] or data  # a Darwin Core archive
        if len(data) != 1:
            raise ValueError(f"{source} is a zip file of {data or members}. Name the one to read with sheet=.")
        chosen = data[0]
    else:
        chosen, name = name, None
    with reading(source, "zip file"), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        return archive.read(chosen), f"{source}/{chosen}", name


def _parquet(raw: bytes, source: str, decimal: str | None) -> Table:
    import pyarrow.parquet

    with reading(source, "Parquet file"):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
        fields = file.schema_arrow.names
        names = ["datetime" if name == "__index_level_0__" else name for name in fields]
        kept = [
            k for k, name in enumerate(fields) if name == names[k] or "timestamp" in str(file.schema_arrow.types[k])
        ]

    @functools.cache
    def column(k: int) -> pd.Series:
        with reading(source, "Parquet file"):
            cells = file.read([fields[kept[k]]])[0]
            cells.validate(full=True)  # pandas would meet bad text only on using it
            return cells.to_pandas().set_axis(range(file.metadata.num_rows))

    return Table(
        source, [names[k].strip() for k in kept], pd.RangeIndex(file.metadata.num_rows), column, decimal, "row"
    )


def _sheet_rows(raw: bytes, source: str, sheet: Any) -> tuple[Rows, Rows]:
    """The rows, and the comments."""
    import openpyxl

    try:
        with ignoring_warnings():  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheets: dict[str, Rows] = {}
            comments: dict[str, Rows] = {}
            for each in book.worksheets:
                each.reset_dimensions()  # some programs record too few
                rows = [[_cell(cell) for cell in row] for row in each.iter_rows()]
                if any(None in row for row in rows):
                    formulas = openpyxl.load_workbook(io.BytesIO(raw), read_only=True)[each.title]
                    formulas.reset_dimensions()
                    for row, own in zip(rows, formulas.iter_rows(values_only=True), strict=True):
                        row[:] = [
                            f"{f}{NOT_COMPUTED}" if f and v is None else v or "" for v, f in zip(row, own, strict=True)
                        ]
                used: Any = {line: row for line, row in enumerate(rows, 1) if any(row)}
                comments[each.title] = {line: row for line, row in used.items() if COMMENT.match(row[0])}
                sheets[each.title] = {line: row for line, row in used.items() if line not in comments[each.title]}
    except Exception as error:  # the reader raises many kinds for a damaged file
        raise ValueError(f"{source} is a zip file, but not an xlsx workbook that can be read ({error}).") from None
    if sheet is None:
        filled = [name for name, rows in sheets.items() if rows]
        if len(filled) > 1:
            raise ValueError(f"{source} has data in the sheets {filled}. Name one with sheet=.")
        sheet = filled[0] if filled else 0
    sheet = list(sheets)[sheet] if isinstance(sheet, int) and 0 <= sheet < len(sheets) else sheet
    check_choice(f"sheet of {source}", sheet, sheets)
    blank = min((next(k for k, cell in enumerate(row) if cell) for row in sheets[sheet].values()), default=0)
    return {line: row[blank:] for line, row in sheets[sheet].items()}, comments[sheet]


def _cell(cell: Any) -> str | None:
    """None where there may be a formula that was never computed. A formula's empty text has a type of its own."""
    if isinstance(cell.value, datetime.date | datetime.time):
        return cell.value.isoformat()
    if cell.value is None:
        return None if cell.data_type == "n" and hasattr(cell, "row") else ""
    return str(cell.value).strip()

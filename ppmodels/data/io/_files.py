"""Any file as a table. Its kind is told from its first bytes."""

import datetime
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
from ppmodels.data.io._catalogues import Rows
from ppmodels.data.io._extras import needed, reading
from ppmodels.data.io._header import COMMENT, with_header
from ppmodels.data.io._quakeml import quakeml_table
from ppmodels.data.io._spikes import nwb_table, phy_table
from ppmodels.data.io._table import Table
from ppmodels.data.io._text import text_table
from ppmodels.data.io._vectors import geojson_table, is_vector_file, vector_table

_ZIP = b"PK\x03\x04"
_HDF5 = b"\x89HDF\r\n\x1a\n"
_MOST_UNPACKED = 2**32
# What comes with the data in a download.
_NOT_DATA = ("readme", "license", "licence", "citation", "rights", "meta.xml", "metadata", "eml.xml", ".", "__macosx")


def read_table(path: str | os.PathLike[str], encoding: str | None, decimal: str | None, sheet: Any = None) -> Table:
    """``sheet`` picks one of several sheets, layers, arrays or zipped files."""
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
            raw = _unpacked(gzip.GzipFile(fileobj=io.BytesIO(raw)))
    if raw.startswith(_ZIP) and (found := _zipped_file(raw, source, sheet)) is not None:
        raw, source, sheet = found
    return _table_of(raw, source, encoding, decimal, sheet)


def _table_of(raw: bytes, source: str, encoding: str | None, decimal: str | None, sheet: Any) -> Table:
    if raw.startswith(b"\x93NUMPY") or (raw.startswith(_ZIP) and _is_npz(_members(raw, source))):
        return numpy_table(raw, source, sheet)
    if raw.startswith(_ZIP):
        return with_header(*_sheet_rows(raw, source, sheet), source, decimal)
    if raw.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")):
        return matlab_table(raw, source, sheet)
    if sheet is not None:
        raise ValueError(f"sheet= is for xlsx files and others that hold several tables, and {source} is not one.")
    if raw.startswith(b"PAR1"):
        return Table.of_frame(_parquet(raw, source), source, decimal)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{source} is an old xls workbook, or an encrypted one. Save it as xlsx or CSV.")
    head = raw[:2000].removeprefix(b"\xef\xbb\xbf").lstrip()
    if head.startswith(b"<") and b"quakeml" in head.lower():
        return quakeml_table(raw, source)
    if head.startswith(b"{") and b"Feature" in raw:
        return geojson_table(raw, source)
    return text_table(raw, source, encoding, decimal)


def _unpacked(file: Any) -> bytes:
    chunks = []
    while chunk := file.read(2**26):
        chunks.append(chunk)
        if len(chunks) * 2**26 > _MOST_UNPACKED:
            raise ValueError("it unpacks to over 4 GB; unpack it first")
    return b"".join(chunks)


def _members(raw: bytes, source: str) -> list[str]:
    if not zipfile.is_zipfile(io.BytesIO(raw)):
        raise ValueError(f"{source} starts as a zip file, but is not an xlsx workbook or an archive that can be read.")
    with reading(source, "zip file"), zipfile.ZipFile(io.BytesIO(raw)) as archive:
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
        return _unpacked(archive.open(chosen)), f"{source}/{chosen}", name


def _parquet(raw: bytes, source: str) -> pd.DataFrame:
    parquet = needed("pyarrow.parquet", "parquet", f"{source} is a Parquet file")
    with reading(source, "Parquet file"):
        parquet.read_table(io.BytesIO(raw)).validate(full=True)  # pandas would meet bad text only on using it
        return pd.read_parquet(io.BytesIO(raw))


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
                rows = enumerate(([_cell(value) for value in row] for row in each.iter_rows(values_only=True)), 1)
                used = {line: row for line, row in rows if any(row)}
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


def _cell(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value).strip()

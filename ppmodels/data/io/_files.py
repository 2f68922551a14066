"""Delimited text, spreadsheets and Parquet files as tables."""

import codecs
import csv
import datetime
import gzip
import io
import os
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ppmodels._core.errors import check_choice, warn
from ppmodels._core.threads import ignoring_warnings
from ppmodels.data.io._table import Table

_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
_VALUE = re.compile(r"[-+]?[.,]?\d[\d.,:/TZ eE+-]*(?:[AaPp][Mm]|UTC|GMT)?")
# Not every "#": a row may start with a label such as "#3", or with a spreadsheet's "#VALUE!".
_COMMENT = re.compile(r"\s*(?:#{1,3}|%|//)(?:\s|$)")

Rows = dict[int, list[str]]


def read_table(path: str | os.PathLike[str], encoding: str | None, decimal: str | None, sheet: Any = None) -> Table:
    """The kind of file is told from its first bytes. Blank rows, comments and a title above the header are passed."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name a file; got {type(path).__name__}. For a data frame, use from_frame.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {decimal!r}.")
    source, raw = Path(path).name, Path(path).read_bytes()
    try:
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{source} is a damaged gzip file ({error}).") from None
    if raw.startswith(b"PK\x03\x04"):
        return _with_header(*_sheet_rows(raw, source, sheet), source, decimal)
    if sheet is not None:
        raise ValueError(f"sheet= is for xlsx files, and {source} is not one.")
    if raw.startswith(b"PAR1"):
        return Table.of_frame(_parquet(raw, source), source, decimal)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{source} is an old xls workbook, or an encrypted one. Save it as xlsx or CSV.")
    text, guessed = _decode(raw, encoding, source)
    lines = io.StringIO(text, newline=None).readlines()
    try:
        rows, comments = _split(lines, _without_comments(lines), source)
    except csv.Error as error:
        raise ValueError(f"{source} is not a table: {error}. Check the quotes.") from None
    return replace(_with_header(rows, comments, source, decimal), guessed_encoding=guessed)


def _without_comments(lines: list[str]) -> list[str]:
    """Above the data, a comment needs no space after its mark. The last may be the header, as NumPy writes it."""
    top = next(
        (k for k, line in enumerate(lines) if line.strip() and not re.match(r"\s*#(?!\d|[A-Z/0]+[!?,;])", line)), 0
    )
    kept = ["\n" if k < top or _COMMENT.match(line) else line for k, line in enumerate(lines)]
    above = [k for k in range(top) if lines[k].strip()]
    if above:
        delimiter = _delimiter(kept)
        pair = [lines[above[-1]].lstrip("# \t"), kept[top]]
        names, values = (
            next(csv.reader([line.strip()], delimiter=delimiter, skipinitialspace=True), []) for line in pair
        )
        if (
            len(names) == len(values) > 1
            and any(map(_VALUE.fullmatch, values))
            and not any(map(_VALUE.fullmatch, names))
        ):
            kept[above[-1]] = pair[0]
    return kept


def _with_header(rows: Rows, comments: Rows, source: str, decimal: str | None) -> Table:
    if not rows:
        raise ValueError(f"{source} is empty. A file with no events still needs a header.")
    numbered, usual = list(rows), Counter(sum(map(bool, row)) for row in rows.values()).most_common(1)[0][0]
    first = next((k for k, row in enumerate(rows.values()) if any(map(_VALUE.fullmatch, row))), len(rows))
    # A title may hold a date or a number. It is told from data by the full-width header below it.
    for k, row in enumerate(list(rows.values())[:20]):
        if sum(map(bool, row)) >= usual:
            first = k + 1 if k > first and usual > 1 and not any(map(_VALUE.fullmatch, row)) else first
            break
    names = rows[numbered[first - 1]] if first else [str(k) for k in range(len(rows[numbered[0]]))]
    _check_title([(line, rows[line]) for line in numbered[:first]], source)
    body = {line: rows[line] for line in numbered[first:]}
    for line, row in body.items():
        if any(row[len(names) :]):
            raise ValueError(
                f"{source}, line {line}: {len(row)} cells where the table has {len(names)} columns. Quote "
                "cells that hold the delimiter; with decimal commas, separate columns by semicolons."
            )
    header_line = numbered[first - 1] if first else 0
    _check_comments({line: row for line, row in comments.items() if line > header_line}, len(names), source)
    filled = [(row + [""] * (len(names) - len(row)))[: len(names)] for row in body.values()]
    cells = pd.DataFrame(filled, index=list(body), columns=range(len(names)), dtype=object)
    return Table(source, names, cells.astype(str), decimal)


def _check_comments(comments: Rows, width: int, source: str) -> None:
    """A row whose first cell is a label such as "# 3" cannot be told from a row that was commented out."""
    doubtful = [
        line
        for line, row in comments.items()
        if len(row) == width > 1 and any(_VALUE.fullmatch(cell.strip()) for cell in row[1:])
    ]
    if doubtful:
        warn(
            f"{source}: {len(doubtful)} line(s) that look like rows are left out as comments, the first at line "
            f"{doubtful[0]}. If they are data, change their first cell."
        )


def _parquet(raw: bytes, source: str) -> pd.DataFrame:
    try:
        import pyarrow.parquet

        pyarrow.parquet.read_table(io.BytesIO(raw)).validate(full=True)  # pandas would meet bad text only on using it
        return pd.read_parquet(io.BytesIO(raw))
    except ImportError:
        raise ValueError(f"{source} is a Parquet file, which needs pyarrow: pip install pyarrow.") from None
    except Exception as error:  # the reader raises many kinds for a damaged file
        raise ValueError(f"{source} is a damaged Parquet file ({error}).") from None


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
                comments[each.title] = {line: row for line, row in used.items() if _COMMENT.match(row[0])}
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


def _decode(raw: bytes, encoding: str | None, source: str) -> tuple[str, str | None]:
    """The text, and its code page if that was a guess."""
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    zeros = [raw[k:2000:2].count(0) for k in (0, 1)]
    if encoding is None and max(zeros) > len(raw[:2000]) / 4 and 20 * min(zeros) <= max(zeros):
        encoding = "utf-16-le" if zeros[1] > zeros[0] else "utf-16-be"
    try:
        text, guessed = raw.decode(encoding or "utf-8"), None
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Try 'utf-8', 'cp1252' or 'utf-16'.") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            line = raw.count(b"\n", 0, error.start) + 1
            raise ValueError(f"{source}, line {line}: not {encoding} text. Name another with encoding=.") from None
        # Digits and delimiters are the same in every legacy code page. Five bytes are not in this one.
        text, guessed = raw.decode("cp1252", "backslashreplace"), "cp1252"
    if "\0" in text:
        raise ValueError(f"{source} is not text, xlsx or Parquet. If it is text, name its encoding with encoding=.")
    return text.lstrip("\ufeff").rstrip("\x1a"), guessed


def _check_title(above: list[tuple[int, list[str]]], source: str) -> None:
    """Rows above the header must be narrower than it, or they may be data that would be lost."""
    for line, row in above[:-1]:
        if sum(map(bool, row)) >= sum(map(bool, above[-1][1])):
            raise ValueError(
                f"{source}: lines {line} and {above[-1][0]} both look like a header, as neither holds a "
                "number or a date. Start a title with '# ', or correct the row."
            )


def _delimiter(lines: list[str]) -> str:
    """The first candidate that cuts every row, or else most rows, into the same number of cells."""
    sample = [line for line in lines[:200] if line.strip()]
    if sample and re.fullmatch(r"sep=.\n?", sample[0]):
        return sample[0][4]
    shares = {}
    for delimiter in "\t;|,":
        widths = Counter(len(row) for row in csv.reader(sample, delimiter=delimiter))
        shares[delimiter] = max((count / widths.total() for width, count in widths.items() if width > 1), default=0)
    chosen = [each for each in shares if shares[each] == 1] or [each for each in shares if shares[each] > 0.5]
    if chosen:
        return chosen[0]
    dated = any(re.search(r"\d \d\d?:\d\d", line) for line in sample)
    return " " if not dated and sample and len(sample[-1].split()) > 1 else ","


def _split(lines: list[str], kept: list[str], source: str) -> tuple[Rows, Rows]:
    """The rows, and the comments cut up as if they were rows. ``kept`` has the comments blanked."""
    delimiter = _delimiter(kept)
    rows: Rows = {}
    comments: Rows = {}
    rows_end = 0

    def feed() -> Iterator[str]:
        for k, line in enumerate(lines):
            if k == rows_end and kept[k] != line:  # within a quoted cell, nothing is a comment
                comments[k + 1] = line.split() if delimiter == " " else line.strip("\n").split(delimiter)
                line = kept[k]
            yield line.strip() + "\n" if delimiter == " " else line

    reader = csv.reader(feed(), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            rows_end = reader.line_num
            cells = [cell.strip() for cell in row]
            names_delimiter = not rows and cells[:1] == ["sep="]
            if any(cells) and not names_delimiter:
                rows[rows_end] = cells
    except csv.Error as error:
        raise ValueError(f"{source}, line {reader.line_num}: {error}. Check the quotes.") from None
    return rows, comments

"""Delimited text as a table of strings that remembers its line numbers."""

import codecs
import csv
import gzip
import io
import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ppmodels._core.errors import suggestion

_MISSING = {"", "na", "n/a", "nan", "null", "none"}
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
_VALUE = re.compile(r"[-+]?[.,]?\d[\d.,:/TZ eE+-]*")
# Not every "#": a row may start with a label such as "#3", or with a spreadsheet's "#VALUE!".
_COMMENT = re.compile(r"\s*#{1,3}(?:\s|$)")
_COMMA_NUMBER = r"[-+]?\d*,\d+(?:[eE][-+]?\d+)?"
_GROUPED = r"[-+]?[1-9]\d{0,2},\d{3}"

Column = str | int


@dataclass(frozen=True)
class Table:
    """The cells of a file, stripped of padding. The index of ``cells`` is the line in the file."""

    source: str
    names: list[str]
    cells: pd.DataFrame
    decimal: str | None

    def find(self, column: Column) -> int:
        """A column by position or by name; letter case and padding matter only to break a tie."""
        if isinstance(column, int):
            if not 0 <= column < len(self.names):
                raise ValueError(f"{self.source} has {len(self.names)} columns, so none at position {column}.")
            return column
        found = [k for k, name in enumerate(self.names) if name == column] or self.matching([column])
        if len(found) > 1:
            raise ValueError(f"{self.source} has several columns named {column!r}. Give one of {found}.")
        if not found:
            raise ValueError(f"{self.source} has no column {column!r}. {suggestion(column, self.names)}")
        return found[0]

    def matching(self, names: Sequence[str]) -> list[int]:
        wanted = {name.strip().casefold() for name in names}
        return [k for k, name in enumerate(self.names) if name.casefold() in wanted]

    def text(self, k: int) -> pd.Series:
        """A column in which every row has a value."""
        self.require(k, self.cells[k] != "", "a value")
        return self.cells[k]

    def numbers(self, k: int) -> np.ndarray:
        values = self._parsed(k)
        self.require(k, np.isfinite(values), "a number")
        return values

    def values(self, k: int) -> np.ndarray:
        """Numbers if most rows hold one, and then all must; else text."""
        present = ~self.cells[k].str.casefold().isin(_MISSING).to_numpy()
        numeric = np.isfinite(self._parsed(k)) | self.cells[k].str.fullmatch(r"[-+(]?\d[\d.,\s]*[-)%]?").to_numpy(bool)
        if 2 * numeric.sum() > present.sum() or not len(present):
            return self.numbers(k)
        return self.text(k).to_numpy(dtype=str)

    def labels(self, k: int) -> np.ndarray:
        """Whole numbers if all are written plainly as such, so that 10 sorts after 2; else text."""
        text = self.text(k)
        whole = text.str.fullmatch(r"0|-?[1-9]\d{0,17}").all()
        return text.to_numpy(dtype=str).astype(np.int64 if whole else str)

    def require(self, k: int, good: np.ndarray | pd.Series, kind: str) -> None:
        bad = np.flatnonzero(~np.asarray(good))
        if len(bad):
            line, cell = self.cells.index[bad[0]], self.cells[k].iloc[bad[0]]
            others = f" {len(bad) - 1} more rows have the same fault." if len(bad) > 1 else ""
            raise ValueError(
                f"{self.source}, line {line}: column {self.names[k]!r} holds {cell!r} where {kind} is "
                f"needed. Correct or remove the row.{others}"
            )

    def _parsed(self, k: int) -> np.ndarray:
        text = self.cells[k].str.replace("\N{MINUS SIGN}", "-")
        if self._has_decimal_commas(k, text):
            text = text.mask(text.str.contains(".", regex=False), "").str.replace(",", ".")
        values = np.full(len(text), np.nan)
        # pandas only tells which cells are numbers: its own conversion can be off in the last digit.
        good = pd.to_numeric(text, errors="coerce").notna().to_numpy()
        values[good] = text.to_numpy(dtype=object)[good].astype(float)
        return values

    def _has_decimal_commas(self, k: int, text: pd.Series) -> bool:
        if self.decimal is not None:
            return self.decimal == ","
        commas = text[text.str.contains(",", regex=False)]
        commas = commas[commas.str.fullmatch(_COMMA_NUMBER)]
        if len(commas) and commas.str.fullmatch(_GROUPED).all():
            raise ValueError(
                f"{self.source}, line {commas.index[0]}: in column {self.names[k]!r}, the comma of "
                f"{commas.iloc[0]!r} may mark decimals or thousands. Give decimal=',' or remove the commas."
            )
        return len(commas) > text.str.contains(".", regex=False).sum()


def read_table(path: str | os.PathLike[str], encoding: str | None, decimal: str | None) -> Table:
    """Find the delimiter and the header. Blank rows, ``# `` lines and a title above the header are passed."""
    source = Path(path).name
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {decimal!r}.")
    lines = io.StringIO(_decode(Path(path).read_bytes(), encoding, source), newline=None).readlines()
    lines = ["\n" if _COMMENT.match(line) else line for line in lines]
    rows = _split(lines, _delimiter(lines), source)
    if not rows:
        raise ValueError(f"{source} is empty. A file with no events still needs a header.")
    first = next((k for k, row in enumerate(rows.values()) if any(map(_VALUE.fullmatch, row))), len(rows))
    numbered = list(rows)
    names = rows[numbered[first - 1]] if first else [str(k) for k in range(len(rows[numbered[0]]))]
    _check_title([(line, rows[line]) for line in numbered[:first]], source)
    body = {line: rows[line] for line in numbered[first:]}
    for line, row in body.items():
        if any(row[len(names) :]):
            raise ValueError(
                f"{source}, line {line}: {len(row)} cells where the table has {len(names)} columns. Quote "
                "cells that hold the delimiter; with decimal commas, separate columns by semicolons."
            )
    cells = pd.DataFrame(list(body.values()), index=list(body), dtype=object)
    return Table(source, names, cells.reindex(columns=range(len(names))).fillna("").astype(str), decimal)


def _check_title(above: list[tuple[int, list[str]]], source: str) -> None:
    """Rows above the header must be narrower than it, or they may be data that would be lost."""
    for line, row in above[:-1]:
        if sum(map(bool, row)) >= sum(map(bool, above[-1][1])):
            raise ValueError(
                f"{source}: lines {line} and {above[-1][0]} both look like a header, as neither holds a "
                "number or a date. Start a title with '# ', or correct the row."
            )


def _decode(raw: bytes, encoding: str | None, source: str) -> str:
    try:
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (OSError, EOFError) as error:
        raise ValueError(f"{source} is a damaged gzip file ({error}).") from None
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Try 'utf-8', 'cp1252' or 'utf-16'.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{source}, line {line}: not {encoding} text. Name its encoding, as in encoding='cp1252'."
        ) from None
    if "\0" in text:
        raise ValueError(f"{source} is not {encoding} text. Name its encoding, as in encoding='utf-16-le'.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _delimiter(lines: list[str]) -> str:
    """The first candidate that cuts most rows into the same number of cells."""
    sample = [line for line in lines[:200] if line.strip()]
    if sample and re.fullmatch(r"sep=.\n?", sample[0]):
        return sample[0][4]
    for delimiter in "\t;|,":
        widths = Counter(len(row) for row in csv.reader(sample, delimiter=delimiter))
        if any(width > 1 and 2 * count > len(sample) for width, count in widths.items()):
            return delimiter
    dated = any(re.search(r"\d \d\d?:\d\d", line) for line in sample)
    return " " if not dated and sample and len(sample[-1].split()) > 1 else ","


def _split(lines: list[str], delimiter: str, source: str) -> dict[int, list[str]]:
    if delimiter == " ":
        lines = [line.strip() + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise ValueError(f"{source}, line {reader.line_num}: {error}. Check the quotes.") from None
    return {line: row for line, row in rows if any(row) and row[0] != "sep="}

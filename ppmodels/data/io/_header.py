"""Rows of cells as a table: which is the header, and what stands above it and below it."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass

import pandas as pd

from ppmodels._core.units import SECONDS
from ppmodels.data.io._catalogues import SEARCHED_LINES, Rows
from ppmodels.data.io._dates import MONTH
from ppmodels.data.io._table import Table

VALUE = re.compile(
    r"[-+]?[.,]?\d[\d.,:/TZ eE+'-]*(?:[AaPp][Mm])?(?:UTC|GMT| [A-Z]{1,3}[SD]T| [CEW]ET)?"
    rf"|(?i:(?:[a-z]+,? )?(?:\d+[-/. ]+)?{MONTH}[-/., ]+\d.*\d\d.*)"
)
# Not every "#": a row may start with a label such as "#3", or with a spreadsheet's "#VALUE!".
COMMENT = re.compile(r"\s*(?:#{1,3}|%|//)(?:\s|$)")
_UNITS = {*SECONDS, *"m km cm mm um px pixels ft utc gmt hz mv uv v year years".split()}  # noqa: SIM905
_UNIT = re.compile(r"[(\[].*[)\]]|deg(?:rees?)?(?:[ _]?\w+)?|\N{DEGREE SIGN}\w?|m[wlbs]|[-ymdhs:/. T]+", re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    """``last_line`` is that of the names or of the units below them. ``has_labels`` is about the first column."""

    source: str
    names: list[str]
    units: dict[int, str]
    last_line: int
    has_labels: bool

    @classmethod
    def of(cls, rows: Rows, source: str) -> "Header":
        """From a table's first rows."""
        if not rows:
            raise ValueError(f"{source} is empty. A file with no events still needs a header.")
        last = max(rows)
        rows, units = _without_units(rows)
        numbered, usual = list(rows), Counter(sum(map(bool, row)) for row in rows.values()).most_common(1)[0][0]
        first = next((k for k, row in enumerate(rows.values()) if any(map(VALUE.fullmatch, row))), len(rows))
        # A title may hold a date or a number. It is told from data by the full-width header below it.
        for k, row in enumerate(list(rows.values())[:20]):
            if sum(map(bool, row)) >= usual:
                first = k + 1 if k > first and usual > 1 and not any(map(VALUE.fullmatch, row)) else first
                break
        names = rows[numbered[first - 1]] if first else [str(k) for k in range(len(rows[numbered[0]]))]
        _check_title([(line, rows[line]) for line in numbered[:first]], source)
        has_labels = not any(VALUE.fullmatch(rows[line][0]) for line in numbered[first:])
        if units:
            last = numbered[first] - 1 if first < len(rows) else last
        return cls(source, names, units, last if units else numbered[first - 1] if first else 0, has_labels)

    def fitted(self, row: list[str], line: int) -> list[str]:
        """With a cell for each column."""
        if any(row[len(self.names) :]):
            raise ValueError(
                f"{self.source}, line {line}: {len(row)} cells where the table has {len(self.names)} columns. Quote "
                "cells that hold the delimiter; with decimal commas, separate columns by semicolons."
            )
        return (row + [""] * len(self.names))[: len(self.names)]

    def check_comments(self, comments: Rows) -> None:
        """A row whose first cell is a label such as "# 3" cannot be told from a row that was commented out."""
        for line, row in comments.items():
            is_like_row = len(row) == len(self.names) > 1 and any(VALUE.fullmatch(cell.strip()) for cell in row[1:])
            if line > self.last_line and is_like_row and (self.has_labels or re.fullmatch(r"\W*\d*", row[0])):
                raise ValueError(
                    f"{self.source}, line {line} could be a comment, or a row whose first cell is {row[0]!r}. If it is "
                    "a row, put that cell in quotes or rename it. If it is not, remove the line."
                )


def table_of_rows(rows: Rows, comments: Rows, source: str, decimal: str | None) -> Table:
    header = Header.of(dict(itertools.islice(rows.items(), SEARCHED_LINES)), source)
    header.check_comments(comments)
    body = {line: header.fitted(row, line) for line, row in rows.items() if line > header.last_line}
    cells = pd.DataFrame(body.values(), index=list(body), columns=range(len(header.names)), dtype=object).astype(str)
    return Table(source, header.names, cells.index, cells.__getitem__, decimal, units=header.units)


def _check_title(above: list[tuple[int, list[str]]], source: str) -> None:
    """Rows above the header must be narrower than it, or they may be data that would be lost."""
    for line, row in above[:-1]:
        if sum(map(bool, row)) >= sum(map(bool, above[-1][1])):
            raise ValueError(
                f"{source}: lines {line} and {above[-1][0]} both look like a header, as neither holds a "
                "number or a date. Start a title with '# ', or correct the row."
            )


def _without_units(rows: Rows) -> tuple[Rows, dict[int, str]]:
    """A row of units lies between the header and the first value. Most of its cells must look like units."""
    lines = list(rows)
    first = next((k for k, row in enumerate(rows.values()) if any(map(VALUE.fullmatch, row))), len(rows))
    if first < 2:
        return rows, {}
    header = rows[lines[first - 2]]
    units = {k: cell for k, cell in enumerate(rows[lines[first - 1]]) if cell}
    known = [cell for cell in units.values() if cell.casefold() in _UNITS or _UNIT.fullmatch(cell)]
    if 2 * len(known) <= len(units) or max(units) >= len(header) or not all(header[k] for k in units):
        return rows, {}
    kept = {line: row for line, row in rows.items() if line != lines[first - 1]}
    return kept, {k: cell.strip("()[] ") for k, cell in units.items()}

"""Rows of cells as a table: which is the header, and what stands above it and below it."""

import re
from collections import Counter

import pandas as pd

from ppmodels._core.errors import warn
from ppmodels._core.units import SECONDS
from ppmodels.data.io._catalogues import Rows
from ppmodels.data.io._dates import MONTH
from ppmodels.data.io._table import Table

VALUE = re.compile(
    rf"[-+]?[.,]?\d[\d.,:/TZ eE+'-]*(?:[AaPp][Mm]|UTC|GMT)?|(?i:(?:[a-z]+,? )?(?:\d+[-/. ]+)?{MONTH}[-/., ]+\d.*\d\d.*)"
)
# Not every "#": a row may start with a label such as "#3", or with a spreadsheet's "#VALUE!".
COMMENT = re.compile(r"\s*(?:#{1,3}|%|//)(?:\s|$)")
_UNITS = {
    *SECONDS,
    "m",
    "km",
    "cm",
    "mm",
    "um",
    "px",
    "pixels",
    "ft",
    "utc",
    "gmt",
    "hz",
    "mv",
    "uv",
    "v",
    "year",
    "years",
}
_UNIT = re.compile(r"[(\[].*[)\]]|deg(?:rees?)?(?:[ _]?\w+)?|\N{DEGREE SIGN}\w?|m[wlbs]|[-ymdhs:/. T]+", re.IGNORECASE)


def with_header(rows: Rows, comments: Rows, source: str, decimal: str | None) -> Table:
    if not rows:
        raise ValueError(f"{source} is empty. A file with no events still needs a header.")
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
    return Table(source, names, cells.astype(str), decimal, units=units)


def _check_comments(comments: Rows, width: int, source: str) -> None:
    """A row whose first cell is a label such as "# 3" cannot be told from a row that was commented out."""
    doubtful = [
        line
        for line, row in comments.items()
        if len(row) == width > 1 and any(VALUE.fullmatch(cell.strip()) for cell in row[1:])
    ]
    if doubtful:
        warn(
            f"{source}: {len(doubtful)} line(s) that look like rows are left out as comments, the first at line "
            f"{doubtful[0]}. If they are data, change their first cell."
        )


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

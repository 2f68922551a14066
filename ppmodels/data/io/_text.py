"""Delimited text as a table. PyArrow parses a column when it is asked for, and csv tidies any irregular lines."""

import csv
import functools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import Any

import charset_normalizer
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ppmodels._core.threads import cores
from ppmodels.data.io._catalogues import SEARCHED_LINES, catalogue_rows, with_zmap_names
from ppmodels.data.io._dates import MONTH
from ppmodels.data.io._header import COMMENT, VALUE, Header, table_of_rows
from ppmodels.data.io._table import Table

# Among more code pages, the few accents of a table are too little to go by.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_QUOTED = re.compile(r'"(?:[^"]|"")*"')
_AFTER_CLOCK = re.compile(r":\d\d(?:\.\d+)?\s+-?\d+(?:\.\d+|\s|$)(?<!\d{4})")
_ABOVE_DATA = re.compile(r"\s*(?:$|#(?!\d|[A-Z/0]+[!?,;])|sep=.$)")
_IS_ALPHANUMERIC = np.array([bytes([k]).isalnum() for k in range(256)])
_BLOCK = 20_000


def text_table(raw: bytes, source: str, encoding: str | None, decimal: str | None, asked: str) -> Table:
    """The columns whose names occur in ``asked`` are read in the first pass, and any others when they are used."""
    content, guessed = _as_utf8(raw, encoding, source)
    lines = _lines(content)
    rows = catalogue_rows(lines)
    try:
        table = _delimited(lines, source, decimal, asked) if rows is None else table_of_rows(rows, {}, source, decimal)
    except csv.Error as error:
        raise ValueError(f"{source} is not a table: {error}. Check the quotes.") from None
    return with_zmap_names(replace(table, guessed_encoding=guessed))


def _as_utf8(raw: bytes, encoding: str | None, source: str) -> tuple[bytes, str | None]:
    """With the code page, if that was a guess."""
    guessed, is_ascii = None, raw.isascii()
    if encoding is None:
        # A table is messy by the standard of prose, so the threshold is high, and valid UTF-8 comes first.
        sample = raw[: 2**16] if is_ascii else raw
        found = charset_normalizer.from_bytes(sample, cp_isolation=_ENCODINGS, threshold=2, preemptive_behaviour=False)
        encoding = min((each.encoding for each in found), key="utf_8".__ne__, default="utf_8")
        guessed = None if encoding.startswith("utf") else encoding
        del found  # which holds the whole text
    try:
        content = raw if is_ascii and encoding == "utf_8" else raw.decode(encoding).encode()
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Try 'utf-8', 'cp1252' or 'utf-16'.") from None
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise ValueError(f"{source}, line {line}: not {encoding} text. Name another with encoding=.") from None
    if b"\0" in content:
        raise ValueError(f"{source} is not text, nor a kind of file that is read. If it is text, give its encoding=.")
    return content.removeprefix("\ufeff".encode()).rstrip(b"\x1a"), guessed


def _lines(content: bytes) -> Any:
    """An array of them, each with its line break, that shares the content's memory."""
    if b"\r" in content and re.search(rb"\r(?!\n)", content):
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    view = np.frombuffer(content, np.uint8)
    ends = _on_threads(lambda k: np.flatnonzero(view[k : k + 2**20] == 10) + k + 1, range(0, len(view), 2**20))
    offsets = np.concatenate([[0], *ends, [len(view)]])
    return pa.LargeStringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(content))


def _matching(lines: Any, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(lines, pattern).to_numpy(zero_copy_only=False)


def _delimited(lines: Any, source: str, decimal: str | None, asked: str) -> Table:
    top = next((k for k, line in enumerate(lines) if not _ABOVE_DATA.match(line.as_py().rstrip("\r\n"))), len(lines))
    above = [line.rstrip("\r\n") for line in lines[:top].to_pylist()]
    _, offsets, content = lines.buffers()
    initials = np.frombuffer(content or b" ", np.uint8).take(np.frombuffer(offsets, np.int64)[:-1], mode="clip")
    doubtful = np.append(np.flatnonzero(~_IS_ALPHANUMERIC[initials[:-1]]), len(lines) - 1)
    is_comment = np.zeros(len(lines), bool)
    is_comment[doubtful] = _matching(lines.take(doubtful), f"^{COMMENT.pattern}")
    head = top + np.flatnonzero(~is_comment[top:])[:SEARCHED_LINES]
    named = [line[4] for line in above if line.startswith("sep=") and line[4].isascii() and line[4] != '"']
    delimiter = named[0] if named else _delimiter([line for line in lines.take(head).to_pylist() if line.strip()])
    if delimiter == " ":
        lines = pc.replace_substring_regex(lines, r'("[^"]*")|^[ \t]+|[ \t\r]+(\n|$)|( ) +', r"\1\2\3")
    is_row = ~is_comment
    is_row[:top] = False
    is_row[doubtful] &= ~_matching(lines.take(doubtful), rf'^(?:\s|""|{re.escape(delimiter)})*$')
    is_by_line = delimiter == "\t" and _has_even_tabs(pc.count_substring(lines, "\t").to_numpy()[is_row])
    split = functools.partial(_split, lines, delimiter=delimiter, is_by_line=is_by_line, source=source)
    rows = {start + 1: row for start, _, row in split(head) if any(row)}
    header = Header.of(_commented_header(above, rows, delimiter) | rows, source)
    is_row[: header.last_line] = False
    n_names = len(header.names)
    width = max(n_names, Counter(map(len, rows.values())).most_common(1)[0][0])
    parsed = functools.partial(_parsed, width=width, delimiter=delimiter)
    wanted = [k for k in range(width) if k >= n_names or repr(header.names[k].lower()) in asked.lower()] or [0]

    def block(first: int) -> Any:
        own, kept = lines[first : first + _BLOCK], is_row[first : first + _BLOCK]
        return tidied[first] if first in tidied else own if kept.all() else own.filter(pa.array(kept))

    def if_regular(first: int) -> Any:
        """None unless each line is one row, of cells that PyArrow reads as csv does."""
        own = block(first)
        odd_quote = r'"[^"\t]*"[^"\t\r\n]|\t +"' if delimiter == "\t" else f'{re.escape(delimiter)} "'
        with suppress(pa.ArrowInvalid):
            if len(own) and not own[-1].as_py().count('"') % 2 and not _matching(own, odd_quote).any():
                found = parsed(own, wanted)
                has_surplus = any(pc.max(found[k]).as_py() for k in wanted if k >= n_names)
                return found if len(found[wanted[0]]) == len(own) and not has_surplus else None

    tidied: dict[int, Any] = {}
    firsts, reached = range(0, len(lines), _BLOCK), 0
    parts = _on_threads(if_regular, firsts)
    for n, first in enumerate(firsts):
        if parts[n] is None or reached > first:
            text = []
            for start, reached, row in split(first + np.flatnonzero(is_row[first : first + _BLOCK])):
                is_row[start + any(row) : reached] = is_comment[start:reached] = False
                cells = header.fitted(row, start + 1) + [""] * (width - n_names)
                text += [delimiter.join('"' + cell.replace('"', '""') + '"' for cell in cells) + "\n"] * any(row)
            tidied[first] = pa.array(text, lines.type)
            parts[n] = parsed(tidied[first], wanted)
    [comments] = np.nonzero(is_comment)
    texts = zip(comments.tolist(), lines.take(comments).to_pylist(), strict=True)
    header.check_comments({k + 1: text.strip("\r\n").split(delimiter) for k, text in texts})
    first, n_rows = int(np.argmax(is_row)), int(is_row.sum())
    is_unbroken = is_row[first : first + n_rows].all()
    index = pd.RangeIndex(first + 1, first + 1 + n_rows) if is_unbroken else pd.Index(np.flatnonzero(is_row) + 1)

    @functools.cache
    def column(k: int) -> pd.Series:
        found = parts if k in wanted else _on_threads(lambda first: parsed(block(first), [k]), firsts)
        return (
            pa.chunked_array([each for part in found for each in part[k].chunks], lines.type)
            .to_pandas()
            .set_axis(index)
        )

    return Table(source, header.names, index, column, decimal, units=header.units)


def _on_threads(function: Callable[[int], Any], items: range) -> list[Any]:
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(function, items))


def _parsed(lines: Any, wanted: list[int], width: int, delimiter: str) -> dict[int, Any]:
    """Some columns of lines that each have that many cells."""
    if not len(lines):
        return dict.fromkeys(wanted, pa.chunked_array([], lines.type))
    _, offsets, content = lines.buffers()
    start, end = np.frombuffer(offsets, np.int64)[[lines.offset, lines.offset + len(lines)]]
    kinds = dict.fromkeys(map(str, wanted), lines.type)
    table = pyarrow.csv.read_csv(
        pa.BufferReader(content[start:end]),
        pyarrow.csv.ReadOptions(column_names=list(map(str, range(width))), use_threads=False, block_size=2**26),
        pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
        pyarrow.csv.ConvertOptions(include_columns=list(kinds), column_types=kinds),
    )
    return {k: pc.utf8_trim_whitespace(table[str(k)]) for k in wanted}


def _commented_header(above: list[str], rows: dict[int, list[str]], delimiter: str) -> dict[int, list[str]]:
    """The last comment above the data may be the header, as NumPy writes it."""
    number = max((k for k, line in enumerate(above, 1) if line.strip()), default=0)
    line = above[number - 1].lstrip("# \t").strip() if number else ""
    names = [each.strip() for each in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    values = next(iter(rows.values()), [])
    is_header = any(map(VALUE.fullmatch, values)) and not any(map(VALUE.fullmatch, names)) and line[:4] != "sep="
    return {number: names} if is_header and len(names) == len(values) > 1 else {}


def _delimiter(sample: list[str]) -> str:
    """The first candidate that cuts every row, or else most rows, into the same number of cells."""
    shares = {}
    for delimiter in "\t;|,":
        widths = Counter(len(row) for row in csv.reader(sample, delimiter=delimiter))
        shares[delimiter] = max((count / widths.total() for width, count in widths.items() if width > 1), default=0)
    if _has_even_tabs(np.array([line.count("\t") for line in sample])):
        return "\t"
    chosen = [each for each in shares if shares[each] == 1] or [each for each in shares if shares[each] > 0.5]
    if chosen or not sample or len(sample[-1].split()) < 2:
        return chosen[0] if chosen else ","
    # The spaces may be those within one column of datetimes.
    is_dated = any(re.search(r"\d \d\d?:\d\d", line) or re.search(f"(?i){MONTH},? \\d", line) for line in sample)
    return "," if is_dated and VALUE.fullmatch(sample[-1].strip()) and not _AFTER_CLOCK.search(sample[-1]) else " "


def _has_even_tabs(counts: np.ndarray) -> bool:
    """Then each line is a row, and a quote that is not closed on its own line is plain text."""
    return bool(len(counts) and counts.min() == counts.max() > 0)


def _split(
    lines: Any, starts: Iterable[int], delimiter: str, is_by_line: bool, source: str
) -> Iterator[tuple[int, int, list[str]]]:
    """The rows that start at some lines, each with the lines that it spans."""
    end = 0
    for start in (int(each) for each in starts if each >= end):
        if is_by_line:
            end, row = start + 1, [cell.strip() for cell in lines[start].as_py().split(delimiter)]
            row = [cell[1:-1].replace('""', '"') if _QUOTED.fullmatch(cell) else cell for cell in row]
        else:
            onward = (lines[k].as_py().replace("\r\n", "\n") for k in range(start, len(lines)))
            reader = csv.reader(onward, delimiter=delimiter, skipinitialspace=True, strict=True)
            try:
                row, end = next(reader, []), start + reader.line_num
            except csv.Error as error:
                raise ValueError(f"{source}, line {start + 1}: {error}. Check the quotes.") from None
        spanned = [line for line in lines[start:end].to_pylist() if line.strip()] if end > start + 1 else []
        if spanned and len(row) > 1 and all(line.count(delimiter) >= len(row) - 1 for line in spanned):
            raise ValueError(
                f"{source}, line {start + 1}: a quote opens a cell that runs over {end - start} lines, each of which "
                "looks like a row. Remove the stray quote."
            )
        yield start, end, [cell.strip() for cell in row]

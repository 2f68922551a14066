"""Delimited text as rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from ppmodels.data.io._catalogues import Rows, catalogue_rows, with_zmap_names
from ppmodels.data.io._dates import MONTH
from ppmodels.data.io._header import COMMENT, VALUE, with_header
from ppmodels.data.io._table import Table

_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
_QUOTED = re.compile(r'"(?:[^"]|"")*"')
_AFTER_CLOCK = re.compile(r":\d\d(?:\.\d+)?\s+-?\d+(?:\.\d+|\s|$)(?<!\d{4})")


def text_table(raw: bytes, source: str, encoding: str | None, decimal: str | None) -> Table:
    text, guessed = _decode(raw, encoding, source)
    lines = io.StringIO(text, newline=None).readlines()
    rows = catalogue_rows(lines)
    comments: Rows = {}
    if rows is None:
        try:
            rows, comments = _split(lines, _without_comments(lines), source)
        except csv.Error as error:
            raise ValueError(f"{source} is not a table: {error}. Check the quotes.") from None
    return with_zmap_names(replace(with_header(rows, comments, source, decimal), guessed_encoding=guessed))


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
        raise ValueError(
            f"{source} is not text, nor a kind of file that is read. If it is text, name its encoding with encoding=."
        )
    return text.lstrip("\ufeff").rstrip("\x1a"), guessed


def _without_comments(lines: list[str]) -> list[str]:
    """Above the data, a comment needs no space after its mark. The last may be the header, as NumPy writes it."""
    top = next(
        (k for k, line in enumerate(lines) if line.strip() and not re.match(r"\s*#(?!\d|[A-Z/0]+[!?,;])", line)), 0
    )
    kept = ["\n" if k < top or COMMENT.match(line) else line for k, line in enumerate(lines)]
    above = [k for k in range(top) if lines[k].strip()]
    if above:
        delimiter = _delimiter(kept)
        pair = [lines[above[-1]].lstrip("# \t"), kept[top]]
        names, values = (
            next(csv.reader([line.strip()], delimiter=delimiter, skipinitialspace=True), []) for line in pair
        )
        if len(names) == len(values) > 1 and any(map(VALUE.fullmatch, values)) and not any(map(VALUE.fullmatch, names)):
            kept[above[-1]] = pair[0]
    return kept


def _delimiter(lines: list[str]) -> str:
    """The first candidate that cuts every row, or else most rows, into the same number of cells."""
    sample = [line for line in lines[:200] if line.strip()]
    if sample and re.fullmatch(r"sep=.\n?", sample[0]):
        return sample[0][4]
    shares = {}
    for delimiter in "\t;|,":
        if _is_one_row_a_line(sample, delimiter):
            widths = Counter(line.count(delimiter) + 1 for line in sample)
        else:
            widths = Counter(len(row) for row in csv.reader(sample, delimiter=delimiter))
        shares[delimiter] = max((count / widths.total() for width, count in widths.items() if width > 1), default=0)
    chosen = [each for each in shares if shares[each] == 1] or [each for each in shares if shares[each] > 0.5]
    if chosen:
        return chosen[0]
    if not sample or len(sample[-1].split()) < 2:
        return ","
    # The spaces may be those within one column of datetimes.
    is_dated = any(re.search(r"\d \d\d?:\d\d", line) or re.search(f"(?i){MONTH},? \\d", line) for line in sample)
    return "," if is_dated and VALUE.fullmatch(sample[-1].strip()) and not _AFTER_CLOCK.search(sample[-1]) else " "


def _is_one_row_a_line(lines: list[str], delimiter: str) -> bool:
    """Whether each line has as many tabs. A quote that is not closed on its own line is then plain text."""
    return (
        delimiter == "\t"
        and len({line.count(delimiter) for line in lines if line.strip()} | {0}) == 2
        and all(delimiter in line for line in lines if line.strip())
    )


def _cells_of_line(line: str, delimiter: str) -> list[str]:
    cells = [cell.strip() for cell in line.rstrip("\n").split(delimiter)]
    return [cell[1:-1].replace('""', '"').strip() if _QUOTED.fullmatch(cell) else cell for cell in cells]


def _check_not_swallowed(spanned: list[str], width: int, delimiter: str, where: str) -> None:
    """Two stray quotes would make one cell of all the rows between them."""
    if len(spanned) > 1 and width > 1 and all(line.count(delimiter) >= width - 1 for line in spanned if line.strip()):
        raise ValueError(
            f"{where}: a quote opens a cell that runs over {len(spanned)} lines, each of which looks like a row. "
            f"Remove the stray quote."
        )


def _split(lines: list[str], kept: list[str], source: str) -> tuple[Rows, Rows]:
    """The rows, and the comments cut up as if they were rows. ``kept`` has the comments blanked."""
    delimiter = _delimiter(kept)
    rows: Rows = {}
    comments: Rows = {}
    if _is_one_row_a_line(kept, delimiter) and not any(line.startswith("sep=") for line in kept[:5]):
        for number, (line, own) in enumerate(zip(lines, kept, strict=True), 1):
            cells = _cells_of_line(line, delimiter)
            if any(cells):
                (rows if line == own or own.strip() else comments)[number] = _cells_of_line(
                    own.strip("\n") or line, delimiter
                )
        return rows, comments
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
            _check_not_swallowed(
                lines[rows_end : reader.line_num], len(row), delimiter, f"{source}, line {rows_end + 1}"
            )
            rows_end = reader.line_num
            cells = [cell.strip() for cell in row]
            names_delimiter = not rows and cells[:1] == ["sep="]
            if any(cells) and not names_delimiter:
                rows[rows_end] = cells
    except csv.Error as error:
        raise ValueError(f"{source}, line {reader.line_num}: {error}. Check the quotes.") from None
    return rows, comments

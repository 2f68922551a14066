"""Numbers as people write them, with either decimal mark and with separators of thousands."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa

_COMMA_NUMBER = r"[-+]?\d*,\d+(?:[eE][-+]?\d+)?"
_SPACES = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"


class AmbiguousComma(Exception):
    """Its arguments are the row's label and its text."""


def parsed(text: pd.Series, decimal: str | None) -> np.ndarray:
    """NaN where a cell is no number."""
    if decimal != ",":
        with suppress(pa.ArrowInvalid):
            return _floats(text)
    text = text.str.replace("\N{MINUS SIGN}", "-")
    text = text.mask(text.str.fullmatch(_grouped(_SPACES, ".,")), text.str.replace(r"[^-+\d.,]", "", regex=True))
    decimal = decimal or _decimal_mark(text)
    other = "." if decimal == "," else ","
    text = text.mask(text.str.fullmatch(_grouped(other, decimal)), text.str.replace(other, ""))
    text = text.mask(text.str.contains(other, regex=False), "").str.replace(",", ".").str.removeprefix("+")
    return _floats(text.where(text.str.fullmatch(r"-?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"), "nan"))


def _floats(text: pd.Series) -> np.ndarray:
    """By PyArrow, since pandas can be off in the last digit."""
    return np.asarray(pa.array(text, pa.large_string()).cast(pa.float64()))


def _grouped(separator: str, decimal: str) -> str:
    return rf"[-+]?[1-9]\d{{0,2}}(?:[{separator}]\d{{3}})+(?:[{decimal}]\d*)?"


def _decimal_mark(text: pd.Series) -> str:
    """By the cells that can be read in one way only. ``1,234`` and ``1.234`` cannot."""
    is_open = text.str.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
    sure = text[~is_open]
    sure = sure[sure.str.contains(r"[.,]")]
    for_comma = sure.str.fullmatch(_COMMA_NUMBER) | sure.str.fullmatch(_grouped(".", ","))
    for_point = sure.str.fullmatch(_COMMA_NUMBER.replace(",", r"\.")) | sure.str.fullmatch(_grouped(",", "."))
    commas = text[is_open & text.str.contains(",", regex=False)]
    if len(commas) and not for_comma.any() and not for_point.any():
        raise AmbiguousComma(commas.index[0], commas.iloc[0])
    return "," if for_comma.sum() > for_point.sum() else "."

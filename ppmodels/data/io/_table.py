"""A file or a data frame as columns that know their rows, so that a bad value can be pointed to."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppmodels._core.errors import suggestion, warn

_MISSING = {"", "na", "n/a", "nan", "null", "none"}
_COMMA_NUMBER = r"[-+]?\d*,\d+(?:[eE][-+]?\d+)?"
_GROUPED = r"[-+]?[1-9]\d{0,2},\d{3}"

Column = str | int


@dataclass(frozen=True)
class Table:
    """Cells by position. Text is stripped of padding; a frame's other columns keep their types.

    Attributes:
        row_word: What the index of ``cells`` counts.
        guessed_encoding: The code page that the text was taken to be in, if the file did not say.
    """

    source: str
    names: list[str]
    cells: pd.DataFrame
    decimal: str | None = None
    row_word: str = "line"
    guessed_encoding: str | None = None

    @classmethod
    def of_frame(cls, frame: Any, source: str = "The frame", decimal: str | None = None) -> "Table":
        if not isinstance(frame, pd.DataFrame):
            raise ValueError(f"This needs a pandas DataFrame; got {type(frame).__name__}.")
        cells = pd.DataFrame(frame)
        if isinstance(cells.index, pd.DatetimeIndex) or (
            any(cells.index.names) and not set(cells.index.names) & set(cells)
        ):
            cells = cells.rename_axis(cells.index.names if any(cells.index.names) else "datetime").reset_index()
        return cls(
            source, [str(name).strip() for name in cells], cells.set_axis(range(cells.shape[1]), axis=1), decimal, "row"
        )

    def words(self, k: int) -> set[str]:
        """In a column's name, in lower case."""
        return set(re.split(r"[\W_]", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.names[k]).lower()))

    def check_header(self, k: int) -> int:
        """For a column not picked by its name. In a file with no header, a bad first value may pass for one."""
        name = self.names[k]
        if (
            self.row_word == "line"
            and name != str(k)
            and (name.casefold() in _MISSING or re.match(r"[-+.]?\d|#\w+[!?/]", name))
        ):
            raise ValueError(
                f"{self.source}: the first row has {name!r} in column {k}, which looks like a bad value, not a name. "
                "Correct the row, or add a header."
            )
        return k

    def is_text(self, k: int) -> bool:
        return self.cells[k].dtype.kind not in "biufmM" and not isinstance(self.cells[k].dtype, pd.CategoricalDtype)

    def strings(self, k: int) -> pd.Series:
        column = self.cells[k]
        return column if self.row_word == "line" else column.astype(str).mask(column.isna(), "").str.strip()

    def where(self, position: int) -> str:
        return f"{self.source}, {self.row_word} {self.cells.index[position]}"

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
        text = self.strings(k)
        self.require(k, text != "", "a value")
        if self.guessed_encoding and not (plain := text.map(str.isascii).to_numpy(bool)).all():
            warn(
                f"{self.where(int(np.argmin(plain)))}: the file is not UTF-8, so it is read as "
                f"{self.guessed_encoding}, giving {text[~plain].iloc[0]!r}. If that is wrong, name it with encoding=."
            )
        return text

    def numbers(self, k: int) -> np.ndarray:
        values = (
            self.cells[k].to_numpy(float, na_value=np.nan) if self.cells[k].dtype.kind in "biuf" else self._parsed(k)
        )
        self.require(k, np.isfinite(values), "a number")
        return values

    def values(self, k: int) -> np.ndarray:
        """Numbers if most rows hold one, and then all must; else text."""
        if not self.is_text(k):
            self.require(k, self.cells[k].notna(), "a value")
            return self.numbers(k) if self.cells[k].dtype.kind in "iuf" else np.array(self.cells[k])
        text = self.strings(k)
        present = ~text.str.casefold().isin(_MISSING).to_numpy()
        numeric = np.isfinite(self._parsed(k)) | text.str.fullmatch(r"[-+(]?\d[\d.,\s]*[-)%]?").to_numpy(bool)
        if 2 * numeric.sum() > present.sum() or not present.any():
            return self.numbers(k)
        return self.text(k).to_numpy(dtype=str)

    def labels(self, k: int) -> Any:
        """Whole numbers if all are written plainly as such, so that 10 sorts after 2; else text."""
        if not self.is_text(k):
            self.require(k, self.cells[k].notna(), "a value")
            return self.cells[k].array
        text = self.text(k)
        whole = text.str.fullmatch(r"0|-?[1-9]\d{0,17}").all()
        return text.to_numpy(dtype=str).astype(np.int64 if whole else str)

    def require(self, k: int, good: Any, kind: str) -> None:
        bad = np.flatnonzero(~np.asarray(good, dtype=bool))
        if len(bad):
            others = f" {len(bad) - 1} more rows have the same fault." if len(bad) > 1 else ""
            raise ValueError(
                f"{self.where(bad[0])}: column {self.names[k]!r} holds {str(self.cells[k].iloc[bad[0]])!r} where "
                f"{kind} is needed. Correct or remove the row.{others}"
            )

    def _parsed(self, k: int) -> np.ndarray:
        text = self.strings(k).str.replace("\N{MINUS SIGN}", "-")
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
                f"{self.source}, {self.row_word} {commas.index[0]}: in column {self.names[k]!r}, the comma of "
                f"{commas.iloc[0]!r} may mark decimals or thousands. Remove the commas, or give decimal= as a comma."
            )
        return len(commas) > text.str.contains(".", regex=False).sum()

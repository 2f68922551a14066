"""A file or a data frame as columns that know their rows, so that a bad value can be pointed to."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from ppmodels._core.errors import suggestion, warn
from ppmodels._core.units import SECONDS
from ppmodels.data.core._columns import composed
from ppmodels.data.io._numbers import AmbiguousComma, parsed

NOT_COMPUTED = " (a formula with no stored value)"
_MISSING = {"", "na", "n/a", "nan", "null", "none"}
# As in "time (ms)", "t [s]" and "time_ms". After an underscore, "min" or "d" may mean anything.
_UNIT_IN_NAME = re.compile(r"[(\[]\s*(\w+)\s*[)\]]$|[_ /](ns|us|ms|s|sec|seconds)$")

_GRADE = r"\d+ ?- ?\d+|\d+\+|[<>]=? ?\d+"
_MOST_GRADES = 12

Column = str | int


@dataclass(frozen=True)
class Table:
    """Columns by position. Text is stripped of padding; a frame's other columns keep their types.

    Attributes:
        column: Gives one, which may be read only then.
        row_word: What ``index`` counts.
        guessed_encoding: The code page that the text was taken to be in, if the file did not say.
        units: Those that the file gives its columns.
        crs: Of the columns that were made from its geometry.
        time, channel: The columns of those, in a format that says.
        channel_gaps: For each channel, the times in seconds at which it was not observed.
        invalid_times: Those in seconds whose rows the file disowns.
        void: A column, and the label by which it disowns a row.
        groupings: Columns that must be named as the channels or the replicates.
    """

    source: str
    names: list[str]
    index: pd.Index
    column: Callable[[int], pd.Series]
    decimal: str | None = None
    row_word: str = "line"
    guessed_encoding: str | None = None
    units: Mapping[int, str] = field(default_factory=dict)
    crs: str | None = None
    time: int | None = None
    channel: int | None = None
    channel_gaps: Mapping[Any, np.ndarray] | None = None
    invalid_times: Sequence[Any] = ()
    void: tuple[str, str] | None = None
    groupings: tuple[str, ...] = ()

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
            source, [str(name).strip() for name in cells], cells.index, lambda k: cells.iloc[:, k], decimal, "row"
        )

    def __len__(self) -> int:
        return len(self.index)

    def rows(self, keep: np.ndarray) -> "Table":
        if keep.all():
            return self
        keep = keep.copy()
        return replace(self, index=self.index[keep], column=functools.cache(lambda k: self.column(k)[keep]))

    def unit_of(self, k: int) -> str | None:
        """Its unit of time, if the file gives it one."""
        found = _UNIT_IN_NAME.search(self.names[k])
        unit = self.units.get(k) or (found and (found[1] or found[2]))
        return next((name for name, seconds in SECONDS.items() if seconds == SECONDS.get(str(unit))), None)

    def is_present(self, k: int) -> np.ndarray:
        if not self.is_text(k):
            return self.column(k).notna().to_numpy()
        return ~self.strings(k).str.casefold().isin(_MISSING).to_numpy(bool)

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
        return self.column(k).dtype.kind not in "biufmM" and not isinstance(self.column(k).dtype, pd.CategoricalDtype)

    def strings(self, k: int) -> pd.Series:
        column = self.column(k)
        return column if self.row_word == "line" else column.astype(str).mask(column.isna(), "").str.strip()

    def where(self, position: int) -> str:
        return f"{self.source}, {self.row_word} {self.index[position]}"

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
        wanted = {normalize("NFC", name.strip().casefold()) for name in names}
        return [k for k, name in enumerate(self.names) if normalize("NFC", name.casefold()) in wanted]

    def text(self, k: int) -> pd.Series:
        """A column in which every row has a value."""
        text = self.strings(k)
        self.require(k, (text != "") & ~text.str.endswith(NOT_COMPUTED), "a value")
        if self.guessed_encoding and not (plain := text.map(str.isascii).to_numpy(bool)).all():
            warn(
                f"{self.where(int(np.argmin(plain)))}: the file is not UTF-8, so it is read as "
                f"{self.guessed_encoding}, giving {text[~plain].iloc[0]!r}. If that is wrong, name it with encoding=."
            )
        return text

    def numbers(self, k: int) -> np.ndarray:
        values = (
            self.column(k).to_numpy(float, na_value=np.nan) if self.column(k).dtype.kind in "biuf" else self._parsed(k)
        )
        self.require(k, np.isfinite(values), "a number")
        return values

    def values(self, k: int) -> np.ndarray:
        """Numbers if most rows hold one, and then all must; else text. Ids and grades stay as they were typed."""
        if not self.is_text(k):
            self.require(k, self.column(k).notna(), "a value")
            return self.numbers(k) if self.column(k).dtype.kind in "iuf" else np.array(self.column(k))
        text, numbers = self.strings(k), self._parsed(k)
        if not _are_codes(text, numbers):
            if np.isfinite(numbers).all():
                return numbers
            n_present = self.is_present(k).sum()
            numeric = np.isfinite(numbers) | text.str.fullmatch(r"[-+(]?\d[\d.,\s]*[-)%]?").to_numpy(bool)
            if 2 * numeric.sum() > n_present or not n_present:
                return self.numbers(k)
        return np.array(composed(pd.Categorical(self.text(k))), dtype=str)

    def labels(self, k: int) -> Any:
        """Whole numbers if all are written plainly as such, so that 10 sorts after 2; else text."""
        if not self.is_text(k):
            self.require(k, self.column(k).notna(), "a value")
            return self.column(k).array
        labels = composed(pd.Categorical(self.text(k)))
        if not all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", each) for each in labels.categories):
            return labels
        numbers = labels.categories.to_numpy(dtype=str).astype(np.int64)
        return labels.rename_categories(numbers).reorder_categories(np.sort(numbers))

    def require(self, k: int, good: Any, kind: str) -> None:
        bad = np.flatnonzero(~np.asarray(good, dtype=bool))
        if len(bad):
            others = f" {len(bad) - 1} more rows have the same fault." if len(bad) > 1 else ""
            raise ValueError(
                f"{self.where(bad[0])}: column {self.names[k]!r} holds {str(self.column(k).iloc[bad[0]])!r} where "
                f"{kind} is needed. Correct or remove the row.{others}"
            )

    def _parsed(self, k: int) -> np.ndarray:
        try:
            return parsed(self.strings(k), self.decimal)
        except AmbiguousComma as error:
            row, text = error.args
            raise ValueError(
                f"{self.source}, {self.row_word} {row}: in column {self.names[k]!r}, the comma of {text!r} may mark "
                "decimals or thousands. Give decimal= as a comma or as a point."
            ) from None


def _are_codes(text: pd.Series, numbers: np.ndarray) -> bool:
    """Whether whole numbers are ids such as 007, or a few grades among others such as 1-2, 3+ or 4a."""
    is_number = np.isfinite(numbers)
    if (numbers[is_number] % 1).any():
        return False
    digits = [each for each in text[is_number].unique() if each.isdigit()]
    is_id = any(re.fullmatch(r"0\d\d+|\d{16,}", each) for each in digits) or len(set(map(int, digits))) < len(digits)
    others = text[~is_number].value_counts()
    are_grades = all(
        re.fullmatch(_GRADE, each) or (n > 1 and re.search(r"^(?!#).*[^\W\d]", each)) for each, n in others.items()
    )
    is_whole = _MISSING.isdisjoint(each.casefold() for each in others.index)
    return is_whole and (is_id or (are_grades and len(others) > 0 and len(digits) <= _MOST_GRADES))

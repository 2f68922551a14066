"""Validation of what comes with each event or point: a label and marks."""

from collections.abc import Mapping, Sequence
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from ppmodels._core.errors import check_choice, warn
from ppmodels._core.limits import check_limit


def encode_labels(
    labels: Any, names: Sequence[Any] | None, n: int, what: str
) -> tuple[np.ndarray, tuple[Any, ...] | None]:
    """A code for each label, and the labels that the codes stand for: declared, or those seen, sorted."""
    if labels is None:
        if names is not None and n:
            raise ValueError(f"Names were declared for {what}, but {what} itself is missing.")
        return np.zeros(n, dtype=np.int32), None if names is None else check_names(names, what)
    if isinstance(labels, str) or np.ndim(labels) != 1 or len(labels) != n:
        raise ValueError(f"{what} needs one label for each of the {n} rows; got shape {np.shape(labels)}.")
    seen = composed(pd.Categorical(labels))
    if (seen.codes < 0).any():
        raise ValueError(f"{what} is missing at position {np.argmax(seen.codes < 0)}. Label every row.")
    declared = check_names(seen.categories.tolist() if names is None else list(map(_composed, names)), what)
    return recode(seen.codes, tuple(seen.categories.tolist()), declared, what), declared


def _composed(label: Any) -> Any:
    return normalize("NFC", label) if isinstance(label, str) else label


def composed(labels: pd.Categorical) -> pd.Categorical:
    """An accent may be stored within its letter or after it, and the label is the same."""
    names = list(map(_composed, labels.categories))
    if names == list(labels.categories):
        return labels
    distinct = pd.Categorical(names)
    return pd.Categorical.from_codes(np.append(distinct.codes, -1)[labels.codes], distinct.categories)


def check_names(names: Sequence[Any], what: str) -> tuple[Any, ...]:
    plain = tuple(name.item() if isinstance(name, np.generic) else name for name in names)
    check_limit(
        "channels", len(plain), f"These {what}", 8.0 * len(plain) ** 2, "Check that they are labels, not measurements"
    )
    if len(set(plain)) < len(plain):
        raise ValueError(f"The names declared for {what} repeat: {list(plain)}. List each once.")
    return plain


def recode(codes: np.ndarray, old: tuple[Any, ...], new: tuple[Any, ...], what: str) -> np.ndarray:
    """Codes into ``old`` as codes into ``new``."""
    position = {name: k for k, name in enumerate(new)}
    result = np.array([position.get(name, -1) for name in old], dtype=np.int32)[codes]
    if (result < 0).any():
        raise ValueError(f"{what} holds {old[codes[np.argmax(result < 0)]]!r}, which is not in {list(new)}.")
    return result


def decode_labels(codes: np.ndarray, names: tuple[Any, ...] | None) -> np.ndarray | None:
    if names is None:
        return None
    mixed = len({type(name) for name in names}) > 1
    labels = np.array(names, dtype=object if mixed else None)[codes]
    labels.flags.writeable = False
    return labels


def check_marks(marks: Any, n: int) -> dict[str, np.ndarray]:
    if marks is None:
        return {}
    if not isinstance(marks, Mapping | pd.DataFrame):
        raise ValueError("marks must map a name to an array, as in marks={'magnitude': values}.")
    checked = {}
    for name in marks:
        values = np.array(marks[name])
        if values.ndim == 0 or len(values) != n:
            raise ValueError(f"The mark {name!r} needs one value for each of {n} rows; got {values.shape}.")
        checked[str(name)] = values
    return checked


def drops_outside(outside: str, is_inside: np.ndarray, what: str) -> bool:
    """Whether a record can be made: all its rows are inside, or the rest may be dropped, which is then reported."""
    check_choice("outside", outside, ("error", "drop"))
    if is_inside.all():
        return True
    if outside == "drop":
        warn(f"Dropped {np.sum(~is_inside)} of {len(is_inside)} {what}.")
    return outside == "drop"


def coded(values: Any) -> tuple[Any, tuple[str, ...] | None]:
    """Text as its index among the distinct texts in order, or NaN where it is missing. Digits in quotes are text."""
    array = np.asarray(values) if isinstance(values, list | tuple | np.ndarray | pd.Series | pd.Categorical) else None
    if array is None or array.dtype.kind not in "OUS":
        return values, None
    if pd.api.types.infer_dtype(array.ravel(), skipna=True) != "string":
        return values, None
    found = composed(pd.Categorical(array.ravel()))
    return np.where(found.codes < 0, np.nan, found.codes).reshape(array.shape), tuple(map(str, found.categories))

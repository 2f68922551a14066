"""Event sequences as the arrays that the measures work on, and the precision of their marks."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels._core.units import has_unit, in_unit, own_unit
from ppmodels.data import Events
from ppmodels.data._record import Record
from ppmodels.data.core._clock import to_floats


@dataclass(frozen=True, eq=False)
class Train:
    """Sorted times from the window's start, a row of marks for each, and the window's length if it is known."""

    times: np.ndarray
    marks: np.ndarray
    length: float | None


def listed(sequences: Any, name: str) -> list[Any]:
    sequences = sequences.values() if isinstance(sequences, Mapping) else sequences
    if not isinstance(sequences, Iterable) or isinstance(sequences, str) or not (items := list(sequences)):
        raise ValueError(f"{name} must be a list of one or more sequences; got {sequences!r}.")
    return items


def unit_among(sequences: list[Any]) -> str | None:
    """That of any ``Events``. Else arrays that bring a unit are measured in the one that they share, or in seconds."""
    if events := [each for each in sequences if isinstance(each, Events)]:
        return next((each.unit for each in events if each.unit), None)
    units = {own_unit(each) for each in sequences} - {None}
    return "s" if len(units) > 1 else next(iter(units), None)


def trains_of(sequences: list[Any], marks: Any) -> list[Train]:
    """``marks`` names those to use; None means all."""
    events = [each for each in sequences if isinstance(each, Events)]
    units = {each.unit for each in events} - {None}
    if len(units) > 1:
        raise ValueError(f"The sequences must share one unit of time; got {sorted(map(str, units))}.")
    gaps = [each.gaps - each.window[0] for each in events]
    if any(own.shape != gaps[0].shape or not np.allclose(own, gaps[0], atol=0) for own in gaps):
        raise ValueError(
            "The sequences have different gaps, and unobserved time would count as silence. Cut them alike."
        )
    names = [marks] if isinstance(marks, str) else marks
    if names is None:
        names = list(dict.fromkeys(name for each in events for name in each.marks))
    unit = unit_among(sequences)
    sequences = [in_unit(each, unit, "A sequence") if has_unit(each) else each for each in sequences]
    trains = [_train(each, k, names) for k, each in enumerate(sequences)]
    widths = {each.marks.shape[1] for each in trains if len(each.times)}
    if len(widths) > 1:
        raise ValueError(f"The marks {names} must have the same shape in every sequence.")
    width = max(widths, default=0)
    return [Train(each.times, each.marks.reshape(len(each.times), width), each.length) for each in trains]


def _train(given: Any, k: int, names: Sequence[str]) -> Train:
    if not isinstance(given, Events):
        times = None if isinstance(given, Record) else to_floats(given, f"Sequence {k}")
        if times is None or times.ndim != 1 or not np.isfinite(times).all():
            raise ValueError(f"Sequence {k} must be pp.Events or an array of finite times; got {given!r}.")
        if names and len(times):
            raise ValueError(f"Sequence {k} has no marks, but {list(names)} are in use. Give marks=() to ignore them.")
        return Train(np.sort(times), np.zeros((len(times), 0)), None)
    if given._n_channels > 1:
        raise ValueError(f"Sequence {k} has several channels. Use .channel(name) for one, or .pooled() for all.")
    columns = [np.zeros((len(given), 0))]
    for name in names if len(given) else ():
        check_choice(f"mark of sequence {k}", name, given.marks)
        values = given.marks[name]
        if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            raise ValueError(f"The mark {name!r} of sequence {k} is not all finite numbers. Name others with marks=.")
        columns.append(values.reshape(len(given), -1))
    marks = np.hstack(columns)
    if (np.diff(given.times) == 0).any():  # the order in which tied events were listed must not matter
        marks = marks[np.lexsort((*marks.T[::-1], given.times))]
    return Train(given.times - given.window[0], marks, given.duration)


def pooled_precision(trains: list[Train]) -> np.ndarray:
    marks = np.concatenate([each.marks for each in trains])
    varies = np.ptp(marks, axis=0) > 0 if len(marks) else np.zeros(marks.shape[1], dtype=bool)
    return np.diag(1 / np.where(varies, marks.var(axis=0, ddof=1) if varies.any() else 1, 1))


def default_precision(sequences: Sequence[Any], *, marks: Any = None) -> np.ndarray:
    """The diagonal matrix of one over each mark's pooled variance, or 1 for a constant mark.

    Give that of a training set to every call, so that new sequences are measured as the old ones were.
    """
    return pooled_precision(trains_of(listed(sequences, "sequences"), marks))


def precision_root(precision: Any, width: int) -> np.ndarray:
    """From a matrix, its diagonal, or one number."""
    matrix = to_floats(precision, "precision")
    if width == 0 and matrix.size:
        raise ValueError("precision is for marks, and these sequences have none in use.")
    matrix = matrix * np.eye(width) if matrix.shape in ((), (width,)) else matrix
    is_square = matrix.shape == (width, width) and np.isfinite(matrix).all()
    if not (is_square and _is_symmetric(matrix) and np.all(np.linalg.eigvalsh(matrix) > 0)):
        raise ValueError(
            f"precision must be a symmetric, positive definite {width} by {width} matrix; got {precision}."
        )
    return np.linalg.cholesky(matrix)


def _is_symmetric(matrix: np.ndarray) -> bool:
    """Up to the error of an inverse in single precision."""
    scales = np.sqrt(np.abs(np.diag(matrix)))
    return bool(np.all(np.abs(matrix - matrix.T) <= 1e-5 * np.outer(scales, scales)))

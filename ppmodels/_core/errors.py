"""The library's warnings and errors."""

import difflib
import os
import warnings
from collections.abc import Iterable
from inspect import currentframe
from typing import Any

import numpy as np


class ConvergenceWarning(UserWarning):
    """A fit stopped short of a trustworthy answer, and has ``converged=False``."""


class ApproximationWarning(UserWarning):
    """A result rests on an approximation that failed its own check."""


class ExplosionError(ValueError):
    """A simulation passed its cap on the number of events."""

    cap: int = 0


class TiedTimes(ValueError):
    """Events have the same time, under a process that gives that no likelihood."""


class OutsideWindow(ValueError):
    """An event or a point lies outside its window. ``position`` is the first such row."""

    def __init__(self, message: str, position: int = 0) -> None:
        super().__init__(message)
        self.position = position


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first frame outside the library, however deep the call is."""
    frame, level = currentframe(), 1
    while frame is not None and _is_ours(frame.f_globals.get("__name__", ""), frame.f_code.co_filename):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _is_ours(module: str, path: str) -> bool:
    return module.split(".")[0] == "ppmodels" or os.path.basename(path) == "contextlib.py"


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """The end of a message about an unknown name: the nearest known one, and the whole list."""
    names = [str(each) for each in known]
    close = difflib.get_close_matches(str(name), names, n=1)
    listed = f"Choose from: {', '.join(names)}." if names else "There is none to choose from."
    return f"Did you mean {close[0]!r}? {listed}" if close else listed


def check_choice(name: str, value: Any, known: Iterable[Any]) -> None:
    known = list(known)
    if value not in known:
        raise ValueError(f"Unknown {name} {value!r}. {suggestion(value, known)}")


def check_integer(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    return int(value)


def check_positive(name: str, value: Any) -> float:
    if not isinstance(value, int | float | np.integer | np.floating) or not 0 < value < np.inf:
        raise ValueError(f"{name} must be a positive, finite number; got {value!r}.")
    return float(value)


def check_probability(name: str, value: Any) -> float:
    if not isinstance(value, float | np.floating) or not 0 < value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1; got {value!r}.")
    return float(value)

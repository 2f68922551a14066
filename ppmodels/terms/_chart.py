"""Where a term is evaluated, to be reported on its own."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels.data import Pattern
from ppmodels.data._clock import Clock


@dataclass(frozen=True)
class Chart:
    """Values of a term's variables, and its features there.

    Attributes:
        at: A row of numbers or of labels, or a column for each of several variables.
        features: One array for each curve, such as each level of ``by``.
        axes: The names of the variables.
        curves: The label of each curve, if there are several.
        are_levels: Whether ``at`` holds labels.
        record: The pattern, if ``at`` holds places in it.
        is_relative: Whether its zero means nothing, so that a plot shows it about its mean.
        clock: The record's, if ``at`` holds times on it.
    """

    at: np.ndarray
    features: list[np.ndarray]
    axes: tuple[str, ...]
    curves: tuple[tuple[Any, ...], ...] = ((),)
    are_levels: bool = False
    record: Pattern | None = None
    is_relative: bool = False
    clock: Clock | None = None

    @classmethod
    def over(cls, record: Any, places: np.ndarray, features: list[np.ndarray]) -> "Chart":
        """For places in a record's own domain."""
        if isinstance(record, Pattern):
            return cls(places, features, tuple("xyz"[: record.dim]), record=record)
        return cls(places, features, (record._clock.label,), clock=record._clock)

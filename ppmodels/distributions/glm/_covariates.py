"""What a process needs of the covariates and the inputs that its model gives it; and stand-ins for none."""

from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from ppmodels.data._record import Record
from ppmodels.distributions.excitation._exposure import Sources


class Covariates(Protocol):
    """Columns that are functions of the place, as a term has them."""

    width: int
    variables: tuple[Any, ...]

    @property
    def _is_stepped(self) -> bool: ...

    def __hash__(self) -> int: ...

    def for_record(self, record: Record) -> Self: ...

    def features(self, at: np.ndarray) -> np.ndarray: ...

    def breaks(self, span: tuple[float, float]) -> np.ndarray: ...


class Input(NamedTuple):
    """One input on a record's clock. A signal acts as an event at each sample, weighted by its value and duration.

    ``step`` is the usual time between a signal's samples, or the resolution of events.
    """

    sources: Sources
    covered: tuple[float, float]
    gaps: np.ndarray
    step: float


class NoInputs:
    """The sources of a history that are not modelled, where there are none."""

    @property
    def names(self) -> tuple[str, ...]:
        return ()

    def of(self, record: Record) -> tuple[Input, ...]:
        return ()

    def check_covers(self, record: Any, lags: tuple[float, float]) -> None:
        """Raise a ValueError unless they are known wherever they could act on a record."""


class _NoCovariates:
    width = 0
    _is_stepped = True
    variables: tuple[Any, ...] = ()

    def for_record(self, record: Record) -> Self:
        return self

    def features(self, at: np.ndarray) -> np.ndarray:
        return np.zeros((len(at), 0))

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        return np.zeros(0)


NO_COVARIATES = _NoCovariates()
NO_INPUTS = NoInputs()

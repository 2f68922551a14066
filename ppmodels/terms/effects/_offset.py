"""A known term of the log rate."""

from typing import Any

import numpy as np

from ppmodels._core.immutable import Remade
from ppmodels.terms._functions import LogExposure
from ppmodels.terms.effects._variable import Variable


class Offset(LogExposure, Remade):
    """A known term of the log rate, such as the log of effort or of population.

    Args:
        values: A ``Signal``, a ``Raster``, a function of the place, or an attribute's name. It may be the log of 0
            where there are no events.

    Example:
        >>> survey = pp.Events([1, 2, 3], (0, 10), attributes={"effort": np.log(2.0)})
        >>> fit = pp.fit(pp.Additive({"effort": pp.terms.Offset("effort")}), survey, "mle")
        >>> print(np.exp(fit.params["intercept"]).round(3))
        0.15
    """

    is_offset = True

    def __init__(self, values: Any) -> None:
        super().__init__(values)

    def __repr__(self) -> str:
        return "Offset()"

    def arguments(self) -> list[str]:
        return []

    def recipe(self) -> dict[str, Any]:
        """Its constructor's arguments."""
        return self._recipe

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        [(label, given)] = self.functions.items()
        exposure = Variable(label, lambda at: np.exp(self.features(at)[:, 0]))
        jumps = exposure.breaks(span) if Variable(label, given).is_function else np.zeros(0)
        return np.append(super().breaks(span), jumps)

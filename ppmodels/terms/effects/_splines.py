"""What smooths and fields share: a basis over their variables."""

from dataclasses import replace
from typing import Self

import numpy as np

from ppmodels._core.errors import warn
from ppmodels.bases import Tensor
from ppmodels.data._replicates import Records, extent
from ppmodels.terms.effects._effect import Effect
from ppmodels.terms.effects._reader import Survey

# As a share of a variable's range: finer quadrature finds values a little beyond those that made the basis.
SLACK = 0.02


class OnSplines(Effect):
    basis: Tensor

    def _domain(self, survey: Survey, records: Records) -> np.ndarray:
        """The box that the basis must cover."""
        box = survey.bounds[: len(self.charted)]
        for side, variable in zip(box, self.charted, strict=True):
            if variable.period is not None:
                side[:] = 0, variable.period
            elif variable.is_coordinate:
                side[:] = extent(records)[variable.given.axis]
            if not side[0] < side[1]:
                raise ValueError(f"{variable.words} is {side[0]:g} throughout, so {self.name!r} has nothing to follow.")
        return box

    def _on(self, basis: Tensor) -> Self:
        pairs = zip(self.charted, basis.factors, strict=True)
        variables = [replace(variable, knots=factor.knots) for variable, factor in pairs]
        bounds = self.bounds.copy()
        for side, factor in zip(bounds, basis.factors, strict=False):
            side[:] = factor.domain if factor.periodic else side
        return self._replace(basis=basis, variables=(*variables, *self.variables[basis.dim :]), bounds=bounds)

    def _splines(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indices and the values of those that reach each place."""
        for variable, factor, column in zip(self.charted, self.basis.factors, values.T, strict=False):
            low, high = factor.domain
            slack = SLACK * (high - low)
            if not factor.periodic and len(column) and (column.min() < low - slack or column.max() > high + slack):
                warn(
                    f"{variable.words} goes beyond {low:.6g} to {high:.6g}, the range that {self.name!r} was made for. "
                    "There the term holds its end value, and its uncertainty does not grow."
                )
        return self.basis._local(values[:, : self.basis.dim])

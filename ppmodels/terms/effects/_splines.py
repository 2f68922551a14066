"""What smooths and fields share: a basis over their variables."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from ppmodels.bases import Tensor
from ppmodels.bases._extended import uncovered
from ppmodels.data._replicates import Records, extent, is_pointwise
from ppmodels.parameters._parameter import Params
from ppmodels.terms.core._term import Context, Extension
from ppmodels.terms.effects._effect import Effect
from ppmodels.terms.effects._reader import Survey

# As a share of a variable's range: finer quadrature finds values a little beyond those that made the basis.
SLACK = 0.02


class OnSplines(Effect):
    basis: Tensor
    # With knots from the centres of bins alone, it holds its end values over the rest of those bins.
    _slack = SLACK

    def adapted(self, context: Context) -> Self:
        if self.is_tracked and is_pointwise(context.records[0]):
            return super().adapted(context)._replace(_slack=np.inf)
        return super().adapted(context)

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
            slack = self._slack * (high - low)
            if not factor.periodic and len(column) and (column.min() < low - slack or column.max() > high + slack):
                raise ValueError(
                    f"{variable.words} goes beyond {low:.6g} to {high:.6g}, the range that {self.name!r} was made for, "
                    "and the term has no value there. Fit it with a basis whose domain reaches as far. To predict "
                    "beyond the data, use a Smooth or a Field, which follow their priors."
                )
        return self.basis._local(values[:, : self.basis.dim])

    # Beyond the basis.

    @property
    def is_tracked(self) -> bool:
        """Whether it is over variables other than the data's own coordinates."""
        return not all(each.is_coordinate for each in self.charted)

    @property
    def _settled_basis(self) -> Tensor:
        """The one that a fit has weights for."""
        return self.basis

    def _further(self, reached: np.ndarray, params: Params) -> tuple[Self, Extension] | None:
        """If it has a prior to follow: a copy that covers some boxes of its variables, and how to draw its weights."""
        return None

    def _reached(self, boxes: np.ndarray, records: Records) -> np.ndarray:
        """From boxes in the data's coordinates to boxes in the term's."""
        if not self.is_tracked:
            return boxes[:, [each.given.axis for each in self.charted]]
        found = [np.array([self._settled_basis.domain]).mean(axis=2, keepdims=True).repeat(2, axis=2)]
        if np.array_equal(boxes[..., 0], boxes[..., 1]):
            places = boxes[:, :, 0] if records and (records[0]._has_places) else boxes[:, 0, 0]
            for record in records:
                values = self.for_record(record).values(places)[:, : self.basis.dim]
                found.append(np.stack([values, values], axis=2))
        elif records:
            found.append(self.survey(records).bounds[None, : self.basis.dim])
        return np.concatenate(found)

    def uncovered(self, boxes: np.ndarray) -> np.ndarray:
        if self.is_tracked:
            return np.zeros(len(boxes), dtype=bool)
        return uncovered(self._settled_basis, self._reached(boxes, ()))

    def _needed(self, boxes: np.ndarray, records: Records) -> np.ndarray | None:
        """Its own boxes, if it does not cover them."""
        if all(factor.periodic for factor in self.basis.factors) or np.isinf(self._slack):
            return None
        reached = self._reached(boxes, records)
        checked = reached
        if self.is_tracked:  # another quadrature finds values a little beyond those that made the basis
            slack = np.diff(self._settled_basis.domain) * SLACK
            checked = reached + slack * [1, -1]
        return reached if uncovered(self._settled_basis, checked).any() else None

    def continued(self, boxes: np.ndarray, params: Params, records: Records) -> tuple[Self, Extension] | None:
        reached = self._needed(boxes, records)
        return None if reached is None else self._further(reached, params)

    def continued_for_chart(self, at: Any, params: Params, records: Records) -> tuple[Self, Extension] | None:
        """As ``continued``, for the values that a chart is asked for."""
        if at is None:
            return None
        values = self._chart_values(at, records)[1][:, : self.basis.dim]
        reached = np.stack([values, values], axis=2)
        return self._further(reached, params) if uncovered(self._settled_basis, reached).any() else None

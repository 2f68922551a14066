"""Terms that are linear in their parameters: an intercept and a curve."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import numpyro.distributions as dist

from ppmodels._core.limits import check_parameters
from ppmodels.bases import Basis, BSpline, Polynomial, Tensor
from ppmodels.bases._basis import check_covers
from ppmodels.bases._extended import uncovered
from ppmodels.data._replicates import Records, extent
from ppmodels.domains import AxisPlan
from ppmodels.parameters._defaults import log_normal, median_of, normal
from ppmodels.parameters._parameter import Parameter, Params
from ppmodels.terms._term import Columns, Context


class OneParameter(Columns):
    def _with_default(self, context: Context, prior: dist.Distribution) -> Self:
        if not self.parameters:
            return self
        [parameter] = self.parameters
        parameter = replace(parameter, axes=context.axes + parameter.axes)
        return self._replace(parameters=(parameter,), default_priors={parameter.name: prior})

    def start(self) -> dict[str, Any]:
        return {name: median_of(prior) for name, prior in self.default_priors.items()}


class Intercept(OneParameter):
    """One number for each channel."""

    width = 1
    is_level = True
    is_stepped = True

    def __init__(self, name: str = "intercept") -> None:
        self._set(parameters=(Parameter(name),))

    def adapted(self, context: Context) -> Self:
        return self._with_default(context, normal(context.level, context.spread))

    def features(self, at: np.ndarray) -> np.ndarray:
        return np.ones((len(at), 1))

    def record_features(self, records: Records) -> np.ndarray:
        return np.ones((len(records), 1))

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        return [AxisPlan()] * len(bounds)

    def coefficients(self, params: Params) -> Any:
        return params[self.parameters[0].name][..., None]


class Curve(OneParameter):
    """``weights @ basis``. Splines sum to one, and so set the level. Powers leave that to an intercept."""

    basis: Basis
    # For located events, which of t, x and y it is a function of.
    axes: list[int] | None = None
    has_basis = True
    uses_coordinates = True

    def __init__(self, basis: Basis, is_positive: bool) -> None:
        first = 1 if isinstance(basis, Polynomial) else 0
        axis = "basis", tuple(range(first, basis.n_basis))
        lower = 0 if is_positive and not first else -np.inf
        self._set(basis=basis, width=basis.n_basis - first, is_level=not first)
        if self.width:
            self._set(parameters=(Parameter("weights", lower=lower, closed=True, axes=(axis,)),))

    def bound(self, records: Records) -> Self:
        check_parameters(self.basis.n_basis)
        basis = self.basis._in_unit(records[0]._clock.unit)
        axes = None
        if records[0]._in_space:
            axes = {1: [0], 2: [1, 2], 3: [0, 1, 2]}[len(basis.factors) if isinstance(basis, Tensor) else 1]
        box = extent(records) if axes is None else extent(records)[axes]
        return self._replace(basis=check_covers(basis.over(box), box), axes=axes)

    def adapted(self, context: Context) -> Self:
        level = context.level[..., None]
        spread = context.spread[..., None]
        if not self.is_level:
            return self._with_default(context, normal(0.0, spread))
        if context.link == "identity":
            return self._with_default(context, log_normal(level, 2.0))
        return self._with_default(context, normal(level, spread))

    def features(self, at: np.ndarray) -> np.ndarray:
        if self.axes is not None:
            at = at[:, self.axes[0] if len(self.axes) == 1 else self.axes]
        return self.basis.design(at)[:, self.basis.n_basis - self.width :]

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        return self.basis._breaks()

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        if self.axes is None:
            return basis_plans(self.basis)
        own = dict(zip(self.axes, basis_plans(self.basis), strict=True))
        return [own.get(axis, AxisPlan()) for axis in range(len(bounds))]

    def uncovered(self, boxes: np.ndarray) -> np.ndarray:
        boxes = boxes if self.axes is None else boxes[:, self.axes]
        if isinstance(self.basis, BSpline):
            return uncovered(Tensor(self.basis), boxes)
        return uncovered(self.basis, boxes) if isinstance(self.basis, Tensor) else super().uncovered(boxes)

    def arguments(self) -> list[str]:
        return [repr(self.basis)]


def basis_plans(basis: Basis) -> list[AxisPlan]:
    return [AxisPlan(tuple(basis._breaks(axis).tolist()), basis._scale(axis)) for axis in range(basis.dim)]

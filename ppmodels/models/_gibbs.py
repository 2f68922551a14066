"""Gibbs models."""

from typing import Any, ClassVar, Self

import numpy as np
import numpyro.distributions as dist

from ppmodels._core.errors import check_positive
from ppmodels.data._replicates import Records, mean_rate
from ppmodels.distributions.gibbs._interaction import Interaction, conditionals
from ppmodels.distributions.gibbs._process import GibbsProcess
from ppmodels.models._interacting import InteractingModel
from ppmodels.parameters._parameter import Parameter, Params

_ACTIVITY = Parameter("activity", lower=0)


class GibbsModel(InteractingModel):
    """Points that interact within a given radius.

    The intensity at a place, given all the points, is ``activity * exp(coef @ covariates) * interaction**t``.
    ``terms`` add to that exponent as in ``Additive``: ``Linear``, ``Factor``, ``Spline`` and ``Offset``.
    ``simulate`` takes ``method="exact"`` or ``"mcmc"``, and for the second ``n_steps``. By default it is exact where
    that is quick, and else runs a chain whose length follows the number of points.
    """

    _level = "activity"
    _by_area: ClassVar[bool] = False
    radius: float

    def __init__(
        self, radius: float, covariates: Any = None, *, terms: Any = None, priors: Params | None = None
    ) -> None:
        super().__init__(covariates, priors, terms)
        self._set(radius=check_positive("radius", radius))

    @property
    def _interaction(self) -> Interaction:
        return Interaction(self.radius, self._by_area)

    def _own_defaults(self, rate: float, side: float) -> dict[str, Any]:
        return {"activity": dist.LogNormal(np.log(rate), 2.0)}

    def process(self, params: Params) -> GibbsProcess:
        return GibbsProcess(params["activity"], params.get("interaction", 0.0), self._interaction, self._trend(params))

    def _starts(self, records: Records) -> list[dict[str, Any]]:
        return [self._as_sites({"activity": mean_rate(records)[0], "interaction": 0.5})]

    def _arguments(self) -> list[str]:
        return [f"{self.radius:g}", *super()._arguments()]


class Strauss(GibbsModel):
    """Repulsion: ``t`` is the number of points within the radius, and ``interaction`` runs from 0 to 1 (Poisson).

    The parameters are ``activity``, ``interaction`` and, with covariates, ``coef``. With a matrix of radii, one for
    each pair of types, it is a ``MultitypeStrauss``.

    Example:
        >>> fit = pp.fit(pp.Strauss(7.2), pp.datasets.swedishpines(), method="composite")
        >>> print(fit.params["interaction"].round(2))
        0.16
    """

    _own = _ACTIVITY, Parameter("interaction", lower=0, upper=1, closed=True)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        from ppmodels.models._multitype_strauss import MultitypeStrauss

        radius = args[0] if args else kwargs.get("radius")
        kind: Any = MultitypeStrauss if cls is Strauss and np.array(radius, dtype=object).ndim else cls
        return super().__new__(kind, *args, **kwargs)

    def _own_defaults(self, rate: float, side: float) -> dict[str, Any]:
        return super()._own_defaults(rate, side) | {"interaction": dist.Beta(1.0, 1.0)}

    def _advice(self, draws: Params, records: Records) -> tuple[str, ...]:
        terms = conditionals(records, self._interaction, self._design, self._interaction.reach, 8)
        coef = self._design.coefficients({name: np.mean(own, axis=(0, 1)) for name, own in draws.items()})
        n_types = self._interaction.n_types
        first, second = self._interaction.pairs
        logs = terms.nodes[:, n_types + len(first) :] @ coef
        for code, column in zip(first[first == second], n_types + np.flatnonzero(first == second), strict=True):
            weights = terms.nodes[:, code] * terms.weights * np.exp(logs - logs.max())
            expected = terms.totals[code] * np.average(terms.nodes[:, column], weights=weights)
            if terms.totals[column] > expected:
                which = f" of type {records[0]._names[code]!r}" if n_types > 1 else ""
                return (
                    f"The points{which} have more neighbours within {self._interaction.rule.radii[code, code]:g} than "
                    f"random places do ({terms.totals[column]:.0f} against {expected:.0f}). Strauss can only repel; "
                    f"for clustering use pp.Thomas or pp.Geyer.",
                )
        return ()


class Hardcore(GibbsModel):
    """No two points within the radius. The parameters are ``activity`` and, with covariates, ``coef``."""

    _own = (_ACTIVITY,)

    def check(self, records: Records) -> None:
        super().check(records)
        for record in records:
            if len(record) > 1 and self._interaction.totals(record)[1]:
                from scipy.spatial import KDTree

                closest = KDTree(record.points).query(record.points, [2])[0].min()
                raise ValueError(
                    f"The data violate a hard core of {self.radius:g}: two points are {closest:g} apart. Use a "
                    "smaller radius, or pp.Strauss."
                )


class AreaInteraction(GibbsModel):
    """``t`` is the share of the disc about a place that the discs about the points cover, so it has no unit.

    ``interaction`` above 1 attracts and below 1 repels. Points interact up to twice the radius.
    """

    _own = _ACTIVITY, Parameter("interaction", lower=0)
    _by_area = True

    def _own_defaults(self, rate: float, side: float) -> dict[str, Any]:
        return super()._own_defaults(rate, side) | {"interaction": dist.LogNormal(0.0, 4.0)}


class Geyer(GibbsModel):
    """Strauss with a cap, so that points may attract: none counts more than ``saturation`` neighbours.

    The density is ``activity**n * interaction**total``, where ``total`` is the sum of the points' capped numbers of
    neighbours within the radius. ``interaction`` above 1 attracts and below 1 repels. A new point changes its
    neighbours' numbers too, so points interact up to twice the radius.

    Example:
        >>> fit = pp.fit(pp.Geyer(0.05, saturation=2), pp.datasets.redwood(), method="composite")
        >>> bool(fit.params["interaction"] > 1)
        True
    """

    _own = _ACTIVITY, Parameter("interaction", lower=0)
    saturation: float

    def __init__(
        self,
        radius: float,
        saturation: float,
        covariates: Any = None,
        *,
        terms: Any = None,
        priors: Params | None = None,
    ) -> None:
        super().__init__(radius, covariates, terms=terms, priors=priors)
        self._set(saturation=check_positive("saturation", saturation))

    @property
    def _interaction(self) -> Interaction:
        return Interaction(self.radius, saturation=self.saturation)

    def _own_defaults(self, rate: float, side: float) -> dict[str, Any]:
        return super()._own_defaults(rate, side) | {"interaction": dist.LogNormal(0.0, 1.5)}

    def _arguments(self) -> list[str]:
        radius, *others = super()._arguments()
        return [radius, f"saturation={self.saturation:g}", *others]

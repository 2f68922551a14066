"""Covariates, their powers and their products."""

import itertools
from collections import Counter
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from ppmodels._core.errors import check_choice, check_integer
from ppmodels.data._replicates import Records
from ppmodels.domains._axes import is_apart
from ppmodels.parameters._parameter import Axis
from ppmodels.terms.effects._effect import Effect
from ppmodels.terms.effects._reader import Survey

# Raw powers lose about this factor in precision before they are taken about another origin.
_MOST_LOSS = 1e4


class Linear(Effect):
    """A coefficient for each variable, per unit of it as it was given.

    Args:
        variables, by: As for ``Effect``. A ``Signal`` stands for each of its columns.
        degree: The highest power of each variable.
        products: Whether to add the products of different variables, up to ``degree`` or at least of pairs.
        origin: What powers and products are taken about: one number, or one for each variable by name. It is 0, unless
            the values lie so far from 0 that their powers would lose precision, as UTM coordinates do. Then it is a
            round number near their mean, which the labels of the coefficients show.

    Example:
        >>> fit = pp.fit(pp.Additive({"trend": pp.terms.Linear("t", degree=2)}), pp.datasets.coal(), "mle")
        >>> list(fit.summary().index)
        ['intercept', 'trend[t]', 'trend[t^2]']
    """

    degree: int
    products: bool
    _origin: Any
    _origins: np.ndarray

    def __init__(
        self, variables: Any, *, by: Any = None, degree: int = 1, products: bool = False, origin: Any = None
    ) -> None:
        super().__init__(variables, by=by)
        self._set(degree=check_integer("degree", degree), products=bool(products), _origin=origin)

    @property
    def _monomials(self) -> list[tuple[int, ...]]:
        """For each column, the variables that are multiplied."""
        n = len(self.charted)
        found = []
        for order in range(1, max(self.degree, 1 + self.products) + 1):
            for factors in itertools.combinations_with_replacement(range(n), order):
                is_power = len(set(factors)) == 1
                if order <= self.degree if is_power else self.products:
                    found.append(factors)
        return found

    def _shaped_by(self, survey: Survey, records: Records) -> Self:
        names = [each.name for each in self.charted]
        given = self._origin if isinstance(self._origin, Mapping) else dict.fromkeys(names, self._origin)
        for name in given:
            check_choice("variable", name, names)
        order = max(map(len, self._monomials))
        origins = []
        for k, variable in enumerate(self.charted):
            if given.get(variable.name) is not None:
                origins.append(float(variable.number_of(given[variable.name])))
                continue
            mean = survey.mean(survey.values[:, k])
            sd = np.sqrt(survey.mean((survey.values[:, k] - mean) ** 2))
            is_far = order > 1 and 1e-12 * abs(mean) < sd < abs(mean) / _MOST_LOSS ** (1 / order)
            origins.append(round(float(mean), -int(np.floor(np.log10(sd)))) if is_far else 0.0)
        return self._replace(_origins=np.array(origins))

    def _is_separable(self, bounds: np.ndarray) -> bool:
        if self.by_label or self.products:
            return super()._is_separable(bounds)
        return all(is_apart(each.plans(bounds)) for each in self.variables)

    def columns(self, *values: np.ndarray) -> np.ndarray:
        if self.degree == 1 and not self.products:
            return np.transpose(values) - self._origins
        shifted = [own - origin for own, origin in zip(values, self._origins, strict=True)]
        return np.column_stack([np.prod([shifted[k] for k in factors], axis=0) for factors in self._monomials])

    def column_axes(self) -> tuple[Axis, ...]:
        names = [
            f"({each.name} - {origin:.12g})" if origin else each.name
            for each, origin in zip(self.charted, self._origins, strict=True)
        ]
        labels = []
        for factors in self._monomials:
            powers = [names[k] if power == 1 else f"{names[k]}^{power}" for k, power in Counter(factors).items()]
            labels.append(" * ".join(powers))
        return ((f"{self.name}_column", tuple(labels)),) if len(labels) > 1 else ()

    def _arguments(self) -> list[str]:
        arguments = super()._arguments()
        if self.degree > 1:
            arguments.append(f"degree={self.degree}")
        if self.products:
            arguments.append("products=True")
        return arguments

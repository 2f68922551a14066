"""The Strauss model for several types of point."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppmodels.data._replicates import Records, mean_rate
from ppmodels.data.core._clock import to_floats
from ppmodels.distributions.gibbs._interaction import Interaction
from ppmodels.models._gibbs import Strauss
from ppmodels.parameters._parameter import Parameter, Params, support_bounds


class MultitypeStrauss(Strauss):
    """What ``Strauss`` is with a matrix of radii: each pair of types has its own radius and its own interaction.

    The intensity of type k is ``activity[k]`` times, for each type l, ``interaction[k, l]`` to the power of the number
    of its points within ``radius[k, l]``. A type can only repel itself, but two types may attract each other.

    Args:
        radius: Symmetric, in the order of the pattern's ``type_names``, or a DataFrame with those as its labels.
            Types do not interact where it is 0 or NaN.
        covariates, terms: These act alike on all types.
        priors: One distribution for ``interaction`` holds for each pair of types. If it goes above 1, a type's
            interaction with itself keeps its default. A matrix fixes them all.

    Example:
        >>> model = pp.Strauss([[0.08, 0.04], [0.04, 0.08]])
        >>> params = {"activity": [90, 60], "interaction": [[0.2, 0.8], [0.8, 0.2]]}
        >>> model.simulate(params, ((0, 1), (0, 1))).type_names
        (0, 1)
    """

    static_fields = (*Strauss.static_fields, "_radii", "_prior_repels")

    _own = Strauss._own[0], Parameter("interaction", lower=0, closed=True)
    _radii: tuple[tuple[float, ...], ...]
    _labels: tuple[Any, ...] | None
    _prior_repels = False

    def __init__(self, radius: Any, covariates: Any = None, *, terms: Any = None, priors: Params | None = None) -> None:
        labels = tuple(radius.columns) if hasattr(radius, "columns") else None
        if labels is not None and tuple(radius.index) != labels:
            raise ValueError(
                "A table of radii needs the types as the labels of both its rows and its columns, in order."
            )
        radii = to_floats(radius, "radius")
        radii = np.where(np.isnan(radii), 0, radii)
        is_square = radii.ndim == 2 and len(radii) > 1 and np.array_equal(radii, radii.T)
        if not is_square or radii.min() < 0 or not 0 < radii.max() < np.inf:
            raise ValueError(
                "radius must be a number, or a symmetric matrix with a row for each of two or more types, whose "
                f"entries are finite, not negative and not all 0; got {radii.tolist()}."
            )
        super().__init__(float(radii.max()), covariates, terms=terms, priors=priors)
        self._set(_radii=tuple(map(tuple, radii.tolist())), _labels=labels)
        given = self._given.get("interaction")
        if isinstance(given, dist.Distribution) and given.shape():
            raise ValueError(f"The prior of interaction is for one pair of types at a time; got shape {given.shape()}.")

    @property
    def _interaction(self) -> Interaction:
        return Interaction(max(map(max, self._radii)), radii=self._radii)

    def adapted(self, records: Records) -> Self:
        model = super().adapted(records)
        names = tuple(records[0]._names)
        labels = self._labels or names
        if set(labels) != set(names):
            raise ValueError(f"The radii are for the types {list(labels)}, but the data have {list(names)}.")
        order = [labels.index(name) for name in names]
        radii = tuple(tuple(self._radii[k][j] for j in order) for k in order)
        axes = {"activity": (("type", names),), "interaction": (("type", names), ("other_type", names))}
        parameters = tuple(replace(each, axes=axes.get(each.name, each.axes)) for each in model.parameters)
        own = {"activity": dist.LogNormal(np.log(mean_rate(records)), 2.0), "interaction": dist.Exponential(1.0)}
        return model._replace(parameters=parameters, _radii=radii, _labels=names, _defaults=model._defaults | own)

    def _with_priors(self, given: dict[str, Any]) -> Self:
        model = super()._with_priors(given)
        prior = model._priors["interaction"]
        if isinstance(prior, dist.Distribution):
            return model._replace(_prior_repels=support_bounds(prior)[1] <= 1)
        if isinstance(prior, np.ndarray):
            model._check_matrix(prior)
        return model

    def _checked(self, params: Params) -> dict[str, np.ndarray]:
        values = super()._checked(params)
        self._check_matrix(values["interaction"])
        return values

    def _check_matrix(self, matrix: np.ndarray) -> None:
        if not np.allclose(matrix, matrix.T) or np.diag(matrix).max() > 1:
            raise ValueError(f"interaction must be symmetric, with at most 1 on its diagonal; got {matrix.tolist()}.")

    def _sampled(self, parameter: Parameter, site: str | None) -> Any:
        prior = self._priors[parameter.name]
        if parameter.name != "interaction" or not isinstance(prior, dist.Distribution):
            return super()._sampled(parameter, site)
        first, second = self._interaction.pairs
        matrix = jnp.ones(parameter.shape)
        within = prior if self._prior_repels else dist.Beta(1.0, 1.0)
        for name, own, is_chosen in (("within", within, first == second), ("between", prior, first != second)):
            rows, columns = first[is_chosen], second[is_chosen]
            if len(rows):
                values = numpyro.sample(f"interaction_{name}", own.expand(rows.shape).to_event(1))
                matrix = matrix.at[rows, columns].set(values).at[columns, rows].set(values)
        return numpyro.deterministic("interaction", matrix)

    def _starts(self, records: Records) -> list[dict[str, Any]]:
        start = {"activity": mean_rate(records), "interaction_within": 0.5, "interaction_between": 0.8}
        return [self._as_sites(start)]

    def _advice(self, draws: Params, records: Records) -> tuple[str, ...]:
        logs = np.log(np.maximum(np.median(draws["interaction"], axis=(0, 1)), 1e-300))
        unstable = np.argwhere(logs > np.sqrt(np.abs(np.outer(np.diag(logs), np.diag(logs)))))
        if not len(unstable):
            return super()._advice(draws, records)
        one, other = (records[0]._names[k] for k in unstable[0])
        return (
            *super()._advice(draws, records),
            f"Types {one!r} and {other!r} attract each other more than they repel themselves. No such process exists, "
            "since its clumps grow without limit. The estimates describe the data, but simulations may explode.",
        )

    def _settings(self) -> dict[str, str]:
        settings = super()._settings()
        if not self._prior_repels and "interaction" not in self.fixed():
            settings["interaction"] += " between types, and uniform up to 1 within a type"
        return settings

    def _channel_names(self, params: Params) -> tuple[Any, ...] | None:
        return self._labels or tuple(range(len(self._radii)))

    def _saved_arguments(self) -> dict[str, Any]:
        if not self._is_frozen and self._labels is not None:
            return super()._saved_arguments()
        return super()._saved_arguments() | {"radius": np.array(self._radii)}

    def _arguments(self) -> list[str]:
        return [str([list(row) for row in self._radii]), *super()._arguments()[1:]]

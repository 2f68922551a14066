"""Partial pooling over the levels of a label."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np
import numpyro.distributions as dist

from ppmodels.data import Raster, Signal
from ppmodels.data._replicates import Records
from ppmodels.parameters._parameter import Axis, Params
from ppmodels.terms.core._attributes import Attribute
from ppmodels.terms.core._per_bin import Stepped
from ppmodels.terms.core._term import Context, Term
from ppmodels.terms.effects._factor import OfLevels
from ppmodels.terms.effects._label import Label
from ppmodels.terms.effects._linear import Linear
from ppmodels.terms.effects._random import Banding, Entries, RandomEffect
from ppmodels.terms.effects._reader import Survey
from ppmodels.terms.effects._variable import Variable, variables_of


class Group(OfLevels, RandomEffect):
    """For each level of a label an effect that is normal about 0, with a spread that is learned: ``<key>_sd``.

    A level that the fit has not seen gets its effect from that normal distribution.

    Args:
        label: As for ``Factor``: a subject, a trial, a site.
        slopes: Variables, as for ``Linear``, whose slopes also vary from level to level. Each is taken about its
            mean, and has a spread of its own. The effects are independent. The model gets a ``Linear`` term of each
            variable that it has no other term of, which holds the mean slope.
        by: As for ``Effect``.

    The effects, ``params[<key>]``, are left out of summaries. See ``fit.effect``.

    Example:
        >>> plots = [pp.Poisson().simulate({"rate": rate}, (0, 50)).with_attributes(plot=rate) for rate in range(1, 9)]
        >>> fit = pp.fit(pp.Additive({"plot": pp.terms.Group("plot")}), plots)
        >>> bool(0.3 < fit.params["plot_sd"] < 1.2)
        True
    """

    _is_zero = False

    def __init__(self, label: Any, *, slopes: Any = None, by: Any = None) -> None:
        others = () if slopes is None else variables_of(slopes, "slopes")
        if not all(each.name for each in others):
            raise ValueError("slopes needs a name for its variable. Give it in a dict.")
        self._set(variables=(Label.of(label, "Group"), *others))
        self._vary(by)

    @property
    def _slopes(self) -> tuple[Variable, ...]:
        return self.charted[1:]

    def implied(self) -> list[tuple[Variable, Term]]:
        by = self._by_words or None
        means = [(each, Linear(each.given, by=by)._replace(variables=(each,))) for each in self._slopes]
        return [*super().implied(), *means]

    def column_axes(self) -> tuple[Axis, ...]:
        return (f"{self.name}_level", self._label.levels), *self._effect_axes

    @property
    def _effect_axes(self) -> tuple[Axis, ...]:
        return ((f"{self.name}_effect", ("intercept", *(each.name for each in self._slopes))),) if self._slopes else ()

    def _with_axes(self, context: Context) -> Self:
        term = super()._with_axes(context)
        sd, weights = term.parameters
        return term._replace(parameters=(replace(sd, axes=self._effect_axes), weights))

    def _shaped_by(self, survey: Survey, records: Records) -> Self:
        return self._replace(_centre=self.typical[1 : len(self.charted)].copy())

    def _hyperpriors(self, survey: Survey) -> dict[str, Any]:
        if not self._slopes:
            return {"sd": dist.Exponential(1 / self._unit)}
        sds = np.sqrt(survey.mean((survey.values[:, 1 : len(self.charted)] - self._centre) ** 2))
        return {"sd": dist.Exponential(np.append(1.0, np.where(sds > 0, sds, 1.0)) / self._unit)}

    def _hyperstart(self) -> dict[str, Any]:
        return {"sd": 0.5 / np.asarray(self.default_priors[f"{self.name}_sd"].rate)}

    def _local(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = len(self.charted)
        factors = np.column_stack([np.ones(len(values)), values[:, 1:size] - self._centre])
        return values[:, :1] * size + np.arange(size), factors * (not self._is_zero)

    def unwhitened(self, hyper: Params, noise: Any) -> jax.Array:
        return hyper["sd"] * noise

    def own_precision(self, hyper: Params) -> Entries:
        precisions = np.broadcast_to(np.asarray(hyper["sd"]) ** -2.0, self._own_shape).ravel()
        diagonal = np.arange(len(precisions))
        return Entries(diagonal, diagonal, precisions, float(np.log(precisions).sum()))

    def own_banding(self) -> Banding:
        return Banding(np.arange(self.per_level), len(self.charted), False)

    # New levels.

    def widened(self, records: Records) -> Self:
        label = self._label
        if not isinstance(label.given, Attribute | Signal | Raster | Stepped) and not label.is_function:
            return self
        known = set(label.levels)
        new = [level for level in label.seen_in(records) if level not in known] if records else []
        if not new:
            return self
        return self._replace(variables=(replace(label, levels=(*label.levels, *new)), *self.variables[1:]))._resized()

    def continued(self, boxes: np.ndarray, params: Params, records: Records) -> "tuple[Self, _NewLevels] | None":
        wider = self.widened(records)
        if wider is self:
            return None
        self._known(params, f"{self._label.words} has levels that the model does not know")
        return wider, _NewLevels(self.name, wider.parameters[-1].shape, self.by_channel + self.by_label)

    # Reports.

    def subject_of(self, record: Any) -> Hashable:
        """What tells a record's effects from those of other records."""
        return self._label.key(record)

    def at_zero(self) -> Self:
        """As for a level whose effects are all 0."""
        return self._replace(_is_zero=True)

    def _prior_in_words(self) -> str:
        return f"Normal(0, {self.name}_sd) for each of {len(self._label.levels)} levels"


@dataclass(frozen=True)
class _NewLevels:
    name: str
    shape: tuple[int, ...]
    axis: int

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def completed(self, params: Params, rng: np.random.Generator | None) -> dict[str, Any]:
        known = np.asarray(params[self.name])
        shape = list(self.shape)
        shape[self.axis] -= known.shape[self.axis]
        new = np.zeros(shape) if rng is None else params[f"{self.name}_sd"] * rng.standard_normal(shape)
        return {**params, self.name: np.concatenate([known, new], self.axis)}

"""A Gaussian field over the domain, or over some variables."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np
import numpyro.distributions as dist

from ppmodels.bases import BSpline, Tensor
from ppmodels.bases._extended import extended_size
from ppmodels.data._replicates import Records, total_count, window_boxes
from ppmodels.domains import Lines
from ppmodels.parameters._parameter import Axis, Params
from ppmodels.terms._term import Context
from ppmodels.terms.effects._network_field import NetworkField
from ppmodels.terms.effects._random import Banding, Entries, RandomEffect, all_pairs
from ppmodels.terms.effects._reader import Survey
from ppmodels.terms.effects._smooth import period_of
from ppmodels.terms.effects._splines import OnSplines
from ppmodels.terms.effects._variable import Coordinate, Variable, coordinate_names, variables_of
from ppmodels.terms.field._continuation import Continuation, wider_basis
from ppmodels.terms.field._options import FieldOptions, coarseness_advice, comparable_sides
from ppmodels.terms.field._priors import FieldPrior, axis_scales, band_layout


class Field(OnSplines, RandomEffect):
    """A spline whose weights have a Matérn prior, as in ``pp.LGCP``.

    ``<key>_length_scale`` and ``<key>_sd`` are learned. Beyond the fitted range it follows its prior, given the rest.
    For located events it evolves, and has a ``<key>_time_scale`` too. ``Field(over=["x", "y"])`` stays the same.
    On a linear network it runs along the lines, and ``n_basis`` is the number of its nodes.

    Args:
        over: One to three variables, as for ``Effect``, such as a ``Signal`` of positions. The default is the data's
            own domain. See ``Fit.rate_map``.
        by: As for ``Effect``. ``Field()`` and ``Field(by="type")`` together are a shared field and each type's own.
        anisotropic: Whether each axis has a length scale of its own. It is also for variables in different units.
        n_basis, degree, basis, smoothness: As for ``pp.LGCP``.

    Example:
        >>> fit = pp.fit(pp.Additive({"field": pp.terms.Field()}), pp.datasets.coal())
        >>> list(fit.summary().index)
        ['intercept', 'field_length_scale', 'field_sd']
    """

    static_fields = (*RandomEffect.static_fields, "prior_kind", "time_axes")
    array_fields = (*RandomEffect.array_fields, "prior_arrays")
    suffixes = ("length_scale", "time_scale", "sd")
    is_local = True

    options: FieldOptions
    is_anisotropic: bool
    _is_scaled_apart = False
    # Its basis is the fitted one, even where the term's has been continued.
    prior: FieldPrior
    prior_kind: Any = None
    # If it has a time scale, whether each of its axes is time.
    time_axes: tuple[bool, ...] = ()
    prior_arrays: Any = None

    def __init__(
        self,
        over: Any = None,
        *,
        by: Any = None,
        anisotropic: bool = False,
        n_basis: Any = None,
        degree: int = 3,
        basis: BSpline | Tensor | None = None,
        smoothness: float = 1.5,
    ) -> None:
        basis = Tensor(basis) if isinstance(basis, BSpline) else basis
        self._set(options=FieldOptions(n_basis, degree, basis, smoothness=smoothness), is_anisotropic=bool(anisotropic))
        self._set(variables=() if over is None else variables_of(over, "Field"))
        self._vary(by)

    @property
    def uses_coordinates(self) -> bool:  # type: ignore[override]
        return not self.charted or super().uses_coordinates

    def bound(self, records: Records) -> Any:
        if not self.charted and isinstance(records[0].domain, Lines):
            sites = f"{self.name}_length_scale", f"{self.name}_sd", self.name
            return NetworkField.standing_for(self, sites).bound(records)
        term = self
        if not self.charted:
            own = [Variable(name, Coordinate(axis)) for axis, name in enumerate(coordinate_names(records[0]))]
            term = self._replace(variables=(*own, *self.variables))
        term = RandomEffect.bound(term, records)  # type: ignore[assignment]
        term = term._with_time_axes(records)
        names = [each.name for each in term.charted]
        basis = self.options.basis
        if len(names) > 3 or (basis is not None and basis.dim != len(names)):
            raise ValueError(f"A field is over one to three variables, as many as its basis has axes; got {names}.")
        if basis is None or not term.is_tracked:
            return term
        pairs = zip(term.charted, basis.factors, strict=True)
        variables = [replace(variable, period=period_of(factor, None)) for variable, factor in pairs]
        return term._replace(variables=(*variables, *term.variables[len(names) :]))

    def _with_time_axes(self, records: Records) -> Self:
        is_time = tuple(records[0]._in_space and each.given == Coordinate(0) for each in self.charted)
        if any(is_time) and len(is_time) > 1 and not self.is_anisotropic:
            return self._replace(time_axes=is_time)
        return self._replace(
            parameters=tuple(each for each in self.parameters if each.name != f"{self.name}_time_scale")
        )

    def _scales(self, params: Params) -> Any:
        """One for all its axes, or one for each."""
        return axis_scales(
            {each.name: params[each.name] for each in self.hyperparameters}, f"{self.name}_", self.time_axes
        )

    def _shaped_by(self, survey: Survey, records: Records) -> Self:
        box = self._domain(survey, records)
        is_scaled_apart = self.is_anisotropic and (self.is_tracked or records[0]._in_space)
        shape = np.tile([0.0, 1.0], (len(box), 1)) if is_scaled_apart else None
        if self.time_axes:
            shape = comparable_sides(box, np.array(self.time_axes))
        basis = self.options.basis_over(box, total_count(records), records[0]._clock.unit, shape)
        return (
            self._replace(_is_scaled_apart=is_scaled_apart)
            ._on(basis)
            ._with_prior(self.options.prior(basis, bool(self.time_axes)))
        )

    def _with_prior(self, prior: FieldPrior) -> Self:
        return self._replace(prior=prior, prior_kind=type(prior), prior_arrays=prior.arrays)

    def column_axes(self) -> tuple[Axis, ...]:
        names = ["basis"] if self.basis.dim == 1 else [f"basis_{axis}" for axis in "xyz"]
        sizes = zip(names, self.basis.shape, strict=False)
        return tuple((f"{self.name}_{name}", tuple(range(size))) for name, size in sizes)

    def _with_axes(self, context: Context) -> Self:
        term = super()._with_axes(context)
        length_scale, *others = term.parameters
        axes = ((f"{self.name}_axis", tuple(each.name for each in self.charted)),) if self.is_anisotropic else ()
        return term._replace(parameters=(replace(length_scale, axes=axes), *others))

    def _hyperpriors(self, survey: Survey) -> dict[str, Any]:
        logs = np.log(np.diff(self.basis.domain)[:, 0] / 6)
        priors = {"sd": dist.Exponential(1 / self._unit)}
        if self.time_axes:
            is_time = np.array(self.time_axes)
            priors["time_scale"] = dist.LogNormal(logs[is_time].item(), 1.0)
            logs = logs[~is_time]
        if not self.is_anisotropic:
            logs = logs.mean()
        elif not self._is_scaled_apart:
            logs = np.full(len(logs), logs.mean())
        return {"length_scale": dist.LogNormal(logs, np.ones_like(logs))} | priors

    def _hyperstart(self) -> dict[str, Any]:
        suffixes = ["length_scale", "time_scale"] if self.time_axes else ["length_scale"]
        scales = {suffix: np.exp(self.default_priors[f"{self.name}_{suffix}"].loc) for suffix in suffixes}
        return scales | {"sd": 0.7 * self._unit}

    # The mathematics.

    def _local(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._splines(values)

    def coloured(self, hyper: Params, noise: Any) -> jax.Array:
        unit = self.prior_kind.colour(self.prior_arrays, self._scales(hyper), noise)
        return hyper[f"{self.name}_sd"] * unit.reshape(noise.shape)

    def own_precision(self, hyper: Params) -> Entries:
        rows, columns, values, log_determinant = _unit_entries(self.prior, tuple(np.ravel(self._scales(hyper))))
        if rows is None:
            rows, columns = all_pairs(self.per_level)
        sd = float(hyper[f"{self.name}_sd"])
        return Entries(rows, columns, values / sd**2, log_determinant - 2 * self.per_level * np.log(sd))

    def own_banding(self) -> Banding:
        layout = band_layout(self.prior.basis, self.prior.reach, 0)
        return Banding(layout.rank, layout.size, layout.blocks > 1)

    # The size of the basis.

    @property
    def may_grow(self) -> bool:
        return self.options.may_grow

    def finer(self, params: Params, most: int) -> Self | None:
        if not self.may_grow:
            return None
        grown = self.options.grown_apart if self.time_axes else self.options.grown
        options = grown(self.basis, self._scales(params), most)
        is_larger = options is not None and math.prod(options.grown_sizes or ()) > self.basis.n_basis
        return self._replace(options=options) if is_larger else None

    @property
    def planned_size(self) -> int:
        return math.prod(self.options.grown_sizes or self.basis.shape)

    def sized_as(self, other: Self) -> Self:
        return self._replace(options=other.options)

    def for_params(self, params: Params, records: Records) -> Self:
        shape = np.shape(params.get(self.name, 0))[self.by_channel + self.by_label :]
        return self._replace(options=replace(self.options, n_basis=shape)) if shape and self.may_grow else self

    def recipe(self) -> dict[str, Any]:
        is_settled = self.may_grow and hasattr(self, "prior")
        return self._recipe | ({"n_basis": self.prior.basis.shape} if is_settled else {})

    # Beyond the basis.

    @property
    def _settled_basis(self) -> Tensor:
        return self.prior.basis

    def continued_size(self, boxes: np.ndarray) -> float:
        return 0 if self.is_tracked else extended_size(self.prior.basis, self._reached(boxes, ()))

    def _further(self, reached: np.ndarray, params: Params) -> "tuple[Self, _Further]":
        self._known(params, f"The window goes beyond the basis of {self.name!r}")
        continuation = Continuation(self.prior, reached, np.asarray(self._scales(params), dtype=float))
        wider = self._on(continuation.basis)._resized()
        return wider, _Further(self.name, wider.parameters[-1].shape, continuation, self._scales)

    def widened(self, records: Records) -> Self:
        reached = self._needed(window_boxes(records), records)
        if reached is None:
            return self
        prior = self.prior.widened(wider_basis(self.prior.basis, reached))
        return self._on(prior.basis)._with_prior(prior)._resized()

    # Reports.

    def views(self) -> list[Any]:
        return [None]

    def advice(self, draws: Params, records: Records) -> tuple[str, ...]:
        scales = self._scales({each.name: np.median(draws[each.name], axis=(0, 1)) for each in self.hyperparameters})
        coarse = coarseness_advice(self.basis, scales, f"The basis of {self.name!r}")
        return super().advice(draws, records) + coarse

    def arguments(self) -> list[str]:
        arguments = super().arguments()
        if not self.is_tracked and self._recipe.get("over") is None:
            arguments = [text for text in arguments if text.startswith("by=")]
        return arguments + (["anisotropic=True"] if self.is_anisotropic else [])

    def _prior_in_words(self) -> str:
        return f"{self.prior.title.format(self.options.smoothness)}, on {self.basis!r}"


# A change of the spread alone needs no new regressions.
@functools.lru_cache(maxsize=6)
def _unit_entries(prior: FieldPrior, length_scales: tuple[float, ...]) -> tuple[Any, Any, np.ndarray, float]:
    return prior.entries(np.squeeze(length_scales))


@dataclass(frozen=True)
class _Further:
    """Each channel's and level's field goes on by itself."""

    name: str
    shape: tuple[int, ...]
    continuation: Continuation
    scales: Callable[[Params], Any]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def completed(self, params: Params, rng: np.random.Generator | None) -> dict[str, Any]:
        hyper = {"length_scale": self.scales(params), "field_sd": params[f"{self.name}_sd"]}
        copies = np.reshape(params[self.name], (-1, len(self.continuation.fitted)))
        weights = [self.continuation.completed(hyper | {"weights": own}, rng)["weights"] for own in copies]
        return {**params, self.name: np.reshape(weights, self.shape)}

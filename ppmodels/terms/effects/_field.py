"""A Gaussian field over the domain, or over some variables."""

import math
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ppmodels.bases import BSpline, Tensor
from ppmodels.bases._extended import extended_size
from ppmodels.data._replicates import Records, total_count, window_boxes
from ppmodels.domains import AxisPlan, Lines
from ppmodels.domains._grid import Grid
from ppmodels.parameters._parameter import Axis, Params
from ppmodels.terms.core._term import Context
from ppmodels.terms.effects._network_field import NetworkField
from ppmodels.terms.effects._random import Banding, Entries, RandomEffect
from ppmodels.terms.effects._reader import Survey
from ppmodels.terms.effects._smooth import period_of
from ppmodels.terms.effects._splines import OnSplines
from ppmodels.terms.effects._variable import Coordinate, coordinates_of, variables_of
from ppmodels.terms.field._continuation import Continuation, wider_basis
from ppmodels.terms.field._options import FieldOptions, coarseness_advice, comparable_sides
from ppmodels.terms.field._priors import FieldPrior, axis_scales, band_layout, contract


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

    is_drawn_whole = True
    static_fields = (*RandomEffect.static_fields, "prior_kind", "time_axes")
    array_fields = (*RandomEffect.array_fields, "prior_arrays")
    suffixes = ("length_scale", "time_scale", "sd")
    is_local = True
    is_scaled_by_sd = True

    options: FieldOptions
    is_anisotropic: bool
    _is_scaled_apart = False
    _gives_variables = False
    # By suffix, those that a simulation was given. They then set the size of its basis.
    _known_scales: Params = MappingProxyType({})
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
    def _uses_coordinates(self) -> bool:  # type: ignore[override]
        return not self.charted or super()._uses_coordinates

    def bound(self, records: Records) -> Any:
        if not self.charted and isinstance(records[0].domain, Lines):
            return NetworkField.standing_for(self).bound(records)
        term = self if self.charted else self._replace(variables=(*coordinates_of(records[0]), *self.variables))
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
        length_scale, _, *others = self.parameters
        return self._replace(parameters=(length_scale, *others), suffixes=("length_scale", "sd"))

    def _scales(self, hyper: Params) -> Any:
        """One for all its axes, or one for each."""
        return axis_scales(hyper, self.time_axes)

    def survey(self, records: Records) -> Survey:
        return super().survey(records) if self.is_tracked or self.by_label else self.corners(records)

    def _shaped_by(self, survey: Survey, records: Records) -> Self:
        box = self._domain(survey, records)
        is_scaled_apart = self.is_anisotropic and (self.is_tracked or records[0]._in_space)
        shape = np.tile([0.0, 1.0], (len(box), 1)) if is_scaled_apart else None
        if self.time_axes:
            shape = comparable_sides(box, np.array(self.time_axes))
        options = self.options
        if options.may_grow and "length_scale" in self._known_scales:
            options = options.resolving(box, self._scales(self._known_scales))
        basis = options.basis_over(box, total_count(records), records[0]._clock.unit, shape)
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
        priors = self.hyper(self.default_priors)
        return {suffix: np.exp(priors[suffix].loc) for suffix in self.suffixes[:-1]} | {"sd": 0.7 * self._unit}

    # The mathematics.

    def _local(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._splines(values)

    def as_variables(self) -> Self:
        """A copy whose features are only the values of its variables, for an engine that can do without the rest."""
        return self._replace(_gives_variables=True, width=len(self.variables))

    def features_from(self, values: np.ndarray) -> np.ndarray:
        return values if self._gives_variables else super().features_from(values)

    def unwhitened(self, hyper: Params, noise: Any) -> jax.Array:
        unit = self.prior_kind.unwhiten(self.prior_arrays, self._scales(hyper), noise)
        return hyper["sd"] * unit.reshape(noise.shape)

    def own_precision(self, hyper: Params) -> Entries:
        return Entries(*self.prior.entries(np.squeeze(self._scales(hyper))))

    def own_banding(self) -> Banding:
        layout = band_layout(self.prior.basis, self.prior.reach, 0)
        return Banding(layout.rank, layout.size, layout.blocks > 1)

    # On a tensor grid, its value is one small product for each axis.

    def lies_along(self, grid: Grid) -> bool:
        """Whether its variables are the grid's axes."""
        return [each.given for each in self.variables] == list(map(Coordinate, range(len(grid.nodes))))

    def axis_designs(self, grid: Grid) -> list[np.ndarray]:
        self._splines(np.transpose([nodes[[0, -1]] for nodes in grid.nodes]))
        return [factor.design(nodes) for factor, nodes in zip(self.basis.factors, grid.nodes, strict=True)]

    def grid_value(self, params: Params, designs: list[Any], inside: Any) -> Any:
        """Shape ``(len(inside), channels)``."""
        weights = self.coefficients(params)
        # With concrete weights, a grid's shape is not worth compiling for.
        xp = np if isinstance(weights, np.ndarray) and isinstance(inside, np.ndarray) else jnp
        return contract(weights.T.reshape(*self._own_shape, -1), designs, xp).reshape(len(weights), -1).T[inside]

    @property
    def sets_the_grid(self) -> bool:
        return self.options.n_cells is not None

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        if not self.sets_the_grid:
            return super().plans(bounds)
        cells = self.options.cells_for(len(bounds))
        return [AxisPlan(tuple(np.linspace(low, high, n + 1))) for (low, high), n in zip(bounds, cells, strict=True)]

    # The size of the basis.

    @property
    def may_grow(self) -> bool:
        return self.options.may_grow

    def finer(self, hyper: Params, most: int) -> Self | None:
        if not self.may_grow:
            return None
        grown = self.options.grown_apart if self.time_axes else self.options.grown
        options = grown(self.basis, self._scales(hyper), most)
        is_larger = options is not None and math.prod(options.grown_sizes or ()) > self.basis.n_basis
        return self._replace(options=options) if is_larger else None

    @property
    def planned_size(self) -> int:
        return math.prod(self.options.grown_sizes or self.basis.shape)

    def sized_as(self, other: Self) -> Self:
        return self._replace(options=other.options)

    def for_params(self, params: Params, records: Records) -> Self:
        """Given weights, or else length scales, say more about the basis than the number of events does."""
        if not self.may_grow:
            return self
        if self._parameter.name in params:
            shape = np.shape(params[self._parameter.name])[self.by_channel + self.by_label :]
            return self._replace(options=replace(self.options, n_basis=shape)) if shape else self
        pairs = zip(self.suffixes[:-1], self.hyperparameters, strict=False)
        scales = {suffix: each.check_value(params[each.name]) for suffix, each in pairs if each.name in params}
        return self._replace(_known_scales=scales)

    @property
    def sizes(self) -> tuple[int, ...]:
        """As ``n_basis`` takes them."""
        return self.prior.basis.shape

    def recipe(self) -> dict[str, Any]:
        is_settled = self.may_grow and hasattr(self, "prior")
        return self._recipe | ({"n_basis": self.sizes} if is_settled else {})

    # Beyond the basis.

    @property
    def _settled_basis(self) -> Tensor:
        return self.prior.basis

    def continued_size(self, boxes: np.ndarray) -> float:
        """How many weights it would need, to cover the boxes."""
        return 0 if self.is_tracked else extended_size(self.prior.basis, self._reached(boxes, ()))

    def _further(self, reached: np.ndarray, params: Params) -> "tuple[Self, _Further]":
        self._known(params, f"The window goes beyond the basis of {self.name!r}")
        hyper = self.hyper({each.name: each.check_value(params[each.name]) for each in self.hyperparameters})
        continuation = Continuation(self.prior, reached, np.asarray(self._scales(hyper), dtype=float))
        wider = self._with_basis(continuation.basis)
        return wider, _Further(wider, continuation)

    def _with_basis(self, basis: Tensor) -> Self:
        return self._replace(options=replace(self.options, n_cells=None))._on(basis)._resized()

    def widened(self, records: Records) -> Self:
        reached = self._needed(window_boxes(records), records)
        if reached is None:
            return self
        if self.options.field == "pspline":  # its penalty knows of no gaps
            ends = np.concatenate([reached, [self.prior.basis.domain]])
            reached = np.column_stack([ends.min(axis=(0, 2)), ends.max(axis=(0, 2))])[None]
        prior = self.prior.widened(wider_basis(self.prior.basis, reached))
        return self._with_basis(prior.basis)._with_prior(prior)

    # Reports.

    def advice(self, draws: Params, records: Records) -> tuple[str, ...]:
        coarse = coarseness_advice(self.basis, self._scales(self.medians(draws)), f"The basis of {self.name!r}")
        return super().advice(draws, records) + coarse

    def _arguments(self) -> list[str]:
        arguments = super()._arguments()
        if not self.is_tracked and self._recipe.get("over") is None:
            arguments = [text for text in arguments if text.startswith("by=")]
        return arguments + (["anisotropic=True"] if self.is_anisotropic else [])

    def _prior_in_words(self) -> str:
        return f"{self.prior.title.format(self.options.smoothness)}, on {self.basis!r}"


@dataclass(frozen=True)
class _Further:
    """Each channel's and level's field goes on by itself."""

    field: Field
    continuation: Continuation

    @property
    def size(self) -> int:
        return self.field.n_weights

    def completed(self, params: Params, rng: np.random.Generator | None) -> dict[str, Any]:
        hyper, weights = self.field.hyper(params), self.field._parameter
        copies = np.reshape(params[weights.name], (-1, len(self.continuation.fitted)))
        wider = [self.continuation.drawn(own, self.field._scales(hyper), hyper["sd"], rng) for own in copies]
        return {**params, weights.name: np.reshape(wider, weights.shape)}

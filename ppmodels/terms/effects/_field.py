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
from ppmodels.parameters._parameter import Axis, Parameter, Params
from ppmodels.terms.core._term import Context
from ppmodels.terms.effects._network_field import NetworkField
from ppmodels.terms.effects._random import Banding, Entries, RandomEffect
from ppmodels.terms.effects._reader import Survey
from ppmodels.terms.effects._smooth import period_of
from ppmodels.terms.effects._splines import OnSplines
from ppmodels.terms.effects._variable import Coordinate, coordinates_of, variables_of
from ppmodels.terms.field._continuation import Continuation, wider_basis
from ppmodels.terms.field._options import FieldOptions, coarseness_advice, comparable_sides
from ppmodels.terms.field._priors import FieldPrior, Fine, axis_scales, band_layout, contract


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
        n_basis, degree, basis, smoothness, fine: As for ``pp.LGCP``.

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
        fine: bool = False,
    ) -> None:
        basis = Tensor(basis) if isinstance(basis, BSpline) else basis
        self._set(
            options=FieldOptions(n_basis, degree, basis, smoothness=smoothness, fine=bool(fine)),
            is_anisotropic=bool(anisotropic),
        )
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

    def _named(self, name: str) -> Self:
        return super(Field, self._replace(suffixes=Field.suffixes))._named(name)._with_fine_share()

    def _with_fine_share(self) -> Self:
        """With that parameter, if its options ask for it."""
        if not self.options.fine or "fine_share" in self.suffixes:
            return self
        *scales, sd, weights = self.parameters
        share = Parameter(scales[0].name.removesuffix("length_scale") + "fine_share", lower=0, upper=1)
        return self._replace(
            parameters=(*scales, share, sd, weights), suffixes=(*self.suffixes[:-1], "fine_share", "sd")
        )

    def _with_time_axes(self, records: Records) -> Self:
        is_time = tuple(records[0]._in_space and each.given == Coordinate(0) for each in self.charted)
        if any(is_time) and len(is_time) > 1 and not self.is_anisotropic:
            return self._replace(time_axes=is_time)
        length_scale, _, *others = self.parameters
        return self._replace(parameters=(length_scale, *others), suffixes=("length_scale", *self.suffixes[2:]))

    def _scales(self, hyper: Params) -> Any:
        """One for all its axes, or one for each."""
        return axis_scales(hyper, self.time_axes)

    def _fine(self, hyper: Params) -> Fine | None:
        """It is independent from knot to knot of space, and evolves as the rest does."""
        if "fine_share" not in self.suffixes:
            return None
        scales = dict(hyper) | {"length_scale": 0 * hyper["length_scale"] + self.prior_arrays["least_scale"]}
        return Fine(hyper["fine_share"], self._scales(scales))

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
        least = np.float64(min(factor._spacing for factor in prior.basis.factors) / 100)
        return self._replace(prior=prior, prior_kind=type(prior), prior_arrays=prior.arrays | {"least_scale": least})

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
        priors = {"sd": dist.Exponential(1 / self._unit), "fine_share": dist.Beta(2.0, 2.0)}
        if self.time_axes:
            is_time = np.array(self.time_axes)
            # A map often stays much the same for the whole window, and the data then bound its time scale only below.
            priors["time_scale"] = dist.LogNormal(logs[is_time].item() + np.log(3), 1.5)
            logs = logs[~is_time]
        if not self.is_anisotropic:
            logs = logs.mean()
        elif not self._is_scaled_apart:
            logs = np.full(len(logs), logs.mean())
        return {"length_scale": dist.LogNormal(logs, np.ones_like(logs))} | priors

    def _hyperstart(self) -> dict[str, Any]:
        priors = self.hyper(self.default_priors)
        scales = {suffix: np.exp(prior.loc) for suffix, prior in priors.items() if suffix.endswith("scale")}
        return scales | {"fine_share": 0.5, "sd": 0.7 * self._unit}

    # The mathematics.

    def _local(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._splines(values)

    def as_variables(self) -> Self:
        """A copy whose features are only the values of its variables, for an engine that can do without the rest."""
        return self._replace(_gives_variables=True, width=len(self.variables))

    def features_from(self, values: np.ndarray) -> np.ndarray:
        return values if self._gives_variables else super().features_from(values)

    def unwhitened(self, hyper: Params, noise: Any) -> jax.Array:
        unit = self.prior_kind.unwhiten(self.prior_arrays, self._scales(hyper), noise, self._fine(hyper))
        return hyper["sd"] * unit.reshape(noise.shape)

    def own_precision(self, hyper: Params) -> Entries:
        return Entries(*self.prior.entries(np.squeeze(self._scales(hyper)), self._fine(hyper)))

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
        """Where it has no room for the splines that it needs, it gets a fine part."""
        if not self.may_grow or self.options.fine:
            return None
        grown = self.options.grown_apart if self.time_axes else self.options.grown
        options = grown(self.basis, self._scales(hyper), most)
        is_larger = options is not None and math.prod(options.grown_sizes or ()) > self.basis.n_basis
        if is_larger:
            return self._replace(options=options)
        is_coarse = np.any([factor._spacing for factor in self.basis.factors] > np.asarray(self._scales(hyper)))
        return (
            self._replace(options=replace(self.options, fine=True))
            if is_coarse and self.options.field == "matern"
            else None
        )

    @property
    def planned_size(self) -> int:
        return math.prod(self.options.grown_sizes or self.basis.shape)

    def sized_as(self, other: Self) -> Self:
        return self._replace(options=other.options)._with_fine_share()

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
        return self._recipe | (
            {"n_basis": self.sizes} | ({"fine": True} if self.options.fine else {}) if is_settled else {}
        )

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
        if self.options.fine:
            return super().advice(draws, records)
        # A default basis grew for the mode of the length scale, and the median may lie a little below that.
        slack = 1.5 if self.may_grow else 1.0
        coarse = coarseness_advice(self.basis, self._scales(self.medians(draws)), f"The basis of {self.name!r}", slack)
        return super().advice(draws, records) + coarse

    def _arguments(self) -> list[str]:
        arguments = super()._arguments()
        if not self.is_tracked and self._recipe.get("over") is None:
            arguments = [text for text in arguments if text.startswith("by=")]
        return arguments + ["anisotropic=True"] * self.is_anisotropic + ["fine=True"] * self.options.fine

    def _prior_in_words(self) -> str:
        fine = ", with a fine part for what varies within its knots" * self.options.fine
        return f"{self.prior.title.format(self.options.smoothness)}{fine}, on {self.basis!r}"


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
        scales, fine = self.field._scales(hyper), self.field._fine(hyper)
        wider = [self.continuation.drawn(own, scales, hyper["sd"], rng, fine) for own in copies]
        return {**params, weights.name: np.reshape(wider, weights.shape)}

"""The field term: a spline with Gaussian weights. No array here is as large as cells times weights."""

import math
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppmodels._core.padding import pad
from ppmodels.bases import Tensor
from ppmodels.bases._extended import extended_size, uncovered
from ppmodels.data import Pattern
from ppmodels.data._record import Timed
from ppmodels.data._replicates import Records, window_boxes
from ppmodels.domains import AxisPlan
from ppmodels.domains._grid import Grid
from ppmodels.parameters._parameter import Parameter, Params
from ppmodels.structures import Precision
from ppmodels.structures._banded import Layout, Symmetric
from ppmodels.terms._attributes import missing_in
from ppmodels.terms._columns import basis_plans
from ppmodels.terms._term import Context, Term
from ppmodels.terms.field._continuation import Continuation, wider_basis
from ppmodels.terms.field._layout import FieldLayout
from ppmodels.terms.field._operators import contract
from ppmodels.terms.field._options import FieldOptions, coarseness_advice
from ppmodels.terms.field._priors import FieldPrior, PSpline, axis_scales, band_layout

LENGTH_SCALE = Parameter("length_scale", lower=0)
TIME_SCALE = Parameter("time_scale", lower=0)
FIELD_SD = Parameter("field_sd", lower=0)
_NOISE = "whitened_weights"
_ROWS_AT_ONCE = 100_000


class SplineField(Term):
    """``weights @ basis``, where the weights are Gaussian given ``length_scale`` and ``field_sd``.

    The features of a place are the indices of the splines that reach it, and then their values.

    Attributes:
        layout: Its basis, and the variable that it is a function of, once it is bound.
        prior: Of the weights. Its basis is the fitted one, even where the layout's has been continued.
    """

    static_fields = (*Term.static_fields, "prior_kind")
    array_fields = ("prior_arrays",)

    parameters: tuple[Parameter, ...] = (LENGTH_SCALE, TIME_SCALE, FIELD_SD)
    has_basis = True
    uses_coordinates = True
    options: FieldOptions
    layout: FieldLayout
    prior: FieldPrior
    prior_kind: Any = None
    prior_arrays: Any = None

    def __init__(self, options: FieldOptions) -> None:
        self._set(options=options)

    def bound(self, records: Records) -> Self:
        if records[0]._n_channels > 1:
            raise ValueError(
                f"LGCP fits one intensity, but {records[0]!r} has several. Fit each on its own, or use .pooled()."
            )
        layout = self.options.layout(records)
        scales = (LENGTH_SCALE, TIME_SCALE) if records[0]._in_space else (LENGTH_SCALE,)
        return (
            self._replace(parameters=(*scales, FIELD_SD))
            ._on(layout)
            ._with_prior(self.options.prior(layout.basis, records[0]._in_space))
        )

    @property
    def hyperparameters(self) -> tuple[Parameter, ...]:
        return tuple(each for each in self.parameters if not each.latent)

    def unobserved(self, record: Any) -> np.ndarray:
        over = self.options.over
        if over is None or not isinstance(record, Timed) or not len(over.gaps):
            return super().unobserved(record)
        return missing_in(over._on_clock(record._clock), record)

    def _on(self, layout: FieldLayout) -> Self:
        basis = layout.basis
        names = (
            ["basis"]
            if basis.dim == 1
            else [f"basis_{axis}" for axis in ("txy" if TIME_SCALE in self.parameters else "xyz")]
        )
        axes = tuple((name, tuple(range(size))) for name, size in zip(names, basis.shape, strict=False))
        return self._replace(
            layout=layout,
            parameters=(*self.hyperparameters, Parameter("weights", axes=axes, latent=True)),
            width=2 * math.prod(factor.degree + 1 for factor in basis.factors),
            order=layout.order,
            sets_the_grid=layout.n_cells is not None,
        )

    def _with_prior(self, prior: FieldPrior) -> Self:
        return self._replace(prior=prior, prior_kind=type(prior), prior_arrays=prior.arrays)

    def adapted(self, context: Context) -> Self:
        sides = np.diff(self.layout.basis.domain)[:, 0]
        defaults = {}
        if TIME_SCALE in self.parameters:
            defaults["time_scale"] = dist.LogNormal(np.log(sides[0] / 6), 1.0)
            sides = sides[1:]
        defaults |= {
            "length_scale": dist.LogNormal(np.log(np.exp(np.mean(np.log(sides))) / 6), 1.0),
            "field_sd": dist.Exponential(1.0),
            "weights": dist.Normal(0.0, 1.0),
        }
        return self._replace(default_priors=defaults)

    def for_params(self, params: Params, records: Records) -> Self:
        return type(self)(self.options.for_params(params, records))

    def finer(self, params: Params, records: Records) -> Self | None:
        """With more splines, if these are too few for a length scale."""
        grown = self.options.grown_apart if TIME_SCALE in self.parameters else self.options.grown
        options = grown(self.layout.basis, axis_scales(params))
        if options is None:
            return None
        finer = self._replace(options=options).bound(records)
        return finer if finer.layout.basis.n_basis > self.layout.basis.n_basis else None

    # The mathematics.

    def features(self, at: np.ndarray) -> np.ndarray:
        return np.column_stack(self.layout.local(at))

    def sample(self, priors: Params) -> dict[str, Any]:
        params = {each.name: each.sample(priors[each.name]) for each in self.hyperparameters}
        noise = self.parameters[-1].sample(priors["weights"], _NOISE)
        return params | {"weights": numpyro.deterministic("weights", self.weights_from(params, noise))}

    def weights_from(self, hyper: Params, noise: Any) -> jax.Array:
        """From standard normal noise of the weights' shape."""
        unit = self.prior_kind.colour(self.prior_arrays, axis_scales(hyper), noise)
        return hyper["field_sd"] * unit.reshape(noise.shape)

    def value(self, params: Params, features: Any) -> jax.Array:
        return _scattered(features, params["weights"])

    def start(self) -> dict[str, Any]:
        scales = {each.name: np.exp(self.default_priors[each.name].loc) for each in self.hyperparameters[:-1]}
        return scales | {"field_sd": 0.7, _NOISE: 0.0}

    @property
    def gaussian_sites(self) -> tuple[str, ...]:
        return (_NOISE,)

    def band_layout(self, border: int) -> Layout:
        return band_layout(self.prior.basis, self.prior.reach, border)

    def precision(self, hyper: Params, border: int) -> Precision:
        layout = self.band_layout(border)
        band, log_determinant = self.prior.precision(np.asarray(axis_scales(hyper), dtype=float)[()], layout)
        sd = hyper["field_sd"]
        matrix = Symmetric(layout, band / sd**2, np.zeros((layout.n, border)), np.eye(border))
        return Precision(matrix, log_determinant - 2 * layout.n * float(np.log(sd)))

    def completed(self, params: Params, priors: Params, rng: np.random.Generator | None) -> dict[str, Any]:
        params = {name: value for name, value in params.items() if np.size(value)}
        if "weights" in params:  # its value then does not depend on these
            return {each.name: 1.0 for each in self.hyperparameters} | params
        known = {name: value for name, value in priors.items() if isinstance(value, np.ndarray)} | params
        if rng is None:
            return params
        if not self._has_hyperparameters(known):
            return params | {"weights": 0.0}  # so that the model's own check names what is missing
        hyper = {each.name: each.shaped(known[each.name]) for each in self.hyperparameters}
        noise = jnp.asarray(rng.standard_normal(self.parameters[-1].shape))
        return params | {"weights": np.asarray(self.weights_from(hyper, noise))}

    def _has_hyperparameters(self, params: Params) -> bool:
        return all(each.name in params for each in self.hyperparameters)

    # Quadrature.

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        return self.layout.over.times if self.is_stepped else self.layout.breaks()  # type: ignore[union-attr]

    @property
    def is_stepped(self) -> bool:  # type: ignore[override]
        if self.layout.over is None:
            return False
        return self.layout.over.interpolation == "previous"

    def plans(self, bounds: np.ndarray) -> list[AxisPlan]:
        cells = self.layout.n_cells
        if cells is None:
            return basis_plans(self.layout.basis)
        return [AxisPlan(tuple(np.linspace(low, high, n + 1))) for (low, high), n in zip(bounds, cells, strict=True)]

    def check_grid(self, records: Records) -> None:
        """With fewer cells than splines, some mix of the splines is 0 on every cell, and could rise without cost."""
        cells = self.layout.n_cells
        shape = self.layout.basis.shape
        if cells is not None and isinstance(records[0], Pattern) and np.less(cells, shape).any():
            raise ValueError(
                f"n_cells={cells} is coarser than the basis of {shape} splines, so the integral cannot follow the "
                "field. Give at least one cell a spline, and better four, or leave n_cells out."
            )

    def summary_at(self, at: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The sum of each spline over the events."""
        totals = np.zeros(self.layout.basis.n_basis)
        for first in range(0, len(at), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            index, values = self.layout.local(at[rows])
            totals += np.bincount(index.ravel(), (values * counts[rows, :1]).ravel(), len(totals))
        return totals

    def event_sum(self, params: Params, summary: Any) -> jax.Array:
        return jnp.dot(summary, params["weights"].ravel())

    def grid_features(self, grid: Grid) -> Any:
        axes = [factor.design(nodes) for factor, nodes in zip(self.layout.basis.factors, grid.nodes, strict=True)]
        return axes, pad(grid.inside, 128, repeat=True)

    def grid_value(self, params: Params, features: Any) -> Any:
        axes, inside = features
        # With concrete weights, a grid's shape is not worth compiling for.
        is_concrete = isinstance(params["weights"], np.ndarray) and isinstance(inside, np.ndarray)
        return contract(params["weights"], axes, np if is_concrete else jnp).ravel()[inside][:, None]

    # Beyond the basis.

    def uncovered(self, boxes: np.ndarray) -> np.ndarray:
        return uncovered(self.prior.basis, self.layout.reached(boxes))

    def continued_size(self, boxes: np.ndarray) -> float:
        return extended_size(self.prior.basis, self.layout.reached(boxes))

    def continued(self, boxes: np.ndarray, params: Params, records: Records) -> tuple[Self, Continuation] | None:
        if not self.uncovered(boxes).any():
            return None
        if not self._has_hyperparameters(params):
            raise ValueError(
                f"The window goes beyond the basis, {self.layout.basis!r}. To continue the field there, params "
                f"needs {' and '.join(each.name for each in self.hyperparameters)}."
            )
        length_scale = axis_scales(
            {each.name: float(each.check_value(params[each.name])) for each in self.hyperparameters}
        )
        continuation = Continuation(self.prior, self.layout.reached(boxes), length_scale)
        return self._on_basis(continuation.basis), continuation

    def widened(self, records: Records) -> Self:
        if not self.uncovered(window_boxes(records)).any():
            return self
        boxes = self.layout.reached(window_boxes(records))
        if self.prior_kind is PSpline:  # its penalty knows of no gaps
            ends = np.concatenate([boxes, [self.prior.basis.domain]])
            boxes = np.column_stack([ends.min(axis=(0, 2)), ends.max(axis=(0, 2))])[None]
        prior = self.prior.widened(wider_basis(self.prior.basis, boxes))
        return self._on_basis(prior.basis)._with_prior(prior)

    def _on_basis(self, basis: Tensor) -> Self:
        return self._on(replace(self.layout, basis=basis, n_cells=None))

    def over_its_variable(self, records: Records) -> tuple[Self, Pattern]:
        """For a field over a tracked variable: the same in that variable's space, and the events there."""
        basis = self.layout.basis
        positions = self.layout.coordinates(np.concatenate([record._event_times() for record in records]))
        folded = [factor._folded(column) for factor, column in zip(basis.factors, positions.T, strict=True)]
        return self._on(replace(self.layout, over=None)), Pattern(np.column_stack(folded), basis.domain)

    # Reports.

    def advice(self, draws: Params, records: Records) -> tuple[str, ...]:
        return coarseness_advice(
            self.layout.basis, axis_scales({each.name: np.median(draws[each.name]) for each in self.hyperparameters})
        )

    def settings(self) -> dict[str, str]:
        return {"weights": f"{self.prior.title.format(self.options.smoothness)}, on {self.layout.basis!r}"}


def split_features(features: Any) -> tuple[Any, Any]:
    """The splines' indices, and their values."""
    half = features.shape[-1] // 2
    return features[..., :half].astype(int), features[..., half:]


@jax.jit
def _scattered(features: Any, weights: Any) -> jax.Array:
    index, values = split_features(features)
    # Term by term, so that a batch of draws never holds every spline's share of every place at once.
    field: Any = sum(weights.ravel()[index[..., k]] * values[..., k] for k in range(index.shape[-1]))
    return field[..., None]

"""The log-Gaussian Cox model."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppmodels._core.errors import check_choice, check_integer
from ppmodels._core.limits import check_weights
from ppmodels.bases import BSpline, Tensor
from ppmodels.bases._extended import extended_size, uncovered
from ppmodels.data import Pattern, Signal
from ppmodels.data._grid import check_cells
from ppmodels.data._replicates import Records, total_count
from ppmodels.distributions import PoissonProcess
from ppmodels.distributions._field import FieldRate
from ppmodels.models._field_continuation import Continuation, wider_basis
from ppmodels.models._field_design import (
    MOST_BY_DEFAULT,
    FieldDesign,
    basis_for,
    default_sizes,
    field_domain,
    sizes_for,
    tracked,
)
from ppmodels.models._field_latent import CoxField, LinearTerms
from ppmodels.models._field_priors import MOST_DENSE, BandedMatern, DenseMatern, FieldPrior, PSpline
from ppmodels.models._intensities import Linear, linear_form
from ppmodels.models._model import Params, window_boxes
from ppmodels.models._parameters import Parameter, check_mapping
from ppmodels.models._poisson import FormModel

_HYPERPARAMETERS = [Parameter("length_scale", lower=0), Parameter("field_sd", lower=0)]


class LGCP(FormModel):
    """A Poisson process whose log rate is ``intercept + coef @ covariates + offset + field``.

    The field is a B-spline with Gaussian ``weights``. Its ``length_scale`` and ``field_sd`` are learned, and
    ``field_sd`` is the prior standard deviation of the field itself, not of its weights. Replicates share the field.
    Beyond the fitted window, the field follows its prior given the fitted part.

    Args:
        n_basis: The number of splines along every axis, or one number for each. By default ``pp.fit`` starts from
            the window's shape and the number of events, and adds splines until they resolve the length scale.
        covariates, offset: As for ``Poisson``.
        degree: Of the splines. 0 gives one value for each cell.
        basis: A ``BSpline`` or a ``Tensor`` in place of ``n_basis`` and ``degree``, as for a periodic axis.
        over: A ``Signal`` of positions. The field is then a function of position, and the rate in time is its
            value along the path: a place field. See ``Fit.rate_map``.
        field: ``"matern"``, a correlation between the weights at their Greville points, or ``"pspline"``.
        smoothness: Of the Matérn correlation: 0.5, 1.5 or 2.5.
        banded: Whether the Matérn prior conditions each weight on its near neighbours only, which makes large
            bases affordable. By default it does above 400 weights.
        n_cells: For patterns, equal quadrature cells along each axis, at least as many as there are splines. The
            default grid checks its own error.
        priors: A NumPyro distribution for any parameter but the weights, or a number to fix it.

    ``simulate`` draws the weights from their prior if ``params`` has none.

    Example:
        >>> rate = pp.fit(pp.LGCP(), pp.datasets.coal()).intensity([1860, 1920]).mean
        >>> bool(rate[0] > 2 * rate[1])
        True
    """

    methods = ("laplace", "em", "mcmc", "svi")
    _static = ("_parameters", "_form", "_prior_kind")

    _form: Linear
    _options: dict[str, Any]
    _prior_kind: type[FieldPrior]
    _field_prior: FieldPrior
    _design: Any = None
    _default_sizes: Any = None

    def __init__(
        self,
        n_basis: Any = None,
        covariates: Any = None,
        *,
        offset: Any = None,
        degree: int = 3,
        basis: BSpline | Tensor | None = None,
        over: Signal | None = None,
        field: str = "matern",
        smoothness: float = 1.5,
        banded: bool | None = None,
        n_cells: Any = None,
        priors: Params | None = None,
    ) -> None:
        check_choice("field", field, ("matern", "pspline"))
        check_choice("smoothness", smoothness, (0.5, 1.5, 2.5))
        check_integer("degree", degree, least=0)
        for name, sizes, least in [("n_basis", n_basis, degree + 1), ("n_cells", n_cells, 1)]:
            for size in [] if sizes is None else np.atleast_1d(sizes):
                check_integer(name, size, least)
        check_weights(tuple(np.atleast_1d(1 if n_basis is None else n_basis).tolist()))
        if not isinstance(basis, BSpline | Tensor | None) or (basis is not None and n_basis is not None):
            raise ValueError(f"basis must be a BSpline or a Tensor, and replaces n_basis; got {basis!r}.")
        if not isinstance(over, Signal | None):
            raise ValueError(f"over must be a pp.Signal of positions; got {type(over).__name__}.")
        basis = Tensor(basis) if isinstance(basis, BSpline) else basis
        if basis is not None and over is not None and any(f.periodic and f.domain is None for f in basis.factors):
            raise ValueError("A periodic basis over a tracked variable needs its period, as in domain=(0, 360).")
        if "weights" in check_mapping(priors, "priors"):
            raise ValueError("The prior of the weights is set by field, smoothness, length_scale and field_sd.")
        form = linear_form(None, covariates, "log", offset)
        super().__init__(priors, [*form.possible(), *_HYPERPARAMETERS])
        options = {"n_basis": n_basis, "degree": degree, "basis": basis, "over": over, "n_cells": n_cells}
        self._set(_form=form, _options=options | {"field": field, "smoothness": smoothness, "banded": banded})

    def _sample(self) -> dict[str, Any]:
        *linear, length_scale, field_sd, weights = self._parameters
        params = self._form.sample(linear, self._priors, self._constants)
        params |= {each.name: each.sample(self._priors[each.name]) for each in (length_scale, field_sd)}
        noise = weights.sample(self._priors["weights"], "whitened_weights")
        return params | {"weights": numpyro.deterministic("weights", self._coloured(params, noise))}

    def _coloured(self, params: Params, noise: Any) -> Any:
        arrays = self._constants["field"]
        return params["field_sd"] * self._prior_kind.colour(arrays, params["length_scale"], noise).reshape(noise.shape)

    def _process(self, params: Params) -> PoissonProcess:
        return PoissonProcess(FieldRate(self._design, self._form.coefficients(params), params["weights"]))

    def _adapted(self, records: Records) -> Self:
        if records[0]._n_channels > 1:
            raise ValueError(
                f"LGCP fits one intensity, but {records[0]!r} has several. Fit each on its own, or use .pooled()."
            )
        model, options = super()._adapted(tuple(record._replace(_names=None) for record in records)), self._options
        over = tracked(options["over"], records)
        bounds = field_domain(records, over)
        sizes = self._per_axis("n_basis", bounds) or self._default_sizes
        sizes = sizes or default_sizes(bounds, total_count(records), options["degree"])
        cells = self._per_axis("n_cells", bounds) if isinstance(records[0], Pattern) else None
        if cells is not None and self._may_grow:
            sizes = np.maximum(np.minimum(sizes, cells), options["degree"] + 1).tolist()
        basis = basis_for(options["basis"], list(sizes), options["degree"], bounds)
        check_cells(list(self._per_axis("n_cells", bounds) or [1]))
        banded = basis.n_basis > MOST_DENSE if options["banded"] is None else options["banded"]
        kind = PSpline if options["field"] == "pspline" else BandedMatern if banded else DenseMatern
        prior = kind(basis, options["smoothness"])
        names = ["basis"] if basis.dim == 1 else [f"basis_{axis}" for axis in "xyz"]
        axes = tuple((name, tuple(range(size))) for name, size in zip(names, basis.shape, strict=False))
        side = np.exp(np.mean(np.log(np.diff(basis.domain))))
        defaults = {
            "length_scale": dist.LogNormal(np.log(side / 6), 1.0),
            "field_sd": dist.Exponential(1.0),
            "weights": dist.Normal(0.0, 1.0),
        }
        return model._replace(
            _parameters=(*model._parameters, *_HYPERPARAMETERS, Parameter("weights", axes=axes, latent=True)),
            _defaults=model._defaults | defaults,
            _constants=model._constants | {"field": prior.arrays},
            _design=FieldDesign(basis, model._form.design, over, self._per_axis("n_cells", bounds)),
            _field_prior=prior,
            _prior_kind=kind,
        )

    def _per_axis(self, option: str, bounds: np.ndarray) -> tuple[int, ...] | None:
        sizes = self._options[option]
        if np.size(sizes) not in (1, len(bounds)):
            raise ValueError(f"{option} has {np.size(sizes)} numbers, but the field has {len(bounds)} axes.")
        return None if sizes is None else tuple(int(size) for size in np.broadcast_to(sizes, len(bounds)))

    def _for_params(self, params: Params, records: Records) -> Self:
        """Given parameters say more about the basis than the number of events does."""
        if self._is_frozen or not self._may_grow:
            return self
        bounds, sizes = field_domain(records, tracked(self._options["over"], records)), None
        if np.ndim(params.get("weights", 0)) == len(bounds):
            sizes = np.shape(params["weights"])
        elif "weights" not in params and np.ndim(scale := (self._fixed() | dict(params)).get("length_scale", [])) == 0:
            spans = 3 * np.diff(bounds)[:, 0] / _HYPERPARAMETERS[0].check_value(scale)
            sizes = np.clip(spans, 8, (1000, 100, 16)[len(bounds) - 1]).astype(int) + self._options["degree"]
        return self._replace(_options=self._options | {"n_basis": sizes})

    def _completed(self, params: Params, rng: np.random.Generator | None = None) -> dict[str, Any]:
        params = {name: value for name, value in params.items() if np.size(value)}
        if "weights" in params:  # the likelihood then does not depend on these
            return {"length_scale": 1.0, "field_sd": 1.0} | params
        if rng is None:
            return params
        hyper = self._checked(params | {"weights": 0.0})
        noise = jnp.asarray(rng.standard_normal(self._parameters[-1].shape))
        return params | {"weights": np.asarray(self._coloured(hyper, noise))}

    def _check_grid(self, records: Records) -> None:
        """With fewer cells than splines, some mix of the splines is 0 on every cell, and could rise without cost."""
        cells = self._design.n_cells
        shape = self._design.basis.shape
        if cells is not None and isinstance(records[0], Pattern) and np.less(cells, shape).any():
            raise ValueError(
                f"n_cells={cells} is coarser than the basis of {shape} splines, so the integral cannot follow the "
                "field. Give at least one cell a spline, and better four, or leave n_cells out."
            )

    def _starts(self, records: Records) -> list[dict[str, Any]]:
        self._check_grid(records)
        linear: dict[str, Any] = {
            name: self._defaults[name] for name in ("intercept", "coef") if name in self._defaults
        }
        hyper = {"length_scale": np.exp(self._defaults["length_scale"].loc), "field_sd": 0.7}
        return [self._form.starts(linear)[0] | hyper | {"whitened_weights": 0.0}]

    def _latent_sites(self) -> tuple[str, ...]:
        return "intercept", "centred_intercept", "coef", "whitened_weights"

    def _latent_field(self, records: Records) -> CoxField | None:
        """Offered if each linear term is fixed or has a normal prior, and so joins the Gaussian block."""
        self._check_grid(records)
        means, sds = [], []
        for parameter in self._parameters[:-3]:
            prior = self._priors[parameter.name]
            if isinstance(prior, dist.Distribution) and type(prior) is not dist.Normal:
                return None
            mean, sd = (prior, 0.0) if isinstance(prior, np.ndarray) else (prior.loc, prior.scale)
            means += list(np.broadcast_to(mean, parameter.shape).ravel())
            sds += list(np.broadcast_to(sd, parameter.shape).ravel())
        uncentre = np.eye(len(means) + 1)
        uncentre[0, 1:-1] = -self._constants.get("intercept", 0.0)
        loadings = (uncentre * [*sds, 0.0])[:, np.flatnonzero(sds)]
        return CoxField(self._field_prior, LinearTerms(uncentre @ [*means, 1.0], loadings), self._pack(records))

    def _advice(self, draws: Params, records: Records) -> tuple[str, ...]:
        if self._uncovered(window_boxes(records)).any():
            return (
                "The data go beyond the basis that this model was frozen with, and the fit holds the field there at "
                "its edge value. Fit a new pp.LGCP, which covers all the data.",
            )
        basis, scale = self._design.basis, float(np.median(draws["length_scale"]))
        spacing = max(factor._spacing for factor in basis.factors)
        if scale >= spacing:
            return ()
        finer = tuple(
            round(size * max(1.5, f._spacing / scale)) for f, size in zip(basis.factors, basis.shape, strict=True)
        )
        return (
            f"The basis is too coarse: the length scale, {scale:.3g}, is below the knot spacing, {spacing:.3g}. The "
            f"data vary in ways that the field cannot follow, and the bands leave that out. Try n_basis={finer}.",
        )

    @property
    def _may_grow(self) -> bool:
        return self._options["n_basis"] is None and self._options["basis"] is None

    def _finer(self, params: Params, records: Records) -> Self | None:
        basis, options = self._design.basis, self._options
        shortfall = 1.1 * max(factor._spacing for factor in basis.factors) / params["length_scale"]
        total = min(basis.n_basis * np.clip(shortfall, 1.5, 2) ** basis.dim, MOST_BY_DEFAULT)
        if shortfall <= 1 or total < 1.2 * basis.n_basis:
            return None
        sizes = sizes_for(np.array(basis.domain), total, options["degree"])
        finer = self._replace(_is_frozen=False, _default_sizes=sizes)._frozen(records)
        return finer if finer._design.basis.n_basis > basis.n_basis else None

    def _held(self, records: Records, covariates: Params) -> tuple[Self, dict[str, Any]]:
        model, values = super()._held(records, covariates)
        return model._replace(_design=replace(self._design, linear=model._form.design)), values

    def _mapped(self, records: Records) -> tuple[Self, Records] | None:
        """Over the positions at the events. Its covariates must be held before it is evaluated."""
        design = self._design
        if design.over is None:
            return None
        events = np.concatenate([record._event_times() for record in records])
        places = zip(design.basis.factors, design.coordinates(events).T, strict=True)
        pattern = Pattern(np.column_stack([factor._folded(column) for factor, column in places]), design.basis.domain)
        return self._replace(_design=replace(design, over=None)), (pattern,)

    def _uncovered(self, boxes: np.ndarray) -> np.ndarray:
        return uncovered(self._field_prior.basis, self._design.reached(boxes))

    def _continued_size(self, boxes: np.ndarray) -> float:
        return extended_size(self._field_prior.basis, self._design.reached(boxes))

    def _continuation(self, boxes: np.ndarray, params: Params) -> Continuation | None:
        if not self._uncovered(boxes).any():
            return None
        params = self._fixed() | dict(params)
        if not all(each.name in params for each in _HYPERPARAMETERS):
            raise ValueError(
                f"The window goes beyond the basis, {self._design.basis!r}. To continue the field there, params "
                "needs length_scale and field_sd."
            )
        length_scale = float(_HYPERPARAMETERS[0].check_value(params["length_scale"]))
        return Continuation(self._field_prior, self._design.reached(boxes), length_scale)

    def _on_basis(self, basis: Tensor) -> Self:
        *others, weights = self._parameters
        axes = tuple((name, tuple(range(size))) for (name, _), size in zip(weights.axes, basis.shape, strict=True))
        design = replace(self._design, basis=basis, n_cells=None)
        return self._replace(_parameters=(*others, replace(weights, axes=axes)), _design=design)

    def _widened(self, records: Records) -> Self:
        if not self._uncovered(window_boxes(records)).any():
            return self
        boxes = self._design.reached(window_boxes(records))
        if self._prior_kind is PSpline:  # its penalty knows of no gaps
            ends = np.concatenate([boxes, [self._field_prior.basis.domain]])
            boxes = np.column_stack([ends.min(axis=(0, 2)), ends.max(axis=(0, 2))])[None]
        prior = self._field_prior.widened(wider_basis(self._field_prior.basis, boxes))
        constants = self._constants | {"field": prior.arrays}
        return self._on_basis(prior.basis)._replace(_field_prior=prior, _prior_kind=type(prior), _constants=constants)

    def _saved_arguments(self) -> dict[str, Any]:
        """With what was left to the data settled."""
        arguments = super()._saved_arguments()
        if self._design is None:
            return arguments
        sizes = {"n_basis": self._design.basis.shape} if self._options["basis"] is None else {}
        return arguments | sizes | {"banded": self._prior_kind is BandedMatern}

    def _arguments(self) -> list[str]:
        sizes = self._design.basis.shape if self._design else self._options["n_basis"]
        usual = {"degree": 3, "field": "matern", "smoothness": 1.5, "over": None}
        changed = [f"{name}={self._options[name]!r}" for name, value in usual.items() if self._options[name] != value]
        return [*([] if sizes is None else [f"n_basis={sizes}"]), *super()._arguments(), *changed]

    def _settings(self) -> dict[str, str]:
        kinds = {PSpline: "P-spline", DenseMatern: "Matérn {}", BandedMatern: "Matérn {}, banded"}
        kind = kinds[self._prior_kind].format(self._options["smoothness"])
        return super()._settings() | {"weights": f"{kind}, on {self._design.basis!r}"}

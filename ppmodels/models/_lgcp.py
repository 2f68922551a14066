"""The log-Gaussian Cox model."""

import functools
from typing import Any, Self

from ppmodels.bases import BSpline, Tensor
from ppmodels.data import Signal
from ppmodels.data._replicates import Records
from ppmodels.data._signal import as_signal
from ppmodels.domains import Lines
from ppmodels.models._model import Kind, Model
from ppmodels.models._poisson import PoissonModel, linear_terms
from ppmodels.parameters._parameter import Params, check_mapping
from ppmodels.structures import GaussianBlock, LatentField
from ppmodels.terms import Predictor
from ppmodels.terms.block._latent import AdditiveField
from ppmodels.terms.block._parts import parts_of
from ppmodels.terms.effects._network_field import NetworkField
from ppmodels.terms.field._latent import LinearTerms, cox_field
from ppmodels.terms.field._options import FieldOptions
from ppmodels.terms.field._priors import BandedMatern
from ppmodels.terms.field._term import SplineField


class LGCP(PoissonModel):
    """A Poisson process whose log rate is ``intercept + coef @ covariates + offset + field``.

    The field is a B-spline with Gaussian ``weights``. Its ``length_scale`` and ``field_sd`` are learned, and
    ``field_sd`` is the prior standard deviation of the field itself, not of its weights. Replicates share the field.
    Beyond the fitted window, the field follows its prior given the fitted part. For located events the field is over
    ``(t, x, y)``, and evolves with a ``time_scale`` of its own. On a linear network it runs along the lines, with
    an exponential covariance, and ``n_basis`` is the number of its nodes.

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

    offers = (LatentField, GaussianBlock)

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
        basis = Tensor(basis) if isinstance(basis, BSpline) else basis
        field_term = SplineField(
            FieldOptions(n_basis, degree, basis, as_signal(over), field, smoothness, banded, n_cells)
        )
        if "weights" in check_mapping(priors, "priors"):
            raise ValueError("The prior of the weights is set by field, smoothness, length_scale and field_sd.")
        predictor = Predictor([*linear_terms(None, covariates, "log", offset), field_term])
        super().__init__(priors, list(predictor.parameters))
        self._set(predictor=predictor)

    @property
    def _field(self) -> SplineField:
        assert self.predictor.field is not None
        return self.predictor.field

    def _with_field(self, field: SplineField) -> Self:
        return self.with_predictor(self.predictor.with_terms(lambda term: field if term is self._field else term))

    @property
    def _on_lines(self) -> NetworkField | None:
        return next((term for term in self.predictor.terms if isinstance(term, NetworkField)), None)

    def for_params(self, params: Params, records: Records) -> Self:
        return Model.for_params(self._suited_to(records), params, records)

    def adapted(self, records: Records) -> Self:
        return Model.adapted(self._suited_to(records), records)

    def _suited_to(self, records: Records) -> Self:
        if self.is_frozen or self.predictor.field is None or not isinstance(records[0].domain, Lines):
            return self
        if records[0]._n_channels > 1:
            raise ValueError(f"LGCP fits one intensity, but {records[0]!r} has several. Use pp.Additive, or .pooled().")
        field = NetworkField.standing_for(self._field, ("length_scale", "field_sd", "weights"))
        return self._replace(predictor=self.predictor.with_terms(lambda term: field if term is self._field else term))

    def structure(self, kind: type[Kind], records: Records) -> Any:
        if self._on_lines is not None:
            if kind is not LatentField:
                return super().structure(kind, records)
            process: Any = self._blank_process()
            table = process.table(records)
            parts = parts_of(self.predictor, self._priors, table)
            return parts and AdditiveField(self.predictor, parts, table)
        self._field.check_grid(records)
        if kind is LatentField:
            linear = LinearTerms.of(self.predictor, self._priors)
            return None if linear is None else cox_field(self._field, linear, self.pack(records))
        if kind is GaussianBlock and self._field.options.may_grow:
            return GaussianBlock(self.predictor.gaussian_sites, functools.partial(self._finer, records))
        return super().structure(kind, records)

    def _finer(self, records: Records, params: Params) -> Self | None:
        finer = self._field.finer(params, records)
        return None if finer is None else self._with_field(finer)

    def mapped(self, records: Records) -> tuple[Self, Records] | None:
        """Over the positions at the events. Its covariates must be held before it is evaluated."""
        if self._on_lines is not None or self._field.layout.over is None:
            return None
        field, pattern = self._field.over_its_variable(records)
        return self._with_field(field), (pattern,)

    def _saved_arguments(self) -> dict[str, Any]:
        """With what was left to the data settled."""
        arguments = super()._saved_arguments()
        if self._on_lines is not None:
            return arguments | {"n_basis": self._on_lines.mesh.size}
        if self.predictor.is_adapted:
            if self._field.options.basis is None:
                arguments["n_basis"] = self._field.layout.basis.shape
            arguments["banded"] = self._field.prior_kind is BandedMatern
        return arguments

    def _arguments(self) -> list[str]:
        if self._on_lines is not None:
            mesh = self._on_lines.mesh
            return ([] if mesh is None else [f"n_basis={mesh.size}"]) + super()._arguments()
        options = self._field.options
        sizes = self._field.layout.basis.shape if self.predictor.is_adapted else options.n_basis
        arguments = [] if sizes is None else [f"n_basis={sizes}"]
        arguments += super()._arguments()
        for name in ("degree", "field", "smoothness", "over"):
            if getattr(options, name) != getattr(FieldOptions, name):
                arguments.append(f"{name}={getattr(options, name)!r}")
        return arguments

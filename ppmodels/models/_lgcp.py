"""The log-Gaussian Cox model."""

from typing import Any

from ppmodels.bases import BSpline, Tensor
from ppmodels.data import Signal
from ppmodels.data._signal import as_signal
from ppmodels.models._poisson import PoissonModel, linear_terms
from ppmodels.parameters._parameter import Params, check_mapping
from ppmodels.terms._predictor import Predictor
from ppmodels.terms.effects._documented import CoxField
from ppmodels.terms.field._options import FieldOptions
from ppmodels.terms.field._priors import BandedMatern


class LGCP(PoissonModel):
    """A Poisson process whose log rate is ``intercept + coef @ covariates + offset + field``.

    The field is a B-spline with Gaussian ``weights``. Its ``length_scale`` and ``field_sd`` are learned, and
    ``field_sd`` is the prior standard deviation of the field itself, not of its weights. Replicates share the field.
    Each channel or type has its own ``intercept``, ``coef`` and ``weights``, and they share the hyperparameters. The
    keys of its terms, for ``fit.effect``, are ``"field"``, ``"coef"`` and ``"offset"``.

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
        fine: Whether a learned ``fine_share`` of the variance is independent from knot to knot, and stands for what
            varies on finer scales than those. ``pp.fit`` turns it on where a default basis has no room to grow.
        priors: A NumPyro distribution for any parameter but the weights, or a number to fix it.

    ``simulate`` draws the weights from their prior if ``params`` has none.

    Example:
        >>> rate = pp.fit(pp.LGCP(), pp.datasets.coal()).intensity([1860, 1920]).mean
        >>> bool(rate[0] > 2 * rate[1])
        True
    """

    _over: Signal | None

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
        fine: bool = False,
        priors: Params | None = None,
    ) -> None:
        basis = Tensor(basis) if isinstance(basis, BSpline) else basis
        field_term = CoxField(
            as_signal(over), FieldOptions(n_basis, degree, basis, field, smoothness, banded, n_cells, bool(fine))
        )
        if "weights" in check_mapping(priors, "priors"):
            raise ValueError("The prior of the weights is set by field, smoothness, length_scale and field_sd.")
        predictor = Predictor([*linear_terms(None, covariates, "log", offset), field_term])
        super().__init__(priors, list(predictor.parameters))
        self._set(_predictor=predictor, _over=as_signal(over))

    @property
    def _has_places(self) -> bool:  # type: ignore[override]
        return self._over is None

    def _saved_arguments(self) -> dict[str, Any]:
        """With what was left to the data settled."""
        arguments = super()._saved_arguments()
        field: Any = self.terms["field"]
        if self._predictor.is_adapted and field.options.basis is None:
            arguments["n_basis"] = field.sizes
        if self._predictor.is_adapted and isinstance(field, CoxField):
            arguments |= {"banded": field.prior_kind is BandedMatern} | ({"fine": True} if field.options.fine else {})
        return arguments

    def _arguments(self) -> list[str]:
        field: Any = self.terms["field"]
        sizes = field.sizes if self._predictor.is_adapted else field.options.n_basis
        arguments = ([] if sizes is None else [f"n_basis={sizes}"]) + super()._arguments()
        for name in ("degree", "field", "smoothness", "fine"):
            if getattr(field.options, name) != getattr(FieldOptions, name):
                arguments.append(f"{name}={getattr(field.options, name)!r}")
        return arguments + ([] if self._over is None else [f"over={self._over!r}"])

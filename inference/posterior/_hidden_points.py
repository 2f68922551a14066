"""Hidden points for fits whose draws have none."""

from typing import TYPE_CHECKING

from ppmodels.inference.engines.cluster._backends import LatentPoints

if TYPE_CHECKING:
    from ppmodels.inference.posterior._fit import Fit

_WARMUP = 200


def has_hidden_points(fit: "Fit") -> bool:
    return LatentPoints.suits(fit.model)


def with_hidden_points(fit: "Fit") -> "Fit":
    """With hidden points for each draw, drawn given its parameters and the data."""
    if fit._traits.is_local:
        return fit
    points = LatentPoints.of(fit.model, fit._records)
    view = fit._with_draws(fit.draws | points.sampler(fit.params, fit.seed, _WARMUP).given(fit.draws))
    vars(view).pop("_traits", None)
    return view

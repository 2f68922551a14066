"""Numbers that a model gives on its data, which show later whether it is still the same model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist

from ppmodels._core.precision import in_float64
from ppmodels.bases import Basis
from ppmodels.data import Raster, Signal
from ppmodels.data._replicates import Records
from ppmodels.inference._compilation import is_own_program
from ppmodels.models import Model
from ppmodels.models._interacting import InteractingModel, MomentModel
from ppmodels.models._model import Params

# As shares of the window's shortest side.
_DISTANCES = np.geomspace(0.001, 0.25, 8)


def holds_own_code(value: Any) -> bool:
    """Whether a model, or an argument of one, has code of the user's in it."""
    if isinstance(value, Model):
        return is_own_program(value) or holds_own_code(getattr(value, "_recipe", {}))
    if isinstance(value, Mapping):
        return any(map(holds_own_code, value.values()))
    if isinstance(value, list | tuple):
        return any(map(holds_own_code, value))
    return callable(value) and not isinstance(value, Basis | Signal | Raster | dist.Distribution)


@in_float64
def witness(model: Model, records: Records, params: Params) -> list[float]:
    """The log-likelihood. For a model with none, sums over the points' trend, and the pair correlation.

    It is NaN where the model refuses the parameters, as it may a draw from its prior.
    """
    try:
        if isinstance(model, InteractingModel):
            return _without_likelihood(model, records, params)
        return [model.log_likelihood(list(records), params)]
    except ValueError:
        return [np.nan]


def _without_likelihood(model: InteractingModel, patterns: Any, params: Params) -> list[float]:
    logs = model._trend(params).log(np.concatenate([pattern.points for pattern in patterns]))
    values = [logs.sum(), np.sum(logs**2)]
    if isinstance(model, MomentModel):
        values.extend(model.pair_correlation(_DISTANCES * patterns[0]._region.sides.min(), params))
    return [float(value) for value in values]


def agree(one: Any, other: Any) -> bool:
    """To within what another machine's rounding may do."""
    return np.shape(one) == np.shape(other) and np.allclose(one, other, rtol=1e-6, atol=1e-4, equal_nan=True)

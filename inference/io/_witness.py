"""Numbers that a model gives on its data, which show later whether it is still the same model."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import numpyro.distributions as dist

from ppmodels._core.precision import in_float64
from ppmodels._core.subclasses import built_in_base
from ppmodels.bases import Basis
from ppmodels.data import Raster, Signal
from ppmodels.data._replicates import Records
from ppmodels.inference.core._compilation import is_own_program
from ppmodels.models import Model
from ppmodels.parameters._parameter import Params
from ppmodels.terms import Distance, Term
from ppmodels.terms.effects._reader import Reader


def holds_own_code(value: Any) -> bool:
    """Whether a model, or an argument of one, has code of the user's in it."""
    if isinstance(value, Model):
        return is_own_program(value) or holds_own_code(value._to_recipe().arguments)
    if isinstance(value, Term):
        return built_in_base(type(value)) is not type(value) or holds_own_code(cast(Reader, value).recipe())
    if isinstance(value, Mapping):
        return any(map(holds_own_code, value.values()))
    if isinstance(value, list | tuple):
        return any(map(holds_own_code, value))
    return callable(value) and not isinstance(value, Basis | Signal | Raster | Distance | dist.Distribution)


@in_float64
def witness(model: Model, records: Records, params: Params) -> list[float]:
    """The model's fingerprint, or NaN where it refuses the parameters, as it may a draw from its prior."""
    try:
        return model._fingerprint(params, records)
    except ValueError:
        return [np.nan]


def agree(one: Any, other: Any) -> bool:
    """To within what another machine's rounding may do."""
    return np.shape(one) == np.shape(other) and np.allclose(one, other, rtol=1e-6, atol=1e-4, equal_nan=True)

"""The likelihood of held-out points under a model with hidden ones."""

import numpy as np

from ppmodels.data._replicates import regions_of
from ppmodels.diagnostics.comparison._held_out import HeldOut
from ppmodels.inference.posterior._draws import each_draw, flat_draws
from ppmodels.inference.posterior._hidden_points import with_hidden_points
from ppmodels.structures import LatentPoints

_RUNS = 128


def annealed_weights(target: HeldOut) -> np.ndarray:
    """The logs of some estimates whose mean is that likelihood, averaged over the posterior."""
    fit, new = target.fit, target.scored
    old = fit._records
    fit.model.check(new)
    is_thinned = all(record._share < 1 for record in (*old, *new)) and regions_of(old) == regions_of(new)
    draws = flat_draws(fit, _RUNS)
    if not is_thinned:
        draws = {name: values for name, values in draws.items() if name in fit.params}
    view = fit._with_draws({name: np.resize(each, (1, _RUNS, *each.shape[1:])) for name, each in draws.items()})
    if is_thinned:
        view = with_hidden_points(view)
    points = fit.model.structure(LatentPoints, old)
    assert points is not None
    return points.log_predictive(list(each_draw(view)), old if is_thinned else (), new, target.share, fit.seed)

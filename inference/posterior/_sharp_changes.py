"""Whether a smooth curve in time has flattened something sharp, such as the onset of a response."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import pdtr, pdtrc

from ppmodels._core.precision import in_float64
from ppmodels.data import Events
from ppmodels.data._replicates import time_span
from ppmodels.inference.posterior._draws import at_places, flat_draws

if TYPE_CHECKING:
    from ppmodels.inference.posterior._fit import Fit

_CELLS = 256
# In cells, of the stretches whose counts are tested.
_WIDTHS = (1, 2, 4, 8)
_DRAWS = 8
_MOST_RECORDS = 500
# A bound on the chance that a true model is warned of.
_LEVEL = 1e-3


@in_float64
def sharp_change_advice(fit: "Fit") -> tuple[str, ...]:
    """A curve has one smoothness throughout, which its long flat parts decide."""
    names = [term.name for term in fit.model._predictor.readers if term.smooths_time]
    records = fit._records
    if not names or not isinstance(records[0], Events) or len(records) > _MOST_RECORDS:
        return ()
    edges = np.linspace(*time_span(records), _CELLS + 1)
    seen, due = _running_counts(fit, edges)
    first = np.concatenate([np.arange(_CELLS + 1 - width) for width in _WIDTHS])
    last = np.concatenate([np.arange(width, _CELLS + 1) for width in _WIDTHS])
    observed = seen[last] - seen[first]
    expected = np.maximum(due[last] - due[first], 1e-9)
    too_many = np.where(observed > 0, pdtrc(np.maximum(observed - 1, 0), expected), 1.0)
    tails = np.minimum(too_many, pdtr(observed, expected))
    stretch, channel = np.unravel_index(np.argmin(tails), tails.shape)
    if not 2 * tails.size * tails[stretch, channel] < _LEVEL:
        return ()
    place = records[0]._clock.show_near((edges[first[stretch]] + edges[last[stretch]]) / 2, edges[1] - edges[0])
    return (
        f"The curve {names[0]!r} is too smooth near {place}: {observed[stretch, channel]} events came where it expects "
        f"{expected[stretch, channel]:.3g}, and its band leaves that out. A Field follows a sharp change better. If "
        "the events come in bursts, add a History.",
    )


def _running_counts(fit: "Fit", edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Observed and expected before each edge, in each channel, over all the records."""
    records = fit._records
    seen = np.zeros((len(edges), records[0]._n_channels), dtype=int)
    for record in records:
        np.add.at(seen, (1 + np.searchsorted(edges[1:-1], record.times, "right"), record._codes), 1)
    at = [np.clip(edges, *record.window) for record in records]
    chunks = at_places(fit, "_observed_compensators", records, at, flat_draws(fit, _DRAWS))
    due = np.concatenate([np.sum(chunk, axis=0) for chunk in chunks]).mean(axis=0)
    return np.cumsum(seen, axis=0), due

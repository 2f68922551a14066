"""Whether a model's marks follow the distribution that it gives them."""

from typing import Any

import numpy as np

from ppmodels._core.precision import in_float64
from ppmodels.data._replicates import total_count
from ppmodels.diagnostics.core._verdict import at_one_draw, check_fit, is_lenient
from ppmodels.diagnostics.temporal._rescaling import Uniformity
from ppmodels.inference import Fit
from ppmodels.inference.posterior._draws import continued_draws

_DRAWS = 32


@in_float64
def mark_residuals(fit: Fit, data: Any = None, *, seed: int = 0) -> Uniformity:
    """For a fit of ``pp.Marked``: each mark through its fitted distribution function, which should be uniform.

    Args:
        fit: In time or in space.
        data: Records that were not fitted, in place of the fit's own.
        seed: Whole-numbered marks are spread at random over their step.
    """
    if check_fit(fit)._traits.marks is None:
        raise ValueError(f"{fit.model!r} gives marks no distribution by place. Use pp.Marked, or mark_check.")
    view = (at_one_draw(fit, seed) if data is None else fit)._under(data, None)._thinned(_DRAWS)
    records = view._records
    view = view._covering(records, repeat=False)
    if not total_count(records):
        raise ValueError("There are no marks to check.")
    rng = np.random.default_rng(seed)
    spreads = [rng.random(len(record)) for record in records]
    rows = []
    for params in continued_draws(view):
        sites = view.model.sites(params, records)
        own = [process.mark_uniforms(records[k], spreads[k]) for process, ks in sites for k in ks if len(records[k])]
        rows.append(np.concatenate(own))
    return Uniformity.of("Transformed marks", np.array(rows), data is None and is_lenient(fit))

"""Minimum contrast, for any model with a closed-form K and pair correlation."""

from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels.data._replicates import mean_rate, total_count
from ppmodels.inference._criteria import FirstOrder
from ppmodels.inference._result import NONE, Result, single_draw
from ppmodels.inference._search import Job
from ppmodels.summaries import k_function, pair_correlation
from ppmodels.summaries._contrast import solve_contrast
from ppmodels.summaries._second_order import kernel_half_width


def contrast(
    job: Job,
    *,
    statistic: str = "K",
    q: float = 0.25,
    r: Any = None,
    r_range: tuple[float, float] | None = None,
    half_width: float | None = None,
    correction: str = "isotropic",
    max_iter: int = 300,
) -> Result:
    """The intensity is fitted first, as if the points were Poisson, and the other parameters to the curve."""
    check_choice("statistic", statistic, ("K", "pair_correlation"))
    model: Any = job.model
    records, fixed, first = job.records, job.model._fixed(), FirstOrder(model._design, job.records)
    if total_count(records) < 2:
        raise ValueError("Minimum contrast needs at least two points.")
    rate, coef = first.optimum(fixed.get("coef"))
    own = first.intensities(records, rate, coef)
    options: dict[str, Any] = {
        "correction": correction,
        "intensity": (own if len(own) > 1 else own[0]) if len(coef) else None,
    }
    if statistic == "K":
        curve, theory = k_function(list(records), r, **options), model._k
    else:
        curve, theory = pair_correlation(list(records), r, half_width=half_width, **options), model._g
        if r is None and r_range is None:  # below the half width the estimate is biased
            r_range = kernel_half_width(half_width, records), np.inf
    known = model._matching(rate, fixed)
    starts = model._shape_starts(mean_rate(records)[0], curve.r[np.isfinite(curve.values)].max(initial=curve.r[0]))
    starts = [{name: value for name, value in start.items() if name not in known} for start in starts]
    upper = model._upper_bounds(known.get(model._level, rate))
    found = solve_contrast(curve, lambda r, **shape: theory(r, known | shape), starts, q, r_range, upper, max_iter)
    params = model._checked(model._matching(rate, known | found.params) | ({"coef": coef} if len(coef) else {}))
    advice = [
        f"The {name} is at the largest value for which the process exists; the data may repel more than it can."
        for name in found.at_bound
    ]
    failures = () if found.failure is None else (found.failure,)
    return Result(model, params, single_draw(params), None, NONE, failures, tuple(advice), {"contrast": found.contrast})

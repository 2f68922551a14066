"""Minimum contrast, for any model with a closed-form K and pair correlation."""

from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels.data._replicates import total_count
from ppmodels.inference.core._result import NONE, Result, single_draw
from ppmodels.inference.core._search import Job
from ppmodels.inference.engines.patterns._criteria import Moments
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
    records = job.records
    if total_count(records) < 2:
        raise ValueError("Minimum contrast needs at least two points.")
    moments = job.offered(Moments)
    own = moments.intensities()
    options: dict[str, Any] = {"correction": correction, "intensity": own[0] if own and len(own) == 1 else own}
    if statistic == "K":
        curve = k_function(list(records), r, **options)
        theory = moments.k_function
    else:
        curve = pair_correlation(list(records), r, half_width=half_width, **options)
        theory = moments.pair_correlation
        if r is None and r_range is None:  # below the half width the estimate is biased
            r_range = kernel_half_width(half_width, records), np.inf
    starts = moments.starts(curve.r[np.isfinite(curve.values)].max(initial=curve.r[0]))
    found = solve_contrast(curve, theory, starts, q, r_range, moments.upper_bounds(), max_iter)
    params = moments.params(found.params)
    advice = [
        f"The {name} is at the largest value for which the process exists; the data may repel more than it can."
        for name in found.at_bound
    ]
    failures = () if found.failure is None else (found.failure,)
    return Result(
        job.model, params, single_draw(params), None, NONE, failures, tuple(advice), {"contrast": found.contrast}
    )

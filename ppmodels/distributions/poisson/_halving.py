"""Quadrature in time that is refined by halving every panel."""

from collections.abc import Callable
from dataclasses import replace

from ppmodels._core.errors import ApproximationWarning, warn
from ppmodels.data._replicates import Records, total_count
from ppmodels.distributions._packed import Resolution
from ppmodels.distributions.poisson._rates import Rate

_MOST_HALVINGS = 5


def needed_halvings(
    rate: Rate, resolution: Resolution, records: Records, total: Callable[[Resolution, Records], float]
) -> Resolution | None:
    """Until one more would change the ``total`` integral by less than the rate's tolerance."""
    tolerance = rate.tolerance(total_count(records))
    needed = resolution
    used = total(needed, records)
    while True:
        finer = replace(needed, halvings=needed.halvings + 1)
        better = total(finer, records)
        if not abs(used - better) > tolerance:
            break
        if needed.halvings >= _MOST_HALVINGS:
            warn(
                f"The integral of the rate is still off by about {abs(used - better):.2g} events on the finest "
                "panels. Give quickly varying covariates as a pp.Signal, or bin the events.",
                ApproximationWarning,
            )
            break
        needed = finer
        used = better
    return None if needed is resolution else needed

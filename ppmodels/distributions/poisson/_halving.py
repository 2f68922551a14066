"""Quadrature in time that is refined by halving every panel."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad
from ppmodels.data._replicates import Records, total_count
from ppmodels.distributions._packed import Resolution
from ppmodels.distributions.poisson._rates import Rate

_MOST_HALVINGS = 5
# A rate that is so many times higher at an event than on any panel has a peak which two rules can both miss.
_MISSED_PEAK = 10


def needed_halvings(
    rate: Rate, resolution: Resolution, records: Records, setting_at: Callable[[Resolution], Any]
) -> Resolution | None:
    """Until one more would change the integral by less than the rate's tolerance.

    An error that outlasts a few halvings lies in a few panels, and then those alone are refined.
    """

    def total_and_highest(resolution: Resolution) -> tuple[float, float]:
        exposure, nodes = setting_at(resolution).rows()
        means = rate.panel_means(pad(nodes, 128, repeat=True))
        return float(jnp.sum(pad(exposure, 128) * means)), float(np.max(np.asarray(means)))

    tolerance = rate.tolerance(total_count(records))
    needed = resolution
    used, _ = total_and_highest(needed)
    while True:
        finer = replace(needed, halvings=needed.halvings + 1)
        better, highest = total_and_highest(finer)
        is_off = abs(used - better) > tolerance
        if not is_off and not _highest_at_events(rate, records) > _MISSED_PEAK * highest:
            return None if needed is resolution else needed
        if not is_off or needed.halvings >= _MOST_HALVINGS:
            return setting_at(resolution).needed_resolution()
        needed = finer
        used = better


def _highest_at_events(rate: Rate, records: Records) -> float:
    if not total_count(records):
        return 0.0
    features = rate.features_in(records, [record.times for record in records])
    return float(np.max(np.asarray(rate.values(pad(features, repeat=True)))))

"""One run of annealed importance sampling over a cluster process's parents."""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import careful
from ppmodels.distributions.cluster._kernel_loops import all_sums, stretch_of
from ppmodels.inference.engines.cluster._loops import update_parents, weigh


@careful
def anneal(
    rng: Any, parents: Any, theta: Any, is_new: Any, exposures: Any, evens: Any, steps: int, geometry: Any, data: Any
) -> float:
    """A log weight whose exponential has as its mean the new points' likelihood, over that under a Poisson process.

    At each stage the new points' intensity is a share ``evens[stage]`` of its mean, and the rest is from the parents.

    Args:
        parents: A draw given the old points, if there are any.
        exposures: Of the old points and of the new ones, as multiples of the intensity; and the integral of the trend.
    """
    stretch = stretch_of(theta, geometry)
    m = len(parents)
    weigh(parents, m, theta, geometry)
    old, new, area = exposures
    mean_sum = math.exp(theta[0]) * stretch.scale**2
    held = theta.copy()
    fixed = np.zeros(len(theta), np.bool_)
    priors = np.zeros((len(theta), 3))
    weight = 0.0
    for stage in range(1, len(evens)):
        before, even = evens[stage - 1], evens[stage]
        sums = all_sums(parents, m, stretch, geometry[1], data)
        surplus = parents[:m, 3].sum() - math.exp(theta[0]) * area
        weight -= (before - even) * new * math.exp(theta[1]) * surplus
        for i in np.flatnonzero(is_new):
            ratio = sums[i] / mean_sum
            weight += np.log((even + (1 - even) * ratio) / (before + (1 - before) * ratio))
            sums[i] += mean_sum * even / (1 - even)
        if even > 0:
            held[1] = theta[1] + math.log(old + (1 - even) * new)
            parents, m = update_parents(rng, steps, parents, m, held, fixed, priors, geometry, data, sums)
    return weight

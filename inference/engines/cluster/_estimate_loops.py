"""The compiled M step of stochastic EM for a cluster process."""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import careful
from ppmodels.distributions.cluster._kernel_loops import n_own, stretch_of
from ppmodels.inference.engines.cluster._cluster_moves import carry, draw_clusters, has_edge
from ppmodels.inference.engines.cluster._loops import log_likelihood, log_prior, margin_of, padded_areas, resized, weigh

# In the steps over which the derivatives are taken.
_LONGEST_MOVE = 8.0


@careful
def _complete(
    parents: Any, clusters: Any, theta: Any, trial: Any, k: int, geometry: Any, data: Any, totals: Any
) -> Any:
    """The log density of points and parents as entry k changes, up to a constant; and where the parents then are."""
    moved = parents.copy()
    if k == 0:
        area = padded_areas(geometry[0][0], margin_of(theta, geometry))[-1]
        return len(parents) * trial[0] - math.exp(trial[0]) * area, moved
    if has_edge(geometry[1]) and 2 <= k < n_own(theta, geometry):
        gain = carry(moved, clusters, stretch_of(theta, geometry), stretch_of(trial, geometry), geometry[1])
        return gain - weigh(moved, len(moved), trial, geometry), moved
    return log_likelihood(moved, len(moved), trial, geometry, data, totals), moved


@careful
def maximise(
    rng: Any, parents: Any, theta: Any, free: Any, steps: Any, priors: Any, geometry: Any, data: Any, totals: Any
) -> Any:
    """One Newton step on each parameter in turn, halved until it gains. Returns the parents."""
    for k in np.flatnonzero(free):
        clusters = draw_clusters(rng, parents, len(parents), stretch_of(theta, geometry), geometry[1], data)
        trial = theta.copy()
        values = np.empty(3)
        for side in range(3):
            trial[k] = theta[k] + (side - 1) * steps[k]
            values[side] = _complete(parents, clusters, theta, trial, k, geometry, data, totals)[0]
            values[side] += log_prior(priors, k, trial[k])
        bend = 2 * values[1] - values[0] - values[2]
        move = (values[2] - values[0]) / (2 * bend) if 0 < bend < np.inf else np.argmax(values) - 1.0
        move = min(max(move, -_LONGEST_MOVE), _LONGEST_MOVE)
        for _ in range(4):
            trial[k] = theta[k] + move * steps[k]
            value, moved = _complete(parents, clusters, theta, trial, k, geometry, data, totals)
            if value + log_prior(priors, k, trial[k]) >= values[1]:
                if k >= 2:
                    others, count = resized(rng, moved, len(moved), theta, trial, geometry)
                    parents = others[:count].copy()
                theta[k] = trial[k]
                break
            move /= 2
    return parents

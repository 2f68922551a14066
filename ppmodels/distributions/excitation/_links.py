"""Networks whose rates are linear in their links: their default priors, and their layout for the sampler."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro.distributions as dist

from ppmodels.data._replicates import Records, mean_rate, total_count
from ppmodels.distributions.excitation._link_prior import LinkPrior, link_shapes
from ppmodels.distributions.excitation._link_state import Layout, prior_terms

# A link from a rare source to a busy target may be large, but is not expected to be more than this times the usual.
_MOST_UNEVEN = 10.0
# The rate of the strength's prior, where the baselines' priors do not pull on it.
STRENGTH_RATE = 2.0


def network_baseline(records: Records, may_pull: bool = True) -> tuple[dist.Distribution, float]:
    """The default prior of a network's baselines, and the rate that the prior of its strength should have with it.

    Less baseline and more excitation give nearly the same rate. So a prior that favoured any share of background
    would, once for every channel, drag the whole network along. This one is nearly flat instead.
    But a flat prior adds an event to each channel, which shows if events are few. It is then exponential about the
    observed rate, if it ``may_pull``: the strength's prior takes up that pull.
    """
    rates = mean_rate(records)
    n = len(rates)
    pull = n - 0.7 * np.sqrt(total_count(records))
    if pull > STRENGTH_RATE and may_pull:
        return dist.Exponential(pull / n / rates), float(pull)
    return dist.HalfNormal(rates * np.sqrt(n / STRENGTH_RATE)), STRENGTH_RATE


def link_prior(reach: np.ndarray, fan_in: float, strength_rate: float, batch_ndim: int = 0) -> LinkPrior:
    """For ``fan_in`` links to each target, of which a unit adds ``reach`` to its rate, as a share of that rate."""
    fan_in = max(fan_in, 1.0)
    return LinkPrior(1 / (reach * fan_in), link_shapes(fan_in), np.float64(strength_rate), batch_ndim)


def relative_rates(targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Each source's rate over each target's, shape ``(targets, sources)``."""
    return np.maximum(sources / targets[:, None], 1 / _MOST_UNEVEN)


@dataclass(frozen=True)
class FreeLinks:
    """Some columns of the matrix of links, by target, and the prior of those entries that are free."""

    is_free: np.ndarray
    prior: Any
    # The shape that the prior is broadcast to.
    shape: tuple[int, ...]


def link_layout(event_edges: np.ndarray, exposure: Any, baseline: Any, parts: list[FreeLinks]) -> Layout | None:
    """None if some prior is not one that the sampler takes. At most one part may have a ``LinkPrior``."""
    n = len(event_edges) - 1
    baseline_priors = prior_terms(baseline, (n,))
    exposure = np.array(np.broadcast_to(exposure, n), dtype=float)
    if baseline_priors is None or not exposure.all():
        return None
    is_free = np.hstack([part.is_free for part in parts])
    terms, scales = np.zeros((*is_free.shape, 5)), np.zeros(is_free.shape)
    tied = LinkPrior(np.ones(0), np.ones(1), 1.0)
    first = 0
    for part in parts:
        columns = slice(first, first + part.is_free.shape[1])
        first = columns.stop
        if isinstance(part.prior, LinkPrior) and math.prod(part.prior.batch_shape) == 1:
            tied = part.prior
            scales[:, columns][part.is_free] = np.ravel(tied.scales)
        elif (own := prior_terms(part.prior, part.shape)) is not None:
            terms[:, columns][part.is_free] = own
        else:
            return None
    return Layout(
        event_edges=np.array(event_edges, dtype=np.int64),
        exposure=exposure,
        link_edges=np.append(0, np.cumsum(is_free.sum(axis=1))),
        sources=np.ascontiguousarray(np.nonzero(is_free)[1]),
        baseline_priors=baseline_priors,
        link_priors=terms[is_free],
        scales=scales[is_free],
        shapes=np.array(tied.shapes, dtype=float),
        strength_rate=float(tied.strength_rate),
    )

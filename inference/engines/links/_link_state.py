"""The arrays that the compiled sampler of a network's links works on."""

from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

ABSENT = -1e9


class LinkLayout(NamedTuple):
    """A rate ``baseline[target] + links[target] @ excitation``, whose free links are listed target after target.

    Attributes:
        event_edges: Where each target's events begin.
        exposure: The time for which each target was watched.
        link_edges: Where each target's links begin.
        sources: Of each link.
        baseline_priors, link_priors: A row of ``prior_terms`` for each. That of a tied link is not used.
        scales: For a link that is tied to others by a ``LinkPrior``, its scale there; for the others, 0.
        shapes, strength_rate, has_zeros: Of that prior.
    """

    event_edges: np.ndarray
    exposure: np.ndarray
    link_edges: np.ndarray
    sources: np.ndarray
    baseline_priors: np.ndarray
    link_priors: np.ndarray
    scales: np.ndarray
    shapes: np.ndarray
    strength_rate: float
    has_zeros: bool


class Values(NamedTuple):
    """What is sampled. Links are kept in logs, as many are too small for a floating-point number.

    ``shared`` holds the log strength of the tied links, the index of their shape, and the chance that one is present.
    The log of one that is not is about ``ABSENT``.
    """

    baselines: np.ndarray
    log_links: np.ndarray
    shared: np.ndarray


class Expansion(NamedTuple):
    """Of each target's log-likelihood about a point, in its mean rate and then its links, target after target.

    Attributes:
        centre: The point.
        slopes, curvatures: The gradient there, and the diagonal of minus the Hessian.
        skews: The third derivative along each coordinate, over twice its curvature.
        cross: The rest of minus the Hessian, as one flat matrix after another. They begin at ``cross_edges``.
        means: For each link, the mean rate that a unit of it adds.
    """

    centre: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray
    skews: np.ndarray
    cross: np.ndarray
    cross_edges: np.ndarray
    means: np.ndarray


def prior_terms(prior: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    """A prior as a row ``c`` for each entry, or None if it is not of a family that has one.

    The log density of ``u = log(x)`` is ``c0 u - c1 x - c2 u^2 - c3 x^2 - log(1 + c4 x^2)``, plus a constant.
    ``c5`` is the chance of an exact zero, and ``c6`` stands for its log density. None of these families has one.
    """
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    terms: dict[int, Any]
    if type(prior) is dist.Gamma:
        terms = {0: prior.concentration, 1: prior.rate}
    elif type(prior) is dist.Exponential:
        terms = {0: 1.0, 1: prior.rate}
    elif type(prior) is dist.LogNormal:
        terms = {0: prior.loc / prior.scale**2, 2: 0.5 / prior.scale**2}
    elif type(prior) is dist.HalfNormal:
        terms = {0: 1.0, 3: 0.5 / prior.scale**2}
    elif type(prior) is dist.HalfCauchy:
        terms = {0: 1.0, 4: 1 / prior.scale**2}
    else:
        return None
    return np.column_stack([np.broadcast_to(terms.get(k, 0.0), shape).ravel() for k in range(7)]).astype(float)

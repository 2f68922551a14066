"""Finding the Gaussian block of a hierarchy that a user wrote."""

import math

import numpyro.distributions as dist

from ppmodels.inference.core._compilation import reads_sites
from ppmodels.inference.core._density import Density
from ppmodels.inference.core._program import Program, unconstrained

_SMALLEST_BLOCK = 3
# A block of this size is worth integrating out even with no sign of a spread among the other parameters.
_LARGE_BLOCK = 10
# The hyperparameters are integrated over at some hundreds of nodes, which cannot follow more.
_MOST_HYPERPARAMETERS = 6


def gaussian_block(density: Density) -> list[str]:
    """The names of the normal sites that are arrays, if a few other parameters stand over them; or else none.

    Single numbers stay outside the block, since one may well be the log of a spread.
    """
    sites = density.call(_describe)
    block = {name: int(size) for name, (size, is_normal, _) in sites.items() if is_normal and size >= _SMALLEST_BLOCK}
    others = {name: int(size) for name, (size, _, _) in sites.items() if name not in block}
    has_spread = any(sites[name][2] for name in others)
    if not 0 < sum(others.values()) <= _MOST_HYPERPARAMETERS:
        return []
    return list(block) if has_spread or sum(block.values()) >= _LARGE_BLOCK else []


@reads_sites
def _describe(program: Program) -> dict[str, tuple[int, bool, bool]]:
    """For each latent site: its size, whether it is normal, and whether it is bounded."""
    return {
        site["name"]: (math.prod(unconstrained(site)[1]), _is_normal(site["fn"]), _is_bounded(site["fn"]))
        for site in program.latent_sites()
    }


def _is_normal(prior: dist.Distribution) -> bool:
    """In the unconstrained coordinates, where a log-normal is normal too."""
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    normals = dist.Normal, dist.LogNormal, dist.MultivariateNormal, dist.LowRankMultivariateNormal
    return isinstance(prior, (*normals, dist.GaussianRandomWalk))


def _is_bounded(prior: dist.Distribution) -> bool:
    support = prior.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support is not dist.constraints.real

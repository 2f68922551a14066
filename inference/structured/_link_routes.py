"""The backends for positive links: a Gaussian where one may fit, and else their sampler."""

from collections.abc import Sequence
from functools import partial

from ppmodels.inference.core._repair import MAX_ITER, Shape, by_sampling, may_sample, repaired
from ppmodels.inference.core._result import Result
from ppmodels.inference.core._search import Job
from ppmodels.inference.program._laplace import laplace, mode_attempt
from ppmodels.inference.program._mcmc import TREE_DEPTH, mcmc
from ppmodels.inference.structured._links import sample_links
from ppmodels.structures import Likelihood, Links

# With more links than this some are near zero, where no Gaussian fits, so the search for a mode is skipped.
_FEW_LINKS = 9


def link_laplace(
    job: Job,
    *,
    num_samples: int = 500,
    num_chains: int = 4,
    max_iter: int = MAX_ITER,
    tol: float | None = None,
    latent: Sequence[str] | str | None = None,
    repair: bool = True,
) -> Result:
    if latent or not may_sample(repair, max_iter):
        options = {"max_iter": max_iter, "tol": tol, "latent": latent, "repair": repair}
        return laplace(job, num_samples=num_samples, num_chains=num_chains, **options).by(Likelihood)  # type: ignore[arg-type]
    links = job.offered(Links)
    shape = Shape(num_chains, num_samples)
    sampler = partial(sample_links, job, links)
    if links.n_free > _FEW_LINKS:
        return by_sampling(sampler, shape, "no Gaussian fits links that are near zero")
    return repaired(mode_attempt(job, shape, max_iter, tol, repair).result.by(Likelihood), sampler, shape)


def link_mcmc(
    job: Job,
    *,
    num_samples: int = 1000,
    num_warmup: int | None = None,
    num_chains: int = 4,
    target_accept_prob: float | None = None,
    max_tree_depth: int = TREE_DEPTH,
    max_iter: int = MAX_ITER,
) -> Result:
    """An option that only NUTS has asks for NUTS."""
    if target_accept_prob is None and max_tree_depth == TREE_DEPTH and num_samples >= 8:
        return sample_links(job, job.offered(Links), num_chains, num_samples, num_warmup)
    return mcmc(
        job,
        num_samples=num_samples,
        num_warmup=num_warmup,
        num_chains=num_chains,
        target_accept_prob=target_accept_prob,
        max_tree_depth=max_tree_depth,
        max_iter=max_iter,
    ).by(Likelihood)

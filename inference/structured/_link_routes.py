"""The backends for positive links: a Gaussian where one may fit, and else their sampler; and their maximum."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ppmodels._core.errors import check_integer, check_positive
from ppmodels._core.limits import check_limit, limits
from ppmodels._core.threads import one_blas_thread
from ppmodels.inference.core._repair import FEWEST_SAMPLED, MAX_ITER, Shape, by_sampling, may_sample, repaired
from ppmodels.inference.core._result import Result
from ppmodels.inference.core._search import Job
from ppmodels.inference.program._laplace import laplace, mode_attempt
from ppmodels.inference.program._mcmc import TREE_DEPTH, mcmc
from ppmodels.inference.program._mle import mle
from ppmodels.inference.structured._link_maximum import maximise_links
from ppmodels.inference.structured._link_stream import StreamSampler, has_few_events
from ppmodels.inference.structured._links import LinkSampler, run_sampler
from ppmodels.structures import Likelihood, Links

# With more links than this some are near zero, where no Gaussian fits, so the search for a mode is skipped.
_FEW_LINKS = 9
# With more than this, the default is half as many draws, for the memory that they take.
_MANY_LINKS = 15_000
# With more pairs of an event and a source than this, the sampler stores no features if it can do without.
_MANY_PAIRS = 200_000
# With more than this, it does without even where that mixes poorly.
_MOST_PAIRS = 20_000_000
_WARMUP = 200
_WARMUP_AFTER_PILOT = 25


def sample_links(job: Job, links: Links, num_chains: int, num_samples: int, num_warmup: int | None = None) -> Result:
    layout = links.layout
    pairs = np.diff(layout.event_edges) * np.diff(layout.link_edges)
    must_stream = pairs.sum() > _MOST_PAIRS or links.n_free > limits().parameters
    is_worth_it = links.n_free > _FEW_LINKS and pairs[~has_few_events(layout)].sum() > _MANY_PAIRS
    if links.stream is not None and (must_stream or is_worth_it):
        streamed = StreamSampler(job, links, _WARMUP_AFTER_PILOT if num_warmup is None else num_warmup)
        with one_blas_thread():
            states = streamed.first_states(num_chains)
        if must_stream or not streamed.is_kernel_loose:
            return run_sampler(streamed, states, num_samples)
    n_bytes = 24.0 * links.n_free * num_chains * num_samples
    check_limit("parameters", links.n_free, "Sampling this network", n_bytes, 'Use method="mle" or a mask')
    sampler = LinkSampler(job, links, _WARMUP if num_warmup is None else num_warmup)
    return run_sampler(sampler, sampler.first_states(num_chains), num_samples)


def link_laplace(
    job: Job,
    *,
    num_samples: int | None = None,
    num_chains: int = 4,
    max_iter: int = MAX_ITER,
    tol: float | None = None,
    latent: Sequence[str] | str | None = None,
    repair: bool = True,
) -> Result:
    links = job.offered(Links)
    fewest = FEWEST_SAMPLED // 2 if links.n_free > _MANY_LINKS else FEWEST_SAMPLED
    num_samples = fewest // 4 if num_samples is None else num_samples
    if latent or not may_sample(repair, max_iter):
        options = {"max_iter": max_iter, "tol": tol, "latent": latent, "repair": repair}
        return laplace(job, num_samples=num_samples, num_chains=num_chains, **options).by(Likelihood)  # type: ignore[arg-type]
    shape = Shape(num_chains, num_samples)
    sampler = partial(sample_links, job, links)
    if links.n_free > _FEW_LINKS:
        return by_sampling(sampler, shape, "no Gaussian fits links that are near zero", fewest)
    return repaired(mode_attempt(job, shape, max_iter, tol, repair).result.by(Likelihood), sampler, shape)


def link_mle(
    job: Job, *, num_samples: int = 500, num_chains: int = 4, max_iter: int = 200, tol: float = 1e-9
) -> Result:
    links = job.offered(Links)
    kernel_size = sum(math.prod(each.shape) for each in job.model.parameters if each.name in links.kernel)
    if links.n_free <= _FEW_LINKS or kernel_size > 1:
        return mle(job, num_samples=num_samples, num_chains=num_chains, max_iter=max_iter, tol=tol).by(Likelihood)
    shape = Shape(num_chains, num_samples)
    return maximise_links(job, links, shape, check_integer("max_iter", max_iter), check_positive("tol", tol))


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

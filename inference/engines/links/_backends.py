"""The backends for positive links: a Gaussian where one may fit, and else their sampler; and their maximum."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ppmodels._core.limits import check_limit, limits
from ppmodels._core.threads import one_blas_thread
from ppmodels.distributions.excitation._link_prior import FEW_LINKS
from ppmodels.inference.core._options import TREE_DEPTH, Chains, Laplace, Mcmc, Search, takes
from ppmodels.inference.core._repair import FEWEST_SAMPLED, by_sampling, repaired
from ppmodels.inference.core._result import Result
from ppmodels.inference.core._search import Job
from ppmodels.inference.engines.links._maximum import maximise_links
from ppmodels.inference.engines.links._sampler import LinkSampler, run_sampler
from ppmodels.inference.engines.links._stream_sampler import StreamSampler, has_few_events
from ppmodels.inference.engines.links._structure import Links
from ppmodels.inference.program._laplace import mode_attempt
from ppmodels.structures import Likelihood

# With more than this, the default is half as many draws, for the memory that they take.
_MANY_LINKS = 15_000
# With more pairs of an event and a source than this, the sampler stores no features if it can do without.
_MANY_PAIRS = 200_000
# With more than this, it does without even where that mixes poorly.
_MOST_PAIRS = 20_000_000
_WARMUP = 200
_WARMUP_AFTER_PILOT = 25


def _sampled(job: Job, options: Chains) -> Result:
    links, (num_chains, num_samples) = job.offered(Links), options.shape
    layout = links.layout
    pairs = np.diff(layout.event_edges) * np.diff(layout.link_edges)
    must_stream = pairs.sum() > _MOST_PAIRS or links.n_free > limits().parameters
    is_worth_it = links.n_free > FEW_LINKS and pairs[~has_few_events(layout)].sum() > _MANY_PAIRS
    if links.stream is not None and (must_stream or is_worth_it):
        streamed = StreamSampler(job, links, options.warmup(_WARMUP_AFTER_PILOT))
        with one_blas_thread():
            states = streamed.first_states(num_chains)
        if must_stream or not streamed.is_kernel_loose:
            return run_sampler(streamed, states, num_samples)
    n_bytes = 24.0 * links.n_free * num_chains * num_samples
    check_limit("parameters", links.n_free, "Sampling this network", n_bytes, 'Use method="mle" or a mask')
    sampler = LinkSampler(job, links, options.warmup(_WARMUP))
    return run_sampler(sampler, sampler.first_states(num_chains), num_samples)


def may_sample(job: Job, options: Mapping[str, Any]) -> bool:
    return not options.get("latent") and options.get("repair", True)


@takes(Laplace, num_samples=None)
def link_laplace(job: Job, options: Laplace, *, latent: None = None) -> Result:
    links = job.offered(Links)
    fewest = FEWEST_SAMPLED // 2 if links.n_free > _MANY_LINKS else FEWEST_SAMPLED
    options = replace(options, num_samples=options.num_samples or fewest // 4)
    if links.n_free > FEW_LINKS or links.layout.has_zeros:
        return by_sampling(partial(_sampled, job), options, "no Gaussian fits links that are near zero", fewest)
    return repaired(mode_attempt(job, options).result.by(Likelihood), partial(_sampled, job), options)


def is_worth_profiling(job: Job, options: Mapping[str, Any]) -> bool:
    """For many links, under a kernel with at most one free number."""
    links = job.offered(Links)
    kernel_size = sum(math.prod(each.shape) for each in job.model.parameters if each.name in links.kernel)
    return links.n_free > FEW_LINKS and kernel_size <= 1


@takes(Search, tol=1e-9)
def link_mle(job: Job, options: Search) -> Result:
    return maximise_links(job, job.offered(Links), options, options.max_iter, options.tol)


def is_not_for_nuts(job: Job, options: Mapping[str, Any]) -> bool:
    """An option that only NUTS has asks for NUTS."""
    return options.get("target_accept_prob") is None and options.get("max_tree_depth", TREE_DEPTH) == TREE_DEPTH


link_mcmc = takes(Mcmc)(_sampled)

"""The engine's backends: for a model's own latent vectors, or for some sites of its NumPyro program."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels._core.parallel import run_each
from ppmodels._core.progress import progress_bar
from ppmodels._core.threads import one_blas_thread
from ppmodels.inference.core._approximation import at_mode
from ppmodels.inference.core._chains import Rows, run_chains, sampled_result
from ppmodels.inference.core._density import Density
from ppmodels.inference.core._options import MAX_ITER, Em, Laplace, Mcmc, Svi, takes
from ppmodels.inference.core._parts import product
from ppmodels.inference.core._repair import draws_of, repaired
from ppmodels.inference.core._result import Result, log_likelihood_at
from ppmodels.inference.core._search import Job
from ppmodels.inference.gaussian._dense import DenseBlock, gaussian_block
from ppmodels.inference.gaussian._nodes import Mixture, hyper_nodes
from ppmodels.inference.gaussian._sampler import BATCH, BlockSampler
from ppmodels.inference.gaussian._search import (
    MakeBlock,
    MarginalMode,
    NoMode,
    blocks_of,
    em_steps,
    fastest_mode,
    find_marginal_mode,
    joint_gaussian,
    quasi_newton,
)
from ppmodels.inference.gaussian._structure import LatentBlocks
from ppmodels.inference.gaussian.blocks._added import FieldAndRest
from ppmodels.inference.program._laplace import laplace
from ppmodels.inference.program._mcmc import Preconditioner, sample_nuts
from ppmodels.inference.program._svi import variational
from ppmodels.models._life_cycle import random_terms
from ppmodels.structures._structure import GaussianBlock


def _each_block(job: Job, solve: Callable[[Job, MakeBlock], Result], use_priors: bool = True) -> Result:
    """Blocks share no parameter, so each has a thread."""
    blocks = blocks_of(job, use_priors)

    def solved(k: int) -> Result:
        own = replace(job, seed=job.seed * len(blocks) + k, progress=job.progress if k == 0 else False)
        return solve(own, blocks[k]).by(job.structure)

    with one_blas_thread():
        if len(blocks) == 1:
            return solved(0)
        return product(job.model, run_each(solved, range(len(blocks)), None, "", progress=False, threads=True))


def _laplace(job: Job, options: Laplace) -> Result:
    def solve(job: Job, make: MakeBlock) -> Result:
        mode = find_marginal_mode(job, make, options.max_iter, options.tol)
        return repaired(_integrated(job, mode, options), functools.partial(_sampled, job, mode), options)

    return _each_block(job, solve)


def _integrated(job: Job, mode: MarginalMode, options: Laplace) -> Result:
    centre, block = mode.centre, mode.centre.block
    gaussian, is_maximum = at_mode(mode.optimum)
    failure = mode.optimum.failure
    if failure is None and not is_maximum:
        failure = "the hyperparameters are not identified; use priors"
    with progress_bar("integrating", None, job.progress) as bar:
        nodes = hyper_nodes(centre, gaussian, bar.update, np.random.default_rng(job.seed))
    found = draws_of(Mixture(centre, nodes), options, job.seed, is_sound=failure is None)
    params = block.params(centre.theta, centre.mode)
    # Beside a field, the other parameters' priors count as likelihood.
    is_whole = not isinstance(getattr(block, "field", None), FieldAndRest)
    log_likelihood = centre.log_likelihood if is_whole else log_likelihood_at(block.model, job.records, params)
    draws = block.params(*np.split(found.points, [len(gaussian.mean)], axis=-1))
    found = replace(
        found, diagnostics=found.diagnostics | {"nodes": len(nodes.nodes), "second_order_shift": nodes.shift}
    )
    return found.result(block.model, params, draws, log_likelihood, replace(mode.optimum, failure=failure))


def has_no_sites(job: Job, options: Mapping[str, Any]) -> bool:
    """Sites that are named are integrated out of the program."""
    return "latent" not in options


@takes(Laplace)
def nested_laplace(job: Job, options: Laplace, *, latent: Sequence[str] | str | None = None) -> Result:
    return _laplace(_with_sites(job, latent) if latent else job, options)


def may_hide_a_block(job: Job, options: Mapping[str, Any]) -> bool:
    return job.model._is_function or "latent" in options


@takes(Laplace)
def hierarchy_laplace(job: Job, options: Laplace, *, latent: Sequence[str] | str | None = None) -> Result:
    """With the sites that were named integrated out, or else any Gaussian block that is found in a user's function."""
    sites = gaussian_block(Density(job.model, job.records)) if latent is None and job.model._is_function else latent
    try:
        if sites:
            return _laplace(_with_sites(job, sites), options)
    except NoMode:
        if latent:
            raise
    return laplace(job, **vars(options))


def _with_sites(job: Job, latent: Sequence[str] | str) -> Job:
    sites = (latent,) if isinstance(latent, str) else tuple(latent)
    known = Density(job.model, job.records).positions()
    for name in sites:
        check_choice("latent site", name, known)
    return replace(job, structure=GaussianBlock(sites))


def has_m_step(job: Job, options: Mapping[str, Any]) -> bool:
    return all(block.groups is None for block in job.offered(LatentBlocks).blocks)


@takes(Em)
def nested_em(job: Job, options: Em) -> Result:
    """With no precision to take an M-step in, the optimum that EM would reach is found by quasi-Newton steps."""
    is_program = isinstance(job.structure, GaussianBlock)
    if is_program and not options.use_priors:
        raise ValueError(f"use_priors=False needs normal priors on the linear terms of {job.model!r}, and no memory.")

    def solve(job: Job, make: MakeBlock) -> Result:
        maximise = quasi_newton if is_program else em_steps
        return _integrated(job, find_marginal_mode(job, make, options.max_iter, options.tol, maximise), options)

    return _each_block(job, solve, options.use_priors)


@takes(Mcmc)
def nested_mcmc(job: Job, options: Mcmc) -> Result:
    return _each_block(job, lambda job, make: _sampled(job, find_marginal_mode(job, make, options.max_iter), options))


@takes(Svi)
def nested_svi(job: Job, options: Svi) -> Result:
    is_one_block = bool(random_terms(job.model))
    mode = fastest_mode(job, MAX_ITER) if is_one_block else find_marginal_mode(job, blocks_of(job)[0], MAX_ITER)
    return variational(job, *joint_gaussian(job, mode), options)


def _sampled(job: Job, mode: MarginalMode, options: Mcmc) -> Result:
    block = mode.centre.block
    if isinstance(block, DenseBlock):
        return sample_nuts(job, Preconditioner(*joint_gaussian(job, mode), efficiency=0.0), options)
    sampler, chains = BlockSampler.piloted(job, mode, options)
    likelihood = functools.partial(block.field.log_likelihood, block.model, job.records)

    def result_of(stats: Rows) -> Result:
        draws = block.params(stats.pop("theta"), stats.pop("x"))
        # With no funnel to miss, a rare divergence is a step that overshot where the rate is high, and was refused.
        return replace(sampled_result(block.model, job.records, draws, stats, likelihood=likelihood), advice=())

    return run_chains(sampler.advance, chains, 0, options.num_samples, BATCH, job, result_of, sampler.is_dear)

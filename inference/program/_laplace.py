"""The Laplace approximation: a Gaussian at the mode of the unconstrained coordinates, checked and repaired."""

from dataclasses import replace

import numpy as np

from ppmodels.inference.core._approximation import Gaussian, at_mode, by_weights
from ppmodels.inference.core._at_modes import AtModes, cost_of, modes_of
from ppmodels.inference.core._density import Density
from ppmodels.inference.core._newton import Optimum, out_of_iterations
from ppmodels.inference.core._options import MAX_ITER, Laplace, Mcmc, takes
from ppmodels.inference.core._repair import Attempt, Draws, draws_of, repaired
from ppmodels.inference.core._resampling import ROUND, Student
from ppmodels.inference.core._result import Result, log_likelihood_at, posterior_mean
from ppmodels.inference.core._search import Job, find_mode
from ppmodels.inference.program._mcmc import Preconditioner, preconditioner_at, sample_briefly_first

_FEWEST_EFFECTIVE = 50


@takes(Laplace)
def laplace(job: Job, options: Laplace) -> Result:
    attempt = mode_attempt(job, options)
    return repaired(attempt.result, attempt.sampler, options)


def mode_attempt(job: Job, options: Laplace) -> Attempt:
    density, optimum = find_mode(job, options.max_iter, options.tol or 1e-9)
    # A search stalls at a jump or a kink of the density, which importance sampling does not mind.
    has_stalled = optimum.failure != out_of_iterations(options.max_iter)
    return around_mode(job, density, optimum, options, options.repair and has_stalled)


def around_mode(job: Job, density: Density, optimum: Optimum, options: Laplace, may_rescue: bool = False) -> Attempt:
    """If it ``may_rescue``, reliable importance sampling makes up for a search that failed."""
    gaussian, is_maximum = at_mode(optimum)
    cost = cost_of(job, density, gaussian.mean)
    failure = optimum.failure
    if failure is None and not is_maximum:
        failure = 'the posterior is flat or curves upward in some direction; tighten the priors or use "mcmc"'
    approximation = AtModes.costing(cost, density, modes_of(optimum) if failure is None else [gaussian])
    found = draws_of(approximation, options, job.seed, is_sound=failure is None)
    if failure is not None and may_rescue and (tried := draws_of(approximation, options, job.seed)).are_resampled:
        found, failure = tried, None
    draws = density.constrain(found.points)
    params = density.constrain(gaussian.mean)
    log_likelihood: float | None = optimum.point.log_likelihood
    if _missed_the_mode(optimum, found):
        params = posterior_mean(density.model, draws)
        log_likelihood = log_likelihood_at(density.model, job.records, params)
    result = found.result(density.model, params, draws, log_likelihood, replace(optimum, failure=failure))

    def sample(chains: Mcmc) -> Result:
        preconditioner = _preconditioner_from(density, found) or preconditioner_at(density, optimum, job.seed)
        return sample_briefly_first(job, preconditioner, chains)

    return Attempt(result, sample)


def _missed_the_mode(optimum: Optimum, found: Draws) -> bool:
    """As when a parameter moves a jump, and so has no gradient to follow."""
    if found.weighted is None or not found.are_resampled:
        return False
    return optimum.failure is not None or found.weighted.values.max() > optimum.point.value + 0.01


def _preconditioner_from(density: Density, found: Draws) -> Preconditioner | None:
    """Importance sampling that was not reliable still shows roughly where the mass is, in every mode that it met."""
    weighted = found.weighted
    if weighted is None or weighted.effective < 4 * weighted.points.shape[1]:
        return None
    mean = weighted.weights @ weighted.points
    covariance = np.atleast_2d(np.cov(weighted.points.T, aweights=weighted.weights))
    root = np.linalg.cholesky(covariance + 1e-6 * np.diag(np.diag(covariance)))
    return Preconditioner(density, Gaussian(mean, root), 0.0, weighted)


def sampled_evidence(job: Job) -> float:
    """The log probability of the data with the parameters integrated out, by importance sampling about the mode."""
    density, optimum = find_mode(job, MAX_ITER, 1e-9)
    gaussian = at_mode(optimum)[0]
    size = len(gaussian.mean)
    proposal = Student(gaussian.mean, gaussian.factor)
    points = proposal.draw(4 * ROUND, np.random.default_rng(job.seed))
    log_ratios = density.values(points) - proposal.log_density(points)
    if optimum.failure is not None or by_weights(points, log_ratios).efficiency < _FEWEST_EFFECTIVE / len(points):
        raise ValueError(f"The evidence of {job.model!r} cannot be found: its {size} parameters are far from Gaussian.")
    return float(np.logaddexp.reduce(log_ratios) - np.log(len(points)))

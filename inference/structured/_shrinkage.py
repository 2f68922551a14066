"""The backends for dense regressions with grouped shrinkage."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.special import ndtri, softmax

from ppmodels._core.errors import check_integer, check_positive
from ppmodels._core.parallel import run_each
from ppmodels._core.progress import progress_bar
from ppmodels._core.threads import one_blas_thread
from ppmodels.inference.core._approximation import Check, advice_from, by_gradients
from ppmodels.inference.core._chains import run_chains, sampled_result
from ppmodels.inference.core._gaussian import at_mode
from ppmodels.inference.core._repair import MAX_ITER
from ppmodels.inference.core._result import GAUSSIAN, Result
from ppmodels.inference.core._search import Job
from ppmodels.inference.program._mcmc import Settings
from ppmodels.inference.structured._shrinkage_peak import Peak, peak_of
from ppmodels.inference.structured._shrinkage_sampler import ShrinkageSampler
from ppmodels.structures import Shrinkage

# In log density. What is left to gain is then a small part of a standard deviation.
_TOL = 0.05
_NODES = (32, 512)
_FACTORISING_BUDGET = 1e10
_WIDER = 1.2
_PAIRS = (16, 64)
_CHECKING_BUDGET = 5e7
_WARMUP = 100


def _checked(peak: Peak, rng: np.random.Generator) -> tuple[np.ndarray, Check]:
    """How far the mean of the weights lies from their mode, and the check of the Gaussian about that mean."""
    likelihood = peak.quadratic.regression.likelihood
    precisions = peak.quadratic.precisions(peak.log_spreads)
    root = lapack.dtrtri(peak.quadratic.given(peak.log_spreads)[2], lower=1)[0]
    variances = np.sum(root**2, axis=0)
    n_pairs = int(np.clip(_CHECKING_BUDGET / max(likelihood.cost, 1), *_PAIRS))

    def check(shift: np.ndarray) -> Any:
        noise = rng.standard_normal((n_pairs, len(root)))
        offsets = np.stack([noise, -noise]) @ root
        points = (peak.weights + shift + offsets).reshape(-1, len(root))
        gradients = np.array([likelihood.likelihood(point)[1] - precisions * point for point in points])
        pulls = (gradients @ root.T @ root).reshape(offsets.shape) + offsets
        return by_gradients(offsets, pulls, variances)

    first = check(np.zeros(len(root)))
    if first.passed:
        return first.move, first
    if first.moves_little:
        # The gradients are rough, and their mean is noise. One steep draw can make it any size.
        return np.zeros(len(root)), first
    # A first-order step holds for about a standard deviation.
    shift = first.move / max(1, np.max(np.abs(first.move) / np.sqrt(variances)))
    return shift, check(shift)


def _draws(peak: Peak, shift: np.ndarray, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Of the spreads, from weighted quasi-random nodes; and of the weights, given those."""
    from scipy.stats import qmc

    nodes = peak.log_spreads[None]
    owners = np.zeros(n, dtype=int)
    quadratic = peak.quadratic
    if peak.spreads is not None:
        n_nodes = 2 ** int(np.log2(np.clip(_FACTORISING_BUDGET / len(shift) ** 3, *_NODES)))
        noise = ndtri(qmc.Sobol(nodes.shape[1], rng=rng).random(n_nodes))
        nodes = at_mode(peak.spreads)[0].at(_WIDER * noise)
        logs = np.array([quadratic.given(node)[0] for node in nodes]) + np.sum(noise**2, axis=1) / 2
        owners = rng.permutation(np.searchsorted(np.cumsum(softmax(logs))[:-1], (np.arange(n) + rng.random()) / n))
    offset = peak.weights + shift - quadratic.given(peak.log_spreads)[1]
    weights = np.empty((n, len(shift)))
    for node in np.unique(owners):
        _, mean, lower = quadratic.given(nodes[node])
        noise = rng.standard_normal((len(mean), np.sum(owners == node)))
        weights[owners == node] = mean + offset + solve_triangular(lower, noise, lower=True, trans=1).T
    return np.exp(nodes[owners]), weights


def _side_by_side(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """The regressions share no parameter, so each has a thread."""
    return run_each(function, items, None, "", progress=False, threads=True)


def _peaks(job: Job, max_iter: int, tol: float) -> list[Peak]:
    max_iter, tol = check_integer("max_iter", max_iter), check_positive("tol", tol)
    with progress_bar("optimising", None, job.progress) as bar:
        priors = job.model.priors
        return _side_by_side(
            lambda each: peak_of(each, priors[each.spreads], max_iter, tol, bar.update),
            job.offered(Shrinkage).regressions,
        )


def shrinkage_laplace(
    job: Job,
    *,
    num_samples: int = 500,
    num_chains: int = 4,
    max_iter: int = MAX_ITER,
    tol: float = _TOL,
) -> Result:
    peaks = _peaks(job, max_iter, tol)

    def finish(index: int) -> tuple[Check, np.ndarray, np.ndarray]:
        rng = np.random.default_rng([job.seed, index])
        shift, check = _checked(peaks[index], rng)
        return check, *_draws(peaks[index], shift, num_chains * num_samples, rng)

    params: dict[str, np.ndarray] = {}
    draws: dict[str, np.ndarray] = {}
    checks = []
    for peak, (check, spreads, weights) in zip(peaks, _side_by_side(finish, range(len(peaks))), strict=True):
        regression = peak.quadratic.regression
        params |= {regression.spreads: np.exp(peak.log_spreads), regression.weights: peak.weights}
        draws |= {regression.spreads: spreads, regression.weights: weights}
        checks.append(check)
    worst = max(checks, key=lambda check: (not check.passed, check.shift))
    return Result(
        model=job.model,
        params=params | job.model.fixed(),
        draws={name: values.reshape(num_chains, num_samples, -1) for name, values in draws.items()},
        log_likelihood=sum(peak.log_likelihood for peak in peaks),
        uncertainty=GAUSSIAN,
        failures=tuple(dict.fromkeys(peak.failure for peak in peaks if peak.failure)),
        advice=advice_from(worst),
        diagnostics=worst.diagnostics(),
    )


def shrinkage_mcmc(
    job: Job,
    *,
    num_samples: int = 1000,
    num_warmup: int | None = None,
    num_chains: int = 4,
    target_accept_prob: float | None = None,
    max_iter: int = MAX_ITER,
) -> Result:
    settings = Settings(num_chains, num_samples, num_warmup, target_accept_prob).checked()
    return _sampled(job, _peaks(job, max_iter, _TOL), settings)


def _sampled(job: Job, peaks: list[Peak], settings: Settings) -> Result:
    warmup = _WARMUP if settings.num_warmup is None else settings.num_warmup
    draws: dict[str, np.ndarray] = {}
    with one_blas_thread():
        for k, peak in enumerate(peaks):
            sampler = ShrinkageSampler(peak, (job.seed, k), warmup, settings.target_accept_prob or 0.75)
            chains = [sampler.begin(chain) for chain in range(settings.num_chains)]
            draws |= run_chains(sampler.advance, chains, warmup, settings.num_samples, 50, job)
    return sampled_result(job.model, job.records, draws, {})

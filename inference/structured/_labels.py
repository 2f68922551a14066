"""EM and sampling for a model with hidden labels.

The continuous parameters go through the NumPyro model with the labels held fixed. The labels are updated here.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from scipy.special import entr

from ppmodels._core.errors import check_integer, check_positive
from ppmodels._core.progress import progress_bar
from ppmodels._core.threads import one_blas_thread
from ppmodels.inference.core._chains import run_chains, sampled_result
from ppmodels.inference.core._density import Density
from ppmodels.inference.core._gaussian import at_mode, standard_noise
from ppmodels.inference.core._newton import Optimum, newton, out_of_iterations
from ppmodels.inference.core._program import Program
from ppmodels.inference.core._repair import Shape, repaired
from ppmodels.inference.core._result import Result
from ppmodels.inference.core._search import Job
from ppmodels.inference.program._laplace import around_mode
from ppmodels.inference.program._nuts import BATCH, Nuts
from ppmodels.structures import LabelLikelihood, Labels

_WARMUP = 200
_CERTAIN = 0.9


def _terms(program: Program, z: Any, terms: Any) -> Any:
    params = program.params(z)
    return params, terms(program.model, params, program.packed)


def likelihood_at(labels: Labels, density: Density, z: np.ndarray) -> LabelLikelihood:
    return labels.likelihood(*jax.device_get(density.call(_terms, z, terms=labels.terms)))


@dataclass(frozen=True)
class Solution:
    density: Density
    optimum: Optimum
    shares: np.ndarray


def _solve(job: Job, restarts: int, max_iter: int, tol: float) -> tuple[Solution, list[float]]:
    hidden = job.offered(Labels)
    n = hidden.n_items
    blocks = hidden.n_labels
    rng = np.random.default_rng(job.seed)
    density = Density(hidden.given(np.full((n, blocks), 1 / blocks)), job.records)
    start = density.start(job.model.starts(job.records)[0])
    features = likelihood_at(hidden, density, start.z).features()
    found = []
    with progress_bar("optimising", None, job.progress) as bar, one_blas_thread():
        for labels in _partitions(features, blocks, check_integer("restarts", restarts), rng):
            shares, history, optimum = 0.9 * np.eye(blocks)[labels] + 0.1 / blocks, [-np.inf], None
            failure: str | None = out_of_iterations(max_iter)
            for _ in range(check_integer("max_iter", max_iter)):
                if optimum is not None:
                    shares = likelihood_at(hidden, density, optimum.point.z).soft_update(shares)
                density = density.with_model(hidden.given(shares))
                optimum = newton(
                    density, start if optimum is None else replace(start, z=optimum.point.z), 100, 1e-6, bar.update
                )
                history.append(optimum.point.value + entr(shares).sum() - n * np.log(blocks))
                if history[-1] - history[-2] < check_positive("tol", tol):
                    failure = optimum.failure
                    break
            assert optimum is not None
            found.append(Solution(density, replace(optimum, history=tuple(history[1:]), failure=failure), shares))
    return max(found, key=lambda each: each.optimum.history[-1]), [each.optimum.history[-1] for each in found]


def _partitions(features: np.ndarray, blocks: int, most: int, rng: np.random.Generator) -> list[np.ndarray]:
    """The tightest distinct k-means partitions, with labels in order of first appearance."""
    from scipy.cluster.vq import kmeans2

    found = {}
    for _ in range(10 * most):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an empty cluster is a partition like any other
            centres, labels = kmeans2(features, blocks, minit="++", seed=rng)
        _, first, index = np.unique(labels, return_index=True, return_inverse=True)
        found[tuple(np.argsort(np.argsort(first))[index])] = np.sum((features - centres[labels]) ** 2)
    return [np.array(labels) for labels in sorted(found, key=found.__getitem__)[:most]]


def _sampled_labels(shares: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    return np.sum(np.cumsum(shares, axis=1)[:, :-1] <= rng.random((*shape, len(shares), 1)), axis=-1)


def label_em(
    job: Job, *, restarts: int = 3, num_samples: int = 500, num_chains: int = 4, max_iter: int = 200, tol: float = 1e-3
) -> Result:
    """The objective is a lower bound on the log posterior with the labels summed out, tight when they are certain."""
    best, scores = _solve(job, restarts, max_iter, tol)
    hidden = job.offered(Labels)
    shape = Shape(num_chains, num_samples)
    attempt = around_mode(job, best.density, best.optimum, shape)
    result = attempt.result
    labels = _sampled_labels(best.shares, (num_chains, num_samples), np.random.default_rng(job.seed))
    params = result.params | {hidden.name: best.shares.argmax(axis=1)}
    result = replace(
        result,
        model=job.model,
        params=params,
        draws=result.draws | {hidden.name: labels},
        log_likelihood=job.model.log_likelihood(list(job.records), params),
        advice=result.advice + _doubt_of(best.shares),
        diagnostics=result.diagnostics | {"memberships": best.shares, "restarts": scores},
    )

    def sample(num_chains: int, num_samples: int) -> Result:
        sampled = _sample_from(job, best, num_chains, num_samples, _WARMUP)
        return replace(sampled, diagnostics=sampled.diagnostics | {"restarts": scores})

    return repaired(result, None if result.failures or attempt.sampler is None else sample, shape)


def _doubt_of(shares: np.ndarray) -> tuple[str, ...]:
    """The bound takes the labels and the parameters as independent, which holds only if the labels are certain."""
    if shares.max(axis=1).min() > _CERTAIN:
        return ()
    return ('The labels are uncertain, and the intervals leave out what follows from that; use method="mcmc".',)


def label_mcmc(
    job: Job, *, num_samples: int = 500, num_warmup: int = 200, num_chains: int = 4, restarts: int = 3
) -> Result:
    """NUTS on the parameters, in turn with a Gibbs sweep over the labels. All chains start from EM's labelling."""
    check_integer("num_samples", num_samples, least=8)
    return _sample_from(job, _solve(job, restarts, 50, 0.1)[0], num_chains, num_samples, num_warmup)


def _sample_from(job: Job, best: Solution, num_chains: int, num_samples: int, num_warmup: int) -> Result:
    hidden = job.offered(Labels)
    certain = np.eye(hidden.n_labels)
    gaussian = at_mode(best.optimum)[0]
    nuts = Nuts(best.density, job.seed, num_warmup, 0.9, 10, True)

    def advance(both: tuple[Any, np.ndarray], n: int) -> tuple[Any, dict[str, np.ndarray]]:
        (state, labels), rows = both, []
        for _ in range(n):
            density = best.density.with_model(hidden.given(certain[labels]))
            state, row = replace(nuts, density=density).advance(state, 1)
            labels = likelihood_at(hidden, density, row["z"][0]).gibbs(
                labels, np.random.default_rng([job.seed, state.chain, state.iteration])
            )
            rows.append(row | {hidden.name: labels[None]})
        return (state, labels), {
            name: np.concatenate([row[name] for row in rows]) for name in (rows[0] if rows else ())
        }

    noise, labels = standard_noise(job.seed, num_chains, 1, len(gaussian.mean))[:, 0], best.shares.argmax(axis=1)
    nuts.advance(nuts.begin(0, gaussian, noise[0]), 0)  # compile once, before the threads would each do so
    with one_blas_thread():
        states = [(nuts.begin(chain, gaussian, noise[chain] / 2), labels) for chain in range(num_chains)]
        stats = run_chains(advance, states, num_warmup, num_samples, BATCH, job)
    draws, visited = best.density.constrain(stats.pop("z")), stats.pop(hidden.name)
    shares = certain[visited].mean(axis=(0, 1))
    # The labels enter as their most frequent values, as a mean or an R-hat of labels would mean nothing.
    result = sampled_result(
        job.model, job.records, draws | {hidden.name: np.broadcast_to(shares.argmax(axis=1), visited.shape)}, stats
    )
    params = result.params | {hidden.name: shares.argmax(axis=1)}
    return replace(
        result,
        params=params,
        draws=draws | {hidden.name: visited},
        diagnostics=result.diagnostics | {"memberships": shares},
    )

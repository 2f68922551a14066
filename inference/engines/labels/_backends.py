"""``BlockHawkes`` as a function of its hidden labels, with EM and sampling.

The continuous parameters go through the NumPyro model with the labels held fixed. The labels are updated here.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import entr, softmax

from ppmodels._core.errors import check_integer
from ppmodels._core.progress import progress_bar
from ppmodels._core.threads import one_blas_thread
from ppmodels.data._replicates import Records, total_exposure
from ppmodels.inference.core._algebra import Algebra
from ppmodels.inference.core._approximation import at_mode, is_off, standard_noise
from ppmodels.inference.core._chains import Rows, run_chains, sampled_result
from ppmodels.inference.core._density import Density
from ppmodels.inference.core._newton import Optimum, newton, out_of_iterations
from ppmodels.inference.core._options import Chains, Laplace, Mcmc, takes
from ppmodels.inference.core._program import Program
from ppmodels.inference.core._repair import repaired
from ppmodels.inference.core._result import Result
from ppmodels.inference.core._search import Job
from ppmodels.inference.program._laplace import around_mode
from ppmodels.inference.program._nuts import BATCH, Nuts
from ppmodels.models._block_hawkes import BlockHawkes
from ppmodels.models._model import Model
from ppmodels.parameters._parameter import Params

_WARMUP = 200
_CERTAIN = 0.9


@dataclass(frozen=True)
class Solution:
    density: Density
    optimum: Optimum
    shares: np.ndarray


def _solve(job: Job, restarts: int, max_iter: int, tol: float) -> tuple[Solution, list[float]]:
    hidden = job.offered(Labels)
    n = job.records[0]._n_channels
    blocks = hidden.model.n_blocks
    rng = np.random.default_rng(job.seed)
    density = Density(hidden.given(np.full((n, blocks), 1 / blocks)), job.records)
    start = density.start(job.model._starts(job.records)[0])
    features = hidden.likelihood(density, start.z).features()
    found = []
    with progress_bar("optimising", None, job.progress) as bar, one_blas_thread():
        for labels in _partitions(features, blocks, check_integer("restarts", restarts), rng):
            shares, history, optimum = 0.9 * np.eye(blocks)[labels] + 0.1 / blocks, [-np.inf], None
            failure: str | None = out_of_iterations(max_iter)
            for _ in range(max_iter):
                if optimum is not None:
                    shares = hidden.likelihood(density, optimum.point.z).soft_update(shares)
                density = density.with_model(hidden.given(shares))
                optimum = newton(
                    density, start if optimum is None else replace(start, z=optimum.point.z), 100, 1e-6, bar.update
                )
                history.append(optimum.point.value + entr(shares).sum() - n * np.log(blocks))
                if history[-1] - history[-2] < tol:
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


@takes(Laplace, tol=1e-3)
def label_em(job: Job, options: Laplace, *, restarts: int = 3) -> Result:
    """The objective is a lower bound on the log posterior with the labels summed out, tight when they are certain."""
    best, scores = _solve(job, restarts, options.max_iter, options.tol)
    hidden = job.offered(Labels)
    attempt = around_mode(job, best.density, best.optimum, options)
    result = attempt.result
    labels = _sampled_labels(best.shares, options.shape, np.random.default_rng(job.seed))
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

    def sample(chains: Mcmc) -> Result:
        sampled = _sample_from(job, best, chains)
        return replace(sampled, diagnostics=sampled.diagnostics | {"restarts": scores})

    return result if result.failures else repaired(result, sample, options)


def _doubt_of(shares: np.ndarray) -> tuple[str, ...]:
    """The bound takes the labels and the parameters as independent, which holds only if the labels are certain."""
    if shares.max(axis=1).min() > _CERTAIN:
        return ()
    return (is_off("the labels are uncertain, and it leaves out what follows from that"),)


@takes(Chains, num_samples=500)
def label_mcmc(job: Job, options: Chains, *, restarts: int = 3) -> Result:
    """NUTS on the parameters, in turn with a Gibbs sweep over the labels. All chains start from EM's labelling."""
    return _sample_from(job, _solve(job, restarts, 50, 0.1)[0], options)


def _sample_from(job: Job, best: Solution, options: Chains) -> Result:
    (num_chains, num_samples), num_warmup = options.shape, options.warmup(_WARMUP)
    hidden = job.offered(Labels)
    certain = np.eye(hidden.model.n_blocks)
    gaussian = at_mode(best.optimum)[0]
    nuts = Nuts(best.density, job.seed, num_warmup, getattr(options, "target_accept_prob", None) or 0.9, 10, True)

    def advance(both: tuple[Any, np.ndarray], n: int) -> tuple[Any, dict[str, np.ndarray]]:
        (state, labels), rows = both, []
        for _ in range(n):
            density = best.density.with_model(hidden.given(certain[labels]))
            state, row = replace(nuts, density=density).advance(state, 1)
            labels = hidden.likelihood(density, row["z"][0]).gibbs(
                labels, np.random.default_rng([job.seed, state.chain, state.iteration])
            )
            rows.append(row | {hidden.name: labels[None]})
        return (state, labels), {
            name: np.concatenate([row[name] for row in rows]) for name in (rows[0] if rows else ())
        }

    def result_of(stats: Rows) -> Result:
        draws, visited = best.density.constrain(stats.pop("z")), stats.pop(hidden.name)
        shares = certain[visited].mean(axis=(0, 1))
        # The labels enter as their most frequent values, as a mean or an R-hat of labels would mean nothing.
        usual = shares.argmax(axis=1)
        result = sampled_result(
            job.model, job.records, draws | {hidden.name: np.broadcast_to(usual, visited.shape)}, stats
        )
        return replace(
            result,
            params=result.params | {hidden.name: usual},
            draws=draws | {hidden.name: visited},
            diagnostics=result.diagnostics | {"memberships": shares},
        )

    noise, labels = standard_noise(job.seed, num_chains, 1, len(gaussian.mean))[:, 0], best.shares.argmax(axis=1)
    nuts.advance(nuts.begin(0, gaussian, noise[0]), 0)  # compile once, before the threads would each do so
    with one_blas_thread():
        states = [(nuts.begin(chain, gaussian, noise[chain] / 2), labels) for chain in range(num_chains)]
        return run_chains(advance, states, num_warmup, num_samples, BATCH, job, result_of)


@dataclass(frozen=True)
class Labels(Algebra):
    """Each channel has one of the model's equally likely labels, which are the parameter ``name``."""

    title = "hidden labels"
    families = (BlockHawkes,)
    name = "blocks"

    model: BlockHawkes
    records: Records

    @classmethod
    def of(cls, model: Any, records: Records) -> "Labels":
        return cls(model, records)

    def given(self, shares: np.ndarray) -> Model:
        """With each channel's chance of each block held fixed, so that only continuous sites are left."""
        return self.model._replace(_constants={"memberships": shares})

    def likelihood(self, density: Density, z: np.ndarray) -> "BlockLikelihood":
        """At some parameters of such a model."""
        return BlockLikelihood(total_exposure(self.records)[0], *jax.device_get(density.call(_terms, z)))


def _terms(program: Program, z: Any) -> Any:
    """The parameters; the excitation from each source at each event, and each source's mass in the window."""
    params, packed = program.params(z), program.packed
    process: Any = program.model.process(params)
    components = process.kernel.components
    n = len(params["baseline"])
    return params, {
        "excitation": params["decay"] * components.sums(packed.history, n)[:, :, 0].reshape(-1, n),
        "mass": params["decay"] * components.totals(packed.history, n)[0],
        "targets": jnp.where(packed.real, packed.targets[:, None], -1).ravel(),
    }


class BlockLikelihood:
    """At given parameters: a row for each event, sorted by channel, with its excitation from each source."""

    def __init__(self, duration: float, params: Params, terms: Any) -> None:
        is_real = terms["targets"] >= 0
        self.duration = duration
        self.mass = terms["mass"]
        self.targets = terms["targets"][is_real]
        self.excitation = terms["excitation"][is_real]
        self.baseline = params["baseline"]
        self.matrix = np.maximum(params["branching_ratio"], 1e-300)
        edges = np.searchsorted(self.targets, np.arange(len(self.baseline) + 1))
        self.rows = [slice(*edges[k : k + 2]) for k in range(len(self.baseline))]

    def features(self) -> np.ndarray:
        links = np.sqrt(self.free_links(self.duration))
        return np.hstack([links, links.T])

    def offspring(self, baseline: np.ndarray, links: np.ndarray) -> np.ndarray:
        """The expected number of each target's events that each source triggered."""
        own = (self.excitation[rows] for rows in self.rows)
        return links * [(1 / (base + each @ row)) @ each for base, row, each in zip(baseline, links, own, strict=True)]

    def free_links(self, duration: float) -> np.ndarray:
        """A rough matrix with no blocks, whose rows and columns show which channels are alike."""
        counts, n = np.bincount(self.targets, minlength=len(self.mass)), len(self.mass)
        baseline, links = (counts + 0.5) / duration / 2, np.full((n, n), 0.5 / n)
        for _ in range(25):
            offspring = self.offspring(baseline, links)
            baseline, links = (
                (counts - offspring.sum(axis=1) + 0.5) / duration,
                (offspring + 0.1) / (self.mass + 0.2 * n),
            )
        return links

    def soft_update(self, shares: np.ndarray) -> np.ndarray:
        """Coordinate ascent on the bound, a channel at a time."""
        shares, logs = shares.copy(), np.log(self.matrix)
        counts = self.offspring(self.baseline, np.exp(shares @ logs @ shares.T))
        for k in range(len(shares)):
            shares[k] = 0
            scores = logs @ (counts[k] @ shares) + (counts[:, k] @ shares) @ logs + counts[k, k] * np.diag(logs)
            scores -= self.matrix @ (self.mass @ shares) + self.mass[k] * (
                shares.sum(axis=0) @ self.matrix + np.diag(self.matrix)
            )
            shares[k] = softmax(scores)
        return shares

    def conditional(self, labels: np.ndarray, k: int, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each label of channel ``k``: the log-likelihood up to a constant, and the rates at all events."""
        trials = np.tile(labels, (len(self.matrix), 1))
        trials[:, k] = np.arange(len(self.matrix))
        change = (self.matrix - self.matrix[:, labels[k], None]).T[:, labels[self.targets]]
        new = np.maximum(rates + change * self.excitation[:, k], 1e-300)
        new[:, self.rows[k]] = (
            self.baseline[k] + self.matrix[trials[:, k, None], trials] @ self.excitation[self.rows[k]].T
        )
        outgoing = np.array([self.matrix[trial].sum(axis=0)[trial] for trial in trials])
        return np.log(new).sum(axis=1) - outgoing @ self.mass, new

    def rates(self, labels: np.ndarray) -> np.ndarray:
        links = self.matrix[labels[:, None], labels]
        return np.concatenate(
            [
                base + self.excitation[rows] @ row
                for base, row, rows in zip(self.baseline, links, self.rows, strict=True)
            ]
        )

    def gibbs(self, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        labels, rates = labels.copy(), self.rates(labels)
        for k in range(len(labels)):
            logs, options = self.conditional(labels, k, rates)
            labels[k] = np.argmax(logs + rng.gumbel(size=len(logs)))
            rates = options[labels[k]]
        return labels

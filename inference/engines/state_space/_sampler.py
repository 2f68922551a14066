"""Exact sampling of a latent Markov path and its parameters.

The path is ``mean(z) + inv(L(z).T) @ noise`` under a Gaussian proposal, which leaves the noise nearly standard normal
and independent of the parameters ``z``. Hamiltonian steps on the two alternate. Those on ``z`` follow the proposal's
force, which is cheap, and are accepted by the true density, which keeps them exact.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppmodels._core.errors import check_probability
from ppmodels._core.threads import one_blas_thread
from ppmodels.distributions.state_space._problem import Iterate, StateProblem
from ppmodels.distributions.state_space._smoother import Factor, Path, bound, prior_precision, prior_slope
from ppmodels.distributions.state_space._steps import gradient
from ppmodels.distributions.state_space._system import Expected, Series, System, expected
from ppmodels.inference.core._approximation import Gaussian
from ppmodels.inference.core._chains import Rows, run_chains, sampled_result
from ppmodels.inference.core._options import Chains, takes
from ppmodels.inference.core._proposals import split_hmc
from ppmodels.inference.core._result import Result
from ppmodels.inference.core._search import Job
from ppmodels.inference.engines.state_space._backends import MAX_ITER, TOL, around, find_path_mode
from ppmodels.parameters._parameter import Params

_MOST_STEPS = 32


@dataclass(frozen=True, eq=False)
class Conditioned:
    """The proposal's Gaussian for the path at some parameters. ``constant`` is the rest of their log density."""

    system: System
    path: Path
    factor: Factor
    constant: float


class PathProposal:
    """The system with each count's log-likelihood replaced by a quadratic in its log rate, fixed at one optimum.

    A sampler takes from it a Gaussian for the path at any parameters, and a force on those parameters.
    """

    def __init__(self, problem: StateProblem, iterate: Iterate) -> None:
        self.problem, self.centre = problem, problem.priors.system(iterate.z)
        n, path = self.centre.n_channels, iterate.path
        terms = expected(self.centre, problem.series, path.mean, path.cov)
        self.curvature = terms.curvature[:, :n]
        self.linear = (
            terms.slope[:, :n] + self.curvature * self.centre.predictors(path.mean, path.series.covariates)[:, :n]
        )

    def _outputs(self, system: System, series: Series, mean: np.ndarray, cov: Any, rows: slice) -> Expected:
        n, terms = system.n_channels, expected(system, series, mean, cov)
        terms.curvature[:, :n] = self.curvature[rows]
        terms.slope[:, :n] = (
            self.linear[rows] - self.curvature[rows] * system.predictors(mean, series.covariates)[:, :n]
        )
        return terms

    def conditioned(self, z: np.ndarray) -> Conditioned:
        priors, series = self.problem.priors, self.problem.series
        system, zero = priors.system(z), np.zeros((len(series), self.centre.dim))
        terms, (diagonal, link) = (
            self._outputs(system, series, zero, None, slice(None)),
            prior_precision(system, series),
        )
        diagonal += (terms.curvature @ system.squares).reshape(diagonal.shape)
        factor = Factor(diagonal, link, series.first)
        mean = factor.solve(prior_slope(system, series, zero) + terms.slope @ system.loadings)
        constant = priors.log_density(system) - factor.log_determinant / 2 + self._log_orbit(system)
        return Conditioned(system, Path.of(series, mean, diagonal, link, factor), factor, constant)

    def _log_orbit(self, system: System) -> float:
        """Only the frame aligned with the centre's is visited, so it must stand for all its rotations."""
        if not self.problem.priors.rotates:
            return 0.0
        values = np.linalg.eigvalsh(self.problem.priors.overlap(system, self.centre))
        if values[0] < -1e-9 * abs(values[-1]):
            return -np.inf
        return float(np.log(np.maximum(np.add.outer(values, values)[np.triu_indices(len(values), 1)], 1e-300)).sum())

    def force(self, at: Conditioned) -> np.ndarray:
        return gradient(at.system, at.path, self.problem.priors, self._outputs)

    def density(self, at: Conditioned, noise: np.ndarray) -> tuple[float, np.ndarray]:
        """The exact log posterior of the parameters and the noise that gives the path, and its slope in that noise."""
        series, states = self.problem.series, at.path.mean + at.factor.unwhiten(noise)
        slope = (
            prior_slope(at.system, series, states)
            + expected(at.system, series, states, None).slope @ at.system.loadings
        )
        return bound(at.system, Path(series, states)) + at.constant, at.factor.whiten(slope)


@dataclass(frozen=True)
class PathState:
    chain: int
    iteration: int
    position: np.ndarray
    noise: np.ndarray
    log_step: float = -1.0
    log_turn: float = -0.5


@dataclass(frozen=True)
class PathSampler:
    proposal: PathProposal
    gaussian: Gaussian
    seed: int
    num_warmup: int
    target: float

    def begin(self, chain: int, shape: tuple[int, ...]) -> PathState:
        rng = np.random.default_rng([self.seed, chain])
        position: Any = rng.standard_normal(self.gaussian.factor.shape[1])
        while self._conditioned(position) is None:
            position /= 2
        return PathState(chain, 0, position / 2, rng.standard_normal(shape) / 2)

    def advance(self, state: PathState, n: int) -> tuple[PathState, dict[str, np.ndarray]]:
        rows, at = [], self._conditioned(state.position)
        for iteration in range(state.iteration, state.iteration + n):
            rng = np.random.default_rng([self.seed, state.chain, iteration + 1])

            def departure(noise: np.ndarray, at: Any = at) -> tuple[float, np.ndarray]:
                value, slope = self.proposal.density(at, noise)
                return value, slope + noise

            with np.errstate(all="ignore"):
                noise, value, turn = split_hmc(departure, state.noise, np.exp(state.log_turn), _MOST_STEPS, rng)
                at, position, row = self._hamiltonian(at, replace(state, noise=noise), value, rng)
            rate = (iteration < self.num_warmup) / np.sqrt(iteration + 2)
            log_step = float(np.clip(state.log_step + rate * (row["acceptance_rate"] - self.target), -4, 0))
            log_turn = min(state.log_turn + rate * (turn["acceptance_rate"] - 0.85), 0.5)
            state = PathState(state.chain, iteration + 1, position, noise, log_step, log_turn)
            rows.append(row | {"z": self.gaussian.at(position)})
        return state, {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}

    def _conditioned(self, position: np.ndarray) -> Any:
        z = self.gaussian.at(position)
        at = self.proposal.conditioned(z) if self.proposal.problem.allows(z) else None
        return at if at is not None and np.isfinite(at.constant) else None

    def _hamiltonian(self, at: Any, state: PathState, value: float, rng: Any) -> tuple[Any, np.ndarray, dict[str, Any]]:
        step = np.exp(state.log_step) * rng.uniform(0.5, 1.2)
        n_steps = int(np.clip(np.ceil(rng.uniform(0.5, 2.5) / np.exp(state.log_step)), 1, _MOST_STEPS))
        position, momentum, there = state.position, rng.standard_normal(len(state.position)), at
        energy, chance, reached = momentum @ momentum / 2 - value, 0.0, value
        for k in range(n_steps + 1):
            momentum = (
                momentum + step * (1 if 0 < k < n_steps else 0.5) * self.proposal.force(there) @ self.gaussian.factor
            )
            if k < n_steps:
                position = position + step * momentum
                if (there := self._conditioned(position)) is None:
                    break
        else:
            reached = self.proposal.density(there, state.noise)[0]
            chance = float(np.nan_to_num(np.exp(min(energy + reached - momentum @ momentum / 2, 0))))
        row = {"acceptance_rate": chance, "step_size": step, "n_steps": n_steps}
        return (
            (there, position, row | {"lp": reached})
            if rng.random() < chance
            else (at, state.position, row | {"lp": value})
        )


@takes(Chains, num_samples=500)
def path_mcmc(
    job: Job,
    options: Chains,
    *,
    target_accept_prob: float = 0.65,
    restarts: int = 1,
    start: Params | None = None,
    max_iter: int = MAX_ITER,
) -> Result:
    check_probability("target_accept_prob", target_accept_prob)
    (num_chains, num_samples), num_warmup = options.shape, options.warmup(150)
    with one_blas_thread():
        mode = find_path_mode(job, max_iter, TOL, restarts, start)
        problem, (centre, gaussian, _) = mode.problem, around(mode, job.progress)
        sampler = PathSampler(PathProposal(problem, centre), gaussian, job.seed, num_warmup, target_accept_prob)
        states = [sampler.begin(chain, centre.path.mean.shape) for chain in range(num_chains)]

        def result_of(stats: Rows) -> Result:
            zs = stats.pop("z")
            return sampled_result(job.model, job.records, problem.params(zs), stats, problem.mean_params(zs))

        return run_chains(sampler.advance, states, num_warmup, num_samples, 25, job, result_of, threads=False)

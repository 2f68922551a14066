"""Exact sampling of a latent Markov path and its parameters.

The path is ``mean(z) + inv(L(z).T) @ noise`` under a Gaussian guide, which leaves the noise nearly standard normal and
independent of the parameters ``z``. Hamiltonian steps on the two alternate. Those on ``z`` follow the guide's force,
which is cheap, and are accepted by the true density, which keeps them exact.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppmodels._core.errors import check_integer, check_probability
from ppmodels._core.threads import one_blas_thread
from ppmodels.inference.core._chains import run_chains, sampled_result
from ppmodels.inference.core._gaussian import Gaussian
from ppmodels.inference.core._proposals import quarter_turn
from ppmodels.inference.core._result import Result
from ppmodels.inference.core._search import Job
from ppmodels.inference.structured._path import MAX_ITER, TOL, around, find_summit
from ppmodels.parameters._parameter import Params

_MOST_STEPS = 32


@dataclass(frozen=True)
class State:
    chain: int
    iteration: int
    position: np.ndarray
    noise: np.ndarray
    log_step: float = -1.0
    log_turn: float = -0.5


@dataclass(frozen=True)
class PathSampler:
    guide: Any
    gaussian: Gaussian
    seed: int
    num_warmup: int
    target: float

    def begin(self, chain: int, shape: tuple[int, ...]) -> State:
        rng = np.random.default_rng([self.seed, chain])
        position: Any = rng.standard_normal(self.gaussian.factor.shape[1])
        while self._conditioned(position) is None:
            position /= 2
        return State(chain, 0, position / 2, rng.standard_normal(shape) / 2)

    def advance(self, state: State, n: int) -> tuple[State, dict[str, np.ndarray]]:
        rows, at = [], self._conditioned(state.position)
        for iteration in range(state.iteration, state.iteration + n):
            rng = np.random.default_rng([self.seed, state.chain, iteration + 1])

            def departure(noise: np.ndarray, at: Any = at) -> tuple[float, np.ndarray]:
                value, slope = self.guide.density(at, noise)
                return value, slope + noise

            with np.errstate(all="ignore"):
                noise, value, turn = quarter_turn(departure, state.noise, np.exp(state.log_turn), _MOST_STEPS, rng)
                at, position, row = self._hamiltonian(at, replace(state, noise=noise), value, rng)
            rate = (iteration < self.num_warmup) / np.sqrt(iteration + 2)
            log_step = float(np.clip(state.log_step + rate * (row["acceptance_rate"] - self.target), -4, 0))
            log_turn = min(state.log_turn + rate * (turn["acceptance_rate"] - 0.85), 0.5)
            state = State(state.chain, iteration + 1, position, noise, log_step, log_turn)
            rows.append(row | {"z": self.gaussian.at(position)})
        return state, {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}

    def _conditioned(self, position: np.ndarray) -> Any:
        z = self.gaussian.at(position)
        at = self.guide.conditioned(z) if self.guide.problem.allows(z) else None
        return at if at is not None and np.isfinite(at.constant) else None

    def _hamiltonian(self, at: Any, state: State, value: float, rng: Any) -> tuple[Any, np.ndarray, dict[str, Any]]:
        step = np.exp(state.log_step) * rng.uniform(0.5, 1.2)
        n_steps = int(np.clip(np.ceil(rng.uniform(0.5, 2.5) / np.exp(state.log_step)), 1, _MOST_STEPS))
        position, momentum, there = state.position, rng.standard_normal(len(state.position)), at
        energy, chance, reached = momentum @ momentum / 2 - value, 0.0, value
        for k in range(n_steps + 1):
            momentum = (
                momentum + step * (1 if 0 < k < n_steps else 0.5) * self.guide.force(there) @ self.gaussian.factor
            )
            if k < n_steps:
                position = position + step * momentum
                if (there := self._conditioned(position)) is None:
                    break
        else:
            reached = self.guide.density(there, state.noise)[0]
            chance = float(np.nan_to_num(np.exp(min(energy + reached - momentum @ momentum / 2, 0))))
        row = {"acceptance_rate": chance, "step_size": step, "n_steps": n_steps}
        return (
            (there, position, row | {"lp": reached})
            if rng.random() < chance
            else (at, state.position, row | {"lp": value})
        )


def path_mcmc(
    job: Job,
    *,
    num_samples: int = 500,
    num_warmup: int = 150,
    num_chains: int = 4,
    target_accept_prob: float = 0.65,
    restarts: int = 1,
    start: Params | None = None,
    max_iter: int = MAX_ITER,
) -> Result:
    check_integer("num_samples", num_samples, least=8)
    check_probability("target_accept_prob", target_accept_prob)
    with one_blas_thread():
        summit = find_summit(job, max_iter, TOL, restarts, start)
        problem, (centre, gaussian, _) = summit.problem, around(summit, job.progress)
        sampler = PathSampler(problem.guide(centre), gaussian, job.seed, num_warmup, target_accept_prob)
        states = [sampler.begin(chain, centre.path.mean.shape) for chain in range(num_chains)]
        stats = run_chains(sampler.advance, states, num_warmup, num_samples, 25, job, threads=False)
        zs = stats.pop("z")
        return sampled_result(job.model, job.records, problem.params(zs), stats, problem.mean_params(zs))

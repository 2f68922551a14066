"""What a model with a latent Markov path offers to backends: functions of one unconstrained vector, in NumPy."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ppmodels.distributions.state_space._errors import plausible_systems, weight_errors
from ppmodels.distributions.state_space._filter import filtered
from ppmodels.distributions.state_space._layout import whitened
from ppmodels.distributions.state_space._priors import Priors
from ppmodels.distributions.state_space._smoother import (
    Factor,
    Path,
    at_mode,
    bound,
    improved,
    prior_precision,
    prior_slope,
    settled,
    variational,
)
from ppmodels.distributions.state_space._start import moment_start
from ppmodels.distributions.state_space._steps import Dynamics, better_outputs, gradient
from ppmodels.distributions.state_space._system import Expected, Series, System, expected
from ppmodels.parameters._parameter import Params
from ppmodels.structures import MarkovPath

TAIL_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Iterate:
    """Parameters, a Gaussian for the path, and their evidence lower bound plus the log prior."""

    z: np.ndarray
    path: Path
    value: float


@dataclass(frozen=True, eq=False)
class StateProblem(MarkovPath):
    """``to_system`` and ``to_params`` go between a model's parameters and a ``System``.

    ``resized`` remakes the model, and ``checked`` is its own.
    """

    series: Series
    priors: Priors
    to_system: Callable[[Params], System]
    to_params: Callable[[System], dict[str, np.ndarray]]
    resized: Callable[[int], Any]
    checked: Callable[[Params], Params]

    @property
    def scale(self) -> np.ndarray:
        return self.priors.scale

    def without_priors(self) -> Self:
        return replace(self, priors=replace(self.priors, weight=0.0))

    def start(self, rng: np.random.Generator, jitter: float) -> Iterate:
        return self.at(self.priors.vector(moment_start(self.series, self.priors, rng, jitter)))

    def started(self, params: Params, rng: np.random.Generator) -> Iterate:
        guess = self.to_params(moment_start(self.series, self.priors, rng, 0.1))
        # The state's noise goes with the transition.
        guess = {name: value for name, value in guess.items() if name not in ("state_noise", "initial_cov")}
        system = whitened(self.to_system(self.checked(guess | dict(params))))
        return self.at(self.priors.vector(self.priors.imposed(system)))

    def at(self, z: np.ndarray, near: Path | None = None, tol: float | None = None) -> Iterate:
        system = self.priors.system(z)
        path = at_mode(system, self.series, 1.0) if near is None else near
        path, value = improved(system, path)[:2] if tol is None else settled(system, path, tol, 100)
        return Iterate(z, path, value + self.priors.log_density(system))

    def maximised(self, iterate: Iterate) -> tuple[np.ndarray, Path]:
        system = better_outputs(self.priors.system(iterate.z), iterate.path, self.priors)
        system, path = self._dynamics.better(system, iterate.path)
        return self.priors.vector(system), path

    def gradient(self, iterate: Iterate) -> np.ndarray:
        return gradient(self.priors.system(iterate.z), iterate.path, self.priors)

    def allows(self, z: np.ndarray) -> bool:
        return bool(np.abs(z / self.scale).max(initial=0) < 1e4 and np.all(np.abs(z[self._is_log]) < 200))

    def directions(self, z: np.ndarray) -> np.ndarray:
        turns = self.priors.turns(self.priors.system(z)) * self.scale
        return self.scale[:, None] * np.linalg.qr(turns.T, mode="complete")[0][:, len(turns) :]

    def params(self, zs: np.ndarray) -> dict[str, np.ndarray]:
        rows = [zs[index] for index in np.ndindex(zs.shape[:-1])]
        each = [self.to_params(self.priors.canonical(self.priors.system(z))) for z in rows]
        return {k: np.reshape([one[k] for one in each], zs.shape[:-1] + v.shape) for k, v in each[0].items()}

    def mean_params(self, zs: np.ndarray) -> dict[str, np.ndarray]:
        """Averaged in one frame. Canonical columns may swap or change sign between draws, and would cancel."""
        systems = [self.priors.system(z) for z in zs.reshape(-1, zs.shape[-1])]
        mean = System(*(np.mean([getattr(each, field.name) for each in systems], axis=0) for field in fields(System)))
        return self.to_params(self.priors.canonical(self.priors.imposed(mean)))

    def head(self) -> Self:
        if not self._in_tail.any():
            raise ValueError("The records are too short to hold out a tail. That takes five or more bins.")
        return replace(self, series=self.series[~self._in_tail])

    def tail_scores(self, z: np.ndarray) -> np.ndarray:
        found = filtered(self.priors.system(z), self.series)
        return (found.poisson + found.gaussian)[self._in_tail]

    def guide(self, iterate: Iterate) -> "Guide":
        return Guide(self, iterate)

    def aligned(self, params: Params, reference: Params) -> dict[str, np.ndarray]:
        return self.to_params(self.priors.aligned(self.to_system(params), self.to_system(reference)))

    def with_dimension(self, dimension: int) -> Any:
        return self.resized(dimension)

    def band_errors(self, params: Params, n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        system = self.to_system(params)
        return {"weight_errors": weight_errors(system, variational(system, self.series), self.priors, n, rng)}

    def plausible(self, params: Params, n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        system = self.to_system(params)
        systems = plausible_systems(system, variational(system, self.series), self.priors, n, rng)
        draws = [self.to_params(each) for each in systems]
        return {name: np.array([each[name] for each in draws]) for name in draws[0]}

    @cached_property
    def _dynamics(self) -> Dynamics:
        return Dynamics(self.priors)

    @cached_property
    def _is_log(self) -> np.ndarray:
        return np.arange(len(self.scale)) >= len(self.scale) - self.priors.free.signal_noise.sum()

    @cached_property
    def _in_tail(self) -> np.ndarray:
        sizes = np.diff(np.flatnonzero(np.append(self.series.first, True)))
        return np.concatenate([np.arange(size) >= size - int(TAIL_SHARE * size) for size in sizes])


@dataclass(frozen=True, eq=False)
class Conditioned:
    """The guide's Gaussian for the path at some parameters. ``constant`` is the rest of their log density."""

    system: System
    path: Path
    factor: Factor
    constant: float


class Guide:
    """The system with each count's log-likelihood replaced by a quadratic in its log rate, fixed at one optimum.

    A sampler takes from it a Gaussian for the path at any parameters, and a force on those parameters.
    """

    def __init__(self, problem: StateProblem, iterate: Iterate) -> None:
        self.problem, self.centre = problem, problem.priors.system(iterate.z)
        n, path = self.centre.n_channels, iterate.path
        terms = expected(self.centre, problem.series, path.mean, path.cov)
        self.curvature = terms.curvature[:, :n]
        self.pull = (
            terms.slope[:, :n] + self.curvature * self.centre.predictors(path.mean, path.series.covariates)[:, :n]
        )

    def _outputs(self, system: System, series: Series, mean: np.ndarray, cov: Any, rows: slice) -> Expected:
        n, terms = system.n_channels, expected(system, series, mean, cov)
        terms.curvature[:, :n] = self.curvature[rows]
        terms.slope[:, :n] = self.pull[rows] - self.curvature[rows] * system.predictors(mean, series.covariates)[:, :n]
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
        series, states = self.problem.series, at.path.mean + at.factor.colour(noise)
        slope = (
            prior_slope(at.system, series, states)
            + expected(at.system, series, states, None).slope @ at.system.loadings
        )
        return bound(at.system, Path(series, states)) + at.constant, at.factor.whiten(slope)

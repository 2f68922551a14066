"""What a model with a latent Markov path offers to backends: functions of one unconstrained vector, in NumPy.

EM gives no draws. Yet with many channels, or far ahead, the errors of its system outweigh those of the path. So they
are taken from the curvature given the path.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ppmodels.distributions.state_space._filter import filtered
from ppmodels.distributions.state_space._layout import whitened
from ppmodels.distributions.state_space._priors import Priors, with_transition
from ppmodels.distributions.state_space._smoother import Path, at_mode, improved, settled, variational
from ppmodels.distributions.state_space._steps import Dynamics, better_outputs, gradient, output_terms
from ppmodels.distributions.state_space._system import Series, System
from ppmodels.parameters._parameter import Params

TAIL_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Iterate:
    """Parameters, a Gaussian for the path, and their evidence lower bound plus the log prior."""

    z: np.ndarray
    path: Path
    value: float


@dataclass(frozen=True, eq=False)
class StateProblem:
    """A posterior with a hidden path, as functions of one unconstrained vector ``z`` of parameters.

    ``to_system`` and ``to_params`` go between a model's parameters and a ``System``.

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
        """A natural size for each entry of ``z``."""
        return self.priors.scale

    def without_priors(self) -> Self:
        return replace(self, priors=replace(self.priors, weight=0.0))

    def start(self, rng: np.random.Generator, jitter: float) -> Iterate:
        return self.at(self.priors.vector(moment_start(self.series, self.priors, rng, jitter)))

    def started(self, params: Params, rng: np.random.Generator) -> Iterate:
        """From a user's values of some parameters, in any frame, and a guess of the rest."""
        guess = self.to_params(moment_start(self.series, self.priors, rng, 0.1))
        # The state's noise goes with the transition.
        guess = {name: value for name, value in guess.items() if name not in ("state_noise", "initial_cov")}
        system = whitened(self.to_system(self.checked(guess | dict(params))))
        return self.at(self.priors.vector(self.priors.imposed(system)))

    def at(self, z: np.ndarray, near: Path | None = None, tol: float | None = None) -> Iterate:
        """The E-step, from a nearby path: one step, or as many as ``tol`` needs."""
        system = self.priors.system(z)
        path = at_mode(system, self.series, 1.0) if near is None else near
        path, value = improved(system, path)[:2] if tol is None else settled(system, path, tol, 100)
        return Iterate(z, path, value + self.priors.log_density(system))

    def maximised(self, iterate: Iterate) -> tuple[np.ndarray, Path]:
        """The M-step: better parameters, and the same path in their frame."""
        system = better_outputs(self.priors.system(iterate.z), iterate.path, self.priors)
        system, path = self._dynamics.better(system, iterate.path)
        return self.priors.vector(system), path

    def gradient(self, iterate: Iterate) -> np.ndarray:
        return gradient(self.priors.system(iterate.z), iterate.path, self.priors)

    def allows(self, z: np.ndarray) -> bool:
        """Whether ``z`` is moderate enough to compute with."""
        return bool(np.abs(z / self.scale).max(initial=0) < 1e4 and np.all(np.abs(z[self._is_log]) < 200))

    def directions(self, z: np.ndarray) -> np.ndarray:
        """Columns that span the moves from ``z``, less those that change nothing."""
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
        """Without the last fifth of each record."""
        if not self._in_tail.any():
            raise ValueError("The records are too short to hold out a tail. That takes five or more bins.")
        return replace(self, series=self.series[~self._in_tail])

    def tail_scores(self, z: np.ndarray) -> np.ndarray:
        """The one-step-ahead log density of each bin that ``head`` leaves out."""
        found = filtered(self.priors.system(z), self.series)
        return (found.poisson + found.gaussian)[self._in_tail]

    def aligned(self, params: Params, reference: Params) -> dict[str, np.ndarray]:
        """The same system, in the frame that is nearest to that of another."""
        return self.to_params(self.priors.aligned(self.to_system(params), self.to_system(reference)))

    def band_errors(self, params: Params, n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Further entries for ``n`` copies of a point estimate, which put its errors into the intensity."""
        system = self.to_system(params)
        return {"weight_errors": weight_errors(system, variational(system, self.series), self.priors, n, rng)}

    def plausible(self, params: Params, n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draws about a point estimate, for forecasts."""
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


def weight_errors(system: System, path: Path, priors: Priors, n: int, rng: np.random.Generator) -> np.ndarray:
    """Draws of the error in each output's weights, shape ``(n, *system.weights.shape)``."""
    free = priors.free.weights
    eye = np.eye(free.shape[1])
    curvature = output_terms(system, path, curved=True).curvature + eye * priors.precision.weights[:, None]
    precision = curvature * free[:, None] * free[..., None] + eye * ~free[:, None]
    noise = rng.standard_normal((*free.shape, n))
    return np.moveaxis(np.linalg.solve(np.linalg.cholesky(precision).mT, noise), -1, 0) * free


def plausible_systems(system: System, path: Path, priors: Priors, n: int, rng: np.random.Generator) -> list[System]:
    """With errors in the weights and in the dynamics. They are not whitened."""
    errors = weight_errors(system, path, priors, n, rng)
    return [_other_dynamics(replace(system, weights=system.weights + each), path, priors, rng) for each in errors]


def _other_dynamics(system: System, path: Path, priors: Priors, rng: np.random.Generator) -> System:
    """A draw for the regression of each state on the one before, the inputs and a constant."""
    d = system.dim
    free = priors.free
    products = path.moments[0][d:, d:]
    n_steps = int(products[-1, -1])
    if n_steps <= 2 * len(products):
        return system

    noise = system.state_noise
    if free.transition.any() and free.loadings.all():
        from scipy.stats import invwishart

        noise = np.atleast_2d(invwishart.rvs(n_steps, n_steps * noise, random_state=rng))
    values, axes = np.linalg.eigh(products)
    root = axes / np.sqrt(np.where(values > 1e-12 * values[-1], values, np.inf))
    errors = np.linalg.cholesky(noise) @ rng.standard_normal((d, len(root))) @ root.T

    if system.is_walk:
        return replace(system, input_weights=system.input_weights + errors[:, d:-1] * free.input_weights)
    change = errors[:, :d] * free.transition
    while np.abs(np.linalg.eigvals(system.transition + change)).max() >= 1:
        change /= 2
    transition = system.transition + change

    # A constant in the dynamics moves the state's mean, which is the same as moving the biases.
    mean = np.linalg.solve(np.eye(d) - transition, errors[:, -1]) * free.weights[:, d].all()
    weights = system.weights.copy()
    weights[:, d] += system.loadings @ mean
    return replace(
        system,
        transition=transition,
        state_noise=noise,
        initial_mean=system.initial_mean - mean,
        input_weights=system.input_weights + errors[:, d:-1] * free.input_weights,
        weights=weights,
    )


def moment_start(series: Series, priors: Priors, rng: np.random.Generator, jitter: float) -> System:
    """Under a normal log rate, the log rates' covariance is ``log(1 + cov / (mean * mean))``, Poisson noise aside.

    Its leading eigenvectors, with each output weighted by how well it is measured, are the loadings. ``jitter`` adds
    noise to them, which also fills any columns that the moments leave empty.
    """
    d, n, size = priors.loc.dim, series.counts.shape[1], len(priors.units)
    # One artefact must not decide the start, so each channel's largest count is cut to its second largest.
    ceilings = np.maximum(np.partition(series.counts, -min(2, len(series)), axis=0)[-min(2, len(series))], 1)
    series = replace(series, counts=np.minimum(series.counts, ceilings))
    expected = (series.counts.sum(axis=0) + 0.5) / (series.mask.sum(axis=0) + 0.5)
    level = np.ma.masked_invalid(series.signals).mean(axis=0).filled(0)
    sums, pairs = np.zeros((2, size, size)), np.ones((2, size, size))
    for _, part in series.pieces():
        seen = np.hstack([part.mask, ~np.isnan(part.signals)]).astype(float)
        values = seen * np.hstack([part.counts / expected - 1, np.nan_to_num(part.signals - level) / priors.units[n:]])
        for total, rows in ((sums, values), (pairs, seen)):
            total += [rows.T @ rows, (rows[1:] * ~part.first[1:, None]).T @ rows[:-1]]
    same, lagged = sums / pairs
    same[np.diag_indices(size)] -= np.append(1 / expected, np.zeros(size - n))
    # A signal's own variance holds its noise, which its covariance with the bin before does not.
    same[np.diag_indices(size)] *= np.append(np.ones(n), np.clip(np.abs(np.diag(lagged)[n:]) + 0.1, 0.3, 0.9))
    for matrix in (same, lagged):
        matrix[:n, :n] = np.log1p(np.clip(matrix[:n, :n], -0.8, 20))
    trust = np.sqrt(np.append(expected / (1 + expected), np.ones(size - n)))[:, None]
    values, axes = (each[..., ::-1][..., :d] for each in np.linalg.eigh(trust * same * trust.T))
    values, k = np.maximum(values, 0.01 * np.mean(trust**2)), len(values)
    loadings, transition = np.zeros((size, d)), np.diag(rng.uniform(0.5, 0.9, d))
    loadings[:, :k] = np.clip(axes * np.sqrt(values) / trust, -1.5, 1.5)
    transition[:k, :k] = axes.T @ (trust * lagged * trust.T) @ axes / np.sqrt(np.outer(values, values))
    left, singular, right = np.linalg.svd(transition)
    loadings += jitter * np.sqrt(np.mean(loadings**2)) * rng.standard_normal(loadings.shape)
    weights, spread = np.zeros(priors.loc.weights.shape), np.sum(loadings**2, axis=1)
    weights[:, :d] = loadings * priors.units[:, None]
    if priors.loc.is_walk:  # its variance about its own mean is a sixth of its number of steps
        weights[:, :d] /= np.sqrt(1 + len(series) / series.first.sum() / 6)
    weights[:, d] = np.append(np.log(expected / series.widths[0]) - spread[:n] / 2, level)
    others = {name: np.zeros(getattr(priors.loc, name).shape) for name in ("initial_mean", "input_weights")}
    noise = np.maximum(1 - spread[n:], 0.1) * priors.units[n:] ** 2
    transition = (left * np.minimum(singular, 0.95)) @ right
    return priors.imposed(with_transition(priors.loc, transition, weights=weights, signal_noise=noise, **others))

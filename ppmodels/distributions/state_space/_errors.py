"""The errors of a state-space system that EM estimated, from the curvature given the path.

EM gives no draws. Yet with many channels, or far ahead, these errors outweigh those of the path.
"""

from dataclasses import replace

import numpy as np

from ppmodels.distributions.state_space._priors import Priors
from ppmodels.distributions.state_space._smoother import Path
from ppmodels.distributions.state_space._steps import output_terms
from ppmodels.distributions.state_space._system import System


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

"""Moves of a Markov chain whose target is near a known Gaussian."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ppmodels.inference.core._approximation import Gaussian

_FREEDOM = 4
_WIDENING = 1.2
_FEW_COORDINATES = 3


def is_walk(iteration: int) -> bool:
    """Two in three proposals are independent draws near the Gaussian. The third is a random walk."""
    return iteration % 3 == 1


def propose(
    gaussian: Gaussian, point: np.ndarray, iteration: int, width: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """A new point, and the log of the reverse proposal's density over this one's."""
    here, move = np.linalg.solve(gaussian.factor, point - gaussian.mean), rng.standard_normal(len(point))
    if is_walk(iteration):
        return gaussian.at(here + width * move), 0.0
    there = _WIDENING * move / np.sqrt(rng.chisquare(_FREEDOM) / _FREEDOM)
    if len(point) > _FEW_COORDINATES:
        # Only part of the way to a fresh draw of the t distribution, which is a Gaussian given its scale.
        scale = np.sqrt((_WIDENING**2 * _FREEDOM + here @ here) / rng.chisquare(_FREEDOM + len(point)))
        angle = np.pi / 2 * rng.uniform(0.2, 1)
        there = np.cos(angle) * here + np.sin(angle) * scale * move
    tails = [np.log1p(each @ each / _WIDENING**2 / _FREEDOM) for each in (there, here)]
    return gaussian.at(there), (_FREEDOM + len(point)) / 2 * (tails[0] - tails[1])


def split_hmc(
    density: Callable[[np.ndarray], tuple[float, np.ndarray]], start: np.ndarray, step: float, most_steps: int, rng: Any
) -> tuple[np.ndarray, float, dict[str, Any]]:
    """A Hamiltonian transition for a nearly standard normal vector: the new one, its log density, and statistics.

    ``density`` gives the log density, and the gradient of its departure from a standard normal. The normal part is an
    exact rotation, and a quarter turn gives an independent draw of it.
    """
    step *= rng.uniform(0.6, 1)
    n_steps = int(np.clip(np.ceil(np.pi / 2 / step), 1, most_steps))
    step = min(step, np.pi / 2 / n_steps)
    noise, momentum = start, rng.standard_normal(start.shape)
    first, slope = density(noise)
    energy, value, error = np.vdot(momentum, momentum) / 2 - first, first, 0.0
    for _ in range(n_steps):
        momentum = momentum + step / 2 * slope
        noise, momentum = np.cos(step) * noise + np.sin(step) * momentum, np.cos(step) * momentum - np.sin(step) * noise
        value, slope = density(noise)
        momentum = momentum + step / 2 * slope
        error = np.vdot(momentum, momentum) / 2 - value - energy
        if not error < 1000:
            break
    chance = float(np.exp(-max(error, 0))) if error < 1000 else 0.0
    row = {"acceptance_rate": chance, "diverging": not error < 1000, "n_steps": n_steps, "step_size": step}
    return (noise, value, row) if rng.random() < chance else (start, first, row)

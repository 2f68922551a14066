"""Metropolis-Hastings proposals shaped by a Gaussian approximation."""

import numpy as np

from ppmodels.inference._gaussian import Gaussian

_FREEDOM = 4
_WIDENING = 1.2


def is_walk(iteration: int) -> bool:
    """Two in three proposals are independent draws near the Gaussian. The third is a random walk."""
    return iteration % 3 == 1


def propose(
    gaussian: Gaussian, point: np.ndarray, iteration: int, spread: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """A new point, and the log of the reverse proposal's density over this one's."""
    here, move = np.linalg.solve(gaussian.factor, point - gaussian.mean), rng.standard_normal(len(point))
    if is_walk(iteration):
        return gaussian.at(here + spread * move), 0.0
    there = _WIDENING * move / np.sqrt(rng.chisquare(_FREEDOM) / _FREEDOM)
    tails = [np.log1p(each @ each / _WIDENING**2 / _FREEDOM) for each in (there, here)]
    return gaussian.at(there), (_FREEDOM + len(point)) / 2 * (tails[0] - tails[1])

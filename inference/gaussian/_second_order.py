"""The next term of Laplace's approximation to the marginal likelihood (Shun and McCullagh), from a few gradients.

Where each of many entries has few events, what the Gaussian leaves out is small for each and adds up. It changes with
the hyperparameters, so it moves their posterior even while every margin of the block is right.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ppmodels.inference.core._approximation import Gaussian
from ppmodels.inference.gaussian._conditional import CHECKING_BUDGET, Conditional, side_by_side

# A share of a draw that is short enough for differences to give the third and fourth derivatives along it.
_SHORT = 0.02
_DIRECTIONS = (4, 8)
# With a cubic part below this, the term cannot move anything by a tenth of a standard deviation.
_NEGLIGIBLE = 0.15
# In standard deviations, as far as the term is taken to be linear.
_LINEAR_REACH = 3.0


def next_term(at: Conditional, noise: np.ndarray) -> tuple[float, float]:
    """The mean plus half the variance of what the Gaussian leaves out, to second order; and its cubic part.

    Each row of ``noise`` is a direction, along which the gradient is split by its degree.
    """
    multiples = _SHORT * np.array([1, -1, 2, -2])
    found = at.block.departures(at, np.vstack([0 * noise[0], *np.multiply.outer(multiples, noise)]))
    level, (ahead, behind, far_ahead, far_behind) = found[0], found[1:].reshape(4, *noise.shape)
    quadratic = (ahead + behind - 2 * level) / (2 * _SHORT**2)
    cubic = (far_ahead - far_behind - 2 * (ahead - behind)) / (12 * _SHORT**3)
    linear = (ahead - behind) / (2 * _SHORT) - _SHORT**2 * cubic
    scatter = quadratic.var(axis=0, ddof=1).sum()
    shift = np.sum((level + quadratic.mean(axis=0)) ** 2) - scatter / len(noise)
    mean = np.sum(noise * (linear / 2 + cubic / 4)) / len(noise)
    return float(mean + shift / 2 + scatter / 6), float(scatter / 6)


@dataclass(frozen=True)
class Tilt:
    """That term at the mean of the hyperparameters' Gaussian, and its slopes along the axes that make that standard."""

    gaussian: Gaussian
    level: float
    cubic: float
    slopes: np.ndarray

    @classmethod
    def at(cls, centre: Conditional, gaussian: Gaussian, tick: Callable[[], Any], rng: np.random.Generator) -> Self:
        """The same directions serve at every point, so that their noise cancels."""
        block, slopes = centre.block, np.zeros(len(centre.theta))
        noise = rng.standard_normal((int(np.clip(CHECKING_BUDGET / block.cost / 16, *_DIRECTIONS)), block.size))
        here, cubic = next_term(centre, noise) if len(slopes) else (0.0, 0.0)

        def slope(step: np.ndarray) -> float:
            node = block.given(centre.theta + step / 2, centre.mode)
            tick()
            return 2 * (next_term(node, noise)[0] - here) if np.isfinite(node.value) else 0.0

        if cubic > _NEGLIGIBLE:
            slopes = np.array(side_by_side(block, slope, gaussian.factor.T))
        return cls(gaussian, float(np.nan_to_num(here)), cubic, np.nan_to_num(slopes))

    @property
    def shift(self) -> float:
        """The largest move of a hyperparameter that it makes, in standard deviations."""
        factor = self.gaussian.factor
        return float(np.max(np.abs(factor @ self.slopes) / np.linalg.norm(factor, axis=1), initial=0))

    def corrected(self, node: Conditional) -> Conditional:
        white = np.linalg.solve(self.gaussian.factor, node.theta - self.gaussian.mean)
        correction = float(self.slopes @ np.clip(white, -_LINEAR_REACH, _LINEAR_REACH))
        return replace(node, value=node.value + correction, correction=correction)

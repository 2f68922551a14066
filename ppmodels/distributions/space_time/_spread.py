"""How far from an event its offspring lie."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from ppmodels.distributions.excitation._power_law import array_module
from ppmodels.distributions.space_time._shape import GAMMA, LOG_D, XX, XY, YY, Q, Shape


@dataclass(frozen=True)
class GaussianSpread:
    """``scale`` is the standard deviation along an axis. With a ``correlation`` there is one for each."""

    scale: Any
    correlation: Any = None
    is_gaussian = True

    @property
    def is_isotropic(self) -> bool:
        return self.correlation is None

    @property
    def varied(self) -> tuple[int, ...]:
        return (XX,) if self.is_isotropic else (XX, XY, YY)

    def shaped(self, shape: Shape) -> tuple[Shape, Any]:
        """With its part of a shape filled in; and the factor that makes that part a density."""
        if self.is_isotropic:
            precision = 1 / (2 * self.scale**2)
            return shape._replace(xx=precision, yy=precision), precision / np.pi
        xp = array_module(self.scale, self.correlation)
        across, up = self.scale[0], self.scale[1]
        rest = 1 - self.correlation**2
        cross = -self.correlation / (across * up * rest)
        shape = shape._replace(xx=1 / (2 * across**2 * rest), xy=cross, yy=1 / (2 * up**2 * rest))
        return shape, 1 / (2 * np.pi * across * up * xp.sqrt(rest))


@dataclass(frozen=True)
class PowerLawSpread:
    """The density ``(q - 1) / (pi D) * (1 + r^2 / D)^-q``, with ``D = d * exp(gamma * size)``."""

    d: Any
    q: Any
    gamma: Any = None
    is_gaussian = False
    is_isotropic = True

    @property
    def varied(self) -> tuple[int, ...]:
        return (LOG_D, Q) if self.gamma is None else (LOG_D, GAMMA, Q)

    def shaped(self, shape: Shape) -> tuple[Shape, Any]:
        gamma = 0.0 if self.gamma is None else self.gamma
        log = np.log if array_module(self.d) is np else jnp.log
        shape = shape._replace(slope=shape.slope - gamma, log_d=log(self.d), gamma=gamma, q=self.q)
        return shape, (self.q - 1) / (np.pi * self.d)


Spread = GaussianSpread | PowerLawSpread

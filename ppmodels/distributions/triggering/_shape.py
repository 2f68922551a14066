"""The one form of kernel that the compiled loops know. For a source of some size, at a lag and an offset, it is

``exp(slope * size) * (1 + lag / c)^-p * exp(-decay * lag)``, times one of

* ``(1 + r^2 / (d * exp(gamma * size)))^-q``, if ``q`` is not 0;
* ``exp(-xx * dx^2 - xy * dx * dy - yy * dy^2)``.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ppmodels._core.precision import array_module


class Shape(NamedTuple):
    """``floor`` is a typical background rate on the kernel's scale. Errors that are small beside it do not matter."""

    slope: Any = 0.0
    log_c: Any = 0.0
    p: Any = 0.0
    decay: Any = 0.0
    log_d: Any = 0.0
    gamma: Any = 0.0
    q: Any = 0.0
    xx: Any = 0.0
    xy: Any = 0.0
    yy: Any = 0.0
    floor: Any = 0.0


SLOPE, LOG_C, P, DECAY, LOG_D, GAMMA, Q, XX, XY, YY = range(10)
_TINY = 1e-200


def coordinates(shape: Shape) -> np.ndarray:
    """Of a lattice of shapes. Those within half a unit of each other can share one choice of pairs."""
    flattest, steepest = np.linalg.eigvalsh([[shape.xx, shape.xy / 2], [shape.xy / 2, shape.yy]])
    positive = [shape.p, shape.decay, shape.q, flattest, steepest, shape.floor]
    logs = np.log(np.maximum(positive, _TINY))
    return np.array([shape.slope, shape.log_c, shape.log_d, shape.gamma, *logs]) / _steps(shape)


def at_coordinates(place: np.ndarray, like: Shape) -> Shape:
    """The shape there, with the axes of any Gaussian along x and y."""
    slope, log_c, log_d, gamma, *logs = place * _steps(like)
    p, decay, q, flattest, steepest, floor = (float(each) if each > 1e-150 else 0.0 for each in np.exp(logs))
    if like.p:  # a taper may be this much slower within the same cell
        decay /= 12
    return Shape(float(slope), float(log_c), p, decay, float(log_d), float(gamma), q, flattest, 0.0, steepest, floor)


def _steps(shape: Shape) -> np.ndarray:
    """A light tail is cut off, so its rate may change only a little."""
    return np.array([1.0, 3.0, 2.0, 1.0, 0.4, 5.0 if shape.p else 0.3, 0.5, 0.3, 0.3, 3.0])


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

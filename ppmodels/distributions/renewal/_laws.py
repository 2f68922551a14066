"""Distributions of the time between events."""

import functools
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln, log_ndtr

from ppmodels._core.unstable import is_tracer
from ppmodels.domains._quadrature import gauss, nodes_in

_TAIL_EDGES = np.array([0, 0.75, 2, 4, 8, 16, 36])
_NODES = nodes_in(_TAIL_EDGES[:-1], _TAIL_EDGES[1:], gauss(8)).ravel()
_WEIGHTS = np.outer(np.diff(_TAIL_EDGES), gauss(8)[1]).ravel()
NODES = len(_NODES)
_TINY = 1e-300
# For the integral of a user's survival function, as shares of its upper limit.
_EDGES = np.append(0, np.geomspace(1e-4, 1, 41))
_SHARES = nodes_in(_EDGES[:-1], _EDGES[1:], gauss()).ravel()
_SHARE_WEIGHTS = np.outer(np.diff(_EDGES), gauss()[1]).ravel()


@jax.jit
def log_upper_gamma(a: Any, x: Any) -> jax.Array:
    """``log P(X > x)`` for a gamma variable of shape ``a`` and rate 1, at ``x > 0``.

    The density of ``log X`` is concave in logs, with its mode at ``log a``. It is integrated from ``log x`` away from
    that mode, in steps that are scaled to its slope and its curvature there.
    """
    a, x = jnp.broadcast_arrays(a, x)
    is_upper = x >= a
    step = jax.lax.stop_gradient(1 / (jnp.abs(a - x) + jnp.sqrt(x)))
    # Toward the upper tail the density ends in a cliff, whose width is 1 however small the shape.
    step = jnp.where(is_upper, jnp.minimum(step, 1.0), step)
    moves = jnp.where(is_upper, step, -step)[..., None] * _NODES
    relative = jnp.exp(a[..., None] * moves - x[..., None] * jnp.expm1(moves))
    log_tail = a * jnp.log(x) - x - gammaln(a) + jnp.log(step * jnp.sum(relative * _WEIGHTS, axis=-1))
    lower = jnp.exp(jnp.where(is_upper, -1.0, log_tail))
    return jnp.where(is_upper, log_tail, jnp.log1p(-lower))


class Law:
    """A distribution for each channel. ``of`` picks one for each of some positive lengths ``x``.

    Attributes:
        cost: About how many numbers a survival function reads for each length.
    """

    mean: Any
    cost: ClassVar[int] = 4

    def of(self, channels: Any) -> Self:
        raise NotImplementedError

    def log_density(self, x: Any) -> jax.Array:
        raise NotImplementedError

    def log_survival(self, x: Any) -> jax.Array:
        raise NotImplementedError

    def log_first_survival(self, x: Any) -> jax.Array:
        """Of the wait from an arbitrary time in a stationary process, whose density is ``survival / mean``."""
        raise NotImplementedError

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """For one channel."""
        raise NotImplementedError


@dataclass(frozen=True)
class Family(Law):
    mean: Any
    shape: Any
    # Whether the shape is a length of time.
    has_timed_shape: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(cls, data_fields=["mean", "shape"], meta_fields=[])

    def of(self, channels: Any) -> Self:
        return type(self)(jnp.asarray(self.mean)[channels], jnp.asarray(self.shape)[channels])

    @staticmethod
    def shape_for(variation: Any, mean: Any) -> Any:
        """About the shape that gives a coefficient of variation."""
        raise NotImplementedError


def _log_difference(larger: Any, smaller: Any) -> jax.Array:
    return larger + jnp.log(-jnp.expm1(jnp.minimum(smaller - larger, -1e-15)))


class Gamma(Family):
    cost = NODES

    @jax.jit
    def log_density(self, x: Any) -> jax.Array:
        scaled = self.shape * x / self.mean
        return self.shape * jnp.log(scaled) - scaled - gammaln(self.shape) - jnp.log(x)

    @jax.jit
    def log_survival(self, x: Any) -> jax.Array:
        return log_upper_gamma(self.shape, self.shape * x / self.mean)

    @jax.jit
    def log_first_survival(self, x: Any) -> jax.Array:
        # The mean excess over x is (mean - x) survival + mean x density / shape.
        log_survival = self.log_survival(x)
        hazard = jnp.exp(self.log_density(x) - log_survival)
        return log_survival + jnp.log(jnp.maximum(1 - x / self.mean + x * hazard / self.shape, _TINY))

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return rng.gamma(float(self.shape), float(self.mean) / float(self.shape), n)

    @staticmethod
    def shape_for(variation: Any, mean: Any) -> Any:
        return variation**-2.0


class InverseGaussian(Family):
    has_timed_shape = True

    @jax.jit
    def log_density(self, x: Any) -> jax.Array:
        return (jnp.log(self.shape / (2 * np.pi)) - 3 * jnp.log(x) - self.shape * (x / self.mean - 1) ** 2 / x) / 2

    def _log_tails(self, x: Any) -> tuple[jax.Array, jax.Array]:
        """The survival function is the first less the second."""
        root = jnp.sqrt(self.shape / x)
        direct = log_ndtr(-root * (x / self.mean - 1))
        reflected = 2 * self.shape / self.mean + log_ndtr(-root * (x / self.mean + 1))
        return direct, reflected

    @jax.jit
    def log_survival(self, x: Any) -> jax.Array:
        return _log_difference(*self._log_tails(x))

    @jax.jit
    def log_first_survival(self, x: Any) -> jax.Array:
        direct, reflected = self._log_tails(x)
        excess = 1 - x / self.mean + (1 + x / self.mean) * jnp.exp(reflected - direct)
        return direct + jnp.log(jnp.maximum(excess, _TINY))

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return rng.wald(float(self.mean), float(self.shape), n)

    @staticmethod
    def shape_for(variation: Any, mean: Any) -> Any:
        return mean / variation**2


class LogNormal(Family):
    def _score(self, x: Any) -> jax.Array:
        return jnp.log(x / self.mean) / self.shape + self.shape / 2

    @jax.jit
    def log_density(self, x: Any) -> jax.Array:
        return -(self._score(x) ** 2) / 2 - jnp.log(x * self.shape * np.sqrt(2 * np.pi))

    @jax.jit
    def log_survival(self, x: Any) -> jax.Array:
        return log_ndtr(-self._score(x))

    @jax.jit
    def log_first_survival(self, x: Any) -> jax.Array:
        return _log_difference(log_ndtr(self.shape - self._score(x)), jnp.log(x / self.mean) + self.log_survival(x))

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return float(self.mean) * rng.lognormal(-(float(self.shape) ** 2) / 2, float(self.shape), n)

    @staticmethod
    def shape_for(variation: Any, mean: Any) -> Any:
        return np.sqrt(np.log1p(variation**2))


class Weibull(Family):
    def _log_cumulative_hazard(self, x: Any) -> jax.Array:
        return self.shape * (jnp.log(x / self.mean) + gammaln(1 + 1 / self.shape))

    @jax.jit
    def log_density(self, x: Any) -> jax.Array:
        log_cumulative = self._log_cumulative_hazard(x)
        return jnp.log(self.shape / x) + log_cumulative - jnp.exp(log_cumulative)

    @jax.jit
    def log_survival(self, x: Any) -> jax.Array:
        return -jnp.exp(self._log_cumulative_hazard(x))

    @jax.jit
    def log_first_survival(self, x: Any) -> jax.Array:
        log_cumulative = self._log_cumulative_hazard(x)
        # Under a large shape the hazard underflows early on, where nothing has failed yet.
        is_early = log_cumulative < -40
        early = jnp.log1p(-jnp.where(is_early, x / self.mean, 0.0))
        return jnp.where(is_early, early, log_upper_gamma(1 / self.shape, jnp.exp(jnp.clip(log_cumulative, -40, 300))))

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        scale = float(self.mean * jnp.exp(-gammaln(1 + 1 / self.shape)))
        return scale * rng.weibull(float(self.shape), n)

    @staticmethod
    def shape_for(variation: Any, mean: Any) -> Any:
        return variation**-1.086


FAMILIES: dict[str, type[Family]] = {
    "gamma": Gamma,
    "inverse_gaussian": InverseGaussian,
    "lognormal": LogNormal,
    "weibull": Weibull,
}


@dataclass(frozen=True)
class Given(Law):
    """A NumPyro distribution that has a ``cdf`` and a ``mean``, with a batch of one, or of one for each channel."""

    distribution: dist.Distribution
    channels: Any = None
    cost = len(_SHARES)

    def check(self) -> None:
        name = type(self.distribution).__name__
        lower = getattr(self.distribution.support, "lower_bound", -np.inf)
        is_positive = is_tracer(lower) or np.all(np.asarray(lower) >= 0)
        if self.distribution.support.is_discrete or self.distribution.event_shape or not is_positive:
            raise ValueError(f"Intervals need a continuous distribution of positive numbers, which {name} is not.")
        kind = type(self.distribution)
        if kind.cdf is dist.Distribution.cdf or kind.mean is dist.Distribution.mean:
            raise ValueError(f"{name} needs a cdf and a mean, for the unfinished intervals at the window's ends.")

    def of(self, channels: Any) -> Self:
        return replace(self, channels=channels)

    def _own(self, values: Any) -> jax.Array:
        """From a last axis over the batch."""
        if values.shape[-1] == 1:
            return values[..., 0]
        return jnp.sum(jnp.where(self.channels[..., None] == np.arange(values.shape[-1]), values, 0.0), axis=-1)

    @functools.cached_property
    def mean(self) -> Any:  # type: ignore[override]
        return self._own(jnp.atleast_1d(self.distribution.mean))

    def _survival(self, x: Any) -> jax.Array:
        lower = getattr(self.distribution.support, "lower_bound", 0.0)
        is_inside = x[..., None] > lower
        shares = self.distribution.cdf(jnp.where(is_inside, x[..., None], lower + 1.0))
        return self._own(jnp.where(is_inside, 1 - shares, 1.0))

    def log_density(self, x: Any) -> jax.Array:
        logs = self.distribution.log_prob(x[..., None])
        return self._own(jnp.where(self.distribution.support(x[..., None]), logs, -jnp.inf))

    def log_survival(self, x: Any) -> jax.Array:
        return jnp.log(jnp.maximum(self._survival(x), _TINY))

    def log_first_survival(self, x: Any) -> jax.Array:
        shares = _SHARES.reshape(-1, *[1] * x.ndim)
        weights = _SHARE_WEIGHTS.reshape(shares.shape)
        before = jnp.sum(weights * x * self._survival(shares * x), axis=0)
        # Far out, the difference is lost to rounding. The integral beyond x is then taken directly, in 1 / x.
        beyond = jnp.sum(weights * x / shares**2 * self._survival(x / shares), axis=0)
        return jnp.log(jnp.maximum(jnp.where(before < 0.99 * self.mean, self.mean - before, beyond) / self.mean, _TINY))

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        values = self.distribution.sample(jax.random.key(rng.integers(2**31)), (n,))
        return np.asarray(self._own(values.reshape(n, -1)))

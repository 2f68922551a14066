"""Coordinates in which a latent block is nearly standard normal, whatever its hyperparameters.

A quadratic stands in for the log-likelihood. Under it the block is Gaussian given ``theta``, and is
``mean(theta) + inv(L(theta).T) @ noise``. In ``theta`` and ``noise`` the true posterior is then the quadratic's
marginal of ``theta``, times a standard normal, times the exponential of what the quadratic leaves out.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ppmodels._matrices._banded import Cholesky, Symmetric, factorised
from ppmodels.inference.gaussian._conditional import FieldBlock
from ppmodels.inference.gaussian.blocks._latent import LatentGaussian, mean_over

# In bytes, for the factors that are kept.
_MEMORY = 8e8
_MOST_KEPT = 128


class LocalQuadratic:
    """The quadratic ``linear @ x - x @ curvature @ x / 2``, which has some gradient at a point."""

    def __init__(self, x: np.ndarray, gradient: np.ndarray, curvature: Symmetric) -> None:
        self.curvature, self.compressed = curvature, curvature.compressed()
        self.linear = gradient + self.compressed @ x


class AffineMap(NamedTuple):
    """At some hyperparameters. ``log_marginal`` is their log posterior under the quadratic, up to a constant."""

    theta: np.ndarray
    quadratic: LocalQuadratic
    mean: np.ndarray
    factor: Cholesky
    log_marginal: float


@dataclass(frozen=True, eq=False)
class Position:
    """A point, its log density, and the log-likelihood with its gradient."""

    whitening: AffineMap
    noise: np.ndarray
    x: np.ndarray
    value: float
    log_likelihood: float
    gradient: np.ndarray
    # The gradient of what the quadratic leaves out.
    residual: np.ndarray

    @functools.cached_property
    def force(self) -> np.ndarray:
        """The gradient in ``noise`` of the density's departure from a standard normal."""
        return self.whitening.factor.whiten(self.residual)


class Transport:
    """For a ``field`` that is the block's own, or stands in for it.

    Where the likelihood is not concave, a quadratic may leave no Gaussian at some hyperparameters. The next one serves.
    """

    def __init__(self, block: FieldBlock, field: LatentGaussian, quadratics: list[LocalQuadratic]) -> None:
        self.block, self.field = block, field
        curvature = quadratics[0].curvature
        n_kept = int(np.clip(_MEMORY / (curvature.band.nbytes + curvature.border.nbytes), 4, _MOST_KEPT))
        self._kept = functools.lru_cache(n_kept)(functools.partial(_whitening, block, quadratics))

    @classmethod
    def over(
        cls, block: FieldBlock, field: LatentGaussian, xs: np.ndarray, x: np.ndarray, gradient: np.ndarray
    ) -> Self:
        """With the mean curvature at the rows of ``xs``, and this gradient at ``x``."""
        means = [field.mean_curvature(xs), *([] if field.is_concave else [mean_over(field.safe_curvature, xs, 4)])]
        return cls(block, field, [LocalQuadratic(x, gradient, each) for each in means])

    def given(self, theta: np.ndarray) -> AffineMap:
        """It raises a ``LinAlgError`` where there is no factor."""
        return self._kept(theta.tobytes())

    def at(self, whitening: AffineMap, noise: np.ndarray) -> Position:
        x, quadratic = whitening.mean + whitening.factor.unwhiten(noise), whitening.quadratic
        (log_likelihood, gradient), bent = self.field.likelihood(x), quadratic.compressed @ x
        value = log_likelihood + whitening.log_marginal - noise @ noise / 2 + x @ (bent / 2 - quadratic.linear)
        return Position(whitening, noise, x, float(value), log_likelihood, gradient, gradient + bent - quadratic.linear)

    def noise_of(self, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        whitening = self.given(theta)
        step = x - whitening.mean
        return whitening.factor.whiten(self.block.prior(theta)[0].matrix @ step + whitening.quadratic.compressed @ step)


def _whitening(block: FieldBlock, quadratics: list[LocalQuadratic], key: bytes) -> AffineMap:
    theta, (quadratic, *others) = np.frombuffer(key), quadratics
    prior, log_prior = block.prior(theta)
    try:
        factor = factorised(prior.matrix + quadratic.curvature)
    except np.linalg.LinAlgError:
        if not others:
            raise
        return _whitening(block, others, key)
    mean = factor.solve(quadratic.linear)
    log_marginal = log_prior + (prior.log_determinant - factor.log_determinant + quadratic.linear @ mean) / 2
    return AffineMap(theta, quadratic, mean, factor, log_marginal)

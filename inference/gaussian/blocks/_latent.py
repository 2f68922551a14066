"""What the engine needs of a latent Gaussian vector."""

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ppmodels._matrices._banded import Layout, Symmetric
from ppmodels.data._replicates import Records
from ppmodels.inference.core._result import log_likelihood_at
from ppmodels.models._model import Model
from ppmodels.parameters._parameter import Params

_AVERAGED = 32
_AVERAGED_IF_DEAR = 4


def mean_over(curvature: Callable[[np.ndarray], Symmetric], xs: np.ndarray, most: int = _AVERAGED) -> Symmetric:
    """Over at most so many rows, evenly spaced."""
    chosen = xs[:: -(-len(xs) // most)]
    return functools.reduce(operator.add, map(curvature, chosen)) * (1 / len(chosen))


@dataclass(frozen=True)
class Precision:
    """The inverse of a covariance matrix."""

    matrix: Symmetric
    log_determinant: float


class LatentGaussian(ABC):
    """A Gaussian vector ``x`` with mean zero, whose precision alone depends on the ``hyperparameters``. It is NumPy.

    Attributes:
        is_concave: Whether the log-likelihood is concave in ``x``.
        is_reentrant: Whether several threads may ask for the likelihood at once.
        tol: How closely the mode of the hyperparameters can be found, in log density.
        cost: If the likelihood is dear, about how many numbers it reads.
        groups: If each hyperparameter is the sd of some independent entries, a row of booleans for each. The Hessian is
            then taken to be dear, and the engine holds it fixed for as long as it can.
        scales: With ``groups``, each entry's sd as a multiple of its group's.
    """

    title: ClassVar[str] = "a banded Gaussian field"
    size: int
    hyperparameters: tuple[str, ...]
    layout: Layout
    is_concave = True
    is_reentrant = True
    tol = 1e-3
    cost = 1.0
    groups: np.ndarray | None = None
    scales: np.ndarray

    @abstractmethod
    def prior(self, hyper: Params) -> Precision: ...

    @abstractmethod
    def likelihood(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient."""

    @abstractmethod
    def curvature(self, x: np.ndarray) -> Symmetric:
        """The negative Hessian of the log-likelihood."""

    @abstractmethod
    def params(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters that ``x`` stands for, with its leading axes."""

    def value(self, x: np.ndarray) -> float:
        """The log-likelihood alone."""
        return self.likelihood(x)[0]

    def stand_in(self, x: np.ndarray) -> "LatentGaussian":
        """One whose likelihood is nearly the same about ``x``, and much quicker, for a sampler to propose by."""
        return self

    def start(self) -> np.ndarray:
        """Where to look for the mode from."""
        return np.zeros(self.size)

    def safe_curvature(self, x: np.ndarray) -> Symmetric:
        """Something with no negative eigenvalue, to step by where the curvature has one."""
        return self.curvature(x)

    def mean_curvature(self, xs: np.ndarray) -> Symmetric:
        """Roughly, over some draws."""
        return mean_over(self.curvature, xs, _AVERAGED if self.groups is None else _AVERAGED_IF_DEAR)

    def curvature_slope(self, x: np.ndarray, covariance: Symmetric) -> np.ndarray:
        """The gradient in ``x`` of ``trace(covariance @ curvature(x))``. A vector with ``groups`` needs none."""
        raise NotImplementedError

    def remainders(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """For each row of steps from ``x``, what the log-likelihood gains beyond its first two orders."""
        value, gradient = self.likelihood(x)
        curvature = self.curvature(x)
        gains = [self.likelihood(x + step)[0] - value + step @ (curvature @ step) / 2 for step in steps]
        return np.array(gains) - steps @ gradient

    def log_likelihood(self, model: Model, records: Records, params: Params) -> float | None:
        """As a fit reports it."""
        return log_likelihood_at(model, records, dict(params))

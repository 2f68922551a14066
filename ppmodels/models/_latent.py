"""The structure that a model with a latent Gaussian block may offer to backends."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

if TYPE_CHECKING:
    from ppmodels._core.banded import Symmetric


@dataclass(frozen=True)
class Precision:
    matrix: "Symmetric"
    log_determinant: float


class LatentField(Protocol):
    """A Gaussian vector ``x`` with mean zero, whose precision alone depends on the hyperparameters.

    The log-likelihood must be concave in ``x``. All of it is NumPy.
    """

    size: int
    hyperparameters: tuple[str, ...]

    def prior(self, hyper: Mapping[str, Any]) -> Precision: ...

    def likelihood(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient."""

    def curvature(self, x: np.ndarray) -> "Symmetric":
        """Minus the log-likelihood's Hessian."""

    def curvature_slope(self, x: np.ndarray, covariance: "Symmetric") -> np.ndarray:
        """The gradient in ``x`` of ``trace(covariance @ curvature(x))``."""

    def params(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters that ``x`` stands for, with its leading axes."""

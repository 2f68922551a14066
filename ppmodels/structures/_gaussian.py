"""Latent Gaussian blocks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels.structures._structure import Structure

if TYPE_CHECKING:
    from ppmodels.models import Model
    from ppmodels.structures._banded import Layout, Symmetric


@dataclass(frozen=True)
class GaussianBlock(Structure):
    """Sample sites of the program that are nearly Gaussian given the others, and so can be integrated out.

    Attributes:
        sites: Their names.
        finer: Set if the block's size was left to the data. From parameters, it gives the model with a larger block, or
            None if this one is large enough.
    """

    title = "a Gaussian block of the NumPyro program"
    reads_the_program = True
    sites: tuple[str, ...]
    finer: Callable[[Mapping[str, Any]], "Model | None"] | None = None


@dataclass(frozen=True)
class Precision:
    """The inverse of a covariance matrix."""

    matrix: "Symmetric"
    log_determinant: float


class LatentField(Structure, ABC):
    """A Gaussian vector ``x`` with mean zero, whose banded precision alone depends on the ``hyperparameters``.

    The log-likelihood should be concave in ``x``. All of it is NumPy.
    """

    title = "a banded Gaussian field"
    size: int
    hyperparameters: tuple[str, ...]
    layout: "Layout"
    is_concave = True

    def start(self) -> np.ndarray:
        """Where to look for the mode from."""
        return np.zeros(self.size)

    def safe_curvature(self, x: np.ndarray) -> "Symmetric":
        """Something with no negative eigenvalue, to step by where the curvature has one."""
        return self.curvature(x)

    @abstractmethod
    def prior(self, hyper: Mapping[str, Any]) -> Precision:
        """At some values of the hyperparameters."""

    @abstractmethod
    def likelihood(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient."""

    @abstractmethod
    def curvature(self, x: np.ndarray) -> "Symmetric":
        """Minus the log-likelihood's Hessian."""

    @abstractmethod
    def curvature_slope(self, x: np.ndarray, covariance: "Symmetric") -> np.ndarray:
        """The gradient in ``x`` of ``trace(covariance @ curvature(x))``."""

    def remainders(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """For each row of steps from ``x``, what the log-likelihood gains beyond its first two orders."""
        value, gradient = self.likelihood(x)
        curvature = self.curvature(x)
        gains = [self.likelihood(x + step)[0] - value + step @ (curvature @ step) / 2 for step in steps]
        return np.array(gains) - steps @ gradient

    @abstractmethod
    def params(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters that ``x`` stands for, with its leading axes."""


@dataclass(frozen=True)
class AddedField(Structure):
    """At each event the intensity is a field's rate, plus something that has a few parameters of its own.

    Attributes:
        field: As if it were the whole intensity.
        index, factors, base: The field's log rate at the events, as sparse rows: ``base + sum(factors * x[index])``.
        width: How many of a row's entries lie in the band.
        events: Which event each row is.
        rest: A model of the other parameters.
        with_rates: From its packed data and the field's rate at the events, data that give the rest of the likelihood.
    """

    title = "a banded Gaussian field, with the other parameters in its border"
    field: LatentField
    index: np.ndarray
    factors: np.ndarray
    base: np.ndarray
    width: int
    events: np.ndarray
    rest: "Model"
    with_rates: Callable[[Any, Any], Any]

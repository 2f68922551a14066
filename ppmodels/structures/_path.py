"""A latent Markov path."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ppmodels.structures._structure import Structure

if TYPE_CHECKING:
    from ppmodels.distributions.state_space._problem import Guide, Iterate
    from ppmodels.distributions.state_space._smoother import Path


class MarkovPath(Structure, ABC):
    """A posterior with a hidden path, as NumPy functions of one unconstrained vector ``z`` of parameters.

    An ``Iterate`` holds ``z``, a Gaussian for the path, and a ``value``: the evidence lower bound and log prior.
    """

    title = "a Markov path"

    @property
    @abstractmethod
    def scale(self) -> np.ndarray:
        """A natural size for each entry of ``z``."""

    @abstractmethod
    def without_priors(self) -> Self:
        """For maximum likelihood."""

    @abstractmethod
    def start(self, rng: np.random.Generator, jitter: float) -> "Iterate":
        """A first guess."""

    @abstractmethod
    def started(self, params: Mapping[str, Any], rng: np.random.Generator) -> "Iterate":
        """From a user's values of some parameters, in any frame, and a guess of the rest."""

    @abstractmethod
    def at(self, z: np.ndarray, near: "Path | None" = None, tol: float | None = None) -> "Iterate":
        """The E-step, from a nearby path: one step, or as many as ``tol`` needs."""

    @abstractmethod
    def maximised(self, iterate: "Iterate") -> tuple[np.ndarray, "Path"]:
        """The M-step: better parameters, and the same path in their frame."""

    @abstractmethod
    def gradient(self, iterate: "Iterate") -> np.ndarray:
        """Of the value, in ``z``."""

    @abstractmethod
    def allows(self, z: np.ndarray) -> bool:
        """Whether ``z`` is moderate enough to compute with."""

    @abstractmethod
    def directions(self, z: np.ndarray) -> np.ndarray:
        """Columns that span the moves from ``z``, less those that change nothing."""

    @abstractmethod
    def params(self, zs: np.ndarray) -> dict[str, np.ndarray]:
        """As a fit reports them, with the leading axes of ``zs``."""

    @abstractmethod
    def mean_params(self, zs: np.ndarray) -> dict[str, np.ndarray]:
        """Of some draws."""

    @abstractmethod
    def aligned(self, params: Mapping[str, Any], reference: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """The same system, in the frame that is nearest to that of another."""

    @abstractmethod
    def head(self) -> Self:
        """Without the last fifth of each record."""

    @abstractmethod
    def tail_scores(self, z: np.ndarray) -> np.ndarray:
        """The one-step-ahead log density of each bin that ``head`` leaves out."""

    @abstractmethod
    def guide(self, iterate: "Iterate") -> "Guide":
        """A Gaussian for the path at any parameters near these, for a sampler."""

    @abstractmethod
    def with_dimension(self, dimension: int) -> Any:
        """The model, not yet frozen, with another number of states."""

    @abstractmethod
    def band_errors(self, params: Mapping[str, Any], n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Further entries for ``n`` copies of a point estimate, which put its errors into the intensity."""

    @abstractmethod
    def plausible(self, params: Mapping[str, Any], n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draws about a point estimate, for forecasts."""

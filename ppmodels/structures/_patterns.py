"""What models of patterns offer in place of a likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ppmodels.data._replicates import Records
from ppmodels.structures._structure import Structure

Params = Mapping[str, Any]
Criterion = Callable[[Params], float]


@dataclass(frozen=True)
class Composite:
    """A composite log-likelihood. It is no density of the data.

    Attributes:
        on: ``on(records, fine)`` gives it as a NumPy function of the parameters. Simulations need not be ``fine``.
        starts: Values of the sample sites.
        without_trend: Set if the Poisson process is only a limit of the model, which no Gaussian can include. It takes
            the covariates' effect out of some parameters, so that they can be tried on uniform points.
        bends: Whether the mean of its score is far from linear in the parameters, over a posterior's width.
    """

    on: Callable[[Records, bool], Criterion]
    starts: list[dict[str, Any]]
    without_trend: Callable[[Params], Params] | None = None
    bends: bool = False


@dataclass(frozen=True)
class CompositeLikelihood(Structure):
    """``build(r_max, border)`` gives a ``Composite``. ``reach`` is the distance to which points interact, if known."""

    title = "a composite likelihood"
    build: Callable[[float | None, float | None], Composite]
    reach: float | None = None


class Moments(Structure, ABC):
    """Closed forms for K and the pair correlation, with the intensity already matched to the data.

    ``shape`` holds the parameters that are then still free.
    """

    title = "closed-form moments"

    @abstractmethod
    def intensities(self) -> list[np.ndarray] | None:
        """At each record's points, or None if the intensity is constant."""

    @abstractmethod
    def k_function(self, r: np.ndarray, **shape: Any) -> np.ndarray:
        """At some distances."""

    @abstractmethod
    def pair_correlation(self, r: np.ndarray, **shape: Any) -> np.ndarray:
        """At some distances."""

    @abstractmethod
    def starts(self, reach: float) -> list[dict[str, float]]:
        """Shapes to search from, for a curve that is known up to a distance."""

    @abstractmethod
    def upper_bounds(self) -> dict[str, float]:
        """Beyond which the process does not exist."""

    @abstractmethod
    def params(self, shape: Params) -> dict[str, np.ndarray]:
        """All of the model's."""


class ExponentialProcess(Protocol):
    def sufficient_statistics(self, record: Any) -> np.ndarray:
        """What multiplies ``natural_parameters`` in the log density."""

    def natural_parameters(self) -> np.ndarray: ...

    def evolve(self, record: Any, steps: int, rng: np.random.Generator, cap: int) -> Any:
        """The pattern after some updates of a chain that leaves the process invariant."""


@dataclass(frozen=True)
class ExponentialFamily(Structure):
    """A density that is known up to its normaliser. ``at(params)`` gives the process."""

    title = "an exponential family"
    at: Callable[[Params], ExponentialProcess]


class PointSampler(Protocol):
    """A Markov chain on the parameters and the hidden points. ``thin`` is the number of sweeps for each draw."""

    thin: int

    def begin(self, chain: int) -> Any:
        """A first state."""

    def advance(self, state: Any, n: int) -> tuple[Any, dict[str, np.ndarray]]:
        """The state after ``n`` draws, and a row for each."""

    def climb(self, state: Any, n: int) -> tuple[Any, dict[str, np.ndarray]]:
        """The same for steps of stochastic EM. Only ``params`` and ``restarted`` need take these rows."""

    def given(self, draws: Params) -> dict[str, np.ndarray]:
        """``points`` for some draws of the parameters, each drawn given the data."""

    def restarted(self, state: Any, rows: Mapping[str, np.ndarray], chain: int) -> Any:
        """A first state for another chain, at the last of some rows."""

    def cost(self, rows: Mapping[str, np.ndarray] | None) -> float:
        """Of one sweep, in visits of a hidden point to a seen one: at the start, or on average over some rows."""

    def params(self, rows: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The parameters' draws."""

    def points(self, rows: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The hidden points' draws, as arrays of one size."""

    def stats(self, rows: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The sampler's own statistics."""


@dataclass(frozen=True)
class LatentPoints(Structure):
    """Hidden points of unknown number. ``sampler(start, seed, num_warmup)`` gives their ``PointSampler``.

    Attributes:
        log_predictive: ``(draws, old, new, share, seed)`` gives, for each of a list of draws, the log of an unbiased
            estimate of the new records' likelihood at that share of the intensity. If there are old records, both are
            parts of the same patterns, and the draws hold the hidden points.
        guide: A model whose composite likelihood gives the start, if this one has none.
    """

    title = "hidden points"
    sampler: Callable[[Params, int, int], PointSampler]
    log_predictive: Callable[[list[dict[str, Any]], Records, Records, float, int], np.ndarray]
    guide: Any = None

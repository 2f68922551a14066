"""What some processes can do beyond the contract: their ``excitation``, ``hidden_state`` and ``discrete_state``."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ppmodels.data import Counts, Events
from ppmodels.data._replicates import Records


@dataclass(frozen=True)
class Filters:
    """The effect of one event after a lag: ``components.values(lags) @ weights[target, :, source]``."""

    components: Any
    weights: np.ndarray

    @property
    def reach(self) -> float:
        """The longest lag with any effect, which may be infinite."""
        return self.components.reach

    def values(self, lags: np.ndarray) -> np.ndarray:
        """By lag, target and source."""
        return np.einsum("lm,cms->lcs", self.components.values(lags), self.weights)

    def transfer(self, frequencies: np.ndarray) -> np.ndarray:
        """The Fourier transform, by frequency, target and source."""
        return np.einsum("fm,cms->fcs", self.components.fourier(2 * np.pi * frequencies), self.weights)

    def share_within(self, lag: float) -> float:
        """About how much of an event's effect is over within a short lag."""
        return self.components.share_within(lag, self.weights)

    def areas(self, until: float) -> np.ndarray:
        """The integral up to a lag, by target and source."""
        return np.einsum("cms,m->cs", self.weights, self.components.between(np.zeros(1), np.array([until]))[0])


class SelfExcitation(Protocol):
    """How earlier events act on later ones, at concrete parameters."""

    @property
    def is_linear(self) -> bool:
        """Whether their effects add up to the intensity."""

    @property
    def magnitudes(self) -> Any:
        """The law of the marks that scale those effects, if any do."""

    def filters(self) -> Filters:
        """The kernels."""

    def source_names(self, records: Records) -> tuple[Any, ...]:
        """The channels, and then any inputs."""

    def mean_baseline(self, records: Records) -> np.ndarray:
        """Each channel's mean rate with no excitation."""

    def branching_matrix(self, span: float) -> np.ndarray:
        """Direct offspring by target and source. A kernel that may have no finite mass counts within ``span``."""

    def background_shares(self, record: Events) -> np.ndarray:
        """The chance that each event came from the baseline."""

    def branching(self, record: Events, tolerance: float) -> Any:
        """Where each event came from."""


@dataclass(frozen=True)
class PathMoments:
    """A Gaussian for the state in each bin. ``lagged[t]`` is ``cov(x[t + 1], x[t])``, if that is known."""

    mean: np.ndarray
    cov: np.ndarray
    lagged: np.ndarray | None


@dataclass(frozen=True)
class OutputScores:
    """By bin: the log density of each channel and then of each signal alone, and each channel's mean rate."""

    logs: np.ndarray
    rates: np.ndarray


class HiddenState(Protocol):
    """A state that moves from bin to bin, at concrete parameters."""

    def binned(self, record: Events | Counts) -> Counts:
        """In the state's own bins."""

    def path_moments(self, record: Counts, method: str, smooth: bool) -> PathMoments:
        """Filtered, or smoothed."""

    def bin_log_probs(self, record: Events | Counts) -> np.ndarray:
        """By bin: the log density of the signals and then of the counts, given all before them."""

    def predicted_log_rates(self, record: Events | Counts) -> np.ndarray:
        """Their means and their variances by bin and channel, given the earlier bins and the bin's earlier channels."""

    def innovations(self, record: Events | Counts) -> np.ndarray:
        """By bin and signal: the error one step ahead, over its standard deviation."""

    def output_scores(self, record: Events | Counts, n_new: int, hidden: Sequence[int] | None) -> OutputScores:
        """For the last bins: one step ahead, or else given everything but the ``hidden`` channels in those bins."""


class DiscreteState(Protocol):
    """One of a few hidden states, which follow a Markov chain, at concrete parameters.

    Attributes:
        rates: By state and channel.
        moves: The chance or the rate of going from each state to each other.
    """

    rates: Any
    moves: Any

    def state_chances(self, record: Any, at: np.ndarray, smooth: bool) -> np.ndarray:
        """By time and state, given the whole record or else what has been seen by then."""

    def likeliest_path(self, record: Any, at: np.ndarray) -> np.ndarray:
        """Its state at each time."""

    def chances_within_bins(self, record: Counts) -> Iterator[np.ndarray]:
        """For each channel, by bin and state: given the earlier bins, and the bin's earlier channels."""


@runtime_checkable
class HidesEvents(Protocol):
    """A process whose large events may hide small ones."""

    def crowding(self, record: Events) -> np.ndarray | None:
        """If they do: at each event, how many are expected within the blind time."""

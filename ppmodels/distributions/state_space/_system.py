"""A linear state-space system and its data, as the plain arrays that its filter and smoother work on."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ppmodels.distributions._packed import Packed

_ENTRIES_AT_ONCE = 30_000


@dataclass(frozen=True, eq=False)
class System:
    """``x[t] = transition @ x[t - 1] + input_weights @ inputs[t] + noise``, seen through ``weights``.

    Attributes:
        weights: A row for each channel and then each signal: its loadings, its bias and its coefficients.
        signal_noise: The variance of each signal.
        signal_level: Empty, unless the signals' noise is correlated. Each signal less its level is then a covariate of
            those after it, in the last columns of ``weights``.
        is_walk: Whether the transition and the state's noise are the identity.
    """

    transition: np.ndarray
    state_noise: np.ndarray
    initial_mean: np.ndarray
    initial_cov: np.ndarray
    input_weights: np.ndarray
    weights: np.ndarray
    signal_noise: np.ndarray
    signal_level: np.ndarray = field(default_factory=lambda: np.zeros(0))
    is_walk: Any = np.False_

    def __hash__(self) -> int:
        return hash(self._contents())

    def __eq__(self, other: Any) -> bool:
        return self._contents() == other._contents()

    def _contents(self) -> tuple[bytes, ...]:
        return tuple(getattr(self, each.name).tobytes() for each in fields(self))

    @property
    def dim(self) -> int:
        return len(self.transition)

    @property
    def n_channels(self) -> int:
        return len(self.weights) - len(self.signal_noise)

    @property
    def links(self) -> np.ndarray:
        """The weight of each correlated signal on each."""
        return self.weights[self.n_channels :, self.weights.shape[1] - len(self.signal_level) :]

    @cached_property
    def loadings(self) -> np.ndarray:
        return np.ascontiguousarray(self.weights[:, : self.dim])

    @cached_property
    def squares(self) -> np.ndarray:
        """The outer product of each row of the loadings with itself, flat."""
        return (self.loadings[:, :, None] * self.loadings[:, None]).reshape(len(self.weights), -1)

    def predictors(self, states: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """The log rates, then the signals' means."""
        return np.hstack([states, covariates]) @ self.weights.T

    def variances(self, covs: np.ndarray) -> np.ndarray:
        """Of the predictors, from those of the states."""
        return covs.reshape(len(covs), self.dim**2) @ self.squares.T


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Series(Packed):
    """Records end to end, a row for each bin.

    Attributes:
        widths: The exposure where the mask is true: one column, or one for each channel.
        signals: NaN where missing.
        covariates: A column of ones, then the covariates.
        first: True where a record starts.
    """

    counts: np.ndarray
    mask: np.ndarray
    widths: np.ndarray
    signals: np.ndarray
    covariates: np.ndarray
    first: np.ndarray
    inputs: np.ndarray

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, rows: Any) -> "Series":
        return Series(*(getattr(self, each.name)[rows] for each in fields(self)))

    @property
    def exposure(self) -> np.ndarray:
        return self.mask * self.widths

    def pieces(self) -> Iterator[tuple[slice, "Series"]]:
        """Small enough that an array by bin and channel stays in the cache."""
        step = max(1, _ENTRIES_AT_ONCE // (self.counts.shape[1] + self.signals.shape[1]))
        for start in range(0, len(self), step):
            yield slice(start, start + step), self[start : start + step]


@dataclass(frozen=True)
class Expected:
    """The outputs' log-likelihood under normal predictors.

    Attributes:
        value: Its expectation, for each output.
        slope: By bin and output, the derivative in the predictor's mean.
        curvature: Minus the second derivative. For a channel it is the expected count, ``exp(mean + variance / 2)``
            times the exposure.
    """

    value: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


def expected(system: System, series: Series, mean: np.ndarray, cov: np.ndarray | None) -> Expected:
    """With no ``cov``, at the path ``mean`` itself."""
    n, centres = system.n_channels, system.predictors(mean, series.covariates)
    variances = np.zeros((1, len(system.weights))) if cov is None else system.variances(cov)
    # The cap only keeps a wild trial step finite, and so rejected.
    masses = centres[:, :n] + variances[:, :n] / 2
    np.exp(np.minimum(masses, 300, out=masses), out=masses)
    masses *= series.widths
    if not series.mask.all():
        masses *= series.mask
    value = np.ones(len(series)) @ (series.counts * centres[:, :n] - masses)
    if not len(system.signal_noise):
        return Expected(value, series.counts - masses, masses)
    seen, noise = ~np.isnan(series.signals), system.signal_noise
    errors = np.where(seen, series.signals - centres[:, n:], 0.0)
    logs = -np.sum(seen * (np.log(2 * np.pi * noise) + (errors**2 + variances[:, n:]) / noise), axis=0) / 2
    slope, curvature = np.hstack([series.counts - masses, errors / noise]), np.hstack([masses, seen / noise])
    return Expected(np.append(value, logs), slope, curvature)

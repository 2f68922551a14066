"""A kernel as a small linear system, whose state carries the excitation from events that nobody saw.

Each event enters the state of its source. The state decays, and ``weights[target, stage, source]`` read a rate from it.
A few exponentials are such a system exactly. A power law is thinned to a few, and a basis becomes a chain of delays.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammainc, gammaln

_LOG_STEP = 1.5
_MOST_RATES = 12
_DELAYS = 12


class Passage(NamedTuple):
    """What some lengths of time do to a state. Maps are matrices over the stages, or just their diagonals.

    Attributes:
        decay: The map from the state at the start to that at the end.
        integral: The map from the state at the start to its integral.
        inflow: The state at the end, from one event that is spread evenly over the time.
        inflow_integral: The integral of the state from that event.
    """

    decay: Any
    integral: Any
    inflow: Any
    inflow_integral: Any


@jax.jit
def exponential_passage(rates: Any, lengths: Any) -> Passage:
    lengths = lengths[:, None]
    exponents = lengths * rates
    is_small = exponents < 1e-4
    safe = jnp.where(is_small, 1.0, exponents)
    inflow = jnp.where(is_small, 1 - exponents / 2 + exponents**2 / 6, -jnp.expm1(-safe) / safe)
    later = jnp.where(is_small, 1 / 2 - exponents / 6, (1 - inflow) / safe)
    return Passage(jnp.exp(-exponents), lengths * inflow, inflow, lengths * later)


def coarse_rates(shortest: float, longest: float) -> np.ndarray:
    """Rising rates, evenly spaced in their logs, for a power law over these lags."""
    low, high = np.log(0.5 / longest), np.log(8 / shortest)
    return np.exp(np.linspace(low, high, int(np.clip(np.ceil((high - low) / _LOG_STEP) + 1, 2, _MOST_RATES))))


def on_coarse_rates(coarse: Any, rates: Any, taper: Any) -> jax.Array:
    """The weight that each exponential of a power law gives to its two nearest ``coarse`` rates: ``(coarse, rates)``.

    It keeps its mass. One that is slower than them all keeps its height, since it hardly decays.
    """
    kept = jnp.clip(rates, coarse[0], coarse[-1])
    shares = jnp.maximum(1 - jnp.abs(jnp.log(kept / coarse[:, None])) / jnp.log(coarse[1] / coarse[0]), 0)
    return shares * (coarse[:, None] + taper) / (jnp.maximum(rates, coarse[0]) + taper)


@dataclass(frozen=True)
class Delays:
    """A chain of stages over the lags of a ``basis``. An event leaves each for the next at one rate."""

    basis: Any

    @property
    def rate(self) -> float:
        return (_DELAYS + 0.5) / self.basis.domain[1]

    def weights(self) -> np.ndarray:
        """Shape ``(stages, functions)``. Each stage has the mass of the lags about its mean age."""
        edges = np.append(0, np.arange(_DELAYS) + 1.5) / self.rate
        return self.rate * np.diff(self.basis.integrals(np.clip(edges, *self.basis.domain)), axis=0)

    def passage(self, lengths: np.ndarray) -> Passage:
        stages = np.arange(_DELAYS)
        moves = np.maximum(self.rate * lengths[:, None], 1e-100)
        reached = np.exp(stages * np.log(moves) - moves - gammaln(stages + 1))
        passed = gammainc(stages + 1, moves)
        later = (passed - (stages + 1) * gammainc(stages + 2, moves) / moves) / self.rate
        apart = stages[:, None] - stages
        decay, integral = (each[:, apart] * (apart >= 0) for each in (reached, passed / self.rate))
        return Passage(decay, integral, passed / moves, later)

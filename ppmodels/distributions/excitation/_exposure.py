"""How much of each event's effect falls in time that was observed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad
from ppmodels.distributions.excitation._exponential import FAR
from ppmodels.domains._stretches import stretch_of


@dataclass(frozen=True, eq=False)
class Sources:
    """The events that can excite one record, its history included. ``sizes`` are marks, or weights.

    ``observed`` has the stretches of the window, if it has gaps.
    """

    times: np.ndarray
    codes: np.ndarray
    sizes: np.ndarray
    window: tuple[float, float]
    observed: np.ndarray | None = None
    locations: np.ndarray | None = None

    @property
    def stretches(self) -> np.ndarray:
        return np.array([self.window]) if self.observed is None else self.observed


class Later(NamedTuple):
    """For each source, the first stretch that it acts in. For each stretch, the next gap and the next length."""

    own: Any
    gaps: Any
    lengths: Any

    def padded(self) -> "Later":
        return Later(pad(self.own), pad(self.gaps, 16, repeat=True), pad(self.lengths, 16))


def lags_to_stretches(sources: Sequence[Sources]) -> tuple[np.ndarray, np.ndarray, Later | None]:
    """Each source's lags to the start and the end of its first stretch, and what follows that if there are gaps."""
    if all(each.observed is None for each in sources):
        since, until = (
            np.concatenate([np.maximum(each.window[k] - each.times, 0) for each in sources]) for k in (0, 1)
        )
        return since, until, None
    lags = []
    later = []
    n_earlier = 0
    for each in sources:
        # One with no length stands for the time after the last.
        stretches = np.vstack([each.stretches, [each.window[1]] * 2])
        own = stretch_of(stretches, each.times)
        lags.append(np.maximum(stretches[own] - each.times[:, None], 0))
        gaps = np.append(stretches[1:, 0] - stretches[:-1, 1], FAR)
        later.append(Later(own + n_earlier, gaps, np.append(np.diff(stretches[1:]), 0.0)))
        n_earlier += len(stretches)
    since, until = np.concatenate(lags).T
    return since, until, Later(*map(np.concatenate, zip(*later, strict=True)))


def later_shares(later: Later, rates: Any) -> jax.Array:
    """For each stretch and rate: the share of an exponential that starts at its end and falls in later stretches."""

    def step(beyond: Any, row: Any) -> Any:
        gap, length = row
        shares = jnp.exp(-gap * rates) * (jnp.exp(-length * rates) * beyond - jnp.expm1(-length * rates))
        return shares, shares

    return jax.lax.scan(step, jnp.zeros_like(rates), (later.gaps, later.lengths), reverse=True)[1]

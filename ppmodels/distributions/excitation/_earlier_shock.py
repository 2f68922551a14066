"""A catalogue that opens among the aftershocks of a main shock which it does not hold."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import bdtrc

from ppmodels.distributions.excitation._completeness import SIGNIFICANT, rank_score
from ppmodels.distributions.excitation._kernels import omori_integral
from ppmodels.distributions.excitation._power_law import PowerLaw
from ppmodels.distributions.poisson._rates import Rate

_PARTS = 10
_FIRST_FEW = 10
_BUSIER = 1.5
_UNLIKELY = 1e-3
_DOUBLINGS = 30


def opens_in_a_sequence(times: np.ndarray, magnitudes: np.ndarray, window: tuple[float, float]) -> bool:
    """Whether a catalogue is busy from its very start, and busiest in its first tenth.

    Where most shocks are missed, that shows in the magnitudes more than in the count.
    """
    if len(times) < 3 * _FIRST_FEW:
        return False
    counts = np.histogram(times, _PARTS, window)[0]
    first_rate = _FIRST_FEW / max(times[_FIRST_FEW - 1] - window[0], 1e-300)
    if counts[0] < counts.mean() or first_rate * np.ptp(window) < _PARTS * counts.max() / _BUSIER**2:
        return False
    is_busiest = counts.argmax() == 0 and counts[0] > _BUSIER * counts.mean()
    if is_busiest and bdtrc(counts[0] - 1, len(times), 1 / _PARTS) < _UNLIKELY:
        return True
    return rank_score(magnitudes, 1.0 * (np.arange(len(times)) < counts[0])) > SIGNIFICANT


def opens_with_main_shock(magnitudes: np.ndarray) -> bool:
    """Whether one of the first few shocks is far larger than all later ones."""
    return bool(magnitudes[:_FIRST_FEW].max() > magnitudes[_FIRST_FEW:].max() + 0.5)


class AfterEarlierShock(Rate):
    """A constant ``baseline``, plus the Omori ``law`` of a shock that came a ``lag`` before the time ``start``.

    Without a taper, that shock has ``count`` direct aftershocks from the start over the law's span.
    """

    def __init__(self, baseline: Any, count: Any, lag: Any, law: PowerLaw, start: Any) -> None:
        self.baseline = baseline
        self.count = count
        self.lag = lag
        self.law = law
        self.start = start

    def breaks(self, span: tuple[float, float]) -> np.ndarray:
        return self.start + np.append(0, (span[1] - self.start) / 2.0 ** np.arange(_DOUBLINGS, 0, -1))

    def features(self, at: np.ndarray) -> np.ndarray:
        return at[:, None] - self.start

    def values(self, features: Any) -> jax.Array:
        law = self.law
        offset = law.c + self.lag
        since = jnp.maximum(features, 0)
        rates = self.count * (since + offset) ** -law.p / omori_integral(law.span, offset, law.p)
        if law.taper is not None:
            rates *= jnp.exp(-law.taper * since)
        return self.baseline + jnp.where(features >= 0, rates, 0.0)

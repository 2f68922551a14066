"""The shocks that a catalogue lacks: those after large ones, the smallest, and a main shock before it opens."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import bdtr, bdtrc

from ppmodels.distributions.excitation._kernels import omori_integral
from ppmodels.distributions.excitation._magnitudes import Magnitudes, rounding_slack
from ppmodels.distributions.excitation._power_law import PowerLaw
from ppmodels.distributions.poisson._rates import Rate

_PARTS = 10
_FIRST_FEW = 10
_BUSIER = 1.5
_UNLIKELY = 1e-3
_DOUBLINGS = 30
# The recent rate is taken over so many intervals.
_RECENT = 5
_FEWEST = 30
_LARGEST_FEW = 30
# A normal score that a complete catalogue passes once in 300.
SIGNIFICANT = 2.72
_QUIET_SHARE = 0.1
_STEP = 0.1
_MOST_STEPS = 60
_FEWEST_ABOVE = 10
_UNLIKELY_SHORTFALL = 1e-4
# Of the count that the larger shocks imply. A catalogue that was cut and then rounded has half of its first step.
_SHARE_IN_ONE_STEP = 0.25
_SHARE_IN_MORE = 0.5
_SHARE_WHEN_COMPLETE = 0.85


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


def signs_of_crowding(times: np.ndarray, magnitudes: np.ndarray, start: float | None) -> np.ndarray:
    """Two columns that rise with the true rate just before each event. They are NaN for the first few.

    One is the recent rate of the events that were seen, which levels off where most are missed. The other is Omori's
    law for the largest shocks, and for one as large at any ``start`` that lies within a sequence.
    """
    signs = np.full((len(times), 2), np.nan)
    spans = times[_RECENT:] - times[:-_RECENT]
    if not spans.any():
        return signs
    shortest = spans[spans > 0].min()
    largest = np.argsort(magnitudes)[-_LARGEST_FEW:]
    aftershocks = np.full(len(times), 1e-100) if start is None else 1 / (times - start + shortest)
    for time, size in zip(times[largest], magnitudes[largest] - magnitudes.max(), strict=True):
        first = np.searchsorted(times, time, "right")
        aftershocks[first:] += 10**size / (times[first:] - time + shortest)
    signs[_RECENT:] = np.column_stack([_RECENT / np.maximum(spans, shortest), aftershocks[_RECENT:]])
    return signs


def rank_score(magnitudes: np.ndarray, sign: np.ndarray) -> float:
    """The correlation of the magnitudes' ranks with something, as a normal score."""
    ordered = np.sort(magnitudes)
    ranks = np.searchsorted(ordered, magnitudes, "left") + np.searchsorted(ordered, magnitudes, "right")
    return float(np.corrcoef(sign, ranks)[0, 1] * np.sqrt(len(sign))) if np.ptp(ranks) and np.ptp(sign) else 0.0


def inflation_by_missed(excess: np.ndarray, signs: np.ndarray) -> float:
    """By what share the mean magnitude above the threshold exceeds that in the quieter half of a catalogue.

    In a complete catalogue a magnitude is independent of the past. So this is 0 unless the magnitudes rise
    significantly with one of the ``signs`` of crowding.
    """
    is_known = np.isfinite(signs[:, 0])
    excess = excess[is_known]
    inflation = 0.0
    for sign in signs[is_known].T if len(excess) >= _FEWEST else ():
        if rank_score(excess, np.log1p(sign / np.quantile(sign, 0.75))) > SIGNIFICANT:
            inflation = max(inflation, 1e-9, excess.mean() / (excess[sign <= np.median(sign)].mean() + 1e-9) - 1)
    return float(inflation)


def are_quiet(signs: np.ndarray) -> np.ndarray:
    """Which events came at far below the catalogue's highest rates, so that none was hidden by another."""
    rates = signs[:, 0]
    return rates < _QUIET_SHARE * np.nanquantile(rates, 0.95) if np.isfinite(rates).any() else np.isfinite(rates)


def completeness(law: Magnitudes, values: np.ndarray) -> float | None:
    """The magnitude from which a catalogue follows Gutenberg and Richter's law, or None if it does from the start."""
    if not _lacks_small(law, values, _SHARE_IN_ONE_STEP, _SHARE_IN_MORE):
        return None
    for k in range(1, _MOST_STEPS):
        higher = replace(law, threshold=round(_STEP * (np.floor(law.lowest / _STEP + 1e-3) + k), 10))
        kept = values[values >= higher.lowest - rounding_slack(values)]
        if not _lacks_small(higher, kept, _SHARE_WHEN_COMPLETE, _SHARE_WHEN_COMPLETE):
            return round(float(higher.lowest), 10)
    return float(np.median(values))


def _lacks_small(law: Magnitudes, values: np.ndarray, share_in_one_step: float, share_in_more: float) -> bool:
    """Whether the count below some magnitude is significantly under a share of what the shocks above it imply."""
    excess = law.excess(values)
    slack = rounding_slack(values)
    step = law.steps.step
    if len(values) < _FEWEST_ABOVE or np.ptp(values) <= slack:
        return False
    width = step * np.ceil(_STEP / step - 1e-6) if step else _STEP
    rate = law.fitted(values, False).rate
    for k in range(1, _MOST_STEPS):
        above = excess[excess >= k * width - slack] - k * width
        if len(above) < _FEWEST_ABOVE or above.mean() <= slack:
            return False
        below = len(values) - len(above)
        upper_rate = np.log1p(step / above.mean()) / step if step else 1 / above.mean()
        implied = len(above) * np.expm1(min(upper_rate * k * width, 50))
        is_few = below < (share_in_one_step if k == 1 else share_in_more) * implied
        if is_few and bdtr(below, len(values), -np.expm1(-rate * k * width)) < _UNLIKELY_SHORTFALL:
            return True
        # Further up, a law that bends would pass for one that lacks small shocks.
        if len(above) < len(values) / 2:
            return False
    return False

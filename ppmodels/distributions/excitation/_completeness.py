"""What a catalogue's magnitudes show of the shocks that it lacks: those after large ones, and all below some size."""

from dataclasses import replace

import numpy as np
from scipy.special import bdtr

from ppmodels.distributions.excitation._magnitudes import Magnitudes, rounding_slack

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
_UNLIKELY = 1e-4
# Of the count that the larger shocks imply. A catalogue that was cut and then rounded has half of its first step.
_SHARE_IN_ONE_STEP = 0.25
_SHARE_IN_MORE = 0.5
_SHARE_WHEN_COMPLETE = 0.85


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
        if is_few and bdtr(below, len(values), -np.expm1(-rate * k * width)) < _UNLIKELY:
            return True
        # Further up, a law that bends would pass for one that lacks small shocks.
        if len(above) < len(values) / 2:
            return False
    return False

"""The ages at which a semi-Markov hazard may bend."""

import numpy as np

_KNOTS = (6, 16)
_MOST_KNOTS = 28
# In the log of the age. Knots come no closer, so that a hazard cannot collapse onto gaps that are tied.
_FINEST = 0.05
# In those steps, the half-widths of the peaks and dips that are looked for.
_WIDTHS = (1, 2, 4, 8, 16)
# What one must add to the log-likelihood: in all, which chance does not reach, and for each gap.
_LEAST_GAIN = 20.0
_LEAST_GAIN_EACH = 1e-3
# In a bin of fewer ticks than this, it is the clock that makes peaks and dips.
_FEWEST_TICKS = 10
_RECURRING = 5
_NEWTON_STEPS = 12


def even_knots(log_gaps: np.ndarray) -> np.ndarray:
    """Midway between equal steps and equal shares, so that they follow the bulk and still cover the tails."""
    n = int(np.clip(2 * len(log_gaps) ** 0.3, *_KNOTS))
    shares = np.linspace(0, 1, 201)
    values = np.quantile(log_gaps, 0.0005 + 0.999 * shares) + 0.02 * (shares - 0.5)
    # Gaps shorter than any that was seen may well be impossible, and the hazard needs room to fall there.
    values[0] -= 0.15 * np.ptp(values) if len(log_gaps) < 2000 else 0
    places = (shares + (values - values[0]) / np.ptp(values)) / 2
    return np.interp(np.linspace(0, 1, n), places, values)


def with_extra_knots(knots: np.ndarray, log_gaps: np.ndarray) -> np.ndarray:
    """With more about each peak or dip of the pooled hazard that these miss, such as that of a time-out."""
    centres = np.arange(knots[0], knots[-1], _FINEST)
    edges = np.append(centres, centres[-1] + _FINEST) - _FINEST / 2
    ordered = np.sort(log_gaps)
    before = np.searchsorted(ordered, edges)
    # The time that all the waits spend at ages below each edge.
    spent = np.append(0, np.cumsum(np.exp(ordered)))[before] + (len(ordered) - before) * np.exp(edges)
    counts, exposure = np.diff(before), np.diff(spent)
    is_smooth = centres > _log_tick(ordered) + np.log(_FEWEST_TICKS / _FINEST)
    while len(knots) + 3 <= _MOST_KNOTS:
        gain, middle, width = _worst_stretch(
            counts * is_smooth, _expected(knots, centres, counts, exposure) * is_smooth
        )
        new = centres[middle] + _FINEST * width * np.array([-1, 0, 1])
        new = new[(np.abs(new[:, None] - knots).min(axis=1) > _FINEST / 2) & (new > knots[0]) & (new < knots[-1])]
        if gain < max(_LEAST_GAIN, _LEAST_GAIN_EACH * len(ordered)) or not len(new):
            break
        knots = np.sort(np.append(knots, new))
    return knots


def _log_tick(log_gaps: np.ndarray) -> float:
    """Of the shortest gap that recurs, which bounds the step of any clock that the times were read from."""
    values, counts = np.unique(log_gaps.round(7), return_counts=True)
    return float(values[counts >= _RECURRING].min(initial=np.inf)) if counts.max() >= _RECURRING else -np.inf


def _expected(knots: np.ndarray, centres: np.ndarray, counts: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """In each bin, under the best log hazard that is linear between the knots."""
    design = np.column_stack([np.interp(centres, knots, own) for own in np.eye(len(knots))])
    logs = np.log((counts @ design + 0.5) / (exposure @ design + 1e-300))
    for _ in range(_NEWTON_STEPS):
        expected = exposure * np.exp(design @ logs)
        step = np.linalg.solve((design.T * expected) @ design + np.eye(len(knots)), (counts - expected) @ design)
        logs += np.clip(step, -1, 1)
    return exposure * np.exp(design @ logs)


def _worst_stretch(counts: np.ndarray, expected: np.ndarray) -> tuple[float, int, int]:
    """The log-likelihood that a rate of its own would gain, its middle bin, and its half-width."""
    from scipy.ndimage import convolve1d
    from scipy.special import kl_div

    totals = [convolve1d(np.array([counts, expected]), np.ones(2 * each - 1), mode="constant") for each in _WIDTHS]
    gains = np.array([kl_div(seen, np.maximum(due, 1e-9)) for seen, due in totals])
    width, middle = np.unravel_index(np.argmax(gains), gains.shape)
    return float(gains[width, middle]), int(middle), _WIDTHS[width]

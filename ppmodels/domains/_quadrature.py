"""Composite Gauss-Legendre quadrature in time, and the adaptive check of its error."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

ORDER = 5
PANELS = 100
MAX_PANELS = 1_000_000
_GOLDEN = (np.sqrt(5) - 1) / 2

Rule = tuple[np.ndarray, np.ndarray]


@functools.cache
def gauss(order: int = ORDER) -> Rule:
    """Nodes in (-1, 1), and weights that sum to one."""
    nodes, weights = legendre.leggauss(order)
    return nodes, weights / 2


def nodes_in(left: np.ndarray, right: np.ndarray, rule: Rule) -> np.ndarray:
    """Shape ``(panels, order)``."""
    return left[:, None] + (right - left)[:, None] * (rule[0] + 1) / 2


def panel_breaks(span: tuple[float, float], *others: np.ndarray) -> np.ndarray:
    """Equal panels over a span, cut further at those of the other points that lie in it."""
    points = np.concatenate([np.linspace(*span, PANELS + 1), *others])
    return np.unique(points[(points >= span[0]) & (points <= span[1])])


def subdivided(cuts: np.ndarray, pieces: int | np.ndarray) -> np.ndarray:
    """With each panel cut into so many equal ones."""
    steps = np.append(0, np.cumsum(np.broadcast_to(pieces, len(cuts) - 1)))
    return np.interp(np.arange(steps[-1] + 1), steps, cuts)


def coverage(left: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """How many of the windows, whose ends are all breaks, hold the panel with each left end."""
    opened, closed = (np.searchsorted(np.sort(ends), left, side="right") for ends in windows.T)
    return opened - closed


def spread_sample(n: int, most: int) -> np.ndarray:
    """Some of ``n`` indices, by multiples of the golden ratio, which cannot fall in step with a periodic input."""
    if n <= most:
        return np.arange(n)
    return np.unique((np.arange(1, most + 1) * _GOLDEN % 1 * n).astype(int))


def refine(error: Callable[[np.ndarray, np.ndarray], np.ndarray], breaks: np.ndarray, tolerance: float) -> np.ndarray:
    """Halve panels until their ``error(left, right)`` sums to less than the tolerance."""
    left, right = breaks[:-1], breaks[1:]
    errors = error(left, right)
    while errors.sum() > tolerance:
        middle = (left + right) / 2
        cut = (errors > tolerance / len(errors)) & (left < middle) & (middle < right)
        if not cut.any():
            break  # as fine as the floating-point times themselves
        if len(errors) > MAX_PANELS + len(breaks):
            raise ValueError(
                f"The intensity is too rough to integrate: the error is {errors.sum():.2g} events with "
                f"{len(errors):,} panels. Give covariates as a pp.Signal, or give the exact integral."
            )
        new_left, new_right = np.append(left[cut], middle[cut]), np.append(middle[cut], right[cut])
        left, right = np.append(left[~cut], new_left), np.append(right[~cut], new_right)
        errors = np.append(errors[~cut], error(new_left, new_right))
    return np.append(np.sort(left), breaks[-1])

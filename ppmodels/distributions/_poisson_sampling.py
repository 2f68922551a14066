"""Exact simulation of a Poisson process in time. Each routine returns times and their channels."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ppmodels.data import Counts
from ppmodels.distributions._process import check_cap
from ppmodels.distributions._quadrature import lobatto, nodes_in
from ppmodels.distributions._rates import Rate

Draw = tuple[np.ndarray, np.ndarray]


def poisson_counts(means: np.ndarray, rng: np.random.Generator, cap: int) -> np.ndarray:
    cause = f"about {np.sum(means):.3g} are expected"
    check_cap(np.sum(means), 2 * cap + 100, cause)
    counts = rng.poisson(means)
    check_cap(np.sum(counts), cap, cause)
    return counts


def binned(rate: Rate, like: Counts, rng: np.random.Generator, cap: int) -> Counts:
    counts = poisson_counts(rate(like.centres) * like.bin_width * like.mask, rng, cap)
    return like._replace(counts=counts, signals=None)


def homogeneous(rates: np.ndarray, window: tuple[float, float], rng: np.random.Generator, cap: int) -> Draw:
    counts = poisson_counts(np.asarray(rates) * (window[1] - window[0]), rng, cap)
    return rng.uniform(*window, counts.sum()), np.repeat(np.arange(len(counts)), counts)


def by_thinning(rate: Rate, cuts: np.ndarray, rng: np.random.Generator, cap: int) -> Draw:
    """Thin candidates from a step function above the intensity.

    Each step is a quarter above the largest of seven values in its panel. Every candidate checks it; if one
    finds the intensity higher, that step is raised and the whole draw is made again.
    """
    left, width = cuts[:-1], np.diff(cuts)
    probes = rate(nodes_in(left, cuts[1:], lobatto()).ravel())
    ceiling = 1.25 * probes.sum(axis=1).reshape(len(left), -1).max(axis=1)
    while True:
        check_cap(ceiling @ width, 10 * cap + 100, f"up to {ceiling @ width:.3g} are expected")
        panel = np.repeat(np.arange(len(left)), rng.poisson(ceiling * width))
        times = left[panel] + width[panel] * rng.random(len(panel))
        levels = np.cumsum(rate(times), axis=1) if len(times) else np.zeros((0, 1))
        over = levels[:, -1] > ceiling[panel]
        if not over.any():
            break
        np.maximum.at(ceiling, panel[over], 2 * levels[over, -1])
    codes = np.sum((ceiling[panel] * rng.random(len(panel)))[:, None] >= levels, axis=1)
    kept = codes < levels.shape[1]
    check_cap(kept.sum(), cap, f"the draw has {kept.sum():,}")
    return times[kept], codes[kept]


def by_inversion(
    rate: Rate, masses: Callable[[Any, Any], Any], cuts: np.ndarray, rng: np.random.Generator, cap: int
) -> Draw:
    """Map a unit-rate process through the inverse of the cumulative intensity, found by guarded Newton."""

    def mass(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.asarray(masses(left, right))[: len(left)].sum(axis=1)

    cumulative = np.append(0, np.cumsum(mass(cuts[:-1], cuts[1:])))
    targets = rng.uniform(0, cumulative[-1], poisson_counts(cumulative[-1:], rng, cap)[0])
    if not len(targets):
        return np.zeros(0), np.zeros(0, dtype=int)
    panel = np.searchsorted(cumulative, targets, side="right") - 1
    left, targets = cuts[panel], targets - cumulative[panel]
    low, high = left, cuts[panel + 1]
    times, precision = (low + high) / 2, 1e-12 * (high - low) + 2 * np.spacing(np.abs(high))
    for _ in range(100):  # bisection alone would reach the precision in 40
        excess = mass(left, times) - targets
        low, high = np.where(excess < 0, times, low), np.where(excess < 0, high, times)
        newton = times - excess / np.maximum(rate(times).sum(axis=1), 1e-300)
        moved = np.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        times, settled = moved, (np.abs(moved - times) <= precision).all()
        if settled:
            break
    levels = np.cumsum(rate(times), axis=1)
    return times, np.sum((levels[:, -1] * rng.random(len(times)))[:, None] > levels[:, :-1], axis=1)

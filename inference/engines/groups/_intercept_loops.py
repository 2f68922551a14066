"""Compiled integrals over, and draws of, each group's effect ``u``.

Given the rest, its density is proportional to ``exp(count * u - mass * exp(u) - u**2 / (2 * variance))``.
"""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import careful

# With this many events the density is so nearly normal that the shorter rule will do.
MANY_EVENTS = 8


@careful
def _mode(count: float, mass: float, variance: float, u: float, tolerance: float) -> tuple[float, float]:
    """By Newton's method from ``u``. Returns it, and the expected count there."""
    expected = mass * math.exp(u)
    for _ in range(200):
        precision = expected + 1 / variance
        step = (count - expected - u / variance) / precision
        if step * step * precision < tolerance:
            break
        u += min(step, 2.0)
        expected = mass * math.exp(u)
    return u, expected


@careful
def modes(counts: Any, masses: Any, variance: float) -> Any:
    out = np.empty(len(counts))
    for g in range(len(counts)):
        guess = math.log((counts[g] + 1 / variance) / (masses[g] + 1 / variance))
        out[g] = _mode(counts[g], masses[g], variance, guess, 1e-16)[0]
    return out


@careful
def log_integral(counts: Any, masses: Any, variance: float, guesses: Any, short: Any, long: Any, moments: Any) -> float:
    """The sum over the groups, by Gauss-Hermite rules about each mode. A rule is its nodes, and its log weights.

    If ``moments`` has rows, each gets the means of ``e``, ``q``, ``e * e``, ``e * q`` and ``q * q``, where ``e`` is
    ``exp(u)`` and ``q`` is ``u**2 / variance``.
    """
    total = 0.0
    for g in range(len(counts)):
        centre, expected = _mode(counts[g], masses[g], variance, guesses[g], 1e-16 if len(moments) else 1e-2)
        sd = 1 / math.sqrt(expected + 1 / variance)
        rule = short if counts[g] >= MANY_EVENTS else long
        peak = counts[g] * centre - expected - centre * centre / variance / 2
        integral = 0.0
        for k in range(rule.shape[1]):
            u = centre + sd * rule[0, k]
            e = math.exp(u)
            q = u * u / variance
            weight = math.exp(counts[g] * u - masses[g] * e - q / 2 - peak + rule[1, k])
            integral += weight
            if len(moments):
                moments[g, 0] += weight * e
                moments[g, 1] += weight * q
                moments[g, 2] += weight * e * e
                moments[g, 3] += weight * e * q
                moments[g, 4] += weight * q * q
        if len(moments):
            moments[g] /= integral
        total += peak + math.log(integral * sd)
    return total - len(counts) * math.log(variance) / 2


@careful
def sums(rows: Any, groups: Any, n_groups: int) -> Any:
    """Each row's sums over the columns of each group."""
    out = np.zeros((len(rows), n_groups))
    for row in range(len(rows)):
        for k in range(len(groups)):
            out[row, groups[k]] += rows[row, k]
    return out


@careful
def draw(counts: Any, masses: Any, variances: Any, guesses: Any, rng: Any, out: Any) -> None:
    """For each row of masses, and its variance.

    Draws are exact, by rejection. A tangent in place of one of the two curved parts leaves a gamma or a normal law.
    """
    factors = np.exp(guesses)
    for row in range(len(masses)):
        variance = variances[row]
        precision = 1 / variance
        sd = math.sqrt(variance)
        for g in range(len(counts)):
            count = counts[g]
            mass = masses[row, g]
            centre = guesses[g]
            expected = mass * factors[g]
            if (count - expected - centre * precision) ** 2 > 0.25 * (expected + precision):
                centre, expected = _mode(count, mass, variance, centre, 0.25)
            shape = count - centre * precision
            is_gamma = expected > precision and shape > 0
            while True:
                if is_gamma:
                    u = math.log(rng.standard_gamma(shape) / mass)
                    excess = (u - centre) ** 2 * precision / 2
                else:
                    u = variance * (count - expected) + sd * rng.standard_normal()
                    excess = expected * (math.exp(u - centre) - 1 - (u - centre))
                if rng.standard_exponential() > excess:
                    break
            out[row, g] = u

"""The Gaussian filter for counts and signals, and integrals of one Poisson count over a normal log rate.

Counts enter by a damped Newton search for the mode. Quadrature around that mode then gives the bin's joint predictive
density, and the mean and covariance that are carried on. Densities of counts are on the scale of events:
``count * log(rate) - rate * exposure``.
"""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import careful
from ppmodels.distributions.state_space._path_loops import invert_root

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


@careful
def _sandwich(outer: Any, inner: Any, out: Any, work: Any) -> None:
    """``out = outer @ inner @ outer.T``. ``out`` may be ``inner``."""
    d = len(outer)
    for i in range(d):
        for j in range(d):
            work[i, j] = 0.0
            for k in range(d):
                work[i, j] += outer[i, k] * inner[k, j]
    for i in range(d):
        for j in range(i + 1):
            total = 0.0
            for k in range(d):
                total += work[i, k] * outer[j, k]
            out[i, j] = out[j, i] = total


@careful
def _project(loading: Any, mean: Any, cov: Any, cross: Any) -> tuple[float, float]:
    """The mean and variance of ``loading @ x``. ``cross`` gets its covariance with ``x``."""
    centre = variance = 0.0
    for i in range(len(mean)):
        cross[i] = 0.0
        for k in range(len(mean)):
            cross[i] += cov[i, k] * loading[k]
        centre, variance = centre + loading[i] * mean[i], variance + loading[i] * cross[i]
    return centre, max(variance, 0.0)


@careful
def _shift(mean: Any, cov: Any, cross: Any, slope: float, curvature: float) -> None:
    for i in range(len(mean)):
        mean[i] += slope * cross[i]
        for k in range(len(mean)):
            cov[i, k] -= curvature * cross[i] * cross[k]


@careful
def _take_signals(mean: Any, cov: Any, residuals: Any, loadings: Any, noise: Any, cross: Any) -> float:
    """Exactly, one signal at a time. Returns their joint log density."""
    total = 0.0
    for k in range(len(noise)):
        if not math.isnan(residuals[k]):
            centre, variance = _project(loadings[k], mean, cov, cross)
            error, variance = residuals[k] - centre, variance + noise[k]
            total -= (math.log(2 * math.pi * variance) + error * error / variance) / 2
            _shift(mean, cov, cross, error / variance, 1 / variance)
    return total


@careful
def _log_joint(u: Any, logs: Any, slopes: Any, counts: Any, exposure: Any, masses: Any) -> float:
    """At a whitened state ``u``, where the log rates are ``logs + u @ slopes``. Fills in the expected counts."""
    total = 0.0
    for n in range(len(logs)):
        log = logs[n]
        for i in range(len(u)):
            log += u[i] * slopes[i, n]
        masses[n] = exposure[n] * math.exp(min(log, 300.0))
        total += counts[n] * log - masses[n]
    for i in range(len(u)):
        total -= u[i] * u[i] / 2
    return total


@careful
def _mode(logs: Any, slopes: Any, counts: Any, exposure: Any, masses: Any, inverse: Any) -> tuple[Any, float]:
    """The mode of ``u``, and Laplace's log integral. ``inverse`` gets the inverse root of the curvature there."""
    d = len(slopes)
    u, trial, gradient, step, curvature = np.zeros(d), np.zeros(d), np.zeros(d), np.zeros(d), np.empty((d, d))
    value, log_determinant = _log_joint(u, logs, slopes, counts, exposure, masses), 0.0
    for _ in range(400):
        for i in range(d):
            total = -u[i]
            for n in range(len(logs)):
                total += (counts[n] - masses[n]) * slopes[i, n]
            gradient[i], step[i] = total, 0.0
            for j in range(i + 1):
                total = 1.0 if i == j else 0.0
                for n in range(len(logs)):
                    total += masses[n] * slopes[i, n] * slopes[j, n]
                curvature[i, j] = total * (1 + 1e-13 * (i == j))
        log_determinant, gain = invert_root(curvature, inverse), 0.0
        for i in range(d):
            total = 0.0
            for k in range(i + 1):
                total += inverse[i, k] * gradient[k]
            for k in range(i + 1):
                step[k] += inverse[i, k] * total
            gain += total * total
        if not gain > 1e-6 + 1e-12 * abs(value):
            break
        length, reached = 2.0, -math.inf
        while not reached >= value and length > 1e-14:
            length /= 2
            for i in range(d):
                trial[i] = u[i] + length * step[i]
            reached = _log_joint(trial, logs, slopes, counts, exposure, masses)
        u, trial, value = trial, u, reached
    return u, value - log_determinant / 2


@careful
def _take_counts(
    mean: Any, cov: Any, offsets: Any, loadings: Any, counts: Any, exposure: Any, nodes: Any, weights: Any
) -> float:
    """Returns the counts' joint log density. Each node stands for itself and its mirror image."""
    d, size = len(mean), len(counts)
    root, inverse, slopes, logs = cov.copy(), np.empty((d, d)), np.zeros((d, size)), offsets.copy()
    invert_root(root, inverse)
    for i in range(d):
        for n in range(size):
            logs[n] += loadings[n, i] * mean[i]
        for k in range(i + 1):
            for n in range(size):
                slopes[k, n] += loadings[n, i] * root[i, k]
    masses, moves = np.empty(size), np.empty(size)
    u, value = _mode(logs, slopes, counts, exposure, masses, inverse)
    # From here the coordinates are those in which Laplace's Gaussian is standard normal.
    frame, first, second, total = np.zeros((d, d)), np.zeros(d), np.zeros((d, d)), 0.0
    for i in range(d - 1, -1, -1):
        for n in range(size):
            slopes[i, n] *= inverse[i, i]
        for k in range(i):
            for n in range(size):
                slopes[i, n] += inverse[i, k] * slopes[k, n]
        for k in range(i + 1):
            mean[i] += root[i, k] * u[k]
            for j in range(k, d):
                frame[i, j] += root[i, k] * inverse[j, k]
    for k in range(len(nodes)):
        moves[:] = 0.0
        for i in range(d):
            for n in range(size):
                moves[n] += nodes[k, i] * slopes[i, n]
        ahead = behind = 0.0
        for n in range(size):
            # What the log-likelihood has beyond its quadratic.
            move = min(max(moves[n], -200.0), 200.0)
            growth, even = math.exp(move), 1 + move * move / 2
            ahead, behind = ahead - masses[n] * (growth - even - move), behind - masses[n] * (1 / growth - even + move)
        ahead, behind = weights[k] * math.exp(min(ahead, 300.0)), weights[k] * math.exp(min(behind, 300.0))
        total += ahead + behind
        for i in range(d):
            first[i] += (ahead - behind) * nodes[k, i]
            for j in range(d):
                second[i, j] += (ahead + behind) * nodes[k, i] * nodes[k, j]
    for i in range(d):
        for j in range(d):
            mean[i] += frame[i, j] * first[j] / total
            # A trace of Laplace's covariance keeps it positive definite when few nodes carry the weight.
            second[i, j] = 0.999 * (second[i, j] - first[i] * first[j] / total) / total + 0.001 * (i == j)
    _sandwich(frame, second, cov, root)
    return value + math.log(total)


@careful
def run_filter(dynamics: Any, outputs: Any, series: Any, nodes: Any, weights: Any) -> tuple[Any, Any, Any]:
    """Means and covariances, each before and after its bin, and the log densities of its counts and its signals."""
    transition, state_noise, initial_mean, initial_cov, drive = dynamics
    (loadings, fixed_weights, noise), (counts, mask, widths, signals, covariates, first) = outputs, series
    (n, size), d = counts.shape, len(transition)
    means, covs, scores = np.empty((2, n, d)), np.empty((2, n, d, d)), np.zeros((2, n))
    work, cross, offsets, exposure = np.empty((d, d)), np.empty(d), np.empty(len(loadings)), np.empty(size)
    residuals = np.empty(len(noise))
    for t in range(n):
        mean, cov = means[1, t], covs[1, t]
        if not first[t]:
            _sandwich(transition, covs[1, t - 1], cov, work)
        for i in range(d):
            mean[i] = initial_mean[i] if first[t] else drive[t, i]
            for j in range(d):
                mean[i] += 0.0 if first[t] else transition[i, j] * means[1, t - 1, j]
                covs[0, t, i, j] = cov[i, j] = initial_cov[i, j] if first[t] else cov[i, j] + state_noise[i, j]
            means[0, t, i] = mean[i]
        seen = False
        for k in range(len(offsets)):
            offsets[k] = 0.0
            for j in range(covariates.shape[1]):
                offsets[k] += fixed_weights[k, j] * covariates[t, j]
            if k < size:
                exposure[k], seen = widths[t, k % widths.shape[1]] * mask[t, k], seen or mask[t, k]
            else:
                residuals[k - size] = signals[t, k - size] - offsets[k]
        scores[1, t] = _take_signals(mean, cov, residuals, loadings[size:], noise, cross)
        if seen:
            own = nodes[t % len(nodes)]
            scores[0, t] = _take_counts(mean, cov, offsets[:size], loadings[:size], counts[t], exposure, own, weights)
    return means, covs, scores


@careful
def _mixed(count: float, exposure: float, centre: float, variance: float) -> tuple[float, float, float]:
    """``log E[rate^count exp(-rate exposure)]`` for a normal log rate, and the standardised moments given that."""
    sd, u = math.sqrt(variance), 0.0
    if exposure <= 0 or sd < 1e-8:
        return count * centre + count * count * variance / 2 - exposure * math.exp(centre), count * sd, 1.0
    # Newton's method cannot overshoot from above the mode, where the slope is concave and falling.
    u = min(count * sd, max(0.0, (math.log(max(count, 1e-9) / exposure) - centre) / sd))
    mass = exposure * math.exp(min(centre + sd * u, 300.0))
    for _ in range(400):
        step = (sd * (count - mass) - u) / (1 + variance * mass)
        if abs(step) < 1e-7:
            break
        u += step
        mass = exposure * math.exp(min(centre + sd * u, 300.0))
    width, total, first, second = 1 / math.sqrt(1 + variance * mass), 0.0, 0.0, 0.0
    for k in range(len(_NODES)):
        move = min(sd * width * _NODES[k], 200.0)
        weight = _WEIGHTS[k] * math.exp(-mass * (math.exp(move) - 1 - move - move * move / 2))
        total, first, second = total + weight, first + weight * _NODES[k], second + weight * _NODES[k] ** 2
    value = count * (centre + sd * u) - mass - u * u / 2 + math.log(width * total)
    return value, u + width * first / total, width * width * (second / total - (first / total) ** 2)


@careful
def mixed_poisson(counts: Any, exposure: Any, centres: Any, variances: Any) -> Any:
    """For flat arrays: each count's log density with its log rate integrated out."""
    out = np.empty(len(counts))
    for k in range(len(counts)):
        out[k] = _mixed(counts[k], exposure[k], centres[k], variances[k])[0]
    return out


@careful
def in_turn(means: Any, covs: Any, loadings: Any, offsets: Any, counts: Any, exposure: Any) -> tuple[Any, Any]:
    """The mean and variance of each log rate, given the predicted state and the bin's earlier channels."""
    centres, variances, cross = np.empty(counts.shape), np.empty(counts.shape), np.empty(means.shape[1])
    for t in range(len(counts)):
        mean, cov = means[t].copy(), covs[t].copy()
        for n in range(counts.shape[1]):
            centre, variance = _project(loadings[n], mean, cov, cross)
            centres[t, n], variances[t, n] = centre + offsets[t, n], variance
            if exposure[t, n] > 0 and variance > 1e-14:
                _, shift, spread = _mixed(counts[t, n], exposure[t, n], centres[t, n], variance)
                _shift(mean, cov, cross, shift / math.sqrt(variance), (1 - spread) / variance)
    return centres, variances

"""The maximum of ``sum(log(weights @ features)) - weights @ totals`` over weights that are not negative.

It is the likelihood of one target of a network at a given kernel, and is concave. Each step maximises a quadratic
within the bounds, so that a weight which belongs at zero lands there exactly.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from ppmodels.inference.core._newton import rounding

_EM_STEPS = 3
# With over so many events for each weight, a start is found from every eighth of them.
_MANY_EVENTS = 400
_THINNING = 8
# With fewer, the Hessian of all the weights is nearly singular. They start at zero, and join a few at a time.
_FEW_EVENTS = 3
_LEAST_JOINING = 10
# A Hessian is kept for as long as each step gains no more than this share of the one before.
_QUICK = 0.03
_RIDGE = 1e-10
_MOST_PIVOTS = 12


@dataclass(frozen=True)
class Solution:
    """``information`` is from some recent point, and is good only to step by."""

    weights: np.ndarray
    value: float
    information: np.ndarray
    converged: bool


def maximum(features: np.ndarray, totals: np.ndarray, near: Solution | None, max_iter: int, tol: float) -> Solution:
    """``features`` has a column for each event, and its first row is the baseline's, all ones."""
    if not features.shape[1]:
        return Solution(np.zeros(len(totals)), 0.0, np.zeros((len(totals), len(totals))), True)
    weights = _start(features, totals, max_iter) if near is None else near.weights.copy()
    # Without a baseline, some event might have no rate at all.
    weights[0] = max(weights[0], 1e-3 * features.shape[1] / totals[0])
    rates = weights @ features
    value = np.log(rates).sum() - weights @ totals
    information = None if near is None else near.information
    previous = np.inf
    for _ in range(max_iter):
        gradient = features @ (1 / rates) - totals
        is_fresh = information is None
        if information is None:
            information = information_at(features, rates)
        step = _bounded_step(weights, gradient, information, totals)
        gain = gradient @ step - step @ information @ step / 2
        if gain < tol and np.array_equal(weights + step > 0, weights > 0):
            return Solution(weights, value, information, True)
        change = step @ features
        share = 1.0
        while (trial := _value(rates + share * change, (weights + share * step) @ totals)) < value - rounding(value):
            share /= 3
        weights = weights + share * step
        rates = rates + share * change
        value = trial
        if share < 1 or (gain > _QUICK * previous and not is_fresh):
            information = None
        previous = gain
    return Solution(weights, value, information_at(features, rates), False)


def information_at(features: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Minus the Hessian."""
    scores = features * (1 / rates)
    return scores @ scores.T


def _value(rates: np.ndarray, integral: float) -> float:
    return float(np.log(rates).sum() - integral) if rates.min() > 0 else -np.inf


def _start(features: np.ndarray, totals: np.ndarray, max_iter: int) -> np.ndarray:
    n_events = features.shape[1]
    if n_events > _MANY_EVENTS * len(totals):
        some = np.ascontiguousarray(features[:, ::_THINNING])
        return maximum(some, totals * some.shape[1] / n_events, None, max_iter, 1.0).weights
    if n_events < _FEW_EVENTS * len(totals):
        return np.append(n_events / totals[0], np.zeros(len(totals) - 1))
    inverse = np.divide(1, totals, out=np.zeros(len(totals)), where=totals > 0)
    weights = n_events / 2 / len(totals) * inverse
    weights[0] = n_events / 2 * inverse[0]
    for _ in range(_EM_STEPS):
        weights *= features @ (1 / (weights @ features)) * inverse
    return weights


def _bounded_step(weights: np.ndarray, gradient: np.ndarray, information: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Among the weights that are positive, and as many again of the others: those that most want to rise."""
    # The second term gives a size to a source that comes before none of the events.
    sizes = np.sqrt(np.diag(information) + _RIDGE * totals**2 + 1e-300)
    urges = np.where(weights > 0, np.inf, gradient / sizes)
    n_positive = int(np.count_nonzero(weights))
    own = np.argsort(-urges)[: n_positive + max(n_positive, _LEAST_JOINING)]
    own = own[urges[own] > 0]
    matrix = information[np.ix_(own, own)] / np.outer(sizes[own], sizes[own]) + _RIDGE * np.eye(len(own))
    moved = _quadratic_maximum(matrix, weights[own] * sizes[own], gradient[own] / sizes[own])
    step = np.zeros(len(weights))
    step[own] = moved / sizes[own] - weights[own]
    return step


def _quadratic_maximum(matrix: np.ndarray, now: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Within the bounds. All entries on the wrong side change sides at once, which nearly always settles."""
    is_free = now > 0
    for _ in range(_MOST_PIVOTS):
        step = np.where(is_free, 0.0, -now)
        if is_free.any():
            factor = cho_factor(matrix[is_free][:, is_free], check_finite=False)
            step[is_free] = cho_solve(factor, (slope - matrix @ step)[is_free], check_finite=False)
        is_wrong = np.where(is_free, now + step < 0, slope - matrix @ step > 1e-9)
        if not is_wrong.any():
            return now + step
        is_free = is_free ^ is_wrong
    return _one_at_a_time(matrix, slope + matrix @ now)


def _one_at_a_time(matrix: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """Slower, but sure to end."""
    from scipy.optimize import nnls

    lower = np.linalg.cholesky(matrix)
    return nnls(lower.T, solve_triangular(lower, linear, lower=True), maxiter=100 * len(linear))[0]

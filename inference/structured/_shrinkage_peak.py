"""The mode of a dense regression with grouped shrinkage.

A Hessian is dear here, so few are taken. Each makes the likelihood a quadratic, under which the weights integrate out
exactly and the spreads are found without reading the data. It then serves as the metric for the search for the weights.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import numpyro.distributions as dist
from scipy.linalg import cho_solve, lapack, solve_triangular

from ppmodels.inference.core._density import Point, Start
from ppmodels.inference.core._newton import Optimum, newton, out_of_iterations
from ppmodels.inference.core._repair import MAX_ITER
from ppmodels.structures import Regression

_STEPS = 30
_UNBOUNDED = "the spreads of its weights grow without bound, as when many events are tied or nearly so"


class Quadratic:
    """The posterior of the logs of the spreads, with the likelihood as a quadratic about some weights."""

    def __init__(self, regression: Regression, prior: Any, weights: np.ndarray) -> None:
        self.regression = regression
        self.prior = prior
        self.curvature = regression.likelihood.curvature(weights)
        self.pull = regression.likelihood.likelihood(weights)[1] + self.curvature @ weights
        self.members = regression.groups == np.arange(regression.groups.max() + 1)[:, None]

    def precisions(self, log_spreads: np.ndarray) -> np.ndarray:
        return (self.regression.scales * np.exp(log_spreads @ self.members)) ** -2.0

    def given(self, log_spreads: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log posterior, the mean of the weights, and the lower Cholesky factor of their precision."""
        precisions = self.precisions(log_spreads)
        lower = np.linalg.cholesky(self.curvature + np.diag(precisions))
        mean = cho_solve((lower, True), self.pull, check_finite=False)
        value = (self.pull @ mean + np.log(precisions).sum()) / 2 - np.log(np.diag(lower)).sum()
        if isinstance(self.prior, dist.Distribution):
            value -= np.sum(((log_spreads - np.asarray(self.prior.loc)) / np.asarray(self.prior.scale)) ** 2) / 2
        return value, mean, lower

    def at(self, log_spreads: np.ndarray) -> Point:
        value, mean, lower = self.given(log_spreads)
        roots = np.sqrt(self.precisions(log_spreads))
        triangle = lapack.dpotri(lower, lower=1)[0]
        covariance = (triangle + np.tril(triangle, -1).T) * np.outer(roots, roots)
        scores = mean * roots
        squares = self.members @ (scores**2 + np.diag(covariance))
        pairs = self.members @ (covariance * (4 * np.outer(scores, scores) + 2 * covariance)) @ self.members.T
        firmness = np.broadcast_to(np.asarray(self.prior.scale) ** -2.0, log_spreads.shape)
        gradient = squares - self.members.sum(axis=1) - firmness * (log_spreads - np.asarray(self.prior.loc))
        return Point(log_spreads, value, np.nan, gradient, pairs - np.diag(2 * squares + firmness))


@dataclass(frozen=True)
class Peak:
    quadratic: Quadratic
    log_spreads: np.ndarray
    weights: np.ndarray
    log_likelihood: float
    spreads: Optimum | None
    failure: str | None = None


def _climbed(quadratic: Quadratic, log_spreads: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The mode of the weights, its log-likelihood, and what was gained on the way."""
    from scipy.optimize import minimize

    precisions = quadratic.precisions(log_spreads)
    lower = quadratic.given(log_spreads)[2]
    values = []

    def at(move: np.ndarray) -> np.ndarray:
        return weights + solve_triangular(lower, move, lower=True, trans=1, check_finite=False)

    def cost(move: np.ndarray) -> tuple[float, np.ndarray]:
        point = at(move)
        value, gradient = quadratic.regression.likelihood.likelihood(point)
        values.append(precisions @ point**2 / 2 - value)
        return values[-1], solve_triangular(lower, precisions * point - gradient, lower=True, check_finite=False)

    options = {"maxiter": _STEPS, "ftol": 0, "gtol": 0.01, "maxcor": _STEPS}
    found = minimize(cost, np.zeros(len(weights)), jac=True, method="L-BFGS-B", options=options)
    best = at(found.x)
    return best, precisions @ best**2 / 2 - found.fun, values[0] - found.fun


def _best_spreads(quadratic: Quadratic, log_spreads: np.ndarray, tol: float) -> Optimum | None:
    """None if they grow until the prior is lost in rounding, as they can under a quadratic about poor weights."""
    start = Start(log_spreads, np.full(len(log_spreads), 0.3), np.ones(len(log_spreads), dtype=bool))
    try:
        return newton(quadratic, start, MAX_ITER, tol / 10, lambda: None)
    except np.linalg.LinAlgError:
        return None


def peak_of(regression: Regression, prior: Any, max_iter: int, tol: float, tick: Any) -> Peak:
    is_learned = isinstance(prior, dist.Distribution)
    n_groups = regression.groups.max() + 1
    log_spreads = np.zeros(n_groups) + (np.asarray(prior.loc) if is_learned else np.log(prior))
    weights = np.zeros(len(regression.groups))
    spreads = None
    for done in range(max_iter):
        quadratic = Quadratic(regression, prior, weights)
        moved = 0.0
        if is_learned and done:
            spreads = _best_spreads(quadratic, log_spreads, tol)
            if spreads is None:
                log_spreads = np.zeros(n_groups) + np.asarray(prior.loc)
                moved = np.inf
            else:
                log_spreads = spreads.point.z
                moved = spreads.history[-1] - spreads.history[0]
        weights, log_likelihood, gain = _climbed(quadratic, log_spreads, weights)
        peak = Peak(quadratic, log_spreads, weights, log_likelihood, spreads, spreads.failure if spreads else None)
        tick()
        if done and moved < tol and gain < 10 * tol:
            return peak
        if moved == np.inf and gain < tol:
            return replace(peak, failure=_UNBOUNDED)
    return replace(peak, failure=out_of_iterations(max_iter))

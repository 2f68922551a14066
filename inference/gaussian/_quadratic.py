"""A latent block whose likelihood is replaced by a quadratic, so that no change of its hyperparameters reads the data.

A block whose Hessian is dear is searched and integrated over with it: each Hessian gives a quadratic, under which the
sds of its groups are found exactly, and which is then the metric of a search for the mode.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ppmodels._matrices._banded import Cholesky, Symmetric, factorised
from ppmodels.inference.core._density import Point, Start
from ppmodels.inference.core._newton import Optimum, newton, out_of_iterations
from ppmodels.inference.core._options import MAX_ITER
from ppmodels.inference.gaussian._conditional import Conditional, FieldBlock

_STEPS = 30
_FACTORISING_BUDGET = 1e10
# The factors of a larger block are made again when they are needed, for the memory that they would take.
_LARGEST_KEPT = 1000
_UNBOUNDED = "the sds of its weights grow without bound, as when many events are tied or nearly so"


class Whitening(NamedTuple):
    """At some hyperparameters: the prior's precision, and the factor of the posterior's.

    ``constant`` is their log prior, plus the log of the ratio of the two Gaussians' normalisers.
    """

    theta: np.ndarray
    precision: Symmetric
    factor: Cholesky
    constant: float


class Quadratic(FieldBlock):
    """The log-likelihood is ``level + linear @ x - x @ curvature @ x / 2``, true in value and slope at a point."""

    def __init__(self, block: FieldBlock, x: np.ndarray, curvature: Symmetric | None = None) -> None:
        vars(self).update(vars(block))
        self.curvature = self.field.safe_curvature(x) if curvature is None else curvature
        value, gradient = self.field.likelihood(x)
        self.linear = gradient + self.curvature @ x
        self.level = value - x @ (gradient + self.linear) / 2
        self.held_skew = np.zeros(self.size)
        first = 2 ** int(np.log2(np.clip(_FACTORISING_BUDGET / self.size**3, 32, 256)))
        self.n_nodes = first, 2 * first

    def whitening(self, theta: np.ndarray) -> Whitening:
        prior, log_prior = self.prior(theta)
        factor = factorised(prior.matrix + self.curvature)
        return Whitening(theta, prior.matrix, factor, log_prior + (prior.log_determinant - factor.log_determinant) / 2)

    def given(self, theta: np.ndarray, guess: np.ndarray, near: Conditional | None = None) -> Conditional:
        try:
            at = self._under(self.whitening(theta))
        except np.linalg.LinAlgError:
            return Conditional(self, theta, guess, -np.inf, -np.inf, None)
        return at if near is None or self.size <= _LARGEST_KEPT else replace(at, factor=None)

    def _under(self, whitening: Whitening) -> Conditional:
        mode = whitening.factor.solve(self.linear)
        value = whitening.constant + self.level + self.linear @ mode / 2
        return Conditional(self, whitening.theta, mode, value, np.nan, whitening.factor)

    def skew(self, at: Conditional) -> np.ndarray:
        return self.held_skew

    def remainders(self, at: Conditional, steps: np.ndarray) -> np.ndarray:
        xs = at.mode + steps
        values = [self.field.likelihood(x)[0] + x @ (self.curvature @ x) / 2 for x in xs]
        return values - xs @ self.linear - self.level

    def at(self, theta: np.ndarray) -> Point:
        """The marginal posterior of the logs of its groups' sds, in closed form."""
        whitening, groups, prior = self.whitening(theta), self.field.groups, self.hyper.at(theta)
        assert groups is not None
        at = self._under(whitening)
        roots = np.sqrt(whitening.precision.diagonal())
        covariance = at.covariance.band[0] * np.outer(roots, roots)
        scores = at.mode * roots
        squares = groups @ (scores**2 + np.diag(covariance))
        pairs = groups @ (covariance * (4 * np.outer(scores, scores) + 2 * covariance)) @ groups.T
        gradient = squares - groups.sum(axis=1) + prior.gradient
        return Point(theta, at.value, np.nan, gradient, pairs - np.diag(2 * squares) + prior.hessian)


def search_by_quadratics(
    block: FieldBlock, start: Start, max_iter: int, tol: float, tick: Callable[[], Any], seed: int
) -> tuple[Conditional, Optimum]:
    start = replace(start, scale=0.3 * start.scale)
    theta, x = start.z, block.field.start()
    optimum = Optimum(Point(theta, np.nan, np.nan, 0 * theta, -np.eye(len(theta))), start, ())
    failure: str | None = out_of_iterations(max_iter)
    for done in range(max_iter):
        quadratic = Quadratic(block, x)
        moved = 0.0
        if len(theta) and done:
            try:
                optimum = newton(quadratic, replace(start, z=theta), MAX_ITER, tol / 10, lambda: None)
                theta, moved = optimum.point.z, optimum.history[-1] - optimum.history[0]
            except np.linalg.LinAlgError:  # under a quadratic about poor weights, until the prior is lost in rounding
                theta, moved = start.z, np.inf
        x, gain = _mode_along(quadratic, theta, x)
        tick()
        if (done and moved < tol and gain < 10 * tol) or (moved == np.inf and gain < tol):
            failure = _UNBOUNDED if moved == np.inf else optimum.failure
            break
    quadratic = Quadratic(block, x, quadratic.curvature)
    whitening = quadratic.whitening(theta)
    shift = _shift_to_the_mean(quadratic._under(whitening), np.random.default_rng([seed, 3]))
    quadratic.held_skew = -2 * (whitening.precision @ shift + quadratic.curvature @ shift)
    centre = replace(quadratic._under(whitening), mode=x, log_likelihood=block.field.likelihood(x)[0])
    return centre, replace(optimum, point=replace(optimum.point, z=theta), history=(), failure=failure)


def _mode_along(quadratic: Quadratic, theta: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, float]:
    """Under the true likelihood, and what was gained on the way."""
    from scipy.optimize import minimize

    whitening = quadratic.whitening(theta)
    factor, precisions = whitening.factor, whitening.precision.diagonal()
    costs = []

    def cost(move: np.ndarray) -> tuple[float, np.ndarray]:
        point = x + factor.unwhiten(move)
        value, gradient = quadratic.field.likelihood(point)
        costs.append(precisions @ point**2 / 2 - value)
        return costs[-1], factor.whiten(precisions * point - gradient)

    options = {"maxiter": _STEPS, "ftol": 0, "gtol": 0.01, "maxcor": _STEPS}
    found = minimize(cost, np.zeros(len(x)), jac=True, method="L-BFGS-B", options=options)
    return x + factor.unwhiten(found.x), costs[0] - found.fun


def _shift_to_the_mean(at: Conditional, rng: np.random.Generator) -> np.ndarray:
    """With no third derivatives, it is from the gradients at some draws."""
    check = at.gradient_check(rng)
    if check.moves_little and not check.passed:
        # The gradients are rough, and their mean is noise. One steep draw can make it any size.
        return 0 * check.move
    # A first-order step holds for about a standard deviation.
    return check.move / max(1, np.max(np.abs(check.move) / np.sqrt(at.block.variances(at))))

"""A latent Gaussian block given its hyperparameters: the mode, the Gaussian there, and the marginal likelihood.

``FieldBlock`` uses the banded structure that a model offers. ``DenseBlock`` has the same interface for any program.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ppmodels._core.parallel import run_each
from ppmodels._matrices._banded import Cholesky, Symmetric, factorised
from ppmodels.data._replicates import Records
from ppmodels.inference.core._approximation import GRADIENT_PAIRS, GradientCheck, by_gradients, in_pairs
from ppmodels.inference.core._density import Density, Start
from ppmodels.inference.core._newton import differences, rounding
from ppmodels.inference.core._program import Program
from ppmodels.inference.gaussian.blocks._latent import LatentGaussian, Precision
from ppmodels.models import Model
from ppmodels.models._model import PriorsOf

# The log determinant moves in step with the mode, so the mode must be far more exact than the value needs.
INNER_TOL = 1e-10
INNER_STEPS = 200
# At a node of the integration no derivative is taken.
_NODE_TOL = 1e-4
# In numbers read by the likelihood.
CHECKING_BUDGET = 5e7
_WORTH_THREADS = 200


@dataclass(frozen=True)
class Conditional:
    """``value`` is the Laplace approximation to the log posterior of ``theta``, or -inf if there is no mode.

    It includes any ``correction`` of a higher order.
    """

    block: Any
    theta: np.ndarray
    mode: np.ndarray
    value: float
    log_likelihood: float
    factor: Any
    correction: float = 0.0

    @cached_property
    def mean(self) -> np.ndarray:
        """A Poisson likelihood is skewed, so the mode overstates the log rate where events are few.

        The first-order correction is ``-covariance @ skew / 2``.
        """
        return self.block.mean(self)

    @cached_property
    def skew(self) -> np.ndarray:
        """For a banded block, the gradient of ``trace(covariance @ curvature)``."""
        return self.block.skew(self)

    @cached_property
    def curvature(self) -> Symmetric:
        """For a banded block, the likelihood's."""
        return self.block.field.curvature(self.mode)

    @cached_property
    def covariance(self) -> Symmetric:
        """For a banded block."""
        return self.factor.selected_inverse()

    def forget(self) -> None:
        """Free the covariance, which is as large as the factor."""
        self.__dict__.pop("covariance", None)

    @cached_property
    def gradient(self) -> np.ndarray:
        return self.block.gradient(self)

    def gradient_check(self, rng: np.random.Generator) -> GradientCheck:
        block = self.block
        noise = in_pairs(rng, block.size, int(np.clip(CHECKING_BUDGET / block.cost, 16, GRADIENT_PAIRS)))
        xs = block.draw(self, noise.reshape(-1, block.size))
        offsets = (xs - self.mean).reshape(noise.shape)
        return by_gradients(offsets, block.newton_steps(self, xs).reshape(noise.shape) + offsets, block.variances(self))


def side_by_side(block: Any, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Work at several values of a block's hyperparameters."""
    return run_each(function, items, None, "", False, threads=block.takes_threads)


class FieldBlock:
    # How many quasi-random nodes stand for three or more hyperparameters: at first, and at most.
    n_nodes = 32, 512

    def __init__(self, model: Model, records: Records, field: LatentGaussian, use_priors: bool = True) -> None:
        self.model, self.records, self.field, self.size = model, records, field, field.size
        self.cost, self.tol = field.cost, field.tol
        self.hyper = Density(PriorsOf(model, field.hyperparameters), records, use_priors)
        self.takes_threads = field.is_reentrant and field.is_concave and field.size >= _WORTH_THREADS
        self.is_fixed = set(field.hyperparameters) <= set(model.fixed())

    def start(self, seed: int) -> tuple[Start, np.ndarray]:
        if self.is_fixed:
            return Start(np.zeros(0), np.zeros(0), np.zeros(0, bool)), self.field.start()
        return self.hyper.start(self.model._starts(self.records)[0]), self.field.start()

    def prior(self, theta: np.ndarray) -> tuple[Precision, float]:
        """The block's precision, and the hyperparameters' log prior."""
        if self.is_fixed:
            return self.field.prior(self.model.fixed()), 0.0
        hyper, log_prior = jax.device_get(self.hyper.call(_hyper, theta))
        return self.field.prior(hyper), float(log_prior)

    def given(self, theta: np.ndarray, guess: np.ndarray, near: Conditional | None = None) -> Conditional:
        """With ``near`` it is a node of the integration, whose first steps borrow the curvature there."""
        tol = INNER_TOL if near is None else _NODE_TOL
        try:
            prior, log_prior = self.prior(theta)
            x, log_likelihood, joint, factor = self._mode(prior.matrix, guess, near, tol)
        except np.linalg.LinAlgError:
            return Conditional(self, theta, guess, -np.inf, -np.inf, None)
        value = joint + log_prior + (prior.log_determinant - factor.log_determinant) / 2
        return Conditional(self, theta, x, value, log_likelihood, factor)

    def under(self, prior: Precision, guess: np.ndarray) -> Conditional:
        """The Gaussian alone, with no marginal likelihood. It raises a ``LinAlgError`` if there is no mode."""
        x, log_likelihood, _, factor = self._mode(prior.matrix, guess, None, _NODE_TOL)
        return Conditional(self, np.zeros(0), x, np.nan, log_likelihood, factor)

    def _mode(
        self, precision: Symmetric, x: np.ndarray, near: Conditional | None, tol: float
    ) -> tuple[np.ndarray, float, float, Cholesky]:
        """Newton's method, which keeps a factorisation for as long as its steps shrink quickly."""

        def evaluate(x: np.ndarray) -> tuple[float, float, np.ndarray]:
            (log_likelihood, slope), penalty = self.field.likelihood(x), precision @ x
            return log_likelihood, log_likelihood - x @ penalty / 2, slope - penalty

        log_likelihood, joint, slope = evaluate(x)
        for attempt in range(INNER_STEPS):
            is_exact = near is None or attempt > 0
            try:
                factor = factorised(precision + (self.field.curvature(x) if is_exact else near.curvature))  # type: ignore[union-attr]
            except np.linalg.LinAlgError:
                factor = factorised(precision + self.field.safe_curvature(x))
                is_exact = False
            previous = np.inf
            while True:
                step = factor.solve(slope)
                gain = step @ slope / 2
                if is_exact and gain < tol and previous == np.inf:
                    return x, log_likelihood, joint, factor
                if gain < tol / 10 or gain > previous / 4:
                    break
                # A nearly singular prior leaves the value noisier than the slope, so tiny steps are trusted.
                while (trial := evaluate(x + step))[1] < joint - rounding(joint) and step @ slope > 1e-5:
                    step = step / 3
                x, (log_likelihood, joint, slope), previous = x + step, trial, gain
        raise np.linalg.LinAlgError("no mode")

    def skew(self, at: Conditional) -> np.ndarray:
        return self.field.curvature_slope(at.mode, at.covariance)

    def mean(self, at: Conditional) -> np.ndarray:
        return at.mode - at.factor.solve(at.skew) / 2

    def expected_log_prior(self, at: Conditional) -> Callable[[np.ndarray], float]:
        """EM's surrogate as a function of theta. At ``at.theta`` its gradient is that of the marginal likelihood."""
        mean, covariance = at.mean, at.covariance

        def surrogate(theta: np.ndarray) -> float:
            try:
                prior, log_prior = self.prior(theta)
            except np.linalg.LinAlgError:
                return -np.inf
            square = (2 * mean - at.mode) @ (prior.matrix @ at.mode) + prior.matrix.inner(covariance)
            return log_prior + (prior.log_determinant - square) / 2

        return surrogate

    def gradient(self, at: Conditional) -> np.ndarray:
        return differences(self.expected_log_prior(at), at.theta, np.full(len(at.theta), 1e-3))

    def draw(self, at: Conditional, noise: np.ndarray) -> np.ndarray:
        steps = at.factor.unwhiten(noise.T).T
        return np.add(steps, at.mean, out=steps)

    def log_ratios(self, at: Conditional, xs: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Of the posterior over the Gaussian. The prior and the likelihood's first two orders cancel."""
        steps = xs - at.mode
        return self.remainders(at, steps) + (steps - (at.mean - at.mode) / 2) @ at.skew / 2

    def remainders(self, at: Conditional, steps: np.ndarray) -> np.ndarray:
        return self.field.remainders(at.mode, steps)

    def newton_steps(self, at: Conditional, xs: np.ndarray) -> np.ndarray:
        """The Gaussian's covariance times the log joint's gradient, at each row."""
        return at.factor.solve(self._gradients(at, xs).T).T

    def departures(self, at: Conditional, noise: np.ndarray) -> np.ndarray:
        """Of the log joint's gradient from the Gaussian's, in whitened steps from the mode."""
        return at.factor.whiten(self._gradients(at, at.mode + at.factor.unwhiten(noise.T).T).T).T + noise

    def _gradients(self, at: Conditional, xs: np.ndarray) -> np.ndarray:
        gradients = np.array([self.field.likelihood(x)[1] for x in xs])
        return gradients - (self.prior(at.theta)[0].matrix @ xs.T).T

    def variances(self, at: Conditional) -> np.ndarray:
        return at.covariance.diagonal()

    def params(self, thetas: np.ndarray, xs: np.ndarray) -> dict[str, np.ndarray]:
        fixed = {
            name: np.broadcast_to(value, xs.shape[:-1] + value.shape) for name, value in self.model.fixed().items()
        }
        values = self.field.params(xs) | ({} if self.is_fixed else self.hyper.constrain(thetas)) | fixed
        return {each.name: np.asarray(values[each.name]) for each in self.model.parameters if each.name in values}


def _hyper(program: Program, theta: Any) -> Any:
    return program.params(theta), program.weighted_prior(theta)

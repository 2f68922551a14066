"""A field to which something else is added at each event, as one block: its weights, and then the other parameters.

With ``p`` the field's share of the intensity at an event, the likelihood is the field's own, with each event counted
``p`` times and ``p (1 - p)`` taken from its curvature. It is not concave, but near its mode the posterior is.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad
from ppmodels._matrices._banded import Symmetric
from ppmodels.data._replicates import Records
from ppmodels.inference.core._density import Density
from ppmodels.inference.core._newton import newton
from ppmodels.inference.core._program import Program
from ppmodels.inference.core._search import starts_of
from ppmodels.inference.gaussian.blocks._design import Design
from ppmodels.inference.gaussian.blocks._latent import LatentGaussian, Precision
from ppmodels.inference.gaussian.blocks._sum_of_terms import SumOfTerms
from ppmodels.models._life_cycle import refined
from ppmodels.models._model import Model

# The other parameters start where they would be under a constant rate, and a trial step may go only so far from there.
_FURTHEST = 12.0
_SMALL_MOVE = 0.04
# With fewer, the true likelihood is quick enough, and the other parameters are too loose to linearise in.
_MANY_EVENTS = 1500


class FieldAndRest(LatentGaussian):
    """``field`` is the baseline as if it were the whole intensity, and ``rest`` a model of the other parameters."""

    title = "a banded Gaussian field, with the other parameters in its border"
    is_concave = False
    # The slope in the hyperparameters leaves out a small part, so their mode is found to a fifth of an sd.
    tol = 0.02

    def __init__(self, field: SumOfTerms, rest: Model, records: Records) -> None:
        self.field = field
        self.rest = Density(rest, records)
        self.hyperparameters = field.hyperparameters
        rows = field.events()
        self.design = Design(rows.index, rows.factors, rows.first_width, field.layout)
        self.base = rows.base[self.design.order]
        self.events = rows.source[self.design.order]
        self.first = newton(self.rest, starts_of(self.rest, 0)[0], 30, 0.1, lambda: None).point.z
        self._laid_out_at = np.full(len(self.first), np.inf)
        self._keep_up_with(self.first)
        self.size = self.field.size + len(self.first)
        self.layout = replace(self.field.layout, p=self.field.layout.p + len(self.first))
        self._latest: tuple[np.ndarray, Any] | None = None

    def _keep_up_with(self, z: np.ndarray) -> None:
        """The rest is smooth only about the parameters that its sums were laid out for."""
        if np.abs(z - self._laid_out_at).max(initial=0) > _SMALL_MOVE:
            self._laid_out_at = z.copy()
            finer = refined(self.rest.model, self.rest.constrain(z), self.rest.records)
            self.rest = self.rest if finer is None else Density(finer, self.rest.records)

    def start(self) -> np.ndarray:
        return np.append(self.field.start(), self.first)

    def _split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return x[..., : self.field.size], x[..., self.field.size :]

    def _widened(self, matrix: Symmetric, cross: np.ndarray, corner: np.ndarray) -> Symmetric:
        n = self.layout.n
        whole = np.block([[matrix.corner, cross[n:]], [cross[n:].T, corner]])
        return Symmetric(self.layout, matrix.band, np.hstack([matrix.border, cross[:n]]), whole)

    def _unlinked(self, matrix: Symmetric, corner: np.ndarray) -> Symmetric:
        return self._widened(matrix, np.zeros((self.field.size, len(corner))), corner)

    def prior(self, hyper: Mapping[str, Any]) -> Precision:
        """That of the other parameters is part of the likelihood."""
        own = self.field.prior(hyper)
        return Precision(self._unlinked(own.matrix, np.zeros((len(self.first),) * 2)), own.log_determinant)

    def _called(self, function: Callable[..., Any], x: np.ndarray) -> tuple[np.ndarray, Any]:
        weights, z = self._split(x)
        logs = self.base + self.design.product(weights)
        by_event = np.empty(len(logs))
        by_event[self.events] = np.minimum(logs, 300)
        return logs, jax.device_get(self.rest.call(function, z, pad(by_event)))

    def _first(self, x: np.ndarray) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
        """The field's log at each event, the rest's log density, its gradient, and the field's share at each event."""
        logs, (rest, (slope, shares)) = self._called(_first_order, x)
        return logs, rest, slope, shares[self.events]

    def likelihood(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        weights, z = self._split(x)
        if np.abs(z - self.first).max(initial=0) > _FURTHEST:
            return -np.inf, np.zeros(self.size)
        logs, rest, slope, shares = self._first(x)
        value, gradient = self.field.likelihood(weights)
        gradient = np.append(gradient + self.design.adjoint(shares - 1), slope)
        if not np.isfinite(rest + gradient.sum()):
            return -np.inf, np.zeros(self.size)
        return value - logs.sum() + float(rest), gradient

    def value(self, x: np.ndarray) -> float:
        logs, rest = self._called(_objective, x)
        found = self.field.value(self._split(x)[0]) - logs.sum() + float(rest)
        return found if np.isfinite(found) else -np.inf

    def stand_in(self, x: np.ndarray) -> LatentGaussian:
        return _Linearised(self, x) if len(self.events) >= _MANY_EVENTS else self

    def _second(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The field's share at each event, the slopes of those in the other parameters, and their own Hessian."""
        if self._latest is None or not np.array_equal(self._latest[0], x):
            self._keep_up_with(self._split(x)[1])
            (hessian, slopes), shares = self._called(_second_order, x)[1]
            self._latest = x.copy(), (shares[self.events], slopes[self.events], (hessian + hessian.T) / 2)
        return self._latest[1]

    def curvature(self, x: np.ndarray) -> Symmetric:
        shares, slopes, hessian = self._second(x)
        own = self.field.curvature(self._split(x)[0]) + self.design.gram(-shares * (1 - shares))
        cross = np.reshape([self.design.adjoint(-column) for column in slopes.T], (-1, self.field.size)).T
        return self._widened(own, cross, -hessian)

    def safe_curvature(self, x: np.ndarray) -> Symmetric:
        """As if it were known which events are the field's."""
        sizes, axes = np.linalg.eigh(self._second(x)[2])
        return self._unlinked(self.field.curvature(self._split(x)[0]), (axes * (np.abs(sizes) + 1)) @ axes.T)

    def curvature_slope(self, x: np.ndarray, covariance: Symmetric) -> np.ndarray:
        """For the field's many weights. The few other parameters add little to the trace."""
        p = self.field.layout.p
        own = Symmetric(self.field.layout, covariance.band, covariance.border[:, :p], covariance.corner[:p, :p])
        shares, slopes, _ = self._second(x)
        weights = -(1 - 2 * shares) * self.design.variances(own)
        along = self.field.curvature_slope(self._split(x)[0], own) + self.design.adjoint(
            weights * shares * (1 - shares)
        )
        return np.append(along, weights @ slopes)

    def params(self, x: np.ndarray) -> dict[str, np.ndarray]:
        weights, z = self._split(x)
        return self.rest.constrain(z) | self.field.params(weights)


class _Linearised(FieldAndRest):
    """The log of what is added at each event is linear in the other parameters, and all else is quadratic in them.

    So it reads each event once, and not each pair. At one point it has the true gradient and Hessian.
    """

    def __init__(self, true: FieldAndRest, x: np.ndarray) -> None:
        shares, slopes, hessian = true._second(x)
        vars(self).update(vars(true))
        logs, level, gradient, _ = true._first(x)
        shares = np.clip(shares, 1e-12, 1 - 1e-12)
        self.centre = self._split(x)[1]
        self.log_added = logs + np.log1p(-shares) - np.log(shares)
        self.log_slopes = -slopes / (shares * (1 - shares))[:, None]
        self.level = level - np.sum(logs - np.log(shares))
        self.gradient = gradient - (1 - shares) @ self.log_slopes
        self.hessian = hessian + self.log_slopes.T @ slopes

    def value(self, x: np.ndarray) -> float:
        return self.likelihood(x)[0]

    def _first(self, x: np.ndarray) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
        weights, z = self._split(x)
        logs, step = self.base + self.design.product(weights), z - self.centre
        totals = np.logaddexp(logs, self.log_added + self.log_slopes @ step)
        shares = np.exp(logs - totals)
        rest = totals.sum() + self.level + step @ (self.gradient + self.hessian @ step / 2)
        return logs, rest, (1 - shares) @ self.log_slopes + self.gradient + self.hessian @ step, shares

    def _second(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        shares = self._first(x)[3]
        slopes = -(shares * (1 - shares))[:, None] * self.log_slopes
        return shares, slopes, self.hessian - self.log_slopes.T @ slopes


def _objective(program: Program, z: Any, logs: Any) -> Any:
    return replace(program, packed=program.packed.with_background(jnp.exp(logs))).log_density(z)


def _first_order(program: Program, z: Any, logs: Any) -> Any:
    return jax.value_and_grad(_objective, (1, 2))(program, z, logs)


def _second_order(program: Program, z: Any, logs: Any) -> Any:
    def slopes(z: Any) -> Any:
        found = _first_order(program, z, logs)[1]
        return found, found[1]

    return jax.jacfwd(slopes, has_aux=True)(z)

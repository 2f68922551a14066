"""A log-Gaussian Cox process as a latent Gaussian block: the spline's weights, then the free linear terms."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.banded import Symmetric
from ppmodels.distributions._field import split_features
from ppmodels.distributions._poisson_terms import Terms
from ppmodels.distributions._quadrature import gauss
from ppmodels.models._field_operators import OnGrid, Scattered
from ppmodels.models._field_priors import FieldPrior, band_layout
from ppmodels.models._latent import Precision


@dataclass(frozen=True)
class LinearTerms:
    """The intercept, the coefficients and the offset's 1, as ``mean + loadings @ x`` for standard normal ``x``."""

    mean: np.ndarray
    loadings: np.ndarray


class CoxField:
    """The ``LatentField`` of a rate ``exp(spline + linear terms)``."""

    hyperparameters: tuple[str, ...] = ("length_scale", "field_sd")

    def __init__(self, prior: FieldPrior, linear: LinearTerms, terms: Terms) -> None:
        self.basis, self.linear = prior.basis, linear
        self.operator: OnGrid | Scattered
        if terms.cells is None:
            exposure = np.outer(terms.exposure, gauss(terms.nodes.shape[1])[1]).ravel()
            nodes = terms.nodes.reshape(len(exposure), -1)[exposure > 0]
            index, values, features = split_features(nodes, len(linear.mean))
            self.operator = Scattered(index, values, self.basis.n_basis)
        else:
            (axes, inside, features), exposure = terms.cells, terms.exposure[:, 0]
            self.operator, features = OnGrid(axes, inside[exposure > 0]), features[exposure > 0]
        self.columns = np.ascontiguousarray((features @ linear.loadings).T)
        self.base = features @ linear.mean + np.log(exposure[exposure > 0])
        self.totals = np.append(terms.events[0], terms.events[1] @ linear.loadings)
        self.constant = float(terms.events[1] @ linear.mean)
        self.size, self.layout = len(self.totals), band_layout(self.basis, prior.reach, len(self.columns))
        self.slots = self.layout.slots(self.operator.rows, self.operator.columns)
        # A change of field_sd alone needs no new factorisation.
        self._unit_precision = functools.lru_cache(4)(lambda length_scale: prior.precision(length_scale, self.layout))

    def prior(self, hyper: Mapping[str, Any]) -> Precision:
        (band, log_determinant), sd = self._unit_precision(float(hyper["length_scale"])), hyper["field_sd"]
        n, p = self.layout.n, self.layout.p
        matrix = Symmetric(self.layout, band / sd**2, np.zeros((n, p)), np.eye(p))
        return Precision(matrix, log_determinant - 2 * n * float(np.log(sd)))

    def likelihood(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        masses = self._masses(x)
        return self.constant + float(self.totals @ x - masses.sum()), self.totals - self._adjoint(masses)

    def curvature(self, x: np.ndarray) -> Symmetric:
        masses = self._masses(x)
        weighted = self.columns * masses
        border = np.reshape([self.operator.adjoint(row) for row in weighted], (self.layout.p, self.layout.n)).T
        band = self.layout.band(self.slots, self.operator.gram(masses))
        return Symmetric(self.layout, band, border, weighted @ self.columns.T)

    def curvature_slope(self, x: np.ndarray, covariance: Symmetric) -> np.ndarray:
        variance = self.operator.variance(covariance.band.ravel()[self.slots[0]])
        for row, cross, own in zip(self.columns, covariance.border.T, covariance.corner, strict=True):
            variance = variance + row * (2 * self.operator.field(cross) + own @ self.columns)
        return self._adjoint(self._masses(x) * variance)

    def params(self, x: np.ndarray) -> dict[str, np.ndarray]:
        linear = self.linear.mean + x[..., self.layout.n :] @ self.linear.loadings.T
        weights = x[..., : self.layout.n].reshape(x.shape[:-1] + self.basis.shape)
        return {"intercept": linear[..., 0], "coef": linear[..., 1:-1], "weights": weights}

    def _masses(self, x: np.ndarray) -> np.ndarray:
        """The expected count at each node. The cap only keeps a wild trial step finite, and so rejected."""
        n = self.layout.n
        return np.exp(np.minimum(self.base + self.operator.field(x[:n]) + x[n:] @ self.columns, 300))

    def _adjoint(self, values: np.ndarray) -> np.ndarray:
        return np.append(self.operator.adjoint(values), self.columns @ values)

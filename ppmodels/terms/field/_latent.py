"""A log-Gaussian Cox process as a latent Gaussian block: the spline's weights, then the free linear terms."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import numpyro.distributions as dist

from ppmodels.distributions.poisson._setting import Terms
from ppmodels.domains._quadrature import gauss
from ppmodels.parameters._parameter import Parameter, Params
from ppmodels.structures import LatentField, Precision
from ppmodels.structures._banded import Symmetric
from ppmodels.terms._predictor import Predictor
from ppmodels.terms._term import Columns
from ppmodels.terms.block._pooled import OnNodes, PooledField
from ppmodels.terms.field._operators import OnGrid, Scattered
from ppmodels.terms.field._term import SplineField, split_features


@dataclass(frozen=True)
class LinearTerms:
    """The coefficients of all a predictor's columns, as ``mean + loadings @ x`` for standard normal ``x``.

    ``columns`` says which of them each parameter is.
    """

    mean: np.ndarray
    loadings: np.ndarray
    columns: dict[Parameter, slice]

    @classmethod
    def of(cls, predictor: Predictor, priors: Params) -> "LinearTerms | None":
        """None unless each is fixed or has a normal prior, and so joins the Gaussian block."""
        terms = [term for term in predictor.terms if isinstance(term, Columns) and term.width]
        size = sum(term.width for term in terms)
        means = np.ones(size)
        sds = np.zeros(size)
        columns = {}
        first = 0
        for term in terms:
            own = slice(first, first + term.width)
            first = own.stop
            for parameter in term.parameters:
                columns[parameter] = own
                prior = priors[parameter.name]
                if isinstance(prior, np.ndarray):
                    means[own] = prior
                elif type(prior) is dist.Normal:
                    means[own] = prior.loc
                    sds[own] = prior.scale
                else:
                    return None
        uncentre = np.eye(size)
        if predictor.is_centred and predictor.level is not None:
            for unit, column in zip(np.eye(size), uncentre.T, strict=True):
                params = {parameter.name: unit[own] for parameter, own in columns.items()}
                shifts = [term.mean_value(params) for term in terms]
                column[columns[predictor.level]] -= sum(shift for shift in shifts if shift is not None)
        return cls(uncentre @ means, (uncentre * sds)[:, np.flatnonzero(sds)], columns)


class CoxField(OnNodes):
    """For a rate ``exp(columns + field)``."""

    def __init__(self, field: SplineField, linear: LinearTerms, terms: Terms) -> None:
        self.hyperparameters = tuple(each.name for each in field.hyperparameters)
        self.basis = field.prior.basis
        self.linear = linear
        self.operator: OnGrid | Scattered
        if terms.cells is None:
            exposure = np.outer(terms.exposure, gauss(terms.nodes.shape[1])[1]).ravel()
            nodes = terms.nodes.reshape(len(exposure), -1)[exposure > 0]
            features, local = np.split(nodes, [len(linear.mean)], axis=1)
            self.operator = Scattered(*split_features(local), self.basis.n_basis)
        else:
            features, (axes, inside) = terms.cells
            exposure = terms.exposure[:, 0]
            features = features[exposure > 0]
            self.operator = OnGrid(axes, inside[exposure > 0])
        self.columns = np.ascontiguousarray((features @ linear.loadings).T)
        self.exposure = exposure[exposure > 0]
        self.base = features @ linear.mean + np.log(self.exposure)
        [column_totals], spline_totals = terms.events
        self.totals = np.append(spline_totals, column_totals @ linear.loadings)
        self.constant = float(column_totals @ linear.mean)
        self.size = len(self.totals)
        self.layout = field.band_layout(len(self.columns))
        self.slots = self.layout.slots(self.operator.rows, self.operator.columns)

        # A change of field_sd alone needs no new factorisation.
        @functools.lru_cache(4)
        def unit_precision(*scales: float) -> Precision:
            return field.precision(dict(zip(self.hyperparameters, (*scales, 1.0), strict=True)), border)

        border = len(self.columns)
        self._unit_precision = unit_precision
        self._latest: tuple[np.ndarray, np.ndarray] | None = None

    def rows_at(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
        """The log rate at some places, as ``AddedField`` takes it."""
        columns, local = np.split(features, [len(self.linear.mean)], axis=1)
        index, values = split_features(local)
        border = np.broadcast_to(self.layout.n + np.arange(self.layout.p), (len(index), self.layout.p))
        factors = np.hstack([values, columns @ self.linear.loadings])
        return np.hstack([index, border]), factors, columns @ self.linear.mean, index.shape[1]

    def prior(self, hyper: Params) -> Precision:
        unit = self._unit_precision(*(float(hyper[name]) for name in self.hyperparameters[:-1]))
        sd = hyper["field_sd"]
        matrix = replace(unit.matrix, layout=self.layout, band=unit.matrix.band / sd**2)
        return Precision(matrix, unit.log_determinant - 2 * self.layout.n * float(np.log(sd)))

    def likelihood(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        masses = self.masses(x)
        return self.constant + float(self.totals @ x - masses.sum()), self.totals - self._adjoint(masses)

    def curvature(self, x: np.ndarray) -> Symmetric:
        return self.gram(self.masses(x))

    def gram(self, weights: np.ndarray) -> Symmetric:
        weighted = self.columns * weights
        border = np.reshape([self.operator.adjoint(row) for row in weighted], (self.layout.p, self.layout.n)).T
        band = self.layout.band(self.slots, self.operator.gram(weights))
        return Symmetric(self.layout, band, border, weighted @ self.columns.T)

    def curvature_slope(self, x: np.ndarray, covariance: Symmetric) -> np.ndarray:
        return self._adjoint(self.masses(x) * self.variances(covariance))

    def variances(self, covariance: Symmetric) -> np.ndarray:
        variance = self.operator.variance(covariance.band.ravel()[self.slots[0]])
        for row, cross, own in zip(self.columns, covariance.border.T, covariance.corner, strict=True):
            variance = variance + row * (2 * self.operator.field(cross) + own @ self.columns)
        return variance

    def rows_of(self, nodes: np.ndarray) -> Any:
        from scipy.sparse import csr_array, hstack

        return hstack([self.operator.rows_of(nodes), csr_array(self.columns.T[nodes])], format="csr")

    def remainders(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        masses = self.masses(x)
        n = self.layout.n
        found = np.empty(len(steps))
        for row, step in enumerate(steps):
            change = self.operator.field(step[:n])
            change += np.dot(step[n:], self.columns)
            weighted = masses * change
            found[row] = weighted.sum() + weighted @ change / 2 - masses @ np.exp(np.minimum(change, 300, out=change))
        return found + masses.sum()

    def params(self, x: np.ndarray) -> dict[str, np.ndarray]:
        linear = self.linear.mean + x[..., self.layout.n :] @ self.linear.loadings.T
        weights = x[..., : self.layout.n].reshape(x.shape[:-1] + self.basis.shape)
        params = {
            each.name: linear[..., own].reshape(x.shape[:-1] + each.shape) for each, own in self.linear.columns.items()
        }
        return params | {"weights": weights}

    def masses(self, x: np.ndarray) -> np.ndarray:
        """The expected count at each node. The cap only keeps a wild trial step finite, and so rejected."""
        latest = self._latest
        if latest is None or not np.array_equal(latest[0], x):
            n = self.layout.n
            logs = self.base + self.operator.field(x[:n]) + x[n:] @ self.columns
            latest = self._latest = x.copy(), np.exp(np.minimum(logs, 300))
        return latest[1]

    def _adjoint(self, values: np.ndarray) -> np.ndarray:
        return np.append(self.operator.adjoint(values), self.columns @ values)


def cox_field(field: SplineField, linear: LinearTerms, terms: Terms) -> LatentField:
    on_nodes = CoxField(field, linear, terms)
    if terms.pools is None:
        return on_nodes
    return PooledField(on_nodes, terms.pools.bins[terms.exposure[:, 0] > 0], 0, terms.pools.counts)

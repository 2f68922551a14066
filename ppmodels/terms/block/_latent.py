"""A log-linear rate as one Gaussian vector: its largest random term or factor is the band, and the rest the border."""

import functools
from typing import Any

import numpy as np

from ppmodels.bases._basis import from_local
from ppmodels.distributions.poisson._setting import Table
from ppmodels.parameters._parameter import Params
from ppmodels.structures import LatentField, Precision
from ppmodels.structures._banded import Layout, Symmetric
from ppmodels.structures._sparse import SparseLayout
from ppmodels.terms._predictor import Predictor
from ppmodels.terms.block._design import Design
from ppmodels.terms.block._parts import Part, Rows, params_of
from ppmodels.terms.block._pooled import OnNodes, PooledField
from ppmodels.terms.block._sparse_design import SparseDesign
from ppmodels.terms.effects._random import Entries, RandomEffect

# Only to keep a wild trial step finite, and so rejected.
_HIGHEST_LOG = 300.0


class AdditiveField(OnNodes):
    """A term that is not linear, such as a detection function, enters the curvature through its slopes alone."""

    def __init__(self, predictor: Predictor, parts: list[Part], table: Table) -> None:
        self.predictor = predictor
        self.parts = parts
        self.size = sum(part.size for part in parts)
        self.curved = [part for part in parts if not part.is_linear]
        random = [each for each in predictor.terms if isinstance(each, RandomEffect)]
        self.hyperparameters = tuple(each.name for term in random for each in term.hyperparameters)
        self.layout = _layout(parts[0], self.size)
        self.priors = [_TermPrior(part, self.layout) for part in parts if isinstance(part.term, RandomEffect)]

        if self.curved and isinstance(self.layout, SparseLayout):
            raise ValueError("Beside a field on a network, every term must be linear, with normal priors.")
        linear = [part for part in parts if part.is_linear]
        self.events = Rows.of(linear, [part.observed for part in linear], table.counts, predictor.is_centred)
        self.totals = self.events.totals(self.size)
        self.constant = float(self.events.weights @ self.events.base)

        rows = Rows.of(linear, [part.features for part in linear], table.exposure, predictor.is_centred)
        index = rows.index
        factors = rows.factors
        self.n_linear = index.shape[1] - rows.first_width
        self.curved_entries = np.array(
            [k for part in self.curved for k in range(part.first, part.first + part.size)], int
        )
        if self.curved:
            index = np.hstack([index, np.tile(self.curved_entries, (len(index), 1))])
            factors = np.pad(factors, ((0, 0), (0, len(self.curved_entries))))
        kind: Any = SparseDesign if isinstance(self.layout, SparseLayout) else Design
        self.design = kind(index, factors, rows.first_width, self.layout)
        order = self.design.order
        self.base = (rows.base + np.log(rows.weights))[order]
        self.source = rows.source[order]
        self.channel = rows.channel[order]
        self.exposure = rows.weights[order]
        self._sparse_rows = None if table.pools is None else (index[order], factors[order])
        self._latest: tuple[np.ndarray, np.ndarray] | None = None

    def prior(self, hyper: Params) -> Precision:
        layout = self.layout
        is_random = isinstance(self.parts[0].term, RandomEffect)
        band, log_determinant = self.priors[0].at(hyper) if is_random else (self._identity, 0.0)
        corner = np.eye(layout.p)
        for each in self.priors[is_random:]:
            own = slice(each.part.first - layout.n, each.part.first + each.part.size - layout.n)
            corner[own, own], more = each.at(hyper)
            log_determinant += more
        return Precision(Symmetric(layout, band, np.zeros((layout.n, layout.p)), corner), log_determinant)

    @functools.cached_property
    def _identity(self) -> np.ndarray:
        entries = np.arange(self.layout.n)
        return self.layout.band(self.layout.slots(entries, entries), np.ones(len(entries)))

    def likelihood(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        masses = self.masses(x)
        value = self.constant + float(self.totals @ x - masses.sum())
        gradient = self.totals - self.design.adjoint(masses)
        for part in self.curved if len(self.events.source) else ():
            values, slopes = _at_rows(part, x, part.observed, self.events.source, self.events.channel)
            value += float(self.events.weights @ values)
            gradient[part.first : part.first + part.size] += self.events.weights @ slopes
        return value, gradient

    def curvature(self, x: np.ndarray) -> Symmetric:
        return self.design.gram(self.masses(x))

    def gram(self, weights: np.ndarray) -> Symmetric:
        return self.design.gram(weights)

    def variances(self, covariance: Symmetric) -> np.ndarray:
        return self.design.variances(covariance)

    def rows_of(self, nodes: np.ndarray) -> Any:
        assert self._sparse_rows is not None
        index, factors = self._sparse_rows
        return from_local(index[nodes], factors[nodes], self.size, True)

    def curvature_slope(self, x: np.ndarray, covariance: Symmetric) -> np.ndarray:
        masses = self.masses(x)
        return self.design.adjoint(masses * self.design.variances(covariance))

    def remainders(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        if self.curved:
            return super().remainders(x, steps)
        masses = self.masses(x)
        found = np.empty(len(steps))
        for row, step in enumerate(steps):
            change = self.design.product(step)
            found[row] = masses @ (change + change**2 / 2 - np.expm1(np.minimum(change, _HIGHEST_LOG)))
        return found

    def params(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return params_of(self.predictor, self.parts, x)

    def masses(self, x: np.ndarray) -> np.ndarray:
        """The expected count at each row. The design then holds the slopes at ``x``."""
        if self._latest is not None and np.array_equal(self._latest[0], x):
            return self._latest[1]
        linear = x.copy()
        linear[self.curved_entries] = 0
        logs = self.base + self.design.product(linear)
        column = self.n_linear
        for part in self.curved:
            values, slopes = _at_rows(part, x, part.features, self.source, self.channel)
            logs += values
            self.design.matrix.border[:, column : column + part.size] = slopes
            column += part.size
        self._latest = x.copy(), np.exp(np.minimum(logs, _HIGHEST_LOG))
        return self._latest[1]


def additive_field(predictor: Predictor, parts: list[Part], table: Table) -> LatentField | None:
    """None where a term that is not linear varies within bins."""
    if table.pools is None:
        return AdditiveField(predictor, parts, table)
    if not all(part.is_linear for part in parts):
        return None
    field = AdditiveField(predictor, parts, table)
    return PooledField(field, table.pools.bins[field.source], field.channel, table.pools.counts)


def _at_rows(part: Part, x: np.ndarray, features: np.ndarray, source: Any, channel: Any) -> tuple[Any, Any]:
    values, slopes = part.linearised(x, features)
    own = source, channel % values.shape[1]
    return values[own], slopes[own]


def _layout(band: Part, size: int) -> Layout:
    """The channels' and the levels' weights, one set after another."""
    if not isinstance(band.term, RandomEffect):
        return Layout(np.arange(band.size), 1, size - band.size, False)
    rank, block, is_coupled, pattern = band.term.own_banding()
    if pattern is not None:
        return SparseLayout.of(pattern.repeated(band.size // len(rank)), size - band.size)
    ranks = np.add.outer(np.arange(0, band.size, len(rank)), rank).ravel()
    return Layout(ranks, block, size - band.size, is_coupled)


class _TermPrior:
    """A random term's precision, as the band or as a square of the corner."""

    def __init__(self, part: Part, layout: Layout) -> None:
        assert isinstance(part.term, RandomEffect)
        self.part = part
        self.term = part.term
        self.layout = layout if part.first == 0 else Layout(np.arange(part.size), part.size, 0)
        self.n_copies = part.size // self.term.per_level
        self._pattern: tuple[Entries, Any] | None = None
        # Most steps leave most terms' hyperparameters as they are.
        self._cached = functools.lru_cache(maxsize=3)(self._made)

    def at(self, hyper: Params) -> tuple[np.ndarray, float]:
        return self._cached(tuple(np.asarray(hyper[each.name], float).tobytes() for each in self.term.hyperparameters))

    def _made(self, key: tuple[bytes, ...]) -> tuple[np.ndarray, float]:
        pairs = zip(self.term.hyperparameters, key, strict=True)
        entries = self.term.own_precision({each.name: np.frombuffer(own).reshape(each.shape) for each, own in pairs})
        if self._pattern is None or not _has_places(self._pattern[0], entries):
            firsts = self.term.per_level * np.arange(self.n_copies)[:, None]
            self._pattern = (
                entries,
                self.layout.slots((firsts + entries.rows).ravel(), (firsts + entries.columns).ravel()),
            )
        band = self.layout.band(self._pattern[1], np.tile(entries.values, self.n_copies))
        return band if self.part.first == 0 else band[0], self.n_copies * entries.log_determinant


def _has_places(one: Entries, other: Entries) -> bool:
    return one.rows is other.rows or (
        np.array_equal(one.rows, other.rows) and np.array_equal(one.columns, other.columns)
    )

"""A sum of terms as one Gaussian vector: its largest random term or factor is the band, and the rest the border."""

import functools
from typing import Any

import numpy as np

from ppmodels._matrices._banded import Layout, Symmetric
from ppmodels._matrices._sparse import SparseLayout
from ppmodels.bases._basis import from_local
from ppmodels.distributions.poisson._setting import Table
from ppmodels.domains._grid import Grid
from ppmodels.inference.gaussian.blocks._design import Design, GridDesign, SparseDesign
from ppmodels.inference.gaussian.blocks._families import Derivatives, Family
from ppmodels.inference.gaussian.blocks._latent import LatentGaussian, Precision
from ppmodels.inference.gaussian.blocks._parts import Part, Rows, params_of
from ppmodels.parameters._parameter import Params
from ppmodels.terms._predictor import Predictor
from ppmodels.terms._rate import is_tensor
from ppmodels.terms.effects._effect import Effect
from ppmodels.terms.effects._random import Entries, RandomEffect

_EVENTS_AT_ONCE = 100_000


class SumOfTerms(LatentGaussian):
    """A term that is not linear, such as a detection function, enters the curvature through its slopes alone.

    Attributes:
        source, channel, exposure: Of each row of the design: its row and its column in the table, and its exposure.
    """

    def __init__(self, predictor: Predictor, parts: list[Part], table: Table, family: Family) -> None:
        self.predictor, self.parts, self.table, self.family = predictor, parts, table, family
        self.size = sum(part.size for part in parts)
        self.linear = [part for part in parts if part.is_linear]
        self.curved = [part for part in parts if not part.is_linear]
        self.is_reentrant = not self.curved
        self.curved_entries = np.array([each.first + k for each in self.curved for k in range(each.size)], int)
        random = predictor.of_kind(RandomEffect)
        self.hyperparameters = tuple(each.name for term in random for each in term.hyperparameters)
        self.layout = _layout(parts[0], self.size)
        self.priors = [_TermPrior(part, self.layout) for part in parts if isinstance(part.term, RandomEffect)]
        if self.curved and isinstance(self.layout, SparseLayout):
            raise ValueError("Beside a field on a network, every term must be linear, with normal priors.")

        self.totals, self.constant = np.zeros(self.size), 0.0
        for first in range(0, len(table.counts), _EVENTS_AT_ONCE):
            events = self.events(slice(first, first + _EVENTS_AT_ONCE))
            self.totals += events.totals(self.size)
            self.constant += float(events.weights @ events.base)
        rows, self.design = self._on_grid() or self._anywhere()
        order = self.design.order
        self.base = (rows.base + np.log(rows.weights))[order]
        self.source, self.channel, self.exposure = rows.source[order], rows.channel[order], rows.weights[order]
        self._latest: tuple[np.ndarray, np.ndarray, Derivatives] | None = None

    def events(self, chosen: slice = slice(None)) -> Rows:
        observed = [part.observed[chosen] for part in self.linear]
        return Rows.of(self.linear, observed, self.table.counts[chosen], self.predictor.is_centred)

    def _rows(self, parts: list[Part], weights: np.ndarray) -> Rows:
        return Rows.of(parts, [part.features for part in parts], weights, self.predictor.is_centred)

    def _on_grid(self) -> tuple[Rows, Any] | None:
        """For one channel's field along the axes of a grid, if the other terms are plain columns."""
        (field, *others), grid = self.parts, self.table.rule
        is_local = any(isinstance(part.term, Effect) and part.term.is_local for part in others)
        if not (is_tensor(field.term, grid) and isinstance(grid, Grid)) or is_local or self.curved:
            return None
        if self.predictor.n_channels > 1 or not others:
            return None
        rows = self._rows(others, self.table.exposure)
        return rows, GridDesign(field.term.axis_designs(grid), grid.inside[rows.source], rows.factors, self.layout)

    def _anywhere(self) -> tuple[Rows, Any]:
        """The columns of the terms that are not linear come last, and are filled in at each point."""
        rows = self._rows(self.linear, self.table.exposure)
        index, factors = rows.index, rows.factors
        if self.curved:
            index = np.hstack([index, np.tile(self.curved_entries, (len(index), 1))])
            factors = np.pad(factors, ((0, 0), (0, len(self.curved_entries))))
        kind: Any = SparseDesign if isinstance(self.layout, SparseLayout) else Design
        return rows, kind(index, factors, rows.first_width, self.layout)

    def rows_of(self, nodes: np.ndarray) -> Any:
        """Some rows of the design, as a sparse matrix."""
        chosen = np.zeros(self.table.exposure.shape)
        chosen[self.source[nodes], self.channel[nodes]] = 1
        rows = self._rows(self.linear, chosen)
        ranks = np.argsort(np.lexsort((self.source[nodes], self.channel[nodes])))
        return from_local(rows.index[ranks], rows.factors[ranks], self.size, True)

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
        cumulant = self.at(x)[1]
        value = self.constant + float(self.totals @ x - cumulant.value.sum())
        gradient = self.totals - self.design.adjoint(cumulant.first)
        for part in self.curved if self.table.counts.any() else ():
            events = np.nonzero(self.table.counts)
            values, slopes = _at_rows(part, x, part.observed, *events)
            value += float(self.table.counts[events] @ values)
            gradient[part.first : part.first + part.size] += self.table.counts[events] @ slopes
        return value, gradient

    def curvature(self, x: np.ndarray) -> Symmetric:
        return self.design.gram(self.at(x)[1].second)

    def curvature_slope(self, x: np.ndarray, covariance: Symmetric) -> np.ndarray:
        third = self.at(x)[1].third
        return self.design.adjoint(third * self.design.variances(covariance))

    def remainders(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        if self.curved:
            return super().remainders(x, steps)
        eta, cumulant = self.at(x)
        found = np.full(len(steps), cumulant.value.sum())
        for row, step in enumerate(steps):
            change = self.design.product(step)
            found[row] += cumulant.first @ change + (cumulant.second * change) @ change / 2
            found[row] -= self.family.cumulant(np.add(change, eta, out=change)).sum()
        return found

    def params(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return params_of(self.predictor, self.parts, x)

    def at(self, x: np.ndarray) -> tuple[np.ndarray, Derivatives]:
        """The predictor at each row, and the family's cumulant there. The design then holds the slopes at ``x``."""
        latest = self._latest
        if latest is None or not np.array_equal(latest[0], x):
            linear = x.copy()
            linear[self.curved_entries] = 0
            eta = self.base + self.design.product(linear)
            column = -len(self.curved_entries)
            for part in self.curved:
                values, slopes = _at_rows(part, x, part.features, self.source, self.channel)
                eta += values
                self.design.matrix.border[:, np.arange(column, column + part.size)] = slopes
                column += part.size
            latest = self._latest = x.copy(), eta, self.family.derivatives(eta)
        return latest[1:]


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
        # Most steps leave most terms' hyperparameters as they are, and a change of the sd alone needs no new inverse.
        self._cached = functools.lru_cache(maxsize=4)(self._made)

    def at(self, params: Params) -> tuple[np.ndarray, float]:
        hyper = self.term.hyper(params)
        sd = float(hyper.pop("sd")) if self.term.is_scaled_by_sd else 1.0
        band, log_determinant = self._cached(tuple(np.asarray(each, float).tobytes() for each in hyper.values()))
        return band if sd == 1 else band / sd**2, log_determinant - 2 * self.part.size * np.log(sd)

    def _made(self, key: tuple[bytes, ...]) -> tuple[np.ndarray, float]:
        known = zip(self.term.suffixes, self.term.hyperparameters, key, strict=False)
        entries = self.term.own_precision({name: np.frombuffer(own).reshape(each.shape) for name, each, own in known})
        band = self._dense_band(entries) if entries.rows is None else self._sparse_band(entries)
        return band if self.part.first == 0 else band[0], self.n_copies * entries.log_determinant

    def _dense_band(self, entries: Entries) -> np.ndarray:
        matrix = entries.values.reshape(1, self.term.per_level, -1)
        if self.n_copies == 1:
            return matrix
        if self.part.first:
            return np.kron(np.eye(self.n_copies), matrix)
        return matrix * (np.arange(2 * self.n_copies - 1) % 2 == 0)[:, None, None]

    def _sparse_band(self, entries: Entries) -> np.ndarray:
        pattern = self._pattern
        if pattern is None or not all(map(np.array_equal, pattern[0][:2], entries[:2])):
            firsts = self.term.per_level * np.arange(self.n_copies)[:, None]
            slots = self.layout.slots((firsts + entries.rows).ravel(), (firsts + entries.columns).ravel())
            pattern = self._pattern = entries, slots
        return self.layout.band(pattern[1], np.tile(entries.values, self.n_copies))

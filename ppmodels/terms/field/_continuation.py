"""A field beyond its basis: new weights drawn from the prior, given the fitted ones.

The new weights are drawn one at a time, outward, each from its Gaussian given those that are known by then. On a line
or a large basis only a stencil of neighbours is used, so the cost is linear. Away from the edges all weights see the
same stencil, which is solved once.
"""

from typing import Any

import numpy as np

from ppmodels._core.limits import check_limit
from ppmodels.bases import BSpline, Tensor
from ppmodels.bases._extended import extended, extended_size, numbers_of
from ppmodels.domains._region import mesh
from ppmodels.terms.field._priors import FieldPrior, Fine

# How many weights away the neighbours are along each axis, by dimension.
_STEPS = {1: (*range(1, 13), 16, 24), 2: (1, 2, 3, 6), 3: (1, 2)}
# Draws whose length scales differ by less than this share one set of regressions.
_ROUNDING = {1: 0.01, 2: 0.05, 3: 0.05}
_MOST_EXACT = 1000
# The share of a fine part is rounded to one of so many.
_SHARES = 20


def wider_basis(basis: Tensor, boxes: np.ndarray) -> Tensor:
    size = extended_size(basis, boxes)
    check_limit("weights", size, "Continuing the field so far beyond its window", 2000 * size, "Ask for less at a time")
    return extended(basis, boxes)


class Continuation:
    """From the weights of a prior's basis to those of ``basis``, which also covers some boxes ``(n, dim, 2)``.

    At ``length_scale`` the regressions are exact. Other length scales are rounded, in steps from that one.
    """

    def __init__(self, prior: FieldPrior, boxes: np.ndarray, length_scale: Any) -> None:
        self.lags: list[np.ndarray] = []
        self.prior = prior
        self.length_scale = length_scale
        self.basis = wider_basis(prior.basis, boxes)
        index = np.indices(self.basis.shape).reshape(self.basis.dim, -1).T
        numbers = np.column_stack([numbers_of(f)[own] for f, own in zip(self.basis.factors, index.T, strict=True)])
        is_new = ((numbers < 0) | (numbers >= prior.basis.shape)).any(axis=1)
        self.fitted = np.flatnonzero(~is_new)
        self.order = _outward(numbers, prior.basis.shape)[len(self.fitted) :]
        self.is_dense = self.basis.dim > 1 and self.basis.n_basis <= _MOST_EXACT
        if self.is_dense:
            self._use_all(index)
        else:
            self._find_stencils(index[self.order])
        self._solved: dict[Any, tuple[np.ndarray, np.ndarray]] = {}

    def drawn(
        self,
        fitted: np.ndarray,
        length_scale: Any,
        sd: float,
        rng: np.random.Generator | None,
        fine: Fine | None = None,
    ) -> np.ndarray:
        """All the weights, from the fitted ones. With no ``rng`` the new ones are at their conditional mean."""
        from ppmodels.terms.field._loops import fill_in_turn

        slopes, unit_sds = self._regressions(np.asarray(length_scale), fine)
        innovations = np.zeros(len(self.order))
        if rng is not None:
            innovations = float(sd) * unit_sds[self.stencil] * rng.standard_normal(len(self.order))
        weights = np.zeros(self.basis.n_basis)
        weights[self.fitted] = np.ravel(fitted)
        fill_in_turn(weights, self.order, self.neighbours, self.stencil, slopes, innovations)
        return weights.reshape(self.basis.shape)

    def _use_all(self, index: np.ndarray) -> None:
        """Each new weight has a stencil of its own, with every weight in it."""
        everything = np.append(self.fitted, self.order).astype(np.int32)
        self.stencil = np.arange(len(self.order))
        self.neighbours = np.tile(everything, (len(self.order), 1))
        self.lookup = np.zeros((1, 1), dtype=np.int64)
        for factor, own in zip(self.basis.factors, index[everything].T, strict=True):
            places = self.prior.places(factor)
            between = np.abs(places[:, None] - places).round(9)
            self.lags.append(np.unique(between))
            self.lookup = self.lookup * len(self.lags[-1]) + np.searchsorted(self.lags[-1], between)[np.ix_(own, own)]

    def _find_stencils(self, index: np.ndarray) -> None:
        """For the new weights, which are at ``index`` along the axes."""
        factors = self.basis.factors
        tables = [_neighbours_along(factor, _STEPS[len(factors)]) for factor in factors]
        choices = mesh([np.arange(table.shape[1]) for table in tables])
        neighbours = np.zeros((len(index), len(choices)), dtype=np.int32)
        used = np.ones(neighbours.shape, dtype=bool)
        lags, patterns = [], []
        for axis, (factor, table) in enumerate(zip(factors, tables, strict=True)):
            own = table[index[:, axis]][:, choices[:, axis]]
            used &= own >= 0
            neighbours = neighbours * factor.n_basis + np.maximum(own, 0)
            places = self.prior.places(factor)
            lags.append(np.where(table >= 0, places[table] - places[:, None], 0).round(9) + 0.0)
            patterns.append(np.unique(lags[-1], axis=0, return_inverse=True)[1].ravel()[index[:, axis]])
        turn = np.full(self.basis.n_basis, -1, dtype=np.int32)
        turn[self.order] = np.arange(len(self.order))
        used &= turn[neighbours] < turn[self.order, None]
        keys = np.column_stack([*patterns, np.packbits(used, axis=1)])
        _, examples, stencil = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.stencil = stencil.ravel()
        kept = np.argsort(~used[examples], axis=1, kind="stable")[:, : used.sum(axis=1).max()]
        self.used = np.take_along_axis(used[examples], kept, axis=1)
        self.neighbours = np.take_along_axis(neighbours, kept[self.stencil], axis=1)
        # The covariances within every stencil, the weight itself last, are looked up in one table of lags.
        self.lookup = np.zeros((1, 1, 1), dtype=np.int64)
        for axis, own in enumerate(lags):
            rows, row = np.unique(np.pad(own[index[examples, axis]], ((0, 0), (0, 1))), axis=0, return_inverse=True)
            between = np.abs(rows[:, :, None] - rows[:, None]).round(9)
            distinct = np.unique(between)
            members = np.pad(choices[kept, axis], ((0, 0), (0, 1)), constant_values=-1)
            which = np.searchsorted(distinct, between)[row.reshape(-1, 1, 1), members[:, :, None], members[:, None]]
            self.lookup = self.lookup * len(distinct) + which
            self.lags.append(distinct)

    def _regressions(self, length_scale: np.ndarray, fine: Fine | None) -> tuple[np.ndarray, np.ndarray]:
        """For each stencil, the slopes on its neighbours and the conditional sd for a field whose sd is 1."""
        rounding = _ROUNDING[self.basis.dim]
        steps = np.round(np.log(length_scale / self.length_scale) / rounding).astype(int)
        rounded = self.length_scale * np.exp(steps * rounding)
        if fine is not None:
            share = (np.floor(fine.share * _SHARES) + 0.5) / _SHARES
            fine = Fine(min(share, 1.0), np.where(fine.length_scale == length_scale, rounded, fine.length_scale))
        step = steps.tobytes(), fine and fine.share
        if step not in self._solved:
            table = self.prior.covariances(self.lags, rounded, fine)
            solve = self._solve_all if self.is_dense else self._solve_stencils
            self._solved[step] = solve(table.ravel()[self.lookup])
        return self._solved[step]

    def _solve_all(self, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row of the inverse Cholesky factor is a weight less its regression on the earlier ones, over its sd."""
        from scipy.linalg import solve_triangular

        root = np.linalg.cholesky(covariance)
        own = np.eye(len(root))[len(self.fitted) :]
        sd = root.diagonal()[len(self.fitted) :].copy()
        rows = solve_triangular(root, own.T, trans="T", lower=True).T
        return np.ascontiguousarray(own - sd[:, None] * rows), sd

    def _solve_stencils(self, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        both_used = self.used[:, :, None] & self.used[:, None]
        among = np.where(both_used, covariance[:, :-1, :-1], np.eye(self.used.shape[1]))
        with_own = covariance[:, -1, :-1] * self.used
        slopes = np.linalg.solve(among, with_own[..., None])[..., 0]
        variance = covariance[:, -1, -1] - np.sum(slopes * with_own, axis=1)
        return slopes, np.sqrt(np.maximum(variance, 0))


def _outward(numbers: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The fitted weights first. Then the box grows along each axis in turn, a slice at a time, upward first."""
    is_beyond = (numbers < 0) | (numbers >= shape)
    ranks = np.where(numbers < 0, numbers.max() - numbers, numbers)
    stage = (is_beyond * np.arange(1, len(shape) + 1)).max(axis=1)
    slice_rank = ranks[np.arange(len(ranks)), stage - 1]
    return np.lexsort((*ranks.T, slice_rank, stage))


def _neighbours_along(factor: BSpline, steps: tuple[int, ...]) -> np.ndarray:
    """For each function, the indices of itself and of those some steps to either side; -1 where there is none."""
    size = factor.n_basis
    offsets = np.array([0, *steps, *(-step for step in steps)], dtype=np.int32)
    if factor.periodic:
        if size <= 1.5 * len(offsets):  # so short a circle is taken whole
            offsets = np.arange(size, dtype=np.int32)
        return (np.arange(size, dtype=np.int32)[:, None] + np.unique(offsets % size)) % size
    table = np.arange(size, dtype=np.int32)[:, None] + offsets
    return np.where((table >= 0) & (table < size), table, -1)

"""A log-linear rate whose only random term is an intercept for each group. Each is integrated out on its own."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from ppmodels._core.threads import cores
from ppmodels.distributions.poisson._setting import Table
from ppmodels.structures import Marginal
from ppmodels.terms._predictor import Predictor
from ppmodels.terms.block._parts import Part, Rows, params_of

_NUMBERS_AT_ONCE = 100_000
# Draws are made in this many pieces, whatever the number of cores, so that a seed always gives the same ones.
_N_PIECES = 8
_NO_MOMENTS = np.zeros((0, 5))


def _rule(n: int) -> np.ndarray:
    """For an integral against nothing, over the root of two pi."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(n)
    return np.array([nodes, np.log(weights / weights.sum()) + nodes**2 / 2])


_RULES = _rule(7), _rule(21)


def _pieces(n: int) -> list[slice]:
    step = -(-n // _N_PIECES)
    return [slice(first, first + step) for first in range(0, n, step)]


class RandomIntercepts(Marginal):
    """``parts[0]`` holds the groups' effects, and all the parts are linear."""

    def __init__(self, predictor: Predictor, parts: list[Part], table: Table) -> None:
        from scipy.sparse import csr_array

        from ppmodels.terms.block import _intercept_loops

        self.loops = _intercept_loops
        self.predictor = predictor
        self.parts = parts
        self.spread = parts[0].term.parameters[0].name
        self.n_groups = parts[0].size
        self.size = sum(part.size for part in parts[1:])
        events = Rows.of(parts, [part.observed for part in parts], table.counts, predictor.is_centred)
        self.counts, self.totals = np.split(events.totals(self.n_groups + self.size), [self.n_groups])
        self.constant = float(events.weights @ events.base)

        rows = Rows.of(parts, [part.features for part in parts], table.exposure, predictor.is_centred)
        n = len(rows.base)
        self.base = rows.base + np.log(rows.weights)
        self.groups = rows.index[:, 0].astype(np.intp)
        self.membership = csr_array((np.ones(n), (self.groups, np.arange(n))), (self.n_groups, n))
        self.columns = np.zeros((self.size, n))
        for index, factors in zip(rows.index.T[1:], rows.factors.T[1:], strict=True):
            self.columns[index - self.n_groups, np.arange(n)] += factors
        self.cost = self.columns.size + 5 * n + 100 * self.n_groups
        self.guesses = np.zeros(self.n_groups)

    def _masses(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The expected count with no group effect: of each row, and of each group."""
        rows = np.exp(np.minimum(self.base + x @ self.columns, 300))
        return rows, np.bincount(self.groups, rows, self.n_groups)

    def value(self, x: np.ndarray, spread: float) -> float:
        masses = self._masses(x)[1]
        integral = self.loops.log_integral(self.counts, masses, spread**2, self.guesses, *_RULES, _NO_MOMENTS)
        return self.constant + float(self.totals @ x) + integral

    def derivatives(self, x: np.ndarray, spread: float) -> tuple[float, np.ndarray, np.ndarray]:
        rows, masses = self._masses(x)
        self.guesses = self.loops.modes(self.counts, masses, spread**2)
        moments = np.zeros((self.n_groups, 5))
        integral = self.loops.log_integral(self.counts, masses, spread**2, self.guesses, *_RULES, moments)
        e, q, ee, eq, qq = moments.T
        weighted = self.columns * rows
        by_group = self.membership @ weighted.T
        gradient = np.append(self.totals - e @ by_group, np.sum(q - 1))
        hessian = np.empty((self.size + 1, self.size + 1))
        hessian[:-1, :-1] = (by_group.T * (ee - e**2)) @ by_group - (weighted * e[self.groups]) @ self.columns.T
        hessian[-1, :-1] = hessian[:-1, -1] = -(eq - e * q) @ by_group
        hessian[-1, -1] = np.sum(qq - q**2 - 2 * q)
        return self.constant + float(self.totals @ x) + integral, gradient, hessian

    def conditional(self, x: np.ndarray, spread: float) -> float:
        masses = self._masses(x)[1]
        effects = self.loops.modes(self.counts, masses, spread**2)
        return self.constant + float(self.totals @ x + self.counts @ effects - masses @ np.exp(effects))

    def values(self, xs: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        pieces = _pieces(len(xs))
        with ThreadPoolExecutor(cores()) as pool:
            found = pool.map(lambda own: Marginal.values(self, xs[own], spreads[own]), pieces)
            return np.concatenate(list(found))

    def _fill(self, xs: np.ndarray, spreads: np.ndarray, rng: np.random.Generator | None, effects: np.ndarray) -> None:
        step = max(1, _NUMBERS_AT_ONCE // len(self.base))
        for first in range(0, len(xs), step):
            own = slice(first, first + step)
            logs = xs[own] @ self.columns
            logs += self.base
            rows = np.exp(np.minimum(logs, 300, out=logs), out=logs)
            masses = self.loops.sums(rows, self.groups, self.n_groups)
            variances = spreads[own] ** 2
            if rng is None:
                effects[own] = [self.loops.modes(self.counts, *pair) for pair in zip(masses, variances, strict=True)]
            else:
                self.loops.draw(self.counts, masses, variances, self.guesses, rng, effects[own])

    def params(self, xs: np.ndarray, spreads: np.ndarray, rng: np.random.Generator | None) -> dict[str, Any]:
        effects = np.empty((len(xs), self.n_groups))
        pieces = _pieces(len(xs))
        streams = [None] * len(pieces) if rng is None else rng.spawn(len(pieces))
        with ThreadPoolExecutor(cores()) as pool:
            list(pool.map(lambda own, stream: self._fill(xs[own], spreads[own], stream, effects[own]), pieces, streams))
        weights = self.parts[0].term.parameters[-1]
        others = [replace(part, first=part.first - self.n_groups) for part in self.parts[1:]]
        found = {self.spread: spreads, weights.name: effects.reshape(len(xs), *weights.shape)}
        return params_of(self.predictor, others, xs) | found

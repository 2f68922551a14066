"""The two factors of a semi-Markov likelihood, in NumPy: the waits, and the channels given the waits."""

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ppmodels._matrices._banded import Layout, Symmetric
from ppmodels.data._replicates import Records
from ppmodels.distributions.semi_markov._design import Basis, Entries
from ppmodels.distributions.semi_markov._loops import hazard_terms
from ppmodels.distributions.semi_markov._pieces import Pieces
from ppmodels.inference.gaussian.blocks._latent import LatentGaussian, Precision
from ppmodels.models._model import Model
from ppmodels.parameters._parameter import Params

_ROWS_AT_ONCE = 4096
# Products of smaller chances would be subnormal numbers in single precision, which are many times slower.
_LOWEST_LOGIT = -40.0


class _Block(NamedTuple):
    """Some rows that follow the same channel, and so have many features that are all 0, which are left out."""

    rows: np.ndarray
    columns: np.ndarray
    features: np.ndarray


def _blocks(features: np.ndarray, busy: np.ndarray) -> list[_Block]:
    """Each keeps its rows in their order, and is small enough to stay in the cache."""
    blocks = []
    for own in (np.flatnonzero(busy == each) for each in np.unique(busy)):
        for rows in np.array_split(own, 1 + len(own) // _ROWS_AT_ONCE):
            columns = np.flatnonzero(features[rows].any(axis=0))
            blocks.append(_Block(rows, columns, features[np.ix_(rows, columns)]))
    return blocks


class Regression(LatentGaussian):
    """One factor. Weight k is normal about 0, with sd ``scales[k]`` times that of its group, if it is in one."""

    title = "dense regressions, with the shrinkage of each group of weights learned"
    # What is left to gain is then a small part of a standard deviation.
    tol = 0.05
    groups: np.ndarray

    def __init__(self, name: str, entries: Entries) -> None:
        self.weights_name = f"{name}_weights"
        self.hyperparameters = (f"{name}_sd",)
        self.scales = entries.scales
        self.size = len(entries.groups)
        self.groups = entries.groups == np.arange(entries.groups.max() + 1)[:, None]
        self.layout = Layout(np.arange(self.size), self.size, 0)

    def _whole(self, matrix: np.ndarray) -> Symmetric:
        return Symmetric(self.layout, matrix[None], np.zeros((self.size, 0)), np.zeros((0, 0)))

    def prior(self, hyper: Params) -> Precision:
        precisions = (self.scales * np.exp(np.log(hyper[self.hyperparameters[0]]) @ self.groups)) ** -2.0
        return Precision(self._whole(np.diag(precisions)), float(np.log(precisions).sum()))

    def params(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return {self.weights_name: x}

    def log_likelihood(self, model: Model, records: Records, params: Params) -> float:
        return self.likelihood(params[self.weights_name])[0]


class Waits(Regression):
    """A piece that began in the history also has a row of negative sign, for the part that is not scored."""

    def __init__(self, basis: Basis, pieces: Pieces) -> None:
        super().__init__("hazard", basis.hazard)
        self.basis = basis
        entered = np.flatnonzero(pieces.entered)
        ages = np.append(pieces.end - pieces.start, pieces.entered[entered])
        # Longest first, so that the rows which reach a knot are the first ones.
        order = np.argsort(-ages, kind="stable")
        sources = np.append(np.arange(len(pieces.start)), entered)[order]
        self.blocks = _blocks(pieces.features[sources], pieces.busy[sources])
        log_ages = np.log(np.maximum(ages[order], 1e-300))
        signs = np.where(order < len(pieces.start), 1.0, -1.0)
        has_event = (pieces.channel[sources] >= 0) & (signs > 0)
        self.outcomes = [(log_ages[rows], signs[rows], has_event[rows]) for rows, _, _ in self.blocks]
        self.cost = float(len(ages) * 3 * len(basis.log_knots))

    def likelihood(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        matrix = self.basis.hazard_matrix(weights)
        value = 0.0
        slopes = np.zeros_like(matrix)
        for block, outcomes in zip(self.blocks, self.outcomes, strict=True):
            logs = block.features @ matrix[block.columns]
            value += hazard_terms(logs, self.basis.log_knots, *outcomes, np.zeros((0, 0, 0)))
            slopes[block.columns] += block.features.T @ logs
        return value, (slopes @ self.basis.modes.T)[self.basis.hazard.rows, self.basis.hazard.columns]

    def curvature(self, weights: np.ndarray) -> Symmetric:
        log_knots = self.basis.log_knots
        matrix = self.basis.hazard_matrix(weights)
        pairs = [(beside, knot) for beside in (0, 1) for knot in range(len(log_knots) - beside)]
        grams = np.zeros((len(pairs), len(matrix), len(matrix)))
        for block, outcomes in zip(self.blocks, self.outcomes, strict=True):
            bends = np.zeros((2, len(log_knots), len(block.rows)))
            hazard_terms(block.features @ matrix[block.columns], log_knots, *outcomes, bends)
            reaching = np.append(len(block.rows), np.searchsorted(-outcomes[0], -log_knots))
            for gram, (beside, knot) in zip(grams, pairs, strict=True):
                features = block.features[: reaching[knot + beside]]
                own = features.T @ (features * bends[beside, knot, : len(features), None])
                gram[np.ix_(block.columns, block.columns)] += own
        rows, columns = self.basis.hazard[:2]
        modes = self.basis.modes[columns].T
        half = np.zeros((len(rows), len(rows)))
        for gram, (beside, knot) in zip(grams, pairs, strict=True):
            half += gram[rows][:, rows] * np.outer(modes[knot], modes[knot + beside] * (1 + beside) / 2)
        return self._whole(half + half.T)


class Choices(Regression):
    """A multinomial logit. Each channel has weights for the first so many features, and all share the last few."""

    def __init__(self, basis: Basis, pieces: Pieces) -> None:
        super().__init__("channel", basis.choice)
        self.basis = basis
        rows = np.flatnonzero(pieces.channel >= 0)
        modes = basis.age_modes[np.searchsorted(np.exp(basis.log_knots), (pieces.end - pieces.start)[rows])]
        by_channel = [modes * (pieces.busy[rows, None] == 1 + k) for k in range(basis.n_busy)]
        self.blocks = _blocks(np.hstack([pieces.features[rows], modes, *by_channel]), pieces.busy[rows])
        # Rows come last, so that sums over the channels run along them.
        self.outcomes = [
            (np.ascontiguousarray(pieces.own[rows[each.rows]].T), pieces.channel[rows[each.rows]])
            for each in self.blocks
        ]
        self.widths = np.bincount(basis.choice.columns, minlength=basis.n_channels)
        self.cost = float(len(rows) * 6 * basis.n_channels)

    def stand_in(self, x: np.ndarray) -> "Choices":
        """In single precision, which is twice as quick."""
        single = copy.copy(self)
        single.blocks = [each._replace(features=each.features.astype(np.float32)) for each in self.blocks]
        single.outcomes = [(own.astype(np.float32), channels) for own, channels in self.outcomes]
        return single

    def _chances(self, weights: np.ndarray) -> Iterator[tuple[_Block, np.ndarray, np.ndarray, float, np.ndarray]]:
        """Each block, what is known of each channel, the true ones, their log-likelihood, and the chances."""
        weights = weights.astype(self.blocks[0].features.dtype if self.blocks else float)
        matrix = self.basis.choice_matrix(weights).astype(weights.dtype)
        for block, (own, channels) in zip(self.blocks, self.outcomes, strict=True):
            logits = matrix[block.columns].T @ block.features.T
            logits += (weights[-len(own) :] @ own.reshape(len(own), -1)).reshape(logits.shape)
            logits -= logits.max(axis=0)
            value = logits[channels, np.arange(len(channels))].sum(dtype=float)
            chances = np.exp(np.maximum(logits, _LOWEST_LOGIT, out=logits), out=logits)
            totals = chances.sum(axis=0)
            chances /= totals
            yield block, own, channels, value - np.log(totals).sum(dtype=float), chances

    def likelihood(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        total = 0.0
        slopes = np.zeros((self.basis.n_choice_features, self.basis.n_channels))
        shared = np.zeros(self.basis.n_own)
        for block, own, channels, value, excess in self._chances(weights):
            excess[channels, np.arange(len(channels))] -= 1
            total += value
            slopes[block.columns] -= (excess @ block.features).T
            shared -= own.reshape(len(shared), -1) @ excess.ravel()
        return total, np.append(slopes[self.basis.choice.rows, self.basis.choice.columns], shared)

    def value(self, weights: np.ndarray) -> float:
        return sum(each[3] for each in self._chances(weights))

    def curvature(self, weights: np.ndarray) -> Symmetric:
        return self.mean_curvature(weights[None])

    def mean_curvature(self, xs: np.ndarray) -> Symmetric:
        """The covariance over the channels of their features, summed over the events, at the mean chances."""
        weights = xs[0]
        firsts = np.cumsum([0, *self.widths])
        shared = np.arange(firsts[-1], len(weights))
        total = np.zeros((len(weights), len(weights)))
        for by_draw in zip(*map(self._chances, xs), strict=True):
            block, own = by_draw[0][0], by_draw[0][1].T
            chances = np.mean([each[4] for each in by_draw], axis=0).T
            widths = np.searchsorted(block.columns, self.widths)
            places = [first + block.columns[:width] for first, width in zip(firsts, widths, strict=False)]
            own = own - np.einsum("nk,nkq->nq", chances, own)[:, None]
            means = [chances[:, k, None] * block.features[:, :width] for k, width in enumerate(widths)]
            for k, (mine, mean) in enumerate(zip(places, means, strict=True)):
                total[np.ix_(mine, mine)] += block.features[:, : len(mine)].T @ mean
                total[np.ix_(shared, mine)] += own[:, k].T @ mean
                total[np.ix_(shared, shared)] += own[:, k].T @ (chances[:, k, None] * own[:, k])
            joined = np.hstack(means)
            total[np.ix_(*[np.concatenate(places)] * 2)] -= joined.T @ joined
        total[: firsts[-1], shared] = total[shared, : firsts[-1]].T
        return self._whole(total)

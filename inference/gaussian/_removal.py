"""The predictive density of a part of the data given the rest, by taking it out of a field's Laplace approximation.

At one value of the hyperparameters the mode is found again without the part, starting from the present one. The part's
likelihood is averaged over the Gaussian there, in the few entries of the field that it touches. How that changes with
the hyperparameters needs less care: the Gaussian at each is divided by the part's own quadratic (Liu and Rue).
"""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from ppmodels._matrices._banded import Symmetric
from ppmodels.inference.gaussian._conditional import Conditional, FieldBlock
from ppmodels.inference.gaussian.blocks._latent import LatentGaussian, Precision

_PAIRS = 256
_FEWEST_EFFECTIVE = 25
_MOST_TOUCHED = 1000
# If a part holds more than this share of what is known in some direction, what is left is mostly rounding.
_MOST_LEVERAGE = 0.995
# If its log density varies more than this over the hyperparameters, they would move far without it.
_MOST_SPREAD = 1.0


class Removal:
    """The field of all the data, solved at a few values that stand for the draws of the hyperparameters."""

    def __init__(self, block: FieldBlock, draws: Mapping[str, np.ndarray]) -> None:
        self.block = block
        self.hyper, *others = _standing_for({name: draws[name] for name in block.field.hyperparameters})
        self.prior = block.field.prior(self.hyper)
        self.centre = block.under(self.prior, block.field.start())
        self.nodes = [block.under(block.field.prior(hyper), self.centre.mode) for hyper in others or [self.hyper]]

    def log_density(self, part: LatentGaussian, rng: np.random.Generator) -> float:
        """Of a part, given as the field on its data alone. NaN where only a refit can tell."""
        mode = self.centre.mode
        touched = np.flatnonzero((part.curvature(mode).diagonal() != 0) | (part.likelihood(mode)[1] != 0))
        if not 0 < len(touched) <= _MOST_TOUCHED:
            return np.nan
        rest = copy.copy(self.block)
        rest.field = _Rest(self.block.field, part)
        try:
            changes = np.array([_by_quadratic(node, part, touched) for node in self.nodes])
            changes -= _by_quadratic(self.centre, part, touched)
            if not changes.std() <= _MOST_SPREAD:
                return np.nan
            at_centre = _averaged(part, touched, self.centre, rest.under(self.prior, mode), rng)
        except np.linalg.LinAlgError:
            return np.nan
        # The hyperparameters were drawn given the part too, which makes the mean over them a harmonic one.
        return float(at_centre + np.log(len(changes)) - logsumexp(-changes))


class _Rest(LatentGaussian):
    """The field of all the data but a part."""

    def __init__(self, whole: LatentGaussian, part: LatentGaussian) -> None:
        self.whole = whole
        self.part = part

    def prior(self, hyper: Mapping[str, Any]) -> Precision:
        return self.whole.prior(hyper)

    def likelihood(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.whole.likelihood(x)
        own_value, own_gradient = self.part.likelihood(x)
        return value - own_value, gradient - own_gradient

    def curvature(self, x: np.ndarray) -> Symmetric:
        return self.whole.curvature(x) - self.part.curvature(x)

    def safe_curvature(self, x: np.ndarray) -> Symmetric:
        return self.whole.safe_curvature(x) - self.part.safe_curvature(x)

    def curvature_slope(self, x: np.ndarray, covariance: Symmetric) -> np.ndarray:
        return self.whole.curvature_slope(x, covariance) - self.part.curvature_slope(x, covariance)

    def params(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return self.whole.params(x)


def _standing_for(draws: Mapping[str, np.ndarray]) -> list[dict[str, Any]]:
    """The medians, and then two values on each axis of the draws' normal scores, which together have their spread."""
    columns = np.column_stack([values.reshape(len(values), -1) for values in draws.values()])
    varies = np.ptp(columns, axis=0) > 0
    scores = ndtri((columns.argsort(axis=0).argsort(axis=0) + 0.5) / len(columns)) * varies
    _, lengths, axes = np.linalg.svd(scores, full_matrices=False)
    moves = (axes * lengths[:, None])[: varies.sum()] * np.sqrt(varies.sum() / len(columns))
    levels = ndtr(np.vstack([np.zeros(len(varies)), moves, -moves]))
    rows = np.column_stack([np.quantile(column, own) for column, own in zip(columns.T, levels.T, strict=True)])
    ends = np.cumsum([values[0].size for values in draws.values()])
    return [
        {name: own.reshape(draws[name].shape[1:]) for name, own in zip(draws, np.split(row, ends[:-1]), strict=True)}
        for row in rows
    ]


def _covariance_root(at: Conditional, touched: np.ndarray) -> np.ndarray:
    units = np.zeros((len(at.mode), len(touched)))
    units[touched, np.arange(len(touched))] = 1
    return np.transpose(np.linalg.qr(at.factor.whiten(units), mode="r"))


def _by_quadratic(node: Conditional, part: LatentGaussian, touched: np.ndarray) -> float:
    """The log density if every part's log-likelihood were quadratic."""
    value, gradient = part.likelihood(node.mode)
    root = _covariance_root(node, touched)
    leverages, directions = np.linalg.eigh(root.T @ part.curvature(node.mode).among(touched) @ root)
    if leverages.max() > _MOST_LEVERAGE:
        return np.nan
    score = gradient[touched] @ root @ directions
    return float(value - np.sum(score**2 / (1 - leverages) - np.log1p(-leverages)) / 2)


def _averaged(
    part: LatentGaussian, touched: np.ndarray, whole: Conditional, rest: Conditional, rng: np.random.Generator
) -> float:
    """The log of the part's mean likelihood under the Gaussian of the rest, by importance sampling.

    The draws are from that Gaussian times the part's quadratic at the mode of the whole. The weights then hold only
    what the likelihood has beyond that quadratic.
    """
    value, gradient = part.likelihood(whole.mode)
    slope = gradient[touched]
    hessian = part.curvature(whole.mode).among(touched)
    offset = (rest.mean - whole.mode)[touched]
    root = _covariance_root(rest, touched)
    gains, directions = np.linalg.eigh(root.T @ hessian @ root)
    axes = root @ directions / np.sqrt(1 + gains)
    score = (slope - hessian @ offset) @ axes
    quadratic = value + offset @ (slope - hessian @ offset / 2) + (score @ score - np.log1p(gains).sum()) / 2

    noise = rng.standard_normal((_PAIRS, len(touched)))
    steps = np.zeros((2 * _PAIRS, len(whole.mode)))
    steps[:, touched] = offset + (score + np.vstack([noise, -noise])) @ axes.T
    log_weights = part.remainders(whole.mode, steps)
    if 2 * logsumexp(log_weights) - logsumexp(2 * log_weights) < np.log(_FEWEST_EFFECTIVE):
        return np.nan
    return float(quadratic + logsumexp(log_weights) - np.log(len(steps)))

"""Adaptive importance sampling, which turns a Gaussian approximation that is off into draws of the posterior.

Each round fits a mixture of Student t distributions to the weighted draws so far, and draws again from it. Every draw
is weighted against all the rounds' proposals together (Cornuet, Marin, Mira and Robert), so none is wasted.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln, logsumexp

from ppmodels.inference.core._approximation import Gaussian, pareto_smooth

ROUND = 1024
MOST_ROUNDS = 16
_FEWEST_EFFECTIVE = 400
_ENOUGH_EFFECTIVE = 1500
_MOST_PARETO_K = 0.7
# Up to this many coordinates, there are draws enough to fit several components, which follow a bent posterior.
_MOST_FOR_A_MIXTURE = 10
_COMPONENTS = 3
# The first proposal is this much wider than the Gaussian, in all, to find what the Gaussian missed.
_WIDENING = 2.0


@dataclass(frozen=True)
class Student:
    mean: np.ndarray
    root: np.ndarray

    @property
    def freedom(self) -> int:
        """Heavy tails cost efficiency in proportion to the dimension."""
        return max(4, len(self.mean))

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        stretch = np.sqrt(self.freedom / rng.chisquare(self.freedom, (n, 1)))
        return self.mean + (stretch * rng.standard_normal((n, len(self.mean)))) @ self.root.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        size = len(self.mean)
        white = (points - self.mean) @ np.linalg.inv(self.root).T
        power = (self.freedom + size) / 2
        constant = gammaln(power) - gammaln(self.freedom / 2) - size * np.log(np.pi * self.freedom) / 2
        squares = np.einsum("ij,ij->i", white, white)
        return constant - np.linalg.slogdet(self.root)[1] - power * np.log1p(squares / self.freedom)


@dataclass(frozen=True)
class Proposal:
    """Students, and how many of a round's draws each gives."""

    components: list[Student]
    counts: np.ndarray

    @classmethod
    def of(cls, components: list[Student], shares: np.ndarray) -> "Proposal":
        edges = np.round(np.cumsum(shares) / np.sum(shares) * ROUND).astype(int)
        return cls(components, np.diff(edges, prepend=0))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return np.concatenate([each.draw(n, rng) for each, n in zip(self.components, self.counts, strict=True)])

    def log_density(self, points: np.ndarray) -> np.ndarray:
        logs = [each.log_density(points) for each in self.components]
        return logsumexp(logs, axis=0, b=self.counts[:, None] / ROUND)


@dataclass(frozen=True)
class Weighted:
    """Points, the log posterior at each, and their smoothed weights, which sum to one."""

    points: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    pareto_k: float

    @property
    def effective(self) -> float:
        return float(1 / (self.weights @ self.weights))

    @property
    def is_reliable(self) -> bool:
        return self.effective >= _FEWEST_EFFECTIVE and self.pareto_k < _MOST_PARETO_K

    def resampled(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return self.points[stratified(self.weights, int(np.prod(shape)), rng).reshape(shape)]

    def diagnostics(self) -> dict[str, Any]:
        return {"resampled_ess": self.effective, "resampled_pareto_k": self.pareto_k}


def stratified(weights: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Indices in proportion to the weights, in random order, with less noise than independent draws have."""
    totals = np.cumsum(weights)
    return rng.permutation(np.searchsorted(totals, (np.arange(n) + rng.random(n)) / n * totals[-1]))


def adapt(
    values: Callable[[np.ndarray], np.ndarray], gaussians: Sequence[Gaussian], rounds: int, rng: np.random.Generator
) -> Weighted:
    """Start from a Gaussian at each known mode. It stops early with enough effective draws, or with no hope of them."""
    frame = gaussians[0]
    size = frame.factor.shape[1]
    # The work is done in the coordinates that the first Gaussian makes standard.
    to_frame = np.linalg.pinv(frame.factor) if size < len(frame.mean) else np.linalg.inv(frame.factor)
    widening = _WIDENING ** (1 / np.sqrt(size))
    first = [Student(to_frame @ (each.mean - frame.mean), widening * to_frame @ each.factor) for each in gaussians]
    proposals = [Proposal.of(first, np.ones(len(first)))]
    white, logs, proposed = np.zeros((0, size)), np.zeros(0), np.zeros(0)
    while True:
        fresh = proposals[-1].draw(rng)
        proposed = np.append(
            np.logaddexp(proposed, proposals[-1].log_density(white)),
            logsumexp([each.log_density(fresh) for each in proposals], axis=0),
        )
        white = np.concatenate([white, fresh])
        logs = np.append(logs, values(frame.at(fresh)))
        log_weights, shape = pareto_smooth(logs - proposed)
        found = Weighted(frame.at(white), logs, np.exp(log_weights), shape)
        is_enough = found.is_reliable and found.effective >= _ENOUGH_EFFECTIVE
        is_hopeless = len(proposals) >= MOST_ROUNDS / 2 and found.effective < _FEWEST_EFFECTIVE / 4
        if is_enough or is_hopeless or len(proposals) == rounds or not np.isfinite(logs).any():
            return found
        proposals.append(_fitted(white, _tempered(logs - proposed, 20 + 5 * size), rng))


def _tempered(log_ratios: np.ndarray, effective: float) -> np.ndarray:
    """Weights, flattened until so many draws are effective. A proposal then moves only as far as the draws show."""
    finite = np.isfinite(log_ratios)
    below_top = np.where(finite, log_ratios - log_ratios[finite].max(), -1e300)
    for power in 0.7 ** np.arange(60):
        weights = np.exp(power * below_top)
        if weights.sum() ** 2 >= effective * (weights @ weights):
            break
    return weights / weights.sum()


def _fitted(points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> Proposal:
    """One Student over all the weight, which guards the tails, and with few coordinates several more by EM."""
    size = points.shape[1]
    effective = 1 / (weights @ weights)
    points = points[stratified(weights, ROUND, rng)]
    spread = np.diag(points.var(axis=0) + 1e-12)
    whole = _matched(points, np.full(ROUND, effective / ROUND), spread)
    if size > _MOST_FOR_A_MIXTURE:
        return Proposal.of([whole], np.ones(1))
    parts = [Student(point, whole.root) for point in points[:_COMPONENTS]]
    shares = np.ones(_COMPONENTS)
    for _ in range(8):
        logs = np.array([each.log_density(points) for each in parts]) + np.log(shares)[:, None]
        members = np.exp(logs - logs.max(axis=0)) + 1e-9
        members /= members.sum(axis=0)
        parts = [_matched(points, row * effective / ROUND, spread / 4) for row in members]
        shares = members.mean(axis=1)
    return Proposal.of([whole, *parts], np.append(0.3, 0.7 * shares))


def _matched(points: np.ndarray, counts: np.ndarray, guess: np.ndarray) -> Student:
    """By moments. ``counts`` add up to the effective number of points, and the guessed covariance is worth a few."""
    worth = 2.0 * len(guess)
    mean = np.average(points, axis=0, weights=counts)
    scatter = (points - mean).T @ ((points - mean) * counts[:, None])
    return Student(mean, np.linalg.cholesky((scatter + worth * guess) / (counts.sum() + worth)))

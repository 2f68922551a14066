"""A Gaussian for the whole path of a state-space system, in time linear in the bins and the outputs.

The same step finds two of them. Laplace's lies at the path's mode. The variational one has the highest evidence lower
bound: its step takes the exact expectation of each rate, and is a natural gradient. For signals alone both are exact.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ppmodels.distributions.state_space._system import Series, System, expected


class Factor:
    """The Cholesky factor of a path's precision."""

    def __init__(self, diagonal: np.ndarray, link: np.ndarray, first: np.ndarray) -> None:
        from ppmodels.distributions.state_space import _path_loops

        self._loops = _path_loops
        *self._blocks, self.log_determinant = _path_loops.factorise(diagonal, np.ascontiguousarray(link), first)

    def whiten(self, values: np.ndarray) -> np.ndarray:
        return self._loops.whiten(*self._blocks, np.ascontiguousarray(values))

    def unwhiten(self, noise: np.ndarray) -> np.ndarray:
        return self._loops.unwhiten(*self._blocks, noise)

    def solve(self, values: np.ndarray) -> np.ndarray:
        return self.unwhiten(self.whiten(values))

    def covariances(self) -> tuple[np.ndarray, np.ndarray]:
        return self._loops.covariances(*self._blocks)


@dataclass(frozen=True, eq=False)
class Path:
    """A Gaussian, whose precision has the blocks ``diagonal`` and ``link``. With no ``cov`` it is a point.

    Attributes:
        lagged: The sum over bins of ``cov(x[t], x[t - 1])``.
    """

    series: Series
    mean: np.ndarray
    cov: Any = None
    lagged: Any = 0.0
    diagonal: Any = None
    link: Any = None
    entropy: float = 0.0

    @classmethod
    def of(cls, series: Series, mean: np.ndarray, diagonal: np.ndarray, link: np.ndarray, factor: Factor) -> "Path":
        cov, lagged = factor.covariances()
        entropy = (mean.size * np.log(2 * np.pi * np.e) - factor.log_determinant) / 2
        return cls(series, mean, cov, lagged.sum(axis=0), diagonal, link, entropy)

    def factor(self) -> Factor:
        return Factor(self.diagonal, self.link, self.series.first)

    def cov_at(self, rows: slice) -> np.ndarray | None:
        return None if self.cov is None else self.cov[rows]

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Summed second moments: of ``(x[t], x[t - 1], inputs[t], 1)``, and of ``(x[0], 1)``."""
        first, d = self.series.first, self.mean.shape[1]
        later, ones = ~first[1:], np.ones((len(first), 1))
        rows = np.hstack([self.mean[1:], self.mean[:-1], self.series.inputs[1:], ones[1:]]) * later[:, None]
        starts = np.hstack([self.mean[first], ones[first]])
        steps, initial = rows.T @ rows, starts.T @ starts
        if self.cov is not None:
            flat = self.cov.reshape(len(first), -1)
            now, before = (np.reshape(later @ part, (d, d)) for part in (flat[1:], flat[:-1]))
            steps[: 2 * d, : 2 * d] += np.block([[now, self.lagged], [self.lagged.T, before]])
            initial[:d, :d] += self.cov[first].sum(axis=0)
        return steps, initial

    def moved(self, matrix: np.ndarray, origin: np.ndarray) -> "Path":
        """That of ``matrix @ (x - origin)``."""
        back = np.linalg.inv(matrix).T

        def turned(blocks: np.ndarray, by: np.ndarray) -> np.ndarray:
            return (blocks.reshape(-1, by.size) @ np.kron(by, by).T).reshape(blocks.shape)

        return Path(
            self.series,
            (self.mean - origin) @ matrix.T,
            turned(self.cov, matrix),
            turned(self.lagged, matrix),
            turned(self.diagonal, back),
            turned(self.link, back),
            self.entropy + len(self.mean) * np.linalg.slogdet(matrix)[1],
        )


def regressions(system: System) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each of ``Path.moments``, the matrix that gives the residual, and the residual's covariance."""
    eye = np.eye(system.dim)
    steps = np.hstack([eye, -system.transition, -system.input_weights, np.zeros((system.dim, 1))])
    return [(steps, system.state_noise), (np.column_stack([eye, -system.initial_mean]), system.initial_cov)]


def log_prior(system: System, moments: Any) -> float:
    """The expected log density of the path under the dynamics."""
    total = 0.0
    for (residual, cov), sums in zip(regressions(system), moments, strict=True):
        squares = np.trace(np.linalg.solve(cov, residual @ sums @ residual.T))
        total -= (sums[-1, -1] * np.linalg.slogdet(2 * np.pi * cov)[1] + squares) / 2
    return total


def prior_slope(system: System, series: Series, mean: np.ndarray) -> np.ndarray:
    errors = mean - np.roll(mean, 1, axis=0) @ system.transition.T - series.inputs @ system.input_weights.T
    score = errors @ np.linalg.inv(system.state_noise)
    score[series.first] = 0
    slope = np.roll(score, -1, axis=0) @ system.transition - score
    slope[series.first] -= np.linalg.solve(system.initial_cov, (mean[series.first] - system.initial_mean).T).T
    return slope


def prior_precision(system: System, series: Series) -> tuple[np.ndarray, np.ndarray]:
    inverse, initial = np.linalg.inv(system.state_noise), np.linalg.inv(system.initial_cov)
    onward = system.transition.T @ inverse @ system.transition
    kinds = np.array([inverse + onward, initial + onward, inverse, initial])
    return kinds[series.first + 2 * np.roll(series.first, -1)], -inverse @ system.transition


def output_values(system: System, path: Path) -> np.ndarray:
    pieces = path.series.pieces()
    return np.sum([expected(system, part, path.mean[rows], path.cov_at(rows)).value for rows, part in pieces], axis=0)


def bound(system: System, path: Path) -> float:
    """The evidence lower bound; for a point, the log joint density."""
    return float(output_values(system, path).sum()) + log_prior(system, path.moments) + path.entropy


def _linearised(system: System, path: Path) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """``bound``, its slope in the mean, and the blocks of minus its Hessian."""
    slope, (diagonal, link) = prior_slope(system, path.series, path.mean), prior_precision(system, path.series)
    value = log_prior(system, path.moments) + path.entropy
    for rows, part in path.series.pieces():
        terms = expected(system, part, path.mean[rows], path.cov_at(rows))
        value += terms.value.sum()
        slope[rows] += terms.slope @ system.loadings
        diagonal[rows] += (terms.curvature @ system.squares).reshape(-1, *link.shape)
    return value, slope, diagonal, link


def improved(system: System, path: Path) -> tuple[Path, float, float]:
    """One step, halved until it rises: the new path, its ``bound``, and the gain."""
    value, slope, diagonal, link = _linearised(system, path)
    first, length = path.series.first, 1.0
    step = Factor(diagonal, link, first).solve(slope) if path.cov is None else None
    while length > 1e-10 and np.isfinite(value):
        if step is not None:
            trial = replace(path, mean=path.mean + length * step)
        else:
            blocks = diagonal, link
            if length < 1:
                blocks = path.diagonal + length * (diagonal - path.diagonal), path.link + length * (link - path.link)
            factor = Factor(*blocks, first)
            trial = Path.of(path.series, path.mean + length * factor.solve(slope), *blocks, factor)
        with np.errstate(all="ignore"):
            reached = bound(system, trial)
        if reached >= value - 1e-12 * abs(value):
            return trial, reached, reached - value
        length /= 2
    return path, value, 0.0


def settled(system: System, path: Path, tol: float = 1e-7, most: int = 500) -> tuple[Path, float]:
    """Steps until one gains less than ``tol``."""
    for _ in range(most):
        path, value, gain = improved(system, path)
        if gain < tol + 1e-12 * abs(value) or not system.n_channels:
            break
    return path, value


def at_mode(system: System, series: Series, tol: float = 1e-10) -> Path:
    """Laplace's Gaussian. The search is concave, and starts from a flat path."""
    point = settled(system, Path(series, np.zeros((len(series), system.dim))), tol)[0]
    _, _, diagonal, link = _linearised(system, point)
    return Path.of(series, point.mean, diagonal, link, Factor(diagonal, link, series.first))


def variational(system: System, series: Series) -> Path:
    return settled(system, at_mode(system, series, 1.0), 1e-5)[0]

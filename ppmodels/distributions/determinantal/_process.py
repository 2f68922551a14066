"""Determinantal processes: on a finite set, and in the plane with a Gaussian kernel."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ppmodels._core.errors import check_integer
from ppmodels._core.immutable import Immutable
from ppmodels._core.limits import check_cap
from ppmodels.data._replicates import Records
from ppmodels.data.core._clock import to_floats
from ppmodels.distributions._interacting import InteractingProcess

MOST_POINTS = 5000


class FiniteDeterminantal(Immutable):
    """A random subset of ``0, ..., n - 1`` that avoids similar items. Sampling is exact.

    Args:
        likelihood: A positive semi-definite matrix ``L``; a subset's probability is proportional to its minor.
            ``from_marginal`` starts from the matrix whose minors are the chances of holding each subset.

    Example:
        >>> pp.distributions.FiniteDeterminantal([[1, 1, 0], [1, 1, 0], [0, 0, 1]]).sample(size=2)[-1].item()
        2
    """

    _chances: np.ndarray
    _vectors: np.ndarray

    def __init__(self, likelihood: Any) -> None:
        values, vectors = _spectrum(likelihood, "likelihood", np.inf)
        self._set(_chances=values / (1 + values), _vectors=vectors)

    @classmethod
    def from_marginal(cls, kernel: Any) -> Self:
        """From a symmetric matrix with eigenvalues between 0 and 1."""
        values, vectors = _spectrum(kernel, "kernel", 1.0)
        return object.__new__(cls)._replace(_chances=values, _vectors=vectors)

    def __repr__(self) -> str:
        return f"FiniteDeterminantal({len(self._vectors)} items, {self._chances.sum():.3g} expected)"

    @property
    def marginal(self) -> np.ndarray:
        return (self._vectors * self._chances) @ self._vectors.T

    def sample(self, seed: Any = 0, *, size: int | None = None) -> np.ndarray:
        """The sorted items of one draw; with ``size``, of a draw conditioned to have that many."""
        rng = np.random.default_rng(seed)
        if size is None:
            used = rng.random(len(self._chances)) < self._chances
        else:
            used = _exactly(self._chances, check_integer("size", size, least=0), rng)
        rows, items = self._vectors[:, used], list[int]()
        for _ in range(used.sum()):
            norms = np.sum(rows**2, axis=1)
            norms[items] = 0
            items.append(int(np.searchsorted(np.cumsum(norms), rng.random() * norms.sum(), side="right")))
            rows = rows - np.outer(rows @ rows[items[-1]], rows[items[-1]] / norms[items[-1]])
        return np.sort(np.array(items, dtype=int))


def _spectrum(matrix: Any, name: str, largest: float) -> tuple[np.ndarray, np.ndarray]:
    matrix = to_floats(matrix, name)
    if matrix.ndim != 2 or matrix.shape != matrix.T.shape or not matrix.size or not np.isfinite(matrix).all():
        raise ValueError(f"{name} must be a finite square matrix; got shape {matrix.shape}.")
    values, vectors = np.linalg.eigh(matrix)
    slack = 1e-10 * np.abs(values).max()
    if np.abs(matrix - matrix.T).max() > slack or values[0] < -slack or values[-1] > largest + slack:
        raise ValueError(
            f"{name} must be symmetric with eigenvalues from 0 to {largest:g}; "
            f"they span {values[0]:.3g} to {values[-1]:.3g}."
        )
    return np.where(values < slack / 1000, 0, np.minimum(values, largest)), vectors


def _exactly(chances: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Independent choices, conditioned on their number."""
    with np.errstate(divide="ignore"):
        take, leave = np.log(chances), np.log1p(-chances)
    # ways[k, m]: the log chance that the first k choices take m - 1.
    ways = np.full((len(chances) + 1, size + 2), -np.inf)
    ways[0, 1] = 0
    for k in range(len(chances)):
        ways[k + 1, 1:] = np.logaddexp(ways[k, 1:] + leave[k], ways[k, :-1] + take[k])
    if ways[-1, -1] == -np.inf:
        raise ValueError(f"No subset has size {size}: sizes run from {np.sum(chances == 1)} to {np.sum(chances > 0)}.")
    used = np.zeros(len(chances), dtype=bool)
    for k in reversed(range(len(chances))):
        used[k] = rng.random() < np.exp(ways[k, size] + take[k] - ways[k + 1, size + 1])
        size -= int(used[k])
    return used


class GaussianDeterminantal(InteractingProcess):
    """With the kernel ``rate * exp(-(distance / scale)^2)``."""

    def __init__(self, rate: Any, scale: Any) -> None:
        self.rate, self.scale = rate, scale
        super().__init__()

    def intensities(self, records: Records, at: Sequence[np.ndarray]) -> np.ndarray:
        return np.full((sum(map(len, at)), 1), self.rate)

    def _integrals(self, records: Records) -> np.ndarray:
        return self.rate * np.array([record.area for record in records])

    def draw(self, like: Any, rng: np.random.Generator, cap: int, history: Any = None) -> Any:
        """On a torus three scales wider than the window, where Fourier modes are the kernel's eigenfunctions."""
        region, rate, scale = like._region, float(self.rate), float(self.scale)
        sides = region.sides + 3 * scale
        check_cap(rate * sides.prod(), min(cap, MOST_POINTS), "the cost is the cube of the number of points")
        # Each mode is kept with its spectral density as the chance. Beyond `top`, the chances sum to under 1e-7 of all.
        top = np.ceil(4 * sides / (np.pi * scale))
        peak, n_modes = rate * np.pi * scale**2, int(np.prod(2 * top + 1))
        tried = rng.choice(n_modes, rng.binomial(n_modes, min(peak, 1)), replace=False)
        modes = (np.column_stack(np.divmod(tried, 2 * top[1] + 1)) - top) / sides
        modes = modes[rng.random(len(modes)) < np.exp(-np.sum((np.pi * scale * modes) ** 2, axis=1))]
        points = region.bounds[:, 0] + _projection_points(modes, sides, rng)
        return like._like(points[region.contains(points)])


def _projection_points(modes: np.ndarray, sides: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each point's density is the squared norm of its modes, outside the span of the earlier points'."""
    n = len(modes)
    points, basis = np.empty((n, 2)), np.zeros((n, n), dtype=complex)
    found = 0
    while found < n:
        trials = sides * rng.random((min(16 * n // (n - found), 512), 2))
        vectors = np.exp(2j * np.pi * trials @ modes.T) / np.sqrt(n)
        shadows = vectors @ basis[:found].conj().T
        left, thresholds, first = 1 - np.sum(np.abs(shadows) ** 2, axis=1), rng.random(len(trials)), found
        for k in range(len(trials)):
            if thresholds[k] < left[k] and found < n:
                rest = vectors[k] - shadows[k] @ basis[:first]
                rest -= (basis[first:found].conj() @ rest) @ basis[first:found]
                points[found], basis[found] = trials[k], rest / np.linalg.norm(rest)
                left, found = left - np.abs(vectors @ basis[found].conj()) ** 2, found + 1
    return points

"""A Gaussian block of any NumPyro program, by automatic differentiation; and how one is found in a user's.

Its Hessian takes a pass over the data for each entry. But a hierarchy's entries fall into groups that never meet, such
as each subject's effects, and one pass then serves an entry of every group.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ppmodels.inference.core._compilation import reads_sites
from ppmodels.inference.core._density import Density, Point, Start
from ppmodels.inference.core._newton import differences, newton
from ppmodels.inference.core._program import Program, unconstrained
from ppmodels.inference.core._search import starts_of
from ppmodels.inference.gaussian._conditional import INNER_STEPS, INNER_TOL, Conditional, FieldBlock
from ppmodels.inference.gaussian.blocks._latent import LatentGaussian

# With fewer entries, finding the groups would take longer than it saves.
_FEWEST_GROUPED = 32
_PASSES_AT_ONCE = 16
_SMALLEST_BLOCK = 3
# A block of this size is worth integrating out even with no sign of a spread among the other parameters.
_LARGE_BLOCK = 10
# The hyperparameters are integrated over at some hundreds of nodes, which cannot follow more.
_MOST_HYPERPARAMETERS = 6


@dataclass(frozen=True)
class _Groups:
    """The group of each entry of the block, and its place within that group."""

    group: np.ndarray
    place: np.ndarray

    @classmethod
    def one(cls, size: int) -> "_Groups":
        return cls(np.zeros(size, dtype=int), np.arange(size))

    @classmethod
    def of(cls, meets: np.ndarray) -> "_Groups":
        from scipy.sparse.csgraph import connected_components

        group = connected_components(meets, directed=False)[1]
        return cls(group, np.tril(group[:, None] == group, -1).sum(axis=1))

    def merged(self, columns: np.ndarray) -> np.ndarray:
        """A row for each place: the sum of the columns that have it."""
        return (np.arange(self.place.max() + 1)[:, None] == self.place) @ columns.T

    def hessian(self, products: np.ndarray) -> np.ndarray:
        """From its product with each merged column of the identity."""
        hessian = products[self.place] * (self.group[:, None] == self.group)
        return (hessian + hessian.T) / 2


class DenseBlock:
    n_nodes, cost, tol = FieldBlock.n_nodes, LatentGaussian.cost, LatentGaussian.tol
    takes_threads = False

    def __init__(self, density: Density, sites: tuple[str, ...]) -> None:
        self.density, self.model, self.records = density, density.model, density.records
        positions = density.positions()
        self.inner = np.sort(np.concatenate([positions[name] for name in sites if name in positions]))
        self.outer = np.setdiff1d(np.arange(sum(map(len, positions.values()))), self.inner)
        self.order, self.size = np.argsort(np.append(self.outer, self.inner)), len(self.inner)

    def start(self, seed: int) -> tuple[Start, np.ndarray]:
        whole = starts_of(self.density, seed)[0]
        self.inner_start = Start(whole.z[self.inner], whole.scale[self.inner], whole.bounded[self.inner])
        self.outer_scale = whole.scale[self.outer]
        self.groups = self._found_groups(whole, np.random.default_rng(seed))
        return Start(whole.z[self.outer], self.outer_scale, whole.bounded[self.outer]), self.inner_start.z

    def _found_groups(self, start: Start, rng: np.random.Generator) -> _Groups:
        """From the Hessian at some points near the start, where no entry is zero by chance."""
        whole = _Groups.one(self.size)
        if self.size < _FEWEST_GROUPED:
            return whole
        meets = np.zeros((self.size, self.size), dtype=bool)
        for z in start.z + 0.3 * start.scale * rng.standard_normal((2, len(start.z))):
            # As many passes at a time as the usual hierarchy needs, so that the same compiled code serves.
            for row, direction in zip(meets, np.eye(self.size), strict=True):
                row |= self.derivatives(z[self.outer], z[self.inner], direction[None])[3][0] != 0
                if row.sum() > self.size / 4:
                    return whole
        return _Groups.of(meets)

    def derivatives(self, theta: np.ndarray, x: np.ndarray, directions: np.ndarray) -> tuple[Any, ...]:
        """The value, the log-likelihood, the gradient, and the Hessian's product with each direction."""
        return jax.device_get(self.density.call(_inner_derivatives, theta, x, directions, order=tuple(self.order)))

    def joined(self, thetas: np.ndarray, xs: np.ndarray) -> np.ndarray:
        return np.concatenate([np.broadcast_to(thetas, (*xs.shape[:-1], len(self.outer))), xs], -1)[..., self.order]

    def given(self, theta: np.ndarray, guess: np.ndarray, near: Conditional | None = None) -> Conditional:
        start = replace(self.inner_start, z=guess)
        optimum = newton(_Sliced(self, theta), start, INNER_STEPS, INNER_TOL, lambda: None)
        point = optimum.point
        root = _covariance_root(point.hessian) if optimum.failure is None else None
        if root is None:
            return Conditional(self, theta, guess, -np.inf, -np.inf, None)
        return Conditional(self, theta, point.z, point.value + np.log(np.diag(root)).sum(), point.log_likelihood, root)

    def mean(self, at: Conditional) -> np.ndarray:
        slope = np.asarray(
            self.density.call(_skew, at.theta, at.mode, self.groups.merged(at.factor), order=tuple(self.order))
        )
        return at.mode + at.factor @ (at.factor.T @ slope) / 2

    def gradient(self, at: Conditional) -> np.ndarray:
        return differences(lambda theta: self.given(theta, at.mode).value, at.theta, 0.01 * self.outer_scale)

    def draw(self, at: Conditional, noise: np.ndarray) -> np.ndarray:
        return at.mean + noise @ at.factor.T

    def log_ratios(self, at: Conditional, xs: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Of the posterior over the Gaussian."""
        joint = self.density.values(self.joined(at.theta, xs)) + np.log(np.diag(at.factor)).sum()
        return joint - at.value + at.correction + np.sum(noise**2, axis=1) / 2

    def newton_steps(self, at: Conditional, xs: np.ndarray) -> np.ndarray:
        slopes = self.density.gradients(self.joined(at.theta, xs))[:, self.inner]
        return slopes @ at.factor @ at.factor.T

    def departures(self, at: Conditional, noise: np.ndarray) -> np.ndarray:
        """Of the log joint's gradient from the Gaussian's, in whitened steps from the mode."""
        slopes = self.density.gradients(self.joined(at.theta, at.mode + noise @ at.factor.T))[:, self.inner]
        return slopes @ at.factor + noise

    def variances(self, at: Conditional) -> np.ndarray:
        return np.sum(at.factor**2, axis=1)

    def params(self, thetas: np.ndarray, xs: np.ndarray) -> dict[str, np.ndarray]:
        return self.density.constrain(self.joined(thetas, xs))


def _covariance_root(hessian: np.ndarray) -> np.ndarray | None:
    """Triangular, and so with the Hessian's own groups. None if that is not of a maximum."""
    from scipy.linalg import solve_triangular

    try:
        lower = np.linalg.cholesky(-hessian)
    except np.linalg.LinAlgError:
        return None
    return solve_triangular(lower, np.eye(len(lower)), lower=True).T


@dataclass(frozen=True)
class _Sliced:
    """The density as a function of the block alone."""

    block: DenseBlock
    theta: np.ndarray

    def at(self, x: np.ndarray) -> Point:
        groups = self.block.groups
        value, log_likelihood, gradient, products = self.block.derivatives(self.theta, x, groups.merged(np.eye(len(x))))
        return Point(x, float(value), float(log_likelihood), gradient, groups.hessian(products))


def _inner_objective(program: Program, theta: Any, order: tuple[int, ...]) -> Callable[[Any], Any]:
    # Site by site, so that what depends on theta alone (a Cholesky factor, say) carries no derivative in x.
    def part(x: Any) -> Callable[[int, int], Any]:
        def take(first: int, size: int) -> Any:
            source = order[first] if size else 0
            return theta[source : source + size] if source < len(theta) else x[source - len(theta) :][:size]

        return take

    return lambda x: program.objective(part(x))


def _inner_derivatives(program: Program, theta: Any, x: Any, directions: Any, order: tuple[int, ...]) -> Any:
    def gradient(x: Any) -> Any:
        outputs, slope = jax.value_and_grad(_inner_objective(program, theta, order), has_aux=True)(x)
        return slope, outputs

    slope, product, outputs = jax.linearize(gradient, x, has_aux=True)
    return *outputs, slope, jax.lax.map(product, directions, batch_size=min(len(directions), _PASSES_AT_ONCE))


def _skew(program: Program, theta: Any, x: Any, directions: Any, order: tuple[int, ...]) -> Any:
    """The third derivatives, contracted with the covariance, whose root has these merged columns."""
    slope = jax.grad(lambda x: _inner_objective(program, theta, order)(x)[0])

    def along(direction: Any) -> Any:
        return jax.jvp(lambda x: jax.jvp(slope, (x,), (direction,))[1], (x,), (direction,))[1]

    return jnp.sum(jax.lax.map(along, directions, batch_size=min(len(directions), _PASSES_AT_ONCE)), axis=0)


def gaussian_block(density: Density) -> list[str]:
    """The names of the normal sites that are arrays, if a few other parameters stand over them; or else none.

    Single numbers stay outside the block, since one may well be the log of a spread.
    """
    sites = density.call(_describe)
    block = {name: int(size) for name, (size, is_normal, _) in sites.items() if is_normal and size >= _SMALLEST_BLOCK}
    others = {name: int(size) for name, (size, _, _) in sites.items() if name not in block}
    has_spread = any(sites[name][2] for name in others)
    if not 0 < sum(others.values()) <= _MOST_HYPERPARAMETERS:
        return []
    return list(block) if has_spread or sum(block.values()) >= _LARGE_BLOCK else []


@reads_sites
def _describe(program: Program) -> dict[str, tuple[int, bool, bool]]:
    """For each latent site: its size, whether it is normal, and whether it is bounded."""
    return {
        site["name"]: (math.prod(unconstrained(site)[1]), _is_normal(site["fn"]), _is_bounded(site["fn"]))
        for site in program.latent_sites()
    }


def _is_normal(prior: dist.Distribution) -> bool:
    """In the unconstrained coordinates, where a log-normal is normal too."""
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    normals = dist.Normal, dist.LogNormal, dist.MultivariateNormal, dist.LowRankMultivariateNormal
    return isinstance(prior, (*normals, dist.GaussianRandomWalk))


def _is_bounded(prior: dist.Distribution) -> bool:
    support = prior.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support is not dist.constraints.real

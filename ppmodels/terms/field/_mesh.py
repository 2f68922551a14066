"""Nodes along a network, and the precision of a field at those."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._matrices._sparse import Sparsity, log_determinant
from ppmodels.distributions._callbacks import called_back
from ppmodels.domains._network import Network, runs_of


class Mesh:
    """The vertices, and then further nodes that cut the edges into equal pieces, the longest as short as can be."""

    def __init__(self, network: Network, size: int) -> None:
        self.network = network
        self.size = size
        used, ends = np.unique(network.edges, return_inverse=True)
        ends = ends.reshape(-1, 2)
        if size < len(used):
            raise ValueError(
                f"A field on this network has a weight at each of its {len(used)} vertices; got n_basis={size}."
            )
        self.counts = _apportioned(network.lengths, size - len(used))
        self.pieces = network.whole_edges.divided(self.counts)
        self.lengths = network.sizes(self.pieces)
        edge, step = runs_of(self.counts)
        inner = len(used) + (np.cumsum(self.counts - 1) - (self.counts - 1))[edge] + step
        self.starts = np.where(step == 0, ends[edge, 0], inner - 1)
        self.ends = np.where(step == self.counts[edge] - 1, ends[edge, 1], inner)
        self.rows = np.concatenate([self.starts, self.ends, self.starts, self.ends])
        self.columns = np.concatenate([self.starts, self.ends, self.ends, self.starts])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mesh) and (self.network, self.size) == (other.network, other.size)

    def __hash__(self) -> int:
        return hash((self.network, self.size))

    @functools.cached_property
    def pattern(self) -> Sparsity:
        return Sparsity(self.rows, self.columns, self.size)

    @functools.cached_property
    def _slots(self) -> np.ndarray:
        return self.pattern.slots(self.rows, self.columns)

    @functools.cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        """For each piece, the length of its connected part, and its own share of that, or 0 in the longest part."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        joins = coo_array((np.ones(len(self.starts)), (self.starts, self.ends)), (self.size, self.size))
        part = connected_components(joins, directed=False)[1][self.starts]
        lengths = np.bincount(part, self.lengths)
        return lengths[part], self.lengths / lengths[part] * (part != np.argmax(lengths))

    def local(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two nodes beside the nearest place on the network, and their shares."""
        edge, share, _ = self.network.locate(points)
        step = np.minimum((share * self.counts[edge]).astype(int), self.counts[edge] - 1)
        along = share * self.counts[edge] - step
        piece = (np.cumsum(self.counts) - self.counts)[edge] + step
        return np.column_stack([self.starts[piece], self.ends[piece]]), np.column_stack([1 - along, along])

    def values(self, length_scale: Any, xp: Any = np) -> Any:
        """At ``rows`` and ``columns``: what each piece adds to the precision, for an sd of 1. It is exact.

        Alone, a part that is far shorter than the length scale would have a level of almost any size. So each part
        but the longest has a little more precision, which holds its variance near 1.
        """
        decay = xp.exp(-self.lengths / length_scale)
        spread = -xp.expm1(-2 * self.lengths / length_scale)
        part_lengths, shares = self._parts
        own = (1 + decay**2) / spread / 2 + shares * xp.exp(-part_lengths / length_scale) / 2
        return xp.concatenate([own, own, -decay / spread, -decay / spread])

    def _factor(self, length_scale: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.pattern.factorised(np.bincount(self._slots, self.values(length_scale)))

    def log_determinant(self, length_scale: float) -> float:
        return log_determinant(self._factor(length_scale))

    def unwhitened(self, length_scale: float, noise: np.ndarray) -> np.ndarray:
        from ppmodels._matrices._sparse_loops import solve_upper

        right = np.array(noise, dtype=float).reshape(-1, 1)
        solve_upper(*self._factor(length_scale), right)
        return right[self.pattern.rank, 0]


mesh_of = functools.lru_cache(maxsize=4)(Mesh)


def _apportioned(lengths: np.ndarray, extra: int) -> np.ndarray:
    """Each further cut goes to the edge whose pieces are then longest."""
    edge, step = runs_of(np.ceil(lengths / lengths.sum() * (extra + len(lengths))).astype(int))
    chosen = np.argsort(-lengths[edge] / (1 + step), kind="stable")[:extra]
    return 1 + np.bincount(edge[chosen], minlength=len(lengths))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def unwhitened(mesh: Mesh, length_scale: Any, noise: Any) -> jax.Array:
    """The field from standard normal noise. Its value is by the sparse factor, and its slope by a dense one."""

    def run(numbers: np.ndarray, _: Any) -> list[np.ndarray]:
        try:
            return [mesh.unwhitened(numbers[0], numbers[1:])]
        except np.linalg.LinAlgError:
            return [np.full(mesh.size, np.nan)]

    return called_back(run, [(mesh.size,)], jnp.append(length_scale, noise), ())[0]


@unwhitened.defjvp
def _unwhitened_jvp(mesh: Mesh, primals: Any, tangents: Any) -> Any:
    rank = mesh.pattern.rank

    def dense(length_scale: Any, noise: Any) -> jax.Array:
        precision = (
            jnp.zeros((mesh.size,) * 2).at[rank[mesh.rows], rank[mesh.columns]].add(mesh.values(length_scale, jnp))
        )
        return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(precision), noise, lower=True, trans=1)[rank]

    return jax.jvp(dense, primals, tangents)

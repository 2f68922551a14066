"""The share of each source's kernel that lies in its region."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np

from ppmodels._core.padding import pad
from ppmodels.distributions._callbacks import as_words, from_words
from ppmodels.distributions.triggering._host import (
    kept,
    key_of,
    n_columns,
    on_all_cores,
    on_host,
    parts,
)
from ppmodels.distributions.triggering._shape import GAMMA, LOG_D, XX, Q, Shape
from ppmodels.domains._quadrature import gauss
from ppmodels.domains._region import Region

_SOURCES_IN_A_PART = 5000
# The share of the grid of distances that lies below the region's own size.
_GRID_BELOW = 0.6
_TRIANGLE_NODES = 12
_MOST_TRIANGLES = 5_000_000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Edges:
    """As words: sources ``(x, y, size, first edge, stop)``, and the edges of all the regions. Both are padded."""

    sources: Any
    edges: Any
    n_sources: Any
    key: Any

    @classmethod
    def of(cls, sources: Sequence[np.ndarray], regions: Sequence[Region]) -> "Edges":
        """For each record, rows ``(x, y, size)``."""
        distinct = list(dict.fromkeys(regions))
        firsts = np.cumsum([0, *(len(region.edges) for region in distinct)])
        ranges = [firsts[distinct.index(region) :][:2] for region in regions]
        rows = np.hstack([np.concatenate(sources), np.repeat(ranges, list(map(len, sources)), axis=0)])
        edges = np.concatenate([region.edges for region in distinct])
        padded = pad(edges, 64, repeat=True)
        return cls(as_words(pad(rows)), as_words(padded), np.int32(len(rows)), key_of(rows, edges))

    def masses(self, shape: Shape, is_gaussian: bool) -> jax.Array:
        """For a kernel that is the same in every direction."""
        varied = (XX,) if is_gaussian else (LOG_D, GAMMA, Q)
        return on_host(_masses, varied, len(self.sources), list(shape._replace(floor=0.0)), self)


def squared_distances(edges: np.ndarray) -> np.ndarray:
    from ppmodels.distributions.triggering._edge_loops import GRID, STEP

    return np.ptp(edges[:, :2], axis=0).max() ** 2 * np.exp(STEP * (np.arange(GRID) - _GRID_BELOW * GRID))


def _masses(numbers: np.ndarray, varied: tuple[int, ...], order: int, data: Edges) -> np.ndarray:
    from ppmodels.distributions.triggering import _edge_loops as loops

    def tabulated() -> tuple[np.ndarray, np.ndarray, list[Any]]:
        sources = from_words(data.sources)[: int(np.asarray(data.n_sources))]
        edges = from_words(data.edges)
        squares = squared_distances(edges)
        tables = on_all_cores(lambda part: loops.tabulate(sources[part], edges, squares), _parts(len(sources)))
        return sources[:, 2].copy(), squares, tables

    out = np.zeros((len(data.sources), n_columns(len(varied), order)))
    if not (np.abs(numbers) < 1e150).all():  # a wild trial step
        return out + np.nan
    sizes, squares, tables = kept(("edges", np.asarray(data.key).tobytes()), tabulated)
    shape = Shape(*numbers.tolist())
    is_gaussian = len(varied) == 1
    found = np.zeros((len(sizes), order + 1 if is_gaussian or not order else 6))
    slices = _parts(len(sizes))
    on_all_cores(
        lambda k: loops.masses(*tables[k], sizes[slices[k]], squares, shape, found[slices[k]]), range(len(slices))
    )
    if order and not is_gaussian:
        mass, d, q, dd, dq, qq = found.T
        found = np.column_stack([mass, d, sizes * d, q, dd, sizes * dd, sizes**2 * dd, dq, sizes * dq, qq])
    out[: len(found)] = found[:, : out.shape[1]]
    return out


def _parts(n: int) -> list[slice]:
    return parts(n, 1 + n // _SOURCES_IN_A_PART)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Triangles:
    """For a Gaussian with axes of its own: each edge's two ends as seen from each source, ``(sources, edges, 2)``."""

    starts: Any
    ends: Any

    @classmethod
    def of(cls, sources: Sequence[np.ndarray], regions: Sequence[Region]) -> "Triangles":
        n_edges = max(len(region.edges) for region in regions)
        if n_edges * sum(map(len, sources)) > _MOST_TRIANGLES:
            raise ValueError(
                f"An anisotropic kernel is integrated edge by edge, and {sum(map(len, sources)):,} events by "
                f"{n_edges:,} edges are too many. Simplify the region, or give edge_correction=False."
            )
        offsets = []
        for own, region in zip(sources, regions, strict=True):
            seen = region.edges - np.tile(own[:, None, :2], 2)
            offsets.append(np.pad(seen, ((0, 0), (0, n_edges - len(region.edges)), (0, 0))))
        joined = pad(np.concatenate(offsets))
        return cls(joined[..., :2], joined[..., 2:])

    def masses(self, shape: Shape, is_gaussian: bool) -> jax.Array:
        return _gaussian_masses(self, shape.xx, shape.xy, shape.yy)


@jax.jit
def _gaussian_masses(triangles: Triangles, xx: Any, xy: Any, yy: Any) -> jax.Array:
    """In coordinates where the kernel is a standard normal, an edge's triangle is the difference of two right ones."""
    root = jnp.linalg.cholesky(jnp.array([[2 * xx, xy], [xy, 2 * yy]]))
    starts = triangles.starts @ root
    ends = triangles.ends @ root
    is_real = (triangles.starts != triangles.ends).any(axis=-1, keepdims=True)
    along = jnp.where(is_real, ends - starts, 1.0)
    along /= jnp.linalg.norm(along, axis=-1, keepdims=True)
    height = starts[..., 0] * along[..., 1] - starts[..., 1] * along[..., 0]
    halves = [_right_triangle(height, jnp.sum(end * along, axis=-1)) for end in (starts, ends)]
    return jnp.sum(halves[1] - halves[0], axis=1)


def _right_triangle(height: Any, base: Any) -> jax.Array:
    """The signed mass with those legs, from the origin. A flat one is a rectangle less a steep one, as for Owen's T."""
    is_steep = jnp.abs(base) <= jnp.abs(height)
    long = jnp.where(is_steep, height, base)
    slope = jnp.where(is_steep, base, height) / jnp.where(long == 0, 1.0, long)
    nodes, weights = gauss(_TRIANGLE_NODES)
    stretch = 1 + (slope[..., None] * (nodes + 1) / 2) ** 2
    steep = slope / (2 * np.pi) * ((-jnp.expm1(-(long[..., None] ** 2) * stretch / 2) / stretch) @ weights)
    rectangle = jax.scipy.special.erf(height / np.sqrt(2)) * jax.scipy.special.erf(base / np.sqrt(2)) / 4
    return jnp.where(is_steep, steep, rectangle - steep)

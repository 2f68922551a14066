"""The sum of a kernel over the earlier events, at some places. Few events take all pairs, and many take a tree."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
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
from ppmodels.distributions.triggering._shape import (
    GAMMA,
    LOG_C,
    LOG_D,
    SLOPE,
    P,
    Q,
    Shape,
    at_coordinates,
    coordinates,
)

# Of each sum, as a share of itself and the background.
ERROR_BOUND = 2e-3
# Up to so many pairs, or so many for each place, all are taken.
MOST_EXACT = 800_000
_MOST_EXACT_FOR_EACH = 400
# For each block of the tree. A check against all pairs lowers it if that is needed.
_TOLERANCE = 2e-3
_LOWEST_TOLERANCE = 1e-9
_CHECKED_PLACES = 500
_MOST_CHECKED_PAIRS = 200_000_000
# A choice of pairs is made again once the shape has moved so far from its own, on the lattice.
_NEAR = 0.2
_PAIRS_IN_A_PART = 100_000
_PLACES_IN_A_PART = 500
_SLOPE_STEP = 0.5
REFERENCE_SIZE = 1 + len(coordinates(Shape()))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pairs:
    """As words: sources ``(t, x, y, size)``, and queries ``(t, x, y, first source, stop)``. Both are padded."""

    sources: Any
    queries: Any
    sizes: Any
    keys: Any

    @classmethod
    def of(cls, groups: Sequence[Sequence[np.ndarray]], at: Sequence[np.ndarray]) -> "Pairs":
        """For each record: its sources by channel, in the order of time, and places ``(t, x, y)``.

        There is a query for each place and channel.
        """
        queries = []
        first = 0
        for channels, places in zip(groups, at, strict=True):
            own = np.empty((len(places), len(channels), 5))
            own[..., :3] = places[:, None]
            for k, sources in enumerate(channels):
                own[:, k, 3] = first
                own[:, k, 4] = first + np.searchsorted(sources[:, 0], places[:, 0])
                first += len(sources)
            queries.append(own)
        sources = np.concatenate([each for channels in groups for each in channels])
        joined = np.concatenate(queries)
        sizes = np.array([len(sources), joined.size // 5], dtype=np.int32)
        keys = np.stack([key_of(sources), key_of(joined)])
        return cls(as_words(pad(sources)), as_words(pad(joined).reshape(-1, 5)), sizes, keys)

    def sums(self, shape: Shape, varied: tuple[int, ...], reference: np.ndarray) -> jax.Array:
        """For each query. ``reference`` is from ``settled``, or zeros; it is given as words."""
        return on_host(_sums, varied, len(self.queries), list(shape), (self, reference))

    def settled(self, shape: Shape, reference: np.ndarray) -> np.ndarray:
        """A reference that keeps the error bound at this shape: the given one if it does, and else a new one.

        It is a tolerance, followed by the shape's coordinates. With it, the sums are smooth about that shape.
        """
        data = _Data.of(self)
        if data.is_exact:
            return reference
        place = coordinates(shape)
        if not reference[0] or np.abs(place - reference[1:]).max() > _NEAR:
            reference = np.append(_TOLERANCE, place)
        sample = data.sampled()
        exact = _exact(sample, shape, (), 0)[:, 0]
        while reference[0] > _LOWEST_TOLERANCE:
            errors = np.abs(_by_tree(sample, shape, (), 0, reference)[:, 0] - exact) / (exact + shape.floor + 1e-250)
            # Half of it, as the worst place need not be in the sample.
            if errors.max() <= ERROR_BOUND / 2:
                break
            reference = np.append(reference[0] / 3, reference[1:])
        return reference


def pair_count(n_sources: int, n_places: int) -> float:
    """About how many pairs one pass takes, for places that are spread among the sources."""
    return min(n_sources / 2, 80 * np.log2(n_sources / 50 + 2)) * n_places


@dataclass(frozen=True, eq=False)
class _Data:
    sources: np.ndarray
    queries: np.ndarray
    keys: tuple[bytes, bytes]

    @classmethod
    def of(cls, pairs: Pairs) -> "_Data":
        keys = tuple(each.tobytes() for each in np.asarray(pairs.keys))

        def read() -> tuple[np.ndarray, np.ndarray]:
            n_sources, n_queries = np.asarray(pairs.sizes)
            return from_words(pairs.sources)[:n_sources], from_words(pairs.queries)[:n_queries]

        return cls(*kept(("data", keys), read), keys)  # type: ignore[arg-type]

    @property
    def n_pairs(self) -> float:
        return float(self.queries[:, 4].sum() - self.queries[:, 3].sum())

    @property
    def is_exact(self) -> bool:
        return self.n_pairs <= max(MOST_EXACT, _MOST_EXACT_FOR_EACH * len(self.queries))

    def sampled(self) -> "_Data":
        n = min(_CHECKED_PLACES, int(_MOST_CHECKED_PAIRS * len(self.queries) / self.n_pairs) + 1)
        rows = np.unique(np.linspace(0, len(self.queries) - 1, n).astype(int))
        return _Data(self.sources, self.queries[rows], (self.keys[0], self.keys[1] + b"sample"))


def _sums(numbers: np.ndarray, varied: tuple[int, ...], order: int, given: tuple[Pairs, Any]) -> np.ndarray:
    pairs, reference = given
    out = np.zeros((len(pairs.queries), n_columns(len(varied), order)))
    if not (np.abs(numbers) < 1e150).all():  # a wild trial step
        return out + np.nan
    shape = Shape(*numbers.tolist())
    data = _Data.of(pairs)
    if data.is_exact:
        moments = _exact(data, shape, varied, order)
    else:
        moments = _by_tree(data, shape, varied, order, from_words(reference))
    out[: len(moments)] = moments
    if order == 2:
        _add_second_derivatives(out, shape, varied)
    return out


def _exact(data: _Data, shape: Shape, varied: tuple[int, ...], order: int) -> np.ndarray:
    from ppmodels.distributions.space_time import _pair_loops as loops

    columns = np.ascontiguousarray(loops.with_amplitudes(data.sources, shape).T)
    out = np.zeros((len(data.queries), n_columns(len(varied), order)))
    positions = np.array(varied, dtype=np.int64)

    def add(part: slice) -> None:
        loops.all_pairs(columns, data.queries[part], shape, positions, order, loops.work_space(), out[part])

    on_all_cores(add, parts(len(out), int(np.clip(data.n_pairs / _PAIRS_IN_A_PART, 1, 64)))[::-1])
    return out


def _by_tree(data: _Data, shape: Shape, varied: tuple[int, ...], order: int, reference: np.ndarray) -> np.ndarray:
    """The blocks are chosen for the nearest shape of a lattice, so the sums follow from the arguments alone."""
    from ppmodels.distributions.space_time import _pair_loops as loops
    from ppmodels.distributions.space_time._tree_loops import choose_blocks

    tolerance = float(reference[0]) or _TOLERANCE
    nearest = at_coordinates(reference[1:] + np.round(coordinates(shape) - reference[1:]), shape)
    # Far from a source, its kernel grows with its size at this slope.
    slope = _SLOPE_STEP * round(np.clip(nearest.slope + nearest.q * nearest.gamma, -20, 20) / _SLOPE_STEP)
    tree = kept(("tree", data.keys[0], slope), lambda: _tree(data.sources, slope))
    slices = parts(len(data.queries), min(1 + len(data.queries) // _PLACES_IN_A_PART, 128))

    def choose() -> list[Any]:
        return on_all_cores(
            lambda part: choose_blocks(data.sources, tree, data.queries[part], nearest, tolerance), slices
        )

    blocks = kept(("blocks", data.keys, nearest, tolerance), choose)
    rows = loops.with_amplitudes(data.sources, shape)
    out = np.zeros((len(data.queries), n_columns(len(varied), order)))
    positions = np.array(varied, dtype=np.int64)

    def add(k: int) -> None:
        loops.chosen_pairs(
            rows, tree, *blocks[k], data.queries[slices[k]], shape, positions, order, loops.work_space(), out[slices[k]]
        )

    on_all_cores(add, range(len(slices)))
    return out


def _tree(sources: np.ndarray, slope: float) -> Any:
    from ppmodels.distributions.space_time._tree_loops import BLOCK, CELL_COLUMNS, Tree, build_runs

    n_runs = [-(-len(sources) // BLOCK)]
    while len(sources) >= BLOCK << len(n_runs):
        n_runs.append(len(sources) // (BLOCK << len(n_runs)))
    firsts = np.cumsum([0, *(n << (level + 1) for level, n in enumerate(n_runs))])
    shape = firsts[-1], BLOCK
    tree = Tree(
        np.zeros(shape, np.uint32),
        np.zeros(shape, np.float32),
        np.zeros((firsts[-1], CELL_COLUMNS)),
        firsts[:-1],
        slope,
    )
    tasks = [(level, part.start, part.stop) for level, n in enumerate(n_runs) for part in parts(n, 4)]
    on_all_cores(lambda task: build_runs(sources, tree, *task), tasks[::-1])
    return tree


def _add_second_derivatives(out: np.ndarray, shape: Shape, varied: tuple[int, ...]) -> None:
    """The loops sum products of the slopes of the kernel's log. Its own second derivatives are made of the same."""

    def first(a: int) -> np.ndarray:
        return out[:, 1 + varied.index(a)]

    def second(a: int, b: int) -> np.ndarray:
        column, row = sorted([varied.index(a), varied.index(b)])
        return out[:, 1 + len(varied) + row * (row + 1) // 2 + column]

    for scale, power, exponent in [(LOG_C, P, shape.p), (LOG_D, Q, shape.q)]:
        if scale in varied:
            second(scale, scale)[:] += second(scale, scale) / exponent - first(scale)
            second(scale, power)[:] += first(scale) / exponent
    if GAMMA in varied:
        second(GAMMA, GAMMA)[:] += second(GAMMA, GAMMA) / shape.q - second(SLOPE, GAMMA)
        second(LOG_D, GAMMA)[:] += second(LOG_D, GAMMA) / shape.q - first(GAMMA)
        second(GAMMA, Q)[:] += first(GAMMA) / shape.q

"""Compiled products with a sparse design matrix, whose columns are a band and a border.

The rows come in runs that have the same columns of the band. A run's products add up in small dense matrices before
they go to their places.
"""

from typing import Any, NamedTuple

import numpy as np

from ppmodels._core.compiled import compiled, inlined


class Sparse(NamedTuple):
    """Run ``k`` is the rows from ``starts[k]`` to ``starts[k + 1]``.

    Attributes:
        band_index: By run, the columns of the band, which is the first ``n`` entries of a vector.
        band, border: By row, the entries.
        border_index: By row, the columns of the border, counted from its first.
        blocks, offsets, size: Where each column lies in the band's storage, and the size of a block of that.
    """

    starts: Any
    band_index: Any
    band: Any
    border_index: Any
    border: Any
    blocks: Any
    offsets: Any
    size: int


@compiled
def product(matrix: Sparse, x: Any) -> Any:
    starts, band_index, band, border_index, border, blocks, _, _ = matrix
    width = band.shape[1]
    out = np.empty(len(band))
    own = np.empty(width)
    tail = x[len(blocks) :]
    for run in range(len(band_index)):
        for a in range(width):
            own[a] = x[band_index[run, a]]
        for row in range(starts[run], starts[run + 1]):
            total = 0.0
            for a in range(width):
                total += band[row, a] * own[a]
            rest = 0.0
            for c in range(border.shape[1]):
                rest += border[row, c] * tail[border_index[row, c]]
            out[row] = total + rest
    return out


@compiled
def adjoint(matrix: Sparse, weights: Any, out: Any) -> None:
    starts, band_index, band, border_index, border, blocks, _, _ = matrix
    width = band.shape[1]
    own = np.empty(width)
    tail = out[len(blocks) :]
    for run in range(len(band_index)):
        own[:] = 0.0
        for row in range(starts[run], starts[run + 1]):
            for a in range(width):
                own[a] += band[row, a] * weights[row]
            for c in range(border.shape[1]):
                tail[border_index[row, c]] += border[row, c] * weights[row]
        for a in range(width):
            out[band_index[run, a]] += own[a]


@inlined
def _slot(i: int, j: int, blocks: Any, offsets: Any, size: int) -> int:
    if blocks[i] < blocks[j]:
        i, j = j, i
    return ((blocks[i] + blocks[j]) * size + offsets[i]) * size + offsets[j]


@inlined
def _touched(border_index: Any, first: int, stop: int, places: Any, found: Any) -> int:
    """Lists the columns of the border that some rows have, notes the place of each there, and returns their number."""
    count = 0
    for row in range(first, stop):
        for c in range(border_index.shape[1]):
            column = border_index[row, c]
            if places[column] >= count or found[places[column]] != column:
                places[column] = count
                found[count] = column
                count += 1
    return count


@compiled
def gram(matrix: Sparse, weights: Any, among: Any, across: Any, corner: Any) -> None:
    """Adds the weighted outer products of the rows to the three parts of a ``Symmetric``.

    The corner and the band's diagonal blocks get a half, to which the caller adds its mirror.
    """
    starts, band_index, band, border_index, border, blocks, offsets, size = matrix
    width = band.shape[1]
    places = np.zeros(len(corner), np.uint32)
    found = np.zeros(len(corner), np.uint32)
    for run in range(len(band_index)):
        first = starts[run]
        stop = starts[run + 1]
        count = _touched(border_index, first, stop, places, found)
        weighted = np.zeros((stop - first, width + count))
        for row in range(first, stop):
            own = weighted[row - first]
            for a in range(width):
                own[a] = weights[row] * band[row, a]
            for c in range(border.shape[1]):
                value = weights[row] * border[row, c]
                i = border_index[row, c]
                own[width + places[i]] += value
                for d in range(c):
                    corner[i, border_index[row, d]] += value * border[row, d]
                corner[i, i] += value * border[row, c] / 2
        sums = np.dot(band[first:stop].T, weighted)
        for a in range(width):
            i = band_index[run, a]
            for k in range(count):
                across[i, found[k]] += sums[a, width + k]
            for b in range(a):
                among[_slot(i, band_index[run, b], blocks, offsets, size)] += sums[a, b]
            among[_slot(i, i, blocks, offsets, size)] += sums[a, a] / 2


@compiled
def variances(matrix: Sparse, among: Any, across: Any, corner: Any) -> Any:
    """Of each row's product with a vector whose covariance has these three parts."""
    starts, band_index, band, border_index, border, blocks, offsets, size = matrix
    out = np.empty(len(band))
    width = band.shape[1]
    places = np.zeros(len(corner), np.uint32)
    found = np.zeros(len(corner), np.uint32)
    for run in range(len(band_index)):
        first = starts[run]
        stop = starts[run + 1]
        count = _touched(border_index, first, stop, places, found)
        covariances = np.empty((width, width + count))
        for a in range(width):
            i = band_index[run, a]
            for b in range(a + 1):
                covariances[a, b] = covariances[b, a] = among[_slot(i, band_index[run, b], blocks, offsets, size)]
            for k in range(count):
                covariances[a, width + k] = across[i, found[k]]
        sums = np.dot(band[first:stop], covariances)
        for row in range(first, stop):
            own = sums[row - first]
            total = 0.0
            for a in range(width):
                total += own[a] * band[row, a]
            for c in range(border.shape[1]):
                i = border_index[row, c]
                others = own[width + places[i]]
                for d in range(c):
                    others += border[row, d] * corner[i, border_index[row, d]]
                total += border[row, c] * (2 * others + border[row, c] * corner[i, i])
            out[row] = total
    return out

"""The Cholesky factor of a sparse matrix, and the entries of its inverse on the same pattern.

A lower triangle is held by columns: ``rows[firsts[j] : firsts[j + 1]]`` rise from the diagonal entry.
"""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import compiled


@compiled
def factor_pattern(firsts: Any, rows: Any) -> tuple[Any, Any]:
    """From the whole pattern of a symmetric matrix. Row i of the factor is reached by climbing the elimination tree."""
    n = len(firsts) - 1
    parent = np.full(n, -1)
    counts = np.ones(n, np.int64)
    filled = np.zeros(0, np.int64)
    out_firsts = np.zeros(n + 1, np.int64)
    out_rows = np.zeros(0, np.uint32)
    for is_filling in (False, True):
        seen = np.full(n, -1)
        for i in range(n):
            seen[i] = i
            for j in rows[firsts[i] : firsts[i + 1]]:
                while j < i and seen[j] != i:
                    seen[j] = i
                    if parent[j] < 0:
                        parent[j] = i
                    if is_filling:
                        out_rows[filled[j]] = i
                        filled[j] += 1
                    else:
                        counts[j] += 1
                    j = parent[j]
        if not is_filling:
            out_firsts[1:] = np.cumsum(counts)
            out_rows = np.empty(out_firsts[n], np.uint32)
            out_rows[out_firsts[:n]] = np.arange(n)
            filled = out_firsts[:n] + 1
    return out_firsts, out_rows


@compiled
def factorise(firsts: Any, rows: Any, values: Any) -> bool:
    """In place, a column at a time. Each earlier column waits in a list for the next row that it has an entry in."""
    n = len(firsts) - 1
    work = np.zeros(n)
    waiting = np.full(n, -1)
    links = np.empty(n, np.int64)
    places = firsts[:n].copy()
    for j in range(n):
        for p in range(firsts[j], firsts[j + 1]):
            work[rows[p]] = values[p]
        k = waiting[j]
        while k >= 0:
            factor = values[places[k]]
            for p in range(np.uint64(places[k]), np.uint64(firsts[k + 1])):
                work[rows[p]] -= factor * values[p]
            following = links[k]
            _wait(k, places, firsts, rows, waiting, links)
            k = following
        if not work[j] > 0:
            return False
        root = math.sqrt(work[j])
        for p in range(firsts[j], firsts[j + 1]):
            values[p] = work[rows[p]] / root
        _wait(j, places, firsts, rows, waiting, links)
    return True


@compiled
def _wait(column: int, places: Any, firsts: Any, rows: Any, waiting: Any, links: Any) -> None:
    places[column] += 1
    if places[column] < firsts[column + 1]:
        row = rows[places[column]]
        links[column] = waiting[row]
        waiting[row] = column


@compiled
def solve_lower(firsts: Any, rows: Any, values: Any, right: Any) -> None:
    """In place, for each column of ``right``."""
    for j in range(len(firsts) - 1):
        for m in range(right.shape[1]):
            right[j, m] /= values[firsts[j]]
        for p in range(firsts[j] + 1, firsts[j + 1]):
            for m in range(right.shape[1]):
                right[rows[p], m] -= values[p] * right[j, m]


@compiled
def solve_upper(firsts: Any, rows: Any, values: Any, right: Any) -> None:
    """The same for the transpose."""
    for j in range(len(firsts) - 2, -1, -1):
        target = right[j].copy()
        for p in range(firsts[j] + 1, firsts[j + 1]):
            for m in range(len(target)):
                target[m] -= values[p] * right[rows[p], m]
        for m in range(len(target)):
            right[j, m] = target[m] / values[firsts[j]]


@compiled
def selected_inverse(firsts: Any, rows: Any, values: Any) -> Any:
    """By Takahashi's recursion: each column is minus the later entries times the factor's own, over its diagonal."""
    n = len(firsts) - 1
    inverse = np.empty(len(values))
    column = np.zeros(n)
    sums = np.zeros(n)
    for j in range(n - 1, -1, -1):
        first, stop = firsts[j], firsts[j + 1]
        for p in range(first + 1, stop):
            column[rows[p]] = values[p] / values[first]
            sums[rows[p]] = 0.0
        for p in range(first + 1, stop):
            k = rows[p]
            own = column[k]
            total = own * inverse[firsts[k]]
            for q in range(np.uint64(firsts[k] + 1), np.uint64(firsts[k + 1])):
                total += column[rows[q]] * inverse[q]
                sums[rows[q]] += own * inverse[q]
            sums[k] += total
        inverse[first] = 1 / values[first] ** 2
        for p in range(first + 1, stop):
            inverse[p] = -sums[rows[p]]
            inverse[first] += column[rows[p]] * sums[rows[p]]
            column[rows[p]] = 0.0
    return inverse

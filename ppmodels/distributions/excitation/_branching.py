"""The family trees of a linear self-exciting process: simulating them, and inferring them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.limits import check_cap
from ppmodels.distributions._abilities import Filters
from ppmodels.distributions.excitation._exposure import Sources
from ppmodels.domains._stretches import is_within

MOST_PAIRS = 100_000_000
_NUMBERS_AT_ONCE = 4_000_000


@dataclass(frozen=True, repr=False)
class Branching:
    """Where each event came from.

    Attributes:
        background: The probability that each event arose from the baseline, shape ``(n,)``.
        parents: A sparse array; ``parents[i, j]`` is the probability that ``j`` triggered ``i``. Row ``i`` and
            ``background[i]`` sum to one, short of at most the tolerance and of the chance that the parent was in a
            gap. If the record has a history, its events
            take the first columns. Events that are not scored have columns too.
    """

    background: np.ndarray
    parents: Any

    def __repr__(self) -> str:
        return (
            f"Branching({len(self.background)} events, {self.background.sum():.1f} expected to be "
            f"background, {self.parents.nnz} possible parents)"
        )


def branching_from(
    filters: Filters, sources: Sources, is_own: np.ndarray, base: Any, rate: Any, tolerance: float
) -> Branching:
    """``base`` and ``rate`` are the baseline and the intensity at those of the sources that are scored."""
    from scipy.sparse import csr_array

    components = filters.components
    weights = filters.weights
    n, amplitudes = len(rate), components.amplitudes(sources.sizes)
    times, codes = sources.times[is_own], sources.codes[is_own]
    # Parents beyond `reach` hold less than the tolerance together, even if all of them lie there.
    lags = (sources.window[1] - sources.times.min(initial=sources.window[0])) * np.geomspace(1, 1e-12, 600)
    ceiling = np.maximum.accumulate(components.values(lags) @ weights.max(axis=(0, 2))) * amplitudes.sum()
    reach = lags[np.maximum(np.searchsorted(ceiling, rate * tolerance) - 1, 0)]
    stop = np.searchsorted(sources.times, times)
    lengths = stop - np.searchsorted(sources.times, times - reach * (1 + 1e-9))
    if lengths.sum() > MOST_PAIRS:
        raise ValueError(
            f"The parent matrix would hold {lengths.sum():,} entries, over the limit of {MOST_PAIRS:,}. "
            "Raise the tolerance, or decluster a shorter record."
        )
    pointers, child = np.append(0, np.cumsum(lengths)), np.repeat(np.arange(n), lengths)
    parent, chances = np.arange(pointers[-1]) - pointers[child + 1] + stop[child], np.empty(len(child))
    for part in _slices(len(child), weights.shape[1]):
        i, j = child[part], parent[part]
        terms = components.values(times[i] - sources.times[j]) * weights[codes[i], :, sources.codes[j]]
        chances[part] = terms.sum(axis=1) * amplitudes[j] / rate[i]
    return Branching(base / rate, csr_array((chances, parent, pointers), shape=(n, len(amplitudes))))


def _slices(n: int, width: int) -> list[slice]:
    step = max(1, _NUMBERS_AT_ONCE // width)
    return [slice(first, first + step) for first in range(0, n, step)]


def simulate_generations(
    filters: Filters,
    immigrants: Sources,
    earlier: Sources | None,
    draw_sizes: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
    cap: int,
) -> Sources:
    """The cluster representation, a generation at a time, from background events and those before the window."""
    components = filters.components
    weights = filters.weights
    start, end = immigrants.window
    found = [(immigrants.times, immigrants.codes, immigrants.sizes)]
    parents = list(found)
    if earlier is not None:
        parents.append((earlier.times, earlier.codes, earlier.sizes))
    count = len(immigrants.times)
    outgoing, levels = weights.sum(axis=0).T, np.cumsum(weights, axis=0).T
    cause = "with a branching ratio of 1 or more, or a spectral radius for several channels, the process explodes"
    is_unmarked = (components.amplitudes(np.array([0.0, 1.0])) == 1).all()
    if len(weights) == 1 and is_unmarked and (ratio := filters.areas(np.inf).item()) >= 1:
        cause = f"with a branching ratio of {ratio:.3g}, 1 or more, the process explodes"
    while parents:
        (times, codes, sizes), parents = map(np.concatenate, zip(*parents, strict=True)), []
        for part in _slices(len(times), weights.shape[1] + len(weights)):
            low, high = np.maximum(start - times[part], 0), end - times[part]
            expected = (
                components.between(low, high) * outgoing[codes[part]] * components.amplitudes(sizes[part])[:, None]
            )
            check_cap(count + expected.sum(), cap, cause, 2)
            masses = np.cumsum(expected, axis=1)
            litters = rng.poisson(masses[:, -1])
            count += litters.sum()
            check_cap(count, cap, cause)
            parent = np.repeat(np.arange(len(litters)), litters)
            is_forced = weights.size == 1
            component = np.zeros(len(parent), dtype=int) if is_forced else _chosen(masses[parent], rng)
            lags = components.draw(component, low[parent], high[parent], rng.random(len(parent)))
            born = np.clip(times[part][parent] + lags, start, end)
            targets = component if is_forced else _chosen(levels[codes[part][parent], component], rng)
            is_seen = slice(None) if immigrants.observed is None else is_within(immigrants.observed, born)
            parents.append((born[is_seen], targets[is_seen], draw_sizes(targets)[is_seen]))
        found += parents
    times, codes, sizes = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(times)
    return Sources(times[order], codes[order], sizes[order], immigrants.window)


def _chosen(cumulative: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A column for each row, from its cumulative weights."""
    return np.sum(cumulative[:, :-1] <= (rng.random(len(cumulative)) * cumulative[:, -1])[:, None], axis=1)

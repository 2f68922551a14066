"""The chance that each located event triggered each later one."""

from collections.abc import Sequence

import numpy as np

from ppmodels.distributions.excitation._branching import MOST_PAIRS, Branching
from ppmodels.distributions.triggering._shape import Shape

_PAIRS_AT_ONCE = 1_000_000


def kernel_values(shape: Shape, sources: np.ndarray, places: np.ndarray) -> np.ndarray:
    """By place and source. It is 0 unless the source is earlier."""
    lag, dx, dy = (places[:, None, k] - sources[:, k] for k in range(3))
    size = sources[:, 3]
    is_earlier = lag > 0
    lag = lag * is_earlier
    logs = shape.slope * size - shape.decay * lag - shape.p * np.log1p(lag / np.exp(shape.log_c))
    if shape.q:
        logs -= shape.q * np.log1p((dx**2 + dy**2) / np.exp(shape.log_d + shape.gamma * size))
    else:
        logs -= shape.xx * dx**2 + shape.xy * dx * dy + shape.yy * dy**2
    return np.exp(logs) * is_earlier


def parent_chances(
    sources: np.ndarray,
    codes: np.ndarray,
    is_own: np.ndarray,
    base: np.ndarray,
    components: Sequence[tuple[Shape, np.ndarray]],
    tolerance: float,
) -> Branching:
    """From all pairs. ``base`` is the baseline at those of the sources that are scored."""
    from scipy.sparse import csr_array, vstack

    children = np.flatnonzero(is_own)
    parts = [csr_array((0, len(sources)))]
    rates = np.empty(len(children))
    step = 1 + _PAIRS_AT_ONCE // max(len(sources), 1)
    for first in range(0, len(children), step):
        rows = slice(first, first + step)
        own = children[rows]
        earlier = slice(own[-1] + 1)
        chances = np.zeros((len(own), own[-1] + 1))
        for shape, weights in components:
            chances += kernel_values(shape, sources[earlier], sources[own]) * weights[codes[own]][:, codes[earlier]]
        rates[rows] = base[rows] + chances.sum(axis=1)
        chances /= rates[rows, None]
        ordered = np.sort(chances, axis=1)
        n_dropped = np.minimum(np.sum(np.cumsum(ordered, axis=1) <= tolerance, axis=1), own[-1])
        chances[chances < ordered[np.arange(len(own)), n_dropped, None]] = 0
        part = csr_array(chances)
        part.resize(len(own), len(sources))
        parts.append(part)
        if sum(each.nnz for each in parts) > MOST_PAIRS:
            raise ValueError(
                f"The parent matrix would hold over {MOST_PAIRS:,} entries. Raise the tolerance, to 0.01 say. For the "
                "background alone, use fit.decluster()."
            )
    return Branching(base / rates, csr_array(vstack(parts)))

"""Starting points for a Hawkes fit, from the likelihood profiled over a grid of decays.

The likelihood is concave in the baseline and the branching ratio, so every local maximum shows in this profile.
At a maximum the intensity integrates to the number of events, which leaves one unknown for each decay: the
share ``p`` of that integral that is triggered.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppmodels._core.padding import pad
from ppmodels.data._replicates import Records, mean_rate
from ppmodels.distributions.excitation._exponential import distinct, excitation_after, slots

_GRID = 16
_MAX_EVENTS = 16384
_STRETCHES = 4
# Peaks further than this below the best, in log-likelihood, are not worth maximising.
_MARGIN = 8.0


def profile_starts(records: Records) -> list[dict[str, Any]]:
    rate = mean_rate(records)[0]
    central = {"baseline": rate * 0.75, "branching_ratio": 0.25, "decay": rate}
    pieces = _subsample(records)
    gaps, weights = slots([times for times, _, _ in pieces])
    remaining = pad(np.concatenate([end - distinct(times)[0] for times, _, end in pieces]))
    durations = [end - start for _, start, end in pieces]
    intervals = np.concatenate([np.diff(times) for times, _, _ in pieces])
    intervals = intervals[intervals > 0]
    if len(intervals) < 3:
        return [central]
    decays = np.geomspace(1 / max(durations), 1 / np.quantile(intervals, 0.005), _GRID)
    gain, share, mass = np.asarray(_profile(decays, gaps, weights, remaining, sum(durations)))
    share = np.clip(share, 0.01, 0.99)
    ratio = share * weights.sum() / mass
    around = np.pad(gain, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((gain > around[:-2]) & (gain >= around[2:]) & (gain > max(gain.max() - _MARGIN, 0)))
    starts = []
    for k in peaks[np.argsort(-gain[peaks])][:3]:
        position = k + _vertex(gain[k - 1 : k + 2]) if 0 < k < _GRID - 1 else k
        columns = {"baseline": rate * (1 - share), "branching_ratio": ratio, "decay": decays}
        starts.append({n: np.exp(np.interp(position, np.arange(_GRID), np.log(v))) for n, v in columns.items()})
    # With weak evidence the priors matter, and the posterior mode may be far from every peak.
    return starts if gain.max() > _MARGIN else [*starts, central]


def _vertex(three: np.ndarray) -> float:
    """Where the parabola through three equally spaced values peaks, from the middle one."""
    return float((three[0] - three[2]) / (2 * (three[0] - 2 * three[1] + three[2])))


def _subsample(records: Records) -> list[tuple[np.ndarray, float, float]]:
    """Times, start and end of all observed stretches, or of a few parts spread over them."""
    whole = []
    for record in records:
        parts = np.split(record.times, np.searchsorted(record.times, record._stretches[1:, 0]))
        whole += [(times, start, end) for times, (start, end) in zip(parts, record._stretches, strict=False)]
    total = sum(len(record) for record in records)
    if total <= _MAX_EVENTS:
        return whole
    length = _MAX_EVENTS // _STRETCHES
    pieces = []
    first = 0
    for times, start, end in whole:
        for offset in np.arange(_STRETCHES) * (total - length) // (_STRETCHES - 1) - first:
            low = max(int(offset), 0)
            high = min(int(offset) + length, len(times))
            if low < high:
                pieces.append(
                    (times[low:high], times[low - 1] if low else start, times[high] if high < len(times) else end)
                )
        first += len(times)
    return pieces


@jax.jit
def _profile(decays: Any, gaps: Any, weights: Any, remaining: Any, duration: Any) -> jax.Array:
    """For each decay: the gain in log-likelihood over a constant rate, the share and the kernels' mass."""
    after = jax.vmap(excitation_after, (0, None, None), 1)(decays, gaps, weights)
    mass = weights @ (1 - jnp.exp(-remaining[:, None] * decays))
    # The intensity over the constant rate is 1 + share * contrast. A start needs no more than single precision.
    contrast = ((after - weights[:, None]) * (decays * duration / mass) - 1).astype(jnp.float32)
    weights = weights.astype(jnp.float32)

    def improve(_: int, share: Any) -> Any:
        slopes = contrast / (1 + share * contrast)
        moved = share + (weights @ slopes) / (weights @ slopes**2)
        return jnp.clip(moved, share / 8, (share + 3) / 4)

    share = jax.lax.fori_loop(0, 5, improve, jnp.full(len(decays), 0.5, jnp.float32))
    return jnp.stack([weights @ jnp.log(1 + share * contrast), share, mass])

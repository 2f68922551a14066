"""Where to start a fit of located events from, by the close pairs of a sample of them."""

from typing import Any

import numpy as np

from ppmodels.data._replicates import Records, mean_rate, total_count

_MOST_EVENTS = 1500
_NEIGHBOURS = 24
_GRID = 14
_FEWEST = 10


def _sample(records: Records) -> list[np.ndarray]:
    """For each record, the positions of some events."""
    stride = 1 + total_count(records) // _MOST_EVENTS
    return [np.arange(k % stride, len(record), stride) for k, record in enumerate(records)]


def typical_distance(records: Records) -> float:
    """From an event to the nearest of the few before it. The lower quartile is within a cluster, if there are any."""
    found = []
    for record, own in zip(records, _sample(records), strict=True):
        own = own[own > 0]
        earlier = np.maximum(own[:, None] - np.arange(1, _NEIGHBOURS), 0)
        found.append(np.linalg.norm(record.locations[earlier] - record.locations[own, None], axis=2).min(axis=1))
    distances = np.concatenate(found)
    distances = distances[distances > 0]
    return float(np.quantile(distances, 0.25)) if len(distances) else np.sqrt(records[0].area) / 10


def _close_pairs(records: Records, speed: float) -> tuple[np.ndarray, np.ndarray]:
    """The lags and the squared distances to each sampled event's neighbours, where a lag counts at this speed."""
    from scipy.spatial import cKDTree

    lags = []
    squares = []
    for record, own in zip(records, _sample(records), strict=True):
        if not len(own):
            continue
        places = record._event_places()
        scaled = places * [speed, 1, 1]
        nearest = cKDTree(scaled, balanced_tree=False, compact_nodes=False).query(scaled[own], _NEIGHBOURS)[1]
        offsets = places[own, None] - places[np.where(nearest < len(places), nearest, own[:, None])]
        lags.append(np.where(offsets[..., 0] > 0, offsets[..., 0], np.inf))
        squares.append(np.sum(offsets[..., 1:] ** 2, axis=2))
    return np.concatenate(lags), np.concatenate(squares)


def profile_starts(records: Records) -> list[dict[str, Any]]:
    """The best exponential and Gaussian kernel on a grid, if it beats a constant rate. Edges are left out."""
    n = total_count(records)
    if n < _FEWEST:
        return []
    rate = mean_rate(records).sum()
    duration = max(record.duration for record in records)
    side = np.sqrt(records[0].area)
    best: tuple[float, dict[str, Any]] = 0.0, {}
    for speed in side / duration * np.geomspace(n**-0.5, n, _GRID // 2):
        lags, squares = _close_pairs(records, speed)
        # The radius that holds one event on average, were they spread evenly.
        spacing = (speed / rate) ** (1 / 3)
        for scale in spacing * np.geomspace(0.003, 1, _GRID):
            for decay in speed / scale * np.array([0.5, 2]):
                if scale > side / 4 or decay * duration < 4:
                    continue
                triggered = (
                    np.exp(-decay * lags - squares / (2 * scale**2)).sum(axis=1) * decay / (2 * np.pi * scale**2)
                )
                gain, share = _best_share(triggered / rate)
                if gain > best[0]:
                    best = gain, {"branching_ratio": share, "decay": decay, "scale": scale}
    return [best[1]] if best[1] else []


def _best_share(contrast: np.ndarray) -> tuple[float, float]:
    """Of the events that are triggered, by EM; and what that gains in log-likelihood."""
    share = 0.5
    for _ in range(10):
        share = float(np.clip(np.mean(share * contrast / (1 - share + share * contrast)), 0.01, 0.95))
    return float(np.log(1 - share + share * contrast).sum()), share

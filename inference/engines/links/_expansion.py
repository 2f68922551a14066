"""What one pass over a large network's features says of each target: its expansion, or its best single link."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ppmodels._core.parallel import run_each
from ppmodels._core.threads import cores
from ppmodels.inference.engines.links._link_state import Expansion, LinkLayout
from ppmodels.inference.engines.links._structure import Stream

# Features that one thread holds at a time.
_MOST_HELD = 3_000_000
# In standard errors.
_CLEAR = 4.0


def for_each_target(layout: LinkLayout, stream: Stream, function: Callable[[int, np.ndarray], Any]) -> list[Any]:
    """``function(target, features)``, with the features of a few targets in memory at a time."""
    n = len(layout.exposure)
    total = max(layout.event_edges[-1], 1)
    n_groups = cores() * -(-total * n // (_MOST_HELD * cores()))
    group_of = layout.event_edges[:-1] * n_groups // total
    groups = np.split(np.arange(n), np.flatnonzero(np.diff(group_of)) + 1)

    def one(targets: np.ndarray) -> list[Any]:
        return [function(*pair) for pair in zip(targets, stream.features(targets), strict=True)]

    return [each for part in run_each(one, groups, None, "targets", False, threads=True) for each in part]


def _moments(
    layout: LinkLayout, stream: Stream, target: int, features: np.ndarray, rates: np.ndarray
) -> tuple[Any, ...]:
    """The scores at the events, and the slope, curvature and skew, in the mean rate and then the free links."""
    from ppmodels.inference.engines.links._expansion_loops import scores_at

    exposure = layout.exposure[target]
    means = stream.counts[target] / exposure
    scores, powers = scores_at(features, means, rates)
    kept = np.append(0, 1 + layout.sources[layout.link_edges[target] : layout.link_edges[target + 1]])
    slopes, curvatures, cubes = powers[:, kept]
    slopes[0] -= exposure
    # As if of one event more, which gives a size to the moves where there are none.
    curvatures += (np.append(1, means)[kept] * exposure + 1e-3) ** 2 / (len(rates) + 1) ** 2 * 1e-6
    return scores if len(kept) == len(means) + 1 else scores[:, kept], slopes, curvatures, cubes / curvatures


def expansion_at(layout: LinkLayout, stream: Stream, baselines: np.ndarray, links: np.ndarray) -> Expansion:
    """For some draws of the baselines and the free links, about their mean.

    The slopes are those to be expected over the draws, which takes in most of the skew between coordinates.
    """
    sizes = np.diff(layout.link_edges) + 1
    cross_edges = np.append(0, np.cumsum(sizes**2))
    cross = np.empty(cross_edges[-1], np.float32)

    def expand(target: int, features: np.ndarray) -> tuple[np.ndarray, ...]:
        own = slice(layout.link_edges[target], layout.link_edges[target + 1])
        sources = layout.sources[own]
        row = np.zeros(features.shape[1])
        row[sources] = links[:, own].mean(axis=0)
        rates = baselines[:, target].mean() + features @ row
        scores, slopes, curvatures, skews = _moments(layout, stream, target, features, rates)
        products = scores.T @ scores
        np.fill_diagonal(products, 0)
        cross[cross_edges[target] : cross_edges[target + 1]] = products.ravel()
        means = stream.counts[target, sources] / layout.exposure[target]
        points = np.column_stack([baselines[:, target] + links[:, own] @ means, links[:, own]])
        offsets = points - points.mean(axis=0)
        spreads = np.mean((scores @ offsets.T.astype(np.float32)) ** 2, axis=1)
        slopes += spreads @ scores - skews * curvatures * np.mean(offsets**2, axis=0)
        return points.mean(axis=0), slopes, curvatures, skews, means

    parts = zip(*for_each_target(layout, stream, expand), strict=True)
    centre, slopes, curvatures, skews, means = (np.concatenate(each) for each in parts)
    return Expansion(centre, slopes, curvatures, skews, cross, cross_edges, means)


def of_links(layout: LinkLayout, coordinates: np.ndarray) -> np.ndarray:
    """Without the entry for each target's mean rate."""
    return np.delete(coordinates, layout.link_edges[:-1] + np.arange(len(layout.exposure)))


def lacking_links(layout: LinkLayout, expansion: Expansion) -> np.ndarray:
    """Newton's step for each link that is clearly too small at the expansion's centre, and zero for the rest."""
    slopes = of_links(layout, expansion.slopes)
    curvatures = of_links(layout, expansion.curvatures)
    return np.where(slopes > _CLEAR * np.sqrt(curvatures), slopes / curvatures, 0.0)


def best_link_gains(layout: LinkLayout, stream: Stream) -> np.ndarray:
    """For each target, about what its best single link would add to the log-likelihood of a constant rate."""

    def best(target: int, features: np.ndarray) -> float:
        rates = np.full(len(features), len(features) / layout.exposure[target])
        _, *moments = _moments(layout, stream, target, features, rates)
        slopes, curvatures, skews = (np.maximum(each[1:], 1e-9) for each in moments)
        # Exact for a feature that takes two values, of which one is near zero.
        rises = slopes * skews / curvatures + 1e-6
        return float(np.max(slopes**2 / curvatures * (rises - np.log1p(rises)) / rises**2, initial=0))

    return np.array(for_each_target(layout, stream, best))

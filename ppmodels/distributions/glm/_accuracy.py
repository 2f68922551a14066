"""The check of a GLM's quadrature: its panels against the same panels halved."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ppmodels.data._replicates import Records
from ppmodels.distributions.glm._design import ORDER, HistoryDesign
from ppmodels.domains._quadrature import gauss, nodes_in, spread_sample

_SAMPLED_PANELS = 1000


class Probe(NamedTuple):
    """Features at both rules' nodes, with the weights that give one rule's integral less the other's."""

    features: np.ndarray
    weights: np.ndarray
    n_panels: int


def tolerance(count: int) -> float:
    """The error allowed in a channel's integral, in events: far below the count's own noise."""
    return 0.01 * np.sqrt(max(count, 1))


def quadrature_error(probe: Probe, link: str, baseline: float, coefficients: np.ndarray) -> float:
    """In events. It is not finite if the rate overflows."""
    x = probe.features @ coefficients
    with np.errstate(over="ignore", invalid="ignore"):
        gains = np.exp(x) if link == "exp" else np.logaddexp(0, x) / np.log(2)
        return float(baseline * abs(probe.weights @ gains))


# All the targets of a population share one probe.
@functools.lru_cache(maxsize=2)
def probe_of(design: HistoryDesign, records: Records, view: int | None) -> Probe:
    """Of up to a thousand panels from all over the records, which stand for the rest."""
    cuts = [design.panels(record, view=view) for record in records]
    sizes = [len(left) for left, _ in cuts]
    n_panels = sum(sizes)
    chosen = spread_sample(n_panels, _SAMPLED_PANELS)
    features = []
    weights = []
    for record, edges, panels in zip(records, cuts, _by_record(chosen, sizes), strict=True):
        left = edges[0][panels]
        right = edges[1][panels]
        middle = (left + right) / 2
        starts = np.concatenate([left, left, middle])
        ends = np.concatenate([right, middle, right])
        signs = np.repeat([1, -1, -1], len(panels))
        features.append(design.features(record, nodes_in(starts, ends, gauss(ORDER)).ravel(), view))
        weights.append(np.outer(signs * (ends - starts), gauss(ORDER)[1]).ravel())
    return Probe(np.concatenate(features), np.concatenate(weights) * n_panels / len(chosen), n_panels)


def _by_record(chosen: np.ndarray, sizes: Sequence[int]) -> list[np.ndarray]:
    firsts = np.cumsum([0, *sizes[:-1]])
    parts = np.split(chosen, np.searchsorted(chosen, firsts[1:]))
    return [part - first for part, first in zip(parts, firsts, strict=True)]

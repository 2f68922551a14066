"""Finding the features of a function that are too narrow for a quadrature grid to see.

Events gather on such features, so the function is probed around them, and around the extremes of a fine scan.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels.domains._grid import bounds_of
from ppmodels.domains._region import Region, mesh

# The nodes along an axis of the default grid, by dimension.
_GRID_NODES = {1: 500, 2: 128, 3: 32}
# Distances from a place at which the function is probed, in those nodes' spacing.
# They and the offset of places within their cells are irrational, so that none lands on an edge or a round number,
# where a function such as log(x) may be infinite.
_RADII = 4 * 2.0 ** (np.arange(-30, 1) / 2 - 0.01)
_OFFSET = np.sqrt(0.24)
_SCAN = 2**14
_FINE_SCAN = 2**19
_LINE = 2**13
_MOST_EVENTS = 20_000
_MOST_HINTS = 128


@dataclass(frozen=True)
class Probe:
    """A function of places ``(n, dim)`` that an intensity depends on. With ``is_log``, its exponential matters."""

    function: Callable[[np.ndarray], np.ndarray]
    name: str
    is_log: bool = False


@dataclass(frozen=True, eq=False)
class Hint:
    """A function that a quadrature rule must resolve, scaled so that it is usually 0 and at most about 1.

    Attributes:
        steps: For each axis, a step that cannot jump over any feature that was found; infinite if none is narrow.
        landmarks: Places on narrow features.
        is_compact: Whether those are spots, which a line can pass by, and not strips.
    """

    probe: Probe
    top: float
    usual: float
    spread: float
    steps: np.ndarray
    landmarks: np.ndarray
    is_compact: bool

    def __call__(self, at: np.ndarray) -> np.ndarray:
        return (_heights(self.probe, self.probe.function(at), self.top) - self.usual) / self.spread


def _heights(probe: Probe, values: np.ndarray, top: float) -> np.ndarray:
    if probe.is_log:
        return np.exp(np.clip(values - top, -100, 100))
    return values


def turning_points(values: np.ndarray, least: float | np.ndarray) -> np.ndarray:
    """Where a rise or a fall of more than ``least`` ends, along the first axis."""
    changes = np.diff(values, axis=0)
    directions = (changes > least).astype(np.int8) - (changes < -least)
    turns = (directions[:-1] != 0) & (directions[:-1] != directions[1:])
    return 1 + np.unique(np.nonzero(turns)[0])


def find_hints(probes: list[Probe], regions: tuple[Region, ...], events: np.ndarray) -> tuple[Hint, ...]:
    """For those of the functions that have narrow features."""
    found = [find_hint(probe, regions, events, is_first=True) for probe in probes]
    return tuple(hint for hint in found if hint is not None)


def find_hint(
    probe: Probe, regions: tuple[Region, ...], events: np.ndarray, always: bool = False, is_first: bool = False
) -> Hint | None:
    """A hint if the default grid would misjudge a narrow feature, or if one is asked for ``always``.

    A function's first scan is fine, as is any in space. Later ones in time, which may be many, lean on the events.
    """
    regions = tuple(dict.fromkeys(regions))
    bounds = bounds_of(regions)
    spacing = np.diff(bounds)[:, 0] / _GRID_NODES[len(bounds)]
    is_fine = is_first or len(bounds) > 1 or not len(events)
    samples = [*_samples(regions, _FINE_SCAN if is_fine else _SCAN), _evenly(events, _MOST_EVENTS)]
    places = np.concatenate(samples)
    if not len(samples[0]) or not np.isfinite(values := probe.function(places)).all():
        return None
    top = float(values.max())
    heights = _heights(probe, values, top)
    if np.ptp(heights) <= 1e-9 * np.abs(heights).max():
        return None
    usual = float(np.median(_evenly(heights[: len(samples[0])], _SCAN)))
    spread = float(np.abs(heights - usual).max())
    heights = (heights - usual) / spread
    on_scan, on_grid, on_lines, _ = np.split(heights, np.cumsum([len(each) for each in samples[:-1]]))
    if not always and _agree(on_grid, on_scan, heights):
        return None

    def around(centres: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Shape ``(centres, offsets)``, and NaN outside the windows."""
        at = (centres[:, None] + offsets).reshape(-1, len(bounds))
        inside = _inside(regions, at)
        found = np.full(len(at), np.nan)
        found[inside] = (_heights(probe, probe.function(at[inside]), top) - usual) / spread
        return found.reshape(len(centres), len(offsets))

    first_line = len(on_scan) + len(on_grid)
    candidates = [
        np.flatnonzero(heights >= 0.9 * heights.max() + 0.1 * heights.min()),
        np.flatnonzero(heights <= 0.9 * heights.min() + 0.1 * heights.max()),
        first_line + turning_points(on_lines, 0.01),
        np.arange(first_line + len(on_lines), len(places)),
    ]
    chosen = np.unique(np.concatenate([_evenly(each, _MOST_HINTS) for each in candidates]))
    reaches = np.empty((len(chosen), len(bounds)))
    for axis, step in enumerate(np.diag(spacing)):
        sides = [around(places[chosen], sign * np.outer(_RADII, step)) for sign in (-1, 1)]
        reaches[:, axis] = spacing[axis] * _reach(heights[chosen], np.stack(sides, axis=1))
    narrow = np.isfinite(reaches).any(axis=1)
    if not narrow.any() and not always:
        return None
    chosen = chosen[narrow]
    is_compact = False
    for k, reach in zip(_evenly(chosen, 32), _evenly(reaches[narrow], 32), strict=True):
        if len(bounds) > 1 and np.isfinite(reach).all():
            # A strip leaves any shell around a place on it, and a spot does not.
            shell = around(places[k : k + 1], 8 * reach.max() * _shell(len(bounds)))
            is_compact |= not (np.abs(shell - heights[k]) < np.abs(heights[k]) / 2).any()
    return Hint(probe, top, usual, spread, 0.7 * reaches.min(axis=0), places[chosen], is_compact)


def _agree(on_grid: np.ndarray, on_scan: np.ndarray, everywhere: np.ndarray) -> bool:
    """Whether a grid sees the function's whole range, and as much of its departures from the usual as a scan does."""
    if not len(on_grid) or np.ptp(on_grid) < 0.8 * np.ptp(everywhere):
        return False
    return bool(abs(np.abs(on_grid).mean() - np.abs(on_scan).mean()) < 0.03 * np.abs(on_scan).mean())


def _reach(centre: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The radius at which a peak or a trough has ended on both sides; infinite unless it is under a grid spacing.

    ``sides`` has shape ``(places, 2, radii)``. It also ends where a side leaves the windows.
    """
    reach = np.full(len(centre), np.inf)
    for sign in (-1, 1):
        drops = sign * (centre[:, None, None] - sides)
        deepest = np.fmax.reduce(drops, axis=2)
        depth = np.where(np.isnan(drops).any(axis=2), np.inf, deepest).min(axis=1)
        depth = np.where(np.isinf(depth), deepest.min(axis=1), depth)
        radii = {}
        for share in (0.9, 0.99):
            ended = ~(drops < share * depth[:, None, None])
            ended[..., :-2] &= ended[..., 1:-1] & ended[..., 2:]  # for good, not on the way over another peak
            radii[share] = np.where(ended, _RADII, np.inf).min(axis=2).max(axis=1)
        narrow = (depth > 0.05) & (radii[0.9] <= 1)
        reach[narrow] = np.minimum(reach, np.minimum(radii[0.99], _RADII[-1]))[narrow]
    return reach


def _evenly(rows: np.ndarray, most: int) -> np.ndarray:
    return rows[:: max(1, -(-len(rows) // most))]


def _inside(regions: tuple[Region, ...], at: np.ndarray) -> np.ndarray:
    inside = np.zeros(len(at), dtype=bool)
    for region in regions:
        inside |= region.contains(at)
    return inside


def _sequence(n: int, dim: int) -> np.ndarray:
    """Points that fill the unit cube evenly, and repeat no coordinate: multiples of irrational numbers."""
    return np.outer(np.arange(1, n + 1), np.sqrt([2, 3, 5])[:dim]) % 1


@functools.cache
def _shell(dim: int) -> np.ndarray:
    directions = _sequence(4096, dim) - 0.5
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


@functools.lru_cache(maxsize=4)
def _samples(regions: tuple[Region, ...], n: int) -> tuple[np.ndarray, ...]:
    """Inside the windows: a scan, a grid as coarse as the default one, and two finely stepped lines along each axis."""
    bounds = bounds_of(regions)
    dim = len(bounds)
    grid = mesh([(np.arange(_GRID_NODES[dim]) + _OFFSET) / _GRID_NODES[dim]] * dim)
    lines = []
    for axis in range(dim):
        for through in _sequence(min(dim, 2), dim):
            line = np.tile(through, (_LINE, 1))
            line[:, axis] = (np.arange(_LINE) + _OFFSET) / _LINE
            lines.append(line)
    scaled = [bounds[:, 0] + np.diff(bounds)[:, 0] * each for each in (_sequence(n, dim), grid, np.concatenate(lines))]
    return tuple(each[_inside(regions, each)] for each in scaled)


def weighted_sum(probes: list[Probe], weights: Any, at: np.ndarray) -> np.ndarray:
    return np.sum([weight * probe.function(at) for weight, probe in zip(weights, probes, strict=True)], axis=0)

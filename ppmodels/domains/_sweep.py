"""Adaptive quadrature for narrow features, one axis inside another.

Each line across the window is scanned finely enough to meet every feature, and its panels are halved until two rules
agree. The lines are placed in the same way, by their integrals. So a strip costs the same at any angle, and a curve
little more, where square cells would have to tile its whole length.
"""

import functools
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.polynomial import legendre

from ppmodels.domains._grid import AxisPlan, bounds_of
from ppmodels.domains._narrow import Hint, turning_points
from ppmodels.domains._region import Polygon, Region

_ORDER = 4
_MOST_EVALUATIONS = 60_000_000
_MOST_NODES = 2_000_000
_AT_ONCE = 2**17
# Lines that are tried between the first ones, where the features are strips.
_STRIP_LINES = 128
_MOST_VERTICES = 256
_MOST_HALVINGS = 40


class TooRough(ValueError):
    """A function cannot be integrated with a bounded amount of work."""


@dataclass(frozen=True, eq=False)
class Nodes:
    """A quadrature rule. ``edges`` make a coarse grid, whose slabs across the axis ``outer`` follow the features."""

    points: np.ndarray
    volumes: np.ndarray
    edges: tuple[np.ndarray, ...]
    outer: int


class _Panels(NamedTuple):
    """Intervals along some lines, and the number of windows that hold each."""

    line: np.ndarray
    left: np.ndarray
    right: np.ndarray
    copies: np.ndarray


@functools.cache
def lobatto() -> tuple[np.ndarray, np.ndarray]:
    """A seven-point rule that reaches the panel's ends, and so sees a jump that Gauss nodes would miss.

    The end nodes lie just inside, so that a jump exactly on a break belongs to neither panel.
    """
    sixth = legendre.Legendre.basis(6)
    nodes = np.concatenate([[-1.0], np.sort(sixth.deriv().roots().real), [1.0]])
    return nodes * np.array([1 - 1e-7, 1, 1, 1, 1, 1, 1 - 1e-7]), 1 / (42 * sixth(nodes) ** 2)


@functools.lru_cache(maxsize=8)
def swept_nodes(regions: tuple[Region, ...], plans: tuple[AxisPlan, ...], hints: tuple[Hint, ...]) -> Nodes:
    """A rule over the windows that follows the plans and resolves the hints."""
    sweep = _Sweep(regions, plans, hints)
    nodes, weights = legendre.leggauss(_ORDER)
    edges = [plan.cells(*ends)[0] for plan, ends in zip(sweep.plans, sweep.bounds, strict=True)]
    points = np.zeros((1, 0))
    volumes = np.ones(1)
    for depth in range(sweep.dim):
        panels = sweep.refined(points)[0]
        if _ORDER * len(panels.line) > _MOST_NODES:
            sweep.refuse()
        if depth == 0:
            edges[sweep.axes[0]] = np.union1d(panels.left, panels.right)
        widths = panels.right - panels.left
        along = panels.left[:, None] + np.outer(widths, (nodes + 1) / 2)
        points = np.column_stack([np.repeat(points[panels.line], _ORDER, axis=0), along.ravel()])
        volumes = np.outer(volumes[panels.line] * panels.copies * widths, weights / 2).ravel()
    return Nodes(points[:, np.argsort(sweep.axes)], volumes, tuple(edges), int(sweep.axes[0]))


@functools.lru_cache(maxsize=8)
def swept_breaks(regions: tuple[Region, ...], hints: tuple[Hint, ...]) -> np.ndarray:
    """Along a line, the ends of panels that resolve the hints."""
    plan = AxisPlan(scale=float(np.ptp(bounds_of(regions))) / 100)
    panels = _Sweep(regions, (plan,), hints).refined(np.zeros((1, 0)))[0]
    return np.union1d(panels.left, panels.right)


class _Sweep:
    """A line is given by its coordinates along the first few of ``axes``, and runs along the next."""

    def __init__(self, regions: tuple[Region, ...], plans: tuple[AxisPlan, ...], hints: tuple[Hint, ...]) -> None:
        self.regions = Counter(regions)
        self.hints = hints
        self.bounds = bounds_of(regions)
        self.dim = len(self.bounds)
        sides = np.diff(self.bounds)[:, 0]
        self.plans = [AxisPlan(plan.breaks, min(plan.scale, side / 8)) for plan, side in zip(plans, sides, strict=True)]
        self.steps = np.min([hint.steps for hint in hints], axis=0)
        # The innermost lines cross the features where those are narrowest.
        self.axes = np.argsort(-self.steps / sides, kind="stable")
        self.sizes = np.minimum(self.steps, sides / 128)
        self.landmarks = np.concatenate([hint.landmarks for hint in hints])
        if not any(hint.is_compact for hint in hints):
            outer = self.axes[:-1]
            self.steps[outer] = np.maximum(self.steps, sides / _STRIP_LINES)[outer]
        self.scan_sizes = np.maximum(sides / self.steps, 4 * sides / [plan.scale for plan in self.plans])
        self.evaluations = 0
        if self.scan_sizes.prod() > _MOST_EVALUATIONS / 3:
            self.refuse()
        if any(hint.is_compact for hint in hints):
            # A line that grazes a spot has a short way through it.
            finer = np.clip(_MOST_EVALUATIONS / 6 / self.scan_sizes.prod(), 1, 4)
            self.steps[self.axes[-1]] /= finer
            self.scan_sizes[self.axes[-1]] *= finer
        self.cuts = [self._cuts(axis) for axis in range(self.dim)]

    def refuse(self) -> NoReturn:
        hint = min(self.hints, key=lambda each: each.steps.min())
        cause = "it has too many jumps or peaks"
        if len(hint.landmarks):
            place = ", ".join(f"{each:.6g}" for each in hint.landmarks[0])
            cause = f"it has features only about {2 * hint.steps.min():.2g} wide, as near ({place})"
        remedy = "a pp.Signal" if self.dim == 1 else "a pp.Raster"
        raise TooRough(
            f"{hint.probe.name} is too rough to integrate over this window: {cause}. Cut the window down to the "
            f"parts that matter, widen the features, or give the function as {remedy}."
        )

    def _cuts(self, axis: int) -> np.ndarray:
        low, high = self.bounds[axis]
        breaks = [*self.plans[axis].breaks, *(end for region in self.regions for end in region.bounds[axis])]
        for region in self.regions:
            if isinstance(region, Polygon) and axis == self.axes[0]:
                corners = np.unique(region.edges[:, axis])
                if len(corners) > _MOST_VERTICES:
                    corners = np.array([[ring[:, axis].min(), ring[:, axis].max()] for ring in region.rings()])
                breaks += list(corners.ravel())
        cuts = np.unique(np.clip(breaks, low, high))
        cuts = np.append(cuts[:-1][np.diff(cuts) > 1e-9 * (high - low)], high)
        counts = np.append(0, np.cumsum(np.ceil(np.diff(cuts) / self.plans[axis].scale * (1 - 1e-9))))
        return np.interp(np.arange(counts[-1] + 1), counts, cuts)

    def _pieces(self, lines: np.ndarray) -> _Panels:
        """The lines cut as planned and, if they are innermost, at the windows' boundaries."""
        depth = lines.shape[1]
        axis = self.axes[depth]
        line = np.repeat(np.arange(len(lines)), len(self.cuts[axis]))
        cuts = np.tile(self.cuts[axis], len(lines))
        for region in self.regions:
            if isinstance(region, Polygon) and depth == 1:
                start, end = region.edges[:, :2][:, self.axes], region.edges[:, 2:][:, self.axes]
                crossing, edge = np.nonzero((start[:, 0] <= lines) != (end[:, 0] <= lines))
                share = (lines[crossing, 0] - start[edge, 0]) / (end - start)[edge, 0]
                line = np.append(line, crossing)
                cuts = np.append(cuts, start[edge, 1] + share * (end - start)[edge, 1])
        order = np.lexsort((cuts, line))
        line = line[order]
        cuts = cuts[order]
        first = np.flatnonzero((np.diff(line) == 0) & (np.diff(cuts) > 1e-9 * np.ptp(self.bounds[axis])))
        middles = np.column_stack([lines[line[first]], (cuts[first] + cuts[first + 1]) / 2])
        copies = np.ones(len(first))
        if depth == self.dim - 1:
            middles = middles[:, np.argsort(self.axes)]
            copies = np.sum([count * region.contains(middles) for region, count in self.regions.items()], axis=0)
        first = first[copies > 0]
        return _Panels(line[first], cuts[first], cuts[first + 1], copies[copies > 0])

    def _values(self, lines: np.ndarray, line: np.ndarray, along: np.ndarray) -> np.ndarray:
        """At places on lines: 1 and the hints, integrated over any axes further in. ``(places, columns, waves)``."""
        at = np.column_stack([lines[line], along])
        if at.shape[1] < self.dim:
            return self.refined(at)[1]
        self.evaluations += len(at)
        if self.evaluations > _MOST_EVALUATIONS:
            self.refuse()
        at = at[:, np.argsort(self.axes)]
        values = np.ones((len(at), 1 + len(self.hints), 1))
        for first in range(0, len(at), _AT_ONCE):
            for k, hint in enumerate(self.hints):
                values[first : first + _AT_ONCE, 1 + k, 0] = hint(at[first : first + _AT_ONCE])
        return values

    def _scanned(self, lines: np.ndarray, pieces: _Panels) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pieces cut again on each feature, where a panel's end nodes will see it: piece, left and right."""
        depth = lines.shape[1]
        axis = self.axes[depth]
        widths = pieces.right - pieces.left
        counts = np.ceil(widths / self.steps[axis]).astype(int)
        piece = np.repeat(np.arange(len(counts)), counts)
        rank = np.arange(len(piece)) - np.repeat(np.cumsum(counts) - counts, counts)
        along = pieces.left[piece] + (rank + 0.5) * (widths / np.maximum(counts, 1))[piece]
        if depth == 0 and len(along):
            along = np.union1d(along, self.landmarks[:, axis])
            piece = np.searchsorted(pieces.left, along, side="right") - 1
            inside = (piece >= 0) & (along < pieces.right[piece])
            along = along[inside]
            piece = piece[inside]
        turns = np.zeros(0, dtype=int)
        if len(along):
            values = self._values(lines, pieces.line[piece], along)[:, 1:, 0]
            least = 1e-3 * self.sizes[self.axes[depth + 1 :]].prod()
            if depth < self.dim - 1:  # above the error of the lines' own integrals
                least = least + 3e-3 * np.median(np.abs(values), axis=0)
            # From both directions, so that a feature at either end of a line has its cut.
            turns = np.union1d(turning_points(values, least), len(values) - 1 - turning_points(values[::-1], least))
        left = np.append(pieces.left, along[turns])
        piece = np.append(np.arange(len(widths)), piece[turns])
        order = np.lexsort((left, piece))
        left = left[order]
        piece = piece[order]
        return piece, left, np.where(np.diff(piece, append=-1) == 0, np.roll(left, -1), pieces.right[piece])

    def refined(self, lines: np.ndarray) -> tuple[_Panels, np.ndarray]:
        """Panels that resolve the hints along each line, and the integrals along it."""
        size = max(1, int(4 * _AT_ONCE / self.scan_sizes[self.axes[lines.shape[1]]]))
        panels, integrals = [], []
        for first in range(0, len(lines), size):
            own, totals = self._halved(lines[first : first + size])
            panels.append(own._replace(line=own.line + first))
            integrals.append(totals)
        return _Panels(*map(np.concatenate, zip(*panels, strict=True))), np.concatenate(integrals)

    def _halved(self, lines: np.ndarray) -> tuple[_Panels, np.ndarray]:
        depth = lines.shape[1]
        axis = self.axes[depth]
        pieces = self._pieces(lines)
        n_columns = 1 + len(self.hints)
        integrals = np.zeros((len(lines), n_columns, 3 ** (self.dim - depth)))
        if not len(pieces.line):
            return pieces, integrals
        piece, left, right = self._scanned(lines, pieces)
        nodes, weights = legendre.leggauss(_ORDER)
        nodes = (np.append(nodes, lobatto()[0]) + 1) / 2
        difference = np.append(weights / 2, -lobatto()[1])
        # The rules can agree on an integral by chance, but hardly on its first moment as well.
        differences = np.column_stack([difference, difference * (2 * nodes - 1)])
        tolerance = {1: 1e-6, 2: 1e-4, 3: 1e-3}[self.dim] / (5 if depth else 1)
        settled = np.full((len(lines), n_columns), 0.3 * self.sizes[self.axes[depth:]].prod())
        kept = []
        for halvings in range(_MOST_HALVINGS + 1):
            line = pieces.line[piece]
            widths = right - left
            along = left[:, None] + np.outer(widths, nodes)
            values = self._values(lines, np.repeat(line, len(nodes)), along.ravel())
            values = values.reshape(len(left), len(nodes), n_columns, -1)
            errors = widths[:, None] * np.abs(np.tensordot(values, differences, (1, 0))).max(axis=(2, 3))
            masses = widths[:, None] * np.abs(np.einsum("pncw,n->pcw", values[:, :_ORDER], weights / 2)).max(axis=2)
            totals = settled + _by_line(masses, line, len(lines))
            cut = (errors > tolerance * totals[line]).any(axis=1) & (widths > 64 * np.spacing(np.abs(right)))
            cut &= halvings < _MOST_HALVINGS
            done = ~cut
            settled += _by_line(masses[done], line[done], len(lines))
            if depth:
                # Against a wave as well, or a strip that runs almost along the lines would look the same on all.
                phase = along[done, :_ORDER] / self.plans[axis].scale
                waves = np.stack([np.ones(phase.shape), np.cos(phase), np.sin(phase)], axis=2)
                waves *= np.outer((widths * pieces.copies[piece])[done], weights / 2)[..., None]
                parts = np.einsum("pncw,pnv->pcwv", values[done, :_ORDER], waves)
                integrals += _by_line(parts, line[done], len(lines)).reshape(integrals.shape)
            levels = values[done].reshape(done.sum(), len(nodes), values[0, 0].size)
            is_flat = (levels == levels[:, :1]).all(axis=(1, 2))
            kept.append((piece[done], left[done], right[done], np.where(is_flat[:, None], levels[:, 0], np.nan)))
            if not cut.any():
                break
            middle = (left + right)[cut] / 2
            piece = np.tile(piece[cut], 2)
            left, right = np.append(left[cut], middle), np.append(middle, right[cut])
        return _merged(pieces, *map(np.concatenate, zip(*kept, strict=True))), integrals


def _by_line(values: np.ndarray, line: np.ndarray, n_lines: int) -> np.ndarray:
    columns = values.reshape(len(values), int(np.prod(values.shape[1:]))).T
    return np.column_stack([np.bincount(line, column, n_lines) for column in columns])


def _merged(pieces: _Panels, piece: np.ndarray, left: np.ndarray, right: np.ndarray, levels: np.ndarray) -> _Panels:
    """Closing in on a jump leaves a run of panels on each side, all at one level. Each run becomes one panel."""
    order = np.lexsort((left, piece))
    joins = (np.diff(piece[order]) == 0) & (np.diff(levels[order], axis=0) == 0).all(axis=1)
    first = order[np.append(True, ~joins)]
    last = order[np.append(~joins, True)]
    return _Panels(pieces.line[piece[first]], left[first], right[last], pieces.copies[piece[first]])

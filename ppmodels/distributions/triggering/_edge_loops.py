"""How much of a kernel that depends on distance alone lies in a polygon.

That is the mean, over the directions from the source, of the kernel's mass within the distance to the boundary. Each
edge counts with the sign of its angle. The mass is interpolated between distances on a geometric grid, so a source has
one weight for each of those, whatever the kernel and however many edges there are.
"""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import compiled, inlined, reordered
from ppmodels.distributions.triggering._arithmetic import exp, log
from ppmodels.domains._geometry_loops import seen_from

# Of the log of the squared distance. The grid is centred on the region's size, and reaches rounding error.
STEP = 0.25
GRID = 512
_STENCIL = 6
_DENOMINATORS = np.array([-120.0, 24.0, -12.0, 12.0, -24.0, 120.0])
_LONGEST_PANEL = 0.5
_SHORT_PANEL = 0.04
_NODES = np.array([np.pad(np.polynomial.legendre.leggauss(n), ((0, 0), (0, 4 - n))) for n in (2, 4)])
# A Gaussian has nothing left beyond this exponent.
_GAUSSIAN_REACH = 40.0


@compiled
def radial_weights(x: float, y: float, edges: Any, squares: Any, weights: Any) -> tuple[int, int]:
    """Add one source's to ``weights``, and give the range that they are in. ``squares`` is the grid."""
    low = GRID
    high = 0
    for edge in edges:
        height, start, end = seen_from(edge, x, y)
        if height * height < squares[_STENCIL]:
            continue
        # Along the edge, the distance is |height| * cosh(v), and the angle grows by dv / cosh(v).
        first = math.asinh(start / abs(height))
        length = math.asinh(end / abs(height)) - first
        n_panels = int(length / _LONGEST_PANEL) + 1
        is_long = int(length > _SHORT_PANEL)
        for panel in range(n_panels):
            for node in range(2 + 2 * is_long):
                growth = exp(first + length / n_panels * (panel + (1 + _NODES[is_long, 0, node]) / 2))
                stretch = (growth + 1 / growth) / 2
                share = _NODES[is_long, 1, node] * length / n_panels / stretch / (4 * math.pi)
                position = min(log((height * stretch) ** 2 / squares[0]) / STEP, GRID - _STENCIL)
                lowest = _spread(math.copysign(share, height), position, weights)
                low = min(low, lowest)
                high = max(high, lowest + _STENCIL)
    return min(low, high), high


@inlined
def _spread(share: float, position: float, weights: Any) -> int:
    """By Lagrange's polynomials."""
    lowest = int(position) - 2
    for k in range(_STENCIL):
        product = share / _DENOMINATORS[k]
        for other in range(_STENCIL):
            if other != k:
                product *= position - lowest - other
        weights[lowest + k] += product
    return lowest


@compiled
def tabulate(sources: Any, edges: Any, squares: Any) -> tuple[Any, Any, Any]:
    """For rows ``(x, y, size, first edge, stop)``: all the weights, each one's start, and its first distance."""
    table = np.empty(32 * len(sources) + GRID)
    starts = np.zeros(len(sources) + 1, np.int64)
    lows = np.zeros(len(sources), np.int64)
    weights = np.zeros(GRID)
    for j in range(len(sources)):
        own = edges[int(sources[j, 3]) : int(sources[j, 4])]
        low, high = radial_weights(sources[j, 0], sources[j, 1], own, squares, weights)
        if starts[j] + GRID > len(table):
            table = np.concatenate((table, table))
        for k in range(low, high):
            table[starts[j] + k - low] = weights[k]
            weights[k] = 0
        lows[j] = low
        starts[j + 1] = starts[j] + high - low
    return table[: starts[-1]].copy(), starts, lows


@reordered
def power_law_mass(weights: Any, squares: Any, inverse_d: float, q: float, out: Any) -> None:
    """The mass, and if ``out`` is longer its derivatives in ``log d`` and ``q``: d, q, dd, dq and qq."""
    mass = 0.0
    for k in range(len(weights)):
        mass += weights[k] * (1 - exp((1 - q) * log(1 + squares[k] * inverse_d)))
    out[0] = mass
    if len(out) == 1:
        return
    by_d = by_q = by_dd = by_dq = by_qq = 0.0
    for k in range(len(weights)):
        ratio = squares[k] * inverse_d
        logs = log(1 + ratio)
        share = ratio / (1 + ratio)
        beyond = weights[k] * exp((1 - q) * logs)
        by_d -= beyond * (q - 1) * share
        by_q += beyond * logs
        by_dd -= beyond * (q - 1) * share * (q * share - 1)
        by_dq -= beyond * share * (1 - (q - 1) * logs)
        by_qq -= beyond * logs * logs
    out[1], out[2], out[3], out[4], out[5] = by_d, by_q, by_dd, by_dq, by_qq


@compiled
def masses(table: Any, starts: Any, lows: Any, sizes: Any, squares: Any, shape: Any, out: Any) -> None:
    """A row for each source: as ``power_law_mass``, or for a Gaussian the mass and its derivatives in ``xx``."""
    for j in range(len(lows)):
        weights = table[starts[j] : starts[j + 1]]
        own = squares[lows[j] :]
        if shape.q > 0:
            power_law_mass(weights, own, exp(-shape.log_d - shape.gamma * sizes[j]), shape.q, out[j])
            continue
        out[j, 0] = weights.sum()
        for k in range(len(weights)):
            if shape.xx * own[k] > _GAUSSIAN_REACH:
                break
            beyond = -weights[k] * exp(-shape.xx * own[k])
            for order in range(out.shape[1]):
                out[j, order] += beyond
                beyond *= -own[k]

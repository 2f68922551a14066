"""The kernel summed over the sources of each query, with the moments that give its derivatives."""

import math
from typing import Any

import numpy as np

from ppmodels._core.compiled import compiled, lean, reordered
from ppmodels.distributions.space_time._tree_loops import BLOCK
from ppmodels.distributions.triggering._arithmetic import exp, log
from ppmodels.distributions.triggering._shape import DECAY, GAMMA, LOG_C, LOG_D, SLOPE, XX, XY, YY, P, Q

# So many pairs at a time stay in the fastest cache.
_PAIRS = 256
# The rows of the work space: the slopes of the kernel's log, by their place in a shape, and then these.
_LAG, _DX, _DY, _AMPLITUDE, _INVERSE_D, _EXPONENT, _VALUE, _PRODUCT = range(10, 18)
_ROWS = 18


def work_space() -> np.ndarray:
    """Each row starts on a line of the cache, and no two rows share their place in it."""
    width = _PAIRS + 8
    flat = np.zeros(_ROWS * width + 8)
    return flat[-flat.ctypes.data % 64 // 8 :][: _ROWS * width].reshape(_ROWS, width)


@compiled
def with_amplitudes(sources: Any, shape: Any) -> Any:
    """Rows ``(t, x, y, size)``, followed by each source's factor and the inverse of its squared width."""
    rows = np.empty((len(sources), 6))
    for j in range(len(sources)):
        for k in range(4):
            rows[j, k] = sources[j, k]
        rows[j, 4] = exp(shape.slope * sources[j, 3])
        rows[j, 5] = exp(-shape.log_d - shape.gamma * sources[j, 3])
    return rows


@lean
def all_pairs(columns: Any, queries: Any, shape: Any, varied: Any, order: int, work: Any, out: Any) -> None:
    """Add to each row of ``out``. ``columns`` is the transpose of ``with_amplitudes``."""
    for i in range(len(queries)):
        t, x, y = queries[i, 0], queries[i, 1], queries[i, 2]
        for first in range(int(queries[i, 3]), int(queries[i, 4]), _PAIRS):
            n = min(_PAIRS, int(queries[i, 4]) - first)
            _shifted(columns[0, first:], n, -1.0, t, work[_LAG])
            _shifted(columns[1, first:], n, -1.0, x, work[_DX])
            _shifted(columns[2, first:], n, -1.0, y, work[_DY])
            _shifted(columns[3, first:], n, 1.0, 0.0, work[SLOPE])
            _shifted(columns[4, first:], n, 1.0, 0.0, work[_AMPLITUDE])
            _shifted(columns[5, first:], n, 1.0, 0.0, work[_INVERSE_D])
            _add(work, n, shape, varied, order, out[i])


@lean
def _shifted(values: Any, n: int, sign: float, shift: float, out: Any) -> None:
    for k in range(n):
        out[k] = shift + sign * values[k]


@lean
def chosen_pairs(
    rows: Any,
    tree: Any,
    chosen: Any,
    starts: Any,
    queries: Any,
    shape: Any,
    varied: Any,
    order: int,
    work: Any,
    out: Any,
) -> None:
    """The same over some blocks of a tree."""
    for i in range(len(queries)):
        t, x, y = queries[i, 0], queries[i, 1], queries[i, 2]
        first = int(queries[i, 3])
        stop = int(queries[i, 4])
        n = 0
        for position in range(starts[i], starts[i + 1]):
            block = np.uint64(chosen[position])
            for k in range(BLOCK):
                j = tree.members[block, k]
                slot = np.uint64(n + k)
                is_earlier = first <= j < stop
                work[_LAG, slot] = t - rows[j, 0] if is_earlier else 0.0
                work[_DX, slot] = x - rows[j, 1]
                work[_DY, slot] = y - rows[j, 2]
                work[SLOPE, slot] = rows[j, 3]
                work[_AMPLITUDE, slot] = tree.weights[block, k] * rows[j, 4] if is_earlier else 0.0
                work[_INVERSE_D, slot] = rows[j, 5]
            n += BLOCK
            if n == _PAIRS or position + 1 == starts[i + 1]:
                _add(work, n, shape, varied, order, out[i])
                n = 0


@reordered
def _add(work: Any, n: int, shape: Any, varied: Any, order: int, out: Any) -> None:
    """``out`` has the sum, then its products with each varied slope, then those with each two, up to the order."""
    exponent = work[_EXPONENT]
    lag = work[_LAG]
    for k in range(n):
        exponent[k] = -shape.decay * lag[k]
    if shape.p > 0:
        _omori(lag, n, shape, order, exponent, work[P], work[LOG_C])
    if shape.q > 0:
        _power_law(work, n, shape, order)
    else:
        _gaussian(work, n, shape, order, varied[-1] == YY if len(varied) else False)
    value = work[_VALUE]
    amplitude = work[_AMPLITUDE]
    total = 0.0
    for k in range(n):
        value[k] = amplitude[k] * exp(exponent[k])
        total += value[k]
    out[0] += total
    if order == 0:
        return
    _shifted(lag, n, -1.0, 0.0, work[DECAY])
    product = work[_PRODUCT]
    column = 1 + len(varied)
    for a in range(len(varied)):
        slope = work[varied[a]]
        total = 0.0
        for k in range(n):
            product[k] = value[k] * slope[k]
            total += product[k]
        out[1 + a] += total
        for b in range(a + 1 if order == 2 else 0):
            other = work[varied[b]]
            total = 0.0
            for k in range(n):
                total += product[k] * other[k]
            out[column] += total
            column += 1


@lean
def _omori(lag: Any, n: int, shape: Any, order: int, exponent: Any, by_p: Any, by_c: Any) -> None:
    inverse_c = math.exp(-shape.log_c)
    for k in range(n):
        by_p[k] = -log(1 + lag[k] * inverse_c)
        exponent[k] += shape.p * by_p[k]
    for k in range(n if order else 0):
        by_c[k] = shape.p * lag[k] * inverse_c / (1 + lag[k] * inverse_c)


@lean
def _power_law(work: Any, n: int, shape: Any, order: int) -> None:
    dx, dy, inverse_d = work[_DX], work[_DY], work[_INVERSE_D]
    by_d, by_gamma, by_q = work[LOG_D], work[GAMMA], work[Q]
    exponent = work[_EXPONENT]
    size = work[SLOPE]
    for k in range(n):
        by_d[k] = (dx[k] * dx[k] + dy[k] * dy[k]) * inverse_d[k]
    for k in range(n):
        by_q[k] = -log(1 + by_d[k])
        exponent[k] += shape.q * by_q[k]
    for k in range(n if order else 0):
        by_d[k] = shape.q * by_d[k] / (1 + by_d[k])
        by_gamma[k] = by_d[k] * size[k]


@lean
def _gaussian(work: Any, n: int, shape: Any, order: int, is_anisotropic: bool) -> None:
    """If it is isotropic, ``xx`` stands for ``yy`` too."""
    dx, dy = work[_DX], work[_DY]
    exponent = work[_EXPONENT]
    for k in range(n):
        exponent[k] -= shape.xx * dx[k] * dx[k] + shape.xy * dx[k] * dy[k] + shape.yy * dy[k] * dy[k]
    by_xx, by_xy, by_yy = work[XX], work[XY], work[YY]
    for k in range(n if order else 0):
        by_xy[k] = -dx[k] * dy[k]
        by_yy[k] = -dy[k] * dy[k]
        by_xx[k] = -dx[k] * dx[k] + (0.0 if is_anisotropic else by_yy[k])

"""The compiled loop of a cascade. Each event waits in a heap with the time of its next offspring."""

import heapq
import math
from typing import Any, NamedTuple

import numpy as np

from ppmodels._core.compiled import careful
from ppmodels.distributions.triggering._edge_loops import GRID, power_law_mass, radial_weights
from ppmodels.domains._geometry_loops import is_inside

# Most candidates may be missed or fall outside, but not all but one in so many.
_CANDIDATES_FOR_EACH = 100
# In place of a component: a background event, and a given one whose turn it is to start hiding others.
_FOUNDER = -1
_GIVEN = -2


class Kernel(NamedTuple):
    components: Any
    weights: Any
    slope: float
    spread: Any
    root: Any


class Place(NamedTuple):
    """With no ``edges`` events have no places. With no ``squares`` all of a kernel counts as inside."""

    stretches: Any
    start: float
    edges: Any
    squares: Any


@careful
def _next_lag(lag: float, component: Any, wait: float) -> float:
    """Where the component's integral from ``lag`` reaches ``wait``. Any taper is held at its value there."""
    c, p, decay = component[0], component[1], component[2]
    if decay * lag > 700:
        return np.inf
    wait *= math.exp(decay * lag)
    if p == 0:
        return lag - math.log1p(-decay * wait) / decay if decay * wait < 1 else np.inf
    wait *= math.exp(p * math.log1p(lag / c)) / (lag + c)
    if (p - 1) * wait >= 1:
        return np.inf
    growth = wait if abs(p - 1) < 1e-12 else math.log1p((1 - p) * wait) / (1 - p)
    return lag + (lag + c) * math.expm1(min(growth, 700.0))


@careful
def _schedule(rng: Any, heap: Any, rows: Any, j: int, m: int, lag: float, kernel: Any, end: float) -> None:
    """Event ``j``'s next offspring by component ``m``, if it has one by the end."""
    strength = kernel.weights[m, :, int(rows[j, 4])].sum() * math.exp(kernel.slope * rows[j, 3])
    component = kernel.components[m]
    while strength > 0:
        later = _next_lag(lag, component, rng.exponential() / strength)
        if not rows[j, 0] + later <= end:
            return
        is_tapered = component[1] > 0 and component[2] > 0
        if not is_tapered or rng.exponential() > component[2] * (later - lag):
            heapq.heappush(heap, (rows[j, 0] + later, j, m, later))
            return
        lag = later


@careful
def _offset(rng: Any, kernel: Any, size: float) -> tuple[float, float]:
    shape = kernel.spread
    if shape.q == 0:
        first = rng.standard_normal()
        return kernel.root[0, 0] * first, kernel.root[1, 0] * first + kernel.root[1, 1] * rng.standard_normal()
    square = math.exp(shape.log_d + shape.gamma * size) * math.expm1(min(rng.exponential() / (shape.q - 1), 500.0))
    angle = 2 * math.pi * rng.random()
    return math.sqrt(square) * math.cos(angle), math.sqrt(square) * math.sin(angle)


@careful
def _size(law: Any, code: int, level: float) -> float:
    if law.rate == 0:
        return law.atoms[code, min(np.searchsorted(law.levels[code], level), law.atoms.shape[1] - 1)]
    excess = -math.log1p(level * math.expm1(-law.rate * law.width)) / law.rate
    return excess if law.step == 0 else law.offset + law.step * math.floor(excess / law.step)


@careful
def _is_observed(stretches: Any, time: float) -> bool:
    k = np.searchsorted(stretches[:, 0], time, side="right") - 1
    return k >= 0 and time <= stretches[k, 1]  # type: ignore[return-value]


@careful
def _amplitude(row: Any, kernel: Any, place: Any, weights: Any) -> float:
    """Of an event's effect on the rate over the whole region. ``weights`` is work space, and all zeros."""
    mass = np.ones(1)
    if len(place.squares):
        low, high = radial_weights(row[1], row[2], place.edges, place.squares, weights)
        shape = kernel.spread
        power_law_mass(
            weights[low:high], place.squares[low:], math.exp(-shape.log_d - shape.gamma * row[3]), shape.q, mass
        )
        weights[low:high] = 0
    return mass[0] * math.exp(kernel.slope * row[3])


@careful
def run(
    rng: Any, immigrants: Any, given: Any, kernel: Any, place: Any, law: Any, blind: Any, breeds: bool, cap: int
) -> tuple[Any, bool]:
    """The new events as rows ``(t, x, y, size, channel)``, and whether it reached the end. Unless it ``breeds``, they
    have no offspring of their own."""
    if not len(place.stretches):
        return np.zeros((0, 5)), True
    end = place.stretches[-1, 1]
    rows = np.concatenate((given, np.empty((len(immigrants) + 64, 5))))
    n = len(given)
    heap = [(np.inf, 0, 0, 0.0)]
    for j in range(len(immigrants)):
        heapq.heappush(heap, (immigrants[j, 0], j, _FOUNDER, 0.0))
    # For a blind time, each exponential's share of the rate at the time ``now``.
    state = np.zeros(len(blind.rates))
    now = place.start
    work = np.zeros(GRID)
    for j in range(n):
        for m in range(len(kernel.components)):
            _schedule(rng, heap, rows, j, m, max(now - rows[j, 0], 0.0), kernel, end)
        if blind.time > 0 and rows[j, 0] > now:
            heapq.heappush(heap, (rows[j, 0], j, _GIVEN, 0.0))
        elif blind.time > 0:
            amplitude = _amplitude(rows[j], kernel, place, work)
            for k in range(len(state)):
                if blind.rates[k] * (now - rows[j, 0]) > 50:  # they rise
                    break
                state[k] += amplitude * math.exp(-blind.rates[k] * (now - rows[j, 0]))

    for _ in range(_CANDIDATES_FOR_EACH * (cap + len(given) + 100)):
        time, j, m, lag = heapq.heappop(heap)
        if time == np.inf:
            return rows[len(given) : n], True
        for k in range(len(state)):
            state[k] *= math.exp(-blind.rates[k] * (time - now))
        now = time
        if m == _GIVEN:
            state += _amplitude(rows[j], kernel, place, work)
            continue
        if m == _FOUNDER:
            x, y, code = immigrants[j, 1], immigrants[j, 2], int(immigrants[j, 4])
        else:
            _schedule(rng, heap, rows, j, m, lag, kernel, end)
            dx, dy = _offset(rng, kernel, rows[j, 3]) if len(place.edges) else (0.0, 0.0)
            x, y = rows[j, 1] + dx, rows[j, 2] + dy
            if not _is_observed(place.stretches, time):
                continue
            if len(place.edges) and not is_inside(place.edges, 0, len(place.edges), x, y):
                continue
            levels = np.cumsum(kernel.weights[m, :, int(rows[j, 4])])
            code = int(np.searchsorted(levels, levels[-1] * rng.random()))
        level = rng.random()
        if blind.time > 0:
            rate = np.interp(time, blind.times, blind.baseline) + np.sum(state * blind.weights)
            # It is missed if a larger event came within the blind time.
            if rng.exponential() < blind.time * rate * (1 - level):
                continue
        if n - len(given) >= cap:
            break
        if n == len(rows):
            rows = np.concatenate((rows, rows))
        rows[n, 0], rows[n, 1], rows[n, 2], rows[n, 3], rows[n, 4] = time, x, y, _size(law, code, level), code
        if blind.time > 0:
            state += _amplitude(rows[n], kernel, place, work)
        for m in range(len(kernel.components) if breeds else 0):
            _schedule(rng, heap, rows, n, m, 0.0, kernel, end)
        n += 1
    return rows[len(given) : n], False

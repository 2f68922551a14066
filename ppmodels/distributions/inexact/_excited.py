"""The true times and places of events that excite each other.

Each event in turn is offered one of its candidates, and takes it by Metropolis's rule. Only the pairs of events that
would notice such a move are summed anew. What all other events add to each one's rate is held as it lately was.
"""

from typing import NamedTuple

import numpy as np

from ppmodels.data._candidates import Candidates
from ppmodels.data._replicates import total_exposure
from ppmodels.distributions._abilities import Filters
from ppmodels.distributions.excitation._self_exciting import SelfExciting, longest_lag
from ppmodels.distributions.inexact._rates import rates_at
from ppmodels.distributions.space_time._process import LocatedExcitation
from ppmodels.distributions.triggering._shape import Shape
from ppmodels.domains._network import runs_of
from ppmodels.domains._stretches import stretch_of

# The table's lags are floats whose last so many bits are 0: 16 to each doubling. A lag's own bits then give its row.
LAG_BITS = 48
# In steps of the clock; or in mean intervals, if the times are exact.
_SHORTEST_LAG = 1e-5
_LEAST_REACH = 2
_MOST_REACH = 20
# Further on, a move of one step changes a kernel by less than this share of its greatest value.
_NEGLIGIBLE = 0.005
_MOST_NEIGHBOURS = 200


class Acting(NamedTuple):
    """Every event that acts, record after record.

    Attributes:
        rows: Candidates ``(t, x, y)``, all alike for those that are not scored.
        own: The positions of those that are scored.
        record: The position of each one's record.
        ends: Of the stretch of observed time that each acts in first.
    """

    rows: np.ndarray
    codes: np.ndarray
    sizes: np.ndarray
    own: np.ndarray
    record: np.ndarray
    ends: np.ndarray


class Kernel(NamedTuple):
    """A table by lag, times each source's amplitude, times a function of the offset.

    Attributes:
        values, masses: The kernels by lag, target and source, and their integrals by lag and source.
        offspring: What multiplies the masses of each source.
        spatial: ``q``, ``xx``, ``xy`` and ``yy`` of a ``Shape``. With a ``q``, each source has its own width.
    """

    first_row: int
    values: np.ndarray
    masses: np.ndarray
    offspring: np.ndarray
    amplitudes: np.ndarray
    widths: np.ndarray
    spatial: np.ndarray


class Pairs(NamedTuple):
    """Pairs in order of the child, with where each child's run starts; and their order by the parent, likewise.

    A source's mass counts up to its ``horizon``, as far as its children do.
    """

    child: np.ndarray
    parent: np.ndarray
    child_starts: np.ndarray
    by_parent: np.ndarray
    parent_starts: np.ndarray
    horizon: np.ndarray


def rechosen(process: SelfExciting, candidates: Candidates, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    from ppmodels.distributions.inexact._excited_loops import pair_values, sweep

    if "acting" not in candidates.kept:
        candidates.kept["acting"] = _acting(process, candidates), float(longest_lag(candidates.records))
    acting, longest = candidates.kept["acting"]
    filters = process._reaching(longest).filters()
    in_space = isinstance(process, LocatedExcitation)
    interval = candidates.step or longest / len(acting.codes)
    kernel = _kernel(process, filters, acting, interval, longest if in_space else (_MOST_REACH + 3) * interval)
    base = np.ascontiguousarray(np.maximum(rates_at(process.baseline, candidates), 1e-300))
    choices = np.zeros(len(acting.codes), dtype=np.int64)
    choices[acting.own] = chosen
    if "pairs" not in candidates.kept:
        pairs = _close_pairs(acting, kernel, base, candidates) if in_space else _near_pairs(acting, filters, candidates)
        near = np.bincount(pairs.child, pair_values(acting, kernel, pairs, choices), len(choices))[acting.own]
        candidates.kept.update(pairs=pairs, far=np.maximum(_triggered(process, candidates, chosen) - near, 0))
    offers = rng.integers(candidates.size, size=(2, len(chosen)))
    sweep(
        acting,
        kernel,
        candidates.kept["pairs"],
        base,
        candidates.kept["far"],
        choices,
        offers,
        rng.random(offers.shape),
    )
    return choices[acting.own]


def share_in_cells(process: SelfExciting, candidates: Candidates) -> float:
    """About how much of the kernel in space falls within the distance between two candidates of one event."""
    if not candidates.moves_places or not isinstance(process, LocatedExcitation):
        return 0.0
    shape = Shape(*map(float, process.spread.shaped(Shape())[0]))
    square = 2 * float(candidates.rows[..., 1:].var(axis=1).sum(axis=1).mean())
    if shape.q:
        return 1 - (1 + square / np.exp(shape.log_d)) ** (1 - shape.q)
    return float(-np.expm1(-square * max(shape.xx, shape.yy)))


def _acting(process: SelfExciting, candidates: Candidates) -> Acting:
    sources = [process.sources(record) for record in candidates.records]
    times, codes, sizes = (
        np.concatenate([getattr(each, name) for each in sources]) for name in ("times", "codes", "sizes")
    )
    own = np.flatnonzero(np.concatenate([record._scored_among_all() for record in candidates.records]))
    rows = np.zeros((len(times), candidates.size, 3))
    rows[..., 0] = times[:, None]
    if candidates.records[0]._in_space:
        rows[..., 1:] = np.vstack([np.asarray(each.locations) for each in sources])[:, None]
    rows[own, :, : candidates.rows.shape[2]] = candidates.rows
    record = np.repeat(np.arange(len(sources)), [len(each.times) for each in sources])
    ends = [
        each.stretches[np.minimum(stretch_of(each.stretches, each.times), len(each.stretches) - 1), 1]
        for each in sources
    ]
    return Acting(rows, codes.astype(np.int64), sizes, own, record, np.concatenate(ends))


def _triggered(process: SelfExciting, candidates: Candidates, chosen: np.ndarray) -> np.ndarray:
    """What all earlier events add to the rate at each one."""
    records, at = candidates.records_at(chosen), candidates.as_places(candidates.rows_at(chosen))
    own = np.arange(len(chosen)), candidates.codes
    whole, base = (
        np.asarray((each.located_intensities if records[0]._in_space else each.intensities)(records, at))[own]
        for each in (process, process.baseline)
    )
    return whole - base


def _kernel(process: SelfExciting, filters: Filters, acting: Acting, interval: float, longest: float) -> Kernel:
    first, last = np.array([_SHORTEST_LAG * interval, longest]).view(np.int64) >> LAG_BITS
    lags = (np.arange(first, last + 2) << LAG_BITS).view(np.float64)
    masses = filters.components.between(0 * lags, lags) @ filters.weights.sum(axis=0)
    offspring = np.asarray(filters.components.amplitudes(acting.sizes), float)
    amplitudes, widths, spatial = offspring, np.ones(len(offspring)), np.zeros(4)
    if isinstance(process, LocatedExcitation):
        given, density = process.spread.shaped(Shape())
        shape = Shape(*map(float, given))
        amplitudes = offspring * float(density) * np.exp(shape.slope * acting.sizes)
        widths = np.exp(shape.log_d + shape.gamma * acting.sizes)
        spatial = np.array([shape.q, shape.xx, shape.xy, shape.yy])
    values = np.ascontiguousarray(filters.values(lags))
    return Kernel(int(first), values, masses, offspring, amplitudes, widths, spatial)


def _near_pairs(acting: Acting, filters: Filters, candidates: Candidates) -> Pairs:
    """In time alone, each event and all those of the last few steps."""
    step = candidates.step
    heights = filters.values(step * (np.arange(_MOST_REACH + 2) + 0.5)).sum(axis=(1, 2))
    matters = np.flatnonzero(np.abs(np.diff(heights)) > _NEGLIGIBLE * heights.max())
    affordable = _MOST_NEIGHBOURS * total_exposure(candidates.records)[0] / (2 * len(acting.own) * step)
    reach = int(max(min(matters.max(initial=0) + 2, affordable, _MOST_REACH), _LEAST_REACH))
    times = acting.rows[:, 0, 0]
    phases = np.array([record._ticks.phase for record in candidates.records])[acting.record]
    ticks = np.floor((times - phases) / step)
    # On one line, with the records too far apart to reach each other.
    line = ticks + acting.record * (np.ptp(ticks) + reach + 1)
    first, stop = np.searchsorted(line, line[acting.own] - reach), np.searchsorted(line, line[acting.own], "right")
    row, offset = runs_of(stop - first)
    child, parent = acting.own[row], first[row] + offset
    return _pairs(child[child != parent], parent[child != parent], phases + step * (ticks + reach + 1), acting)


def _close_pairs(acting: Acting, kernel: Kernel, base: np.ndarray, candidates: Candidates) -> Pairs:
    """In space, each event and the few that could add most to its rate."""
    from ppmodels.distributions.inexact._excited_loops import likeliest_parents

    middles = acting.rows.mean(axis=1)
    radii = np.linalg.norm(acting.rows[..., 1:] - middles[:, None, 1:], axis=2).max(axis=1)
    parents = likeliest_parents(acting, kernel, middles, radii, candidates.step, base.mean(axis=1))
    row, column = np.nonzero(parents >= 0)
    return _pairs(acting.own[row], parents[row, column], np.full(len(radii), np.inf), acting)


def _pairs(child: np.ndarray, parent: np.ndarray, horizon: np.ndarray, acting: Acting) -> Pairs:
    events = np.arange(len(acting.codes) + 1)
    by_parent = np.argsort(parent, kind="stable")
    starts = np.searchsorted(child, events), np.searchsorted(parent[by_parent], events)
    return Pairs(child, parent, starts[0], by_parent, starts[1], np.minimum(horizon, acting.ends))

"""A log-linear rate that depends on the record's own earlier events."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from ppmodels._core.errors import ExplosionError
from ppmodels._core.limits import check_cap
from ppmodels.data import Counts, Events
from ppmodels.data._replicates import Records
from ppmodels.distributions._traits import Traits
from ppmodels.distributions.poisson._bins import InBins
from ppmodels.distributions.poisson._process import PoissonProcess
from ppmodels.distributions.poisson._rates import Rate
from ppmodels.distributions.poisson._time import InTime
from ppmodels.domains._quadrature import subdivided
from ppmodels.domains._stretches import is_within

# A log rate so low that nothing happens.
_SILENT = -1e300
# A simulation takes the rest of the log rate as constant on cells, over which it changes by no more than this.
_LARGEST_CHANGE = 0.02
_MOST_PIECES = 64
# Chebyshev nodes, and the matrix from values there to a Chebyshev series.
_NODES = chebyshev.chebpts1(8)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_TABLE_SIZES = (2048, 65_536)


@dataclass(frozen=True)
class Feedback:
    """One term's effect of an event on the log rate.

    Attributes:
        filters: From lags and a level to values by lag, source and target.
        levels: From a record and times in it to the level at each.
        reach: The longest lag with any effect.
        scale: The shortest lag over which the effect changes.
    """

    filters: Callable[[np.ndarray, int], np.ndarray]
    levels: Callable[[Any, np.ndarray], np.ndarray]
    reach: float
    scale: float


class ProcessWithMemory(PoissonProcess):
    """The likelihood is a Poisson process's, with features that know each record. Only simulation differs."""

    _stands_under_plates = False

    def __init__(self, rate: Rate, feedback: Callable[[], Sequence[Feedback]]) -> None:
        super().__init__(rate)
        self.feedback = feedback
        self.traits = Traits(kinds=(Events, Counts))

    def check(self, records: Records) -> None:
        super().check(records)
        for record in records if isinstance(records[0], Counts) else ():
            record._equal_width("A History term")

    def draw(self, like: Any, rng: np.random.Generator, cap: int, history: Any = None, method: str = "thinning") -> Any:
        if method != "thinning":
            raise ValueError(f"A model with a History is simulated by thinning; got method={method!r}.")
        if isinstance(like, Counts):
            return self._in_bins(like, rng, cap, history)
        return self._in_time(like, rng, cap, history)

    def _drive(self, blank: Any, at: np.ndarray, is_observed: np.ndarray) -> np.ndarray:
        """The log rate with no events but the unscored ones."""
        drive = np.full((len(at), self.n_channels), _SILENT)
        if is_observed.any():
            rates = self._rate.for_record(blank)(at[is_observed])
            drive[is_observed] = np.log(np.maximum(rates, 1e-300))
        return drive

    def _runs(self, blank: Any, at: np.ndarray, is_observed: np.ndarray, lags: np.ndarray) -> Any:
        """The first and the stop of each run of places with the same levels, and the table of filters there."""
        feedback = self.feedback()
        levels = np.zeros((len(at), len(feedback)), dtype=int)
        levels[is_observed] = np.column_stack([each.levels(blank, at[is_observed]) for each in feedback])
        edges = np.concatenate([[0], 1 + np.flatnonzero(np.diff(levels, axis=0).any(axis=1)), [len(at)]])
        tables: dict[bytes, np.ndarray] = {}
        for first, stop in itertools.pairwise(edges):
            own = levels[first]
            if own.tobytes() not in tables:
                table = sum(each.filters(lags, level) for each, level in zip(feedback, own, strict=True))
                tables[own.tobytes()] = np.ascontiguousarray(table)
            yield first, stop, tables[own.tobytes()]

    def _in_bins(self, like: Counts, rng: np.random.Generator, cap: int, history: Any) -> Counts:
        from ppmodels.distributions.glm import _loops as loops

        width = like._equal_width("A History term")
        blank = like._replace(counts=0 * like.counts, signals=None)
        is_observed = np.asarray(like.mask.any(axis=1))
        lags = np.arange(1, max(each.reach for each in self.feedback()) / width + 1.5) * width * (1 - 1e-9)
        past = blank.counts[:0] if history is None else history._all_counts()[-len(lags) :]
        counts = np.concatenate([past, blank.counts]).astype(np.int64)
        drive = np.full(like.counts.shape, _SILENT)
        if is_observed.any():
            setting = InBins(self._rate.for_record(blank), self._resolution, (blank,))
            drive[is_observed] = np.log(np.maximum(setting.concrete_means(setting.averages), 1e-300))
        exposure = np.array(like.exposure)
        total = 0
        for first, stop, table in self._runs(blank, like.centres, is_observed, lags):
            earlier = min(len(past) + first, len(lags))
            rows = counts[len(past) + first - earlier : len(past) + stop]
            nodes = np.arange(stop - first + 1), np.ones(stop - first)
            own = drive[first:stop], *nodes, exposure[first:stop], rows, earlier, cap
            made = loops.in_bins(rng, loops.EXP, np.ones(self.n_channels), table, False, *own)
            total += made
            if made < 0 or total > cap:
                raise _runaway(cap)
        return blank._replace(counts=counts[len(past) :])

    def _in_time(self, like: Events, rng: np.random.Generator, cap: int, history: Any) -> Events:
        from ppmodels.distributions.glm import _loops as loops

        blank = like._like(np.zeros(0))._replace(_history=None)
        earlier = like._history if history is None else history
        past = blank._replace(_unscored=None) if earlier is None else earlier._with_history()
        cuts, drive = self._cells(blank)
        middles = (cuts[1:] + cuts[:-1]) / 2
        is_observed = is_within(like._stretches, middles)
        reach = max(each.reach for each in self.feedback())
        size = int(np.clip(64 * reach / min(each.scale for each in self.feedback()), *_TABLE_SIZES))
        lags = (np.arange(size) + 0.5) / size * reach
        # Pages that are never written take no memory.
        times = np.empty(len(past) + cap + 1)
        codes = np.empty(len(times), dtype=np.int32)
        n = len(past)
        times[:n] = past.times
        codes[:n] = past._codes
        for first, stop, table in self._runs(blank, middles, is_observed, lags):
            own = cuts[first : stop + 1], drive[first:stop], times, codes, n
            n = loops.in_time(rng, loops.EXP, np.ones(self.n_channels), table, reach, *own)
            if n < 0:
                raise _runaway(cap)
        check_cap(n - len(past), cap, "the rate is too high for this window")
        return like._like(times[len(past) : n].copy(), codes[len(past) : n])

    def _cells(self, blank: Events) -> tuple[np.ndarray, np.ndarray]:
        """Their edges, and the drive on each.

        The drive is found at the same few places in each panel for every draw, so that the features of a stimulus are
        found once. Where it is smooth, a polynomial through those gives the rest.
        """
        panels = InTime(self._rate.for_record(blank), self._resolution, (blank,)).cuts()
        widths = np.diff(panels)
        is_observed = is_within(blank._stretches, panels[:-1] + widths / 2)
        centres = panels[:-1] + widths / 2
        places = centres[:, None] + widths[:, None] / 2 * _NODES
        probed = self._drive(blank, places.ravel(), np.repeat(is_observed, len(_NODES))).reshape(*places.shape, -1)
        probed[~is_observed] = 0.0
        changes = np.abs(np.diff(probed, axis=1)).sum(axis=1).max(axis=1)
        pieces = np.clip(np.ceil(changes / _LARGEST_CHANGE), 1, _MOST_PIECES).astype(int)
        cuts = subdivided(panels, pieces)
        middles = (cuts[1:] + cuts[:-1]) / 2
        offsets = 2 * (middles - np.repeat(centres, pieces)) / np.repeat(widths, pieces)
        series = np.einsum("ks,psc->kpc", _TO_SERIES, probed)
        drive = chebyshev.chebval(offsets[:, None], np.repeat(series, pieces, axis=1), tensor=False)
        is_rough = np.abs(series[-2:]).sum(axis=0).max(axis=1) > _LARGEST_CHANGE / 2
        is_exact = np.repeat(is_rough | ~is_observed, pieces)
        drive[is_exact] = self._drive(blank, middles[is_exact], np.repeat(is_observed, pieces)[is_exact])
        return cuts, drive


def _runaway(cap: int) -> ExplosionError:
    return ExplosionError(
        f"The simulation stopped at the cap of {cap:,} events: the history weights make the rate run away."
    )

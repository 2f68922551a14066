"""The features of a point-process GLM: each source's past through a basis of lags, then covariates."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppmodels.data import Counts, Signal
from ppmodels.distributions.excitation._components import lagged_sums
from ppmodels.distributions.excitation._exposure import Sources
from ppmodels.distributions.glm._covariates import Covariates, Input, NoInputs
from ppmodels.domains._averages import Averages, over_bins
from ppmodels.domains._quadrature import Rule, gauss, nodes_in, panel_breaks, refine
from ppmodels.domains._stretches import is_within

_MOST_REMEMBERED = 10_000_000
ORDER = 3


def check_lag_basis(basis: Any) -> Any:
    if not hasattr(basis, "integrals") or basis.dim != 1 or basis.domain is None or basis.domain[0] < 0:
        raise ValueError(
            f"A basis of lags needs a domain from 0 or later, as in BSpline(6, domain=(0, 0.2)); got {basis!r}."
        )
    return basis


def default_step(basis: Any) -> float:
    return min(basis._scale() / 2, basis.domain[1])


@dataclass(frozen=True, eq=False)
class HistoryDesign:
    """``history`` is "all", "own" or None. The columns run source after source, and within each over the basis.

    If it ``may_widen`` its panels, ``step`` is their width only where the basis is at its finest. ``halvings`` are
    those of the quadrature within bins.
    """

    basis: Any
    history: str | None
    n_channels: int
    inputs: NoInputs
    linear: Covariates
    step: float
    may_widen: bool = False
    halvings: int = 0

    @property
    def n_own(self) -> int:
        """How many of the sources are the data's channels."""
        return {"all": self.n_channels, "own": 1, None: 0}[self.history]

    def check_covers(self, record: Any) -> None:
        self.inputs.check_covers(record, self.basis.domain)

    def spikes(self, record: Any, target: int | None = None) -> Sources:
        """Of all channels, or of one. Counts act as events at the centres of their bins."""
        if isinstance(record, Counts):
            bins, codes = np.nonzero(record._all_counts())
            times, sizes = record.centres[bins], record._all_counts()[bins, codes].astype(float)
        else:
            whole = record._with_history()
            times, codes, sizes = whole.times, whole._codes, np.ones(len(whole))
        if target is None:
            return Sources(times, codes, sizes, record.window)
        return Sources(times[codes == target], 0 * codes[codes == target], sizes[codes == target], record.window)

    def view(self, target: int) -> int | None:
        """Targets with the same view have the same features."""
        return target if self.history == "own" else None

    def features(self, record: Any, at: np.ndarray, view: int | None, integrate: bool = False) -> np.ndarray:
        own = []
        if self.n_own:
            own.append(
                lagged_sums(self.basis, self.spikes(record, view), at_centres(record, at), self.n_own, integrate)
            )
        columns = [each.mT.reshape(len(at), self.n_own * self.basis.n_basis) for each in own]
        return np.concatenate([*columns, self.exogenous(record, at, integrate)], axis=1)

    def exogenous(self, record: Any, at: np.ndarray, integrate: bool = False) -> np.ndarray:
        """The columns that do not depend on the data's own events."""
        self.check_covers(record)
        sources = tuple(each.sources for each in self.inputs.of(record))
        remembered = 0 < len(at) * len(sources) * self.basis.n_basis <= _MOST_REMEMBERED
        filtered = _filtered_inputs if remembered else _filtered_inputs.__wrapped__
        are_binned = tuple(not _is_finer(each, record) for each in self.inputs.of(record))
        centres = at_centres(record, at) if any(are_binned) else at
        places = tuple(np.asarray(centres if own else at, dtype=float).tobytes() for own in are_binned)
        columns = filtered(self.basis, sources, places, integrate) if sources else []
        linear = self.linear.for_record(record)
        if not integrate or not linear.width:
            return np.concatenate([*columns, linear.features(at)], axis=1)
        cuts = np.union1d(_covariate_cuts(linear, record.window, record._stretches.tobytes()), at)
        masses = _covariate_masses(linear, record._stretches, cuts[:-1], cuts[1:], gauss())
        totals = np.cumsum(np.pad(masses, ((1, 0), (0, 0))), axis=0)
        return np.concatenate([*columns, totals[np.searchsorted(cuts, at)]], axis=1)

    def is_stepped(self, record: Counts) -> bool:
        """Whether the features are constant between the ``breaks_in_bins``."""
        has_finer = any(_is_finer(each, record) for each in self.inputs.of(record))
        return self.linear.for_record(record)._is_stepped and (self._is_boxcar or not has_finer)

    @property
    def _is_boxcar(self) -> bool:
        return getattr(self.basis, "degree", 1) == 0

    def breaks_in_bins(self, record: Counts) -> np.ndarray:
        """Where a covariate, or an input that is finer than the bins, makes the features jump or bend."""
        jumps = self.basis._breaks() if self._is_boxcar else self.basis.domain
        finer = [each.sources.times for each in self.inputs.of(record) if _is_finer(each, record)]
        # A regular input gives the same breaks over and over, but for rounding.
        grain = 1e-6 * np.min(record.bin_width)
        lagged = [grain * np.unique(np.round(np.add.outer(times, jumps) / grain)) for times in finer]
        return np.concatenate([self.linear.for_record(record).breaks(record.window), *lagged])

    def averages(self, record: Counts, n_all: int = 0) -> Averages:
        """Over the bins that were observed. ``n_all`` is the number of bins in all the records."""
        is_seen = record.mask.any(axis=1)
        edges = record.edges
        breaks = self.breaks_in_bins(record)
        return over_bins(edges[:-1][is_seen], edges[1:][is_seen], breaks, self.is_stepped(record), self.halvings, n_all)

    def panels(self, record: Any, *others: np.ndarray, view: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the panels between the ``cuts`` that were observed."""
        cuts = self.cuts(record, *others, view=view)
        is_observed = is_within(record._stretches, (cuts[:-1] + cuts[1:]) / 2) if record._has_gaps else slice(None)
        return cuts[:-1][is_observed], cuts[1:][is_observed]

    def cuts(self, record: Any, *others: np.ndarray, own: bool = True, view: int | None = None) -> np.ndarray:
        """At every event in view and wherever the basis jumps after it, and at least every step while any acts."""
        if isinstance(record, Counts):
            return panel_breaks(record.window, record.edges, self.breaks_in_bins(record), *others)
        sources = [each.sources for each in self.inputs.of(record)]
        if own and self.n_own:
            sources.append(self.spikes(record, view))
        elif self.n_own and record._unscored is not None:
            sources.append(self.spikes(record._unscored))
        times = np.unique(np.concatenate([np.zeros(0), *(each.times for each in sources)]))
        start, end = record.domain.bounds[0]
        jumps = self.basis._breaks() if self._is_boxcar else self.basis.domain
        ladder = self.basis._ladder(self.step) if self.may_widen and own and not self.linear.width else None
        if ladder is not None:
            return panel_breaks((start, end), _climbed(times, ladder), record.gaps.ravel(), *others)
        if (end - start) / self.step > 1e8:
            raise ValueError(f"Steps of {self.step:g} would cut the window into over 1e8 panels. Give a larger step.")
        grid = np.linspace(start, end, int((end - start) / self.step) + 2)
        if not self.linear.width:
            grid = grid[np.searchsorted(times, grid) > np.searchsorted(times, grid - self.basis.domain[1])]
        breaks = self.linear.for_record(record).breaks((start, end))
        return panel_breaks(
            (start, end), grid, np.add.outer(times, jumps).ravel(), breaks, record.gaps.ravel(), *others
        )


def at_centres(record: Any, at: np.ndarray) -> np.ndarray:
    """For counts, each time at the centre of its bin. What is known only by bin acts alike all over a later one."""
    if not isinstance(record, Counts):
        return at
    centres = record.centres[np.searchsorted(record.edges[1:-1], at, "right")]
    return np.where((at < record.window[0]) | (at > record.window[1]), at, centres)


def _is_finer(given: Input, record: Any) -> bool:
    """Whether an input is known more finely than a record's bins, if it has any."""
    return not isinstance(record, Counts) or given.step < 0.99 * np.min(record.bin_width)


def _climbed(times: np.ndarray, ladder: np.ndarray) -> np.ndarray:
    """Each time plus the lags of a ladder, until the next time starts its own. Older events vary more slowly."""
    room = np.diff(times, append=np.inf)
    n_rungs = np.searchsorted(ladder - ladder[0], room)
    rungs = np.arange(n_rungs.sum()) - np.repeat(np.cumsum(n_rungs) - n_rungs, n_rungs)
    return np.repeat(times, n_rungs) + ladder[rungs]


# Every simulation, and every chunk of draws, asks for the same times again.
@functools.lru_cache(maxsize=3)
def _filtered_inputs(basis: Any, sources: tuple[Sources, ...], at: tuple[bytes, ...], integrate: bool) -> list[Any]:
    pairs = zip(sources, at, strict=True)
    return [lagged_sums(basis, each, np.frombuffer(times), 1, integrate)[..., 0] for each, times in pairs]


def _covariate_masses(
    linear: Covariates, stretches: np.ndarray, left: np.ndarray, right: np.ndarray, rule: Rule
) -> np.ndarray:
    """The integral of each covariate over each panel, or 0 for one in a gap."""
    own = is_within(stretches, (left + right) / 2)
    values = linear.features(nodes_in(left[own], right[own], rule).ravel())
    masses = np.zeros((len(left), linear.width))
    masses[own] = (right - left)[own, None] * (rule[1] @ values.reshape(own.sum(), len(rule[1]), linear.width))
    return masses


@functools.lru_cache(maxsize=16)
def _covariate_cuts(linear: Covariates, window: tuple[float, float], observed: bytes) -> np.ndarray:
    """Panels on which the covariates integrate to a millionth. Between its samples, a signal does so exactly."""
    stretches = np.frombuffer(observed).reshape(-1, 2)
    cuts = panel_breaks(window, linear.breaks(window), stretches.ravel())
    if all(isinstance(each.given, Signal) for each in linear.variables):
        return cuts
    masses = functools.partial(_covariate_masses, linear, stretches)
    totals = np.abs(masses(cuts[:-1], cuts[1:], gauss())).sum(axis=0)
    scales = np.where(totals > 0, totals, 1.0)

    def error(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.sum(np.abs(masses(left, right, gauss()) - masses(left, right, gauss(8))) / scales, axis=1)

    return refine(error, cuts, 1e-6)


# The caches of features know a design by its identity.
@functools.lru_cache(maxsize=8)
def with_step(design: HistoryDesign, step: float, may_widen: bool, halvings: int) -> HistoryDesign:
    if (step, may_widen, halvings) == (design.step, design.may_widen, design.halvings):
        return design
    return replace(design, step=step, may_widen=may_widen, halvings=halvings)

"""The features of a point-process GLM: each source's past through a basis of lags, then covariates."""

import functools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels.data import Counts, Signal
from ppmodels.data._clock import Clock
from ppmodels.data._single_precision import single_precision_error
from ppmodels.distributions.excitation._components import Sources, lagged_sums
from ppmodels.domains._quadrature import Rule, gauss, nodes_in, panel_breaks, refine

if TYPE_CHECKING:
    from ppmodels.terms._columns import Covariates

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

    ``observed`` has the times that each input covers. Those are numbers on ``clock``, which is None if no input or
    covariate has dates.
    """

    basis: Any
    history: str | None
    n_channels: int
    inputs: dict[str, Sources]
    linear: "Covariates"
    step: float
    observed: dict[str, tuple[float, float]]
    clock: Clock | None

    @property
    def n_own(self) -> int:
        """How many of the sources are the data's channels."""
        return {"all": self.n_channels, "own": 1, None: 0}[self.history]

    def check_covers(self, record: Any) -> None:
        """Beyond its end an input is unknown, which is not the same as silent."""
        show = record._clock.show
        if self.clock is not None and record._clock != self.clock:
            raise ValueError(
                f"The model's inputs and covariates are timed in {self.clock.label}, but {record!r} counts from "
                "another start or in another unit. Cut all the data from one record, with split or between."
            )
        start, end = record.window
        slack = 4 * np.spacing(max(abs(start), abs(end))) + single_precision_error(record.window)
        for name, (first, last) in self.observed.items():
            if first > start + slack or last < end - slack:
                own = self.inputs[name].window
                raise ValueError(
                    f"The input {name!r} is observed on [{show(own[0])}, {show(own[1])}], which does not cover "
                    f"[{show(start)}, {show(end)}]. Give the model an input for the whole of that time, or shorten "
                    "the window."
                )

    def spikes(self, record: Any, target: int | None = None) -> Sources:
        """Of all channels, or of one. Counts act as events at the centres of their bins."""
        if isinstance(record, Counts):
            bins, codes = np.nonzero(record.counts)
            times, sizes = record.centres[bins], record.counts[bins, codes].astype(float)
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
        own = [lagged_sums(self.basis, self.spikes(record, view), at, self.n_own, integrate)] if self.n_own else []
        columns = [each.mT.reshape(len(at), self.n_own * self.basis.n_basis) for each in own]
        return np.concatenate([*columns, self.exogenous(record, at, integrate)], axis=1)

    def exogenous(self, record: Any, at: np.ndarray, integrate: bool = False) -> np.ndarray:
        """The columns that do not depend on the data's own events."""
        self.check_covers(record)
        remembered = 0 < len(at) * len(self.inputs) * self.basis.n_basis <= _MOST_REMEMBERED
        filtered = _filtered_inputs if remembered else _filtered_inputs.__wrapped__
        columns = filtered(self, np.asarray(at, dtype=float).tobytes(), integrate) if self.inputs else []
        if not integrate or not self.linear.width:
            return np.concatenate([*columns, self.linear.features(at)], axis=1)
        cuts = np.union1d(_covariate_cuts(self, record.window), at)
        totals = np.cumsum(np.pad(self.covariate_masses(cuts[:-1], cuts[1:], gauss()), ((1, 0), (0, 0))), axis=0)
        return np.concatenate([*columns, totals[np.searchsorted(cuts, at)]], axis=1)

    def covariate_masses(self, left: np.ndarray, right: np.ndarray, rule: Rule) -> np.ndarray:
        """The integral of each covariate over each panel."""
        values = self.linear.features(nodes_in(left, right, rule).ravel())
        return (right - left)[:, None] * (rule[1] @ values.reshape(len(left), len(rule[1]), -1))

    def cuts(self, record: Any, *others: np.ndarray, own: bool = True) -> np.ndarray:
        """At every event and wherever the basis jumps after it, and at least every step while any event acts."""
        sources = [*self.inputs.values(), *([self.spikes(record)] if own and self.n_own else [])]
        times, (start, end) = np.unique(np.concatenate([np.zeros(0), *(each.times for each in sources)])), record.window
        jumps = self.basis._breaks() if getattr(self.basis, "degree", 1) == 0 else self.basis.domain
        if (end - start) / self.step > 1e8:
            raise ValueError(f"Steps of {self.step:g} would cut the window into over 1e8 panels. Give a larger step.")
        grid = np.linspace(start, end, int((end - start) / self.step) + 2)
        if not self.linear.width:
            grid = grid[np.searchsorted(times, grid) > np.searchsorted(times, grid - self.basis.domain[1])]
        return panel_breaks(
            record.window, grid, np.add.outer(times, jumps).ravel(), self.linear.breaks(record.window), *others
        )


# Every simulation, and every chunk of draws, asks for the same times again.
@functools.lru_cache(maxsize=3)
def _filtered_inputs(design: HistoryDesign, at: bytes, integrate: bool) -> list[np.ndarray]:
    return [lagged_sums(design.basis, each, np.frombuffer(at), 1, integrate)[..., 0] for each in design.inputs.values()]


@functools.lru_cache(maxsize=16)
def _covariate_cuts(design: HistoryDesign, window: tuple[float, float]) -> np.ndarray:
    """Panels on which the covariates integrate to a millionth. Between its samples, a signal does so exactly."""
    cuts = panel_breaks(window, design.linear.breaks(window))
    if all(isinstance(each, Signal) for each in design.linear.functions.values()):
        return cuts
    totals = np.abs(design.covariate_masses(cuts[:-1], cuts[1:], gauss())).sum(axis=0)
    scales = np.where(totals > 0, totals, 1.0)

    def error(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        gap = design.covariate_masses(left, right, gauss()) - design.covariate_masses(left, right, gauss(8))
        return np.sum(np.abs(gap) / scales, axis=1)

    return refine(error, cuts, 1e-6)


# The caches of features know a design by its identity.
@functools.lru_cache(maxsize=8)
def with_step(design: HistoryDesign, step: float) -> HistoryDesign:
    return design if step == design.step else replace(design, step=step)

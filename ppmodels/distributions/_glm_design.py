"""The features of a point-process GLM: each source's past through a basis of lags, then covariates."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels.data import Counts
from ppmodels.distributions._components import Sources, lagged_sums
from ppmodels.distributions._quadrature import gauss, nodes_in, panel_breaks

_MOST_REMEMBERED = 10_000_000
ORDER = 3


@dataclass(frozen=True, eq=False)
class HistoryDesign:
    """``history`` is "all", "own" or None. The columns run source after source, and within each over the basis."""

    basis: Any
    history: str | None
    n_channels: int
    inputs: dict[str, Sources]
    linear: Any
    step: float

    @property
    def n_own(self) -> int:
        """How many of the sources are the data's channels."""
        return {"all": self.n_channels, "own": 1, None: 0}[self.history]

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
        remembered = 0 < len(at) * len(self.inputs) * self.basis.n_basis <= _MOST_REMEMBERED
        filtered = _filtered_inputs if remembered else _filtered_inputs.__wrapped__
        columns = filtered(self, np.asarray(at, dtype=float).tobytes(), integrate) if self.inputs else []
        if not integrate or not self.linear.covariates:
            return np.concatenate([*columns, self.linear.covariate_values(at)], axis=1)
        cuts = panel_breaks(record.window, self.linear.breaks(record.window), at)
        values = self.linear.covariate_values(nodes_in(cuts[:-1], cuts[1:], gauss()).ravel())
        masses = np.diff(cuts)[:, None] * (gauss()[1] @ values.reshape(len(cuts) - 1, len(gauss()[1]), -1))
        totals = np.cumsum(np.pad(masses, ((1, 0), (0, 0))), axis=0)
        return np.concatenate([*columns, totals[np.searchsorted(cuts, at)]], axis=1)

    def cuts(self, record: Any, *others: np.ndarray, own: bool = True) -> np.ndarray:
        """At every event and wherever the basis jumps after it, and at least every step while any event acts."""
        sources = [*self.inputs.values(), *([self.spikes(record)] if own and self.n_own else [])]
        times, (start, end) = np.unique(np.concatenate([np.zeros(0), *(each.times for each in sources)])), record.window
        jumps = self.basis._breaks() if getattr(self.basis, "degree", 1) == 0 else self.basis.domain
        if (end - start) / self.step > 1e8:
            raise ValueError(f"Steps of {self.step:g} would cut the window into over 1e8 panels. Give a larger step.")
        grid = np.linspace(start, end, int((end - start) / self.step) + 2)
        if not self.linear.covariates:
            grid = grid[np.searchsorted(times, grid) > np.searchsorted(times, grid - self.basis.domain[1])]
        return panel_breaks(
            record.window, grid, np.add.outer(times, jumps).ravel(), self.linear.breaks(record.window), *others
        )


# Every simulation, and every chunk of draws, asks for the same times again.
@functools.lru_cache(maxsize=3)
def _filtered_inputs(design: HistoryDesign, at: bytes, integrate: bool) -> list[np.ndarray]:
    return [lagged_sums(design.basis, each, np.frombuffer(at), 1, integrate)[..., 0] for each in design.inputs.values()]

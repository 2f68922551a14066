"""The posterior predictive check of the number of events."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.errors import ExplosionError
from ppmodels._core.plotting import ALERT_COLOUR, DATA_COLOUR, MODEL_COLOUR, axes
from ppmodels._core.precision import in_float64
from ppmodels._core.progress import with_progress
from ppmodels.data._replicates import total_count
from ppmodels.diagnostics._verdict import Verdict, check_fit
from ppmodels.inference import Fit
from ppmodels.inference._predict import simulated


@dataclass(frozen=True, repr=False)
class CountCheck(Verdict):
    """The observed number of events among simulated ones. A draw that exploded counts as infinite."""

    name = "Number of events"
    p_value: float
    observed: int
    simulated: np.ndarray

    @property
    def exploded(self) -> int:
        return int(np.isinf(self.simulated).sum())

    @property
    def finding(self) -> str:
        bounds = np.quantile(self.simulated, [0.025, 0.975], method="nearest")
        low, high = (f"{bound:.0f}" if np.isfinite(bound) else "the cap" for bound in bounds)
        text = f"{self.observed} observed; 95% of {len(self.simulated)} simulations have from {low} to {high}."
        if self.exploded:
            text += f" {self.exploded} exploded: the fit allows an unstable process."
        return text + " The model does not reproduce the overall rate." * self.rejected

    def plot(self, ax: Any = None) -> Any:
        ax = axes(ax, (4.6, 3.8))
        finite = self.simulated[np.isfinite(self.simulated)]
        top = 2 * max(np.quantile(finite, 0.9) if len(finite) else 0, self.observed, 1)
        beyond = int(np.sum(self.simulated > top))
        label = "simulated" + f" ({beyond} more off the scale)" * bool(beyond)
        ax.hist(
            finite[finite <= top],
            bins=25,
            color=ALERT_COLOUR if self.rejected else MODEL_COLOUR,
            alpha=0.5,
            label=label,
        )
        ax.axvline(self.observed, color=DATA_COLOUR, ymax=0.82, label="observed")
        ax.set(xlabel="number of events", ylabel="simulations", title=f"{self.name}: p {self._shown_p}")
        ax.margins(y=0.25)
        ax.legend(frameon=False, fontsize="small", loc="upper right")
        return ax


@in_float64
def count_check(fit: Fit, *, n_sim: int = 199, seed: int = 0) -> CountCheck:
    """Test the total number of events against simulations from the posterior, on both sides."""
    observed = total_count(check_fit(fit)._records)
    outcomes = with_progress(simulated(fit, n_sim, seed), "simulating", n_sim)
    counts = np.array([np.inf if isinstance(each, ExplosionError) else total_count(each) for each in outcomes])
    tail = 1 + min(np.sum(counts <= observed), np.sum(counts >= observed))
    return CountCheck(min(1.0, 2 * float(tail) / (n_sim + 1)), observed, counts)

"""The posterior predictive check of the number of events."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.errors import ExplosionError
from ppmodels._core.plotting import DATA_COLOUR, axes
from ppmodels._core.precision import in_float64
from ppmodels._core.progress import with_progress
from ppmodels.data._replicates import total_count
from ppmodels.diagnostics.core._verdict import Verdict, check_fit
from ppmodels.inference import Fit
from ppmodels.inference.core._result import PRIOR
from ppmodels.inference.posterior._predict import simulated


@dataclass(frozen=True, repr=False)
class CountCheck(Verdict):
    """The observed number of events among simulated ones. A draw that exploded counts as infinite."""

    name: str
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
        wide = len(finite) > 0 and np.quantile(finite, 0.9) > 10 * (np.quantile(finite, 0.1) + 1)
        top = np.inf if wide else 2 * max(np.quantile(finite, 0.9) if len(finite) else 0, self.observed, 1)
        beyond = len(self.simulated) - int(np.sum(finite <= top))
        bins = np.geomspace(max(finite.min(), 1), finite.max() + 1, 25) if wide else 25
        label = "simulated" + f" ({beyond} more off the scale)" * bool(beyond)
        ax.hist(np.maximum(finite[finite <= top], wide), bins, color=self._unwhiten, alpha=0.5, label=label)
        ax.axvline(self.observed, color=DATA_COLOUR, ymax=0.8, label="observed")
        ax.set(xlabel="number of events", ylabel="simulations", xscale="log" if wide else "linear")
        return self._titled(ax, 1)


@in_float64
def count_check(fit: Fit, *, n_sim: int = 199, seed: int = 0) -> CountCheck:
    """Test the total number of events against simulations from the posterior, on both sides."""
    observed = total_count(check_fit(fit)._records)
    if not any(record._exposure().any() for record in fit._records):
        raise ValueError("These data have no counts to check. For signals, use innovation_check.")
    outcomes = with_progress(simulated(fit, n_sim, seed), "simulating", n_sim)
    counts = np.array([np.inf if isinstance(each, ExplosionError) else total_count(each) for each in outcomes])
    tail = 1 + min(np.sum(counts <= observed), np.sum(counts >= observed))
    return CountCheck(
        "Number of events" + " under the prior" * (fit.uncertainty == PRIOR),
        min(1.0, 2 * float(tail) / (n_sim + 1)),
        observed,
        counts,
    )


def prior_check(model: Any, data: Any, *, n_sim: int = 199, seed: int = 0) -> CountCheck:
    """The prior predictive check of the number of events. ``pp.Fit.from_prior`` serves any other check or plot."""
    return count_check(Fit.from_prior(model, data, num_samples=n_sim, seed=seed), n_sim=n_sim, seed=seed)

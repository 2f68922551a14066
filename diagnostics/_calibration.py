"""Simulation-based calibration (Talts, Betancourt, Simpson, Vehtari and Gelman, 2018)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtr, ndtri

from ppmodels._core.errors import ExplosionError, check_choice, check_integer
from ppmodels._core.parallel import run_each
from ppmodels._core.plotting import axes, panels, plain
from ppmodels._core.precision import in_float64
from ppmodels.data._blocks import default_blocks
from ppmodels.data._replicates import as_given
from ppmodels.diagnostics.core._verdict import LEVEL, Verdict, simes
from ppmodels.inference import Fit
from ppmodels.inference.posterior._draws import block_log_likelihood, flat_draws
from ppmodels.inference.posterior._fitting import fit_quietly
from ppmodels.inference.posterior._predict import simulated
from ppmodels.inference.posterior._summary import entry_names

_FEWEST_RANKED, _MOST_RANKED = 19, 256


@dataclass(frozen=True, repr=False)
class Calibration(Verdict):
    """Where true values, drawn from the prior, fall among the posterior draws. With right inference that is uniform.

    Attributes:
        ranks: A row for each simulation and a column for each quantity, from 0 to 1. Ties are broken at random.
        p_values: For each quantity, from tests of its ranks' distribution and of their spread.
        exploded: Simulations that passed the cap on events and are left out, which brings no bias.
        unconverged: Fits that did not converge. They are kept.
    """

    name = "Simulation-based calibration"
    p_value: float
    ranks: pd.DataFrame
    p_values: pd.Series
    exploded: int
    unconverged: int

    @property
    def finding(self) -> str:
        text = f"{len(self.ranks)} simulations of {self.ranks.shape[1]} quantities"
        text += f", {self.exploded} more exploded" * bool(self.exploded)
        text += f", {self.unconverged} fits did not converge" * bool(self.unconverged) + "."
        if not self.rejected:
            return text
        scores = ndtri(self.ranks[self.p_values.idxmin()])
        fault = "too narrow" if scores.std() > 1 else "too wide"
        if abs(scores.mean()) > np.sqrt(2) * abs(np.log(scores.std())):
            fault = "too low" if scores.mean() > 0 else "too high"
        return f"{text} The posterior of {self.p_values.idxmin()} is {fault}."

    def plot(self, ax: Any = None) -> Any:
        """Histograms of the ranks with the lowest p-values: up to six, or one on given axes. Returns the axes."""
        from scipy.stats import binom

        names = self.p_values.sort_values().index[: 6 if ax is None else 1]
        targets = panels(len(names), (3.6, 2.8))[1] if ax is None else [ax]
        for name, target in zip(names, targets, strict=True):
            axes(target).axhspan(*binom.interval(1 - LEVEL / 10, len(self.ranks), 0.1), color="0.92")
            target.hist(self.ranks[name], np.linspace(0, 1, 11), rwidth=0.85, color=self._unwhiten)
            target.set(xlabel="rank of the true value", ylabel="simulations")
            target.set_title(f"{plain(name)}: p = {self.p_values[name]:.2g}", fontsize="medium")
        return targets if ax is None else ax


@in_float64
def simulation_based_calibration(
    model: Any,
    data: Any,
    method: str | None = None,
    *,
    n_sim: int = 200,
    parameters: Sequence[str] | None = None,
    max_events: int | None = None,
    seed: int = 0,
    executor: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Calibration:
    """Test a model and a method together: draw parameters from the prior, simulate, fit, and rank the truth.

    The log-likelihood is ranked too where there is one, as it shows faults that the margins hide.

    Args:
        model: A model, or a NumPyro function whose priors do not depend on the data.
        data: Gives the windows and the channels, and the scale of any default priors.
        method: As for ``pp.fit``, and so are ``seed``, ``progress`` and the ``options``.
        n_sim: The number of simulations.
        parameters: Those to rank. The default is all that are free, but for fields and labels.
        max_events: As for ``Fit.simulate``.
        executor: As for ``pp.fit_many``.
    """
    from scipy.stats import kstest

    prior = Fit.from_prior(model, data, num_samples=check_integer("n_sim", n_sim, 2), seed=seed)
    free = [each for each in prior.model.parameters if np.ptp(prior.draws[each.name], axis=1).any()]
    for name in parameters or ():
        check_choice("free parameter", name, [each.name for each in free])
    ranked = [each for each in free if (not each.latent if parameters is None else each.name in parameters)]
    has_likelihood = prior.model.traits.has_likelihood

    def quantities(fit: Fit, records: Any) -> np.ndarray:
        draws = flat_draws(fit)
        columns = [draws[each.name].reshape(fit._n_draws, -1) for each in ranked]
        logs = (
            [block_log_likelihood(fit, records, default_blocks(records, 1)).sum(axis=(1, 2))] if has_likelihood else []
        )
        return np.column_stack(columns + logs)

    def one(k: int) -> Any:
        rng, truth = (
            np.random.default_rng([seed, k]),
            prior._with_draws({n: v[:, k : k + 1] for n, v in prior.draws.items()}),
        )
        [records] = simulated(truth, 1, rng, max_events)
        if isinstance(records, ExplosionError):
            return None
        fit = fit_quietly(
            prior.model._refitted_to(records), as_given(records, data), method, int(rng.integers(2**31)), False, options
        )
        if fit._n_draws == 1:
            raise ValueError(f"The method {fit.method!r} gave no draws, so there is nothing to calibrate.")
        # Few enough that thinning leaves them nearly independent.
        kept = int(np.clip(fit.diagnostics.get("ess", np.inf) / 2, _FEWEST_RANKED, _MOST_RANKED))
        draws = quantities(fit._thinned(kept), records)
        true = quantities(fit._with_draws(truth.draws), records)
        below, ties = np.sum(draws < true, axis=0), np.sum(draws == true, axis=0)
        return (below + (ties + 1) * rng.random(len(below))) / (len(draws) + 1), fit.converged

    found = [each for each in run_each(one, range(n_sim), executor, "calibrating", progress) if each is not None]
    if len(found) < 2:
        raise ExplosionError("Nearly every simulation from the prior passed the cap on events. Narrow the priors.")
    names = [name for each in ranked for name in entry_names(each)] + ["log_likelihood"] * has_likelihood
    ranks = pd.DataFrame([row for row, _ in found], columns=names)
    spread = chdtr(len(ranks), np.sum(ndtri(ranks.to_numpy()) ** 2, axis=0))
    pairs = zip(kstest(ranks.to_numpy(), "uniform").pvalue, 2 * np.minimum(spread, 1 - spread), strict=True)
    p_values = pd.Series([simes(pair) for pair in pairs], names)
    return Calibration(
        simes(p_values), ranks, p_values, n_sim - len(found), sum(not converged for _, converged in found)
    )

"""The parametric bootstrap, for tests of a model on the data that it was fitted to."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.errors import ExplosionError, check_integer
from ppmodels._core.parallel import run_each
from ppmodels._core.precision import in_float64
from ppmodels.diagnostics.core._verdict import Verdict, check_fit, warn_of_refits
from ppmodels.diagnostics.temporal._rescaling import time_rescaling
from ppmodels.inference import Fit
from ppmodels.inference.posterior._fitting import refit
from ppmodels.inference.posterior._predict import simulated


@dataclass(frozen=True, repr=False)
class Bootstrap(Verdict):
    """A test's p-value among those for data that do come from the fitted model, each refitted.

    Attributes:
        result: The test at the point estimate, before correction.
        simulated: The p-value for each simulated data set. It is 0 for one that exploded.
    """

    name: str
    p_value: float
    result: Verdict
    simulated: np.ndarray

    @property
    def finding(self) -> str:
        text = f"Before correction p {self.result._shown_p}, which is judged among {len(self.simulated)} refits."
        # The plain test's finding explains its own verdict, which the correction may have overturned.
        return f"{text} {self.result.finding}" if self.result.rejected == self.rejected else text

    def plot(self, ax: Any = None) -> Any:
        return self._titled(self.result.plot(ax)) if ax is not None else self.result.plot()


def refitted(fit: Fit, score: Callable[..., float], n: int, seed: Any, executor: Any, progress: bool | None) -> Any:
    """The p-value ``score(fit, rng)`` at the point estimate of each of ``n`` fits to data simulated from this one's.

    A simulation that exploded is as extreme as can be, with a p-value of 0.
    """
    source, root = fit._at_params(), int(np.random.default_rng(seed).integers(2**62))

    def one(k: int) -> Any:
        rng = np.random.default_rng([root, k])
        [records] = simulated(source, 1, rng)
        if isinstance(records, ExplosionError):
            return None
        again = refit(fit, records)
        return score(again._at_params(), rng), again.converged

    outcomes = run_each(one, range(n), executor, "refitting", progress)
    found = [each for each in outcomes if each is not None]
    if len(found) < n / 2:
        raise ExplosionError(f"{n - len(found)} of {n} simulations passed the cap on events: the model is unstable.")
    warn_of_refits([converged for _, converged in found], "the corrected p-value")
    return np.array([0.0 if each is None else each[0] for each in outcomes])


@in_float64
def bootstrap(
    fit: Fit,
    test: Callable[[Fit], Verdict] = time_rescaling,
    *,
    n_sim: int = 199,
    seed: int = 0,
    executor: Any = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Give a check back the level and the power that it loses when the parameters were fitted to the same data.

    Args:
        fit: A fit by any method, which is used again for each simulated data set.
        test: A check that takes a fit, such as ``interval_autocorrelation``.
        n_sim: The number of simulations and refits.
        seed, progress: As for ``pp.fit``.
        executor: As for ``pp.fit_many``.
    """
    if check_fit(fit).method is None:
        raise ValueError("These parameters were given, not fitted, so the check is exact as it is.")
    result = test(fit._at_params())
    others = refitted(
        fit, lambda again, _: test(again).p_value, check_integer("n_sim", n_sim, 19), seed, executor, progress
    )
    p_value = (1 + np.sum(others <= result.p_value)) / (len(others) + 1)
    return Bootstrap(f"{result.name}, bootstrapped", float(p_value), result, others)

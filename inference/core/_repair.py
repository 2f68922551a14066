"""From an approximation to draws that can be trusted: check it, and where it is off, repair it.

The first repair is importance resampling, and the last is to sample.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ppmodels.inference.core._approximation import (
    BY_CHAINS,
    BY_INTEGRATION,
    FEW_COORDINATES,
    FEWEST_WEIGHED,
    UNCHECKED,
    Check,
    GradientCheck,
    WeightCheck,
    by_weights,
    is_off,
    pareto_smooth,
)
from ppmodels.inference.core._chains import DIVERGED, has_diverged
from ppmodels.inference.core._options import MAX_ITER, Laplace, Mcmc, Shape
from ppmodels.inference.core._resampling import MOST_ROUNDS, ROUND, Weighted
from ppmodels.inference.core._result import GAUSSIAN, Result
from ppmodels.models._model import Model

# In numbers read, over all evaluations of the density. One core reads about 3e8 in a second.
_RESAMPLING_BUDGET = 5e9
# However dear they are, so many rounds cost less than sampling would.
_FEWEST_ROUNDS = 3
_POOL = 6000
# Draws that are less efficient than this leave importance resampling no chance.
_HOPELESS = 0.12
FEWEST_SAMPLED = 2000
_CAUTIOUS_ACCEPTANCE = 0.99
Sampler = Callable[[Mcmc], Result]


class Approximation(ABC):
    """A Gaussian, or a mixture of them, in unconstrained coordinates.

    Attributes:
        size: The number of coordinates in which it is Gaussian.
        n_weighed: How many importance weights a check can afford.
        rounds: How many rounds of importance sampling a repair can afford.
        has_uneven_weights: Whether it is known that its importance weights vary too much to pass it.
    """

    size: int
    n_weighed: int
    rounds: int
    has_uneven_weights = False

    @abstractmethod
    def draws(self, shape: Shape, seed: int) -> np.ndarray:
        """Shaped ``(chain, draw, coordinate)``."""

    @abstractmethod
    def weighed(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Some draws, and at each the log of the posterior over its density."""

    @abstractmethod
    def gradient_check(self, rng: np.random.Generator) -> GradientCheck: ...

    def reweighted(self, check: WeightCheck, rng: np.random.Generator) -> Weighted | None:
        """Draws enough to resample from, unless that is hopeless or too dear."""
        if check.efficiency <= _HOPELESS or self.rounds * ROUND < _POOL:
            return None
        points, log_ratios = self.weighed(_POOL, rng)
        log_weights, pareto_k = pareto_smooth(log_ratios)
        return Weighted(points, log_ratios, np.exp(log_weights), pareto_k)

    def doubts(self, weighted: Weighted | None) -> tuple[str, ...]:
        """What is known against it that a check of its own draws cannot show, but that reweighting may mend."""
        return ()

    @property
    def faults(self) -> tuple[str, ...]:
        """What is known against it that only sampling mends."""
        return ()


@dataclass(frozen=True)
class Draws:
    """Unconstrained draws, shaped ``(chain, draw, size)``, and what is known of them.

    ``weighted`` is what importance sampling found, if it ran, whether or not that was reliable.
    """

    points: np.ndarray
    diagnostics: dict[str, Any] = field(default_factory=dict)
    advice: tuple[str, ...] = ()
    weighted: Weighted | None = None

    @property
    def are_resampled(self) -> bool:
        return self.weighted is not None and self.weighted.is_reliable

    def result(self, model: Model, params: Any, draws: Any, log_likelihood: float | None, search: Any) -> Result:
        """``draws`` are these as parameters. ``search`` has the ``history`` and the ``failure`` that led to them."""
        failures = () if search.failure is None else (search.failure,)
        found = Result(model, params, draws, log_likelihood, GAUSSIAN, failures, self.advice, self.diagnostics)
        return replace(found, objective=search.history)


def rounds_for(cost: float) -> int:
    """Of importance sampling, where one evaluation reads so many numbers."""
    return int(np.clip(_RESAMPLING_BUDGET / ROUND / cost, _FEWEST_ROUNDS, MOST_ROUNDS))


def draws_of(approximation: Approximation, options: Laplace, seed: int, is_sound: bool = True) -> Draws:
    """Its own if it passes its check, or else resampled ones. After a search that failed there is no check."""
    if not is_sound:
        return Draws(approximation.draws(options, seed), dict(UNCHECKED))
    if approximation.faults:
        found = {"check": BY_INTEGRATION, "passed": False}
        return Draws(approximation.draws(options, seed), found, (is_off(approximation.faults[0]),))
    rng = np.random.default_rng([seed, 1])
    check, weights = _checked(approximation, rng)
    is_good = check.is_close if approximation.size <= FEW_COORDINATES else check.passed
    weighted = None
    if options.repair and weights is not None and (not is_good or approximation.doubts(None)):
        weighted = approximation.reweighted(weights, rng)
        if weighted is not None and weighted.is_reliable:
            diagnostics = weights.diagnostics() | weighted.diagnostics()
            return Draws(weighted.resampled(options.shape, rng), diagnostics, (), weighted)
    points = approximation.draws(options, seed)
    if isinstance(check, GradientCheck) and check.passed:
        points += check.move  # small skews of many margins add up in a total, such as the expected count
    findings = approximation.doubts(weighted) if check.passed else (check.finding,)
    return Draws(points, check.diagnostics() | {"passed": not findings}, tuple(map(is_off, findings)), weighted)


def _checked(approximation: Approximation, rng: np.random.Generator) -> tuple[Check, WeightCheck | None]:
    """The check that has the last word, and that by weights if there was one."""
    is_small = approximation.size <= FEW_COORDINATES
    # A few weights seldom pass a large Gaussian, and are few only where each is dear.
    if not is_small and approximation.n_weighed <= FEWEST_WEIGHED:
        return approximation.gradient_check(rng), None
    if not is_small and approximation.has_uneven_weights:
        gradients = approximation.gradient_check(rng)
        return gradients, None if gradients.passed else by_weights(*approximation.weighed(approximation.n_weighed, rng))
    weights = by_weights(*approximation.weighed(max(approximation.n_weighed, FEWEST_WEIGHED), rng))
    is_clear = weights.efficiency >= 0.2 and weights.shift > weights.noise
    return weights if is_small or weights.passed or is_clear else approximation.gradient_check(rng), weights


def by_sampling(sample: Sampler, shape: Shape, because: str, fewest: int = FEWEST_SAMPLED) -> Result:
    """A sampler's result in place of an approximation, with draws of the shape that was asked for.

    The chains are as long as the judgement of their convergence needs, however few draws are kept.
    """
    num_chains = max(shape.num_chains, 2)
    num_samples = max(shape.num_samples, fewest // num_chains, 8)
    result = sample(Mcmc(num_chains, num_samples))
    if has_diverged(result):
        result = sample(Mcmc(num_chains, num_samples, target_accept_prob=_CAUTIOUS_ACCEPTANCE))
    kept: Any = np.arange(shape.num_samples) * num_samples // shape.num_samples
    if num_samples == shape.num_samples:
        kept = slice(None)
    return replace(
        result,
        draws={name: values[: shape.num_chains, kept] for name, values in result.draws.items()},
        sample_stats={name: values[: shape.num_chains, kept] for name, values in result.sample_stats.items()},
        failures=tuple(f'{text}, with method="mcmc"' for text in result.failures),
        advice=tuple(text for text in result.advice if not text.endswith(f"{DIVERGED}.")),
        diagnostics=result.diagnostics | {"check": BY_CHAINS, "sampled_because": because},
    )


@dataclass(frozen=True)
class Attempt:
    """An approximation, and a sampler that could take its place."""

    result: Result
    sampler: Sampler


def repaired(result: Result, sampler: Sampler, options: Laplace) -> Result:
    """The result if nothing is wrong with it, and else the sampler's. A search that was cut short stays so."""
    is_cut_short = result.failures and options.max_iter < MAX_ITER
    if not options.repair or is_cut_short or not (result.failures or result.advice):
        return result
    because = "the search found no mode" if result.failures else "the Gaussian failed its check"
    return replace(by_sampling(sampler, options, because), objective=result.objective)

"""Starts for a hidden chain: plain EM on counts from many random guesses, since its likelihood has many peaks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ppmodels.data import Counts
from ppmodels.data._replicates import Records, flattened, mean_rate, total_count, total_exposure
from ppmodels.distributions.hidden_markov._chain import NEVER
from ppmodels.distributions.hidden_markov._passes import Bins, Passes

# Restarts run on ten stretches that have this many bins in all. The best of them then go on with all the data.
_MOST_BINS = 20_000
_SHORT_RUN = 25
_LONG_RUN = 200
_FINALISTS = 3
# Another peak is offered too if its log-likelihood is this near the best.
_RIVAL = 5.0
# Events are put in bins that hold about so many each.
_EVENTS_IN_A_BIN = (0.25, 1.0, 8.0)


@dataclass(frozen=True)
class Guess:
    """``transition`` is for bins of ``width``."""

    initial: np.ndarray
    transition: np.ndarray
    rates: np.ndarray
    width: float
    value: float = -np.inf

    def in_order(self, order: np.ndarray) -> Self:
        transition = self.transition[np.ix_(order, order)]
        return replace(self, initial=self.initial[order], transition=transition, rates=self.rates[order])


def matching(rates: np.ndarray, pivot: np.ndarray) -> np.ndarray:
    """The order of some states that brings their rates nearest to another's."""
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(np.sum((np.sqrt(pivot)[:, None] - np.sqrt(rates)) ** 2, axis=2))[1]


def best_guesses(
    records: Records, n_states: int, restarts: int, is_one_way: bool, fixed: Mapping[str, np.ndarray]
) -> list[Guess]:
    """Unless their states have meanings already, those are in one order in all, by their summed rates in the first."""
    rng = np.random.default_rng(0)
    found = []
    for binned in _binnings(records):
        search = _Search(binned, n_states, is_one_way, fixed)
        sample = _sample(search.bins, is_one_way)
        tried = [search.maximised(search.random_guess(sample, rng), sample, _SHORT_RUN) for _ in range(restarts)]
        finalists = _distinct(tried, np.inf if sample is search.bins else 20 * _RIVAL)[:_FINALISTS]
        found += _distinct([search.maximised(each, search.bins, _LONG_RUN) for each in finalists], _RIVAL)[:2]
    if is_one_way or fixed:
        return found
    first = found[0].in_order(np.argsort(found[0].rates.sum(axis=1)))
    return [each.in_order(matching(each.rates, first.rates)) for each in found]


def _binnings(records: Records) -> list[Records]:
    if isinstance(records[0], Counts):
        return [records]
    records = flattened(records)
    interval = total_exposure(records).max() / max(total_count(records), 40)
    widths = [min(size * interval, max(each.duration for each in records) / 20) for size in _EVENTS_IN_A_BIN]
    return [
        tuple(each._binned(each.duration / np.ceil(each.duration / width)) for each in records) for width in set(widths)
    ]


def _sample(bins: Bins, is_one_way: bool) -> Bins:
    n = len(bins.counts)
    if n <= _MOST_BINS or is_one_way:
        return bins
    within = np.arange(_MOST_BINS // 10)
    rows = (np.linspace(0, n - len(within), 10).astype(int)[:, None] + within).ravel()
    return Bins(bins.counts[rows], bins.exposure[rows], bins.is_first[rows] | np.tile(within == 0, 10))


def _distinct(guesses: list[Guess], within: float) -> list[Guess]:
    """The best first."""
    kept: list[Guess] = []
    for each in sorted(guesses, key=lambda guess: -guess.value):
        if not kept or kept[0].value - within < each.value < kept[-1].value - 0.5:
            kept.append(each)
    return kept


class _Search:
    def __init__(self, records: Records, n_states: int, is_one_way: bool, fixed: Mapping[str, np.ndarray]) -> None:
        self.bins = Bins.of(records)
        self.n_states = n_states
        self.is_one_way = is_one_way
        self.fixed: dict[str, Any] = {name: fixed[name] for name in ("initial", "transition", "rates") if name in fixed}
        self.width = float(np.mean([each.bin_width for each in records]))
        self.mean_rates = mean_rate(records)
        eye = np.eye(n_states)
        self.allowed = eye + np.eye(n_states, k=1) if is_one_way else np.ones_like(eye)

    def random_guess(self, bins: Bins, rng: np.random.Generator) -> Guess:
        """Rates are those near some bins, which are picked to be unlike each other; or in order, for changes."""
        from scipy.ndimage import uniform_filter1d

        n = len(bins.counts)
        longest = max(n / self.n_states / (1 if self.is_one_way else 10), 1.5)
        span = int(np.exp(rng.uniform(np.log(longest / 4 if self.is_one_way else 1), np.log(longest))))
        span = (
            max(span, 1) if self.is_one_way else int(np.clip(span, 1, 100 / (self.mean_rates.sum() * self.width) + 10))
        )
        counts, exposure = (np.maximum(uniform_filter1d(each * 1.0, span, axis=0), 0) * span for each in bins[:2])
        local = (counts + 0.5) / (exposure + 0.5 / self.mean_rates)
        picks = [int(rng.integers(n))]
        distances = np.full(n, np.inf)
        while len(picks) < self.n_states:
            distances = np.minimum(distances, np.sum((np.sqrt(local) - np.sqrt(local[picks[-1]])) ** 2, axis=1))
            picks.append(rng.choice(n, p=(distances + 1e-300) / (distances + 1e-300).sum()))
        if self.is_one_way:
            ages = np.arange(n) - np.maximum.accumulate(np.where(bins.is_first, np.arange(n), 0))
            picks = sorted(picks, key=ages.__getitem__)
        rates = local[picks] * np.exp(0.1 * rng.standard_normal((self.n_states, 1)))
        return self._guess(np.ones(self.n_states), self.allowed + (2 + span) * np.eye(self.n_states), rates)

    def _guess(self, firsts: np.ndarray, pairs: np.ndarray, rates: np.ndarray, value: float = -np.inf) -> Guess:
        initial = np.eye(self.n_states)[0] if self.is_one_way else firsts / firsts.sum()
        return replace(Guess(initial, pairs / pairs.sum(axis=1, keepdims=True), rates, self.width, value), **self.fixed)

    def maximised(self, guess: Guess, bins: Bins, most: int) -> Guess:
        """A little prior weight keeps every chance and every rate off zero."""
        guess = replace(guess, value=-np.inf)
        for _ in range(most):
            values = np.concatenate([guess.initial, guess.transition.ravel(), guess.rates.ravel()])
            passes = Passes(np.where(values > 0, np.log(np.maximum(values, 1e-300)), NEVER), bins, self.n_states)
            firsts, pairs, counts, exposure = passes.expected
            gain = passes.value - guess.value
            rates = (counts + 0.2) / (exposure + 0.2 / self.mean_rates)
            guess = self._guess(firsts + 0.5, pairs + 0.3 * self.allowed, rates, passes.value)
            if gain < 0.01:
                break
        return guess

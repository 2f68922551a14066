"""Events on the clock of a fit's integrated intensity, where under a true model each channel is Poisson at rate 1."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ppmodels.data import Counts, Events
from ppmodels.data._record import Timed
from ppmodels.data._replicates import flattened, total_count, total_exposure
from ppmodels.diagnostics.comparison._held_out import HeldOut, conditioned, held_out
from ppmodels.diagnostics.core._verdict import at_one_draw, check_fit, is_lenient
from ppmodels.diagnostics.temporal._bins import Bins, DiscreteMixing, LogNormalMixing
from ppmodels.distributions import HiddenState
from ppmodels.inference import Fit
from ppmodels.inference._recording import on_clock, unstated_step
from ppmodels.inference.inexact._true_records import TrueRecords, is_blurred
from ppmodels.inference.posterior._draws import at_places, each_draw, flat_draws, per_record
from ppmodels.inference.posterior._states import hidden_states
from ppmodels.models._observed import spread

_MOST_VALUES = 10_000_000
_SWEEPS = 30
# Rounding shifts the rescaled intervals by about a step. This is a shift that a test of their distribution can see.
_VISIBLE_STEP = 0.7


def joined(gaps: list[np.ndarray]) -> np.ndarray:
    """Several stretches end to end: the unfinished gap that closes one runs on into the next, so none is lost."""
    out = np.zeros((len(gaps[0]), 1 + sum(each.shape[1] - 1 for each in gaps)))
    first = 0
    for each in gaps:
        out[:, first : first + each.shape[1]] += each
        first += each.shape[1] - 1
    return out


def to_uniforms(gaps: np.ndarray) -> np.ndarray:
    """Of the finished gaps."""
    return -np.expm1(-np.maximum(gaps[:, :-1], 0))


def _with_true_times(target: HeldOut) -> HeldOut:
    """Under a true model, times that are drawn given their ticks are as good as the true ones."""
    fit = target.fit
    if fit._traits.has_state:
        return target
    if (step := unstated_step(target.whole)) is not None:
        n = total_count(target.scored)
        rate = n / total_exposure(flattened(target.scored)).max() / target.scored[0]._n_channels
        ticked = on_clock(target.whole, step) if step * rate * np.sqrt(n) > _VISIBLE_STEP else None
        if ticked is None:
            return target
        whole = spread(ticked)
    else:
        whole = target.whole
    if is_blurred(fit.model, fit.params, whole):
        whole = TrueRecords(whole, np.random.default_rng([fit.seed, 3])).redrawn(fit.model, fit.params, _SWEEPS)
    if whole is target.whole:
        return target
    scored = [
        part._with_rows_of(own._rows(np.arange(n, len(own))))._replace(_ticks=own._ticks)
        if isinstance(own, Events)
        else part
        for part, own, n in zip(target.scored, whole, target.history, strict=True)
    ]
    return replace(target, whole=whole, scored=tuple(scored))


class Rescaled:
    """A fit's clock on new data for up to ``most`` draws, or on its own data for the one that ``seed`` picks.

    It needs ``least`` events. A negative number waives the counts altogether, for a check of signals.

    Attributes:
        records: What is tested; as ``Counts`` if the model works in bins.
        conservative: Whether it is at an estimate that was fitted to these very events.
    """

    def __init__(self, fit: Fit, data: Any, most: int, least: int = 1, seed: int = 0) -> None:
        own = check_fit(fit, Timed, "Time rescaling needs data in time.")._records
        if data is not None:
            self.target = held_out(fit, data)
        elif fit.method is None:  # given parameters may have been made for another window
            self.target = HeldOut(fit._covering(own), own, own, (0,) * len(own))
        else:
            self.target = HeldOut(fit, own, own, (0,) * len(own))
        refitted = conditioned(self.target)
        self.target = refitted or self.target
        has_seen = data is None or refitted is not None
        self.conservative = has_seen and is_lenient(self.target.fit)
        self.target = _with_true_times(self.target)
        if has_seen:
            self.target = replace(self.target, fit=at_one_draw(self.target.fit, seed))
        self.records = self.target.scored
        self.n_events = total_count(self.records)
        if self.n_events < least:
            raise ValueError(f"This check needs at least {least} event(s), and these data have {self.n_events}.")
        if least >= 0 and not any(record._exposure().any() for record in self.records):
            raise ValueError("Every count is masked, so there is nothing to check. mask=True means observed.")
        if fit._traits.has_state:
            self.records = tuple(map(fit._hidden_state.binned, self.records))
        self.is_binned = isinstance(self.records[0], Counts)
        size = max(self.n_events, sum(each.counts.size for each in self.records) if self.is_binned else 1)
        self.most = min(8, most) if fit._traits.has_state else int(np.clip(_MOST_VALUES // size, 4, most))
        self.names = self.records[0]._names or ("events",)

    def at(self, quantity: str, places: list[np.ndarray]) -> list[np.ndarray]:
        """The intensity or its integral in each record: ``(draws, places, channels)``."""
        fit = self.target.fit
        parts = at_places(fit, quantity, self.target.whole, places, flat_draws(fit, self.most))
        return [np.concatenate(each) for each in zip(*parts, strict=True)]

    @cached_property
    def bins(self) -> list[Bins]:
        """For each channel, with the records end to end."""
        counts, fit = np.concatenate([each.counts for each in self.records]), self.target.fit
        exposure = np.concatenate([each.exposure for each in self.records])
        mixings: Any = None
        if fit._traits.has_state:
            logs, variances = np.stack(list(self._predicted_log_rates()), axis=1).transpose(0, 3, 1, 2)
            mixings = list(map(LogNormalMixing, np.exp(logs) * exposure.T[:, None], variances))
        elif fit._processes[0].discrete_state is not None:
            mixings = self._discrete_mixings(exposure)
        if mixings is not None:
            return [Bins(own, mixing.means, mixing=mixing) for own, mixing in zip(counts.T, mixings, strict=True)]
        whole = self.target.whole
        sizes = [int(each.mask.any(axis=1).sum()) for each in whole]
        chunks = per_record(
            fit,
            whole,
            flat_draws(fit, self.most),
            sizes,
            lambda process, own: process._bin_intensities(tuple(whole[k] for k in own)),
        )
        seen = [
            np.concatenate(parts)[:, size - scored.mask.any(axis=1).sum() :]
            for parts, size, scored in zip(zip(*chunks, strict=True), sizes, self.records, strict=True)
        ]
        rates = np.zeros((len(seen[0]), *counts.shape))
        rates[:, exposure.any(axis=1)] = np.concatenate(seen, axis=1)
        return [Bins(own, rates[..., k] * exposure[:, k], fit._traits.is_binary) for k, own in enumerate(counts.T)]

    def _discrete_mixings(self, exposure: np.ndarray) -> list[DiscreteMixing]:
        fit = self.target.fit
        chances = []
        rates = []
        for params in each_draw(fit, int(np.clip(_MOST_VALUES // exposure.size, 1, 8))):
            (process, _), *others = fit.model.sites(params, self.target.whole)
            state = process.discrete_state
            if state is None or others:
                raise ValueError("Records that have hidden Markov chains of their own must be checked one at a time.")
            pairs = zip(self.target.whole, self.target.history, strict=True)
            chances.append(np.hstack([np.array(list(state.chances_within_bins(whole)))[:, n:] for whole, n in pairs]))
            rates.append(np.asarray(state.rates).T)
        return list(map(DiscreteMixing, np.stack(chances, axis=1), np.stack(rates, axis=1), exposure.T))

    def by_state(self) -> Iterator[list[tuple[HiddenState, Any, int]]]:
        """For each draw and each record: its hidden state, the record with its history, and its number of new bins."""
        fit = self.target.fit
        for params in each_draw(fit, self.most):
            states = hidden_states(fit, params, self.target.whole)
            yield list(zip(states, self.target.whole, map(len, self.records), strict=True))

    def _predicted_log_rates(self) -> Iterator[np.ndarray]:
        for parts in self.by_state():
            yield np.hstack([state.predicted_log_rates(whole)[:, -n_new:] for state, whole, n_new in parts])

    @cached_property
    def clocks(self) -> list[np.ndarray]:
        """For events in continuous time: every channel's clock at each window's start, events and end."""
        return self.at(
            "_observed_compensators",
            [np.concatenate([each.window[:1], each.times, each.window[1:]]) for each in self.records],
        )

    def gaps(self, rng: np.random.Generator) -> list[np.ndarray]:
        """For each channel, by draw: the rescaled time before each event, and after the last."""
        if self.is_binned:
            return [each.gaps(rng) for each in self.bins]
        pairs = list(zip(self.records, self.clocks, strict=True))
        return [
            joined([np.diff(clock[:, np.concatenate([[True], each._codes == k, [True]]), k]) for each, clock in pairs])
            for k in range(len(self.names))
        ]

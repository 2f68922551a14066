"""The predictive log-likelihood of held-out data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ppmodels._core.errors import ApproximationWarning, warn
from ppmodels._core.precision import in_float64
from ppmodels.data._blocks import default_blocks
from ppmodels.data._replicates import as_records, even_spread, regions_of, total_count
from ppmodels.diagnostics.comparison._held_out import HeldOut, bits_per_event, held_out
from ppmodels.diagnostics.comparison._state_scores import bin_terms
from ppmodels.diagnostics.core._verdict import check_fit, check_scorable
from ppmodels.inference import Fit
from ppmodels.inference.core._search import Job
from ppmodels.inference.engines.cluster._prediction import log_predictive
from ppmodels.inference.gaussian._search import log_evidence
from ppmodels.inference.posterior._draws import (
    block_log_likelihood,
    each_draw,
    flat_draws,
    temporal_log_likelihood,
    thinned_log_likelihood,
)
from ppmodels.inference.posterior._hidden_points import has_hidden_points, with_hidden_points
from ppmodels.models._life_cycle import widened

_FEWEST_EFFECTIVE = 10
_ENOUGH_FOR_A_FIELD = 50
_RUNS = 128


@dataclass(frozen=True, repr=False)
class PredictiveScore:
    """The log of the held-out data's likelihood, averaged over the posterior draws.

    Attributes:
        total: For all the held-out data jointly.
        pointwise: For each block given the blocks before it, so that they sum to ``total``.
        monte_carlo_error: The standard error of ``total`` due to the finite number of draws. It is infinite if the
            score rests on too few of them to tell.
        n_events: How many events were scored.
        bits_per_spike: The gain for each event over constant rates from the fitted data. NaN for a model of marks.
        gaussian: The part of ``pointwise`` that is due to signals, or None. ``poisson`` is the rest: the events, given
            the signals up to and in their own bin.
        temporal, spatial: For located events, the part of ``total`` that is due to the times, given earlier events,
            and the part that is due to the places, given the times too. Else None.
    """

    total: float
    pointwise: np.ndarray
    monte_carlo_error: float
    n_events: int
    bits_per_spike: float
    gaussian: np.ndarray | None = None
    temporal: float | None = None

    @property
    def spatial(self) -> float | None:
        return None if self.temporal is None else self.total - self.temporal

    @property
    def poisson(self) -> np.ndarray:
        return self.pointwise - (0 if self.gaussian is None else self.gaussian)

    def __repr__(self) -> str:
        parts = "" if self.temporal is None else f" (temporal {self.temporal:.3f}, spatial {self.spatial:.3f})"
        error = f"{self.monte_carlo_error:.2g}" if np.isfinite(self.monte_carlo_error) else "unknown"
        return (
            f"PredictiveScore(total {self.total:.3f}{parts}, Monte Carlo error {error}, "
            f"{self.n_events} events in {len(self.pointwise)} blocks, {self.bits_per_spike:.3f} bits each)"
        )


@in_float64
def predictive_log_likelihood(fit: Fit, data: Any, *, n_blocks: int | None = None) -> PredictiveScore:
    """Score held-out data: ``log(mean over draws of p(data | draw, history))``.

    For a latent field, where too few draws carry that mean, the same quantity is computed as the ratio of the
    Laplace evidences with and without the new data, and ``pointwise`` has one entry. Beyond the fitted window the
    field follows its prior, given the fitted part.

    For a cluster model the parents are integrated out by annealed importance sampling, in one run for each of 128
    draws, and ``pointwise`` has one entry.

    Args:
        fit: Any fit with a likelihood, or of a cluster model.
        data: What follows the fitted window, which is scored given the fitted events: a record that starts
            where that window ends, or one that holds the fitted record and goes on. Any other record is
            scored as a new replicate, given any history of its own. A new group's effect is averaged over, given that
            history. For the other part of ``pattern.thin``, the intensity is scaled to that part's share.
        n_blocks: The number of blocks in each record, for ``pointwise``. For a state-space model the default is one
            for each bin, whose entry is the joint density of all its outputs, one step ahead.

    Example:
        >>> past, future = pp.datasets.ridgecrest().split(5.0)
        >>> pp.diagnostics.predictive_log_likelihood(pp.fit(pp.Hawkes(), past), future).n_events == len(future)
        True
    """
    is_annealed = has_hidden_points(check_fit(fit))
    target = held_out(fit if is_annealed else check_scorable(fit), data)
    terms = annealed_weights(target)[:, None, None] if is_annealed else _terms(target, n_blocks)
    running = np.cumsum(terms.reshape(len(terms), -1), axis=1)
    joint = logsumexp(running, axis=0) - np.log(len(terms))
    with np.errstate(invalid="ignore"):
        parts: Any = np.where(np.isfinite(joint), np.diff(joint, prepend=0), -np.inf).reshape(terms.shape[1:])
        ratios = np.exp(running[:, -1] - joint[-1]) if np.isfinite(joint[-1]) else np.ones(len(terms))
    effective, error = len(ratios) / np.mean(ratios**2), float(np.std(ratios) / np.sqrt(len(ratios)))
    if not np.isfinite(joint[-1]) and is_annealed:
        raise ValueError("No run of the annealing found parents for all the new points. The fit does not suit them.")
    if effective < min(_ENOUGH_FOR_A_FIELD, len(ratios) / 2) and fit.model._predictor.gaussian_sites and fit.method:
        # No draw of a field suits the new data everywhere at once, so the mean over draws would be far too low.
        parts, error = np.array([[_by_evidence(target)]]), 0.0
    elif effective < min(_FEWEST_EFFECTIVE, len(ratios) / 10):
        error = np.inf
        warn(
            f"The predictive score rests on about {effective:.0f} of {len(ratios)} draws, because the new data "
            "favour the posterior's tail. It is likely too low. pp.compare refits as it goes, and is not. For the "
            "score at the estimate alone, give pp.Fit.from_params(fit.model, fit.data, fit.params).",
            ApproximationWarning,
        )
    bits = bits_per_event(target, parts[:, -1].sum()) if fit._traits.marks is None else np.nan
    gaussian = parts[:, 0] if parts.shape[1] > 1 else None
    total = float(parts.sum())
    temporal = _temporal_part(target, total)
    return PredictiveScore(total, parts.sum(axis=1), error, total_count(target.scored), bits, gaussian, temporal)


def _temporal_part(target: HeldOut, total: float) -> float | None:
    """Of the times, averaged over the draws as they stand. The rest is then that of the places, given the times."""
    if not target.scored[0]._in_space:
        is_located = as_records(target.fit.data)[0]._plane is not None
        return total - even_spread(target.scored) if is_located else None
    terms = temporal_log_likelihood(
        target.fit, target.whole, replace(default_blocks(target.scored, 1), history=target.history)
    )
    return float(logsumexp(terms) - np.log(len(terms)))


def _terms(target: HeldOut, n_blocks: int | None) -> np.ndarray:
    """By draw, block and part: the signals if there are any, then the events."""
    blocks = replace(default_blocks(target.scored, n_blocks), history=target.history)
    if not target.fit._traits.has_state:
        if target.share == 1:
            terms = block_log_likelihood(target.fit, target.whole, blocks, progress=None)
        else:
            terms = thinned_log_likelihood(target.fit, target.whole, blocks, target.share)
        terms = terms[:, blocks.meet(target.scored)]
        return terms.reshape(len(terms), -1, 1)
    terms = bin_terms(target)
    if any(record._log_area for record in target.scored):
        losses = [each._log_area * target.fit._hidden_state.binned(each).counts.sum(axis=1) for each in target.scored]
        terms[:, :, -1] -= np.concatenate(losses)
    if n_blocks is not None:
        binned = tuple(map(target.fit._hidden_state.binned, target.scored))
        index = default_blocks(binned, n_blocks).indices(binned)
        terms = np.add.reduceat(terms, np.flatnonzero(np.diff(index, prepend=-1)), axis=1)
    return terms


def _by_evidence(target: HeldOut) -> float:
    old, new = target.fit._records, target.scored
    both = target.with_fitted
    shift = 0.0
    if (share := target.share) != 1:
        # Independent Poisson parts on one window are one pattern at the summed rate, with its points dealt at random.
        # The level's prior is taken to be wide enough not to notice that rate.
        if regions_of(old) != regions_of(new):
            raise ValueError("A thinned pattern must have the window of the one that was fitted.")
        both = tuple(each._merged_with(other) for each, other in zip(old, new, strict=True))
        shift = total_count(new) * np.log(share) - total_count(both) * np.log1p(share)
    model = widened(target.fit.model, both)
    after, before = (log_evidence(Job(model, each, target.fit.seed, False)) for each in (both, old))
    return after - before + shift + even_spread(new)


def annealed_weights(target: HeldOut) -> np.ndarray:
    """The logs of some estimates whose mean is that likelihood, averaged over the posterior."""
    fit, new = target.fit, target.scored
    old = fit._records
    fit.model.check(new)
    is_thinned = all(record._share < 1 for record in (*old, *new)) and regions_of(old) == regions_of(new)
    draws = flat_draws(fit, _RUNS)
    if not is_thinned:
        draws = {name: values for name, values in draws.items() if name in fit.params}
    view = fit._with_draws({name: np.resize(each, (1, _RUNS, *each.shape[1:])) for name, each in draws.items()})
    if is_thinned:
        view = with_hidden_points(view)
    processes: list[Any] = [fit.model.process(params) for params in each_draw(view)]
    return log_predictive(processes, old if is_thinned else (), new, target.share, fit.seed)

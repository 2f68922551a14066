"""The predictive log-likelihood of held-out data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ppmodels._core.precision import in_float64
from ppmodels.data._blocks import default_blocks
from ppmodels.data._record import Timed
from ppmodels.data._replicates import as_records, even_spread, regions_of, total_count
from ppmodels.diagnostics.comparison._held_out import HeldOut, bits_per_event, held_out
from ppmodels.diagnostics.comparison._state_scores import bin_terms
from ppmodels.diagnostics.comparison._updating import updated_score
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
from ppmodels.inference.program._laplace import sampled_evidence
from ppmodels.models._life_cycle import widened

_ENOUGH_EFFECTIVE = 50
# Of the annealing: at first, at most, and how many must count.
_RUNS = (128, 512, 2048)
_FEWEST_RUNS = 10
# In numbers read, over all the draws that score; and the fewest of those.
_BUDGET = 2e9
_FEWEST_DRAWS = 400


@dataclass(frozen=True, repr=False)
class PredictiveScore:
    """The log of the held-out data's likelihood, averaged over the posterior draws.

    Attributes:
        total: For all the held-out data jointly.
        pointwise: For each block given the blocks before it, so that they sum to ``total``.
        monte_carlo_error: The standard error of ``total`` due to the finite number of draws.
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

    Where the new data favour the posterior's tail, too few draws carry that mean, and it is found otherwise. For a
    latent field or a pattern it is the ratio of the evidences with and without the new data, and ``pointwise`` has
    one entry. For other data in time the model is refitted as they come in, and ``pointwise`` has an entry for each
    such step. Beyond the fitted window a field follows its prior, given the fitted part.

    For a cluster model the parents are integrated out by annealed importance sampling, in one run for each of 128
    draws or more, and ``pointwise`` has one entry.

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
    parts, error, temporal = _annealed(target) if is_annealed else _scored(target, n_blocks)
    bits = bits_per_event(target, parts[:, -1].sum()) if fit._traits.marks is None else np.nan
    gaussian = parts[:, 0] if parts.shape[1] > 1 else None
    total = float(parts.sum())
    if not target.scored[0]._in_space and as_records(target.fit.data)[0]._plane is not None:
        temporal = total - even_spread(target.scored)
    return PredictiveScore(total, parts.sum(axis=1), error, total_count(target.scored), bits, gaussian, temporal)


def _mean_over_draws(terms: np.ndarray) -> tuple[np.ndarray, float, float]:
    """By block and part, each given those before; the error of their total; and how many draws are effective."""
    running = np.cumsum(terms.reshape(len(terms), -1), axis=1)
    joint = logsumexp(running, axis=0) - np.log(len(terms))
    with np.errstate(invalid="ignore"):
        parts = np.where(np.isfinite(joint), np.diff(joint, prepend=0), -np.inf).reshape(terms.shape[1:])
        ratios = np.exp(running[:, -1] - joint[-1]) if np.isfinite(joint[-1]) else np.ones(len(terms))
    return parts, float(np.std(ratios) / np.sqrt(len(ratios))), len(ratios) / np.mean(ratios**2)


def _scored(target: HeldOut, n_blocks: int | None) -> tuple[np.ndarray, float, float | None]:
    """The score by block and part, its error, and for events in space the part that is due to their times."""
    target = _affordable(target)
    fit, terms = target.fit, _terms(target, n_blocks)
    parts, error, effective = _mean_over_draws(terms)
    if effective >= min(_ENOUGH_EFFECTIVE, len(terms) / 4):
        return parts, error, _temporal_part(target)
    if fit.method is None:
        raise ValueError(
            f"The score would rest on about {effective:.0f} of {len(terms)} draws, and draws that were given cannot be "
            "updated with the new data. Score a fit by pp.fit, or one set of parameters by pp.Fit.from_params."
        )
    if fit.model._predictor.gaussian_sites or not isinstance(target.scored[0], Timed):
        return np.array([[_by_evidence(target)]]), 0.0, _temporal_part(target)
    n_parts = terms.shape[2]
    rows, error = updated_score(target, _columns, n_parts)
    return rows[:, :n_parts], error, float(rows[:, n_parts].sum()) if target.scored[0]._in_space else None


def _affordable(target: HeldOut) -> HeldOut:
    """With fewer draws, where each is dear."""
    fit, whole = target.fit, target.whole
    if fit._continuation is not None:
        return target
    cost = sum(
        process._memory_cost(tuple(whole[k] for k in own)) for process, own in fit.model.sites(fit.params, whole)
    )
    return replace(target, fit=fit._thinned(int(max(_BUDGET / max(cost, 1), _FEWEST_DRAWS))))


def _columns(step: HeldOut) -> np.ndarray:
    """By draw: the parts of the log-likelihood, and then for events in space that of their times."""
    step = _affordable(step)
    parts = _terms(step, 1).sum(axis=1)
    return np.column_stack([parts, _temporal_terms(step)]) if step.scored[0]._in_space else parts


def _temporal_part(target: HeldOut) -> float | None:
    """Of the times, averaged over the draws as they stand. The rest is then that of the places, given the times."""
    if not target.scored[0]._in_space:
        return None
    terms = _temporal_terms(target)
    return float(logsumexp(terms) - np.log(len(terms)))


def _temporal_terms(target: HeldOut) -> np.ndarray:
    blocks = replace(default_blocks(target.scored, 1), history=target.history)
    return temporal_log_likelihood(target.fit, target.whole, blocks)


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
    evidence = log_evidence if model._predictor.gaussian_sites else sampled_evidence
    after, before = (evidence(Job(model, each, target.fit.seed, False)) for each in (both, old))
    return after - before + shift + even_spread(new)


def _annealed(target: HeldOut) -> tuple[np.ndarray, float, None]:
    for n_runs in _RUNS:
        parts, error, effective = _mean_over_draws(annealed_weights(target, n_runs)[:, None, None])
        if not np.isfinite(parts).all():
            raise ValueError(
                "No run of the annealing found parents for all the new points. The fit does not suit them."
            )
        if effective >= _FEWEST_RUNS:
            return parts, error, None
    raise ValueError(
        f"The score would rest on about {effective:.0f} of {n_runs} runs of the annealing, as the new points favour "
        "the posterior's tail. Score fewer points at a time, or rank the models by pp.compare."
    )


def annealed_weights(target: HeldOut, n_runs: int = _RUNS[0]) -> np.ndarray:
    """The logs of some estimates whose mean is that likelihood, averaged over the posterior."""
    fit, new = target.fit, target.scored
    old = fit._records
    fit.model.check(new)
    is_thinned = all(record._share < 1 for record in (*old, *new)) and regions_of(old) == regions_of(new)
    draws = flat_draws(fit, n_runs)
    if not is_thinned:
        draws = {name: values for name, values in draws.items() if name in fit.params}
    view = fit._with_draws({name: np.resize(each, (1, n_runs, *each.shape[1:])) for name, each in draws.items()})
    if is_thinned:
        view = with_hidden_points(view)
    processes: list[Any] = [fit.model.process(params) for params in each_draw(view)]
    return log_predictive(processes, old if is_thinned else (), new, target.share, fit.seed)

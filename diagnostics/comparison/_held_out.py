"""How new data stand to the fitted ones."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppmodels._core.errors import ApproximationWarning, warn
from ppmodels.data import Events
from ppmodels.data._record import Timed
from ppmodels.data._replicates import (
    Records,
    aligned,
    as_records,
    difference,
    flattened,
    mean_rate,
    point_boxes,
    total_exposure,
)
from ppmodels.inference import Fit
from ppmodels.inference._recording import recorded_like
from ppmodels.inference.posterior._histories import (
    has_latent_terms,
    has_only_new_levels,
    informed,
    refitted,
    with_new_levels,
)
from ppmodels.models._life_cycle import refined
from ppmodels.models._observed import left_out
from ppmodels.terms.effects._group import _NewLevels

# A tracked path nearly always strays a little from the box that it was fitted in.
_NEGLIGIBLE_SHARE = 0.05
# As a share of a record's duration.
_INSTANT = 1e-6


@dataclass(frozen=True)
class HeldOut:
    """``scored`` is the new part alone; ``whole`` has its history in front, of ``history[k]`` events or bins."""

    fit: Fit
    scored: Records
    whole: Records
    history: tuple[int, ...]

    @property
    def share(self) -> float:
        """The new data's intensity over that of the fitted ones, if they are parts of a thinned pattern."""
        return getattr(self.scored[0], "_share", 1.0) / getattr(self.fit._records[0], "_share", 1.0)

    @property
    def continues(self) -> bool:
        """Whether ``whole`` holds the fitted data."""
        return all(part is not all_ for part, all_ in zip(self.scored, self.whole, strict=True))

    @property
    def with_fitted(self) -> Records:
        """The fitted data and the new ones together."""
        return self.whole if self.continues else (*self.fit._records, *self.scored)


def held_out(fit: Fit, data: Any) -> HeldOut:
    """A record continues the fitted one if it starts where that ends, or holds it and goes on.

    Anything else is a new replicate, with no history.
    """
    given = recorded_like(as_records(data), as_records(fit.data))
    new = (
        fit.model._observed_records(given)
        if isinstance(given[0], Timed) == isinstance(fit._records[0], Timed)
        else given
    )
    for note in left_out(given, new):
        warn(note, ApproximationWarning)
    fit = fit._for_data(new)
    old = fit._records
    if len(new) == len(old) and isinstance(old[0], Timed):
        pairs = [
            _joined(past, aligned(each, past), fit._traits.has_memory) for past, each in zip(old, new, strict=True)
        ]
    else:
        pairs = [(each, each) for each in (aligned(record, old[0]) for record in new)]
    scored, whole = zip(*pairs, strict=True)
    if len({part is all_ for part, all_ in pairs}) > 1:
        raise ValueError("Some of the new records continue the fitted ones and others do not. Score them apart.")
    if scored[0] is whole[0] and (histories := _histories(fit, scored)):
        fit = informed(fit, histories)
    # Repeats of a few draws would pass for many in the error of a score. Known parameters have no such error.
    fit = fit._covering(whole, repeat=fit._n_draws == 1)
    # The quadrature was refined for the fitted windows only.
    sharper = copy.copy(fit)
    sharper.model = refined(fit.model, fit.params, whole) or fit.model
    return HeldOut(sharper, scored, whole, tuple(len(all_) - len(part) for part, all_ in pairs))


def _histories(fit: Fit, records: Records) -> Records:
    """What was seen before some records' windows. An event that opened a window says nothing of a rate."""
    found = []
    for record in records:
        past = record._history
        if past is not None and past.duration > _INSTANT * record.duration:
            found.append(past.select(past.times > past.window[0])._replace(_attributes=record._attributes))
    return fit.model._observed_records(tuple(found)) if found and has_latent_terms(fit) else ()


def conditioned(target: HeldOut) -> HeldOut | None:
    """For a check in time, a fit to the new data as well, if they have new groups or lie beyond the field.

    An effect drawn from its prior is not the one that made the new events, so a true model would fail on it. One drawn
    given those events is as good as the true one.
    """
    fit = target.fit
    if fit._continuation is None:
        return None
    if has_only_new_levels(fit):
        return replace(target, fit=with_new_levels(fit, target.whole))
    places = np.concatenate([_spread_over(record) for record in target.scored])
    has_new_levels = any(isinstance(each, _NewLevels) for each in fit._continuation.parts)
    if not has_new_levels and fit.model._predictor.uncovered(point_boxes(places)).mean() < _NEGLIGIBLE_SHARE:
        return None
    if fit.method is None:
        raise ValueError(
            "These events lie beyond the field's basis, where the given parameters say nothing of it, so a check would "
            "reject a true model. Check a fit by pp.fit, or score them with predictive_log_likelihood."
        )
    return replace(target, fit=refitted(fit, target.with_fitted, num_samples=100))


def _spread_over(record: Any) -> np.ndarray:
    if record._in_space:
        return record.domain.uniform(1000, np.random.default_rng(0))
    return np.linspace(record.window[0], record.window[1], 1000)


def _joined(past: Any, new: Any, has_memory: bool) -> tuple[Any, Any]:
    (start, end), slack = past.window, 1e-12 * np.abs([*past.window, *new.window]).max()
    if abs(new.window[0] - end) <= slack:
        new = new._replace(window=(end, new.window[1]))
        return new, past._followed_by(new)
    if new.window[0] == start and new.window[1] > end + slack:
        before, after = new.split(end)
        if difference((past,), (before,)) is None:
            return after, new
        # An event exactly at the end may have been fitted already.
        if isinstance(new, Events) and difference((past,), (new.between(start, end),)) is None:
            return after.select(after.times > end), new
    if has_memory and new.window[0] > end:
        raise ValueError(
            f"The new data start at {new._clock.show(new.window[0])}, but the fitted window ends at "
            f"{past._clock.show(end)}, and events in between would matter. Give all that follows the window; "
            "for an independent replicate, shift its times to start where the fitted window does."
        )
    return new, new


def bits_per_event(target: HeldOut, score: float, channels: Any = slice(None)) -> float:
    """How far a score of the new events exceeds that of constant rates from the fitted data. NaN with no events."""
    counts = np.sum([record._totals() for record in target.scored], axis=0)[channels]
    if not counts.sum():
        return np.nan
    rates = target.share * mean_rate(flattened(target.fit._records, False))[channels]
    exposure = total_exposure(flattened(target.scored, False))[channels]
    return float((score - counts @ np.log(rates) + exposure @ rates) / counts.sum() / np.log(2))

"""The predictive density of new events that no draw of the posterior suits, by updating it in steps.

Each step adds a share to the data, and is fitted. Its density is the ratio of two evidences, which the draws before
and after it give between them: by a bridge (Meng and Wong) where they overlap, and else by integrating along the
tempered path from both ends, with the trapezoid rule and its end correction (Friel, Hurn and Wyse).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from ppmodels._core.progress import with_progress
from ppmodels.data._blocks import default_blocks
from ppmodels.data._replicates import Records, total_count
from ppmodels.diagnostics.comparison._held_out import HeldOut
from ppmodels.diagnostics.core._verdict import warn_of_refits
from ppmodels.inference.posterior._fitting import refit

# Each step makes the data at most so many times larger. The trapezoid rule is then right to a thousandth.
_GROWTH = 1.3
_MOST_STEPS = 24
_PLACES_TO_CUT = 256
_FEWEST_ON_A_BRIDGE = 40


def updated_score(target: HeldOut, terms: Callable[[HeldOut], np.ndarray], n_parts: int) -> tuple[np.ndarray, float]:
    """A row for each step, and the Monte Carlo error of the total.

    ``terms`` gives, by draw, the ``n_parts`` that add up to the log-likelihood, and then any shares of it to follow.
    """
    fit, rows, variance, converged = target.fit, [], 0.0, []
    cuts = _cuts(target)
    for start, end in with_progress(zip(cuts.T[:-1], cuts.T[1:], strict=True), "updating", cuts.shape[1] - 1):
        whole = _before(target.whole, end)
        scored = tuple(
            each if first <= each.window[0] else each.split(first)[1]
            for each, first in zip(_before(target.scored, end), start, strict=True)
        )
        step = HeldOut(
            fit, scored, whole, tuple(len(all_) - len(part) for all_, part in zip(whole, scored, strict=True))
        )
        fit = refit(target.fit, whole if target.continues else (*target.fit._records, *whole))
        row, error = _between(terms(step), terms(replace(step, fit=fit)), n_parts)
        rows.append(row)
        variance += error**2
        converged.append(fit.converged)
    warn_of_refits(converged, "the score")
    return np.array(rows), float(np.sqrt(variance))


def _before(records: Records, times: np.ndarray) -> Records:
    return tuple(
        each if end >= each.window[1] else each.split(end)[0] for each, end in zip(records, times, strict=True)
    )


def _cuts(target: HeldOut) -> np.ndarray:
    """By record and step, both ends included. The data's size is their events, or their time if that grows faster."""
    old, new = target.fit._records, target.scored
    blocks = default_blocks(new, _PLACES_TO_CUT)
    by_events = np.append(0, np.cumsum(blocks.counts(new).sum(axis=0))) / (total_count(old) + 1)
    by_time = np.sum(blocks.edges - blocks.edges[:, :1], axis=0) / sum(each.duration for each in old)
    sizes = np.log1p(np.maximum(by_events, by_time))
    n_steps = int(np.clip(np.ceil(sizes[-1] / np.log(_GROWTH)), 1, _MOST_STEPS))
    places = np.searchsorted(sizes, np.arange(n_steps) / n_steps * sizes[-1])
    return blocks.edges[:, np.union1d(places, [len(sizes) - 1])]


def _between(before: np.ndarray, after: np.ndarray, n_parts: int) -> tuple[np.ndarray, float]:
    """Each column's share of the step's log density, and the error of that, from the terms at both posteriors."""
    totals = [each[:, :n_parts].sum(axis=1) for each in (before, after)]
    if not all(np.isfinite(each).all() for each in totals):
        raise ValueError("Some draws of the fit give the new data no chance at all, so they cannot be scored.")
    slopes = [(own - own.mean()) @ each / len(own) for own, each in zip(totals, (before, after), strict=True)]
    row = (before.mean(axis=0) + after.mean(axis=0)) / 2 + (slopes[0] - slopes[1]) / 12
    error = np.sqrt(sum((each.var() / 4 + each.var() ** 2 / 72) / len(each) for each in totals))
    bridged = _bridge(*totals)
    if bridged is not None and bridged[1] < 2 * error + 0.1:
        row[n_parts - 1 :] += bridged[0] - row[:n_parts].sum()
        error = bridged[1]
    return row, float(error)


def _bridge(before: np.ndarray, after: np.ndarray) -> tuple[float, float] | None:
    """The log density and its error, or None if the two sets of draws hardly overlap."""
    from scipy.optimize import brentq

    def shares(level: Any) -> tuple[np.ndarray, np.ndarray]:
        return expit(before - level), expit(level - after)

    ends = min(before.min(), after.min()) - 1, max(before.max(), after.max()) + 1
    level = brentq(lambda level: shares(level)[0].mean() - shares(level)[1].mean(), *ends)
    if min(each.sum() for each in shares(level)) < _FEWEST_ON_A_BRIDGE:
        return None
    return level, float(np.sqrt(sum(each.var() / each.mean() ** 2 / len(each) for each in shares(level))))

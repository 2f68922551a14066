"""Simulation of the events in gaps, which excite later ones and are then left out of the record."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from ppmodels._core.limits import poisson_counts
from ppmodels.data import Events
from ppmodels.distributions._gaps import scored_sides, unwatched
from ppmodels.distributions.excitation._components import Lagged
from ppmodels.distributions.excitation._stages import Delays, exponential_passage
from ppmodels.distributions.excitation._unseen import Unseen
from ppmodels.distributions.excitation._unseen_filter import readout
from ppmodels.domains._stretches import NO_GAPS, difference_of

if TYPE_CHECKING:
    from ppmodels.distributions.excitation._self_exciting import SelfExciting

# A family is over within so many times the lag that holds all but a thousandth of the kernel.
_GENERATIONS = 30
_LAGS = np.append(0, np.geomspace(1e-9, 1, 200))


def immigrants_of(
    process: "SelfExciting", like: Events, history: Events | None, rng: np.random.Generator, cap: int
) -> Events:
    """The events that have no simulated or known parent, on a record that is watched in its gaps too.

    They are the baseline's, and the offspring of what the gaps of its history hid.
    """
    gaps = like._unwatched
    opened = like._replace(_gaps=difference_of(like.gaps, gaps, like.window)) if len(gaps) else like
    if like._in_space:
        return process.baseline.draw(opened if process.baseline.traits.is_uniform else like, rng, cap)
    seen = process.baseline.draw(like, rng, cap)
    parts = [(seen.times, seen._codes)]
    if len(gaps) and len(like._stretches):
        parts.append(_immigrants_in_gaps(process, like, rng, cap))
    blank = like._like(np.zeros(0))._replace(_unscored=None, _gaps=NO_GAPS)
    if history is not None and (len(history._unwatched) or len(unwatched(history))):
        blank = blank._after(history)
    if process.follows(blank):
        parts.append(_offspring_of_unseen(process, blank, rng, cap))
    return opened._like(*map(np.concatenate, zip(*parts, strict=True))) if len(parts) > 1 else seen


def _immigrants_in_gaps(
    process: "SelfExciting", like: Events, rng: np.random.Generator, cap: int
) -> tuple[np.ndarray, np.ndarray]:
    """Their times and channels, as far back from each gap's end as their families can last."""
    gaps = like._unwatched
    filters = process._reaching(like.duration).filters()
    lags = like.duration * _LAGS
    masses = filters.components.between(0 * lags, lags) @ filters.weights.sum(axis=(0, 2))
    reach = _GENERATIONS * lags[np.argmax(masses >= 0.999 * masses[-1])]
    starts = np.maximum(gaps[:, 0], gaps[:, 1] - reach)
    sides = scored_sides(like, gaps.mean(axis=1))[:2]
    first, last = (np.asarray(process.baseline.intensities((like,), [each]))[: len(gaps)] for each in sides)
    highest = np.maximum(first, last)
    gap, codes = _cells(highest * (gaps[:, 1] - starts)[:, None], rng, cap)
    times = rng.uniform(starts[gap], gaps[gap, 1])
    share = scored_sides(like, times)[2]
    is_kept = rng.random(len(times)) * highest[gap, codes] < (1 - share) * first[gap, codes] + share * last[gap, codes]
    return times[is_kept], codes[is_kept]


def _offspring_of_unseen(
    process: "SelfExciting", blank: Events, rng: np.random.Generator, cap: int
) -> tuple[np.ndarray, np.ndarray]:
    """Their times and channels. The filter's gamma distribution gives the strength of what was hidden."""
    start, end = blank.window
    unseen = Unseen.of(process, (blank,), [np.array([end])], np.float64(blank._with_history().duration))
    excess = unseen.run(process)
    # The last step is the whole empty window.
    row = int(unseen.queries.rows[0])
    mean, covariance = np.asarray(excess.found.mean)[row], np.asarray(excess.found.covariance)[row]
    lags = (end - start) * _LAGS
    components = process.kernel.components
    passage = Delays(components.basis).passage(lags) if isinstance(components, Lagged) else None
    integrals = (passage or exponential_passage(excess.decays, lags)).integral
    counts = np.asarray(jax.vmap(readout, (None, 0))(excess.weights, integrals))
    masses = np.maximum(np.diff(np.einsum("ncks,ks->nc", counts, mean), axis=0), 0)
    total = counts[-1].sum(axis=0)
    variance = np.einsum("ks,ksjr,jr->", total, covariance, total)
    if masses.sum() > 1e-12 and variance > 0:
        shape = masses.sum() ** 2 / variance
        masses *= rng.gamma(shape) / shape
    cell, codes = _cells(masses, rng, cap)
    return start + rng.uniform(lags[cell], lags[cell + 1]), codes


def _cells(expected: np.ndarray, rng: np.random.Generator, cap: int) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each event, for Poisson counts in a table."""
    return np.divmod(np.repeat(np.arange(expected.size), poisson_counts(expected.ravel(), rng, cap)), expected.shape[1])

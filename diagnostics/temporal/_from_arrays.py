"""Checks of rates that another package fitted, from plain arrays of counts and of their predictions."""

from typing import Any

import numpy as np

from ppmodels._core.errors import check_choice
from ppmodels.data import Counts
from ppmodels.data.core._clock import to_floats
from ppmodels.diagnostics.core._verdict import JointTest
from ppmodels.diagnostics.temporal._bins import Bins
from ppmodels.diagnostics.temporal._population import FEWEST_EVENTS, population_of
from ppmodels.diagnostics.temporal._rescaling import Rescaling, rescaling_in_bins
from ppmodels.diagnostics.temporal._residuals import SmoothedResiduals, residuals_of
from ppmodels.diagnostics.temporal._serial import (
    FEWEST_INTERVALS,
    Autocorrelation,
    autocorrelation_of,
)


class _GivenRates:
    """It stands in for a fit's ``Rescaled``."""

    conservative = False
    is_binned = True

    def __init__(self, spikes: Any, probability: Any, family: str, least: int, bin_width: Any = 1.0) -> None:
        check_choice("family", family, ("bernoulli", "poisson"))
        record = Counts(spikes, bin_width)
        counts = record.counts
        means = to_floats(probability, "probability")
        binary = family == "bernoulli"
        if means.shape not in ((), np.shape(spikes), counts.shape[:1]):
            raise ValueError(
                f"probability must be one number or one for each bin of {np.shape(spikes)}; got {means.shape}."
            )
        means = np.broadcast_to(means.reshape(len(counts), -1) if means.ndim else means, counts.shape)
        if binary and (counts.max() > 1 or np.any(means > 1)):
            raise ValueError('Spikes and probabilities can be at most 1. For expected counts, give family="poisson".')
        is_valid = (means >= 0) & np.isfinite(means)
        if not is_valid.all():
            raise ValueError(f"probability holds {means[~is_valid][0]}. It must be 0 or more.")
        self.n_events = int(counts.sum())
        if self.n_events < least:
            needed = "one spike, and there is none" if least == 1 else f"{least} spikes, and there are {self.n_events}"
            raise ValueError(f"This check needs at least {needed}.")
        masses = record.mask * (-np.log1p(-np.minimum(means, 1 - 1e-16)) if binary else means)
        self.bins = [Bins(own, mass[None], binary) for own, mass in zip(counts.T, masses.T, strict=True)]
        self.records = (record,)
        self.names = record._names or ("events",)

    def gaps(self, rng: np.random.Generator) -> list[np.ndarray]:
        return [each.gaps(rng) for each in self.bins]


def discrete_rescaling(spikes: Any, probability: Any, *, seed: int = 0, family: str = "bernoulli") -> Rescaling:
    """Time rescaling from plain arrays, exact at any bin width (Haslinger, Pipa and Brown, 2010).

    Each event gets a random place in its bin, and ``.uniforms`` is from one such placement. The p-value uses eight,
    so that it depends little on the seed. Their mean distribution is nearer to uniform than one would be, so its
    distance is judged against simulations from the given probabilities.

    Args:
        spikes: The count in each bin: shape ``(bins,)``, or ``(bins, trains)``.
        probability: For each bin, the chance of a spike given the earlier bins; or one number for all.
        seed: For the placements.
        family: With ``"poisson"``, a bin may hold several spikes, and ``probability`` is its expected count.

    Example:
        >>> spikes = np.random.default_rng(0).random(2000) < 0.3
        >>> result = pp.diagnostics.discrete_rescaling(spikes, 0.3)
        >>> result.rejected, result.uncorrected.rejected
        (False, True)
    """
    given = _GivenRates(spikes, probability, family, 1).bins
    counts = np.concatenate([each.counts for each in given])
    joined = Bins(counts, np.hstack([each.masses for each in given]), given[0].binary)
    return rescaling_in_bins([joined], np.random.default_rng(seed), False)


def discrete_population_check(spikes: Any, probability: Any, *, seed: int = 0, family: str = "bernoulli") -> JointTest:
    """``population_check`` from arrays of shape ``(bins, trains)``, which are as for ``discrete_rescaling``.

    Example:
        >>> spikes = np.random.default_rng(0).random((5000, 1)) < 0.05
        >>> pp.diagnostics.discrete_population_check(np.tile(spikes, 2), 0.05).rejected
        True
    """
    return population_of(_GivenRates(spikes, probability, family, FEWEST_EVENTS), seed)


def discrete_autocorrelation(
    spikes: Any, probability: Any, *, n_lags: int | None = None, seed: int = 0, family: str = "bernoulli"
) -> Autocorrelation:
    """``interval_autocorrelation`` from arrays, which are as for ``discrete_rescaling``.

    Example:
        >>> spikes = np.random.default_rng(0).random(4000) < np.repeat([0.05, 0.35], 2000)
        >>> pp.diagnostics.discrete_autocorrelation(spikes, 0.2).rejected
        True
    """
    return autocorrelation_of(_GivenRates(spikes, probability, family, FEWEST_INTERVALS), n_lags, seed)


def discrete_residuals(
    spikes: Any,
    probability: Any,
    *,
    bin_width: Any = 1.0,
    bandwidth: Any = None,
    seed: int = 0,
    family: str = "bernoulli",
) -> SmoothedResiduals:
    """``smoothed_residuals`` from arrays, as for ``discrete_rescaling``. ``bin_width`` sets the unit of time.

    Example:
        >>> spikes = np.random.default_rng(0).random(4000) < np.repeat([0.05, 0.35], 2000)
        >>> pp.diagnostics.discrete_residuals(spikes, 0.2, bin_width=0.001).rejected
        True
    """
    return residuals_of(_GivenRates(spikes, probability, family, 0, bin_width), bandwidth, seed)

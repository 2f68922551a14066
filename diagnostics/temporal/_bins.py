"""Binned events on the clock of their integrated intensity.

They are given random times within their bins, which is exact at any width (Haslinger, Pipa and Brown, 2010).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy.special import logsumexp, xlogy


class Mixing(Protocol):
    """By draw and bin, the distribution of the intensity's integral ``m`` over the bin, where that is uncertain."""

    def log_moments(self, bins: np.ndarray, counts: Any, shares: Any) -> np.ndarray:
        """The log of the mean of ``m**counts * exp(-m * shares)``, up to a term in the counts alone."""


@dataclass(frozen=True, eq=False)
class LogNormalMixing:
    medians: np.ndarray
    variances: np.ndarray

    @property
    def means(self) -> np.ndarray:
        return self.medians * np.exp(self.variances / 2)

    def log_moments(self, bins: np.ndarray, counts: Any, shares: Any) -> np.ndarray:
        from ppmodels.distributions.state_space._filter_loops import mixed_poisson

        arrays = np.broadcast_arrays(counts, shares, np.log(self.medians[:, bins]), self.variances[:, bins])
        return mixed_poisson(*(np.array(each, dtype=float).ravel() for each in arrays)).reshape(arrays[0].shape)


@dataclass(frozen=True, eq=False)
class DiscreteMixing:
    """``chances`` are by draw, bin and state, ``rates`` by draw and state, and ``exposure`` by bin."""

    chances: np.ndarray
    rates: np.ndarray
    exposure: np.ndarray

    @property
    def means(self) -> np.ndarray:
        return np.einsum("dbs,ds->db", self.chances, self.rates) * self.exposure

    def log_moments(self, bins: np.ndarray, counts: Any, shares: Any) -> np.ndarray:
        masses = self.rates[:, None] * self.exposure[bins, None]
        logs = xlogy(np.asarray(counts)[..., None], masses) - np.asarray(shares)[..., None] * masses
        return logsumexp(logs + np.log(np.maximum(self.chances[:, bins], 1e-300)), axis=2)


@dataclass(frozen=True, eq=False)
class Bins:
    """One channel's counts, and by draw and bin what a model expects of them.

    Attributes:
        masses: The integral of the intensity over the bin.
        binary: Whether a bin shows only that it has some event. The clock then stops at its first.
        mixing: If a mass is uncertain, and ``masses`` are its means. The intensity within the bin is then the expected
            rate given the bin's events so far.
    """

    counts: np.ndarray
    masses: np.ndarray
    binary: bool = False
    mixing: Mixing | None = None

    @cached_property
    def owners(self) -> np.ndarray:
        """The bin of each event."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def idle(self) -> np.ndarray:
        """How far the clock runs in each bin that is empty; 0 in the others."""
        empty = (self.counts == 0) & (self.masses[0] > 0)
        if self.mixing is None:
            return self.masses * (self.counts == 0)
        idle = np.zeros(self.masses.shape)
        idle[:, empty] = -self.mixing.log_moments(np.flatnonzero(empty), 0, 1)
        return idle

    @cached_property
    def _idle_between(self) -> np.ndarray:
        totals = np.cumsum(self.idle, axis=1)
        return np.diff(np.hstack([totals[:, self.owners], totals[:, -1:]]), prepend=0)

    def _within(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """For each event, the clock in its bin since the event before; and after it, if it is the bin's last."""
        bins = self.owners
        places, masses = np.sort(bins + rng.random(len(bins))) - bins, self.masses[:, bins]
        if self.binary:
            return -np.log1p(places * np.expm1(-masses)), 0 * masses
        earlier = np.arange(len(bins)) - np.searchsorted(bins, bins)
        previous, last = np.roll(places, 1) * (earlier > 0), earlier == self.counts[bins] - 1
        if self.mixing is None:
            return (places - previous) * masses, last * (1 - places) * masses
        after, ends = 0 * masses, (bins[last], earlier[last] + 1)
        after[:, last] = self.mixing.log_moments(*ends, places[last]) - self.mixing.log_moments(*ends, 1)
        return self.mixing.log_moments(bins, earlier, previous) - self.mixing.log_moments(bins, earlier, places), after

    def gaps(self, rng: np.random.Generator) -> np.ndarray:
        """Before each event, and after the last."""
        before, after = self._within(rng)
        gaps = self._idle_between.copy()
        gaps[:, :-1] += before
        gaps[:, 1:] += after
        return gaps

    def spent(self, rng: np.random.Generator) -> np.ndarray:
        """How far the clock runs in each bin."""
        spent = self.idle.copy()
        np.add.at(spent.T, self.owners, np.add(*self._within(rng)).T)
        return spent

    def whole_gaps(self) -> np.ndarray:
        """With no correction: the sum of the expected counts from the bin after one event to that of the next."""
        totals = np.cumsum(-np.expm1(-self.masses) if self.binary else self.masses, axis=1)
        return np.diff(np.hstack([totals[:, self.owners], totals[:, -1:]]), prepend=0)

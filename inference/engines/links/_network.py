"""The excitation of every event by every source, for concrete kernels, laid out for a sampler of the links."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ppmodels.distributions.excitation._components import Lagged, lagged_sums, lagged_totals
from ppmodels.distributions.excitation._exponential import FAR
from ppmodels.distributions.excitation._exposure import Sources, lags_to_stretches
from ppmodels.distributions.excitation._kernels import Kernel


class Excitation(NamedTuple):
    """For a link of 1: the rate that each source adds at each event, and the number of events that it triggers.

    Attributes:
        rates: Shape ``(sources, events)``, with the events in order of their target.
        counts: Shape ``(targets, sources)``.
    """

    rates: np.ndarray
    counts: np.ndarray


class Network:
    """Some records of ``n`` channels that excite each other. ``are_own`` says which sources are scored."""

    def __init__(self, sources: Sequence[Sources], are_own: Sequence[np.ndarray], n: int) -> None:
        self.sources = sources
        self.are_own = are_own
        self.sizes = np.concatenate([each.sizes for each in sources])
        self.codes = np.concatenate([each.codes for each in sources]).astype(np.int64)
        is_own = np.concatenate(are_own)
        # NumPy sorts small integers by counting.
        targets = self.codes[is_own].astype(np.min_scalar_type(n))
        self.order = np.argsort(targets, kind="stable")
        self.edges = np.append(0, np.cumsum(np.bincount(targets, minlength=n)))
        # Where each source's own event lies in that order, or -1 for history.
        self.slots = np.full(len(self.codes), -1)
        self.slots[np.flatnonzero(is_own)[self.order]] = np.arange(len(self.order))
        self.gaps = np.concatenate([np.diff(each.times, prepend=-FAR) for each in sources])
        self.since, self.until, self.later = lags_to_stretches(sources)
        self._lagged: tuple[np.ndarray, np.ndarray] | None = None

    def excitation(self, kernel: Kernel) -> Excitation:
        n = len(self.edges) - 1
        weights = np.array(np.broadcast_to(kernel.weights, (n, np.shape(kernel.weights)[1])), dtype=float, order="C")
        if isinstance(kernel.components, Lagged):
            sums, totals = self._through(kernel.components.basis)
            return Excitation(np.tensordot(weights[0], sums, 1), weights @ totals)
        from ppmodels.inference.engines.links._network_loops import decayed_rates, decayed_totals

        decays = np.array(kernel.components.rates, dtype=float)
        amplitudes = kernel.components.amplitudes(self.sizes)
        rates = decayed_rates(self.gaps, self.codes, amplitudes, self.slots, len(self.order), decays, weights)
        totals = decayed_totals(self.since, self.until, self.codes, amplitudes, decays, n)
        if self.later is not None:
            totals += self.in_later_stretches(amplitudes, decays)
        return Excitation(rates, weights @ totals)

    def in_later_stretches(self, amplitudes: np.ndarray, decays: np.ndarray) -> np.ndarray:
        """The integrals of exponentials beyond the gap that follows each source: ``(decays, sources)``."""
        from ppmodels.inference.engines.links._network_loops import later_totals

        assert self.later is not None
        return later_totals(*self.later, self.until, self.codes, amplitudes, decays, len(self.edges) - 1)

    def _through(self, basis: Any) -> tuple[np.ndarray, np.ndarray]:
        """The sums ``(basis, sources, events)`` and the totals ``(basis, sources)``, which are found once."""
        if self._lagged is None:
            n = len(self.edges) - 1
            parts = [
                lagged_sums(basis, each, each.times[is_own], n)
                for each, is_own in zip(self.sources, self.are_own, strict=True)
            ]
            sums = np.ascontiguousarray(np.concatenate(parts)[self.order].transpose(1, 2, 0))
            self._lagged = sums, lagged_totals(basis, self.sources, n)
        return self._lagged

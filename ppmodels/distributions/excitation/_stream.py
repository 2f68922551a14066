"""The rates of a large network under one exponential kernel, from a pass over its events that stores no features."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from ppmodels.distributions.excitation._network import Network


class Stream:
    """What an ``Excitation`` holds, worked out when it is asked for. Its memory is linear in the events.

    Attributes:
        counts: For a link of 1, the number of events that each source triggers, shape ``(targets, sources)``.
    """

    def __init__(self, network: "Network", decay: float) -> None:
        from ppmodels.distributions.excitation._stream_loops import clock, triggered

        n = len(network.edges) - 1
        exponents, carries = clock(network.gaps, decay)
        self._network = network
        self._decay = decay
        self._steps = network.codes, network.slots, np.exp(exponents, out=exponents), carries
        totals = triggered(network.since, network.until, network.codes, decay, n)
        if network.later is not None:
            totals += decay * network.in_later_stretches(np.ones(len(network.codes)), np.array([decay]))[0]
        self.counts = np.tile(totals, (n, 1))

    def log_rates(self, baselines: np.ndarray, links: np.ndarray) -> np.ndarray:
        """For each target, the sum of its log rate over its events. ``links`` is the whole matrix."""
        from ppmodels.distributions.excitation._stream_loops import summed_logs

        return summed_logs(*self._steps, self._decay, baselines, links)

    def features(self, targets: np.ndarray) -> list[np.ndarray]:
        """For each of some targets, the rate that a link of 1 from each source adds: ``(its events, sources)``."""
        from ppmodels.distributions.excitation._stream_loops import fill_features

        edges = self._network.edges
        ends = np.cumsum(np.diff(edges)[targets])
        rows = np.full(len(edges) - 1, -1)
        rows[targets] = ends - np.diff(edges)[targets]
        features = np.empty((ends[-1], len(rows)))
        fill_features(*self._steps, self._decay, rows, features)
        return np.split(features, ends[:-1])

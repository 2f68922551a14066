"""From records to the series that a state-space system runs on."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.errors import check_positive
from ppmodels.data import Counts, Events
from ppmodels.data._replicates import Records
from ppmodels.distributions.glm._covariates import Covariates
from ppmodels.distributions.state_space._correlated import as_covariates
from ppmodels.distributions.state_space._system import Series
from ppmodels.domains._averages import over_bins
from ppmodels.domains._stretches import is_within


@dataclass(frozen=True, eq=False)
class StateDesign:
    """Which outputs are modelled, how events are binned, and the functions of time that act on the system.

    ``signal_level`` is as for ``System``.
    """

    has_counts: bool
    has_signals: bool
    bin_width: Any
    # Both are ``Covariates``, of which the model knows more.
    inputs: Any
    covariates: Any
    signal_level: tuple[float, ...] = ()

    def binned(self, record: Any) -> Counts:
        if isinstance(record, Events) and self.bin_width is not None:
            # A window cut at a bin's edge may be off by rounding.
            width = record._clock.duration(self.bin_width)
            n = record.duration / check_positive("bin_width", width)
            return record._binned(record.duration / round(n) if n > 0.5 and abs(n - round(n)) < 1e-6 else width)
        if not isinstance(record, Counts):
            raise ValueError(f"A state-space model describes Counts, or Events if it has a bin_width; got {record!r}.")
        record._equal_width("A state-space model")
        return record

    def series(self, records: Records) -> Series:
        records = tuple(map(self.binned, records))

        def joined(name: str) -> np.ndarray:
            parts = [getattr(record, name) for record in records]
            return parts[0] if len(parts) == 1 else np.concatenate(parts)

        sizes = [len(record) for record in records]
        columns = None if self.has_counts else 0
        widths = np.repeat([record.bin_width for record in records], sizes)[:, None]
        if self.has_counts and any(record._own_exposure is not None for record in records):
            widths = np.where(joined("mask"), joined("exposure"), widths)
        return Series(
            joined("counts")[:, :columns],
            joined("mask")[:, :columns],
            widths,
            joined("signals") if self.has_signals else np.zeros((sum(sizes), 0)),
            np.concatenate(list(map(self.direct_terms, records))),
            np.concatenate([np.arange(size) == 0 for size in sizes]),
            np.concatenate([self.per_bin(self.inputs, record) for record in records]),
        )

    def direct_terms(self, record: Counts) -> np.ndarray:
        """A column of ones, then the covariates. Those are 0 in bins that were left out, where they may be unknown.

        Correlated signals come last.
        """
        terms = np.zeros((len(record), 1 + self.covariates.width))
        terms[:, 0] = 1
        own = is_within(record._stretches, record.centres) | record.mask.any(axis=1)
        terms[own, 1:] = self.per_bin(self.covariates, record, own)
        if not self.signal_level:
            return terms
        return np.hstack([terms, as_covariates(np.asarray(record.signals), np.array(self.signal_level))])

    def per_bin(self, covariates: Covariates, record: Counts, chosen: Any = slice(None)) -> np.ndarray:
        """Counts gather over a bin, and so take each function's mean there. Signals alone are samples at its centre."""
        term = covariates.for_record(record)
        if not self.has_counts:
            return term.features(record.centres[chosen])
        edges = record.edges
        rule = over_bins(edges[:-1][chosen], edges[1:][chosen], term.breaks(record.window), term._is_stepped)
        return rule.means(term.features(rule.points))

"""What processes with no tractable likelihood share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ppmodels._core.padding import padded_size
from ppmodels.data import Pattern
from ppmodels.data._replicates import Records, total_count
from ppmodels.distributions._process import PointProcess
from ppmodels.distributions._traits import Traits


class InteractingProcess(PointProcess):
    """A process in the plane that is simulated, and evaluated a draw at a time in NumPy."""

    traits = Traits(kinds=(Pattern,), has_memory=False, has_likelihood=False, is_vectorised=False)

    @property
    def n_types(self) -> int:
        return 1

    def check(self, records: Records) -> None:
        if not isinstance(records[0], Pattern) or records[0].dim != 2:
            raise ValueError(f"This model describes a Pattern in the plane; got {records[0]!r}.")
        records[0]._need_places("A model of clusters or of interaction")
        if records[0]._region.is_network:
            raise ValueError(f"This model needs a window with an area, but {records[0]!r} lies on a network.")
        if self.n_types > 1 and records[0]._n_channels != self.n_types:
            raise ValueError(f"This model has {self.n_types} types, but {records[0]!r} has {records[0]._n_channels}.")
        if records[0]._n_channels > self.n_types:
            raise ValueError(
                f"This model has one type of point, but {records[0]!r} has several. Use of_type or pooled, or "
                "pp.Strauss with a matrix of radii."
            )

    def pack(self, records: Records) -> Any:
        raise ValueError("This process has no likelihood that can be computed. Fit its model with pp.fit.")

    def _memory_cost(self, records: Records) -> int:
        return padded_size(total_count(records))

    def intensities(self, records: Records, at: Sequence[np.ndarray]) -> Any:
        raise ValueError("This model's intensity has no closed form. Count the points of fit.simulate(n).")

    def _integrals(self, records: Records) -> Any:
        return self.intensities(records, [])

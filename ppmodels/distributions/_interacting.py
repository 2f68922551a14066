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

    def check(self, records: Records) -> None:
        if not isinstance(records[0], Pattern) or records[0].dim != 2:
            raise ValueError(f"This model describes a Pattern in the plane; got {records[0]!r}.")
        records[0]._need_places("A model of clusters or of interaction")
        if records[0]._n_channels > 1:
            raise ValueError(
                f"This model has one type of point, but {records[0]!r} has several. Use of_type or pooled."
            )

    def pack(self, records: Records) -> Any:
        raise ValueError("This process has no likelihood that can be computed. Fit its model with pp.fit.")

    def footprint(self, records: Records) -> int:
        return padded_size(total_count(records))

    def intensities(self, records: Records, at: Sequence[np.ndarray]) -> Any:
        raise ValueError("This model's intensity has no closed form. Count the points of fit.simulate(n).")

    def integrals(self, records: Records) -> Any:
        return self.intensities(records, [])

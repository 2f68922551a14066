"""Self-exciting processes for a user's own models."""

from typing import Any, Self

import numpy as np

from ppmodels._core.precision import array_module
from ppmodels.data._replicates import Records
from ppmodels.distributions._plate import entry_of
from ppmodels.distributions.excitation._kernels import exponential_kernel
from ppmodels.distributions.excitation._magnitudes import Magnitudes, Steps
from ppmodels.distributions.excitation._power_law import PowerLaw
from ppmodels.distributions.excitation._self_exciting import SelfExciting
from ppmodels.distributions.poisson._process import PoissonProcess


class MultivariateHawkesProcess(SelfExciting):
    """``HawkesProcess`` for several channels. It also takes the events before a window as history.

    Args:
        baseline: One rate for each channel, or a ``PoissonProcess``.
        branching_ratio: Shape ``(target, source)``.
        decay: One, or one for each target.

    Under a plate of ``n`` records, each may have a first axis of ``n``. Decays then have shape ``(n, 1)`` or
    ``(n, target)``.
    """

    def __init__(self, baseline: Any, branching_ratio: Any, decay: Any) -> None:
        self._given = baseline, branching_ratio, decay
        if isinstance(baseline, PoissonProcess):
            background = baseline
            n = baseline.n_channels
        else:
            background = PoissonProcess(baseline)
            n = np.shape(baseline)[-1] if np.ndim(baseline) else 1
        if np.shape(branching_ratio)[-2:] != (n, n) or np.shape(decay)[-1:] not in ((), (1,), (n,)):
            raise ValueError(
                f"For {n} channels, branching_ratio must have shape ({n}, {n}), and decay 1 or {n} values."
            )
        first_decays = decay[0] if np.ndim(decay) > 1 else decay
        super().__init__(background, branching_ratio, exponential_kernel(first_decays))

    def check(self, records: Records) -> None:
        _, ratio, decay = self._given
        if np.ndim(ratio) > 2 or np.ndim(decay) > 1:
            raise ValueError("Parameters with an axis for the records need a numpyro.plate over the records.")
        super().check(records)

    def _member(self, index: Any, records: Records) -> Self:
        baseline, ratio, decay = self._given
        if isinstance(baseline, PoissonProcess):
            return super()._member(index, records)
        size = len(records)
        own = entry_of(baseline, index, size, 1), entry_of(ratio, index, size, 2), entry_of(decay, index, size, 1)
        return type(self)(*own)


class ETASProcess(SelfExciting):
    """Intensity ``baseline + sum(productivity * exp(alpha * (magnitude - threshold)) / (t - s + c)^p)``.

    The sum is over events ``s < t``, and the likelihood is of the times given the magnitudes.

    Args:
        baseline: A rate, or a ``PoissonProcess``.
        threshold: The magnitude of completeness.
        mark: The name of the magnitudes.
        b_value, max_magnitude, magnitude_step: The Gutenberg-Richter law that simulations draw from. It is cut off at
            the threshold plus 5 by default.

    Example:
        >>> process = pp.distributions.ETASProcess(1.0, 0.02, 1.0, 0.01, 1.2, threshold=3.0)
        >>> bool(process.simulate((0, 100)).marks["magnitude"].min() >= 3)
        True
    """

    def __init__(
        self,
        baseline: Any,
        productivity: Any,
        alpha: Any,
        c: Any,
        p: Any,
        *,
        threshold: float,
        mark: str = "magnitude",
        b_value: float = 1.0,
        max_magnitude: float | None = None,
        magnitude_step: float = 0.0,
    ) -> None:
        largest = threshold + 5 if max_magnitude is None else max_magnitude
        magnitudes = Magnitudes(mark, threshold, b_value, largest, Steps(magnitude_step))
        background = baseline if isinstance(baseline, PoissonProcess) else PoissonProcess(baseline)
        ratio = array_module(productivity).reshape(productivity, (1, 1))
        # The power law is laid out again for the longest lag of any data that it meets.
        super().__init__(background, ratio, PowerLaw(c, p, 1e3 * c, alpha), magnitudes)

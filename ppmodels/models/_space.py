"""The kernel in space of a self-exciting model: its parameters, their default priors, and where to start from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro.distributions as dist

from ppmodels._core.errors import check_choice
from ppmodels.data._replicates import Records, flattened, mean_rate, total_count
from ppmodels.distributions.space_time._spread import GaussianSpread, PowerLawSpread, Spread
from ppmodels.distributions.space_time._start import profile_starts, typical_distance
from ppmodels.parameters._parameter import Parameter, Params

_Q = Parameter("q", lower=1)
_SCALES = Parameter("scale", lower=0, axes=(("axis", ("x", "y")),))


@dataclass(frozen=True)
class Space:
    """If it ``widens``, a power law has ETAS's ``d`` and ``gamma`` in place of a ``scale``."""

    kind: str
    is_anisotropic: bool
    is_clipped: bool
    widens: bool

    @classmethod
    def of(
        cls, kind: str | None, kinds: tuple[str, ...], anisotropic: bool, edge_correction: bool, widens: bool = False
    ) -> "Space | None":
        check_choice("space", kind, (None, *kinds))
        if anisotropic and kind != "gaussian":
            raise ValueError('anisotropic=True is for space="gaussian".')
        if kind is None and not edge_correction:
            raise ValueError("edge_correction is for a kernel in space. Give space= too.")
        return None if kind is None else cls(kind, bool(anisotropic), bool(edge_correction), widens)

    @property
    def parameters(self) -> list[Parameter]:
        if self.is_anisotropic:
            return [_SCALES, Parameter("correlation", lower=-1, upper=1)]
        if self.widens:
            return [Parameter("d", lower=0), Parameter("gamma", lower=0, closed=True), _Q]
        return [Parameter("scale", lower=0), *([_Q] if self.kind == "power_law" else [])]

    def spread(self, params: Params) -> Spread:
        if self.kind == "gaussian":
            # A process is made with a correlation of 1, to be asked what it can describe.
            return GaussianSpread(params["scale"], params["correlation"] * (1 - 1e-15) if self.is_anisotropic else None)
        if self.widens:
            return PowerLawSpread(params["d"], params["q"], params["gamma"])
        return PowerLawSpread(params["scale"] ** 2, params["q"])

    def default_priors(self, records: Records) -> dict[str, Any]:
        """About the distance between neighbours, were all the events spread evenly."""
        log_spacing = (
            np.log(np.mean([record.area for record in records]) * len(records) / (total_count(records) + 1)) / 2
        )
        return {
            "scale": dist.LogNormal(log_spacing, 2.0),
            "correlation": dist.Uniform(-1.0, 1.0),
            "d": dist.LogNormal(2 * log_spacing - 3, 4.0),
            "gamma": dist.Gamma(2.0, 2.0),
            "q": dist.TruncatedNormal(1.5, 1.0, low=1.0),
        }

    def first_guess(self, records: Records) -> dict[str, Any]:
        distance = typical_distance(records)
        return {"scale": distance, "correlation": 0.0, "d": distance**2 / 3, "gamma": 0.8, "q": 1.6}

    def starts(self, records: Records) -> list[dict[str, Any]]:
        """With a ``branching_ratio`` and a ``decay``, for all the channels pooled."""
        guess = self.first_guess(records)
        central = {"branching_ratio": 0.25, "decay": mean_rate(flattened(records)).sum()}
        return [guess | peak | {"q": 2.0} for peak in profile_starts(records) or [central]]

    def arguments(self) -> list[str]:
        words = {"anisotropic=True": self.is_anisotropic, "edge_correction=False": not self.is_clipped}
        return [f"space={self.kind!r}", *(text for text, is_true in words.items() if is_true)]

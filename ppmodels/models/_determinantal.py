"""The determinantal model."""

from typing import Any

import numpy as np
import numpyro.distributions as dist

from ppmodels.distributions.determinantal._process import GaussianDeterminantal
from ppmodels.models._interacting import MomentModel
from ppmodels.parameters._parameter import Parameter, Params


class Determinantal(MomentModel):
    """Soft repulsion, with the kernel ``rate * exp(-(distance / scale)^2)``.

    The pair correlation is ``1 - exp(-2 (r / scale)^2)``. The process exists only up to ``largest_scale(rate)``.
    Simulation costs the cube of the number of points, and stops at 5,000.

    Example:
        >>> print(round(pp.Determinantal.largest_scale(100), 4))
        0.0564
    """

    _own = Parameter("rate", lower=0), Parameter("scale", lower=0)
    _level, _shape = "rate", ("scale",)

    def __init__(self, *, priors: Params | None = None) -> None:
        super().__init__(None, priors)

    @staticmethod
    def largest_scale(rate: float) -> float:
        """``1 / sqrt(pi * rate)``."""
        return float(1 / np.sqrt(np.pi * rate))

    def _own_defaults(self, rate: float, side: float) -> dict[str, Any]:
        return {"rate": dist.LogNormal(np.log(rate), 2.0), "scale": dist.Uniform(0.0, self.largest_scale(rate))}

    def _checked(self, params: Params) -> dict[str, np.ndarray]:
        values = super()._checked(params)
        if values["scale"] > self.largest_scale(float(values["rate"])) * (1 + 1e-9):
            raise ValueError(
                f"At rate {values['rate']:g} the process exists only for scale up to "
                f"{self.largest_scale(float(values['rate'])):g}; got {values['scale']:g}."
            )
        return values

    def program(self, data: Any) -> dict[str, Any]:
        raise ValueError(f"{self!r} has no likelihood that can be computed, so NumPyro cannot run it. Use pp.fit.")

    def process(self, params: Params) -> GaussianDeterminantal:
        return GaussianDeterminantal(params["rate"], params["scale"])

    def _k(self, r: np.ndarray, params: Params) -> np.ndarray:
        square = 2 * (r / params["scale"]) ** 2
        return np.pi * params["scale"] ** 2 / 2 * (square + np.expm1(-square))

    def _g(self, r: np.ndarray, params: Params) -> np.ndarray:
        return -np.expm1(-2 * (r / params["scale"]) ** 2)

    def _rate(self, params: Params) -> Any:
        return params["rate"]

    def _matching(self, rate: float, known: Params) -> dict[str, Any]:
        return {"rate": rate, **known}

    def _shape_starts(self, rate: float, reach: float) -> list[dict[str, float]]:
        return [{"scale": share * self.largest_scale(rate)} for share in (0.1, 0.3, 0.6, 0.9)]

    def _upper_bounds(self, rate: float) -> dict[str, float]:
        return {"scale": self.largest_scale(rate)}

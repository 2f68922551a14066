"""The profile pseudo-likelihood of a Gibbs model's radius."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.errors import ConvergenceWarning
from ppmodels._core.plotting import ALERT_COLOUR, MODEL_COLOUR, axes
from ppmodels.data._replicates import mean_rate
from ppmodels.data.core._clock import to_floats
from ppmodels.inference.engines.patterns._exchange import ExponentialFamily
from ppmodels.inference.posterior._fitting import fit_quietly
from ppmodels.models import Model

_RUNAWAY = 1e6


@dataclass(frozen=True, repr=False)
class RadiusProfile:
    """The highest log pseudo-likelihood at each radius. It picks a radius, but its drop is no measure of doubt."""

    radii: np.ndarray
    values: np.ndarray

    @property
    def best(self) -> float:
        return float(self.radii[np.nanargmax(self.values)])

    def __repr__(self) -> str:
        return f"RadiusProfile(best {self.best:g} of {len(self.radii)} from {self.radii[0]:g} to {self.radii[-1]:g})"

    def plot(self, ax: Any = None) -> Any:
        ax = axes(ax, (4.8, 3.6))
        ax.plot(self.radii, self.values, ".-", color=MODEL_COLOUR)
        ax.axvline(self.best, color=ALERT_COLOUR, linewidth=1)
        ax.set(xlabel="radius", ylabel="log pseudo-likelihood")
        return ax


def radius_profile(family: Callable[[float], Any], pattern: Any, radii: Any) -> RadiusProfile:
    """Fit ``family(radius)`` at each radius, all with the widest border, so that they score the same points.

    Example:
        >>> pp.diagnostics.radius_profile(pp.Strauss, pp.datasets.swedishpines(), [5.2, 9.2, 13.2]).best
        9.2
    """
    radii = np.unique(to_floats(radii, "radii"))
    models = [family(float(radius)) for radius in radii]
    if not (models and isinstance(models[-1], Model) and ExponentialFamily.suits(models[-1])):
        raise ValueError("radius_profile needs some radii, and a function from a radius to a Gibbs model.")
    options = {"border": ExponentialFamily.border(models[-1])}
    fits = [fit_quietly(model, pattern, "composite", 0, False, options) for model in models]
    # An optimum on the boundary, such as no interaction, still has its value. One that runs off to infinity has none.
    # The first parameter is the level of the intensity.
    ceiling = _RUNAWAY * mean_rate(fits[0]._records).sum()
    unbounded = np.array([not fit.converged and fit.params[fit.model.parameters[0].name] > ceiling for fit in fits])
    if unbounded.any():
        message = f"The pseudo-likelihood has no maximum at radii {radii[unbounded]}, where the points leave no gaps."
        if unbounded.all():
            raise ValueError(f"{message} Try smaller radii.")
        warnings.warn(f"{message} Their values are NaN.", ConvergenceWarning, stacklevel=2)
    return RadiusProfile(radii, np.where(unbounded, np.nan, [fit.objective[-1] for fit in fits]))

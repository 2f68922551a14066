"""The profile pseudo-likelihood of a Gibbs model's radius."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.plotting import ALERT_COLOUR, MODEL_COLOUR, axes
from ppmodels.data._clock import to_floats
from ppmodels.inference._dispatch import fit_quietly


@dataclass(frozen=True, repr=False)
class RadiusProfile:
    """The highest log pseudo-likelihood at each radius. It picks a radius, but its drop is no measure of doubt."""

    radii: np.ndarray
    values: np.ndarray

    @property
    def best(self) -> float:
        return float(self.radii[np.argmax(self.values)])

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
    if not models or not hasattr(models[0], "_interaction"):
        raise ValueError("radius_profile needs some radii, and a function from a radius to a Gibbs model.")
    options = {"border": models[-1]._interaction.reach}
    # An optimum on the boundary, such as no interaction, still has its value.
    return RadiusProfile(
        radii, np.array([fit_quietly(m, pattern, "composite", 0, False, options).objective[-1] for m in models])
    )

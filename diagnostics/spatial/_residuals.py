"""Smoothed residuals in space."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.errors import check_positive
from ppmodels._core.plotting import DATA_COLOUR, axes, draw_map, map_panels
from ppmodels.data import Pattern
from ppmodels.diagnostics._verdict import check_fit
from ppmodels.domains._grid import AxisPlan, make_grid
from ppmodels.inference import Fit
from ppmodels.inference.posterior._band import replicate_of
from ppmodels.summaries._kernel import smoothed
from ppmodels.terms.field._operators import contract


@dataclass(frozen=True, repr=False)
class ResidualMap:
    """The smoothed points less the smoothed fitted intensity.

    Attributes:
        at: Locations, shape ``(n, d)``.
        values: In points per unit area.
        z: ``values`` over their standard deviation, were the points Poisson with that intensity. It is pointwise,
            and too small where the intensity was fitted flexibly, so read it as a map and not as a test.
        bandwidth: The kernel's standard deviation.
    """

    at: np.ndarray
    values: np.ndarray
    z: np.ndarray
    bandwidth: float
    _pattern: Pattern

    def __repr__(self) -> str:
        return f"ResidualMap(bandwidth {self.bandwidth:.3g}, z from {self.z.min():.2f} to {self.z.max():.2f})"

    def plot(self, ax: Any = None) -> Any:
        """The map of ``z``, red where there are more points than fitted. Returns the axes."""
        if self._pattern.dim == 1:
            ax = axes(ax)
            ax.axhspan(-2, 2, color="0.92")
            ax.plot(self.at[:, 0], self.z, color=DATA_COLOUR)
            ax.set(xlabel="position", ylabel="standardised residual")
            return ax
        ax, top = map_panels(1, self._pattern._region)[0] if ax is None else ax, max(4, np.abs(self.z).max())
        style = {"cmap": "RdBu_r", "vmin": -top, "vmax": top}
        draw_map(ax, self._pattern, self.at, self.z, "Smoothed residuals", "standard deviations", **style)
        return ax


def residual_map(fit: Fit, bandwidth: float | None = None, *, replicate: int = 0) -> ResidualMap:
    """Show where a fit of a pattern has too many or too few points, with a Gaussian kernel. Types are pooled.

    The default bandwidth is a sixteenth of the side of a square of the window's area.
    """
    from scipy.special import ndtr

    pattern = replicate_of(check_fit(fit, Pattern, "residual_map is for patterns."), replicate)
    pattern._need_places("residual_map")
    region, dim = pattern._region, pattern.dim
    sd = region.volume ** (1 / dim) / 16 if bandwidth is None else check_positive("bandwidth", bandwidth)
    sizes = np.ceil(region.sides / region.display_side).astype(int)
    grid = make_grid(
        (region,),
        tuple(AxisPlan(tuple(np.linspace(a, b, n + 1))) for (a, b), n in zip(region.bounds, sizes, strict=True)),
    )
    masses = np.zeros(grid.shape)
    rates = fit.intensity(grid.points, replicate=replicate).mean
    masses.flat[grid.inside] = rates.reshape(len(rates), -1).sum(axis=1) * grid.volumes

    def spread(sd: float) -> np.ndarray:
        pairs = zip(grid.edges, grid.nodes, strict=True)
        kernels = [np.diff(ndtr((edges - nodes[:, None]) / sd)) / np.diff(edges) for edges, nodes in pairs]
        return contract(masses, kernels).ravel()[grid.inside]

    at = np.column_stack(
        [nodes[k] for nodes, k in zip(grid.nodes, np.unravel_index(grid.inside, grid.shape), strict=True)]
    )
    excess = smoothed(region, pattern.points, np.ones(len(pattern)), at, sd) - spread(sd)
    # The square of a normal density is a narrower one, scaled.
    variance = spread(sd / np.sqrt(2)) / (2 * np.sqrt(np.pi) * sd) ** dim
    z = np.divide(excess, np.sqrt(variance), out=np.zeros(len(at)), where=variance > 0)
    return ResidualMap(at, excess, z, sd, pattern)

"""Smoothed residuals in space."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.errors import check_positive
from ppmodels._core.plotting import DATA_COLOUR, axes, draw_map, map_panels
from ppmodels._core.precision import in_float64
from ppmodels.data import Events, Pattern
from ppmodels.diagnostics.core._verdict import check_fit
from ppmodels.diagnostics.spatial._super_thinning import located_target
from ppmodels.domains._grid import AxisPlan, make_grid
from ppmodels.inference import Fit
from ppmodels.inference.posterior._band import replicate_of
from ppmodels.inference.posterior._draws import continued_draws
from ppmodels.summaries._kernel import smoothed
from ppmodels.terms.field._priors import contract

# The integral over time is a sample of about so many points, or 25 times as many as there are events.
_EXPECTED_POINTS = 400_000
_DRAWS = 8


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


@in_float64
def residual_map(fit: Fit, bandwidth: float | None = None, *, replicate: int = 0, data: Any = None) -> ResidualMap:
    """Show where a fit of a pattern has too many or too few points, with a Gaussian kernel. Types are pooled.

    The default bandwidth is a sixteenth of the side of a square of the window's area. For located events the intensity
    is integrated over time, and ``data`` may be events that follow the fitted ones.
    """
    from scipy.special import ndtr

    expected = None
    if isinstance(check_fit(fit)._records[0], Events) and fit._records[0].region is not None:
        pattern, expected, weight = _expected_points(fit, data, replicate)
    elif data is not None:
        raise ValueError("data= is for fits of located events.")
    else:
        pattern = replicate_of(check_fit(fit, Pattern, "residual_map is for patterns and located events."), replicate)
    pattern._need_places("residual_map")
    region, dim = pattern._region, pattern.dim
    sd = region.volume ** (1 / dim) / 16 if bandwidth is None else check_positive("bandwidth", bandwidth)
    sizes = np.ceil(region.sides / region.display_side).astype(int)
    grid = make_grid(
        (region,),
        tuple(AxisPlan(tuple(np.linspace(a, b, n + 1))) for (a, b), n in zip(region.bounds, sizes, strict=True)),
    )
    if expected is None:
        masses = np.zeros(grid.shape)
        rates = fit.intensity(grid.points, replicate=replicate).mean
        masses.flat[grid.inside] = rates.reshape(len(rates), -1).sum(axis=1) * grid.volumes
    else:
        masses = weight * np.histogramdd(expected, grid.edges)[0]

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


def _expected_points(fit: Fit, data: Any, replicate: int) -> tuple[Pattern, np.ndarray, float]:
    """The events' own pattern; points that are spread as the intensity is; and how many events each stands for."""
    target = located_target(fit, data, "residual_map")
    view = target.fit._thinned(_DRAWS)
    scored = replicate_of(view._with_model(view.model, target.scored), replicate)
    whole = target.whole[replicate]
    record = whole if whole is scored else whole.between(*scored.window, history=True)
    factor = max(25, _EXPECTED_POINTS / max(len(scored), 10))
    rng = np.random.default_rng(fit.seed)
    points = []
    for params in continued_draws(view):
        process = next(process for process, own in view.model.sites(params, target.whole) if replicate in own)
        if record._in_space:
            points.append(process.draw_places(record, factor / view._n_draws, rng)[:, 1:])
        else:
            total = np.asarray(process._observed_compensators((record,), [np.array(record.window[1:])]))[0].sum()
            points.append(record._plane._region.uniform(round(factor / view._n_draws * total), rng))
    return scored.pattern(), np.concatenate(points), 1 / factor

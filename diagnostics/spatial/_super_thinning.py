"""Super-thinning: located events turned into residuals that are uniform if the model is right."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.errors import check_integer, check_positive
from ppmodels._core.plotting import DATA_COLOUR, spatial_axes
from ppmodels._core.precision import in_float64
from ppmodels.data import Events
from ppmodels.data._replicates import flattened
from ppmodels.diagnostics.comparison._held_out import HeldOut, conditioned, held_out
from ppmodels.diagnostics.core._verdict import Verdict, check_fit
from ppmodels.diagnostics.spatial._ranks import p_values, pointwise_ranks
from ppmodels.inference import Fit
from ppmodels.inference.posterior._band import replicate_of
from ppmodels.inference.posterior._draws import at_places, flat_draws

# The residuals are counted in grids with so many cells along time and along each side, where a cell is not too rare.
_GRIDS = [
    (1, 1),
    (1, 2),
    (1, 4),
    (1, 8),
    (1, 16),
    (1, 32),
    (4, 1),
    (16, 1),
    (4, 4),
    (8, 8),
    (16, 16),
    (64, 8),
    (64, 32),
]
_MOST_RESIDUALS = 20_000


@dataclass(frozen=True, repr=False)
class SuperThinning(Verdict):
    """The ``residuals`` are Poisson at a constant ``rate`` under the true model. ``is_added`` marks the new ones."""

    name = "Super-thinning"
    p_value: float
    residuals: Events
    is_added: np.ndarray
    rate: float

    @property
    def finding(self) -> str:
        expected = self.rate * self.residuals.domain.measure
        text = (
            f"{len(self.residuals)} residuals where {expected:.0f} are due, of which {self.is_added.sum()} were added."
        )
        if not self.rejected:
            return text
        return f"{text} Their clumps lie where the model's rate is too low, and their holes where it is too high."

    def plot(self, ax: Any = None) -> Any:
        """The map of the residuals. Returns the axes."""
        ax = spatial_axes(ax, self.residuals._plane._region)
        points = np.asarray(self.residuals.locations)
        size = float(np.clip(2000 / max(len(points), 1), 0.4, 10))
        ax.scatter(*points[self.is_added].T, s=size, color="0.7", linewidths=0, label="added")
        ax.scatter(*points[~self.is_added].T, s=size, color=DATA_COLOUR, linewidths=0, label="observed")
        ax.legend(frameon=False, fontsize="small", ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.08))
        return self._titled(ax)


def located_target(fit: Fit, data: Any, what: str) -> HeldOut:
    """The fit's own events, or new ones."""
    records = check_fit(fit, Events, f"{what} is for events with locations.")._records
    records[0]._need_locations(what)
    if data is None:
        return HeldOut(fit._covering(records), records, records, (0,) * len(records))
    return held_out(fit, data)


@in_float64
def super_thinning(
    fit: Fit, data: Any = None, *, rate: float | None = None, replicate: int = 0, n_sim: int = 199, seed: int = 0
) -> SuperThinning:
    """Thin located events where the intensity is above a rate, and add some where it is below.

    What is left is Poisson at that rate if the model is right (Clements, Schoenberg and Veen, 2012). The test counts
    its pairs in the cells of several grids over time and place, and ranks those against uniform events. Channels are
    pooled.

    Args:
        fit: A fit of located events. One posterior draw is used.
        data: As for ``time_rescaling``.
        rate: Per unit of time and area. The default is the events' mean rate, or less if there are over 20,000.
        replicate: Which record to use.
        n_sim: The number of uniform records.
        seed: The same seed gives the same residuals.

    Example:
        >>> params = {"baseline": 20.0, "branching_ratio": 0.6, "decay": 5.0, "scale": 0.02}
        >>> events = pp.Hawkes(space="gaussian").simulate(params, (0, 10), region=((0, 1), (0, 1)))
        >>> pp.diagnostics.super_thinning(pp.fit(pp.Poisson(), events)).rejected
        True
    """
    target = located_target(fit, data, "super_thinning")
    target = (data is not None and conditioned(target)) or target
    replicate_of(target.fit._with_model(target.fit.model, target.scored), replicate)
    [record] = flattened((target.scored[replicate].pooled(),), False)
    domain = record.domain
    rng = np.random.default_rng(seed)
    level = min(max(len(record), 1), _MOST_RESIDUALS) / domain.measure if rate is None else check_positive("rate", rate)
    places = np.vstack([record._event_places(), domain.uniform(rng.poisson(level * domain.measure), rng)])
    is_added = np.arange(len(places)) >= len(record)
    ratios = _intensities(target, replicate, places, rng) / level
    is_kept = rng.random(len(places)) < np.where(is_added, 1 - ratios, 1 / np.maximum(ratios, 1))
    order = np.flatnonzero(is_kept)[np.argsort(places[is_kept, 0], kind="stable")]
    uniform = (
        domain.uniform(rng.poisson(level * domain.measure), rng) for _ in range(check_integer("n_sim", n_sim, 19))
    )
    curves = np.array([_close_pairs(each, domain.bounds) for each in (places[order], *uniform)])
    residuals = record._like(places[order, 0], None, places[order, 1:])._replace(_history=None, _unscored=None)
    return SuperThinning(float(p_values(pointwise_ranks(curves), "erl")[0]), residuals, is_added[order], level)


def _intensities(target: HeldOut, replicate: int, places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    fit = target.fit
    chosen = [rng.integers(fit._n_draws)]
    draws = {name: values[chosen] for name, values in flat_draws(fit).items()}
    at = [places[: len(places) * (k == replicate)] for k in range(len(target.whole))]
    return next(at_places(fit, "located_intensities", target.whole, at, draws))[replicate][0].sum(axis=1)


def _close_pairs(places: np.ndarray, bounds: np.ndarray) -> list[float]:
    """The number of events; and for each finer grid, the share of their pairs that are in one cell."""
    shares = np.clip((places - bounds[:, 0]) / np.ptp(bounds, axis=1), 0, 1 - 1e-12)
    found = [float(len(places))]
    for in_time, in_space in _GRIDS[1:]:
        shape = in_time, in_space, in_space
        counts = np.bincount(np.ravel_multi_index(tuple((shares * shape).astype(int).T), shape))
        found.append(float(counts @ (counts - 1)) / max(len(places) * (len(places) - 1), 1))
    return found

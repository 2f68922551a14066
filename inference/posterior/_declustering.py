"""Which events came from the background."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels._core.plotting import MODEL_COLOUR, axes, label_time, spatial_axes
from ppmodels.data import Events
from ppmodels.data._replicates import as_given, flattened
from ppmodels.inference.posterior._draws import continued_draws

if TYPE_CHECKING:
    from ppmodels.inference.posterior._fit import Fit

_DRAWS = 32


@dataclass(frozen=True, repr=False)
class Declustering:
    """The chance that each of the ``events`` came from the background, and was not triggered."""

    events: Events
    background: np.ndarray

    def __repr__(self) -> str:
        return f"Declustering({len(self.events)} events, {self.background.sum():.1f} expected to be background)"

    def sample(self, seed: Any = 0) -> Events:
        """One declustered catalogue: each event is kept with its own chance."""
        kept = self.events.select(np.random.default_rng(seed).random(len(self.events)) < self.background)
        return kept._replace(_history=None, _unscored=None)

    def plot(self, ax: Any = None) -> Any:
        """A map of located events, coloured by that chance; else the counts over time. Returns the axes."""
        events = self.events
        if events.locations is None:
            ax = axes(ax)
            ax.step(events.times, 1 + np.arange(len(events)), where="post", color="0.4", label="all events")
            ax.step(events.times, np.cumsum(self.background), where="post", color=MODEL_COLOUR, label="background")
            ax.set_ylabel("events so far")
            label_time(ax.xaxis, events._clock)
            ax.legend(frameon=False)
            return ax
        ax = spatial_axes(ax, events._plane._region)
        order = np.argsort(self.background)
        style = {"s": events._dot_sizes(None), "cmap": "coolwarm_r", "vmin": 0, "vmax": 1, "linewidths": 0}
        dots = ax.scatter(*events.locations[order].T, c=self.background[order], **style)
        ax.figure.colorbar(dots, ax=ax, pad=0.03, fraction=0.046, label="chance of being background")
        ax.set_title(f"{self.background.sum():.0f} of {len(events)} events are background")
        return ax


def decluster(fit: "Fit") -> Any:
    records = fit._records
    view = fit._thinned(_DRAWS)._covering(records, repeat=False)
    totals = [np.zeros(len(record)) for record in records]
    for params in continued_draws(view):
        for process, own in view.model.sites(params, records):
            if process._excitation is None:
                raise ValueError(f"In {fit.model!r} no event triggers another, so there is nothing to decluster.")
            for k in own:
                totals[k] += process._excitation.background_shares(records[k])
    pairs = zip(flattened(records, False), totals, strict=True)
    return as_given([Declustering(record, total / view._n_draws) for record, total in pairs], fit.data)

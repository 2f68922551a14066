"""The pictures that show a fit best, chosen from what it can do."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels.data._record import Timed
from ppmodels.diagnostics.structure._network import network
from ppmodels.inference import Fit
from ppmodels.inference.posterior._effects import effect_bands

WIDE = (9, 3.4)
MAP = (6.5, 5)
PANEL = (4.6, 3.6)
_MOST_PANELS = 12
_MOST_CHANNELS = 30


@dataclass(frozen=True)
class Picture:
    """``draw`` takes the axes, or an array of them if there are several ``rows``."""

    title: str
    draw: Callable[[Any], Any]
    size: tuple[float, float] = PANEL
    rows: int = 1


def pictures_of(fit: Fit) -> list[Picture]:
    pictures = [_overview(fit), *_of_states(fit), *_of_excitation(fit)]
    if fit._records[0]._in_space:
        band = fit.rate_map()
        if np.ptp(band.mean, axis=0).max() > 1e-6 * band.mean.max():
            pictures.append(Picture("Rate map", band.plot))
    return pictures + [Picture(f"Effect of {band.name}", band.plot) for band in effect_bands(fit, 0.9)[:_MOST_PANELS]]


def _overview(fit: Fit) -> Picture:
    record = fit._records[0]
    if fit._traits.has_signals and not fit._traits.has_events:
        draw = np.ravel(fit.smooth())[0].plot
    elif fit._traits.has_intensity or not fit._traits.has_events:
        draw = fit.plot
    else:
        draw = record.plot
    return Picture("Fit and data", draw, WIDE if isinstance(record, Timed) else MAP)


def _of_states(fit: Fit) -> list[Picture]:
    """Of the first record."""
    if any(process.discrete_state is None for process in fit._processes):
        return []
    return [Picture("Hidden states", lambda pair: np.ravel(fit.states())[0].plot(pair), (9, 4), rows=2)]


def _of_excitation(fit: Fit) -> list[Picture]:
    excitation = fit._processes[0].excitation
    if len(fit._processes) > 1 or excitation is None or not excitation.is_linear:
        return []
    pictures = []
    if 1 < fit._records[0]._n_channels <= _MOST_CHANNELS:
        pictures.append(Picture("Network", lambda ax: network(fit).plot(ax)))
    if fit._records[0]._in_space:
        pictures.append(Picture("Background events", lambda ax: np.ravel(fit.decluster())[0].plot(ax)))
    return pictures

"""A summary function's values, and the lags and patterns that it is computed for."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.plotting import DATA_COLOUR, axes, plain
from ppmodels.data import Pattern
from ppmodels.data._replicates import Records, as_records
from ppmodels.data.core._clock import to_floats

LAGS = 128
BALL = {1: 2.0, 2: np.pi, 3: 4 * np.pi / 3}


@dataclass(frozen=True, repr=False)
class Curve:
    """A summary function.

    Attributes:
        r: The lags, or for a spectrum the wave numbers.
        values: The estimate; NaN where a lag has no support.
        null: The value for a Poisson process, or for independent marks.
        name: What it is.
        rate: The mean number of points per unit area, or of events per unit of time.
    """

    r: np.ndarray
    values: np.ndarray
    null: np.ndarray
    name: str
    rate: float = np.nan
    _axis: str = "distance r"
    _log_axis: bool = False
    _unit: str = ""

    def __repr__(self) -> str:
        missing = int(np.isnan(self.values).sum())
        span = f"{len(self.r)} values from {self.r.min():g} to {self.r.max():g}"
        return f"Curve({self.name}, {span}{f', {missing} with no support' if missing else ''})"

    def plot(self, ax: Any = None) -> Any:
        """The estimate and the null curve; for L, each less r. Returns the axes."""
        ax, order, (baseline, label) = axes(ax, (4.8, 3.6)), np.argsort(self.r), self._display()
        ax.plot(self.r[order], (self.null - baseline)[order], "--", color="0.55", linewidth=1, label="no interaction")
        ax.plot(self.r[order], (self.values - baseline)[order], color=DATA_COLOUR, linewidth=1.3, label="data")
        ax.set(xlabel=self._axis_label, ylabel=label, xscale="log" if self._log_axis else "linear")
        ax.legend(frameon=False)
        return ax

    @property
    def _axis_label(self) -> str:
        return plain(f"{self._axis} ({self._unit})" if self._unit else self._axis)

    def _display(self) -> tuple[Any, str]:
        """What to subtract when plotting, and the axis label."""
        is_l = self.name.split(" ")[0].removesuffix(",") == "L"
        return (self.r, plain(f"{self.name} minus r")) if is_l else (0.0, plain(self.name))


def patterns(data: Any, takes_networks: bool = False) -> Records:
    records = as_records(data)
    if not isinstance(records[0], Pattern):
        raise ValueError(f"A spatial summary needs a pp.Pattern or a list of them; got {records[0]!r}.")
    records[0]._need_places("This summary function", takes_networks)
    for record in records:
        record._need_lengths()
    return records


def ball(records: Records) -> tuple[float, int]:
    """The factor and the power of r in the measure within r of a place. On a network, K is scaled to make that r."""
    return (1.0, 1) if records[0]._region.is_network else (BALL[records[0].dim], records[0].dim)


def pooled_rate(records: Records) -> float:
    return sum(map(len, records)) / sum(record.area for record in records)


def typical_spacing(records: Records) -> float:
    """The side of a cube that holds one point on average."""
    return (sum(record.area for record in records) / max(sum(map(len, records)), 1)) ** (1 / ball(records)[1])


def lags(r: Any, records: Records, neighbours: float = 1000) -> np.ndarray:
    """By default up to a quarter of the shortest side, or the radius that holds so many points if that is less."""
    if r is None and records[0]._region.is_network:
        # As far as in a pattern that filled the box, but through no more than about 2,000 edges.
        sides = records[0]._region.sides
        items = max(len(records[0]) / neighbours, len(records[0]._region.edges) / 2000)
        return np.linspace(0, min(sides.max() / 4, np.sqrt(np.prod(sides) / items / 2)), LAGS + 1)[1:]
    if r is None:
        dim, side = records[0].dim, min(record._region.sides.min() for record in records)
        reach = min(side / 4, typical_spacing(records) * (neighbours / BALL[dim]) ** (1 / dim))
        return np.linspace(0, reach, LAGS + 1)[1:]
    r = np.atleast_1d(to_floats(r, "r"))
    if r.ndim != 1 or not len(r) or not 0 <= r.min() <= r.max() < np.inf:
        raise ValueError(f"r must be a list of finite distances, 0 or more; got {r}.")
    return r


def ratio(numerator: np.ndarray, denominator: Any) -> np.ndarray:
    return np.divide(numerator, denominator, out=np.full(np.shape(numerator), np.nan), where=denominator > 0)

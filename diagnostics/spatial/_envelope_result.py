"""The result of a global envelope test."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppmodels._core.plotting import ALERT_COLOUR, DATA_COLOUR, MODEL_COLOUR, axes, panels
from ppmodels.diagnostics.core._verdict import Verdict
from ppmodels.summaries import Curve, SpaceTimeK
from ppmodels.summaries._curve import ratio
from ppmodels.summaries._space_time import draw_ratios

# What it means when a named curve is too high.
_HIGH = dict.fromkeys(["K", "L", "pair", "G", "Fano", "autocorrelogram", "space_time_k"], ("clustered", "regular"))
_HIGH |= dict.fromkeys("FJ", ("regular", "clustered"))


@dataclass(frozen=True)
class EnvelopePart:
    """One statistic's share of the test: the data's curve, the simulations' median, and the global band."""

    curve: Curve
    central: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    _surface: SpaceTimeK | None = None

    @property
    def side(self) -> np.ndarray:
        """1 where the data are above the band, -1 where they are below, else 0."""
        return (self.curve.values > self.upper).astype(int) - (self.curve.values < self.lower)


@dataclass(frozen=True, repr=False)
class Envelope(Verdict):
    """A global envelope test. The data leave the band somewhere exactly when the test rejects.

    ``r``, ``observed``, ``lower``, ``upper`` and ``outside`` join the curves of a joint test; ``parts`` has each.

    Attributes:
        p_value: The share of all curves that are at least as extreme as the data's.
        p_interval: The p-values with ties broken for and against the data.
        level: The band's global coverage.
        n_sim: The number of simulations used.
        caveat: Why the test is conservative, if it is.
    """

    name = "Global envelope"
    p_value: float
    p_interval: tuple[float, float]
    level: float
    n_sim: int
    parts: dict[str, EnvelopePart]
    caveat: str

    @property
    def rejected(self) -> bool:
        """At one minus ``level``."""
        return self.p_value <= 1 - self.level + 1e-12

    @property
    def conservative(self) -> bool:
        return bool(self.caveat)

    @property
    def r(self) -> np.ndarray:
        return np.concatenate([part.curve.r for part in self.parts.values()])

    @property
    def observed(self) -> np.ndarray:
        return np.concatenate([part.curve.values for part in self.parts.values()])

    @property
    def lower(self) -> np.ndarray:
        return np.concatenate([part.lower for part in self.parts.values()])

    @property
    def upper(self) -> np.ndarray:
        return np.concatenate([part.upper for part in self.parts.values()])

    @property
    def outside(self) -> np.ndarray:
        """The lags at which the data leave the band."""
        return np.concatenate([part.curve.r[part.side != 0] for part in self.parts.values()])

    @property
    def finding(self) -> str:
        if not self.rejected:
            text = f"{' and '.join(self.parts)} within the {self.level:.0%} band of {self.n_sim} simulations."
            return text + f" The test is conservative: {self.caveat}." * self.conservative
        sentences = []
        for name, part in self.parts.items():
            for sign, word in ((1, "above"), (-1, "below")):
                at, meaning = part.curve.r[part.side == sign], _HIGH.get(part.curve.name.replace(",", " ").split()[0])
                if len(at):
                    hint = "" if meaning is None else f": more {meaning[sign < 0]} than the model allows"
                    lags = f"from {at.min():.3g} to {at.max():.3g} {part.curve._unit}".strip()
                    sentences.append(f"{name} is {word} the band at {len(at)} lags {lags}{hint}.")
        return " ".join(sentences)

    def plot(self, ax: Any = None) -> Any:
        """The band and the data, marked where they leave it. Returns the axes, or a list for a joint test."""
        if ax is None and len(self.parts) > 1:
            targets = panels(len(self.parts))[1]
        else:
            targets = list(np.atleast_1d(axes(None, (4.8, 3.8)) if ax is None else ax))
        for target, part in zip(targets, self.parts.values(), strict=False):
            if part._surface is not None:
                self._titled(_draw_surface(axes(target), part, part._surface))
                continue
            (baseline, label), order = part.curve._display(), np.argsort(part.curve.r)
            r, left = part.curve.r[order], part.side[order] != 0
            curves = (part.lower, part.upper, part.central, part.curve.values)
            lower, upper, central, data = ((values - baseline)[order] for values in curves)
            axes(target).fill_between(
                r, lower, upper, color=MODEL_COLOUR, alpha=0.2, lw=0, label=f"{self.level:.0%} band"
            )
            target.plot(r, central, "--", color=MODEL_COLOUR, linewidth=1, label="model")
            target.plot(r, data, color=DATA_COLOUR, linewidth=1.2, label="data")
            target.plot(r[left], data[left], ".", color=ALERT_COLOUR, markersize=5)
            target.set(xlabel=part.curve._axis_label, ylabel=label, xscale="log" if part.curve._log_axis else "linear")
            self._titled(target, 3)
        return targets if len(targets) > 1 else targets[0]


def _draw_surface(ax: Any, part: EnvelopePart, k: SpaceTimeK) -> Any:
    """The data over the simulations' median, with a dot wherever they leave the band."""
    draw_ratios(ax, k, ratio(k.values, part.central.reshape(k.values.shape)), "K over the model's; dots leave the band")
    rows, columns = np.nonzero(part.side.reshape(k.values.shape))
    ax.plot(k.r[rows], k.h[columns], ".", color=DATA_COLOUR, markersize=4)
    return ax

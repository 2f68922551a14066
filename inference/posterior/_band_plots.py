"""Pictures of an intensity and its uncertainty."""

import textwrap
from typing import Any

import numpy as np

from ppmodels._core.plotting import (
    DATA_COLOUR,
    MODEL_COLOUR,
    axes,
    draw_band,
    draw_map,
    draw_rows,
    label_time,
    map_grid,
    map_panels,
    plain,
    shade_gaps,
)
from ppmodels.data import Pattern

_MOST_CURVES = 8
_TITLE_WIDTH = 50
_MOST_SNAPSHOTS = 6


def plot_curve(band: Any, ax: Any) -> Any:
    ax, record, at = axes(ax), band._record, band.at.ravel()
    order = np.argsort(at)
    if band._held:
        ax.set_title(plain(textwrap.fill(f"Rate {band._held}", _TITLE_WIDTH)))
    mean, lower, upper = (values.reshape(len(at), -1)[order].T for values in (band.mean, band.lower, band.upper))
    if len(mean) > _MOST_CURVES:
        return _plot_rows(band, ax, at[order], mean)
    for k, name in enumerate(record._names or ["estimate" if band._is_point else f"mean and {band.level:.0%} band"]):
        colour = f"C{k}" if record._names else MODEL_COLOUR
        marker = "o" if len(at) == 1 else None
        draw_band(ax, at[order], mean[k], lower[k], upper[k], colour, marker=marker, label=plain(name))
        if len(at) == 1:
            ax.vlines(at, lower[k], upper[k], color=colour)
    if not isinstance(record, Pattern) and band._along is None:
        shade_gaps(ax, record.gaps, (at.min(), at.max()))
    events = record.points[:, 0] if isinstance(record, Pattern) else record._event_times()
    events = events[(events >= at.min()) & (events <= at.max())]
    if len(events) <= 20_000 and band._along is None:
        style = {"color": DATA_COLOUR, "alpha": 0.4, "markeredgewidth": 0.5, "markersize": 7}
        ax.plot(events, np.full(len(events), 0.02), "|", transform=ax.get_xaxis_transform(), **style)
    if band._is_rate:
        ax.set_ylim(np.array([-0.06, 1.18]) * (np.nanmax(upper) or 1))
    ax.set_ylabel(plain(band._unit))
    _label_along(band, ax)
    ax.legend(frameon=False, loc="upper right", ncols=5)
    return ax


def _label_along(band: Any, ax: Any) -> None:
    if band._along is None and not isinstance(band._record, Pattern):
        label_time(ax.xaxis, band._record._clock)
    else:
        ax.set_xlabel(plain(band._along or "position"))


def _plot_rows(band: Any, ax: Any, at: np.ndarray, mean: np.ndarray) -> Any:
    """Too many channels for curves: a row of colours for each one's mean."""
    shown, names = np.maximum(mean, np.nanmax(mean) / 1000), list(map(plain, band._record._names))
    draw_rows(ax, at, shown, names, plain(band._unit), cmap="YlGnBu", norm=_scale(mean))
    ax.set_ylabel(band._record._label)
    _label_along(band, ax)
    return ax


def plot_maps(band: Any, ax: Any) -> Any:
    record = band._record
    if not isinstance(record, Pattern):
        return _plot_snapshots(band, ax)
    columns = [values.reshape(len(band.at), -1) for values in (band.mean, band.lower, band.upper)]
    n_maps = 1 if band._is_point or band._is_count else 2
    if ax is not None or not 1 < record._n_channels <= _MOST_CURVES:
        targets = map_panels(n_maps, record._region) if ax is None else np.atleast_1d(ax)
        _draw_maps(band, targets, record, "", *(values.sum(axis=1) for values in columns))
        return targets if ax is None else ax
    grid = map_grid(record._n_channels, n_maps, record._region)
    for k, (targets, name) in enumerate(zip(grid, record._names or (), strict=True)):
        _draw_maps(band, targets, record.of_type(name), f"{plain(name)}: ", *(values[:, k] for values in columns))
    return grid.ravel()


def _plot_snapshots(band: Any, ax: Any) -> Any:
    """For located events, a map of the mean at each time, on one scale."""
    times = np.unique(band.at[:, 0])
    if len(times) > (_MOST_SNAPSHOTS if ax is None else np.size(ax)):
        raise ValueError(f"This band is at {len(times)} times, too many for a map of each. Give places at a few times.")
    plane = band._record._plane
    targets = map_panels(len(times), plane._region) if ax is None else np.atleast_1d(ax)
    mean = band.mean.reshape(len(band.at), -1).sum(axis=1)
    style = {"cmap": "YlGnBu", "norm": _scale(mean), "vmin": mean.min(), "vmax": mean.max()}
    for target, time in zip(targets, times, strict=False):
        own = band.at[:, 0] == time
        draw_map(target, plane, band.at[own, 1:], mean[own], band._record._clock.show(time), plain(band._unit), **style)
    return targets if ax is None else ax


def _draw_maps(band: Any, targets: Any, pattern: Pattern, prefix: str, mean: Any, lower: Any, upper: Any) -> None:
    if band._is_count:
        title = "Mean of the simulations"
        if band._tame is not None:
            mean, title = band._tame, f"Mean, given no explosion\n{band._held}"
        shown = np.where(mean > 0, mean, np.nan)
        draw_map(targets[0], pattern, band.at, shown, title, plain(band._unit), cmap="YlOrRd", norm=_scale(shown))
        return
    if not band._is_rate:
        maps = [(mean, band._unit, "YlGnBu"), (upper - lower, f"width of the {band.level:.0%} band", "Oranges")]
        for target, (values, title, colours) in zip(targets, maps, strict=False):
            draw_map(target, pattern, band.at, values, prefix + plain(title), "", cmap=colours)
        return
    # The band's width as a ratio, so that the map does not merely repeat the mean.
    ratio = np.divide(upper, lower, out=np.full(len(mean), np.nan), where=lower > 0)
    # Far from any data the mean is that of a wide lognormal, which would swamp the colours.
    known = mean[~(ratio > 1000)]
    vague = mean > (known.max() if len(known) else np.inf)
    title = "Mean intensity" + " (blank where barely known)" * bool(vague.any())
    if band._held:
        title += f"\n{plain(textwrap.fill(band._held, _TITLE_WIDTH))}"
    mean = np.where(vague, np.nan, mean)
    panels = [
        (mean, title, plain(band._unit), {"cmap": "YlGnBu", "norm": _scale(mean)}),
        (ratio, "Uncertainty", f"upper over lower {band.level:.0%} limit", {"cmap": "Oranges", "norm": _scale(ratio)}),
    ]
    for target, (values, title, label, style) in zip(targets, panels, strict=False):
        draw_map(target, pattern, band.at, values, prefix + title, label, **style)


def _scale(values: np.ndarray) -> str:
    known = values[np.isfinite(values)]
    return "log" if len(known) and 0 < 100 * known.min() < known.max() else "linear"

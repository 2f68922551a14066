"""Pictures of single terms."""

from typing import Any

import numpy as np

from ppmodels._core.plotting import MODEL_COLOUR, axes, draw_band, draw_map, draw_rows, label_time, panels, plain

_MOST_CURVES = 8
_MOST_NAMED_LEVELS = 30
_MOST_MAPS = 9


def plot_panels(bands: list[Any]) -> Any:
    """All in one figure, which it returns."""
    sizes = list(map(_n_panels, bands))
    figure, targets = panels(sum(sizes), (4.4, 3.6))
    for band, first, size in zip(bands, np.cumsum([0, *sizes]), sizes, strict=False):
        plot_effect(band, targets[first : first + size])
    return figure


def _is_map(band: Any) -> bool:
    return band.at.ndim == 2 and band.at.shape[1] > 1


def _n_panels(band: Any) -> int:
    return min(len(band.columns or [None]), _MOST_MAPS) if _is_map(band) else 1


def plot_effect(band: Any, ax: Any) -> Any:
    mean, lower, upper = (values.reshape(len(band.at), -1).T for values in (band.mean, band.lower, band.upper))
    names = [", ".join(map(plain, each)) if isinstance(each, tuple) else plain(each) for each in band.columns or [""]]
    if _is_map(band):
        targets = panels(_n_panels(band))[1] if ax is None else np.atleast_1d(ax)
        _maps(band, targets, mean, names)
        return targets[0] if len(targets) == 1 else targets
    ax = axes(None if ax is None else np.atleast_1d(ax)[0])
    ax.set_title(plain(band.name))
    if len(mean) > _MOST_CURVES and not band._chart.are_levels:
        draw_rows(ax, band.at.ravel(), mean, names, band._unit, **_diverging(mean))
        _label_along(band._chart, ax)
        return ax
    ax.axhline(0, color="0.7", linewidth=0.7)
    (_intervals if band._chart.are_levels else _curves)(band, ax, mean, lower, upper, names)
    ax.set_ylabel(band._unit)
    if band.columns and len(names) <= _MOST_CURVES:
        ax.legend(frameon=False, fontsize="small")
    return ax


def _curves(band: Any, ax: Any, mean: Any, lower: Any, upper: Any, names: list[str]) -> None:
    for k, name in enumerate(names):
        colour = f"C{k}" if band.columns else MODEL_COLOUR
        draw_band(ax, band.at.ravel(), mean[k], lower[k], upper[k], colour, label=name)
    _label_along(band._chart, ax)


def _label_along(chart: Any, ax: Any) -> None:
    if chart.clock is None:
        ax.set_xlabel(plain(chart.axes[0]))
    else:
        label_time(ax.xaxis, chart.clock)


def _intervals(band: Any, ax: Any, mean: Any, lower: Any, upper: Any, names: list[str]) -> None:
    """Too many levels to name are put in the order of their effects."""
    n = len(band.at)
    are_named = n <= _MOST_NAMED_LEVELS
    order = np.arange(n) if are_named else np.argsort(mean[0])
    for k, name in enumerate(names):
        colour = f"C{k}" if band.columns else MODEL_COLOUR
        x = np.arange(n) + 0.6 * ((k + 0.5) / len(names) - 0.5)
        ax.vlines(x, lower[k, order], upper[k, order], color=colour, alpha=1 if are_named else 0.3)
        ax.plot(x, mean[k, order], "o", color=colour, markersize=4 if are_named else 1.5, label=name)
    label = plain(band._chart.axes[0])
    if not are_named:
        ax.set_xlabel(f"{label}, in order of effect")
        return
    ticks = list(map(plain, band.at))
    slant = {"rotation": 45, "ha": "right"} if sum(map(len, ticks)) > 30 else {}
    ax.set_xticks(np.arange(n), ticks, **slant)
    ax.set(xlabel=label, xlim=(-0.5, n - 0.5))


def _diverging(values: np.ndarray) -> dict[str, Any]:
    limit = float(np.abs(values).max()) or 1.0
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def _maps(band: Any, targets: Any, mean: np.ndarray, names: list[str]) -> None:
    chart = band._chart
    outline = None if chart.record is None else chart.record._like(band.at[:0])
    first = int(chart.record is not None and band.at.shape[1] > chart.record.dim)  # a column of times
    for ax, values, name in zip(targets, mean, names, strict=False):
        title = f"{plain(band.name)}: {name}" if name else plain(band.name)
        if len(targets) < len(names):
            title += f" (of {len(names)})"
        if first:
            title += ", averaged over the times"
        draw_map(ax, outline, band.at[:, first:], values, title, band._unit, **_diverging(mean))
        ax.set(xlabel=plain(chart.axes[first]), ylabel=plain(chart.axes[first + 1]))

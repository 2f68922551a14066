"""The look that all plots share. Matplotlib is imported only when one is drawn."""

import atexit
import os
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

MODEL_COLOUR = "#1f6fb2"
DATA_COLOUR = "#222222"
ALERT_COLOUR = "#c0392b"


def prepare_matplotlib() -> None:
    """Call it before importing Matplotlib, which until 3.11 raises an error for a user who has no home folder."""
    if os.environ.get("MPLCONFIGDIR"):
        return
    try:
        Path.home()
    except RuntimeError:
        # What Matplotlib does itself where the folder cannot be written to.
        folder = tempfile.mkdtemp(prefix="matplotlib-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        os.environ["MPLCONFIGDIR"] = folder


def pyplot() -> Any:
    prepare_matplotlib()
    import matplotlib.pyplot

    return matplotlib.pyplot


def axes(ax: Any = None, size: tuple[float, float] = (7.0, 3.6)) -> Any:
    """The given axes, or new ones."""
    if ax is None:
        ax = pyplot().subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(n: int, size: tuple[float, float] = (4.2, 3.8)) -> tuple[Any, list[Any]]:
    """A figure with ``n`` axes in rows of up to three."""
    columns = min(n, 3)
    rows = -(-n // columns)
    figure = pyplot().figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(n)]


def plain(text: Any) -> str:
    """A user's text, which Matplotlib is not to read as mathematics, or hide from a legend for its underscore."""
    return re.sub("^(?=_)", "\N{ZERO WIDTH SPACE}", str(text).replace("$", r"\$"))


def draw_band(ax: Any, at: np.ndarray, middle: Any, lower: Any, upper: Any, colour: str, **line: Any) -> None:
    """A curve in its band. The places may be in any order."""
    order = np.argsort(at)
    ax.fill_between(at[order], lower[order], upper[order], color=colour, alpha=0.3, linewidth=0)
    ax.plot(at[order], middle[order], color=colour, linewidth=1, **line)


def draw_rows(ax: Any, at: np.ndarray, values: np.ndarray, names: Any, unit: str, **style: Any) -> None:
    """Too many curves to tell apart, as the rows of an image."""
    drawn = ax.pcolormesh(at, np.arange(len(values)), values, rasterized=True, **style)
    ticks = range(0, len(names), -(-len(names) // 12))
    ax.set_yticks(ticks, [names[k] for k in ticks])
    ax.figure.colorbar(drawn, ax=ax, pad=0.02, label=unit)


def label_time(axis: Any, clock: Any) -> None:
    """An axis of times, once they are drawn. Dated data get dates, though the coordinates stay the clock's numbers."""
    if clock.origin is not None:
        from ppmodels._core.date_ticks import show_dates

        if show_dates(axis, clock):
            axis.set_label_text(f"date ({clock.zone or 'UTC'})")
            return
    axis.set_label_text(plain(clock.label))


def spatial_axes(ax: Any, region: Any) -> Any:
    """Axes at equal scale, with a window's outline."""
    ax = axes(ax, (5.2, 4.4))
    ax.set_xlim(*region.bounds[0])
    if region.dim > 1:
        ax.set(ylim=region.bounds[1], aspect="equal")
    if region.is_network:
        _draw_lines(ax, region.segments.reshape(-1, 2, 2), colors="0.6", linewidths=0.6, zorder=0.5)
        return ax
    for ring in region.rings() if region.dim == 2 else []:
        ax.plot(*ring.T, color=DATA_COLOUR, linewidth=0.8, clip_on=False)
    return ax


def _draw_lines(ax: Any, segments: np.ndarray, **style: Any) -> Any:
    from matplotlib.collections import LineCollection

    lines = LineCollection(list(segments), clip_on=False, rasterized=len(segments) > 10_000, **style)
    return ax.add_collection(lines, autolim=False)


def map_panels(n: int, region: Any) -> Any:
    """Axes for ``n`` maps of a region: side by side, or stacked if it is wide."""
    aspect = float(np.clip(region.sides[1] / region.sides[0], 0.2, 2))
    if aspect < 0.7:
        return pyplot().subplots(n, 1, figsize=(8, n * (6.0 * aspect + 0.7)), layout="compressed", squeeze=False)[1][
            :, 0
        ]
    return pyplot().subplots(1, n, figsize=(n * (3.8 / aspect + 1.5), 4.4), layout="compressed", squeeze=False)[1][0]


def map_grid(rows: int, columns: int, region: Any) -> Any:
    """Axes for maps of a region, in an array of that shape."""
    aspect = float(np.clip(region.sides[1] / region.sides[0], 0.2, 2))
    size = columns * 5.2, rows * (3.8 * aspect + 0.7)
    return pyplot().subplots(rows, columns, figsize=size, layout="compressed", squeeze=False)[1]


def draw_map(ax: Any, pattern: Any, at: Any, values: Any, title: str, label: str, /, **style: Any) -> None:
    """Values at places, as pixels if those lie on a grid and else as dots, under the points of any pattern."""
    (x, column), (y, row) = (np.unique(at[:, k], return_inverse=True) for k in (0, 1))
    network = pattern._region if pattern is not None and pattern._region.is_network else None
    if network is not None and np.array_equal(at, network.display_pixels()):
        edge, *shares = network.displayed
        width = float(np.clip(60 / np.sqrt(len(network.edges)), 0.4, 3))
        limits = style.pop("vmin", None), style.pop("vmax", None)
        segments = np.stack([network.points(edge, share) for share in shares], axis=1)
        drawn = _draw_lines(ax, segments, array=values, linewidths=width, capstyle="round", zorder=0.9, **style)
        drawn.set_clim(*limits)
    elif network is None and min(len(x), len(y)) > 1 and len(x) * len(y) <= 10 * len(at):
        cell = row * len(x) + column
        totals, counts = (np.bincount(cell, weights, len(x) * len(y)) for weights in (values, None))
        means = np.divide(totals, counts, out=np.full(len(totals), np.nan), where=counts > 0)
        drawn = ax.pcolormesh(x, y, means.reshape(len(y), len(x)), rasterized=True, **style)
    else:
        drawn = ax.scatter(at[:, 0], at[:, 1], c=values, s=60, **style)
    if pattern is not None and pattern._cells is None and 0 < len(pattern) <= 20_000:
        size = float(np.clip(1500 / max(len(pattern), 1), 0.5, 10))
        ax.scatter(*pattern.points.T[:2], s=size, color=DATA_COLOUR, alpha=0.7, linewidths=0)
    (ax if pattern is None else spatial_axes(ax, pattern._region)).set_title(title)
    ax.figure.colorbar(drawn, ax=ax, pad=0.03, fraction=0.046, label=label)


def stacked_panels(n: int) -> Any:
    """Axes one above another, on one time axis."""
    return pyplot().subplots(n, 1, figsize=(8, 1 + 1.5 * n), sharex=True, layout="constrained", squeeze=False)[1][:, 0]


def shade_gaps(ax: Any, gaps: np.ndarray, span: tuple[float, float]) -> None:
    """Hatched bands over the times that were not observed."""
    gaps = np.clip(gaps, *span)
    bars = [(start, end - start) for start, end in gaps if start < end]
    if bars:
        style = {"facecolor": "white", "edgecolor": "0.75", "hatch": "////", "linewidth": 0, "zorder": 2.5}
        ax.broken_barh(bars, (0, 0.88), transform=ax.get_xaxis_transform(), **style)
        ax.fill([], [], label="not observed", **style)

"""One self-contained HTML page about some fits."""

import base64
import io
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppmodels._core.disk import write_whole
from ppmodels._core.plotting import prepare_matplotlib
from ppmodels.data._record import Timed
from ppmodels.diagnostics._check import CheckResults, check
from ppmodels.diagnostics.comparison._compare import compare, is_comparable
from ppmodels.diagnostics.comparison._ranking import conclusion, plot_comparison
from ppmodels.diagnostics.core._verdict import check_fit
from ppmodels.diagnostics.structure._network import network
from ppmodels.inference import Fit
from ppmodels.inference.posterior._effects import effect_bands
from ppmodels.inference.posterior._summary import format_number, headline, settings

WIDE = (9, 3.4)
MAP = (6.5, 5)
PANEL = (4.6, 3.6)
_MOST_PANELS = 12
_MOST_CHANNELS = 30
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 58rem; margin: 2rem auto; padding: 0 1rem; }
h2 { border-top: 1px solid #ddd; padding-top: 1.2rem; margin-top: 2rem; }
table { border-collapse: collapse; border: 0; margin: 1rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .9rem; text-align: right; border: 0; border-bottom: 1px solid #e4e4e4; }
tbody th { text-align: left; }
img { max-width: 100%; }
.wide { width: 40rem; }
.panel { width: 27rem; }
.aside { color: #555; font-size: .9rem; }
.bad { color: #c0392b; }
"""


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
    excitation = fit._processes[0]._excitation
    if len(fit._processes) > 1 or excitation is None or not excitation.is_linear:
        return []
    pictures = []
    if 1 < fit._records[0]._n_channels <= _MOST_CHANNELS:
        pictures.append(Picture("Network", lambda ax: network(fit).plot(ax)))
    if fit._records[0]._in_space:
        pictures.append(Picture("Background events", lambda ax: np.ravel(fit.decluster())[0].plot(ax)))
    return pictures


def report(
    fits: Mapping[str, Fit], path: str | os.PathLike[str], *, title: str = "Point-process fits", seed: int = 0
) -> None:
    """Check fits of the same data, compare those that can be, and write one HTML file with the plots."""
    comparison = compare_some(fits, seed)
    checks = {name: check(fit, seed=seed) for name, fit in fits.items()}
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, render(title, fits, checks, comparison).encode())


def compare_some(fits: Mapping[str, Fit], seed: int) -> pd.DataFrame | None:
    """Leaving out the models that cannot be ranked."""
    kept = {name: fit for name, fit in fits.items() if is_comparable(check_fit(fit))}
    # Models of signals are ranked only among themselves, and only if they are all there is.
    alike = {name: fit for name, fit in kept.items() if not fit._traits.has_signals}
    kept = alike or {
        name: fit for name, fit in kept.items() if type(fit.model) is type(next(iter(kept.values())).model)
    }
    return compare(kept, seed=seed) if len(kept) > 1 else None


def render(
    title: str, fits: Mapping[str, Fit], checks: Mapping[str, CheckResults], comparison: pd.DataFrame | None
) -> str:
    parts = [_tag("h1", title)]
    if comparison is not None:
        size = 7, 1.2 + 0.45 * len(comparison)
        parts += [
            _tag("h2", "Comparison"),
            f"<p>{_tag('strong', conclusion(comparison))}</p>",
            _table(comparison.rename_axis(columns=None)),
            _image(Picture("Comparison", partial(plot_comparison, comparison), size), "wide"),
        ]
        legend = (
            f"Scheme: {comparison.attrs['scheme']}. elpd is the log-likelihood of held-out data, so higher is "
            "better. elpd_diff is the distance behind the best, dse its standard error, and weight the share "
            "in the best mixture."
        )
        left_out = ", ".join(str(name) for name in fits if name not in comparison.index)
        legend += f" Not ranked, having no likelihood of these same data: {left_out}." * bool(left_out)
        parts.append(_tag("p", legend, "aside"))
    for name, fit in fits.items():
        parts += _section(name, fit, checks[name])
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width">{_tag("title", title)}'
    body = "\n".join(parts)
    return (
        f'<!doctype html>\n<html lang="en"><head>{head}<style>{_STYLE}</style></head><body>\n{body}\n</body></html>\n'
    )


def _section(name: str, fit: Fit, checks: CheckResults) -> list[str]:
    parts = [_tag("h2", name), f"<p>{'<br>'.join(map(escape, headline(fit)))}</p>"]
    parts += [_tag("p", note, "bad") for note in fit.notes]
    parts.append(_table(fit.summary()))
    if settings(fit):
        parts.append(_tag("p", "Priors. " + "; ".join(f"{k}: {v}" for k, v in settings(fit).items()), "aside"))
    parts += map(_image, pictures_of(fit))
    parts.append(checks._repr_html_())
    return parts + [_image(Picture(result.name, result.plot)) for result in checks.values()]


def _tag(name: str, text: Any, style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{name}{attribute}>{escape(str(text))}</{name}>"


def _table(table: pd.DataFrame) -> str:
    return table.to_html(float_format=format_number, na_rep="", escape=True, border=0, max_rows=100)


def _image(picture: Picture, style: str = "") -> str:
    prepare_matplotlib()
    # A bare Figure needs no display, and does not appear in a notebook.
    from matplotlib.figure import Figure

    figure = Figure(figsize=picture.size, layout="constrained")
    picture.draw(figure.subplots(picture.rows, sharex=True))
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=130, metadata={"Software": None})
    source = base64.b64encode(png.getvalue()).decode()
    style = "panel" if picture.size == PANEL else style
    return f'<img class="{style}" alt="{escape(picture.title)}" src="data:image/png;base64,{source}">'

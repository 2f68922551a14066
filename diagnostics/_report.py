"""One self-contained HTML page about some fits."""

import base64
import io
import os
from collections.abc import Callable, Mapping
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from ppmodels.data._record import Timed
from ppmodels.diagnostics._check import CheckResults, check
from ppmodels.diagnostics._compare import compare
from ppmodels.diagnostics._verdict import check_fit
from ppmodels.inference import Fit
from ppmodels.inference._summary import format_number, headline, settings

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 58rem; margin: 2rem auto; padding: 0 1rem; }
h2 { border-top: 1px solid #ddd; padding-top: 1.2rem; margin-top: 2rem; }
table { border-collapse: collapse; border: 0; margin: 1rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .9rem; text-align: right; border: 0; border-bottom: 1px solid #e4e4e4; }
tbody th { text-align: left; }
img { max-width: 100%; }
.panel { width: 27rem; }
.aside { color: #555; font-size: .9rem; }
.bad { color: #c0392b; }
"""
_LEAST_LEAD = 4.0


def report(
    fits: Mapping[str, Fit], path: str | os.PathLike[str], *, title: str = "Point-process fits", seed: int = 0
) -> None:
    """Check fits of the same data, compare them if they are in time, and write one HTML file with the plots."""
    timed = all(isinstance(check_fit(fit)._records[0], Timed) for fit in fits.values())
    comparison = compare(fits) if len(fits) != 1 and timed else None
    checks = {name: check(fit, seed=seed) for name, fit in fits.items()}
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(render(title, fits, checks, comparison), encoding="utf-8")


def conclusion(comparison: pd.DataFrame) -> str:
    """The comparison's top two rows in words."""
    best, second = comparison.index[:2]
    lead, error = comparison.iloc[1][["elpd_diff", "dse"]]
    digits = 1 if error >= 1 else 2
    margin = f"by {lead:.{digits}f} in held-out log-likelihood (standard error {error:.{digits}f})"
    # With few events the blocks agree with each other, and the standard error says nothing.
    if lead > max(2 * error, _LEAST_LEAD) or lead == float("inf"):
        return f"{best} beats {second} {margin}."
    return f"{best} leads {second} {margin}, which is too close to call."


def render(
    title: str, fits: Mapping[str, Fit], checks: Mapping[str, CheckResults], comparison: pd.DataFrame | None
) -> str:
    parts = [_tag("h1", title)]
    if comparison is not None:
        parts += [
            _tag("h2", "Comparison"),
            f"<p>{_tag('strong', conclusion(comparison))}</p>",
            _table(comparison),
        ]
        legend = (
            f"Scheme: {comparison.attrs['scheme']}. elpd is the log-likelihood of held-out data, so higher is "
            "better. elpd_diff is the distance behind the best, dse its standard error, and weight the share "
            "in the best mixture."
        )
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
    draw = fit.plot if fit.model._sites(fit.params, fit._records)[0][0]._has_intensity else fit._records[0].plot
    parts += [
        _picture(draw, f"Intensity and data of {name}", (9, 3.4) if isinstance(fit._records[0], Timed) else (6.5, 5)),
        _tag("h3", "Checks"),
        "<ul>",
    ]
    parts += [_tag("li", repr(result), "bad" if result.rejected else "") for result in checks.values()]
    parts += [*(_tag("li", remark) for remark in checks._remarks()), "</ul>"]
    return parts + [_picture(result.plot, result.name, (4.6, 3.6), "panel") for result in checks.values()]


def _tag(name: str, text: Any, style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{name}{attribute}>{escape(str(text))}</{name}>"


def _table(table: pd.DataFrame) -> str:
    return table.to_html(float_format=format_number, na_rep="", escape=True, border=0, max_rows=100)


def _picture(draw: Callable[[Any], Any], description: str, size: tuple[float, float], style: str = "") -> str:
    # A bare Figure needs no display, and does not appear in a notebook.
    from matplotlib.figure import Figure

    figure, png = Figure(figsize=size, layout="constrained"), io.BytesIO()
    draw(figure.add_subplot())
    figure.savefig(png, format="png", dpi=130, metadata={"Software": None})
    source = base64.b64encode(png.getvalue()).decode()
    return f'<img class="{style}" alt="{escape(description)}" src="data:image/png;base64,{source}">'

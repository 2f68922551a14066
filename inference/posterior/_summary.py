"""A fit as a table and as text."""

import itertools
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppmodels._core.errors import check_probability
from ppmodels.inference.core._approximation import UNCHECKED
from ppmodels.inference.core._result import CALIBRATED, CORRECTED, GAUSSIAN, MARGINAL, NONE, PRIOR
from ppmodels.inference.posterior._draws import flat_draws
from ppmodels.inference.posterior._stability import stability_line

if TYPE_CHECKING:
    from ppmodels.inference.posterior._fit import Fit

_DIAGNOSTICS = {
    "r_hat": "largest R-hat {:.3f}",
    "ess": "fewest effective draws {:.0f}",
    "divergences": "{} divergences",
    "importance_shift": "reweighting moves it by {:.2f} sd",
    "pareto_k": "Pareto k {:.2f}",
    "gradient_shift": "gradients move it by {:.2f} sd",
}
_REPAIRED = "repaired by importance resampling, {resampled_ess:.0f} effective draws, Pareto k {resampled_pareto_k:.2f}"


def summary_table(fit: "Fit", level: float, latent: bool) -> pd.DataFrame:
    tail = (1 - check_probability("level", level)) / 2
    draws, fixed, extra = flat_draws(fit), fit.model.fixed(), fit._result.columns
    tables = []
    for parameter in (each for each in fit.model.parameters if latent or not each.latent):
        name, columns = parameter.name, dict[str, Any]()
        if fit._result.n_free is not None or fit.uncertainty == NONE:
            columns["estimate"] = fit.params[name]
        else:
            columns |= {"mean": draws[name].mean(axis=0), "sd": draws[name].std(axis=0)}
        if "se" in extra:
            columns["se"] = extra["se"][name]
        if fit.uncertainty != NONE:
            columns |= {f"{100 * q:.4g}%": np.quantile(draws[name], q, axis=0) for q in (tail, 1 - tail)}
        columns |= {column: values[name] for column, values in extra.items() if name in values}
        if name in fixed and fit.method is not None:
            columns["note"] = "fixed"
        index = entry_names(parameter)
        tables.append(pd.DataFrame({k: np.broadcast_to(v, parameter.shape).ravel() for k, v in columns.items()}, index))
    table = pd.concat(tables) if tables else pd.DataFrame({"estimate": []})
    return table.assign(note=table.pop("note").fillna("")) if "note" in table else table


def entry_names(parameter: Any) -> list[str]:
    labels = itertools.product(*(map(str, labels) for _, labels in parameter.axes))
    return [f"{parameter.name}[{', '.join(each)}]" if each else parameter.name for each in labels]


def headline(fit: "Fit") -> list[str]:
    """What was fitted and how well it went, a fact to a line."""
    data = f"{len(fit.data)} replicates" if isinstance(fit.data, list) else repr(fit.data)
    how = "at given parameters" if fit.method is None else f"by {fit.method}"
    if fit.uncertainty == PRIOR:
        return [f"The prior of {fit.model!r}, for {data}"]
    scores = "no tractable likelihood" if fit.log_likelihood is None else f"log-likelihood {fit.log_likelihood:.3f}"
    if MARGINAL in fit.diagnostics:
        scores += f", and {fit.diagnostics[MARGINAL]:.3f} with the groups' effects integrated out"
    if fit.aic is not None:
        scores += f", AIC {fit.aic:.2f}, BIC {fit.bic:.2f}"
    lines = [f"{fit.model!r} {how}, on {data}", scores, _uncertainty(fit)]
    if CORRECTED in fit.diagnostics:
        corrected = fit.diagnostics[CORRECTED]
        lines.append(f"saved by a version whose likelihood has been corrected, here to {corrected:.3f}: fit it again")
    if fit.route is not None:
        lines.append(f"route: {fit.route}")
    stability = stability_line(fit)
    return lines if stability is None else [*lines, stability]


def _uncertainty(fit: "Fit") -> str:
    """What the draws are, and what was found when they were checked."""
    found = fit.diagnostics
    text = f"uncertainty: {fit.uncertainty}"
    if "sampled_because" in found:
        text += f", as {found['sampled_because']}"
    if "resampled_ess" in found:
        return f"{text} ({_REPAIRED.format(**found)})"
    if found.get("passed") is False:
        return f"{text}, which failed its check"
    text += ", which passed its check" * ("passed" in found and "r_hat" not in found)
    checks = [form.format(found[name]) for name, form in _DIAGNOSTICS.items() if name in found]
    if checks:
        return f"{text} ({', '.join(checks)})"
    if fit.uncertainty in (GAUSSIAN, CALIBRATED) or found.get("check") == UNCHECKED["check"]:
        return f"{text} (the approximation was not checked)"
    return text


def settings(fit: "Fit") -> dict[str, str]:
    """The priors and whatever else was frozen. Where priors played no part, they are not shown."""
    return {} if fit.uncertainty == NONE or fit._result.n_free is not None else fit.model._settings()


def format_number(value: float) -> str:
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"


def describe_fit(fit: "Fit") -> str:
    table = fit.summary()
    lines = headline(fit)
    if len(table):
        lines += ["", table.to_string(float_format=format_number, max_rows=30, min_rows=20, na_rep="")]
    if settings(fit):
        lines += ["", "priors:", *(f"  {name}: {text}" for name, text in settings(fit).items())]
    for note in fit.notes:
        lines += [
            "",
            textwrap.fill(f"This fit {note}" if note[0].islower() else note, 100),
        ]
    return "\n".join(lines)

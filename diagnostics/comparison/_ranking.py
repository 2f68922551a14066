"""The table of a comparison, in numbers, in words and as a picture."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppmodels._core.plotting import MODEL_COLOUR, axes, plain

_LEAST_LEAD = 4.0


def ranking(pointwise: Mapping[str, np.ndarray]) -> pd.DataFrame:
    scores = np.array(list(pointwise.values()))
    possible = np.isfinite(scores).all(axis=1)
    if not possible.any():
        raise ValueError("Every model gives zero probability to some held-out event, so none can be ranked.")
    elpd = np.where(possible, scores.sum(axis=1), -np.inf)
    best = scores[np.argmax(elpd)]
    columns = {name: np.full(len(scores), np.inf) for name in ("se", "dse")} | {"weight": np.zeros(len(scores))}
    columns["se"][possible] = _error_of_sum(scores[possible])
    columns["dse"][possible] = _error_of_sum(best - scores[possible])
    columns["weight"][possible] = stacking_weights(scores[possible])
    table = pd.DataFrame({"elpd": elpd, "elpd_diff": elpd.max() - elpd, **columns}, index=list(pointwise))
    return table[["elpd", "se", "elpd_diff", "dse", "weight"]].sort_values("elpd", ascending=False, kind="stable")


def _error_of_sum(scores: np.ndarray) -> np.ndarray:
    return np.sqrt(scores.shape[1] * scores.var(axis=1, ddof=1))


def stacking_weights(scores: np.ndarray) -> np.ndarray:
    """The mixture of the models' predictions with the highest score. The problem is concave."""
    from scipy.optimize import minimize

    densities = np.exp(scores - scores.max(axis=0))

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        # At the optimum of this form the weights sum to one of their own accord.
        mixed = weights @ densities
        return weights.sum() - np.log(mixed).mean(), 1 - (densities / mixed).mean(axis=1)

    start = np.full(len(scores), 1 / len(scores))
    options = {"ftol": 1e-14, "gtol": 1e-9}
    weights = minimize(loss, start, jac=True, bounds=[(1e-12, None)] * len(start), options=options).x
    weights = np.where(weights < 1e-9, 0, weights)
    return weights / weights.sum()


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


def plot_comparison(comparison: pd.DataFrame, ax: Any = None) -> Any:
    """From the table of ``pp.compare``: each fit's distance behind the best, with two standard errors."""
    if not {"elpd_diff", "dse", "weight"} <= set(getattr(comparison, "columns", ())):
        raise ValueError("plot_comparison needs the table that pp.compare returns.")
    ax, rows = axes(ax, (6, 1.2 + 0.45 * len(comparison))), np.arange(len(comparison))
    shown = comparison.where(np.isfinite(comparison))
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.errorbar(-shown["elpd_diff"], rows, xerr=2 * shown["dse"], fmt="o", color=MODEL_COLOUR, capsize=3)
    labels = [f"{plain(name)} (weight {weight:.2f})" for name, weight in comparison["weight"].items()]
    ax.set_yticks(rows, labels)
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel="held-out score less the best, ± 2 s.e.")
    ax.set_title(comparison.attrs.get("scheme", ""), fontsize="medium")
    return ax

"""The one module that knows how ArviZ 0.23 and ArviZ 1.x differ. It imports ArviZ when first needed."""

import functools
import warnings
from typing import Any

import numpy as np


@functools.cache
def _arviz() -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r"\s*ArviZ is undergoing", category=FutureWarning)
        import arviz
    return arviz


def _is_legacy() -> bool:
    return _arviz().__version__.startswith("0.")


def container(groups: dict[str, Any], attrs: dict[str, Any]) -> Any:
    """xarray Datasets by group name, as an ``InferenceData`` (0.23) or a ``DataTree`` (1.x)."""
    if _is_legacy():
        return _arviz().InferenceData(attrs=attrs, **groups)
    import xarray

    return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=attrs), **groups})


def pareto_smooth(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalised, Pareto-smoothed log weights of independent draws, and the fitted tail shape k."""
    finite = np.isfinite(log_weights)
    centred = np.where(finite, log_weights - np.max(log_weights[finite], initial=-np.inf), -np.inf)
    if finite.sum() < 30 or np.sort(centred)[-len(centred) // 5] < -600:
        smoothed, shape = (centred if finite.any() else np.zeros(len(centred))), np.inf
    elif np.sort(centred)[-len(centred) // 5] > -1e-6:
        smoothed, shape = centred, 0.0  # level weights have no tail to fit
    else:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            smoothed, shape = _psis(np.maximum(centred, -700))
        smoothed = np.where(finite, smoothed, -np.inf)
    return smoothed - np.logaddexp.reduce(smoothed), float(np.nan_to_num(shape, nan=np.inf, posinf=np.inf))


def _psis(log_weights: np.ndarray) -> tuple[np.ndarray, Any]:
    if _is_legacy():
        return _arviz().psislw(log_weights)
    from arviz_stats.base import array_stats

    # In 1.x it expects log-likelihoods, which it negates to get leave-one-out weights.
    return array_stats.psislw(-log_weights)


def chain_diagnostics(draws: dict[str, np.ndarray]) -> dict[str, dict[str, np.ndarray]]:
    """Rank-normalised R-hat and effective sizes, for every entry of arrays shaped ``(chain, draw, ...)``."""
    import xarray

    az, variables = _arviz(), {}
    for name, values in draws.items():
        if len(values) == 1:  # ArviZ wants two chains, and the halves of one serve
            values = values[:, : values.shape[1] // 2 * 2].reshape(2, -1, *values.shape[2:])
        variables[name] = (("chain", "draw", *(f"{name}_{k}" for k in range(values.ndim - 2))), values)
    data = xarray.Dataset(variables)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        tables = {
            "r_hat": az.rhat(data),
            "ess_bulk": az.ess(data),
            "ess_tail": az.ess(data, method="tail", prob=(0.05, 0.95)),
        }
    return {column: {name: np.asarray(table[name]) for name in draws} for column, table in tables.items()}

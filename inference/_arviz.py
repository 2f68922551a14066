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


def leave_one_out(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ArviZ's score and Pareto k for each column of log-likelihoods, by draw and unit."""
    from xarray import Dataset

    scores, shapes, varies = terms[0].copy(), np.zeros(terms.shape[1]), np.ptp(terms, axis=0) > 1e-9
    if varies.any():
        group = Dataset({"events": (("chain", "draw", "unit"), terms[None, :, varies])})
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            found = _arviz().loo(container({"posterior": group, "log_likelihood": group}, {}), pointwise=True, reff=1.0)
        scores[varies], shapes[varies] = found.loo_i if _is_legacy() else found.elpd_i, found.pareto_k
    return scores, shapes

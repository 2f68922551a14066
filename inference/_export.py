"""A fit as ArviZ data."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels.data._blocks import default_blocks
from ppmodels.inference._arviz import container
from ppmodels.inference._draws import block_log_likelihood

if TYPE_CHECKING:
    from ppmodels.inference._fit import Fit


def to_arviz(fit: "Fit", n_blocks: int | None) -> Any:
    from xarray import Dataset

    records, fixed = fit._records, fit.model._fixed()
    blocks = default_blocks(records, n_blocks)
    shape = fit._draw_shape
    samples = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}

    def parameters(values: Any, leading: dict[str, Any]) -> Any:
        chosen = [each for each in fit.model._parameters if each.name in values]
        variables = {p.name: ((*leading, *dict(p.axes)), values[p.name]) for p in chosen}
        return Dataset(variables, leading | {name: list(labels) for p in chosen for name, labels in p.axes})

    real = blocks.meet(records).ravel()
    labels = {"block": np.flatnonzero(real)} | {k: ("block", v[real]) for k, v in blocks.labels().items()}
    pointwise = {}
    if fit.model._has_likelihood:
        terms = block_log_likelihood(fit, records, blocks).reshape(*shape, -1)[..., real]
        pointwise["events"] = ("chain", "draw", "block"), terms
    groups = {
        "posterior": parameters({k: v for k, v in fit.draws.items() if k not in fixed}, samples),
        "log_likelihood": Dataset(pointwise, samples | labels),
        "observed_data": Dataset({"events": ("block", blocks.counts(records).ravel()[real])}, labels),
        "constant_data": parameters(fixed, {}),
        "sample_stats": Dataset({k: (tuple(samples), v) for k, v in fit._result.sample_stats.items()}, samples),
    }
    attrs = {"model": repr(fit.model), "method": str(fit.method), "uncertainty": fit.uncertainty}
    return container({name: group for name, group in groups.items() if group.data_vars}, attrs)

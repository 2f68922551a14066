"""A fit as ArviZ data."""

import contextlib
from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels._core.errors import ExplosionError, check_integer, warn
from ppmodels.data._blocks import default_blocks
from ppmodels.data._replicates import total_count
from ppmodels.inference.core._density import prior_draws
from ppmodels.inference.core._result import PRIOR
from ppmodels.inference.io._arviz import container
from ppmodels.inference.io._codec import stored_name
from ppmodels.inference.posterior._draws import STATE_DRAWS, block_log_likelihood
from ppmodels.inference.posterior._hidden_points import has_hidden_points, with_hidden_points
from ppmodels.inference.posterior._predict import simulated

if TYPE_CHECKING:
    from ppmodels.inference.posterior._fit import Fit

_SIMULATED_EVENTS = 2_000_000
_GIVEN_PARENTS = (
    "The Poisson log-likelihood of each block, given the draw's parents. az.loo estimates how well the other blocks "
    "predict it. Where a block holds a whole cluster its Pareto k is high and its score too good; pp.compare is not."
)


def to_arviz(fit: "Fit", n_blocks: int | None, n_sim: int | None) -> Any:
    if fit._estimated_path is not None:
        fit = _about_the_estimate(fit)
    elif fit._n_draws == 1 and (fit.model.traits.has_likelihood or has_hidden_points(fit)):
        warn("This fit has no draws, so the export has one, and az.loo cannot use it. pp.compare can.")
    if has_hidden_points(fit) and fit.uncertainty != PRIOR:
        fit = with_hidden_points(fit)
    groups, attrs = groups_of(fit, n_blocks, n_sim, True)
    if "log_likelihood" not in groups:
        attrs["no_log_likelihood"] = f"{fit.model!r} has no tractable likelihood. Use pp.diagnostics.envelope."
    return container(groups, attrs)


def _about_the_estimate(fit: "Fit") -> "Fit":
    """With draws for a state-space model's point estimate, from the errors of the regressions in its last step."""
    path = fit._estimated_path
    assert path is not None
    draws = path.plausible(fit.params, STATE_DRAWS, np.random.default_rng(fit.seed))
    # Those draws are free to move the state's origin, and with it a fixed initial mean.
    draws |= {name: np.broadcast_to(value, draws[name].shape) for name, value in fit.model.fixed().items()}
    view = fit._with_draws({name: values.reshape(2, -1, *values.shape[1:]) for name, values in draws.items()})
    view.uncertainty = "approximate errors about the estimate"
    return view


def groups_of(fit: "Fit", n_blocks: int | None, n_sim: int | None, log_likelihood: bool) -> tuple[dict[str, Any], Any]:
    """xarray Datasets by name, and the attributes of the whole."""
    from xarray import Dataset

    records, fixed = fit._records, fit.model.fixed()
    width, shape = fit.model.traits.bin_width, fit._draw_shape
    blocks = default_blocks(
        records, n_blocks, None if width is None else [round(each.duration / width) for each in records]
    )
    n_sim = (
        min(200, _SIMULATED_EVENTS // (total_count(records) + 1)) if n_sim is None else check_integer("n_sim", n_sim, 0)
    )
    samples = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}

    def parameters(values: Any, leading: dict[str, Any]) -> Any:
        chosen = [each for each in fit.model.parameters if each.name in values]
        variables = {p.name: ((*leading, *dict(p.axes)), values[p.name]) for p in chosen}
        return Dataset(variables, leading | {name: list(labels) for p in chosen for name, labels in p.axes})

    real = blocks.meet(records).ravel()
    labels = {"block": np.flatnonzero(real)} | {k: ("block", v[real]) for k, v in blocks.labels().items()}
    pointwise = {}
    if log_likelihood and (fit.model.traits.has_likelihood or fit._traits.is_local):
        terms = block_log_likelihood(fit, records, blocks).reshape(*shape, -1)[..., real]
        pointwise["events"] = ("chain", "draw", "block"), terms
    groups = {
        "posterior": parameters({k: v for k, v in fit.draws.items() if k not in fixed}, samples),
        "log_likelihood": Dataset(
            pointwise, samples | labels, {"meaning": _GIVEN_PARENTS} if fit._traits.is_local else {}
        ),
        "observed_data": Dataset({"events": ("block", blocks.counts(records).ravel()[real])}, labels),
        "constant_data": parameters(fixed, {}),
        "sample_stats": Dataset({k: (tuple(samples), v) for k, v in fit._result.sample_stats.items()}, samples),
    }
    if n_sim:
        groups["posterior_predictive"] = Dataset(*_predictive(fit, blocks, real, n_sim, labels))
        with contextlib.suppress(NotImplementedError):  # an improper prior has no draws
            prior = {k: v for k, v in prior_draws(fit.model, records, n_sim, fit.seed).items() if k not in fixed}
            groups["prior"] = parameters(prior, {"chain": [0], "draw": np.arange(n_sim)})
    attrs = {"model": repr(fit.model), "method": str(fit.method), "uncertainty": fit.uncertainty}
    return {name: _storable(group) for name, group in groups.items() if group.data_vars}, attrs


def _storable(group: Any) -> Any:
    """NetCDF has no slash in a name, and no labels of mixed kinds."""
    mixed = {k: (v.dims, v.values.astype(str)) for k, v in group.coords.items() if v.dtype.kind == "O"}
    return group.assign_coords(mixed).rename({k: stored_name(k) for k in {*group.variables, *group.dims} if "/" in k})


def _predictive(fit: "Fit", blocks: Any, real: np.ndarray, n_sim: int, labels: dict[str, Any]) -> tuple[Any, Any]:
    """The variables and the coordinates: one simulation for each of some evenly spaced draws of every chain."""
    chains, length = fit._draw_shape
    kept = np.unique(np.linspace(0, length - 1, -(-n_sim // chains)).astype(int))
    order = (length * np.arange(chains)[:, None] + kept).ravel()
    counts = [
        np.full(real.sum(), np.inf) if isinstance(each, ExplosionError) else blocks.counts(each).ravel()[real]
        for each in simulated(fit, len(order), fit.seed, order=order)
    ]
    variables = {"events": (("chain", "draw", "block"), np.reshape(counts, (chains, len(kept), -1)))}
    return variables, {"chain": np.arange(chains), "draw": kept} | labels

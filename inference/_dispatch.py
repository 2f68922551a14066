"""``pp.fit``: from a method's name to its backend."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ppmodels._core.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    check_integer,
    check_positive,
    suggestion,
    warn,
)
from ppmodels._core.precision import in_float64
from ppmodels.data._replicates import as_given, as_records, total_exposure
from ppmodels.inference._birth_death import birth_death
from ppmodels.inference._checkpoint import Checkpoint
from ppmodels.inference._composite import calibrated_laplace, composite
from ppmodels.inference._contrast import contrast
from ppmodels.inference._em import em
from ppmodels.inference._exchange import exchange
from ppmodels.inference._fit import Fit, frozen_model
from ppmodels.inference._labels import label_em, label_mcmc
from ppmodels.inference._laplace import laplace
from ppmodels.inference._mcmc import mcmc
from ppmodels.inference._mle import mle
from ppmodels.inference._nested import grown
from ppmodels.inference._parts import in_parts
from ppmodels.inference._path import path_em, path_laplace
from ppmodels.inference._path_sampler import path_mcmc
from ppmodels.inference._result import Result
from ppmodels.inference._search import Job
from ppmodels.inference._stability import instability_advice
from ppmodels.inference._svi import svi
from ppmodels.models import Model

BACKENDS: dict[str, Callable[..., Result]] = {
    "laplace": laplace,
    "mle": mle,
    "em": em,
    "mcmc": mcmc,
    "svi": svi,
    "composite": composite,
    "contrast": contrast,
}
_WITH_A_PATH: dict[str, Callable[..., Result]] = {"em": path_em, "laplace": path_laplace, "mcmc": path_mcmc}


def backend_for(model: Model, method: str) -> Callable[..., Result]:
    """With a latent path, discrete labels, or no likelihood to differentiate, a method takes another route."""
    if hasattr(model, "_latent_path"):
        return _WITH_A_PATH[method]
    if hasattr(model, "_given_memberships"):
        return label_em if method == "em" else label_mcmc
    if model._has_likelihood or method not in ("laplace", "mcmc"):
        return BACKENDS[method]
    if method == "laplace":
        return calibrated_laplace
    return exchange if hasattr(model._blank_process(), "sufficient_statistics") else birth_death


def fit(
    model: Any,
    data: Any,
    method: str | None = None,
    *,
    seed: int = 0,
    n_blocks: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Fit a model to a data object, or to a list of independent replicates.

    Args:
        model: A ppmodels model, or a NumPyro function of the data that observes them with a distribution from
            ``pp.distributions``.
        data: What the model describes.
        method: One of ``model.methods``, whose first is the default.
        seed: The same seed gives the same fit.
        n_blocks: How many blocks each record is cut into, for comparison and export. The default is from the data.
        progress: Whether to show a progress bar; by default, for long work in a terminal or a notebook.
        **options: Every method with draws takes ``num_samples`` (for each chain) and ``num_chains``. Optimisers
            take ``max_iter`` and ``tol``. ``"em"`` takes ``use_priors``, ``"svi"`` takes ``learning_rate``,
            ``"laplace"`` takes ``latent`` (the sites of your own model to integrate out; by default they are found) and
            ``repair`` (false keeps the Gaussian even if it fails its check), and
            ``"mcmc"`` takes ``num_warmup``, ``target_accept_prob`` and ``max_tree_depth``, and
            ``checkpoint``: a file that it writes every ``checkpoint_every`` seconds (30) and resumes from. Models with
            no tractable likelihood have their own; an unknown option's error lists them.

    A fit that did not converge has ``converged=False`` and gives a ``ConvergenceWarning``.

    Example:
        >>> fit = pp.fit(pp.Poisson(), pp.datasets.coal(), method="mle")
        >>> print(fit.params["rate"].round(4))
        1.7054
    """
    n_blocks = None if n_blocks is None else check_integer("n_blocks", n_blocks)
    fitted = fit_quietly(model, data, method, seed, progress, options)
    fitted.n_blocks = n_blocks
    if not fitted.converged:
        warn(f"The {fitted.method} fit of {fitted.model!r} {fitted.notes[0]}", ConvergenceWarning)
    for advice in fitted._result.advice:
        warn(f"{fitted.model!r}: {advice}", ApproximationWarning)
    return fitted


@in_float64
def fit_quietly(model: Any, data: Any, method: str | None, seed: int, progress: bool | None, options: Any) -> Fit:
    """For refits, whose caller reports on them all together."""
    records, may_grow = as_records(data), isinstance(model, Model) and model._may_grow and not model._is_frozen
    model = frozen_model(model, as_given(records, data))
    method = model.methods[0] if method is None else method
    if method not in model.methods:
        raise ValueError(f"{model!r} has no method {method!r}. {suggestion(method, model.methods)}")
    backend, options = backend_for(model, method), dict(options)
    saving = {
        name: options.pop(name) for name in ("checkpoint", "checkpoint_every") if name in options and method == "mcmc"
    }
    known = list(inspect.signature(backend).parameters)[1:]
    for name in options:
        if name not in known:
            raise ValueError(f"The method {method!r} has no option {name!r}. {suggestion(name, known)}")
    for name, least in {"num_samples": 1, "num_chains": 1, "num_warmup": 0}.items():
        if name in options:
            check_integer(name, options[name], least)
    seed = check_integer("seed", seed, least=0)
    if model._is_known:
        return Fit.from_params(model, data, {})
    job = Job(model, records, seed, progress)
    if saving.get("checkpoint") is not None:
        every = check_positive("checkpoint_every", saving.get("checkpoint_every", 30))
        job = replace(
            job, checkpoint=Checkpoint(saving["checkpoint"], every, [model, records, seed, sorted(options.items())])
        )
    parts = model._parts(records)
    if parts:
        result = in_parts(backend, replace(job, n_parts=len(parts)), parts, options)
    else:
        result = backend(grown(job) if may_grow else job, **options)
    result = replace(result, advice=result.advice + result.model._advice(result.draws, records) + _unobserved(records))
    fitted = Fit(result, as_given(records, data), method, seed, options)
    fitted._result = replace(result, advice=result.advice + instability_advice(fitted))
    return fitted


def _unobserved(records: Any) -> tuple[str, ...]:
    exposure = total_exposure(records)
    names = [name for name, own in zip(records[0]._names or (), exposure, strict=False) if not own]
    return (f"The channels {names} are masked throughout, so their parameters are from the prior alone.",) * bool(names)


def refit(fitted: Fit, records: Any, method: str | None = None) -> Fit:
    """The same frozen model on other data, by the same method and options unless another is named."""
    data = list(records) if len(records) > 1 else as_given(records, fitted.data)
    if fitted.method is None:
        return Fit.from_params(fitted.model, data, fitted.params)
    model = fitted.model._refitted_to(records)
    return fit_quietly(model, data, method or fitted.method, fitted.seed, False, {} if method else fitted.options)

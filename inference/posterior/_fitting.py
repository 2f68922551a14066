"""``pp.fit``: from a method's name to a route, and from its result to a ``Fit``."""

import functools
import inspect
from dataclasses import replace
from typing import Any

from ppmodels._core.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    TiedTimes,
    check_integer,
    check_positive,
    suggestion,
    warn,
)
from ppmodels._core.precision import in_float64
from ppmodels.data._replicates import as_given, as_records, total_exposure
from ppmodels.inference._recording import advice_on_ties, as_recorded, check_is_resolved, on_coarse_clock
from ppmodels.inference._routes import route_for
from ppmodels.inference.core._approximation import IS_OFF
from ppmodels.inference.core._options import Laplace, Mcmc
from ppmodels.inference.core._parts import in_parts, product
from ppmodels.inference.core._repair import repaired
from ppmodels.inference.core._result import Result
from ppmodels.inference.core._search import Job
from ppmodels.inference.engines.cluster._backends import LatentPoints
from ppmodels.inference.gaussian._search import grown
from ppmodels.inference.inexact._augmented import UNSETTLED, with_true_records
from ppmodels.inference.inexact._true_records import is_blurred
from ppmodels.inference.io._checkpoint import Checkpoint
from ppmodels.inference.posterior._fit import Fit, check_model
from ppmodels.inference.posterior._stability import instability_advice
from ppmodels.models._function import as_model
from ppmodels.models._observed import left_out
from ppmodels.models._sharp_changes import sharp_change_advice
from ppmodels.models._subclasses import changes_its_program
from ppmodels.models._unseen import with_known_history
from ppmodels.structures import Route
from ppmodels.structures._structure import routes_for

_LEAST = {"num_samples": 1, "num_chains": 1, "num_warmup": 0}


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
def fit_quietly(
    model: Any, data: Any, method: str | None, seed: int, progress: bool | None, options: Any, is_refit: bool = False
) -> Fit:
    """For many fits, whose caller reports on them all together.

    If the data turn out to lie on a clock or a grid that matters, it starts again with data that say so. A refit takes
    its data as the first fit read them, and its stability is not looked into.
    """
    check_model(model)
    replicates = as_records(data)
    if not is_refit:
        replicates = on_coarse_clock(replicates) or replicates
    again = functools.partial(fit_quietly, model, method=method, seed=seed, progress=progress, options=options)
    data = as_given(replicates, data)
    try:
        given = as_model(model, data, method)
        records = given._observed_records(replicates)
        model = given.frozen(records)
    except TiedTimes:
        if (read := on_coarse_clock(replicates, has_ties=True)) is None:
            raise
        return again(as_given(read, data))
    if not model.methods:
        raise ValueError(
            f"No method can fit {model!r}. It changes its family's NumPyro program, and that family's methods do not "
            "read the program. To change a prior, use priors=."
        )
    method = model.methods[0] if method is None else method
    if method not in model.methods:
        raise ValueError(f"{model!r} has no method {method!r}. {suggestion(method, model.methods)}")
    options = dict(options)
    checkpoint = options.pop("checkpoint", None) if method == "mcmc" else None
    every = options.pop("checkpoint_every", 30) if method == "mcmc" else None
    _check_options([route for route in routes_for(model) if route.method == method], options)
    job = Job(model, records, check_integer("seed", seed, least=0), progress)
    if model._is_known:
        return Fit.from_params(model, data, {})
    if not is_refit:
        model._check_recording(replicates)
        if (read := as_recorded(model, replicates, None)) is not None:
            return again(as_given(read, data))
    draws_places = model.traits.has_likelihood or (LatentPoints.suits(model) and method in ("mcmc", "em"))
    check_is_resolved(model, records, draws_places)
    if checkpoint is not None:
        identity = [model, records, job.seed, sorted(options.items())]
        job = replace(job, checkpoint=Checkpoint(checkpoint, check_positive("checkpoint_every", every), identity))

    result = _solved(job, method, options, may_grow=not given._is_frozen)
    if not is_refit:
        result.model._check_estimate(result.params, records)
        if (read := as_recorded(result.model, replicates, result.params)) is not None:
            return again(as_given(read, data))
    if is_blurred(result.model, result.params, records):
        result = with_true_records(job, result, method, options, _solved)
    if UNSETTLED in result.failures and not is_refit:
        raise ValueError(f"{model!r} cannot be fitted to {replicates[0]!r}, as {UNSETTLED}.")
    result = result.in_order()
    advice = result.advice + result.model._advice(result.draws, records) + _unobserved(records)
    advice += left_out(with_known_history(replicates, model._data_terms), records) + advice_on_ties(model, records)
    result = replace(result, advice=advice)
    if not model.traits.has_likelihood:
        result = replace(result, log_likelihood=None)
    fitted = Fit(result, data, method, job.seed, options)
    fitted._records = records
    if not is_refit:
        advice += instability_advice(fitted) + sharp_change_advice(result.model, result.params, records)
        fitted._result = replace(result, advice=advice)
    return fitted


def _solved(job: Job, method: str, options: dict[str, Any], may_grow: bool = False) -> Result:
    def solve(job: Job) -> Result:
        route, job = route_for(job, method, options)
        _check_options([route], options)
        how = f", by {route.instead} in place of {method}" if route.instead else ""
        result = route.backend(job, **options).by(job.structure, how)
        return _by_own_sampler(job, result, method) if route.leaves_repair and options.get("repair", True) else result

    model = job.model
    if not changes_its_program(model):
        if factors := model._factors():
            jobs = [replace(job, model=each, seed=job.seed * len(factors) + k) for k, each in enumerate(factors)]
            results = [_solved(each, method, options, may_grow) for each in jobs]
            return product(model._from_factors([each.model for each in results]), results)
        if parts := model._by_channel(job.records):
            return in_parts(solve, job, parts)
    return solve(grown(job) if may_grow and model._may_grow else job)


def _by_own_sampler(job: Job, result: Result, method: str) -> Result:
    """Draws by the model's ``"mcmc"``, in place of a Gaussian that failed its check. EM's estimate stays."""
    if result.failures or not any(text.startswith(IS_OFF) for text in result.advice):
        return result

    def sample(chains: Mcmc) -> Result:
        route, own = route_for(job.with_model(result.model), "mcmc", {})
        known = inspect.signature(route.backend).parameters
        options = {name: value for name, value in vars(chains).items() if name in known and value is not None}
        return route.backend(own, **options).by(own.structure)

    sampled = repaired(result, sample, Laplace(*next(iter(result.draws.values())).shape[:2]))
    return replace(sampled, params=result.params, log_likelihood=result.log_likelihood) if method == "em" else sampled


def _check_options(routes: list[Route], options: dict[str, Any]) -> None:
    """A backend's signature is its list of options."""
    known = [name for route in routes for name in list(inspect.signature(route.backend).parameters)[1:]]
    for name, value in options.items():
        if name not in known:
            hint = suggestion(name, list(dict.fromkeys(known)))
            raise ValueError(f"The method {routes[0].method!r} has no option {name!r}. {hint}")
        if name in _LEAST:
            check_integer(name, value, _LEAST[name])


def _unobserved(records: Any) -> tuple[str, ...]:
    exposure = total_exposure(records)
    names = [name for name, own in zip(records[0]._names or (), exposure, strict=False) if not own]
    if not names:
        return ()
    return (f"The channels {names} are masked throughout, so their parameters are from the prior alone.",)


def refit(fitted: Fit, records: Any, method: str | None = None) -> Fit:
    """The same frozen model on other data, by the same method and options unless another is named."""
    data = list(records) if len(records) > 1 else as_given(records, fitted.data)
    if fitted.method is None:
        return Fit.from_params(fitted.model, data, fitted.params)
    model = fitted.model._refitted_to(records)
    return fit_quietly(model, data, method or fitted.method, fitted.seed, False, {} if method else fitted.options, True)

"""Fits of events whose times or places are inexact, by data augmentation (Tanner and Wong).

A chain draws the true times and places given the parameters, and the parameters given those, in turn. The second step
costs a gradient or two, and not a fit. A small model takes an exact Hamiltonian step in its NumPyro program. A large
one is fitted by its own route to a few complete records, whose draws are pooled; between those fits, the chain moves
the last one's draws as the likelihood's gradient changes.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ppmodels._core.progress import progress_bar
from ppmodels.data import Pattern
from ppmodels.data._blocks import default_blocks
from ppmodels.data._replicates import Records
from ppmodels.inference.core._convergence import chain_diagnostics
from ppmodels.inference.core._result import EXACT, GAUSSIAN, Result, log_likelihood_at, posterior_mean, single_draw
from ppmodels.inference.core._search import Job
from ppmodels.inference.inexact._hamiltonian import Hamiltonian
from ppmodels.inference.inexact._tilting import Tilting
from ppmodels.inference.inexact._true_records import TrueRecords, rounding_gains
from ppmodels.models import Model
from ppmodels.structures import Likelihood, MissingData

# From a job, a method and its options.
Solver = Callable[[Job, str, dict[str, Any]], Result]

_MOST_IF_SMALL = 30
_WARMUP_ROUNDS = (3, 5, 8, 12, 12)
_ROUND = 50
# Effective draws: enough to stop at, by default and for "mcmc"; and too few to report.
_ENOUGH = 100
_ENOUGH_FOR_MCMC = 400
_TOO_FEW = 10
# A chain that has run so long stops at fewer, which still give a mean to a sixth of its standard deviation.
_SLOW_ROUNDS = 6
_ENOUGH_IF_SLOW = 36
_FEWEST_ROUNDS_OF_STATES = 6
_MOST_WATCHED = 20
_MOST_ROUNDS = 40
_MOST_ROUNDS_IF_COSTLY = 8
_STEPS_BETWEEN_FITS = 8
# The errors of a large covariance from draws grow with each step that leans on it.
_MANY_TILTED = 100
_STEPS_IF_MANY = 4
_SWEEPS = 2
# Fits that are pooled; and fewer, once they are seen to differ by under this share of the posterior's variance.
_POOLED_FITS = 7
_FEWEST_POOLED = 3
_SMALL_SHARE = 0.1
_LARGE_SHARE = 0.3
_HOPELESS_SHARE = 0.9
_SLOW_METHODS = ("mcmc", "svi")
_FEWEST_DRAWS_TO_MOVE = 50
UNSETTLED = (
    "the draws of the true times and places did not settle: what the model describes lies mostly within one step of "
    "the clock or one cell of the places, where the data say too little. Fix its time scale or its distance with "
    "priors=, or use a smoother model"
)


def with_true_records(job: Job, first: Result, method: str, options: dict[str, Any], solve: Solver) -> Result:
    """``first`` is the fit of the spread records by ``solve``."""
    rng = np.random.default_rng([job.seed, 2])
    job = replace(job.with_model(first.model), records=tuple(map(_in_order, job.records)))
    truth = TrueRecords(job.records, rng)
    with progress_bar("drawing the true times and places", None, job.progress) as bar:
        if _is_small(first):
            result = _by_hamiltonian(job, first, truth, method == "mcmc", bar.update)
        else:
            result = _by_refitting(job, first, truth, method, options, solve, bar.update)
    params = result.params
    log_likelihood = log_likelihood_at(result.model, job.records, params)
    if log_likelihood is not None:
        log_likelihood += rounding_gains(result.model, [params], job.records, default_blocks(job.records, 1)).sum()
    about = {"route": f"{result.diagnostics['route']}, with the true {truth.described} drawn"}
    return replace(
        result,
        draws=single_draw(params) if _shape_of(first) == (1, 1) else result.draws,
        log_likelihood=log_likelihood,
        diagnostics=result.diagnostics | about,
        sample_stats={},
        objective=(),
    )


def _in_order(record: Any) -> Any:
    """So that the draws do not depend on the order of a pattern's rows. Events are in order already."""
    return record._rows(np.lexsort(record.points.T)) if isinstance(record, Pattern) else record


def _is_small(first: Result) -> bool:
    """Whether it has few parameters, and a posterior that a Gaussian is a fair hint to."""
    is_plain = first.diagnostics["route"] in (Likelihood.title, MissingData.title)
    is_plain &= "sampled_because" not in first.diagnostics
    return is_plain and sum(np.size(value) for value in first.params.values()) <= _MOST_IF_SMALL


def _by_hamiltonian(job: Job, first: Result, truth: TrueRecords, is_exact: bool, tick: Callable[[], Any]) -> Result:
    """Unless it must be exact, each complete record gives many draws from its Gaussian, if that is close enough."""
    chain = Hamiltonian(job, first.params, truth.rng)
    states: list[np.ndarray] = []
    centres: list[np.ndarray] = []

    def advance(n: int) -> None:
        truth.refresh()
        for _ in range(n):
            states.append(chain.step(truth.redrawn(chain.model, chain.params)))
            centres.append(chain.centre)
            tick()

    for n in _WARMUP_ROUNDS:
        advance(n)
        chain.adapt(may_jump=n < _WARMUP_ROUNDS[-1])
    del states[:], centres[:]
    enough = _ENOUGH_FOR_MCMC if is_exact else _ENOUGH
    is_costly = job.model._is_function or truth.is_costly
    for done in range(1, 1 + (_MOST_ROUNDS_IF_COSTLY if is_costly else _MOST_ROUNDS) * enough // _ENOUGH):
        advance(_ROUND)
        is_mixture = chain.is_gaussian and not is_exact
        ess = (
            _effective_with(centres, np.linalg.norm(chain.factor, axis=1))
            if is_mixture
            else _effective(np.array(states))
        )
        is_hopeless = done >= _MOST_ROUNDS // 4 and ess * _MOST_ROUNDS / done < _TOO_FEW
        is_enough = ess >= enough or (done >= _SLOW_ROUNDS and ess >= _ENOUGH_IF_SLOW and not is_exact)
        if is_hopeless or (is_enough and (is_mixture or done >= _FEWEST_ROUNDS_OF_STATES) and done > 1):
            break
    shape = _shape_of(first) if _shape_of(first) != (1, 1) else (1, len(states))
    kept = np.array(centres if is_mixture else states)[
        np.linspace(0, len(states) - 1, np.prod(shape)).round().astype(int)
    ]
    if is_mixture:
        kept += truth.rng.standard_normal(kept.shape) @ chain.factor.T
    draws = chain.density.constrain(kept.reshape(*shape, -1))
    found = {"route": first.diagnostics["route"], "ess": ess, "imputations": len(states)}
    failures = (UNSETTLED,) * (ess < _TOO_FEW)
    if first.n_free is None:
        uncertainty = GAUSSIAN if is_mixture else EXACT
        return Result(
            chain.model, posterior_mean(chain.model, draws), draws, None, uncertainty, failures, diagnostics=found
        )
    params = chain.density.constrain(kept.mean(axis=0))
    errors = {name: values.std(axis=(0, 1)) for name, values in draws.items()}
    estimated = replace(first, model=chain.model, params=params, draws=draws, columns={"se": errors})
    return replace(estimated, failures=first.failures + failures, diagnostics=found)


def _by_refitting(
    job: Job,
    first: Result,
    truth: TrueRecords,
    method: str,
    options: dict[str, Any],
    solve: Solver,
    tick: Callable[[], Any],
) -> Result:
    """Each fit is a quick one, which never turns to sampling. If those will not do, a few are made again in full."""
    if np.prod(_shape_of(first)) < _FEWEST_DRAWS_TO_MOVE:
        raise ValueError(
            f"Allowing for rounded {truth.described} needs at least {_FEWEST_DRAWS_TO_MOVE} draws of {job.model!r}. "
            'Raise num_samples, or use method="laplace".'
        )
    is_slow = method in _SLOW_METHODS and "laplace" in job.model.methods
    quick_method, quick = ("laplace", {}) if is_slow else (method, options)
    if quick_method == "laplace":
        quick = quick | {"repair": False}

    def fitted(records: Records, method: str, options: dict[str, Any]) -> Result:
        own = job.with_model(latest.model._refitted_to(records))
        seed = int(truth.rng.integers(2**20))
        tick()
        own = replace(own, records=records, seed=seed, progress=False, checkpoint=None)
        return solve(own, method, options).in_order()

    latest, share = first, 1.0
    chain: list[tuple[Records, Result]] = []
    for done in range(1 + _POOLED_FITS):
        tilting = Tilting(latest, truth.records, truth.rng)
        for step in range(_STEPS_BETWEEN_FITS if tilting.n_tilted <= _MANY_TILTED else _STEPS_IF_MANY):
            if step % _STEPS_IF_MANY == 0:
                truth.refresh()
            tilting.step(truth.redrawn(latest.model, tilting.params, _SWEEPS))
        truth.redrawn(latest.model, tilting.params, _SWEEPS)
        latest = fitted(truth.records, quick_method, quick)
        if done:  # the first is the warm-up
            chain.append((truth.records, latest))
        if len(chain) >= _FEWEST_POOLED and (share := share_between([each for _, each in chain])) < _SMALL_SHARE:
            break
    results = [each for _, each in chain]
    n_doubtful = sum(bool(each.failures or each.advice) for each in results)
    if is_slow or (2 * n_doubtful > len(results) and not (first.failures or first.advice)):
        picks = np.linspace(0, len(chain) - 1, _FEWEST_POOLED + (share > _LARGE_SHARE) * 2).round().astype(int)
        results = [fitted(chain[k][0], method, options) for k in picks]
    result = pooled(first.model._at_resolution(latest.model._resolution), results, truth.rng)
    failures = result.failures + (UNSETTLED,) * (share > _HOPELESS_SHARE)
    return replace(result, failures=failures, diagnostics=result.diagnostics | {"imputations": len(results)})


def _shape_of(result: Result) -> tuple[int, ...]:
    return next(iter(result.draws.values())).shape[:2]


def _effective(states: np.ndarray) -> float:
    """The fewest effective draws of any column."""
    return float(np.nanmin(chain_diagnostics({"": states[None]})["ess_bulk"][""], initial=len(states)))


def _effective_with(centres: list[np.ndarray], sd: np.ndarray) -> float:
    """The same for draws that are scattered independently about a chain of centres, by so much in each column."""
    variances = np.var(centres, axis=0)
    shares = variances / (sd**2 + variances + 1e-300)
    watched = np.argsort(-shares)[:_MOST_WATCHED]
    sizes = chain_diagnostics({"": np.array(centres)[None, :, watched]})["ess_bulk"][""]
    return float(np.nanmin(sizes / np.maximum(shares[watched], 1e-9), initial=_MOST_ROUNDS * _ROUND))


def pooled(model: Model, results: list[Result], rng: np.random.Generator) -> Result:
    """With as many draws as one of them has, taken evenly from all. What most of them say of themselves is kept."""
    shapes = [next(iter(result.draws.values())).shape[:2] for result in results]
    shape = max(shapes)
    parts = np.array_split(rng.permutation(int(np.prod(shape))), len(results))
    picks = [np.resize(rng.permutation(own[0] * own[1]), len(part)) for own, part in zip(shapes, parts, strict=True)]
    order = np.argsort(np.concatenate(parts))
    draws = {}
    for name, like in results[-1].draws.items():
        flat = [
            result.draws[name].reshape(-1, *like.shape[2:])[own] for result, own in zip(results, picks, strict=True)
        ]
        draws[name] = np.concatenate(flat)[order].reshape(shape + like.shape[2:])

    advice = _usual([result.advice for result in results])
    typical = next((each for each in reversed(results) if each.advice == advice), results[-1])
    params = posterior_mean(model, draws)
    columns = {}
    if typical.n_free is not None:  # the mean of the maxima, with Rubin's standard errors
        params = {name: np.mean([result.params[name] for result in results], axis=0) for name in typical.params}
        columns["se"] = {
            name: np.sqrt(
                np.mean([result.columns["se"][name] ** 2 for result in results], axis=0)
                + (1 + 1 / len(results)) * np.var([result.params[name] for result in results], axis=0, ddof=1)
            )
            for name in params
        }
    params |= {name: values for name, values in typical.params.items() if np.asarray(values).dtype.kind != "f"}
    failures = _usual([result.failures for result in results])
    return replace(typical, model=model, params=params, draws=draws, failures=failures, advice=advice, columns=columns)


def share_between(results: list[Result]) -> float:
    """The share of the pooled variance that lies between the fits: the largest of any parameter, over its entries."""
    model = results[0].model
    shares = [0.0]
    for each in model.parameters:
        draws = [result.draws[each.name] for result in results]
        if each.name not in model.fixed() and draws[0].size:
            between = np.var([own.mean(axis=(0, 1)) for own in draws], axis=0, ddof=1)
            within = np.mean([own.var(axis=(0, 1)) for own in draws], axis=0)
            shares.append(float(np.mean(between / (between + within + 1e-300))))
    return max(shares)


def _usual(notes: list[tuple[str, ...]]) -> tuple[str, ...]:
    """The commonest, if most of the fits have any."""
    made = [own for own in notes if own]
    return Counter(made).most_common(1)[0][0] if 2 * len(made) > len(notes) else ()

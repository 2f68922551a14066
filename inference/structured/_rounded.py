"""Fits of events whose times were rounded, by data augmentation (Tanner and Wong).

The true times are drawn given a draw of the parameters, and the model is fitted to them by its usual route, in turn.
The draws of all those fits together are of the posterior given the rounded times.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ppmodels._core.progress import progress_bar
from ppmodels.data._replicates import Records
from ppmodels.inference.core._result import Result, log_likelihood_at, posterior_mean, single_draw
from ppmodels.inference.core._search import Job
from ppmodels.inference.posterior._true_times import redrawn

Solver = Callable[[Job], Result]

_WARMUP = 15
_SWEEPS = 4
_ROUND = 10
_FEWEST = 40
_MOST = 400
# Fits of several channels take seconds each.
_MOST_IF_COSTLY = 60
# The Monte Carlo error of a posterior mean, in posterior standard deviations.
_ENOUGH = 0.12
_TOO_MUCH = 0.3
_RESAMPLED = 20


def with_true_times(job: Job, first: Result, quick: Solver, asked: Solver | None) -> Result:
    """``quick`` drives the chain. If another method was ``asked`` for, it fits some of the chain's times again."""
    rng = np.random.default_rng([job.seed, 2])
    most = _MOST if job.records[0]._n_channels == 1 and not job.model.reads_data_directly else _MOST_IF_COSTLY
    records = job.records
    latest = first
    chain: list[tuple[Records, Result]] = []

    def solved(solve: Solver, records: Records) -> Result:
        model = first.model.refitted_to(records)
        seed = int(rng.integers(2**20))
        return solve(replace(job, model=model, records=records, seed=seed, progress=False, checkpoint=None))

    with progress_bar("drawing the true times", None, job.progress) as bar:
        for step in range(_WARMUP + most):
            records = redrawn(latest.model, _some_draw(latest, rng), records, _SWEEPS, rng) or records
            latest = solved(quick, records)
            bar.update()
            if step >= _WARMUP:
                chain.append((records, latest))
            if len(chain) >= _FEWEST and len(chain) % _ROUND == 0 and _error([each for _, each in chain]) <= _ENOUGH:
                break
        results = [result for _, result in chain]
        error = _error(results)
        if asked is not None:
            results = [solved(asked, own) for own, _ in chain[:: len(chain) // _RESAMPLED]]
    pooled = _pooled(job, first, results, rng)
    failures = pooled.failures
    if error > _TOO_MUCH:
        failures += ("the draws of the true times did not settle: the clock's step is too long for so quick a kernel",)
    about: dict[str, object] = {"imputations": len(chain), "imputation_error": error}
    about["route"] = f"{results[-1].diagnostics['route']}, with the true times drawn"
    return replace(pooled, failures=failures, diagnostics=pooled.diagnostics | about)


def _some_draw(result: Result, rng: np.random.Generator) -> dict[str, np.ndarray]:
    index = rng.integers(2**31)
    return {name: values[index % len(values), index // 64 % values.shape[1]] for name, values in result.draws.items()}


def _error(results: list[Result]) -> float:
    """The largest over the parameters, with each fit's mean taken to follow the last as in a first-order chain."""
    errors = [0.0]
    for each in results[0].model.parameters:
        if each.latent or each.name in results[0].model.fixed():
            continue
        means = np.array([result.draws[each.name].mean(axis=(0, 1)).ravel() for result in results])
        within = np.mean([result.draws[each.name].var(axis=(0, 1)).ravel() for result in results], axis=0)
        offsets = means - means.mean(axis=0)
        between = np.mean(offsets**2, axis=0) + 1e-300
        memory = np.clip(np.mean(offsets[1:] * offsets[:-1], axis=0) / between, 0, 0.99)
        variances = between / (between + within) * (1 + memory) / (1 - memory) / len(results)
        errors.append(float(np.sqrt(variances[between > 1e-200].max(initial=0))))
    return max(errors)


def _pooled(job: Job, first: Result, results: list[Result], rng: np.random.Generator) -> Result:
    last = results[-1]
    model = first.model
    shapes = [next(iter(result.draws.values())).shape[:2] for result in results]
    shape = max(shapes)
    owners = rng.permutation(np.arange(np.prod(shape)) % len(results))
    picks = rng.integers(2**31, size=len(owners))
    draws = {}
    for name, like in last.draws.items():
        flat = [result.draws[name].reshape(-1, *like.shape[2:]) for result in results]
        chosen = [flat[owner][pick % len(flat[owner])] for owner, pick in zip(owners, picks, strict=True)]
        draws[name] = np.reshape(chosen, shape + like.shape[2:])

    params = posterior_mean(model, draws)
    columns = {}
    if last.n_free is not None:  # the mean of the maxima, as in stochastic EM
        params = {name: np.mean([result.params[name] for result in results], axis=0) for name in last.params}
        columns["se"] = {
            name: np.sqrt(
                np.mean([result.columns["se"][name] ** 2 for result in results], axis=0)
                + np.var([result.params[name] for result in results], axis=0)
            )
            for name in params
        }
    params |= {name: values for name, values in last.params.items() if np.asarray(values).dtype.kind != "f"}
    return replace(
        results[shapes.index(shape)],
        model=model,
        params=params,
        draws=single_draw(params) if shape == (1, 1) else draws,
        log_likelihood=log_likelihood_at(model, job.records, params),
        failures=_common([result.failures for result in results]),
        advice=_common([result.advice for result in results]),
        sample_stats={},
        columns=columns,
        objective=(),
    )


def _common(notes: list[tuple[str, ...]]) -> tuple[str, ...]:
    """The commonest, if over a quarter of the fits have any."""
    made = [own for own in notes if own]
    return Counter(made).most_common(1)[0][0] if 4 * len(made) > len(notes) else ()

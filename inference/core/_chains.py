"""Markov chains: their run on threads, and the judgement of their convergence."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from ppmodels._core.parallel import as_task
from ppmodels._core.progress import progress_bar
from ppmodels._core.threads import cores
from ppmodels.data._replicates import Records
from ppmodels.inference.core._convergence import chain_diagnostics
from ppmodels.inference.core._result import EXACT, Result, log_likelihood_at
from ppmodels.inference.core._search import Job
from ppmodels.models import Model

_MAX_R_HAT = 1.05
_MIN_EFFECTIVE = 100
_MAX_DIVERGENT = 0.005
_MANY_ENTRIES = 100
DIVERGED = "transitions diverged; raise target_accept_prob, or reparametrise the model"
# In lengths of the first run.
LONGEST_RUN = 16
# With fewer draws than this, no thinning would give enough effective ones.
_FEWEST_EXTENDED = 400

Advance = Callable[[Any, int], tuple[Any, dict[str, Any]]]
Rows = dict[str, np.ndarray]


def run_chains(
    advance: Advance,
    states: list[Any],
    num_warmup: int,
    num_samples: int,
    batch: int,
    job: Job,
    result_of: Callable[[Rows], Result],
    threads: bool = True,
    longest: int = LONGEST_RUN,
) -> Result:
    """``result_of`` what ``advance(state, n)`` records after the warm-up, which is shaped ``(chain, draw, ...)``."""
    states, rows = advance_chains(advance, states, num_warmup, num_samples, batch, job, threads)
    return run_on(advance, states, rows, batch, job, result_of, threads, longest)


def run_on(
    advance: Advance,
    states: list[Any],
    rows: Rows,
    batch: int,
    job: Job,
    result_of: Callable[[Rows], Result],
    threads: bool = True,
    longest: int = LONGEST_RUN,
) -> Result:
    """Chains that have not converged go on for as long again, and every other draw of the whole is kept."""
    num_chains, num_samples = next(iter(rows.values())).shape[:2]
    result, thin = result_of(dict(rows)), 1
    while not _has_mixed(result) and 2 * thin <= longest and num_chains * num_samples >= _FEWEST_EXTENDED:
        if thin > 1 and result.diagnostics["ess"] * LONGEST_RUN / thin < _MIN_EFFECTIVE:
            break  # as in different modes, where more steps leave them
        thin *= 2
        states, more = advance_chains(advance, states, 0, num_samples // 2, batch, job, threads, thin)
        rows = {name: np.concatenate([values[:, ::2], more[name]], axis=1) for name, values in rows.items()}
        result = result_of(dict(rows))
    return replace(result, diagnostics=result.diagnostics | {"thin": thin})


def _has_mixed(result: Result) -> bool:
    return result.diagnostics["r_hat"] <= _MAX_R_HAT and result.diagnostics["ess"] >= _MIN_EFFECTIVE


def has_diverged(result: Result) -> bool:
    return bool(np.mean(result.sample_stats.get("diverging", 0)) > _MAX_DIVERGENT)


def advance_chains(
    advance: Advance,
    states: list[Any],
    num_warmup: int,
    num_samples: int,
    batch: int,
    job: Job,
    threads: bool = True,
    thin: int = 1,
) -> tuple[list[Any], Rows]:
    """The last states, and the rows of every ``thin``-th step after the warm-up.

    Compiled code releases the interpreter lock, so threads run in parallel with no XLA flag. A sampler made of many
    small NumPy calls only fights over that lock, and is faster without ``threads``.
    """
    total, stop = num_warmup + thin * num_samples, threading.Event()

    starts: list[tuple[int, Any, list[Any]]]
    number, starts = (
        ("", [(0, state, []) for state in states])
        if job.checkpoint is None
        else job.checkpoint.resumed(states, job.seed)
    )

    @as_task
    def run(chain: int) -> tuple[Any, Rows]:
        first, state, parts = starts[chain]
        bar.update(first)
        for done in range(first, total, batch):
            if stop.is_set():
                return state, {}
            n = min(batch, total - done)
            state, rows = advance(state, n)
            steps = np.arange(done, done + n) - num_warmup
            kept = np.flatnonzero((steps >= 0) & (steps % thin == thin - 1))
            parts = [*parts, {name: row[kept] for name, row in rows.items()}]
            if job.checkpoint is not None:
                job.checkpoint.record(number, chain, (done + n, state, parts), done + n == total)
            bar.update(n)
        return state, {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    advance(states[0], 0)  # compile once, before the threads would each do so
    with (
        progress_bar("sampling", total * len(states), job.progress) as bar,
        ThreadPoolExecutor(cores() if threads else 1) as pool,
    ):
        try:
            last, chains = zip(*pool.map(run, range(len(states))), strict=True)
        finally:
            stop.set()  # so that an interrupt does not wait for the other chains
    return list(last), {name: np.stack([chain[name] for chain in chains]) for name in chains[0]}


def sampled_result(
    model: Model,
    records: Records,
    draws: dict[str, np.ndarray],
    stats: dict[str, Any],
    params: Any = None,
    likelihood: Callable[[Any], float] | None = None,
) -> Result:
    """``params`` defaults to the mean of the draws, and ``likelihood`` to the model's own."""
    fixed = model.fixed()
    free = {name: values for name, values in draws.items() if name not in fixed}
    columns = chain_diagnostics(free)
    r_hat, *sizes = (np.concatenate([np.ravel(v) for v in column.values()]) for column in columns.values())
    # A constant entry has no R-hat, and NaN stands in its place.
    worst, fewest = float(np.nanmax([1.0, *r_hat])), float(np.nanmin([np.inf, *np.concatenate(sizes)]))
    diverging = stats.get("diverging", np.zeros(1))
    failures = []
    if worst > _MAX_R_HAT or np.isnan(r_hat).all():
        figure = f"R-hat {worst:.2f}{_how_many(r_hat > _MAX_R_HAT)}"
        failures.append(f"the chains disagree or do not move ({figure}); raise num_warmup and num_samples")
    if fewest < _MIN_EFFECTIVE:
        where = _how_many(np.fmin(*sizes) < _MIN_EFFECTIVE)
        failures.append(f"there are only {fewest:.0f} effective draws{where}; raise num_samples")
    remedy = f"{diverging.sum():.0f} {DIVERGED}"
    if diverging.mean() > _MAX_DIVERGENT:
        failures.append(remedy)
    params = params or {name: fixed.get(name, values.mean(axis=(0, 1))) for name, values in draws.items()}
    return Result(
        model=model,
        params=params,
        draws=draws,
        log_likelihood=log_likelihood_at(model, records, params) if likelihood is None else likelihood(params),
        uncertainty=EXACT,
        failures=tuple(failures),
        advice=(f"{remedy}.",) if 0 < diverging.mean() <= _MAX_DIVERGENT else (),
        diagnostics={"r_hat": worst, "ess": fewest, "divergences": int(diverging.sum())},
        sample_stats=stats,
        columns=columns,
    )


def _how_many(fails: np.ndarray) -> str:
    """Among very many entries, a few that mix slowly need not spoil the rest."""
    if len(fails) < _MANY_ENTRIES:
        return ""
    return f" at worst, and {fails.sum():,} of the {len(fails):,} entries fall short"

"""Markov chains: their proposals, their run on threads, and the judgement of their convergence."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ppmodels._core.parallel import as_task
from ppmodels._core.progress import progress_bar
from ppmodels._core.threads import cores
from ppmodels.data._replicates import Records
from ppmodels.inference.core._approximation import Gaussian
from ppmodels.inference.core._convergence import chain_diagnostics
from ppmodels.inference.core._result import EXACT, Result, log_likelihood_at
from ppmodels.inference.core._search import Job
from ppmodels.models import Model

_MAX_R_HAT = 1.05
_MIN_EFFECTIVE = 100
_MAX_DIVERGENT = 0.005
_MANY_ENTRIES = 100

Advance = Callable[[Any, int], tuple[Any, dict[str, Any]]]
Rows = dict[str, np.ndarray]
_FREEDOM = 4
_WIDENING = 1.2
_FEW_COORDINATES = 3


def run_chains(
    advance: Advance, states: list[Any], num_warmup: int, num_samples: int, batch: int, job: Job, threads: bool = True
) -> Rows:
    """What ``advance(state, n)`` records after the warm-up, shaped ``(chain, draw, ...)``."""
    return advance_chains(advance, states, num_warmup, num_samples, batch, job, threads)[1]


def advance_chains(
    advance: Advance,
    states: list[Any],
    num_warmup: int,
    num_samples: int,
    batch: int,
    job: Job,
    threads: bool = True,
) -> tuple[list[Any], Rows]:
    """The last states, and the rows of ``run_chains``.

    Compiled code releases the interpreter lock, so threads run in parallel with no XLA flag. A sampler made of many
    small NumPy calls only fights over that lock, and is faster without ``threads``.
    """
    total, stop = num_warmup + num_samples, threading.Event()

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
            parts = [*parts, {name: row[max(num_warmup - done, 0) : n] for name, row in rows.items()}]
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
    remedy = f"{diverging.sum():.0f} transitions diverged; raise target_accept_prob, or reparametrise the model"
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


def is_walk(iteration: int) -> bool:
    """Two in three proposals are independent draws near the Gaussian. The third is a random walk."""
    return iteration % 3 == 1


def propose(
    gaussian: Gaussian, point: np.ndarray, iteration: int, width: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """A new point, and the log of the reverse proposal's density over this one's."""
    here, move = np.linalg.solve(gaussian.factor, point - gaussian.mean), rng.standard_normal(len(point))
    if is_walk(iteration):
        return gaussian.at(here + width * move), 0.0
    there = _WIDENING * move / np.sqrt(rng.chisquare(_FREEDOM) / _FREEDOM)
    if len(point) > _FEW_COORDINATES:
        # Only part of the way to a fresh draw of the t distribution, which is a Gaussian given its scale.
        scale = np.sqrt((_WIDENING**2 * _FREEDOM + here @ here) / rng.chisquare(_FREEDOM + len(point)))
        angle = np.pi / 2 * rng.uniform(0.2, 1)
        there = np.cos(angle) * here + np.sin(angle) * scale * move
    tails = [np.log1p(each @ each / _WIDENING**2 / _FREEDOM) for each in (there, here)]
    return gaussian.at(there), (_FREEDOM + len(point)) / 2 * (tails[0] - tails[1])


def split_hmc(
    density: Callable[[np.ndarray], tuple[float, np.ndarray]], start: np.ndarray, step: float, most_steps: int, rng: Any
) -> tuple[np.ndarray, float, dict[str, Any]]:
    """A Hamiltonian transition for a nearly standard normal vector: the new one, its log density, and statistics.

    ``density`` gives the log density, and the gradient of its departure from a standard normal. The normal part is an
    exact rotation, and a quarter turn gives an independent draw of it.
    """
    step *= rng.uniform(0.6, 1)
    n_steps = int(np.clip(np.ceil(np.pi / 2 / step), 1, most_steps))
    step = min(step, np.pi / 2 / n_steps)
    noise, momentum = start, rng.standard_normal(start.shape)
    first, slope = density(noise)
    energy, value, error = np.vdot(momentum, momentum) / 2 - first, first, 0.0
    for _ in range(n_steps):
        momentum = momentum + step / 2 * slope
        noise, momentum = np.cos(step) * noise + np.sin(step) * momentum, np.cos(step) * momentum - np.sin(step) * noise
        value, slope = density(noise)
        momentum = momentum + step / 2 * slope
        error = np.vdot(momentum, momentum) / 2 - value - energy
        if not error < 1000:
            break
    chance = float(np.exp(-max(error, 0))) if error < 1000 else 0.0
    row = {"acceptance_rate": chance, "diverging": not error < 1000, "n_steps": n_steps, "step_size": step}
    return (noise, value, row) if rng.random() < chance else (start, first, row)

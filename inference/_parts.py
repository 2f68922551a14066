"""Models whose posterior factors over their channels are fitted a channel at a time, by the same compiled code."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from ppmodels._core.parallel import as_task
from ppmodels._core.progress import progress_bar
from ppmodels._core.threads import cores, keeping_warning_filters, one_blas_thread
from ppmodels.inference._result import NONE, Result, single_draw
from ppmodels.inference._search import Job
from ppmodels.models import Model

_MOST_AT_ONCE = 4
_COMBINED: dict[str, Callable[..., Any]] = {"ess": min, "importance_efficiency": min, "divergences": sum}
_STATS: dict[str, Callable[..., Any]] = {"diverging": np.any, "lp": np.sum, "energy": np.sum, "n_steps": np.max}


def in_parts(backend: Callable[..., Result], job: Job, parts: list[Model], options: dict[str, Any]) -> Result:
    names = job.records[0]._names

    @as_task
    def fitted(k: int) -> Result:
        result = backend(replace(job, model=parts[k], seed=job.seed * len(parts) + k, progress=False), **options)
        bar.update()
        return result

    with progress_bar("fitting channels", len(parts), job.progress) as bar, one_blas_thread():
        # The first goes alone, so that the features which all share are built once.
        results = [fitted(0)]
        with keeping_warning_filters(), ThreadPoolExecutor(min(cores(), _MOST_AT_ONCE)) as pool:
            results += pool.map(fitted, range(1, len(parts)))
    first = results[0]

    def stacked(tables: list[dict[str, Any]], axis: int = 0) -> dict[str, np.ndarray]:
        return {name: np.stack([table[name] for table in tables], axis) for name in tables[0]}

    def labelled(field: str) -> tuple[str, ...]:
        own = [(name, text) for name, result in zip(names, results, strict=True) for text in getattr(result, field)]
        return (f"{own[0][1]} (channel {own[0][0]!r}{f', and {len(own) - 1} more' * (len(own) > 1)})",) if own else ()

    params, certain = stacked([result.params for result in results]), any(each.uncertainty == NONE for each in results)
    blank = {name: np.full(np.shape(value), "", dtype=object) for name, value in first.params.items()}
    columns = {
        name: stacked([each.columns.get(name, blank) for each in results])
        for result in results
        for name in result.columns
    }
    shared = [name for name in first.diagnostics if all(name in result.diagnostics for result in results)]
    stats = stacked([result.sample_stats for result in results])
    return Result(
        model=job.model,
        params=params,
        draws=single_draw(params) if certain else stacked([result.draws for result in results], 2),
        log_likelihood=sum(result.log_likelihood or 0.0 for result in results),
        uncertainty=NONE if certain else first.uncertainty,
        failures=labelled("failures"),
        advice=labelled("advice"),
        diagnostics={name: _COMBINED.get(name, max)(result.diagnostics[name] for result in results) for name in shared},
        sample_stats={name: _STATS.get(name, np.mean)(values, axis=0) for name, values in stats.items()},
        columns=columns,
        objective=(sum(result.objective[-1] for result in results),) if first.objective else (),
        n_free=None if first.n_free is None else sum(result.n_free or 0 for result in results),
    )

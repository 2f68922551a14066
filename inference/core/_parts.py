"""Posteriors that are products: over the channels, which share compiled code, or over factors of the same data."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from ppmodels._core.parallel import as_task
from ppmodels._core.progress import progress_bar
from ppmodels._core.threads import cores, keeping_warning_filters, one_blas_thread
from ppmodels.data._replicates import Records
from ppmodels.inference.core._result import EXACT, GAUSSIAN, NONE, Result, log_likelihood_at, single_draw
from ppmodels.inference.core._search import Job
from ppmodels.models._model import Model

_MOST_AT_ONCE = 4
_COMBINED: dict[str, Callable[..., Any]] = {
    "ess": min,
    "resampled_ess": min,
    "passed": all,
    "importance_efficiency": min,
    "divergences": sum,
    "route": lambda titles: f"{' or '.join(sorted(set(titles)))}, a channel at a time",
    "check": lambda kinds: "none" if "none" in kinds else " or ".join(sorted(set(kinds))),
}
_STATS: dict[str, Callable[..., Any]] = {"diverging": np.any, "lp": np.sum, "energy": np.sum, "n_steps": np.max}


def in_parts(solve: Callable[[Job], Result], job: Job, parts: list[tuple[Model, Records]]) -> Result:
    @as_task
    def fitted(k: int) -> Result:
        own = replace(job, model=parts[k][0], records=parts[k][1])
        result = solve(replace(own, seed=job.seed * len(parts) + k, progress=False, n_parts=len(parts)))
        bar.update()
        return result

    with progress_bar("fitting channels", len(parts), job.progress) as bar, one_blas_thread():
        # The first goes alone, so that the features which all share are built once.
        results = [fitted(0)]
        with keeping_warning_filters(), ThreadPoolExecutor(min(cores(), _MOST_AT_ONCE)) as pool:
            results += pool.map(fitted, range(1, len(parts)))
    return _joined(job, results)


def _together(model: Model, results: list[Result], join: Callable[..., dict[str, np.ndarray]]) -> Result:
    """Each was checked and repaired on its own, so some may be sampled and others not."""
    params = join([each.params for each in results], 0)
    uncertainty = min((each.uncertainty for each in results), key=[NONE, GAUSSIAN, EXACT].index)
    return Result(
        model=model,
        params=params,
        draws=single_draw(params) if uncertainty == NONE else join([each.draws for each in results], 2),
        log_likelihood=sum(each.log_likelihood or 0.0 for each in results),
        uncertainty=uncertainty,
        diagnostics=_worst_diagnostics(results),
        sample_stats=_sample_stats(results),
        n_free=None if any(each.n_free is None for each in results) else sum(each.n_free or 0 for each in results),
    )


def _joined(job: Job, results: list[Result]) -> Result:
    names, whole = job.records[0]._names, _together(job.model, results, _stacked)
    finest = max((each.model._resolution for each in results), key=lambda resolution: resolution.halvings)
    if finest.halvings > job.model._resolution.halvings:
        model = job.model._at_resolution(finest)
        whole = replace(whole, model=model, log_likelihood=log_likelihood_at(model, job.records, whole.params))
    return replace(
        whole,
        failures=_first_of(names, [each.failures for each in results]),
        advice=_first_of(names, [each.advice for each in results]),
        columns=_columns(results),
        objective=(sum(each.objective[-1] for each in results),) if all(each.objective for each in results) else (),
    )


def product(model: Model, results: list[Result]) -> Result:
    """Of factors with no parameter in common."""
    whole = _together(model, results, lambda tables, _: _merged(tables))
    routes = dict.fromkeys(each.diagnostics["route"] for each in results)
    titles = dict.fromkeys(title for each in results for title in each.columns)
    shared = [title for title in titles if title == "note" or all(title in each.columns for each in results)]
    return replace(
        whole,
        failures=tuple(dict.fromkeys(text for each in results for text in each.failures)),
        advice=tuple(text for each in results for text in each.advice),
        diagnostics=whole.diagnostics | {"route": f"{', and '.join(routes)}; each factor on its own"},
        columns={title: _merged([each.columns.get(title, {}) for each in results]) for title in shared},
    )


def _merged(tables: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    return {name: value for table in tables for name, value in table.items()}


def _stacked(tables: list[dict[str, Any]], axis: int = 0) -> dict[str, np.ndarray]:
    """The entries that all the tables have."""
    shared = [name for name in tables[0] if all(name in table for table in tables)]
    return {name: np.stack([table[name] for table in tables], axis) for name in shared}


def _first_of(names: Any, notes: list[tuple[str, ...]]) -> tuple[str, ...]:
    labelled = [(name, text) for name, own in zip(names, notes, strict=True) for text in own]
    if not labelled:
        return ()
    name, text = labelled[0]
    more = f", and {len(labelled) - 1} more" if len(labelled) > 1 else ""
    return (f"{text} (channel {name!r}{more})",)


def _worst_diagnostics(results: list[Result]) -> dict[str, Any]:
    found: dict[str, list[Any]] = {}
    for result in results:
        for name, value in result.diagnostics.items():
            found.setdefault(name, []).append(value)
    if len(found.get("sampled_because", ())) < len(results):
        found.pop("sampled_because", None)
    return {name: _COMBINED.get(name, max)(values) for name, values in found.items()}


def _sample_stats(results: list[Result]) -> dict[str, np.ndarray]:
    stats = _stacked([each.sample_stats for each in results])
    return {name: _STATS.get(name, np.mean)(values, axis=0) for name, values in stats.items()}


def _columns(results: list[Result]) -> dict[str, dict[str, np.ndarray]]:
    """A part that lacks a column is left blank in it."""
    columns = {}
    for name in dict.fromkeys(name for each in results for name in each.columns):
        example = next(each.columns[name] for each in results if name in each.columns)
        blank = {key: _blank_like(np.asarray(values)) for key, values in example.items()}
        columns[name] = _stacked([each.columns.get(name, blank) for each in results])
    return columns


def _blank_like(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f":
        return np.full(values.shape, np.nan)
    return np.full(values.shape, "", dtype=object)

"""A model whose posterior is a product of factors with no parameter in common. Each takes its own route."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ppmodels.inference.core._result import EXACT, GAUSSIAN, NONE, Result, single_draw
from ppmodels.inference.core._search import Job
from ppmodels.inference.structured._parts import sample_stats_of, worst_diagnostics
from ppmodels.structures import Factors


def in_factors(solve: Callable[[Job], Result], job: Job, factors: Factors) -> Result:
    n = len(factors.models)
    results = [solve(replace(job, model=model, seed=job.seed * n + k)) for k, model in enumerate(factors.models)]
    params = _merged([each.params for each in results])
    uncertainty = min((each.uncertainty for each in results), key=[NONE, GAUSSIAN, EXACT].index)
    routes = dict.fromkeys(each.diagnostics["route"] for each in results)
    are_maxima = all(each.n_free is not None for each in results)
    errors = [each.columns["se"] for each in results if "se" in each.columns]
    notes = _merged([each.columns.get("note", {}) for each in results])
    return Result(
        model=factors.joined(tuple(each.model for each in results)),
        params=params,
        draws=single_draw(params) if uncertainty == NONE else _merged([each.draws for each in results]),
        log_likelihood=sum(each.log_likelihood or 0.0 for each in results),
        uncertainty=uncertainty,
        failures=tuple(text for each in results for text in each.failures),
        advice=tuple(text for each in results for text in each.advice),
        diagnostics=worst_diagnostics(results) | {"route": f"{', and '.join(routes)}; {Factors.title}"},
        sample_stats=sample_stats_of(results),
        columns=({"se": _merged(errors)} if len(errors) == n else {}) | ({"note": notes} if notes else {}),
        n_free=sum(each.n_free or 0 for each in results) if are_maxima else None,
    )


def _merged(tables: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    return {name: value for table in tables for name, value in table.items()}

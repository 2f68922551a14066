"""One result from the fits of several completions of the same data, as in multiple imputation."""

from collections import Counter
from dataclasses import replace

import numpy as np

from ppmodels.inference.core._result import Result, posterior_mean
from ppmodels.models import Model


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

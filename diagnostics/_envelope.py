"""Global envelope tests: where the simulations come from, and how fitting is allowed for."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ppmodels._core.errors import (
    ConvergenceWarning,
    ExplosionError,
    check_choice,
    check_integer,
    check_probability,
    warn,
)
from ppmodels._core.precision import in_float64
from ppmodels._core.progress import progress_bar
from ppmodels._core.threads import cores
from ppmodels.data import Pattern
from ppmodels.data._record import Labelled
from ppmodels.data._replicates import Records, as_given, as_records
from ppmodels.diagnostics._envelope_result import Envelope, EnvelopePart
from ppmodels.diagnostics._ranks import limits, p_values, pointwise_ranks
from ppmodels.diagnostics._statistics import Statistic, statistics_of
from ppmodels.diagnostics._verdict import check_fit
from ppmodels.inference import Fit
from ppmodels.inference._dispatch import refit
from ppmodels.inference._predict import simulated
from ppmodels.summaries._curve import patterns

_BATCH = 16


@in_float64
def envelope(
    fit: Any,
    statistic: Any = "L",
    *,
    r: Any = None,
    n_sim: int = 999,
    seed: int = 0,
    level: float = 0.95,
    kind: str = "erl",
    relabel: bool = False,
    holdout: float | None = None,
    two_stage: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Envelope:
    """Test whether the data's curve could be one of the model's, at all lags at once.

    A band that holds 95% of the simulations at each lag would reject a true model far more often than 5%. This one
    holds 95% of whole curves.

    Args:
        fit: A fit, whose simulations each use another posterior draw. A pattern alone, or a constant rate
            fitted to one, is tested exactly against the same number of uniform points.
        statistic: ``"K"``, ``"L"``, ``"pair_correlation"``, ``"F"``, ``"G"``, ``"J"``, ``"mark_correlation"``,
            ``"mark_variogram"``, or a function ``f(data)`` or ``f(data, r)`` that gives an array or a ``Curve``.
            A list or a dict of these makes one joint test.
        r: The lags; by default the statistic's own for the data.
        n_sim: The number of simulations.
        seed: The same seed gives the same test.
        level: The band's global coverage.
        kind: ``"erl"`` for extreme rank length, or ``"rank"`` for the plain rank envelope, whose p-value is the top
            of ``p_interval`` and which needs thousands of simulations.
        relabel: Simulate by shuffling the types and marks among the points, to test whether they are random.
        holdout: For a Poisson or LGCP model, thin off this share of the points (at most 0.5), refit to the rest,
            and test on the share. This avoids testing an intensity on the points that it was fitted to.
        two_stage: A number of refits, such as 99. The test is made at the point estimate, and repeated on that many
            simulated data sets, each refitted, to correct its p-value. It costs as many times as much.
        progress: As for ``pp.fit``.
        **options: For the statistics that take them, such as ``correction``, ``between`` or ``intensity``.

    Example:
        >>> pp.diagnostics.envelope(pp.fit(pp.Poisson(), pp.datasets.redwood()), n_sim=99).rejected
        True
    """
    check_choice("kind", kind, ("erl", "rank"))
    alpha, rng = 1 - check_probability("level", level) + 1e-12, np.random.default_rng(seed)
    for name, count in [("n_sim", n_sim), *([] if two_stage is None else [("two_stage", two_stage)])]:
        check_integer(f"At level {level}, {name}", count, least=int(np.ceil(1 / alpha)) - 1)
    if sum([relabel, holdout is not None, two_stage is not None]) > 1:
        raise ValueError("relabel, holdout and two_stage are different tests. Choose one.")
    data, caveat = fit.data if isinstance(fit, Fit) else fit, ""
    sims: Iterator[Any]
    if relabel:
        sims = _relabelled(as_records(data), n_sim, rng)
    elif holdout is not None:
        tested, sims = _held_out(check_fit(fit), holdout, n_sim, rng)
        data = as_given(tested, data)
    elif two_stage is not None:
        sims = simulated(check_fit(fit)._at_params(), n_sim, rng)
    elif isinstance(fit, Fit) and not _only_fits_counts(fit):
        sims, caveat = simulated(fit, n_sim, rng), _caveat(fit)
    else:
        records = patterns(data)
        sims = (
            tuple(each._replace(points=each._region.uniform(len(each), rng)) for each in records) for _ in range(n_sim)
        )
    statistics = statistics_of(statistic, data, r, options)
    if (
        isinstance(fit, Fit)
        and not relabel
        and any(each.observed.name.startswith("mark ") for each in statistics.values())
    ):
        raise ValueError("The model does not simulate marks. Use relabel=True to test whether they are random.")

    with progress_bar("simulating", n_sim * (1 + (two_stage or 0)), progress) as bar:
        observed = np.concatenate([each.observed.values for each in statistics.values()])
        if np.isnan(observed).all():
            raise ValueError("The statistic has no value at any lag for these data, so there is nothing to test.")
        curves = np.vstack([observed, _curves(statistics, sims, data, bar.update)])
        ranks = pointwise_ranks(curves)
        p = p_values(ranks, kind)
        interval, rejected = (float(np.mean(p < p[0])), float(p[0])), p <= alpha
        if two_stage is not None:
            others = np.sort(list(_second_stage(fit, statistics, two_stage, n_sim, kind, rng, bar.update)))
            interval = (
                float(np.sum(others < p[0]) / (len(others) + 1)),
                (1 + float(np.sum(others <= p[0]))) / (len(others) + 1),
            )
            rejected = p < others[int(alpha * (len(others) + 1)) - 1]
    band, cuts = limits(curves, ranks, rejected), np.cumsum([len(each.observed.r) for each in statistics.values()])
    central = np.ma.median(np.ma.masked_invalid(curves[1:]), axis=0).filled(np.nan)
    pieces = zip(
        statistics.items(), *(np.split(values, cuts[:-1]) for values in (central, band.lower, band.upper)), strict=True
    )
    parts = {name: EnvelopePart(each.observed, *values) for (name, each), *values in pieces}
    return Envelope(interval[1], interval, level, len(curves) - 1, parts, caveat)


def _only_fits_counts(fit: Fit) -> bool:
    """For a constant rate the count is sufficient. Given it, every draw is the same, and the test is exact."""
    sites = fit.model._sites(fit.params, fit._records)
    return (
        fit.method is not None and isinstance(fit._records[0], Pattern) and all(each._is_uniform for each, _ in sites)
    )


def _caveat(fit: Fit) -> str:
    if fit.method is None:
        return ""
    if fit.model._latent_sites():
        return "the intensity was fitted to these same data; holdout=0.5 tests it on others"
    return "the model was fitted to these same data; two_stage=99 allows for that"


def _curves(statistics: dict[str, Statistic], sims: Iterable[Any], data: Any, tick: Callable[[int], Any]) -> Any:
    """Simulations are made in order, for repeatability, while threads summarise those before."""
    exploded = 0

    @in_float64
    def summarise(batch: list[Records]) -> list[np.ndarray]:
        return [
            np.concatenate([each.compute(as_given(records, data)) for each in statistics.values()]) for records in batch
        ]

    rows, waiting, remaining = [], [], iter(sims)
    with ThreadPoolExecutor(cores()) as pool:
        while batch := list(itertools.islice(remaining, _BATCH)):
            kept = [each for each in batch if not isinstance(each, ExplosionError)]
            exploded += len(batch) - len(kept)
            waiting.append(pool.submit(summarise, kept))
            if len(waiting) > 2 * cores():
                rows += waiting.pop(0).result()
            tick(len(batch))
        rows += [row for future in waiting for row in future.result()]
    if not rows:
        raise ExplosionError("Every simulation passed the cap on events: the model is unstable.")
    if exploded:
        warn(f"{exploded} of {exploded + len(rows)} simulations exploded, and the envelope leaves them out.")
    return np.array(rows)


def _relabelled(records: Records, n: int, rng: np.random.Generator) -> Iterator[Records]:
    if not all(isinstance(each, Labelled) and (each._names or each.marks) for each in records):
        raise ValueError("relabel=True needs data with types, channels or marks to shuffle.")

    def shuffled(record: Any) -> Any:
        order = rng.permutation(len(record))
        return record._replace(_codes=record._codes[order], _marks={k: v[order] for k, v in record.marks.items()})

    return (tuple(map(shuffled, records)) for _ in range(n))


def _held_out(fit: Fit, share: float, n: int, rng: np.random.Generator) -> tuple[Records, Iterator[Any]]:
    if check_probability("holdout", share) > 0.5:
        raise ValueError(f"holdout can be at most 0.5; got {share}.")
    # Refitting a cluster model to half its points would leave the other half tied to the same hidden parents.
    if fit.method is None or not all(process._thins for process, _ in fit.model._sites(fit.params, fit._records)):
        raise ValueError("holdout needs a fitted Poisson or LGCP model, whose thinned parts are independent.")
    train, test = zip(*(record.thin(1 - share, rng) for record in patterns(fit.data)), strict=True)
    partial = refit(fit, train)
    if not partial.converged:
        warn(f"The refit to the training points {partial.notes[0]}", ConvergenceWarning)

    def thinned(outcome: Any) -> Any:
        if isinstance(outcome, ExplosionError):
            return outcome
        return tuple(record.select(rng.random(len(record)) < share / (1 - share)) for record in outcome)

    return test, map(thinned, simulated(partial, n, rng))


def _second_stage(
    fit: Fit, statistics: dict[str, Statistic], n_refits: int, n_sim: int, kind: str, rng: Any, tick: Any
) -> Iterator[float]:
    """The same test's p-value for data that do come from the fitted model (Baddeley et al., 2017)."""
    failures = 0
    for records in simulated(fit._at_params(), n_refits, rng):
        if isinstance(records, ExplosionError):
            raise records
        again = refit(fit, records)
        failures += not again.converged
        sims = itertools.chain([records], simulated(again._at_params(), n_sim, rng))
        yield float(p_values(pointwise_ranks(_curves(statistics, sims, fit.data, tick)), kind)[0])
    if failures:
        warn(
            f"{failures} of {n_refits} refits did not converge, so the corrected p-value may be off.",
            ConvergenceWarning,
        )

"""Global envelope tests: where the simulations come from, and how fitting is allowed for."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from ppmodels._core.errors import ExplosionError, check_choice, check_integer, check_probability
from ppmodels._core.parallel import run_each
from ppmodels._core.precision import in_float64
from ppmodels.data import Pattern
from ppmodels.data._record import Labelled
from ppmodels.data._replicates import Records, as_given, as_records, flattened
from ppmodels.diagnostics.core._verdict import at_one_draw, check_fit, is_lenient, warn_of_refits
from ppmodels.diagnostics.spatial._envelope_result import Envelope, EnvelopePart
from ppmodels.diagnostics.spatial._ranks import Limits, limits, p_values, pointwise_ranks
from ppmodels.diagnostics.spatial._statistics import Statistic, statistics_of
from ppmodels.diagnostics.temporal._bootstrap import refitted
from ppmodels.inference import Fit
from ppmodels.inference.posterior._fitting import refit
from ppmodels.inference.posterior._predict import simulated
from ppmodels.summaries._curve import patterns

_BATCH = 16
# Gives so many simulated data sets, or the errors that stopped them.
Source = Callable[[int, np.random.Generator], Iterable[Any]]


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
    executor: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Envelope:
    """Test whether the data's curve could be one of the model's, at all lags at once.

    A band that holds 95% of the simulations at each lag would reject a true model far more often than 5%. This one
    holds 95% of whole curves.

    Args:
        fit: A fit, whose simulations all use one posterior draw, which the seed picks. A pattern alone, or a
            constant rate fitted to one, is tested exactly against the same number of uniform points.
        statistic: ``"K"``, ``"L"``, ``"pair_correlation"``, ``"F"``, ``"G"``, ``"J"``, ``"mark_correlation"``,
            ``"mark_variogram"``, or a function ``f(data)`` or ``f(data, r)`` that gives an array or a ``Curve``.
            A list or a dict of these makes one joint test. In time the names are ``"intervals"``, ``"fano"`` and
            ``"autocorrelogram"``, and the default is the joint test of those. For located events it is
            ``"space_time_k"``, whose lags in time are the option ``h``.
        r: The lags; by default the statistic's own for the data.
        n_sim: The number of simulations.
        seed: The same seed gives the same test.
        level: The band's global coverage.
        kind: ``"erl"`` for extreme rank length, or ``"rank"`` for the plain rank envelope, whose p-value is the top
            of ``p_interval`` and which needs thousands of simulations.
        relabel: Simulate by shuffling the types and marks among the points, to test whether they are random. For
            located events it shuffles the places among the times, which tests whether the two interact.
        holdout: For a Poisson or LGCP model, thin off this share of the points (at most 0.5), refit to the rest,
            and test on the share. This avoids testing an intensity on the points that it was fitted to.
        two_stage: A number of refits, such as 99. The test is made at the point estimate, and repeated on that many
            simulated data sets, each refitted, to correct its p-value. It costs as many times as much.
        executor: For the simulations and the refits, as for ``pp.fit_many``.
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
    data, caveat = as_given(fit._records, fit.data) if isinstance(fit, Fit) else fit, ""
    source: Source
    if relabel:
        source = _relabelled(as_records(data))
    elif holdout is not None:
        tested, source = _held_out(check_fit(fit), holdout, rng)
        data = as_given(tested, data)
    elif two_stage is not None:
        source = partial(simulated, check_fit(fit)._at_params())
    elif isinstance(fit, Fit) and not _only_fits_counts(fit):
        source, caveat = partial(simulated, at_one_draw(fit, seed)), _caveat(fit)
    else:
        source = _uniform(_with_places(data))
    statistics = statistics_of(statistic, data, r, options)
    if (
        isinstance(fit, Fit)
        and not relabel
        and any(each.observed.name.startswith("mark ") for each in statistics.values())
    ):
        raise ValueError("The model does not simulate marks. Use relabel=True to test whether they are random.")

    observed = np.concatenate([each.observed.values for each in statistics.values()])
    if np.isnan(observed).all():
        raise ValueError("The statistic has no value at any lag for these data, so there is nothing to test.")
    curves = np.vstack([observed, _curves(statistics, source, n_sim, data, rng, executor, progress)])
    n_exploded = n_sim + 1 - len(curves)
    curves, ranks = _ranked(curves, n_sim)
    p = p_values(ranks, kind)
    interval, rejected = (float(np.mean(p < p[0])), float(p[0])), p <= alpha
    if two_stage is not None:
        others = np.sort(
            refitted(fit, partial(_first_stage, statistics, n_sim, kind), two_stage, rng, executor, progress)
        )
        interval = (
            float(np.sum(others < p[0]) / (len(others) + 1)),
            (1 + float(np.sum(others <= p[0]))) / (len(others) + 1),
        )
        rejected = p < others[max(int(alpha * (len(others) + 1)) - 1, 0)]
    band, cuts = limits(curves, ranks, rejected), np.cumsum([len(each.observed.r) for each in statistics.values()])
    if n_exploded:
        caveat = "; and ".join(filter(None, [f"{n_exploded} simulations exploded, and count as extreme", caveat]))
        if not rejected[-1]:  # they are too many for the band to leave out
            band = Limits(np.full(len(observed), -np.inf), np.full(len(observed), np.inf))
    central = np.ma.median(np.ma.masked_invalid(curves[1:]), axis=0).filled(np.nan)
    pieces = zip(
        statistics.items(), *(np.split(values, cuts[:-1]) for values in (central, band.lower, band.upper)), strict=True
    )
    parts = {name: EnvelopePart(each.observed, mid, low, high, each.surface) for (name, each), mid, low, high in pieces}
    return Envelope(interval[1], interval, level, len(curves) - 1, parts, caveat)


def _only_fits_counts(fit: Fit) -> bool:
    """For a constant rate the count is sufficient. Given it, every draw is the same, and the test is exact."""
    return (
        fit.method is not None
        and isinstance(fit._records[0], Pattern)
        and all(each.traits.is_uniform for each in fit._processes)
    )


def _caveat(fit: Fit) -> str:
    if not is_lenient(fit):
        return ""
    if fit.model._predictor.gaussian_sites and isinstance(fit._records[0], Pattern):
        return "the intensity was fitted to these same data; holdout=0.5 tests it on others"
    return "the model was fitted to these same data; two_stage=99 allows for that"


def _curve(statistics: dict[str, Statistic], data: Any) -> np.ndarray:
    return np.concatenate([each.compute(data) for each in statistics.values()])


def _curves(
    statistics: dict[str, Statistic], source: Source, n: int, data: Any, rng: Any, executor: Any, progress: bool | None
) -> np.ndarray:
    """Of the simulations that did not explode."""
    root = int(rng.integers(2**62))

    def batch(first: int) -> list[np.ndarray]:
        made = source(min(_BATCH, n - first), np.random.default_rng([root, first]))
        return [_curve(statistics, as_given(each, data)) for each in made if not isinstance(each, ExplosionError)]

    batches = run_each(batch, range(0, n, _BATCH), executor, "simulating", progress, threads=True)
    rows = [row for each in batches for row in each]
    if not rows:
        raise ExplosionError("Every simulation passed the cap on events: the model is unstable.")
    return np.array(rows)


def _ranked(curves: np.ndarray, n_sim: int) -> tuple[np.ndarray, np.ndarray]:
    """The curves and their pointwise ranks. Simulations that exploded come last, with no values, and outrank all."""
    exploded = (0, n_sim + 1 - len(curves)), (0, 0)
    return np.pad(curves, exploded, constant_values=np.nan), np.pad(pointwise_ranks(curves), exploded)


def _uniform(records: Records) -> Source:
    def moved(record: Any, rng: np.random.Generator) -> Any:
        places = record.domain.uniform(len(record), rng)
        if isinstance(record, Pattern):
            return record._replace(points=places)
        return record._like(places[:, 0], record._codes, places[:, 1:])

    return lambda n, rng: (tuple(moved(each, rng) for each in records) for _ in range(n))


def _with_places(data: Any) -> Records:
    records = as_records(data)
    return patterns(data, takes_networks=True) if records[0]._plane is None else flattened(records, False)


def _relabelled(records: Records) -> Source:
    if records[0]._plane is not None:
        return lambda n, rng: (
            tuple(each._replace(locations=rng.permutation(each.locations)) for each in records) for _ in range(n)
        )
    if not all(isinstance(each, Labelled) and (each._names or each.marks) for each in records):
        raise ValueError("relabel=True needs data with types, channels or marks to shuffle.")

    def shuffled(record: Any, rng: np.random.Generator) -> Any:
        order = rng.permutation(len(record))
        return record._replace(_codes=record._codes[order], _marks={k: v[order] for k, v in record.marks.items()})

    return lambda n, rng: (tuple(shuffled(record, rng) for record in records) for _ in range(n))


def _held_out(fit: Fit, share: float, rng: np.random.Generator) -> tuple[Records, Source]:
    if check_probability("holdout", share) > 0.5:
        raise ValueError(f"holdout can be at most 0.5; got {share}.")
    # Refitting a cluster model to half its points would leave the other half tied to the same hidden parents.
    if fit.method is None or not all(
        process.traits.is_cox and process.traits.has_likelihood for process in fit._processes
    ):
        raise ValueError("holdout needs a fitted Poisson or LGCP model, whose thinned parts are independent.")
    train, test = zip(
        *(record.thin(1 - share, rng) for record in patterns(takes_networks=True, data=fit.data)), strict=True
    )
    trained = refit(fit, train)
    warn_of_refits([trained.converged], "the envelope")

    def thinned(outcome: Any, rng: np.random.Generator) -> Any:
        if isinstance(outcome, ExplosionError):
            return outcome
        return tuple(record.select(rng.random(len(record)) < share / (1 - share)) for record in outcome)

    return test, lambda n, rng: (thinned(outcome, rng) for outcome in simulated(trained, n, rng))


def _first_stage(statistics: dict[str, Statistic], n_sim: int, kind: str, fit: Fit, rng: Any) -> float:
    """The plain test's p-value, for data that do come from the fitted model (Baddeley et al., 2017)."""
    others = _curves(statistics, partial(simulated, fit), n_sim, fit.data, rng, None, False)
    _, ranks = _ranked(np.vstack([_curve(statistics, fit.data), others]), n_sim)
    return float(p_values(ranks, kind)[0])

"""Posterior predictive data sets and forecasts."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels._core.errors import ExplosionError, check_integer
from ppmodels._core.limits import check_bins, limits
from ppmodels._core.progress import with_progress
from ppmodels.data import Counts, Events
from ppmodels.data._counts import _read_exposure
from ppmodels.data._replicates import Records, as_given, as_records, total_count, window_boxes
from ppmodels.distributions._process import with_places
from ppmodels.domains._stretches import NO_GAPS
from ppmodels.inference.posterior._draws import flat_draws
from ppmodels.inference.posterior._futures import Exploded, Simulations
from ppmodels.models._life_cycle import sharpened

if TYPE_CHECKING:
    from ppmodels.inference.posterior._fit import Fit

# If so many of the bins were watched whole, the rest are taken to have been cut by gaps.
_NEARLY_ALL = 0.9
_DRAWS_AT_THE_LIMIT = 10


def simulated(
    fit: "Fit", n: int, seed: Any, max_events: int | None = None, future: Records | None = None, order: Any = None
) -> Iterator[Records | ExplosionError]:
    """For each of ``n`` posterior draws, records like the data or like ``future``, or the error that stopped them."""
    n, likes = check_integer("n", n), future or fit._records
    sizes = [sum(record._exposure().max() for record in records) for records in (fit._records, likes)]
    usual = total_count(fit._records) * sizes[1] / (sizes[0] or 1)
    is_unsized = bool(future) and max_events is None and isinstance(likes[0], Events)
    if max_events is None:
        largest = 2 * (min(usual, total_count(fit._records)) if is_unsized else usual)
        max_events = int(min(max(100_000, 100 * usual), max(limits().events, largest)))
    cap, draws, rng = check_integer("max_events", max_events), flat_draws(fit), np.random.default_rng(seed)
    model = fit.model
    typical = fit.params
    continuation = None
    if (continued := model._continued(window_boxes(likes), fit.params, likes)) is not None:
        model, continuation = continued
        typical = continuation.completed(fit.params, None)
    if future:
        model = sharpened(model, typical, future)
    for index in np.resize(rng.permutation(fit._n_draws), n) if order is None else order:
        params = {name: values[index] for name, values in draws.items()}
        if continuation is not None:
            params = continuation.completed(params, rng)
        made = {}
        try:
            for process, own in model.sites(params, likes):
                for k in own:
                    made[k] = process.draw(likes[k], rng, cap, fit._records[k] if future else None)
            outcome: Any = tuple(_on_ticks(made[k], rng) for k in range(len(likes)))
        except ExplosionError as error:
            error.cap, outcome = cap, error
        if is_unsized:
            _check_room(usual if isinstance(outcome, ExplosionError) else min(usual, total_count(outcome)), n)
            is_unsized = False
        yield outcome


def _check_room(size: float, n: int) -> None:
    """From the first draw of a forecast, or from the data's own rate if that gives fewer events."""
    if size > limits().events or size * n > _DRAWS_AT_THE_LIMIT * limits().events:
        raise ValueError(
            f"This forecast would hold {n:,} draws of about {size:,.0f} events. The limit is {limits().events:,} in "
            f"one, and {_DRAWS_AT_THE_LIMIT} times that in all. Stop sooner, or raise it with pp.limits(events=...)."
        )


def _on_ticks(made: Any, rng: np.random.Generator) -> Any:
    """Rounded and spread again, as the data were."""
    return made._scattered(rng)._rounded()._spread() if isinstance(made, Events) else made


def _as_recorded(made: Any, given: Any) -> Any:
    """With the times on the ticks of the data's clock, though the model may have worked in bins."""
    if not isinstance(given, Events) or given._ticks is None:
        return made
    if isinstance(made, Counts):
        bins, codes = np.divmod(np.repeat(np.arange(made.counts.size), made.counts.ravel()), made._n_channels)
        like = given._without(made.gaps) if made.start <= given.window[0] else future_of(given, made.window[1], None)
        lateness = (given._ticks.phase - made.start + 1e-6 * made.bin_width) % made.bin_width
        made = like._like(np.minimum(made.edges[bins] + lateness, like.window[1]), codes)
    return made._rounded()


def collected(fit: "Fit", outcomes: Iterable[Records | ExplosionError], n: int) -> Simulations:
    found = Simulations()
    found._law = fit._magnitudes
    given = as_records(fit.data)
    rng = np.random.default_rng([fit.seed, 4])
    for outcome in with_progress(outcomes, "simulating", n):
        if isinstance(outcome, ExplosionError):
            error = outcome.with_traceback(None)
            made: list[Any] = [Exploded(error.cap, str(error), isinstance(each, Counts)) for each in given]
        else:
            made = [with_places(each, rng) for each in map(_as_recorded, outcome, given)]
        found.append(as_given(made, fit.data))
    if found.exploded == len(found):
        raise error
    return found


def future_of(record: Any, until: Any, bin_width: float | None, exposure: Any = None) -> Any:
    """An empty record from the end of this one. ``bin_width`` is the model's own, if it has one."""
    start, end = record.window[1], float(record._clock.numbers(until, "until"))
    if not start < end < np.inf:
        raise ValueError(f"until must be after the window's end, {record._clock.show(start)}; got {until}.")
    if width := record._equal_width("A forecast") if isinstance(record, Counts) else bin_width:
        bins = (end - start) / width
        check_bins(bins, record._n_channels, width)
        if abs(bins - round(bins)) > 1e-6 or round(bins) < 1:
            raise ValueError(f"until must be a whole number of bins of {width:g} after {record._clock.show(start)}.")
    if not isinstance(record, Counts):
        return record._like(np.zeros(0))._replace(window=(start, end), _history=None, _unscored=None, _gaps=NO_GAPS)
    shape = round(bins), record._n_channels
    future = record._replace(counts=np.zeros(shape, int), mask=np.ones(shape, bool), window=(start, end))
    future = future._replace(signals=None, _own_exposure=None, _unscored=None)
    if exposure is None:
        return future._with_exposure(np.broadcast_to(usual_exposure(record), shape))
    return future._with_exposure(_read_exposure(record._clock.duration(exposure), future.counts, future.mask))


def usual_exposure(record: Counts) -> np.ndarray:
    """What each channel's exposure in a later bin will be, if the record leaves no doubt."""
    width = record._equal_width("A prediction beyond the window")
    usual = np.full(record._n_channels, width)
    for k, column in enumerate(record.exposure.T):
        seen = column[column > 0]
        is_cut_by_gaps = len(seen) and seen.max() == width and np.mean(seen == width) >= _NEARLY_ALL
        if not len(seen) or is_cut_by_gaps:
            continue
        if np.ptp(seen) > 1e-9 * seen.max():
            raise ValueError(
                f"The exposure of these counts varies, from {seen.min():g} to {seen.max():g}, so that of later bins is "
                "not known. Give it, as in fit.forecast(until, exposure=...): one number, or one for each later bin."
            )
        usual[k] = seen[0]
    return usual


def future_exposure(fit: "Fit", exposure: Any) -> Any:
    """As the user gave it. Events that a model put in bins itself are watched throughout."""
    first = fit._records[0]
    if isinstance(as_records(fit.data)[0], Counts):
        return exposure
    if exposure is not None:
        raise ValueError(f"exposure is for the bins of Counts, and these data are {as_records(fit.data)[0]!r}.")
    return first.bin_width if isinstance(first, Counts) else None

"""The time and the channel of the first event after a record."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels._core.errors import ExplosionError, check_integer, check_probability, warn
from ppmodels._core.plotting import MODEL_COLOUR, axes, plain
from ppmodels.data import Counts, Events
from ppmodels.data._record import Timed
from ppmodels.data._replicates import Records, as_given, as_records, flattened, mean_rate
from ppmodels.data.core._columns import decode_labels
from ppmodels.inference.posterior._draws import at_places, flat_draws
from ppmodels.inference.posterior._histories import following, subject_of
from ppmodels.inference.posterior._predict import future_exposure, future_of, simulated
from ppmodels.models._life_cycle import sharpened

if TYPE_CHECKING:
    from ppmodels.inference.posterior._fit import Fit

# Waits are drawn on a log axis if the longest are so many times the median.
_WIDE = 20
# The search starts this many mean intervals ahead, and goes on until an event has all but surely come.
_FIRST_HORIZON = 2.0
_GROWTH = 4
_MOST_GROWTHS = 8
_NEGLIGIBLE = 1e-4
_WORTH_A_WARNING = 0.01
_LAGS = 64
_DRAWS = (8, 200)
_VALUES = 20_000_000
_RECORDS_AT_ONCE = 1024


@dataclass(frozen=True, repr=False)
class NextEvent:
    """The first event after a record's window, over the posterior draws, given that it comes by ``until``.

    Attributes:
        mean_time: On the record's own clock. ``mean_wait`` is the same from the window's end.
        type_probabilities: Of each channel, in the order of ``channel_names``.
        times, channels: Draws of the event. ``channels`` is None if the record has none.
        probability: That it comes by ``until`` at all.
    """

    mean_time: float
    type_probabilities: np.ndarray
    times: np.ndarray
    channels: np.ndarray | None
    probability: float
    _future: Any

    @property
    def until(self) -> float:
        return self._future.window[1]

    @property
    def mean_wait(self) -> float:
        return self.mean_time - self._future.window[0]

    @property
    def channel_names(self) -> tuple[Any, ...] | None:
        return self._future._names

    @property
    def likeliest_channel(self) -> Any:
        return None if self.channel_names is None else self.channel_names[int(self.type_probabilities.argmax())]

    def interval(self, level: float = 0.9) -> np.ndarray:
        """The central interval of its time, from the draws."""
        return np.quantile(self.times, [(1 - check_probability("level", level)) / 2, (1 + level) / 2])

    def __repr__(self) -> str:
        clock = self._future._clock
        low, high = self.interval() - self._future.window[0]
        parts = [f"mean wait {clock.with_unit(f'{self.mean_wait:.4g}')}", f"90% from {low:.3g} to {high:.3g}"]
        if self.channel_names is not None:
            parts.append(f"likeliest channel {self.likeliest_channel!r} at {self.type_probabilities.max():.0%}")
        if self.probability < 1 - _WORTH_A_WARNING:
            parts.append(f"if it comes by {clock.show(self.until)}, which has probability {self.probability:.3g}")
        return f"NextEvent({', '.join(parts)})"

    def plot(self, ax: Any = None) -> Any:
        """A histogram of the draws of the wait, stacked by the likeliest channels."""
        ax = axes(ax, (5.5, 3.4))
        waits = self.times - self._future.window[0]
        shortest, median, longest = np.quantile(waits, [0.01, 0.5, 0.99])
        is_wide = shortest > 0 and longest > _WIDE * median
        bins = np.geomspace(shortest, longest, 41) if is_wide else np.linspace(0, longest, 41)
        if self.channels is None or self.channel_names is None:
            ax.hist(waits, bins, color=MODEL_COLOUR)
        else:
            names = [self.channel_names[k] for k in np.argsort(-self.type_probabilities)[:6]]
            groups = {plain(name): waits[self.channels == name] for name in names}
            groups["others"] = waits[~np.isin(self.channels, names)]
            groups = {name: own for name, own in groups.items() if len(own)}
            ax.hist(list(groups.values()), bins, stacked=True, label=list(groups))
            ax.legend(frameon=False, fontsize="small", title="channel")
        unit = self._future._clock.with_unit("").strip()
        ax.set(xlabel=plain(f"wait ({unit})" if unit else "wait"), ylabel="draws")
        ax.set_xscale("log" if is_wide else "linear")
        return ax


def next_event(fit: "Fit", data: Any, until: Any, n: int, seed: Any) -> Any:
    if not isinstance(fit._records[0], Timed) or not fit._traits.has_events:
        raise ValueError(f"next_event is for a model of events in time; this is {fit.model!r} on {fit._records[0]!r}.")
    n = check_integer("n", n)
    rng = np.random.default_rng(seed)
    if len(batches := _by_subject(fit, data)) > 1:
        parts = [next_event(fit, [data[k] for k in own], until, n, rng) for own in batches]
        by_position = dict(zip(chain(*batches), chain(*parts), strict=True))
        return [by_position[k] for k in range(len(data))]
    view = following(fit, data, None)
    records = view._records
    has_intensity = isinstance(records[0], Events) and not fit._traits.has_state
    find = _from_compensators if has_intensity else _from_simulations
    horizon = _FIRST_HORIZON / mean_rate(flattened(fit._records)).sum()
    step = records[0]._equal_width("next_event") if isinstance(records[0], Counts) else fit.model.traits.bin_width
    if step:
        horizon = step * np.ceil(horizon / step)
    # A user's function may have a process for each record, and then needs them all.
    size = _RECORDS_AT_ONCE if not fit.model._is_function else len(records)
    exposure = future_exposure(view, None)
    found: dict[int, NextEvent] = {}
    for growth in range(1 if until is not None else 1 + _MOST_GROWTHS):
        left = [k for k in range(len(records)) if k not in found or not _is_settled(found[k], has_intensity, n)]
        left = left if not fit.model._is_function or not left else list(range(len(records)))
        for first in range(0, len(left), size):
            own = tuple(records[k] for k in left[first : first + size])
            ends = [each.window[1] + horizon * _GROWTH**growth if until is None else until for each in own]
            futures = tuple(future_of(each, end, step, exposure) for each, end in zip(own, ends, strict=True))
            try:
                results = find(view._with_model(view.model, own), futures, n, rng)
            except ValueError as error:
                raise ValueError(f"{error} To look for the next event only up to some time, give until=.") from None
            found |= dict(zip(left[first:], results, strict=False))
    least = min(each.probability for each in found.values())
    if until is None and least < 1 - _WORTH_A_WARNING:
        warn(f"With probability {1 - least:.2g} no event comes, even far ahead. The result is given that one does.")
    return as_given([found[k] for k in range(len(records))], view.data)


def _by_subject(fit: "Fit", data: Any) -> list[list[int]]:
    """Positions, in batches with each new subject at most once. Its records may be one history cut at many times."""
    if not isinstance(data, list | tuple) or not subject_of(fit, fit._records[0]):
        return []
    known = {subject_of(fit, each) for each in fit._records}
    seen: Counter[Any] = Counter()
    batches = defaultdict(list)
    for k, record in enumerate(as_records(data)):
        subject = subject_of(fit, record)
        batches[seen[subject]].append(k)
        seen[subject] += subject not in known
    return list(batches.values())


def _is_settled(found: NextEvent, is_exact: bool, n: int) -> bool:
    return 1 - found.probability < (_NEGLIGIBLE if is_exact else max(_NEGLIGIBLE, 0.5 / n))


def _from_compensators(fit: "Fit", futures: Records, n: int, rng: np.random.Generator) -> list[NextEvent]:
    """Until the next event the intensity is known, so its time has the survival function ``exp(-compensator)``."""
    quiet = tuple(future._after(past) for past, future in zip(fit._records, futures, strict=True))
    fit = fit._covering(quiet)
    fit = fit._with_model(sharpened(fit.model, fit.params, quiet), quiet)
    draws = flat_draws(fit, int(np.clip(_VALUES // (4 * _LAGS * len(quiet) * quiet[0]._n_channels), *_DRAWS)))

    def chances(grids: list[np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
        parts = zip(*at_places(fit, "_observed_compensators", quiet, grids, draws), strict=True)
        return [_in_cells(np.concatenate(own)) for own in parts]

    shares = np.append(0, np.geomspace(1e-8, 1, _LAGS))
    grids = [np.unique(np.minimum(each.window[0] + each.duration * shares, each.window[1])) for each in quiet]
    for k, (cells, _) in enumerate(chances(grids)):
        totals = np.append(0, np.cumsum(cells.sum(axis=1)))
        places = np.interp(totals[-1] * np.linspace(0, 1, _LAGS + 1)[1:-1], totals, grids[k])
        grids[k] = np.unique(np.concatenate([grids[k], places, (grids[k][1:] + grids[k][:-1]) / 2]))
    rows = zip(chances(grids), grids, futures, strict=True)
    return [_summarised(cells, offsets, grid, future, n, rng) for (cells, offsets), grid, future in rows]


def _in_cells(compensators: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the draws: the chance of each cell and channel, and the mean place within each cell as a share of it."""
    masses = np.clip(np.diff(np.nan_to_num(compensators, nan=1e300, posinf=1e300), axis=1), 0, 1e100)
    totals = np.maximum(masses.sum(axis=2), 1e-300)
    reached = np.exp(-np.cumsum(np.pad(totals[:, :-1], ((0, 0), (1, 0))), axis=1))
    # Long after an event must have come, a growing intensity may overflow to no harm.
    if np.any(reached[np.isnan(compensators[:, 1:]).any(axis=2)] > _NEGLIGIBLE):
        raise ValueError("The model's intensity is NaN after the window, before the next event need have come.")
    chances = reached * -np.expm1(-totals)
    moderate = np.clip(totals, 1e-4, 500)
    places = np.sum(chances * (1 / moderate - 1 / np.expm1(moderate)), axis=0) / np.maximum(chances.sum(axis=0), 1e-300)
    return np.mean(masses * (chances / totals)[..., None], axis=0), places


def _summarised(
    cells: np.ndarray, places: np.ndarray, grid: np.ndarray, future: Any, n: int, rng: np.random.Generator
) -> NextEvent:
    probability = float(cells.sum())
    if not probability > 0:
        return _result(future, np.nan, np.full(cells.shape[1], np.nan), np.full(1, np.nan), np.zeros(1, int), 0.0)
    cells = cells / probability
    widths = np.diff(grid)
    picks = np.minimum(np.searchsorted(np.cumsum(cells), rng.random(n)), cells.size - 1)
    rows, codes = np.divmod(picks, cells.shape[1])
    # A power of a uniform number has the cell's own mean.
    times = grid[rows] + widths[rows] * rng.random(n) ** (1 / np.maximum(places[rows], 1e-3) - 1)
    mean = grid[0] + cells.sum(axis=1) @ (grid[:-1] - grid[0] + places * widths)
    return _result(future, float(mean), cells.sum(axis=0), times, codes, min(probability, 1.0))


def _result(
    future: Any, mean: float, shares: np.ndarray, times: np.ndarray, codes: np.ndarray, chance: float
) -> NextEvent:
    return NextEvent(mean, shares, times, decode_labels(codes, future._names), chance, future)


def _from_simulations(fit: "Fit", futures: Records, n: int, rng: np.random.Generator) -> list[NextEvent]:
    """For a model in bins. An event's place within its bin is uniform."""
    firsts: list[list[tuple[float, int]]] = [[] for _ in futures]
    for outcome in simulated(fit, n, rng, future=futures):
        if isinstance(outcome, ExplosionError):
            raise outcome
        for own, made in zip(firsts, outcome, strict=True):
            times, codes = made._scattered(rng) if isinstance(made, Counts) else (made.times, made._codes)
            if len(times):
                own.append((times.min(), codes[times.argmin()]))
    found = []
    for own, future in zip(firsts, futures, strict=True):
        times, codes = map(np.array, zip(*own or [(np.nan, 0)], strict=True))
        shares = np.bincount(codes, minlength=future._n_channels) / (len(own) or np.nan)
        found.append(_result(future, float(times.mean()), shares, times, codes, len(own) / n))
    return found

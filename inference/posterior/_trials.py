"""Trials as a raster over their rate, split by a condition."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels._core.errors import check_choice, check_integer
from ppmodels._core.plotting import MODEL_COLOUR, axes, label_time, plain, stacked_panels
from ppmodels.data._attributes import attribute_of
from ppmodels.data._record import Timed
from ppmodels.data._replicates import Records, time_span
from ppmodels.domains._stretches import is_within
from ppmodels.inference.posterior._band import summarised
from ppmodels.inference.posterior._draws import at_places, flat_draws

if TYPE_CHECKING:
    from ppmodels.inference.posterior._fit import Fit

_DRAWS = 200
_MOST_CONDITIONS = 10
# Times in each bin at which the rate is taken. With a memory it changes quickly.
_TIMES_IN_A_BIN = 8


def plot_trials(fit: "Fit", by: str | None, channel: Any, level: float, bins: int) -> Any:
    records = fit._records
    if not isinstance(records[0], Timed):
        raise ValueError("Trials are records in time. For patterns, use fit.plot(replicate=).")
    code = _code_of(records, channel)
    conditions = _conditions(records, by)
    edges = np.linspace(*time_span(records), check_integer("bins", bins) + 1)
    times = edges[0] + (np.arange(bins * _TIMES_IN_A_BIN) + 0.5) * (edges[1] - edges[0]) / _TIMES_IN_A_BIN
    is_seen = np.array([is_within(record._stretches, times) for record in records])
    rates = _rates(fit, times, is_seen, code, conditions)

    top, bottom = map(axes, stacked_panels(2))
    top.figure.set_size_inches(8, 5.5)
    first = 0
    for k, (label, own) in enumerate(conditions.items()):
        colour = MODEL_COLOUR if by is None else f"C{k}"
        trains = [records[each]._event_places()[records[each]._event_codes() == code] for each in own]
        top.eventplot(trains, lineoffsets=first + np.arange(len(own)), colors=colour, linewidths=0.6, linelengths=0.9)
        first += len(own)
        seen = is_seen[own].sum(axis=0).reshape(bins, -1).sum(axis=1)
        seen = np.where(seen > 0, seen, np.nan)
        observed = np.histogram(np.concatenate(trains), edges)[0] / (seen * (times[1] - times[0]))
        mean, lower, upper = summarised(rates[k].reshape(-1, bins, _TIMES_IN_A_BIN).sum(axis=2) / seen, level)
        centres = (edges[1:] + edges[:-1]) / 2
        bottom.plot(centres, observed, ".", color=colour, markersize=4, alpha=0.6)
        bottom.fill_between(centres, lower, upper, color=colour, alpha=0.3, linewidth=0)
        bottom.plot(centres, mean, color=colour, label="model" if by is None else plain(f"{by} = {label}"))
    top.set(ylabel="trial" if by is None else plain(f"trial, by {by}"), ylim=(first - 0.5, -0.5), xlim=edges[[0, -1]])
    top.yaxis.get_major_locator().set_params(integer=True)
    bottom.set(ylabel=plain(f"events per {records[0]._clock.word}"), ylim=(0, None))
    label_time(bottom.xaxis, records[0]._clock)
    bottom.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return np.array([top, bottom])


def _code_of(records: Records, channel: Any) -> int:
    names = records[0]._names or ()
    if channel is None and len(names) <= 1:
        return 0
    if channel is None:
        raise ValueError(f"The trials have the channels {list(names)}. Choose one with channel=.")
    check_choice("channel", channel, names)
    return names.index(channel)


def _conditions(records: Records, by: str | None) -> dict[Any, list[int]]:
    """The positions of each one's trials."""
    labels = [None if by is None else attribute_of(record, by) for record in records]
    distinct = set(labels)
    if by is not None and (len(distinct) > _MOST_CONDITIONS or not all(map(np.isscalar, distinct))):
        raise ValueError(f"by must name an attribute with up to {_MOST_CONDITIONS} labels; {by!r} has {len(distinct)}.")
    ordered = sorted(distinct, key=lambda label: (isinstance(label, str), label))
    return {label: [k for k, own in enumerate(labels) if own == label] for label in ordered}


def _rates(fit: "Fit", times: np.ndarray, is_seen: np.ndarray, code: int, conditions: Any) -> np.ndarray:
    """By condition, draw and time: the sum over the trials, each given its own earlier events."""
    view = fit._path_view
    chunks = []
    for parts in at_places(
        view, "intensities", view._records, [times[own] for own in is_seen], flat_draws(view, _DRAWS)
    ):
        totals = np.zeros((len(conditions), len(parts[0]), len(times)))
        for total, own in zip(totals, conditions.values(), strict=True):
            for k in own:
                total[:, is_seen[k]] += parts[k][..., code]
        chunks.append(totals)
    return np.concatenate(chunks, axis=1)

"""The states of a hidden Markov chain over time, and the times of its changes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ppmodels._core.errors import check_probability
from ppmodels._core.plotting import DATA_COLOUR, axes, label_time, plain, pyplot, shade_gaps, stacked_panels
from ppmodels.data import Counts
from ppmodels.data._replicates import as_given, as_records, on_clock_of
from ppmodels.distributions import DiscreteState
from ppmodels.inference.posterior._draws import each_draw

if TYPE_CHECKING:
    from ppmodels.inference.posterior._fit import Fit

_GRID = 1000
# Each draw takes a pass over the data, and so many steps are taken in all.
_STEPS = 4_000_000
_DRAWS = (10, 200)
_MOST_TICKS = 20_000


def _colour(state: int) -> Any:
    return pyplot().get_cmap("tab10")(state % 10)


def _plot_data(ax: Any, record: Any) -> None:
    if isinstance(record, Counts) or len(record) > _MOST_TICKS:
        binned = record if isinstance(record, Counts) else record._binned(record.duration / _GRID)
        ax.stairs(binned.counts.sum(axis=1), binned.edges, color=DATA_COLOUR, linewidth=0.6, baseline=None)
        ax.set_ylabel("count")
    else:
        ax.vlines(record.times, record._codes - 0.4, record._codes + 0.4, color=DATA_COLOUR, linewidth=0.4)
        names = record._names or ()
        shown = range(0, len(names), 1 + len(names) // 9)
        ax.set_yticks(shown, [plain(names[k]) for k in shown])
        ax.set_ylabel("channel" if names else "events")
    ax.set_xlim(record.window)
    shade_gaps(ax, record.gaps, record.window)


@dataclass(frozen=True, repr=False)
class StateProbabilities:
    """A hidden Markov chain over one record.

    Attributes:
        times: The centres of the bins, or a grid.
        probabilities: Of each state, averaged over the posterior draws: ``(times, states)``.
        path: The likeliest sequence of states at ``fit.params`` (Viterbi). For events it is the likeliest at their
            times and the grid's together.
    """

    times: np.ndarray
    probabilities: np.ndarray
    path: np.ndarray
    _record: Any

    def __repr__(self) -> str:
        shares = ", ".join(f"{share:.0%}" for share in self.probabilities.mean(axis=0))
        switches = np.count_nonzero(np.diff(self.path))
        return f"StateProbabilities({len(self.times)} times, spent {shares}; {switches} switches in the path)"

    def plot(self, ax: Any = None) -> Any:
        """The data on the likeliest path, above the probabilities. It takes and returns a pair of axes."""
        top, bottom = map(axes, stacked_panels(2) if ax is None else ax)
        _plot_data(top, self._record)
        firsts = np.flatnonzero(np.diff(self.path, prepend=-1))
        edges = np.append((self.times[firsts] + self.times[np.maximum(firsts - 1, 0)]) / 2, self._record.window[1])
        edges[0] = self._record.window[0]
        colours = [_colour(state) for state in self.path[firsts]]
        stays = list(zip(edges[:-1], np.diff(edges), strict=True))
        top.broken_barh(stays, (0, 1), transform=top.get_xaxis_transform(), facecolors=colours, alpha=0.3, zorder=0)
        states = range(self.probabilities.shape[1])
        labels = [f"state {state}" for state in states]
        bottom.stackplot(
            self.times, self.probabilities.T, colors=list(map(_colour, states)), labels=labels, alpha=0.7, lw=0
        )
        bottom.set(xlim=top.get_xlim(), ylim=(0, 1), ylabel="probability")
        label_time(bottom.xaxis, self._record._clock)
        handles = bottom.get_legend_handles_labels()
        top.legend(*handles, frameon=False, fontsize="small", ncols=6, loc="lower right", bbox_to_anchor=(1, 0.97))
        return top, bottom


@dataclass(frozen=True, repr=False)
class ChangePoints:
    """The posterior of the time of each change in one record.

    Attributes:
        times: A grid, or the edges of the bins.
        cumulative: The probability that each change has come by then: ``(times, changes)``.
        probability: That it came within the window at all.
        mean, lower, upper: Its time and the central interval of that, given that it came.
    """

    times: np.ndarray
    cumulative: np.ndarray
    probability: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float
    _record: Any

    def __repr__(self) -> str:
        def show(time: float) -> str:
            return self._record._clock.show_near(time, self._record.duration / _GRID)

        rows = zip(self.mean, self.lower, self.upper, self.probability, strict=True)
        changes = [f"{show(mean)} ({show(low)} to {show(high)}), probability {p:.2f}" for mean, low, high, p in rows]
        return f"ChangePoints({'; '.join(changes)}; {self.level:.0%} intervals)"

    def plot(self, ax: Any = None) -> Any:
        """The density of each change's time, over a rug of any events."""
        ax = axes(ax)
        densities = np.diff(self.cumulative, axis=0) / np.diff(self.times)[:, None]
        for k, density in enumerate(densities.T):
            ax.stairs(density, self.times, fill=True, color=_colour(k), alpha=0.6, label=f"change {k}")
        if not isinstance(self._record, Counts) and len(self._record) <= _MOST_TICKS:
            ax.vlines(self._record.times, 0, 0.04, transform=ax.get_xaxis_transform(), color=DATA_COLOUR, lw=0.5)
        ax.set(xlim=self._record.window, ylabel="posterior density")
        label_time(ax.xaxis, self._record._clock)
        shade_gaps(ax, self._record.gaps, self._record.window)
        ax.legend(frameon=False, fontsize="small")
        return ax


def _for_each_record(fit: "Fit", data: Any, find: Callable[[Any, Any, list[DiscreteState], DiscreteState], Any]) -> Any:
    """``find`` takes a record, the same with any fitted part before it, and its chain by draw and at best."""
    if any(process.discrete_state is None for process in fit._processes):
        raise ValueError(f"{fit.model!r} has no discrete states. Use pp.HiddenMarkov.")
    records = fit._records
    if data is not None:
        records = fit.model._observed_records(
            tuple(on_clock_of(each, as_records(fit.data)) for each in as_records(data))
        )
        fit.model.check(records)
    wholes = list(records)
    if data is not None and len(records) == len(fit._records):
        for k, past in enumerate(fit._records):
            if np.isclose(records[k].window[0], past.window[1], 1e-14, 1e-9 * past.duration):
                wholes[k] = past._followed_by(records[k])

    def chains(params: Any) -> dict[int, Any]:
        return {k: process.discrete_state for process, own in fit.model.sites(params, records) for k in own}

    most = int(np.clip(_STEPS // sum(len(each) + 10 * _GRID for each in wholes), *_DRAWS))
    by_draw = list(map(chains, each_draw(fit, most)))
    best = chains(fit.params)
    found = [find(record, wholes[k], [own[k] for own in by_draw], best[k]) for k, record in enumerate(records)]
    return as_given(found, fit.data if data is None else data)


def state_probabilities(fit: "Fit", data: Any, at: Any, smooth: bool) -> Any:
    def find(record: Any, whole: Any, chains: list[DiscreteState], best: DiscreteState) -> StateProbabilities:
        if at is not None:
            times = np.atleast_1d(record._clock.numbers(at, "at")).astype(float)
            if times.ndim > 1 or not np.all((times >= record.window[0]) & (times <= record.window[1])):
                raise ValueError(f"at must be times within the window of {record!r}.")
        elif isinstance(record, Counts):
            times = record.centres
        else:
            times = np.linspace(record.window[0], record.window[1], max(_GRID, 2 * len(record)))
        total: Any = sum(chain.state_chances(whole, times, smooth) for chain in chains)
        return StateProbabilities(times, total / len(chains), best.likeliest_path(whole, times), record)

    return _for_each_record(fit, data, find)


def change_points(fit: "Fit", data: Any, level: float) -> Any:
    tails = np.array([1 - check_probability("level", level), 1 + level]) / 2

    def find(record: Any, whole: Any, chains: list[DiscreteState], best: DiscreteState) -> ChangePoints:
        if np.tril(best.moves, -1).any():
            raise ValueError(
                "These states can return, so see fit.states. Or fit pp.HiddenMarkov(n, change_points=True)."
            )

        def passed(times: np.ndarray) -> np.ndarray:
            total: Any = sum(chain.state_chances(whole, times, True) for chain in chains)
            return np.maximum.accumulate(np.cumsum(total[:, :0:-1] / len(chains), axis=1)[:, ::-1], axis=0)

        if isinstance(whole, Counts):
            # A change at an edge is spread over the half bins on either side.
            times = whole.centres
        else:
            times = np.linspace(whole.window[0], whole.window[1], _GRID)
            rough = passed(times)
            finer = [np.interp(np.linspace(0, own[-1], _GRID // 4)[1:-1], own, times) for own in rough.T]
            times = np.unique(np.concatenate([times, *finer]))
        cumulative = passed(times)
        shares = cumulative / np.maximum(cumulative[-1], 1e-300)
        mean = times[-1] - np.sum((shares[1:] + shares[:-1]) / 2 * np.diff(times)[:, None], axis=0)
        lower, upper = np.transpose([np.interp(tails, own, times) for own in shares.T])
        return ChangePoints(times, cumulative, cumulative[-1], mean, lower, upper, level, whole)

    return _for_each_record(fit, data, find)

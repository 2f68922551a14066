"""Held-out scores for models with a hidden state: bin by bin, of held-out channels, and of the state's dimension."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppmodels._core.errors import ConvergenceWarning, check_choice, check_integer, warn
from ppmodels._core.plotting import ALERT_COLOUR, MODEL_COLOUR, axes
from ppmodels._core.precision import in_float64
from ppmodels._core.progress import with_progress
from ppmodels._core.threads import one_blas_thread
from ppmodels.data import Counts
from ppmodels.data._replicates import Records, as_records
from ppmodels.diagnostics.comparison._held_out import HeldOut, bits_per_event, held_out
from ppmodels.diagnostics.core._verdict import check_stateful
from ppmodels.distributions import HiddenState
from ppmodels.inference import Fit
from ppmodels.inference.engines.state_space._backends import MAX_ITER, TOL, MarkovPath, tail_fits
from ppmodels.inference.posterior._draws import STATE_DRAWS, each_draw
from ppmodels.inference.posterior._states import hidden_states
from ppmodels.models import Model


def _new_bins(target: HeldOut) -> list[Counts]:
    target.fit.model.check(target.whole)
    return [target.fit._hidden_state.binned(record) for record in target.scored]


def _by_draw(target: HeldOut, most: int) -> Iterator[list[tuple[HiddenState, Any, int]]]:
    """For each record: its hidden state, the record with its history, and its number of new bins."""
    sizes = [len(each) for each in _new_bins(target)]
    for params in each_draw(target.fit, most):
        yield list(zip(hidden_states(target.fit, params, target.whole), target.whole, sizes, strict=True))


def bin_terms(target: HeldOut) -> np.ndarray:
    """By draw and new bin: the log density of the signals, and then of the counts, given all before them."""
    draws = _by_draw(target, STATE_DRAWS)
    return np.array([np.vstack([state.bin_log_probs(whole)[-n:] for state, whole, n in own]) for own in draws])


@dataclass(frozen=True, repr=False)
class ChannelScore:
    """Log predictive densities of single outputs. Their sum is not a joint density, as the outputs share the state.

    Attributes:
        pointwise: By bin and output; 0 where missing.
        rates: The predicted mean rate, by bin and channel.
        names: Of the channels. Any signals follow them in ``pointwise``.
        bits_per_spike: The gain of Poisson counts at ``rates`` over constant rates from the fitted data.
    """

    pointwise: np.ndarray
    rates: np.ndarray
    names: tuple[Any, ...]
    bits_per_spike: float

    @property
    def total(self) -> float:
        return float(self.pointwise.sum())

    def __repr__(self) -> str:
        return f"ChannelScore(total {self.total:.3f}, {self.bits_per_spike:.3f} bits a spike, {len(self.rates)} bins)"


def _channel_score(fit: Fit, data: Any, hidden: Sequence[int] | None) -> ChannelScore:
    target = held_out(fit, data)
    logs: Any = -np.inf
    rates: Any = 0.0
    n_draws = 0
    for own in _by_draw(target, STATE_DRAWS // 4):
        scores = [state.output_scores(whole, n_new, hidden) for state, whole, n_new in own]
        logs = np.logaddexp(logs, np.vstack([each.logs for each in scores]))
        rates += np.vstack([each.rates for each in scores])
        n_draws += 1
    columns = list(range(rates.shape[1]) if hidden is None else hidden)
    pointwise = (logs if hidden is None else logs[:, columns]) - np.log(n_draws)
    names = tuple((fit._records[0]._names or (0,))[column] for column in columns)
    means = rates[:, columns] / n_draws
    new = _new_bins(target)
    counts = np.vstack([each.counts[:, columns] for each in new])
    exposure = np.vstack([each.exposure[:, columns] for each in new])
    poisson = counts * np.log(means) - exposure * means
    return ChannelScore(pointwise, means, names, bits_per_event(target, poisson.sum(), columns))


@in_float64
def marginal_log_predictive(fit: Fit, data: Any) -> ChannelScore:
    """For a state-space model, each output's own one-step-ahead density. ``data`` is as for the predictive score."""
    return _channel_score(check_stateful(fit), data, None)


@in_float64
def predict_channels(fit: Fit, data: Any, channels: Any) -> ChannelScore:
    """Predict some channels of held-out data from the state that the other outputs imply, earlier and later."""
    names = check_stateful(fit)._records[0]._names or ()
    channels = [channels] if np.ndim(channels) == 0 else list(channels)
    for name in channels:
        check_choice("channel", name, names)
    if not channels or (set(channels) == set(names) and not fit._traits.has_signals):
        raise ValueError("channels must name one or more channels, and leave some output to predict them from.")
    return _channel_score(fit, data, [names.index(name) for name in dict.fromkeys(channels)])


@dataclass(frozen=True, repr=False)
class DimensionChoice:
    """Held-out log-likelihoods by the state's dimension.

    Attributes:
        table: The best restart's ``score``, how far it is ``behind`` the best of all, and the standard error of that.
        scores: By dimension and restart.
        state_dim: The smallest dimension that is within one standard error of the best.
        model: The model with that dimension, ready to fit.
    """

    table: pd.DataFrame
    scores: pd.DataFrame
    state_dim: int
    model: Any

    def __repr__(self) -> str:
        return f"state_dim {self.state_dim} is chosen\n{self.table.to_string(float_format='{:.1f}'.format)}"

    def plot(self, ax: Any = None) -> Any:
        ax, table = axes(ax, (4.8, 3.6)), self.table
        ax.errorbar(table.index, -table["behind"], table["se"], color=MODEL_COLOUR, marker="o", markersize=4)
        ax.plot(self.state_dim, -table.loc[self.state_dim, "behind"], "o", color=ALERT_COLOUR, zorder=3, label="chosen")
        ax.set(xticks=table.index, xlabel="state_dim", ylabel="held-out log-likelihood, less the best")
        ax.legend(frameon=False, loc="lower right")
        return ax


def _path_of(model: Model, records: Records) -> MarkovPath:
    path = MarkovPath.of(model.frozen(records), records)
    if path is None:
        raise ValueError(f"EM does not take the priors of {model!r}. Choose the dimension under the default ones.")
    return path


@in_float64
def choose_state_dim(
    model: Any, data: Any, state_dims: Iterable[int] = range(1, 7), *, restarts: int = 1, seed: int = 0
) -> DimensionChoice:
    """Fit each dimension by EM without the last fifth of each record, and score that fifth one step ahead.

    ``model`` is a state-space model, whose own ``state_dim`` is ignored.
    """
    if not isinstance(model, Model) or not MarkovPath.suits(model):
        raise ValueError(f"model must be a state-space model such as pp.PoissonLDS(1); got {model!r}.")
    if not isinstance(state_dims, Iterable):
        raise ValueError(f"state_dims must list the dimensions to try, as in range(1, 7); got {state_dims!r}.")
    records, dims, terms = as_records(data), sorted({check_integer("A state_dim", each) for each in state_dims}), []
    check_integer("The number of state_dims", len(dims))
    resized = _path_of(model, records).resized
    with one_blas_thread():
        for dim in with_progress(dims, "fitting", len(dims)):
            problem = _path_of(resized(dim), records)
            modes = tail_fits(problem, seed, check_integer("restarts", restarts), MAX_ITER, TOL, lambda: None)
            terms.append([problem.tail_scores(each.iterate.z) for each in modes])
            if all(each.failure for each in modes):
                warn(f"EM did not converge with state_dim {dim}, so its score may be low.", ConvergenceWarning)
    index, totals = pd.Index(dims, name="state_dim"), np.sum(terms, axis=2)
    best = np.array(terms)[np.arange(len(dims)), totals.argmax(axis=1)]
    # Neighbouring bins are not independent, so the error is from longer stretches.
    gaps = np.array([part.sum(axis=1) for part in np.array_split(best[best.sum(axis=1).argmax()] - best, 20, axis=1)])
    table = pd.DataFrame(
        {"score": best.sum(axis=1), "behind": gaps.sum(axis=0), "se": np.sqrt(20 * gaps.var(axis=0, ddof=1))}, index
    )
    chosen = int(index[table["behind"] <= table["se"]][0])
    return DimensionChoice(table, pd.DataFrame(totals, index).rename_axis(columns="restart"), chosen, resized(chosen))

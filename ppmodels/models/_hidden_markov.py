"""The hidden Markov model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppmodels._core.errors import check_choice, check_integer
from ppmodels.data import Counts, Events
from ppmodels.data._replicates import Records, flattened, mean_rate, total_count
from ppmodels.distributions import HiddenMarkovProcess, MarkovModulatedProcess, PointProcess
from ppmodels.distributions.hidden_markov._labels import (
    checked_chain,
    in_one_labelling,
    in_priors_order,
    is_symmetric,
    relabelled,
)
from ppmodels.distributions.hidden_markov._start import best_guesses
from ppmodels.models._model import Model
from ppmodels.parameters._parameter import Parameter, Params, check_mapping, log_normal
from ppmodels.structures import Likelihood, MissingData

RATES = Parameter("rates", lower=0, closed=True)
TRANSITION = Parameter("transition", lower=0, upper=1, closed=True)
SWITCHING = Parameter("switching_rates", lower=0, closed=True)
CHANGES = Parameter("change_rates", lower=0, closed=True)
INITIAL = Parameter("initial", lower=0, upper=1, closed=True)


class HiddenMarkov(Model):
    """Poisson channels whose ``rates[state, channel]`` switch with a hidden Markov chain, which is summed out.

    For ``Counts``, ``transition[i, j]`` is the chance of state j in the bin after one in state i. For ``Events`` it is
    the Markov-modulated Poisson process, with no binning: ``switching_rates[i, j]`` is the rate of going from i to j.
    States are in the order of their summed rates, unless a prior or a fixed value tells them apart. See ``fit.states``.

    Args:
        n_states: How many.
        initial: ``"stationary"`` starts each record from the chain's own long-run distribution. ``"learn"`` makes
            ``initial`` a parameter, for trials that start alike. So does giving it a prior or a value.
        change_points: Each record starts in the first state, and can only go on to the next, at ``change_rates``. A
            change need not have come by its end. See ``fit.change_points``.
        restarts: How many random guesses the search for the highest peak starts from.
        priors: A NumPyro distribution for any parameter, or a value to fix it.

    Example:
        >>> fit = pp.fit(pp.HiddenMarkov(2, change_points=True), pp.datasets.coal())
        >>> fit.params["rates"].round(1).ravel(), fit.change_points().mean.round()
        (array([3.1, 0.9]), array([1891.]))
    """

    static_fields = ("parameters", "_n_states", "_width", "_is_one_way")
    offers = Likelihood, MissingData

    _n_states: int
    _restarts: int
    _is_one_way: bool
    _learns_initial: bool
    # Of the bins, if it is for counts.
    _width: float | None = None

    def __init__(
        self,
        n_states: int,
        *,
        initial: str = "stationary",
        change_points: bool = False,
        restarts: int = 10,
        priors: Params | None = None,
    ) -> None:
        if not isinstance(initial, str):
            raise ValueError(f"To fix the chances of the first state, give priors={{'initial': {initial}}}.")
        check_choice("initial", initial, ("stationary", "learn"))
        if change_points and initial == "learn":
            raise ValueError("With change_points, each record starts in the first state, so there is nothing to learn.")
        priors = checked_chain(check_mapping(priors, "priors"))
        super().__init__(priors, [RATES, CHANGES] if change_points else [RATES, TRANSITION, SWITCHING, INITIAL])
        self._set(
            _n_states=check_integer("n_states", n_states, 1 + bool(change_points)),
            _restarts=check_integer("restarts", restarts),
            _is_one_way=bool(change_points),
            _learns_initial=initial == "learn" or "initial" in self._given,
        )

    def process(self, params: Params) -> PointProcess:
        initial = params.get("initial")
        moves = params.get("switching_rates" if self._width is None else "transition")
        if self._is_one_way:
            initial = np.eye(self._n_states)[0]
            moves = jnp.diag(params["change_rates"], 1)
            if self._width is not None:
                moves = -jnp.expm1(-moves * self._width) + jnp.diag(jnp.exp(-moves.sum(axis=1) * self._width))
        kind = MarkovModulatedProcess if self._width is None else HiddenMarkovProcess
        return kind(params["rates"], moves, initial)

    def sample_parameters(self) -> dict[str, Any]:
        params = {}
        for each in self.parameters:
            prior = self._priors[each.name]
            if each.name == SWITCHING.name and isinstance(prior, dist.Distribution):
                places = np.nonzero(1 - np.eye(self._n_states))
                rates = numpyro.sample("switches", prior.expand(places[0].shape).to_event(1))
                params[each.name] = numpyro.deterministic(each.name, jnp.zeros(each.shape).at[places].set(rates))
            else:
                params[each.name] = each.sample(prior)
        return params

    def adapted(self, records: Records) -> Self:
        if not isinstance(records[0], Events | Counts):
            raise ValueError(f"HiddenMarkov describes Events or Counts; got {records[0]!r}.")
        width = records[0]._equal_width("A hidden Markov chain") if isinstance(records[0], Counts) else None
        n = self._n_states
        state = "state", tuple(range(n))
        pair = state, ("next_state", state[1])
        parameters = [replace(RATES, axes=(state, ("channel", records[0]._names or (0,))))]
        defaults: dict[str, Any] = {"rates": log_normal(mean_rate(records), 1.5)}
        if self._is_one_way:
            parameters.append(replace(CHANGES, axes=(("change", state[1][:-1]),)))
            defaults["change_rates"] = log_normal((n - 1) / np.mean([each.duration for each in records]), 1.0)
        elif width is None:
            parameters.append(replace(SWITCHING, axes=pair))
            # A stay may hold anything from one event to all of them.
            count = total_count(records) + 1
            median = mean_rate(flattened(records)).sum() / np.sqrt(count) / max(n - 1, 1)
            defaults["switching_rates"] = log_normal(median, 1 + np.log(count) / 6) if n > 1 else np.zeros((1, 1))
        else:
            parameters.append(replace(TRANSITION, axes=pair))
            defaults["transition"] = dist.Dirichlet(0.5 + 1.5 * np.eye(n)) if n > 1 else np.ones((1, 1))
        if self._learns_initial:
            parameters.append(replace(INITIAL, axes=(state,)))
            defaults["initial"] = dist.Dirichlet(np.ones(n)) if n > 1 else np.ones(1)
        return self._replace(parameters=tuple(parameters), _defaults=defaults, _width=width)

    def check(self, records: Records) -> None:
        super().check(records)
        if self._width is not None and not np.isclose(records[0].bin_width, self._width, rtol=1e-9, atol=0):
            raise ValueError(f"The chain is for bins of {self._width:g}, and these are of {records[0].bin_width:g}.")

    def _for_params(self, params: Params, records: Records) -> Self:
        is_given = "initial" in params and not self._is_frozen and not self._is_one_way
        return self._replace(_learns_initial=True, _recipe=self._recipe | {"initial": "learn"}) if is_given else self

    def _checked(self, params: Params) -> dict[str, np.ndarray]:
        return super()._checked(checked_chain(params))

    def _starts(self, records: Records) -> list[dict[str, Any]]:
        fixed = self.fixed() if self._n_states > 1 else {}
        starts = []
        for guess in best_guesses(records, self._n_states, self._restarts, self._is_one_way, fixed):
            if not self._is_one_way and not self._is_exchangeable:
                guess = in_priors_order(guess, {name: self._priors[name] for name in self._given})
            moves = guess.transition / guess.width
            own = {"switches": moves[~np.eye(self._n_states, dtype=bool)], "change_rates": np.diag(moves, 1)}
            starts.append({"rates": guess.rates, "transition": guess.transition, "initial": guess.initial} | own)
        return starts

    @property
    def _is_exchangeable(self) -> bool:
        """Whether its priors stay the same when two states swap places."""
        return not self._is_one_way and all(
            is_symmetric(name, self._priors[name], self._n_states) for name in self._given
        )

    def _as_reported(self, draws: dict[str, np.ndarray], records: Records) -> dict[str, np.ndarray]:
        return in_one_labelling(draws) if self._is_exchangeable else draws

    def _relabelling(self, params: Params) -> Callable[[Params], dict[str, Any]] | None:
        order = np.argsort(params["rates"].sum(axis=1), kind="stable")
        return (lambda values: relabelled(values, order)) if self._is_exchangeable else None

    def _blank_record(self, params: Params, window: Any, unit: str | None, options: dict[str, Any]) -> Any:
        has_bins = "transition" in params or "transition" in self._given
        width = options.pop("bin_width", self._width or (1.0 if has_bins else None))
        like = super()._blank_record(params, window, unit, options)
        return like if width is None else like._binned(width)

    def _channel_names(self, params: Params) -> tuple[Any, ...] | None:
        if self._is_frozen:
            return self._source[0]._names
        shape = np.shape((self.fixed() | dict(params)).get("rates", 0.0))
        return tuple(range(shape[1])) if len(shape) == 2 and shape[1] > 1 else None

    def _arguments(self) -> list[str]:
        arguments = [str(self._n_states)]
        if self._learns_initial and "initial" not in self._given:
            arguments.append("initial='learn'")
        if self._is_one_way:
            arguments.append("change_points=True")
        return arguments

"""The parameters of a chain by name: their checks, and the order of its states."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist

from ppmodels.data.core._clock import to_floats
from ppmodels.distributions.hidden_markov._start import Guess, matching

# The axes of each parameter that run over the states, from its end.
_STATE_AXES = {"rates": (-2,), "transition": (-2, -1), "switching_rates": (-2, -1), "initial": (-1,)}


def checked_chain(given: Mapping[str, Any]) -> dict[str, Any]:
    """Of values or priors. Switching rates may come as a generator, whose diagonal is then dropped."""
    checked = dict(given)
    for name in {"transition", "initial"} & given.keys():
        if isinstance(given[name], dist.Distribution):
            if given[name].support is not dist.constraints.simplex:
                raise ValueError(f"The chances in {name} add up to 1, so its prior must be one such as a Dirichlet.")
        elif not np.allclose(np.atleast_1d(to_floats(given[name], name)).sum(axis=-1), 1, rtol=0, atol=1e-6):
            raise ValueError(f"The chances in {name} must add up to 1 along each row; got {given[name]}.")
    rates = given.get("switching_rates")
    if isinstance(rates, dist.Distribution):
        if rates.shape():
            raise ValueError("switching_rates takes one prior for all its entries, or a matrix to fix them.")
    elif rates is not None and np.ndim(rates) == 2 and len(rates) == len(rates[0]):
        matrix = to_floats(rates, "switching_rates")
        if np.diag(matrix).any() and not np.allclose(matrix.sum(axis=1), 0, atol=1e-6 * np.abs(matrix).max()):
            raise ValueError("The diagonal of switching_rates must be 0, or make each row add up to 0.")
        checked["switching_rates"] = matrix - np.diag(np.diag(matrix))
    return checked


def relabelled(values: Mapping[str, Any], order: np.ndarray) -> dict[str, Any]:
    """Any leading axes are kept."""
    found = dict(values)
    for name in _STATE_AXES.keys() & found.keys():
        for axis in _STATE_AXES[name]:
            found[name] = np.take(found[name], order, axis)
    return found


def is_symmetric(name: str, given: Any, n_states: int) -> bool:
    """Whether a prior or a fixed value stays the same when any two states swap places."""
    axes = _STATE_AXES[name]
    arrays = [given]
    if isinstance(given, dist.Distribution):
        arrays = [getattr(given, argument) for argument in given.arg_constraints] or [np.arange(n_states)]
    for array in map(np.asarray, arrays):
        shape = [1] * max(-axes[0] - array.ndim, 0) + list(array.shape)
        for axis in axes:
            shape[axis] = n_states
        whole = np.broadcast_to(array, shape)
        swap = np.append(np.arange(min(n_states, 2))[::-1], np.arange(2, n_states))
        for order in (swap, np.roll(np.arange(n_states), 1)):
            if not np.array_equal(relabelled({name: whole}, order)[name], whole):
                return False
    return True


def in_priors_order(guess: Guess, given: Mapping[str, Any]) -> Guess:
    """Swap states while that suits the priors better. The likelihood is the same in any order, so it cannot choose."""
    n_states = len(guess.rates)
    priors = {name: each for name, each in given.items() if isinstance(each, dist.Distribution)}
    if not all(is_symmetric(name, given[name], n_states) for name in given.keys() - priors.keys()):
        return guess

    def log_prior(candidate: Guess) -> float:
        names = priors.keys() & {"rates", "transition", "initial"}
        total = sum(float(np.sum(priors[name].log_prob(getattr(candidate, name)))) for name in names)
        return np.nan_to_num(total, nan=-np.inf)

    while True:
        candidates = [guess]
        for one, other in itertools.combinations(range(n_states), 2):
            order = np.arange(n_states)
            order[[one, other]] = other, one
            candidates.append(guess.in_order(order))
        best = max(candidates, key=log_prior)
        if best is guess:
            return guess
        guess = best


def in_one_labelling(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each draw's states are matched to their mean. Sorting each draw would mix up states whose totals are alike."""
    rates = draws["rates"]
    pivot = rates[0]
    for _ in range(3):
        orders = np.array([matching(each, pivot) for each in rates])
        pivot = np.take_along_axis(rates, orders[:, :, None], axis=1).mean(axis=0)
    orders = orders[:, np.argsort(pivot.sum(axis=1))]
    found = {name: values.copy() for name, values in draws.items()}
    for order in np.unique(orders, axis=0):
        rows = (orders == order).all(axis=1)
        for name, values in relabelled({name: values[rows] for name, values in draws.items()}, order).items():
            found[name][rows] = values
    return found

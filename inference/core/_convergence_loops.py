"""The figures of ``_convergence``, compiled for many entries. Each entry is sorted once, and needs no transform."""

from typing import Any

import numpy as np

from ppmodels._core.compiled import careful, reordered


@reordered
def _lagged_product(centred: Any, lag: int) -> float:
    total = 0.0
    for chain in range(centred.shape[0]):
        early = centred[chain, : centred.shape[1] - lag]
        late = centred[chain, lag:]
        for k in range(len(late)):
            total += early[k] * late[k]
    return total / centred.size


@careful
def _r_hat_and_effective(chains: Any) -> tuple[float, float]:
    """It centres the chains in place. The sum of autocorrelations stops by Geyer's monotone rule."""
    n_chains, n = chains.shape
    means = np.empty(n_chains)
    for chain in range(n_chains):
        means[chain] = chains[chain].mean()
        chains[chain] -= means[chain]
    biased = _lagged_product(chains, 0)
    within = biased * n / (n - 1)
    variance = biased + means.var() * n_chains / (n_chains - 1)
    if variance == 0:
        return np.nan, np.nan
    total = 2 - (within - _lagged_product(chains, 1)) / variance
    pair = np.inf
    for lag in range(2, n - 1, 2):
        products = _lagged_product(chains, lag) + _lagged_product(chains, lag + 1)
        pair = min(pair, 2 - (2 * within - products) / variance)
        if pair <= 0:
            break
        total += pair
    return np.sqrt(variance / within), chains.size / max(2 * total - 1, 1 / np.log10(chains.size))


@careful
def _fill_scores(rising: Any, order: Any, by_half_rank: Any, scores: Any) -> None:
    """Ties share their mean rank."""
    first = 0
    for last in range(len(rising)):
        if last + 1 == len(rising) or rising[last + 1] != rising[last]:
            for k in range(first, last + 1):
                scores[order[k]] = by_half_rank[first + last]
            first = last + 1


@careful
def _quantile(rising: Any, share: float) -> float:
    position = share * (len(rising) - 1)
    below = int(position)
    return rising[below] + (position - below) * (rising[below + 1] - rising[below])


@careful
def _folded(rising: Any, order: Any) -> tuple[Any, Any]:
    """The distances from the median in rising order, and whose they are."""
    median = _quantile(rising, 0.5)
    distances = np.empty(len(rising))
    owners = np.empty(len(rising), np.int64)
    above = np.searchsorted(rising, median)
    below = above - 1
    for k in range(len(rising)):
        if below < 0 or (above < len(rising) and rising[above] - median < median - rising[below]):
            nearest = above
            above += 1
        else:
            nearest = below
            below -= 1
        distances[k] = abs(rising[nearest] - median)
        owners[k] = order[nearest]
    return distances, owners


@careful
def figures(entries: Any, orders: Any, n_chains: int, by_half_rank: Any) -> Any:
    """R-hat and the bulk and tail effective sizes, from a row for each entry and the order that sorts it."""
    found = np.full((3, len(entries)), np.nan)
    scores = np.empty(entries.shape[1])
    chains = scores.reshape(n_chains, -1)
    for entry in range(len(entries)):
        values = entries[entry]
        rising = values[orders[entry]]
        if not rising[-1] > rising[0]:
            continue
        _fill_scores(rising, orders[entry], by_half_rank, scores)
        r_hat, found[1, entry] = _r_hat_and_effective(chains)
        distances, owners = _folded(rising, orders[entry])
        _fill_scores(distances, owners, by_half_rank, scores)
        found[0, entry] = np.fmax(r_hat, _r_hat_and_effective(chains)[0])
        for share in (0.05, 0.95):
            bound = _quantile(rising, share)
            for k in range(len(values)):
                scores[k] = values[k] <= bound
            found[2, entry] = np.fmin(found[2, entry], _r_hat_and_effective(chains)[1])
    return found

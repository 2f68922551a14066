"""Rank-normalised R-hat and effective sizes (Vehtari, Gelman, Simpson, Carpenter and Bürkner), on NumPyro's routines.

ArviZ gives the same figures, and the tests compare with it. But it takes them an entry at a time, which is slower than
sampling a large network, and its import is slower than a small fit.
"""

import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

from ppmodels._core.parallel import run_each

_COLUMNS = ("r_hat", "ess_bulk", "ess_tail")
_NUMBERS_AT_ONCE = 500_000


def chain_diagnostics(draws: dict[str, np.ndarray]) -> dict[str, dict[str, np.ndarray]]:
    """For every entry of arrays shaped ``(chain, draw, ...)``. A constant entry has NaN."""
    table: dict[str, dict[str, np.ndarray]] = {column: {} for column in _COLUMNS}
    for name, values in draws.items():
        entries = values.reshape(*values.shape[:2], int(np.prod(values.shape[2:])))
        if entries.size > _NUMBERS_AT_ONCE and entries.shape[1] >= 8:
            pieces = np.array_split(entries, 1 + entries.size // _NUMBERS_AT_ONCE, axis=2)
            found = np.concatenate(run_each(_compiled_figures, pieces, None, "", False, threads=True), axis=1)
        else:
            found = _figures(_halves(entries))
        for column, figures in zip(_COLUMNS, found, strict=True):
            table[column][name] = figures.reshape(values.shape[2:])
    return table


def _halves(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, -half:]])


def _compiled_figures(chains: np.ndarray) -> np.ndarray:
    from ppmodels.inference.core._convergence_loops import figures

    halves = _halves(chains)
    n = halves.shape[0] * halves.shape[1]
    entries = np.ascontiguousarray(halves.reshape(n, -1).T, dtype=float)
    ranks = np.arange(2 * n - 1) / 2 + 1
    return figures(entries, np.argsort(entries, axis=1), len(halves), ndtri((ranks - 3 / 8) / (n + 1 / 4)))


def _figures(chains: np.ndarray) -> np.ndarray:
    """The three columns, for shape ``(chain, draw, entry)``."""
    if not chains.size:
        return np.zeros((len(_COLUMNS), 0))
    low, median, high = np.quantile(chains, [0.05, 0.5, 0.95], axis=(0, 1))
    scores = _normal_scores(chains)
    with np.errstate(all="ignore"):
        r_hat = np.fmax(gelman_rubin(scores), gelman_rubin(_normal_scores(np.abs(chains - median))))
        tail = np.fmin(_effective(1.0 * (chains <= low)), _effective(1.0 * (chains <= high)))
        figures = np.array([r_hat, _effective(scores), tail])
    return np.where(np.ptp(chains, axis=(0, 1)) > 0, figures, np.nan)


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    """Ties share their mean rank. The import of ``scipy.stats`` would take longer than all of this."""
    flat = chains.reshape(-1, chains.shape[2])
    ranks = pd.DataFrame(flat).rank().to_numpy()
    return ndtri((ranks - 3 / 8) / (len(flat) + 1 / 4)).reshape(chains.shape)


def _effective(chains: np.ndarray) -> np.ndarray:
    """Capped, since the estimate for antithetic chains can be any large or negative number."""
    total = chains.shape[0] * chains.shape[1]
    return total / np.maximum(total / effective_sample_size(chains), 1 / np.log10(total))
